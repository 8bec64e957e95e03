//! Tells what was removed from a cache.

use std::fmt::Write;
use std::io;

use serde_json::json;

use crate::cli::values::{counted, human_size};
use crate::cli::{Context, Exit};
use crate::store::{Collected, Mode, Removed};

pub(super) fn report_collected(collected: &Collected, mode: Mode, context: &Context) -> anyhow::Result<Exit> {
    let dry_run = mode == Mode::DryRun;
    let (mut entries, mut downloads, mut lines) = (Vec::new(), Vec::new(), String::new());
    let mut bazel_entries = Vec::new();
    for removed in &collected.removed {
        match removed {
            Removed::Entry { key, id, repository, size } => {
                entries.push(json!({ "name": repository, "key": key, "id": id.to_string(), "size": size }));
                writeln!(
                    lines,
                    "{:>10}  {} ({id})",
                    human_size(*size),
                    repository.as_deref().unwrap_or("unreadable entry")
                )?;
            }
            Removed::BazelEntry { tree, size } => {
                bazel_entries.push(json!({ "path": tree.to_string_lossy(), "size": size }));
                writeln!(lines, "{:>10}  Bazel's entry {}", human_size(*size), tree.display())?;
            }
            Removed::Download { checksum, size } => {
                downloads.push(json!({ "checksum": checksum, "size": size }));
                writeln!(lines, "{:>10}  download {checksum}", human_size(*size))?;
            }
        }
    }
    if context.console.wants_json() {
        context.console.print_json(&json!({
            "dry_run": dry_run,
            "entries": entries,
            "bazel_entries": bazel_entries,
            "downloads": downloads,
            "freed": collected.freed,
            "size": collected.remaining,
            "in_use": collected.in_use + collected.held_by_bazel,
        }))?;
    } else {
        let of_bazel = match bazel_entries.len() {
            0 => String::new(),
            count => format!(", {count} of Bazel's"),
        };
        let what = format!(
            "{}{of_bazel} and {}",
            counted(entries.len(), "entry", "entries"),
            counted(downloads.len(), "download", "downloads")
        );
        context.console.print(
            if dry_run { lines } else { String::new() }
                + &summary(&what, collected.freed, collected.remaining, mode),
        )?;
    }
    if collected.in_use > 0 {
        let count = counted(collected.in_use, "item is", "items are");
        context
            .reporter
            .warn(format_args!("{count} in use, and leased until the process that uses them ends"));
    }
    if collected.held_by_bazel > 0 {
        let count = collected.held_by_bazel;
        context.reporter.warn(format_args!(
            "{count} of Bazel's entries cannot go while a Bazel command or a prewarm uses the contents cache; \
             run this again when it has ended"
        ));
    }
    Ok(report_failures(&collected.failures, context))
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
