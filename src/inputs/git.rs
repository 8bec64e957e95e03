//! The settings of a user's git that can change the files that it writes.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// Settings are recorded in groups, so that a tree depends only on those that could have shaped it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum GitSetting {
    /// Line ends, links, attributes and the hooks of any checkout.
    Checkout,
    Submodules,
    /// What `git apply` does about white space.
    Apply,
    /// A filter that attributes name, such as `lfs`.
    Filter(String),
}

impl GitSetting {
    /// The value of any group that the user has left as git has it.
    pub(crate) fn untouched() -> Digest {
        Digest::of("git's defaults")
    }
}

impl fmt::Display for GitSetting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Checkout => f.write_str("git setup for line ends, links, attributes and hooks"),
            Self::Submodules => f.write_str("git setup for submodules"),
            Self::Apply => f.write_str("git setup for applying patches"),
            Self::Filter(name) => write!(f, "git setup for the filter {name}"),
        }
    }
}
