//! The remote tier, as downloads see it.

use std::fs::File;
use std::io::Write;

use crate::digest::{Checksum, Digest, Fingerprint};
use crate::gate::MayUpload;

/// A checksum together with a canonical ID.
///
/// A tier that answered for the checksum alone would hide a checksum that someone forgot to update,
/// and that is what canonical IDs are there to catch. So a tier keeps a record under [`Self::key`]
/// that leads to the bytes, as the local cache keeps a marker for each ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BlobName {
    key: Digest,
    content: Option<Digest>,
}

impl BlobName {
    pub(crate) fn new(checksum: &Checksum, canonical_id: &str) -> Self {
        let key =
            Fingerprint::new("repofetch download 1").field(checksum.to_string()).field(canonical_id).finish();
        Self { key, content: if canonical_id.is_empty() { checksum.as_sha256() } else { None } }
    }

    /// Returns all names to store a download under. A request without a canonical ID accepts any copy.
    pub(crate) fn all(checksum: &Checksum, canonical_id: &str) -> Vec<Self> {
        let mut names = vec![Self::new(checksum, canonical_id), Self::new(checksum, "")];
        names.dedup();
        names
    }

    /// Returns the key of the record. It is a hash, since an ID may be a URL with a secret in it.
    pub(crate) fn key(&self) -> Digest {
        self.key
    }

    /// Returns the SHA-256 of the bytes if there is no canonical ID, so that any blob with that hash will do.
    pub(crate) fn content(&self) -> Option<Digest> {
        self.content
    }
}

/// A cache of downloads that several machines share. It reports its own failures to the user.
pub(crate) trait BlobTier: Send + Sync {
    /// Writes the blob to `sink`, and says whether all of it came. The caller verifies the bytes.
    ///
    /// If `sink` fails, the download was cancelled or the disk is full: the tier is not to blame.
    fn get(&self, name: &BlobName, sink: &mut dyn Write) -> bool;

    /// Says that the bytes from [`Self::get`] did not have the checksum.
    fn was_wrong(&self, name: &BlobName);

    /// Offers a verified download. The tier may store it, in the background, under each of `names`. `file` must have
    /// its own offset, at the start.
    fn offer(&self, permit: MayUpload, names: Vec<BlobName>, file: File);
}
