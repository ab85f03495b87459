//! Which bytes of which segment each file's bytes are.
//!
//! Extents of a file never overlap, each has one `Owner` record that leads back to it, and a
//! segment's `live_bytes` is the sum of its extents.

use std::collections::BTreeMap;
use std::ops::Range;

use super::State;
use crate::error::Result;
use crate::meta::schema::{Extent, Ino, Owner, Segment};

/// A file that is written alongside others enters the log in pieces of this size.
const STAGED_FILE_BYTES: usize = 4 << 20;
const STAGED_BYTES: u64 = 32 << 20;
const STAGED_FILES: usize = 1024;

/// Sequential writes that wait for more, so that files written at once do not interleave finely.
/// No extent covers the bytes that wait here.
#[derive(Default)]
pub(super) struct Staging {
    files: BTreeMap<Ino, (u64, Vec<u8>)>,
    bytes: u64,
    /// The file whose data is at the head of the log.
    last_placed: Option<Ino>,
}

impl Staging {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The file offset and the bytes that `ino` has waiting.
    pub fn get(&self, ino: Ino) -> Option<(u64, &[u8])> {
        self.files.get(&ino).map(|(offset, bytes)| (*offset, bytes.as_slice()))
    }

    fn range(&self, ino: Ino) -> Option<Range<u64>> {
        self.get(ino).map(|(offset, bytes)| offset..offset + bytes.len() as u64)
    }
}

/// An extent with the file offset that it starts at.
pub(super) type Mapping = (u64, Extent);

/// The part of a mapping that lies within the file's bytes `range`, which may be empty.
pub(super) fn clip((start, extent): Mapping, range: &Range<u64>) -> Mapping {
    let [from, to] = [range.start, range.end].map(|edge| edge.clamp(start, start + extent.len));
    (from, Extent { offset: extent.offset + (from - start), len: to - from, ..extent })
}

impl State {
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
    pub fn extents_from(&self, ino: Ino, offset: u64) -> impl Iterator<Item = Result<Mapping>> {
        let extents = self.tables.scan::<Extent>((ino, offset)..=(ino, u64::MAX), false);
        extents.map(|entry| entry.map(|((_, start), extent)| (start, extent)))
    }

    /// Writes `bytes` at `offset`, and returns how many bytes of data they replace. `is_blank`
    /// says that the file has no data, which saves looking.
    pub fn write(&mut self, ino: Ino, offset: u64, bytes: &[u8], is_blank: bool) -> Result<u64> {
        let continues_staged = self.staging.range(ino).is_some_and(|staged| staged.end == offset);
        if !continues_staged {
            self.unstage(ino)?;
        }
        let range = offset..offset + bytes.len() as u64;
        let cut = if is_blank { Cut::default() } else { self.cut_out(ino, range, usize::MAX)? };
        let interleaves = cut.before.is_some() && self.staging.last_placed != Some(ino);
        if !continues_staged && !interleaves {
            self.place(ino, offset, bytes, cut.before)?;
            return Ok(cut.bytes);
        }
        let (_, staged) = self.staging.files.entry(ino).or_insert((offset, Vec::new()));
        staged.extend_from_slice(bytes);
        self.staging.bytes += bytes.len() as u64;
        if staged.len() >= STAGED_FILE_BYTES {
            self.unstage(ino)?;
        } else if self.staging.bytes > STAGED_BYTES || self.staging.files.len() > STAGED_FILES {
            self.unstage_all()?;
        }
        Ok(cut.bytes)
    }

    /// Puts `bytes` at the head of the log in place of the same bytes elsewhere.
    pub(super) fn rewrite(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let cut = self.cut_out(ino, offset..offset + bytes.len() as u64, usize::MAX)?;
        self.place(ino, offset, bytes, cut.before)
    }

    fn unstage(&mut self, ino: Ino) -> Result<()> {
        let Some((offset, bytes)) = self.staging.files.remove(&ino) else { return Ok(()) };
        self.staging.bytes -= bytes.len() as u64;
        self.rewrite(ino, offset, &bytes)
    }

    pub(super) fn unstage_all(&mut self) -> Result<()> {
        while let Some((&ino, _)) = self.staging.files.first_key_value() {
            self.unstage(ino)?;
        }
        Ok(())
    }

    /// Appends `bytes` to the log and maps them, growing the extent `before` them where it can.
    fn place(
        &mut self,
        ino: Ino,
        mut offset: u64,
        mut bytes: &[u8],
        mut before: Option<Mapping>,
    ) -> Result<()> {
        self.staging.last_placed = Some(ino);
        while !bytes.is_empty() {
            let new = self.append(bytes)?;
            match before.take() {
                Some((start, old))
                    if old.segment == new.segment && old.offset + old.len == new.offset =>
                {
                    self.tables.put(&(ino, start), &Extent { len: old.len + new.len, ..old });
                }
                _ => self.map(ino, (offset, new)),
            }
            self.add_live(&new, new.len as i64)?;
            offset += new.len;
            bytes = &bytes[new.len as usize..];
        }
        Ok(())
    }

    fn map(&mut self, ino: Ino, (file_offset, extent): Mapping) {
        self.tables.put(&(ino, file_offset), &extent);
        self.tables.put(&(extent.segment, extent.offset), &Owner { ino, file_offset });
    }

    fn add_live(&mut self, extent: &Extent, bytes: i64) -> Result<()> {
        let mut segment = self.tables.require::<Segment>(&extent.segment)?;
        segment.live_bytes = segment.live_bytes.strict_add_signed(bytes);
        self.totals.live_bytes = self.totals.live_bytes.strict_add_signed(bytes);
        self.tables.put(&extent.segment, &segment);
        if bytes < 0 {
            self.touch(segment.group);
        }
        Ok(())
    }

    /// Makes a hole of `range`, working from its end through at most `limit` extents. Returns how
    /// many bytes of data went, and whether that was all.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<(u64, bool)> {
        self.unstage(ino)?;
        let cut = self.cut_out(ino, range, limit)?;
        Ok((cut.bytes, cut.extents < limit))
    }

    fn cut_out(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Cut> {
        let mappings: Vec<_> =
            self.mappings(ino, range.clone()).take(limit).collect::<Result<_>>()?;
        let mut cut = Cut { extents: mappings.len(), ..Cut::default() };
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
            self.add_live(&extent, -(within.1.len as i64))?;
            cut.bytes += within.1.len;
        }
        Ok(cut)
    }

    /// The first run of data that ends after `offset`, from `offset` on. Runs may adjoin.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        let around = self.mappings(ino, offset..offset + 1).take(1);
        let mut runs = Vec::from_iter(self.staging.range(ino));
        for mapping in around.chain(self.extents_from(ino, offset + 1).take(1)) {
            let (start, extent) = mapping?;
            runs.push(start..start + extent.len);
        }
        let later = runs.into_iter().filter(|run| run.end > offset);
        Ok(later.min_by_key(|run| run.start).map(|run| run.start.max(offset)..run.end))
    }
}

#[derive(Default)]
struct Cut {
    bytes: u64,
    extents: usize,
    /// The extent that now ends where the hole begins.
    before: Option<Mapping>,
}
