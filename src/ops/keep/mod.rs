//! Which of the cache's entries and downloads a workspace uses, so that the rest can go.

mod thin;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Result;

use self::thin::Form;
use super::cache_contents::owners_of_downloads;
use super::downloads::registry_downloads;
use super::hand_over::HandOver;
use super::select::RepoList;
use super::status::{Status, statuses};
use crate::bazel::BazelOutputBase;
use crate::config::Options;
use crate::digest::{Algorithm, Checksum};
use crate::fetch::{OutputBase, Recipe, Session};
use crate::inputs::{Input, Provenance};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::store::{BazelEntryInfo, DownloadInfo, EntryId, EntryInfo, Limits, Store};
use crate::tasks::parallel_map;
use crate::tree;

/// What stays.
#[derive(Default)]
pub(crate) struct Kept {
    pub(crate) entries: HashSet<EntryId>,
    /// By their trees, with no link on the way.
    pub(crate) bazel_entries: HashSet<PathBuf>,
    pub(crate) downloads: HashSet<Checksum>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Forms {
    /// A repository keeps its trees and its downloads.
    All,
    /// It keeps only what gives it back sooner.
    Quickest,
}

/// Adds up what workspaces use of a cache.
pub(crate) struct InUse<'a> {
    store: &'a Store,
    real_root: PathBuf,
    forms: Forms,
    /// All that the cache has of Bazel's, by the paths of the trees without links.
    bazel_entries: HashMap<PathBuf, BazelEntryInfo>,
    bazel_trees_by_name: HashMap<String, Vec<PathBuf>>,
    downloads: HashMap<Checksum, DownloadInfo>,
    kept: Kept,
    /// The downloads that a repository of these workspaces accounts for, whether they stay or not.
    explained: HashSet<Checksum>,
    /// When the oldest of their Bazel output bases was made, which in CI is when the job began.
    first_bazel_start: Option<SystemTime>,
}

/// The forms in which the cache may have one repository.
#[derive(Default)]
struct Repository {
    /// Ours, with their sizes.
    entries: Vec<(EntryId, u64)>,
    bazel_entries: Vec<PathBuf>,
    downloads: HashSet<Checksum>,
    /// How it was made, if that is known.
    origin: Option<Origin>,
}

struct Origin {
    provenance: Provenance,
    may_have_run_programs: bool,
}

impl<'a> InUse<'a> {
    pub(crate) fn new(store: &'a Store, forms: Forms) -> Result<Self> {
        let (mut bazel_entries, mut bazel_trees_by_name) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
        for entry in store.bazel_entries()? {
            if let Some(name) = entry.repository.clone() {
                bazel_trees_by_name.entry(name).or_default().push(entry.path.clone());
            }
            bazel_entries.insert(tree::without_links(&entry.path), entry);
        }
        Ok(Self {
            store,
            real_root: tree::without_links(store.root()),
            forms,
            bazel_entries,
            bazel_trees_by_name,
            downloads: store.downloads()?.into_iter().map(|file| (file.checksum.clone(), file)).collect(),
            kept: Kept::default(),
            explained: HashSet::new(),
            first_bazel_start: None,
        })
    }

    /// Adds what a fetch with these options would use, ours or Bazel's.
    pub(crate) fn add(
        &mut self,
        mut options: Options,
        reporter: &Reporter,
        interrupt: &Interrupt,
    ) -> Result<()> {
        options.download.disable_download = true;
        options.remote = None;
        options.cache_limits = Limits::default();
        let base = options.bazel.output_base.as_deref().map(BazelOutputBase::new);
        let started = base.as_ref().and_then(BazelOutputBase::first_use);
        self.first_bazel_start = self.first_bazel_start.into_iter().chain(started).min();
        let hand_over = HandOver::new(options, interrupt);
        let session = &hand_over.open(reporter)?;
        self.kept.downloads.extend(registry_downloads(session)?.into_iter().map(|file| file.checksum));

        let mut entries = HashMap::<_, Vec<_>>::new();
        self.store
            .entries()?
            .into_iter()
            .for_each(|entry| entries.entry(entry.provenance.name.clone()).or_default().push(entry));
        let names = self.known_names(session, entries.keys(), base.as_ref())?;
        let by_hash = parallel_map(&names, session.jobs(), |name| {
            hand_over.caches().ok()?.cached_trees(session, name).ok()
        })?;
        let mut repositories = HashMap::new();
        for ((name, status), by_hash) in names.iter().zip(statuses(session, &names)?).zip(by_hash) {
            let mut repository = Repository::default();
            let named_entries = entries.get(name.as_str()).map_or(&[][..], Vec::as_slice);
            match status {
                Ok(None) => continue,
                Ok(Some((recipe, status))) => {
                    repository.add_made(session, &recipe, status, named_entries, base.as_ref());
                }
                // Its definition cannot be had without downloading, so any tree of that name may be its own.
                Err(_) => named_entries.iter().for_each(|entry| repository.add_entry(entry)),
            }
            let linked = base.as_ref().map(|base| base.tree(name));
            // Without Bazel's hash of a repository, any entry of that name may be its own.
            let by_name = || self.bazel_trees_by_name.get(name.as_str()).cloned();
            let trees = by_hash.or_else(by_name).into_iter().flatten().chain(linked);
            let trees = trees.filter_map(|tree| tree.canonicalize().ok());
            repository.bazel_entries = trees.filter(|tree| self.bazel_entries.contains_key(tree)).collect();
            repositories.insert(name.clone(), repository);
        }
        // Looking the others up may have put these in the cache.
        for repo in session.repos() {
            let repository = repositories.entry(repo.name.clone()).or_default();
            repository.downloads.extend(repo.provenance().into_iter().flat_map(checksums_of));
            if let Some(entry) = repo.entry().filter(|_| repository.entries.is_empty()) {
                repository.entries.push((entry.id(), u64::MAX));
            }
        }
        repositories.into_values().for_each(|repository| self.keep(repository));

        for extension in session.extensions() {
            let downloads = Vec::from_iter(checksums_of(&extension.result.provenance));
            if self.forms == Forms::All || extension.entry.is_none() {
                self.kept.downloads.extend(downloads.iter().cloned());
            }
            self.explained.extend(downloads);
            self.kept.entries.extend(extension.entry.map(|entry| entry.id()));
        }
        Ok(())
    }

