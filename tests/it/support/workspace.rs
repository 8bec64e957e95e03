//! A throwaway workspace with a home folder, a cache and an output base of its own.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use super::{Bazel, Outcome, Running, Scratch, Served, path_without_bazel, write};

const LOAD_HTTP_ARCHIVE: &str =
    "http_archive = use_repo_rule(\"@bazel_tools//tools/build_defs/repo:http.bzl\", \"http_archive\")\n";

/// The binary gets its cache, its output base, and a downloader config that blocks all but loopback from
/// `~/.repofetchrc`, so a flag on the command line overrides them.
pub struct Workspace {
    pub root: PathBuf,
    pub home: PathBuf,
    pub cache: PathBuf,
    pub output_base: PathBuf,
    pub downloader_config: PathBuf,
    env: Vec<(String, OsString)>,
    scratch: Arc<Scratch>,
}

impl Workspace {
    /// With an empty `MODULE.bazel` and `BUILD`.
    pub fn new() -> Self {
        Self::in_folder_named("repofetch-")
    }

    /// Like [`Self::new`], with `name` in all of its paths.
    pub fn in_folder_named(name: &str) -> Self {
        let workspace = Self::at(Arc::new(Scratch::new(name)), "main");
        workspace.file("MODULE.bazel", "").file("BUILD", "");
        workspace
    }

    /// A copy of the files as they are now, with the same cache but another home folder and output base.
    pub fn checkout(&self, name: &str) -> Self {
        let copy = Self { env: self.env.clone(), ..Self::at(Arc::clone(&self.scratch), name) };
        Outcome::of(Command::new("cp").arg("-R").arg(&self.root).arg(&copy.root)).succeeds();
        copy
    }

    fn at(scratch: Arc<Scratch>, name: &str) -> Self {
        let workspace = Self {
            root: scratch.path.join(name),
            home: scratch.path.join(format!("{name}.home")),
            cache: scratch.path.join("cache"),
            output_base: scratch.path.join(format!("{name}.out")),
            downloader_config: scratch.path.join(format!("{name}.loopback")),
            env: Vec::new(),
            scratch,
        };
        write(&workspace.downloader_config, "allow 127.0.0.1\nallow localhost\nblock *\n");
        workspace.write_rc();
        workspace
    }

    fn write_rc(&self) {
        let flags = [
            ("repository_cache", &self.cache),
            ("output_base", &self.output_base),
            ("downloader_config", &self.downloader_config),
        ];
        let lines = flags.map(|(name, path)| format!("common --{name}='{}'\n", path.display()));
        write(self.home.join(".repofetchrc"), lines.concat());
    }

    /// Changes to the cache in the folder `name` beside the workspace, as if on another machine.
    pub fn with_cache(mut self, name: &str) -> Self {
        self.cache = self.outside(name);
        self.write_rc();
        self
    }

    /// Makes this the workspace of a Bazel user, with `bazel` on the `PATH` and a `.bazelversion`. `~/.bazelrc` gives
    /// Bazel the same cache, [`Self::bazel_output_base`], and what keeps it offline. Call it on each checkout, and after
    /// [`Self::with_cache`]. Servers end with the last of the checkouts.
    pub fn with_bazel(mut self, bazel: &Bazel) -> Self {
        self.set_env("PATH", bazel.path());
        self.file(".bazelversion", format!("{}\n", bazel.release.version));
        let mut startup = Bazel::STARTUP_FLAGS.map(str::to_owned).to_vec();
        startup.push(format!("--output_base={}", self.bazel_output_base().display()));
        startup.push(format!("--output_user_root={}", self.home.join("bazel-root").display()));
        let mut common = bazel.offline_flags(&self.scratch.path);
        common.push(format!("--repository_cache={}", self.cache.display()));
        common.push(format!("--experimental_downloader_config={}", self.downloader_config.display()));
        let line = |kind: &str, flags: Vec<String>| format!("{kind} '{}'\n", flags.join("' '"));
        write(self.home.join(".bazelrc"), line("startup", startup) + &line("common", common));
        self
    }

    pub fn bazel_output_base(&self) -> PathBuf {
        self.output_base.with_extension("bazel")
    }

    /// Runs real Bazel, after [`Self::with_bazel`].
    #[track_caller]
    pub fn bazel(&self, args: &[&str]) -> Outcome {
        Outcome::of(self.program("bazel").arg("--nosystem_rc").args(args))
    }

