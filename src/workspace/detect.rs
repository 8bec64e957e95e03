//! Decides whether `MODULE.bazel` and `WORKSPACE` are read.

use anyhow::Result;

use super::Settings;
use crate::inputs::Environment;
use crate::interp::LabelStyle;
use crate::release::Release;

pub(crate) struct Flavor {
    pub(crate) release: Release,
    pub(super) has_bzlmod: bool,
    /// This is the name of the `WORKSPACE` file, if one is read.
    pub(super) workspace_file: Option<&'static str>,
    label_style: LabelStyle,
}

impl Flavor {
    pub(crate) fn detect(environment: &Environment, settings: &Settings) -> Result<Self> {
        let release = settings.release.clone();
        let exists = |name: &&str| environment.workspace.join(name).is_file();
        let has_module = exists(&"MODULE.bazel");
        let classic = ["WORKSPACE.bazel", "WORKSPACE"].into_iter().find(exists);
        let has_bzlmod = settings.enable_bzlmod.unwrap_or(has_module || classic.is_none());
        let by_default =
            !has_bzlmod || (!has_module && classic.is_some()) || release.series().reads_workspace_file;
        let workspace_file = if !settings.enable_workspace.unwrap_or(by_default) {
            None
        } else if has_bzlmod && exists(&"WORKSPACE.bzlmod") {
            Some("WORKSPACE.bzlmod")
        } else if classic.is_none() && settings.has_bazel {
            // Bazel adds its own repositories even to a file that is not there.
            Some("WORKSPACE")
        } else {
            classic
        };
        // Bazel has Bzlmod on even where there is no module file.
        let is_bzlmod_on = has_bzlmod || (settings.has_bazel && settings.enable_bzlmod.is_none());
        let label_style = if is_bzlmod_on { LabelStyle::Bzlmod } else { LabelStyle::Workspace };
        Ok(Self { release, has_bzlmod, workspace_file, label_style })
    }

    pub(crate) fn label_style(&self) -> LabelStyle {
        self.label_style
    }
}
