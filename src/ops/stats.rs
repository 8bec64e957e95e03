//! What each run did, kept in our output base, and added up for `stats`.
//!
//! A file holds the lines of thirty days. A run appends one, and the launcher a second once Bazel has ended.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::profile::write_profile;
use crate::config::Options;
use crate::fetch::{Repo, Session};
use crate::report::{Outcome, Reporter};
use crate::tasks::Span;

const DIRECTORY: &str = "repofetch-runs";
const MONTH: Duration = Duration::from_secs(30 * 24 * 60 * 60);
const REPOSITORY: &str = "repository";
const SLOWEST_COUNT: usize = 5;

#[derive(Serialize, Deserialize)]
pub(crate) struct Run {
    /// When it began, in microseconds since the Unix epoch.
    pub(crate) id: u64,
    pub(crate) command: String,
    /// How long repofetch took. For the launcher, that is until Bazel was let in.
    pub(crate) seconds: f64,
    pub(crate) sources: BTreeMap<Source, Amount>,
    /// The rules that ran longest, not counting their waits for other repositories.
    pub(crate) slowest: Vec<Timed>,
    /// Each of these waited for the one before it, and the last ended last.
    pub(crate) longest_chain: Vec<Timed>,
    /// `None` unless the launcher has seen Bazel end.
    pub(crate) bazel_fetched: Option<Vec<StillFetched>>,
}

