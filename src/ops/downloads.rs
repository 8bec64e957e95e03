//! The downloads behind all that a session has used.

use std::fmt;
use std::fs::File;

use anyhow::Result;

use crate::digest::Checksum;
use crate::fetch::Session;
use crate::inputs::DownloadRecord;
use crate::label::RepoName;

/// Who made a download.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Asker {
    Repo(RepoName),
    /// By the prefix of its repositories' names.
    Extension(String),
}

impl fmt::Display for Asker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Repo(name) => name.fmt(f),
            Self::Extension(prefix) => write!(f, "extension {prefix}"),
        }
    }
}

pub(crate) struct RegistryFile {
    pub(crate) url: String,
    pub(crate) checksum: Checksum,
}

/// Those of repositories and of extensions, in a fixed order.
pub(crate) fn downloads(session: &Session) -> Vec<(Asker, DownloadRecord)> {
    let (repos, mut extensions) = (session.repos(), session.extensions());
    extensions.sort_by(|one, other| one.result.provenance.name.cmp(&other.result.provenance.name));
    let of_repos = repos.iter().filter_map(|repo| Some((Asker::Repo(repo.name.clone()), repo.provenance()?)));
    let of_extensions = extensions.iter().map(|extension| &extension.result.provenance);
    of_repos
        .chain(of_extensions.map(|provenance| (Asker::Extension(provenance.name.clone()), provenance)))
        .flat_map(|(who, provenance)| {
            provenance.downloads.iter().map(move |record| (who.clone(), record.clone()))
        })
        .collect()
}

/// The files that resolution read from registries other than directories.
pub(crate) fn registry_downloads(session: &Session) -> Result<Vec<RegistryFile>> {
    let graph = session.modules()?;
    let files =
        graph.iter().flat_map(|graph| graph.registry_files()).filter(|(url, _)| !url.starts_with("file:"));
    Ok(files.map(|(url, digest)| RegistryFile { url: url.to_owned(), checksum: digest.into() }).collect())
}

pub(crate) fn cached_registry_file(session: &Session, file: &RegistryFile) -> Option<File> {
    session.store()?.open_download(&file.checksum, "")
}

/// Like [`registry_downloads`], after asking again for those that the cache has lost.
pub(super) fn restore_registry_files(session: &Session) -> Result<Vec<RegistryFile>> {
    let files = registry_downloads(session)?;
    if session.store().is_some() && files.iter().any(|file| cached_registry_file(session, file).is_none()) {
        session.resolver().resolve_again()?;
    }
    Ok(files)
}
