//! Flags, help, output and exit codes.

use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use crate::support::{Archive, Outcome, Server, Workspace, read, wait_until, write};

fn with_two_repositories() -> Workspace {
    let workspace = Workspace::new();
    workspace.shared_rule("one", "ctx.file('x', '1')").rule("two", "ctx.file('x', '2')");
    workspace
}

#[test]
fn prints_one_folder_for_each_name_in_order() {
    let workspace = with_two_repositories();
    let first = workspace.run(&["fetch", "@two", "--repo=@one", "@one", "@two"]).succeeds();
    let texts: Vec<_> = first.paths().iter().map(|folder| read(folder.join("x"))).collect();
    assert_eq!(texts, ["2", "1", "2", "1"]);
    first.mentions("fetched @@+make+one in ").mentions("2 repositories in ").omits("\x1b");
    workspace.run(&["fetch", "--all"]).succeeds().mentions("1 hit").mentions("1 up to date");
}

#[test]
fn json_tells_of_successes_and_failures() {
    let workspace = with_two_repositories();
    workspace.rule("bad", "fail('no luck')");
    let result = workspace.run(&["fetch", "--json", "-k", "@bad", "@one", "@two"]).fails().json();
    let [bad, one, two] = &result["repositories"].as_array().unwrap()[..] else { panic!("{result}") };
    assert_eq!(bad["outcome"], "failed");
    assert!(bad["error"].as_str().unwrap().contains("no luck"), "{bad}");
    assert_eq!(
        (&one["outcome"], &one["shared"], &two["shared"]),
        (&"fetched".into(), &true.into(), &false.into())
    );
    assert_eq!(read(format!("{}/x", one["path"].as_str().unwrap())), "1");
}

#[test]
fn a_failure_prints_no_folder_that_could_be_taken_for_another() {
    let workspace = with_two_repositories();
    workspace.rule("bad", "fail('no luck')");
    let outcome = workspace.run(&["fetch", "--keep_going", "@bad", "@one"]).fails();
    assert_eq!(outcome.stdout, "");
    outcome.mentions("no luck").mentions("1 fetched, 1 failed");
}

#[test]
fn quiet_leaves_only_the_result() {
    let outcome = with_two_repositories().run(&["fetch", "--quiet", "@one"]).succeeds();
    assert_eq!((outcome.paths().len(), outcome.stderr.as_str()), (1, ""));
}

#[test]
fn colour_and_bars_can_be_asked_for() {
    let workspace = Workspace::new();
    workspace.rule(
        "slow",
        "ctx.report_progress('dozing')\nctx.execute(['sh', '-c', 'until [ -e ../go ]; do sleep 0.05; done'])",
    );
    let running = workspace.spawn(&["fetch", "@slow", "--color=yes", "--curses=yes"]);
    wait_until("the board is drawn", || running.stderr().contains("0/1"));
    write(workspace.output_base.join("external/go"), "");
    let outcome = running.finish().succeeds().mentions("\x1b[32m");
    let (_, after_last_erase) = outcome.stderr.rsplit_once("\x1b[J").unwrap();
    assert!(!after_last_erase.contains("0/1"), "{outcome}");
}

#[test]
fn switches_take_bazels_spellings_and_the_last_wins() {
    let workspace = with_two_repositories();
    workspace.fetch("@one");
    for (flags, outcome) in [
        (&["--force"][..], "fetched"),
        (&["--force", "--noforce"], "hit"),
        (&["--force=false", "--experimental_force=yes"], "fetched"),
        (&["--force=1", "--noexperimental_force"], "hit"),
    ] {
        workspace.run(&[&["fetch", "@one"], flags].concat()).succeeds().mentions(&format!("{outcome} @@"));
    }
    workspace.run(&["fetch", "@one", "--force=maybe"]).exits_with(2).mentions("true or false");
}

#[test]
fn mistakes_in_the_call_exit_with_2() {
    let workspace = with_two_repositories();
    workspace.run(&["fetch", "@one", "--repo_evn=A=1"]).exits_with(2).mentions("--repo_env");
    workspace.run(&["fetch", "@one", "--registry"]).exits_with(2).mentions("needs a value");
    workspace.run(&["fetch", "@one", "--noregistry"]).exits_with(2);
    workspace.run(&["fetch", "@one", "--all"]).exits_with(2);
    for malformed in [
        "--credential_helper=a/b",
        "--allow_yanked_versions=a",
        "--bazel_version=6.5.0",
        "--http_timeout_scaling=-1",
    ] {
        workspace
            .run(&["fetch", "@one", malformed])
            .exits_with(2)
            .mentions(malformed.split('=').next().unwrap());
    }
    workspace.run(&["explain"]).exits_with(2).mentions("name a repository");
    workspace.run(&["fech"]).exits_with(2).mentions("'fetch'");
    Outcome::of(workspace.command(&["fetch", "@one"]).current_dir(&workspace.home))
        .exits_with(2)
        .mentions("--workspace");
}

