//! A file that several threads read at once.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// A buffered reader of a file. Each clone has a position of its own.
pub(super) struct SharedFile(BufReader<Position>);

#[derive(Clone)]
struct Position {
    file: Arc<File>,
    length: u64,
    offset: u64,
}

impl SharedFile {
    pub(super) fn new(file: File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self::at(Position { file: Arc::new(file), length, offset: 0 }))
    }

    fn at(position: Position) -> Self {
        Self(BufReader::with_capacity(64 << 10, position))
    }

    fn offset(&self) -> u64 {
        self.0.get_ref().offset - self.0.buffer().len() as u64
    }
}

impl Clone for SharedFile {
    fn clone(&self) -> Self {
        Self::at(Position { offset: self.offset(), ..self.0.get_ref().clone() })
    }
}

impl Read for SharedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Seek for SharedFile {
    /// A relative seek keeps the buffer, which most often holds the next member already.
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let offset = self.offset();
        let target = target_of(to, offset, self.0.get_ref().length)?;
        self.0.seek_relative(target.checked_signed_diff(offset).ok_or(io::ErrorKind::InvalidInput)?)?;
        Ok(target)
    }
}

impl Read for Position {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl Seek for Position {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.offset = target_of(to, self.offset, self.length)?;
        Ok(self.offset)
    }
}

fn target_of(to: SeekFrom, offset: u64, length: u64) -> io::Result<u64> {
    match to {
        SeekFrom::Start(target) => Some(target),
        SeekFrom::Current(step) => offset.checked_add_signed(step),
        SeekFrom::End(step) => length.checked_add_signed(step),
    }
    .ok_or_else(|| io::ErrorKind::InvalidInput.into())
}
