//! Drives repofetch and real Bazel through one interface.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Bazel, Outcome, Release, write};

/// Where a step runs.
pub struct Checkout {
    pub root: PathBuf,
    pub env: BTreeMap<String, OsString>,
}

impl Checkout {
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.root).env_clear().envs(&self.env);
        command
    }

    pub fn repofetch(&self) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_repofetch"));
        command.arg("--nosystem_rc");
        command
    }

    fn has(&self, file: &str) -> bool {
        self.root.join(file).exists()
    }
}

pub trait Fetcher {
    /// `words` are flags and repositories. Also gives each repository's folder, if all went well.
    fn fetch(&self, checkout: &Checkout, output_base: &Path, words: &[String]) -> (Outcome, Vec<PathBuf>);
}

pub struct Repofetch {
    release: Option<Release>,
    /// The program whose `@bazel_tools` is run in place of ours.
    bazel: Option<PathBuf>,
    scratch: PathBuf,
}

impl Repofetch {
    pub fn new(release: Option<Release>, scratch: &Path) -> Self {
        Self { release, bazel: None, scratch: scratch.to_owned() }
    }

    pub fn with(self, bazel: &Bazel) -> Self {
        Self { bazel: Some(bazel.program()), ..self }
    }
}

impl Fetcher for Repofetch {
    fn fetch(&self, checkout: &Checkout, output_base: &Path, words: &[String]) -> (Outcome, Vec<PathBuf>) {
        let mut command = checkout.repofetch();
        command.arg("fetch").arg(format!("--output_base={}", output_base.display()));
        if let Some(release) = &self.release {
            if !checkout.has(".bazelversion") {
                command.arg(format!("--bazel_version={}", release.version));
            }
            if checkout.has("MODULE.bazel") {
                command.args(release.stand_ins(&self.scratch));
            }
        }
        if let Some(bazel) = &self.bazel {
            // These are the flags under which the cases are recorded.
            command.arg(format!("--bazel={}", bazel.display()));
            command.arg(if checkout.has("MODULE.bazel") {
                "--noenable_workspace"
            } else {
                "--noenable_bzlmod"
            });
        }
        let outcome = Outcome::of(command.args(words));
        let folders = outcome.paths();
        (outcome, folders)
    }
}

pub struct RealBazel {
    pub bazel: Bazel,
    /// The flag that keeps it to loopback.
    pub guard: String,
    pub module_flags: Vec<String>,
}

impl RealBazel {
    pub fn new(release: &str, scratch: &Path) -> Self {
        let (bazel, config) = (Bazel::release(release), scratch.join("loopback-only.cfg"));
        write(&config, "allow 127.0.0.1\nallow 127.0.0.2\nblock *\n");
        let guard = format!("--experimental_downloader_config={}", config.display());
        Self { module_flags: bazel.offline_flags(scratch), bazel, guard }
    }
}

impl Fetcher for RealBazel {
    fn fetch(&self, checkout: &Checkout, output_base: &Path, words: &[String]) -> (Outcome, Vec<PathBuf>) {
        let (repos, flags): (Vec<_>, Vec<_>) = words.iter().partition(|word| word.starts_with('@'));
        let flags: Vec<_> = flags
            .iter()
            .map(|flag| flag.replace("--downloader_config", "--experimental_downloader_config"))
            .collect();
        let bazel = |words: &[&str]| {
            let mut command = checkout.program(self.bazel.program());
            command.arg("--nosystem_rc").arg(format!("--output_base={}", output_base.display()));
            command.args(Bazel::STARTUP_FLAGS).args(words).args([&self.guard, "--http_timeout_scaling=0.2"]);
            command
        };
        let folder = |name: &str| output_base.join("external").join(name);

        if !checkout.has("MODULE.bazel") {
            let targets: Vec<_> = repos.iter().map(|repo| format!("{repo}//:all")).collect();
            let mut query = bazel(&["query", "--noenable_bzlmod", &targets.join(" + ")]);
            if self.bazel.release.major == 8 {
                query.args(["--enable_workspace", "--incompatible_autoload_externally="]);
            }
            return (Outcome::of(query.args(flags)), repos.iter().map(|repo| folder(&repo[1..])).collect());
        }
        let named = repos.iter().map(|repo| format!("--repo={repo}"));
        let outcome = Outcome::of(bazel(&["fetch"]).args(&self.module_flags).args(&flags).args(named));
        if !outcome.status.success() {
            return (outcome, Vec::new());
        }
        let flags = flags.iter().filter(|flag| !flag.starts_with("--force") && !flag.starts_with("--config"));
        let mapping =
            Outcome::of(bazel(&["mod", "dump_repo_mapping", ""]).args(&self.module_flags).args(flags)).json();
        let folders = repos.iter().map(|repo| match repo.strip_prefix("@@") {
            Some(canonical) => folder(canonical),
            None => folder(mapping[&repo[1..]].as_str().unwrap()),
        });
        (outcome, folders.collect())
    }
}
