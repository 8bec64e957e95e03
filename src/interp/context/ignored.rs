//! The directories of the workspace that Bazel does not look into, and in which a rule may therefore delete.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context as _, Result};
use starlark::environment::{GlobalsBuilder, Module};
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::NoneType;

use crate::byte_text::narrow;
use crate::interp::scope::{Activity, Scope};
use crate::interp::source::{self, FileKind};
use crate::interp::{lang, traceback};
use crate::{glob, text};

#[derive(Default)]
struct Patterns(RefCell<Vec<Vec<u8>>>);

impl Activity for Patterns {}

/// Tells whether `.bazelignore` or `REPO.bazel` names `path`, or a directory above it.
pub(super) fn is_ignored(path: &Path, scope: &Scope) -> Result<bool> {
    let workspace = &scope.services().environment.workspace;
    let Ok(relative) = path.strip_prefix(workspace) else { return Ok(false) };
    let listed = text::read(&workspace.join(".bazelignore")).unwrap_or_default();
    let mut listed = listed.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    if listed.any(|directory| path.starts_with(workspace.join(directory))) {
        return Ok(true);
    }
    let patterns = patterns_in(&workspace.join("REPO.bazel"), scope)?;
    let mut directories = relative.ancestors().filter(|directory| !directory.as_os_str().is_empty());
    Ok(directories.any(|directory| patterns.iter().any(|pattern| glob::matches(pattern, directory))))
}

fn patterns_in(file: &Path, scope: &Scope) -> Result<Vec<Vec<u8>>> {
    let bytes = match text::read_bytes(file, text::MAX_FILE_SIZE) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    let patterns = Patterns::default();
    let scope = Scope {
        services: scope.services,
        host: scope.host,
        recorder: scope.recorder,
        activities: &[&patterns],
    };
    let ast = source::parse("REPO.bazel", &bytes, FileKind::Module)?;
    let globals = lang::core_globals().with(directives).build();
    Module::with_temp_heap(|module| {
        scope.evaluator(&module)?.eval_module(ast, &globals).map(drop).map_err(traceback::render)
    })?;
    Ok(patterns.0.into_inner())
}

#[starlark_module]
fn directives(globals: &mut GlobalsBuilder) {
    fn repo<'v>(#[starlark(kwargs)] defaults: Value<'v>) -> anyhow::Result<NoneType> {
        _ = defaults;
        Ok(NoneType)
    }

    fn ignore_directories<'v>(
        dirs: UnpackListOrTuple<&'v str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let patterns = Scope::of(eval)?.activity::<Patterns>().context("this is only for REPO.bazel")?;
        patterns.0.borrow_mut().extend(dirs.into_iter().map(|pattern| narrow(pattern).into_owned()));
        Ok(NoneType)
    }
}
