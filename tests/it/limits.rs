//! Limits of the process and of Starlark end a fetch with an error, and never with a crash.

use crate::support::{Outcome, Server, Workspace, noise};

fn fetch_under(limit: &str, workspace: &Workspace) -> Outcome {
    let script = format!(r#"ulimit -c 0; ulimit {limit}; exec "$0" --nosystem_rc fetch @foo"#);
    Outcome::of(workspace.program("sh").args(["-c", &script, env!("CARGO_BIN_EXE_repofetch")]))
}

#[test]
fn a_file_that_is_too_large_is_an_error_and_still_a_signal_to_a_program() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let file = server.serve("/f", noise(1, 2 << 20));
    workspace.rule("foo", &format!("ctx.download('{}', 'f', '{}')", file.url, file.sha256));
    fetch_under("-f 1024", &workspace).fails().mentions("File too large");
    workspace
        .rule("foo", "fail(ctx.execute(['sh', '-c', 'head -c 2000000 /dev/zero >f; kill -l $?']).stdout)");
    fetch_under("-f 1024", &workspace).fails().mentions("XFSZ");
}

#[test]
fn a_range_is_too_long_to_be_arguments() {
    let workspace = Workspace::new();
    workspace.rule("foo", "numbers = range((1 << 28) + 1)\nmax(*numbers)");
    fetch_under("-v 4000000", &workspace).fails().mentions("foo.bzl:3").mentions("the limit is 268435456");
}

#[test]
#[cfg(target_os = "linux")]
fn a_lack_of_memory_is_an_error() {
    let workspace = Workspace::new();
    workspace
        .rule("foo", "kept, text = [], 'a' * 100000\n[kept.append(text + str(n)) for n in range(100000)]");
    fetch_under("-v 1500000", &workspace)
        .fails()
        .mentions("too much memory")
        .mentions("foo")
        .omits("panicked");
}
