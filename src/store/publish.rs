//! Moves a sealed tree into the cache.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;
use std::sync::Arc;

use super::entry::Entry;
use super::files::{self, BLOCK};
use super::layout::{EntryId, EntryPaths, ItemName, State};
use super::pool::Poolable;
use super::record::{Header, Record};
use super::{Store, manifest_file, whole_mark};
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::gate::MayCache;
use crate::inputs::Provenance;
use crate::tree::{self, Manifest, MemberKind};

/// How a tree got into the cache.
enum Arrival {
    Moved,
    /// The tree was on another file system, so the original is still there.
    Copied,
}

impl Store {
    /// Moves the sealed tree at `tree` into the cache as a new entry under `key`, and leases it. The entries in
    /// `supersedes` are never hit again. On success nothing is left at `tree`; on failure the tree is still there,
    /// intact. Its large files are pooled, and other items may be evicted to keep the size limit.
    pub(crate) fn publish(
        &self,
        _: MayCache,
        key: &Digest,
        tree: &Path,
        manifest: &Arc<Manifest>,
        provenance: Provenance,
        supersedes: &[EntryId],
    ) -> io::Result<Entry> {
        let layout = &self.0.layout;
        let listing = manifest_file::encode(manifest)?;
        let record = new_record(manifest, &listing, provenance)?;
        let (id, pending, file) = files::create_locked(|| {
            let id = EntryId::new();
            (id, layout.entry(key, id).record(State::Pending))
        })
        .map_err(files::with_path(&layout.key(key)))?;
        let paths = layout.entry(key, id);

        let commit = || {
            (&file).write_all(&record.encode()?).map_err(files::with_path(&pending))?;
            fs::write(paths.manifest(), &listing).map_err(files::with_path(&paths.manifest()))?;
            let arrival = self.move_tree_in(tree, &paths, manifest, record.header.size)?;
            if let Err(error) = fs::rename(&pending, paths.record(State::Current)) {
                if matches!(arrival, Arrival::Moved) {
                    fs::rename(&paths.tree, tree).map_err(files::with_path(tree))?;
                }
                return Err(files::with_path(&pending)(error));
            }
            Ok(arrival)
        };
        let arrival = commit().inspect_err(|_: &io::Error| {
            // Whatever stays can never be hit, and the next sweep removes it.
            best_effort("remove a half-published tree", tree::remove(&paths.tree));
            files::discard(&paths.manifest());
            files::discard(&pending);
            files::remove_if_empty(paths.directory());
        })?;

        // The entry exists now, and nothing below can undo that.
        for old in supersedes.iter().map(|old| layout.entry(key, *old)) {
            best_effort(
                "supersede an entry",
                fs::rename(old.record(State::Current), old.record(State::Superseded)),
            );
        }
        let added = record.header.own_size() + self.pool_large_files(&paths, manifest);
        whole_mark::create(&paths);
        self.admit(ItemName::Entry(*key, id), added);
        if matches!(arrival, Arrival::Copied)
            && let Err(error) = tree::remove(tree)
        {
            self.0.reporter.warn(error);
        }
        Ok(Entry::new(self, id, paths, record, file, Some(Arc::clone(manifest))))
    }

    /// Renames `tree` to the entry's path. From another file system it is copied instead, with `size` bytes reserved.
    fn move_tree_in(
        &self,
        tree: &Path,
        paths: &EntryPaths,
        manifest: &Manifest,
        size: u64,
    ) -> io::Result<Arrival> {
        match fs::rename(tree, &paths.tree) {
            Ok(()) => {
                // If this fails, the entry still serves its owner.
                best_effort("give an entry the group of the cache", inherit_group(paths, manifest));
                Ok(Arrival::Moved)
            }
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                let _reservation = self.reserve(size);
                tree::copy_sealed(tree, &paths.tree, manifest, &self.0.interrupt).map(|()| Arrival::Copied)
            }
            Err(error) => Err(files::with_path(&paths.tree)(error)),
        }
    }
}

/// In a setgid cache, gives a moved tree the group and the directory modes that it would have if it had been made in
/// place. The other members of the group need those to read it, and to evict it.
fn inherit_group(paths: &EntryPaths, manifest: &Manifest) -> io::Result<()> {
    let parent = fs::metadata(paths.directory())?;
    if parent.gid() == fs::metadata(&paths.tree)?.gid() {
        return Ok(());
    }
    let members = manifest.members.iter().map(|member| (member.path.as_path(), &member.kind));
    for (path, kind) in members.chain([(Path::new(""), &MemberKind::Directory)]) {
        let path = paths.tree.join(path);
        lchown(&path, None, Some(parent.gid()))?;
        if *kind == MemberKind::Directory {
            fs::set_permissions(&path, Permissions::from_mode(parent.mode()))?;
        }
    }
    Ok(())
}

/// Builds the record of a new entry. `listing` is the encoded manifest. The size is estimated from the manifest, since
/// asking the file system would take a call for each file.
fn new_record(manifest: &Manifest, listing: &[u8], provenance: Provenance) -> io::Result<Record> {
    /// A longer target does not fit in the link's inode.
    const INLINE_TARGET: usize = 59;
    /// What a directory spends on a name, besides its bytes.
    const NAME_OVERHEAD: u64 = 12;

    let mut size = 0;
    let mut directories = HashMap::from([(Path::new(""), 0)]);
    for member in &manifest.members {
        match &member.kind {
            MemberKind::Directory => _ = directories.insert(&member.path, 0),
            MemberKind::File { size: length, .. } => size += files::round_up_to_blocks(*length),
            MemberKind::Link { target } if target.as_os_str().len() > INLINE_TARGET => size += BLOCK,
            MemberKind::Link { .. } => {}
        }
        if let (Some(parent), Some(name)) = (member.path.parent(), member.path.file_name()) {
            *directories.entry(parent).or_default() += NAME_OVERHEAD + name.len() as u64;
        }
    }
    // The file system keeps a directory of more than one block as a B-tree, whose blocks are not full.
    size += directories
        .values()
        .map(|names| if *names <= BLOCK { BLOCK } else { files::round_up_to_blocks(names * 3 / 2) + BLOCK })
        .sum::<u64>();

    let poolable = Poolable::all_in(manifest).map(|file| file.size).sum();
    let mut record = Record { header: Header::new(size, poolable, Digest::of(listing)), provenance };
    let key_directory = BLOCK;
    record.header.size += key_directory
        + files::round_up_to_blocks(listing.len() as u64)
        + files::round_up_to_blocks(record.encode()?.len() as u64);
    Ok(record)
}
