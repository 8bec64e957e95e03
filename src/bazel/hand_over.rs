//! Decides for each repository whether Bazel can have its tree, and where, and puts it there.

use std::path::PathBuf;

use anyhow::Result;

use super::contents_cache::ContentsCache;
use super::copy::{Move, Tree};
use super::flags::Flags;
use super::format::ContentsCacheUse;
use super::hash::Hasher;
use super::output_base::{Held, OutputBase};
use super::record::Record;
use super::spent::Spent;
use super::{Installation, Obstacle, probe};
use crate::config::{FolderFlag, Options};
use crate::digest::Digest;
use crate::fetch::{Home, Repo, Session};
use crate::inputs::{GitSetting, Input, Platform};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Outcome;
use crate::tasks::{core_count, parallel_map};
use crate::workspace::{BazelCall, Watched};

/// Where Bazel finds a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    ContentsCache,
    OutputBase,
}

pub(crate) struct Delivery {
    pub(crate) name: RepoName,
    pub(crate) result: Result<Place, Obstacle>,
}

/// The caches of one Bazel, under the flags that it will be given.
pub(crate) struct Receiver {
    hasher: Hasher,
    contents: Option<ContentsCache>,
    base: Option<OutputBase>,
    /// Bazel 9 refuses to start with this.
    pub(crate) contents_in_workspace: Option<PathBuf>,
}

/// What is to be done with a repository.
enum Step {
    Has(Place),
    Add(Place, Box<(Tree, Record)>),
}

impl Receiver {
    /// For a release that is not listed, this may run Bazel once.
    pub(crate) fn new(
        bazel: &Installation,
        options: &Options,
        interrupt: &Interrupt,
    ) -> Result<Self, Obstacle> {
        let words = &options.bazel.words;
        if !options.bazel.hands_over {
            return Err(Obstacle::TurnedOff);
        }
        if options.platform != Platform::host() {
            return Err(Obstacle::OtherPlatform);
        }
        let digest =
            words.startup.iter().rev().find_map(|word| word.to_str()?.strip_prefix("--digest_function="));
        if digest.is_some_and(|name| !["sha256", "sha-256"].contains(&&*name.to_lowercase())) {
            return Err(Obstacle::Flag("digest_function".to_owned()));
        }
        let dialect = probe::dialect(bazel, options, interrupt)?;
        let contents = match (&options.bazel.repo_contents_cache, dialect.contents_cache) {
            (_, ContentsCacheUse::Never) | (FolderFlag::Empty, _) => None,
            (FolderFlag::Path(path), _) => Some(path.clone()),
            (FolderFlag::Unset, ContentsCacheUse::WithFlag) => None,
            (FolderFlag::Unset, _) => options.repository_cache.as_ref().map(|cache| cache.join("contents")),
        };
        let contents_in_workspace = contents.clone().filter(|path| path.starts_with(&options.workspace));
        Ok(Self {
            hasher: Hasher::new(dialect.format, &bazel.release, &Flags::read(&dialect.flags, &words.flags)?),
            contents: contents.filter(|_| contents_in_workspace.is_none()).map(ContentsCache::new),
            base: options.bazel.output_base.clone().map(OutputBase::new),
            contents_in_workspace,
        })
    }

    /// Whether Bazel has a repository already. This fetches only what it takes to tell.
    pub(crate) fn has(&self, session: &Session, name: &RepoName) -> Result<bool, Obstacle> {
        let (_, hash) = self.identify(session, name)?;
        Ok(self.find(session, name, hash).is_some())
    }

    /// Where a repository is, or would go. This writes nothing.
    pub(crate) fn foresee(&self, session: &Session, repo: &Repo) -> Result<Place, Obstacle> {
        let (Step::Has(place) | Step::Add(place, _)) = self.step(session, repo, &Spent::read(session))?;
        Ok(place)
    }

