//! Why an archive could not be unpacked.

use std::io;

use crate::interrupt::Interrupted;
use crate::tree::PathError;

/// The largest dictionary that a stream may ask for is two to this power.
pub(super) const MAX_DICTIONARY_LOG: u32 = 31;
/// No system takes a longer path.
pub(super) const MAX_PATH_LENGTH: usize = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot unpack {file_name}: {problem}")]
pub(crate) struct Error {
    file_name: String,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("its name does not end in a known format; set `type` to one of {0}")]
    UnknownFormat(String),
    #[error("it is not {expected}{hint}")]
    WrongFormat { expected: &'static str, hint: String },
    #[error("it is damaged or cut short: {0}")]
    Damaged(String),
    #[error("{0}")]
    Unsupported(String),
    #[error("Prefix \"{prefix}\" was given, but not found in the archive. {hint}")]
    PrefixNotFound { prefix: String, hint: String },
    #[error("the member {0:?} would land outside the directory that it is unpacked to")]
    MemberLeaves(String),
    #[error("the link {link:?} points to {target:?}, outside the directory that it is unpacked to")]
    LinkLeaves { link: String, target: String },
    #[error("the hard link {link:?} points to {target:?}, which is not among the files unpacked")]
    MissingTarget { link: String, target: String },
    #[error("{0:?} would be both a directory and a file or link")]
    Clash(String),
    #[error("it unpacks to more than {0} bytes; if that is right, raise --max_unpacked_size")]
    TooLarge(u64),
    #[error("it has more than {0} members; if that is right, raise --max_archive_members")]
    TooManyMembers(u64),
    #[error("it asks for a dictionary of over {} GiB; pack it again with a smaller one", 1 << (MAX_DICTIONARY_LOG - 30))]
    LargeDictionary,
    #[error("the path {0:?} is too long: the limit is {MAX_PATH_LENGTH} bytes in all, and 255 for each name")]
    TooLong(String),
    #[error("cannot write {member:?}: {error}")]
    Write { member: String, error: io::Error },
    #[error(transparent)]
    Disk(io::Error),
    #[error(transparent)]
    Path(#[from] PathError),
    #[error(transparent)]
    Interrupted(#[from] Interrupted),
}

impl Error {
    pub(super) fn new(file_name: &str, problem: Problem) -> Self {
        Self { file_name: file_name.to_owned(), problem }
    }
}

impl Problem {
    pub(super) fn damaged(reason: impl ToString) -> Self {
        Self::Damaged(reason.to_string())
    }

    /// Wraps an error of a decoder, or of the stream that feeds it. Unless it holds a `Problem`, it counts as damage.
    pub(super) fn reading(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::damaged)
    }

    pub(super) fn writing(member: &[u8], error: impl Into<io::Error>) -> Self {
        let member = for_message(member);
        let error = error.into();
        match error.kind() {
            io::ErrorKind::IsADirectory | io::ErrorKind::DirectoryNotEmpty => Self::Clash(member),
            io::ErrorKind::InvalidFilename => Self::TooLong(member),
            _ => Self::Write { member, error },
        }
    }
}

/// Returns a name as a message shows it. A long one is cut, so that it does not crowd out the reason.
pub(super) fn for_message(name: &[u8]) -> String {
    const MAX_LENGTH: usize = 300;
    let start = String::from_utf8_lossy(&name[..name.len().min(MAX_LENGTH)]);
    if name.len() > MAX_LENGTH { format!("{start}…") } else { start.into_owned() }
}
