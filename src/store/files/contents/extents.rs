//! Which bytes of which segment an inode's bytes are. Two hidden inodes hold the shared bytes and
//! the frames, so reclaim moves those like any others.
//!
//! Extents of an inode never overlap, each has one `Owner` record that leads back to it, and a
//! segment's live bytes are the sum of its extents.

use std::ops::Range;

use super::spans::{self, clip, clip_all};
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Ino, Owner, SegmentId};

/// The most of an extent that `next_live` returns at a time.
const LIVE_PART_BYTES: u64 = 1 << 20;

/// The segments that extents point into.
pub trait Segments {
    /// Appends as much of `bytes` as one segment takes, and returns where it went.
    fn append(&mut self, bytes: &[u8]) -> Result<Extent>;
    /// How much a write should append before it lets the log hold it back.
    fn bytes_to_pause(&self) -> u64;
    /// Counts bytes of a segment that an extent has come to cover, or no longer does.
    fn add_live(&mut self, segment: SegmentId, bytes: i64) -> Result<()>;
}

/// An extent with the file offset that it starts at.
pub type Mapping = (u64, Extent);

pub struct Extents {
    pub(in crate::store) tables: Tables,
}

impl Extents {
    /// About `limit` extents that overlap `range`, whole and in order, after any that ends where it
    /// begins. It moves the end of `range` to where it had to stop.
    pub fn find(&self, ino: Ino, range: &mut Range<u64>, limit: usize) -> Result<Vec<Mapping>> {
        let mut wider = range.start.saturating_sub(1)..range.end;
        let found = spans::first(&self.tables, ino, &mut wider, limit.saturating_add(1))?;
        range.end = wider.end;
        Ok(found)
    }

    /// The parts of the first `limit` extents that lie within `range`. It stops as `find` does.
    pub fn within(&self, ino: Ino, range: &mut Range<u64>, limit: usize) -> Result<Vec<Mapping>> {
        Ok(clip_all(spans::first(&self.tables, ino, range, limit)?, range))
    }

    /// The first live bytes of `segment` from `offset` on, with the file offset that they have.
    /// Their extent is known not to start before `floor`, which saves a walk over all that was
    /// just deleted there.
    pub fn next_live(
        &self,
        segment: SegmentId,
        floor: u64,
        offset: u64,
    ) -> Result<Option<(Owner, Extent)>> {
        let around = self.tables.scan::<Owner>((segment, floor)..=(segment, offset), true).take(1);
        let after = self.tables.scan::<Owner>((segment, offset + 1)..=(segment, u64::MAX), false);
        for entry in around.chain(after) {
            let (_, Owner { ino, file_offset }) = entry?;
            let extent = self.tables.require::<Extent>(&(ino, file_offset))?;
            let skip = offset.saturating_sub(extent.offset);
            if skip < extent.len {
                let len = LIVE_PART_BYTES.min(extent.len - skip);
                let part = Extent { segment, offset: extent.offset + skip, len };
                return Ok(Some((Owner { ino, file_offset: file_offset + skip }, part)));
            }
        }
        Ok(None)
    }

    /// Puts `bytes` at the head of the log, in place of what the inode has there.
    pub fn rewrite(
        &mut self,
        log: &mut dyn Segments,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let before = self.free(log, ino, offset..offset + bytes.len() as u64)?;
        self.place(log, ino, offset, bytes, before)
    }

    /// Appends `bytes` to the log and maps them, growing the extent `before` them where it can.
    pub fn place(
        &mut self,
        log: &mut dyn Segments,
        ino: Ino,
        mut offset: u64,
        mut bytes: &[u8],
        mut before: Option<Mapping>,
    ) -> Result<()> {
        while !bytes.is_empty() {
            let new = log.append(bytes)?;
            self.join(ino, (offset, new), before.take());
            log.add_live(new.segment, new.len as i64)?;
            offset += new.len;
            bytes = &bytes[new.len as usize..];
        }
        Ok(())
    }

    /// Gives an inode an extent that was detached from another.
    pub fn attach(&mut self, ino: Ino, mapping: Mapping) -> Result<()> {
        let before = spans::before(&self.tables, ino, mapping.0)?;
        self.join(ino, mapping, before);
        Ok(())
    }

    fn join(&mut self, ino: Ino, (file_offset, new): Mapping, before: Option<Mapping>) {
        match before {
            Some((start, old))
                if old.segment == new.segment && old.offset + old.len == new.offset =>
            {
                self.tables.put(&(ino, start), &Extent { len: old.len + new.len, ..old });
            }
            _ => {
                self.tables.put(&(ino, file_offset), &new);
                self.tables.put(&(new.segment, new.offset), &Owner { ino, file_offset });
            }
        }
    }

    /// Makes a hole of `range`, which the caller knows to hold few extents. Returns the extent that
    /// now ends where it begins.
    pub fn free(
        &mut self,
        log: &mut dyn Segments,
        ino: Ino,
        mut range: Range<u64>,
    ) -> Result<Option<Mapping>> {
        let found = self.find(ino, &mut range, usize::MAX)?;
        for (_, extent) in clip_all(found.iter().copied(), &range) {
            log.add_live(extent.segment, -(extent.len as i64))?;
        }
        Ok(self.detach(ino, &range, &found))
    }

    /// Takes `range` out of the extents that `find` gave for it. Their bytes still count as live.
    /// Returns the extent that now ends where the range begins.
    pub fn detach(&mut self, ino: Ino, range: &Range<u64>, found: &[Mapping]) -> Option<Mapping> {
        for &mapping @ (start, extent) in found {
            let [before, within, after] = [0..range.start, range.clone(), range.end..u64::MAX]
                .map(|part| clip(mapping, &part));
            if within.1.len == 0 {
                continue;
            }
            if before.1.len > 0 {
                self.tables.put(&(ino, start), &before.1);
            } else {
                self.tables.delete::<Extent>(&(ino, start));
                self.tables.delete::<Owner>(&(extent.segment, extent.offset));
            }
            if after.1.len > 0 {
                self.join(ino, after, None);
            }
        }
        let before = clip(*found.first()?, &(0..range.start));
        (before.1.len > 0 && before.0 + before.1.len == range.start).then_some(before)
    }
}
