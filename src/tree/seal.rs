//! Makes a surveyed tree fit to publish, in its place or as a copy.

use std::collections::HashMap;
use std::fs::Permissions;
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use fs_err::os::unix::fs::OpenOptionsExt;

use super::modes::new_directory_mode;
use super::search::Searching;
use super::survey::{FileFacts, Item, ItemKind, Survey};
use super::{FileAttributes, Member, MemberKind, Search};
use crate::digest::Digest;
use crate::tasks::try_map_on_cores;

/// Seals the tree at `root`, and gives its members in the order of the survey.
pub(super) fn in_place(root: &Path, survey: Survey, searches: &[Search]) -> io::Result<Vec<Member>> {
    // Bits are only added, so that setgid and what a default ACL granted stay.
    for directory in [&survey.root].into_iter().chain(directories(&survey)) {
        if directory.mode | new_directory_mode() != directory.mode {
            set_mode(&root.join(&directory.path), directory.mode | new_directory_mode())?;
        }
    }
    let mut names_by_inode = HashMap::<_, Vec<_>>::new();
    for item in &survey.items {
        match &item.kind {
            ItemKind::Link(link) => link.make_relative(&root.join(&item.path))?,
            ItemKind::File(file) if file.digest.is_none() || file.names > 1 => {
                names_by_inode.entry(file.inode).or_default().push((item, file));
            }
            ItemKind::File(_) | ItemKind::Directory => {}
        }
    }
    let unsealed = Vec::from_iter(names_by_inode);
    let seal = |(inode, names): &(_, Vec<_>)| io::Result::Ok((*inode, seal_inode(root, names, searches)?));
    let digests: HashMap<_, _> = try_map_on_cores(&unsealed, seal)?.into_iter().collect();
    restore_read_only_directories(root, &survey)?;
    let member = |item: Item| {
        let hashed = if let ItemKind::File(file) = &item.kind { digests.get(&file.inode) } else { None };
        member_of(item, hashed.copied().flatten())
    };
    survey.items.into_iter().map(member).collect()
}

/// Makes `to` a sealed copy of the tree at `root`, which stays as it is.
pub(super) fn as_copy(
    root: &Path,
    to: &Path,
    survey: Survey,
    searches: &[Search],
) -> io::Result<Vec<Member>> {
    fs_err::create_dir(to)?;
    directories(&survey).try_for_each(|directory| fs_err::create_dir(to.join(&directory.path)))?;
    let hashes = try_map_on_cores(&survey.items, |item| copy_item(root, to, item, searches))?;
    restore_read_only_directories(to, &survey)?;
    survey.items.into_iter().zip(hashes).map(|(item, hashed)| member_of(item, hashed)).collect()
}

/// Copies a link or a file from `root` to `to` in sealed form. For a file, it returns the hash and the size.
fn copy_item(root: &Path, to: &Path, item: &Item, searches: &[Search]) -> io::Result<Option<(Digest, u64)>> {
    let path = to.join(&item.path);
    match &item.kind {
        ItemKind::Directory => Ok(None),
        ItemKind::Link(link) => fs_err::os::unix::fs::symlink(&link.target, path).map(|()| None),
        ItemKind::File(_) => {
            let sealed = FileAttributes::new(item.mode, None).sealed();
            let source = Searching::new(fs_err::File::open(root.join(&item.path))?, searches);
            let copy = fs_err::File::options().write(true).create_new(true).mode(sealed.mode()).open(path)?;
            let hashed = Digest::of_reader(Copying { source, copy: &copy })?;
            sealed.finish(copy.file()).map(|()| Some(hashed))
        }
    }
}

/// Writes all that is read through it to a file.
struct Copying<'a, R> {
    source: R,
    copy: &'a fs_err::File,
}

impl<R: io::Read> io::Read for Copying<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        io::Write::write_all(&mut self.copy, &buffer[..count]).map(|()| count)
    }
}

