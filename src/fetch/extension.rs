//! Evaluates a module extension once. A reproducible result is a cache entry that holds one file.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::Session;
use super::lookup::Lookup;
use super::secrets::Secrets;
use crate::inputs::{DownloadRecord, Provenance, Recorded};
use crate::interp::{ExtensionCall, RepoSpec};
use crate::remote::{Existing, Found};
use crate::store::Entry;
use crate::tasks::lock;
use crate::tree::{self, Draft};
use crate::workspace::{ExtensionPlan, ExtensionRepos};

const FILE_NAME: &str = "repositories.json";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    repos: IndexMap<String, Arc<RepoSpec>>,
}

/// An extension whose result this run has used.
#[derive(Clone)]
pub(crate) struct Evaluation {
    pub(crate) result: Arc<ExtensionRepos>,
    /// The lease, if the result is shared.
    pub(crate) entry: Option<Entry>,
}

impl Session {
    pub(super) fn evaluate_extension(&self, plan: &ExtensionPlan) -> Result<Arc<ExtensionRepos>> {
        let job = format!("extension {}", plan.prefix);
        let (result, entry) = match self.resolver().recall_extension(plan) {
            Some(result) => (result, None),
            None => match self.look_up(&plan.key.digest, &job)? {
                Lookup::Hit(entry) => match read(entry.path(), entry.provenance().clone()) {
                    Some(result) => {
                        self.offer(&plan.key.digest, &entry, Existing::Keep);
                        (result, Some(entry))
                    }
                    None => self.run_extension(plan, &job, Some(&entry))?,
                },
                Lookup::Miss(_lock) => match self.in_view(&job, || self.receive_extension(plan, &job))? {
                    Some(received) => received,
                    None => self.run_extension(plan, &job, None)?,
                },
            },
        };
        lock(&self.extensions).push(Evaluation { result: Arc::clone(&result), entry });
        Ok(result)
    }

    /// The extensions that have been evaluated so far.
    pub(crate) fn extensions(&self) -> Vec<Evaluation> {
        lock(&self.extensions).clone()
    }

    /// Takes the result from the remote tier, if that has one.
    fn receive_extension(
        &self,
        plan: &ExtensionPlan,
        job: &str,
    ) -> Result<Option<(Arc<ExtensionRepos>, Option<Entry>)>> {
        let draft = Draft::new(self.output_base.scratch_path(&format!("extension-{}", plan.prefix))?);
        let Some(Found { inputs, downloads, manifest }) = self.find_remotely(&plan.key.digest, &draft)?
        else {
            return Ok(None);
        };
        let Some(result) = read(draft.root(), provenance(plan, inputs, downloads)) else { return Ok(None) };
        if let Some(store) = &self.store {
            match store.publish(&plan.key.digest, draft.root(), &manifest, result.provenance.clone(), &[]) {
                Ok(entry) => return Ok(Some((result, Some(entry)))),
                Err(error) => _ = self.publish_failure(job, error)?,
            }
        }
        self.resolver().keep_extension(plan, &result);
        Ok(Some((result, None)))
    }

    fn run_extension(
        &self,
        plan: &ExtensionPlan,
        job: &str,
        damaged: Option<&Entry>,
    ) -> Result<(Arc<ExtensionRepos>, Option<Entry>)> {
        let folder = self.output_base.scratch_path(&format!("extension-{}", plan.prefix))?;
        let call = ExtensionCall {
            job: job.to_owned(),
            extension: &plan.symbol,
            modules: &plan.modules,
            root_has_non_dev_use: plan.root_has_non_dev_use,
            is_isolated: plan.is_isolated,
            facts: &plan.facts,
            draft: Arc::new(Draft::new(folder.clone())),
        };
        let output = self.in_view(job, || self.workspace.interpreter.run_extension(&self.resolver(), call));
        tree::remove(&folder)?;
        let output = output?;
        let provenance = provenance(plan, output.inputs, output.downloads);
        let result = Arc::new(ExtensionRepos { repos: output.repos, provenance });
        // An entry's path lasts only as long as this run's lease on it.
        if output.names_the_cache {
            return Ok((result, None));
        }
        if let Some(store) = self
            .store
            .as_ref()
            .filter(|_| output.is_reproducible && !Secrets::read_by(self, [&*result]).are_in(&result))
        {
            fs_err::create_dir_all(&folder)?;
            fs_err::write(
                folder.join(FILE_NAME),
                serde_json::to_vec(&Stored { format: FORMAT, repos: result.repos.clone() })?,
            )?;
            let manifest = Draft::new(folder.clone()).seal()?;
            let replaces: Vec<_> = damaged.iter().map(|entry| entry.id()).collect();
            match store.publish(&plan.key.digest, &folder, &manifest, result.provenance.clone(), &replaces) {
                Ok(entry) => {
                    self.offer(&plan.key.digest, &entry, Existing::Keep);
                    return Ok((result, Some(entry)));
                }
                Err(error) => _ = self.publish_failure(job, error)?,
            }
        }
        self.resolver().keep_extension(plan, &result);
        Ok((result, None))
    }
}

fn provenance(plan: &ExtensionPlan, inputs: Vec<Recorded>, downloads: Vec<DownloadRecord>) -> Provenance {
    let (name, rule) = (plan.prefix.clone(), plan.symbol.to_string());
    Provenance { name, rule, predeclared: plan.key.outline(), inputs, downloads }
}

fn read(tree: &Path, provenance: Provenance) -> Option<Arc<ExtensionRepos>> {
    let stored: Stored = serde_json::from_slice(&std::fs::read(tree.join(FILE_NAME)).ok()?).ok()?;
    (stored.format == FORMAT).then(|| Arc::new(ExtensionRepos { repos: stored.repos, provenance }))
}
