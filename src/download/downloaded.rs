//! A download that is complete and verified.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fs_err::os::unix::fs::OpenOptionsExt;

use crate::closing::close;
use crate::digest::Checksum;
use crate::inputs::DownloadRecord;

/// Identifies one attempt at a download, which has a file of its own. A resumed transfer is the same attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attempt(pub(super) u64);

/// This holds the file open, which keeps it from being evicted.
#[derive(Clone)]
pub(crate) struct Downloaded {
    pub(super) file: Arc<File>,
    /// This is `None` if the file came from the cache.
    pub(super) attempt: Option<Attempt>,
    pub(super) record: DownloadRecord,
}

impl Downloaded {
    /// Returns the checksum that the rule gave, or else the SHA-256.
    pub(crate) fn checksum(&self) -> &Checksum {
        &self.record.checksum
    }

    pub(crate) fn size(&self) -> u64 {
        self.record.size
    }

    pub(crate) fn came_from(&self, attempt: &Attempt) -> bool {
        self.attempt == Some(*attempt)
    }

    pub(crate) fn record(&self) -> DownloadRecord {
        self.record.clone()
    }

    /// Opens the file anew, so that each rule that shares this download reads with an offset of its own.
    pub(crate) fn open(&self) -> io::Result<File> {
        // The file in the cache may have been replaced by now, and a transfer outside the cache has no path.
        let identity = |file: &File| file.metadata().map(|metadata| (metadata.dev(), metadata.ino())).ok();
        match path_of(&self.file).and_then(File::open) {
            Ok(file) if identity(&file) == identity(&self.file) => Ok(file),
            _ => self.private_copy(),
        }
    }

    /// Replaces `path` with a copy. On Linux, `io::copy` shares blocks where the file system can. `reflink-copy` does
    /// not serve, since it takes a path, which this file may lack.
    pub(crate) fn copy_to(&self, path: &Path, executable: bool) -> io::Result<()> {
        let mut options = fs_err::OpenOptions::new();
        options.write(true).create_new(true).mode(if executable { 0o777 } else { 0o666 });
        let mut target = match options.open(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fs_err::remove_file(path).and_then(|()| options.open(path))
            }
            result => result,
        }?;
        io::copy(&mut self.open()?, target.file_mut())?;
        close(target.into_file())
    }

    fn private_copy(&self) -> io::Result<File> {
        let mut copy = tempfile::tempfile()?;
        let mut buffer = vec![0; 1 << 20];
        let mut offset = 0;
        while let count @ 1.. = self.file.read_at(&mut buffer, offset)? {
            copy.write_all(&buffer[..count])?;
            offset += count as u64;
        }
        copy.rewind().map(|()| copy)
    }
}

#[cfg(not(target_vendor = "apple"))]
fn path_of(file: &File) -> io::Result<PathBuf> {
    Ok(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file)).into())
}

#[cfg(target_vendor = "apple")]
fn path_of(file: &File) -> io::Result<PathBuf> {
    use std::os::unix::ffi::OsStringExt;
    Ok(std::ffi::OsString::from_vec(rustix::fs::getpath(file)?.into_bytes()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reader_starts_at_the_start() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"payload").unwrap();
        let checksum = crate::digest::Digest::of("payload").into();
        let record =
            DownloadRecord { urls: vec![], checksum, pinned: true, canonical_id: String::new(), size: 7 };
        let downloaded = Downloaded { file: Arc::new(file), attempt: None, record };
        for reader in [downloaded.open(), downloaded.open(), downloaded.private_copy()] {
            assert_eq!(io::read_to_string(reader.unwrap()).unwrap(), "payload");
        }
    }
}
