//! Text files as people save them: with a byte order mark, in UTF-16, or with stray Latin-1.

use std::borrow::Cow;
use std::io::{self, Read};
use std::path::Path;

/// The largest text file that is read, unless its kind has a limit of its own.
pub(crate) const MAX_FILE_SIZE: u64 = 256 << 20;

/// Nobody types a longer name, so it gets no suggestion.
const MAX_NAME_LENGTH: usize = 256;

/// Drops a byte order mark and turns UTF-16 into UTF-8. All other bytes stay as they are.
pub(crate) fn unmark(bytes: &[u8]) -> Cow<'_, [u8]> {
    match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => Cow::Borrowed(rest),
        [0xFF, 0xFE, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        // No file that we read has a NUL among its first characters unless it is unmarked UTF-16.
        [1..=255, 0, 1..=255, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, 0, 1..=255, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => Cow::Borrowed(bytes),
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Cow<'static, [u8]> {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    Cow::Owned(String::from_utf16_lossy(&units).into_bytes())
}

/// Like [`unmark`], and bytes that are not UTF-8 are taken as Latin-1. Line ends stay as they are.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in unmark(bytes).utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

/// Reads and [`decode`]s a file. An error names it.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    read_bytes(path, MAX_FILE_SIZE).map(|bytes| decode(&bytes))
}

/// Reads a file that may be a pipe or a device, and so have no end. An error names it.
pub(crate) fn read_bytes(path: &Path, max_size: u64) -> io::Result<Vec<u8>> {
    let file = fs_err::File::open(path)?;
    let (stated_size, mut bytes) = (file.metadata()?.len(), Vec::new());
    if stated_size > max_size || file.take(max_size + 1).read_to_end(&mut bytes)? as u64 > max_size {
        let message = format!("{} is larger than {} MiB", path.display(), max_size >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(bytes)
}

/// "; did you mean X?" for the nearest of `known`, or nothing if none is near.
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
    fn every_encoding_gives_the_same_text() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let saved: [Vec<u8>; 6] = [
            "# café".into(),
            "\u{feff}# café".into(),
            b"# caf\xe9".to_vec(),
            utf16("\u{feff}# café", u16::to_le_bytes),
            utf16("\u{feff}# café", u16::to_be_bytes),
            utf16("# café", u16::to_le_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes), "# café");
        }
    }

    #[test]
    fn suggests_only_what_is_near() {
        assert_eq!(suggestion("fooo", ["bar", "foo"]), "; did you mean foo?");
        assert_eq!(suggestion("zlib", ["bar", "foo"]), "");
        assert_eq!(suggestion(&"a".repeat(1 << 20), ["b".repeat(1 << 20)]), "");
    }
}
