//! A large tree is also kept file by file, so that a machine with another version of it gets only what differs.
//!
//! An [`index`] names pages, and a page names a few files. Two versions of a tree have most pages in common, and
//! a reader works those out from the manifests that it has. Whatever goes wrong, the entry's parts still serve.

mod index;
mod plan;
mod receive;
mod upload;

pub(super) use self::receive::receive;
pub(super) use self::upload::upload;
use super::format::EntryDescription;

/// A smaller tree downloads whole in less time than the extra round trips for single files would take.
const MIN_PACKED_SIZE: u64 = 1 << 20;

fn is_large(entry: &EntryDescription) -> bool {
    entry.packed_size() >= MIN_PACKED_SIZE
}
