//! Evaluates `MODULE.bazel` to plain data. What does not count outside the root module is left out.

mod builder;
mod data;
mod directives;
mod proxies;

use std::cell::RefCell;
use std::path::PathBuf;

use anyhow::Result;

use self::builder::Builder;
pub(crate) use self::data::*;
use self::directives::{evaluate, evaluate_file};
use super::host::Host;
use super::interpreter::Interpreter;
use super::scope::Scope;
use crate::inputs::Recorder;
use crate::label::{Label, RepoName};

impl Interpreter {
    /// Evaluates the module file at the top of a repository, and records the files that it reads.
    /// `injected` has further local repositories, by name.
    pub(crate) fn module_in_repo(
        &self,
        host: &dyn Host,
        repo: &RepoName,
        development: Development,
        injected: &[(String, PathBuf)],
        recorder: &Recorder,
    ) -> Result<ModuleFile> {
        let builder = RefCell::new(Builder::new(Some(repo.clone()), development));
        let scope = Scope { services: &self.services, host, recorder, activities: &[&builder] };
        evaluate_file(&scope, &Label::top_file(repo.clone(), "MODULE.bazel"))?;
        injected.iter().try_for_each(|(name, path)| builder.borrow_mut().inject(name, path))?;
        builder.into_inner().finish()
    }

    pub(crate) fn module_from_registry(
        &self,
        host: &dyn Host,
        url: &str,
        bytes: &[u8],
    ) -> Result<ModuleFile> {
        let (builder, recorder) =
            (RefCell::new(Builder::new(None, Development::Ignored)), &Recorder::default());
        evaluate(&Scope { services: &self.services, host, recorder, activities: &[&builder] }, url, bytes)?;
        builder.into_inner().finish()
    }
}
