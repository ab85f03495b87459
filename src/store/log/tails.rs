//! The `Tail` records: bytes of segments that are in the journal because their shards lack them.

use std::ops::RangeInclusive;

use super::segment::TAIL_BYTES;
use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::meta::schema::{SegmentId, Tail};

pub struct Tails {
    pub tables: Tables,
    /// The bytes of those whose segments are not being filled.
    abandoned_bytes: u64,
}

fn keys_of(segment: SegmentId) -> RangeInclusive<(SegmentId, u64)> {
    (segment, 0)..=(segment, u64::MAX)
}

impl Tails {
    pub fn new(tables: Tables) -> Result<Self> {
        let all = tables.scan::<Tail>((SegmentId(0), 0)..=(SegmentId(u64::MAX), u64::MAX), false);
        let lens = all.map(|tail| tail.map(|(_, Tail(bytes))| bytes.len() as u64));
        Ok(Tails { abandoned_bytes: lens.sum::<Result<_>>()?, tables })
    }

    pub fn abandoned_bytes(&self) -> u64 {
        self.abandoned_bytes
    }

    pub(super) fn note_abandoned(&mut self, bytes: u64) {
        self.abandoned_bytes += bytes;
    }

    /// Shows `visit` the offset and the bytes of each record of a segment that is being resumed.
    pub(super) fn take_back(
        &mut self,
        segment: SegmentId,
        mut visit: impl FnMut(u64, &[u8]),
    ) -> Result<()> {
        for tail in self.tables.scan::<Tail>(keys_of(segment), false) {
            let ((_, offset), Tail(bytes)) = tail?;
            visit(offset, &bytes);
            self.abandoned_bytes -= bytes.len() as u64;
        }
        Ok(())
    }

    pub(super) fn delete(&mut self, segment: SegmentId) -> Result<()> {
        for (key, Tail(bytes)) in self.tables.range::<Tail>(keys_of(segment), usize::MAX)? {
            self.tables.delete::<Tail>(&key);
            self.abandoned_bytes = self.abandoned_bytes.saturating_sub(bytes.len() as u64);
        }
        Ok(())
    }

    /// Fills `out` with the bytes of a segment from the offset `start` on.
    pub(super) fn read(&self, segment: SegmentId, start: u64, out: &mut [u8]) -> Result<()> {
        let end = start + out.len() as u64;
        let keys = (segment, start.saturating_sub(TAIL_BYTES))..=(segment, end - 1);
        let mut found = 0;
        for tail in self.tables.scan::<Tail>(keys, false) {
            let ((_, offset), Tail(bytes)) = tail?;
            let (from, to) = (offset.max(start), end.min(offset + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - offset) as usize..(to - offset) as usize];
                out[(from - start) as usize..][..part.len()].copy_from_slice(part);
                found += part.len();
            }
        }
        match found == out.len() {
            true => Ok(()),
            false => Err(Error::Index("a segment's tail has a gap".into())),
        }
    }
}
