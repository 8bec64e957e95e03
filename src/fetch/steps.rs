//! The order of one fetch, which is the same for a repository's tree and for an extension's result.

use anyhow::Result;

use super::lookup::{Finding, Lookup};
use super::sharing::Sharing;
use crate::remote::Existing;
use crate::store::{Entry, EntryId};

/// What each step of a fetch means for one kind of result.
pub(super) trait Steps {
    /// The result, once it is in the output base.
    type Ready;

    fn sharing(&self) -> Sharing<'_>;

    /// Whether the user asked for the code to run, whatever is stored.
    fn is_forced(&self) -> bool;

    /// Whether the result can be in a cache at all.
    fn is_cacheable(&self) -> bool {
        true
    }

    /// Returns what the output base has, if that is up to date.
    fn current(&self) -> Result<Option<Self::Ready>>;

    /// Whether an entry whose recorded inputs hold can be used here.
    fn accepts(&self, _entry: &Entry) -> bool {
        true
    }

    /// Puts an entry's result in the output base. Returns `None` if the entry turns out to be unreadable.
    fn use_entry(&self, entry: Entry) -> Result<Option<Self::Ready>>;

    /// Puts the remote cache's result in the output base. Returns `None` if the remote cache has none.
    fn receive(&self) -> Result<Option<Self::Ready>>;

    /// Runs the rule or the extension. If the result becomes an entry, that supersedes those in `replaces`.
    fn run(&self, replaces: &[EntryId]) -> Result<Self::Ready>;

    /// Returns the entry that holds a result, if one does.
    fn entry_of(ready: &Self::Ready) -> Option<&Entry>;
}

/// Makes a result ready from the nearest place that has it, and offers it to the remote cache.
pub(super) fn fetch<S: Steps>(steps: &S) -> Result<S::Ready> {
    let sharing = steps.sharing();
    let lookup = Lookup { session: sharing.session, key: sharing.key };
    let (ready, existing) = if steps.is_forced() {
        let _lock = lookup.lock()?;
        (steps.run(&lookup.would_hit())?, Existing::Replace)
    } else {
        (find_or_run(steps, lookup)?, Existing::Keep)
    };
    if let Some(entry) = S::entry_of(&ready) {
        sharing.upload_if_allowed(entry, existing);
    }
    Ok(ready)
}

/// Tries the output base, the cache and the remote cache in that order, and else runs the code. After a miss in the
/// cache it waits for the key's lock, and holds that until the result is ready.
fn find_or_run<S: Steps>(steps: &S, lookup: Lookup) -> Result<S::Ready> {
    if let Some(current) = steps.current()? {
        return Ok(current);
    }
    if !steps.is_cacheable() {
        return steps.run(&[]);
    }
    let lock = match lookup.find_or_lock(steps.sharing().job, |entry| steps.accepts(entry))? {
        Finding::Hit(entry) => {
            let id = entry.id();
            return steps.use_entry(entry)?.map_or_else(|| steps.run(&[id]), Ok);
        }
        Finding::Miss(lock) => lock,
    };
    // Whoever held the lock may have put the tree in Bazel's contents cache, and made no entry.
    if lock.as_ref().is_some_and(|lock| lock.was_contended)
        && let Some(current) = steps.current()?
    {
        return Ok(current);
    }
    if lookup.session.remote.is_some()
        && let Some(received) = steps.receive()?
    {
        return Ok(received);
    }
    steps.run(&[])
}
