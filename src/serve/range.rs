//! The `Range` header of HTTP (RFC 9110, section 14). One range is all that is served, which is too little for a crate.

use std::ops::Range;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum RequestedRange {
    /// This also stands for several ranges and for a malformed header, which a server may ignore.
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

impl RequestedRange {
    pub(super) fn parse(header: &str, size: u64) -> Self {
        let Some((first, last)) = header.strip_prefix("bytes=").and_then(|range| range.split_once('-'))
        else {
            return Self::Whole;
        };
        let range = match (first.parse::<u64>(), last.parse::<u64>()) {
            (Ok(first), Ok(last)) if first <= last => first..last.saturating_add(1).min(size),
            (Ok(first), _) if last.is_empty() => first..size,
            (_, Ok(length)) if first.is_empty() => size.saturating_sub(length)..size,
            _ => return Self::Whole,
        };
        if range.is_empty() { Self::Unsatisfiable } else { Self::Part(range) }
    }
}
