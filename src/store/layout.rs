//! Where things are in a repository cache.

use std::ffi::OsString;
use std::fmt::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::UNIX_EPOCH;

use super::files;
use crate::digest::{Algorithm, Checksum, Digest};

/// The downloaded bytes, within a download's directory.
pub(super) const PAYLOAD: &str = "file";

/// What the name of a canonical ID's marker starts with.
pub(super) const MARKER_PREFIX: &str = "id-";

/// Something in a repository cache that can be evicted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Entry(Digest, EntryId),
    Download(Checksum),
    Bazel(BazelEntry),
}

/// One of Bazel's entries, by the path of its tree.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BazelEntry(pub(super) PathBuf);

pub(super) struct Layout {
    root: PathBuf,
}

impl Layout {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { root }
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(super) fn downloads(&self) -> PathBuf {
        self.root.join("content_addressable")
    }

    pub(super) fn downloads_of(&self, algorithm: Algorithm) -> PathBuf {
        self.downloads().join(algorithm.name())
    }

    pub(super) fn download(&self, checksum: &Checksum) -> PathBuf {
        self.downloads_of(checksum.algorithm()).join(checksum.hex())
    }

    pub(super) fn contents(&self) -> PathBuf {
        self.root.join("contents")
    }

    pub(super) fn key(&self, key: &Digest) -> PathBuf {
        self.root.join(format!("contents/{key}"))
    }

    pub(super) fn key_lock(&self, key: &Digest) -> PathBuf {
        self.root.join(format!("contents/{key}.lock"))
    }

    pub(super) fn entry(&self, key: &Digest, id: EntryId) -> EntryPaths {
        let mut tree = self.contents().into_os_string();
        tree.reserve(96);
        _ = write!(tree, "/{key}/{id}");
        EntryPaths { tree: tree.into() }
    }

    pub(super) fn pool(&self) -> PathBuf {
        self.root.join("pool")
    }

    pub(super) fn control(&self) -> PathBuf {
        self.root.join("ctl")
    }

    pub(super) fn index(&self) -> PathBuf {
        self.root.join("ctl/index")
    }

    pub(super) fn index_lock(&self) -> PathBuf {
        self.root.join("ctl/lock")
    }

    pub(super) fn sweep_stamp(&self) -> PathBuf {
        self.root.join("ctl/swept")
    }

    pub(super) fn leases(&self) -> PathBuf {
        self.root.join("ctl/leases")
    }

    pub(super) fn reservations(&self) -> PathBuf {
        self.root.join("ctl/reserved")
    }

    pub(super) fn bazel_notes(&self) -> PathBuf {
        self.root.join("ctl/bazel-entries")
    }

    pub(super) fn needs(&self) -> PathBuf {
        self.root.join("ctl/needs")
    }

    pub(super) fn names(&self) -> PathBuf {
        self.root.join("ctl/names")
    }

    pub(super) fn name(&self, name: &str) -> PathBuf {
        self.names().join(Digest::of(name).to_string())
    }
}

/// An entry's tree, and the files beside it, whose names all start with the entry's id.
#[derive(Clone)]
pub(super) struct EntryPaths {
    pub(super) tree: PathBuf,
}

impl EntryPaths {
    pub(super) fn beside(&self, suffix: &str) -> PathBuf {
        let parts = [self.tree.as_os_str().as_bytes(), b".", suffix.as_bytes()];
        OsString::from_vec(parts.concat()).into()
    }

    pub(super) fn record(&self, state: State) -> PathBuf {
        self.beside(state.suffix())
    }

    pub(super) fn manifest(&self) -> PathBuf {
        self.beside("manifest")
    }

    /// The directory of the entry's key.
    pub(super) fn directory(&self) -> &Path {
        self.tree.parent().unwrap_or(&self.tree)
    }
}

/// Where an entry is in its life. The name of its record says so, and only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Being published.
    Pending,
    /// The only state in which it can be hit.
    Current,
    /// A forced fetch replaced it. It ages like any other, for workspaces that still link to it.
    Superseded,
    /// It goes as soon as nobody holds a lease.
    Dropped,
}

impl State {
    pub(super) const IN_ORDER: [Self; 4] = [Self::Pending, Self::Current, Self::Superseded, Self::Dropped];

    pub(super) fn suffix(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Current => "metadata",
            Self::Superseded => "superseded",
            Self::Dropped => "dropped",
        }
    }
}

/// Names one entry, for ever: a link to an evicted entry never comes to mean another tree.
/// It is the time of publication and some random bits, so later ids sort higher.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct EntryId(pub(super) [u8; 10]);

impl EntryId {
    pub(super) fn new() -> Self {
        let micros = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let mut bytes = [0; 10];
        bytes[..7].copy_from_slice(&micros.to_be_bytes()[1..]);
        bytes[7..].copy_from_slice(&files::random().to_be_bytes()[..3]);
        Self(bytes)
    }

    /// Takes apart the name of something in a key's directory. A tree's suffix is empty.
    pub(super) fn split(file_name: &str) -> Option<(Self, &str)> {
        let (id, suffix) = file_name.split_once('.').unwrap_or((file_name, ""));
        Some((id.parse().ok()?, suffix))
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&faster_hex::hex_string(&self.0))
    }
}

impl fmt::Debug for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for EntryId {
    type Err = faster_hex::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        faster_hex::hex_decode_array(text.as_bytes()).map(Self)
    }
}
