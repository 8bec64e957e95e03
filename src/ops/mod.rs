//! One file or directory for each thing that a user asks. Each works through sessions, and prints nothing.

pub(crate) mod cache_contents;
pub(crate) mod clean;
pub(crate) mod doctor;
pub(crate) mod downloads;
pub(crate) mod explain;
pub(crate) mod hand_over;
pub(crate) mod keep;
pub(crate) mod launch;
pub(crate) mod learn;
pub(crate) mod mirror;
pub(crate) mod output_bases;
pub(crate) mod prewarm;
mod profile;
pub(crate) mod reproducibility;
pub(crate) mod select;
mod snapshot;
pub(crate) mod stats;
pub(crate) mod status;
pub(crate) mod vendor;

use serde::Serialize;

use self::hand_over::HandOver;
use crate::config::Options;
use crate::fetch::Session;
use crate::interrupt::Interrupt;
use crate::report::Reporter;

/// Starts a run. If a Bazel was found, rules run from its `@bazel_tools`.
pub(crate) fn open(options: Options, reporter: &Reporter, interrupt: &Interrupt) -> anyhow::Result<Session> {
    HandOver::new(options, interrupt).open(reporter)
}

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
