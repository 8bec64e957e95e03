//! Gets registry files: by the lock file's hash, from what this output base has seen, or by asking.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, Once};

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;

use super::ModuleKey;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::inputs::{FileHasher, Input, Place, Recorder};
use crate::redact::redact;
use crate::store::Store;
use crate::tasks::{Memo, lock, parallel_map};
use crate::text;
use crate::workspace::lockfile::{self, Lockfile};
use crate::workspace::{LockfileMode, Resolver};

/// How many registry files are asked for at once.
pub(super) const REGISTRY_JOBS: usize = 128;

const CENTRAL_REGISTRY: &str = "https://bcr.bazel.build";

/// The largest registry file that is read.
const MAX_FILE_SIZE: u64 = 64 << 20;

/// Maps a URL without credentials to the file's hash, or to `None` if the registry lacks the file.
pub(super) type RegistryFiles = BTreeMap<String, Option<Digest>>;

/// Whether a file stays as it is once published, so that the lock file has its hash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stability {
    Fixed,
    Changing,
}

pub(super) struct Registries<'a> {
    resolver: Resolver<'a>,
    store: Option<&'a Store>,
    pub(super) urls: Vec<String>,
    pub(super) lockfile: &'a Lockfile,
    recorder: &'a Recorder,
    /// The last resolution in this output base saw these files.
    earlier: RegistryFiles,
    seen: Mutex<RegistryFiles>,
    contents: Memo<String, Option<Vec<u8>>>,
    outage_warning: Once,
    prefetch: Once,
}

impl Resolver<'_> {
    /// Returns all registries, unless the lock file pins every file that resolution read over the network.
    pub(crate) fn unpinned_registries(&self) -> Result<Vec<String>> {
        let graph = self.bzlmod_graph()?;
        let hashes = &self.workspace.lockfile()?.registry_file_hashes;
        let mut urls = graph.iter().flat_map(|graph| graph.registry_files()).map(|(url, _)| url);
        let are_pinned = urls.all(|url| url.starts_with("file:") || hashes.contains_key(url));
        Ok(if are_pinned { Vec::new() } else { registry_urls(self) })
    }
}

/// Returns the URLs of the registries, in the order in which they are asked.
pub(super) fn registry_urls(resolver: &Resolver) -> Vec<String> {
    let urls = Vec::from_iter(resolver.settings().registries.iter().map(|url| registry_url(resolver, url)));
    if urls.is_empty() { vec![CENTRAL_REGISTRY.to_owned()] } else { urls }
}

/// Fills in `%workspace%` in a registry's URL, and drops a trailing slash.
pub(super) fn registry_url(resolver: &Resolver, given: &str) -> String {
    let workspace = url::Url::from_file_path(&resolver.services().environment.workspace);
    given
        .replace("%workspace%", workspace.as_ref().map_or("", url::Url::path))
        .trim_end_matches('/')
        .to_owned()
}

/// Returns the path at which a vendor directory keeps a registry's file.
pub(crate) fn vendored_registry_file(url: &str) -> Option<String> {
    let url = url::Url::parse(url).ok()?;
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
    Some(format!("_registries/{}{path}", url.host_str()?))
}

/// Returns the URL of a file in the directory of one version of a module.
pub(super) fn version_url(registry: &str, key: &ModuleKey, file: &str) -> String {
    format!("{registry}/modules/{}/{}/{file}", key.name, key.version)
}

impl<'a> Registries<'a> {
    pub(super) fn new(
        resolver: Resolver<'a>,
        earlier: RegistryFiles,
        recorder: &'a Recorder,
    ) -> Result<Self> {
        Ok(Self {
            resolver,
            store: resolver.workspace.store.as_ref(),
            urls: registry_urls(&resolver),
            lockfile: resolver.workspace.lockfile()?,
            recorder,
            earlier,
            seen: Mutex::default(),
            contents: Memo::default(),
            outage_warning: Once::new(),
            prefetch: Once::new(),
        })
    }

    pub(super) fn into_files(self) -> RegistryFiles {
        std::mem::take(&mut lock(&self.seen))
    }

    pub(super) fn json<T: DeserializeOwned>(&self, url: &str, stability: Stability) -> Result<Option<T>> {
        let json = self
            .file(url, stability)?
            .map(|bytes| text::decode(&bytes))
            .filter(|json| !json.trim().is_empty());
        json.map(|json| {
            crate::lenient_json::parse(&json).with_context(|| format!("cannot read {}", redact(url)))
        })
        .transpose()
    }

    /// Returns a registry's file, or `None` if the registry does not have it.
    pub(super) fn file(&self, url: &str, stability: Stability) -> Result<Option<Vec<u8>>> {
        self.contents.get(&url.to_owned(), || {
            let bytes =
                if url.starts_with("file:") { self.local(url)? } else { self.remote(url, stability)? };
            lock(&self.seen).insert(redact(url), bytes.as_ref().map(Digest::of));
            Ok(bytes)
        })
    }

    /// Reads a file of a `file:` registry, and records it as an input like any other file.
    fn local(&self, url: &str) -> Result<Option<Vec<u8>>> {
        let bytes = self.download(url, None)?;
        if let Some(path) = url::Url::parse(url).ok().and_then(|url| url.to_file_path().ok()) {
            let place = Place { repo: None, path: path.as_path().into() };
            self.recorder
                .record(Input::File(place), bytes.as_ref().map_or_else(FileHasher::absent, Digest::of));
        }
        Ok(bytes)
    }

