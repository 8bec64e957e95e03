//! `cache list`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::cli::values::{counted, human_size};
use crate::cli::{Context, Exit};
use crate::config::CacheFlags;
use crate::ops::cache_contents::owners_of_downloads;
use crate::ops::output_bases::{self, Checkout, FoundBase, Owner};
use crate::store::{DownloadInfo, Store};

#[derive(clap::Args)]
pub(in crate::cli) struct List {
    /// With --json, give Bazel's entries, downloads and output bases too, as the table does
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    cache: CacheFlags,
}

/// One line of the table.
struct Row {
    /// An entry's id, or else what kind of thing it is.
    heading: String,
    name: String,
    size: u64,
    last_use: SystemTime,
    /// It has one object for each thing that the line stands for.
    json: Vec<Value>,
}

impl List {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let store = &context.store(&self.cache)?;
        let mut rows = entries(store)?;
        if self.all || !context.console.wants_json() {
            rows.extend(bazel_entries(store)?);
            rows.extend(downloads(store)?);
            for base in output_bases::find(&store.limits().output_bases) {
                rows.push(output_base(&base, base.size(&context.interrupt)?));
            }
        }
        rows.sort_by_cached_key(|row| Reverse((row.last_use, row.heading.clone(), row.name.clone())));
        let mut text = String::new();
        for Row { heading, name, size, last_use, .. } in &rows {
            writeln!(text, "{heading:<20}  {}  {:>10}  {name}", date(*last_use), human_size(*size))?;
        }
        context.console.print_either(&Value::from_iter(rows.into_iter().flat_map(|row| row.json)), text)?;
        Ok(Exit::Success)
    }
}

fn entries(store: &Store) -> anyhow::Result<Vec<Row>> {
    let rows = store.entries()?.into_iter().map(|entry| {
        let name = &entry.provenance.name;
        let mut json = describe("entry", Some(name), &entry.path, entry.size, entry.last_use);
        json["rule"] = entry.provenance.rule.into();
        json["key"] = entry.key.to_string().into();
        json["id"] = entry.id.to_string().into();
        json["superseded"] = entry.superseded.into();
        let name = if entry.superseded { format!("{name} (superseded)") } else { name.clone() };
        Row {
            heading: entry.id.to_string(),
            name,
            size: entry.size,
            last_use: entry.last_use,
            json: vec![json],
        }
    });
    Ok(rows.collect())
}

fn bazel_entries(store: &Store) -> anyhow::Result<Vec<Row>> {
    let rows = store.bazel_entries()?.into_iter().map(|entry| Row {
        heading: "bazel-entry".to_owned(),
        json: vec![describe(
            "bazel_entry",
            entry.repository.as_deref(),
            &entry.path,
            entry.size,
            entry.last_use,
        )],
        name: entry.repository.unwrap_or_else(|| entry.path.display().to_string()),
        size: entry.size,
        last_use: entry.last_use,
    });
    Ok(rows.collect())
}

/// There is one row for each repository, and one for all that no repository is known to have made.
fn downloads(store: &Store) -> anyhow::Result<Vec<Row>> {
    let (owners, mut by_owner) = (owners_of_downloads(store)?, BTreeMap::<_, Vec<_>>::new());
    for file in store.downloads()? {
        by_owner.entry(owners.get(&file.checksum).and_then(|names| names.first())).or_default().push(file);
    }
    let rows = by_owner.into_iter().map(|(owner, mut files): (Option<&String>, Vec<DownloadInfo>)| {
        files.sort_by(|a, b| a.path.cmp(&b.path));
        let to_json = |file: &DownloadInfo| {
            let mut json =
                describe("download", owner.map(String::as_str), &file.path, file.size, file.last_use);
            json["checksum"] = file.checksum.to_string().into();
            json
        };
        let name = owner.map_or("registry files and others", String::as_str);
        Row {
            heading: "downloads".to_owned(),
            name: format!("{name} ({})", counted(files.len(), "file", "files")),
            size: files.iter().map(|file| file.size).sum(),
            last_use: files.iter().map(|file| file.last_use).max().unwrap_or(SystemTime::UNIX_EPOCH),
            json: files.iter().map(to_json).collect(),
        }
    });
    Ok(rows.collect())
}

fn output_base(base: &FoundBase, size: u64) -> Row {
    let kind = if base.owner == Owner::Bazel { "bazel_output_base" } else { "output_base" };
    let workspace = base.workspace.as_ref().map(|path| path.to_string_lossy());
    let mut json = describe(kind, workspace.as_deref(), &base.path, size, base.last_use);
    json["checkout"] = json!(base.checkout);
    let state = match base.checkout {
        Checkout::Exists => "",
        Checkout::Deleted => " (deleted)",
        Checkout::Unknown => " (not found)",
    };
    let name =
        format!("{}{state} in {}", workspace.as_deref().unwrap_or("its checkout"), base.path.display());
    Row { heading: kind.replace('_', "-"), name, size, last_use: base.last_use, json: vec![json] }
}

fn describe(kind: &str, name: Option<&str>, path: &Path, size: u64, last_use: SystemTime) -> Value {
    json!({ "kind": kind, "name": name, "path": path.to_string_lossy(), "size": size, "last_use": date(last_use) })
}

/// A time that cannot be written, such as one before 1970, shows as the nearest that can.
fn date(time: SystemTime) -> String {
    const LAST: Duration = Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(SystemTime::UNIX_EPOCH, SystemTime::UNIX_EPOCH + LAST))
        .to_string()
}
