//! Finds the format of a release that is not listed: Bazel fetches one tiny repository, and we see which
//! of the formats that we know gives the record that it wrote.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use regex::Regex;

use super::flag_table::{AUTOLOADS, FlagValue, StarlarkFlags};
use super::flags::Flags;
use super::format::{ContentsCacheUse, Dialect, Format};
use super::hash::Hasher;
use super::record::Record;
use super::{NOTES, Obstacle};
use crate::config::{BazelFlags, Options};
use crate::fetch::{Attempt, Plan, Session};
use crate::installation::{Installation, in_batch, run};
use crate::interp::Embedded;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::workspace::lock_file_version;

/// It has an attribute of each common type, and an input of each kind.
const RULE: &str = r#"
DATA = Label("@main//:data")

def _impl(ctx):
    ctx.file("out", ctx.read(DATA) + ctx.getenv("PROBE_READ", ""))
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

/// The answer is kept in the cache, so that CI jobs which restore it do not probe again.
pub(super) fn dialect(
    bazel: &Installation,
    options: &Options,
    interrupt: Option<&Interrupt>,
) -> Result<Dialect, Obstacle> {
    if let Some(dialect) = Dialect::listed(&bazel.release) {
        return Ok(dialect);
    }
    let folder = options
        .repository_cache
        .as_ref()
        .map_or_else(|| options.output_base.join(NOTES), |cache| cache.join("probes"));
    let path = folder.join(format!("{:.32}-{}.json", bazel.identity(), env!("CARGO_PKG_VERSION")));
    let remembered = std::fs::read(&path).ok().and_then(|json| serde_json::from_slice(&json).ok());
    let dialect: Option<Dialect> = match remembered {
        Some(dialect) => dialect,
        None => {
            let failed = |error| Obstacle::ProbeFailed(bazel.release.to_string(), format!("{error:#}"));
            let interrupt = interrupt.ok_or_else(|| Obstacle::NotProbed(bazel.release.to_string()))?;
            let dialect = probe(bazel, options, interrupt).map_err(failed)?;
            // It only saves time, and one that is cut short does not parse.
            _ = std::fs::create_dir_all(&folder)
                .and_then(|()| std::fs::write(&path, serde_json::to_vec(&dialect)?));
            dialect
        }
    };
    dialect.ok_or_else(|| Obstacle::UnknownFormat(bazel.release.to_string()))
}

fn probe(bazel: &Installation, options: &Options, interrupt: &Interrupt) -> Result<Option<Dialect>> {
    let class = bazel.server_files(&["/semantics/BuildLanguageOptions.class".to_owned()])?;
    let Some(table) = class.first().and_then(|class| StarlarkFlags::from_class(class)) else {
        return Ok(None);
    };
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
    let contents_cache = ContentsCacheUse::of(&bazel.release, cached.is_some());
    let Some(theirs) = cached.or(marked) else { return Ok(None) };
    let fits = |format: &Format| {
        let hash = Hasher::new(*format, &bazel.release, &flags).hash(&call, &session.services().environment);
        let record =
            hash.and_then(|hash| Record::new(hash, *format, &call, inputs, session.resolver(), None));
        record.is_ok_and(|ours| {
            ours.hash == theirs.hash
                && BTreeSet::from_iter(ours.lines) == BTreeSet::from_iter(theirs.lines.clone())
        })
    };
    let format = Format::candidates().find(fits);
    let lock_format = lock_file_version(&session.services().environment.workspace).unwrap_or_default();
    Ok(format.map(|format| Dialect { format, flags: table, contents_cache, lock_format }))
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
        ["BUILD", "data", "folder/file", "folder/below/file"].map(|name| (name.to_owned(), String::new())),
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