    fn remote(&self, url: &str, stability: Stability) -> Result<Option<Vec<u8>>> {
        let name = redact(url);
        let mode = self.resolver.settings().lockfile_mode;
        match self.lockfile.registry_file_hashes.get(url).map(|hash| hash.parse::<Digest>()) {
            Some(Ok(digest)) => {
                let bytes = self.pinned(url, digest)?;
                self.resolver.services().downloader.offer_registry_file(digest);
                return Ok(Some(bytes));
            }
            Some(Err(_)) if self.lockfile.registry_file_hashes[url] != "not found" => {
                bail!("what {} has for {name} is no SHA-256; remove that line", lockfile::FILE_NAME)
            }
            Some(Err(_)) if mode != LockfileMode::Refresh => return Ok(None),
            None if mode == LockfileMode::Error && stability == Stability::Fixed => bail!(
                "{} has no hash for {name}; run `bazel mod deps --lockfile_mode=update` to add it",
                lockfile::FILE_NAME
            ),
            _ => {}
        }
        if mode != LockfileMode::Refresh
            && let Some(earlier) = self.earlier.get(&name)
        {
            let Some(digest) = earlier else { return Ok(None) };
            if let Some(bytes) = self.cached(*digest) {
                return Ok(Some(bytes));
            }
        }
        // This is what the registry last said to any workspace. `Some(None)` means that it lacked the file.
        let last_answer = || {
            let digest = self.store?.remembered_hash(&name)?;
            if digest == FileHasher::absent() { Some(None) } else { self.cached(digest).map(Some) }
        };
        if self.resolver.services().downloader.is_disabled()
            && let Some(bytes) = last_answer()
        {
            return Ok(bytes);
        }
        self.download(url, None).or_else(|error| {
            let Some(bytes) = last_answer() else { return Err(error) };
            let reporter = &self.resolver.services().reporter;
            self.outage_warning
                .call_once(|| reporter.warn(format_args!("using the registry files last seen: {error:#}")));
            Ok(bytes)
        })
    }

    fn pinned(&self, url: &str, digest: Digest) -> Result<Vec<u8>> {
        let after_prefetch = || {
            self.prefetch.call_once(|| self.cache_pinned_files());
            self.cached(digest)
        };
        if let Some(bytes) = self.cached(digest).or_else(after_prefetch) {
            return Ok(bytes);
        }
        let name = redact(url);
        let lock = lockfile::FILE_NAME;
        let vendor_dir = self.resolver.settings().vendor_dir.as_ref();
        let vendored =
            || text::read_bytes(&vendor_dir?.join(vendored_registry_file(url)?), MAX_FILE_SIZE).ok();
        if let Some(bytes) = vendored().filter(|bytes| Digest::of(bytes) == digest) {
            return Ok(bytes);
        }
        let bytes = self
            .download(url, Some(digest))?
            .with_context(|| format!("the registry no longer has {name}, which {lock} pins"))?;
        if Digest::of(&bytes) != digest {
            bail!(
                "the checksum of {name} is {}, but {lock} pins {digest}; if you trust the change, remove that line",
                Digest::of(&bytes)
            );
        }
        Ok(bytes)
    }

    /// Downloads all files that the lock file pins, in parallel. They are all that resolution will read, so one round
    /// trip serves the whole graph.
    fn cache_pinned_files(&self) {
        let Some(store) = self.store.filter(|store| store.is_writable()) else {
            return;
        };
        let is_wanted = |url: &str| self.urls.iter().any(|registry| url.starts_with(&format!("{registry}/")));
        let pinned = self.lockfile.registry_file_hashes.iter().filter(|(url, _)| is_wanted(url));
        let pinned =
            Vec::from_iter(pinned.filter_map(|(url, hash)| Some((url, hash.parse::<Digest>().ok()?))));
        // After a failure, what resolution does need is asked for as usual, and reports its own error.
        let has_failed = AtomicBool::new(false);
        let finished = parallel_map(&pinned, REGISTRY_JOBS, |(url, digest)| {
            if has_failed.load(Ordering::Relaxed) || store.open_download(&(*digest).into(), "").is_some() {
                return;
            }
            if best_effort("prefetch a registry file", self.download(url, Some(*digest))).is_none() {
                has_failed.store(true, Ordering::Relaxed);
            }
        });
        best_effort("prefetch the registry files", finished);
    }

    /// Returns the contents of the file with this hash, if the download cache has it.
    fn cached(&self, digest: Digest) -> Option<Vec<u8>> {
        let mut file = self.store?.open_download(&digest.into(), "")?;
        let mut bytes = Vec::new();
        best_effort("read a cached registry file", file.read_to_end(&mut bytes))?;
        Some(bytes)
    }

    /// Downloads a file, and keeps the answer in the cache. A `pinned` file is first looked for in the remote cache.
    fn download(&self, url: &str, pinned: Option<Digest>) -> Result<Option<Vec<u8>>> {
        let bytes = self.resolver.services().downloader.registry_file(url, pinned, MAX_FILE_SIZE)?;
        if let Some(store) = self.store {
            best_effort("cache a registry file", cache_answer(store, &redact(url), bytes.as_deref()));
        }
        Ok(bytes)
    }
}

/// Caches a registry's file, and notes under `name` which hash it had or that the registry lacks it.
fn cache_answer(store: &Store, name: &str, bytes: Option<&[u8]>) -> Result<()> {
    let digest = bytes.map_or_else(FileHasher::absent, Digest::of);
    if let Some(bytes) = bytes
        && store.open_download(&digest.into(), "").is_none()
    {
        let pending = store.new_download()?;
        pending.file().write_all(bytes)?;
        pending.commit(&digest.into(), "")?;
    }
    if store.remembered_hash(name) != Some(digest) {
        store.remember_hash(name, &digest);
    }
    Ok(())
}