    /// Gives Bazel all that the session has made ready. `before_output_base` may wait for whoever is using that.
    pub(crate) fn hand_over(
        &self,
        session: &Session,
        before_output_base: impl FnOnce(),
    ) -> Result<Vec<Delivery>> {
        let services = session.services();
        let mut repos = session.repos();
        repos.retain(|repo| repo.provenance().is_some() && repo.name.as_str() != "local_config_platform");
        let spent = Spent::read(session);
        let steps = parallel_map(&repos, core_count(), |repo| {
            services.interrupt.check().map_err(std::io::Error::from)?;
            match (self.step(session, repo, &spent)?, &self.contents) {
                (Step::Add(Place::ContentsCache, new), Some(contents)) => contents
                    .add(&new.0, &new.1, &services.interrupt)
                    .map(|()| Step::Has(Place::ContentsCache)),
                (step, _) => Ok(step),
            }
        })?;

        let pins = self.new_lock_file(session);
        let needs_base = pins.is_some() || steps.iter().any(|step| matches!(step, Ok(Step::Add(..))));
        let held = self.base.as_ref().filter(|_| needs_base).ok_or(Obstacle::NoOutputBase).and_then(|base| {
            before_output_base();
            base.hold(&services.reporter, &services.interrupt)
        });
        let work = Vec::from_iter(repos.iter().zip(&steps));
        let deliveries = parallel_map(&work, core_count(), |(repo, step)| Delivery {
            name: repo.name.clone(),
            result: step.as_ref().map_err(Clone::clone).and_then(|step| match step {
                Step::Has(place) => Ok(*place),
                Step::Add(place, new) => {
                    held.as_ref().map_err(Clone::clone)?.add(&repo.name, &new.0, &new.1).map(|()| *place)
                }
            }),
        })?;
        if let (Ok(held), Some(_)) = (&held, pins) {
            self.write_lock_file(session, held);
        }

        let had = repos
            .iter()
            .zip(&deliveries)
            .filter(|(repo, delivery)| delivery.result.is_ok() && !is_reproducible(repo));
        spent.add(had.map(|(repo, _)| repo.name.clone()))?;
        services.interrupt.check()?;
        Ok(deliveries)
    }

    fn identify(&self, session: &Session, name: &RepoName) -> Result<(BazelCall, Digest), Obstacle> {
        let call = session.resolver().bazel_call(name)?;
        if call.schema.local {
            return Err(Obstacle::Local);
        }
        let hash = self.hasher.hash(&call, &session.services().environment)?;
        Ok((call, hash))
    }

    /// With the record's path, if that is in the contents cache.
    fn find(&self, session: &Session, name: &RepoName, hash: Digest) -> Option<(Place, Option<PathBuf>)> {
        if self.base.as_ref().is_some_and(|base| base.has(name, hash, session.resolver())) {
            return Some((Place::OutputBase, None));
        }
        Some((Place::ContentsCache, Some(self.contents.as_ref()?.find(hash, session.resolver())?)))
    }

    fn step(&self, session: &Session, repo: &Repo, spent: &Spent) -> Result<Step, Obstacle> {
        let (call, hash) = self.identify(session, &repo.name)?;
        if let Some((place, record)) = self.find(session, &repo.name, hash) {
            record.as_deref().map(ContentsCache::renew);
            return Ok(Step::Has(place));
        }
        if repo.names_the_output_base() {
            return Err(Obstacle::NamesOurFolders);
        }
        let inputs = repo.provenance().map_or(&[][..], |made| &made.inputs);
        let record = Record::new(hash, self.hasher.format, &call, inputs, session.resolver())?;
        let is_for_this_user = record.lines.iter().any(Watched::shows_variable)
            || inputs.iter().any(|recorded| match recorded.input {
                Input::Git(_) => recorded.value != GitSetting::untouched(),
                _ => recorded.input == Input::WorkspaceRoot,
            });
        if self.contents.is_some() && repo.entry().is_some() && !is_for_this_user {
            return Ok(Step::Add(Place::ContentsCache, Box::new((self.tree(session, repo)?, record))));
        }
        if self.base.as_ref().ok_or(Obstacle::NoOutputBase)?.is_remembered(&repo.name) {
            return Err(Obstacle::ServerRemembers);
        }
        let tree = self.tree(session, repo)?;
        if !is_reproducible(repo) && repo.outcome != Outcome::Fetched && spent.contains(&repo.name) {
            return Err(Obstacle::Spent);
        }
        Ok(Step::Add(Place::OutputBase, Box::new((tree, record))))
    }

    fn tree(&self, session: &Session, repo: &Repo) -> Result<Tree, Obstacle> {
        let services = session.services();
        let moving = Move {
            ours: [&services.environment.output_base]
                .into_iter()
                .chain(&services.cache_root)
                .map(|path| &**path)
                .collect(),
            our_external: services.environment.external(),
            their_external: self.base.as_ref().map(OutputBase::external).unwrap_or_default(),
        };
        let tree = Tree::of_folder(
            if let Home::Shared(entry) = &repo.home { entry.path() } else { &repo.path },
            &moving,
        )?;
        if session.marker(&repo.name).is_some_and(|marker| marker.has_run_programs) {
            tree.check_text(&moving)?;
        }
        Ok(tree)
    }

    fn new_lock_file(&self, _: &Session) -> Option<()> {
        None
    }

    fn write_lock_file(&self, _: &Session, _: &Held) {}
}

fn is_reproducible(repo: &Repo) -> bool {
    repo.entry().is_some()
}
