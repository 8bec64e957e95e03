//! Fetches the external repositories of an unchanged Bazel workspace, without Bazel, through a cache
//! that workspaces, CI jobs and teammates share.
//!
//! ```no_run
//! # fn main() -> Result<(), repofetch::Error> {
//! let workspace = repofetch::Workspace::open(".", ["--repository_cache=/var/cache/repos"])?;
//! for repository in workspace.fetch(["@zlib"])? {
//!     println!("{}", repository.path().display());
//! }
//! # Ok(())
//! # }
//! ```
//!
//! [`Workspace`] fetches, prewarms and learns, and [`Cache`] looks after what is stored. Every call blocks, prints nothing,
//! and may be made from any thread that does not drive an async runtime.
//!
//! The default feature `cli` is the command, with the cache server. A library user can leave it out.
#![warn(missing_docs, unreachable_pub)]
// What only the command uses is checked where that is built.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod api;
mod archive;
mod bazel;
mod best_effort;
mod byte_text;
#[cfg(feature = "cli")]
mod cli;
mod closing;
mod config;
mod digest;
mod download;
mod failure;
mod fetch;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod gate;
mod git;
mod glob;
mod inputs;
mod installation;
mod interp;
mod interrupt;
mod label;
mod lenient_json;
mod net;
mod ops;
mod patch;
mod programs;
mod record_lock;
mod redact;
mod release;
mod remote;
mod report;
#[cfg(feature = "cli")]
mod serve;
mod state_file;
mod store;
mod tasks;
mod text;
mod tree;
mod wait;
mod workspace;

pub use api::{Cache, Cancellation, Error, ErrorKind, Event, Prewarmed, Repository, Workspace};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_command_line;
