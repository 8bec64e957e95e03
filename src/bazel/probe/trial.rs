//! Proves the hand-over with the user's Bazel: we fetch a tiny workspace for it, and it must then run no rule.

use anyhow::Result;
use serde::Serialize;

use super::dialect::{Memory, dialect, probe_anew};
use super::workspace::ScratchWorkspace;
use super::{record_in, text_of};
use crate::bazel::Obstacle;
use crate::bazel::flags::starlark_flags_among;
use crate::bazel::format::{Dialect, Format};
use crate::config::Options;
use crate::installation::Installation;
use crate::interrupt::Interrupt;

/// What the trial showed. The optional fields are what a maintainer needs if it failed.
#[derive(Default, Serialize)]
pub(crate) struct Trial {
    pub(crate) takes_trees: bool,
    pub(crate) takes_extension_results: bool,
    /// Why Bazel was given nothing, or could not be run.
    pub(crate) problem: Option<String>,
    pub(crate) format: Option<Format>,
    pub(crate) lock_file_version: Option<u32>,
    pub(crate) our_record: Option<String>,
    pub(crate) bazels_record: Option<String>,
}

/// Hands a tiny workspace over, and has Bazel fetch it. If Bazel still runs a rule, or its format is not known, this
/// runs the probe, whose answer later commands use too, and tries with that. `prewarm` must hand over the repositories
/// `@probe` and `@plain` under the options that it is given.
pub(crate) fn trial(
    bazel: &Installation,
    options: &Options,
    interrupt: &Interrupt,
    prewarm: impl Fn(&Options) -> Result<()>,
) -> Trial {
    let attempt = |dialect: &Dialect| {
        try_dialect(bazel, options, dialect, interrupt, &prewarm)
            .unwrap_or_else(|error| failed(format!("{error:#}")))
    };
    let known = dialect(bazel, options, None).ok();
    let first = known.as_ref().map(attempt);
    let first = match first {
        Some(trial) if trial.takes_trees || interrupt.check().is_err() => return trial,
        other => other,
    };
    // What was listed or remembered does not hold, or there is nothing yet.
    match probe_anew(bazel, options, interrupt) {
        Ok(probe) => match (probe.dialect, first) {
            (Some(found), Some(first)) if Some(&found) == known.as_ref() => first,
            (Some(found), _) => attempt(&found),
            (None, first) => Trial {
                problem: Some(Obstacle::UnknownFormat(bazel.release.to_string()).to_string()),
                bazels_record: probe.record,
                ..first.unwrap_or_default()
            },
        },
        Err(obstacle) => first.unwrap_or_else(|| failed(obstacle.to_string())),
    }
}

fn failed(problem: String) -> Trial {
    Trial { problem: Some(problem), ..Trial::default() }
}

/// Hands the tiny workspace over in one dialect, and reports what Bazel then took.
fn try_dialect(
    bazel: &Installation,
    options: &Options,
    dialect: &Dialect,
    interrupt: &Interrupt,
    prewarm: &impl Fn(&Options) -> Result<()>,
) -> Result<Trial> {
    let flags = starlark_flags_among(&options.bazel.flags, &dialect.flags);
    let scratch = ScratchWorkspace::new(bazel, options, &dialect.flags, flags)?;
    let ours = Options { repository_cache: Some(scratch.repository_cache()), ..scratch.options() };
    Memory::of_probe(bazel, &ours).remember(&Some(dialect));
    prewarm(&ours)?;

    let base = scratch.bazels_output_base();
    let name =
        base.repositories(&scratch.workspace())?.into_iter().find(|name| name.as_str().ends_with("probe"));
    let record = || Some(text_of(&record_in(&base, name.as_ref()?)?));
    let our_record = record();
    let work = scratch.fetch_with_bazel(interrupt)?;
    let (our_record, bazels_record) = if work.ran_a_rule { (our_record, record()) } else { (None, None) };
    Ok(Trial {
        takes_trees: !work.ran_a_rule,
        takes_extension_results: !work.ran_the_extension,
        problem: None,
        format: Some(dialect.format),
        lock_file_version: Some(dialect.lock_format),
        our_record,
        bazels_record,
    })
}
