//! Which release a workspace is for, and which of its files count.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};

use super::{LockfileMode, Settings, lockfile};
use crate::inputs::Environment;
use crate::interp::LabelStyle;
use crate::release::Release;
use crate::text;

pub(crate) struct Flavor {
    pub(crate) release: Release,
    pub(super) has_bzlmod: bool,
    /// The name of the `WORKSPACE` file, if one counts.
    pub(super) workspace_file: Option<&'static str>,
}

impl Flavor {
    pub(crate) fn detect(environment: &Environment, settings: &Settings) -> Result<Self> {
        let release = release(environment, settings)?;
        let exists = |name: &&str| environment.workspace.join(name).is_file();
        let has_module = exists(&"MODULE.bazel");
        let classic = ["WORKSPACE.bazel", "WORKSPACE"].into_iter().find(exists);
        let has_bzlmod = settings.enable_bzlmod.unwrap_or(has_module || classic.is_none());
        let by_default = !has_bzlmod || !has_module || release.series().reads_workspace_file;
        let workspace_file = Some("WORKSPACE.bzlmod")
            .filter(|name| has_bzlmod && exists(name))
            .or(classic)
            .filter(|_| settings.enable_workspace.unwrap_or(by_default));
        Ok(Self { release, has_bzlmod, workspace_file })
    }

    pub(crate) fn label_style(&self) -> LabelStyle {
        if self.has_bzlmod { LabelStyle::Bzlmod } else { LabelStyle::Workspace }
    }
}

/// The release that a launcher such as Bazelisk would start, given the value of `USE_BAZEL_VERSION`.
pub(crate) fn launched_release(workspace: &Path, variable: Option<&OsStr>) -> Result<Option<Release>> {
    if let Some(version) = variable.filter(|version| !version.is_empty()) {
        return version.to_string_lossy().parse().map(Some).context("in USE_BAZEL_VERSION");
    }
    let path = workspace.join(".bazelversion");
    let file = match text::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        other => other?,
    };
    let mut lines = file
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim())
        .filter(|line| !line.is_empty());
    // A launcher's own name and version, such as a fork's, may stand above Bazel's.
    let line = lines.clone().find(|line| !line.contains('/')).or_else(|| lines.next());
    line.map(str::parse).transpose().with_context(|| format!("in {}", path.display()))
}

fn release(environment: &Environment, settings: &Settings) -> Result<Release> {
    if let Some(release) = &settings.release {
        return Ok(release.clone());
    }
    if let Some(release) =
        launched_release(&environment.workspace, environment.variable("USE_BAZEL_VERSION"))?
    {
        return Ok(release);
    }
    let format =
        (settings.lockfile_mode != LockfileMode::Off).then(|| lockfile::format(&environment.workspace));
    Ok(format.flatten().and_then(Release::from_lock_format).unwrap_or_default())
}
