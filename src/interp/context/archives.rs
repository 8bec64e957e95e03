//! `extract` and `download_and_extract`.
#![expect(non_snake_case, clippy::too_many_arguments, reason = "the signatures are Bazel's")]

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;

use super::downloads::{Arguments, Auth};
use super::run::{Context, Settled};
use crate::archive::{self, Findings, Form, Format, Source};
use crate::byte_text::{narrow, readable};
use crate::download::{Download, Request};
use crate::gate::Nondeterminism;
use crate::inputs::DownloadRecord;

/// The arguments that `extract` and `download_and_extract` share.
struct Placement<'a> {
    strip_prefix: &'a str,
    strip_components: usize,
    rename_files: Option<SmallMap<&'a str, &'a str>>,
}

impl Context<'_, '_> {
    fn unpack_options(
        &self,
        file_name: String,
        placement: Placement,
        form: Form,
    ) -> Result<archive::Options> {
        if placement.strip_components > 0 && !placement.strip_prefix.is_empty() {
            bail!("give either strip_prefix or strip_components, not both");
        }
        let renames = placement.rename_files.into_iter().flatten();
        Ok(archive::Options {
            format: Format::from_file_name(&file_name)?,
            file_name,
            strip_prefix: narrow(placement.strip_prefix).into_owned(),
            strip_components: placement.strip_components,
            rename_files: renames
                .map(|(from, to)| (narrow(from).into_owned(), narrow(to).into_owned()))
                .collect(),
            limits: self.services().archive_limits,
            form,
        })
    }

    fn unpack_directory(&self, output: Option<Value>) -> Result<PathBuf> {
        let directory =
            output.map_or_else(|| Ok(self.root().to_owned()), |output| self.output_path(output))?;
        fs_err::create_dir_all(self.root())?;
        Ok(directory)
    }

    fn stage(
        &self,
        source: Source,
        options: &archive::Options,
        directory: &Path,
    ) -> Result<archive::Staged<'_>> {
        Ok(archive::unpack(source, options, &self.run.draft, directory, &self.services().interrupt)?)
    }

    pub(super) fn note_unlike_bazel(&self, reason: String) {
        tracing::debug!("{} is unlike Bazel's: {reason}", self.run.job);
        self.run.observer.note_unlike_bazel(reason);
    }

    fn commit(&self, staged: archive::Staged, options: &archive::Options) -> Result<()> {
        let Findings { unlike_bazel, lost_to_case } = staged.commit()?;
        let name = &options.file_name;
        if !options.format.is_read_by(&self.services().release, name) {
            self.note_unlike_bazel(format!("this Bazel does not read the format of {name}"));
        }
        if let Some(what) = unlike_bazel {
            self.note_unlike_bazel(format!("{name} has {what}, which Bazel treats otherwise"));
        }
        if lost_to_case {
            let what = format!("{name} has names that this disk cannot tell apart, since it ignores case");
            self.run.observer.note_nondeterminism(Nondeterminism::Other(what));
        }
        Ok(())
    }

    /// Unpacks while the bytes arrive. That counts only if they prove to be the right ones.
    fn download_and_unpack(
        &self,
        download: &Download,
        options: &archive::Options,
        directory: &Path,
        allow_fail: bool,
    ) -> Result<Settled<DownloadRecord>> {
        let stream = options.format.streams().then(|| download.stream()).flatten();
        let early =
            stream.map(|(bytes, attempt)| (self.stage(Source::Stream(bytes), options, directory), attempt));
        let downloaded = match self.settle(download.wait(), allow_fail)? {
            Ok(downloaded) => downloaded,
            Err(message) => return Ok(Err(message)),
        };
        let staged = match early.filter(|(_, attempt)| downloaded.came_from(attempt)) {
            Some((staged, _)) => staged,
            None => {
                self.status(&format!("unpacking {}", options.file_name));
                self.stage(Source::File(downloaded.open()?), options, directory)
            }
        };
        self.commit(staged?, options)?;
        Ok(Ok(downloaded.record()))
    }
}

