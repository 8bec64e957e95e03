//! Reads tar archives: ustar, GNU and pax.
//!
//! The walk from header to header is done here, because that of the `tar` crate knows no pax sparse files, loses
//! pax values that hold a newline, and reads a long name of any size into memory.

mod blocks;
mod extensions;
mod header;
mod sparse;

use std::io::{BufRead, Read};
use std::time::Duration;

use tar::Header;

use self::blocks::{BLOCK_SIZE, skip_padding};
use self::extensions::Extensions;
use super::error::Problem;
use super::format::wrong_format;
use super::member_data::{PLAIN_MODE, buffered, read_header, read_metadata, until_nul};
use super::unpacker::Unpacker;

struct Reader<'a, 'scope, 'env> {
    stream: &'a mut dyn BufRead,
    unpacker: &'a mut Unpacker<'scope, 'env>,
    /// What is known of the next member.
    extensions: Extensions,
    /// The time that a global header gives all later members.
    global_time: Option<Duration>,
}

pub(super) fn read(stream: &mut dyn BufRead, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let mut reader = Reader { stream, unpacker, extensions: Extensions::default(), global_time: None };
    let mut header = Header::new_old();
    let mut last_kind = None;
    loop {
        reader.unpacker.interrupt.check()?;
        let block = read_header(reader.stream, header.as_mut_bytes())?;
        // Some writers leave out the blocks of zeros at the end, but an empty file is no archive.
        let is_empty_file = last_kind.is_none() && block.is_empty();
        if block.iter().all(|byte| *byte == 0) && !is_empty_file {
            if last_kind == Some(b'g') {
                reader.note_unlike_bazel("a global header that no member follows");
            }
            return if reader.extensions.is_pending {
                Err(Problem::damaged("the last member is missing"))
            } else {
                Ok(())
            };
        }
        let length = block.len();
        if length < BLOCK_SIZE || !header::has_valid_checksum(&header) {
            return Err(match last_kind {
                None => wrong_format("a tar file", &header.as_bytes()[..length]),
                Some(_) => bad_header(),
            });
        }
        last_kind = Some(header.entry_type().as_byte());
        let size = reader.read_entry(&header)?;
        skip_padding(reader.stream, size)?;
    }
}

impl Reader<'_, '_, '_> {
    /// Reads what follows a header, and returns its size.
    fn read_entry(&mut self, header: &Header) -> Result<u64, Problem> {
        if !header::has_valid_numbers(header) {
            self.note_unlike_bazel("a header with an invalid number");
        }
        let size = header::numeric(&header.as_old().size).or_else(|| header.entry_size().ok());
        let size = size.ok_or_else(bad_header)?;
        let kind = header.entry_type().as_byte();
        if !b"LKxXgV".contains(&kind) {
            let extensions = std::mem::take(&mut self.extensions);
            return self.read_member(header, extensions.size.unwrap_or(size), extensions);
        }
        let data = read_metadata(self.stream, size)?;
        let findings = &mut self.unpacker.layout.findings;
        match kind {
            b'L' => self.extensions.set_name(until_nul(data), findings),
            b'K' => self.extensions.set_link_target(until_nul(data), findings),
            b'g' => {
                let mut global = Extensions::default();
                let is_valid = global.add_pax_records(&data, findings).is_ok();
                if !is_valid || global.name.is_some() || global.link_target.is_some() || global.size.is_some()
                {
                    findings.note_unlike_bazel("a global header with more than a time");
                }
                self.global_time = global.modified.or(self.global_time);
            }
            b'V' => findings.note_unlike_bazel("the label of a volume"),
            _ => self.extensions.add_pax_records(&data, findings)?,
        }
        self.extensions.is_pending |= !b"gV".contains(&kind);
        Ok(size)
    }

    /// Passes a file, directory or link to the unpacker, and returns the size of its data in the archive.
    fn read_member(&mut self, header: &Header, size: u64, extensions: Extensions) -> Result<u64, Problem> {
        let Extensions { name, link_target, modified, mut sparse, .. } = extensions;
        let name = sparse.name.take().or(name).unwrap_or_else(|| header::name(header));
        let target = || link_target.map(Into::into).or_else(|| header.link_name_bytes()).unwrap_or_default();
        let kind = header.entry_type().as_byte();
        if kind == b'5' {
            // No data follows a directory, whatever size it claims.
            return self.unpacker.layout.add_directory(&name).map(|()| 0);
        }
        if kind == b'S' {
            sparse.add_gnu_map(header, self.stream)?;
        }
        let unpacker = &mut *self.unpacker;
        let mut data = Read::take(&mut *self.stream, size);
        if name.ends_with(b"/") || matches!(kind, b'1' | b'2') {
            unpacker.layout.count_bytes(size)?;
            match kind {
                _ if name.ends_with(b"/") => unpacker.layout.add_directory(&name)?,
                b'1' => unpacker.hard_link(&name, &target())?,
                _ => unpacker.link(&name, &target())?,
            }
            if size > 0 && name.ends_with(b"/") {
                unpacker.layout.findings.note_unlike_bazel("a directory with data");
            }
            unpacker.skip(&mut data)?;
        } else {
            let stated_time = || header::numeric(&header.as_old().mtime).map(Duration::from_secs);
            let modified = modified.or(self.global_time).or_else(stated_time);
            if modified.is_none() {
                unpacker.layout.findings.note_unlike_bazel("a time before 1970");
            }
            let mode = header::numeric(&header.as_old().mode).map_or(PLAIN_MODE, |mode| mode as u32);
            match sparse.real_size {
                Some(size) => {
                    unpacker.file(&name, mode, modified, size, &mut buffered(sparse.expand(&mut data)?))?
                }
                // As in Bazel, a device or a pipe becomes an empty file.
                None => unpacker.file(&name, mode, modified, size, &mut data)?,
            }
        }
        if data.limit() == 0 {
            Ok(size)
        } else {
            Err(Problem::damaged("a member does not have the size that it claims"))
        }
    }

    fn note_unlike_bazel(&mut self, what: &str) {
        self.unpacker.layout.findings.note_unlike_bazel(what);
    }
}

fn bad_header() -> Problem {
    Problem::damaged("a member has no valid header")
}
