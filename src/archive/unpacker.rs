//! Takes an archive's members in order, and gets their files written while the next are decompressed.

use std::io::BufRead;
use std::mem;
use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::error::Problem;
use super::layout::{Layout, Unpacked};
use super::member_data::{Length, MemberData};
use super::output::{NewFile, Output};
use super::placement::parent;
use crate::interrupt::Interrupt;
use crate::tasks::{self, Helpers};
use crate::tree::FileAttributes;

/// A file up to this size is handed to a helper whole. A larger one passes through in chunks.
const MAX_BATCHED_FILE_SIZE: u64 = 1 << 20;
/// A job has about this many bytes, unless it is one larger file.
const JOB_SIZE: u64 = 256 << 10;
const CHUNKS_IN_FLIGHT: usize = 16;

pub(super) struct Unpacker<'scope, 'env> {
    pub(super) layout: Layout<'env>,
    pub(super) helpers: Helpers<'scope, 'env, Problem>,
    pub(super) interrupt: &'env Interrupt,
    batch: Batch,
}

/// Small files that one thread will write.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    files: Vec<(Vec<u8>, FileAttributes, Range<usize>)>,
}

impl<'scope, 'env> Unpacker<'scope, 'env> {
    pub(super) fn new(
        layout: Layout<'env>,
        helpers: Helpers<'scope, 'env, Problem>,
        interrupt: &'env Interrupt,
    ) -> Self {
        Self { layout, helpers, interrupt, batch: Batch::default() }
    }

    /// Unpacks a file, unless it is stripped away. It reads `reader` to its end, which must come after `size` bytes.
    pub(super) fn file(
        &mut self,
        name: &[u8],
        mode: u32,
        modified: Option<Duration>,
        size: u64,
        reader: &mut dyn BufRead,
    ) -> Result<(), Problem> {
        let contents = MemberData { reader, length: Length::Exactly(size), interrupt: self.interrupt };
        match self.layout.admit(name, size)? {
            Some(path) => self.write(path, mode, modified, contents),
            None => contents.skip(),
        }
    }

    /// Unpacks a file of a format to which no stripping applies.
    pub(super) fn unstripped_file(
        &mut self,
        name: &[u8],
        mode: u32,
        modified: Option<Duration>,
        length: Length,
        reader: &mut dyn BufRead,
    ) -> Result<(), Problem> {
        self.layout.count(length.known().unwrap_or(0))?;
        let path = self.layout.placement.place_whole(name)?;
        self.layout.create_parents(&path)?;
        self.write(path, mode, modified, MemberData { reader, length, interrupt: self.interrupt })
    }

    pub(super) fn link(&mut self, name: &[u8], target: &[u8]) -> Result<(), Problem> {
        let Some(path) = self.layout.admit(name, 0)? else { return Ok(()) };
        self.layout.add_link(path, target)
    }

    pub(super) fn hard_link(&mut self, name: &[u8], target: &[u8]) -> Result<(), Problem> {
        let Some(path) = self.layout.admit(name, 0)? else { return Ok(()) };
        self.wait_for_earlier_file(&path)?;
        self.layout.add_hard_link(path, target)
    }

    /// Reads `reader` to its end, and discards the bytes.
    pub(super) fn skip(&self, reader: &mut dyn BufRead) -> Result<(), Problem> {
        MemberData { reader, length: self.any_length(), interrupt: self.interrupt }.skip()
    }

    pub(super) fn any_length(&self) -> Length {
        Length::AtMost(self.layout.limits.max_size)
    }

    pub(super) fn finish(mut self) -> Result<Unpacked, Problem> {
        self.finish_pending_writes()?;
        self.layout.finish()
    }

