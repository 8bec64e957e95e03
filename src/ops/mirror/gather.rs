//! Finds out what a build downloads on an empty machine, by running its rules and extensions anew.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::config::{DirectoryFlag, Options};
use crate::digest::Checksum;
use crate::fetch::{Attempt, OutputBase, Plan, Session, needs_its_platform};
use crate::inputs::Input;
use crate::interrupt::Interrupt;
use crate::ops::downloads::{downloads, restore_registry_files};
use crate::ops::prewarm::Wanted;
use crate::ops::select::subject;
use crate::ops::{self, Remark};
use crate::redact::is_whole;
use crate::release::Release;
use crate::report::Reporter;
use crate::store::{Limits, Store};
use crate::tree;

/// What a mirror has to hold. The files are in the `store`.
pub(crate) struct Gathered {
    pub(crate) failures: Vec<(String, anyhow::Error)>,
    /// The entries of the list that name nothing.
    pub(crate) unknown: Vec<String>,
    pub(super) files: BTreeMap<(String, Checksum), WantedFile>,
    /// The registries whose files the lock file does not pin, so that Bazel would ask for them.
    pub(super) unpinned_registries: Vec<String>,
    pub(super) needs_server: Vec<Remark>,
    pub(super) needs_network: Vec<Remark>,
    pub(super) ran_programs: BTreeSet<String>,
    pub(super) release: Release,
    pub(super) store: Store,
    pub(super) interrupt: Interrupt,
    workspace: PathBuf,
}

pub(super) struct WantedFile {
    pub(super) checksum: Checksum,
    /// Whether the URL always gives these bytes, and Bazel may know their checksum.
    pub(super) is_fixed: bool,
    pub(super) canonical_ids: BTreeSet<String>,
}

impl Gathered {
    /// Starts with nothing. `store` is the cache that the options name.
    pub(crate) fn new(options: &Options, store: Store, interrupt: &Interrupt) -> Self {
        Self {
            failures: Vec::new(),
            unknown: Vec::new(),
            files: BTreeMap::new(),
            unpinned_registries: Vec::new(),
            needs_server: Vec::new(),
            needs_network: Vec::new(),
            ran_programs: BTreeSet::new(),
            release: options.resolution.release.clone(),
            store,
            interrupt: interrupt.clone(),
            workspace: options.workspace.clone(),
        }
    }

    /// Adds what one platform needs. No tree or result is taken from a cache or an output base, since one that is
    /// would not tell all that making it takes. Downloads are.
    pub(crate) fn add(&mut self, mut options: Options, wanted: &Wanted, reporter: &Reporter) -> Result<()> {
        let own_base =
            OutputBase::open(&options.output_base, &options.workspace, None, reporter, &self.interrupt)?;
        options.output_base = own_base.scratch_path("mirror")?;
        options.bazel.repo_contents_cache = DirectoryFlag::Empty;
        options.bazel.vendor_dir = DirectoryFlag::Unset;
        options.bazel.output_base = None;
        options.remote = None;
        // The downloads have to stay until they are copied.
        options.cache_limits = Limits::default();
        let session = ops::open(options.clone(), reporter, &self.interrupt)?;
        let gathered = self.fetch(&session, wanted).and_then(|()| self.take_stock(&session));
        drop(session);
        tree::remove(&options.output_base)?;
        gathered
    }

    /// A path as a flag gives it. Within the workspace it is relative, and so holds on any machine.
    pub(super) fn spelt(&self, path: &Path) -> PathBuf {
        path.strip_prefix(&self.workspace).unwrap_or(path).to_owned()
    }

    fn fetch(&mut self, session: &Session, wanted: &Wanted) -> Result<()> {
        let (listing, unknown) = wanted.resolve(session)?;
        self.unknown = unknown;
        let attempts = session.fetch(&listing.repos, Plan { keep_going: true, ..Plan::default() })?;
        let failed = listing.repos.iter().zip(attempts).filter_map(|(name, attempt)| match attempt {
            Attempt::Failed(error) => Some((name.to_string(), error)),
            Attempt::Ready(_) | Attempt::Skipped => None,
        });
        for (name, error) in listing.failures.into_iter().map(|error| (subject(&error), error)).chain(failed)
        {
            if needs_its_platform(&error) {
                self.needs_network
                    .push(Remark::new(name, "it needs a program of another platform; run this there too"));
            } else {
                self.failures.push((name, error));
            }
        }
        Ok(())
    }

    fn take_stock(&mut self, session: &Session) -> Result<()> {
        for file in restore_registry_files(session)? {
            let is_fixed = !file.url.ends_with("/metadata.json");
            self.want(file.url, file.checksum, is_fixed, "");
        }
        self.unpinned_registries = session.resolver().unpinned_registries()?;
        for (asker, record) in downloads(session) {
            let Some(url) = record.urls.iter().find(|url| !url.is_local()) else { continue };
            let is_new = self.needs_server.last().is_none_or(|last| last.name != asker.to_string());
            if is_new && !record.pinned {
                self.needs_server.push(Remark::new(asker, format_args!("it gives no checksum for {url}")));
            } else if is_new && !is_whole(&record.canonical_id) {
                self.needs_server.push(Remark::new(asker, format_args!("there is a secret in {url}")));
            }
            self.want(url.to_string(), record.checksum, record.pinned, &record.canonical_id);
        }
        for repo in session.repos() {
            let Some(marker) = session.marker(&repo.name) else { continue };
            if marker.provenance.inputs.iter().any(|recorded| matches!(recorded.input, Input::Git(_))) {
                self.needs_network.push(Remark::new(&repo.name, "git clones it; vendor it, or override it"));
            } else if marker.has_run_programs {
                self.ran_programs.insert(repo.name.to_string());
            }
        }
        Ok(())
    }

    fn want(&mut self, url: String, checksum: Checksum, is_fixed: bool, canonical_id: &str) {
        let new = WantedFile { checksum: checksum.clone(), is_fixed, canonical_ids: BTreeSet::new() };
        let file = self.files.entry((url, checksum)).or_insert(new);
        file.is_fixed |= is_fixed;
        file.canonical_ids.extend((!canonical_id.is_empty()).then(|| canonical_id.to_owned()));
    }
}
