//! Real Bazel, of any release that `scripts/install-bazel` has installed.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::{Outcome, Release, is_alive, path_without_bazel, peers, wait_until};

/// A `.bzl` file whose rule `join` needs no toolchain. It writes its three `srcs` into the file `out`.
pub const JOIN: &str = r#"
def _impl(ctx):
    out = ctx.actions.declare_file("out")
    paths = [file.path for file in [out] + ctx.files.srcs]
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], arguments = paths, command = "cat $2 $3 $4 >$1")
    return DefaultInfo(files = depset([out]))

join = rule(_impl, attrs = {"srcs": attr.label_list(allow_files = True)})
"#;

/// Makes one ignored test for each release out of a `fn(&Bazel)`: `bazel_tests!(it_builds)` for 7, 8 and 9, or
/// `bazel_tests!(it_builds: bazel_8_3_1, bazel_9)`. CI installs the releases in `testdata/bazel-releases.txt`.
macro_rules! bazel_tests {
    ($test:ident) => {
        $crate::support::bazel_tests!($test: bazel_7, bazel_8, bazel_9);
    };
    ($test:ident: $($release:ident),+) => {
        mod $test {$(
            #[test]
            #[ignore = "needs real Bazel"]
            fn $release() {
                let release = stringify!($release).trim_start_matches("bazel_").replace('_', ".");
                super::$test(&$crate::support::Bazel::release(&release));
            }
        )+}
    };
}
pub(crate) use bazel_tests;

#[derive(Clone, Debug)]
pub struct Bazel {
    pub release: Release,
    /// Holds `bin/bazel-real`, a zip like the official program, and its unpacked files in `install`.
    pub folder: PathBuf,
}

impl Bazel {
    /// They make a short run quicker, and end a server that a killed test left behind.
    pub const STARTUP_FLAGS: [&str; 3] = [
        "--max_idle_secs=120",
        "--host_jvm_args=-XX:TieredStopAtLevel=1",
        "--host_jvm_args=-XX:+UseSerialGC",
    ];

    /// `name` is as for [`Release::named`].
    #[track_caller]
    pub fn release(name: &str) -> Self {
        let release = Release::named(name);
        let releases = env::var_os("BAZEL_RELEASES").map_or(peers::installed().join("bazel"), PathBuf::from);
        let bazel = Self { folder: releases.join(&release.version), release };
        assert!(bazel.program().is_file(), "this test needs real Bazel; run `scripts/install-bazel {name}`");
        bazel
    }

    /// A script that starts it.
    pub fn program(&self) -> PathBuf {
        self.folder.join("launcher/bazel")
    }

    /// A `PATH` on which `bazel` is this one.
    pub fn path(&self) -> OsString {
        let others = env::split_paths(path_without_bazel());
        env::join_paths([self.folder.join("launcher")].into_iter().chain(others)).unwrap()
    }

    /// With these, it loads a workspace without a registry, and without the rulesets that it would bring along.
    pub fn offline_flags(&self, scratch: &Path) -> Vec<String> {
        let mut flags = self.release.stand_ins(scratch);
        flags.push(match self.release.major {
            7 => "--noenable_workspace".to_owned(),
            _ => "--incompatible_autoload_externally=".to_owned(),
        });
        flags
    }
}

/// Ends the server of each output base below `scratch`.
pub(super) fn end_bazel_servers(scratch: &Path) {
    let files = walkdir::WalkDir::new(scratch).into_iter().flatten();
    for file in files.filter(|file| file.path().ends_with("server/server.pid.txt")) {
        let id = std::fs::read_to_string(file.path()).unwrap_or_default();
        let id = id.trim();
        // The file may have outlived its server, whose number is then free for any process.
        let arguments = Outcome::of(Command::new("ps").args(["-ww", "-o", "args=", "-p", id])).stdout;
        if arguments.contains(scratch.to_str().unwrap()) {
            let _ = kill_process(Pid::from_raw(id.parse().unwrap()).unwrap(), Signal::KILL);
            wait_until("Bazel's server ends", || !is_alive(id));
        }
    }
}
