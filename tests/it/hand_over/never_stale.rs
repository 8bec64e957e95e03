//! Whatever is edited, evicted or killed, Bazel ends up with the trees of a Bazel that never met us.
//!
//! `REPOFETCH_ROUNDS` and `REPOFETCH_SEED` make a longer run, or another.

use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use super::{bazel_fetch, trees_of_bazel};
use crate::support::{Archive, Bazel, Registry, Served, Server, Workspace, bazel_tests};

const REPOS: [&str; 5] = ["@lib", "@patched", "@reader", "@program", "@made"];
const ENDINGS: [&str; 6] = ["@lib+", "@lib~", "@patched", "@reader", "@program", "@made"];
const RAN: &str = "a rule ran";

const RULES: &str = r#"
load(":constants.bzl", "CONSTANT", "PROMISED")

EARLY = Label("@alias//:x")

def _finish(ctx, *parts):
    print("a rule ran")
    ctx.file("BUILD")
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
    let archive = server.serve("/a.tar.gz", Archive::of(&[("x", "plain\n")]).executable("run", "").tar_gz());
    let ours = Workspace::new().with_bazel(bazel);
    let alone = ours.checkout("alone").with_cache("other-cache").with_bazel(bazel);
    let seed = number("REPOFETCH_SEED", bazel.release.major.into());
    let (mut rng, mut state) = (Rng::with_seed(seed), State::default());
    let mut change = |rng: &mut Rng, workspace: &Workspace| {
        (0..rng.u8(..3)).for_each(|_| state.edit(rng));
        state.write(workspace, &archive, &registry.flag());
        state
    };
    for round in 0..number("REPOFETCH_ROUNDS", 8) {
        if round > 0 && rng.u8(..3) == 0 {
            ours.bazel(if rng.u8(..3) == 0 { &["clean", "--expunge"] } else { &["shutdown"] }).succeeds();
        }
        let prewarmed = change(&mut rng, &ours);
        let prewarm = ours.spawn(&[&["prewarm", "--json"], &REPOS[..]].concat());
        // How many rules the summary says that Bazel will run, for as long as nothing else happens.
        let mut left = None;
        if round > 0 && rng.u8(..4) == 0 {
            std::thread::sleep(Duration::from_millis(rng.u64(..400)));
            prewarm.signal(Signal::KILL);
        } else {
            let report = prewarm.finish().succeeds().json();
            let reasons = report["platforms"][0]["bazel"]["left"].as_array().unwrap().iter();
            left = Some(
                reasons.filter(|repo| !repo["reason"].as_str().unwrap().contains("local = True")).count(),
            );
        }
        assert!(round > 0 || left == Some(0), "a new output base gets every tree");
        let limits = ["--repository_cache_ttl=0", "--repository_cache_max_size=100K"];
        if let Some(limit) = limits.get(rng.usize(..8)).filter(|_| round > 0) {
            ours.run(&["cache", "gc", limit]).succeeds();
            left = None;
        }
        let fetched = if round > 0 && rng.bool() { change(&mut rng, &ours) } else { prewarmed };
        fetched.write(&alone, &archive, &registry.flag());
        let [runs, _] =
            [&ours, &alone].map(|workspace| bazel_fetch(workspace, &REPOS).stderr.matches(RAN).count());
        let context = format!("seed {seed}, round {round}: prewarmed {prewarmed:?}, fetched {fetched:?}");
        assert_eq!(trees_of_bazel(&ours, &ENDINGS), trees_of_bazel(&alone, &ENDINGS), "{context}");
        if let Some(left) = left.filter(|_| fetched == prewarmed) {
            assert!(runs <= left, "Bazel ran {runs} rules, where the summary left it {left}; {context}");
        }
    }
}
