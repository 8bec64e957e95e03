//! Makes repositories ready: from the output base, the cache or the remote tier, or by running rules.

mod boundary;
mod extension;
mod given;
mod lookup;
mod output_base;
mod recipe;
mod remote_tier;
mod repo;
mod repository;
mod secrets;
mod session;
mod sharing;
mod unshared;

pub(crate) use self::recipe::Recipe;
pub(crate) use self::repo::{Home, Repo};
pub(crate) use self::secrets::Secrets;
pub(crate) use self::session::{Attempt, Plan, Session, needs_its_platform};
pub(crate) use self::sharing::TRIAL;
