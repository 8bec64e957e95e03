//! What a blob store holds, and when each blob was last used.

use std::collections::HashMap;
use std::sync::Arc;

use crate::store::disk_cache::BlobName;
use crate::store::files::BLOCK;
use crate::store::gc::policy::{Item, Verdict};
use crate::store::stamp::Stamp;

/// Sizes are in whole blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) size: u64,
    /// For writes under way.
    pub(crate) reserved: u64,
    pub(crate) files: u64,
    pub(crate) max_size: u64,
    pub(crate) evictions: u64,
}

/// A file is renamed into place or removed only while this is locked, so the two agree.
#[derive(Default)]
pub(super) struct Catalog {
    pub(super) slots: HashMap<BlobName, Slot>,
    pub(super) usage: Usage,
}

pub(super) struct Slot {
    pub(super) size: u64,
    pub(super) used: Stamp,
    /// Each [`Blob`] holds a clone. It is made for the first reader.
    pub(super) readers: Option<Arc<()>>,
    /// The file's ctime when its contents were last found to have their digest.
    pub(super) whole_at: Option<Stamp>,
}

impl Catalog {
    /// Enters a blob, or corrects its size, and notes a use.
    pub(super) fn note(&mut self, name: BlobName, size: u64, used: Stamp) -> &mut Slot {
        // Even an empty file takes an inode.
        let size = size.max(BLOCK);
        let slot = self.slots.entry(name).or_insert(Slot { size: 0, used, readers: None, whole_at: None });
        self.usage.size = self.usage.size - slot.size + size;
        (slot.size, slot.used) = (size, used);
        slot
    }

    /// Promises `size` bytes to a write, if they are free.
    pub(super) fn reserve(&mut self, size: u64) -> bool {
        let Usage { size: stored, reserved, max_size, .. } = self.usage;
        let is_free = stored + reserved + size <= max_size;
        if is_free {
            self.usage.reserved += size;
        }
        is_free
    }

    pub(super) fn forget(&mut self, name: &BlobName) {
        self.usage.size -= self.slots.remove(name).map_or(0, |slot| slot.size);
    }

    /// Why an item should stay after all.
    pub(super) fn reprieve(&self, item: &Item<BlobName>) -> Option<Verdict> {
        match self.slots.get(&item.name) {
            None => Some(Verdict::Gone),
            Some(Slot { readers: Some(readers), .. }) if Arc::strong_count(readers) > 1 => {
                Some(Verdict::InUse)
            }
            Some(slot) => (slot.used > item.used).then_some(Verdict::Renewed(slot.used)),
        }
    }
}
