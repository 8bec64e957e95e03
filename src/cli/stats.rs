//! `stats`.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::Write as _;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;

use super::values::{counted, human_duration, human_size, some_of};
use super::{Context, Exit};
use crate::config::WorkspaceFlags;
use crate::ops::stats::{Amount, Month, Run, Source, StillFetched, Timed, recent_runs};

/// GitHub Actions shows what a step appends to this file on the job's page.
const JOB_SUMMARY: &str = "GITHUB_STEP_SUMMARY";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Stats {
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
It covers `bazel`, `prewarm` and `fetch` in this checkout. In GitHub Actions, the last run also goes into the job's summary.

Examples:
  repofetch stats
  repofetch stats --json";

impl Stats {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let runs = recent_runs(&self.workspace.options(&context.invocation)?);
        let (month, mut text) = (Month::of(&runs), String::new());
        match runs.last() {
            Some(last) => {
                write_run(&mut text, last)?;
                if let Some(path) = std::env::var_os(JOB_SUMMARY) {
                    // An indented block shows every name as it is, whatever characters it has.
                    let block: String = text.lines().map(|line| format!("    {line}\n")).collect();
                    let mut file = fs_err::File::options().append(true).create(true).open(path)?;
                    write!(file, "### repofetch\n\n{block}\n")?;
                }
                write_month(&mut text, &month)?;
            }
            None => text.push_str("repofetch has not run in this checkout in the last 30 days.\n"),
        }
        context.console.print_either(&json!({ "last_run": runs.last(), "last_month": month }), text)?;
        Ok(Exit::Success)
    }
}

fn write_run(text: &mut String, run: &Run) -> std::fmt::Result {
    let started = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_micros(run.id));
    writeln!(text, "Last run: `{}` at {started}, in {}", run.command, seconds(run.seconds))?;
    write_sources(text, &run.sources)?;
    write_times(text, "Slowest rules", &run.slowest)?;
    write_times(text, "Longest chain", &run.longest_chain)?;
    let Some(fetched) = &run.bazel_fetched else { return Ok(()) };
    writeln!(text, "  Bazel then fetched {}", counted(fetched.len(), "repository", "repositories"))?;
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for StillFetched { name, reason, advice } in fetched {
        by_reason.entry((reason, advice)).or_default().push(name);
    }
    for ((reason, advice), names) in by_reason {
        writeln!(text, "    {}: {reason}", some_of(names.iter()))?;
        advice.iter().try_for_each(|advice| writeln!(text, "      {advice}"))?;
    }
    Ok(())
}

fn write_month(text: &mut String, month: &Month) -> std::fmt::Result {
    writeln!(
        text,
        "\nLast 30 days: {}, in {} together",
        counted(month.runs, "run", "runs"),
        seconds(month.seconds)
    )?;
    write_sources(text, &month.sources)?;
    write_times(text, "Slowest rules", &month.slowest)?;
    for (reason, count) in &month.bazel_fetched {
        writeln!(text, "  Bazel fetched {}: {reason}", counted(*count, "repository", "repositories"))?;
    }
    Ok(())
}

fn write_sources(text: &mut String, sources: &BTreeMap<Source, Amount>) -> std::fmt::Result {
    if !sources.is_empty() {
        writeln!(text, "  {:<26}{:>7}{:>12}", "From", "Trees", "Size")?;
    }
    for (source, Amount { trees, bytes }) in sources {
        let (name, is_measured) = match source {
            Source::OutputBase => ("the output base", false),
            Source::ContentsCache => ("Bazel's contents cache", false),
            Source::Cache => ("the cache", true),
            Source::RemoteCache => ("the remote cache", true),
            Source::Rule => ("rules, and their downloads", true),
        };
        writeln!(
            text,
            "  {name:<26}{trees:>7}{:>12}",
            if is_measured { human_size(*bytes) } else { "-".to_owned() }
        )?;
    }
    Ok(())
}

fn write_times(text: &mut String, heading: &str, times: &[Timed]) -> std::fmt::Result {
    if !times.is_empty() {
        writeln!(text, "  {heading}")?;
    }
    times.iter().try_for_each(|timed| writeln!(text, "    {:>8}  {}", seconds(timed.seconds), timed.name))
}

fn seconds(seconds: f64) -> String {
    human_duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}
