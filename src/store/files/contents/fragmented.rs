//! A frame-sized range of a file is stored in many small fragments if commits fell between its
//! writes, as they do when a program appends and syncs. Such fragments hardly compress, and each has
//! its records and its tag. Once a write has completed the range, one frame replaces them.

use std::collections::VecDeque;
use std::ops::Range;

use super::codec::{Encoded, FRAME_BYTES, frame_end};
use super::editor::Editor;
use super::removal::Batch;
use super::shared::Backing;
use super::spans::gaps;
use super::{Resolver, Run};
use crate::error::Result;
use crate::meta::schema::{Ino, SnapshotId};

const MOST_CANDIDATES: usize = 4096;
/// About what the records of a fragment take in a checkpoint.
const FRAGMENT_RECORD_BYTES: u64 = 64;
/// Frames that are this long on average gain too little from being joined.
const LONG_FRAME_BYTES: u64 = FRAME_BYTES as u64 / 8;

/// The files and offsets at which a fragmented range may start, oldest first. No record lists them,
/// since one that is forgotten costs only some room.
#[derive(Default)]
pub struct Candidates(VecDeque<(Ino, u64)>);

/// Bytes of a file that lie in fragments to which nothing else refers.
#[derive(PartialEq)]
pub struct FragmentedRange {
    pub ino: Ino,
    pub range: Range<u64>,
    fragments: Vec<(u64, Backing)>,
}

impl FragmentedRange {
    /// Whether storing it as one run of `stored_bytes` would save an eighth of its room.
    pub fn gains_from(&self, stored_bytes: u64) -> bool {
        let room = |(_, fragment): &(u64, Backing)| fragment.room_bytes() + FRAGMENT_RECORD_BYTES;
        8 * (stored_bytes + FRAGMENT_RECORD_BYTES)
            <= 7 * self.fragments.iter().map(room).sum::<u64>()
    }
}

impl Resolver<'_> {
    pub(in crate::store) fn has_fragmented_candidate(&self) -> bool {
        !self.contents.fragmented.0.is_empty()
    }

    /// The first `limit` or so fragments of a file from `offset` to the end of its frame-sized range,
    /// unless they are not worth reading or others share them.
    pub(in crate::store) fn fragmented_range(
        &self,
        ino: Ino,
        offset: u64,
        limit: usize,
    ) -> Result<Option<FragmentedRange>> {
        let mut range = offset..frame_end(offset);
        if self.files.find_inode(ino)?.is_none_or(|file| file.size < range.end) {
            return Ok(None);
        }
        let runs = self.runs(ino, &mut range, limit)?;
        self.contents.limit_references(&runs, &mut range, limit)?;
        let fragments = self.backings(ino, &mut range, limit)?;
        let are_framed = fragments.iter().all(|(_, it)| matches!(it, Backing::Framed { .. }));
        let are_long = range.end - offset >= fragments.len() as u64 * LONG_FRAME_BYTES;
        if are_framed && are_long || !gaps(range.clone(), &fragments).is_empty() {
            return Ok(None);
        }
        for (_, run) in self.runs(ino, &mut range, usize::MAX)? {
            let Run::Shared(reference) = run else { continue };
            let shares = self.contents.shared.shares(&mut reference.range(), usize::MAX)?;
            if shares.iter().any(|(_, share)| share.files + share.snapshots > 1) {
                return Ok(None);
            }
        }
        Ok(Some(FragmentedRange { ino, range, fragments }))
    }
}

impl Editor<'_> {
    /// A write is filling `range` of a file, which was a hole.
    pub(super) fn note_fragmented(&mut self, ino: Ino, range: &Range<u64>) {
        let (end, candidates) = (frame_end(range.start), &mut self.contents.fragmented.0);
        let start = end - FRAME_BYTES as u64;
        let unplaced = self.contents.staging.get(ino).map_or(range.start, |staged| staged.offset);
        if range.end >= end && unplaced > start && candidates.len() < MOST_CANDIDATES {
            candidates.push_back((ino, start));
        }
    }

    pub fn take_fragmented_candidate(&mut self) -> Option<(Ino, u64)> {
        self.contents.fragmented.0.pop_front()
    }

    /// Replaces the fragments with `bytes`, which they hold, or with their frame if they have one. The
    /// file reads the same afterwards, so nothing is kept for the snapshots that see it.
    pub fn join_fragments(
        &mut self,
        fragmented: &FragmentedRange,
        bytes: &[u8],
        frame: Option<&Encoded>,
    ) -> Result<()> {
        let (ino, mut range) = (fragmented.ino, fragmented.range.clone());
        let found = self.contents.find(ino, &mut range, usize::MAX)?;
        self.detach(ino, &range, &found);
        if range.end < frame_end(range.start) {
            self.contents.fragmented.0.push_front((ino, range.end));
        }
        let (layer, runs) = ((ino, SnapshotId::LIVE), found.runs(&range));
        self.dispose(&Batch { layer, range, runs, needed: Vec::new() }, false)?;
        self.place(ino, fragmented.range.start, bytes, frame)
    }
}
