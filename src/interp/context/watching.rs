//! Records what a run reads, with each path in its original form.

use std::cell::RefCell;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, bail};
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::none::{NoneOr, NoneType};

use super::run::Context;
use crate::byte_text::{readable, widen};
use crate::digest::Digest;
use crate::inputs::{FileHasher, Input, Place};
use crate::interp::definitions::Definitions;
use crate::label::RepoName;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Watch {
    Yes,
    No,
    /// Yes, unless the path is the run's own.
    Auto,
    /// Like `Auto`, but Bazel does not watch it.
    Implied,
}

impl FromStr for Watch {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text {
            "yes" => Self::Yes,
            "no" => Self::No,
            "auto" => Self::Auto,
            _ => bail!(r#"watch must be "yes", "no" or "auto", not {text:?}"#),
        })
    }
}

impl Context<'_, '_> {
    /// Fetches the repository that a watched path lies in, as a label would. One that nobody defines stays absent.
    pub(super) fn reach(&self, path: &Path, watch: Watch) -> Result<()> {
        if watch == Watch::No || path.starts_with(self.root()) {
            return Ok(());
        }
        match self.observer().repo_at(path) {
            Some((repo, _)) => match self.scope.root_of(&repo) {
                Err(error) if !self.scope.host.lacks(&repo) => Err(error),
                _ => Ok(()),
            },
            None => Ok(()),
        }
    }

    pub(super) fn watch_file(&self, path: &Path, watch: Watch) -> Result<()> {
        self.reach(path, watch)?;
        let output_base = &self.services().environment.output_base;
        let may_be_portable = watch != Watch::No && self.is_in_other_repo(path);
        match may_be_portable.then(|| FileHasher::portable_file(path, output_base)).transpose()?.flatten() {
            Some(value) => self.watch(path, watch, Input::PortableFile, || Ok(value)),
            None => self.watch(path, watch, Input::File, || self.services().hasher.file(path)),
        }
    }

    /// Like [`Self::watch_file`], for a file that was just read.
    pub(super) fn watch_contents(&self, path: &Path, watch: Watch, contents: &[u8]) -> Result<()> {
        let output_base = &self.services().environment.output_base;
        match self.is_in_other_repo(path).then(|| FileHasher::portable(contents, output_base)).flatten() {
            Some(value) => self.watch(path, watch, Input::PortableFile, || Ok(value)),
            None => self.watch(path, watch, Input::File, || Ok(Digest::of(contents))),
        }
    }

    fn is_in_other_repo(&self, path: &Path) -> bool {
        !path.starts_with(self.root()) && self.observer().repo_at(path).is_some()
    }

    /// Notes that an extension has taken in what is at `path`, if that is the user's own. So is a file of the
    /// workspace that it does not watch, as is usual for credentials.
    pub(super) fn note_read(&self, path: &Path, watch: Watch) {
        if self.scope.activity::<RefCell<Definitions>>().is_none() {
            return;
        }
        let real = self.observer().real_path(path).unwrap_or_else(|_| path.to_owned());
        let is_common = real.starts_with(self.root())
            || real == Path::new("/dev/null")
            || self.observer().repo_at(&real).is_some()
            || self.run.repos.borrow().values().any(|repo| real.starts_with(repo))
            || watch != Watch::No && self.observer().is_in_workspace(&real);
        if !is_common {
            self.observer().note_private_input(|| real.display().to_string());
        }
    }

    pub(super) fn watch(
        &self,
        path: &Path,
        watch: Watch,
        kind: impl Fn(Place) -> Input + Copy,
        value: impl FnOnce() -> io::Result<Digest>,
    ) -> Result<()> {
        let (place, others) = match (watch, path.starts_with(self.root())) {
            (Watch::No, _) => {
                self.observer().note_unwatched(path);
                return Ok(());
            }
            (Watch::Yes, true) => bail!("cannot watch {}, which is in the working directory", path.display()),
            (_, true) => {
                // The run's own link may lead to another's file.
                return match self.observer().real_path(path) {
                    Ok(real) if !real.starts_with(self.root()) => {
                        self.watch(&real, Watch::Implied, kind, value)
                    }
                    _ => Ok(()),
                };
            }
            (_, false) => self.places(path),
        };
        let (value, recorder) = (value()?, self.scope.recorder);
        others.into_iter().for_each(|other| recorder.record(kind(other).implied(), value));
        recorder.record(if watch == Watch::Implied { kind(place).implied() } else { kind(place) }, value);
        Ok(())
    }

    /// The place that Bazel records for `path`, and the other ways in which a run elsewhere could have come to it.
    /// The directory of a local repository is a directory like any other, and also that repository.
    fn places(&self, path: &Path) -> (Place, Vec<Place>) {
        let place = |repo: Option<&RepoName>, path: &Path| Place { repo: repo.cloned(), path: path.into() };
        self.observer().note_watched(path);
        if let Some((repo, below)) = self.observer().repo_at(path) {
            return (place(Some(&repo), below), Vec::new());
        }
        let repos = self.run.repos.borrow();
        let others =
            repos.iter().filter_map(|(repo, real)| Some(place(Some(repo), path.strip_prefix(real).ok()?)));
        match path.strip_prefix(&self.services().environment.workspace) {
            Ok(below) => (place(Some(&RepoName::main()), below), others.collect()),
            Err(_) => (place(None, path), others.collect()),
        }
    }
}

#[starlark_module]
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn watch<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(require = pos)] path: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        context.watch_file(&context.unwatched_path(path)?, Watch::Yes).map(|()| NoneType)
    }

    fn getenv<'v>(
        #[starlark(this)] _this: Value<'v>,
        name: &str,
        #[starlark(default = NoneOr::None)] default: NoneOr<String>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneOr<String>> {
        let (context, name) = (Context::of(eval)?, readable(name));
        let environment = &context.services().environment;
        context.scope.recorder.record(Input::Env(name.clone()), environment.variable_digest(&name));
        let Some(value) = environment.variable(&name) else { return Ok(default) };
        context.observer().scan_for_workspace_path(value.as_bytes());
        if !value.is_empty() {
            context.observer().note_private_input(|| format!("the variable {name}"));
        }
        Ok(NoneOr::Other(widen(value.as_bytes()).into_owned()))
    }

    fn report_progress<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(default = "")] status: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        Context::of(eval)?.status(&crate::redact::redact(&readable(status)));
        Ok(NoneType)
    }
}
