//! One file or folder for each thing that a user asks. Each works through sessions, and prints nothing.

pub(crate) mod downloads;
pub(crate) mod explain;
pub(crate) mod keep;
pub(crate) mod learn;
pub(crate) mod prewarm;
pub(crate) mod reproducibility;
pub(crate) mod select;
mod snapshot;
pub(crate) mod status;
pub(crate) mod vendor;

use serde::Serialize;

/// A repository or an extension, and why it is listed.
#[derive(Serialize)]
pub(crate) struct Remark {
    pub(crate) name: String,
    pub(crate) reason: String,
}

impl Remark {
    fn new(name: impl ToString, reason: impl ToString) -> Self {
        Self { name: name.to_string(), reason: reason.to_string() }
    }
}
