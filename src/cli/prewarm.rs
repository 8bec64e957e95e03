//! `prewarm`.

use std::fmt::Write;

use serde_json::{Value, json};

use super::cache::start_sweep;
use super::session::Repos;
use super::values::counted;
use super::{Context, Exit, describe};
use crate::config::WorkspaceFlags;
use crate::inputs::Platform;
use crate::ops::Remark;
use crate::ops::prewarm::{Warmed, prewarm};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Prewarm {
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
Examples:
  repofetch prewarm                    Every repository of the workspace
  repofetch prewarm @zlib @maven       These, and what it takes to make them
  repofetch prewarm --platform=linux/aarch64 --platform=macos/aarch64";

impl Prewarm {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let (names, store) = (self.repos.names(), context.store(&self.workspace.cache)?);
        let (mut text, mut json, mut faults) = (String::new(), Vec::new(), 0);
        for options in self.workspace.options_by_platform(&context.invocation)? {
            let warmed = prewarm(&options, &names, &context.reporter, &context.interrupt)?;
            context.show_errors(warmed.failures.iter().map(|(_, error)| error));
            context.console.summarize();
            faults += warmed.failures.len();
            write_summary(&mut text, &options.platform, &warmed)?;
            json.push(to_json(&options.platform, &warmed));
        }
        start_sweep(&store);
        context.console.print_either(&json!({ "platforms": json }), text)?;
        Ok(Exit::of_faults(faults))
    }
}

fn write_summary(text: &mut String, platform: &Platform, warmed: &Warmed) -> std::fmt::Result {
    let Warmed { shared, not_shared, skipped, failures, needs_network } = warmed;
    writeln!(text, "{platform}: {} shared", counted(shared.len(), "repository is", "repositories are"))?;
    let remarks =
        |list: &[Remark]| list.iter().map(|Remark { name, reason }| format!("{name}: {reason}")).collect();
    let mut online: Vec<_> = remarks(needs_network);
    online.extend(
        skipped.iter().map(|name| format!("{name}: it was skipped, as it needs a program of that platform")),
    );
    online.extend(failures.iter().map(|(name, _)| format!("{name}: it failed")));
    let is_offline = online.is_empty();
    for (heading, lines) in [("Not shared", remarks(not_shared)), ("May still need the network", online)] {
        if !lines.is_empty() {
            writeln!(text, "  {heading}:\n    {}", lines.join("\n    "))?;
        }
    }
    if is_offline {
        writeln!(text, "  A later fetch of these has nothing to download.")?;
    }
    Ok(())
}

fn to_json(platform: &Platform, warmed: &Warmed) -> Value {
    let failed =
        warmed.failures.iter().map(|(name, error)| json!({ "name": name, "reason": describe(error) }));
    json!({
        "platform": platform.to_string(),
        "shared": warmed.shared.iter().map(ToString::to_string).collect::<Value>(),
        "not_shared": warmed.not_shared,
        "skipped": warmed.skipped,
        "failed": failed.collect::<Value>(),
        "needs_network": warmed.needs_network,
    })
}
