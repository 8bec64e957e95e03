//! Tests that go through the binary, one module for each area.

mod archives;
mod bzlmod;
mod command_line;
mod patches;
mod processes;
mod rc_files;
mod remote;
mod rules;
mod serve;
mod support;
mod workspace_file;
