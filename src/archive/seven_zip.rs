//! Reads 7z archives. As in Bazel, modes and links are not restored.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use sevenz_rust2::{ArchiveEntry, ArchiveReader, Password};

use super::compression::MAX_DICTIONARY_LOG;
use super::error::Problem;
use super::format::wrong_format;
use super::member_data::{PLAIN_MODE, buffered, buffered_for};
use super::unpacker::Unpacker;
use crate::tree::FileAttributes;

/// From 1601, where 7z starts to count, to 1970.
const UNIX_EPOCH: Duration = Duration::from_secs(11_644_473_600);

pub(super) fn read(file: File, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let limit_in_kib = 1 << (MAX_DICTIONARY_LOG - 10);
    let mut archive = ArchiveReader::new_with_memory_limit(buffered(file), Password::empty(), limit_in_kib)
        .map_err(problem)?;
    // Its threads would hold whole blocks in memory.
    archive.set_thread_count(1);
    let mut failure = None;
    let result = archive.for_each_entries(|entry, contents| {
        failure = add(entry, contents, unpacker).err();
        if failure.is_some() { Err(sevenz_rust2::Error::Other("stopped".into())) } else { Ok(true) }
    });
    failure.map_or(result.map_err(problem), Err)
}

fn add(entry: &ArchiveEntry, contents: &mut dyn Read, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let name = entry.name.replace('\\', "/");
    if name.is_empty() {
        return Err(Problem::Unsupported("a member has no name".to_owned()));
    }
    if entry.is_directory {
        return unpacker.layout.add_folder(name.as_bytes());
    }
    let since_1601 = Duration::from_micros(u64::from(entry.last_modified_date) / 10);
    let modified = since_1601.checked_sub(UNIX_EPOCH).filter(|_| entry.has_last_modified_date);
    let mut contents = buffered_for(entry.size, contents);
    unpacker.file(name.as_bytes(), FileAttributes::new(PLAIN_MODE, modified), entry.size, &mut contents)
}

fn problem(error: sevenz_rust2::Error) -> Problem {
    use sevenz_rust2::Error::{BadSignature, PasswordRequired, UnsupportedCompressionMethod};
    match error {
        BadSignature(head) => wrong_format("a 7z archive", &head),
        PasswordRequired => Problem::Unsupported("it is encrypted".to_owned()),
        UnsupportedCompressionMethod(method) => {
            Problem::Unsupported(format!("the method {method} is not supported"))
        }
        error => Problem::damaged(error),
    }
}
