//! What the cache has of one remote: a chain of packs, which hold commits with their files and no history.
//!
//! Packs, their indexes and the list of them are stored as downloads. So they never change, are hashed on every
//! use, are leased while they are open, and fall under the cache's limits.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::store::{KeyLock, LockTimeout, Store};

const FORMAT: u32 = 1;

pub(super) struct PackChain<'a> {
    store: &'a Store,
    /// A hash of the URL, which is never stored.
    id: Digest,
}

/// A pack holds what its commits need, except for what the packs before it hold.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Pack {
    pub(super) pack: Digest,
    pub(super) index: Digest,
    pub(super) commits: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct List {
    format: u32,
    remote: Digest,
    packs: Vec<Pack>,
}

impl<'a> PackChain<'a> {
    /// `url` is what git would reach from `directory`, after the user's `insteadOf`.
    pub(super) fn new(store: &'a Store, url: &str, directory: &Path) -> Self {
        Self { store, id: Digest::of(format!("git remote {}", identity(url, directory))) }
    }

    /// Takes the lock that is held while fetching and storing, so that the second of two fetches finds what the first
    /// got. Returns `None` if the cache cannot be written.
    pub(super) fn lock(&self) -> io::Result<Option<KeyLock>> {
        self.store.lock_key(&self.id, LockTimeout::Unlimited)
    }

    /// Returns the packs, oldest first. Any of them may have been evicted or damaged since it was listed.
    pub(super) fn packs(&self) -> Vec<Pack> {
        let read = || {
            let file = self.open(&self.store.remembered_hash(&self.name())?)?;
            let list: List =
                best_effort("read a list of git packs", serde_json::from_reader(io::BufReader::new(file)))?;
            let is_sound = list.packs.iter().flat_map(|pack| &pack.commits).all(|commit| is_hash(commit));
            (list.format == FORMAT && list.remote == self.id && is_sound).then_some(list.packs)
        };
        read().unwrap_or_default()
    }

    pub(super) fn set_packs(&self, packs: Vec<Pack>) -> io::Result<()> {
        let list = serde_json::to_vec(&List { format: FORMAT, remote: self.id, packs })?;
        self.store.remember_hash(&self.name(), &self.put(io::Cursor::new(list))?);
        Ok(())
    }

    /// Opens a stored file. Returns `None` if it is absent or damaged.
    pub(super) fn open(&self, digest: &Digest) -> Option<File> {
        self.store.open_download(&(*digest).into(), "")
    }

    pub(super) fn put(&self, mut contents: impl Read + Seek) -> io::Result<Digest> {
        let (digest, size) = Digest::of_reader(&mut contents)?;
        if self.store.limits().max_size.is_some_and(|limit| size > limit / 2) {
            return Err(io::Error::other("it would crowd the trees out of the cache"));
        }
        let mut pending = self.store.new_download()?;
        pending.reserve(size);
        contents.rewind()?;
        io::copy(&mut contents, &mut pending.file())?;
        pending.commit(&digest.into(), "")?;
        Ok(digest)
    }

    fn name(&self) -> String {
        format!("git:{}", self.id)
    }
}

/// Returns whether `text` is the full name of an object, in SHA-1 or SHA-256.
pub(super) fn is_hash(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Normalises a remote's URL. An HTTP login is dropped, since it changes with each CI job and still reaches the same
/// repository. An SSH login stays, since it may choose a home directory.
fn identity(url: &str, directory: &Path) -> String {
    match Url::parse(url) {
        Ok(mut url) if matches!(url.scheme(), "http" | "https") => {
            _ = url.set_username("");
            _ = url.set_password(None);
            url.into()
        }
        _ if url.split('/').next().is_some_and(|start| start.contains(':')) => url.to_owned(),
        _ => {
            let path = directory.join(url);
            path.canonicalize().unwrap_or(path).to_string_lossy().into_owned()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_login_over_http_is_no_part_of_a_remote() {
        let of = |url| identity(url, Path::new("/absent"));
        assert_eq!(of("https://job:token@example.com/a.git"), of("https://example.com/a.git"));
        assert_ne!(of("ann@example.com:a.git"), of("bob@example.com:a.git"));
        assert_ne!(of("ssh://ann@example.com/~/a.git"), of("ssh://bob@example.com/~/a.git"));
        assert_ne!(of("../a.git"), identity("../a.git", Path::new("/absent/below")));
    }
}
