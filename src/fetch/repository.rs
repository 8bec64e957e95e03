//! The path of one fetch, in our output base or in Bazel's.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Result, bail};

use super::boundary::add_boundary;
use super::lookup::{Finding, Lookup};
use super::sharing::{Shared, Sharing};
use super::{Destination, Home, LeftToBazel, Recipe, Session, UnsharedTree, bazel_rules};
use crate::archive::Form;
use crate::gate::{Cause, Kind, Pass, Promise, Subject};
use crate::inputs::{Input, Provenance, Recorded};
use crate::interp::{RuleCall, Trace};
use crate::remote::{Existing, Found};
use crate::report::Outcome;
use crate::store::{Entry, EntryId};
use crate::tree::{self, Draft, Manifest, SealError, Search};

/// The fetch of one repository that a rule makes.
pub(super) struct RepoFetch<'a> {
    session: &'a Session,
    destination: &'a dyn Destination,
    recipe: &'a Recipe,
    job: String,
    /// If so, the tree's files are Bazel's, and an entry is a copy. If not, the tree itself becomes the entry.
    is_for_bazel: bool,
}

impl<'a> RepoFetch<'a> {
    pub(super) fn new(session: &'a Session, recipe: &'a Recipe) -> Self {
        let is_for_bazel = session.services().environment.is_in_bazels_output_base();
        Self {
            session,
            destination: &*session.destination,
            recipe,
            job: recipe.name.to_string(),
            is_for_bazel,
        }
    }

