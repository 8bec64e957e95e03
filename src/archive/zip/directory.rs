//! Reads the central directory of a zip, which lists its members.
//!
//! The `zip` crate trusts the count of members, which wraps around at 65,536, and gives a member the name in an extra
//! field. Bazel does neither.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;

use indexmap::IndexMap;
use memchr::memmem;

use super::section::Section;
use crate::archive::error::Problem;
use crate::archive::findings::Findings;
use crate::archive::format::wrong_format;
use crate::archive::member_data::{buffered, read_metadata};

const END_SIGNATURE: &[u8] = b"PK\x05\x06";
const END_SIZE: usize = 22;
const LOCATOR_SIGNATURE: &[u8] = b"PK\x06\x07";
const LOCATOR_SIZE: usize = 20;
const END64_SIGNATURE: &[u8] = b"PK\x06\x06";
const END64_SIZE: usize = 56;
const ENTRY_SIGNATURE: &[u8] = b"PK\x01\x02";
const ENTRY_SIZE: usize = 46;
const ZIP64_FIELD: u64 = 1;
/// A size or an offset of this value is given in full elsewhere.
const TOO_LARGE: u64 = u32::MAX as u64;

/// What the directory says of one member, besides its name.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) is_from_dos: bool,
    pub(super) is_encrypted: bool,
    pub(super) method: u16,
    pub(super) dos_time: u32,
    pub(super) crc: u32,
    pub(super) packed_size: u64,
    pub(super) size: u64,
    pub(super) attributes: u32,
    /// Where the member's local header starts in the file.
    pub(super) offset: u64,
}

/// What the records at the end of the file say of the directory.
struct End {
    /// Where those records start in the file.
    position: u64,
    count: u64,
    size: u64,
    offset: u64,
    /// Bazel goes by the count where it reads Zip64 records, or where anything lies between directory and end.
    bazel_goes_by_count: bool,
}

/// Returns the members by name, in order. Of two with the same name, the last wins.
pub(super) fn read(
    file: &File,
    max_members: u64,
    findings: &mut Findings,
) -> Result<IndexMap<Vec<u8>, Entry>, Problem> {
    let end = read_end(file, findings)?;
    // Offsets count from the start of the zip, which need not be that of the file.
    let is_in_place =
        end.size == 0 || read_at::<4>(file, end.offset).is_some_and(|head| head == ENTRY_SIGNATURE);
    let shift = if is_in_place {
        0
    } else {
        findings.note_unlike_bazel("other bytes in front of the zip");
        end.position.checked_sub(end.size.saturating_add(end.offset)).ok_or_else(bad_directory)?
    };
    let mut directory = buffered(Section::new(file, end.offset + shift, end.size)).take(end.size);
    let mut entries = IndexMap::new();
    let mut count = 0;
    while directory.limit() > 0 {
        count += 1;
        if count > max_members {
            return Err(Problem::TooManyMembers(max_members));
        }
        let (name, entry) = read_entry(&mut directory, findings)?;
        entries.insert(name, Entry { offset: entry.offset.saturating_add(shift), ..entry });
    }
    if end.bazel_goes_by_count && count != end.count {
        findings.note_unlike_bazel("a wrong count of members");
    }
    Ok(entries)
}

/// Finds and parses the records at the end of the file, which say where the directory is.
fn read_end(file: &File, findings: &mut Findings) -> Result<End, Problem> {
    let length = file.metadata().map_err(Problem::Disk)?.len();
    let tail_start = length.saturating_sub((END_SIZE + usize::from(u16::MAX)) as u64);
    let tail = read_metadata(&mut Section::new(file, tail_start, length), length - tail_start)?;
    let candidates = || memmem::rfind_iter(&tail, END_SIGNATURE).filter(|at| at + END_SIZE <= tail.len());
    let ends_the_file = |at: &usize| number(&tail[at + 20..at + 22]) == (tail.len() - at - END_SIZE) as u64;
    let at = candidates().find(ends_the_file).or_else(|| {
        findings.note_unlike_bazel("other bytes after the zip");
        candidates().next()
    });
    let at = at.ok_or_else(|| no_end(file))?;
    let record = &tail[at..at + END_SIZE];
    let position = tail_start + at as u64;
    let (count, size, offset) = (number(&record[10..12]), number(&record[12..16]), number(&record[16..20]));
    let plain = End { position, count, size, offset, bazel_goes_by_count: offset + size != position };
    let asks_for_zip64 =
        [size, offset].contains(&TOO_LARGE) || record[4..12].chunks(2).any(|field| field == [0xFF; 2]);
    Ok(match read_end64(file, position) {
        Some(end) if asks_for_zip64 => end,
        Some(end) => End { position: end.position, ..plain },
        None => plain,
    })
}

