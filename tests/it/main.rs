//! Tests that go through the binary, one module for each area.

mod archives;
mod bzlmod;
mod command_line;
mod patches;
mod processes;
mod rc_files;
mod remote;
mod rules;
mod command_line;
mod eviction;
mod formats;
mod patches;
mod permissions;
mod pool;
mod processes;
mod rc_files;
mod recovery;
mod serve;
mod stress;
mod support;
mod workspace_file;
