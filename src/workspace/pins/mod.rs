//! A pin is the result of an extension as `MODULE.bazel.lock` holds it. One that is up to date is used, as Bazel uses
//! it.

mod compare;
mod entry;
mod hidden;
mod usages;
mod values;

use std::sync::Arc;

use anyhow::{Result, bail};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use indexmap::IndexMap;

use self::entry::LockedExtension;
pub(crate) use self::hidden::updated_hidden_lock_file;
pub(crate) use self::usages::as_gson;
use super::lockfile::{ADVICE, Lockfile};
use super::modules::{Group, GroupKind};
use super::{ExtensionRepos, LockfileMode, ModuleGraph, Resolver, lockfile};
use crate::inputs::Platform;
use crate::interp::{ExtensionSchema, RepoSpec, Symbol};
use crate::release::{LockFormat, Spelling};

pub(super) enum Pin {
    Absent,
    /// The lock file may have a pin, but we cannot use it or compare with it.
    Ignored,
    Holds(IndexMap<String, Arc<RepoSpec>>),
    /// The text says what has changed.
    Outdated(String),
    /// The pin's hashes cover something that we do not have, such as the text of Bazel's own rules. So the extension
    /// runs, and its result is compared with these repositories.
    Unchecked(IndexMap<String, Arc<RepoSpec>>),
}

/// An extension, together with the modules' usages of it.
#[derive(Clone, Copy)]
pub(super) struct UsedExtension<'a> {
    pub(super) resolver: &'a Resolver<'a>,
    pub(super) graph: &'a ModuleGraph,
    pub(super) group: &'a Group,
    pub(super) symbol: &'a Symbol,
}

impl UsedExtension<'_> {
    /// Looks for the extension's pin in the workspace's lock file, and then in that of Bazel's output base.
    pub(super) fn pin(self) -> Result<Pin> {
        let Self { resolver, group, .. } = self;
        if matches!(group.kind, GroupKind::Extension { is_isolated: true, .. }) {
            return Ok(Pin::Ignored);
        }
        let pin = self.pin_in(resolver.workspace.lockfile()?)?;
        // Bazel does not run an extension again if its output base has the result, so neither do we. But a result
        // that we stored ourselves is preferred, since it tells more about how it was made.
        if matches!(pin, Pin::Absent)
            && !resolver.fetcher.has_result_of(&group.prefix)
            && let Some(hidden) = resolver.workspace.hidden_lockfile()
            && let holds @ Pin::Holds(_) = self.pin_in(hidden)?
        {
            return Ok(holds);
        }
        Ok(pin)
    }

    /// Finds the extension's pin in one lock file, and checks it as Bazel would.
    fn pin_in(self, lockfile: &Lockfile) -> Result<Pin> {
        let Self { resolver, graph, group, symbol: extension } = self;
        let code = resolver.code(&extension.file)?;
        let factors = factors(code.extension(extension)?, &resolver.services().environment.platform);
        let Some(text) = lockfile.pin(extension, &factors) else { return Ok(Pin::Absent) };
        let Ok(entry) = serde_json::from_str::<LockedExtension>(text) else {
            return Ok(Pin::Outdated("its pin cannot be read".to_owned()));
        };
        let release = &resolver.services().release;
        let format = LockFormat::of(lockfile.format, release);
        let spelling = format.result_spelling;
        if spelling == Spelling::Unknown && !text.is_ascii() {
            return Ok(Pin::Ignored);
        }
        let repos = || entry.repos(extension, spelling);
        let unchecked = || Ok(repos().map_or(Pin::Ignored, Pin::Unchecked));
        if !release.reads_lock_file_version(format.version) {
            return unchecked();
        }
        let Some(digest) = code.bazel_digest else { return unchecked() };
        if BASE64_STANDARD.encode(digest.0) != entry.bzl_transitive_digest {
            return Ok(Pin::Outdated("its .bzl files have changed".to_owned()));
        }
        let Ok(usages_digest) = usages::digest(graph, group, format) else { return unchecked() };
        if BASE64_STANDARD.encode(usages_digest.0) != entry.usages_digest {
            // Only Bazel's own module file tells how `@bazel_tools` uses extensions.
            let is_sure = format.has_known_usages_digest
                && (resolver.services().tools.bazel().is_some() || group.host.is_main());
            return if is_sure {
                Ok(Pin::Outdated("its usages have changed".to_owned()))
            } else {
                unchecked()
            };
        }
        if let Some(changed) = resolver.first_outdated(&entry.inputs(spelling)) {
            let what = changed.input().map_or_else(|| "input".to_owned(), |input| input.to_string());
            return Ok(Pin::Outdated(format!("the {what} has changed")));
        }
        Ok(repos()
            .map_or_else(|error| Pin::Outdated(format!("its pin cannot be read: {error:#}")), Pin::Holds))
    }
}

impl Pin {
    /// Fails under `--lockfile_mode=error` if the pin is outdated, so that the extension does not run.
    pub(super) fn check_before_run(&self, mode: LockfileMode) -> Result<()> {
        match self {
            Self::Outdated(why) if mode == LockfileMode::Error => {
                bail!("{} is out of date for it, as {why}; {ADVICE}", lockfile::FILE_NAME)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn check_after_run(
        &self,
        resolver: &Resolver,
        extension: &Symbol,
        result: &ExtensionRepos,
    ) -> Result<()> {
        let is_strict = resolver.settings().lockfile_mode == LockfileMode::Error;
        if is_strict && matches!(self, Self::Absent) && !result.metadata.is_reproducible {
            bail!("it is not reproducible, and {} has no pin for it; {ADVICE}", lockfile::FILE_NAME);
        }
        if let Self::Unchecked(pinned) = self
            && let Some(difference) = compare::difference(pinned, &result.repos)
        {
            let problem = format!(
                "{extension} gives other repositories than {} pins: {difference}",
                lockfile::FILE_NAME
            );
            if is_strict {
                bail!("{problem}; {ADVICE}");
            }
            resolver.services().reporter.warn(format_args!("{problem}; {ADVICE}"));
        }
        Ok(())
    }
}

/// Returns the lock file's key for the platforms that a result holds on, such as `general` or `os:linux`.
fn factors(schema: &ExtensionSchema, platform: &Platform) -> String {
    let os =
        if platform.os == "mac os x" { "osx" } else { platform.os.split(' ').next().unwrap_or_default() };
    match (schema.os_dependent, schema.arch_dependent) {
        (false, false) => "general".to_owned(),
        (true, false) => format!("os:{os}"),
        (false, true) => format!("arch:{}", platform.arch),
        (true, true) => format!("os:{os},arch:{}", platform.arch),
    }
}
