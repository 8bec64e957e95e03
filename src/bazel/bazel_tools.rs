//! Finds the files that `external/bazel_tools` is to link to in Bazel's output base.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::InPlace;
use crate::fetch::Session;
use crate::installation::Installation;
use crate::interp::Embedded;

const IN_INSTALL_BASE: &str = "embedded_tools";

/// Returns the directory of `@bazel_tools` in Bazel's install base. Only Bazel's client may fill that, so this waits
/// for one that is starting a server. If it is still not filled, this unpacks a copy and returns that, and Bazel's next
/// command replaces the link.
pub(super) fn directory(in_place: &InPlace, session: &Session) -> Result<PathBuf> {
    let bazel = session.tools().bazel().context("there is no Bazel")?;
    let install_base = || {
        let directory = std::fs::read_link(in_place.base.install_link()).ok()?;
        (Installation::open(&directory, &directory)?.identity() == bazel.identity()).then_some(directory)
    };
    in_place.hold.wait_for_starter(|| install_base().is_some());
    if let Some(install_base) = install_base() {
        return Ok(install_base.join(IN_INSTALL_BASE));
    }
    let copy = session.output_base().state().join(format!("bazel_tools-{:.16}", bazel.identity()));
    if !copy.exists() {
        let staged = session.output_base().scratch_path("bazel_tools")?;
        fs_err::create_dir(&staged)?;
        bazel.unpack(IN_INSTALL_BASE, &staged)?;
        // Some rules run the server's own Java.
        bazel.unpack(&format!("{IN_INSTALL_BASE}/jdk"), &staged.join("jdk"))?;
        fs_err::rename(staged, &copy)?;
    }
    Ok(copy)
}
