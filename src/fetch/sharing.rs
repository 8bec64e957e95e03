//! Takes a result through the gate and into the cache, to a remote, and back from one.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;

use super::Session;
use super::lookup::depends_on_all_variables;
use crate::digest::Digest;
use crate::gate::{Cause, Kind, MayCache, Nondeterminism, Promise, Reason, Subject};
use crate::inputs::{FileHasher, Input, Place, Provenance, Recorded, Recorder};
use crate::interp::{Symbol, Trace};
use crate::remote::{Existing, Found, Takes};
use crate::store::{Entry, EntryId};
use crate::tree::{Draft, Manifest};

/// The entry that a result has become, or why it stays where it was made.
pub(super) type Shared<T = Entry> = Result<T, Reason>;

/// One result's place in the cache and on the remote.
#[derive(Clone, Copy)]
pub(super) struct Sharing<'a> {
    pub(super) session: &'a Session,
    pub(super) kind: Kind,
    pub(super) key: &'a Digest,
    pub(super) job: &'a str,
}

impl Sharing<'_> {
    /// Asks the gate whether the result that the code of `symbol` has made since `started` may be shared. If it claims
    /// to be reproducible, its recorded inputs are checked again first: `trace` then gains any change as
    /// nondeterminism, and its implied inputs move to the recorded ones.
    pub(super) fn judge(
        self,
        symbol: &Symbol,
        started: SystemTime,
        trace: &mut Trace,
    ) -> Result<Result<MayCache, Reason>> {
        // Any other result is kept with the values that it read, so a change makes it stale by itself.
        if trace.evidence.promise == Promise::Reproducible {
            if let Some(nondeterminism) = self.input_changed_during_run(symbol, started, trace)? {
                trace.evidence.note(nondeterminism);
            }
            self.record_implied_inputs(trace);
        }
        let verdict = self.session.gate.judge(Subject::Made(self.kind, &trace.evidence));
        if let Err(reason) = &verdict {
            tracing::debug!(job = self.job, %reason, "not shared");
        }
        Ok(verdict)
    }

    /// Empties `trace.implied`, the inputs that our entries depend on and Bazel does not record, into `trace.inputs`,
    /// with their present values. It drops those that are recorded already, cannot be read, or lie in a repository that
    /// the run did not reach. One that has appeared or vanished since the run saw it is noted as nondeterminism.
    fn record_implied_inputs(self, trace: &mut Trace) {
        let recorded: HashSet<_> =
            trace.inputs.iter().map(|recorded| recorded.input.without_implied().clone()).collect();
        for (input, was_there) in std::mem::take(&mut trace.implied) {
            // Its own files are no inputs, and asking about one of another repository must not fetch that.
            let repo = input.place().and_then(|place| place.repo.as_ref());
            if recorded.contains(&input)
                || repo.is_some_and(|repo| !repo.is_main() && !trace.reached.contains(repo))
            {
                continue;
            }
            // One that cannot be read has no value here, and would have none for the next fetch.
            let Ok(value) = self.session.resolver().value_of(&input) else { continue };
            if was_there == (value == FileHasher::absent()) {
                trace.evidence.note(Nondeterminism::InputChanged(input.to_string()));
            }
            trace.inputs.push(Recorded { input: input.implied(), value });
        }
    }

    /// Returns a cause not to share a result if its code or one of its recorded inputs changed while it was being made.
    fn input_changed_during_run(
        self,
        symbol: &Symbol,
        started: SystemTime,
        trace: &Trace,
    ) -> Result<Option<Nondeterminism>> {
        let resolver = self.session.resolver();
        // The key was worked out from the files as they were before they were loaded.
        let loaded =
            self.session.workspace.interpreter.code(&resolver, &symbol.file, &Recorder::default())?;
        if loaded.digest != resolver.code(&symbol.file)?.digest {
            return Ok(Some(Nondeterminism::InputChanged(format!("code of {}", symbol.file))));
        }
        if let Some(changed) = resolver.first_change(&trace.inputs) {
            return Ok(Some(Nondeterminism::InputChanged(changed.input.to_string())));
        }
        // A program may have read a file between an edit and its undoing.
        let was_written = |recorded: &&Recorded| {
            let Input::File(Place { repo, path }) = recorded.input.without_implied() else { return false };
            let file = self.session.environment().workspace.join(path.to_path());
            let modified = || file.metadata().ok().filter(|found| found.is_file())?.modified().ok();
            repo.as_ref().is_none_or(|repo| repo.is_main())
                && modified().is_some_and(|time| (started..SystemTime::now()).contains(&time))
        };
        if !trace.has_run_programs {
            return Ok(None);
        }
        let written = trace.inputs.iter().find(was_written);
        Ok(written.map(|Recorded { input, .. }| match input.place().and_then(|place| place.repo.as_ref()) {
            Some(_) => Nondeterminism::InputChanged(input.to_string()),
            // It may be the rule's own temporary file, which must not make it run on every fetch.
            None => Nondeterminism::Other(format!("the {input} was written to while it ran")),
        }))
    }

    /// Moves a sealed tree into the cache as an entry that supersedes those in `replaces`, which may evict other items.
    /// If the cache cannot take it, the tree stays where it is and the reason is returned, with a warning unless the
    /// cache is off or read-only. Only an interrupt is an error.
    pub(super) fn publish(
        self,
        permit: MayCache,
        tree: &Path,
        manifest: &Arc<Manifest>,
        provenance: &Provenance,
        replaces: &[EntryId],
    ) -> Result<Shared> {
        let Some(store) = &self.session.store else {
            return Ok(Err(permit.not_cached_because(Cause::CacheOff)));
        };
        let error = match store.publish(permit, self.key, tree, manifest, provenance.clone(), replaces) {
            Ok(entry) => {
                tracing::debug!(job = self.job, entry = %entry.id(), "published");
                return Ok(Ok(entry));
            }
            Err(error) => error,
        };
        self.session.interrupt().check()?;
        if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) {
            return Ok(Err(permit.not_cached_because(Cause::CacheReadOnly)));
        }
        let reason = permit.not_cached_because(Cause::CacheFailed(error.to_string()));
        self.session.reporter().warn(format_args!("{} stays in the output base, as {reason}", self.job));
        Ok(Err(reason))
    }

    /// Looks for a remote entry whose recorded inputs hold here and that `takes` accepts, and unpacks its sealed tree
    /// at the draft's root. Checking the inputs may fetch repositories. A failure is a miss, and only an interrupt is
    /// an error.
    pub(super) fn find_remotely(self, draft: &Draft, takes: &Takes) -> Result<Option<Found>> {
        let Some(remote) = &self.session.remote else { return Ok(None) };
        let (services, resolver) = (self.session.services(), self.session.resolver());
        let mut value_of = |input: &_| resolver.value_of(input).ok();
        let found = remote.find(self.key, &mut value_of, takes, services.archive_limits, draft);
        services.interrupt.check()?;
        let size = found.as_ref().map_or(0, |found| found.manifest.size());
        self.session.received_bytes.fetch_add(size, std::sync::atomic::Ordering::Relaxed);
        Ok(found)
    }

    /// Uploads an entry in the background, if the gate allows that and another machine could use it. An entry of format
    /// 1 is never uploaded.
    pub(super) fn upload_if_allowed(self, entry: &Entry, existing: Existing) {
        // No other machine has all the variables of this one.
        let is_of_use_elsewhere = || !entry.provenance().inputs.iter().any(depends_on_all_variables);
        if let Some(remote) = &self.session.remote
            && !entry.is_of_format_1()
            && is_of_use_elsewhere()
            && let Some(permit) =
                self.session.gate.judge(Subject::Shared(self.kind)).ok().and_then(MayCache::upload)
        {
            remote.upload(permit, *self.key, entry, existing);
        }
    }
}
