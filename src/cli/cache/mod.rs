//! `cache`: looks after the repository cache. None of this needs a workspace.

mod gc;
mod sweep;

use std::cmp::Reverse;
use std::fmt::Write;
use std::io;

use serde_json::{Value, json};

pub(super) use self::sweep::start_sweep;
use super::flags::CacheFlags;
use super::values::{counted, human_size};
use super::{Context, Exit};
use crate::store::{Collected, EntryInfo, Mode, Removed, Store, Tally};

/// How much of a key or an id has to be given.
const MIN_PREFIX: usize = 8;

#[derive(clap::Subcommand)]
#[command(rename_all = "snake_case", defer = true)]
pub(super) enum CacheCommand {
    /// Show where the cache is, and how much room each part takes
    Info(CacheFlags),
    /// List the cached repositories, the most recently used first
    List(CacheFlags),
    /// Remove what is too old, and the least recently used beyond the size limit
    Gc(Box<gc::Gc>),
    /// Hash all that is cached; drop what is damaged, and then exit with 1
    Verify(CacheFlags),
    /// Remove cached repositories, however recently they were used
    Remove(Remove),
    #[command(hide = true)]
    Sweep(sweep::RunSweep),
}

impl CacheCommand {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        match self {
            Self::Info(flags) => info(&flags.open(context)?, context),
            Self::List(flags) => list(&flags.open(context)?, context),
            Self::Gc(command) => command.run(context),
            Self::Verify(flags) => verify(&flags.open(context)?, context),
            Self::Remove(command) => command.run(context),
            Self::Sweep(command) => command.run(context),
        }
    }
}

fn info(store: &Store, context: &Context) -> anyhow::Result<Exit> {
    let (usage, limits) = (store.usage()?, store.limits());
    if context.console.wants_json() {
        context.console.print_json(&json!({
            "path": store.root().to_string_lossy(),
            "size": usage.total(),
            "entries": usage.entries,
            "pool": usage.pool,
            "downloads": usage.downloads,
            "overhead": usage.overhead,
            "saved_by_pooling": usage.saved_by_pooling,
            "max_size": limits.max_size,
            "ttl_seconds": limits.ttl_or_default().as_secs(),
        }))?;
        return Ok(Exit::Success);
    }
    let part = |tally: Tally, one, many| {
        format!("{} in {}", human_size(tally.size), counted(tally.count, one, many))
    };
    let limit =
        limits.max_size.map_or_else(|| "no limit".into(), |size| format!("limit {}", human_size(size)));
    let rows = [
        ("Cache", store.root().display().to_string()),
        ("Size", format!("{} ({limit})", human_size(usage.total()))),
        ("Contents", part(usage.entries, "entry", "entries")),
        (
            "Pool",
            format!("{}, saving {}", part(usage.pool, "file", "files"), human_size(usage.saved_by_pooling)),
        ),
        ("Downloads", part(usage.downloads, "file", "files")),
        ("Other", human_size(usage.overhead)),
        ("Kept for", format!("{} after the last use", humantime::format_duration(limits.ttl_or_default()))),
    ];
    context.console.print(rows.map(|(name, value)| format!("{name:<11}{value}\n")).concat())?;
    Ok(Exit::Success)
}

fn list(store: &Store, context: &Context) -> anyhow::Result<Exit> {
    let mut entries = store.entries()?;
    entries.sort_by_key(|entry| Reverse((entry.last_use, entry.id)));
    let last_use = |entry: &EntryInfo| humantime::format_rfc3339_seconds(entry.last_use).to_string();
    if context.console.wants_json() {
        let describe = |entry: &EntryInfo| {
            json!({
                "name": entry.provenance.name,
                "rule": entry.provenance.rule,
                "key": entry.key,
                "id": entry.id.to_string(),
                "path": entry.path.to_string_lossy(),
                "size": entry.size,
                "last_use": last_use(entry),
                "superseded": entry.superseded,
            })
        };
        context.console.print_json(&entries.iter().map(describe).collect::<Value>())?;
        return Ok(Exit::Success);
    }
    let mut text = String::new();
    for entry in &entries {
        let remark = if entry.superseded { " (superseded)" } else { "" };
        let (id, name, size) = (entry.id, &entry.provenance.name, human_size(entry.size));
        writeln!(text, "{id}  {}  {size:>10}  {name}{remark}", last_use(entry))?;
    }
    context.console.print(text)?;
    Ok(Exit::Success)
}

