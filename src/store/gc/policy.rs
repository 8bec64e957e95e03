//! The eviction policy of every store: the least recently used items go first, until the age and size limits hold.
//!
//! What a [`Queue`] says of an item's last use is a hint, and never later than the truth. The store looks at
//! the item itself before it removes it, and one that was used meanwhile goes back in line. So a hit need not
//! tell any queue.

use std::cmp::Reverse;
use std::collections::binary_heap::{BinaryHeap, PeekMut};
use std::io;
use std::time::SystemTime;

use crate::interrupt::Interrupt;
use crate::store::stamp::Stamp;

/// Whether to act, or only to tell what would go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Remove,
    DryRun,
}

/// Something that can be evicted. Items sort oldest first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct Item<N> {
    pub(in crate::store) used: Stamp,
    pub(in crate::store) name: N,
    pub(in crate::store) size: u64,
}

/// What came of trying to evict an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum Verdict {
    /// The item was removed, which freed this many bytes.
    Freed(u64),
    /// The item stays, because it was used at this time, later than the queue knew.
    Renewed(Stamp),
    InUse,
    /// An error kept the item from being removed.
    Failed,
    /// Someone else had removed the item already.
    Gone,
}

/// Hands out items, oldest first. One that is neither renewed nor removed does not come up again.
pub(in crate::store) trait Queue<N> {
    /// Takes the least recently used item off the queue, if its last use is `wanted`.
    fn next_if(&mut self, wanted: impl Fn(Stamp) -> bool) -> io::Result<Option<Item<N>>>;
    /// Tells the queue what came of trying to evict an item. One that was renewed goes back in line.
    fn record_verdict(&mut self, item: Item<N>, verdict: Verdict) -> io::Result<()>;
}

/// The age and the size at which eviction stops.
#[derive(Clone, Copy, Debug)]
pub(in crate::store) struct EvictionTarget {
    /// Everything that was last used before this goes.
    cutoff: Stamp,
    /// What the store shrinks to, once it is over the limit.
    size: u64,
    limit: u64,
}

impl EvictionTarget {
    /// This target evicts only the items that are half made, damaged or dropped.
    pub(in crate::store) const GARBAGE_ONLY: Self =
        Self { cutoff: Stamp(0), size: u64::MAX, limit: u64::MAX };

    /// Returns a target that evicts garbage, and all that was last used before `unused_since`.
    pub(in crate::store) fn by_age(unused_since: Option<SystemTime>) -> Self {
        unused_since.map_or(Self::GARBAGE_ONLY, |time| Self { cutoff: time.into(), ..Self::GARBAGE_ONLY })
    }

    /// Returns a target that brings `total`, of which `incoming` is being added, within `limit`. Once anything has to
    /// go, the rest shrinks to nine tenths of the limit, so that the next additions find space.
    pub(in crate::store) fn by_size(limit: Option<u64>, total: u64, incoming: u64) -> Self {
        match limit {
            Some(limit) if total > limit => {
                let size = limit.min((limit - limit / 10).saturating_add(incoming));
                Self { size, limit, ..Self::GARBAGE_ONLY }
            }
            _ => Self::GARBAGE_ONLY,
        }
    }

    /// Calls `remove` on the least recently used items until the target is met or none is left. Returns `total` less
    /// what was freed.
    pub(in crate::store) fn evict<N: Ord>(
        self,
        queue: &mut impl Queue<N>,
        total: u64,
        interrupt: &Interrupt,
        remove: impl FnMut(&Item<N>) -> Verdict,
    ) -> io::Result<u64> {
        self.evict_sparing(queue, total, interrupt, |_| false, remove)
    }

    /// Works like [`Self::evict`], but an item that `goes_last` is evicted for size only when no other is left, and
    /// only while the limit itself is exceeded.
    pub(in crate::store) fn evict_sparing<N: Ord>(
        self,
        queue: &mut impl Queue<N>,
        mut total: u64,
        interrupt: &Interrupt,
        goes_last: impl Fn(&N) -> bool,
        mut remove: impl FnMut(&Item<N>) -> Verdict,
    ) -> io::Result<u64> {
        let mut offer = |item: &Item<N>, total: &mut u64| {
            let verdict = remove(item);
            match verdict {
                Verdict::Freed(size) => *total = total.saturating_sub(size),
                Verdict::Gone => *total = total.saturating_sub(item.size),
                Verdict::Renewed(_) | Verdict::InUse | Verdict::Failed => {}
            }
            verdict
        };
        let mut spared = BinaryHeap::new();
        while let Some(item) = queue.next_if(|used| used < self.cutoff || total > self.size)? {
            interrupt.check()?;
            if item.used >= self.cutoff && goes_last(&item.name) {
                spared.push(Reverse(item));
            } else {
                let verdict = offer(&item, &mut total);
                queue.record_verdict(item, verdict)?;
            }
        }
        while let Some(Reverse(item)) = spared.pop() {
            interrupt.check()?;
            let verdict = if total > self.limit { offer(&item, &mut total) } else { Verdict::InUse };
            match verdict {
                Verdict::Renewed(used) => spared.push(Reverse(Item { used, ..item })),
                verdict => queue.record_verdict(item, verdict)?,
            }
        }
        Ok(total)
    }
}