/// Where a tree came from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Source {
    OutputBase,
    ContentsCache,
    Cache,
    RemoteCache,
    Rule,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Amount {
    pub(crate) trees: u64,
    /// The size of the trees from a cache of ours, or of the downloads of rules. Nothing else is measured.
    pub(crate) bytes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Timed {
    pub(crate) name: String,
    pub(crate) seconds: f64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StillFetched {
    pub(crate) name: String,
    pub(crate) reason: String,
    pub(crate) advice: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    Run(Run),
    BazelFetched { run: u64, repositories: Vec<StillFetched> },
}

/// The runs of the last thirty days, added up.
#[derive(Default, Serialize)]
pub(crate) struct Month {
    pub(crate) runs: usize,
    pub(crate) seconds: f64,
    pub(crate) sources: BTreeMap<Source, Amount>,
    pub(crate) slowest: Vec<Timed>,
    /// How often Bazel fetched a repository, by the reason.
    pub(crate) bazel_fetched: BTreeMap<String, usize>,
}

/// Gathers what the sessions of one run do.
pub(crate) struct Recording {
    command: &'static str,
    started: SystemTime,
    sources: BTreeMap<Source, Amount>,
    rules: Vec<Timed>,
    spans: Vec<(&'static str, Span)>,
}

impl Recording {
    pub(crate) fn start(command: &'static str, started: SystemTime) -> Self {
        Self { command, started, sources: BTreeMap::new(), rules: Vec::new(), spans: Vec::new() }
    }

    /// Counts a session, which has fetched all that it will.
    pub(crate) fn add(&mut self, session: &Session) {
        for (span, repo) in session.timed_repos() {
            if let Some((source, bytes)) = repo.as_deref().and_then(source_of) {
                self.sources.entry(source).or_default().add(Amount { trees: 1, bytes });
                self.rules.extend((source == Source::Rule).then(|| Timed::of(&span)));
            }
            self.spans.push((REPOSITORY, span));
        }
        if let Some(remote) = self.sources.get_mut(&Source::RemoteCache) {
            remote.bytes += session.received_bytes.load(Ordering::Relaxed);
        }
        self.spans.extend(session.timed_resolution());
    }

    pub(crate) fn id(&self) -> u64 {
        self.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
    }

    pub(crate) fn trees_from(&self, source: Source) -> u64 {
        self.sources.get(&source).map_or(0, |amount| amount.trees)
    }

    /// Keeps the run in our output base, and writes its profile. Neither is worth failing a fetch for.
    pub(crate) fn finish(self, output_base: &Path, profile: Option<&Path>, reporter: &Reporter) {
        if let Some(Err(error)) = profile.map(|path| write_profile(path, &self.spans)) {
            reporter.warn(format!("{error:#}"));
        }
        let repos = self.spans.iter().filter(|(kind, _)| *kind == REPOSITORY).map(|(_, span)| span);
        let last = repos.max_by_key(|span| span.started + span.elapsed).cloned();
        let mut longest_chain =
            Vec::from_iter(std::iter::successors(last, Span::longest_wait).map(|span| Timed::of(&span)));
        longest_chain.reverse();
        let run = Run {
            id: self.id(),
            command: self.command.to_owned(),
            seconds: self.started.elapsed().unwrap_or_default().as_secs_f64(),
            sources: self.sources,
            slowest: top(self.rules),
            longest_chain,
            bazel_fetched: None,
        };
        if let Err(error) = append(output_base, &Line::Run(run)) {
            tracing::debug!(%error, "this run will be missing from the statistics");
        }
    }
}

impl Amount {
    fn add(&mut self, other: Self) {
        (self.trees, self.bytes) = (self.trees + other.trees, self.bytes + other.bytes);
    }
}

impl Timed {
    fn of(span: &Span) -> Self {
        Self { name: span.name().to_owned(), seconds: span.own_time().as_secs_f64() }
    }
}

impl Month {
    pub(crate) fn of(runs: &[Run]) -> Self {
        let (mut month, mut by_rule) =
            (Self { runs: runs.len(), ..Self::default() }, BTreeMap::<&str, f64>::new());
        for run in runs {
            month.seconds += run.seconds;
            for (source, amount) in &run.sources {
                month.sources.entry(*source).or_default().add(*amount);
            }
            for timed in &run.slowest {
                *by_rule.entry(&timed.name).or_default() += timed.seconds;
            }
            for repo in run.bazel_fetched.iter().flatten() {
                *month.bazel_fetched.entry(repo.reason.clone()).or_default() += 1;
            }
        }
        month.slowest = top(by_rule
            .into_iter()
            .map(|(name, seconds)| Timed { name: name.to_owned(), seconds })
            .collect());
        month
    }
}

/// Returns `None` for a repository that no rule makes.
fn source_of(repo: &Repo) -> Option<(Source, u64)> {
    let downloads = &repo.provenance()?.downloads;
    Some(match (repo.outcome, repo.entry()) {
        (Outcome::UpToDate | Outcome::Overridden, _) => (Source::OutputBase, 0),
        (Outcome::Hit, None) => (Source::ContentsCache, 0),
        (Outcome::Hit, Some(entry)) => (Source::Cache, entry.size()),
        (Outcome::RemoteHit, _) => (Source::RemoteCache, 0),
        (Outcome::Fetched, _) => (Source::Rule, downloads.iter().map(|download| download.size).sum()),
    })
}

fn top(mut all: Vec<Timed>) -> Vec<Timed> {
    all.sort_by_key(|timed| Reverse(Duration::from_secs_f64(timed.seconds.clamp(0.0, u32::MAX.into()))));
    all.truncate(SLOWEST_COUNT);
    all
}

pub(super) fn note_still_fetched(
    options: &Options,
    run: u64,
    repositories: Vec<StillFetched>,
) -> io::Result<()> {
    // If the directory is gone, then so is the run's own line.
    if !options.output_base.join(DIRECTORY).exists() {
        return Ok(());
    }
    append(&options.output_base, &Line::BazelFetched { run, repositories })
}

/// Returns the runs of the last thirty days, oldest first. A line that cannot be read is passed over.
pub(crate) fn recent_runs(options: &Options) -> Vec<Run> {
    let texts =
        [1, 0].map(|age| std::fs::read_to_string(file(&options.output_base, age)).unwrap_or_default());
    let mut runs = BTreeMap::new();
    for line in texts.iter().flat_map(|text| text.lines()).flat_map(serde_json::from_str) {
        match line {
            Line::Run(run) => _ = runs.insert(run.id, run),
            Line::BazelFetched { run, repositories } => {
                runs.entry(run).and_modify(|run: &mut Run| run.bazel_fetched = Some(repositories));
            }
        }
    }
    let oldest = UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(MONTH).as_micros() as u64;
    runs.split_off(&oldest).into_values().collect()
}

/// The file of the present thirty days, or of an earlier period.
fn file(output_base: &Path, age: u64) -> PathBuf {
    let period = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / MONTH.as_secs();
    output_base.join(DIRECTORY).join(format!("{}.jsonl", period.saturating_sub(age)))
}

fn append(output_base: &Path, line: &Line) -> io::Result<()> {
    let (current, mut bytes) = (file(output_base, 0), serde_json::to_vec(line)?);
    if !current.exists() {
        fs_err::create_dir_all(output_base.join(DIRECTORY))?;
        for old in fs_err::read_dir(output_base.join(DIRECTORY))?.flatten().map(|old| old.path()) {
            if old != file(output_base, 1) && old != current {
                crate::tree::remove(&old)?;
            }
        }
    }
    bytes.push(b'\n');
    // One write to a file that is open for appending does not mix with another process's.
    fs_err::File::options().append(true).create(true).open(current)?.write_all(&bytes)
}
