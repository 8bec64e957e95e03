//! Reads `ar` archives, in the GNU and BSD dialects. A Debian package is one.
//!
//! The `ar` crate panics on a bad index into the table of names, and trusts the table's size.

use std::io::{BufRead, Read};
use std::time::Duration;

use super::error::Problem;
use super::format::wrong_format;
use super::member_data::{Length, PLAIN_MODE, number, read_header, read_metadata, until_nul};
use super::unpacker::Unpacker;

const MAGIC: &[u8; 8] = b"!<arch>\n";
const HEADER_SIZE: usize = 60;

pub(super) fn read(stream: &mut dyn BufRead, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let mut header = [0; HEADER_SIZE];
    let magic = read_header(stream, &mut header[..MAGIC.len()])?;
    if magic != MAGIC {
        return Err(wrong_format("an ar archive", magic));
    }
    let mut long_names = Vec::new();
    loop {
        let header = match read_header(stream, &mut header)? {
            [] => return Ok(()),
            header if header.len() == HEADER_SIZE && header.ends_with(b"`\n") => header,
            _ => return Err(bad_header()),
        };
        let size = number(&header[48..58], 10).ok_or_else(bad_header)?;
        let mut data = Read::take(&mut *stream, size);
        match header[..16].trim_ascii_end() {
            b"//" => long_names = read_metadata(&mut data, size)?,
            // These names stand for the index of symbols.
            b"/" | b"/SYM64/" => {
                unpacker.layout.findings.note_unlike_bazel("an index of symbols");
                unpacker.skip(&mut data)?;
            }
            field => {
                let name = name(field, &long_names, &mut data)?;
                let mode = number(&header[40..48], 8);
                let modified = number(&header[16..28], 10).map(Duration::from_secs);
                let is_plain_name = name.is_ascii() && !name.starts_with(b"/") && !name.contains(&0);
                if !is_plain_name || mode.is_none() || modified.is_none() {
                    unpacker
                        .layout
                        .findings
                        .note_unlike_bazel("a member with an unusual name, or no mode or time");
                }
                let mode = mode.map_or(PLAIN_MODE, |mode| mode as u32);
                unpacker.unstripped_file(
                    &until_nul(name),
                    mode,
                    modified,
                    Length::Exactly(data.limit()),
                    &mut data,
                )?;
            }
        }
        // A member of an odd size is followed by one byte of padding.
        if size % 2 == 1 {
            read_header(stream, &mut [0])?;
        }
    }
}

/// Returns a member's name: from its header's `field`, from the front of its `data` (BSD), or from `long_names` (GNU).
fn name(field: &[u8], long_names: &[u8], data: &mut dyn Read) -> Result<Vec<u8>, Problem> {
    if let Some(length) = field.strip_prefix(b"#1/").and_then(|digits| number(digits, 10)) {
        return read_metadata(data, length);
    }
    let name = match field.strip_prefix(b"/").and_then(|digits| number(digits, 10)) {
        Some(start) => long_names
            .get(start as usize..)
            .and_then(|names| names.split(|byte| matches!(byte, b'\n' | 0)).next())
            .ok_or_else(bad_header)?,
        None => field,
    };
    Ok(name.strip_suffix(b"/").unwrap_or(name).to_vec())
}

fn bad_header() -> Problem {
    Problem::damaged("a member has no valid header")
}
