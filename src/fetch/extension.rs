//! The steps of a fetch for a module extension's result. A shared result is a cache entry that holds one file.
//!
//! The output base has a link to that entry, or else the result itself, in a file that only its owner can read.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Result, bail};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::lookup::Lookup;
use super::output_base::{Occupant, OutputBase};
use super::sharing::{Shared, Sharing};
use super::steps::{self, Steps};
use super::{LeftToBazel, Session};
use crate::digest::{Digest, Fingerprint};
use crate::gate::{Kind, Reason, Subject};
use crate::inputs::{DownloadRecord, Provenance, Recorded};
use crate::interp::{ExtensionCall, ExtensionMetadata, ExtensionOutput, RepoSpec};
use crate::label::RepoName;
use crate::remote::Found;
use crate::report::Outcome;
use crate::state_file::StateFile;
use crate::store::{Entry, EntryId};
use crate::tree::{self, Draft};
use crate::workspace::{ExtensionPlan, ExtensionRepos};

const FILE_NAME: &str = "repositories.json";

/// The format is part of the key too. Results of format 1 passed no gate and may hold secrets, so none is ever found.
const FORMAT: u32 = 2;

#[derive(Serialize, Deserialize)]
struct SharedResult {
    format: u32,
    repos: IndexMap<String, Arc<RepoSpec>>,
    metadata: ExtensionMetadata,
}

#[derive(Serialize, Deserialize)]
struct UnsharedResult {
    key: Digest,
    reason: Reason,
    result: Arc<ExtensionRepos>,
}

/// An extension whose result this run has used.
#[derive(Clone)]
pub(crate) struct Evaluation {
    pub(crate) result: Arc<ExtensionRepos>,
    pub(crate) key: Digest,
    pub(crate) outcome: Outcome,
    /// The leased entry, if the result is shared.
    pub(crate) entry: Option<Entry>,
    /// Why the result is not shared, if it is not.
    pub(crate) not_shared: Option<Reason>,
    /// The key and the origin of an unshared result that the output base had, and that did not hold.
    pub(crate) outdated: Option<(Digest, Provenance)>,
}

/// The evaluation of one extension.
pub(super) struct ExtensionFetch<'a> {
    session: &'a Session,
    plan: &'a ExtensionPlan,
    key: Digest,
    job: String,
    /// Where the output base keeps the result.
    place: PathBuf,
    /// This becomes [`Evaluation::outdated`].
    outdated: RefCell<Option<(Digest, Provenance)>>,
}

impl Steps for ExtensionFetch<'_> {
    type Ready = Evaluation;

    fn sharing(&self) -> Sharing<'_> {
        Sharing { session: self.session, kind: Kind::Extension, key: &self.key, job: &self.job }
    }

    fn is_forced(&self) -> bool {
        self.session.forces_extension(&self.plan.prefix) && !self.is_as_good_as_pinned()
    }

    fn current(&self) -> Result<Option<Evaluation>> {
        let in_reported_base = || {
            let base = self.session.reported_output_base.as_ref()?;
            self.current_at(&OutputBase::extension_within_bazels(base, &self.plan.prefix))
        };
        Ok(self.current_at(&self.place).or_else(in_reported_base))
    }

    fn use_entry(&self, entry: Entry) -> Result<Option<Evaluation>> {
        self.read_entry(entry).map(|hit| self.keep(hit)).transpose()
    }

    fn receive(&self) -> Result<Option<Evaluation>> {
        self.session.with_progress(&self.job, || self.receive_result())
    }

    fn run(&self, replaces: &[EntryId]) -> Result<Evaluation> {
        if self.would_run_in_bazel_too() {
            // Without a result of ours, the next launch takes the one that Bazel is about to pin.
            tree::remove(&self.place)?;
            bail!(LeftToBazel(format!("the {} may have new facts for the lock file", self.job)));
        }
        self.evaluate(replaces)
    }

    fn entry_of(evaluation: &Evaluation) -> Option<&Entry> {
        evaluation.entry.as_ref()
    }
}

