//! A tiny workspace in a scratch directory, which both Bazel and we can fetch without a network.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use regex::Regex;

use crate::bazel::BazelOutputBase;
use crate::bazel::flag_table::{AUTOLOADS, FlagValue, StarlarkFlags};
use crate::config::{BazelFlags, DirectoryFlag, Options};
use crate::installation::{Installation, in_batch, run};
use crate::interp::Embedded;
use crate::interrupt::Interrupt;

/// The rule `probe` has an attribute of each common type and an input of each kind, and does what releases differ in.
const RULES: &str = r#"
DATA = Label("@main//:data")

def _finish(ctx):
    print("a rule " + "ran")
    return ctx.repo_metadata(reproducible = True) if hasattr(ctx, "repo_metadata") else None

def _probe(ctx):
    ctx.file("made/out", ctx.read(DATA) + ctx.getenv("PROBE_READ", "") + repr(DATA) + str(DATA))
    ctx.template("made/filled", Label("//:template"), executable = False)
    ctx.watch(ctx.path(DATA).dirname.get_child("absent"))
    if hasattr(ctx, "copy"):
        ctx.copy(DATA, "made/copy")
        ctx.copy("made/out", "made/copy-of-program")
    ctx.path(ctx.attr.file).dirname.get_child("folder").readdir()
    ctx.watch_tree(ctx.path(DATA).dirname.get_child("folder"))
    ctx.symlink(Label("//:BUILD"), "link")
    ctx.delete("link")
    ctx.execute([ctx.which("true") or "true", Label("//:MODULE.bazel")])
    return _finish(ctx)

def _plain(ctx):
    ctx.file("BUILD")
    return _finish(ctx)

plain = repository_rule(_plain)

probe = repository_rule(_probe, environ = ["PROBE_SET", "PROBE_UNSET"], attrs = {
    "file": attr.label(),
    "flag": attr.bool(),
    "lists": attr.string_list_dict(),
    "number": attr.int(),
    "table": attr.string_dict(),
    "text": attr.string(default = "left"),
    "texts": attr.string_list(),
})

def _extension(ctx):
    print("the extension " + "ran")
    probe(name = "probe", texts = ["a=b"], file = "//:data", flag = True, number = 2, table = {"k": "v"}, lists = {"k": ["v"]})
    plain(name = "plain")
    return ctx.extension_metadata(reproducible = True)

extension = module_extension(_extension)
"#;

const MODULE: &str = r#"
module(name = "main")
use_repo(use_extension("//:probe.bzl", "extension"), "plain", "probe")
"#;

const VARIABLES: [(&str, &str); 2] = [("PROBE_SET", "a b"), ("PROBE_READ", "c")];

pub(super) struct ScratchWorkspace<'a> {
    root: PathBuf,
    bazel: &'a Installation,
    users: &'a Options,
    /// The Starlark flags that both tools get.
    flags: Vec<OsString>,
}

/// What Bazel had to do itself.
pub(super) struct Work {
    pub(super) ran_a_rule: bool,
    pub(super) ran_the_extension: bool,
}

impl<'a> ScratchWorkspace<'a> {
    /// Writes the workspace in a new temporary directory, which is deleted when the result is dropped. `users` are the
    /// user's options.
    pub(super) fn new(
        bazel: &'a Installation,
        users: &'a Options,
        table: &StarlarkFlags,
        mut flags: Vec<OsString>,
    ) -> Result<Self> {
        // With these on, Bazel would need the real rulesets.
        if let Some(FlagValue::Flag(_)) = table.0.get("enable_workspace") {
            flags.extend(["--noenable_workspace".into(), "--enable_bzlmod".into()]);
        }
        if table.0.contains_key(AUTOLOADS) {
            flags.push(format!("--{AUTOLOADS}=").into());
        }
        let root = fs_err::canonicalize(tempfile::tempdir()?.keep())?;
        let scratch = Self { root, bazel, users, flags };
        scratch.write_files()?;
        Ok(scratch)
    }

