//! Whatever is edited, evicted, killed or run at the same time, Bazel ends up with the trees of a Bazel that never met us.
//!
//! `REPOFETCH_ROUNDS` and `REPOFETCH_SEED` make a longer run, or another.

use std::os::unix::process::CommandExt;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process_group};

use super::{bazel_fetch, trees_of_bazel};
use crate::support::{Archive, Bazel, Registry, Running, Served, Server, Workspace, bazel_tests};

const REPOS: [&str; 5] = ["@lib", "@patched", "@reader", "@program", "@made"];
const ENDINGS: [&str; 6] = ["@lib+", "@lib~", "@patched", "@reader", "@program", "@made"];
const RAN: &str = "a rule ran";

const RULES: &str = r#"
load(":constants.bzl", "CONSTANT", "PROMISED")

EARLY = Label("@alias//:x")

def _finish(ctx, *parts):
    print("a rule ran")
    ctx.file("BUILD")
    ctx.file("below/plain", executable = False)
    ctx.symlink("BUILD", "absolute")
    ctx.execute(["sh", "-c", "echo > old; chmod 640 old; touch -t 200102030405 old; ln old same; ln -s old relative; mkdir -m 750 d"])
    ctx.file("x", repr([CONSTANT, ctx.attr.text] + list(parts)))
    return ctx.repo_metadata(reproducible = PROMISED) if hasattr(ctx, "repo_metadata") else None

def _reader(ctx):
    folder = ctx.path(Label("//:BUILD")).dirname.get_child("folder")
    ctx.watch(folder.get_child("perhaps"))
    names = sorted([path.basename for path in folder.get_child("listed").readdir()])
    return _finish(ctx, ctx.read(Label("//:data")), ctx.read(EARLY), names, folder.get_child("perhaps").exists, ctx.getenv("READ"))

def _program(ctx):
    tree = ctx.path(Label("//:BUILD")).dirname.get_child("folder", "watched")
    ctx.watch_tree(tree)
    ctx.symlink(Label("@lib//:x"), "link")
    ctx.execute(["sh", "-c", "pwd > where"])
    return _finish(ctx, ctx.execute(["sh", "-c", 'cat "$0"/below/*; echo "$DECLARED"', tree]).stdout, str(Label("@alias//:x")))

attrs = {"text": attr.string()}
plain = repository_rule(_finish, attrs = attrs)
reader = repository_rule(_reader, attrs = attrs)
program = repository_rule(_program, attrs = attrs, environ = ["DECLARED"])

def _ext(ctx):
    tag = ctx.modules[0].tags.tag[0]
    plain(name = "made", text = tag.text + ctx.read(Label("//:input")) + ctx.getenv("OF_EXTENSION", ""))
    [plain(name = "choice%d" % number, text = str(number)) for number in range(3)]
    reader(name = "reader")
    program(name = "program")
    return ctx.extension_metadata(reproducible = PROMISED)

ext = module_extension(_ext, tag_classes = {"tag": tag_class(attrs)})
"#;

/// Each setting has few values, so that earlier states come back and meet their old records.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct State([u8; 15]);

impl State {
    fn write(self, workspace: &Workspace, archive: &Served, registry: &str) {
        let [
            version,
            patch,
            data,
            input,
            constant,
            promised,
            alias,
            tag,
            listed,
            watched,
            perhaps,
            flag,
            read,
            declared,
            of_extension,
        ] = self.0;
        let module = format!(
            "bazel_dep(name = 'lib', version = '1.{version}')
ext = use_extension('//:rules.bzl', 'ext')
ext.tag(text = '{tag}')
use_repo(ext, 'made', 'reader', 'program', alias = 'choice{alias}')\n"
        );
        workspace.file("MODULE.bazel", module).http_archive("patched", archive, "patches = ['//:fix.patch']");
        workspace.file("fix.patch", format!("--- x\n+++ x\n@@ -1 +1 @@\n-plain\n+{patch}\n"));
        workspace.file("repofetch.repos", REPOS.join("\n"));
        workspace.file("data", data.to_string()).file("input", input.to_string()).file("rules.bzl", RULES);
        workspace.file("constants.bzl", format!("CONSTANT = {constant}\nPROMISED = {promised} != 2\n"));
        _ = std::fs::remove_dir_all(workspace.root.join("folder"));
        workspace
            .file(format!("folder/listed/{listed}"), "")
            .file("folder/watched/below/x", watched.to_string());
        if perhaps > 0 {
            workspace.file("folder/perhaps", perhaps.to_string());
        }
        let flag = ["", "--noincompatible_no_attr_license", "--nested_set_depth_limit=9"][usize::from(flag)];
        let variables = [("READ", read), ("DECLARED", declared), ("OF_EXTENSION", of_extension)];
        let variables = variables
            .iter()
            .filter(|(_, value)| *value > 0)
            .map(|(name, value)| format!(" --repo_env={name}={value}"));
        workspace.file(".bazelrc", format!("common {registry} {flag}{}\n", String::from_iter(variables)));
    }

