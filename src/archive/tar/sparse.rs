//! Sparse files, which store only their data and a map of where it goes: in GNU's old form, and in its
//! pax forms 0.0, 0.1 and 1.0.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::blocks::skip_padding;
use crate::archive::error::Problem;
use crate::archive::member_data::{MAX_METADATA_SIZE, number};

const MAX_MAP_LENGTH: usize = MAX_METADATA_SIZE as usize / size_of::<u64>();

#[derive(Default)]
pub(super) struct Sparse {
    pub(super) name: Option<Vec<u8>>,
    /// This is `None` for a member that is not sparse.
    pub(super) real_size: Option<u64>,
    /// The offset and the length of each piece of data, in turn.
    map: Vec<u64>,
    /// Form 1.0 has the map in front of the data.
    map_is_in_data: bool,
}

/// The file with its holes filled.
pub(super) struct Expanded<'a> {
    data: &'a mut dyn BufRead,
    pieces: VecDeque<Range<u64>>,
    position: u64,
    size: u64,
}

impl Sparse {
    /// Takes in one `GNU.sparse.<key>` record. Returns `None` if its value is invalid.
    pub(super) fn add_pax_record(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        match key {
            b"name" => self.name = Some(value.to_vec()),
            b"size" | b"realsize" => self.real_size = Some(number(value, 10)?),
            b"major" => self.map_is_in_data = value != b"0",
            b"map" | b"offset" | b"numbytes" => {
                value.split(|byte| *byte == b',').try_for_each(|digits| self.push(number(digits, 10)?))?;
            }
            _ => {}
        }
        Some(())
    }

    /// Reads the map in an old GNU header, and in the blocks that continue it.
    pub(super) fn add_gnu_map(&mut self, header: &Header, stream: &mut dyn Read) -> Result<(), Problem> {
        let header = header.as_gnu().ok_or_else(bad_map)?;
        self.real_size = Some(header.real_size().map_err(Problem::damaged)?);
        self.add_gnu_pieces(&header.sparse).ok_or_else(bad_map)?;
        let mut continues = header.is_extended();
        while continues {
            let mut block = GnuExtSparseHeader::new();
            stream.read_exact(block.as_mut_bytes()).map_err(Problem::damaged)?;
            self.add_gnu_pieces(&block.sparse).ok_or_else(bad_map)?;
            continues = block.is_extended();
        }
        Ok(())
    }

    /// Returns a reader of the whole file, which puts zeros between the pieces in `data`.
    pub(super) fn expand(mut self, data: &mut dyn BufRead) -> Result<Expanded<'_>, Problem> {
        if self.map_is_in_data {
            let length = self.read_map(data).ok_or_else(bad_map)?;
            skip_padding(data, length)?;
        }
        let size = self.real_size.unwrap_or(0);
        let mut pieces = VecDeque::new();
        let mut end = 0;
        for &[offset, length] in self.map.as_chunks().0 {
            end = offset
                .checked_add(length)
                .filter(|next| end <= offset && *next <= size)
                .ok_or_else(bad_map)?;
            pieces.push_back(offset..end);
        }
        Ok(Expanded { data, pieces, position: 0, size })
    }

    fn add_gnu_pieces(&mut self, pieces: &[GnuSparseHeader]) -> Option<()> {
        pieces.iter().filter(|piece| !piece.is_empty()).try_for_each(|piece| {
            self.push(piece.offset().ok()?)?;
            self.push(piece.length().ok()?)
        })
    }

    /// Reads a count and then that many pairs, one number on a line. Returns the bytes read.
    fn read_map(&mut self, data: &mut dyn BufRead) -> Option<u64> {
        let mut text = Read::take(data, MAX_METADATA_SIZE);
        let mut next = || {
            let mut line = Vec::new();
            text.read_until(b'\n', &mut line).ok().and_then(|_| number(&line, 10))
        };
        for _ in 0..next()?.checked_mul(2)? {
            self.push(next()?)?;
        }
        Some(MAX_METADATA_SIZE - text.limit())
    }

    /// Adds a number to the map. Returns `None` if the map is too long.
    fn push(&mut self, number: u64) -> Option<()> {
        (self.map.len() < MAX_MAP_LENGTH).then(|| self.map.push(number))
    }
}

impl Read for Expanded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.pieces.pop_front_if(|piece| piece.end <= self.position).is_some() {}
        let piece = self.pieces.front().cloned().unwrap_or(self.size..self.size);
        let count = if self.position < piece.start {
            io::repeat(0).take(piece.start - self.position).read(buffer)?
        } else {
            Read::take(&mut *self.data, piece.end - self.position).read(buffer)?
        };
        self.position += count as u64;
        Ok(count)
    }
}

fn bad_map() -> Problem {
    Problem::damaged("a sparse file has no valid map")
}
