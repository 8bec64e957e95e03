//! Learns from Bazel which repositories a build needs, and writes that in the workspace's list.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use serde::Deserialize;

use super::launch::Launch;
use super::select::{LIST_FILE, RepoList, Targets, extension_prefix};
use crate::bazel::BazelOutputBase;
use crate::config::Options;
use crate::fetch::OutputBase;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;

/// A pattern stands for an extension's repositories if at least so many are needed, and at least this share of them.
const PATTERN_MIN_COUNT: usize = 20;
const PATTERN_MIN_SHARE: f64 = 0.9;

/// What becomes of the lines that the list has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OldLines {
    Keep,
    Drop,
}

pub(crate) struct Learned {
    pub(crate) list: PathBuf,
    /// Bazel's.
    pub(crate) output_base: PathBuf,
    /// All that Bazel has there, or all that it used for the targets.
    pub(crate) found: Vec<RepoName>,
    pub(crate) added: Vec<RepoName>,
}

/// Adds the repositories that Bazel has to the workspace's list. It resolves and downloads nothing.
pub(crate) fn learn(options: &Options, old_lines: OldLines) -> Result<Learned> {
    let output_base = bazels_output_base(options)?;
    let base = BazelOutputBase::new(&output_base);
    let mut found = BTreeSet::from_iter(base.repositories(&options.workspace)?);
    if options.bazel.startup.switch("remote_repo_contents_cache") == Some(true) {
        found.extend(base.directories()?);
    }
    let found = Vec::from_iter(found);
    if found.is_empty() {
        bail!(
            "Bazel has no repository in {}\n  Run your build first; `bazel build --nobuild //...` is enough. If \
             it uses another output base, pass --bazel_output_base=\"$(bazel info output_base)\"",
            output_base.display()
        );
    }
    let added = update(options, &Targets::default(), old_lines, |list| list.add(&found))?;
    Ok(Learned { list: options.workspace.join(LIST_FILE), output_base, found, added })
}

/// Has Bazel analyse the targets, and writes what it used as their section. `bazel` prepares a call with these words.
pub(crate) fn learn_targets(
    options: &Options,
    targets: &Targets,
    old_lines: OldLines,
    bazel: impl Fn(Vec<OsString>) -> Result<Launch>,
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> Result<Learned> {
    let profile = tempfile::Builder::new().prefix("repofetch-").suffix(".json").tempfile()?;
    let mut profile_flag = OsString::from("--profile=");
    profile_flag.push(profile.path());
    let flags = ["build".into(), "--nobuild".into(), "--noslim_profile".into(), profile_flag, "--".into()];
    let analysis = flags.into_iter().chain(targets.words().into_iter().map(OsString::from)).collect();
    // A server looks only at what has changed since its last command, so a new one must do the analysis.
    for words in [vec!["shutdown".into()], analysis] {
        let launch = bazel(words)?;
        let mut command = launch.command();
        let status = command.stdin(Stdio::null()).stdout(std::io::stderr()).status();
        let status = status.with_context(|| format!("cannot run {}", launch.program.display()))?;
        interrupt.check()?;
        if !status.success() {
            bail!(
                "Bazel could not analyse {} ({status}), so {LIST_FILE} stays as it is",
                targets.words().join(" ")
            );
        }
    }
    let found = repositories_in_profile(profile.path()).context("cannot read Bazel's profile")?;
    let patterns = patterns_for(&found, options, reporter, interrupt)?;
    let added = update(options, targets, old_lines, |list| list.add_to_section(targets, &found, &patterns))?;
    Ok(Learned {
        list: options.workspace.join(LIST_FILE),
        output_base: bazels_output_base(options)?,
        found,
        added,
    })
}

fn bazels_output_base(options: &Options) -> Result<PathBuf> {
    // Learning has no output base of its own, so a user may well name Bazel's by Bazel's flag.
    let named = Some(&options.output_base).filter(|base| OutputBase::is_bazels(base));
    (named.or(options.bazel.output_base.as_ref()).cloned())
        .context("cannot tell where Bazel's output base is; name it with --bazel_output_base=DIR")
}

/// Bazel's profile has an event for each repository that it looked at, whether or not it had to fetch it.
fn repositories_in_profile(path: &Path) -> Result<Vec<RepoName>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Profile {
        trace_events: Vec<TraceEvent>,
    }
    #[derive(Deserialize)]
    struct TraceEvent {
        cat: Option<String>,
        name: Option<String>,
    }
    let profile: Profile = serde_json::from_reader(std::io::BufReader::new(fs_err::File::open(path)?))?;
    let fetches =
        profile.trace_events.into_iter().filter(|event| event.cat.as_deref() == Some("Fetching repository"));
    let names = fetches.filter_map(|event| RepoName::new(event.name?.trim_start_matches('@')).ok());
    Ok(BTreeSet::from_iter(names.filter(BazelOutputBase::is_made_by_a_rule)).into_iter().collect())
}

/// Returns a pattern for each extension of which nearly all is needed. It also covers what a bump will add.
fn patterns_for(
    needed: &[RepoName],
    options: &Options,
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> Result<Vec<String>> {
    let by_extension = |names: &[RepoName]| {
        let mut counts = BTreeMap::<String, usize>::new();
        for start in names.iter().filter_map(extension_prefix) {
            *counts.entry(start.to_owned()).or_default() += 1;
        }
        counts
    };
    let mut used = by_extension(needed);
    used.retain(|_, count| *count >= PATTERN_MIN_COUNT);
    if used.is_empty() {
        return Ok(Vec::new());
    }
    let session = super::open(options.clone().for_report(), reporter, interrupt)?;
    let is_used = |prefix: &str| used.keys().any(|start| start.starts_with(prefix));
    let defined = by_extension(&session.resolver().repos_by_prefix(session.jobs(), is_used)?.repos);
    let is_nearly_all = |(start, count): &(&String, &usize)| {
        defined.get(*start).is_some_and(|all| **count as f64 >= *all as f64 * PATTERN_MIN_SHARE)
    };
    Ok(used.iter().filter(is_nearly_all).map(|(start, _)| format!("{start}*")).collect())
}

/// Lets `add` change the workspace's list, and returns what that returns.
fn update(
    options: &Options,
    targets: &Targets,
    old_lines: OldLines,
    add: impl FnOnce(&mut RepoList) -> Vec<RepoName>,
) -> Result<Vec<RepoName>> {
    let (old, path) =
        (RepoList::read(&options.workspace)?.unwrap_or_default(), options.workspace.join(LIST_FILE));
    let mut list = old.clone();
    if old_lines == OldLines::Drop {
        list.clear(targets);
    }
    let added = add(&mut list);
    if list != old {
        replace(&path, &list.to_bytes()).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(added)
}

/// Replaces a file in one step, so that a full disk costs nobody the list. A link to the file, and its mode, stay.
fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let mut file = tempfile::Builder::new()
        .prefix(".repofetch")
        .permissions(PermissionsExt::from_mode(0o666))
        .tempfile_in(path.parent().context("it is in no directory")?)?;
    file.write_all(bytes)?;
    if let Ok(old) = path.metadata() {
        file.as_file().set_permissions(old.permissions())?;
    }
    file.persist(&path)?;
    Ok(())
}
