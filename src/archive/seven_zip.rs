//! Reads 7z archives. As in Bazel, modes and links are not restored.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use sevenz_rust2::{ArchiveEntry, ArchiveReader, EncoderMethod, Password};

use super::error::{MAX_DICTIONARY_LOG, Problem};
use super::format::wrong_format;
use super::member_data::{PLAIN_MODE, buffered, buffered_for};
use super::unpacker::Unpacker;

/// The time from 1601, where 7z starts to count, to 1970.
const UNIX_EPOCH: Duration = Duration::from_secs(11_644_473_600);
/// Bazel's reader lacks these filters.
const UNKNOWN_TO_BAZEL: [&[u8]; 3] =
    [EncoderMethod::ID_BCJ2, EncoderMethod::ID_BCJ_ARM64, EncoderMethod::ID_BCJ_RISCV];

pub(super) fn read(file: File, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let limit_in_kib = 1 << (MAX_DICTIONARY_LOG - 10);
    let mut archive = ArchiveReader::new_with_memory_limit(buffered(file), Password::empty(), limit_in_kib)
        .map_err(problem)?;
    // The crate's threads would hold whole blocks in memory.
    archive.set_thread_count(1);
    let mut coders = archive.archive().blocks.iter().flat_map(|block| &block.coders);
    if coders.any(|coder| UNKNOWN_TO_BAZEL.contains(&coder.encoder_method_id())) {
        unpacker.layout.findings.note_unlike_bazel("a BCJ2, ARM64 or RISC-V filter");
    }
    let mut failure = None;
    let result = archive.for_each_entries(|entry, contents| {
        failure = add(entry, contents, unpacker).err();
        if failure.is_some() { Err(sevenz_rust2::Error::Other("stopped".into())) } else { Ok(true) }
    });
    match failure {
        Some(failure) => Err(failure),
        None => result.map_err(problem),
    }
}

/// Passes one member to the unpacker.
fn add(entry: &ArchiveEntry, contents: &mut dyn Read, unpacker: &mut Unpacker) -> Result<(), Problem> {
    let name = unpacker.layout.unicode_name(entry.name.clone().into_bytes(), true);
    if name.is_empty() {
        return Err(Problem::Unsupported("a member has no name".to_owned()));
    }
    if entry.is_directory {
        return unpacker.layout.add_directory(&name);
    }
    let since_1601 = Duration::from_millis(u64::from(entry.last_modified_date) / 10_000);
    let modified = if entry.has_last_modified_date { since_1601.checked_sub(UNIX_EPOCH) } else { None };
    if entry.has_last_modified_date && modified.is_none() {
        unpacker.layout.findings.note_unlike_bazel("a time before 1970");
    }
    let mut contents = buffered_for(entry.size, contents);
    unpacker.file(&name, PLAIN_MODE, modified, entry.size, &mut contents)
}

/// Translates an error of the 7z crate.
fn problem(error: sevenz_rust2::Error) -> Problem {
    use sevenz_rust2::Error::{BadSignature, MaxMemLimited, PasswordRequired, UnsupportedCompressionMethod};
    match error {
        BadSignature(head) => wrong_format("a 7z archive", &head),
        MaxMemLimited { .. } => Problem::LargeDictionary,
        PasswordRequired => Problem::Unsupported("it is encrypted".to_owned()),
        UnsupportedCompressionMethod(method) => {
            Problem::Unsupported(format!("the method {method} is not supported"))
        }
        error => Problem::damaged(error),
    }
}