    /// Bazel tells nobody what a rule downloads. So a download stays if nothing accounts for it, and it was used while
    /// one of these workspaces had an output base of Bazel's.
    pub(crate) fn finish(mut self) -> Result<Kept> {
        if let Some(start) = self.first_bazel_start {
            let owners = owners_of_downloads(self.store)?;
            let is_unexplained =
                |checksum| !self.explained.contains(checksum) && !owners.contains_key(checksum);
            let used = self
                .downloads
                .values()
                .filter(|file| file.last_use >= start && is_unexplained(&file.checksum));
            self.kept.downloads.extend(used.map(|file| file.checksum.clone()));
        }
        Ok(self.kept)
    }

    /// An extension's repositories are looked up only if the cache, an output base or the workspace's list names
    /// them, so that no extension runs just to list repositories that were never fetched.
    fn known_names<'n>(
        &'n self,
        session: &Session,
        of_entries: impl Iterator<Item = &'n String>,
        base: Option<&BazelOutputBase>,
    ) -> Result<Vec<RepoName>> {
        let workspace = &session.environment().workspace;
        let cached = of_entries.chain(self.bazel_trees_by_name.keys());
        let mut names: BTreeSet<_> = cached.filter_map(|name| RepoName::new(name).ok()).collect();
        for tree in fs_err::read_dir(session.external())? {
            names.extend(tree?.file_name().to_str().and_then(|name| RepoName::new(name).ok()));
        }
        names.extend(session.resolver().declared_repos(session.jobs())?.repos);
        names.extend(base.map(|base| base.repositories(workspace)).transpose()?.into_iter().flatten());
        if let Some(list) = RepoList::read(workspace)? {
            names.extend(list.resolve(session)?.0.repos);
        }
        // Looking up a name that is gone would search for one like it.
        let names = Vec::from_iter(names);
        let are_gone = parallel_map(&names, session.jobs(), |name| session.lacks(name))?;
        Ok(names.into_iter().zip(are_gone).filter_map(|(name, is_gone)| (!is_gone).then_some(name)).collect())
    }

    /// Whether a tree of Bazel's lies in our cache. A contents cache elsewhere may not be saved with it.
    fn is_saved(&self, tree: &Path) -> bool {
        tree.starts_with(&self.real_root)
    }

    fn keep(&mut self, repository: Repository) {
        let form = (self.forms == Forms::Quickest).then(|| thin::quickest(&repository, self));
        let stays = |kind| form.is_none_or(|form| form == kind);
        if stays(Form::Entry) {
            self.kept.entries.extend(repository.entries.iter().map(|(id, _)| *id));
        }
        let mut trees = repository.bazel_entries;
        trees.retain(|tree| stays(Form::BazelEntry) || !self.is_saved(tree));
        self.kept.bazel_entries.extend(trees);
        if stays(Form::Downloads) {
            self.kept.downloads.extend(repository.downloads.iter().cloned());
        }
        self.explained.extend(repository.downloads);
    }
}

impl Repository {
    fn add_made(
        &mut self,
        session: &Session,
        recipe: &Recipe,
        status: Status,
        named_entries: &[EntryInfo],
        base: Option<&BazelOutputBase>,
    ) {
        if let Status::Hit(id, provenance) = status {
            let size = named_entries.iter().find(|entry| entry.id == id).map_or(u64::MAX, |entry| entry.size);
            self.entries.push((id, size));
            // An entry does not tell a program from a look at the platform.
            let may_have_run_programs =
                provenance.inputs.iter().any(|recorded| *recorded.input.without_implied() == Input::Platform);
            self.add_origin(Origin { provenance, may_have_run_programs });
        }
        let in_bazels = base.and_then(|base| OutputBase::marker_at(base.root(), &recipe.name));
        for marker in session.marker(&recipe.name).into_iter().chain(in_bazels) {
            if marker.key == recipe.key.digest {
                self.add_origin(Origin {
                    may_have_run_programs: marker.has_run_programs,
                    provenance: marker.provenance,
                });
            }
        }
        if self.origin.is_none() {
            self.downloads.extend(checksums_in(recipe));
        }
    }

    fn add_origin(&mut self, origin: Origin) {
        self.downloads.extend(checksums_of(&origin.provenance));
        self.origin = Some(origin);
    }

    fn add_entry(&mut self, entry: &EntryInfo) {
        self.entries.push((entry.id, entry.size));
        self.downloads.extend(checksums_of(&entry.provenance));
    }
}

fn checksums_of(provenance: &Provenance) -> impl Iterator<Item = Checksum> {
    provenance.downloads.iter().map(|record| record.checksum.clone())
}

/// What a rule that has not run here would download, as far as its call tells.
fn checksums_in(recipe: &Recipe) -> Vec<Checksum> {
    let mut checksums = Vec::new();
    for value in recipe.attributes.values() {
        value.each_text(&mut |text| {
            let text = text.as_wide();
            checksums.extend(text.parse().or_else(|_| Checksum::from_hex(Algorithm::Sha256, text)));
        });
    }
    checksums
}
