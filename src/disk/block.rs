//! The blocks that a shard file consists of.
//!
//! ```text
//! 0      4092 bytes  payload
//! 4092   u32         CRC32C(payload) XOR the block's identity
//! ```
//!
//! The identity covers the pool, the shard and the block's place in it, so a block that is stale
//! or misplaced fails its check just as a damaged one does.

use std::io::{self, IoSlice};

use super::DiskFile;
use super::label::PoolId;
use crate::encoding::{crc32c, mix};

pub const BLOCK_BYTES: usize = 4096;
pub const PAYLOAD_BYTES: usize = BLOCK_BYTES - 4;

/// Which shard of which pool some blocks belong to.
#[derive(Clone, Copy)]
pub struct Identity(u64);

impl Identity {
    pub fn new(pool: PoolId, shard_id: u64) -> Self {
        Identity(mix(mix(pool.0 as u64) ^ shard_id))
    }

    fn checksum(self, index: usize, payload: &[u8]) -> [u8; 4] {
        (crc32c(payload) ^ mix(self.0 ^ index as u64) as u32).to_le_bytes()
    }

    /// Writes the checksums of `blocks`, which start at block `first` of the shard.
    pub fn seal(self, first: usize, blocks: &mut [u8]) {
        for (index, block) in (first..).zip(blocks.chunks_exact_mut(BLOCK_BYTES)) {
            let (payload, checksum) = block.split_at_mut(PAYLOAD_BYTES);
            checksum.copy_from_slice(&self.checksum(index, payload));
        }
    }

    /// Writes whole `payloads` to `file` as its blocks from block `first` on.
    pub fn write(self, file: &dyn DiskFile, first: usize, payloads: &[u8]) -> io::Result<()> {
        let payloads = payloads.chunks_exact(PAYLOAD_BYTES);
        let checksum = |(index, payload)| self.checksum(index, payload);
        let checksums = Vec::from_iter((first..).zip(payloads.clone()).map(checksum));
        let blocks = payloads.zip(&checksums).flat_map(|(payload, checksum)| [payload, checksum]);
        file.write((first * BLOCK_BYTES) as u64, &Vec::from_iter(blocks.map(IoSlice::new)))
    }

    pub fn verify(self, first: usize, blocks: &[u8]) -> bool {
        (first..).zip(blocks.chunks(BLOCK_BYTES)).all(|(index, block)| {
            block
                .split_at_checked(PAYLOAD_BYTES)
                .is_some_and(|(payload, checksum)| checksum == self.checksum(index, payload))
        })
    }
}

/// Where the payload bytes `offset..offset + len` lie in a run of blocks.
fn payload_ranges(offset: usize, len: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    let end = offset + len;
    (offset / PAYLOAD_BYTES..end.div_ceil(PAYLOAD_BYTES)).map(move |block| {
        let gaps = block * (BLOCK_BYTES - PAYLOAD_BYTES);
        offset.max(block * PAYLOAD_BYTES) + gaps..end.min((block + 1) * PAYLOAD_BYTES) + gaps
    })
}

/// Fills `out` from the payloads of `blocks`, from payload byte `offset` on.
pub fn copy_out(blocks: &[u8], offset: usize, mut out: &mut [u8]) {
    for range in payload_ranges(offset, out.len()) {
        let (now, later) = out.split_at_mut(range.len());
        now.copy_from_slice(&blocks[range]);
        out = later;
    }
}
