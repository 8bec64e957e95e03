//! The bytes behind a URL, as they are to be hashed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::Path;

use bytes::{Buf, Bytes};
use flate2::bufread::MultiGzDecoder;
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_RANGE, ETAG, IF_RANGE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use reqwest::Response;

use super::mirror::Mirror;
use super::network::Network;
use super::retry::{Fault, Outlook, Stop};

const BUFFER_BYTES: usize = 256 * 1024;
/// Files with these endings are not worth compressing for the way.
const COMPRESSED_ENDINGS: [&str; 7] = [".bz2", ".gz", ".jar", ".tgz", ".war", ".xz", ".zip"];

/// What to ask a mirror.
pub(super) struct Query<'a> {
    pub(super) headers: &'a HeaderMap,
    pub(super) type_hint: &'a str,
    /// The number of bytes that are there already, and where they came from.
    pub(super) resume: Option<(u64, &'a Version)>,
}

/// Says that the server serves ranges, and holds its `ETag` or date for the file if it gave one.
pub(super) struct Version(pub(super) Option<HeaderValue>);

pub(super) struct Body<'a> {
    reader: Box<dyn BufRead + 'a>,
    /// Where in the file the bytes start. A server is free to ignore a request to resume.
    pub(super) start: u64,
    /// The size of the whole file.
    pub(super) total: Option<u64>,
    /// `None` if the transfer cannot be resumed.
    pub(super) version: Option<Version>,
}

impl<'a> Body<'a> {
    pub(super) fn open(
        network: &'a Network,
        mirror: &Mirror,
        query: &Query<'_>,
        stop: &'a Stop,
    ) -> Result<Self, Fault> {
        if mirror.is_local() {
            let path =
                mirror.url.to_file_path().map_err(|()| Fault::hopeless("a file URL cannot name a host"))?;
            return Self::of_file(&path);
        }
        let response = network.get(mirror, &request_headers(mirror, query), stop)?;
        let start = match query.resume {
            Some((offset, _)) if response.status() == StatusCode::PARTIAL_CONTENT => {
                check_continuation(&response, offset)?;
                offset
            }
            _ => 0,
        };
        // Servers label .gz files as gzip-encoded, but the checksum is that of the .gz file.
        let names = [mirror.url.path(), response.url().path(), &format!(".{}", query.type_hint)];
        let decode = is_gzipped(&response)
            && !names.iter().any(|name| name.ends_with(".gz") || name.ends_with(".tgz"));
        let total = response.content_length().map(|length| start.saturating_add(length));
        let version = version(&response).filter(|_| !query.headers.contains_key(RANGE));
        let chunks = Chunks { network, response, stop, chunk: Bytes::new() };
        Ok(if decode {
            let reader = Box::new(BufReader::with_capacity(BUFFER_BYTES, MultiGzDecoder::new(chunks)));
            Self { reader, start, total: None, version: None }
        } else {
            Self { reader: Box::new(chunks), start, total, version }
        })
    }

    pub(super) fn of_file(path: &Path) -> Result<Self, Fault> {
        let unreadable = |error: io::Error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => {
                Fault::Mirror(Outlook::Absent, error.to_string())
            }
            _ => Fault::hopeless(error),
        };
        // Opening a pipe could hang, and a device may have no end.
        let metadata = path.metadata().map_err(unreadable)?;
        if !metadata.is_file() {
            return Err(Fault::hopeless("it is not a regular file"));
        }
        let reader = Box::new(BufReader::with_capacity(BUFFER_BYTES, File::open(path).map_err(unreadable)?));
        Ok(Self { reader, start: 0, total: Some(metadata.len()), version: None })
    }

    /// Hands over each piece until the end.
    pub(super) fn drain(&mut self, mut take: impl FnMut(&[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
        loop {
            let piece =
                self.reader.fill_buf().map_err(|error| error.downcast().unwrap_or_else(Fault::hopeless))?;
            if piece.is_empty() {
                return Ok(());
            }
            take(piece)?;
            let count = piece.len();
            self.reader.consume(count);
        }
    }
}

fn request_headers(mirror: &Mirror, query: &Query<'_>) -> HeaderMap {
    let mut headers = query.headers.clone();
    if let Some((offset, Version(validator))) = query.resume {
        headers.extend(HeaderValue::try_from(format!("bytes={offset}-")).ok().map(|range| (RANGE, range)));
        headers.extend(validator.clone().map(|validator| (IF_RANGE, validator)));
    } else if !COMPRESSED_ENDINGS.iter().any(|ending| mirror.url.path().ends_with(ending)) {
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    }
    headers
}

fn header<'r>(response: &'r Response, name: &http::HeaderName) -> &'r str {
    response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn is_gzipped(response: &Response) -> bool {
    ["gzip", "x-gzip"].iter().any(|name| header(response, &CONTENT_ENCODING).eq_ignore_ascii_case(name))
}

fn version(response: &Response) -> Option<Version> {
    let headers = response.headers();
    let serves_ranges = header(response, &ACCEPT_RANGES) == "bytes" || headers.contains_key(CONTENT_RANGE);
    let strong_tag = headers.get(ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"));
    serves_ranges.then(|| Version(strong_tag.or(headers.get(LAST_MODIFIED)).cloned()))
}

/// A range must run from `offset` to the end of the file.
fn check_continuation(response: &Response, offset: u64) -> Result<(), Fault> {
    let range = header(response, &CONTENT_RANGE);
    let reaches_the_end =
        range.strip_prefix(&format!("bytes {offset}-")).and_then(|rest| rest.split_once('/'));
    match reaches_the_end {
        Some((last, total))
            if total == "*"
                || last.parse::<u64>().ok().and_then(|last| last.checked_add(1)) == total.parse().ok() =>
        {
            Ok(())
        }
        _ => Err(Fault::hopeless(format!("the server sent {range:?} for the bytes from {offset}"))),
    }
}

/// A reply's body. Its errors wrap a [`Fault`].
struct Chunks<'a> {
    network: &'a Network,
    response: Response,
    stop: &'a Stop,
    chunk: Bytes,
}

impl BufRead for Chunks<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.is_empty()
            && let Some(chunk) =
                self.network.chunk(&mut self.response, self.stop).map_err(io::Error::other)?
        {
            self.chunk = chunk;
        }
        Ok(&self.chunk)
    }

    fn consume(&mut self, count: usize) {
        self.chunk.advance(count);
    }
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
