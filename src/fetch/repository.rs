//! The steps of a fetch for a repository's tree, in our output base or in Bazel's.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Result, bail};

use super::boundary::add_boundary;
use super::sharing::{Shared, Sharing};
use super::steps::Steps;
use super::{Destination, LeftToBazel, Recipe, Session, Storage, UnsharedTree, bazel_rules};
use crate::archive::Form;
use crate::gate::{Cause, Kind, MayCache, Promise, Subject};
use crate::inputs::{Input, Provenance, Recorded};
use crate::interp::{RuleCall, Trace};
use crate::remote::Found;
use crate::report::Outcome;
use crate::store::{Entry, EntryId};
use crate::tree::{self, Draft, Manifest, SealError, Search};

/// The fetch of one repository that a rule makes.
pub(super) struct RepoFetch<'a> {
    session: &'a Session,
    destination: &'a dyn Destination,
    recipe: &'a Recipe,
    job: String,
    /// Whether the tree is in Bazel's output base. Then an entry is a copy of it. Otherwise the tree itself becomes the
    /// entry.
    is_for_bazel: bool,
}

impl Steps for RepoFetch<'_> {
    type Ready = (Outcome, Storage);

    fn sharing(&self) -> Sharing<'_> {
        Sharing { session: self.session, kind: Kind::Tree, key: &self.recipe.key.digest, job: &self.job }
    }

    fn is_forced(&self) -> bool {
        self.session.is_forced(&self.recipe.name)
    }

    fn is_cacheable(&self) -> bool {
        !self.recipe.schema.local
    }

    fn current(&self) -> Result<Option<Self::Ready>> {
        self.destination.current(self.session, self.recipe)
    }

    fn accepts(&self, entry: &Entry) -> bool {
        entry.checked().is_ok_and(|tree| {
            self.destination.accepts_cached(self.session, self.recipe, tree.manifest.originals.as_ref())
        })
    }

    fn use_entry(&self, entry: Entry) -> Result<Option<Self::Ready>> {
        self.destination.place(self.session, self.recipe, &entry)?;
        Ok(Some((Outcome::Hit, Storage::Shared(entry))))
    }

    fn receive(&self) -> Result<Option<Self::Ready>> {
        // The old tree comes back unless a new one has taken its place.
        let old = self.session.output_base.set_aside(&self.recipe.name)?;
        let Some(storage) = self.session.with_progress(&self.job, || self.receive_tree())? else {
            return Ok(None);
        };
        old.discard();
        Ok(Some((Outcome::RemoteHit, storage)))
    }

    fn run(&self, replaces: &[EntryId]) -> Result<Self::Ready> {
        tracing::debug!(job = self.job, "making it anew");
        let old = self.session.output_base.set_aside(&self.recipe.name)?;
        let storage = self.session.with_progress(&self.job, || self.run_rule_and_commit(replaces))?;
        old.discard();
        Ok((Outcome::Fetched, storage))
    }

    fn entry_of((_, storage): &Self::Ready) -> Option<&Entry> {
        storage.entry()
    }
}

impl<'a> RepoFetch<'a> {
    pub(super) fn new(session: &'a Session, recipe: &'a Recipe) -> Self {
        let is_for_bazel = session.environment().is_in_bazels_output_base();
        Self {
            session,
            destination: &*session.destination,
            recipe,
            job: recipe.name.to_string(),
            is_for_bazel,
        }
    }

    /// Unpacks the remote cache's tree in the repository's place. If it can become an entry and the destination wants
    /// one, it moves to the cache and the entry is placed. Otherwise it gets its original modes and times back, and is
    /// committed as an unshared tree. Returns `None` if the remote cache has no usable tree.
    fn receive_tree(&self) -> Result<Option<Storage>> {
        let (session, recipe) = (self.session, self.recipe);
        let draft = Draft::new(session.output_base.tree(&recipe.name));
        let takes = |originals: Option<&_>| self.destination.accepts_cached(session, recipe, originals);
        let Some(Found { inputs, downloads, manifest }) = self.sharing().find_remotely(&draft, &takes)?
        else {
            return Ok(None);
        };
        let downloads = recipe.with_full_urls(&downloads);
        let provenance = Provenance { inputs, downloads, ..recipe.provenance() };
        let manifest = Arc::new(manifest);
        // Its downloads did not come along, so it would be costly to make again.
        let shared = match session.gate.judge(Subject::Shared(Kind::Tree)) {
            Ok(permit) if self.destination.wants_entry(session, &provenance.inputs, true) => {
                self.sharing().publish(permit, draft.root(), &manifest, &provenance, &[])?
            }
            Ok(permit) => Err(permit.not_cached_because(Cause::KeptByBazel)),
            Err(reason) => Err(reason),
        };
        Ok(Some(match shared {
            Ok(entry) => {
                self.destination.place(session, recipe, &entry)?;
                Storage::Shared(entry)
            }
            Err(reason) => {
                tree::unseal(draft.root(), &manifest, session.interrupt())?;
                self.destination.commit(
                    session,
                    recipe,
                    UnsharedTree::new(session, recipe, provenance, reason),
                )?
            }
        }))
    }

