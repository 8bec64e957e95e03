//! The path of one fetch.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use super::boundary::add_boundary;
use super::lookup::Lookup;
use super::output_base::Occupant;
use super::recipe::{self, Recipe};
use super::{Home, Repo};
use super::{Session, unshared};
use crate::archive::Form;
use crate::inputs::Provenance;
use crate::interp::RuleCall;
use crate::label::RepoName;
use crate::remote::Existing;
use crate::report::{Event, Outcome};
use crate::store::EntryId;
use crate::tasks::lock;
use crate::tree::Draft;

impl Session {
    pub(super) fn make_ready(&self, name: &RepoName) -> Result<Repo> {
        self.services().interrupt.check()?;
        let path = self.services().environment.repo_path(name);
        let mut started = Instant::now();
        let (outcome, key, home) = if name.is_main() {
            (Outcome::UpToDate, None, Home::Given)
        } else if let Some(folder) = self.override_of(name)? {
            self.link_override(name, folder)?;
            (Outcome::Overridden, None, Home::Given)
        } else if name.is_bazel_tools() {
            (self.write_bazel_tools(name)?, None, Home::Given)
        } else {
            let recipe = self.recipe(name)?;
            started = Instant::now();
            let (outcome, home) =
                self.follow(&recipe).map_err(|error| recipe::failure(name, &recipe.definition, &error))?;
            (outcome, Some(recipe.key.digest), home)
        };
        let real_path = match &home {
            Home::Shared(entry) => entry.path().to_owned(),
            _ => fs_err::canonicalize(&path)?,
        };
        self.services().reporter.send(Event::Finished {
            job: &name.to_string(),
            outcome,
            elapsed: started.elapsed(),
        });
        Ok(Repo { name: name.clone(), path, real_path, outcome, key, home })
    }

    fn follow(&self, recipe: &Recipe) -> Result<(Outcome, Home)> {
        let (name, key, job) = (&recipe.name, &recipe.key.digest, recipe.name.to_string());
        let (is_forced, occupant) = (lock(&self.forced).contains(name), self.output_base.occupant(name));
        let (_lock, replaces) = if recipe.schema.local {
            (None, Vec::new())
        } else if is_forced {
            (self.lock_key(key)?, self.would_hit(key))
        } else if let Some(entry) = self.linked_entry(key, &occupant) {
            self.offer(key, &entry, Existing::Keep);
            return Ok((Outcome::Hit, Home::Shared(entry)));
        } else if occupant != Occupant::Nothing
            && let Some(home) = self.kept_tree(recipe)
        {
            return Ok((Outcome::UpToDate, home));
        } else {
            match self.look_up(key, &job)? {
                Lookup::Hit(entry) => {
                    self.output_base.link_in_place_of(&occupant, name, entry.path())?;
                    self.offer(key, &entry, Existing::Keep);
                    return Ok((Outcome::Hit, Home::Shared(entry)));
                }
                Lookup::Miss(lock) => (lock, Vec::new()),
            }
        };
        let old = self.output_base.set_aside(name)?;
        let made = self.in_view(&job, || {
            if !recipe.schema.local
                && !is_forced
                && let Some(home) = self.receive(recipe)?
            {
                return Ok((Outcome::RemoteHit, home));
            }
            let home = self.run_rule(recipe, &replaces)?;
            if let Home::Shared(entry) = &home {
                self.offer(key, entry, if is_forced { Existing::Replace } else { Existing::Keep });
            }
            anyhow::Ok((Outcome::Fetched, home))
        })?;
        old.discard();
        Ok(made)
    }

    fn run_rule(&self, recipe: &Recipe, replaces: &[EntryId]) -> Result<Home> {
        let Recipe { name, definition, .. } = recipe;
        let draft = Arc::new(Draft::new(self.output_base.tree(name)));
        let call = RuleCall {
            name,
            original_name: &definition.original_name,
            rule: &definition.spec.rule,
            attributes: &recipe.schema.attributes.with_defaults(&recipe.attributes),
            draft: Arc::clone(&draft),
            form: if self.store.is_some() && !recipe.schema.local { Form::Sealed } else { Form::AsArchived },
        };
        let mut output = self.workspace.interpreter.run_rule(&self.resolver(), call)?;
        add_boundary(draft.root())?;
        let provenance = Provenance {
            inputs: std::mem::take(&mut output.inputs),
            downloads: std::mem::take(&mut output.downloads),
            ..recipe.provenance()
        };
        let reason = match self.share(recipe, &output, &draft, &provenance, replaces)? {
            Ok(entry) => {
                self.output_base.link(name, entry.path())?;
                return Ok(Home::Shared(entry));
            }
            Err(reason) => reason,
        };
        draft.loosen()?;
        let marker = unshared::Marker::new(self, recipe, &output, provenance, reason);
        self.keep_tree(name, marker)
    }
}
