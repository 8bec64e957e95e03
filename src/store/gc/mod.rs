//! Eviction. Nothing here removes what is leased, and a hit never comes here.
//!
//! | When | Module |
//! |---|---|
//! | `cache gc` and `cache remove` | [`collection`] |
//! | once a day, after a fetch | [`daily`] |
//! | as things are added | [`size_limit`], with its [`index`] |
//!
//! Each takes an [`inventory`], lets the [`policy`] choose, and has [`delete`] carry that out.
//! [`bazel_entries`] are evicted like ours, and what [`output_bases`] link to goes last.
//! When a check fails, [`damage`] drops the other entries that it affects.

mod bazel_cache;
mod bazel_entries;
mod bazel_hints;
mod collection;
mod daily;
mod damage;
mod delete;
mod disk_usage;
mod index;
mod inventory;
mod listing;
mod measure;
mod output_bases;
pub(super) mod policy;
mod size_limit;

pub(crate) use self::collection::{Collected, Collection, Keep, Removed};
pub(crate) use self::daily::Sweep;
pub(crate) use self::disk_usage::DiskUsage;
pub(crate) use self::inventory::Tally;
pub(crate) use self::listing::{BazelEntryInfo, DownloadInfo, EntryInfo};
pub(crate) use self::output_bases::OutputBases;
pub(crate) use self::policy::Mode;
pub(super) use self::size_limit::SizeTracker;
