//! Everything in a tar archive starts at a multiple of the block size.

use std::io::Read;

use crate::archive::error::Problem;

pub(super) const BLOCK_SIZE: usize = 512;

/// Reads the padding that fills the last block after `size` bytes of data.
pub(super) fn skip_padding(stream: &mut dyn Read, size: u64) -> Result<(), Problem> {
    let padding = (size.wrapping_neg() % BLOCK_SIZE as u64) as usize;
    stream.read_exact(&mut [0; BLOCK_SIZE][..padding]).map_err(Problem::reading)
}
