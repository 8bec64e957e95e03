//! Looks for a path in the files of a tree, where it can while they are read for another reason.

use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use memchr::memmem::Finder;

/// A search for one path, over any number of files and threads.
pub(crate) struct Search {
    finder: Finder<'static>,
    is_found: AtomicBool,
}

impl Search {
    pub(crate) fn for_path(path: &Path) -> Self {
        Self {
            finder: Finder::new(path.as_os_str().as_bytes()).into_owned(),
            is_found: AtomicBool::new(false),
        }
    }

    pub(crate) fn is_found(&self) -> bool {
        self.is_found.load(Ordering::Relaxed)
    }
}

/// Passes on what it reads, and shows it to each search.
pub(super) struct Searching<'a, R> {
    reader: R,
    searches: &'a [Search],
    /// The end of what was read before, since a match may span two reads.
    overlap: Vec<u8>,
}

impl<'a, R> Searching<'a, R> {
    pub(super) fn new(reader: R, searches: &'a [Search]) -> Self {
        Self { reader, searches, overlap: Vec::new() }
    }
}

impl<R: Read> Read for Searching<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        let chunk = &buffer[..count];
        let longest = self.searches.iter().map(|search| search.finder.needle().len()).max().unwrap_or(0);
        self.overlap.extend(&chunk[..longest.min(count)]);
        for search in self.searches.iter().filter(|search| !search.is_found()) {
            if search.finder.find(chunk).or_else(|| search.finder.find(&self.overlap)).is_some() {
                search.is_found.store(true, Ordering::Relaxed);
            }
        }
        if count > longest {
            self.overlap.extend(&chunk[longest.max(count - longest)..]);
        }
        self.overlap.drain(..self.overlap.len().saturating_sub(longest));
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_found_however_the_reads_fall() {
        for (text, expected) in [("........../a/b....", true), ("/a/.b...../a/../a/", false)] {
            for size in 1..=text.len() {
                let searches = [Search::for_path(Path::new("/a/b"))];
                let mut reader = Searching::new(text.as_bytes(), &searches);
                while reader.read(&mut vec![0; size]).unwrap() > 0 {}
                assert_eq!(searches[0].is_found(), expected, "{text} in reads of {size}");
            }
        }
    }
}
