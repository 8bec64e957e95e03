//! Decompresses one member of a zip, and checks it against its checksum.

use std::fs::File;
use std::io::{self, BufRead, Read};

use flate2::CrcReader;

use super::directory::{Entry, number, read_at};
use super::section::Section;
use crate::archive::error::{Problem, for_message};
use crate::archive::member_data::buffered_for;

const HEADER_SIGNATURE: &[u8] = b"PK\x03\x04";
const HEADER_SIZE: usize = 30;

pub(super) const STORED: u16 = 0;
pub(super) const DEFLATE: u16 = 8;
const DEFLATE64: u16 = 9;
const BZIP2: u16 = 12;

/// Calls `read` with the member's bytes, which it must read to their end. An error names `path`.
pub(super) fn read<T>(
    file: &File,
    path: &[u8],
    entry: &Entry,
    read: impl FnOnce(&mut dyn BufRead) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let result = open(file, entry).and_then(|contents| {
        let mut contents = buffered_for(entry.size, CrcReader::new(contents));
        let value = read(&mut contents)?;
        if contents.get_ref().crc().sum() == entry.crc {
            Ok(value)
        } else {
            Err(Problem::damaged("its checksum is wrong"))
        }
    });
    result.map_err(|problem| match problem {
        Problem::Damaged(reason) => Problem::Damaged(format!("{}: {reason}", for_message(path))),
        Problem::Unsupported(reason) => Problem::Unsupported(format!("{}: {reason}", for_message(path))),
        problem => problem,
    })
}

/// Returns a reader of the member's decompressed bytes.
fn open<'a>(file: &'a File, entry: &Entry) -> Result<Box<dyn Read + 'a>, Problem> {
    if entry.is_encrypted {
        return Err(Problem::Unsupported("it is encrypted".to_owned()));
    }
    let header =
        read_at::<HEADER_SIZE>(file, entry.offset).filter(|header| header.starts_with(HEADER_SIGNATURE));
    let header = header.ok_or_else(|| Problem::damaged("it has no valid header"))?;
    let start = entry.offset + HEADER_SIZE as u64 + number(&header[26..28]) + number(&header[28..30]);
    let packed = Section::new(file, start, entry.packed_size);
    let buffered = |packed| buffered_for(entry.packed_size, packed);
    Ok(match entry.method {
        // Some writers mark an empty file as deflated, and store no bytes for it.
        _ if entry.size == 0 && entry.packed_size == 0 => Box::new(io::empty()),
        STORED => Box::new(packed),
        DEFLATE => Box::new(flate2::bufread::DeflateDecoder::new(buffered(packed))),
        DEFLATE64 => Box::new(deflate64::Deflate64Decoder::with_buffer(buffered(packed))),
        BZIP2 => Box::new(bzip2::bufread::BzDecoder::new(buffered(packed))),
        method => {
            return Err(Problem::Unsupported(format!("the compression method {method} is not supported")));
        }
    })
}
