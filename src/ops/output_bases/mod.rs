//! Lists the user's output bases, ours and Bazel's, and removes those whose checkouts were deleted.

mod checkout;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use serde::Serialize;

pub(crate) use self::checkout::Checkout;
use crate::bazel::{BazelOutputBase, try_block_commands};
use crate::fetch::OutputBase;
use crate::interrupt::Interrupt;
use crate::store::{DiskUsage, Mode, OutputBases};
use crate::tree;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Owner {
    Repofetch,
    Bazel,
}

pub(crate) struct FoundBase {
    pub(crate) path: PathBuf,
    pub(crate) owner: Owner,
    /// Releases before 0.3 did not note it.
    pub(crate) workspace: Option<PathBuf>,
    pub(crate) checkout: Checkout,
    pub(crate) last_use: SystemTime,
}

/// Which output bases go, besides ours whose checkouts were deleted.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    /// One of ours whose checkout cannot be found goes if it was last used before this.
    pub(crate) unused_since: Option<SystemTime>,
    pub(crate) covers_bazels: bool,
    pub(crate) mode: Mode,
}

#[derive(Default)]
pub(crate) struct Swept {
    /// Each with the bytes that it freed.
    pub(crate) removed: Vec<(FoundBase, u64)>,
    /// These should have gone, but a process is using them.
    pub(crate) in_use: Vec<FoundBase>,
    /// How many of Bazel's belong to deleted checkouts, and were not asked for.
    pub(crate) left_of_bazel: usize,
    pub(crate) failures: Vec<io::Error>,
}

pub(crate) fn find(places: &OutputBases) -> Vec<FoundBase> {
    let user_root = places.user_root.as_deref().map(tree::without_links);
    let describe = |path: PathBuf| {
        let owner = match (OutputBase::is_ours(&path), OutputBase::is_bazels(&path)) {
            // One of release 0.2 looks like one of Bazel's that has lost a file, but lies elsewhere.
            (true, _) if path.parent() != user_root.as_deref() => Owner::Repofetch,
            (_, true) => Owner::Bazel,
            _ => return None,
        };
        let workspace = OutputBase::workspace_of(&path);
        let checkout = workspace.as_deref().map_or(Checkout::Unknown, Checkout::at);
        // Both programs write their process's number in the lock.
        let modified = |path: PathBuf| path.metadata().and_then(|found| found.modified()).ok();
        let last_use = modified(path.join("lock")).or_else(|| modified(path.clone()))?;
        Some(FoundBase { path, owner, workspace, checkout, last_use })
    };
    let mut bases: Vec<_> = places.directories().into_iter().filter_map(describe).collect();
    // Ours may lie within Bazel's, and is then a part of that.
    bases.dedup_by(|inner, outer| inner.path.starts_with(&outer.path));
    bases
}

pub(crate) fn sweep(places: &OutputBases, policy: Policy, interrupt: &Interrupt) -> io::Result<Swept> {
    let mut swept = Swept::default();
    // A directory that a flag names may hold other things too.
    for base in find(&OutputBases { named: Vec::new(), ..places.clone() }) {
        interrupt.check()?;
        let is_old = policy.unused_since.is_some_and(|time| base.last_use < time);
        match (base.owner, base.checkout) {
            (Owner::Bazel, Checkout::Deleted) if !policy.covers_bazels => {
                swept.left_of_bazel += 1;
                continue;
            }
            (_, Checkout::Deleted) => {}
            (Owner::Repofetch, Checkout::Unknown) if is_old => {}
            _ => continue,
        }
        match base.remove(policy.mode, interrupt) {
            Ok(Some(freed)) => swept.removed.push((base, freed)),
            Ok(None) => swept.in_use.push(base),
            Err(error) => swept.failures.push(error),
        }
    }
    Ok(swept)
}

impl FoundBase {
    /// The bytes that it takes on disk. Trees in a cache, which it only links to, are not among them.
    pub(crate) fn size(&self, interrupt: &Interrupt) -> io::Result<u64> {
        Ok(DiskUsage::of(&self.path, interrupt)?.exclusive())
    }

    /// Returns the bytes freed, or `None` if it is in use.
    fn remove(&self, mode: Mode, interrupt: &Interrupt) -> io::Result<Option<u64>> {
        match self.owner {
            Owner::Repofetch => {
                let bases = OutputBases::with_platforms(&self.path);
                let locks = Vec::from_iter(bases.iter().flat_map(|base| File::open(base.join("lock"))));
                if locks.iter().any(|lock| lock.try_lock().is_err()) {
                    return Ok(None);
                }
                self.remove_held(mode, interrupt).map(Some)
            }
            Owner::Bazel => {
                let base = BazelOutputBase::new(&self.path);
                // A dry run leaves the lock alone, since its time is the last use.
                let lock = if mode == Mode::Remove { Some(try_block_commands(&base)?) } else { None };
                if matches!(lock, Some(None)) || base.has_server() {
                    return Ok(None);
                }
                self.remove_held(mode, interrupt).map(Some)
            }
        }
    }

    /// The files by which an output base is known go last, so that a removal that is cut short is taken up again.
    fn remove_held(&self, mode: Mode, interrupt: &Interrupt) -> io::Result<u64> {
        let size = self.size(interrupt)?;
        if mode == Mode::Remove {
            for member in fs_err::read_dir(&self.path)? {
                let member = member?;
                interrupt.check()?;
                if !OutputBase::TELLING_NAMES.iter().any(|name| member.file_name() == *name) {
                    tree::remove(&member.path())?;
                }
            }
            tree::remove(&self.path)?;
        }
        Ok(size)
    }
}
