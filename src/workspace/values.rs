//! Computes the current values of recorded inputs.

use std::path::{Component, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};

use super::Resolver;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::inputs::{FileHasher, Input, Place, Recorded, variables_digest};
use crate::interp::{Code, Host, Services};
use crate::label::Label;

impl Resolver<'_> {
    /// Returns the current value of an input. This may fetch the repository that the input lies in.
    pub(crate) fn value_of(&self, input: &Input) -> Result<Digest> {
        let Services { environment, hasher, .. } = self.services();
        if let Input::File(Place { repo: Some(repo), path }) = input.without_implied()
            && repo.is_bazel_tools()
            && let Some(contents) = self.services().tools.file(path.as_wide())?
        {
            return Ok(Digest::of(contents));
        }
        Ok(match input {
            Input::File(place) => hasher.file(&self.locate(place)?)?,
            Input::PortableFile(place) => {
                FileHasher::portable_file(&self.locate(place)?, &environment.output_base)?
                    .unwrap_or_else(FileHasher::absent)
            }
            Input::Package(place) => FileHasher::package(&self.locate(place)?),
            Input::Listing(place) => FileHasher::listing(&self.locate(place)?)?,
            Input::Tree(place) => hasher.tree(&self.locate(place)?, &[])?,
            Input::TreeExcept(place, excluded) => hasher.tree(&self.locate(place)?, excluded)?,
            Input::Env(name) => environment.variable_digest(name),
            Input::Mapping { from, apparent } => self.map(from, apparent)?.digest(),
            Input::WorkspaceRoot => environment.workspace_digest(),
            Input::OutputBase => environment.output_base_digest(),
            Input::Platform => environment.platform.digest(),
            Input::Git(setting) => self.services().git.value_of(setting)?,
            Input::AllVariables => variables_digest(&environment.variables),
            Input::Implied(input) => self.value_of(input)?,
        })
    }

    /// Returns the first input that has changed, or whose value cannot be computed. Later ones are not looked at, since
    /// they may make sense only if the earlier ones hold.
    pub(crate) fn first_change<'a>(&self, inputs: &'a [Recorded]) -> Option<&'a Recorded> {
        inputs.iter().find(|recorded| {
            let value = self.value_of(&recorded.input);
            best_effort(format_args!("check the {}", recorded.input), value) != Some(recorded.value)
        })
    }

    pub(crate) fn holds(&self, inputs: &[Recorded]) -> bool {
        self.first_change(inputs).is_none()
    }

    pub(super) fn locate(&self, place: &Place) -> Result<PathBuf> {
        self.workspace.notebook.consult([place]);
        let path = place.path.to_path();
        let Some(repo) = &place.repo else { return Ok(path) };
        if !path.components().all(|name| matches!(name, Component::Normal(_) | Component::CurDir)) {
            bail!("{place} leaves its repository");
        }
        // What lies in a repository that nobody defines is absent.
        if !repo.is_main()
            && let Err(error) = self.fetcher.require(repo)
            && !self.fetcher.lacks(repo)
        {
            return Err(error);
        }
        Ok(self.services().environment.repo_path(repo).join(path).components().collect())
    }

    /// Returns what a `.bzl` file defines. The file is evaluated only if it, or something that it loads, has changed.
    pub(crate) fn code(&self, file: &Label) -> Result<Arc<Code>> {
        self.workspace.code.get(file, || {
            let note = self.load_or_compute(&file.to_string(), &Digest::of("code"), |recorder| {
                self.interpreter().code(self, file, recorder)
            })?;
            let mut code = note.value;
            code.inputs = note.inputs.into_iter().filter(Recorded::shapes_code).collect();
            Ok(Arc::new(code))
        })
    }
}