    /// Runs the rule, and publishes an entry if the gate allows one and it pays. In our output base the entry is then
    /// linked to; any other tree is committed as unshared. In Bazel's, this fails with [`LeftToBazel`] if the run met
    /// nondeterminism, or did something that Bazel would not.
    fn run_rule_and_commit(&self, replaces: &[EntryId]) -> Result<Storage> {
        let (session, recipe) = (self.session, self.recipe);
        let draft = Arc::new(Draft::new(session.output_base.tree(&recipe.name)));
        let started = SystemTime::now();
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
            Ok(permit)
                if permit.upload().is_some()
                    || self.destination.wants_entry(session, &provenance.inputs, is_costly) =>
            {
                self.make_entry(permit, &draft, &trace, &mut provenance, replaces)?
            }
            Ok(permit) => Err(permit.not_cached_because(Cause::KeptByBazel)),
            Err(reason) => Err(reason),
        };
        let (entry, reason) = match shared {
            Ok((entry, _)) if !self.is_for_bazel => {
                self.destination.place(session, recipe, &entry)?;
                return Ok(Storage::Shared(entry));
            }
            Ok((entry, permit)) => (Some(entry), permit.not_cached_because(Cause::KeptByBazel)),
            Err(reason) => (None, reason),
        };
        if let Cause::Needs(_) = reason.cause() {
            let (name, location) = (&recipe.name, &recipe.definition.spec.location);
            session.reporter().note(format_args!("{name} is not shared: {reason} (at {location})"));
        }
        draft.unseal_files()?;
        let Trace { reached, leads_into, has_run_programs, .. } = trace;
        let tree = UnsharedTree::new(session, recipe, provenance, reason);
        let storage = self.destination.commit(
            session,
            recipe,
            UnsharedTree { reached, leads_into, has_run_programs, ..tree },
        )?;
        Ok(entry.map_or(storage, Storage::Shared))
    }

    /// Calls the rule's implementation, with `@bazel_tools` in place if the rule may need that, and adds the boundary
    /// file. Returns what the rule read and did, with the promise corrected for local rules and Bazel's download rules.
    /// If the tree may become an entry, archives are unpacked already sealed. Remote patches start to download at once.
    fn call_rule(&self, draft: &Arc<Draft>) -> Result<Trace> {
        let (session, Recipe { name, definition, schema, attributes, .. }) = (self.session, self.recipe);
        let rule = &definition.spec.rule;
        if !bazel_rules::is_download_rule(rule) || attributes.contains_key("patch_cmds") {
            session.provide_bazel_tools()?;
        }
        let may_become_entry = session.store_for_entries().is_some() && !schema.local && !self.is_for_bazel;
        let call = RuleCall {
            name,
            original_name: &definition.original_name,
            rule,
            attributes: &schema.attributes.with_defaults(attributes),
            site: session.output_base.site(draft),
            form: if may_become_entry { Form::Sealed } else { Form::AsArchived },
        };
        let _early = super::early_downloads::start(session.downloader(), self.recipe);
        let mut trace = session.workspace.interpreter.run_rule(&session.resolver(), call)?;
        add_boundary(draft.root(), session.resolver().bazel_reads_workspace_files())?;
        if session.tools().bazel().is_some() {
            bazel_rules::set_promise(rule, attributes, &mut trace);
        }
        if schema.local {
            trace.evidence.promise = Promise::Local;
        }
        Ok(trace)
    }

    /// Seals the tree, or a copy if the tree is Bazel's, and moves that into the cache as an entry. If it cannot go
    /// there, the rule's tree stays in place and the reason is returned. If a program wrote the path of the output base
    /// or the workspace into a file, that path is added to the inputs in `provenance`.
    fn make_entry(
        &self,
        permit: MayCache,
        draft: &Draft,
        trace: &Trace,
        provenance: &mut Provenance,
        replaces: &[EntryId],
    ) -> Result<Shared<(Entry, MayCache)>> {
        let environment = self.session.environment();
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
            Err(SealError::Unshareable(why)) => {
                return Ok(Err(permit.not_cached_because(Cause::Unportable(why))));
            }
            // Bazel's tree is whole without the copy.
            Err(SealError::Io(error)) if self.is_for_bazel => {
                tree::remove(&sealed_tree)?;
                return Ok(Err(permit.not_cached_because(Cause::CacheFailed(error.to_string()))));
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
        let shared = self.sharing().publish(permit, &sealed_tree, &manifest, provenance, replaces)?;
        if shared.is_err() && self.is_for_bazel {
            tree::remove(&sealed_tree)?;
        } else if shared.is_err() {
            tree::unseal(&sealed_tree, &manifest, self.session.interrupt())?;
        }
        Ok(shared.map(|entry| (entry, permit)))
    }
}
