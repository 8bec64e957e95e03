//! Reads zip archives. The directory at the end is laid out first; then members unpack side by side.

use std::cmp::Reverse;
use std::fs::File;
use std::mem;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use indexmap::IndexMap;
use zip::read::ZipFileEntry;
use zip::result::ZipError;
use zip::{DateTime, System, ZipArchive};

use super::error::{Problem, shown};
use super::format::wrong_format;
use super::layout::Layout;
use super::member_data::{Length, MemberData, buffered_for, read_metadata};
use super::output::Output;
use super::placement::link_leaves;
use super::shared_file::SharedFile;
use super::unpacker::{Unpacker, job_is_full};
use crate::interrupt::Interrupt;
use crate::tree::FileAttributes;

type Archive = ZipArchive<SharedFile>;

struct Member {
    index: usize,
    size: u64,
    attributes: FileAttributes,
}

/// Files that one thread will write.
#[derive(Default)]
struct Job {
    files: Vec<(Vec<u8>, Member)>,
    size: u64,
}

enum Kind {
    Folder,
    Link,
    File { mode: u32 },
}

pub(super) fn read(file: File, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let mut archive = open(file)?;
    let files = lay_out(&mut archive, &mut unpacker.layout, unpacker.interrupt)?;
    unpacker.layout.placement.check_prefix_was_found()?;
    let (output, interrupt) = (unpacker.layout.output, unpacker.interrupt);
    for job in jobs(files) {
        if unpacker.layout.is_worth_sharing() {
            unpacker.helpers.recruit();
        }
        let archive = archive.clone();
        unpacker.helpers.run(move || job.write(archive, output, interrupt))?;
    }
    Ok(())
}

fn open(file: File) -> Result<Archive, Problem> {
    let mut head = [0; 512];
    let count = file.read_at(&mut head, 0).map_err(Problem::Disk)?;
    ZipArchive::new(SharedFile::new(file).map_err(Problem::Disk)?).map_err(|error| match &head[..count] {
        // A jar may begin with a script.
        [b'P', b'K', ..] | [b'#', b'!', ..] => Problem::damaged(error),
        head => wrong_format("a zip file", head),
    })
}

/// Adds the folders and links, and returns the last file of each path.
fn lay_out(
    archive: &mut Archive,
    layout: &mut Layout,
    interrupt: &Interrupt,
) -> Result<IndexMap<Vec<u8>, Member>, Problem> {
    let directory = archive.metadata();
    let mut files = IndexMap::new();
    for index in 0..directory.len() {
        interrupt.check()?;
        let entry = directory.entry(index).map_err(Problem::damaged)?;
        let (name, size) = (name(&entry), entry.size());
        match kind(&name, entry.external_attributes()) {
            Kind::Folder => layout.add_folder(&name)?,
            Kind::Link => {
                let Some(path) = layout.admit(&name, 0)? else { continue };
                let target = read_metadata(
                    &mut archive.by_index(index).map_err(|error| problem(&path, error))?,
                    size,
                )?;
                if link_leaves(&path, &target) {
                    return Err(Problem::LinkLeaves { link: shown(&path), target: shown(&target) });
                }
                layout.add_link(path, &target)?;
            }
            Kind::File { mode } => {
                let Some(path) = layout.admit(&name, size)? else { continue };
                let attributes = FileAttributes::new(mode, entry.last_modified().and_then(since_epoch));
                files.insert(path, Member { index, size, attributes });
            }
        }
    }
    Ok(files)
}

/// Largest first, so that no thread is left with a long one at the end.
fn jobs(files: IndexMap<Vec<u8>, Member>) -> Vec<Job> {
    let mut jobs = Vec::new();
    let mut job = Job::default();
    for (path, member) in files {
        let bytes = job.size.saturating_add(member.size);
        if job.files.last().is_some_and(|(last, _)| job_is_full(job.files.len(), bytes, last, &path)) {
            jobs.push(mem::take(&mut job));
        }
        job.size = job.size.saturating_add(member.size);
        job.files.push((path, member));
    }
    jobs.push(job);
    jobs.sort_by_key(|job| Reverse(job.size >> 20));
    jobs
}

impl Job {
    fn write(self, mut archive: Archive, output: &Output, interrupt: &Interrupt) -> Result<(), Problem> {
        for (path, member) in self.files {
            let reader = archive.by_index(member.index).map_err(|error| problem(&path, error))?;
            let reader = &mut buffered_for(member.size, reader);
            let contents = MemberData { reader, length: Length::Exactly(member.size), interrupt };
            output.write_file(&path, member.attributes, contents).map_err(|problem| match problem {
                Problem::Damaged(reason) => Problem::Damaged(format!("{}: {reason}", shown(&path))),
                problem => problem,
            })?;
        }
        Ok(())
    }
}

/// Some Windows tools separate folders with backslashes.
fn name(entry: &ZipFileEntry) -> Vec<u8> {
    let separator = if entry.system() == System::Dos { b'\\' } else { b'/' };
    entry.name_raw().iter().map(|byte| if *byte == separator { b'/' } else { *byte }).collect()
}

/// The upper half of the attributes is a Unix mode, and the lower one is from DOS.
fn kind(name: &[u8], attributes: u32) -> Kind {
    const DOS_FOLDER: u32 = 0x10;
    match attributes >> 16 {
        _ if name.ends_with(b"/") => Kind::Folder,
        0 if attributes & DOS_FOLDER != 0 => Kind::Folder,
        0 => Kind::File { mode: 0o755 },
        mode if mode & 0o170_000 == 0o040_000 => Kind::Folder,
        mode if mode & 0o170_000 == 0o120_000 => Kind::Link,
        mode => Kind::File { mode },
    }
}

/// A zip time has no zone. It is taken as UTC, so that it is the same on every machine.
fn since_epoch(time: DateTime) -> Option<Duration> {
    const DAYS_BEFORE_MONTH: [u64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    let leap_days_until = |year: u64| year / 4 - year / 100 + year / 400;
    let (year, month) = (u64::from(time.year()), usize::from(time.month()));
    let leap_days = leap_days_until(year - u64::from(month <= 2)) - leap_days_until(1969);
    let days = (year - 1970) * 365
        + leap_days
        + DAYS_BEFORE_MONTH.get(month.checked_sub(1)?)?
        + u64::from(time.day())
        - 1;
    let minutes = (days * 24 + u64::from(time.hour())) * 60 + u64::from(time.minute());
    Some(Duration::from_secs(minutes * 60 + u64::from(time.second())))
}

fn problem(path: &[u8], error: ZipError) -> Problem {
    match error {
        ZipError::UnsupportedArchive(_) | ZipError::CompressionMethodNotSupported(_) => {
            Problem::Unsupported(format!("{}: {error}", shown(path)))
        }
        _ => Problem::damaged(format!("{}: {error}", shown(path))),
    }
}
