//! A frame's worth of a file that was stored in many small pieces, because commits fell between its
//! writes, as they do in a log. Such pieces hardly compress, and each has its records and its tag.
//! Once a write has completed the frame's worth, the pieces are replaced with one frame.

use std::collections::VecDeque;
use std::ops::Range;

use super::codec::{Encoded, FRAME_BYTES, frame_end};
use super::extents::Segments;
use super::removal::Batch;
use super::shared::Backing;
use super::spans::gaps;
use super::{Contents, Resolver, Run};
use crate::error::Result;
use crate::meta::schema::{Ino, SnapshotId};

const MOST_CANDIDATES: usize = 4096;
/// About what the records of a piece take in a checkpoint.
const PIECE_RECORD_BYTES: u64 = 64;
/// Frames that are this long on average gain too little from being joined.
const LONG_FRAME_BYTES: u64 = FRAME_BYTES as u64 / 8;

/// The files and offsets from which a patchwork may reach to the end of a frame's worth, oldest
/// first. No record lists them, since one that is forgotten costs only some room.
#[derive(Default)]
pub struct Candidates(VecDeque<(Ino, u64)>);

/// Bytes of a file that lie in pieces to which nothing else refers.
#[derive(PartialEq)]
pub struct Patchwork {
    pub ino: Ino,
    pub range: Range<u64>,
    pieces: Vec<(u64, Backing)>,
}

impl Patchwork {
    /// Whether storing it in one piece of `stored_bytes` would save an eighth of its room.
    pub fn gains_from(&self, stored_bytes: u64) -> bool {
        let room = |(_, piece): &(u64, Backing)| piece.room_bytes() + PIECE_RECORD_BYTES;
        8 * (stored_bytes + PIECE_RECORD_BYTES) <= 7 * self.pieces.iter().map(room).sum::<u64>()
    }
}

impl Resolver<'_> {
    pub(in crate::store) fn has_patchwork_candidate(&self) -> bool {
        !self.contents.patchworks.0.is_empty()
    }

    /// The first `limit` or so pieces of a file from `offset` to the end of that frame's worth,
    /// unless they are not worth reading or others share them.
    pub(in crate::store) fn patchwork(
        &self,
        ino: Ino,
        offset: u64,
        limit: usize,
    ) -> Result<Option<Patchwork>> {
        let mut range = offset..frame_end(offset);
        if self.files.find_inode(ino)?.is_none_or(|file| file.size < range.end) {
            return Ok(None);
        }
        let runs = self.runs(ino, &mut range, limit)?;
        self.contents.limit_references(&runs, &mut range, limit)?;
        let pieces = self.backings(ino, &mut range, limit)?;
        let are_framed = pieces.iter().all(|(_, it)| matches!(it, Backing::Framed { .. }));
        let are_long = range.end - offset >= pieces.len() as u64 * LONG_FRAME_BYTES;
        if are_framed && are_long || !gaps(range.clone(), &pieces).is_empty() {
            return Ok(None);
        }
        for (_, run) in self.runs(ino, &mut range, usize::MAX)? {
            let Run::Shared(reference) = run else { continue };
            let shares = self.contents.shared.shares(&mut reference.range(), usize::MAX)?;
            if shares.iter().any(|(_, share)| share.files + share.snapshots > 1) {
                return Ok(None);
            }
        }
        Ok(Some(Patchwork { ino, range, pieces }))
    }
}

impl Contents {
    /// A write is filling `range` of a file, which was a hole.
    pub(super) fn note_patchwork(&mut self, ino: Ino, range: &Range<u64>) {
        let (end, candidates) = (frame_end(range.start), &mut self.patchworks.0);
        let start = end - FRAME_BYTES as u64;
        let unplaced = self.staging.get(ino).map_or(range.start, |staged| staged.offset);
        if range.end >= end && unplaced > start && candidates.len() < MOST_CANDIDATES {
            candidates.push_back((ino, start));
        }
    }

    pub(in crate::store) fn take_patchwork_candidate(&mut self) -> Option<(Ino, u64)> {
        self.patchworks.0.pop_front()
    }

    /// Replaces the pieces with `bytes`, which they hold, or with their frame if they have one. The
    /// file reads the same afterwards, so nothing is kept for the snapshots that see it.
    pub(in crate::store) fn join_patchwork(
        &mut self,
        log: &mut impl Segments,
        patchwork: &Patchwork,
        bytes: &[u8],
        frame: Option<&Encoded>,
    ) -> Result<()> {
        let (ino, mut range) = (patchwork.ino, patchwork.range.clone());
        let found = self.find(ino, &mut range, usize::MAX)?;
        self.detach(ino, &range, &found);
        if range.end < frame_end(range.start) {
            self.patchworks.0.push_front((ino, range.end));
        }
        let (layer, runs) = ((ino, SnapshotId::LIVE), found.runs(&range));
        self.dispose(log, &Batch { layer, range, runs, needed: Vec::new() }, false)?;
        self.place(log, (ino, patchwork.range.start), bytes, frame)
    }
}
