//! Reads the bytes of one member.

use std::io::{self, BufRead, BufReader, Read};

use super::error::Problem;
use crate::interrupt::Interrupt;

/// The mode of a file whose format stores none.
pub(super) const PLAIN_MODE: u32 = 0o644;
/// The most that a member's name, link target or other metadata may take.
pub(super) const MAX_METADATA_SIZE: u64 = 16 << 20;
const BUFFER_SIZE: usize = 128 << 10;

pub(super) fn buffered<R: Read>(reader: R) -> BufReader<R> {
    BufReader::with_capacity(BUFFER_SIZE, reader)
}

/// Buffers `reader`, with a buffer no larger than `size` bytes need.
pub(super) fn buffered_for<R: Read>(size: u64, reader: R) -> BufReader<R> {
    BufReader::with_capacity(size.clamp(1, BUFFER_SIZE as u64) as usize, reader)
}

/// How long a member's contents must turn out to be.
#[derive(Clone, Copy)]
pub(super) enum Length {
    Exactly(u64),
    /// The length is not known, and may be anything up to this limit.
    AtMost(u64),
}

impl Length {
    pub(super) fn known(self) -> Option<u64> {
        match self {
            Self::Exactly(size) => Some(size),
            Self::AtMost(_) => None,
        }
    }
}

/// A reader that ends where the member does.
pub(super) struct MemberData<'a> {
    pub(super) reader: &'a mut dyn BufRead,
    pub(super) length: Length,
    pub(super) interrupt: &'a Interrupt,
}

impl MemberData<'_> {
    /// Passes the member's bytes to `take`, chunk by chunk. Fails if there are more or fewer than there should be.
    pub(super) fn for_each_chunk(
        self,
        mut take: impl FnMut(&[u8]) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let mut total = 0;
        loop {
            self.interrupt.check()?;
            let chunk = match self.reader.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                chunk => chunk.map_err(Problem::reading)?,
            };
            let count = chunk.len();
            total += count as u64;
            match self.length {
                Length::Exactly(size) if total > size || (count == 0 && total < size) => {
                    return Err(Problem::damaged(format!(
                        "a member does not have the {size} bytes that it claims"
                    )));
                }
                Length::AtMost(limit) if total > limit => return Err(Problem::TooLarge(limit)),
                _ if count == 0 => return Ok(()),
                _ => take(chunk)?,
            }
            self.reader.consume(count);
        }
    }

    pub(super) fn skip(self) -> Result<(), Problem> {
        self.for_each_chunk(|_| Ok(()))
    }
}

/// Reads `size` bytes that describe a member, and that have to be held in memory.
pub(super) fn read_metadata(reader: &mut dyn Read, size: u64) -> Result<Vec<u8>, Problem> {
    if size > MAX_METADATA_SIZE {
        return Err(Problem::damaged(format!(
            "a member has a header of over {} MiB",
            MAX_METADATA_SIZE >> 20
        )));
    }
    let mut bytes = vec![0; size as usize];
    reader.read_exact(&mut bytes).map_err(Problem::reading)?;
    Ok(bytes)
}

/// Reads as much of a fixed-size header as there is before the end.
pub(super) fn read_header<'a>(reader: &mut dyn Read, header: &'a mut [u8]) -> Result<&'a [u8], Problem> {
    let mut filled = 0;
    while filled < header.len() {
        match reader.read(&mut header[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(Problem::reading(error)),
        }
    }
    Ok(&header[..filled])
}

/// Parses a number that a header spells in digits, with or without spaces around it.
pub(super) fn number(digits: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(digits.trim_ascii()).ok()?, radix).ok()
}

/// The bytes before the first NUL.
pub(super) fn until_nul(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.truncate(bytes.iter().position(|byte| *byte == 0).unwrap_or(bytes.len()));
    bytes
}
