//! `list`.

use std::collections::HashMap;
use std::fmt::Write;

use serde_json::{Value, json};

use super::session::Repos;
use super::{Context, Exit, describe};
use crate::config::WorkspaceFlags;
use crate::ops::status::{Status, Survey, statuses};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct List {
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
The columns are what a fetch would find, the canonical name, the root module's name for it, and the rule.

Examples:
  repofetch list
  repofetch list | grep ^miss";

pub(super) fn status_name(survey: &Survey) -> &'static str {
    match survey {
        None => "given",
        Some((_, Status::Hit(..))) => "hit",
        Some((_, Status::UpToDate(..))) => "up to date",
        Some((_, Status::Local)) => "local",
        Some((_, Status::Miss)) => "miss",
    }
}

impl List {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let session = context.open(self.workspace.options(&context.invocation)?.for_report())?;
        let listing = self.repos.select(&session)?;
        let (statuses, graph) = (statuses(&session, &listing.repos)?, session.modules()?);
        let visible = graph.iter().flat_map(|graph| &graph.root().mapping);
        let apparent: HashMap<_, _> = visible.map(|(name, repo)| (repo, format!("@{name}"))).collect();
        let width = listing.repos.iter().map(|name| name.as_str().len() + 2).max().unwrap_or(0).min(60);
        let apparent_width = apparent.values().map(String::len).max().unwrap_or(0).min(30);

        let (mut text, mut json) = (String::new(), Vec::new());
        for (name, status) in listing.repos.iter().zip(&statuses) {
            let (state, apparent) = (status.as_ref().map_or("error", status_name), apparent.get(name));
            let rule =
                if let Ok(Some((recipe, _))) = status { Some(&recipe.definition.spec.rule) } else { None };
            let (short_name, rule_name) =
                (apparent.map_or("-", String::as_str), rule.map_or("-", |rule| &rule.name));
            writeln!(
                text,
                "{state:<10}  {:<width$}  {short_name:<apparent_width$}  {rule_name}",
                name.to_string()
            )?;
            json.push(json!({
                "name": name.to_string(),
                "apparent_name": apparent,
                "state": state,
                "rule": rule.map(ToString::to_string),
                "error": status.as_ref().err().map(describe),
            }));
        }
        let errors: Value = listing.failures.iter().map(describe).collect();
        context.console.print_either(&json!({ "repositories": json, "errors": errors }), text)?;
        let failed = (listing.repos.iter().zip(&statuses))
            .filter_map(|(name, status)| Some((name.to_string(), status.as_ref().err()?)));
        Ok(context.show_failures(&session, &listing.failures, failed))
    }
}
