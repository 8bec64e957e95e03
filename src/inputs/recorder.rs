//! Notes inputs as they are used.

use std::sync::{Mutex, OnceLock};

use indexmap::IndexMap;

use super::{Input, Recorded};
use crate::digest::Digest;
use crate::tasks::lock;

/// Keeps each input once, in the order of first use, with the value that it had then.
#[derive(Debug, Default)]
pub(crate) struct Recorder {
    values: Mutex<IndexMap<Input, Digest>>,
    first_change: OnceLock<Input>,
}

impl Recorder {
    pub(crate) fn record(&self, input: Input, value: Digest) {
        let mut values = lock(&self.values);
        match values.get(&input) {
            None => _ = values.insert(input, value),
            Some(first) if *first != value => _ = self.first_change.set(input),
            Some(_) => {}
        }
    }

    /// The first input that was seen with two values.
    pub(crate) fn first_change(&self) -> Option<&Input> {
        self.first_change.get()
    }

    pub(crate) fn extend(&self, inputs: &[Recorded]) {
        for Recorded { input, value } in inputs {
            self.record(input.clone(), *value);
        }
    }

    pub(crate) fn inputs(&self) -> Vec<Recorded> {
        lock(&self.values)
            .iter()
            .map(|(input, value)| Recorded { input: input.clone(), value: *value })
            .collect()
    }
}