    pub(super) fn workspace(&self) -> PathBuf {
        self.root.join("workspace")
    }

    pub(super) fn bazels_output_base(&self) -> BazelOutputBase {
        BazelOutputBase::new(&self.root.join("bazel"))
    }

    /// Returns the options with which we fetch this workspace. They keep nothing of the user's but the Bazel.
    pub(super) fn options(&self) -> Options {
        let mut bazel = self.users.bazel.clone();
        bazel.hands_over = true;
        bazel.output_base = Some(self.bazels_output_base().root().to_owned());
        (bazel.repo_contents_cache, bazel.vendor_dir) = (DirectoryFlag::Unset, DirectoryFlag::Unset);
        bazel.startup = BazelFlags::of_command_line(bazel.startup.needed_to_start());
        bazel.flags = BazelFlags::of_command_line(&self.flags);
        let mut options = Options::new(self.workspace(), self.root.join("ours"), bazel);
        options.env.extend(VARIABLES.map(|(name, value)| (name.into(), value.into())));
        options.resolution.enable_workspace = Some(false);
        options
    }

    pub(super) fn repository_cache(&self) -> PathBuf {
        self.root.join("cache")
    }

    /// Runs `bazel fetch` in batch mode, waits for it, and tells from its output what it had to run.
    pub(super) fn fetch_with_bazel(&self, interrupt: &Interrupt) -> Result<Work> {
        let startup = self.users.bazel.startup.needed_to_start();
        let mut command = in_batch(&self.bazel.program, &startup, self.bazels_output_base().root());
        command.args(["fetch", "--repo=@probe", "--repo=@plain", "--repository_disable_download"]);
        command.arg(format!("--repository_cache={}", self.repository_cache().display()));
        command.arg(format!("--registry=file://{}/no-registry", self.root.display()));
        command.args(&self.flags).envs(VARIABLES).current_dir(self.workspace()).process_group(0);
        let printed = run(&mut command, interrupt)?;
        Ok(Work {
            ran_a_rule: printed.contains("a rule ran"),
            ran_the_extension: printed.contains("the extension ran"),
        })
    }

    /// Writes the workspace's files. Every module that `@bazel_tools` depends on is an empty one, so no registry is
    /// needed.
    fn write_files(&self) -> Result<()> {
        let tools = String::from_utf8(self.bazel.tool("MODULE.bazel")?.context("it has no MODULE.bazel")?)?;
        let mut files = vec![
            (".bazelversion".to_owned(), self.bazel.release.without_build_note().to_string()),
            ("probe.bzl".to_owned(), RULES.to_owned()),
        ];
        let empty = ["BUILD", "data", "template", "folder/file", "folder/below/file"];
        files.extend(empty.map(|name| (name.to_owned(), String::new())));
        let mut module = MODULE.to_owned();
        let dependency = Regex::new(r#"bazel_dep\(\s*name = "([\w.-]+)"[^)]*"#)?;
        let calls = dependency.captures_iter(&tools).map(|found| found.extract());
        for (_, [name]) in calls.filter(|(call, _)| !call.contains("repo_name = None")) {
            writeln!(module, "local_path_override(module_name = {name:?}, path = \"modules/{name}\")")?;
            files.push((format!("modules/{name}/MODULE.bazel"), format!("module(name = {name:?})")));
        }
        files.push(("MODULE.bazel".to_owned(), module));
        let root = self.workspace();
        files.iter().try_for_each(|(name, text)| {
            Ok(fs_err::write(crate::tree::writable_path(&root, &root.join(name))?, text)?)
        })
    }
}

/// Bazel leaves directories that cannot be written, which a `TempDir` does not remove.
impl Drop for ScratchWorkspace<'_> {
    fn drop(&mut self) {
        if let Err(error) = crate::tree::remove(&self.root) {
            tracing::debug!(%error, "cannot remove the scratch workspace");
        }
    }
}
