//! The file names in a patch's headers.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use jiff::Timestamp;

use super::Problem;

/// What follows `--- ` or `+++ `.
pub(super) struct FileLine {
    /// This is `None` for `/dev/null`.
    pub(super) name: Option<Vec<u8>>,
    /// `diff -N` dates a file that does not exist to the start of 1970.
    pub(super) is_dated_absent: bool,
    /// The name as it is written, with any quotes, which is all that Bazel reads.
    pub(super) raw_name: Vec<u8>,
}

impl FileLine {
    pub(super) fn parse(text: &[u8]) -> Self {
        let mut fields = text.splitn(2, |byte| *byte == b'\t');
        let raw_name = fields.next().unwrap_or_default().trim_ascii();
        let name = unquoted(raw_name);
        Self {
            raw_name: raw_name.to_vec(),
            name: (name != b"/dev/null").then_some(name),
            is_dated_absent: fields.next().and_then(is_epoch).unwrap_or(false),
        }
    }
}

/// Returns whether `date` is the start of 1970, in whichever zone, or `None` if it does not parse.
fn is_epoch(date: &[u8]) -> Option<bool> {
    let date = str::from_utf8(date).ok()?.trim();
    let parse = |date: &str| Timestamp::strptime("%Y-%m-%d %H:%M:%S%.f %z", date).ok();
    Some(parse(date).or_else(|| parse(&format!("{date} +0000")))? == Timestamp::UNIX_EPOCH)
}

/// The path that Bazel makes of a name: it unquotes nothing, and counts every slash. `None` where it would fail,
/// or mangle the name.
pub(super) fn as_bazel_reads(name: &[u8], strip: usize) -> Option<PathBuf> {
    let rest = name.splitn(strip.saturating_add(1), |byte| *byte == b'/').nth(strip)?;
    let path = to_path(rest);
    (rest.is_ascii() && path.components().all(|name| matches!(name, Component::Normal(_)))).then_some(path)
}

/// The two names after `diff --git `. They may hold spaces, so it takes more to tell where the first
/// ends: the names from `rename` or `copy` lines, or else that both name the same file.
pub(super) fn split_git_names(text: &[u8], moved: Option<&(Vec<u8>, Vec<u8>)>) -> Option<(Vec<u8>, Vec<u8>)> {
    /// Keeps a long line of spaces from taking quadratic time.
    const MAX_SPACES: usize = 1000;
    let text = text.trim_ascii();
    let spaces = (0..text.len()).filter(|at| text[*at] == b' ').take(MAX_SPACES);
    let mut splits = spaces.map(|at| (unquoted(&text[..at]), unquoted(&text[at + 1..])));
    let first = splits.clone().next();
    let fits = |(old, new): &(Vec<u8>, Vec<u8>)| match moved {
        Some((from, to)) => old.ends_with(from) && new.ends_with(to),
        None => {
            old == new || after_directories(old, 1).is_some_and(|old| Some(old) == after_directories(new, 1))
        }
    };
    splits.find(fits).or(first)
}

/// Removes `strip` leading directories from a name. Fails if nothing is left.
pub(super) fn stripped(name: &[u8], strip: usize) -> Result<PathBuf, Problem> {
    after_directories(name, strip)
        .map(to_path)
        .filter(|path| !path.as_os_str().is_empty())
        .ok_or_else(|| Problem::NameStrippedAway { name: String::from_utf8_lossy(name).into_owned(), strip })
}

pub(super) fn to_path(name: &[u8]) -> PathBuf {
    Path::new(OsStr::from_bytes(name)).components().filter(|name| *name != Component::CurDir).collect()
}

/// Returns what follows the first `count` directories of a name. Slashes in a row count as one.
fn after_directories(name: &[u8], count: usize) -> Option<&[u8]> {
    (0..count).try_fold(name, |name, _| {
        let rest = &name[name.iter().position(|byte| *byte == b'/')?..];
        Some(&rest[rest.iter().position(|byte| *byte != b'/')?..])
    })
}

/// Undoes the C-style quoting that git gives a name with unusual bytes.
pub(super) fn unquoted(name: &[u8]) -> Vec<u8> {
    let [b'"', quoted @ .., b'"'] = name else { return name.to_vec() };
    let mut bytes = Vec::new();
    let mut rest = quoted;
    loop {
        let (byte, length) = match *rest {
            [] => return bytes,
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                ((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'), 4)
            }
            // These letters stand for the bytes from 7 on.
            [b'\\', letter, ..] => (
                (7..).zip(b"abtnvfr").find(|(_, known)| **known == letter).map_or(letter, |(byte, _)| byte),
                2,
            ),
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}
