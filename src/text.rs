//! Reads files as bytes or as text. A byte order mark decides the encoding, and nothing is guessed.

use std::borrow::Cow;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

/// The largest text file that is read, unless its kind has a limit of its own.
pub(crate) const MAX_FILE_SIZE: u64 = 256 << 20;

/// Nobody types a longer name than this, so a longer one gets no suggestion.
const MAX_NAME_LENGTH: usize = 256;

/// Drops a byte order mark, and converts to UTF-8 if the mark is that of UTF-16. All other bytes stay as they are.
/// This is for files whose bytes can reach a rule or a tree.
pub(crate) fn unmark(bytes: &[u8]) -> Cow<'_, [u8]> {
    match Encoding::for_bom(bytes) {
        None => Cow::Borrowed(bytes),
        Some((encoding, mark_length)) if encoding == UTF_8 => Cow::Borrowed(&bytes[mark_length..]),
        Some(_) => Cow::Owned(decode(bytes).into_bytes()),
    }
}

/// Decodes UTF-8, or what a byte order mark names. An invalid byte becomes U+FFFD, and line ends stay as they are.
pub(crate) fn decode(bytes: &[u8]) -> String {
    UTF_8.decode(bytes).0.into_owned()
}

/// Reads a file and [`decode`]s it. An error names the file.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    read_bytes(path, MAX_FILE_SIZE).map(|bytes| decode(&bytes))
}

/// Reads a file as [wide](crate::byte_text::widen) text, from which each byte can be had again.
pub(crate) fn read_wide(path: &Path) -> io::Result<String> {
    read_bytes(path, MAX_FILE_SIZE).map(|bytes| crate::byte_text::widen(&unmark(&bytes)).into_owned())
}

/// Reads at most `max_size` bytes and fails on more, since a pipe or a device may have no end. An error names the file.
pub(crate) fn read_bytes(path: &Path, max_size: u64) -> io::Result<Vec<u8>> {
    let file = fs_err::File::open(path)?;
    let stated_size = file.metadata()?.len();
    let mut bytes = Vec::new();
    if stated_size > max_size || file.take(max_size + 1).read_to_end(&mut bytes)? as u64 > max_size {
        let message = format!("{} is larger than {} MiB", path.display(), max_size >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(bytes)
}

/// Returns "; did you mean X?" for the nearest of `known`, or an empty string if none is near.
pub(crate) fn suggestion<S: AsRef<str>>(given: &str, known: impl IntoIterator<Item = S>) -> String {
    let near = given.len().div_ceil(3);
    known
        .into_iter()
        // Comparing takes the product of the lengths, in time and in memory.
        .filter(|name| given.len() <= MAX_NAME_LENGTH && name.as_ref().len().abs_diff(given.len()) <= near)
        .map(|name| (strsim::damerau_levenshtein(given, name.as_ref()), name.as_ref().to_owned()))
        .filter(|(distance, _)| *distance <= near)
        .min()
        .map_or_else(String::new, |(_, name)| format!("; did you mean {name}?"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_encoding_gives_the_same_text() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let saved: [Vec<u8>; 4] = [
            "# café".into(),
            "\u{feff}# café".into(),
            utf16("\u{feff}# café", u16::to_le_bytes),
            utf16("\u{feff}# café", u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes), "# café");
            assert_eq!(unmark(&bytes), "# café".as_bytes());
        }
    }

    #[test]
    fn nothing_is_guessed() {
        assert_eq!(*unmark(b"\xef\xbb\xbfcaf\xe9"), *b"caf\xe9");
        assert_eq!(*unmark(b"a\0b\0"), *b"a\0b\0");
        assert_eq!(decode(b"# caf\xe9\nnext"), "# caf\u{fffd}\nnext");
    }

    #[test]
    fn suggests_only_what_is_near() {
        assert_eq!(suggestion("fooo", ["bar", "foo"]), "; did you mean foo?");
        assert_eq!(suggestion("zlib", ["bar", "foo"]), "");
        assert_eq!(suggestion(&"a".repeat(1 << 20), ["b".repeat(1 << 20)]), "");
    }
}
