//! Writes all that a build downloads into a directory, laid out by URL, from which plain Bazel can build with no network.

mod directory;
mod gather;
mod places;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;

use self::directory::Directory;
pub(crate) use self::gather::Gathered;
use self::places::Places;
use super::Remark;
use crate::release::Feature;

/// Where the directory is taken to be served if it has to be, and the user has named no place.
const DEFAULT_URL: &str = "http://127.0.0.1:8765";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Write,
    Check,
}

#[derive(Serialize)]
pub(crate) struct Mirrored {
    /// The files that were missing or different, relative to the directory. Unless it was a check, they are written.
    pub(crate) changed: Vec<PathBuf>,
    pub(crate) unchanged: usize,
    /// These lead Bazel to the mirror.
    pub(crate) flags: Vec<String>,
    /// Where the flags expect a web server to serve the directory. Without one, Bazel reads it from the disk.
    pub(crate) url: Option<String>,
    /// What Bazel takes only from a web server.
    pub(crate) needs_server: Vec<Remark>,
    /// What no mirror can hold.
    pub(crate) needs_network: Vec<Remark>,
    /// The repositories whose rules ran programs, which may use the network.
    pub(crate) ran_programs: BTreeSet<String>,
}

/// Brings `directory` up to date, or under [`Mode::Check`] only compares. Nothing in it is removed.
pub(crate) fn mirror(
    gathered: Gathered,
    directory: &Path,
    url: Option<&str>,
    mode: Mode,
) -> Result<Mirrored> {
    let mut target = Directory::new(directory, mode, &gathered.interrupt);
    let earlier_config = target.read_config()?;
    let mut places = Places::new(&earlier_config);
    for ((url, checksum), file) in &gathered.files {
        let place = places.assign(url, checksum);
        target.add(&place, file, &gathered.store)?;
    }
    let needed_url = (!gathered.needs_server.is_empty()).then_some(DEFAULT_URL);
    let url = url
        .or(places::url_in(&earlier_config))
        .or(needed_url)
        .map(|url| url.trim_end_matches('/').to_owned());
    let flags = match &url {
        Some(url) => {
            target.write_config(&places.config(url))?;
            let prefix =
                if gathered.release.has(Feature::PlainDownloaderConfig) { "" } else { "experimental_" };
            vec![format!("--{prefix}downloader_config={}", gathered.spelt(&target.config()).display())]
        }
        None => flags_for_disk(&gathered, &target),
    };
    let Gathered { needs_server, needs_network, ran_programs, .. } = gathered;
    let (changed, unchanged) = target.finish();
    Ok(Mirrored { changed, unchanged, flags, url, needs_server, needs_network, ran_programs })
}

/// Bazel rewrites no URL to a file. But it finds by its checksum whatever has one, and reads a registry from a disk.
fn flags_for_disk(gathered: &Gathered, directory: &Directory) -> Vec<String> {
    let mut flags = vec![format!("--repository_cache={}", gathered.spelt(&directory.cache()).display())];
    if gathered.release.has(Feature::ContentsCache) {
        // By default that would lie in the repository cache.
        flags.push("--repo_contents_cache=".to_owned());
    }
    for registry in &gathered.unpinned_registries {
        if registry.starts_with("file:") {
            flags.push(format!("--registry={registry}"));
            continue;
        }
        let path = gathered.spelt(&directory.root().join(places::natural(registry).unwrap_or_default()));
        let start = if path.is_absolute() { "" } else { "%workspace%/" };
        flags.push(format!("--registry=file://{start}{}", places::encoded(&path)));
    }
    flags
}
