//! `download`, and what `download_and_extract` shares with it.

#![expect(clippy::too_many_arguments, reason = "the signature is Bazel's")]

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use allocative::Allocative;
use anyhow::{Context as _, Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::eval::Evaluator;
use starlark::values::{Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, starlark_value};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use super::files::make_executable;
use super::run::{Context, Settled, Transfer};
use crate::byte_text::{readable, widen};
use crate::digest::{Algorithm, Checksum};
use crate::download::{self, Downloaded, Request};
use crate::gate::Nondeterminism;
use crate::inputs::DownloadRecord;
use crate::interp::lang::Struct;
use crate::release::Feature;
use crate::tree;

pub(super) type Auth<'v> = SmallMap<&'v str, SmallMap<&'v str, Value<'v>>>;

/// The arguments that `download` and `download_and_extract` share.
pub(super) struct Arguments<'a, 'v> {
    pub(super) url: Value<'v>,
    pub(super) sha256: &'a str,
    pub(super) integrity: &'a str,
    pub(super) canonical_id: &'a str,
    pub(super) auth: Option<Auth<'v>>,
    pub(super) headers: Option<SmallMap<&'v str, Value<'v>>>,
}

/// One string, or each of several.
fn texts<'v>(value: Value<'v>, heap: Heap<'v>) -> Option<Vec<String>> {
    match value.unpack_str() {
        Some(text) => Some(vec![readable(text)]),
        None => value.iterate(heap).ok()?.map(|item| item.unpack_str().map(readable)).collect(),
    }
}

impl<'v> Arguments<'_, 'v> {
    pub(super) fn into_request(self, job: &str, heap: Heap<'v>) -> Result<Request> {
        let checksum = match (self.sha256, self.integrity) {
            ("", "") => None,
            (hex, "") => Some(Checksum::from_hex(Algorithm::Sha256, hex)?),
            ("", integrity) => Some(integrity.parse()?),
            _ => bail!("give either sha256 or integrity, not both"),
        };
        let mut headers = Vec::new();
        for (name, value) in self.headers.into_iter().flatten() {
            let values = texts(value, heap)
                .with_context(|| format!("the header {name} must be a string or a list of them"))?;
            headers.extend(values.into_iter().map(|value| (readable(name), value)));
        }
        let field = |(name, value): (&str, Value)| Some((readable(name), value.unpack_str()?.to_owned()));
        let auth = self.auth.into_iter().flatten();
        Ok(Request {
            job: job.to_owned(),
            urls: texts(self.url, heap).context("url must be a string or a list of strings")?,
            checksum,
            canonical_id: readable(self.canonical_id),
            auth: auth
                .map(|(url, fields)| (readable(url), fields.into_iter().filter_map(field).collect()))
                .collect(),
            headers,
            ..Request::default()
        })
    }
}

impl Context<'_, '_> {
    /// Notes a download that succeeded, and forgives one that was allowed to fail.
    pub(super) fn settle(
        &self,
        outcome: Result<Downloaded, download::Error>,
        allow_fail: bool,
    ) -> Result<Settled<Downloaded>> {
        self.services().interrupt.check()?;
        match outcome {
            Ok(downloaded) => {
                let record = downloaded.record();
                if let Some(url) = record.urls.iter().find(|url| !record.pinned && url.is_local()) {
                    self.observer().note_private_input(|| url.to_string());
                }
                self.run.downloads.borrow_mut().push(record);
                Ok(Ok(downloaded))
            }
            Err(error) if allow_fail && !error.is_usage() => {
                let message = error.to_string();
                self.observer().note_nondeterminism(match error {
                    download::Error::Disabled { .. } => Nondeterminism::DownloadsOff,
                    error => Nondeterminism::Other(format!("it went on after a download failed ({error})")),
                });
                Ok(Err(message))
            }
            Err(error) => Err(error.into()),
        }
    }

    fn finish_transfer(&self, index: usize) -> Result<Settled<DownloadRecord>> {
        let mut transfers = self.run.transfers.borrow_mut();
        let record = match &transfers[index] {
            Transfer::Done(record) => return Ok(record.clone()),
            Transfer::Running { download, output, executable, allow_fail } => {
                let downloaded = self.settle(download.wait(), *allow_fail)?;
                if let Ok(downloaded) = &downloaded {
                    self.place_download(downloaded, output, *executable)?;
                }
                downloaded.map(|downloaded| downloaded.record())
            }
        };
        transfers[index] = Transfer::Done(record.clone());
        Ok(record)
    }

