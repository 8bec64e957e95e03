//! Notes inputs as they are used.

use std::sync::Mutex;

use indexmap::IndexMap;

use super::{Input, Recorded};
use crate::digest::Digest;
use crate::tasks::lock;

/// Keeps each input once, in the order of first use, with the value that it had then.
#[derive(Debug, Default)]
pub(crate) struct Recorder(Mutex<IndexMap<Input, Digest>>);

impl Recorder {
    pub(crate) fn record(&self, input: Input, value: Digest) {
        lock(&self.0).entry(input).or_insert(value);
    }

    pub(crate) fn extend(&self, inputs: &[Recorded]) {
        for Recorded { input, value } in inputs {
            self.record(input.clone(), *value);
        }
    }

    pub(crate) fn inputs(&self) -> Vec<Recorded> {
        lock(&self.0).iter().map(|(input, value)| Recorded { input: input.clone(), value: *value }).collect()
    }
}
