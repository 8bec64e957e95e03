//! Where things are in a repository cache.

use std::ffi::OsString;
use std::fmt::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::UNIX_EPOCH;

use super::files;
use crate::digest::{Algorithm, Checksum, Digest};

/// The name of the downloaded file within a download's directory.
pub(super) const PAYLOAD: &str = "file";

/// What the name of a canonical ID's marker starts with.
pub(super) const MARKER_PREFIX: &str = "id-";

/// Identifies something in a repository cache that can be evicted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ItemName {
    Entry(Digest, EntryId),
    Download(Checksum),
    Bazel(BazelEntry),
}

/// An entry of Bazel's repo contents cache, identified by the path of its tree.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BazelEntry(pub(super) PathBuf);

/// Builds the paths within one repository cache. It never touches the disk.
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

    /// Returns the directory of the download cache, which Bazel uses too.
    pub(super) fn downloads(&self) -> PathBuf {
        self.root.join("content_addressable")
    }

    /// Returns the directory of all downloads that are stored under checksums of this algorithm.
    pub(super) fn downloads_of(&self, algorithm: Algorithm) -> PathBuf {
        self.downloads().join(algorithm.name())
    }

    /// Returns the directory that holds one download and the markers of its canonical IDs.
    pub(super) fn download(&self, checksum: &Checksum) -> PathBuf {
        self.downloads_of(checksum.algorithm()).join(checksum.hex())
    }

    /// Returns the directory of all entries. By default Bazel's repo contents cache lies there too.
    pub(super) fn contents(&self) -> PathBuf {
        self.root.join("contents")
    }

    /// Returns the directory that holds all candidates of `key`.
    pub(super) fn key(&self, key: &Digest) -> PathBuf {
        self.root.join(format!("contents/{key}"))
    }

    /// Returns the file that is locked while a rule runs for `key`.
    pub(super) fn key_lock(&self, key: &Digest) -> PathBuf {
        self.root.join(format!("contents/{key}.lock"))
    }

    /// Returns the paths of one entry's tree and of the files beside it.
    pub(super) fn entry(&self, key: &Digest, id: EntryId) -> EntryPaths {
        let mut tree = self.contents().into_os_string();
        tree.reserve(96);
        _ = write!(tree, "/{key}/{id}");
        EntryPaths { tree: tree.into() }
    }

    /// Returns the directory of the large files that trees share through hard links.
    pub(super) fn pool(&self) -> PathBuf {
        self.root.join("pool")
    }

    /// Returns the directory of our bookkeeping files.
    pub(super) fn control(&self) -> PathBuf {
        self.root.join("ctl")
    }

    /// Returns the SQLite database of sizes and last uses.
    pub(super) fn index(&self) -> PathBuf {
        self.root.join("ctl/index")
    }

    /// Returns the file that is locked to use the index.
    pub(super) fn index_lock(&self) -> PathBuf {
        self.root.join("ctl/lock")
    }

    /// Returns the empty file whose modification time is that of the last daily sweep.
    pub(super) fn sweep_stamp(&self) -> PathBuf {
        self.root.join("ctl/swept")
    }

    /// Returns the directory in which processes that are short of file descriptors list the entries that they use.
    pub(super) fn leases(&self) -> PathBuf {
        self.root.join("ctl/leases")
    }

    /// Returns the directory in which processes announce how many bytes they are about to write.
    pub(super) fn reservations(&self) -> PathBuf {
        self.root.join("ctl/reserved")
    }

    /// Returns the file with the sizes and repository names of Bazel's entries.
    pub(super) fn bazel_hints(&self) -> PathBuf {
        self.root.join("ctl/bazel-entries")
    }

    /// Returns the directory of the lists of repositories that the launcher has learnt.
    pub(super) fn needs(&self) -> PathBuf {
        self.root.join("ctl/needs")
    }

    /// Returns the directory that maps names, such as the URLs of registry files, to their latest hashes.
    pub(super) fn names(&self) -> PathBuf {
        self.root.join("ctl/names")
    }

    /// Returns the file that holds the latest hash for `name`.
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
    /// Returns the path `<tree>.<suffix>`.
    pub(super) fn beside(&self, suffix: &str) -> PathBuf {
        let parts = [self.tree.as_os_str().as_bytes(), b".", suffix.as_bytes()];
        OsString::from_vec(parts.concat()).into()
    }

    /// Returns the path that the entry's record has while the entry is in `state`.
    pub(super) fn record(&self, state: State) -> PathBuf {
        self.beside(state.suffix())
    }

    /// Returns the path of the file that lists all that the tree holds.
    pub(super) fn manifest(&self) -> PathBuf {
        self.beside("manifest")
    }

    /// Returns the directory of the entry's key, which holds the tree and the files beside it.
    pub(super) fn directory(&self) -> &Path {
        self.tree.parent().unwrap_or(&self.tree)
    }
}

/// The stage of an entry's life, which the suffix of its record shows. An entry only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The entry is being published.
    Pending,
    /// This is the only state in which the entry can be hit.
    Current,
    /// A forced fetch replaced the entry. It ages like any other, for workspaces that still link to it.
    Superseded,
    /// The entry is deleted by the next collection that finds it without a lease.
    Dropped,
}

impl State {
    pub(super) const IN_ORDER: [Self; 4] = [Self::Pending, Self::Current, Self::Superseded, Self::Dropped];

    /// Returns the file extension of a record in this state.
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
    /// Makes a new id from the present time and 24 random bits.
    pub(super) fn new() -> Self {
        let micros = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let mut bytes = [0; 10];
        bytes[..7].copy_from_slice(&micros.to_be_bytes()[1..]);
        bytes[7..].copy_from_slice(&files::random().to_be_bytes()[..3]);
        Self(bytes)
    }

    /// Splits a file name from a key's directory into the entry's id and the suffix, which is empty for the tree.
    /// Returns `None` for a name that is not ours.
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
