//! zstd on the wire. Blobs are stored plain, as in Bazel's disk cache.
//!
//! `async-compression` decodes from a reader, while here each message of a gRPC write is pushed into the decoder after
//! its offset has been checked.

use std::io::{self, Write};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use zstd::stream::raw::{self, DParameter, Operation};

use super::error::Failure;

/// A blob is compressed anew for each read, so speed counts for more than size.
const LEVEL: i32 = 1;
/// A sender chooses how much memory its stream takes here. 32 MiB is enough for every level up to 20.
const MAX_WINDOW_LOG: u32 = 25;
const PIECE_SIZE: usize = 128 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Compression {
    Identity,
    Zstd,
}

/// Turns what a client sends into the bytes of a blob, in pieces, since a few bytes can stand for gigabytes.
pub(super) struct Decoder(Option<raw::Decoder<'static>>);

impl Compression {
    pub(super) fn decoder(self) -> Result<Decoder, Failure> {
        let zstd = || {
            let mut decoder = raw::Decoder::new()?;
            decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
            Ok(decoder)
        };
        Ok(Decoder((self == Self::Zstd).then(zstd).transpose().map_err(failure)?))
    }

    pub(super) fn encode(
        self,
        chunks: BoxStream<'static, Result<Bytes, Failure>>,
    ) -> Result<BoxStream<'static, Result<Bytes, Failure>>, Failure> {
        if self == Self::Identity {
            return Ok(chunks);
        }
        let encoder = zstd::Encoder::new(Vec::new(), LEVEL).map_err(failure)?;
        let encoded = stream::try_unfold(Some((chunks, encoder)), |state| async {
            let Some((mut chunks, mut encoder)) = state else { return Ok(None) };
            while let Some(chunk) = chunks.try_next().await? {
                encoder.write_all(&chunk).map_err(failure)?;
                if !encoder.get_ref().is_empty() {
                    let ready = Bytes::from(std::mem::take(encoder.get_mut()));
                    return Ok(Some((ready, Some((chunks, encoder)))));
                }
            }
            Ok(Some((encoder.finish().map_err(failure)?.into(), None)))
        });
        Ok(encoded.boxed())
    }
}

impl Decoder {
    /// Decodes the next piece, and takes what it has read off `input`. Returns `None` when it needs more input.
    pub(super) fn next(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, Failure> {
        let Some(zstd) = &mut self.0 else { return Ok((!input.is_empty()).then(|| std::mem::take(input))) };
        let mut piece = Vec::with_capacity(PIECE_SIZE);
        loop {
            let mut unread = raw::InBuffer::around(input);
            zstd.run(&mut unread, &mut raw::OutBuffer::around(&mut piece)).map_err(failure)?;
            let read = unread.pos();
            _ = input.split_to(read);
            if !piece.is_empty() || input.is_empty() {
                return Ok((!piece.is_empty()).then(|| piece.into()));
            }
        }
    }
}

pub(super) fn compress(bytes: &[u8]) -> Result<Vec<u8>, Failure> {
    zstd::bulk::compress(bytes, LEVEL).map_err(failure)
}

fn failure(error: io::Error) -> Failure {
    Failure::invalid(format_args!("zstd: {error}"))
}
