//! The user's Bazel: its hashes and its caches.
//!
//! We write the records that Bazel would have written, and Bazel checks them as its own. So a wrong hash is
//! only a miss, but an input that a record leaves out is a stale tree. When in doubt, nothing is written.

mod contents_cache;
mod copy;
mod flag_table;
mod flags;
mod format;
mod hand_over;
mod hash;
mod java_class;
mod obstacle;
mod output_base;
mod probe;
mod receiver;
mod record;
mod rule_message;
mod server;
mod spent;

pub(crate) use self::hand_over::{Delivery, hand_over};
pub(crate) use self::obstacle::Obstacle;
pub(crate) use self::receiver::{Made, Place, Prospect, Receiver};
pub(crate) use self::server::has_server;
pub(crate) use self::spent::forget_spent;

/// The folder of our own output base that holds what we know of Bazel.
const NOTES: &str = "bazel";
