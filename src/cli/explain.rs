//! `explain`.

use std::fmt::Write;

use console::truncate_str;
use serde_json::{Map, Value, json};

use super::list::status_name;
use super::session::Repos;
use super::values::some_of;
use super::{Context, Exit, Usage, handed};
use crate::bazel::Availability;
use crate::config::WorkspaceFlags;
use crate::ops::explain::{Change, Explainer, Explanation, ExtensionExplanation, Nearest};
use crate::ops::hand_over::HandOver;
use crate::ops::select::{repos_for_label, select};
use crate::ops::status::{Status, statuses};
use crate::report::Outcome;

/// An attribute may hold a whole BUILD file. `--json` gives all of it.
const MAX_VALUE_WIDTH: usize = 200;

const DONE_FOR_BAZEL: &str =
    "is done for Bazel. It is a miss only for `repofetch fetch`, which keeps trees of its own.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Explain {
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
Give it the flags that the fetch has. It does not run the repository's rule.

Examples:
  repofetch explain @zlib
  repofetch explain @pypi//django
  repofetch explain @toolchain --config=ci --json";

impl Explain {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        if self.repos.is_empty() {
            return Err(Usage::error("name a repository, as in `repofetch explain @zlib`"));
        }
        let options = self.workspace.options(&context.invocation)?.for_report();
        let hand_over = HandOver::new(options, &context.interrupt);
        let session = hand_over.open_report(&context.reporter)?;
        let (labels, plain): (Vec<_>, Vec<_>) =
            self.repos.names().into_iter().partition(|name| name.contains("//"));
        let mut names = match (&labels[..], &plain[..]) {
            ([], _) => self.repos.select(&session)?.repos,
            (_, []) => Vec::new(),
            _ => select(&session, &plain)?.repos,
        };
        for label in labels {
            let (repo, behind) = repos_for_label(&session, &label)?;
            if !behind.is_empty() {
                context.console.note(format_args!(
                    "{label} is in {repo}, which may only point to {}",
                    some_of(behind.iter())
                ));
            }
            names.extend(if behind.len() == 1 { behind } else { vec![repo] });
        }
        let (mut texts, mut json) = (Vec::new(), Vec::new());
        let statuses = statuses(&session, &names)?;
        let mut explainer = Explainer::new(&session);
        for (name, status) in names.iter().zip(statuses) {
            let status = status?;
            let mut fields = Map::from_iter([
                ("name".into(), name.to_string().into()),
                ("state".into(), status_name(&status).into()),
            ]);
            if let Some((recipe, status)) = &status {
                let explanation = explainer.explain(recipe, status)?;
                let availability = hand_over.availability(&session, name, status);
                let (of_bazel, bazel_json) = handed::describe_availability(hand_over.bazel(), &availability);
                let verdict = match (status, &availability) {
                    (Status::Miss, Ok(Availability::Has(_))) => DONE_FOR_BAZEL.to_owned(),
                    _ => verdict(status, &explanation),
                };
                texts.push(format!("{name} {verdict}\n{of_bazel}\n{}", details(&explanation)?));
                fields.insert("bazel".into(), bazel_json);
                if let Value::Object(more) = serde_json::to_value(&explanation)? {
                    fields.extend(more);
                }
            } else {
                texts.push(format!(
                    "{name} is made by no rule: it is built in, vendored, or overridden by a flag.\n"
                ));
            }
            json.push(fields);
        }
        context.console.print_either(&json!({ "repositories": json }), texts.join("\n"))?;
        Ok(Exit::Success)
    }
}

