//! `cache remove`.

use super::report::report_collected;
use crate::cli::{Context, Exit};
use crate::config::CacheFlags;
use crate::label::RepoName;
use crate::store::{EntryInfo, Mode};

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
  repofetch cache remove @@zlib+   Every entry with this canonical name
  repofetch cache remove zlib      The same, and any zlib that an extension or a rule made";

impl Remove {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let store = context.store(&self.cache)?;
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
    let chosen = RepoName::last_part(canonical);
    let starts = |full: String| word.len() >= MIN_PREFIX && full.starts_with(word);
    name == canonical || name == chosen || starts(entry.id.to_string()) || starts(entry.key.to_string())
}
