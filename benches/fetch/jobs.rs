//! Times a team's six jobs on a made-up app, to the end of Bazel's analysis, with Bazel alone and behind the launcher.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::release::Release;
use crate::round::{median, timed};
use crate::{RUNS, corpus, server};

const PACKAGES: u64 = 400;
const LATENCY: Duration = Duration::from_millis(50);
const JOBS: [&str; 6] = ["cold", "team", "restored", "checkout", "bump", "small"];

/// A CI service is taken to transfer a saved cache at this many bytes a second.
const TRANSFER_RATE: f64 = 100e6;

const ALL: &str = "//:all_packages";
const SMALL: &str = "//:few_packages";

/// The files of the app, before and after one package has changed its version.
struct App {
    files: BTreeMap<&'static str, String>,
    bumped_lock: String,
}

/// A machine with Bazel and nothing cached. Each has the same paths, as CI runners do.
struct Runner<'a> {
    root: PathBuf,
    bazel: &'a Path,
    binary: &'a Path,
    app: &'a App,
}

/// `repofetch serve`, which ends when this is dropped.
struct TeamCache(Child);

/// The seconds of each run, by job and by who ran it.
type Times = BTreeMap<(&'static str, &'static str), Vec<f64>>;

pub fn run(binary: &Path, bazel: &Path, scratch: &Path) -> Result<()> {
    let mut app = App::new()?;
    let (_server, team_flag) = TeamCache::start(binary, &scratch.join("team"))?;
    let saved = |who: &str| scratch.join(format!("{who}.tar.zst"));

    // What a team commits, saves and uploads.
    let first = Runner::new(scratch, bazel, binary, &app)?;
    first.analyse("main", None, ALL)?;
    first.save_cache(&saved("bazel"))?;
    first.repofetch(&["learn", ALL])?;
    first.repofetch(&["learn", SMALL])?;
    let list = fs_err::read_to_string(first.root.join("main/repofetch.repos"))?;
    app.files.insert("repofetch.repos", list);
    let runner = || Runner::new(scratch, bazel, binary, &app);
    runner()?.repofetch(&["prewarm", &team_flag, "--remote_repository_cache_upload"])?;
    let earlier = runner()?;
    earlier.analyse("main", Some(&[]), ALL)?;
    earlier.repofetch(&["cache", "gc", "--keep_workspace=.", "--thin"])?;
    earlier.save_cache(&saved("launcher"))?;

    let mut times = Times::new();
    for _ in 0..RUNS {
        for (who, flags) in [("bazel", None), ("launcher", Some(&[][..]))] {
            let mut note = |job, seconds| times.entry((job, who)).or_default().push(seconds);
            let machine = runner()?;
            note("cold", machine.analyse("main", flags, ALL)?);
            if flags.is_none() {
                note("floor", machine.analyse("main", None, ALL)?);
            }
            machine.check_out("second")?;
            note("checkout", machine.analyse("second", flags, ALL)?);
            fs_err::write(machine.root.join("main/packages.lock"), &app.bumped_lock)?;
            note("bump", machine.analyse("main", flags, ALL)?);
            let machine = runner()?;
            note("restored", machine.restore_cache(&saved(who))? + machine.analyse("main", flags, ALL)?);
            note("small", runner()?.analyse("main", flags, SMALL)?);
            if flags.is_some() {
                note("team", runner()?.analyse("main", Some(&[&team_flag]), ALL)?);
            }
        }
    }
    report(&times);
    Ok(())
}

fn report(times: &Times) {
    // Bazel alone has no use for the team's cache, so that job is as the cold one.
    let seconds = |job, who| median(times.get(&(job, who)).unwrap_or(&times[&("cold", who)]).clone());
    println!("jobs: with nothing to fetch, Bazel takes {:.1} s", seconds("floor", "bazel"));
    for job in JOBS {
        let (bazel, launcher) = (seconds(job, "bazel"), seconds(job, "launcher"));
        println!("  {job:8} Bazel {bazel:.1} s, launcher {launcher:.1} s, ratio {:.2}", launcher / bazel);
    }
}

