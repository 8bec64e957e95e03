//! What built-in functions can reach while Starlark runs.

use std::any::Any;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use starlark::environment::Module;
use starlark::eval::Evaluator;
use starlark::values::ProvidesStaticType;

use super::host::{Host, LabelStyle, Services};
use crate::digest::Digest;
use crate::inputs::{FileHasher, Input, Place, Recorder};
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::release::Release;
use crate::report::Event;
use crate::text;

/// Starlark has no recursion, so only a recursive function gets this deep.
const MAX_CALL_DEPTH: usize = 200;

#[derive(ProvidesStaticType)]
pub(super) struct Scope<'a> {
    pub(super) services: &'a Services,
    pub(super) host: &'a dyn Host,
    pub(super) recorder: &'a Recorder,
    pub(super) activities: &'a [&'a dyn Activity],
}

/// The state of one thing that an evaluation does, such as loading a file or defining repositories.
pub(super) trait Activity: Any {
    /// An apparent name is looked up.
    fn note_name(&self, _from: &RepoName, _apparent: &str) {}

    /// A repository is made ready, and its files are really at this path.
    fn note_repo(&self, _repo: &RepoName, _real: &Path) {}

    fn hides_prints(&self) -> bool {
        false
    }

    /// Whether it runs the implementation of a rule or an extension.
    fn is_run(&self) -> bool {
        false
    }
}

impl<'e> Scope<'e> {
    pub(super) fn of<'a>(eval: &Evaluator<'_, 'a, 'e>) -> Result<&'a Self> {
        eval.extra.and_then(|extra| extra.downcast_ref()).context("this function is not available here")
    }

    pub(super) fn evaluator<'v, 'a>(&'a self, module: &'a Module<'v>) -> Result<Evaluator<'v, 'a, 'e>> {
        let mut eval = Evaluator::new(module);
        eval.extra = Some(self);
        // Heaps are short-lived, and the collector recurses into values of any depth.
        eval.disable_gc();
        eval.set_max_callstack_size(MAX_CALL_DEPTH)?;
        eval.set_max_heap_size(self.services().max_heap_size.try_into().unwrap_or(usize::MAX).max(1))?;
        eval.set_check_cancelled(Box::new(|| self.services().interrupt.check().is_err()));
        Ok(eval)
    }

    pub(super) fn services(&self) -> &'e Services {
        self.services
    }

    pub(super) fn release(&self) -> &'e Release {
        &self.services.release
    }

    pub(super) fn activity<T: Activity>(&self) -> Option<&'e T> {
        self.activities.iter().find_map(|activity| (*activity as &dyn Any).downcast_ref())
    }

    pub(super) fn is_run(&self) -> bool {
        self.activities.iter().any(|activity| activity.is_run())
    }

    pub(super) fn label_style(&self) -> LabelStyle {
        self.services().label_style
    }

    pub(super) fn print(&self, location: &str, text: &str) {
        if !self.activities.iter().any(|activity| activity.hides_prints()) {
            self.services().reporter.send(Event::Print { location, text });
        }
    }

    /// Looks up an apparent name, and records what it meant.
    pub(super) fn map(&self, from: &RepoName, apparent: &str) -> Result<LabelRepo> {
        self.activities.iter().for_each(|activity| activity.note_name(from, apparent));
        // This name always means the same, so only the record of a run has it, as Bazel's does.
        if apparent == "bazel_tools" && !self.is_run() {
            return Ok(LabelRepo::Known(RepoName::bazel_tools()));
        }
        let repo = self.host.map(from, apparent)?;
        self.recorder
            .record(Input::Mapping { from: from.clone(), apparent: apparent.to_owned() }, repo.digest());
        Ok(repo)
    }

    /// Resolves a label that is written in `file`.
    pub(super) fn resolve(&self, text: &str, file: &Label) -> Result<Label> {
        WrittenLabel::parse(text)?.resolve(file, |apparent| self.map(file.repo()?, apparent))
    }

    /// The path of a label's file, which need not exist. Its repository is made ready.
    pub(super) fn locate(&self, label: &Label) -> Result<PathBuf> {
        let repo = label.repo().with_context(|| format!("cannot use {label}"))?;
        let root = self.root_of(repo)?;
        let package = root.join(label.package());
        let value = FileHasher::package(&package);
        // Only the user's own packages come and go while their files stay.
        if repo.is_main() && !self.is_run() {
            self.recorder.record(Input::Package(Place::within(repo, label.package())), value);
        }
        // The `WORKSPACE` file makes `//external` a package.
        let is_external = repo.is_main() && label.package() == "external";
        if !repo.is_bazel_tools() && !is_external && value == FileHasher::absent() {
            bail!("{label} is in no package: {} needs a BUILD file, which may be empty", package.display());
        }
        Ok(package.join(label.name()).components().collect())
    }

    pub(super) fn root_of(&self, repo: &RepoName) -> Result<PathBuf> {
        if !repo.is_main() {
            let real = self.host.require(repo)?;
            self.activities.iter().for_each(|activity| activity.note_repo(repo, &real));
        }
        Ok(self.services().environment.repo_path(repo))
    }

    /// Reads a Starlark file, and records it.
    pub(super) fn read_source(
        &self,
        label: &Label,
        path: impl FnOnce() -> Result<PathBuf>,
    ) -> Result<Vec<u8>> {
        let repo = label.repo().with_context(|| format!("cannot load {label}"))?;
        let bytes = if repo.is_bazel_tools() {
            let tools = &self.services().tools;
            let missing = || match tools.bazel() {
                Some(_) => format!("cannot load {label}: Bazel {} has no such file", self.services().release),
                None => format!(
                    "{label} is not among the files of @bazel_tools that repofetch has; \
                     name a Bazel with --bazel to use its files"
                ),
            };
            tools.file(&label.path())?.with_context(missing)?.into_owned()
        } else {
            let path = path()?;
            let metadata = fs_err::metadata(&path).map_err(|error| match error.kind() {
                std::io::ErrorKind::NotFound => {
                    anyhow::anyhow!("cannot load {label}: there is no {}", path.display())
                }
                _ => error.into(),
            })?;
            if !metadata.is_file() || metadata.len() > text::MAX_FILE_SIZE {
                bail!(
                    "cannot load {label}: it must be a plain file of at most {} MiB",
                    text::MAX_FILE_SIZE >> 20
                );
            }
            fs_err::read(path)?
        };
        self.recorder.record(Input::File(Place::within(repo, &label.path())), Digest::of(&bytes));
        Ok(bytes)
    }
}
