//! zstd on the wire. A blob's digest is always that of its plain bytes.
//!
//! `async-compression` would save little: the encoder is a plain iterator, and the errors of the chunks must keep their
//! type, which decides on a retry.

use std::io::{self, Write};

use bytes::{Buf, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use zstd::stream::raw::{Decoder, Operation};

use crate::remote::blob::{Outgoing, PIECE_SIZE};
use crate::remote::error::Error;

/// A smaller blob fits in a packet anyway.
const MIN_SIZE: u64 = 1024;
/// The quickest level keeps up with a gigabit link.
const LEVEL: i32 = 1;

pub(super) type Chunks = BoxStream<'static, Result<Bytes, Error>>;

/// A blob as it goes out. With a bare `dyn` in it, rustc cannot tell that an upload's future is `Send`.
pub(super) struct Pieces(Box<dyn Iterator<Item = io::Result<Bytes>> + Send>);

impl Iterator for Pieces {
    type Item = io::Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    None,
    Zstd,
}

impl Compression {
    /// A compressed reply does not tell the blob's size, so one is asked for only if that is known.
    pub(super) fn worthwhile_for(size: Option<u64>) -> Self {
        if size >= Some(MIN_SIZE) { Self::Zstd } else { Self::None }
    }

    /// Decides by compressing a sample from the middle, since most downloads are compressed already.
    pub(super) fn worthwhile_for_upload(blob: &Outgoing) -> io::Result<Self> {
        let sample = blob.piece(blob.id.size.saturating_sub(PIECE_SIZE) / 2, PIECE_SIZE)?;
        Ok(if compress_if_smaller(&sample)?.is_some() { Self::Zstd } else { Self::None })
    }

    /// Returns the part of a ByteStream resource name that stands for this compression.
    pub(super) fn in_resource_name(self) -> &'static str {
        match self {
            Self::None => "blobs",
            Self::Zstd => "compressed-blobs/zstd",
        }
    }

    pub(super) fn encode(self, blob: &Outgoing, offset: u64) -> io::Result<Pieces> {
        let mut pieces = blob.pieces(offset);
        if self == Self::None {
            return Ok(Pieces(Box::new(pieces)));
        }
        let mut encoder = Some(zstd::Encoder::new(Vec::new(), LEVEL)?);
        Ok(Pieces(Box::new(std::iter::from_fn(move || {
            let open = encoder.as_mut()?;
            while open.get_ref().is_empty() {
                match pieces.next().map(|piece| open.write_all(&piece?)) {
                    Some(Ok(())) => {}
                    Some(Err(error)) => return Some(Err(error)),
                    None => return Some(encoder.take()?.finish().map(Bytes::from)),
                }
            }
            Some(Ok(std::mem::take(open.get_mut()).into()))
        }))))
    }

    /// Decompresses `chunks`. Each step gives at most one piece, so a blob that outgrows its size is stopped early.
    pub(super) fn decode(self, chunks: Chunks) -> io::Result<Chunks> {
        if self == Self::None {
            return Ok(chunks);
        }
        let start = (Decoder::new()?, chunks, Bytes::new(), false);
        let decoded =
            stream::try_unfold(start, |(mut decoder, mut chunks, mut input, was_full)| async move {
                // A decoder that has filled its buffer may have more to give without more input.
                if input.is_empty() && !was_full {
                    let Some(chunk) = chunks.try_next().await? else { return Ok(None) };
                    input = chunk;
                }
                let mut output = vec![0; PIECE_SIZE as usize];
                let status = decoder.run_on_buffers(&input, &mut output);
                let status =
                    status.map_err(|error| Error::Wrong(format!("a blob is not valid zstd: {error}")))?;
                input.advance(status.bytes_read);
                let is_full = status.bytes_written == output.len();
                output.truncate(status.bytes_written);
                Ok(Some((output.into(), (decoder, chunks, input, is_full))))
            });
        Ok(decoded.boxed())
    }
}

/// Returns `bytes` compressed, if that saves a tenth or more.
pub(super) fn compress_if_smaller(bytes: &[u8]) -> io::Result<Option<Vec<u8>>> {
    if (bytes.len() as u64) < MIN_SIZE {
        return Ok(None);
    }
    let compressed = zstd::bulk::compress(bytes, LEVEL)?;
    Ok((compressed.len() < bytes.len() / 10 * 9).then_some(compressed))
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_blob_survives_however_it_is_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let piece = PIECE_SIZE as usize;
        for (size, values, cut) in
            [(1, 1, 1), (piece, 1, 3), (3 * piece, 255, 50_000), (5 * piece + 1, 4, 1 << 20)]
        {
            let plain: Vec<u8> = (0..size).map(|_| random.u8(..values)).collect();
            let blob = Outgoing::from_bytes(plain.clone());
            let wire: Vec<u8> =
                Compression::Zstd.encode(&blob, 0).unwrap().flat_map(Result::unwrap).collect();
            let chunks: Vec<_> = wire.chunks(cut).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).collect();
            let decoded = Compression::Zstd.decode(stream::iter(chunks).boxed()).unwrap();
            let decoded: Vec<Bytes> = decoded.try_collect().now_or_never().unwrap().unwrap();
            assert!(decoded.concat() == plain);
        }
    }
}