#[starlark_module]
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn download_and_extract<'v>(
        #[starlark(this)] _this: Value<'v>,
        url: Value<'v>,
        output: Option<Value<'v>>,
        #[starlark(default = "")] sha256: &str,
        #[starlark(default = "")] r#type: &str,
        strip_prefix: Option<&str>,
        #[starlark(default = false)] allow_fail: bool,
        #[starlark(default = "")] canonical_id: &str,
        auth: Option<Auth<'v>>,
        headers: Option<SmallMap<&'v str, Value<'v>>>,
        #[starlark(require = named, default = "")] integrity: &str,
        #[starlark(require = named)] rename_files: Option<SmallMap<&str, &str>>,
        #[starlark(require = named, default = 0)] strip_components: usize,
        #[starlark(require = named)] stripPrefix: Option<&str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Value<'v>> {
        let (context, heap) = (Context::of(eval)?, eval.heap());
        let placement =
            Placement { strip_prefix: either(strip_prefix, stripPrefix)?, strip_components, rename_files };
        let directory = context.unpack_directory(output)?;
        let request = Request {
            type_hint: readable(r#type),
            ..Arguments { url, sha256, integrity, canonical_id, auth, headers }
                .into_request(&context.run.job, heap)?
        };
        let form = if request.checksum.is_some() { context.run.form.get() } else { Form::AsArchived };
        let download = context.services().downloader.start(request)?;
        let record = match context.unpack_options(download.file_name().to_owned(), placement, form) {
            Ok(options) => context.download_and_unpack(&download, &options, &directory, allow_fail)?,
            // As in Bazel, a failed download is told first: without a URL there is no name to go by.
            Err(error) => match context.settle(download.wait(), allow_fail)? {
                Ok(_) => return Err(error),
                Err(message) => Err(message),
            },
        };
        Ok(context.result(record, heap))
    }

    fn extract<'v>(
        #[starlark(this)] _this: Value<'v>,
        archive: Value<'v>,
        output: Option<Value<'v>>,
        strip_prefix: Option<&str>,
        #[starlark(require = named)] rename_files: Option<SmallMap<&str, &str>>,
        #[starlark(require = named, default = "auto")] watch_archive: &str,
        #[starlark(require = named, default = 0)] strip_components: usize,
        #[starlark(require = named, default = "")] r#type: &str,
        #[starlark(require = named)] stripPrefix: Option<&str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Value<'v>> {
        let context = Context::of(eval)?;
        let path = context.unwatched_path(archive)?;
        let watch = watch_archive.parse()?;
        context.watch_file(&path, watch)?;
        if !path.is_file() {
            bail!("cannot extract {}: there is no such file", path.display());
        }
        context.note_read(&path, watch);
        let mut name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if !r#type.is_empty() {
            // A single file is named as its archive, less the ending.
            let stem = name.strip_suffix(&format!(".{type}")).filter(|stem| !stem.ends_with(".tar"));
            name = format!("{}.{type}", stem.unwrap_or(&name));
        }
        let placement =
            Placement { strip_prefix: either(strip_prefix, stripPrefix)?, strip_components, rename_files };
        let options = context.unpack_options(name, placement, context.run.form.get())?;
        let source = Source::File(fs_err::File::open(path)?.into());
        context.commit(context.stage(source, &options, &context.unpack_directory(output)?)?, &options)?;
        Ok(Value::new_none())
    }
}

/// `strip_prefix` in either of its spellings.
fn either<'a>(new: Option<&'a str>, old: Option<&'a str>) -> Result<&'a str> {
    match (new.unwrap_or_default(), old.unwrap_or_default()) {
        (prefix, "") | ("", prefix) => Ok(prefix),
        _ => bail!("give either strip_prefix or stripPrefix, not both"),
    }
}
