//! `list` and `downloads`.

use std::collections::HashMap;
use std::fmt::Write;

use serde_json::{Value, json};

use super::session::{KeepGoing, Repos};
use super::workspace_flags::WorkspaceFlags;
use super::{Context, Exit, describe};
use crate::fetch::{Standing, Status};

#[derive(clap::Args)]
#[command(after_help = LIST_EXAMPLES)]
pub(super) struct List {
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const LIST_EXAMPLES: &str = "\
The columns are what a fetch would find, the canonical name, the root module's name for it, and the rule.

Examples:
  repofetch list
  repofetch list | grep ^miss";

pub(super) fn status_name(status: &Status) -> &'static str {
    match status {
        Status::Given => "given",
        Status::Made(_, Standing::Hit(..)) => "hit",
        Status::Made(_, Standing::UpToDate(..)) => "up to date",
        Status::Made(_, Standing::Local) => "local",
        Status::Made(_, Standing::Miss) => "miss",
    }
}

impl List {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let session = context.open(self.workspace.options(&context.places)?)?;
        let listing = session.select(&self.repos.names())?;
        let (statuses, graph) = (session.statuses(&listing.repos)?, session.modules()?);
        let visible = graph.iter().flat_map(|graph| &graph.root().mapping);
        let apparent: HashMap<_, _> = visible.map(|(name, repo)| (repo, format!("@{name}"))).collect();
        let width = listing.repos.iter().map(|name| name.as_str().len() + 2).max().unwrap_or(0).min(60);
        let apparent_width = apparent.values().map(String::len).max().unwrap_or(0).min(30);

        let (mut text, mut json) = (String::new(), Vec::new());
        for (name, status) in listing.repos.iter().zip(&statuses) {
            let (state, apparent) = (status.as_ref().map_or("error", status_name), apparent.get(name));
            let rule = if let Ok(Status::Made(recipe, _)) = status {
                Some(&recipe.definition.spec.rule)
            } else {
                None
            };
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
        let failures: Vec<_> = listing
            .failures
            .iter()
            .chain(statuses.iter().filter_map(|status| status.as_ref().err()))
            .collect();
        context.show_errors(failures.iter().copied());
        Ok(Exit::of_faults(failures.len()))
    }
}

#[derive(clap::Args)]
#[command(after_help = DOWNLOADS_EXAMPLES)]
pub(super) struct Downloads {
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    keep_going: KeepGoing,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const DOWNLOADS_EXAMPLES: &str = "\
The columns, with tabs between them, are the checksum, the size, who asked, the URLs and the canonical ID.

Examples:
  repofetch downloads | cut -f4
  repofetch downloads @zlib --json";

impl Downloads {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let plan = self.keep_going.plan();
        let session = context.open(self.workspace.options(&context.places)?)?;
        let exit = context.fetch(&session, session.select(&self.repos.names())?, plan)?.exit;
        if exit != Exit::Success && !plan.keep_going {
            return Ok(exit);
        }
        let (mut text, mut downloads, mut registry_files) = (String::new(), Vec::new(), Vec::new());
        for (asker, record) in session.downloads() {
            let [urls, id] = [&record.urls.join(" "), &record.canonical_id]
                .map(|text| text.replace(char::is_control, " "));
            let remark = if record.pinned { "" } else { "\tunpinned" };
            writeln!(text, "{}\t{}\t{asker}\t{urls}\t{id}{remark}", record.checksum, record.size)?;
            let mut fields = serde_json::to_value(&record)?;
            fields["for"] = asker.to_string().into();
            downloads.push(fields);
        }
        for file in session.registry_downloads()? {
            let size =
                session.cached_registry_file(&file).and_then(|cached| Some(cached.metadata().ok()?.len()));
            let shown_size = size.map_or_else(|| "-".to_owned(), |size| size.to_string());
            writeln!(text, "{}\t{shown_size}\tmodule resolution\t{}\t", file.checksum, file.url)?;
            registry_files.push(json!({ "url": file.url, "checksum": file.checksum, "size": size }));
        }
        context
            .console
            .print_either(&json!({ "downloads": downloads, "registry_files": registry_files }), text)?;
        session.close();
        Ok(exit)
    }
}
