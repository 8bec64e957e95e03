//! A manifest as it is stored: a header line, then fields that each end in a NUL, which no path holds. In format 2,
//! an empty path may follow the members, and the rest of the file is then the originals.

use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files;
use crate::digest::Digest;
use crate::tree::{Manifest, Member, MemberKind, Originals};

const HEADER: &[u8] = b"repofetch manifest 2\n";
const HEADER_OF_FORMAT_1: &[u8] = b"repofetch manifest 1\n";
const DIGEST_LENGTH: usize = 64;

/// Returns the bytes of the manifest's file, in the current format.
pub(super) fn encode(manifest: &Manifest) -> io::Result<Vec<u8>> {
    let mut bytes = HEADER.to_vec();
    for Member { path, kind } in &manifest.members {
        bytes.extend(path.as_os_str().as_bytes());
        bytes.push(0);
        match kind {
            MemberKind::Directory => bytes.push(b'd'),
            MemberKind::File { digest, size, executable } => {
                write!(bytes, "{}{digest} {size}", if *executable { 'x' } else { 'f' })?;
            }
            MemberKind::Link { target } => {
                bytes.push(b'l');
                bytes.extend(target.as_os_str().as_bytes());
            }
        }
        bytes.push(0);
    }
    if let Some(Originals(originals)) = &manifest.originals {
        bytes.push(0);
        bytes.extend(originals);
    }
    Ok(bytes)
}

/// Reads a manifest file. Fails with [`ErrorKind::InvalidData`] if it does not have the `expected` hash or does not
/// parse.
pub(super) fn read(path: &Path, expected: &Digest) -> io::Result<Manifest> {
    let bytes = std::fs::read(path).map_err(files::with_path(path))?;
    let manifest = if Digest::of(&bytes) == *expected { decode(&bytes) } else { None };
    manifest.ok_or_else(|| {
        files::with_path(path)(io::Error::new(ErrorKind::InvalidData, "the manifest is damaged"))
    })
}

/// Parses a manifest file of format 1 or 2. Returns `None` if it is malformed.
fn decode(bytes: &[u8]) -> Option<Manifest> {
    let to_path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    let mut unread = bytes.strip_prefix(HEADER).or_else(|| bytes.strip_prefix(HEADER_OF_FORMAT_1))?;
    let mut next_field = || {
        let (field, rest) = unread.split_at(memchr::memchr(0, unread)?);
        unread = &rest[1..];
        Some(field)
    };
    let mut members = Vec::with_capacity(memchr::memchr_iter(0, bytes).count() / 2);
    while let Some(path) = next_field().filter(|path| !path.is_empty()) {
        let kind = match next_field()?.split_first()? {
            (b'd', _) => MemberKind::Directory,
            (b'l', target) => MemberKind::Link { target: to_path(target) },
            (tag @ (b'f' | b'x'), rest) => {
                let (digest, size) = str::from_utf8(rest).ok()?.split_at_checked(DIGEST_LENGTH)?;
                let (digest, size) = (digest.parse().ok()?, size.strip_prefix(' ')?.parse().ok()?);
                MemberKind::File { digest, size, executable: *tag == b'x' }
            }
            _ => return None,
        };
        members.push(Member { path: to_path(path), kind });
    }
    Some(Manifest { members, originals: (!unread.is_empty()).then(|| Originals(unread.to_owned())) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives() {
        let odd = PathBuf::from(OsStr::from_bytes(b"a \n\xff\\b"));
        let kinds = [
            MemberKind::Directory,
            MemberKind::File { digest: Digest::of("x"), size: 1, executable: true },
            MemberKind::File { digest: Digest::of(""), size: 0, executable: false },
            MemberKind::Link { target: odd.clone() },
        ];
        let members = kinds.map(|kind| Member { path: odd.clone(), kind }).into();
        let manifest = Manifest { members, originals: Some(Originals(vec![0, 1, 0])) };
        for manifest in [manifest, Manifest::default()] {
            assert_eq!(decode(&encode(&manifest).unwrap()), Some(manifest));
        }
    }
}
