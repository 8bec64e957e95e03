//! Gives Bazel the trees and the extensions' results of a session.

use std::sync::Arc;

use anyhow::Result;

use super::contents_cache::ContentsCache;
use super::copy::Tree;
use super::output_base::{BazelOutputBase, Held, NewTree};
use super::receiver::{Made, Plan};
use super::record::Record;
use super::spent::Spent;
use super::{Obstacle, Place, Receiver};
use crate::fetch::{Home, Repo, Session};
use crate::gate::Cause;
use crate::label::RepoName;
use crate::report::Outcome;
use crate::tasks::{core_count, parallel_map};
use crate::text;

pub(crate) struct Delivery {
    pub(crate) name: RepoName,
    pub(crate) result: Result<Place, Obstacle>,
}

/// How far a repository has come before the output base is locked.
enum Progress {
    Done(Place),
    ForOutputBase(Box<(NewTree, Record)>),
}

/// Covers all that the session has made ready. `before_output_base` may wait for whoever is using that.
pub(crate) fn hand_over(
    receiver: &Receiver,
    session: &Session,
    before_output_base: impl FnOnce(),
) -> Result<Vec<Delivery>> {
    let (services, spent, mut repos) = (session.services(), Spent::read(session), session.repos());
    repos.retain(|repo| repo.provenance().is_some() && repo.name.as_str() != "local_config_platform");
    let progress = parallel_map(&repos, core_count(), |repo| begin(receiver, session, repo, &spent))?;

    let lock_file = receiver.base.as_ref().and_then(|base| LockFile::extended(receiver, base, session));
    let needs_base =
        lock_file.is_some() || progress.iter().any(|one| matches!(one, Ok(Progress::ForOutputBase(_))));
    let held = receiver.base.as_ref().filter(|_| needs_base).ok_or(Obstacle::NoOutputBase).and_then(|base| {
        before_output_base();
        base.hold(&services.reporter, &services.interrupt)
    });
    let finish = |(repo, progress): &(&Arc<Repo>, &Result<Progress, Obstacle>)| match progress
        .as_ref()
        .map_err(Clone::clone)?
    {
        Progress::Done(place) => Ok(*place),
        Progress::ForOutputBase(new) => {
            held.as_ref().map_err(Clone::clone)?.add(&repo.name, &new.0, &new.1).map(|()| Place::OutputBase)
        }
    };
    let results = parallel_map(&Vec::from_iter(repos.iter().zip(&progress)), core_count(), finish)?;
    if let (Ok(held), Some(lock_file)) = (&held, lock_file) {
        lock_file.write(held);
    }

    let had = repos.iter().zip(&results).map(|(repo, result)| (repo, result.is_ok()));
    let news =
        had.filter(|(repo, has_it)| !is_promised(repo) && (*has_it || repo.outcome == Outcome::Fetched));
    spent.update(news.map(|(repo, has_it)| (&repo.name, has_it)))?;
    services.interrupt.check()?;
    let delivery = |(repo, result): (&Arc<Repo>, Result<Place, Obstacle>)| {
        tracing::debug!(repo = %repo.name, ?result, "handed over");
        Delivery { name: repo.name.clone(), result }
    };
    Ok(repos.iter().zip(results).map(delivery).collect())
}

fn begin(receiver: &Receiver, session: &Session, repo: &Repo, spent: &Spent) -> Result<Progress, Obstacle> {
    let interrupt = &session.services().interrupt;
    interrupt.check().map_err(std::io::Error::from)?;
    let made = match &repo.home {
        Home::Shared(entry) => Made::Shared(entry.provenance()),
        Home::Unshared(provenance, reason) => Made::Unshared(provenance, reason),
        Home::Given => Made::NotYet,
    };
    let (place, record) = match receiver.plan(session, &repo.name, made)? {
        Plan::Has(place, record) => {
            record.inspect(|path| ContentsCache::renew(path));
            return Ok(Progress::Done(place));
        }
        Plan::Lacks => return Err(Obstacle::Failed("no rule makes it".into())),
        Plan::Add(place, record) => (place, record),
    };
    let tree = match repo.entry() {
        Some(entry) => entry.checked().map(|tree| Tree::of_entry(tree.root, tree.manifest))?,
        None => receiver.unshared_tree(session, &repo.name)?,
    };
    match receiver.contents.as_ref().filter(|_| place == Place::ContentsCache) {
        Some(contents) => contents.add(&tree, &record, interrupt).map(|()| Progress::Done(place)),
        None if !is_promised(repo) && repo.outcome != Outcome::Fetched && spent.contains(&repo.name) => {
            Err(Obstacle::Spent)
        }
        None => {
            let base = receiver.base.as_ref().ok_or(Obstacle::NoOutputBase)?;
            let scratch = session.output_base().scratch_path(&format!("bazel-{}", repo.name.as_str()))?;
            Ok(Progress::ForOutputBase(Box::new((base.prepare(tree, scratch), record))))
        }
    }
}

fn is_promised(repo: &Repo) -> bool {
    !matches!(&repo.home, Home::Unshared(_, reason) if !reason.is_promised())
}

/// The lock file in Bazel's output base, as it was and with our results added.
struct LockFile<'a> {
    base: &'a BazelOutputBase,
    old: String,
    new: String,
}

impl<'a> LockFile<'a> {
    fn extended(receiver: &Receiver, base: &'a BazelOutputBase, session: &Session) -> Option<Self> {
        let mut evaluations = session.extensions();
        evaluations.retain(|one| {
            one.not_shared
                .as_ref()
                .is_none_or(|reason| !reason.is_accident() && *reason.cause() != Cause::NamesTheCache)
        });
        let results = Vec::from_iter(evaluations.into_iter().map(|one| one.result));
        if results.is_empty() || base.has_server_with_lock_file() {
            return None;
        }
        let old = text::read(&base.lock_file()).unwrap_or_default();
        let new = session.resolver().hidden_lock_file(&old, receiver.lock_format, &results)?;
        Some(Self { base, old, new })
    }

    /// Without it Bazel only runs the extensions, so a failure is passed over.
    fn write(&self, held: &Held) {
        let path = self.base.lock_file();
        if !self.base.has_server_with_lock_file() && text::read(&path).unwrap_or_default() == self.old {
            _ = held.put(&path, self.new.as_bytes());
        }
    }
}
