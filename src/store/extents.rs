//! Which bytes of which segment each file's bytes are.
//!
//! Extents of a file never overlap, each has one `Owner` record that leads back to it, and a
//! segment's live bytes are the sum of its extents.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Ino, Owner, SegmentId};

/// A file that is written alongside others enters the log in pieces of this size.
const STAGED_FILE_BYTES: usize = 4 << 20;
const STAGED_FILES: usize = 1024;
/// The most of an extent that `next_live` returns at a time.
const LIVE_PART_BYTES: u64 = 1 << 20;

/// The segments that extents point into.
pub(super) trait Segments {
    /// Appends as much of `bytes` as one segment takes, and returns where it went.
    fn append(&mut self, bytes: &[u8]) -> Result<Extent>;
    /// Counts bytes of a segment that an extent has come to cover, or no longer does.
    fn add_live(&mut self, segment: SegmentId, bytes: i64) -> Result<()>;
}

/// An extent with the file offset that it starts at.
pub type Mapping = (u64, Extent);

/// The part of a mapping that lies within the file's bytes `range`, which may be empty.
pub(super) fn clip((start, extent): Mapping, range: &Range<u64>) -> Mapping {
    let [from, to] = [range.start, range.end].map(|edge| edge.clamp(start, start + extent.len));
    (from, Extent { offset: extent.offset + (from - start), len: to - from, ..extent })
}

/// What making a hole did.
#[derive(Default)]
pub struct Cut {
    /// The data that went.
    pub bytes: u64,
    /// If it stopped early, where the part that is still to be done ends.
    pub rest_end: Option<u64>,
    /// The extent that now ends where the hole begins.
    before: Option<Mapping>,
}

pub struct Extents {
    tables: Tables,
    /// Sequential writes that wait for more, so that files written at once do not interleave
    /// finely. Each has its file offset. No extent covers the bytes that wait here.
    staged: BTreeMap<Ino, (u64, Vec<u8>)>,
    staged_bytes: u64,
    staged_limit_bytes: u64,
    /// The file whose data is at the head of the log.
    last_placed: Option<Ino>,
}

impl Extents {
    pub(super) fn new(tables: Tables, staged_limit_bytes: u64) -> Self {
        let staged = BTreeMap::new();
        Extents { tables, staged, staged_bytes: 0, staged_limit_bytes, last_placed: None }
    }

    pub(super) fn tables(&self) -> &Tables {
        &self.tables
    }

    pub(super) fn tables_mut(&mut self) -> &mut Tables {
        &mut self.tables
    }

    pub(super) fn staged_bytes(&self) -> u64 {
        self.staged_bytes
    }

    /// The file offset and the bytes that `ino` has waiting.
    pub(super) fn staged(&self, ino: Ino) -> Option<(u64, &[u8])> {
        self.staged.get(&ino).map(|(offset, bytes)| (*offset, bytes.as_slice()))
    }

    fn staged_range(&self, ino: Ino) -> Option<Range<u64>> {
        self.staged(ino).map(|(offset, bytes)| offset..offset + bytes.len() as u64)
    }