fn verdict(status: &Status, explanation: &Explanation) -> String {
    let mut verdict = match (status, &explanation.nearest) {
        (Status::Hit(id, _), _) => format!("is a hit: every input of entry {id} holds."),
        (Status::UpToDate(..), _) => "is up to date in the output base.".to_owned(),
        (Status::Local, _) => {
            return "is fetched every time, and never shared: its rule has local = True.".to_owned();
        }
        (Status::Miss, None) => {
            "is a miss: neither the cache nor the output base has a tree like it.".to_owned()
        }
        (Status::Miss, Some(nearest)) => format!("is a miss. {}", difference(nearest, "tree")),
    };
    for Change { attribute, old, new } in &explanation.changes {
        let [old, new] = [old, new]
            .map(|value| truncate_str(value.as_deref().unwrap_or("the default"), MAX_VALUE_WIDTH, "…"));
        verdict += &format!("\n{attribute} was {old}, and is {new}");
    }
    match explanation.remote_cache_has_it {
        Some(true) => verdict += "\nThe remote cache has it, so its rule will not run.",
        Some(false) => verdict += "\nThe remote cache lacks it too.",
        None => {}
    }
    with_reason(verdict, explanation.not_shared_because.as_deref())
}

fn extension_verdict(extension: &ExtensionExplanation) -> String {
    let verdict = match (extension.state, &extension.nearest) {
        (Outcome::Hit | Outcome::RemoteHit, _) => "is a hit: every input of its result holds.".to_owned(),
        (Outcome::UpToDate | Outcome::Overridden, _) => "is up to date in the output base.".to_owned(),
        (Outcome::Fetched, None) => "was a miss, and has just run: there was no result like it.".to_owned(),
        (Outcome::Fetched, Some(nearest)) => {
            format!("was a miss, and has just run. {}", difference(nearest, "result"))
        }
    };
    with_reason(verdict, extension.not_shared_because.as_deref())
}

fn difference(Nearest { id, differences }: &Nearest, noun: &str) -> String {
    let nearest =
        id.as_ref().map_or_else(|| format!("the {noun} in the output base"), |id| format!("entry {id}"));
    format!("It differs from the nearest, {nearest}, in:\n  {}", differences.join("\n  "))
}

fn with_reason(verdict: String, not_shared_because: Option<&str>) -> String {
    match not_shared_because {
        Some(reason) => format!("{verdict}\nIt is not shared, because {reason}."),
        None => verdict,
    }
}

fn details(explanation: &Explanation) -> Result<String, std::fmt::Error> {
    let attributes = explanation
        .attributes
        .iter()
        .map(|(name, value)| format!("{name} = {}", truncate_str(value, MAX_VALUE_WIDTH, "…")));
    let candidates = explanation.candidates.iter().map(|candidate| match &candidate.first_difference {
        Some(input) => format!("{}: differs in {input}", candidate.id),
        None => format!("{}: holds", candidate.id),
    });
    let rows = [
        ("Rule", vec![explanation.rule.clone()]),
        ("Defined at", vec![explanation.location.clone()]),
        ("Attributes", attributes.collect()),
        ("Key", vec![explanation.key.to_string()]),
        ("Made from", explanation.predeclared.clone()),
        ("Recorded inputs", explanation.recorded.clone()),
        ("Candidates", candidates.collect()),
    ];
    let mut text = table(rows)?;
    if let Some(extension) = &explanation.extension {
        let rows = [
            ("Key", vec![extension.key.to_string()]),
            ("Made from", extension.predeclared.clone()),
            ("Recorded inputs", extension.recorded.clone()),
        ];
        write!(
            text,
            "\nIts extension {} {}\n{}",
            extension.name,
            extension_verdict(extension),
            table(rows)?
        )?;
    }
    Ok(text)
}

fn table(rows: impl IntoIterator<Item = (&'static str, Vec<String>)>) -> Result<String, std::fmt::Error> {
    let mut text = String::from("\n");
    for (heading, lines) in rows {
        let lines = if lines.is_empty() { "none".to_owned() } else { lines.join(&format!("\n{:17}", "")) };
        writeln!(text, "{heading:<17}{lines}")?;
    }
    Ok(text)
}
