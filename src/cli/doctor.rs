//! `doctor`.

use std::fmt::Write;
use std::path::Path;

use serde_json::json;

use super::{Context, Exit};
use crate::bazel::Trial;
use crate::config::{Options, WorkspaceFlags};
use crate::ops::doctor::{Diagnosis, diagnose};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Doctor {
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
It hands a tiny workspace of its own to your Bazel, with no network, and exits with 1 unless Bazel takes the trees \
and nothing in your flags is in the way. Give it the flags that the build has.

Examples:
  repofetch doctor
  repofetch doctor --config=ci --json";

impl Doctor {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let options = self.workspace.options(&context.invocation)?;
        let diagnosis = diagnose(&options, &context.interrupt)?;
        let bazel = options.bazel.target.installation.as_ref().ok();
        let path = |path: Option<&Path>| path.map(|path| path.to_string_lossy().into_owned());
        let json = json!({
            "repofetch": env!("CARGO_PKG_VERSION"),
            "platform": options.platform.to_string(),
            "program": path(bazel.map(|bazel| bazel.program.as_path())),
            "release": bazel.map(|bazel| bazel.release.to_string()),
            "wrapper": path(options.bazel.target.wrapper.as_deref()),
            "workspace": path(Some(&options.workspace)),
            "bazel_output_base": path(options.bazel.output_base.as_deref()),
            "repository_cache": path(options.repository_cache.as_deref()),
            "contents_cache": path(diagnosis.contents_cache.as_deref()),
            "output_base": path(Some(&options.output_base)),
            "trial": diagnosis.trial,
            "problems": diagnosis.problems,
            "cautions": diagnosis.cautions,
            "healthy": diagnosis.is_healthy(),
        });
        context.console.print_either(&json, describe(&options, &diagnosis)?)?;
        Ok(if diagnosis.is_healthy() { Exit::Success } else { Exit::Failure })
    }
}

fn describe(options: &Options, diagnosis: &Diagnosis) -> anyhow::Result<String> {
    let path =
        |path: Option<&Path>| path.map_or_else(|| "none".to_owned(), |path| path.display().to_string());
    let bazel = match &options.bazel.target.installation {
        Ok(bazel) => format!("{} at {}", bazel.release, bazel.program.display()),
        Err(_) => "none".to_owned(),
    };
    let mut text = String::new();
    for (heading, value) in [
        ("repofetch", format!("{} on {}", env!("CARGO_PKG_VERSION"), options.platform)),
        ("Bazel", bazel),
        ("Wrapper", path(options.bazel.target.wrapper.as_deref())),
        ("Workspace", path(Some(&options.workspace))),
        ("Bazel's output base", path(options.bazel.output_base.as_deref())),
        ("Repository cache", path(options.repository_cache.as_deref())),
        ("Contents cache", path(diagnosis.contents_cache.as_deref())),
        ("Our output base", path(Some(&options.output_base))),
    ] {
        writeln!(text, "{heading:<21}{value}")?;
    }
    text.push('\n');
    if let Some(trial) = &diagnosis.trial {
        describe_trial(trial, &mut text)?;
    }
    diagnosis.problems.iter().try_for_each(|problem| writeln!(text, "Problem: {problem}."))?;
    diagnosis.cautions.iter().try_for_each(|caution| writeln!(text, "Caution: {caution}."))?;
    if diagnosis.is_healthy() {
        writeln!(text, "Nothing keeps Bazel from taking the trees of this workspace.")?;
    }
    Ok(text)
}

fn describe_trial(trial: &Trial, text: &mut String) -> anyhow::Result<()> {
    if trial.takes_trees {
        let extension = if trial.takes_extension_results {
            "and the extension's result"
        } else {
            "but ran the extension itself"
        };
        return Ok(writeln!(text, "In a trial, Bazel took the trees that repofetch gave it, {extension}.")?);
    }
    let problem = trial.problem.as_deref().unwrap_or("Bazel ran the rules again");
    writeln!(text, "The trial failed: {problem}.")?;
    writeln!(text, "Builds stay right, but Bazel gets only downloads. Please report all of this output.")?;
    if let Some(format) = &trial.format {
        writeln!(text, "The format that was tried: {}", serde_json::to_string(format)?)?;
    }
    for (whose, record) in [("Our", &trial.our_record), ("Bazel's", &trial.bazels_record)] {
        if let Some(record) = record {
            writeln!(text, "{whose} record:\n  {}", record.trim_end().replace('\n', "\n  "))?;
        }
    }
    Ok(())
}
