//! The path of one fetch.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::lookup::Lookup;
use super::recipe::{self, Recipe};
use super::{Session, unshared};
use crate::archive::Form;
use crate::digest::Digest;
use crate::download::redact;
use crate::inputs::{Input, Provenance};
use crate::interp::{RuleCall, RuleOutput, Sharing, builtin};
use crate::label::RepoName;
use crate::remote::Existing;
use crate::report::{Event, Outcome};
use crate::store::{Entry, EntryId};
use crate::tasks::lock;
use crate::tree::{Draft, SealError};

/// A folder is a repository if it has one of these.
const BOUNDARY_FILES: [&str; 4] = ["MODULE.bazel", "REPO.bazel", "WORKSPACE", "WORKSPACE.bazel"];

/// A repository that is ready.
pub(crate) struct Repo {
    pub(crate) name: RepoName,
    /// Under the output base's `external`, or the workspace itself.
    pub(crate) path: PathBuf,
    pub(crate) real_path: PathBuf,
    pub(crate) outcome: Outcome,
    /// `None` if no rule makes it.
    pub(crate) key: Option<Digest>,
    pub(crate) home: Home,
}

/// Where a repository's files are kept.
pub(crate) enum Home {
    /// In the cache, and leased.
    Shared(Entry),
    /// In the output base, with the reason why.
    Unshared(Provenance, String),
    /// The workspace, `@bazel_tools`, or a folder that a flag named.
    Given,
}

impl Repo {
    pub(crate) fn entry(&self) -> Option<&Entry> {
        if let Home::Shared(entry) = &self.home { Some(entry) } else { None }
    }

    pub(crate) fn provenance(&self) -> Option<&Provenance> {
        match &self.home {
            Home::Shared(entry) => Some(entry.provenance()),
            Home::Unshared(provenance, _) => Some(provenance),
            Home::Given => None,
        }
    }

    /// Whether its files hold the path of our output base, which makes them unfit for Bazel's.
    pub(crate) fn names_the_output_base(&self) -> bool {
        self.provenance()
            .is_some_and(|made| made.inputs.iter().any(|recorded| recorded.input == Input::OutputBase))
    }
}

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

    pub(super) fn override_of(&self, name: &RepoName) -> Result<Option<&Path>> {
        for (given, folder) in self.overrides.iter().rev() {
            if self.resolver().is_named(name, given)? {
                return Ok(Some(folder.as_path()).filter(|folder| !folder.as_os_str().is_empty()));
            }
        }
        Ok(None)
    }

    fn link_override(&self, name: &RepoName, folder: &Path) -> Result<()> {
        if !has_boundary(folder) {
            bail!(
                "cannot override {name} with {}: it must be a folder with one of {}",
                folder.display(),
                BOUNDARY_FILES.join(", ")
            );
        }
        Ok(self.output_base.link(name, folder)?)
    }

    /// Rules and programs may want the built-in files on disk.
    fn write_bazel_tools(&self, name: &RepoName) -> Result<Outcome> {
        let root = self.output_base.tree(name);
        let is_there = |(file, contents): &(&str, &[u8])| {
            std::fs::read(root.join(file)).is_ok_and(|bytes| bytes == *contents)
        };
        if !root.is_symlink() && builtin::FILES.iter().all(is_there) {
            return Ok(Outcome::UpToDate);
        }
        let old = self.output_base.set_aside(name)?;
        for (file, contents) in builtin::FILES {
            fs_err::write(crate::tree::writable_path(&root, &root.join(file))?, contents)?;
        }
        add_boundary(&root)?;
        old.discard();
        Ok(Outcome::Fetched)
    }

    fn follow(&self, recipe: &Recipe) -> Result<(Outcome, Home)> {
        let (name, key, job) = (&recipe.name, &recipe.key.digest, recipe.name.to_string());
        let is_forced = lock(&self.forced).contains(name);
        let (_lock, replaces) = if recipe.schema.local {
            (None, Vec::new())
        } else if is_forced {
            (self.lock_key(key)?, self.would_hit(key))
        } else if let Some(home) = self.kept_tree(recipe) {
            return Ok((Outcome::UpToDate, home));
        } else {
            match self.look_up(key, &job)? {
                Lookup::Hit(entry) => {
                    self.output_base.link(name, entry.path())?;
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

    /// Publishes a tree, or says why it stays where it is.
    fn share(
        &self,
        recipe: &Recipe,
        output: &RuleOutput,
        draft: &Draft,
        provenance: &Provenance,
        replaces: &[EntryId],
    ) -> Result<Result<Entry, String>> {
        let (name, reporter) = (&recipe.name, &self.services().reporter);
        let reason = match (&output.sharing, &self.store) {
            _ if recipe.schema.local => "its rule has local = True".to_owned(),
            (Sharing::NotReproducible(changes), _) if !changes.is_empty() => {
                let changes: Vec<_> =
                    changes.iter().map(|(name, value)| format!("{name} = {value}")).collect();
                let reason = redact(&format!("it is not reproducible without {}", changes.join(", ")));
                reporter.note(format_args!(
                    "{name} is not shared: {reason} (at {})",
                    recipe.definition.spec.location
                ));
                reason
            }
            (Sharing::NotReproducible(_), _) => {
                "its rule does not return repo_metadata(reproducible = True)".to_owned()
            }
            _ if self.is_rehearsal => super::rehearsal::REHEARSED.to_owned(),
            (_, None) => "the cache is off".to_owned(),
            _ if output.names_the_cache => "it wrote a path that leads into the cache".to_owned(),
            (Sharing::Reproducible, Some(store)) => match draft.seal() {
                Err(SealError::Unshareable(reason)) => reason,
                sealed => match store.publish(
                    &recipe.key.digest,
                    draft.root(),
                    &sealed?,
                    provenance.clone(),
                    replaces,
                ) {
                    Ok(entry) => return Ok(Ok(entry)),
                    Err(error) => self.publish_failure(&name.to_string(), error)?,
                },
            },
        };
        Ok(Err(reason))
    }

    /// The result is whole where it was made, so only an interrupt is a failure of the fetch.
    pub(super) fn publish_failure(&self, job: &str, error: io::Error) -> Result<String> {
        self.services().interrupt.check()?;
        if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) {
            return Ok("the cache is read-only".to_owned());
        }
        let reason = format!("it could not be added to the cache: {error}");
        self.services().reporter.warn(format_args!("{job} stays in the output base, as {reason}"));
        Ok(reason)
    }
}

pub(crate) fn has_boundary(root: &Path) -> bool {
    BOUNDARY_FILES.iter().any(|name| root.join(name).is_file())
}

fn add_boundary(root: &Path) -> Result<()> {
    if has_boundary(root) {
        return Ok(());
    }
    if !root.is_dir() {
        bail!("the rule made no folder; it must create at least one file");
    }
    if let Ok(target) = root.read_link() {
        bail!("{} has none of {}; add one, which may be empty", target.display(), BOUNDARY_FILES.join(", "));
    }
    // It may be there as a dangling link, which must not be written through.
    let path = root.join("REPO.bazel");
    _ = std::fs::remove_file(&path);
    fs_err::File::create_new(path).map(drop).context("cannot mark the folder as a repository")
}
