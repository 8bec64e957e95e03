//! Why Bazel will have to fetch a repository itself.

use std::io;
use std::sync::Arc;

use crate::fetch::LeftToBazel;

/// An obstacle displays as a clause that follows the names of the repositories.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("--nohand_over is set")]
    TurnedOff,
    #[error("{0}")]
    NoBazel(String),
    #[error("the trees are for another platform")]
    OtherPlatform,
    #[error("Bazel {0} keeps its records in a form that repofetch does not know")]
    UnknownFormat(String),
    #[error("how Bazel {0} keeps its records is not known until `repofetch prewarm` has tried it")]
    NotProbed(String),
    #[error("the trial run that shows how Bazel {0} keeps its records failed: {1}")]
    ProbeFailed(String, String),
    #[error("repofetch cannot follow --{0}, under which Bazel may make other trees")]
    Flag(String),
    #[error("Bazel is built for {0}, and repofetch for another CPU")]
    OtherCpu(&'static str),
    #[error("Bazel fills its remote repo contents cache only with the trees that it makes itself")]
    RemoteContentsCache,
    #[error("the rule has local = True, so Bazel always runs it")]
    Local,
    #[error("the rule loads a file that only Bazel can write")]
    OtherCode,
    #[error("Bazel's hash of the attribute {0} is not known")]
    Attribute(String),
    #[error("the rule uses @{0}, which it cannot see, and Bazel then runs it every time")]
    NotVisible(String),
    #[error("Bazel cannot check the {0}: {1}")]
    Input(String, String),
    #[error("Bazel's output base is not known; give --output_base in a startup line of .bazelrc")]
    NoOutputBase,
    #[error("{holder} is using Bazel's {what}")]
    Busy { holder: String, what: &'static str },
    #[error("a Bazel server is running, and may remember an older tree")]
    ServerRemembers,
    /// The reason is one that a fetch gave.
    #[error("{0}")]
    Other(String),
    #[error("{0}")]
    Failed(Arc<str>),
}

impl Obstacle {
    /// Returns the error that ends the fetch of a repository, and of all that need it.
    pub(super) fn leave_to_bazel(self) -> anyhow::Error {
        LeftToBazel(self.to_string()).into()
    }
}

impl From<io::Error> for Obstacle {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string().into())
    }
}

impl From<anyhow::Error> for Obstacle {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(format!("{error:#}").into())
    }
}
