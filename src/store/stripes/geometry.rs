//! Where a segment's bytes lie in its shards.
//!
//! A segment fills row by row. A row is one cell on each of its data shards, a cell is α
//! sub-symbols, and a sub-symbol is a run of blocks. The blocks at the same place in every sub-symbol
//! of a row form a *column*, the least that can be decoded.
//!
//! All shards of a pool have the same geometry. The number of data shards in a segment, its *width*,
//! is the k that the first rung had when the segment was begun.

use std::ops::Range;

use crate::disk::block::{BLOCK_BYTES, PAYLOAD_BYTES};

const LARGEST_CELL_BLOCKS: usize = 64;
/// Small shards get small cells, because up to a row of data waits in the journal.
const LEAST_ROWS: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub alpha: usize,
    pub sub_blocks: usize,
    pub rows: usize,
}

/// Bytes of a segment that lie in one sub-symbol.
pub struct Span {
    /// Among the segment's data shards.
    pub shard: usize,
    pub sub: usize,
    pub columns: Range<usize>,
    /// Payload bytes of the first column that come before the span.
    pub skip: usize,
    pub len: usize,
}

impl Geometry {
    /// The geometry whose shards are nearest to `shard_bytes`.
    pub(in crate::store) fn fit(alpha: usize, shard_bytes: u64) -> Self {
        let nearest = |a: usize, b: usize| ((a + b / 2) / b).max(1);
        let blocks = nearest(shard_bytes as usize, BLOCK_BYTES);
        let sub_blocks = nearest((blocks / LEAST_ROWS).min(LARGEST_CELL_BLOCKS), alpha);
        Geometry { alpha, sub_blocks, rows: nearest(blocks, sub_blocks * alpha) }
    }

    pub fn cell_blocks(&self) -> usize {
        self.alpha * self.sub_blocks
    }

    /// As stored, checksums included.
    pub fn cell_bytes(&self) -> usize {
        self.cell_blocks() * BLOCK_BYTES
    }

    /// As stored, checksums included.
    pub fn shard_bytes(&self) -> u64 {
        (self.rows * self.cell_bytes()) as u64
    }

    /// File data in a row of a segment with `width` data shards.
    pub fn row_bytes(&self, width: usize) -> u64 {
        (width * self.cell_blocks() * PAYLOAD_BYTES) as u64
    }

    /// File data in that many full data shards.
    pub fn data_bytes(&self, shards: usize) -> u64 {
        self.rows as u64 * self.row_bytes(shards)
    }

    /// The blocks of a shard that hold `columns` of sub-symbol `sub`, as runs.
    pub(in crate::store) fn runs(&self, sub: usize, columns: Range<usize>) -> Vec<Range<usize>> {
        if self.alpha == 1 {
            return vec![columns];
        }
        let rows = columns.start / self.sub_blocks..columns.end.div_ceil(self.sub_blocks);
        let run = |row: usize| {
            let first_column = row * self.sub_blocks;
            let first_block = row * self.cell_blocks() + sub * self.sub_blocks;
            let start = columns.start.max(first_column) - first_column;
            let end = (columns.end - first_column).min(self.sub_blocks);
            first_block + start..first_block + end
        };
        rows.map(run).collect()
    }

    /// Where `bytes` of a segment with `width` data shards lie.
    pub(in crate::store) fn spans(
        &self,
        width: usize,
        mut bytes: Range<u64>,
    ) -> impl Iterator<Item = Span> {
        let sub_bytes = (self.sub_blocks * PAYLOAD_BYTES) as u64;
        std::iter::from_fn(move || {
            let (symbol, within) = ((bytes.start / sub_bytes) as usize, bytes.start % sub_bytes);
            let len = (bytes.end - bytes.start).min(sub_bytes - within) as usize;
            bytes.start += len as u64;
            let (within, base) = (within as usize, symbol / (width * self.alpha) * self.sub_blocks);
            (len > 0).then(|| Span {
                shard: symbol / self.alpha % width,
                sub: symbol % self.alpha,
                columns: base + within / PAYLOAD_BYTES
                    ..base + (within + len).div_ceil(PAYLOAD_BYTES),
                skip: within % PAYLOAD_BYTES,
                len,
            })
        })
    }
}
