//! Eviction. Nothing here removes what is leased, and a hit never comes here.
//!
//! | When | Module |
//! |---|---|
//! | `cache gc` and `cache remove` | [`collection`] |
//! | once a day, after a fetch | [`daily`] |
//! | as things are added | [`size_limit`], with its [`index`] |
//!
//! Each takes an [`inventory`], lets the [`policy`] choose, and has [`delete`] carry that out.
//! [`bazel_entries`] are evicted like ours, and [`hard_links`] tells how much room that frees.

mod bazel_entries;
mod bazel_names;
mod collection;
mod daily;
mod delete;
mod hard_links;
mod index;
pub(super) mod inventory;
pub(super) mod policy;
mod size_limit;

pub(crate) use self::collection::{Collected, Collection, Keep, Removed};
pub(crate) use self::daily::Sweep;
pub(crate) use self::inventory::{EntryInfo, Tally};
pub(crate) use self::policy::Mode;
pub(super) use self::size_limit::Bookkeeper;
