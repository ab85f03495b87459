//! Where a segment's bytes lie in its shards.
//!
//! A segment fills row by row. A row is one cell on each of its k shards, a cell is α sub-symbols,
//! and a sub-symbol is a run of blocks. The blocks at the same place in every sub-symbol of a row
//! form a *column*, the least that can be decoded.

use std::ops::Range;

use crate::codes::Code;
use crate::disk::block::{BLOCK_BYTES, PAYLOAD_BYTES};
use crate::disk::{DiskId, ShardName};
use crate::meta::schema::{Group, Stripe};

const LARGEST_CELL_BLOCKS: usize = 64;
/// Small shards get small cells, because up to a row of data waits in the journal.
const LEAST_ROWS: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// Of the first rung.
    pub k: usize,
    pub r: usize,
    pub alpha: usize,
    pub sub_blocks: usize,
    pub rows: usize,
}

/// Bytes of a segment that lie in one sub-symbol.
pub struct Span {
    /// Among the segment's k.
    pub shard: usize,
    pub sub: usize,
    pub columns: Range<usize>,
    /// Payload bytes of the first column that come before the span.
    pub skip: usize,
    pub len: usize,
}

impl Geometry {
    pub(in crate::store) fn new(first: &Code, sub_blocks: usize, rows: usize) -> Self {
        Geometry { k: first.rung().k, r: first.rung().r, alpha: first.alpha(), sub_blocks, rows }
    }

    /// The geometry whose shards are nearest to `shard_bytes`.
    pub(in crate::store) fn fit(first: &Code, shard_bytes: u64) -> Self {
        let nearest = |a: usize, b: usize| ((a + b / 2) / b).max(1);
        let blocks = nearest(shard_bytes as usize, BLOCK_BYTES);
        let sub_blocks = nearest((blocks / LEAST_ROWS).min(LARGEST_CELL_BLOCKS), first.alpha());
        Self::new(first, sub_blocks, nearest(blocks, sub_blocks * first.alpha()))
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

    /// File data in a row.
    pub fn row_bytes(&self) -> u64 {
        (self.k * self.cell_blocks() * PAYLOAD_BYTES) as u64
    }

    /// File data in a segment.
    pub fn segment_bytes(&self) -> u64 {
        self.rows as u64 * self.row_bytes()
    }

    pub fn data_shards(&self, stripe: &Stripe) -> usize {
        stripe.segments.len() * self.k
    }

    pub fn shard_name(&self, stripe: &Stripe, index: usize) -> ShardName {
        let segment = stripe.segments.get(index / self.k);
        let id = stripe.shards[index].id;
        ShardName { segment: segment.unwrap_or(&stripe.id()).0, id, parity: segment.is_none() }
    }

    /// The disks of the data shards in `slots`, which may be of several stripes.
    pub fn data_disks(&self, group: &Group, slots: Range<usize>) -> Vec<DiskId> {
        let shards = group.stripes.iter().flat_map(|stripe| {
            let segments = stripe.slots().zip(stripe.shards.chunks(self.k));
            segments.filter(|(slot, _)| slots.contains(slot)).flat_map(|(_, shards)| shards)
        });
        shards.filter_map(|shard| shard.disk).collect()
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

    pub(in crate::store) fn spans(&self, mut bytes: Range<u64>) -> impl Iterator<Item = Span> {
        let sub_bytes = (self.sub_blocks * PAYLOAD_BYTES) as u64;
        std::iter::from_fn(move || {
            let (symbol, within) = ((bytes.start / sub_bytes) as usize, bytes.start % sub_bytes);
            let len = (bytes.end - bytes.start).min(sub_bytes - within) as usize;
            bytes.start += len as u64;
            let (within, base) =
                (within as usize, symbol / (self.k * self.alpha) * self.sub_blocks);
            (len > 0).then(|| Span {
                shard: symbol / self.alpha % self.k,
                sub: symbol % self.alpha,
                columns: base + within / PAYLOAD_BYTES
                    ..base + (within + len).div_ceil(PAYLOAD_BYTES),
                skip: within % PAYLOAD_BYTES,
                len,
            })
        })
    }
}
