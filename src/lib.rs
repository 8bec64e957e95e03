//! Fetches the external repositories of a Bazel workspace, without Bazel.
#![allow(dead_code)]

mod archive;
mod byte_text;
mod cli;
mod digest;
mod download;
mod fetch;
mod inputs;
mod interp;
mod interrupt;
mod label;
mod patch;
mod release;
mod remote;
mod report;
mod serve;
mod store;
mod tasks;
mod text;
mod tree;
mod workspace;

pub use cli::run_command_line;