/// The Zip64 records that come before the plain one at `position`, if there are any.
fn read_end64(file: &File, position: u64) -> Option<End> {
    let locator_position = position.checked_sub(LOCATOR_SIZE as u64)?;
    let locator = read_at::<LOCATOR_SIZE>(file, locator_position)
        .filter(|locator| locator.starts_with(LOCATOR_SIGNATURE))?;
    // The stated position is off if other bytes come before the zip.
    [number(&locator[8..16]), locator_position.saturating_sub(END64_SIZE as u64)].into_iter().find_map(
        |position| {
            let record =
                read_at::<END64_SIZE>(file, position).filter(|record| record.starts_with(END64_SIGNATURE))?;
            let (count, size, offset) =
                (number(&record[32..40]), number(&record[40..48]), number(&record[48..56]));
            Some(End { position, count, size, offset, bazel_goes_by_count: true })
        },
    )
}

fn read_entry(directory: &mut dyn Read, findings: &mut Findings) -> Result<(Vec<u8>, Entry), Problem> {
    let mut header = [0; ENTRY_SIZE];
    if directory.read_exact(&mut header).is_err() || !header.starts_with(ENTRY_SIGNATURE) {
        return Err(bad_directory());
    }
    let field = |start: usize, length: usize| number(&header[start..start + length]);
    let name = read_metadata(directory, field(28, 2))?;
    let extra = read_metadata(directory, field(30, 2))?;
    read_metadata(directory, field(32, 2))?;
    let mut full_values = zip64_field(&extra, findings).as_chunks::<8>().0.iter();
    let mut in_full = |value: u64| {
        if value == TOO_LARGE { full_values.next().map_or(value, |full| number(full)) } else { value }
    };
    // The Zip64 field has its values in this order.
    let (size, packed_size, offset) = (in_full(field(24, 4)), in_full(field(20, 4)), in_full(field(42, 4)));
    let entry = Entry {
        is_from_dos: header[5] == 0,
        is_encrypted: header[8] & 1 != 0,
        method: field(10, 2) as u16,
        dos_time: field(12, 4) as u32,
        crc: field(16, 4) as u32,
        packed_size,
        size,
        attributes: field(38, 4) as u32,
        offset,
    };
    Ok((name, entry))
}

/// The data of the Zip64 field among a member's extra fields. It is empty if there is none.
fn zip64_field<'a>(mut extra: &'a [u8], findings: &mut Findings) -> &'a [u8] {
    let mut found: &[u8] = &[];
    while !extra.is_empty() {
        let field = extra
            .split_off(..4)
            .and_then(|head| Some((number(&head[..2]), extra.split_off(..number(&head[2..]) as usize)?)));
        match field {
            Some((ZIP64_FIELD, data)) => found = data,
            Some(_) => {}
            None => {
                findings.note_unlike_bazel("a member with a broken extra field");
                break;
            }
        }
    }
    found
}

pub(super) fn read_at<const N: usize>(file: &File, position: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact_at(&mut bytes, position).ok().map(|()| bytes)
}

/// A little-endian number of up to eight bytes.
pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |high, byte| high << 8 | u64::from(*byte))
}

fn no_end(file: &File) -> Problem {
    let mut head = [0; 512];
    let count = file.read_at(&mut head, 0).unwrap_or(0);
    match &head[..count] {
        // A jar may begin with a script.
        [b'P', b'K', ..] | [b'#', b'!', ..] => Problem::damaged("the list of members at its end is missing"),
        head => wrong_format("a zip file", head),
    }
}

fn bad_directory() -> Problem {
    Problem::damaged("the list of members at its end is not valid")
}
