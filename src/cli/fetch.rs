//! `fetch`.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use super::console::outcome_name;
use super::session::{Fetched, KeepGoing, Repos};
use super::values::counted;
use super::{Context, Exit, describe};
use crate::config::{Options, REPOS, WorkspaceFlags};
use crate::fetch::{Attempt, Plan, Session, Storage};
use crate::label::RepoName;
use crate::ops::hand_over::HandOver;
use crate::ops::reproducibility::{self, Change, Verdict};
use crate::workspace::Listing;

#[derive(clap::Args)]
#[command(rename_all = "snake_case", after_help = EXAMPLES)]
pub(super) struct Fetch {
    #[command(flatten)]
    repos: Repos,
    /// Fetch every repository of the workspace, as when none is named
    #[arg(long, conflicts_with_all = [REPOS, "repo", "listed"])]
    all: bool,
    /// Run the rules and their extensions again, and replace what the cache has
    #[arg(long)]
    force: bool,
    /// Fetch only repositories whose rules have configure = True
    #[arg(long)]
    configure: bool,
    #[command(flatten)]
    keep_going: KeepGoing,
    /// Run each rule that claims to be reproducible twice, and list the files that differ
    #[arg(long, conflicts_with = "configure")]
    check_reproducible: bool,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
Examples:
  repofetch fetch @zlib @abseil-cpp           Print their two directories
  repofetch fetch --all --keep_going          Fetch all that can be fetched
  repofetch fetch @tool --force               Run the rule again
  repofetch fetch @tool --check_reproducible  Test a rule that you wrote";

impl Fetch {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let options = self.workspace.options(&context.invocation)?;
        let mut session = context.open(options.clone())?;
        let listing = self.repos.select(&session)?;
        if self.check_reproducible {
            return check_reproducible(&session, &options, listing, context);
        }
        if self.force && !(session.repos().is_empty() && session.extensions().is_empty()) {
            // Finding them has made some ready, and a session does that once.
            session.close();
            session = context.open(options.clone())?;
        }
        let plan = Plan { force: self.force, configure_only: self.configure, ..self.keep_going.plan() };
        let fetched = context.fetch(&session, listing, plan)?;
        if self.force {
            let remade = fetched.attempts.iter().filter(|(_, attempt)| matches!(attempt, Attempt::Ready(_)));
            HandOver::new(options, &context.interrupt).forget(&session, remade.map(|(name, _)| name.clone()));
        }
        if context.console.wants_json() {
            context.console.print_json(&to_json(&fetched))?;
        } else if fetched.exit == Exit::Success {
            let mut directories = Vec::new();
            for (_, attempt) in &fetched.attempts {
                if let Attempt::Ready(repo) = attempt {
                    directories.extend(repo.path.as_os_str().as_bytes());
                    directories.push(b'\n');
                }
            }
            context.console.print(directories)?;
        }
        session.close_for_exit();
        Ok(fetched.exit)
    }
}

fn to_json(fetched: &Fetched) -> Value {
    let repository = |(name, attempt): &(RepoName, Attempt)| match attempt {
        Attempt::Ready(repo) => json!({
            "name": name.to_string(),
            "outcome": outcome_name(repo.outcome),
            "path": repo.path.to_string_lossy(),
            "key": repo.key,
            "shared": repo.entry().is_some(),
            "not_shared_because": if let Storage::Unshared(_, reason) = &repo.storage { Some(reason.to_string()) } else { None },
        }),
        Attempt::Failed(error) => {
            json!({ "name": name.to_string(), "outcome": "failed", "error": describe(error) })
        }
        Attempt::Skipped => json!({ "name": name.to_string(), "outcome": "skipped" }),
    };
    json!({
        "repositories": fetched.attempts.iter().map(repository).collect::<Value>(),
        "errors": fetched.other_failures.iter().map(describe).collect::<Value>(),
    })
}

fn check_reproducible(
    session: &Session,
    options: &Options,
    listing: Listing,
    context: &Context,
) -> anyhow::Result<Exit> {
    let verdicts = reproducibility::check_reproducible(session, options, &listing.repos)?;
    let failed = listing.repos.iter().zip(&verdicts).filter_map(|(name, verdict)| match verdict {
        Verdict::Failed(error) => Some((name.to_string(), error)),
        Verdict::NotClaimed | Verdict::Compared(_) => None,
    });
    context.show_failures(session, &listing.failures, failed);
    let (mut text, mut json, mut faults) = (String::new(), Vec::new(), listing.failures.len());
    for (name, verdict) in listing.repos.iter().zip(&verdicts) {
        let (word, changes) = match verdict {
            Verdict::NotClaimed => ("not claimed", &[][..]),
            Verdict::Compared(changes) if changes.is_empty() => ("reproducible", &[][..]),
            Verdict::Compared(changes) => ("not reproducible", &changes[..]),
            Verdict::Failed(_) => ("failed", &[][..]),
        };
        match verdict {
            Verdict::NotClaimed => writeln!(text, "{name} does not claim to be reproducible")?,
            Verdict::Compared(_) if changes.is_empty() => writeln!(text, "{name} gave the same tree twice")?,
            Verdict::Compared(_) => {
                faults += 1;
                writeln!(
                    text,
                    "{name} is not reproducible: {}",
                    counted(changes.len(), "path differs", "paths differ")
                )?;
            }
            Verdict::Failed(_) => faults += 1,
        }
        for (path, change) in changes {
            writeln!(text, "  {}: {}", path.to_string_lossy().escape_debug(), describe_change(*change))?;
        }
        let differences =
            changes.iter().map(|(path, change)| json!({ "path": path.to_string_lossy(), "change": change }));
        json.push(json!({ "name": name.to_string(), "verdict": word, "differences": differences.collect::<Value>() }));
    }
    context.console.print_either(&json!({ "repositories": json }), text)?;
    Ok(Exit::of_faults(faults))
}

fn describe_change(change: Change) -> &'static str {
    match change {
        Change::OnlyInFirst => "only in the first run",
        Change::OnlyInSecond => "only in the second run",
        Change::Contents => "other contents",
        Change::Mode => "executable in one run only",
        Change::LinkTarget => "links to another path",
        Change::Kind => "another kind of file",
    }
}
