//! Evaluates a module extension once. A shared result is a cache entry that holds one file.
//!
//! The output base has a link to that entry, or else the result itself, in a file that only its owner can read.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;
use fs_err::os::unix::fs::OpenOptionsExt;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::Session;
use super::lookup::{Finding, Lookup};
use super::output_base::Occupant;
use super::sharing::{Shared, Sharing};
use crate::digest::{Digest, Fingerprint};
use crate::gate::{Kind, Reason, Subject};
use crate::inputs::{DownloadRecord, Provenance, Recorded};
use crate::interp::{ExtensionCall, ExtensionMetadata, ExtensionOutput, RepoSpec};
use crate::label::RepoName;
use crate::remote::{Existing, Found};
use crate::report::Outcome;
use crate::store::{Entry, EntryId};
use crate::tree::{self, Draft};
use crate::workspace::{ExtensionPlan, ExtensionRepos};

const FILE_NAME: &str = "repositories.json";

/// It is part of the key too. Results of format 1 passed no gate and may hold secrets, so none is ever found.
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
    /// The lease, if the result is shared.
    pub(crate) entry: Option<Entry>,
    /// Why it is not.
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
    /// In the output base.
    place: PathBuf,
}

impl<'a> ExtensionFetch<'a> {
    pub(super) fn new(session: &'a Session, plan: &'a ExtensionPlan) -> Self {
        let key = Fingerprint::new("extension").field(FORMAT.to_le_bytes()).field(plan.key.digest.0).finish();
        let (job, place) =
            (format!("extension {}", plan.prefix), session.output_base.extension(&plan.prefix));
        Self { session, plan, key, job, place }
    }

    fn sharing(&self) -> Sharing<'_> {
        Sharing { session: self.session, kind: Kind::Extension, key: &self.key, job: &self.job }
    }

    fn lookup(&self) -> Lookup<'_> {
        Lookup { session: self.session, key: &self.key }
    }

    pub(super) fn run(&self) -> Result<Evaluation> {
        if self.session.forces_extension(&self.plan.prefix) && !self.is_as_good_as_pinned() {
            let _lock = self.lookup().lock()?;
            return self.evaluate(&self.lookup().would_hit(), Existing::Replace);
        }
        let mut outdated = None;
        match Occupant::of(&self.place) {
            Occupant::Nothing => {}
            Occupant::Link(target) => {
                if let Some(hit) = self.lookup().used_before(&target).and_then(|entry| self.hit(entry)) {
                    return Ok(hit);
                }
            }
            Occupant::Other => match self.read_unshared() {
                Some(kept) if self.is_current(&kept) => {
                    return Ok(self.evaluation(kept.result, Outcome::UpToDate, Err(kept.reason)));
                }
                kept => outdated = kept.map(|kept| (kept.key, kept.result.provenance.clone())),
            },
        }
        let evaluation = match self.lookup().find_or_lock(&self.job, |_| true)? {
            Finding::Hit(entry) => match self.hit(entry.clone()) {
                Some(hit) => self.keep(hit)?,
                None => self.evaluate(&[entry.id()], Existing::Keep)?,
            },
            Finding::Miss(_lock) => match self.session.with_progress(&self.job, || self.receive())? {
                Some(received) => received,
                None => self.evaluate(&[], Existing::Keep)?,
            },
        };
        Ok(Evaluation { outdated, ..evaluation })
    }

    /// Bazel pins the result of an extension that makes no promise, and its `--force` leaves a pin alone.
    fn is_as_good_as_pinned(&self) -> bool {
        self.read_unshared()
            .is_some_and(|kept| !kept.reason.is_promised() && !kept.reason.is_nondeterministic())
    }

    fn read_unshared(&self) -> Option<UnsharedResult> {
        serde_json::from_slice(&std::fs::read(&self.place).ok()?).ok()
    }

    fn is_current(&self, kept: &UnsharedResult) -> bool {
        kept.key == self.key
            && self.session.unshared_result_is_reusable(&kept.reason)
            && self.session.resolver().holds(&kept.result.provenance.inputs)
    }

    fn hit(&self, entry: Entry) -> Option<Evaluation> {
        let result = read_shared(entry.path(), entry.provenance().clone())?;
        self.sharing().offer(&entry, Existing::Keep);
        Some(self.evaluation(result, Outcome::Hit, Ok(entry)))
    }

    /// Takes the result from the remote tier, if that has one.
    fn receive(&self) -> Result<Option<Evaluation>> {
        let draft = self.draft()?;
        let Some(Found { inputs, downloads, manifest }) = self.sharing().find_remotely(&draft, &|_| true)?
        else {
            return Ok(None);
        };
        let Some(result) = read_shared(draft.root(), self.provenance(inputs, downloads)) else {
            return Ok(None);
        };
        let shared = match self.session.gate.judge(Subject::Shared(Kind::Extension)) {
            Ok(pass) => {
                self.sharing().publish(pass, draft.root(), &Arc::new(manifest), &result.provenance, &[])?
            }
            Err(reason) => Err(reason),
        };
        self.keep(self.evaluation(result, Outcome::RemoteHit, shared)).map(Some)
    }

    fn evaluate(&self, replaces: &[EntryId], existing: Existing) -> Result<Evaluation> {
        let (session, plan) = (self.session, self.plan);
        session.provide_bazel_tools()?;
        let working_directory =
            Arc::new(Draft::new(session.output_base.extension_working_directory(&plan.prefix)?));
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
            Ok(pass) => {
                let stored = SharedResult {
                    format: FORMAT,
                    repos: result.repos.clone(),
                    metadata: result.metadata.clone(),
                };
                let draft = self.draft()?;
                fs_err::create_dir_all(draft.root())?;
                fs_err::write(draft.root().join(FILE_NAME), serde_json::to_vec(&stored)?)?;
                self.sharing().publish(
                    pass,
                    draft.root(),
                    &Arc::new(draft.seal()?),
                    &result.provenance,
                    replaces,
                )?
            }
            Err(reason) => Err(reason),
        };
        if let Ok(entry) = &shared {
            self.sharing().offer(entry, existing);
        }
        self.keep(self.evaluation(result, Outcome::Fetched, shared))
    }

    /// Notes a result in the output base, in place of the last one.
    fn keep(&self, evaluation: Evaluation) -> Result<Evaluation> {
        let new = self.session.output_base.scratch_path(&format!("result-{}", self.plan.prefix))?;
        if let Some(reason) = evaluation.not_shared.clone() {
            let kept = UnsharedResult { key: self.key, reason, result: Arc::clone(&evaluation.result) };
            let mut file = fs_err::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&new)?;
            file.write_all(&serde_json::to_vec(&kept)?)?;
        } else if let Some(entry) = &evaluation.entry {
            fs_err::os::unix::fs::symlink(entry.path(), &new)?;
        }
        fs_err::create_dir_all(self.place.parent().unwrap_or(&self.place))?;
        fs_err::rename(new, &self.place)?;
        Ok(evaluation)
    }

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

fn read_shared(tree: &Path, provenance: Provenance) -> Option<Arc<ExtensionRepos>> {
    let stored: SharedResult = serde_json::from_slice(&std::fs::read(tree.join(FILE_NAME)).ok()?).ok()?;
    (stored.format == FORMAT)
        .then(|| Arc::new(ExtensionRepos { repos: stored.repos, metadata: stored.metadata, provenance }))
}
