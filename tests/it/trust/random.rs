//! Random edits, programs, users and evictions, after which each fetch is compared with one that has no cache.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use fastrand::Rng;

use crate::stress::{pick, setting};
use crate::support::{Archive, Outcome, Server, Workspace, snapshot, write};

const RULES: [(&str, &str); 5] = [
    (
        "base",
        "ctx.file('BUILD')\nctx.file('large', ctx.read(Label('//:one')) * 70000)\nctx.file('d/v', 'VERSION')",
    ),
    (
        "env",
        "ctx.file('x', ctx.getenv('CHOICE', 'unset'))\nif ctx.getenv('CHOICE') == 'a':\n    ctx.file('y', ctx.read(Label('//:two')))",
    ),
    (
        "derived",
        "ctx.file('copy', ctx.read(Label('@base//:large')))\nctx.file('v', ctx.read(Label('@base//:d/v')) + 'VERSION')",
    ),
    (
        "listing",
        "ctx.file('x', ' '.join(sorted([p.basename for p in ctx.path(Label('//:BUILD')).dirname.get_child('dir').readdir(watch = 'yes')])))",
    ),
    (
        "slow",
        "ctx.execute(['sh', '-c', ctx.os.environ.get('MEANWHILE', 'cat $0 > copy'), Label('//:two')])\nctx.file('v', 'VERSION')",
    ),
];

/// What a program may do to the repository at `$0`.
const VANDALS: [&str; 4] = [
    "mkdir $0/d/cache && touch $0/d/cache/new",
    "sed s/^/edited/ $0/d/v > $0/d/v.new && mv -f $0/d/v.new $0/d/v",
    "chmod u+w $0/large && echo more >> $0/large",
    "rm -f $0/d/v",
];

/// Edits of the file at `$0` while a rule runs. The second is undone.
const EDITS: [&str; 2] = [
    "echo edited >> $0; cat $0 > copy",
    "sleep 0.02; cat $0 > old; echo edited > $0; cat $0 > copy; cat old > $0; rm old",
];

const EXTENSION: &str = "\
repo = repository_rule(lambda ctx: ctx.file('x', ctx.attr.token), attrs = {'token': attr.string()})
def _impl(ctx):
    repo(name = 'private', token = ctx.os.environ['TOKEN'] + ctx.read(ctx.os.environ['HOME'] + '/.toolrc'))
    return ctx.extension_metadata(reproducible = True)
ext = module_extension(_impl)
";

/// Runs commands as the user `id`, if there is one.
struct Runner {
    id: Option<u32>,
}

impl Runner {
    #[track_caller]
    fn run(&self, workspace: &Workspace, program: impl AsRef<Path>, args: &[&str]) -> Outcome {
        let mut command = workspace.program(program.as_ref());
        if let Some(id) = self.id {
            chown(workspace.root.join("two"), Some(id), Some(id)).unwrap();
            command.uid(id).gid(id);
        }
        Outcome::of(command.args(args)).succeeds()
    }

    #[track_caller]
    fn repofetch(&self, workspace: &Workspace, args: &[&str]) -> Outcome {
        self.run(workspace, workspace.outside("repofetch"), &[&["--nosystem_rc"], args].concat())
    }
}

fn template(server: &Server) -> Workspace {
    let template = Workspace::new();
    template
        .file("one", "a")
        .file("two", "a")
        .file("dir/a", "")
        .file("build_file", "a")
        .file("ext.bzl", EXTENSION);
    template.append("MODULE.bazel", "use_repo(use_extension('//:ext.bzl', 'ext'), 'private')\n");
    RULES.iter().for_each(|(name, body)| _ = template.shared_rule(name, body));
    template.rule("linked", "ctx.symlink(ctx.path(Label('@base//:large')).realpath, 'link')");
    template.rule(
        "vandal",
        "victim = ctx.path(Label(ctx.getenv('VICTIM') + '//:large')).dirname\n\
         if ctx.execute(['sh', '-c', ctx.getenv('DEED'), victim]).return_code:\n    fail('it may not write')",
    );
    let archive = Archive::of(&[("d/v", "text")]).file("large", "a".repeat(70_000));
    template.http_archive("archive", &server.serve("/a.tar", archive.tar()), "build_file = '//:build_file'");
    // The build folder may be closed to other users.
    let (built, reachable) = (env!("CARGO_BIN_EXE_repofetch"), template.outside("repofetch"));
    if fs::hard_link(built, &reachable).is_err() {
        Outcome::of(Command::new("cp").arg(built).arg(&reachable)).succeeds();
    }
    fs::set_permissions(template.outside(""), Permissions::from_mode(0o777)).unwrap();
    template
}