impl<'a> ExtensionFetch<'a> {
    /// Takes an extension's result from the output base, the cache or the remote cache, or else runs the extension. The
    /// output base keeps the result afterwards.
    pub(super) fn fetch(session: &'a Session, plan: &'a ExtensionPlan) -> Result<Evaluation> {
        let fetch = Self {
            session,
            plan,
            key: Fingerprint::new("extension").field(FORMAT.to_le_bytes()).field(plan.key.digest.0).finish(),
            job: format!("extension {}", plan.prefix),
            place: session.output_base.extension(&plan.prefix),
            outdated: RefCell::default(),
        };
        let evaluation = steps::fetch(&fetch)?;
        Ok(Evaluation { outdated: fetch.outdated.take(), ..evaluation })
    }

    /// Returns the result that an output base keeps at `place`, if it is up to date. An outdated unshared result is
    /// noted in `self.outdated`.
    fn current_at(&self, place: &Path) -> Option<Evaluation> {
        match Occupant::of(place) {
            Occupant::Nothing => None,
            Occupant::Link(target) => {
                self.read_entry(Lookup { session: self.session, key: &self.key }.used_before(&target)?)
            }
            Occupant::Other => {
                let kept: UnsharedResult = StateFile::at(place).load()?;
                if self.is_current(&kept) {
                    return Some(self.evaluation(kept.result, Outcome::UpToDate, Err(kept.reason)));
                }
                self.outdated.replace(Some((kept.key, kept.result.provenance.clone())));
                None
            }
        }
    }

    /// Whether a build is waiting, and Bazel is likely to run the extension whatever we do. Its inputs have changed,
    /// but its facts in the lock file have not, and only Bazel's own run can put new ones there. Bazel has the
    /// repositories of the last result, so our run would gain little.
    fn would_run_in_bazel_too(&self) -> bool {
        if !self.session.is_launch() || self.plan.start.facts.is_empty() {
            return false;
        }
        // The key covers the facts, so they are unchanged if the last result has today's key.
        match Occupant::of(&self.place) {
            Occupant::Nothing => false,
            Occupant::Link(entry) => {
                self.session.store().is_some_and(|store| store.candidate_at(&self.key, &entry).is_some())
            }
            Occupant::Other => self.outdated.borrow().as_ref().is_some_and(|(key, _)| *key == self.key),
        }
    }

    /// Whether the output base's result is one that Bazel would pin in the lock file. It does so for an extension that
    /// does not say that it is reproducible, and its `--force` leaves a pin alone.
    fn is_as_good_as_pinned(&self) -> bool {
        let kept = StateFile::at(&self.place).load::<UnsharedResult>();
        kept.is_some_and(|kept| !kept.reason.is_promised() && !kept.reason.is_nondeterministic())
    }

    /// Whether a kept result has today's key, may be reused by this run, and has recorded inputs that all hold. The
    /// check may fetch repositories.
    fn is_current(&self, kept: &UnsharedResult) -> bool {
        kept.key == self.key
            && self.session.unshared_result_is_reusable(&kept.reason)
            && self.session.resolver().holds(&kept.result.provenance.inputs)
    }

    /// Reads the result that an entry holds. Returns `None` if it cannot be read.
    fn read_entry(&self, entry: Entry) -> Option<Evaluation> {
        let result = read_shared(entry.path(), entry.provenance().clone())?;
        Some(self.evaluation(result, Outcome::Hit, Ok(entry)))
    }

    /// Takes the result from the remote cache if that has one, publishes it in our cache if it can, and keeps it in the
    /// output base.
    fn receive_result(&self) -> Result<Option<Evaluation>> {
        let draft = self.draft()?;
        let Some(Found { inputs, downloads, manifest }) = self.sharing().find_remotely(&draft, &|_| true)?
        else {
            return Ok(None);
        };
        let Some(result) = read_shared(draft.root(), self.provenance(inputs, downloads)) else {
            return Ok(None);
        };
        let shared = match self.session.gate.judge(Subject::Shared(Kind::Extension)) {
            Ok(permit) => {
                self.sharing().publish(permit, draft.root(), &Arc::new(manifest), &result.provenance, &[])?
            }
            Err(reason) => Err(reason),
        };
        self.keep(self.evaluation(result, Outcome::RemoteHit, shared)).map(Some)
    }

