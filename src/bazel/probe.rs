//! Finds the format of a release that is not listed: Bazel fetches one tiny repository, and we see which
//! of the formats that we know gives the record that it wrote.

mod dialect;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt::Write;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use regex::Regex;

pub(super) use self::dialect::dialect;
use super::flag_table::{AUTOLOADS, FlagValue, StarlarkFlags};
use super::flags::Flags;
use super::format::{ContentsCacheUse, Dialect, Format};
use super::hash::Hasher;
use super::record::Record;
use crate::config::{BazelFlags, Options};
use crate::fetch::{Attempt, Plan, Session};
use crate::installation::{Installation, in_batch, run};
use crate::interp::Embedded;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::workspace::lock_file_version;

/// It has an attribute of each common type and an input of each kind, and does what releases differ in.
const RULE: &str = r#"
DATA = Label("@main//:data")

def _impl(ctx):
    ctx.file("made/out", ctx.read(DATA) + ctx.getenv("PROBE_READ", "") + repr(DATA) + str(DATA))
    ctx.template("made/filled", Label("//:template"), executable = False)
    ctx.watch(ctx.path(DATA).dirname.get_child("absent"))
    if hasattr(ctx, "copy"):
        ctx.copy(DATA, "made/copy")
        ctx.copy("made/out", "made/copy-of-program")
    ctx.path(ctx.attr.file).dirname.get_child("folder").readdir()
    ctx.watch_tree(ctx.path(DATA).dirname.get_child("folder"))
    return ctx.repo_metadata(reproducible = True) if hasattr(ctx, "repo_metadata") else None

probe = repository_rule(_impl, environ = ["PROBE_SET", "PROBE_UNSET"], attrs = {
    "file": attr.label(),
    "flag": attr.bool(),
    "lists": attr.string_list_dict(),
    "number": attr.int(),
    "table": attr.string_dict(),
    "text": attr.string(default = "left"),
    "texts": attr.string_list(),
})
"#;

const MODULE: &str = r#"
module(name = "main")
probe = use_repo_rule("//:probe.bzl", "probe")
probe(name = "probe", texts = ["a=b"], file = "//:data", flag = True, number = 2, table = {"k": "v"}, lists = {"k": ["v"]})
"#;

const VARIABLES: [(&str, &str); 2] = [("PROBE_SET", "a b"), ("PROBE_READ", "c")];

/// What one run of the probe showed.
pub(super) struct Probe {
    /// `None` means that no format which we know gives Bazel's record, or that Bazel made another tree.
    pub(super) dialect: Option<Dialect>,
}

