//! One run of each tool on one set of archives, in a directory of its own.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::corpus::Archive;
use crate::release::Release;

/// Its arguments are a name, a kind, a URL and a checksum.
const SHELL: &str = r#"curl -sfo $1.$2 $3; echo "$4  $1.$2" | sha256sum -c; mkdir $1; cd $1
case $2 in gz) tar -xzf ../$1.$2 ;; xz) xz -dcT0 ../$1.$2 | tar -x ;; zip) unzip -q ../$1.$2 ;; esac"#;

pub struct Round {
    binary: PathBuf,
    directory: PathBuf,
    names: Vec<String>,
}

impl Round {
    pub fn new(binary: &Path, scratch: &Path, server: &str, archives: &[Archive]) -> Result<Self> {
        let directory = tempfile::tempdir_in(scratch)?.keep();
        let mut module =
            "http_archive = use_repo_rule('@bazel_tools//tools/build_defs/repo:http.bzl', 'http_archive')\n"
                .to_owned();
        let (mut jobs, mut names) = (String::new(), Vec::new());
        for (index, Archive { kind, sha256, .. }) in archives.iter().enumerate() {
            let (name, url) = (format!("r{index}"), format!("{server}/{index}.tar.{kind}"));
            writeln!(module, "http_archive(name = '{name}', url = '{url}', sha256 = '{sha256}')")?;
            writeln!(jobs, "{name} {kind} {url} {sha256}")?;
            names.push(name);
        }
        for name in ["workspace", "shell"] {
            fs_err::create_dir(directory.join(name))?;
        }
        fs_err::write(directory.join("workspace/MODULE.bazel"), module)?;
        fs_err::write(directory.join("jobs"), jobs)?;
        fs_err::write(directory.join("loopback.cfg"), "allow 127.0.0.1\nblock *\n")?;
        Ok(Self { binary: binary.to_owned(), directory, names })
    }

    pub fn fetch(&self, output_base: &str) -> Result<f64> {
        timed(&mut self.repofetch("fetch", "cache", output_base)).map(|(seconds, _)| seconds)
    }

    /// With nothing cached, until `bazel`, which is of release 9, has every tree.
    pub fn prewarm(&self, bazel: &Path) -> Result<f64> {
        let mut command = self.repofetch("prewarm", "prewarm-cache", "prewarm");
        command.args(Release::named("9").stand_ins(&self.directory)).arg("--bazel").arg(bazel);
        let (seconds, summary) = timed(command.arg("--bazel_output_base=../bazel"))?;
        // The total is larger by the stand-ins, which Bazel always fetches itself.
        ensure!(summary.contains(&format!("will find {} of ", self.names.len())), "{summary}");
        Ok(seconds)
    }

    fn repofetch(&self, name: &str, cache: &str, output_base: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.args([name, "--ignore_all_rc_files", "--downloader_config=../loopback.cfg"]);
        command.args([format!("--repository_cache=../{cache}"), format!("--output_base=../{output_base}")]);
        command.args(self.names.iter().map(|name| format!("@{name}")));
        command.current_dir(self.directory.join("workspace"));
        command
    }

    pub fn shell(&self) -> Result<f64> {
        let mut command = Command::new("xargs");
        command.args([
            "-L1",
            &format!("-P{}", std::thread::available_parallelism()?),
            "sh",
            "-ec",
            SHELL,
            "sh",
        ]);
        command.stdin(std::fs::File::open(self.directory.join("jobs"))?);
        timed(command.current_dir(self.directory.join("shell"))).map(|(seconds, _)| seconds)
    }

    /// Both tools must have made as many files, with as many bytes.
    pub fn check(&self, output_base: &str) -> Result<()> {
        for name in &self.names {
            let ours = self.directory.join(output_base).join(format!("external/+http_archive+{name}"));
            ensure!(census(&ours)? == census(&self.directory.join("shell").join(name))?, "@{name} differs");
        }
        Ok(())
    }
}

fn census(tree: &Path) -> Result<(usize, u64)> {
    let (mut count, mut size) = (0, 0);
    for member in walkdir::WalkDir::new(tree) {
        let member = member?;
        if member.file_type().is_file() && member.file_name() != "REPO.bazel" {
            (count, size) = (count + 1, size + member.metadata()?.len());
        }
    }
    Ok((count, size))
}

/// The seconds that it takes, and what it prints.
pub fn timed(command: &mut Command) -> Result<(f64, String)> {
    rustix::fs::sync();
    let start = Instant::now();
    let output = command.env("no_proxy", "127.0.0.1").output()?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(
        output.status.success(),
        "{:?} failed: {}",
        command.get_program(),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok((seconds, String::from_utf8_lossy(&output.stdout).into_owned()))
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or(f64::NAN)
}
