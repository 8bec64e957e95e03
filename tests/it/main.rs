//! Tests that go through the binary, one module for each area.

mod archives;
mod patches;
mod command_line;
mod processes;
mod rc_files;
mod serve;
mod support;
