//! Decompresses a file of one or more streams, and ignores what follows the last, as `gzip` does.

use std::io::{self, BufRead, Read};
use std::time::Duration;

use liblzma::stream::{Action, MtStreamBuilder, Status, Stream};

use super::error::{MAX_DICTIONARY_LOG, Problem};
use super::findings::Findings;
use super::format::{Compression, wrong_format};
use super::stream_header;
use crate::tasks::core_count;

/// Blocks of an xz stream are decoded side by side as far as this much memory allows.
const XZ_THREADING_MEMORY: u64 = 192 << 20;
const INPUT_BUFFER_SIZE: usize = 64 << 10;

pub(super) struct Decompressor {
    compression: Compression,
    /// This is `None` after the last stream.
    decoder: Option<Decoder>,
    streams: u64,
    /// The first thing that Bazel's decoder would have refused.
    unlike_bazel: Option<&'static str>,
}

enum Decoder {
    Gzip(Box<flate2::bufread::GzDecoder<Input>>),
    Xz(Box<XzDecoder>),
    Zstd(zstd::stream::read::Decoder<'static, Input>),
    Bzip2(bzip2::bufread::BzDecoder<Input>),
    Brotli(Box<brotli_decompressor::Decompressor<Input>>),
}

impl Decompressor {
    pub(super) fn new(compression: Compression, source: Box<dyn Read>) -> Result<Self, Problem> {
        let mut input = Input { source, buffer: vec![0; INPUT_BUFFER_SIZE].into(), start: 0, end: 0 };
        let head = input.peek(Compression::MAGIC_LENGTH).map_err(Problem::damaged)?;
        if !compression.matches_magic(head) && compression != Compression::Brotli {
            return Err(wrong_format(compression.description(), head));
        }
        let mut decompressor = Self { compression, decoder: None, streams: 0, unlike_bazel: None };
        decompressor.begin_stream(input).map_err(Problem::reading)?;
        Ok(decompressor)
    }

    /// Returns the name and time of the one file that `file_name` holds. Only gzip stores them; otherwise the name is
    /// `file_name` without its extension.
    pub(super) fn single_file(
        &self,
        file_name: &str,
        findings: &mut Findings,
    ) -> (Vec<u8>, Option<Duration>) {
        let header = self.gzip_header();
        let stem = file_name.rsplit_once('.').map_or(file_name, |(stem, _)| stem);
        let stored = header.and_then(|header| header.filename()).filter(|name| !name.trim_ascii().is_empty());
        let name =
            stored.and_then(|name| name.rsplit(|byte| *byte == b'/').next()).unwrap_or(stem.as_bytes());
        if !name.is_ascii() {
            findings.note_unlike_bazel("a name outside ASCII");
        }
        (name.to_vec(), header.map(|header| Duration::from_secs(header.mtime().into())))
    }

    /// Adds to `findings` what Bazel would have decompressed differently. Call it once all is read.
    pub(super) fn report(&self, holds_one_file: bool, findings: &mut Findings) {
        if let Some(what) = self.unlike_bazel {
            findings.note_unlike_bazel(what);
        }
        // Bazel takes the time of the last gzip stream, and reads only the first of xz.
        if holds_one_file
            && self.streams > 1
            && matches!(self.compression, Compression::Gzip | Compression::Xz)
        {
            findings.note_unlike_bazel("several streams for one file");
        }
    }

    fn gzip_header(&self) -> Option<&flate2::GzHeader> {
        let Some(Decoder::Gzip(decoder)) = &self.decoder else { return None };
        decoder.header()
    }

    /// Checks the header of the stream that starts at `input`, and sets up its decoder.
    fn begin_stream(&mut self, mut input: Input) -> io::Result<()> {
        let head = input.peek(stream_header::LENGTH)?;
        if self.compression == Compression::Zstd
            && stream_header::zstd_window(head) > Some(1 << MAX_DICTIONARY_LOG)
        {
            return Err(io::Error::other(Problem::LargeDictionary));
        }
        self.unlike_bazel = self.unlike_bazel.or(stream_header::unlike_bazel(self.compression, head));
        self.decoder = Some(Decoder::new(self.compression, input)?);
        self.streams += 1;
        if let Some(extra) = self.gzip_header().and_then(|header| header.extra())
            && !stream_header::is_valid_gzip_extra(extra)
        {
            self.unlike_bazel.get_or_insert("a gzip header with a free-form extra field");
        }
        Ok(())
    }