    /// Writes a file on this thread while the archive is small. After that, small files go to other threads in batches,
    /// and large ones in chunks.
    fn write(
        &mut self,
        path: Vec<u8>,
        mode: u32,
        modified: Option<Duration>,
        contents: MemberData,
    ) -> Result<(), Problem> {
        self.wait_for_earlier_file(&path)?;
        let attributes = self.layout.attributes(mode, modified);
        self.layout.add_file(&path, attributes);
        let size = contents.length.known();
        if !self.helpers.has_any() && (self.layout.is_worth_threads() || size.is_none()) {
            self.helpers.recruit();
        }
        if !self.helpers.has_any() {
            return self.layout.output.write_file(&path, attributes, contents);
        }
        let Some(size) = size.filter(|size| *size <= MAX_BATCHED_FILE_SIZE) else {
            return write_on_second_thread(self.layout.output.create_file(&path, attributes)?, contents);
        };
        if self.batch.ends_before(&path, size) {
            self.helpers.recruit();
            self.submit_batch()?;
        }
        self.batch.add(path, attributes, size, contents)
    }

    /// Waits for the pending writes if one of them may be to `path`, since the last member of a name must win.
    fn wait_for_earlier_file(&mut self, path: &[u8]) -> Result<(), Problem> {
        if self.layout.has_file(path) { self.finish_pending_writes() } else { Ok(()) }
    }

    /// Waits until all files so far are written, and then creates the hard links to them.
    fn finish_pending_writes(&mut self) -> Result<(), Problem> {
        self.submit_batch()?;
        self.helpers.finish()?;
        self.layout.create_hard_links()
    }

    fn submit_batch(&mut self) -> Result<(), Problem> {
        let batch = mem::take(&mut self.batch);
        let output = self.layout.output;
        self.helpers.run(move || batch.write(output))
    }
}

/// Returns whether a job of so many `files`, ending with `last`, should leave `next` to another job. `bytes` includes
/// `next`. Jobs end between directories if they can, since threads that share a directory wait for each other.
pub(super) fn job_is_full(files: usize, bytes: u64, last: &[u8], next: &[u8]) -> bool {
    bytes > JOB_SIZE || files >= 256 || (files >= 32 && parent(last) != parent(next))
}

impl Batch {
    /// Returns whether the batch is too full to take the file `next`, of `size` bytes.
    fn ends_before(&self, next: &[u8], size: u64) -> bool {
        let bytes = self.bytes.len() as u64 + size;
        self.files.last().is_some_and(|(last, ..)| job_is_full(self.files.len(), bytes, last, next))
    }

    fn add(
        &mut self,
        path: Vec<u8>,
        attributes: FileAttributes,
        size: u64,
        contents: MemberData,
    ) -> Result<(), Problem> {
        if self.files.is_empty() {
            // A batch allocates once, and mostly the same size, so the allocator can reuse the memory.
            self.bytes.reserve_exact(size.max(JOB_SIZE) as usize);
        }
        let start = self.bytes.len();
        contents.for_each_chunk(|chunk| {
            self.bytes.extend_from_slice(chunk);
            Ok(())
        })?;
        self.files.push((path, attributes, start..self.bytes.len()));
        Ok(())
    }

    fn write(self, output: &Output) -> Result<(), Problem> {
        for (path, attributes, range) in self.files {
            let mut file = output.create_file(&path, attributes)?;
            file.write(&self.bytes[range])?;
            file.finish()?;
        }
        Ok(())
    }
}

/// Decompresses on this thread, and hashes and writes on another.
fn write_on_second_thread(mut file: NewFile, contents: MemberData) -> Result<(), Problem> {
    let (sender, chunks) = crossbeam_channel::bounded::<Vec<u8>>(CHUNKS_IN_FLIGHT);
    thread::scope(|scope| {
        let write =
            move || chunks.into_iter().try_for_each(|chunk| file.write(&chunk)).and_then(|()| file.finish());
        let writer = thread::Builder::new().spawn_scoped(scope, write).map_err(Problem::Disk)?;
        // Sending fails only once the writer has, and its error comes first.
        let read =
            contents.for_each_chunk(move |chunk| sender.send(chunk.to_vec()).map_err(Problem::damaged));
        tasks::join(writer).and(read)
    })
}
