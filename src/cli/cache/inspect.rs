//! `cache info`, `cache list` and `cache verify`.

use std::cmp::Reverse;
use std::fmt::Write;

use serde_json::{Value, json};

use crate::cli::values::{counted, human_size};
use crate::cli::{Context, Exit};
use crate::store::{EntryInfo, Store, Tally};

pub(super) fn info(store: &Store, context: &Context) -> anyhow::Result<Exit> {
    let (usage, limits) = (store.usage()?, store.limits());
    if context.console.wants_json() {
        context.console.print_json(&json!({
            "path": store.root().to_string_lossy(),
            "size": usage.total(),
            "entries": usage.entries,
            "bazel_entries": usage.bazel_entries,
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
        ("Bazel's", part(usage.bazel_entries, "entry", "entries")),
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

pub(super) fn list(store: &Store, context: &Context) -> anyhow::Result<Exit> {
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

pub(super) fn verify(store: &Store, context: &Context) -> anyhow::Result<Exit> {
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
