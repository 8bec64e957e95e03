//! Tells from the start of a compressed stream whether Bazel's decoders can read it.

use super::format::Compression;

/// The most bytes that [`unlike_bazel`] looks at.
pub(super) const LENGTH: usize = 40;
/// Bazel leaves zstd's limit as it is.
const BAZELS_ZSTD_WINDOW: u64 = 128 << 20;

/// What in the stream's header Bazel refuses, if anything.
pub(super) fn unlike_bazel(compression: Compression, head: &[u8]) -> Option<&'static str> {
    match compression {
        Compression::Zstd => {
            (zstd_window(head)? > BAZELS_ZSTD_WINDOW).then_some("a zstd window of over 128 MiB")
        }
        Compression::Xz => matches!(first_xz_filter(head)?, 0x0A | 0x0B)
            .then_some("an xz filter for ARM64 or RISC-V programs"),
        _ => None,
    }
}

/// Whether a gzip header's extra field is a row of tagged parts, as Bazel 9 demands.
pub(super) fn is_valid_gzip_extra(mut extra: &[u8]) -> bool {
    while let [_, _, low, high, rest @ ..] = extra {
        match rest.get(usize::from(u16::from_le_bytes([*low, *high]))..) {
            Some(next) => extra = next,
            None => return false,
        }
    }
    extra.is_empty()
}

/// Returns the memory that a frame asks for, or `None` for a skippable frame.
pub(super) fn zstd_window(head: &[u8]) -> Option<u64> {
    const SINGLE_SEGMENT: u8 = 0x20;
    let [0x28, 0xB5, 0x2F, 0xFD, flags, window, ..] = *head else { return None };
    if flags & SINGLE_SEGMENT != 0 {
        return zstd::zstd_safe::get_frame_content_size(head).ok()?;
    }
    let base = 1_u64 << (10 + (window >> 3));
    Some(base + base / 8 * u64::from(window & 7))
}

/// Returns the ID of the first block's first filter. A block's header has its length, its flags, up to two sizes, and
/// then its filters.
fn first_xz_filter(head: &[u8]) -> Option<u8> {
    let [1..=255, flags, rest @ ..] = head.get(12..)? else { return None };
    let sizes = (flags >> 6).count_ones() as usize;
    rest.split_inclusive(|byte| byte & 0x80 == 0).nth(sizes)?.first().copied()
}
