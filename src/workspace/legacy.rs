//! Finds repositories in `WORKSPACE`, evaluating no more of it than that takes.

use std::fmt;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Resolver;
use super::definition::local_repository;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{Recorded, Recorder};
use crate::interp::{Chunk, ChunkEnd, RepoSpec, WorkspaceSource};
use crate::label::{Label, RepoName};
use crate::release::Feature;
use crate::tasks::Memo;
use crate::text;

/// This is Bazel's name for the text that it appends to `WORKSPACE`.
const ADDITIONS: &str = "DEFAULT.WORKSPACE.SUFFIX";

/// Bazel 7 carries a copy of rules_java under this name, and defines it before the user's file.
pub(super) const BUILTIN_JAVA: &str = "rules_java_builtin";

#[derive(Default)]
pub(super) struct State {
    text: Memo<&'static str, Arc<Text>>,
    source: Memo<&'static str, Arc<WorkspaceSource>>,
    embedded: Memo<&'static str, PathBuf>,
    name: Memo<&'static str, Option<String>>,
    /// These hold what each chunk defines, and may come from the notebook.
    parts: Memo<Position, Arc<Part>>,
    /// These chunks were evaluated in this run, because they or a later one changed.
    evaluated: Memo<Position, Arc<Evaluated>>,
}

struct Text {
    bytes: Vec<u8>,
    digest: Digest,
}

/// The position of a chunk. The chunks of the text that Bazel appends come after the user's.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Position {
    index: usize,
    /// This is set only for a chunk of Bazel's text.
    users_chunk_count: Option<usize>,
}

impl Position {
    fn earlier(self) -> Option<Self> {
        match (self.index.checked_sub(1), self.users_chunk_count) {
            (Some(index), users_chunk_count) => Some(Self { index, users_chunk_count }),
            (None, users_chunk_count) => {
                Some(Self { index: users_chunk_count? - 1, users_chunk_count: None })
            }
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = if self.users_chunk_count.is_some() { ADDITIONS } else { "WORKSPACE" };
        write!(f, "part {} of {file}", self.index + 1)
    }
}

struct Part {
    chunk: Arc<Chunk>,
    /// The digest covers the file, and all that this chunk and the earlier ones loaded.
    digest: Digest,
}

struct Evaluated {
    chunk: Arc<Chunk>,
    end: ChunkEnd,
    inputs: Vec<Recorded>,
}

/// The workspace's `WORKSPACE` file. If none is in use, it defines nothing.
#[derive(Clone, Copy)]
pub(super) struct WorkspaceFile<'a> {
    resolver: Resolver<'a>,
    state: &'a State,
    name: Option<&'static str>,
}

impl<'a> WorkspaceFile<'a> {
    pub(super) fn new(resolver: Resolver<'a>) -> Self {
        let workspace = resolver.workspace;
        Self { resolver, state: &workspace.legacy, name: workspace.flavor.workspace_file }
    }

    /// Returns the call that defines a repository. If several chunks define the name, the first one wins.
    pub(super) fn spec(&self, name: &str) -> Result<Option<Arc<RepoSpec>>> {
        if name == BUILTIN_JAVA && self.has_builtin_java() {
            return self.builtin_java().map(Some);
        }
        // Evaluating the additions may fetch whole rulesets.
        let may_be_added =
            self.has_additions() && !RepoName::has_separator(name) && name != "local_config_platform";
        for chunk in self.chunks(may_be_added) {
            if let Some(spec) = chunk?.repos.get(name) {
                return Ok(Some(Arc::clone(spec)));
            }
        }
        Ok(None)
    }

    fn has_additions(&self) -> bool {
        self.resolver.services().tools.bazel().is_some()
            && self.name.is_some_and(|file| file != "WORKSPACE.bzlmod")
    }

    pub(super) fn has_builtin_java(&self) -> bool {
        self.has_additions() && self.resolver.services().release.has(Feature::BuiltinJava)
    }

    /// Evaluates the chunks of the user's file one by one, and stops after a failure.
    pub(super) fn users_chunks(self) -> impl Iterator<Item = Result<Arc<Chunk>>> {
        self.chunks(false)
    }

    fn chunks(self, with_additions: bool) -> impl Iterator<Item = Result<Arc<Chunk>>> {
        let mut next = self.name.map(|_| Position::default());
        std::iter::from_fn(move || {
            let position = next?;
            let index = position.index + 1;
            let part = self.part(position);
            next = match part.as_ref().map(|part| part.chunk.is_last) {
                Ok(false) => Some(Position { index, ..position }),
                Ok(true) if with_additions && position.users_chunk_count.is_none() => {
                    Some(Position { index: 0, users_chunk_count: Some(index) })
                }
                _ => None,
            };
            Some(part.map(|part| Arc::clone(&part.chunk)))
        })
    }

