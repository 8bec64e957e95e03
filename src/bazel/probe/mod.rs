//! Finds the format of a release that is not listed: Bazel fetches one tiny repository, and we see which
//! of the formats that we know gives the record that it wrote.

mod dialect;
mod passed_over;
mod trial;
mod workspace;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};

pub(super) use self::dialect::dialect;
pub(crate) use self::passed_over::check_last_hand_over;
pub(super) use self::passed_over::note_hand_over;
pub(crate) use self::trial::{Trial, trial};
use self::workspace::ScratchWorkspace;
use super::BazelOutputBase;
use super::contents_cache::ContentsCache;
use super::flag_table::StarlarkFlags;
use super::flags::Flags;
use super::format::{ContentsCacheUse, Dialect, Format};
use super::hash::Hasher;
use super::record::Record;
use crate::config::Options;
use crate::fetch::{Attempt, Plan, Session};
use crate::installation::Installation;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::workspace::{BazelRecordedInput, lock_file_version};

/// What one run of the probe showed.
struct Probe {
    /// `None` means that no format which we know gives Bazel's record, or that Bazel made another tree.
    dialect: Option<Dialect>,
    /// The text of the record that Bazel wrote, if it could be found.
    record: Option<String>,
}

/// Fetches the probe's workspace with Bazel and with repofetch, and finds the format in which our record equals
/// Bazel's.
fn probe(bazel: &Installation, options: &Options, interrupt: &Interrupt) -> Result<Probe> {
    let Some(table) = StarlarkFlags::read(bazel)? else { return Ok(Probe { dialect: None, record: None }) };
    let scratch = ScratchWorkspace::new(bazel, options, &table, Vec::new())?;
    scratch.fetch_with_bazel(interrupt)?;

    let ours = scratch.options();
    let flags = Flags::read(&table, &ours.bazel.flags)?;
    let session = Session::open(ours, Reporter::silent(), interrupt.clone())?;
    let name = session.canonical_name("@probe")?;
    // A failure on our side may pass, so it is an error, and not an answer to remember.
    let repo = match session.fetch(std::slice::from_ref(&name), Plan::default())?.pop() {
        Some(Attempt::Ready(repo)) => repo,
        Some(Attempt::Failed(error)) => return Err(error),
        Some(Attempt::Skipped) | None => bail!("its repository was not fetched"),
    };
    let inputs = &repo.provenance().context("the probe has no inputs")?.inputs;
    let call = session.resolver().bazel_call(&name)?;

    let base = scratch.bazels_output_base();
    let Some(theirs) = record_in(&base, &name) else { return Ok(Probe { dialect: None, record: None }) };
    let fits = |format: &Format| {
        let hash = Hasher::new(*format, &bazel.release, &flags).hash(&call, session.environment());
        hash.is_ok_and(|hash| hash == theirs.hash)
            && Record::new(theirs.hash, *format, &call, inputs, &session)
                .is_ok_and(|ours| has_same_lines(&ours, &theirs, *format))
    };
    let is_same_tree = files_of(&repo.path)? == files_of(&base.tree(&name))?;
    let format = if is_same_tree { Format::candidates().into_iter().find(fits) } else { None };
    let dialect = format.map(|format| {
        let mut dialect = Dialect::of(&bazel.release, format, table.clone());
        if base.tree(&name).is_symlink() {
            dialect.contents_cache = ContentsCacheUse::ByDefault;
        }
        dialect.lock_format = lock_file_version(base.root()).unwrap_or(dialect.lock_format);
        dialect
    });
    Ok(Probe { dialect, record: Some(text_of(&theirs)) })
}

/// Reads the record of the tree that the output base has for a repository, wherever that tree lies.
fn record_in(base: &BazelOutputBase, name: &RepoName) -> Option<Record> {
    let linked = std::fs::read_link(base.tree(name)).ok();
    linked
        .and_then(|tree| Record::read(&ContentsCache::record_of(&tree)))
        .or_else(|| Record::read(&base.marker(name)))
}

fn text_of(record: &Record) -> String {
    String::from_utf8_lossy(&record.to_bytes()).into_owned()
}

/// Whether two records list the same inputs, and in the same order if the format keeps one. A `DIR` line that only our
/// record has does not count.
fn has_same_lines(ours: &Record, theirs: &Record, format: Format) -> bool {
    // Every release accepts a line which says that a directory is one, though not all write it.
    let counts =
        |line: &&BazelRecordedInput| theirs.lines.contains(line) || line.value.as_deref() != Some("DIR");
    let ours = ours.lines.iter().filter(counts);
    if format.keeps_order() {
        ours.eq(&theirs.lines)
    } else {
        BTreeSet::from_iter(ours) == BTreeSet::from_iter(&theirs.lines)
    }
}

/// Returns the name and the text of each file that the probe's rule wrote in `made`, and whether it can be run.
fn files_of(tree: &Path) -> Result<BTreeSet<(OsString, String, bool)>> {
    let describe = |file: io::Result<fs_err::DirEntry>| {
        let file = file?;
        let is_executable = file.metadata()?.permissions().mode() & 0o100 != 0;
        Ok((file.file_name(), fs_err::read_to_string(file.path())?, is_executable))
    };
    fs_err::read_dir(tree.join("made"))?.map(describe).collect()
}
