//! The limits of containers: folders that cannot be renamed, and few open files.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, Rlimit, setrlimit};

use crate::support::{Archive, Outcome, Server, Workspace, read, write};

/// Answers as an overlay file system does for a folder of a lower layer, which here is a repository that has `.lower`.
const OVERLAY: &str = r#"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

int rename(const char *from, const char *to) {
    char mark[4096];
    snprintf(mark, sizeof mark, "%s/.lower", from);
    if (strstr(from, "/external/") && access(mark, F_OK) == 0) {
        fputs("injected EXDEV\n", stderr);
        errno = EXDEV;
        return -1;
    }
    return renameat(AT_FDCWD, from, AT_FDCWD, to);
}
"#;

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "it needs LD_PRELOAD")]
fn a_repository_from_an_image_is_replaced_or_else_kept() {
    let mut workspace = Workspace::new();
    let (source, library) = (workspace.outside("overlay.c"), workspace.outside("overlay.so"));
    write(&source, OVERLAY);
    Outcome::of(Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&library, &source])).succeeds();
    workspace.set_env("LD_PRELOAD", library);
    let tree = workspace.rule("foo", "ctx.file('d/x', 'old')\nctx.symlink('d/x', 'link')").fetch("@foo");

    write(tree.join(".lower"), "");
    workspace
        .rule("foo", "fail('no network')")
        .run(&["fetch", "@foo"])
        .fails()
        .mentions("injected EXDEV")
        .mentions("no network");
    assert_eq!(read(tree.join("link")), "old");

    assert_eq!(read(workspace.rule("foo", "ctx.file('x', 'new')").fetch("@foo").join("x")), "new");
    assert!(!tree.join("d").exists());
}

#[test]
fn many_repositories_are_fetched_with_few_open_files() {
    let (workspace, server) = (Workspace::new(), Server::start());
    for number in 0..300 {
        let archive = Archive::of(&[("BUILD", ""), ("src/a.c", &number.to_string())]);
        workspace.http_archive(
            &format!("r{number}"),
            &server.serve(&format!("/{number}.tar.gz"), archive.tar_gz()),
            "",
        );
    }
    let mut command = workspace.command(&["fetch", "--all"]);
    let limit = Rlimit { current: Some(256), maximum: Some(256) };
    // SAFETY: between fork and exec this makes only a system call.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Nofile, limit)?)) };
    assert!(Outcome::of(&mut command).succeeds().omits("warning").paths().len() >= 300);
}