    /// Moves on after the end of a stream: to the next one if there is any, and else to the end of the file.
    fn next_stream(&mut self) -> io::Result<()> {
        let Some(mut input) = self.decoder.take().map(Decoder::into_input) else { return Ok(()) };
        // Zeros may pad one xz stream from the next, four at a time.
        let mut padding = 0_u64;
        while self.compression == Compression::Xz && input.peek(1)?.first() == Some(&0) {
            input.consume(1);
            padding += 1;
        }
        let head = input.peek(Compression::MAGIC_LENGTH)?;
        let has_more = self.compression.matches_magic(head);
        if !padding.is_multiple_of(4) || !(has_more || head.is_empty()) {
            self.unlike_bazel.get_or_insert("stray bytes after a compressed stream");
        }
        if has_more { self.begin_stream(input) } else { Ok(()) }
    }
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = match &mut self.decoder {
                None => return Ok(0),
                Some(Decoder::Gzip(decoder)) => decoder.read(buffer)?,
                Some(Decoder::Xz(decoder)) => decoder.read(buffer)?,
                Some(Decoder::Zstd(decoder)) => decoder.read(buffer)?,
                Some(Decoder::Bzip2(decoder)) => decoder.read(buffer)?,
                Some(Decoder::Brotli(decoder)) => decoder.read(buffer)?,
            };
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            self.next_stream()?;
        }
    }
}

impl Decoder {
    fn new(compression: Compression, input: Input) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(Box::new(flate2::bufread::GzDecoder::new(input))),
            Compression::Bzip2 => Self::Bzip2(bzip2::bufread::BzDecoder::new(input)),
            Compression::Brotli => {
                Self::Brotli(Box::new(brotli_decompressor::Decompressor::new(input, INPUT_BUFFER_SIZE)))
            }
            Compression::Zstd => {
                let mut decoder = zstd::stream::read::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(MAX_DICTIONARY_LOG)?;
                Self::Zstd(decoder)
            }
            Compression::Xz => {
                let stream = MtStreamBuilder::new()
                    .threads(u32::try_from(core_count()).unwrap_or(1))
                    .memlimit_threading(XZ_THREADING_MEMORY)
                    .memlimit_stop(1 << MAX_DICTIONARY_LOG)
                    .decoder()?;
                Self::Xz(Box::new(XzDecoder { input, stream, ended: false }))
            }
        })
    }

    fn into_input(self) -> Input {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Xz(decoder) => decoder.input,
            Self::Zstd(decoder) => decoder.finish(),
            Self::Bzip2(decoder) => decoder.into_inner(),
            Self::Brotli(decoder) => decoder.into_inner(),
        }
    }
}

/// Reads one xz stream, and not a byte past it.
struct XzDecoder {
    input: Input,
    stream: Stream,
    ended: bool,
}

impl Read for XzDecoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.stream.total_out();
        while !self.ended && !buffer.is_empty() && self.stream.total_out() == start {
            let input = self.input.fill_buf()?;
            let action = if input.is_empty() { Action::Finish } else { Action::Run };
            let consumed = self.stream.total_in();
            let status = self.stream.process(input, buffer, action).map_err(|error| match error {
                liblzma::stream::Error::MemLimit => io::Error::other(Problem::LargeDictionary),
                error => error.into(),
            })?;
            self.input.consume((self.stream.total_in() - consumed) as usize);
            match status {
                Status::StreamEnd => self.ended = true,
                Status::MemNeeded => return Err(io::ErrorKind::UnexpectedEof.into()),
                _ => {}
            }
        }
        Ok((self.stream.total_out() - start) as usize)
    }
}

/// A buffered reader that can look ahead, across the end of its buffer.
struct Input {
    source: Box<dyn Read>,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Input {
    /// Returns at least `count` bytes without consuming them, unless the source ends first.
    fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.end - self.start < count {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(added) => self.end += added,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&self.buffer[self.start..self.end])
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)
    }

    fn consume(&mut self, count: usize) {
        self.start = (self.start + count).min(self.end);
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