impl App {
    fn new() -> Result<Self> {
        // After the packages come the bumped one and the toolchain.
        let mut archives = corpus::many(PACKAGES + 1, 30)?;
        archives.push(corpus::tar_gz(PACKAGES + 1, 5_000)?);
        let (url, archives) = server::start(archives, LATENCY)?;
        let source = |index: u64| (format!("{url}/{index}.tar.gz"), &archives[index as usize].sha256);
        let line = |name: &str, index| format!("{name} {} {}\n", source(index).0, source(index).1);
        let rest: String = (1..PACKAGES).map(|index| line(&format!("package{index}_1.0"), index)).collect();
        let (toolchain_url, toolchain_sha256) = source(PACKAGES + 1);
        let module = format!(
            "toolchain = use_repo_rule('//:packages.bzl', 'toolchain')\n\
             toolchain(name = 'toolchain', url = '{toolchain_url}', sha256 = '{toolchain_sha256}')\n\
             use_repo(use_extension('//:packages.bzl', 'packages'), 'hub')\n"
        );
        let build = "platform(name = 'here')\n\
                     filegroup(name = 'all_packages', srcs = ['@hub//:all'])\n\
                     filegroup(name = 'few_packages', srcs = ['@hub//:few'])\n";
        let files = BTreeMap::from([
            ("MODULE.bazel", module),
            ("BUILD", build.to_owned()),
            ("packages.bzl", include_str!("packages.bzl").to_owned()),
            ("packages.lock", line("package0_1.0", 0) + &rest),
            ("loopback.cfg", "allow 127.0.0.1\nblock *\n".to_owned()),
        ]);
        Ok(Self { files, bumped_lock: line("package0_2.0", PACKAGES) + &rest })
    }
}

impl<'a> Runner<'a> {
    fn new(scratch: &Path, bazel: &'a Path, binary: &'a Path, app: &'a App) -> Result<Self> {
        let root = scratch.join("runner");
        if root.exists() {
            fs_err::rename(&root, tempfile::tempdir_in(scratch)?.keep())?;
        }
        fs_err::create_dir_all(root.join("home"))?;
        let runner = Self { root, bazel, binary, app };
        runner.check_out("main")?;
        Ok(runner)
    }

    fn check_out(&self, name: &str) -> Result<()> {
        let checkout = self.root.join(name);
        fs_err::create_dir(&checkout)?;
        for (file, text) in &self.app.files {
            fs_err::write(checkout.join(file), text)?;
        }
        let rc = format!(
            "startup --output_base={}.base\n\
             common --repository_cache={} --downloader_config=loopback.cfg --incompatible_autoload_externally= {}\n\
             build --host_platform=//:here --platforms=//:here\n",
            checkout.display(),
            self.root.join("cache").display(),
            Release::named("9").stand_ins(&self.root).join(" "),
        );
        Ok(fs_err::write(checkout.join(".bazelrc"), rc)?)
    }

    /// Times a command in a checkout, and then ends Bazel's server.
    fn time(&self, checkout: &str, program: &Path, words: &[&str]) -> Result<f64> {
        let bazels = self.bazel.parent().context("Bazel is in no directory")?;
        let command = |program: &Path, words: &[&str]| {
            let mut command = Command::new(program);
            command.args(words).current_dir(self.root.join(checkout)).env_clear();
            command.env("HOME", self.root.join("home")).env("USER", "runner");
            command.env("PATH", format!("{}:/usr/bin:/bin", bazels.display()));
            command
        };
        let seconds = timed(&mut command(program, words));
        timed(&mut command(self.bazel, &["shutdown"]))?;
        Ok(seconds?.0)
    }

    fn repofetch(&self, words: &[&str]) -> Result<f64> {
        self.time("main", self.binary, words)
    }

    /// With `launcher_flags`, even empty ones, Bazel runs behind the launcher.
    fn analyse(&self, checkout: &str, launcher_flags: Option<&[&str]>, target: &str) -> Result<f64> {
        let build = ["build", "--nobuild", target];
        match launcher_flags {
            None => self.time(checkout, self.bazel, &build),
            Some(flags) => self.time(checkout, self.binary, &[flags, &["bazel"], &build].concat()),
        }
    }

    fn save_cache(&self, file: &Path) -> Result<()> {
        timed(Command::new("tar").args(["--zstd", "-cf"]).arg(file).arg("cache").current_dir(&self.root))?;
        Ok(())
    }

    /// Returns the seconds that it takes to transfer a saved cache and to unpack it.
    fn restore_cache(&self, file: &Path) -> Result<f64> {
        let (seconds, _) =
            timed(Command::new("tar").args(["--zstd", "-xf"]).arg(file).current_dir(&self.root))?;
        Ok(seconds + fs_err::metadata(file)?.len() as f64 / TRANSFER_RATE)
    }
}

impl TeamCache {
    /// Returns the server, and the flag that names it.
    fn start(binary: &Path, directory: &Path) -> Result<(Self, String)> {
        let mut command = Command::new(binary);
        command.args(["serve", "--listen=127.0.0.1:0", "--dir"]).arg(directory);
        let mut server = Self(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?);
        let mut url = String::new();
        BufReader::new(server.0.stdout.as_mut().context("the server has no output")?).read_line(&mut url)?;
        let (_, address) = url.trim().split_once("://").context("the server did not start")?;
        let flag = format!("--remote_repository_cache=grpc://{address}");
        Ok((server, flag))
    }
}

impl Drop for TeamCache {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
