//! Why an archive could not be unpacked.

use std::io;

use crate::interrupt::Interrupted;
use crate::tree::PathError;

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

    pub(super) fn missing_target(link: &[u8], target: &[u8]) -> Self {
        Self::MissingTarget { link: shown(link), target: shown(target) }
    }

    pub(super) fn writing(member: &[u8], error: impl Into<io::Error>) -> Self {
        let (member, error) = (shown(member), error.into());
        match error.kind() {
            io::ErrorKind::IsADirectory | io::ErrorKind::DirectoryNotEmpty => Self::Clash(member),
            _ => Self::Write { member, error },
        }
    }
}

/// A name as a message gives it, which is never longer than a path can be.
pub(super) fn shown(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(4096)]).into_owned()
}
