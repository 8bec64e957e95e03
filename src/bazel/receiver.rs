//! Decides for each repository whether Bazel can have its tree, and where.

use std::path::{Path, PathBuf};

use super::contents_cache::ContentsCache;
use super::copy::{Move, Tree};
use super::flags::Flags;
use super::format::ContentsCacheUse;
use super::hash::Hasher;
use super::output_base::BazelOutputBase;
use super::record::Record;
use super::{Obstacle, probe};
use crate::config::{FolderFlag, Options};
use crate::fetch::Session;
use crate::gate::{Cause, Reason};
use crate::inputs::{GitSetting, Input, Platform, Provenance, Recorded};
use crate::installation::Installation;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::tree::without_dots;
use crate::workspace::Watched;

/// Where Bazel finds a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    ContentsCache,
    OutputBase,
}

/// The caches of one Bazel, under the flags that it will be given.
pub(crate) struct Receiver {
    hasher: Hasher,
    pub(super) lock_format: u32,
    pub(super) contents: Option<ContentsCache>,
    pub(super) base: Option<BazelOutputBase>,
    /// Bazel refuses to start with its contents cache here.
    pub(crate) contents_in_workspace: Option<PathBuf>,
}

/// What we have of a repository.
#[derive(Clone, Copy)]
pub(crate) enum Made<'a> {
    NotYet,
    Shared(&'a Provenance),
    Unshared(&'a Provenance, &'a Reason),
}

/// What Bazel would find, if it ran now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Prospect {
    Has(Place),
    /// With where our tree would go, if we have one.
    Lacks(Option<Place>),
}

pub(super) enum Plan {
    /// With the path of the record, if that is in the contents cache.
    Has(Place, Option<PathBuf>),
    Lacks,
    Add(Place, Record),
}

impl Receiver {
    /// For a release that is not listed, this runs Bazel once, if it is given an `interrupt` to end that by.
    pub(crate) fn new(
        bazel: &Installation,
        options: &Options,
        interrupt: Option<&Interrupt>,
    ) -> Result<Self, Obstacle> {
        if !options.bazel.hands_over {
            return Err(Obstacle::TurnedOff);
        }
        if options.platform != Platform::host() {
            return Err(Obstacle::OtherPlatform);
        }
        let dialect = probe::dialect(bazel, options, interrupt)?;
        let contents = match (&options.bazel.repo_contents_cache, dialect.contents_cache) {
            (_, ContentsCacheUse::Never) | (FolderFlag::Empty, _) => None,
            (FolderFlag::Path(path), _) => Some(path.clone()),
            (FolderFlag::Unset, ContentsCacheUse::WithFlag) => None,
            (FolderFlag::Unset, _) => options.repository_cache.as_ref().map(|cache| cache.join("contents")),
        };
        let contents = contents.as_deref().map(without_dots);
        let contents_in_workspace = contents.clone().filter(|path| path.starts_with(&options.workspace));
        Ok(Self {
            hasher: Hasher::new(
                dialect.format,
                &bazel.release,
                &Flags::of_build(&dialect.flags, &options.bazel)?,
            ),
            lock_format: dialect.lock_format,
            contents: contents.filter(|_| contents_in_workspace.is_none()).map(ContentsCache::new),
            base: options.bazel.output_base.as_deref().map(BazelOutputBase::new),
            contents_in_workspace,
        })
    }

    /// This writes nothing, and fetches only what it takes to tell.
    pub(crate) fn prospect(
        &self,
        session: &Session,
        name: &RepoName,
        made: Made,
    ) -> Result<Prospect, Obstacle> {
        Ok(match self.plan(session, name, made)? {
            Plan::Has(place, _) => Prospect::Has(place),
            Plan::Lacks => Prospect::Lacks(None),
            Plan::Add(place, _) => {
                if let Made::Unshared(..) = made {
                    self.unshared_tree(session, name)?;
                }
                Prospect::Lacks(Some(place))
            }
        })
    }

