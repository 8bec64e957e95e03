//! Action results. One is a hit only while all the blobs that it names can be had.

use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::{Action, ActionResult, Directory, Tree};
use prost::Message;

use super::cache::Cache;
use super::error::Failure;
use super::settings::UpstreamWrites;
use super::upstream::Upstream;
use super::walk::Walk;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::remote::{BlobId, MAX_MESSAGE_SIZE, WORKER};
use crate::store::blobs::Kind;

/// This stands for the size of an action that came over HTTP without it. Many servers ignore that size.
const UNKNOWN_ACTION_SIZE: u64 = 1;

/// A record that a client wrote here, and that never goes to the upstream, is stored with this worker. It then no
/// longer counts as a record, so the upstream's version does not hide it.
const ONLY_HERE: &str = "repofetch, not passed on";

impl Cache {
    /// Looks up a result, and renews it and its blobs. For a record of repofetch's, the upstream is asked first.
    pub(super) async fn result(
        self: &Arc<Self>,
        action: Digest,
        size: Option<u64>,
    ) -> Result<ActionResult, Failure> {
        let counters = &self.metrics.results;
        let stored = self.stored_result(&action)?;
        let may_be_outdated = stored.as_ref().is_some_and(is_record);
        if !may_be_outdated
            && let Some(result) = &stored
            && self.has_all_blobs(result).await
        {
            counters.hits.add(1);
            return Ok(result.clone());
        }
        if let Some(upstream) = &self.upstream
            && let Some(Some(result)) =
                upstream.read(upstream.client.result(self.action_id(upstream, action, size), None)).await
            && let result = with_worker(result, ONLY_HERE, WORKER)
            && stored.as_ref() != Some(&result)
            && self.has_all_blobs(&result).await
        {
            best_effort("keep the upstream's action result", self.store_result(action, &result).await);
            counters.upstream_hits.add(1);
            return Ok(result);
        }
        if may_be_outdated
            && let Some(result) = stored
            && self.has_all_blobs(&result).await
        {
            counters.hits.add(1);
            return Ok(result);
        }
        counters.misses.add(1);
        Err(Failure::NotFound)
    }

    pub(super) async fn put_result(
        self: &Arc<Self>,
        action: Digest,
        size: Option<u64>,
        result: &ActionResult,
    ) -> Result<(), Failure> {
        directly_named(result)?;
        if result.output_files.iter().any(|file| file.path.is_empty() || file.path.starts_with('/')) {
            return Err(Failure::invalid("the path of an output file must be relative"));
        }
        let writes = self.upstream.as_ref().map(|upstream| upstream.writes);
        if writes == Some(UpstreamWrites::Never) {
            self.store_result(action, &with_worker(result.clone(), WORKER, ONLY_HERE)).await?;
        } else {
            self.store_result(action, result).await?;
        }
        self.metrics.results.writes.add(1);
        let Some(upstream) = &self.upstream else { return Ok(()) };
        upstream.note_sizes(size.map(|size| BlobId { digest: action, size }));
        // A record goes up at once. If it went up when it is evicted, it could overwrite a later one.
        if upstream.writes == UpstreamWrites::AtOnce
            || upstream.writes == UpstreamWrites::OnEviction && is_record(result)
        {
            self.upload_result(upstream, action, result).await;
        }
        Ok(())
    }

    /// Uploads what a result needs and the upstream lacks, and then the result, unless it has lost a blob.
    pub(super) async fn upload_result(
        self: &Arc<Self>,
        upstream: &Upstream,
        action: Digest,
        result: &ActionResult,
    ) {
        let outputs = self.named_blobs(result).await;
        let Some(outputs) = best_effort("pass an action result to the upstream", outputs) else { return };
        let action = self.action_id(upstream, action, None);
        let mut blobs = [&outputs[..], &[action]].concat();
        if self.has(action)
            && let Ok(Ok(message)) = self.read(action).await.map(|bytes| Action::decode(&*bytes))
        {
            blobs.extend(BlobId::from_api(message.command_digest.as_ref()));
        }
        let upload = async {
            let lost = self.upload_blobs(upstream, &blobs).await?;
            if lost.iter().any(|blob| outputs.contains(blob)) {
                return Ok(());
            }
            upstream.client.put_result(action, result).await
        };
        upstream.write(upload).await;
    }