fn compare_with_uncached_fetches(runner: &Runner, seed: u64) {
    let (mut random, server) = (Rng::with_seed(seed), Server::start());
    let template = template(&server);
    let mut workspaces = ["a", "b", "c"].map(|name| {
        let mut workspace = template.checkout(name);
        workspace.set_env("TOKEN", format!("secret-of-{name}"));
        write(workspace.home.join(".toolrc"), "secret-0");
        workspace
    });
    let output_bases = workspaces.each_ref().map(|workspace| workspace.output_base.clone());
    let spare = template.outside("spare.out");
    let in_spare = format!("--output_base={}", spare.display());

    // A link's target differs with the output base, but what it leads to may not.
    let contents = |root: &Path| -> Vec<_> {
        snapshot(root).into_keys().map(|path| (fs::read(root.join(&path)).unwrap(), path)).collect()
    };
    for step in 0..setting("STEPS", 80) {
        let workspace = &mut workspaces[random.usize(..3)];
        let (value, victim) =
            (pick(&mut random, &["a", "b", "c"]), pick(&mut random, &["@base", "@archive"]));
        _ = fs::remove_dir_all(&spare);
        match random.u8(..20) {
            0..3 => _ = workspace.file(pick(&mut random, &["one", "two", "build_file"]), value),
            3 => workspace.set_env("CHOICE", value),
            4 if fs::remove_file(workspace.root.join("dir").join(value)).is_ok() => {}
            4 => _ = workspace.file(format!("dir/{value}"), ""),
            5 => {
                let (name, body) = RULES[random.usize(..RULES.len())];
                workspace.shared_rule(name, &body.replace("VERSION", value));
            }
            6 => {
                let flags = [
                    "--repository_cache_ttl=0",
                    "--repository_cache_max_size=400K",
                    "--only=downloads",
                    "--only=contents",
                ];
                runner.repofetch(workspace, &["cache", "gc", pick(&mut random, &flags)]);
            }
            7 => _ = fs::remove_dir_all(&workspace.output_base),
            8 => write(workspace.home.join(".toolrc"), format!("secret-{value}")),
            // What a rule's program writes stays in its output base, as in Bazel. So it gets one of its own.
            9 | 10 => {
                let deed = format!("--repo_env=DEED={}", pick(&mut random, &VANDALS));
                runner.repofetch(
                    workspace,
                    &["fetch", "@vandal", &in_spare, &deed, &format!("--repo_env=VICTIM={victim}")],
                );
            }
            // A build writes into an entry itself. Only output bases that are new to it are promised to notice.
            11 => {
                let tree = runner.repofetch(workspace, &["fetch", victim]).paths().remove(0);
                runner.run(workspace, "sh", &["-c", pick(&mut random, &VANDALS), tree.to_str().unwrap()]);
                output_bases.iter().for_each(|output_base| _ = fs::remove_dir_all(output_base));
            }
            12 => {
                let edit = format!("--repo_env=MEANWHILE={}", pick(&mut random, &EDITS));
                runner.repofetch(workspace, &["fetch", "--force", "@slow", &edit]);
            }
            _ => {
                let mut repos =
                    ["@base", "@env", "@derived", "@listing", "@linked", "@archive", "@slow", "@private"];
                random.shuffle(&mut repos);
                let fetch = |flags: &[&str]| {
                    runner.repofetch(workspace, &[&["fetch"], &repos[..4], flags].concat()).paths()
                };
                let cached = fetch(&[pick(
                    &mut random,
                    &["--noforce", "--noforce", "--force", "--repository_cache_max_size=600K"],
                )]);
                let fresh = fetch(&["--repository_cache=", &in_spare]);
                assert_eq!(cached.len(), 4);
                for (cached, fresh) in cached.iter().zip(&fresh) {
                    assert!(
                        contents(cached) == contents(fresh),
                        "seed {seed}, step {step}: {cached:?} is stale"
                    );
                }
                assert!(
                    snapshot(&workspace.cache).values().all(|text| !text.contains("secret-")),
                    "seed {seed}, step {step}"
                );
            }
        }
    }
}

#[test]
fn every_fetch_gives_what_a_fetch_without_a_cache_gives() {
    compare_with_uncached_fetches(&Runner { id: None }, setting("SEED", 1));
}

/// Modes stop such a user, and not root. If the tests do not run as root, it is whoever runs them.
#[test]
fn every_fetch_of_an_ordinary_user_gives_what_a_fetch_without_a_cache_gives() {
    let id = rustix::process::geteuid().is_root().then_some(61_001);
    compare_with_uncached_fetches(&Runner { id }, setting("SEED", 1) + 1000);
}
