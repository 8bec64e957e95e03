//! What is kept on a remote. Later releases must read it, so a kind of record never changes. `docs/formats.md`
//! describes it.
//!
//! A record is an action result. Its action is never run: the command only spells the record's name.

use std::collections::HashSet;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::blob::{BlobId, Outgoing};
use crate::best_effort::best_effort;
use crate::byte_text::ByteText;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{AbridgedDownload, Input, Recorded};
use crate::label::RepoName;
use crate::tree::{Manifest, Member, MemberKind, Originals};

/// The output file of a record.
pub(super) const CONTENT: &str = "content";
/// Each record names this as its worker, by which a cache server knows that a later one may replace it.
pub(crate) const WORKER: &str = "repofetch";
/// The output directory of an entry. It lists the parts of the tree, so that the server does not evict them.
const PARTS: &str = "parts";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum RecordKind {
    /// Its content is a download.
    Download,
    /// Its content is a [`CandidateList`].
    Candidates,
    /// It has no content, and says that some entry's first inputs had these values.
    Checkpoint,
    /// Its content is an [`EntryDescription`].
    Entry,
    /// Its content is the index of a tree's files, and its key is the [`tree_digest`].
    Files,
    /// Its content is a [`LearntList`].
    Needs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RecordName {
    pub(super) kind: RecordKind,
    pub(super) key: Digest,
}

/// The lists of inputs under which entries were uploaded for one key, best first.
#[derive(Serialize, Deserialize)]
pub(super) struct CandidateList {
    pub(super) key: Digest,
    pub(super) candidates: Vec<Vec<Input>>,
}

/// The repositories that launchers have seen their builds need, written as `repofetch.repos` is.
#[derive(Serialize, Deserialize)]
pub(super) struct LearntList {
    pub(super) key: Digest,
    pub(super) list: String,
}

/// Describes an entry's tree. It holds no hash of an input's value or of an attribute, since a reader needs those to
/// find it.
#[derive(Serialize, Deserialize)]
pub(super) struct EntryDescription {
    pub(super) key: Digest,
    /// The repository, for people who look at a server's contents.
    pub(super) name: String,
    /// The [`tree_digest`].
    pub(super) tree: Digest,
    /// Joined, these blobs are a tar file of the directories and files, compressed with zstd.
    pub(super) parts: Vec<BlobId>,
    /// The paths and targets of the symlinks. They are not in the tar file, since unpacking normalises a target.
    pub(super) links: Vec<(ByteText, ByteText)>,
    pub(super) downloads: Vec<AbridgedDownload>,
    /// From format 3 on, the tree's [`Originals`], compressed with zstd and then in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) originals: Option<String>,
}

impl EntryDescription {
    pub(super) fn pack_originals(originals: &Originals) -> io::Result<String> {
        Ok(BASE64_STANDARD.encode(zstd::bulk::compress(&originals.0, zstd::DEFAULT_COMPRESSION_LEVEL)?))
    }

    /// Unpacks the tree's originals. If they cannot be read, they count as absent.
    pub(super) fn originals(&self) -> Option<Originals> {
        /// This is enough for ten million members.
        const MAX_SIZE: u64 = 256 << 20;
        let unpack = |text: &str| -> io::Result<Originals> {
            let packed = BASE64_STANDARD.decode(text).map_err(io::Error::other)?;
            let mut bytes = Vec::new();
            zstd::Decoder::new(&packed[..])?.take(MAX_SIZE).read_to_end(&mut bytes)?;
            Ok(Originals(bytes))
        };
        best_effort("read the modes and times of a remote tree", unpack(self.originals.as_ref()?))
    }

    pub(super) fn packed_size(&self) -> u64 {
        self.parts.iter().fold(0, |sum, part| sum.saturating_add(part.size))
    }
}

impl RecordName {
    pub(super) fn files_of(entry: &EntryDescription) -> Self {
        Self { kind: RecordKind::Files, key: entry.tree }
    }

    pub(super) fn action(self) -> BlobId {
        let [_, _, action] = self.action_blobs();
        action.id
    }

    /// Returns the command, the input root and the action, which must be uploaded before a result.
    pub(super) fn action_blobs(self) -> [Outgoing; 3] {
        // The number is that of the format which introduced the kind.
        let (format, kind, files, directories): (_, _, &[&str], &[&str]) = match self.kind {
            RecordKind::Download => ("1", "download", &[CONTENT], &[]),
            RecordKind::Candidates => ("1", "candidates", &[CONTENT], &[]),
            RecordKind::Checkpoint => ("1", "checkpoint", &[], &[]),
            RecordKind::Entry => ("1", "entry", &[CONTENT], &[PARTS]),
            RecordKind::Files => ("2", "files", &[CONTENT], &[]),
            RecordKind::Needs => ("3", "needs", &[CONTENT], &[]),
        };
        let owned = |texts: &[&str]| texts.iter().map(|&text| text.to_owned()).collect();
        #[expect(deprecated, reason = "servers of API version 2.0 know no `output_paths`")]
        let command = api::Command {
            arguments: owned(&["repofetch", format, kind, &self.key.to_string()]),
            output_files: owned(files),
            output_directories: owned(directories),
            output_paths: owned(&[files, directories].concat()),
            ..Default::default()
        };
        let (command, input_root) = (message_blob(&command), message_blob(&api::Directory::default()));
        let action = message_blob(&api::Action {
            command_digest: Some(command.id.to_api()),
            input_root_digest: Some(input_root.id.to_api()),
            ..Default::default()
        });
        [command, input_root, action]
    }
}

/// Returns the result that names `content` and `parts`, and the `Tree` message that must be uploaded before it.
pub(super) fn action_result(
    content: Option<BlobId>,
    parts: &[BlobId],
) -> (api::ActionResult, Option<Outgoing>) {
    let tree = (!parts.is_empty()).then(|| {
        let file = |(index, part): (usize, &BlobId)| api::FileNode {
            name: format!("{index:08}"),
            digest: Some(part.to_api()),
            ..Default::default()
        };
        let root =
            api::Directory { files: parts.iter().enumerate().map(file).collect(), ..Default::default() };
        message_blob(&api::Tree { root: Some(root), children: Vec::new() })
    });
    let file = |blob: BlobId| api::OutputFile {
        path: CONTENT.into(),
        digest: Some(blob.to_api()),
        ..Default::default()
    };
    let directory = |tree: &Outgoing| api::OutputDirectory {
        path: PARTS.into(),
        tree_digest: Some(tree.id.to_api()),
        ..Default::default()
    };
    let result = api::ActionResult {
        output_files: content.into_iter().map(file).collect(),
        output_directories: tree.iter().map(directory).collect(),
        // This also keeps every result from being empty, which some servers would take for a miss.
        execution_metadata: Some(api::ExecutedActionMetadata { worker: WORKER.into(), ..Default::default() }),
        ..Default::default()
    };
    (result, tree)
}

fn message_blob(message: &impl Message) -> Outgoing {
    Outgoing::from_bytes(message.encode_to_vec())
}

/// Computes the name of an entry from a key and the values of its recorded inputs, one input at a time.
pub(super) struct EntryNamer {
    fingerprint: Fingerprint,
    repos_seen: HashSet<RepoName>,
    has_values: bool,
}

impl EntryNamer {
    pub(super) fn new(key: &Digest) -> Self {
        let mut fingerprint = Fingerprint::new("repofetch remote entry");
        fingerprint.field(key.0);
        Self { fingerprint, repos_seen: HashSet::new(), has_values: false }
    }

    /// Returns the record that must exist on the remote before the value of `input` may be computed.
    ///
    /// The first input in another repository may fetch that repository, which should happen only if the earlier inputs
    /// hold. A remote keeps no values to compare with, so it is asked whether it has a checkpoint for them.
    pub(super) fn checkpoint_before(&self, input: &Input) -> Option<RecordName> {
        let is_new = other_repo(input).is_some_and(|repo| !self.repos_seen.contains(repo));
        (is_new && self.has_values)
            .then(|| RecordName { kind: RecordKind::Checkpoint, key: self.fingerprint.finish() })
    }

    pub(super) fn push(&mut self, recorded: &Recorded) -> serde_json::Result<()> {
        self.fingerprint.field(serde_json::to_vec(&recorded.input)?).field(recorded.value.0);
        self.repos_seen.extend(other_repo(&recorded.input).cloned());
        self.has_values = true;
        Ok(())
    }

    pub(super) fn entry(&self) -> RecordName {
        RecordName { kind: RecordKind::Entry, key: self.fingerprint.finish() }
    }
}

fn other_repo(input: &Input) -> Option<&RepoName> {
    match input.without_implied() {
        Input::File(place) | Input::Listing(place) | Input::Tree(place) | Input::TreeExcept(place, _) => {
            place.repo.as_ref().filter(|repo| !repo.is_main())
        }
        _ => None,
    }
}

/// Returns a hash of all that a tree holds, whatever the order of its manifest.
pub(super) fn tree_digest(manifest: &Manifest) -> Digest {
    let mut fingerprint = Fingerprint::new("repofetch remote tree");
    in_path_order(manifest).into_iter().for_each(|member| add_member(&mut fingerprint, member));
    fingerprint.finish()
}

pub(super) fn in_path_order(manifest: &Manifest) -> Vec<&Member> {
    let mut members: Vec<_> = manifest.members.iter().collect();
    members.sort_unstable_by_key(|member| member.path.as_os_str().as_bytes());
    members
}

pub(super) fn add_member(fingerprint: &mut Fingerprint, member: &Member) {
    fingerprint.field(member.path.as_os_str().as_bytes());
    match &member.kind {
        MemberKind::Directory => fingerprint.field("folder"),
        MemberKind::File { digest, executable: false, .. } => fingerprint.field("file").field(digest.0),
        MemberKind::File { digest, executable: true, .. } => fingerprint.field("executable").field(digest.0),
        MemberKind::Link { target } => fingerprint.field("link").field(target.as_os_str().as_bytes()),
    };
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inputs::Place;

    fn file_in(repo: &str) -> Input {
        Input::File(Place { repo: Some(RepoName::new(repo).unwrap()), path: "a/b".into() })
    }

    /// If this fails, what earlier releases uploaded can no longer be found.
    #[test]
    fn the_names_of_format_1_stay() {
        let mut namer = EntryNamer::new(&Digest::of("key"));
        for input in [Input::Env("CC".into()), file_in("dep+"), Input::Platform] {
            namer.push(&Recorded { input, value: Digest::of("value") }).unwrap();
        }
        let member = |path: &str, kind| Member { path: path.into(), kind };
        let members = vec![
            member("bin", MemberKind::Directory),
            member("bin/run", MemberKind::File { digest: Digest::of("x"), size: 1, executable: true }),
            member("a", MemberKind::Link { target: "bin/run".into() }),
        ];
        let actions =
            [RecordKind::Download, RecordKind::Candidates, RecordKind::Checkpoint, RecordKind::Entry]
                .map(|kind| RecordName { kind, ..namer.entry() }.action().to_string());
        assert_eq!(
            actions,
            [
                "654139bffd8e43a9e52de102870500305b849712df2db59dddccf57515e31a0d/138",
                "097532f319887defb2f157886591207418004bca5270c4f6f31ffddbb29f29a9/138",
                "0e4799f8af968ee6566549045443c3623a1c4a9c681ce2178e3da5c80b4a729c/138",
                "a08deddfeb13ffdd26e8e3b6dcf3148fd392c15cc1f22e1e1ab860cdd12b3a09/138"
            ]
        );
        assert_eq!(
            tree_digest(&Manifest { members, originals: None }).to_string(),
            "d9785f9e473544bf7582805b39bc0d5af56b30ba568912ae92d31026b2edc00e"
        );
    }

    #[test]
    fn a_checkpoint_guards_the_first_look_into_each_other_repository() {
        let mut namer = EntryNamer::new(&Digest::of("key"));
        let guarded = ["a+", "", "a+", "b+", "b+"].map(|repo| {
            let is_guarded = namer.checkpoint_before(&file_in(repo)).is_some();
            namer.push(&Recorded { input: file_in(repo), value: Digest::of("") }).unwrap();
            is_guarded
        });
        assert_eq!(guarded, [false, false, false, true, false]);
    }
}
