//! Makes repositories ready: from the output base, the cache or the remote tier, or by running rules.

mod extension;
mod lookup;
mod options;
mod output_base;
mod recipe;
mod repository;
mod session;
mod unshared;

pub(crate) use self::options::Options;
pub(crate) use self::repository::Repo;
pub(crate) use self::session::{Attempt, Plan, Session};