    /// Runs the extension, publishes its result if the gate allows that, and keeps it in the output base.
    fn evaluate(&self, replaces: &[EntryId]) -> Result<Evaluation> {
        let (session, plan) = (self.session, self.plan);
        session.provide_bazel_tools()?;
        let working_directory =
            Arc::new(Draft::new(session.output_base.clear_extension_working_directory(&plan.prefix)?));
        let call = ExtensionCall {
            job: self.job.clone(),
            extension: &plan.symbol,
            modules: &plan.modules,
            root_has_non_dev_use: plan.root_has_non_dev_use,
            is_isolated: plan.is_isolated,
            facts: &plan.start.facts,
            has_local_facts: plan.start.are_local(),
            site: session.output_base.site(&working_directory),
        };
        let started = SystemTime::now();
        let output = session.with_progress(&self.job, || {
            session.workspace.interpreter.run_extension(&session.resolver(), call)
        });
        tree::remove(working_directory.root())?;
        let ExtensionOutput { repos, metadata, mut trace } = output?;
        let verdict = self.sharing().judge(&plan.symbol, started, &mut trace)?;
        let result = Arc::new(ExtensionRepos {
            repos,
            metadata,
            provenance: self.provenance(trace.inputs, trace.downloads),
        });
        let shared = match verdict {
            Ok(permit) => {
                let stored = SharedResult {
                    format: FORMAT,
                    repos: result.repos.clone(),
                    metadata: result.metadata.clone(),
                };
                let draft = self.draft()?;
                fs_err::create_dir_all(draft.root())?;
                fs_err::write(draft.root().join(FILE_NAME), serde_json::to_vec(&stored)?)?;
                self.sharing().publish(
                    permit,
                    draft.root(),
                    &Arc::new(draft.seal()?),
                    &result.provenance,
                    replaces,
                )?
            }
            Err(reason) => Err(reason),
        };
        self.keep(self.evaluation(result, Outcome::Fetched, shared))
    }

    /// Stores a result in the output base in place of the last one: as a link to its entry, or else as a private file.
    fn keep(&self, evaluation: Evaluation) -> Result<Evaluation> {
        let output_base = &self.session.output_base;
        fs_err::create_dir_all(self.place.parent().unwrap_or(&self.place))?;
        if let Some(reason) = evaluation.not_shared.clone() {
            let kept = UnsharedResult { key: self.key, reason, result: Arc::clone(&evaluation.result) };
            output_base.write_privately(&self.place, &serde_json::to_vec(&kept)?)?;
        } else if let Some(entry) = &evaluation.entry {
            let link = output_base.scratch_path(&format!("result-{}", self.plan.prefix))?;
            fs_err::os::unix::fs::symlink(entry.path(), &link)?;
            fs_err::rename(link, &self.place)?;
        }
        Ok(evaluation)
    }

    /// Clears a scratch path, and returns a draft there in which the file of a shared result is put together. The
    /// directory is not created.
    fn draft(&self) -> Result<Draft> {
        Ok(Draft::new(self.session.output_base.scratch_path(&format!("extension-{}", self.plan.prefix))?))
    }

    fn provenance(&self, inputs: Vec<Recorded>, downloads: Vec<DownloadRecord>) -> Provenance {
        let (name, rule) = (self.plan.prefix.clone(), self.plan.symbol.to_string());
        Provenance { name, rule, predeclared: self.plan.key.outline(), inputs, downloads }
    }

    fn evaluation(&self, result: Arc<ExtensionRepos>, outcome: Outcome, shared: Shared) -> Evaluation {
        let not_shared = shared.as_ref().err().cloned();
        Evaluation { result, key: self.key, outcome, entry: shared.ok(), not_shared, outdated: None }
    }
}

impl Evaluation {
    /// Whether `repo` is named as one of this extension's.
    pub(crate) fn defines(&self, repo: &str) -> bool {
        RepoName::part_after(&self.result.provenance.name, repo)
            .is_some_and(|name| self.result.repos.contains_key(name))
    }
}

/// Reads the file of a shared result from the directory `tree`.
fn read_shared(tree: &Path, provenance: Provenance) -> Option<Arc<ExtensionRepos>> {
    let stored: SharedResult = StateFile::at(tree.join(FILE_NAME)).load()?;
    (stored.format == FORMAT)
        .then(|| Arc::new(ExtensionRepos { repos: stored.repos, metadata: stored.metadata, provenance }))
}
