//! The user's Bazel: its hashes and its caches.
//!
//! We write the records that Bazel would have written, and Bazel checks them as its own. So a wrong hash is
//! only a miss, but an input that a record leaves out is a stale tree. When in doubt, nothing is written.

mod bazel_tools;
mod caches;
mod contents_cache;
mod flag_table;
mod flags;
mod format;
mod hash;
mod hold;
mod in_place;
mod java_class;
mod obstacle;
mod output_base;
mod pins;
mod probe;
mod record;
mod rule_message;
mod server;
mod shared_inodes;

pub(crate) use self::caches::{Availability, BazelCaches, BazelLocation, Delivery};
pub(crate) use self::contents_cache::ContentsCache;
pub(crate) use self::flags::obstacles_in_flags;
pub(crate) use self::hold::{Hold, try_block_commands};
pub(crate) use self::in_place::{InPlace, Occasion};
#[cfg(any(test, fuzzing))]
pub(crate) use self::java_class::fuzz as fuzz_java_class;
pub(crate) use self::obstacle::Obstacle;
pub(crate) use self::output_base::BazelOutputBase;
pub(crate) use self::probe::{Trial, check_last_hand_over, trial};
