//! The fields of a member's fixed header, read as Bazel reads them.

use tar::Header;

use crate::archive::member_data::number;

const MAGIC: std::ops::Range<usize> = 257..263;
const PREFIX_START: usize = 345;

/// Joins the name and its prefix. Only GNU's form has other things in the place of the prefix.
pub(super) fn name(header: &Header) -> Vec<u8> {
    let bytes = header.as_bytes();
    let prefix_length = match (&bytes[MAGIC], &bytes[508..]) {
        (b"ustar ", _) => 0,
        // The `star` program keeps times at the end of the prefix.
        (b"ustar\0", b"tar\0") => 131,
        _ => 155,
    };
    match (text(&bytes[PREFIX_START..][..prefix_length]), text(&header.as_old().name)) {
        ([], name) => name.to_vec(),
        (prefix, name) => [prefix, b"/", name].concat(),
    }
}

/// Parses a number in octal or, after a high bit, in binary. A blank field is zero. Returns `None` if it is invalid or
/// negative.
pub(super) fn numeric(field: &[u8]) -> Option<u64> {
    match field {
        [0, ..] => Some(0),
        [0x80, rest @ ..] => rest
            .iter()
            .try_fold(0_u64, |high, byte| high.checked_mul(256).map(|high| high | u64::from(*byte))),
        _ => {
            let end = field.iter().rposition(|byte| !matches!(byte, 0 | b' ')).map_or(0, |last| last + 1);
            if end == 0 { Some(0) } else { number(&field[..end], 8) }
        }
    }
}

/// Checks the sum of the header's bytes, with the checksum's own field taken as spaces. Old writers summed signed
/// bytes.
pub(super) fn has_valid_checksum(header: &Header) -> bool {
    let sum = |value: fn(u8) -> i32| {
        let of = |bytes: &[u8]| bytes.iter().map(|byte| value(*byte)).sum::<i32>();
        of(header.as_bytes()) - of(&header.as_old().cksum) + of(b"        ")
    };
    header.cksum().is_ok_and(|stated| {
        stated.cast_signed() == sum(i32::from)
            || stated.cast_signed() == sum(|byte| byte.cast_signed().into())
    })
}

/// Whether Bazel can read all the numbers, those that it has no use for included.
pub(super) fn has_valid_numbers(header: &Header) -> bool {
    let old = header.as_old();
    let is_valid = |field: &[u8]| field[0] >= 0x80 || numeric(field).is_some();
    [&old.mode[..], &old.uid, &old.gid, &old.size, &old.mtime].into_iter().all(is_valid)
        && header.as_gnu().is_none_or(|gnu| is_valid(&gnu.atime) && is_valid(&gnu.ctime))
}

/// Returns a field's bytes before the first NUL.
fn text(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or_default()
}
