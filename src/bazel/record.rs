//! The text by which Bazel knows that a tree is current: a hash, and then a line for each input.

use std::path::Path;

use indexmap::IndexSet;

use super::Obstacle;
use super::format::{Format, Mappings};
use crate::byte_text::{narrow, widen};
use crate::digest::Digest;
use crate::fetch::Session;
use crate::inputs::{Input, Recorded};
use crate::interp::{ApparentName, Host};
use crate::label::LabelRepo;
use crate::text;
use crate::workspace::{BazelCall, BazelRecordedInput, Origin};

pub(super) struct Record {
    pub(super) hash: Digest,
    pub(super) lines: Vec<BazelRecordedInput>,
}

impl Record {
    /// Builds the record of a tree from the inputs that its rule declares and those that it read, without the ones that
    /// Bazel does not record. It may fetch the repositories that they lie in, and fails if one has changed or Bazel
    /// could not check it.
    pub(super) fn new(
        hash: Digest,
        format: Format,
        call: &BazelCall,
        inputs: &[Recorded],
        session: &Session,
    ) -> Result<Self, Obstacle> {
        let resolver = session.resolver();
        let unsayable = |input: &Input, error| Obstacle::Input(input.to_string(), format!("{error:#}"));
        let mut lines = IndexSet::new();
        for input in declared_inputs(format, call) {
            lines.insert(resolver.current_bazel_input(&input).map_err(|error| unsayable(&input, error))?);
        }
        for recorded in inputs.iter().filter(|recorded| is_listed(&recorded.input, call)) {
            lines.insert(
                resolver.to_bazel_input(recorded).map_err(|error| unsayable(&recorded.input, error))?,
            );
        }
        if format.mappings == Mappings::Lines {
            for input in lines.iter().filter_map(BazelRecordedInput::input) {
                if let Input::Mapping { from, apparent } = input
                    && let LabelRepo::NotVisible { apparent, .. } = resolver.map(&from, &apparent)?
                {
                    return Err(Obstacle::NotVisible(apparent));
                }
            }
        }
        if !format.keeps_order() {
            lines.sort();
        }
        Ok(Self { hash, lines: lines.into_iter().collect() })
    }

    /// Parses a marker or a `.recorded_inputs` file. Returns `None` if it is absent or malformed.
    pub(super) fn read(path: &Path) -> Option<Self> {
        let bytes = text::read_bytes(path, text::MAX_FILE_SIZE).ok()?;
        let text = widen(&bytes);
        let mut lines = text.split('\n').filter(|line| !line.is_empty());
        Some(Self {
            hash: lines.next()?.parse().ok()?,
            lines: lines.map(BazelRecordedInput::parse).collect::<Option<_>>()?,
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let lines: String = self.lines.iter().map(|line| format!("{line}\n")).collect();
        narrow(&format!("{}\n{lines}", self.hash)).into_owned()
    }
}

/// Lists the inputs that are known before the rule runs, and that this format has as lines and not in the hash.
fn declared_inputs(format: Format, call: &BazelCall) -> Vec<Input> {
    let mut inputs = Vec::new();
    if !format.hashes_variables {
        inputs.extend(call.schema.environ.iter().cloned().map(Input::Env));
    }
    if format.mappings == Mappings::Lines {
        let names = call.names.iter().map(|(name, _)| name.clone());
        inputs.extend(names.map(|ApparentName { from, apparent }| Input::Mapping { from, apparent }));
    }
    inputs.retain(|input| is_listed(input, call));
    inputs
}

/// Whether Bazel writes a line for this input in the record of this call.
fn is_listed(input: &Input, call: &BazelCall) -> bool {
    match input {
        // Bazel would have to read all of `WORKSPACE` to check it, and that may need this repository.
        Input::Mapping { .. } => call.origin != Origin::WorkspaceFile,
        other => BazelRecordedInput::covers(other),
    }
}
