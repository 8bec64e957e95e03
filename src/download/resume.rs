//! Decides whether a broken transfer may be resumed without joining two versions of a file.
//!
//! The rules are those of RFC 9110, sections 8.8 and 15.3.7.3.

use http::header::{ACCEPT_RANGES, CONTENT_RANGE, DATE, ETAG, IF_RANGE, LAST_MODIFIED, RANGE};
use http::{HeaderMap, HeaderValue};

use crate::net::{Failure, Target, text_of};

/// What a server that serves ranges has said of the file that it is sending.
#[derive(Clone)]
pub(super) struct FileVersion {
    /// The URL that the redirects led to, without its query. An `ETag` means nothing at another URL.
    url: String,
    tag: Option<HeaderValue>,
    modified: Option<HeaderValue>,
    total: Option<u64>,
    /// The tag or the date, if it is sure to change with the file.
    validator: Option<HeaderValue>,
}

impl FileVersion {
    /// Returns `None` if the server serves no ranges.
    pub(super) fn of(target: &Target, headers: &HeaderMap, total: Option<u64>) -> Option<Self> {
        let (tag, modified) = (headers.get(ETAG).cloned(), headers.get(LAST_MODIFIED).cloned());
        let date = |name| httpdate::parse_http_date(text_of(headers, name)).ok();
        let validator = match &tag {
            Some(tag) => (!tag.as_bytes().starts_with(b"W/")).then(|| tag.clone()),
            // The date must be older than the reply, as a file that changed in this very second may change again.
            None if date(LAST_MODIFIED).is_some_and(|time| Some(time) < date(DATE)) => modified.clone(),
            None => None,
        };
        let serves_ranges = text_of(headers, ACCEPT_RANGES) == "bytes" || headers.contains_key(CONTENT_RANGE);
        serves_ranges.then(|| Self {
            url: target.without_query().to_owned(),
            tag,
            modified,
            total,
            validator,
        })
    }

    /// Returns whether a change of the file would be noticed even without a checksum.
    pub(super) fn is_strong(&self) -> bool {
        self.validator.is_some()
    }

    /// Adds the headers that request this version from `offset` on.
    pub(super) fn request_from(&self, offset: u64, headers: &mut HeaderMap) {
        headers.extend(HeaderValue::try_from(format!("bytes={offset}-")).ok().map(|range| (RANGE, range)));
        headers.extend(self.validator.clone().map(|validator| (IF_RANGE, validator)));
    }

    /// Checks that a partial reply runs from `offset` to the end of the file, and that it is of this version, since
    /// some servers ignore `If-Range`.
    pub(super) fn check_rest(
        &self,
        target: &Target,
        headers: &HeaderMap,
        offset: u64,
    ) -> Result<(), Failure> {
        let range = text_of(headers, CONTENT_RANGE);
        let misplaced =
            || Failure::permanent(format!("the server sent {range:?} for the bytes from {offset}"));
        let rest = range.strip_prefix(&format!("bytes {offset}-")).and_then(|rest| rest.split_once('/'));
        let (last, total) = rest.ok_or_else(misplaced)?;
        let end = last.parse::<u64>().ok().and_then(|last| last.checked_add(1)).ok_or_else(misplaced)?;
        if total != "*" && total.parse() != Ok(end) {
            return Err(misplaced());
        }
        // A partial reply need not repeat the date.
        let has_same_date =
            headers.get(LAST_MODIFIED).is_none_or(|date| Some(date) == self.modified.as_ref());
        let is_same = target.without_query() == self.url
            && headers.get(ETAG) == self.tag.as_ref()
            && has_same_date
            && self.total.is_none_or(|total| total == end);
        if is_same { Ok(()) } else { Err(Failure::permanent("the file changed while it was downloaded")) }
    }
}
