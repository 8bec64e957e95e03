//! Creates files, directories and links below one open directory. Many threads may do so at once.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RawMode};
use rustix::io::Errno;

use super::Form;
use super::error::{Problem, for_message};
use super::member_data::MemberData;
use crate::closing::close;
use crate::digest::Sha256;
use crate::tasks::lock;
use crate::tree::{FileAttributes, SealedFile};

/// A run of zeros of this length is left as a hole.
const MIN_HOLE_SIZE: usize = 32 << 10;

/// The directory that is unpacked into. The paths given to it must be relative, normalised, and free of `..`.
pub(super) struct Output {
    directory: File,
    form: Form,
    sealed_files: Mutex<Vec<SealedFile>>,
    names_found_taken: AtomicU64,
}

pub(super) struct NewFile<'a> {
    output: &'a Output,
    path: &'a [u8],
    attributes: FileAttributes,
    file: File,
    hasher: Option<Sha256>,
    size: u64,
    ends_in_hole: bool,
}

impl Output {
    pub(super) fn open(directory: &Path, form: Form) -> Result<Self, Problem> {
        let directory = fs_err::File::open(directory).map_err(Problem::Disk)?.into_file();
        Ok(Self { directory, form, sealed_files: Mutex::default(), names_found_taken: AtomicU64::new(0) })
    }

    /// Returns how often a name existed already. On a disk that ignores case, that happens more often than the archive
    /// repeats a name.
    pub(super) fn names_found_taken(&self) -> u64 {
        self.names_found_taken.load(Ordering::Relaxed)
    }

    pub(super) fn into_sealed_files(self) -> Vec<SealedFile> {
        std::mem::take(&mut lock(&self.sealed_files))
    }

    pub(super) fn create_directory(&self, path: &[u8]) -> Result<(), Problem> {
        match rustix::fs::mkdirat(&self.directory, path, Mode::from_raw_mode(0o777)) {
            Err(Errno::EXIST) if self.is_directory(path) => {
                self.names_found_taken.fetch_add(1, Ordering::Relaxed);
                Ok(())
            }
            Err(Errno::EXIST) => Err(Problem::Clash(for_message(path))),
            result => result.map_err(|error| Problem::writing(path, error)),
        }
    }

    pub(super) fn create_file<'a>(
        &'a self,
        path: &'a [u8],
        attributes: FileAttributes,
    ) -> Result<NewFile<'a>, Problem> {
        let (mode, hasher) = match self.form {
            Form::Sealed => (attributes.sealed().mode(), Some(Sha256::default())),
            Form::AsArchived => (attributes.mode(), None),
        };
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let create =
            || rustix::fs::openat(&self.directory, path, flags, Mode::from_raw_mode(mode as RawMode));
        let file = self.replacing(path, create).map_err(|error| Problem::writing(path, error))?.into();
        Ok(NewFile { output: self, path, attributes, file, hasher, size: 0, ends_in_hole: false })
    }

    pub(super) fn write_file(
        &self,
        path: &[u8],
        attributes: FileAttributes,
        contents: MemberData,
    ) -> Result<(), Problem> {
        let mut file = self.create_file(path, attributes)?;
        contents.for_each_chunk(|chunk| file.write(chunk))?;
        file.finish()
    }

    pub(super) fn create_hard_link(&self, path: &[u8], target: &[u8]) -> Result<(), Problem> {
        let create = || rustix::fs::linkat(&self.directory, target, &self.directory, path, AtFlags::empty());
        self.replacing(path, create).map_err(|error| Problem::writing(path, error))
    }

    /// Creates a symbolic link, in place of any file or empty directory. A path may lead out of the directory through
    /// it, so links must be created last.
    pub(super) fn create_link(&self, path: &[u8], target: &[u8]) -> Result<(), Problem> {
        let create = || rustix::fs::symlinkat(target, &self.directory, path);
        match self.replacing(path, create) {
            Err(Errno::ISDIR) => {
                rustix::fs::unlinkat(&self.directory, path, AtFlags::REMOVEDIR).and_then(|()| create())
            }
            result => result,
        }
        .map_err(|error| Problem::writing(path, error))
    }

    /// Runs `create`, and removes any file or link that is in its way. It fails if a directory is.
    fn replacing<T>(&self, path: &[u8], create: impl Fn() -> Result<T, Errno>) -> Result<T, Errno> {
        loop {
            match create() {
                Err(Errno::EXIST) => self.names_found_taken.fetch_add(1, Ordering::Relaxed),
                result => return result,
            };
            if self.is_directory(path) {
                return Err(Errno::ISDIR);
            }
            // Another thread may be doing the same, for another spelling of the name.
            match rustix::fs::unlinkat(&self.directory, path, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn is_directory(&self, path: &[u8]) -> bool {
        rustix::fs::statat(&self.directory, path, AtFlags::SYMLINK_NOFOLLOW)
            .is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Directory)
    }
}

impl NewFile<'_> {
    /// Appends a chunk. A long chunk of zeros is left as a hole.
    pub(super) fn write(&mut self, chunk: &[u8]) -> Result<(), Problem> {
        if let Some(hasher) = &mut self.hasher {
            hasher.update(chunk);
        }
        self.ends_in_hole = chunk.len() >= MIN_HOLE_SIZE && is_all_zeros(chunk);
        if !self.ends_in_hole {
            self.file.write_all_at(chunk, self.size).map_err(|error| Problem::writing(self.path, error))?;
        }
        self.size += chunk.len() as u64;
        Ok(())
    }

    /// Gives the file its final size, mode and time, and closes it.
    pub(super) fn finish(self) -> Result<(), Problem> {
        let path = self.path;
        self.complete().map_err(|error| Problem::writing(path, error))
    }

    fn complete(self) -> io::Result<()> {
        if self.ends_in_hole {
            self.file.set_len(self.size)?;
        }
        match self.hasher {
            Some(hasher) => {
                let sealed = SealedFile::finish(&self.file, hasher.finish(), self.attributes)?;
                lock(&self.output.sealed_files).push(sealed);
            }
            None => self.attributes.finish(&self.file)?,
        }
        close(self.file)
    }
}

fn is_all_zeros(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 1024] = [0; 1024];
    bytes.chunks(ZEROS.len()).all(|chunk| *chunk == ZEROS[..chunk.len()])
}
