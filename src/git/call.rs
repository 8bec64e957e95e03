//! A program to run, and what came of it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

pub(super) type Variables = BTreeMap<OsString, OsString>;

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) program: OsString,
    pub(crate) arguments: Vec<OsString>,
    pub(crate) variables: Variables,
    pub(crate) directory: PathBuf,
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) code: i32,
    /// These are standard output and standard error.
    pub(crate) outputs: [Vec<u8>; 2],
}

/// Runs a call as `ctx.execute` does, under the rule's timeout. Every call that may reach the network uses this.
pub(super) type Runner<'a> = &'a dyn Fn(&Call) -> Outcome;

impl Outcome {
    pub(super) fn is_success(&self) -> bool {
        self.code == 0
    }
}