/// A queue in memory.
pub(in crate::store) struct Heap<N> {
    waiting: BinaryHeap<Reverse<Item<N>>>,
    kept: Vec<Item<N>>,
}

impl<N: Ord> Heap<N> {
    pub(in crate::store) fn new(items: impl IntoIterator<Item = Item<N>>) -> Self {
        Self { waiting: items.into_iter().map(Reverse).collect(), kept: Vec::new() }
    }

    /// Returns the items that were not removed, in no particular order.
    pub(in crate::store) fn into_survivors(self) -> Vec<Item<N>> {
        self.waiting.into_iter().map(|Reverse(item)| item).chain(self.kept).collect()
    }
}

impl<N: Ord> Queue<N> for Heap<N> {
    /// Pops the least recently used item, if its last use is `wanted`.
    fn next_if(&mut self, wanted: impl Fn(Stamp) -> bool) -> io::Result<Option<Item<N>>> {
        Ok(self
            .waiting
            .peek_mut()
            .filter(|oldest| wanted(oldest.0.used))
            .map(|oldest| PeekMut::pop(oldest).0))
    }

    /// Puts a renewed item back in line, and sets aside one that could not be removed.
    fn record_verdict(&mut self, item: Item<N>, verdict: Verdict) -> io::Result<()> {
        match verdict {
            Verdict::Renewed(used) => self.waiting.push(Reverse(Item { used, ..item })),
            Verdict::InUse | Verdict::Failed => self.kept.push(item),
            Verdict::Freed(_) | Verdict::Gone => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten items of size 10, where item `n` was last used at time `n`. Returns those that stay.
    fn survivors(target: EvictionTarget, remove: impl FnMut(&Item<i64>) -> Verdict) -> Vec<i64> {
        let mut heap = Heap::new((0..10).map(|name| Item { used: Stamp(name), name, size: 10 }));
        target.evict(&mut heap, 100, &Interrupt::default(), remove).unwrap();
        let mut names: Vec<_> = heap.into_survivors().iter().map(|item| item.name).collect();
        names.sort_unstable();
        names
    }

    #[test]
    fn room_is_made_with_hysteresis() {
        let size = |total, incoming| EvictionTarget::by_size(Some(1000), total, incoming).size;
        assert_eq!(size(1000, 50), u64::MAX);
        assert_eq!(size(1001, 50) - 50, 900);
        assert_eq!(size(1001, 300) - 300, 700);
    }

    #[test]
    fn what_is_used_or_renewed_stays() {
        let left =
            survivors(EvictionTarget::by_size(Some(70), 100, 0), |item| match (item.name, item.used) {
                (0, _) => Verdict::InUse,
                (1, Stamp(1)) => Verdict::Renewed(Stamp(20)),
                _ => Verdict::Freed(10),
            });
        assert_eq!(left, [0, 1, 6, 7, 8, 9]);
    }

    #[test]
    fn what_goes_last_goes_only_to_keep_the_limit() {
        let left = |limit| {
            let mut heap = Heap::new((0..10).map(|name| Item { used: Stamp(name), name, size: 10 }));
            let target = EvictionTarget::by_size(Some(limit), 100, 0);
            target
                .evict_sparing(
                    &mut heap,
                    100,
                    &Interrupt::default(),
                    |name| *name < 6,
                    |_| Verdict::Freed(10),
                )
                .unwrap();
            Vec::from_iter(heap.into_survivors().iter().map(|item| item.name))
        };
        assert_eq!(left(60), [0, 1, 2, 3, 4, 5]);
        assert_eq!(left(40), [2, 3, 4, 5]);
    }

    #[test]
    fn age_alone_evicts() {
        let target = EvictionTarget::by_age(Some(Stamp(7).time()));
        assert_eq!(survivors(target, |_| Verdict::Freed(10)), [7, 8, 9]);
    }
}
