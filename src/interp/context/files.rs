//! The methods that read, write and remove files.

use std::borrow::Cow;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context as _, Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::NoneType;

use super::run::Context;
use super::watching::Watch;
use crate::byte_text::{ByteText, narrow, widen};
use crate::closing::close;
use crate::inputs::Input;
use crate::release::Feature;
use crate::{patch, tree};

/// The largest file that is read into a string.
const MAX_READ_SIZE: u64 = 1 << 30;

impl Context<'_, '_> {
    fn read(&self, path: &Path, watch: Watch) -> Result<Vec<u8>> {
        self.reach(path, watch)?;
        let metadata = fs_err::metadata(path).map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => anyhow::anyhow!("there is no file {}", path.display()),
            _ => error.into(),
        })?;
        if !metadata.is_file() && path != "/dev/null" || metadata.len() > MAX_READ_SIZE {
            bail!(
                "cannot read {}: it must be a plain file of at most {} GiB",
                path.display(),
                MAX_READ_SIZE >> 30
            );
        }
        let bytes = fs_err::read(path)?;
        self.watch_contents(path, watch, &bytes)?;
        self.note_read(path, watch);
        self.observer().scan_for_workspace_path(&bytes);
        Ok(bytes)
    }

    /// Newer releases record that a directory is one before they record what it holds.
    pub(super) fn watch_directory_itself(&self, path: &Path, watch: Watch) -> Result<()> {
        if !self.services().release.has(Feature::DirectoriesRecorded) {
            return Ok(());
        }
        self.watch_file(path, watch)
    }

    /// Bazel 7 takes the bytes of a string for Latin-1, and writes them as UTF-8.
    fn legacy_text<'a>(&self, wide: &'a str) -> Cow<'a, str> {
        if self.services().release.has(Feature::Utf8Strings) { wide.into() } else { widen(wide.as_bytes()) }
    }

    /// Replaces a file. Writing through it could change the target of a link.
    fn write(&self, path: Value, wide: &str, executable: bool) -> Result<NoneType> {
        let path = self.output_path(path)?;
        let bytes = narrow(wide);
        self.observer().note_output(&bytes);
        // If something stays in the way, creating the file says so.
        if std::fs::remove_file(&path).is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound) {
            _ = std::fs::remove_dir(&path);
        }
        let mut file = fs_err::OpenOptions::new().write(true).create_new(true).open(&path)?;
        file.write_all(&bytes)?;
        close(file.into_file())
            .map_err(|error| anyhow::anyhow!("cannot write {}: {error}", path.display()))?;
        if executable {
            make_executable(&path)?;
        }
        Ok(NoneType)
    }

    /// A rule may delete what lies outside its repository, but not the user's files or the cache.
    fn check_deletable(&self, path: &Path) -> Result<()> {
        let (Some(Ok(parent)), Some(name)) = (path.parent().map(Path::canonicalize), path.file_name()) else {
            return if path.parent().is_some() { Ok(()) } else { bail!("cannot delete {}", path.display()) };
        };
        let (path, environment) = (parent.join(name), &self.services().environment);
        if path.starts_with(self.root()) {
            return Ok(());
        }
        let is_ignored = super::ignored::is_ignored(&path, self.scope)?;
        let guarded = [
            ("the workspace", Some(&environment.workspace).filter(|_| !is_ignored)),
            ("the output base", Some(&environment.output_base)),
            ("the cache", self.services().cache_root.as_ref()),
        ];
        for (what, directory) in guarded {
            if directory.is_some_and(|directory| path.starts_with(directory) || directory.starts_with(&path))
            {
                bail!("cannot delete {}: it is outside the repository, and part of {what}", path.display());
            }
        }
        Ok(())
    }
}

/// Bazel lets everybody run the file, whatever the umask.
pub(super) fn make_executable(path: &Path) -> std::io::Result<()> {
    let mode = fs_err::metadata(path)?.permissions().mode();
    fs_err::set_permissions(path, PermissionsExt::from_mode(mode | 0o111))
}

#[starlark_module]
pub(super) fn shared_methods(builder: &mut MethodsBuilder) {
    fn file<'v>(
        #[starlark(this)] _this: Value<'v>,
        path: Value<'v>,
        #[starlark(default = "")] content: &str,
        #[starlark(default = true)] executable: bool,
        legacy_utf8: Option<bool>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        let content = if legacy_utf8 == Some(false) { content.into() } else { context.legacy_text(content) };
        context.write(path, &content, executable)
    }

    fn copy<'v>(
        #[starlark(this)] _this: Value<'v>,
        src: Value<'v>,
        dst: Value<'v>,
        #[starlark(require = named, default = "auto")] watch_src: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        let source = context.unwatched_path(src)?;
        let bytes = context.read(&source, watch_src.parse()?)?;
        let is_executable = fs_err::metadata(&source)?.permissions().mode() & 0o100 != 0;
        context.write(dst, &widen(&bytes), is_executable)
    }

    fn read<'v>(
        #[starlark(this)] _this: Value<'v>,
        path: Value<'v>,
        #[starlark(require = named, default = "auto")] watch: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Value<'v>> {
        let context = Context::of(eval)?;
        let bytes = context.read(&context.unwatched_path(path)?, watch.parse()?)?;
        Ok(eval.heap().alloc(&*widen(&bytes)))
    }
}

