//! `cache info` and `cache verify`.

use serde_json::{Value, json};

use crate::cli::values::{counted, human_age, human_size};
use crate::cli::{Context, Exit};
use crate::ops::output_bases::{self, Checkout, Owner};
use crate::store::{Store, Tally};

pub(super) fn info(store: &Store, context: &Context) -> anyhow::Result<Exit> {
    let (usage, limits) = (store.usage()?, store.limits());
    let [mut ours, mut bazels, mut of_deleted] = [Tally::default(); 3];
    for base in output_bases::find(&limits.output_bases) {
        let size = base.size(&context.interrupt)?;
        if base.owner == Owner::Bazel { &mut bazels } else { &mut ours }.add(size);
        if base.checkout == Checkout::Deleted {
            of_deleted.add(size);
        }
    }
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
            "output_bases": ours,
            "bazel_output_bases": bazels,
            "output_bases_of_deleted_checkouts": of_deleted,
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
        ("Kept for", format!("{} after the last use", human_age(limits.ttl_or_default()))),
    ];
    let bases = |tally| part(tally, "output base", "output bases");
    let outside = [
        ("Ours", bases(ours)),
        ("Bazel's", bases(bazels)),
        ("Of those", format!("{} of deleted checkouts", bases(of_deleted))),
    ];
    let table = |rows: &[(&str, String)]| {
        String::from_iter(rows.iter().map(|(name, value)| format!("{name:<11}{value}\n")))
    };
    context.console.print(format!(
        "{}\nOutside the cache and its limit:\n{}",
        table(&rows),
        table(&outside)
    ))?;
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
