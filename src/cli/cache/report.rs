//! Tells what was removed from a cache.

use std::fmt::Write;
use std::io;

use serde_json::{Value, json};

use crate::cli::values::{counted, human_size};
use crate::cli::{Context, Exit};
use crate::ops::cache_contents::Owners;
use crate::ops::output_bases::{Owner, Swept};
use crate::store::{Collected, Mode, Removed};

/// What a command removed, or would remove.
pub(super) struct Report {
    pub(super) collected: Collected,
    /// As they were before anything went.
    pub(super) owners: Owners,
    pub(super) output_bases: Swept,
    pub(super) mode: Mode,
}

impl Report {
    pub(super) fn show(mut self, context: &Context) -> anyhow::Result<Exit> {
        let (mut entries, mut bazel_entries, mut downloads) = (Vec::new(), Vec::new(), Vec::new());
        let mut lines = String::new();
        for removed in &self.collected.removed {
            let (size, what) = match removed {
                Removed::Entry { key, id, repository, size } => {
                    entries
                        .push(json!({ "name": repository, "key": key, "id": id.to_string(), "size": size }));
                    (size, format!("{} ({id})", repository.as_deref().unwrap_or("unreadable entry")))
                }
                Removed::BazelEntry { tree, repository, size } => {
                    bazel_entries
                        .push(json!({ "name": repository, "path": tree.to_string_lossy(), "size": size }));
                    (size, format!("{}Bazel's entry {}", named(repository.as_ref()), tree.display()))
                }
                Removed::Download { checksum, size } => {
                    let owner = self.owners.get(checksum).and_then(|names| names.first());
                    downloads.push(json!({ "name": owner, "checksum": checksum, "size": size }));
                    (size, format!("{}download {checksum}", named(owner)))
                }
            };
            writeln!(lines, "{:>10}  {what}", human_size(*size))?;
        }
        let of_bazel = match bazel_entries.len() {
            0 => String::new(),
            count => format!(", {count} of Bazel's"),
        };
        let what = format!(
            "{}{of_bazel} and {}",
            counted(entries.len(), "entry", "entries"),
            counted(downloads.len(), "download", "downloads")
        );
        let Collected { freed, remaining, in_use, held_by_bazel, .. } = self.collected;
        let (bases, base_lines) = self.describe_output_bases();
        let json = json!({
            "dry_run": self.mode == Mode::DryRun,
            "entries": entries,
            "bazel_entries": bazel_entries,
            "downloads": downloads,
            "output_bases": bases,
            "freed": freed,
            "size": remaining,
            "in_use": in_use + held_by_bazel,
        });
        let lines = if self.mode == Mode::DryRun { lines } else { String::new() };
        context
            .console
            .print_either(&json, lines + &summary(&what, freed, remaining, self.mode) + &base_lines)?;
        self.tell_what_stayed(context);
        self.collected.failures.append(&mut self.output_bases.failures);
        Ok(report_failures(&self.collected.failures, context))
    }

    fn describe_output_bases(&self) -> (Vec<Value>, String) {
        let verb = if self.mode == Mode::DryRun { "Would remove" } else { "Removed" };
        let described = self.output_bases.removed.iter().map(|(base, size)| {
            let workspace = base.workspace.as_ref().map(|path| path.to_string_lossy());
            let whose = if base.owner == Owner::Bazel { "Bazel's" } else { "the" };
            let name = workspace.as_ref().map_or_else(|| base.path.display().to_string(), |path| format!("of {path}"));
            (
                json!({ "path": base.path.to_string_lossy(), "owner": base.owner, "workspace": workspace, "size": size }),
                format!("{verb} {whose} output base {name}: {} freed.\n", human_size(*size)),
            )
        });
        described.unzip()
    }

    fn tell_what_stayed(&self, context: &Context) {
        let reporter = &context.reporter;
        if self.collected.in_use > 0 {
            let count = counted(self.collected.in_use, "item is", "items are");
            reporter.warn(format_args!("{count} in use, and leased until the process that uses them ends"));
        }
        if let count @ 1.. = self.collected.held_by_bazel {
            reporter.warn(format_args!(
                "{count} of Bazel's entries cannot go while a Bazel command or a prewarm uses the contents cache; \
                 run this again when it has ended"
            ));
        }
        for base in &self.output_bases.in_use {
            reporter.warn(format_args!(
                "{} stays, since a process or a Bazel server is using it",
                base.path.display()
            ));
        }
        if let count @ 1.. = self.output_bases.left_of_bazel {
            reporter.note(format_args!(
                "Bazel has {} of deleted checkouts; `repofetch cache gc --bazel_output_bases` removes those",
                counted(count, "output base", "output bases")
            ));
        }
    }
}

fn named(repository: Option<&String>) -> String {
    repository.map_or_else(String::new, |name| format!("{name}: "))
}

pub(super) fn summary(what: &str, freed: u64, remaining: u64, mode: Mode) -> String {
    let (freed, remaining) = (human_size(freed), human_size(remaining));
    match mode {
        Mode::Remove => format!("Removed {what}: {freed} freed, {remaining} left.\n"),
        Mode::DryRun => format!("Would remove {what}: {freed} freed, {remaining} left.\n"),
    }
}

/// They usually have one cause, so the first stands for all.
pub(super) fn report_failures(failures: &[io::Error], context: &Context) -> Exit {
    if let Some(first) = failures.first() {
        context.console.error(format_args!(
            "{} could not be removed: {first}",
            counted(failures.len(), "item", "items")
        ));
    }
    Exit::of_faults(failures.len())
}
