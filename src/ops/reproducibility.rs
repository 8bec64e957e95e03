//! Tests the claim that a rule is reproducible, by running it twice.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

pub(crate) use super::snapshot::Change;
use super::snapshot::Snapshot;
use crate::config::Options;
use crate::fetch::{Attempt, Plan, Session, Storage};
use crate::gate::Cause;
use crate::label::RepoName;
use crate::tree;

pub(crate) enum Verdict {
    /// The rule does not say that it is reproducible.
    NotClaimed,
    /// Both runs gave trees, which differ in these paths if at all.
    Compared(Vec<(PathBuf, Change)>),
    Failed(anyhow::Error),
}

/// One verdict for each name, in order. `options` are those that this session was opened with.
pub(crate) fn check_reproducible(
    session: &Session,
    options: &Options,
    names: &[RepoName],
) -> Result<Vec<Verdict>> {
    let first = trial_run(session, options, "first", names)?;
    let claimed = names.iter().zip(&first).filter(|(_, made)| matches!(made, Ok(Some(_))));
    let claimed: Vec<_> = claimed.map(|(name, _)| name.clone()).collect();
    if !claimed.is_empty() {
        // Or else a timestamp could be the same in both.
        std::thread::sleep(Duration::from_secs(1));
    }
    let mut second = trial_run(session, options, "second", &claimed)?.into_iter();
    let judge = |first: Result<Option<Snapshot>>| {
        let Some(first) = first? else { return Ok(Verdict::NotClaimed) };
        let second = second.next().transpose()?.flatten();
        anyhow::Ok(second.map_or(Verdict::NotClaimed, |second| Verdict::Compared(first.changes(&second))))
    };
    Ok(first.into_iter().map(judge).map(|verdict| verdict.unwrap_or_else(Verdict::Failed)).collect())
}

/// Runs rules in an output base of their own, and reads the trees of those that claim to be reproducible.
fn trial_run(
    session: &Session,
    options: &Options,
    round: &str,
    names: &[RepoName],
) -> Result<Vec<Result<Option<Snapshot>>>> {
    let read = |attempt| match attempt {
        Attempt::Ready(repo) if matches!(&repo.storage, Storage::Unshared(_, reason) if *reason.cause() == Cause::Trial) =>
        {
            // Publishing would make links within the tree relative.
            let within = |_: &Path, target: &Path| {
                Some(Path::new("/").join(target.strip_prefix(&repo.real_path).ok()?))
            };
            Ok(Some(Snapshot::read(&repo.real_path, session.interrupt())?.relink(within)))
        }
        Attempt::Failed(error) => Err(error),
        Attempt::Ready(_) | Attempt::Skipped => Ok(None),
    };
    in_trial(session, options, round, names, read)
}

/// Runs rules in a scratch output base, and shows `read` each attempt before that goes. Only downloads are cached.
pub(super) fn in_trial<T>(
    session: &Session,
    options: &Options,
    round: &str,
    names: &[RepoName],
    read: impl Fn(Attempt) -> T,
) -> Result<Vec<T>> {
    let output_base = session.output_base().scratch_path(round)?;
    let options = Options { output_base: output_base.clone(), is_trial: true, ..options.clone() };
    let session = super::open(options, session.reporter(), session.interrupt())?;
    let attempts = session.fetch(names, Plan { force: true, keep_going: true, ..Plan::default() });
    let results = attempts.map(|attempts| attempts.into_iter().map(read).collect());
    drop(session);
    tree::remove(&output_base)?;
    results
}