fn verify(store: &Store, context: &Context) -> anyhow::Result<Exit> {
    let verified = store.verify()?;
    let exit = Exit::of_faults(verified.damage.len() + verified.unchecked.len());
    if context.console.wants_json() {
        let damaged = verified.damage.iter().map(|damage| {
            json!({
                "name": damage.name,
                "path": damage.path.to_string_lossy(),
                "reason": damage.reason,
                "dropped": damage.kept_because.is_none(),
            })
        });
        context.console.print_json(&json!({
            "whole_entries": verified.whole_entries,
            "whole_downloads": verified.whole_downloads,
            "damaged": damaged.collect::<Value>(),
            "unchecked": verified.unchecked.iter().map(ToString::to_string).collect::<Value>(),
        }))?;
        return Ok(exit);
    }
    for damage in &verified.damage {
        let fate = damage
            .kept_because
            .as_ref()
            .map_or_else(|| "it was dropped".into(), |error| format!("it could not be dropped: {error}"));
        let name = damage.name.as_deref().unwrap_or("an entry");
        context.console.error(format_args!(
            "{name} is damaged: {}; {fate}\n  in {}",
            damage.reason,
            damage.path.display()
        ));
    }
    verified.unchecked.iter().for_each(|error| context.console.error(format_args!("cannot check {error}")));
    context.console.print(format!(
        "{} and {} are whole; {} damaged.\n",
        counted(verified.whole_entries, "entry", "entries"),
        counted(verified.whole_downloads, "download", "downloads"),
        counted(verified.damage.len(), "is", "are"),
    ))?;
    Ok(exit)
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case", after_help = REMOVE_EXAMPLES)]
pub(super) struct Remove {
    /// Repository names, or entry ids or keys (8 digits or more), as `cache list --json` shows them
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    cache: CacheFlags,
}

const REMOVE_EXAMPLES: &str = "\
Examples:
  repofetch cache remove @@zlib+   Every entry with this canonical name
  repofetch cache remove zlib      The same, and any zlib that an extension or a rule made";

impl Remove {
    fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let store = self.cache.open(context)?;
        let mut entries = store.entries()?;
        if let Some(unknown) =
            self.names.iter().find(|name| !entries.iter().any(|entry| selects(name, entry)))
        {
            anyhow::bail!(
                "no cached repository is called {unknown:?}, so nothing was removed; see `repofetch cache list`"
            );
        }
        entries.retain(|entry| self.names.iter().any(|name| selects(name, entry)));
        let collected = store.remove(&entries)?;
        report_collected(&collected, Mode::Remove, context)
    }
}

/// Without a workspace there is no mapping, so `@name` stands for the part of a canonical name that people chose.
fn selects(word: &str, entry: &EntryInfo) -> bool {
    let canonical = entry.provenance.name.as_str();
    if let Some(name) = word.strip_prefix("@@") {
        return name == canonical;
    }
    let name = word.strip_prefix('@').unwrap_or(word);
    let chosen = canonical.split(['+', '~']).rfind(|part| !part.is_empty());
    let starts = |full: String| word.len() >= MIN_PREFIX && full.starts_with(word);
    name == canonical || Some(name) == chosen || starts(entry.id.to_string()) || starts(entry.key.to_string())
}

fn report_collected(collected: &Collected, mode: Mode, context: &Context) -> anyhow::Result<Exit> {
    let dry_run = mode == Mode::DryRun;
    let (mut entries, mut downloads, mut lines) = (Vec::new(), Vec::new(), String::new());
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
            "downloads": downloads,
            "freed": collected.freed,
            "size": collected.remaining,
            "in_use": collected.in_use,
        }))?;
    } else {
        let what = format!(
            "{} and {}",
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
    Ok(report_failures(&collected.failures, context))
}

fn summary(what: &str, freed: u64, remaining: u64, mode: Mode) -> String {
    let (freed, remaining) = (human_size(freed), human_size(remaining));
    match mode {
        Mode::Remove => format!("Removed {what}: {freed} freed, {remaining} left.\n"),
        Mode::DryRun => format!("Would remove {what}: {freed} freed, {remaining} left.\n"),
    }
}

/// They usually have one cause, so the first stands for all.
fn report_failures(failures: &[io::Error], context: &Context) -> Exit {
    if let Some(first) = failures.first() {
        context.console.error(format_args!(
            "{} could not be removed: {first}",
            counted(failures.len(), "item", "items")
        ));
    }
    Exit::of_faults(failures.len())
}
