//! Makes repositories ready: from the output base, the cache or the remote cache, or by running rules.

mod bazel_rules;
mod boundary;
mod destination;
mod early_downloads;
mod extension;
mod given;
mod lookup;
mod marker;
mod open_files;
mod output_base;
mod own_destination;
mod recipe;
mod repo;
mod repository;
mod secrets;
mod session;
mod sharing;
mod steps;
mod vendored;
mod writable;

pub(crate) use self::destination::{Destination, LeftToBazel};
pub(crate) use self::extension::Evaluation;
pub(crate) use self::marker::{UnsharedTree, bazel_marker};
pub(crate) use self::output_base::OutputBase;
pub(crate) use self::recipe::{ATTRIBUTE, Recipe};
pub(crate) use self::repo::{Repo, Storage};
pub(crate) use self::secrets::Secrets;
pub(crate) use self::session::{Attempt, Plan, Session, is_left_to_bazel, needs_its_platform};
pub(crate) use self::vendored::{VENDOR_FILE, vendored_places};
