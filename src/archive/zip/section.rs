//! Reads a part of a file that other threads read too.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

pub(super) struct Section<'a> {
    file: &'a File,
    position: u64,
    left: u64,
}

impl<'a> Section<'a> {
    pub(super) fn new(file: &'a File, position: u64, length: u64) -> Self {
        Self { file, position, left: length }
    }
}

impl Read for Section<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.left.min(buffer.len() as u64) as usize;
        let count = if wanted == 0 { 0 } else { self.file.read_at(&mut buffer[..wanted], self.position)? };
        self.position += count as u64;
        self.left -= count as u64;
        Ok(count)
    }
}