pub(super) fn probe(bazel: &Installation, options: &Options, interrupt: &Interrupt) -> Result<Probe> {
    let Some(table) = StarlarkFlags::read(bazel)? else { return Ok(Probe { dialect: None }) };
    let scratch = Scratch(fs_err::canonicalize(tempfile::tempdir()?.keep())?);
    let workspace = scratch.0.join("workspace");
    write_workspace(&workspace, bazel)?;

    // With these on, Bazel would need the real rulesets.
    let mut words = Vec::<OsString>::new();
    if table.0.get("enable_workspace") == Some(&FlagValue::Flag(true)) {
        words.push("--noenable_workspace".into());
    }
    if table.0.contains_key(AUTOLOADS) {
        words.push(format!("--{AUTOLOADS}=").into());
    }
    let mut command =
        in_batch(&bazel.program, &options.bazel.startup.needed_to_start(), &scratch.0.join("bazel"));
    command.args(["fetch", "--repo=@probe", "--repository_disable_download"]);
    command.arg(format!("--repository_cache={}/cache", scratch.0.display()));
    command.arg(format!("--registry=file://{}/no-registry", scratch.0.display()));
    run(command.args(&words).envs(VARIABLES).current_dir(&workspace).process_group(0), interrupt)?;

    let mut ours = Options::new(workspace, scratch.0.join("ours"), options.bazel.clone());
    ours.env.extend(VARIABLES.map(|(name, value)| (name.into(), value.into())));
    ours.resolution.enable_workspace = Some(false);
    let session = Session::open(ours, Reporter::silent(), interrupt.clone())?;
    let name = session.canonical_name("@probe")?;
    // A failure on our side may pass, so it is an error, and not an answer to remember.
    let repo = match session.fetch(std::slice::from_ref(&name), Plan::default())?.pop() {
        Some(Attempt::Ready(repo)) => repo,
        Some(Attempt::Failed(error)) => return Err(error),
        Some(Attempt::Skipped) | None => bail!("its repository was not fetched"),
    };
    let inputs = &repo.provenance().context("the probe has no inputs")?.inputs;
    let (call, flags) =
        (session.resolver().bazel_call(&name)?, Flags::read(&table, &BazelFlags::of_command_line(words))?);

    let marked = Record::read(&scratch.0.join(format!("bazel/external/@{}.marker", name.as_str())));
    let cached = cached_record(&scratch.0.join("cache/contents"));
    let is_cached = cached.is_some();
    let Some(theirs) = cached.or(marked) else { return Ok(Probe { dialect: None }) };
    let fits = |format: &Format| {
        let hash = Hasher::new(*format, &bazel.release, &flags).hash(&call, &session.services().environment);
        let Some(hash) = hash.ok().filter(|hash| *hash == theirs.hash) else { return false };
        Record::new(hash, *format, &call, inputs, &session).is_ok_and(|ours| {
            // Every release accepts a line that says that a directory is one, though not all write it.
            let is_wanted = |line: &&_| theirs.lines.contains(line) || !line.to_string().ends_with(" DIR");
            let ours = Vec::from_iter(ours.lines.iter().filter(is_wanted));
            if format.keeps_order() {
                ours.into_iter().eq(&theirs.lines)
            } else {
                BTreeSet::from_iter(ours) == BTreeSet::from_iter(&theirs.lines)
            }
        })
    };
    let is_same_tree =
        files_of(&repo.path)? == files_of(&scratch.0.join("bazel/external").join(name.as_str()))?;
    let Some(format) = Format::candidates().into_iter().find(fits).filter(|_| is_same_tree) else {
        return Ok(Probe { dialect: None });
    };
    let mut dialect = Dialect::of(&bazel.release, format, table.clone());
    if is_cached {
        dialect.contents_cache = ContentsCacheUse::ByDefault;
    }
    let mut lock_files = ["bazel", "workspace"].into_iter().map(|directory| scratch.0.join(directory));
    dialect.lock_format = lock_files.find_map(|path| lock_file_version(&path)).unwrap_or(dialect.lock_format);
    Ok(Probe { dialect: Some(dialect) })
}

/// Returns the name and the text of each file that the rule wrote, and whether it can be run.
fn files_of(tree: &Path) -> Result<BTreeSet<(OsString, String, bool)>> {
    let describe = |file: io::Result<fs_err::DirEntry>| {
        let file = file?;
        let is_executable = file.metadata()?.permissions().mode() & 0o100 != 0;
        Ok((file.file_name(), fs_err::read_to_string(file.path())?, is_executable))
    };
    fs_err::read_dir(tree.join("made"))?.map(describe).collect()
}

/// Every module that `@bazel_tools` depends on is an empty one, so no registry is needed.
fn write_workspace(root: &Path, bazel: &Installation) -> Result<()> {
    let tools = String::from_utf8(bazel.tool("MODULE.bazel")?.context("it has no MODULE.bazel")?)?;
    let [major, minor, patch] = bazel.release.numbers();
    let mut files = vec![
        (".bazelversion".to_owned(), format!("{major}.{minor}.{patch}")),
        ("probe.bzl".to_owned(), RULE.to_owned()),
    ];
    files.extend(
        ["BUILD", "data", "template", "folder/file", "folder/below/file"]
            .map(|name| (name.to_owned(), String::new())),
    );
    let mut module = MODULE.to_owned();
    let dependency = Regex::new(r#"bazel_dep\(\s*name = "([\w.-]+)"[^)]*"#)?;
    let calls = dependency.captures_iter(&tools).map(|found| found.extract());
    for (_, [name]) in calls.filter(|(call, _)| !call.contains("repo_name = None")) {
        writeln!(module, "local_path_override(module_name = {name:?}, path = \"modules/{name}\")")?;
        files.push((format!("modules/{name}/MODULE.bazel"), format!("module(name = {name:?})")));
    }
    files.push(("MODULE.bazel".to_owned(), module));
    files.iter().try_for_each(|(name, text)| {
        Ok(fs_err::write(crate::tree::writable_path(root, &root.join(name))?, text)?)
    })
}

fn cached_record(contents: &Path) -> Option<Record> {
    let mut paths = walkdir::WalkDir::new(contents).max_depth(2).into_iter().flatten();
    Record::read(
        paths.find(|entry| entry.path().extension().is_some_and(|end| end == "recorded_inputs"))?.path(),
    )
}

/// Bazel leaves folders that cannot be written, which a `TempDir` does not remove.
struct Scratch(PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        _ = crate::tree::remove(&self.0);
    }
}