#[starlark_module]
pub(super) fn repository_methods(builder: &mut MethodsBuilder) {
    fn template<'v>(
        #[starlark(this)] _this: Value<'v>,
        path: Value<'v>,
        template: Value<'v>,
        substitutions: Option<SmallMap<&str, &str>>,
        #[starlark(default = true)] executable: bool,
        #[starlark(require = named, default = "auto")] watch_template: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        let bytes = context.read(&context.unwatched_path(template)?, watch_template.parse()?)?;
        let substitutions = substitutions.into_iter().flatten().filter(|(key, _)| !key.is_empty());
        let text = substitutions.fold(widen(&bytes).into_owned(), |text, (key, value)| {
            text.replace(&*context.legacy_text(key), &context.legacy_text(value))
        });
        context.write(path, &text, executable)
    }

    fn symlink<'v>(
        #[starlark(this)] _this: Value<'v>,
        target: Value<'v>,
        link_name: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        let target = context.path(target)?;
        context.observer().note_spelled(&target);
        context.observer().record_reachable_repos(target.as_os_str().as_bytes());
        fs_err::os::unix::fs::symlink(target, context.output_path(link_name)?)?;
        Ok(NoneType)
    }

    fn delete<'v>(
        #[starlark(this)] _this: Value<'v>,
        path: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<bool> {
        let context = Context::of(eval)?;
        let path = context.unwatched_path(path)?;
        context.check_deletable(&path)?;
        Ok(tree::remove(&path)?)
    }

    fn rename<'v>(
        #[starlark(this)] _this: Value<'v>,
        src: Value<'v>,
        dst: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        let (source, destination) = (context.output_path(src)?, context.output_path(dst)?);
        if destination.symlink_metadata().is_ok() {
            bail!("cannot rename {} to {}, which already exists", source.display(), destination.display());
        }
        fs_err::rename(source, destination)?;
        Ok(NoneType)
    }

    fn patch<'v>(
        #[starlark(this)] _this: Value<'v>,
        patch_file: Value<'v>,
        #[starlark(default = 0)] strip: usize,
        #[starlark(require = named)] directory: Option<Value<'v>>,
        #[starlark(require = named, default = "auto")] watch_patch: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        let file = context.unwatched_path(patch_file)?;
        let bytes = context.read(&file, watch_patch.parse()?)?;
        let directory =
            directory.map_or_else(|| Ok(context.root().to_owned()), |path| context.unwatched_path(path))?;
        let options = patch::Options::new(strip, &context.services().release);
        let applied = patch::apply(&bytes, &options, &directory, &context.run.draft)
            .with_context(|| format!("cannot apply the patch {}", file.display()))?;
        if let Some(what) = applied.unlike_bazel {
            let name = file.file_name().unwrap_or_default().display();
            context.note_unlike_bazel(format!("{name} has {what}, which Bazel treats otherwise"));
        }
        for warning in applied.warnings {
            context.services().reporter.warn(format_args!(
                "{}: {}: {warning}",
                context.run.job,
                file.display()
            ));
        }
        applied.read_outside.iter().try_for_each(|path| context.watch_file(path, Watch::Auto))?;
        Ok(NoneType)
    }

    fn watch_tree<'v>(
        #[starlark(this)] _this: Value<'v>,
        path: Value<'v>,
        #[starlark(require = named)] exclude: Option<UnpackListOrTuple<&str>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let context = Context::of(eval)?;
        let path = context.unwatched_path(path)?;
        context.reach(&path, Watch::Yes)?;
        if !path.is_dir() {
            bail!("cannot watch {} as a tree, since it is no directory", path.display());
        }
        context.watch_directory_itself(&path, Watch::Yes)?;
        let excluded = Vec::from_iter(exclude.into_iter().flatten().map(ByteText::from_wide));
        let input = |place| {
            if excluded.is_empty() { Input::Tree(place) } else { Input::TreeExcept(place, excluded.clone()) }
        };
        context.watch(&path, Watch::Yes, input, || context.services().hasher.tree(&path, &excluded))?;
        Ok(NoneType)
    }
}
