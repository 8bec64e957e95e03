//! Reads zip archives. The directory at the end is laid out first; then members unpack side by side.

mod contents;
mod directory;
mod section;
mod time;

use std::cmp::Reverse;
use std::fs::File;
use std::mem;
use std::sync::Arc;

use indexmap::IndexMap;

use self::directory::Entry;
use super::error::{Problem, for_message};
use super::findings::Findings;
use super::layout::Layout;
use super::member_data::{Length, MemberData, read_metadata};
use super::output::Output;
use super::placement::link_leaves;
use super::unpacker::{Unpacker, job_is_full};
use crate::interrupt::Interrupt;
use crate::tree::FileAttributes;

/// Bazel refuses a link whose target has this many bytes.
const BAZELS_TARGET_LIMIT: u64 = 256;

struct Member {
    entry: Entry,
    attributes: FileAttributes,
}

/// Files that one thread will write.
#[derive(Default)]
struct Job {
    files: Vec<(Vec<u8>, Member)>,
    size: u64,
}

enum Kind {
    Directory,
    Link,
    File { mode: u32 },
}

pub(super) fn read(file: File, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let files = lay_out(&file, &mut unpacker.layout, unpacker.interrupt)?;
    unpacker.layout.placement.check_prefix_was_found()?;
    let file = Arc::new(file);
    let output = unpacker.layout.output;
    let interrupt = unpacker.interrupt;
    for job in jobs(files) {
        if unpacker.layout.is_worth_threads() {
            unpacker.helpers.recruit();
        }
        let file = Arc::clone(&file);
        unpacker.helpers.run(move || job.write(&file, output, interrupt))?;
    }
    Ok(())
}

/// Adds the directories and links, and returns the last file of each path.
fn lay_out(
    file: &File,
    layout: &mut Layout,
    interrupt: &Interrupt,
) -> Result<IndexMap<Vec<u8>, Member>, Problem> {
    let mut files = IndexMap::<_, Member>::new();
    for (name, entry) in directory::read(file, layout.limits.max_members, &mut layout.findings)? {
        interrupt.check()?;
        if ![contents::STORED, contents::DEFLATE].contains(&entry.method) {
            layout.findings.note_unlike_bazel("a member that is neither stored nor deflated");
        }
        let name = layout.unicode_name(name, entry.is_from_dos);
        match kind(&name, entry.attributes, &mut layout.findings) {
            Kind::Directory => layout.add_directory(&name)?,
            Kind::Link => {
                let Some(path) = layout.admit(&name, 0)? else { continue };
                let target = contents::read(file, &path, &entry, |bytes| read_metadata(bytes, entry.size))?;
                if link_leaves(&path, &target) {
                    return Err(Problem::LinkLeaves {
                        link: for_message(&path),
                        target: for_message(&target),
                    });
                }
                if entry.size >= BAZELS_TARGET_LIMIT {
                    layout.findings.note_unlike_bazel("a link with a long target");
                }
                layout.add_link(path, &target)?;
            }
            Kind::File { mode } => {
                let Some(path) = layout.admit(&name, entry.size)? else { continue };
                let attributes = layout.attributes(mode, time::since_epoch(entry.dos_time));
                layout.add_file(&path, attributes);
                files.insert(path, Member { entry, attributes });
            }
        }
    }
    Ok(files)
}

/// Splits the files into jobs. The largest come first, so that no thread is left with a long one at the end.
fn jobs(files: IndexMap<Vec<u8>, Member>) -> Vec<Job> {
    let mut jobs = Vec::new();
    let mut job = Job::default();
    for (path, member) in files {
        let bytes = job.size.saturating_add(member.entry.size);
        if job.files.last().is_some_and(|(last, _)| job_is_full(job.files.len(), bytes, last, &path)) {
            jobs.push(mem::take(&mut job));
        }
        job.size = job.size.saturating_add(member.entry.size);
        job.files.push((path, member));
    }
    jobs.push(job);
    jobs.sort_by_key(|job| Reverse(job.size >> 20));
    jobs
}

impl Job {
    fn write(self, file: &File, output: &Output, interrupt: &Interrupt) -> Result<(), Problem> {
        self.files.into_iter().try_for_each(|(path, Member { entry, attributes })| {
            contents::read(file, &path, &entry, |reader| {
                let contents = MemberData { reader, length: Length::Exactly(entry.size), interrupt };
                output.write_file(&path, attributes, contents)
            })
        })
    }
}

/// Tells a member's kind and mode as Bazel does. The upper half of the attributes is a Unix mode, and the lower one is
/// from DOS.
fn kind(name: &[u8], attributes: u32, findings: &mut Findings) -> Kind {
    const DOS_DIRECTORY: u32 = 0x10;
    const DOS_ARCHIVE_OR_NORMAL: u32 = 0x20 | 0x80;
    match attributes >> 16 {
        _ if name.ends_with(b"/") => Kind::Directory,
        0 if attributes & DOS_DIRECTORY != 0 => Kind::Directory,
        0 => {
            if attributes != 0 && attributes & DOS_ARCHIVE_OR_NORMAL == 0 {
                findings.note_unlike_bazel("a member with unusual DOS attributes");
            }
            Kind::File { mode: 0o755 }
        }
        mode if mode & 0o040_000 != 0 => Kind::Directory,
        mode if mode & 0o120_000 == 0o120_000 => Kind::Link,
        mode => Kind::File { mode },
    }
}
