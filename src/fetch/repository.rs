//! The path of one fetch.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;

use super::boundary::add_boundary;
use super::lookup::{Finding, Lookup};
use super::marker::{Marker, UnsharedTree};
use super::output_base::Occupant;
use super::sharing::{Shared, Sharing};
use super::{Home, Recipe, Session};
use crate::archive::Form;
use crate::digest::{Digest, Fingerprint};
use crate::gate::{Cause, Kind, Pass, Promise, Reason};
use crate::inputs::{Input, Provenance, Recorded};
use crate::interp::{RuleCall, Trace};
use crate::remote::{Existing, Found};
use crate::report::Outcome;
use crate::store::{Entry, EntryId};
use crate::tree::{Draft, SealError, Search};

/// The fetch of one repository that a rule makes.
pub(super) struct RepoFetch<'a> {
    session: &'a Session,
    recipe: &'a Recipe,
    job: String,
}

impl<'a> RepoFetch<'a> {
    pub(super) fn new(session: &'a Session, recipe: &'a Recipe) -> Self {
        Self { session, recipe, job: recipe.name.to_string() }
    }

    fn sharing(&self) -> Sharing<'_> {
        Sharing { session: self.session, kind: Kind::Tree, key: &self.recipe.key.digest, job: &self.job }
    }

    fn lookup(&self) -> Lookup<'a> {
        Lookup { session: self.session, key: &self.recipe.key.digest }
    }

    pub(super) fn run(&self) -> Result<(Outcome, Home)> {
        let (name, output_base) = (&self.recipe.name, &self.session.output_base);
        let (is_local, is_forced) = (self.recipe.schema.local, self.session.is_forced(name));
        let hit = |entry: Entry| {
            self.sharing().offer(&entry, Existing::Keep);
            Ok((Outcome::Hit, Home::Shared(entry)))
        };
        let (_lock, replaces) = if is_local {
            (None, Vec::new())
        } else if is_forced {
            (self.lookup().lock()?, self.lookup().would_hit())
        } else {
            let occupant = output_base.occupant(name);
            match self.present(&occupant) {
                Some(Home::Shared(entry)) => return hit(entry),
                Some(home) => return Ok((Outcome::UpToDate, home)),
                None => {}
            }
            match self.lookup().find_or_lock(&self.job)? {
                Finding::Hit(entry) => {
                    output_base.link_in_place_of(&occupant, name, entry.path())?;
                    return hit(entry);
                }
                Finding::Miss(lock) => (lock, Vec::new()),
            }
        };
        tracing::debug!(job = self.job, is_local, is_forced, "making it anew");
        let old = output_base.set_aside(name)?;
        let made = self.session.in_view(&self.job, || {
            if !is_local
                && !is_forced
                && let Some(home) = self.receive()?
            {
                return Ok((Outcome::RemoteHit, home));
            }
            let home = self.run_rule(&replaces)?;
            if let Home::Shared(entry) = &home {
                self.sharing().offer(entry, if is_forced { Existing::Replace } else { Existing::Keep });
            }
            anyhow::Ok((Outcome::Fetched, home))
        })?;
        old.discard();
        Ok(made)
    }

    /// What the output base has, if that still holds.
    fn present(&self, occupant: &Occupant) -> Option<Home> {
        match occupant {
            Occupant::Nothing => return None,
            Occupant::Link(target) if let Some(entry) = self.lookup().used_before(target) => {
                return Some(Home::Shared(entry));
            }
            Occupant::Link(_) | Occupant::Other => {}
        }
        match self.session.output_base.read_marker(&self.recipe.name)? {
            Marker::Unshared(tree) => self.if_current(*tree),
            Marker::Copy(copy) => self.lookup().used_before(&copy.of.to_path()).map(Home::Shared),
        }
    }

    /// All that a current tree links into is made ready too.
    pub(super) fn if_current(&self, tree: UnsharedTree) -> Option<Home> {
        let is_current = tree.key == self.recipe.key.digest
            && tree.site == self.site()
            && self.session.still_withholds(&tree.reason)
            && self.session.resolver().holds(&tree.provenance.inputs)
            && tree.reached.iter().all(|name| self.session.repo(name).is_ok());
        is_current.then_some(Home::Unshared(tree.provenance, tree.reason))
    }

    fn site(&self) -> Digest {
        let environment = &self.session.services().environment;
        Fingerprint::new("site")
            .field(environment.workspace_digest().0)
            .field(environment.output_base_digest().0)
            .finish()
    }

    /// Makes the repository from the remote tier's tree, if it has one. Its place must be clear.
    fn receive(&self) -> Result<Option<Home>> {
        let draft = Draft::new(self.session.output_base.tree(&self.recipe.name));
        let Some(Found { inputs, downloads, manifest }) = self.sharing().find_remotely(&draft)? else {
            return Ok(None);
        };
        let downloads = self.recipe.completed(&downloads);
        let provenance = Provenance { inputs, downloads, ..self.recipe.provenance() };
        match self.sharing().adopt(&draft, manifest, &provenance)? {
            Ok(entry) => self.link(entry),
            Err(reason) => self.keep(&draft, self.unshared(provenance, reason)),
        }
        .map(Some)
    }

    fn run_rule(&self, replaces: &[EntryId]) -> Result<Home> {
        let (session, Recipe { name, definition, schema, attributes, .. }) = (self.session, self.recipe);
        let draft = Arc::new(Draft::new(session.output_base.tree(name)));
        let call = RuleCall {
            name,
            original_name: &definition.original_name,
            rule: &definition.spec.rule,
            attributes: &schema.attributes.with_defaults(attributes),
            site: session.output_base.site(&draft),
            form: if session.entries().is_some() && !schema.local { Form::Sealed } else { Form::AsArchived },
        };
        let started = SystemTime::now();
        let _early = super::early_downloads::start(&session.services().downloader, self.recipe);
        let mut trace = session.workspace.interpreter.run_rule(&session.resolver(), call)?;
        add_boundary(draft.root(), session.resolver().bazel_reads_workspace_files())?;
        if session.services().tools.bazel().is_some() {
            super::bazel_rules::judge(&definition.spec.rule, attributes, &mut trace);
        }
        if schema.local {
            trace.evidence.promise = Promise::Local;
        }
        let verdict = self.sharing().judge(&definition.spec.rule, started, &mut trace)?;
        let mut provenance = Provenance {
            inputs: std::mem::take(&mut trace.inputs),
            downloads: std::mem::take(&mut trace.downloads),
            ..self.recipe.provenance()
        };
        let shared = match verdict {
            Ok(pass) => self.seal_and_publish(pass, &draft, &trace, &mut provenance, replaces)?,
            Err(reason) => Err(reason),
        };
        let reason = match shared {
            Ok(entry) => return self.link(entry),
            Err(reason) => reason,
        };
        if let Cause::Needs(_) = reason.cause() {
            let location = &definition.spec.location;
            session.services().reporter.note(format_args!("{name} is not shared: {reason} (at {location})"));
        }
        let Trace { reached, leads_into, has_run_programs, .. } = trace;
        self.keep(
            &draft,
            UnsharedTree { reached, leads_into, has_run_programs, ..self.unshared(provenance, reason) },
        )
    }

    /// What programs wrote is searched on the way, and a path that they wrote down becomes an input.
    fn seal_and_publish(
        &self,
        pass: Pass,
        draft: &Draft,
        trace: &Trace,
        provenance: &mut Provenance,
        replaces: &[EntryId],
    ) -> Result<Shared> {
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
        let manifest = match draft.seal_and_search(&searches) {
            Err(SealError::Unshareable(why)) => return Ok(Err(pass.withdraw(Cause::Unportable(why)))),
            sealed => sealed?,
        };
        for ((_, input, value), search) in paths.into_iter().zip(&searches) {
            let recorded = Recorded { input, value };
            if search.is_found() && !provenance.inputs.contains(&recorded) {
                provenance.inputs.push(recorded);
            }
        }
        self.sharing().publish(pass, draft, manifest, provenance, replaces)
    }

    fn link(&self, entry: Entry) -> Result<Home> {
        self.session.output_base.link(&self.recipe.name, entry.path())?;
        Ok(Home::Shared(entry))
    }

    /// For a tree that leads into no other repository.
    fn unshared(&self, provenance: Provenance, reason: Reason) -> UnsharedTree {
        UnsharedTree {
            key: self.recipe.key.digest,
            site: self.site(),
            provenance,
            reached: Vec::new(),
            leads_into: BTreeSet::new(),
            has_run_programs: false,
            reason,
        }
    }

    fn keep(&self, draft: &Draft, tree: UnsharedTree) -> Result<Home> {
        draft.loosen()?;
        let home = Home::Unshared(tree.provenance.clone(), tree.reason.clone());
        self.session.output_base.write_marker(&self.recipe.name, &Marker::Unshared(Box::new(tree)))?;
        Ok(home)
    }
}
