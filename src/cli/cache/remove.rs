//! `cache remove`.

use super::report::Report;
use crate::cli::{Context, Exit};
use crate::config::CacheFlags;
use crate::label::RepoName;
use crate::ops::cache_contents::Owners;
use crate::ops::output_bases::Swept;
use crate::store::{BazelEntryInfo, EntryInfo, Mode};

/// How much of a key or an id has to be given.
const MIN_PREFIX: usize = 8;

#[derive(clap::Args)]
#[command(rename_all = "snake_case", after_help = EXAMPLES)]
pub(in crate::cli) struct Remove {
    /// Repository names, or entry ids or keys (8 digits or more), as `cache list --json` shows them
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    cache: CacheFlags,
}

const EXAMPLES: &str = "\
Examples:
  repofetch cache remove @@zlib+   Every entry with this canonical name, ours or Bazel's
  repofetch cache remove zlib      The same, and any zlib that an extension or a rule made";

impl Remove {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let store = context.store(&self.cache)?;
        let (mut entries, mut of_bazel) = (store.entries()?, store.bazel_entries()?);
        let is_known = |word: &&String| {
            entries.iter().any(|entry| selects(word, entry))
                || of_bazel.iter().any(|entry| selects_bazels(word, entry))
        };
        if let Some(unknown) = self.names.iter().find(|word| !is_known(word)) {
            anyhow::bail!(
                "no cached repository is called {unknown:?}, so nothing was removed; see `repofetch cache list`"
            );
        }
        entries.retain(|entry| self.names.iter().any(|word| selects(word, entry)));
        of_bazel.retain(|entry| self.names.iter().any(|word| selects_bazels(word, entry)));
        let collected = store.remove(&entries, &of_bazel)?;
        Report { collected, owners: Owners::new(), output_bases: Swept::default(), mode: Mode::Remove }
            .show(context)
    }
}

fn selects(word: &str, entry: &EntryInfo) -> bool {
    let starts = |full: String| word.len() >= MIN_PREFIX && full.starts_with(word);
    means(word, &entry.provenance.name) || starts(entry.id.to_string()) || starts(entry.key.to_string())
}

fn selects_bazels(word: &str, entry: &BazelEntryInfo) -> bool {
    entry.repository.as_deref().is_some_and(|name| means(word, name))
}

/// Without a workspace there is no mapping, so `@name` stands for the part of a canonical name that people chose.
fn means(word: &str, canonical: &str) -> bool {
    if let Some(name) = word.strip_prefix("@@") {
        return name == canonical;
    }
    let name = word.strip_prefix('@').unwrap_or(word);
    name == canonical || name == RepoName::last_part(canonical)
}
