//! The text by which Bazel knows that a tree is current: a hash, and then a line for each input.

use std::path::Path;

use indexmap::IndexSet;

use super::Obstacle;
use super::format::{Format, Mappings};
use crate::byte_text::{narrow, widen};
use crate::digest::Digest;
use crate::fetch::Session;
use crate::inputs::{Input, Recorded};
use crate::interp::Host;
use crate::label::LabelRepo;
use crate::text;
use crate::workspace::{BazelCall, BazelRecordedInput, Origin};

pub(super) struct Record {
    pub(super) hash: Digest,
    pub(super) lines: Vec<BazelRecordedInput>,
}

impl Record {
    /// Says `inputs` in Bazel's words, with what the format wants of the call.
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
            lines.insert(resolver.watched(&input).map_err(|error| unsayable(&input, error))?);
        }
        for recorded in inputs.iter().filter(|recorded| is_listed(&recorded.input, call)) {
            lines.insert(
                resolver.to_bazel_input(recorded).map_err(|error| unsayable(&recorded.input, error))?,
            );
        }
        for input in
            lines.iter().filter(|_| format.mappings == Mappings::Lines).filter_map(BazelRecordedInput::input)
        {
            if let Input::Mapping { from, apparent } = input
                && let LabelRepo::NotVisible { apparent, .. } = resolver.map(&from, &apparent)?
            {
                return Err(Obstacle::NotVisible(apparent));
            }
        }
        if !format.keeps_order() {
            lines.sort();
        }
        Ok(Self { hash, lines: lines.into_iter().collect() })
    }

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

/// What is known before the rule runs, but is not in the hash.
fn declared_inputs(format: Format, call: &BazelCall) -> impl Iterator<Item = Input> {
    let variables =
        call.schema.environ.iter().filter(move |_| !format.hashes_variables).cloned().map(Input::Env);
    let names = call.names.iter().filter(move |_| format.mappings == Mappings::Lines);
    let names =
        names.map(|(name, _)| Input::Mapping { from: name.from.clone(), apparent: name.apparent.clone() });
    variables.chain(names).filter(|input| is_listed(input, call))
}

fn is_listed(input: &Input, call: &BazelCall) -> bool {
    match input {
        // Bazel would have to read all of `WORKSPACE` to check it, and that may need this repository.
        Input::Mapping { .. } => call.origin != Origin::WorkspaceFile,
        other => BazelRecordedInput::covers(other),
    }
}
