//! Makes repositories ready: from the output base, the cache or the remote tier, or by running rules.

mod boundary;
mod contents;
mod downloads;
mod explain;
mod extension;
mod given;
mod in_use;
mod lookup;
mod options;
mod output_base;
mod prewarm;
mod recipe;
mod rehearsal;
mod remote_tier;
mod repo;
mod repository;
mod secrets;
mod session;
mod sharing;
mod status;
mod unshared;
mod vendor;

pub(crate) use self::boundary::has_boundary;
pub(crate) use self::contents::Change;
pub(crate) use self::explain::{Explanation, Nearest};
pub(crate) use self::in_use::InUse;
pub(crate) use self::options::Options;
pub(crate) use self::prewarm::{Remark, Warmed, prewarm};
pub(crate) use self::rehearsal::Verdict;
pub(crate) use self::repo::{Home, Repo};
pub(crate) use self::session::{Attempt, Plan, Session};
pub(crate) use self::status::{Standing, Status};
pub(crate) use self::vendor::Leftovers;