fn directories(survey: &Survey) -> impl DoubleEndedIterator<Item = &Item> {
    survey.items.iter().filter(|item| matches!(item.kind, ItemKind::Directory))
}

/// Takes the write bits from the directories that the rule left read-only, as it may to keep by-products out. The root
/// stays writable, since it has to be moved.
fn restore_read_only_directories(root: &Path, survey: &Survey) -> io::Result<()> {
    directories(survey).filter(|directory| directory.mode & 0o200 == 0).try_for_each(|directory| {
        set_mode(&root.join(&directory.path), (directory.mode | new_directory_mode()) & !0o222)
    })
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs_err::set_permissions(path, Permissions::from_mode(mode))
}

/// Turns a surveyed item into a member of the manifest. `hashed` has the hash and the size of a file that was read.
fn member_of(item: Item, hashed: Option<(Digest, u64)>) -> io::Result<Member> {
    let kind = match item.kind {
        ItemKind::Directory => MemberKind::Directory,
        ItemKind::Link(link) => MemberKind::Link { target: link.target },
        ItemKind::File(file) => {
            let (digest, size) = hashed.or(file.digest.zip(Some(file.size))).ok_or(ErrorKind::InvalidData)?;
            MemberKind::File { digest, size, executable: item.mode & 0o100 != 0 }
        }
    };
    Ok(Member { path: item.path, kind })
}

/// Seals one file, given all its names within the tree. Returns its hash and size if it had to be read.
fn seal_inode(
    root: &Path,
    names: &[(&Item, &FileFacts)],
    searches: &[Search],
) -> io::Result<Option<(Digest, u64)>> {
    let mut hashed = None;
    for (item, file) in names {
        let path = root.join(&item.path);
        let is_ours = names.len() as u64 == file.names && file.owner == rustix::process::geteuid().as_raw();
        if !is_ours {
            replace_with_copy(&path)?;
        }
        let lacks_hash = file.digest.is_none() && hashed.is_none();
        if !is_ours || lacks_hash {
            hashed = Some(seal_file(&path, FileAttributes::new(item.mode, None), searches)?);
        }
    }
    Ok(hashed)
}

/// Replaces a file by a copy of it, so that it is this user's and shares its inode with no other name.
fn replace_with_copy(path: &Path) -> io::Result<()> {
    let mut copy = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    io::copy(fs_err::File::open(path)?.file_mut(), copy.as_file_mut())?;
    copy.persist(path)?;
    Ok(())
}

