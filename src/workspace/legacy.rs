//! Finds repositories in `WORKSPACE`, evaluating no more of it than that takes.

use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Resolver;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{Recorded, Recorder};
use crate::interp::{Chunk, ChunkEnd, RepoSpec, WorkspaceSource};
use crate::label::{Label, RepoName};
use crate::tasks::Memo;
use crate::text;

#[derive(Default)]
pub(super) struct State {
    contents: Memo<&'static str, Arc<Contents>>,
    source: Memo<&'static str, Arc<WorkspaceSource>>,
    name: Memo<&'static str, Option<String>>,
    /// What each chunk defines, which may come from the notebook.
    parts: Memo<Position, Arc<Part>>,
    /// Chunks that were really evaluated, because they or a later one changed.
    evaluated: Memo<Position, Arc<Evaluated>>,
}

struct Contents {
    bytes: Vec<u8>,
    digest: Digest,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Position(usize);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "part {} of WORKSPACE", self.0 + 1)
    }
}

struct Part {
    chunk: Arc<Chunk>,
    /// Covers the file, and all that this chunk and the earlier ones loaded.
    digest: Digest,
}

struct Evaluated {
    chunk: Arc<Chunk>,
    end: ChunkEnd,
    inputs: Vec<Recorded>,
}

impl Resolver<'_> {
    /// The first chunk that defines a name decides.
    pub(super) fn legacy_spec(&self, name: &str) -> Result<Option<Arc<RepoSpec>>> {
        for chunk in self.legacy_chunks() {
            if let Some(spec) = chunk?.repos.get(name) {
                return Ok(Some(Arc::clone(spec)));
            }
        }
        Ok(None)
    }

    /// The chunks in order. None follows a failure.
    pub(super) fn legacy_chunks(&self) -> impl Iterator<Item = Result<Arc<Chunk>>> {
        let mut next = self.workspace.flavor.workspace_file.map(|_| 0);
        std::iter::from_fn(move || {
            let index = next?;
            let part = self.part(index);
            next = part.as_ref().is_ok_and(|part| !part.chunk.is_last).then_some(index + 1);
            Some(part.map(|part| Arc::clone(&part.chunk)))
        })
    }

    pub(super) fn legacy_name(&self) -> Result<Option<String>> {
        self.workspace.legacy.name.get(&"the name in WORKSPACE", || {
            Ok(self
                .conclude("WORKSPACE", &self.contents()?.digest, |_| Ok(self.source()?.name.clone()))?
                .value)
        })
    }

    fn part(&self, index: usize) -> Result<Arc<Part>> {
        let position = Position(index);
        self.workspace.legacy.parts.get(&position, || {
            let key = match index.checked_sub(1) {
                Some(earlier) => self.part(earlier)?.digest,
                None => self.contents()?.digest,
            };
            let note = self.conclude(&position.to_string(), &key, |recorder| {
                let evaluated = self.evaluated(index)?;
                recorder.extend(&evaluated.inputs);
                Ok(Arc::clone(&evaluated.chunk))
            })?;
            let digest =
                Fingerprint::new("chunk").field(key.0).field(serde_json::to_vec(&note.inputs)?).finish();
            Ok(Arc::new(Part { chunk: note.value, digest }))
        })
    }

    fn evaluated(&self, index: usize) -> Result<Arc<Evaluated>> {
        self.workspace.legacy.evaluated.get(&Position(index), || {
            let earlier = index.checked_sub(1).map(|earlier| self.evaluated(earlier)).transpose()?;
            let (source, recorder) = (self.source()?, Recorder::default());
            let earlier = earlier.as_ref().map(|earlier| &earlier.end);
            let (chunk, end) =
                self.interpreter().workspace_chunk(self, &source, index, earlier, &recorder)?;
            Ok(Arc::new(Evaluated { chunk: Arc::new(chunk), end, inputs: recorder.inputs() }))
        })
    }

    fn file_name(&self) -> Result<&'static str> {
        self.workspace.flavor.workspace_file.context("there is no WORKSPACE file")
    }

    fn contents(&self) -> Result<Arc<Contents>> {
        self.workspace.legacy.contents.get(&"WORKSPACE", || {
            let (name, root) = (self.file_name()?, &self.services().environment.workspace);
            let bytes = text::read_bytes(&root.join(name), text::MAX_FILE_SIZE)?;
            // The file can use the path of its folder, as `__workspace_dir__`.
            let root = self.services().environment.workspace_digest();
            let digest = Fingerprint::new(name).field(&bytes).field(root.0).finish();
            Ok(Arc::new(Contents { bytes, digest }))
        })
    }

    fn source(&self) -> Result<Arc<WorkspaceSource>> {
        self.workspace.legacy.source.get(&"WORKSPACE", || {
            let file = Label::top_file(RepoName::main(), self.file_name()?);
            WorkspaceSource::parse(file, &self.contents()?.bytes).map(Arc::new)
        })
    }
}
