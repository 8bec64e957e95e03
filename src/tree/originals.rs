//! What sealing takes from a tree: modes, times, hard links and absolute links. A copy for a build gets them back.
//!
//! They are stored as a protocol buffer, which `docs/formats.md` describes.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prost::Message;

use super::links::relative_target;
use super::modes::umask;
use super::survey::{Item, ItemKind, Survey};
use super::{FileAttributes, Member, MemberKind, SEALED_MTIME};

/// The clock that dates files is coarser than the one that we read.
const CLOCK_TICK: Duration = Duration::from_millis(20);

/// An encoded [`OriginalTree`]. Only a copy needs to look inside, so it is not decoded until then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Originals(pub(crate) Vec<u8>);

#[derive(Clone, PartialEq, Message)]
pub(super) struct OriginalTree {
    /// The umask that the rule ran under, which shaped the modes of what it created.
    #[prost(uint32, tag = "1")]
    umask: u32,
    #[prost(message, required, tag = "2")]
    pub(super) root: Original,
    /// There is one for each member of the manifest, in the same order.
    #[prost(message, repeated, tag = "3")]
    pub(super) members: Vec<Original>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Original {
    #[prost(uint32, tag = "1")]
    mode: u32,
    #[prost(sint64, tag = "2")]
    seconds: i64,
    #[prost(uint32, tag = "3")]
    nanoseconds: u32,
    /// A member that was written during the run stores no time, but its rank in the order of writing.
    #[prost(uint32, optional, tag = "4")]
    written_as: Option<u32>,
    /// The index of an earlier member that is the same file.
    #[prost(uint32, optional, tag = "5")]
    first_name: Option<u32>,
    /// For a link that was absolute, what followed the tree's root in its target.
    #[prost(bytes = "vec", optional, tag = "6")]
    below_root: Option<Vec<u8>>,
}

/// The part of an [`OriginalTree`] that can be read without building the rest.
#[derive(Clone, PartialEq, Message)]
struct Heading {
    #[prost(uint32, tag = "1")]
    umask: u32,
}

impl Originals {
    /// Records the modes, times and links of a surveyed tree. `started` is when the rule began to make it.
    pub(super) fn of(survey: &Survey, started: SystemTime) -> Self {
        let run = started - CLOCK_TICK..=SystemTime::now() + CLOCK_TICK;
        let times = survey.items.iter().chain([&survey.root]).map(|item| item.modified);
        let writes = Vec::from_iter(BTreeSet::from_iter(times.filter(|time| run.contains(time))));
        let mut first_names = HashMap::new();
        let mut describe = |index: u32, item: &Item| {
            let mut original = Original { mode: item.mode, ..Original::default() };
            match writes.binary_search(&item.modified) {
                Ok(rank) => original.written_as = Some(rank as u32),
                Err(_) => original.set_time(item.modified),
            }
            match &item.kind {
                ItemKind::File(file) if file.names > 1 => {
                    let first = *first_names.entry(file.inode).or_insert(index);
                    original.first_name = (first != index).then_some(first);
                }
                ItemKind::Link(link) => {
                    original.below_root =
                        link.absolute_rest.as_ref().map(|rest| rest.as_os_str().as_bytes().to_owned());
                }
                ItemKind::File(_) | ItemKind::Directory => {}
            }
            original
        };
        let members = (0..).zip(&survey.items).map(|(index, item)| describe(index, item)).collect();
        Self(OriginalTree { umask: umask(), root: describe(0, &survey.root), members }.encode_to_vec())
    }

    /// Returns whether the rule ran under this process's umask, and so would give the same modes here.
    pub(crate) fn has_our_umask(&self) -> bool {
        Heading::decode(&self.0[..]).is_ok_and(|heading| heading.umask == umask())
    }

    /// Returns whether the originals are valid for these members. They may come from a remote, so nothing is taken on
    /// trust.
    pub(crate) fn fit(&self, members: &[Member]) -> bool {
        self.decode_for(members).is_some()
    }

    /// Decodes the originals. Returns `None` unless there is one for each member, and their links agree with the
    /// members.
    pub(super) fn decode_for(&self, members: &[Member]) -> Option<OriginalTree> {
        let tree = OriginalTree::decode(&self.0[..]).ok()?;
        let fits = |(index, (member, original)): (usize, (&Member, &Original))| {
            let is_same_file = |first: usize| {
                first < index
                    && matches!(member.kind, MemberKind::File { .. })
                    && members[first].kind == member.kind
            };
            let is_same_target =
                |rest| member.kind == MemberKind::Link { target: relative_target(&member.path, rest) };
            original.hard_link_to().is_none_or(is_same_file)
                && original.absolute_rest().is_none_or(|rest| rest.is_relative() && is_same_target(rest))
        };
        let is_whole = tree.members.len() == members.len();
        (is_whole && members.iter().zip(&tree.members).enumerate().all(fits)).then_some(tree)
    }
}

impl OriginalTree {
    /// Stands in for the originals of an entry that has none, of whose files only the executable bit is known.
    pub(super) fn plain(members: &[Member]) -> Self {
        let with_mode =
            |mode| Original { mode, seconds: SEALED_MTIME.as_secs() as i64, ..Original::default() };
        let directory = with_mode(super::modes::new_directory_mode());
        let original = |member: &Member| match member.kind {
            MemberKind::File { executable, .. } => with_mode(FileAttributes::plain(executable).mode()),
            MemberKind::Directory | MemberKind::Link { .. } => directory.clone(),
        };
        Self { umask: umask(), members: members.iter().map(original).collect(), root: directory }
    }
}

impl Original {
    fn set_time(&mut self, time: SystemTime) {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => (self.seconds, self.nanoseconds) = (after.as_secs() as i64, after.subsec_nanos()),
            Err(before) => self.seconds = -(before.duration().as_secs() as i64),
        }
    }

    /// Returns the mode for a copy, which is never setuid or setgid.
    pub(super) fn mode(&self) -> u32 {
        self.mode & 0o1777
    }

    /// Returns the time for a copy. What the rule wrote is dated `now`, as after a fresh run, and keeps its order.
    pub(super) fn modified(&self, now: SystemTime) -> SystemTime {
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let time = match self.written_as {
            Some(rank) => now.checked_add(Duration::from_micros(rank.into())),
            None if self.seconds < 0 => UNIX_EPOCH.checked_sub(whole),
            None => {
                UNIX_EPOCH.checked_add(whole.saturating_add(Duration::from_nanos(self.nanoseconds.into())))
            }
        };
        time.unwrap_or(now)
    }

    /// Returns the index of the earlier member that this one is a hard link to.
    pub(super) fn hard_link_to(&self) -> Option<usize> {
        self.first_name.map(|index| index as usize)
    }

    /// For a link that was absolute, returns its target relative to the tree's root.
    pub(super) fn absolute_rest(&self) -> Option<&Path> {
        self.below_root.as_deref().map(|rest| Path::new(OsStr::from_bytes(rest)))
    }
}
