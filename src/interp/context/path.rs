//! The `path` type, and the arguments that may be a string, a label or a path.

use std::fmt;
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use allocative::Allocative;
use anyhow::{Result, bail};
use starlark::collections::StarlarkHasher;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::eval::Evaluator;
use starlark::values::none::NoneOr;
use starlark::values::tuple::UnpackTuple;
use starlark::values::{NoSerialize, ProvidesStaticType, StarlarkValue, Value, ValueLike, starlark_value};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::observer::Observer;
use super::run::Context;
use super::watching::Watch;
use crate::byte_text::{ByteText, to_os_string};
use crate::inputs::{FileHasher, Input};
use crate::interp::lang::LabelValue;
use crate::release::Feature;
use crate::tree;

/// An absolute path without `.` or `..`.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
#[allocative(skip)]
pub(super) struct PathValue {
    path: PathBuf,
    observer: Arc<Observer>,
}

starlark_simple_value!(PathValue);
methods_static!(METHODS = methods);

impl PathValue {
    pub(super) fn new(path: PathBuf, observer: &Arc<Observer>) -> Self {
        Self { path, observer: Arc::clone(observer) }
    }

    /// A path that the run came to from this one.
    fn step_to(&self, path: PathBuf) -> Self {
        self.observer.note_step(&self.path, &path);
        Self::new(path, &self.observer)
    }
}

impl fmt::Display for PathValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.observer.note_spelled(&self.path);
        f.write_str(ByteText::from(self.path.as_path()).as_wide())
    }
}

#[starlark_value(type = "path")]
impl<'v> StarlarkValue<'v> for PathValue {
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }

    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        Ok(other.downcast_ref::<Self>().is_some_and(|other| other.path == self.path))
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.path.hash(hasher);
        Ok(())
    }
}

fn join(base: &Path, relative: &str) -> PathBuf {
    tree::without_dots(&base.join(to_os_string(relative)))
}

impl Context<'_, '_> {
    /// The path that an argument names. A label's repository is made ready. Only Bazel 7 records anything for that.
    pub(super) fn unwatched_path(&self, argument: Value) -> Result<PathBuf> {
        if let Some(text) = argument.unpack_str() {
            let path = join(self.root(), text);
            self.observer().note_written_path(&path);
            Ok(path)
        } else if let Some(path) = argument.downcast_ref::<PathValue>() {
            Ok(path.path.clone())
        } else if let Some(label) = argument.downcast_ref::<LabelValue>() {
            let path = self.scope.locate(&label.label)?;
            if self.services().release.has(Feature::WatchedLabels) {
                self.watch_file(&path, Watch::Auto)?;
            }
            Ok(path)
        } else {
            bail!("expected a string, a Label or a path, but got a {}", argument.get_type())
        }
    }

    /// Like [`Self::unwatched_path`], and a label's file is recorded, since a program may read it.
    pub(super) fn path(&self, argument: Value) -> Result<PathBuf> {
        let path = self.unwatched_path(argument)?;
        if argument.downcast_ref::<LabelValue>().is_some()
            && !self.services().release.has(Feature::WatchedLabels)
        {
            self.watch_file(&path, Watch::Implied)?;
        }
        Ok(path)
    }

    /// A path to write to: within the working directory, and with its parents made.
    pub(super) fn output_path(&self, argument: Value) -> Result<PathBuf> {
        Ok(tree::writable_path(self.root(), &self.unwatched_path(argument)?)?)
    }
}

#[starlark_module]
pub(super) fn context_methods(builder: &mut MethodsBuilder) {
    fn path<'v>(
        #[starlark(this)] _this: Value<'v>,
        #[starlark(require = pos)] path: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<PathValue> {
        let context = Context::of(eval)?;
        Ok(PathValue::new(context.path(path)?, context.observer()))
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    #[starlark(attribute)]
    fn basename(this: &PathValue) -> anyhow::Result<String> {
        if this.path == this.observer.environment.workspace {
            this.observer.tie_to_workspace();
        }
        Ok(ByteText::from(Path::new(this.path.file_name().unwrap_or_default())).as_wide().to_owned())
    }

    #[starlark(attribute)]
    fn dirname(this: &PathValue) -> anyhow::Result<NoneOr<PathValue>> {
        Ok(NoneOr::from_option(this.path.parent().map(|parent| this.step_to(parent.to_owned()))))
    }

    #[starlark(attribute)]
    fn exists(this: &PathValue) -> anyhow::Result<bool> {
        let exists = this.path.exists();
        this.observer.note_probed(&this.path, exists);
        Ok(exists)
    }

    #[starlark(attribute)]
    fn is_dir(this: &PathValue) -> anyhow::Result<bool> {
        let metadata = this.path.metadata();
        // A walk asks this of every file, and does not depend on their contents.
        if !metadata.as_ref().is_ok_and(|found| found.is_file()) {
            this.observer.note_probed(&this.path, metadata.is_ok());
        }
        Ok(metadata.is_ok_and(|found| found.is_dir()))
    }

    #[starlark(attribute)]
    fn realpath(this: &PathValue) -> anyhow::Result<PathValue> {
        Ok(this.step_to(this.observer.real_path(&this.path)?))
    }

    fn get_child(this: &PathValue, #[starlark(args)] names: UnpackTuple<&str>) -> anyhow::Result<PathValue> {
        let is_absolute = names.items.iter().any(|name| name.starts_with('/'));
        let path = names.into_iter().fold(this.path.clone(), |path, name| join(&path, name));
        if is_absolute {
            this.observer.note_written_path(&path);
        }
        Ok(this.step_to(path))
    }

    fn readdir(
        this: &PathValue,
        #[starlark(require = named, default = "auto")] watch: &str,
        eval: &mut Evaluator,
    ) -> anyhow::Result<Vec<PathValue>> {
        let (context, watch) = (Context::of(eval)?, watch.parse()?);
        context.reach(&this.path, watch)?;
        let names = FileHasher::sorted_names(&this.path)?;
        context.watch_directory_itself(&this.path, watch)?;
        context.watch(&this.path, watch, Input::Listing, || Ok(FileHasher::listing_of(&names)))?;
        context.note_read(&this.path, watch);
        Ok(names.into_iter().map(|name| PathValue::new(this.path.join(name), &this.observer)).collect())
    }
}
