//! `cache gc`, for the repository cache or for a Bazel disk cache.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context as _;
use serde_json::json;

use super::CacheCommand;
use super::report::{Report, report_failures, summary};
use crate::cli::values::{counted, human_size};
use crate::cli::{Cli, Command, Context, Exit, Usage};
use crate::config::{self, WorkspaceFlags, parse_duration, parse_size};
use crate::ops::cache_contents::owners_of_downloads;
use crate::ops::keep::{Forms, InUse, Kept};
use crate::ops::output_bases::{self, Policy};
use crate::report::{Event, Reporter};
use crate::store::{Keep, Mode, Store, disk_cache};

#[derive(clap::Args)]
#[command(rename_all = "snake_case", after_help = EXAMPLES)]
pub(in crate::cli) struct Gc {
    /// Only tell what would go
    #[arg(long)]
    dry_run: bool,
    /// Keep only this store, and empty the other
    #[arg(long, value_name = "STORE", conflicts_with = "disk_cache")]
    only: Option<Part>,
    /// Keep only what this workspace uses, as its rc files and the flags below define it; repeatable
    #[arg(long, value_name = "DIR", conflicts_with = "disk_cache")]
    keep_workspace: Vec<PathBuf>,
    /// Keep each repository of those workspaces in one form only: its downloads, or its tree
    #[arg(long, requires = "keep_workspace", conflicts_with = "only")]
    thin: bool,
    /// Also remove Bazel's output bases of deleted checkouts
    #[arg(long, conflicts_with = "disk_cache")]
    bazel_output_bases: bool,
    #[command(flatten)]
    disk: DiskCacheFlags,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
Examples:
  repofetch cache gc --repository_cache_ttl=7d --dry_run
  repofetch cache gc --repository_cache_max_size=20G
  repofetch cache gc --keep_workspace=. --thin
  repofetch cache gc --bazel_output_bases --dry_run
  repofetch cache gc --disk_cache=~/bazel-disk --disk_cache_max_size=50G";

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    Downloads,
    Contents,
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Bazel's disk cache")]
struct DiskCacheFlags {
    /// Collect this disk cache instead of the repository cache
    #[arg(long, value_name = "DIR")]
    disk_cache: Option<PathBuf>,
    /// If it is larger than this, shrink it to nine tenths of this; 0 is no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "disk_cache")]
    #[arg(visible_alias = "disk_cache_gc_max_size")]
    disk_cache_max_size: Option<u64>,
    /// Remove what has been unused for this long; 0 is no limit
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "disk_cache")]
    #[arg(visible_alias = "disk_cache_gc_max_age")]
    disk_cache_max_age: Option<Duration>,
}

impl Gc {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let mode = if self.dry_run { Mode::DryRun } else { Mode::Remove };
        if let Some(directory) = &self.disk.disk_cache {
            return self.disk.collect(&context.invocation.places.resolve(directory), mode, context);
        }
        let store = self.store(context)?;
        let mut collection = store.default_collection(mode);
        if !self.keep_workspace.is_empty() {
            let forms = if self.thin { Forms::Quickest } else { Forms::All };
            let kept = kept_by(&self.keep_workspace, &store, forms, context)?;
            collection.entries = Keep::Only(kept.entries);
            collection.bazel_entries = Keep::Only(kept.bazel_entries);
            collection.downloads = Keep::Only(kept.downloads);
        }
        match self.only {
            Some(Part::Downloads) => {
                collection.entries = Keep::Only(HashSet::new());
                collection.bazel_entries = Keep::Only(HashSet::new());
            }
            Some(Part::Contents) => collection.downloads = Keep::Only(HashSet::new()),
            None => {}
        }
        let owners = owners_of_downloads(&store)?;
        let policy =
            Policy { unused_since: collection.unused_since, covers_bazels: self.bazel_output_bases, mode };
        let output_bases = output_bases::sweep(&store.limits().output_bases, policy, &context.interrupt)?;
        let collected = store.collect(&collection)?;
        let remaining = collected.remaining;
        let exit = Report { collected, owners, output_bases, mode }.show(context)?;
        if let Some(limit) = collection.max_size.filter(|limit| remaining > *limit) {
            context
                .reporter
                .warn(format_args!("the cache still exceeds its size limit of {}", human_size(limit)));
        }
        Ok(exit)
    }

    /// Within a workspace, the flags may name output bases that would not be found otherwise.
    fn store(&self, context: &Context) -> anyhow::Result<Store> {
        let store = context.store(&self.workspace.cache)?;
        let Ok(options) = self.workspace.clone().host_options(&context.invocation) else { return Ok(store) };
        Ok(Store::open(
            store.root().to_owned(),
            options.cache_limits,
            context.reporter.clone(),
            context.interrupt.clone(),
        ))
    }
}

/// What these workspaces use of the cache.
fn kept_by(workspaces: &[PathBuf], store: &Store, forms: Forms, context: &Context) -> anyhow::Result<Kept> {
    let shown = context.reporter.clone();
    // What cannot be made without a download is simply not in the cache, and worth no warning.
    let reporter = Reporter::new(move |event| {
        if let Event::Note(_) = event {
            shown.send(event);
        }
    });
    let mut in_use = InUse::new(store, forms)?;
    for directory in workspaces {
        let mut add = || {
            // Each workspace has rc files of its own, so the command line is read again as if given there.
            let words = std::env::args_os().skip(1).chain(["--workspace".into(), directory.into()]);
            let (cli, invocation) = config::parse::<Cli>(words.collect())?;
            let Command::Cache(CacheCommand::Gc(there)) = cli.command else {
                anyhow::bail!("the command changed")
            };
            for mut options in there.workspace.options_for_every_platform(&invocation)? {
                options.repository_cache = Some(store.root().to_owned());
                in_use.add(options, &reporter, &context.interrupt)?;
            }
            Ok(())
        };
        add().with_context(|| {
            format!("cannot tell what {} uses, so nothing was removed", directory.display())
        })?;
    }
    in_use.finish()
}

impl DiskCacheFlags {
    fn collect(&self, directory: &Path, mode: Mode, context: &Context) -> anyhow::Result<Exit> {
        if self.disk_cache_max_size.is_none() && self.disk_cache_max_age.is_none() {
            return Err(Usage::error("--disk_cache needs --disk_cache_max_size or --disk_cache_max_age"));
        }
        let max_age = self.disk_cache_max_age.filter(|age| !age.is_zero());
        let collection = disk_cache::Collection {
            unused_since: max_age.and_then(|age| SystemTime::now().checked_sub(age)),
            max_size: self.disk_cache_max_size.filter(|size| *size > 0),
            mode,
        };
        let disk_cache::Collected { removed, remaining, failures } =
            disk_cache::collect(directory, collection, &context.reporter, &context.interrupt)?;
        if context.console.wants_json() {
            let dry_run = mode == Mode::DryRun;
            context
                .console
                .print_json(&json!({ "dry_run": dry_run, "removed": removed, "remaining": remaining }))?;
        } else {
            context.console.print(summary(
                &counted(removed.count, "file", "files"),
                removed.size,
                remaining.size,
                mode,
            ))?;
        }
        Ok(report_failures(&failures, context))
    }
}
