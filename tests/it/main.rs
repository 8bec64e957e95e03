//! Tests that go through the binary, one module for each area.

mod archives;
mod builtin_rules;
mod bzlmod;
mod command_line;
mod downloads;
mod eviction;
mod formats;
mod git;
mod handoff;
mod https;
mod inspect;
mod manual;
mod patches;
mod permissions;
mod pool;
mod prewarm;
mod processes;
mod rc_files;
mod recovery;
mod remote;
mod rules;
mod serve;
mod stress;
mod support;
mod with_bazel;
mod workspace_file;
