//! `prewarm`.

use std::fmt::Write;

use serde_json::{Value, json};

use super::cache::start_sweep;
use super::failures::{self, Severity};
use super::session::{Repos, unknown_entries};
use super::summary::write_section;
use super::values::counted;
use super::{Context, Exit, describe, handed};
use crate::config::{REPOS, WorkspaceFlags};
use crate::inputs::Platform;
use crate::ops::Remark;
use crate::ops::hand_over::Handed;
use crate::ops::prewarm::{Wanted, Warmed, prewarm};
use crate::ops::select::LIST_FILE;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Prewarm {
    #[command(flatten)]
    repos: Repos,
    /// Try every repository of the workspace, whatever repofetch.repos lists
    #[arg(long, conflicts_with_all = [REPOS, "repo", "listed"])]
    all: bool,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
Examples:
  repofetch prewarm                    Those in repofetch.repos, or all if there is no such file
  repofetch prewarm --listed           The same, but fail if one of those does
  repofetch prewarm @zlib '@@maven*'   These, and what it takes to make them
  repofetch prewarm --platform=linux/aarch64 --platform=macos/aarch64";

impl Prewarm {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let store = context.store(&self.workspace.cache)?;
        let workspace = context.invocation.places.require_workspace()?;
        let wanted = if self.all { Wanted::All } else { self.repos.or_listed(workspace)? };
        let by_platform = self.workspace.options_by_platform(&context.invocation)?;
        if matches!(wanted, Wanted::All) && !self.all {
            context.console.note(format_args!(
                "there is no {LIST_FILE}, so every repository is tried, which is often ten times what a build \
                 needs. To get a list, build once with Bazel and run `repofetch learn`"
            ));
        }
        // The list serves all platforms and jobs, so it may name what this one cannot fetch. `--listed` insists.
        let is_hint = matches!(wanted, Wanted::Listed(_)) && !self.repos.is_listed();
        let severity = if is_hint { Severity::Warning } else { Severity::Error };
        let (mut text, mut json, mut faults) = (String::new(), Vec::new(), 0);
        for options in by_platform {
            let (warmed, handed) = prewarm(&options, &wanted, &context.reporter, &context.interrupt)?;
            if !warmed.unknown.is_empty() {
                context.console.warn(unknown_entries(&warmed.unknown));
            }
            let failed: Vec<_> = warmed.failures.iter().map(|(name, error)| (name.clone(), error)).collect();
            failures::show(&context.console, &failed, severity, &options.output_base);
            context.console.summarize();
            faults += failed.len();
            write_summary(&mut text, &options.platform, &warmed, &handed, context.console.is_verbose())?;
            json.push(to_json(&options.platform, &warmed, &handed));
        }
        start_sweep(&store);
        context.console.print_either(&json!({ "platforms": json }), text)?;
        Ok(if severity == Severity::Error { Exit::of_faults(faults) } else { Exit::Success })
    }
}

fn write_summary(
    text: &mut String,
    platform: &Platform,
    warmed: &Warmed,
    handed: &Handed,
    in_full: bool,
) -> std::fmt::Result {
    let Warmed { shared, not_shared, skipped, failures, needs_network, .. } = warmed;
    writeln!(text, "{platform}: {} shared", counted(shared.len(), "repository is", "repositories are"))?;
    let skipped =
        skipped.iter().map(|name| (&**name, "it was skipped, as it needs a program of that platform"));
    let failed = failures.iter().map(|(name, _)| (&**name, "it failed"));
    let online: Vec<_> = failed.chain(skipped).chain(pairs(needs_network)).collect();
    write_section(text, "Not shared", pairs(not_shared), in_full)?;
    write_section(text, "May still need the network", online.iter().copied(), in_full)?;
    if online.is_empty() {
        writeln!(text, "  A later fetch of these has nothing to download.")?;
    }
    handed::write_summary(text, handed, in_full)
}

pub(super) fn pairs(remarks: &[Remark]) -> impl Iterator<Item = (&str, &str)> {
    remarks.iter().map(|Remark { name, reason }| (name.as_str(), reason.as_str()))
}

fn to_json(platform: &Platform, warmed: &Warmed, handed: &Handed) -> Value {
    let failed =
        warmed.failures.iter().map(|(name, error)| json!({ "name": name, "reason": describe(error) }));
    json!({
        "platform": platform.to_string(),
        "shared": warmed.shared.iter().map(ToString::to_string).collect::<Value>(),
        "not_shared": warmed.not_shared,
        "unknown": warmed.unknown,
        "skipped": warmed.skipped,
        "failed": failed.collect::<Value>(),
        "needs_network": warmed.needs_network,
        "bazel": handed::to_json(handed),
    })
}
