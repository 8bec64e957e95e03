//! Reads tar archives: ustar, GNU and pax.
//!
//! The `tar` crate decodes the fixed header. The walk from header to header is done here, because the
//! crate's own knows no pax sparse files, loses pax values that hold a newline, and reads a long name
//! of any size into memory.

mod blocks;
mod extensions;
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
use crate::tree::FileAttributes;

pub(super) fn read(stream: &mut dyn BufRead, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let mut header = Header::new_old();
    let mut extensions = Extensions::default();
    let mut is_first = true;
    loop {
        unpacker.interrupt.check()?;
        let block = read_header(stream, header.as_mut_bytes())?;
        // Some writers leave out the blocks of zeros at the end, but an empty file is no archive.
        if block.iter().all(|byte| *byte == 0) && !(is_first && block.is_empty()) {
            return if extensions.is_pending {
                Err(Problem::damaged("the last member is missing"))
            } else {
                Ok(())
            };
        }
        let length = block.len();
        if length < BLOCK_SIZE || !has_valid_checksum(&header) {
            let head = &header.as_bytes()[..length];
            return Err(if is_first {
                wrong_format("a tar file", head)
            } else {
                Problem::damaged("a member has no valid header")
            });
        }
        is_first = false;
        let size = read_entry(&header, &mut extensions, stream, unpacker)?;
        skip_padding(stream, size)?;
    }
}

/// Reads what follows a header, and returns its size.
fn read_entry(
    header: &Header,
    extensions: &mut Extensions,
    stream: &mut dyn BufRead,
    unpacker: &mut Unpacker,
) -> Result<u64, Problem> {
    // Some writers leave the size of a folder blank.
    let blank = header.as_old().size.iter().all(|byte| matches!(byte, 0 | b' '));
    let size = if blank { 0 } else { header.entry_size().map_err(Problem::damaged)? };
    match header.entry_type().as_byte() {
        b'L' => extensions.name = Some(until_nul(read_metadata(stream, size)?)),
        b'K' => extensions.link_target = Some(until_nul(read_metadata(stream, size)?)),
        b'x' | b'X' => extensions.add_pax_records(&read_metadata(stream, size)?)?,
        // A global header, or the label of a volume.
        b'g' | b'V' => return read_metadata(stream, size).map(|_| size),
        _ => {
            let extensions = std::mem::take(extensions);
            return read_member(header, extensions.size.unwrap_or(size), extensions, stream, unpacker);
        }
    }
    extensions.is_pending = true;
    Ok(size)
}

fn read_member(
    header: &Header,
    size: u64,
    extensions: Extensions,
    stream: &mut dyn BufRead,
    unpacker: &mut Unpacker,
) -> Result<u64, Problem> {
    let Extensions { name, link_target, modified, mut sparse, .. } = extensions;
    let name = sparse.name.take().or(name).map_or_else(|| header.path_bytes(), Into::into);
    let target = || link_target.map(Into::into).or_else(|| header.link_name_bytes()).unwrap_or_default();
    let kind = header.entry_type().as_byte();
    if kind == b'S' {
        sparse.add_gnu_map(header, stream)?;
    }
    // No data follows these three, whatever size they claim.
    match kind {
        b'1' => return unpacker.hard_link(&name, &target()).map(|()| 0),
        b'2' => return unpacker.link(&name, &target()).map(|()| 0),
        b'5' => return unpacker.layout.add_folder(&name).map(|()| 0),
        _ => {}
    }
    let mut data = Read::take(stream, size);
    let modified = modified.or_else(|| header.mtime().ok().map(Duration::from_secs));
    let attributes = FileAttributes::new(header.mode().unwrap_or(PLAIN_MODE), modified);
    if name.ends_with(b"/") {
        unpacker.layout.add_folder(&name)?;
        unpacker.skip(&mut data)?;
    } else if let Some(real_size) = sparse.real_size {
        unpacker.file(&name, attributes, real_size, &mut buffered(sparse.expand(&mut data)?))?;
    } else {
        // As in Bazel, a device or a pipe becomes an empty file.
        unpacker.file(&name, attributes, size, &mut data)?;
    }
    if data.limit() == 0 {
        Ok(size)
    } else {
        Err(Problem::damaged("a member does not have the size that it claims"))
    }
}

/// The sum of the header's bytes, its own field taken as spaces. Old writers summed signed bytes.
fn has_valid_checksum(header: &Header) -> bool {
    let sum = |value: fn(u8) -> i32| {
        let of = |bytes: &[u8]| bytes.iter().map(|byte| value(*byte)).sum::<i32>();
        of(header.as_bytes()) - of(&header.as_old().cksum) + of(b"        ")
    };
    header.cksum().is_ok_and(|stated| {
        stated.cast_signed() == sum(i32::from)
            || stated.cast_signed() == sum(|byte| byte.cast_signed().into())
    })
}
