//! What a blob store holds, and when each blob was last used.

use std::collections::HashMap;
use std::sync::Arc;

use crate::store::disk_cache::BlobName;
use crate::store::files::BLOCK;
use crate::store::gc::policy::{Item, Verdict};
use crate::store::stamp::Stamp;

/// How full a blob store is. Sizes are in bytes, rounded up to whole blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) size: u64,
    /// The bytes that are promised to writes under way.
    pub(crate) reserved: u64,
    pub(crate) files: u64,
    pub(crate) max_size: u64,
    pub(crate) evictions: u64,
}

/// The blobs of a store, in memory. A file is renamed into place or removed only while this is locked, so the two
/// agree.
#[derive(Default)]
pub(super) struct Catalog {
    pub(super) slots: HashMap<BlobName, Slot>,
    pub(super) usage: Usage,
}

pub(super) struct Slot {
    pub(super) size: u64,
    pub(super) used: Stamp,
    /// Each open blob holds a clone, so the reference count shows whether it is being read. It is made for the first
    /// reader.
    pub(super) readers: Option<Arc<()>>,
    /// The file's ctime when its contents were last found to have their digest.
    pub(super) verified_at: Option<Stamp>,
}

impl Catalog {
    /// Sets a blob's size and last use, and adds the blob to the catalog if it is new.
    pub(super) fn record_use(&mut self, name: BlobName, size: u64, used: Stamp) -> &mut Slot {
        // Even an empty file takes an inode.
        let size = size.max(BLOCK);
        let slot = self.slots.entry(name).or_insert(Slot { size: 0, used, readers: None, verified_at: None });
        self.usage.size = self.usage.size - slot.size + size;
        (slot.size, slot.used) = (size, used);
        slot
    }

    /// Reserves `size` bytes for a write if they fit under the limit, and returns whether they did. It evicts nothing.
    pub(super) fn reserve(&mut self, size: u64) -> bool {
        let Usage { size: stored, reserved, max_size, .. } = self.usage;
        let is_free = stored + reserved + size <= max_size;
        if is_free {
            self.usage.reserved += size;
        }
        is_free
    }

    /// Takes a blob out of the catalog and the total size. Its file is not touched.
    pub(super) fn forget(&mut self, name: &BlobName) {
        self.usage.size -= self.slots.remove(name).map_or(0, |slot| slot.size);
    }

    /// Returns why `item` is not to be evicted after all: it has gone, is being read, or was used meanwhile. Returns
    /// `None` if it can be evicted.
    pub(super) fn reason_to_keep(&self, item: &Item<BlobName>) -> Option<Verdict> {
        match self.slots.get(&item.name) {
            None => Some(Verdict::Gone),
            Some(Slot { readers: Some(readers), .. }) if Arc::strong_count(readers) > 1 => {
                Some(Verdict::InUse)
            }
            Some(slot) => (slot.used > item.used).then_some(Verdict::Renewed(slot.used)),
        }
    }
}
