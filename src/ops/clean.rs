//! Removes a workspace's output base. The cache, and all that is Bazel's, stay.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::config::Options;
use crate::fetch::OutputBase;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::tree;

pub(crate) struct Cleaned {
    /// Whether there was an output base.
    pub(crate) removed: bool,
    /// What the directory holds that is not ours.
    pub(crate) left: Vec<PathBuf>,
}

/// `options` are for the host. The output bases of other platforms go too.
pub(crate) fn clean(options: &Options, reporter: &Reporter, interrupt: &Interrupt) -> Result<Cleaned> {
    let mut removed = false;
    for platform in options.earlier_platforms() {
        let base = options.for_platform(platform).output_base;
        removed |= remove(&base, options, reporter, interrupt)?;
        base.parent().map(std::fs::remove_dir);
    }
    removed |= remove(&options.output_base, options, reporter, interrupt)?;
    _ = std::fs::remove_dir(&options.output_base);
    let left = std::fs::read_dir(&options.output_base).into_iter().flatten().flatten();
    Ok(Cleaned { removed, left: left.map(|member| member.path()).collect() })
}

fn remove(directory: &Path, options: &Options, reporter: &Reporter, interrupt: &Interrupt) -> Result<bool> {
    if !OutputBase::is_ours(directory) && !OutputBase::is_bazels(directory) {
        return Ok(false);
    }
    let _held = OutputBase::open(directory, &options.workspace, None, reporter, interrupt)?;
    for name in OutputBase::OWN_NAMES {
        interrupt.check()?;
        tree::remove(&directory.join(name))?;
    }
    _ = std::fs::remove_dir(directory);
    Ok(true)
}
