//! Opens a URL, and gives the bytes that the checksum covers: a gzip content encoding is undone.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::Path;

use bytes::{Buf, Bytes};
use flate2::bufread::MultiGzDecoder;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::client::{Client, Reply, RequestKind};
use super::mirror::Mirror;
use super::resume::FileVersion;
use super::retry::{AttemptError, Stop};
use crate::net::{Downgrade, Failure, Redirects, Retry, Target, text_of};

const BUFFER_BYTES: usize = 256 * 1024;
/// Files with these endings are compressed already, so no gzip encoding is requested for them.
const COMPRESSED_ENDINGS: [&str; 7] = [".bz2", ".gz", ".jar", ".tgz", ".war", ".xz", ".zip"];

/// The parameters of one request to a mirror.
pub(super) struct Query<'a> {
    pub(super) kind: RequestKind,
    pub(super) downgrade: Downgrade,
    pub(super) headers: &'a HeaderMap,
    pub(super) type_hint: &'a str,
    /// To resume, this holds the number of bytes received so far, and the version of the file that they are from.
    pub(super) resume: Option<(u64, &'a FileVersion)>,
}

pub(super) struct Body<'a> {
    reader: Box<dyn BufRead + 'a>,
    /// Where in the file the bytes start. A server is free to ignore a request to resume.
    pub(super) start: u64,
    /// The size of the whole file.
    pub(super) total: Option<u64>,
    /// This is `None` if the transfer cannot be resumed.
    pub(super) version: Option<FileVersion>,
}

impl<'a> Body<'a> {
    pub(super) fn open(
        client: &'a Client,
        mirror: &Mirror,
        query: &Query<'_>,
        stop: &'a Stop,
    ) -> Result<Self, AttemptError> {
        if mirror.is_local() {
            let path = mirror
                .url()
                .to_file_path()
                .map_err(|()| AttemptError::permanent("a file URL cannot name a host"))?;
            return Self::of_file(&path);
        }
        let redirects = Redirects::from(mirror.target.clone(), query.downgrade);
        let reply =
            client.get(redirects, query.kind, |hop| request_headers(&mirror.target, hop, query), stop)?;
        let target = &reply.target;
        let headers = reply.response.headers();
        let is_partial = reply.response.status() == StatusCode::PARTIAL_CONTENT;
        let resumed = if is_partial { query.resume } else { None };
        if let Some((offset, version)) = resumed {
            version.check_rest(target, headers, offset)?;
        }
        let start = resumed.map_or(0, |(offset, _)| offset);
        // Servers label .gz files as gzip-encoded, but the checksum is that of the .gz file.
        let names = [mirror.url().path(), target.url().path(), &format!(".{}", query.type_hint)];
        let decode =
            is_gzipped(headers) && !names.iter().any(|name| name.ends_with(".gz") || name.ends_with(".tgz"));
        let total = text_of(headers, CONTENT_LENGTH).parse().ok().map(|length| start.saturating_add(length));
        let version = match resumed {
            Some((_, version)) => Some(version.clone()),
            // The rule asks for a range of its own, with which ours would clash.
            None if query.headers.contains_key(RANGE) => None,
            None => FileVersion::of(target, headers, total),
        };
        let chunks = Chunks { client, reply, stop, chunk: Bytes::new() };
        Ok(if decode {
            let reader = Box::new(BufReader::with_capacity(BUFFER_BYTES, MultiGzDecoder::new(chunks)));
            Self { reader, start, total: None, version: None }
        } else {
            Self { reader: Box::new(chunks), start, total, version }
        })
    }

    pub(super) fn of_file(path: &Path) -> Result<Self, AttemptError> {
        let unreadable = |error: io::Error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => Failure::new(Retry::Absent, error).into(),
            _ => AttemptError::permanent(error),
        };
        // Opening a pipe could hang, and a device may have no end.
        let metadata = path.metadata().map_err(unreadable)?;
        if !metadata.is_file() {
            return Err(AttemptError::permanent("it is not a regular file"));
        }
        let reader = Box::new(BufReader::with_capacity(BUFFER_BYTES, File::open(path).map_err(unreadable)?));
        Ok(Self { reader, start: 0, total: Some(metadata.len()), version: None })
    }

    /// Reads the body to its end, and passes each piece to `take`.
    pub(super) fn drain(
        &mut self,
        mut take: impl FnMut(&[u8]) -> Result<(), AttemptError>,
    ) -> Result<(), AttemptError> {
        loop {
            let piece = self
                .reader
                .fill_buf()
                .map_err(|error| error.downcast().unwrap_or_else(AttemptError::permanent))?;
            if piece.is_empty() {
                return Ok(());
            }
            take(piece)?;
            let count = piece.len();
            self.reader.consume(count);
        }
    }
}

fn request_headers(first: &Target, hop: &Target, query: &Query<'_>) -> HeaderMap {
    let mut headers = query.headers.clone();
    let type_hint = format!(".{}", query.type_hint);
    let names = [first.url().path(), hop.url().path(), &type_hint];
    let is_compressed = names.iter().any(|name| COMPRESSED_ENDINGS.iter().any(|end| name.ends_with(end)));
    match query.resume {
        Some((offset, version)) => version.request_from(offset, &mut headers),
        None if is_compressed => {}
        None => _ = headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip")),
    }
    headers
}

fn is_gzipped(headers: &HeaderMap) -> bool {
    ["gzip", "x-gzip"].iter().any(|name| text_of(headers, CONTENT_ENCODING).eq_ignore_ascii_case(name))
}

/// Reads a response's body. Its errors wrap a [`AttemptError`].
struct Chunks<'a> {
    client: &'a Client,
    reply: Reply,
    stop: &'a Stop,
    chunk: Bytes,
}

impl BufRead for Chunks<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.is_empty()
            && let Some(chunk) = self.client.chunk(&mut self.reply, self.stop).map_err(io::Error::other)?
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