#[test]
fn flags_may_come_before_the_subcommand() {
    let workspace = with_two_repositories();
    let outcome = workspace.run(&["--output_base", "list", "fetch", "@one"]).succeeds();
    assert!(outcome.paths()[0].starts_with(workspace.root.join("list/external")), "{outcome}");
}

#[test]
fn the_default_cache_is_bazels_and_the_output_base_is_not() {
    let workspace = with_two_repositories();
    let folder = workspace.run(&["fetch", "@one", "--nohome_rc"]).succeeds().paths().remove(0);
    let in_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let user_root = workspace.home.join(in_home).join("bazel/_bazel_test");
    assert!(folder.starts_with(user_root.join("repofetch")), "{folder:?}");
    assert!(folder.canonicalize().unwrap().starts_with(user_root.join("cache/repos/v1/contents")));
}

#[test]
fn an_empty_cache_flag_turns_the_cache_off() {
    let workspace = with_two_repositories();
    let outcome = workspace.run(&["fetch", "@one", "--repository_cache="]).succeeds();
    assert_eq!(read(outcome.paths()[0].join("x")), "1");
    assert!(!workspace.cache.exists());
}

#[test]
fn paths_may_have_spaces_accents_and_links() {
    let (server, workspace) = (Server::start(), Workspace::in_folder_named("é t é #"));
    workspace.http_archive("a", &server.serve("/a.zip", Archive::of(&[("x", "1")]).zip()), "");
    workspace.file("deep/er/BUILD", "");
    for (link, target) in
        [("to cache", &workspace.cache), ("to home", &workspace.home), ("to root", &workspace.root)]
    {
        std::fs::create_dir_all(target).unwrap();
        symlink(target, workspace.outside(link)).unwrap();
    }
    let direct = workspace.run(&["fetch", "@a", "--output_base="]).succeeds().mentions("fetched");
    let mut command = workspace.command(&["fetch", "@a", "--output_base=", "--repository_cache=../to cache"]);
    command.current_dir(workspace.outside("to root/deep/er")).env("HOME", workspace.outside("to home"));
    let linked = Outcome::of(&mut command).succeeds().mentions("hit");
    assert_eq!(direct.paths(), linked.paths());
    assert_eq!(read(linked.paths()[0].join("x")), "1");
}

#[test]
fn closed_pipes_do_not_stop_a_fetch() {
    let workspace = with_two_repositories();
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let status = workspace.command(&["fetch", "@one"]).stdout(closed()).stderr(closed()).status().unwrap();
    assert_eq!(status.code(), Some(0));
    workspace.run(&["fetch", "@one"]).mentions("hit");
}

#[test]
fn every_command_has_help_with_examples_and_a_manual_page() {
    let workspace = Workspace::new();
    workspace.file(".bazelrc", "import %workspace%/absent");
    let help = workspace.run(&["--help"]).succeeds().mentions("Exit codes").stdout;
    workspace.run(&["man", "pages"]).succeeds();
    let reference = read(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md"));
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|line| line[2..].split(' ').next())
        .filter(|name| !["", "help"].contains(name))
        .collect();
    assert!(commands.contains(&"fetch"), "{help}");
    for command in commands {
        workspace.run(&[command, "--help"]).succeeds().mentions("Examples:");
        assert!(read(workspace.root.join(format!("pages/repofetch-{command}.1"))).contains(".SH SYNOPSIS"));
        assert!(reference.contains(&format!("`{command}")), "docs/commands.md lacks {command}");
    }
}

#[test]
fn bash_completes_flags() {
    let script = Workspace::new().run(&["completions", "bash"]).succeeds().stdout;
    let ask = "eval \"$(cat $0)\"; COMP_WORDS=(repofetch fetch --dist); COMP_CWORD=2; \
               _repofetch repofetch --dist fetch; echo \"${COMPREPLY[*]}\"";
    let file = tempfile::NamedTempFile::new().unwrap();
    write(&file, script);
    assert_eq!(Outcome::of(Command::new("bash").args(["-c", ask]).arg(file.path())).stdout, "--distdir\n");
}

#[test]
fn the_flag_reference_is_current() {
    let made =
        Workspace::new().run(&["man", "--markdown"]).succeeds().mentions("`--keep_going`, `-k`").stdout;
    let page = read(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/flags.md"));
    assert!(made == page, "run `cargo run -- man --markdown > docs/flags.md`");
}