    /// The extents that overlap `range` or end where it begins, last first.
    pub(super) fn mappings(
        &self,
        ino: Ino,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Mapping>> {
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

    /// The extents that start at or after `offset`, in order.
    pub fn starting_from(&self, ino: Ino, offset: u64) -> impl Iterator<Item = Result<Mapping>> {
        let extents = self.tables.scan::<Extent>((ino, offset)..=(ino, u64::MAX), false);
        extents.map(|entry| entry.map(|((_, start), extent)| (start, extent)))
    }

    /// The first run of data that ends after `offset`, from `offset` on. Runs may adjoin.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        let around = self.mappings(ino, offset..offset + 1).take(1);
        let mut runs = Vec::from_iter(self.staged_range(ino));
        for mapping in around.chain(self.starting_from(ino, offset + 1).take(1)) {
            let (start, extent) = mapping?;
            runs.push(start..start + extent.len);
        }
        let later = runs.into_iter().filter(|run| run.end > offset);
        Ok(later.min_by_key(|run| run.start).map(|run| run.start.max(offset)..run.end))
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

    /// Writes `bytes` at `offset`, and returns how many bytes of data they replace. `is_blank`
    /// says that the file has no data, which saves looking.
    pub(super) fn write(
        &mut self,
        log: &mut impl Segments,
        (ino, offset): (Ino, u64),
        bytes: &[u8],
        is_blank: bool,
    ) -> Result<u64> {
        let continues_staged = self.staged_range(ino).is_some_and(|staged| staged.end == offset);
        if !continues_staged {
            self.unstage(log, ino)?;
        }
        let range = offset..offset + bytes.len() as u64;
        let cut = if is_blank { Cut::default() } else { self.cut(log, ino, range, usize::MAX)? };
        let interleaves = cut.before.is_some() && self.last_placed != Some(ino);
        if !continues_staged && !interleaves {
            self.place(log, (ino, offset), bytes, cut.before)?;
            return Ok(cut.bytes);
        }
        let (_, staged) = self.staged.entry(ino).or_insert((offset, Vec::new()));
        if staged.len() + bytes.len() >= STAGED_FILE_BYTES {
            // The bytes that complete a piece go straight to the log, which saves copying them.
            self.unstage(log, ino)?;
            self.rewrite(log, (ino, offset), bytes)?;
            return Ok(cut.bytes);
        }
        staged.extend_from_slice(bytes);
        self.staged_bytes += bytes.len() as u64;
        if self.staged_bytes > self.staged_limit_bytes || self.staged.len() > STAGED_FILES {
            self.unstage_all(log)?;
        }
        Ok(cut.bytes)
    }

    /// Puts `bytes` at the head of the log in place of the same bytes elsewhere.
    pub(super) fn rewrite(
        &mut self,
        log: &mut impl Segments,
        (ino, offset): (Ino, u64),
        bytes: &[u8],
    ) -> Result<()> {
        let cut = self.cut(log, ino, offset..offset + bytes.len() as u64, usize::MAX)?;
        self.place(log, (ino, offset), bytes, cut.before)
    }

    fn unstage(&mut self, log: &mut impl Segments, ino: Ino) -> Result<()> {
        let Some((offset, bytes)) = self.staged.remove(&ino) else { return Ok(()) };
        self.staged_bytes -= bytes.len() as u64;
        if bytes.is_empty() { Ok(()) } else { self.rewrite(log, (ino, offset), &bytes) }
    }

    pub(super) fn unstage_all(&mut self, log: &mut impl Segments) -> Result<()> {
        while let Some((&ino, _)) = self.staged.first_key_value() {
            self.unstage(log, ino)?;
        }
        Ok(())
    }

    /// Appends `bytes` to the log and maps them, growing the extent `before` them where it can.
    fn place(
        &mut self,
        log: &mut impl Segments,
        (ino, mut offset): (Ino, u64),
        mut bytes: &[u8],
        mut before: Option<Mapping>,
    ) -> Result<()> {
        self.last_placed = Some(ino);
        while !bytes.is_empty() {
            let new = log.append(bytes)?;
            match before.take() {
                Some((start, old))
                    if old.segment == new.segment && old.offset + old.len == new.offset =>
                {
                    self.tables.put(&(ino, start), &Extent { len: old.len + new.len, ..old });
                }
                _ => self.map(ino, (offset, new)),
            }
            log.add_live(new.segment, new.len as i64)?;
            offset += new.len;
            bytes = &bytes[new.len as usize..];
        }
        Ok(())
    }

    fn map(&mut self, ino: Ino, (file_offset, extent): Mapping) {
        self.tables.put(&(ino, file_offset), &extent);
        self.tables.put(&(extent.segment, extent.offset), &Owner { ino, file_offset });
    }

    /// Makes a hole of `range`, working from its end through at most `limit` extents.
    pub(super) fn punch(
        &mut self,
        log: &mut impl Segments,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Cut> {
        self.unstage(log, ino)?;
        self.cut(log, ino, range, limit)
    }

    fn cut(
        &mut self,
        log: &mut impl Segments,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Cut> {
        let mappings: Vec<_> =
            self.mappings(ino, range.clone()).take(limit).collect::<Result<_>>()?;
        let reached = mappings.last().filter(|_| mappings.len() == limit).map(|(start, _)| *start);
        let mut cut = Cut { rest_end: reached.filter(|end| *end > range.start), ..Cut::default() };
        for mapping @ (start, extent) in mappings {
            let [before, within, after] = [0..range.start, range.clone(), range.end..u64::MAX]
                .map(|part| clip(mapping, &part));
            cut.before = (before.1.len > 0).then_some(before);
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
                self.map(ino, after);
            }
            log.add_live(extent.segment, -(within.1.len as i64))?;
            cut.bytes += within.1.len;
        }
        Ok(cut)
    }
}
