//! Which bytes of which segment an inode's bytes are. Two hidden inodes hold the shared bytes and
//! the frames, so reclaim moves those like any others.
//!
//! Extents of an inode never overlap, each has one `Owner` record that leads back to it, and a
//! segment's live bytes are the sum of its extents.

use std::ops::Range;

use super::spans::{self, clip};
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Ino, Owner, SegmentId};

/// The most of an extent that `next_live` returns at a time.
const LIVE_PART_BYTES: u64 = 1 << 20;

/// The segments that extents point into.
pub trait Segments {
    /// Appends as much of `bytes` as one segment takes, and returns where it went.
    fn append(&mut self, bytes: &[u8]) -> Result<Extent>;
    /// Counts bytes of a segment that an extent has come to cover, or no longer does.
    fn add_live(&mut self, segment: SegmentId, bytes: i64) -> Result<()>;
}

/// An extent with the file offset that it starts at.
pub type Mapping = (u64, Extent);

/// Extents that have been taken from their inode, and still count as live.
#[derive(Default)]
pub struct Detached {
    /// Last first.
    pub mappings: Vec<Mapping>,
    /// If it stopped early, where the part that is still to be done ends.
    pub rest_end: Option<u64>,
    /// The extent that now ends where the range begins.
    pub before: Option<Mapping>,
}

pub struct Extents {
    pub(in crate::store) tables: Tables,
}

impl Extents {
    /// The extents that overlap `range` or end where it begins, last first.
    pub fn backwards(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Result<Mapping>> {
        let before_end =
            self.tables.scan::<Extent>((ino, 0)..=(ino, range.end.saturating_sub(1)), true);
        let mut reached_start = false;
        let mut mappings =
            before_end.map(|entry| entry.map(|((_, start), extent)| (start, extent)));
        std::iter::from_fn(move || match if reached_start { None } else { mappings.next() }? {
            Ok((start, extent)) => {
                reached_start = start < range.start;
                (start + extent.len >= range.start).then_some(Ok((start, extent)))
            }
            error => Some(error),
        })
    }

    /// The parts of the extents that lie within `range`, in order.
    pub fn within(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Result<Mapping>> {
        let whole = spans::overlapping(&self.tables, ino, range.clone());
        whole.map(move |mapping| Ok(clip(mapping?, &range)))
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
        log: &mut impl Segments,
        (ino, offset): (Ino, u64),
        bytes: &[u8],
    ) -> Result<()> {
        let before = self.free(log, ino, offset..offset + bytes.len() as u64)?;
        self.place(log, (ino, offset), bytes, before)
    }

    /// Appends `bytes` to the log and maps them, growing the extent `before` them where it can.
    pub fn place(
        &mut self,
        log: &mut impl Segments,
        (ino, mut offset): (Ino, u64),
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
        let before = self.backwards(ino, mapping.0..mapping.0).next().transpose()?;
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

    /// Makes a hole of `range`, and returns the extent that now ends where it begins.
    pub fn free(
        &mut self,
        log: &mut impl Segments,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<Option<Mapping>> {
        let detached = self.detach(ino, range, usize::MAX)?;
        for (_, extent) in detached.mappings {
            log.add_live(extent.segment, -(extent.len as i64))?;
        }
        Ok(detached.before)
    }

    /// Takes `range` from an inode, working from its end through at most `limit` extents.
    pub fn detach(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Detached> {
        let found: Vec<_> =
            self.backwards(ino, range.clone()).take(limit).collect::<Result<_>>()?;
        let reached = found.last().filter(|_| found.len() == limit).map(|(start, _)| *start);
        let rest_end = reached.filter(|end| *end > range.start);
        let mut detached = Detached { rest_end, ..Detached::default() };
        for mapping @ (start, extent) in found {
            let [before, within, after] = [0..range.start, range.clone(), range.end..u64::MAX]
                .map(|part| clip(mapping, &part));
            detached.before = (before.1.len > 0).then_some(before);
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
            detached.mappings.push(within);
        }
        Ok(detached)
    }
}