/// Gives a file its sealed mode and time, and reads it. Returns its hash and its size.
fn seal_file(path: &Path, loose: FileAttributes, searches: &[Search]) -> io::Result<(Digest, u64)> {
    let file = match fs_err::File::open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            set_mode(path, loose.mode())?;
            fs_err::File::open(path)?
        }
        opened => opened?,
    };
    loose.sealed().set(file.file())?;
    Digest::of_reader(Searching::new(file, searches))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt, symlink};
    use std::path::PathBuf;
    use std::time::{Duration, SystemTime};

    use super::*;
    use crate::tree::{Draft, SEALED_MTIME, SealError, SealedFile};

    fn draft() -> (tempfile::TempDir, Draft) {
        let scratch = tempfile::tempdir().unwrap();
        let draft = Draft::new(scratch.path().join("root"));
        fs::create_dir_all(draft.root().join("d")).unwrap();
        (scratch, draft)
    }

    fn write_sealed(draft: &Draft, name: &str, text: &str) {
        let loose = FileAttributes::new(0o640, Some(Duration::from_secs(1000)));
        let mut options = fs::File::options();
        options.write(true).create_new(true).mode(loose.sealed().mode());
        let mut file = options.open(draft.root().join(name)).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        draft.remember(vec![SealedFile::finish(&file, Digest::of(text), loose).unwrap()]);
    }

    /// Seals, and checks that the manifest tells the truth of every file. Returns their names.
    fn seal_and_check(draft: &Draft) -> Vec<PathBuf> {
        let mut names = Vec::new();
        for Member { path, kind } in draft.seal().unwrap().members {
            let MemberKind::File { digest, .. } = kind else { continue };
            let file = draft.root().join(&path);
            let metadata = file.metadata().unwrap();
            assert_eq!(digest, Digest::of(fs::read(file).unwrap()), "{path:?}");
            assert_eq!(metadata.mode() & 0o222, 0);
            assert_eq!(metadata.modified().unwrap(), SystemTime::UNIX_EPOCH + SEALED_MTIME);
            names.push(path);
        }
        names
    }

    #[test]
    fn files_may_be_renamed_replaced_and_added_unannounced() {
        let (_scratch, draft) = draft();
        let at = |name: &str| draft.root().join(name);
        for (name, text) in [("a", "1"), ("b", "2"), ("c", "3")] {
            write_sealed(&draft, name, text);
        }
        fs::rename(at("a"), at("b")).unwrap();
        fs::remove_file(at("c")).unwrap();
        fs::write(at("c"), "4").unwrap();
        fs::write(at("d/e"), "5").unwrap();
        fs::hard_link(at("b"), at("d/f")).unwrap();
        assert_eq!(seal_and_check(&draft), ["b", "c", "d/e", "d/f"].map(PathBuf::from));
    }

    #[test]
    fn loosening_restores_attributes_and_ends_trust() {
        let (_scratch, draft) = draft();
        write_sealed(&draft, "a", "1");
        let moved = draft.root().join("d/a");
        fs::rename(draft.root().join("a"), &moved).unwrap();
        draft.unseal_files().unwrap();
        let metadata = moved.metadata().unwrap();
        assert_eq!((metadata.mode() & 0o7777, metadata.mtime()), (0o640, 1000));

        fs::write(&moved, "2").unwrap();
        FileAttributes::new(0o640, None).sealed().set(&fs::File::open(&moved).unwrap()).unwrap();
        assert_eq!(seal_and_check(&draft), [PathBuf::from("d/a")]);
    }

    #[test]
    fn a_file_shared_with_the_outside_is_copied() {
        let (scratch, draft) = draft();
        let outside = scratch.path().join("outside");
        fs::write(&outside, "mine").unwrap();
        fs::hard_link(&outside, draft.root().join("a")).unwrap();
        fs::hard_link(&outside, draft.root().join("b")).unwrap();
        assert_eq!(seal_and_check(&draft).len(), 2);
        let metadata = outside.metadata().unwrap();
        assert_eq!((metadata.nlink(), metadata.mode() & 0o200), (1, 0o200));
    }

    #[test]
    fn a_copy_made_by_several_threads_lists_each_file_with_its_own_hash() {
        let (scratch, draft) = draft();
        for number in 0..2000 {
            fs::write(draft.root().join(format!("d/{number}")), number.to_string()).unwrap();
        }
        let of_copy = draft.seal_copy(&scratch.path().join("copy"), &[]).unwrap();
        assert!(of_copy.members == draft.seal().unwrap().members);
    }

    #[test]
    fn links_become_relative_unless_one_leaves() {
        let (_scratch, draft) = draft();
        let at = |name: &str| draft.root().join(name);
        symlink(at("x"), at("d/absolute")).unwrap();
        symlink("..", at("d/top")).unwrap();
        symlink("d/top/..", at("sly")).unwrap();
        assert!(matches!(draft.seal(), Err(SealError::Unshareable(reason)) if reason.contains("sly")));
        assert_eq!(at("d/absolute").read_link().unwrap(), at("x"));

        fs::remove_file(at("sly")).unwrap();
        let manifest = draft.seal().unwrap();
        assert_eq!(manifest.members[1].kind, MemberKind::Link { target: "../x".into() });
        assert_eq!(at("d/absolute").read_link().unwrap(), Path::new("../x"));
    }
}
