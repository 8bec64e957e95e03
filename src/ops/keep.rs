//! Which of the cache's entries and downloads a workspace uses, so that the rest can go.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::downloads::{downloads, registry_downloads};
use super::select::RepoList;
use super::status::{Standing, Status, statuses};
use crate::config::Options;
use crate::digest::{Algorithm, Checksum};
use crate::fetch::Session;
use crate::inputs::Provenance;
use crate::interp::Attributes;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::store::{EntryId, EntryInfo, Limits};

#[derive(Default)]
pub(crate) struct InUse {
    pub(crate) entries: HashSet<EntryId>,
    /// The trees that Bazel's output base links to.
    pub(crate) bazel_entries: HashSet<PathBuf>,
    pub(crate) downloads: HashSet<Checksum>,
}

impl InUse {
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
        let mut of_bazel = Vec::new();
        if let Some(base) = &options.bazel.output_base {
            of_bazel = crate::bazel::BazelOutputBase::new(base).repositories(&options.workspace)?;
            let tree = |name: &RepoName| base.join("external").join(name.as_str()).canonicalize().ok();
            self.bazel_entries.extend(of_bazel.iter().filter_map(tree));
        }
        self.add_session(&super::open(options.clone(), reporter, interrupt)?, &options.workspace, &of_bazel)
    }

    /// An extension's repositories are looked up only if the cache, an output base or the workspace's list names
    /// them, so that no extension runs just to list repositories that were never fetched.
    fn add_session(&mut self, session: &Session, workspace: &Path, of_bazel: &[RepoName]) -> Result<()> {
        self.downloads.extend(registry_downloads(session)?.into_iter().map(|file| file.checksum));

        let entries = session.store().map(|store| store.entries()).transpose()?.unwrap_or_default();
        let mut names: BTreeSet<_> =
            entries.iter().filter_map(|entry| RepoName::new(&entry.provenance.name).ok()).collect();
        for tree in fs_err::read_dir(session.external())? {
            names.extend(tree?.file_name().to_str().and_then(|name| RepoName::new(name).ok()));
        }
        names.extend(session.resolver().declared_repos(session.jobs())?.repos);
        names.extend(of_bazel.iter().cloned());
        if let Some(list) = RepoList::read(workspace)? {
            names.extend(list.resolve(session)?.0.repos);
        }
        let names = Vec::from_iter(names);
        for (name, status) in names.iter().zip(statuses(session, &names)?) {
            match status {
                Ok(Status::Made(_, Standing::Hit(id, provenance))) => self.keep(Some(id), &provenance),
                Ok(Status::Made(recipe, _)) => {
                    self.downloads.extend(checksums_in(&recipe.attributes));
                    if let Some(marker) =
                        session.marker(name).filter(|marker| marker.key == recipe.key.digest)
                    {
                        self.keep(None, &marker.provenance);
                    }
                }
                Ok(Status::Given) => {}
                Err(_) if session.lacks(name) => {}
                // Its definition cannot be had without downloading, so any tree of that name may be its own.
                Err(_) => {
                    let named = |entry: &&EntryInfo| entry.provenance.name == name.as_str();
                    entries
                        .iter()
                        .filter(named)
                        .for_each(|entry| self.keep(Some(entry.id), &entry.provenance));
                }
            }
        }
        self.entries.extend(session.repos().iter().filter_map(|repo| Some(repo.entry()?.id())));
        self.entries
            .extend(session.extensions().iter().filter_map(|extension| Some(extension.entry.as_ref()?.id())));
        self.downloads.extend(downloads(session).into_iter().map(|(_, record)| record.checksum));
        Ok(())
    }

    fn keep(&mut self, id: Option<EntryId>, provenance: &Provenance) {
        self.entries.extend(id);
        self.downloads.extend(provenance.downloads.iter().map(|record| record.checksum.clone()));
    }
}

/// What a rule that has not run here would download, as far as its call tells.
fn checksums_in(attributes: &Attributes) -> Vec<Checksum> {
    let mut checksums = Vec::new();
    for value in attributes.values() {
        value.each_text(&mut |text| {
            let text = text.as_wide();
            checksums.extend(text.parse().or_else(|_| Checksum::from_hex(Algorithm::Sha256, text)));
        });
    }
    checksums
}