    /// Whether Bazel would take the marker at `path` as current for a repository.
    pub(crate) fn takes_marker(&self, session: &Session, name: &RepoName, path: &Path) -> bool {
        let resolver = session.resolver();
        let hash =
            || self.hasher.hash(&resolver.bazel_call(name).ok()?, &session.services().environment).ok();
        Record::read(path).is_some_and(|record| {
            hash() == Some(record.hash) && resolver.first_outdated(&record.lines).is_none()
        })
    }

    pub(super) fn plan(&self, session: &Session, name: &RepoName, made: Made) -> Result<Plan, Obstacle> {
        let resolver = session.resolver();
        let call = resolver.bazel_call(name)?;
        if call.schema.local {
            return Err(Obstacle::Local);
        }
        let hash = self.hasher.hash(&call, &session.services().environment)?;
        let record = match made {
            Made::NotYet => None,
            Made::Shared(made) | Made::Unshared(made, _) if made.names_the_output_base() => {
                Some(Err(Obstacle::NamesOurFolders))
            }
            Made::Shared(made) | Made::Unshared(made, _) => {
                let base = self.base.as_ref().map(BazelOutputBase::root);
                Some(Record::new(hash, self.hasher.format, &call, &made.inputs, resolver, base))
            }
        };
        let ours = record.as_ref().and_then(|record| record.as_ref().ok());
        // A line that is ours needs no second look, and may be one that only Bazel can check.
        let holds = |theirs: &Record| {
            let is_new = |line: &&Watched| ours.is_none_or(|ours| !ours.lines.contains(line));
            theirs.hash == hash && resolver.first_outdated(theirs.lines.iter().filter(is_new)).is_none()
        };
        if self.base.as_ref().is_some_and(|base| base.has(name, holds)) {
            return Ok(Plan::Has(Place::OutputBase, None));
        }
        if let Some(path) = self.contents.as_ref().and_then(|contents| contents.find(hash, holds)) {
            return Ok(Plan::Has(Place::ContentsCache, Some(path)));
        }
        let Some(record) = record.transpose()? else {
            let is_blocked =
                self.contents.is_none() && self.base.as_ref().is_some_and(|base| base.is_remembered(name));
            return if is_blocked { Err(Obstacle::ServerRemembers) } else { Ok(Plan::Lacks) };
        };
        match made {
            Made::Unshared(_, reason) if reason.is_accident() => Err(Obstacle::Accident(reason.to_string())),
            Made::Unshared(_, reason) if *reason.cause() == Cause::NamesTheCache => {
                Err(Obstacle::NamesOurFolders)
            }
            Made::Shared(made) if self.contents.is_some() && suits_everyone(&made.inputs, &record) => {
                Ok(Plan::Add(Place::ContentsCache, record))
            }
            _ if self.base.as_ref().ok_or(Obstacle::NoOutputBase)?.is_remembered(name) => {
                Err(Obstacle::ServerRemembers)
            }
            _ => Ok(Plan::Add(Place::OutputBase, record)),
        }
    }

    pub(super) fn unshared_tree(&self, session: &Session, name: &RepoName) -> Result<Tree, Obstacle> {
        let (environment, cache) = (&session.services().environment, &session.services().cache_root);
        let moving = Move {
            ours: [&environment.output_base].into_iter().chain(cache).map(|path| &**path).collect(),
            our_external: environment.external(),
            their_external: self.base.as_ref().map(BazelOutputBase::external).unwrap_or_default(),
        };
        let tree = Tree::of_folder(&environment.repo_path(name), &moving)?;
        if session.marker(name).is_none_or(|marker| marker.has_run_programs) {
            tree.check_text(&moving)?;
        }
        Ok(tree)
    }
}

/// Other checkouts find what is in the contents cache. They must learn no secret from it, and Bazel would not
/// notice that a tree is for another workspace, or for another user's git.
fn suits_everyone(inputs: &[Recorded], record: &Record) -> bool {
    let is_personal = |recorded: &Recorded| match recorded.input {
        Input::Git(_) => recorded.value != GitSetting::untouched(),
        _ => recorded.input == Input::WorkspaceRoot,
    };
    !record.lines.iter().any(Watched::shows_variable) && !inputs.iter().any(is_personal)
}