    fn edit(&mut self, rng: &mut Rng) {
        let setting = &mut self.0[rng.usize(..self.0.len())];
        *setting = (*setting + rng.u8(1..3)) % 3;
    }
}

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

bazel_tests!(bazel_has_the_trees_of_a_bazel_that_never_met_us);
fn bazel_has_the_trees_of_a_bazel_that_never_met_us(bazel: &Bazel) {
    let server = Server::start();
    let registry = Registry::on(&server);
    for version in ["1.0", "1.1", "1.2"] {
        registry.module("lib", version, "", &[("BUILD", ""), ("x", version)]);
    }
    let archive = Archive::of(&[("x", "plain\n")])
        .executable("run", "")
        .with_mode("d/group", 0o664)
        .with_mode("fixed", 0o444);
    let archive =
        server.serve("/a.tar.gz", archive.hard_link("twin", "run").link("link", "d/group").tar_gz());
    let first = Workspace::new().with_bazel(bazel);
    let second = first.checkout("second").with_bazel(bazel);
    let alone = first.checkout("alone").with_cache("other-cache").with_bazel(bazel);
    let seed = number("REPOFETCH_SEED", bazel.release.major.into());
    let (mut rng, mut state) = (Rng::with_seed(seed), State::default());
    let mut change = |rng: &mut Rng, workspace: &Workspace| {
        (0..rng.u8(..3)).for_each(|_| state.edit(rng));
        state.write(workspace, &archive, &registry.flag());
        state
    };
    for round in 0..number("REPOFETCH_ROUNDS", 8) {
        let ours = if rng.u8(..4) == 0 { &second } else { &first };
        if ours.bazel_output_base().join("server").exists() && rng.u8(..3) == 0 {
            ours.bazel(if rng.bool() { &["clean", "--expunge"] } else { &["shutdown"] }).succeeds();
        }
        let prepared = change(&mut rng, ours);
        if rng.u8(..4) == 0 {
            // This leaves entries, of which Bazel then gets copies.
            ours.run(&[&["fetch"], &REPOS[..]].concat()).succeeds();
        }
        let disturbance = if round == 0 { None } else { DISTURBANCES.get(rng.usize(..4)).copied() };
        let mut left = prepare(ours, round > 0 && rng.bool(), disturbance, &mut rng);
        assert!(round > 0 || left == Some(0), "a new output base gets every tree");
        let limits = ["--repository_cache_ttl=0", "--repository_cache_max_size=100K"];
        if let Some(limit) = limits.get(rng.usize(..8)).filter(|_| round > 0) {
            ours.run(&["cache", "gc", limit]).succeeds();
            left = None;
        }
        let fetched = if round > 0 && rng.bool() { change(&mut rng, ours) } else { prepared };
        fetched.write(&alone, &archive, &registry.flag());
        let [runs, _] =
            [ours, &alone].map(|workspace| bazel_fetch(workspace, &REPOS).stderr.matches(RAN).count());
        let context = format!(
            "seed {seed}, round {round}, {disturbance:?}: prepared {prepared:?}, fetched {fetched:?}"
        );
        assert_eq!(trees_of_bazel(ours, &ENDINGS), trees_of_bazel(&alone, &ENDINGS), "{context}");
        if let Some(left) = left.filter(|_| fetched == prepared) {
            assert!(runs <= left, "Bazel ran {runs} rules, where the summary left it {left}; {context}");
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Disturbance {
    Kill,
    PlainBazel,
}

const DISTURBANCES: [Disturbance; 2] = [Disturbance::Kill, Disturbance::PlainBazel];

/// Runs `prewarm` or the launcher. Returns how many rules a summary says that Bazel will run, if there is one.
fn prepare(
    workspace: &Workspace,
    launches: bool,
    disturbance: Option<Disturbance>,
    rng: &mut Rng,
) -> Option<usize> {
    let words: &[&str] =
        if launches { &["bazel", "--nosystem_rc", "fetch", "--repo=@lib"] } else { &["prewarm", "--json"] };
    let running = Running::start(workspace.command(words).process_group(0));
    let Some(disturbance) = disturbance else {
        let outcome = running.finish().succeeds();
        // An edit after a hand-over does make Bazel pass over the trees.
        let is_expected = outcome.stderr.contains("so the definitions, flags or variables were others");
        assert!(is_expected || !outcome.stderr.contains("warning: repofetch"), "{outcome}");
        let report = (!launches).then(|| outcome.json())?;
        let reasons = report["platforms"][0]["bazel"]["left"].as_array().unwrap().iter();
        return Some(
            reasons.filter(|repo| !repo["reason"].as_str().unwrap().contains("local = True")).count(),
        );
    };
    std::thread::sleep(Duration::from_millis(rng.u64(..400)));
    match disturbance {
        Disturbance::Kill => {
            kill_process_group(Pid::from_raw(running.id().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
        }
        Disturbance::PlainBazel => {
            bazel_fetch(workspace, &REPOS);
            running.finish().succeeds();
        }
    }
    None
}
