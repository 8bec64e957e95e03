//! Tells how the user's Bazel keeps its records: from the list of releases, or else by a probe.

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Probe, probe};
use crate::bazel::Obstacle;
use crate::bazel::flag_table::StarlarkFlags;
use crate::bazel::format::{Dialect, Format};
use crate::config::Options;
use crate::installation::Installation;
use crate::interp::Embedded;
use crate::interrupt::Interrupt;
use crate::state_file::StateFile;

/// Returns how this Bazel keeps its records. A remembered answer of the probe wins over the list of releases. With
/// neither, this runs Bazel for the probe and remembers the answer, or fails if there is no `interrupt` to end that by.
pub(in crate::bazel) fn dialect(
    bazel: &Installation,
    options: &Options,
    interrupt: Option<&Interrupt>,
) -> Result<Dialect, Obstacle> {
    let release = bazel.release.to_string();
    let dialect = match (Memory::of_probe(bazel, options).recall(), Format::listed(&bazel.release), interrupt)
    {
        (Some(probed), ..) => probed,
        (None, Some(format), _) => Some(Dialect::of(&bazel.release, format, flags(bazel, options))),
        (None, None, Some(interrupt)) => probe_anew(bazel, options, interrupt)?.dialect,
        (None, None, None) => return Err(Obstacle::NotProbed(release)),
    };
    dialect.ok_or(Obstacle::UnknownFormat(release))
}

/// Runs the probe. From then on its answer counts for this build of Bazel, even if the release is listed.
pub(super) fn probe_anew(
    bazel: &Installation,
    options: &Options,
    interrupt: &Interrupt,
) -> Result<Probe, Obstacle> {
    let failed = |error| Obstacle::ProbeFailed(bazel.release.to_string(), format!("{error:#}"));
    let probe = probe(bazel, options, interrupt).map_err(failed)?;
    Memory::of_probe(bazel, options).remember(&probe.dialect);
    Ok(probe)
}

/// Returns this Bazel's table of Starlark flags. A minor release may add flags, so unless we have the table of just
/// this release, they are read from the program and remembered on disk. If that fails, the nearest table serves.
fn flags(bazel: &Installation, options: &Options) -> StarlarkFlags {
    let memory = Memory::of(bazel, options, "flags");
    if let Some(flags) = StarlarkFlags::listed(&bazel.release).or_else(|| memory.recall()) {
        return flags;
    }
    match StarlarkFlags::read(bazel) {
        Ok(Some(flags)) => {
            memory.remember(&flags);
            flags
        }
        // With a wrong table the hashes are wrong, which is only a miss.
        outcome => {
            tracing::debug!(error = ?outcome.err(), "cannot read the Starlark flags from Bazel's program");
            StarlarkFlags::of_series(&bazel.release)
        }
    }
}

/// What was learnt about one build of Bazel. It is in the cache, so that a job which restores that knows it too.
pub(super) struct Memory(Option<StateFile>);

impl Memory {
    /// Returns the file that holds the probe's answer for this build of Bazel.
    pub(super) fn of_probe(bazel: &Installation, options: &Options) -> Self {
        Self::of(bazel, options, "format")
    }

    pub(super) fn exists(&self) -> bool {
        self.0.as_ref().is_some_and(|file| file.path().exists())
    }

    /// Returns the file about `topic` for this build of Bazel and this release of repofetch.
    fn of(bazel: &Installation, options: &Options, topic: &str) -> Self {
        let in_cache = options.repository_cache.as_ref().map(|cache| cache.join("probes"));
        let name = format!("{:.32}-{}-{topic}.json", bazel.identity(), env!("CARGO_PKG_VERSION"));
        let directory = in_cache.or_else(|| options.bazel.target.memory.clone());
        Self(directory.map(|directory| StateFile::at(directory.join(name))))
    }

    /// Returns what was remembered, if anything was.
    fn recall<T: DeserializeOwned>(&self) -> Option<T> {
        self.0.as_ref()?.load()
    }

    pub(super) fn remember(&self, value: &impl Serialize) {
        if let Some(file) = &self.0 {
            file.save(value);
        }
    }
}
