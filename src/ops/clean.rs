//! Removes a workspace's output base. The cache, and all that is Bazel's, stay.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::config::Options;
use crate::fetch::OutputBase;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::tree;

/// All that an output base may hold. `--output_base` may name a folder that has other things too.
/// The lock comes last, as others may start work once it is gone.
const OURS: [&str; 9] = [
    "bazel",
    "extensions",
    "external",
    "failures.log",
    "launched.json",
    "notes",
    "repofetch-scratch",
    "stamps.json",
    "lock",
];

pub(crate) struct Cleaned {
    /// Whether there was an output base.
    pub(crate) removed: bool,
    /// What the folder holds that is not ours.
    pub(crate) left: Vec<PathBuf>,
}

/// `options` are for the host. The output bases of other platforms go too.
pub(crate) fn clean(options: &Options, reporter: &Reporter, interrupt: &Interrupt) -> Result<Cleaned> {
    let mut removed = false;
    for platform in options.earlier_platforms() {
        let base = options.for_platform(platform).output_base;
        removed |= remove(&base, reporter, interrupt)?;
        base.parent().map(std::fs::remove_dir);
    }
    removed |= remove(&options.output_base, reporter, interrupt)?;
    _ = std::fs::remove_dir(&options.output_base);
    let left = std::fs::read_dir(&options.output_base).into_iter().flatten().flatten();
    Ok(Cleaned { removed, left: left.map(|member| member.path()).collect() })
}

fn remove(folder: &Path, reporter: &Reporter, interrupt: &Interrupt) -> Result<bool> {
    if !folder.join("lock").is_file() || !folder.join("external").is_dir() {
        return Ok(false);
    }
    let _held = OutputBase::open(folder, reporter, interrupt)?;
    for name in OURS {
        interrupt.check()?;
        tree::remove(&folder.join(name))?;
    }
    _ = std::fs::remove_dir(folder);
    Ok(true)
}