    fn sharing(&self) -> Sharing<'_> {
        Sharing { session: self.session, kind: Kind::Tree, key: &self.recipe.key.digest, job: &self.job }
    }

    pub(super) fn run(&self) -> Result<(Outcome, Home)> {
        let existing =
            if self.session.is_forced(&self.recipe.name) { Existing::Replace } else { Existing::Keep };
        let (outcome, home) = self.find_or_make()?;
        if let Home::Shared(entry) = &home {
            self.sharing().offer(entry, existing);
        }
        Ok((outcome, home))
    }

    fn find_or_make(&self) -> Result<(Outcome, Home)> {
        let (session, recipe) = (self.session, self.recipe);
        let lookup = Lookup { session, key: &recipe.key.digest };
        if session.is_forced(&recipe.name) {
            let _lock = lookup.lock()?;
            return self.make(|| Ok((Outcome::Fetched, self.run_rule(&lookup.would_hit())?)));
        }
        if let Some(current) = self.destination.current(session, recipe)? {
            return Ok(current);
        }
        if recipe.schema.local {
            return self.make(|| Ok((Outcome::Fetched, self.run_rule(&[])?)));
        }
        let takes = |entry: &Entry| {
            entry
                .checked()
                .is_ok_and(|tree| self.destination.takes(session, recipe, tree.manifest.originals.as_ref()))
        };
        let lock = match lookup.find_or_lock(&self.job, takes)? {
            Finding::Hit(entry) => {
                self.destination.place(session, recipe, &entry)?;
                return Ok((Outcome::Hit, Home::Shared(entry)));
            }
            Finding::Miss(lock) => lock,
        };
        // Whoever held the lock may have put the tree in Bazel's contents cache, and made no entry.
        if lock.as_ref().is_some_and(|lock| lock.was_contended)
            && let Some(current) = self.destination.current(session, recipe)?
        {
            return Ok(current);
        }
        self.make(|| match self.receive()? {
            Some(home) => Ok((Outcome::RemoteHit, home)),
            None => Ok((Outcome::Fetched, self.run_rule(&[])?)),
        })
    }

    /// Clears the repository's place for `fill`. If that fails, the old tree comes back.
    fn make(&self, fill: impl FnOnce() -> Result<(Outcome, Home)>) -> Result<(Outcome, Home)> {
        tracing::debug!(job = self.job, "making it anew");
        let old = self.session.output_base.set_aside(&self.recipe.name)?;
        let made = self.session.with_progress(&self.job, fill)?;
        old.discard();
        Ok(made)
    }

    /// Makes the repository from the remote tier's tree, if it has one.
    fn receive(&self) -> Result<Option<Home>> {
        let (session, recipe) = (self.session, self.recipe);
        let draft = Draft::new(session.output_base.tree(&recipe.name));
        let takes = |originals: Option<&_>| self.destination.takes(session, recipe, originals);
        let Some(Found { inputs, downloads, manifest }) = self.sharing().find_remotely(&draft, &takes)?
        else {
            return Ok(None);
        };
        let downloads = recipe.completed(&downloads);
        let (provenance, manifest) =
            (Provenance { inputs, downloads, ..recipe.provenance() }, Arc::new(manifest));
        // Its downloads did not come along, so it would be costly to make again.
        let shared = match session.gate.judge(Subject::Shared(Kind::Tree)) {
            Ok(pass) if self.destination.wants_entry(session, &provenance.inputs, true) => {
                self.sharing().publish(pass, draft.root(), &manifest, &provenance, &[])?
            }
            Ok(pass) => Err(pass.withdraw(Cause::KeptByBazel)),
            Err(reason) => Err(reason),
        };
        Ok(Some(match shared {
            Ok(entry) => {
                self.destination.place(session, recipe, &entry)?;
                Home::Shared(entry)
            }
            Err(reason) => {
                tree::unseal(draft.root(), &manifest, &session.services().interrupt)?;
                self.destination.commit(
                    session,
                    recipe,
                    UnsharedTree::new(session, recipe, provenance, reason),
                )?
            }
        }))
    }

    fn run_rule(&self, replaces: &[EntryId]) -> Result<Home> {
        let (session, recipe) = (self.session, self.recipe);
        let (draft, started) =
            (Arc::new(Draft::new(session.output_base.tree(&recipe.name))), SystemTime::now());
        let mut trace = self.call_rule(&draft)?;
        let verdict = self.sharing().judge(&recipe.definition.spec.rule, started, &mut trace)?;
        if self.is_for_bazel {
            let nondeterminism = verdict.as_ref().err().filter(|reason| reason.is_nondeterministic());
            if let Some(why) = trace.evidence.unlike_bazel.clone().or(nondeterminism.map(ToString::to_string))
            {
                bail!(LeftToBazel(why));
            }
        }
        let mut provenance = Provenance {
            inputs: std::mem::take(&mut trace.inputs),
            downloads: std::mem::take(&mut trace.downloads),
            ..recipe.provenance()
        };
        let is_costly = trace.has_run_programs || provenance.has_slow_archive();
        let shared = match verdict {
            Ok(pass)
                if pass.upload().is_some()
                    || self.destination.wants_entry(session, &provenance.inputs, is_costly) =>
            {
                self.make_entry(pass, &draft, &trace, &mut provenance, replaces)?
            }
            Ok(pass) => Err(pass.withdraw(Cause::KeptByBazel)),
            Err(reason) => Err(reason),
        };
        let (entry, reason) = match shared {
            Ok((entry, _)) if !self.is_for_bazel => {
                self.destination.place(session, recipe, &entry)?;
                return Ok(Home::Shared(entry));
            }
            Ok((entry, pass)) => (Some(entry), pass.withdraw(Cause::KeptByBazel)),
            Err(reason) => (None, reason),
        };
        if let Cause::Needs(_) = reason.cause() {
            let (name, location) = (&recipe.name, &recipe.definition.spec.location);
            session.services().reporter.note(format_args!("{name} is not shared: {reason} (at {location})"));
        }
        draft.loosen()?;
        let Trace { reached, leads_into, has_run_programs, .. } = trace;
        let tree = UnsharedTree::new(session, recipe, provenance, reason);
        let home = self.destination.commit(
            session,
            recipe,
            UnsharedTree { reached, leads_into, has_run_programs, ..tree },
        )?;
        Ok(entry.map_or(home, Home::Shared))
    }

    fn call_rule(&self, draft: &Arc<Draft>) -> Result<Trace> {
        let (session, Recipe { name, definition, schema, attributes, .. }) = (self.session, self.recipe);
        let rule = &definition.spec.rule;
        if !bazel_rules::is_download_rule(rule) || attributes.contains_key("patch_cmds") {
            session.provide_bazel_tools()?;
        }
        let may_become_entry = session.entries().is_some() && !schema.local && !self.is_for_bazel;
        let call = RuleCall {
            name,
            original_name: &definition.original_name,
            rule,
            attributes: &schema.attributes.with_defaults(attributes),
            site: session.output_base.site(draft),
            form: if may_become_entry { Form::Sealed } else { Form::AsArchived },
        };
        let _early = super::early_downloads::start(&session.services().downloader, self.recipe);
        let mut trace = session.workspace.interpreter.run_rule(&session.resolver(), call)?;
        add_boundary(draft.root(), session.resolver().bazel_reads_workspace_files())?;
        if session.services().tools.bazel().is_some() {
            bazel_rules::judge(rule, attributes, &mut trace);
        }
        if schema.local {
            trace.evidence.promise = Promise::Local;
        }
        Ok(trace)
    }

    /// What programs wrote is searched on the way, and a path that they wrote down becomes an input.
    fn make_entry(
        &self,
        pass: Pass,
        draft: &Draft,
        trace: &Trace,
        provenance: &mut Provenance,
        replaces: &[EntryId],
    ) -> Result<Shared<(Entry, Pass)>> {
        let environment = &self.session.services().environment;
        let mut paths = Vec::new();
        if trace.has_run_programs {
            paths.push((&environment.output_base, Input::OutputBase, environment.output_base_digest()));
            // A short path such as /src is in many files by chance, so it counts only if a program could know it.
            if trace.has_spelled_workspace {
                paths.push((&environment.workspace, Input::WorkspaceRoot, environment.workspace_digest()));
            }
        }
        let searches = Vec::from_iter(paths.iter().map(|(path, ..)| Search::for_path(path)));
        let (sealed_tree, sealed) = if self.is_for_bazel {
            let copy =
                self.session.output_base.scratch_path(&format!("entry-{}", self.recipe.name.as_str()))?;
            (copy.clone(), draft.seal_copy(&copy, &searches))
        } else {
            (draft.root().to_owned(), draft.seal_and_search(&searches))
        };
        let manifest = match sealed {
            Ok(manifest) if trace.evidence.unlike_bazel.is_some() => Manifest { originals: None, ..manifest },
            Ok(manifest) => manifest,
            Err(SealError::Unshareable(why)) => return Ok(Err(pass.withdraw(Cause::Unportable(why)))),
            // Bazel's tree is whole without the copy.
            Err(SealError::Io(error)) if self.is_for_bazel => {
                tree::remove(&sealed_tree)?;
                return Ok(Err(pass.withdraw(Cause::CacheFailed(error.to_string()))));
            }
            Err(SealError::Io(error)) => return Err(error.into()),
        };
        for ((_, input, value), search) in paths.into_iter().zip(&searches) {
            let recorded = Recorded { input, value };
            if search.is_found() && !provenance.inputs.contains(&recorded) {
                provenance.inputs.push(recorded);
            }
        }
        let manifest = Arc::new(manifest);
        let shared = self.sharing().publish(pass, &sealed_tree, &manifest, provenance, replaces)?;
        if shared.is_err() && self.is_for_bazel {
            tree::remove(&sealed_tree)?;
        } else if shared.is_err() {
            tree::unseal(&sealed_tree, &manifest, &self.session.services().interrupt)?;
        }
        Ok(shared.map(|entry| (entry, pass)))
    }
}