    fn place_download(&self, downloaded: &Downloaded, output: &Path, executable: bool) -> Result<()> {
        let path = tree::writable_path(self.root(), output)?;
        let old = path.symlink_metadata().ok().filter(Metadata::is_file);
        let DownloadRecord { checksum, size, pinned, .. } = downloaded.record();
        // Bazel leaves a file alone that has the checksum which it was given, so the file keeps its time.
        let is_there = pinned
            && old.as_ref().is_some_and(|old| old.len() == size)
            && Checksum::of_reader(checksum.algorithm(), fs_err::File::open(&path)?)?.0 == checksum;
        if !is_there {
            // Bazel writes into a file that is there, which keeps its mode. But it has a module's file in its
            // cache since resolution, and a copy from there replaces the file.
            let was_executable =
                path != self.root().join("MODULE.bazel") && old.is_some_and(|old| old.mode() & 0o100 != 0);
            downloaded.copy_to(&path, was_executable)?;
        }
        if executable {
            make_executable(&path)?;
        }
        Ok(())
    }

    pub(super) fn finish_transfers(&self) -> Result<()> {
        let count = self.run.transfers.borrow().len();
        (0..count).try_for_each(|index| self.finish_transfer(index).map(drop))
    }

    pub(super) fn result<'v>(&self, record: Settled<DownloadRecord>, heap: Heap<'v>) -> Value<'v> {
        let mut fields = vec![("success", Value::new_bool(record.is_ok()))];
        if let Err(message) = &record
            && self.services().release.has(Feature::DownloadError)
        {
            fields.push(("error", heap.alloc(&*widen(message.as_bytes()))));
        }
        if let Ok(DownloadRecord { checksum, size, .. }) = record {
            fields.push(("integrity", heap.alloc(checksum.to_string())));
            fields.extend(checksum.as_sha256().map(|digest| ("sha256", heap.alloc(digest.to_string()))));
            if self.services().release.has(Feature::DownloadSize) {
                fields.push(("size_bytes", heap.alloc(size)));
            }
        }
        heap.alloc(Struct::new(fields))
    }
}

#[starlark_module]
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn download<'v>(
        #[starlark(this)] _this: Value<'v>,
        url: Value<'v>,
        output: Option<Value<'v>>,
        #[starlark(default = "")] sha256: &str,
        #[starlark(default = false)] executable: bool,
        #[starlark(default = false)] allow_fail: bool,
        #[starlark(default = "")] canonical_id: &str,
        auth: Option<Auth<'v>>,
        headers: Option<SmallMap<&'v str, Value<'v>>>,
        #[starlark(require = named, default = "")] integrity: &str,
        #[starlark(require = named, default = true)] block: bool,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Value<'v>> {
        let (context, heap) = (Context::of(eval)?, eval.heap());
        let output = output.map(|output| context.output_path(output)).transpose()?;
        let output = output
            .filter(|path| path != context.root())
            .context("download needs the name of an output file")?;
        let request = Request {
            destination_name: output.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            ..Arguments { url, sha256, integrity, canonical_id, auth, headers }
                .into_request(&context.run.job, heap)?
        };
        let download = context.services().downloader.start(request)?;
        let index = context.run.transfers.borrow().len();
        context.run.transfers.borrow_mut().push(Transfer::Running {
            download,
            output,
            executable,
            allow_fail,
        });
        Ok(if block {
            context.result(context.finish_transfer(index)?, heap)
        } else {
            heap.alloc(Token(index))
        })
    }
}

/// What `download` returns when it does not block: an index into the run's transfers.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct Token(usize);

starlark_simple_value!(Token);
display_as!(Token, "<pending download>");
methods_static!(TOKEN_METHODS = token_methods);

#[starlark_value(type = "PendingDownload")]
impl<'v> StarlarkValue<'v> for Token {
    fn get_methods() -> Option<&'static Methods> {
        Some(TOKEN_METHODS.methods())
    }
}

#[starlark_module]
fn token_methods(builder: &mut MethodsBuilder) {
    fn wait<'v>(this: &Token, eval: &mut Evaluator<'v, '_, '_>) -> anyhow::Result<Value<'v>> {
        let context = Context::of(eval)?;
        Ok(context.result(context.finish_transfer(this.0)?, eval.heap()))
    }
}
