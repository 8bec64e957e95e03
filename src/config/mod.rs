//! Turns flags and rc files into settings. It prints nothing, and knows no terminal.

mod arguments;
mod bazel;
mod bazel_flags;
mod bazel_line;
mod flags;
mod hints;
mod ignored;
mod invocation;
mod library;
mod options;
mod origin;
mod output_flags;
mod places;
mod rc;
mod remote_flags;
mod spelling;
mod target;
mod usage;
mod values;
mod workspace_flags;

pub(crate) use self::arguments::{Launcher, REPOS, parse, parse_launch, place_of_launcher};
pub(crate) use self::bazel::BazelOptions;
pub(crate) use self::bazel_flags::{BazelFlag, BazelFlags, bazel_boolean};
pub(crate) use self::bazel_line::BazelLine;
pub(crate) use self::flags::{CacheFlags, DirectoryFlag, RcFlags};
pub(crate) use self::invocation::Invocation;
pub(crate) use self::library::options_in;
pub(crate) use self::options::Options;
pub(crate) use self::output_flags::{OutputFlags, When};
#[cfg(any(test, fuzzing))]
pub(crate) use self::rc::fuzz as fuzz_rc;
pub(crate) use self::rc::{GENERATED, quote};
pub(crate) use self::remote_flags::ConnectionFlags;
pub(crate) use self::target::{RunBazel, Target};
pub(crate) use self::usage::Usage;
pub(crate) use self::values::{parse_duration, parse_size};
pub(crate) use self::workspace_flags::WorkspaceFlags;
