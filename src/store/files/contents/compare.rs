//! What differs between two states of a file, and how its bytes are shared and encoded. No data is
//! read for any of it. Each search looks at a bounded number of records, and moves the end of its range
//! to where it stopped.

use std::ops::Range;

use super::shared::Backing;
use super::spans::{Span, clip, clip_all, gaps};
use super::{Holding, Resolver, Run};
use crate::error::Result;
use crate::meta::schema::{Frame, Ino, Reference, SnapshotId};

const RECORDS: usize = if cfg!(test) { 4 } else { 128 };

/// Two states of one file. Each is the live inode, or the inode in a snapshot.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub old: Ino,
    pub new: Ino,
    /// The old file counts as a hole from here on.
    pub old_size: u64,
}

/// How the bytes at the start of a range are stored.
pub enum Encoding {
    /// They are all of this compressed frame.
    Frame(Frame),
    Other {
        len: u64,
        is_compressed: bool,
    },
}

impl Resolver<'_> {
    /// The parts of `range` in which the new file differs, in order. Each comes with whether it has
    /// data there, and not a hole.
    pub fn differences(
        &self,
        comparison: Comparison,
        range: &mut Range<u64>,
    ) -> Result<Vec<(Range<u64>, bool)>> {
        let Comparison { old, new, old_size } = comparison;
        if range.start >= old_size {
            return Ok(joined(self.data(new, range, RECORDS)?.into_iter().map(|it| (it, true))));
        }
        range.end = range.end.min(old_size);
        let [a, b] = [old, new].map(|it| self.files.viewer(it).unwrap_or(SnapshotId::LIVE));
        let mut found = Vec::new();
        for part in self.contents.layers.changed(new.live(), a.min(b)..a.max(b), range, RECORDS)? {
            let mut seen = part.clone();
            let old_runs = self.runs(old, &mut seen, RECORDS)?;
            let new_runs = self.runs(new, &mut seen, RECORDS)?;
            found.extend(compare(&clip_all(old_runs, &seen), &new_runs, &seen));
            if seen.end < part.end || found.len() >= RECORDS {
                range.end = seen.end;
                break;
            }
        }
        Ok(joined(found))
    }

    /// The parts of a file within `range` whose bytes have further references, in order.
    pub fn copied_parts(&self, node: Ino, range: &mut Range<u64>) -> Result<Vec<Holding>> {
        let mut parts = Vec::new();
        if self.contents.totals().next_address == 0 {
            return Ok(parts);
        }
        for (at, run) in self.runs(node, range, RECORDS)? {
            let Run::Shared(whole) = run else { continue };
            let mut addresses = whole.range();
            let shares = self.contents.shared.shares(&mut addresses, RECORDS)?;
            for (address, share) in shares.into_iter().filter(|(_, it)| it.files + it.snapshots > 1)
            {
                let reference = Reference { address, len: share.len };
                parts.push(Holding { ino: node, offset: address - whole.address + at, reference });
            }
            if addresses != whole.range() || parts.len() >= RECORDS {
                range.end = addresses.end - whole.address + at;
                break;
            }
        }
        Ok(parts)
    }

    pub fn encoding(&self, node: Ino, mut range: Range<u64>) -> Result<Encoding> {
        let backings = match self.contents.totals().frame_bytes {
            0 => Vec::new(),
            _ => self.backings(node, &mut range, 16)?,
        };
        let mut is_compressed = false;
        for (at, backing) in backings {
            let Backing::Framed { frame, len, .. } = backing else { continue };
            match frame.is_compressed && len == frame.len {
                true if at == range.start => return Ok(Encoding::Frame(frame)),
                true => return Ok(Encoding::Other { len: at - range.start, is_compressed }),
                false => is_compressed |= frame.is_compressed,
            }
        }
        Ok(Encoding::Other { len: range.end - range.start, is_compressed })
    }
}

/// The parts of `range` in which two lists of runs do not stand for the same stored bytes.
fn compare(old: &[(u64, Run)], new: &[(u64, Run)], range: &Range<u64>) -> Vec<(Range<u64>, bool)> {
    let span = |(at, run): (u64, Run)| at..at + run.len();
    let mut parts = Vec::new();
    for hole in gaps(range.clone(), new) {
        parts.extend(clip_all(old.iter().copied(), &hole).into_iter().map(|it| (span(it), false)));
    }
    for &run in new {
        let mut same = clip_all(old.iter().copied(), &span(run));
        same.retain(|part| clip(run, &span(*part)) == *part);
        parts.extend(gaps(span(run), &same).into_iter().map(|gap| (gap, true)));
    }
    parts.sort_by_key(|(part, _)| part.start);
    parts
}

fn joined(parts: impl IntoIterator<Item = (Range<u64>, bool)>) -> Vec<(Range<u64>, bool)> {
    let mut joined = Vec::<(Range<u64>, bool)>::new();
    for (part, is_data) in parts {
        match joined.last_mut().filter(|last| last.0.end == part.start && last.1 == is_data) {
            Some((last, _)) => last.end = part.end,
            None => joined.push((part, is_data)),
        }
    }
    joined
}