    fn action_id(&self, upstream: &Upstream, digest: Digest, size: Option<u64>) -> BlobId {
        let size =
            size.or_else(|| upstream.noted_size(&digest)).or_else(|| self.store.size_of(Kind::Cas, &digest));
        BlobId { digest, size: size.unwrap_or(UNKNOWN_ACTION_SIZE) }
    }

    /// Reads a result from the store. A damaged file is a miss.
    fn stored_result(&self, action: &Digest) -> Result<Option<ActionResult>, Failure> {
        let stored = self.store.get(Kind::Ac, action).map_err(|error| self.disk_failure(&error))?;
        // An empty file decodes as a success without outputs, but is more likely left by a power cut.
        let Some(stored) = stored.filter(|stored| (1..=MAX_MESSAGE_SIZE as u64).contains(&stored.size))
        else {
            return Ok(None);
        };
        Ok(ActionResult::decode(&*self.read_range(&stored, 0..stored.size)?).ok())
    }

    pub(super) async fn store_result(&self, action: Digest, result: &ActionResult) -> Result<(), Failure> {
        let mut bytes = result.encode_to_vec();
        if bytes.is_empty() {
            // This result is equivalent, and cannot be taken for a file that lost its contents.
            bytes = ActionResult { execution_metadata: Some(Default::default()), ..Default::default() }
                .encode_to_vec();
        }
        let mut writer = self.writer()?;
        self.write(&mut writer, &bytes).await?;
        writer.commit_result(&action).map_err(|error| self.disk_failure(&error))
    }

    async fn has_all_blobs(self: &Arc<Self>, result: &ActionResult) -> bool {
        let Ok(blobs) = self.named_blobs(result).await else { return false };
        if let Some(upstream) = &self.upstream {
            upstream.note_sizes(blobs.iter().copied());
        }
        self.missing(blobs).await.is_empty()
    }

    /// Returns every blob that a result names, down to the files in its directories.
    async fn named_blobs(self: &Arc<Self>, result: &ActionResult) -> Result<Vec<BlobId>, Failure> {
        let mut blobs = directly_named(result)?;
        for output in &result.output_directories {
            if output.tree_digest.is_some() {
                let bytes = self.read(BlobId::from_api(output.tree_digest.as_ref())?).await?;
                let tree = Tree::decode(&*bytes).map_err(Failure::invalid)?;
                for directory in tree.root.iter().chain(&tree.children) {
                    add_files(directory, &mut blobs)?;
                }
            }
            if output.root_directory_digest.is_some() {
                let mut walk =
                    Walk::new(Arc::clone(self), BlobId::from_api(output.root_directory_digest.as_ref())?);
                while let Some(directory) = walk.next().await? {
                    add_files(&directory, &mut blobs)?;
                }
                blobs.extend(walk.into_seen());
            }
        }
        Ok(blobs)
    }
}

/// Returns whether repofetch wrote `result`. Unlike the result of an action, such a record changes: a list of
/// candidates grows, and a forced fetch replaces a tree.
pub(super) fn is_record(result: &ActionResult) -> bool {
    result.execution_metadata.as_ref().is_some_and(|metadata| metadata.worker == WORKER)
}

fn with_worker(mut result: ActionResult, old: &str, new: &str) -> ActionResult {
    if let Some(metadata) = result.execution_metadata.as_mut().filter(|metadata| metadata.worker == old) {
        metadata.worker = new.to_owned();
    }
    result
}

/// Returns the blobs that a result names itself, apart from those that it inlines. Fails on a malformed digest.
fn directly_named(result: &ActionResult) -> Result<Vec<BlobId>, Failure> {
    let mut blobs = Vec::new();
    for file in &result.output_files {
        let blob = BlobId::from_api(file.digest.as_ref())?;
        if file.contents.is_empty() {
            blobs.push(blob);
        }
    }
    let streams = [(&result.stdout_digest, &result.stdout_raw), (&result.stderr_digest, &result.stderr_raw)];
    let streams = streams.into_iter().filter(|(_, inlined)| inlined.is_empty()).map(|(digest, _)| digest);
    let directories = result.output_directories.iter();
    let directories = directories.flat_map(|output| [&output.tree_digest, &output.root_directory_digest]);
    for digest in streams.chain(directories).flatten() {
        blobs.push(BlobId::from_api(Some(digest))?);
    }
    Ok(blobs)
}

fn add_files(directory: &Directory, blobs: &mut Vec<BlobId>) -> Result<(), Failure> {
    for file in &directory.files {
        blobs.push(BlobId::from_api(file.digest.as_ref())?);
    }
    Ok(())
}