    /// `bazel build`, for a platform that needs no other module. Native rules such as `genrule` do need some.
    #[track_caller]
    pub fn bazel_build(&self, args: &[&str]) -> Outcome {
        self.file("platform/BUILD", "platform(name = 'here')");
        let platform = ["--host_platform=//platform:here", "--platforms=//platform:here"];
        self.bazel(&[&["build", "--spawn_strategy=local"], &platform[..], args].concat())
    }

    /// Sets a variable for every later run. Otherwise the binary sees only `HOME`, `USER`, and a `PATH` with no Bazel.
    pub fn set_env(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.env.push((name.to_owned(), value.as_ref().to_owned()));
    }

    /// A path that is removed with the workspace, but does not lie in it.
    pub fn outside(&self, name: &str) -> PathBuf {
        self.scratch.path.join(name)
    }

    /// A test that calls this is marked as ignored, since not every system has such a place.
    pub fn folder_on_another_disk(&self) -> tempfile::TempDir {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let [ours, other] = [&*self.root, folder.path()].map(|path| rustix::fs::stat(path).unwrap().st_dev);
        assert_ne!(ours, other, "/dev/shm is on the disk of the tests");
        folder
    }

    /// Runs `script` where `$DISK` is a file system of two megabytes, and `$REPOFETCH` is the binary.
    pub fn on_small_disk(&self, script: &str) -> Outcome {
        let disk = self.outside("disk");
        fs::create_dir_all(&disk).unwrap();
        let mut command = self.program("sh");
        command.args(["-c", "exec unshare --map-root-user --mount sh -ec \"$0\""]);
        command.arg(format!("mount -t tmpfs -o size=2m none \"$DISK\"\n{script}"));
        Outcome::of(command.env("DISK", &disk).env("REPOFETCH", env!("CARGO_BIN_EXE_repofetch")))
    }

    pub fn file(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> &Self {
        write(self.root.join(path), contents);
        self
    }

    pub fn executable(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> &Self {
        self.file(&path, contents);
        fs::set_permissions(self.root.join(path), Permissions::from_mode(0o755)).unwrap();
        self
    }

    pub fn append(&self, path: &str, text: &str) -> &Self {
        self.file(path, fs::read_to_string(self.root.join(path)).unwrap_or_default() + text)
    }

    /// Defines `@name` by a rule in `name.bzl`. `body` is its implementation, not indented, which gets `ctx`.
    pub fn rule(&self, name: &str, body: &str) -> &Self {
        let body: String = body.lines().map(|line| format!("    {line}\n")).collect();
        self.file(format!("{name}.bzl"), format!("def _impl(ctx):\n{body}\nmake = repository_rule(_impl)\n"));
        let call = format!(
            "make_{name} = use_repo_rule(\"//:{name}.bzl\", \"make\")\nmake_{name}(name = \"{name}\")\n"
        );
        self.append_once(&call)
    }

    /// Like [`Self::rule`], for a rule that says that it is reproducible.
    pub fn shared_rule(&self, name: &str, body: &str) -> &Self {
        self.rule(name, &format!("{body}\nreturn ctx.repo_metadata(reproducible = True)"))
    }

    /// Defines `@name` as a pinned `http_archive`, with any further `attributes`.
    pub fn http_archive(&self, name: &str, archive: &Served, attributes: &str) -> &Self {
        let Served { url, sha256 } = archive;
        let call = format!(
            "http_archive(name = \"{name}\", url = \"{url}\", sha256 = \"{sha256}\", {attributes})\n"
        );
        self.append_once(LOAD_HTTP_ARCHIVE).append("MODULE.bazel", &call)
    }

    fn append_once(&self, text: &str) -> &Self {
        let present = super::read(self.root.join("MODULE.bazel")).contains(text);
        if present { self } else { self.append("MODULE.bazel", text) }
    }

    /// Any program, set up to run in this workspace.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.root).env_clear();
        command.env("PATH", path_without_bazel()).env("HOME", &self.home).env("USER", "test");
        command.envs(self.env.iter().map(|(name, value)| (name, value)));
        command
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_repofetch"));
        command.arg("--nosystem_rc").args(args);
        command
    }

    pub fn spawn(&self, args: &[&str]) -> Running {
        Running::start(&mut self.command(args))
    }

    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Outcome {
        self.spawn(args).finish()
    }

    /// Fetches one repository, which has to succeed, and returns its folder.
    #[track_caller]
    pub fn fetch(&self, repo: &str) -> PathBuf {
        self.run(&["fetch", repo]).succeeds().paths().remove(0)
    }
}
