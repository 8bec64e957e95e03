//! Records what a run reads, with each path in its original form.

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

use super::Context;
use super::path::PathValue;
use crate::byte_text::{readable, widen};
use crate::digest::Digest;
use crate::inputs::{Input, Place};
use crate::label::RepoName;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Watch {
    Yes,
    No,
    /// Yes, unless the path is the run's own.
    Auto,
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
    pub(super) fn watch_file(&self, path: &Path, watch: Watch) -> Result<()> {
        self.watch(path, watch, Input::File, || self.services().hasher.file(path))
    }

    pub(super) fn watch(
        &self,
        path: &Path,
        watch: Watch,
        kind: fn(Place) -> Input,
        value: impl FnOnce() -> io::Result<Digest>,
    ) -> Result<()> {
        let places = match (watch, path.starts_with(self.root())) {
            (Watch::No, _) => return Ok(()),
            (Watch::Yes, true) => bail!("cannot watch {}, which is in the working directory", path.display()),
            // The run's own link may lead to another's file.
            (Watch::Auto, true) => match path.canonicalize() {
                Ok(real) if !real.starts_with(self.root()) => self.places(&real),
                _ => return Ok(()),
            },
            (_, false) => self.places(path),
        };
        let value = value()?;
        places.into_iter().for_each(|place| self.scope.recorder.record(kind(place), value));
        Ok(())
    }

    /// The ways in which a run elsewhere could have come to `path`. The folder of a local
    /// repository has two: as that repository, and as a folder like any other.
    fn places(&self, path: &Path) -> Vec<Place> {
        let (services, environment) = (self.services(), &self.services().environment);
        let place = |repo: Option<&RepoName>, path: &Path| Place { repo: repo.cloned(), path: path.into() };
        if let Ok(below) = path.strip_prefix(environment.external()) {
            let mut names = below.iter();
            if let Some(repo) = names.next().and_then(|name| RepoName::new(name.to_str()?).ok()) {
                return vec![place(Some(&repo), names.as_path())];
            }
        }
        let repos = self.run.repos.borrow();
        let mut places: Vec<_> = repos
            .iter()
            .filter_map(|(repo, real)| Some(place(Some(repo), path.strip_prefix(real).ok()?)))
            .collect();
        if places.is_empty() || !services.cache_root.as_ref().is_some_and(|cache| path.starts_with(cache)) {
            let in_workspace = path.strip_prefix(&environment.workspace);
            places.push(
                in_workspace
                    .map_or_else(|_| place(None, path), |below| place(Some(&RepoName::main()), below)),
            );
        }
        places
    }

    /// Ties the result to the workspace or the output base, if written text holds its path.
    pub(super) fn watch_written_text(&self, wide: &str) {
        let (services, environment) = (self.services(), &self.services().environment);
        let mentions = |path: &Path| wide.contains(&*widen(path.as_os_str().as_bytes()));
        if mentions(&environment.workspace) {
            self.scope.recorder.record(Input::WorkspaceRoot, environment.workspace_digest());
        }
        if mentions(&environment.output_base) {
            self.scope.recorder.record(Input::OutputBase, environment.output_base_digest());
        }
        if services.cache_root.as_deref().is_some_and(mentions) {
            self.run.names_the_cache.set(true);
        }
    }
}

#[starlark_module]
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn path<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(require = pos)] path: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<PathValue> {
        Context::of(eval)?.path(path).map(PathValue)
    }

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
        Ok(environment
            .variable(&name)
            .map_or(default, |value| NoneOr::Other(widen(value.as_bytes()).into_owned())))
    }

    fn report_progress<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(default = "")] status: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        Context::of(eval)?.status(&crate::download::redact(&readable(status)));
        Ok(NoneType)
    }
}