    fn builtin_java(&self) -> Result<Arc<RepoSpec>> {
        let mut spec = local_repository(&self.embedded("rules_java")?, "<built-in>");
        spec.repo_mapping.insert("rules_java".to_owned(), RepoName::new(BUILTIN_JAVA)?);
        Ok(Arc::new(spec))
    }

    /// Unpacks a directory of Bazel's install base, unless it is there.
    fn embedded(&self, directory: &'static str) -> Result<PathBuf> {
        self.state.embedded.get(&directory, || {
            let root = self.resolver.services().embedded_directory();
            if let Some(bazel) = self.resolver.services().tools.bazel()
                && !root.join(directory).exists()
            {
                fs_err::create_dir_all(&root)?;
                let staged = tempfile::tempdir_in(&root)?;
                bazel.unpack(directory, &staged.path().join(directory))?;
                fs_err::rename(staged.path().join(directory), root.join(directory))?;
            }
            Ok(root.join(directory))
        })
    }

    pub(super) fn workspace_name(&self) -> Result<Option<String>> {
        self.state.name.get(&"the name in WORKSPACE", || {
            Ok(self
                .resolver
                .load_or_compute("WORKSPACE", &self.text()?.digest, |_| Ok(self.source()?.name.clone()))?
                .value)
        })
    }

    fn part(&self, position: Position) -> Result<Arc<Part>> {
        self.state.parts.get(&position, || {
            let key = match position.earlier() {
                Some(earlier) => self.part(earlier)?.digest,
                None => self.text()?.digest,
            };
            let note = self.resolver.load_or_compute(&position.to_string(), &key, |recorder| {
                let evaluated = self.evaluated(position)?;
                recorder.extend(&evaluated.inputs);
                Ok(Arc::clone(&evaluated.chunk))
            })?;
            let digest =
                Fingerprint::new("chunk").field(key.0).field(serde_json::to_vec(&note.inputs)?).finish();
            Ok(Arc::new(Part { chunk: note.value, digest }))
        })
    }

    fn evaluated(&self, position: Position) -> Result<Arc<Evaluated>> {
        self.state.evaluated.get(&position, || {
            let earlier = position.earlier().map(|earlier| self.evaluated(earlier)).transpose()?;
            let source =
                if position.users_chunk_count.is_some() { self.additions()? } else { self.source()? };
            let recorder = Recorder::default();
            let earlier = earlier.as_ref().map(|earlier| &earlier.end);
            let (chunk, end) = self.resolver.interpreter().workspace_chunk(
                &self.resolver,
                &source,
                position.index,
                earlier,
                &recorder,
            )?;
            Ok(Arc::new(Evaluated { chunk: Arc::new(chunk), end, inputs: recorder.inputs() }))
        })
    }

    fn file_name(&self) -> Result<&'static str> {
        self.name.context("there is no WORKSPACE file")
    }

    fn text(&self) -> Result<Arc<Text>> {
        self.state.text.get(&"WORKSPACE", || {
            let name = self.file_name()?;
            let environment = &self.resolver.services().environment;
            let bytes = match text::read_bytes(&environment.workspace.join(name), text::MAX_FILE_SIZE) {
                Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
                other => other?,
            };
            // The file can use the path of its directory, as `__workspace_dir__`.
            let root = environment.workspace_digest();
            let digest = Fingerprint::new(name).field(&bytes).field(root.0).finish();
            Ok(Arc::new(Text { bytes, digest }))
        })
    }

    fn source(&self) -> Result<Arc<WorkspaceSource>> {
        self.state.source.get(&"WORKSPACE", || {
            let file = Label::top_file(RepoName::main(), self.file_name()?);
            WorkspaceSource::parse(file, &self.text()?.bytes).map(Arc::new)
        })
    }

    fn additions(&self) -> Result<Arc<WorkspaceSource>> {
        self.state.source.get(&ADDITIONS, || {
            let text = self
                .resolver
                .services()
                .tools
                .bazel()
                .context("no Bazel was found")?
                .workspace_additions()?;
            self.embedded("platforms")?;
            WorkspaceSource::parse(Label::top_file(RepoName::main(), ADDITIONS), text.as_bytes())
                .map(Arc::new)
        })
    }
}
