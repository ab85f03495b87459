//! The bytes of files: where they are, who shares them, and what snapshots keep of them.
//!
//! A byte of a file is a hole, is staged in memory, lies in an extent of its own, or is a reference
//! into the shared space, and never two of these. Copies, snapshots and frames all use references.
//!
//! A change to a range of a file goes from its start, in batches of a few records, and stops when
//! the step is full. Each batch leaves the records whole, so a commit can follow any of them.

mod codec;
mod copy;
mod extents;
mod fragmented;
mod layer_cache;
mod layers;
mod removal;
mod resolve;
mod shared;
mod spans;
mod staging;

use std::ops::Range;

pub use codec::FRAME_BYTES;
pub use codec::{Codec, Encoded, Payload};
pub use copy::CopyRange;
pub use extents::Segments;
pub use fragmented::Patchwork;
pub use layers::Layer;
pub use resolve::Holding;
pub use resolve::Resolver;
pub use shared::Backing;

use super::Files;
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Family, Frame, Ino, Reference, SharedTotals};
use extents::Extents;
use fragmented::Candidates;
use layers::Layers;
use shared::Shared;
use spans::Span;
use staging::Staging;

/// About how many records of each kind one batch goes through. The simulator's files are small, and
/// so are its batches.
const BATCH_RECORDS: usize = if cfg!(test) { 2 } else { 8 };
/// A step also ends after this many batches, in case they change nothing.
const BATCHES_PER_STEP: usize = 256;
/// The most file data that one step writes, since each segment and each frame takes records.
const WRITTEN_PER_STEP_BYTES: u64 = 1 << 20;
/// What waits to become frames is encoded under the store's lock, so there is less of it.
const STAGED_FOR_FRAMES_BYTES: u64 = 4 << 20;

/// Some bytes of a file that are not a hole.
#[derive(Clone, Copy)]
enum Run {
    Own(Extent),
    Shared(Reference),
}

impl Span for Run {
    fn len(&self) -> u64 {
        match self {
            Run::Own(extent) => extent.len,
            Run::Shared(reference) => reference.len,
        }
    }
    fn part(&self, skip: u64, len: u64) -> Self {
        match self {
            Run::Own(extent) => Run::Own(extent.part(skip, len)),
            Run::Shared(reference) => Run::Shared(reference.part(skip, len)),
        }
    }
}

/// What one step of a change to a file did.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The offset in the file that it came to.
    pub end: u64,
    /// The data that the file gained, and that it lost.
    pub added_bytes: u64,
    pub removed_bytes: u64,
}

/// What a change of contents needs besides them.
pub struct Context<'a, S> {
    pub log: &'a mut S,
    pub files: &'a Files,
    /// The step is full once `Contents::edited_bytes` has come to this.
    pub full_at_bytes: u64,
}

pub struct Contents {
    extents: Extents,
    /// The `Reference` records of the files.
    references: Tables,
    /// False while there is no such record, which saves looking.
    has_references: bool,
    shared: Shared,
    layers: Layers,
    staging: Staging,
    patchworks: Candidates,
    codec: Codec,
    /// The file whose data is at the head of the log.
    last_placed: Option<Ino>,
}

impl Contents {
    pub(in crate::store) fn new(
        tables: impl Fn(Family) -> Tables,
        codec: Codec,
        staged_limit_bytes: u64,
    ) -> Result<Self> {
        let references = tables(Family::References);
        Ok(Contents {
            has_references: !references.first::<Reference>(1)?.is_empty(),
            extents: Extents { tables: tables(Family::Extents) },
            references,
            shared: Shared::new(tables(Family::Shared))?,
            layers: Layers::new(tables(Family::Layers)),
            staging: Staging::new(staged_limit_bytes),
            patchworks: Candidates::default(),
            codec,
            last_placed: None,
        })
    }

    pub(in crate::store) fn tables(&self) -> [&Tables; 4] {
        [&self.extents.tables, &self.references, &self.shared.tables, &self.layers.tables]
    }

    pub(in crate::store) fn tables_mut(&mut self) -> [&mut Tables; 4] {
        let Contents { extents, references, shared, layers, .. } = self;
        [&mut extents.tables, references, &mut shared.tables, &mut layers.tables]
    }

    pub fn totals(&self) -> &SharedTotals {
        self.shared.totals()
    }

    /// File data that waits in memory.
    pub(in crate::store) fn staged_bytes(&self) -> u64 {
        self.staging.bytes()
    }

    /// The most room that the staged data can take in the log.
    pub(in crate::store) fn staged_room_bytes(&self) -> u64 {
        if self.codec.key.is_some() { self.staging.room_bytes() } else { self.staging.bytes() }
    }

    /// What the records of the staged data will add to the next commit.
    pub(in crate::store) fn staged_record_bytes(&self) -> u64 {
        self.staging.record_bytes()
    }

    pub(in crate::store) fn edited_bytes(&self) -> u64 {
        self.tables().into_iter().map(Tables::edited_bytes).sum()
    }

    /// Has `batch` do the first part of what is left of `range`, until all is done or the step is
    /// full. It does so at least once.
    fn in_batches<S>(
        &mut self,
        cx: &mut Context<S>,
        range: Range<u64>,
        mut batch: impl FnMut(&mut Self, &mut Context<S>, Range<u64>) -> Result<Progress>,
    ) -> Result<Progress> {
        let mut done = Progress { end: range.start, added_bytes: 0, removed_bytes: 0 };
        for _ in 0..BATCHES_PER_STEP {
            let more = batch(self, cx, done.end..range.end)?;
            done.end = more.end;
            done.added_bytes += more.added_bytes;
            done.removed_bytes += more.removed_bytes;
            if done.end == range.end || self.edited_bytes() >= cx.full_at_bytes {
                break;
            }
        }
        Ok(done)
    }

    // Writing.

    /// Writes one step's worth of `payload`, from the file offset `start` on. `is_blank` says that
    /// the file has no data, which saves looking.
    pub(in crate::store) fn write(
        &mut self,
        cx: &mut Context<impl Segments>,
        ino: Ino,
        payload: &Payload,
        start: u64,
        is_blank: bool,
    ) -> Result<Progress> {
        let continues_staged = self.staging.get(ino).is_some_and(|staged| staged.end() == start);
        if !continues_staged {
            self.unstage(cx.log, ino)?;
        }
        let mut range = start..payload.end().min(start + WRITTEN_PER_STEP_BYTES);
        let (mut before, mut removed_bytes) = (None, 0);
        if !is_blank || cx.files.is_in_snapshot(ino) {
            let cleared = self.in_batches(cx, range.clone(), |contents, cx, rest| {
                let cut = contents.cut(cx, ino, rest, true)?;
                before.get_or_insert(cut.before);
                Ok(cut.progress)
            })?;
            (range.end, removed_bytes) = (cleared.end, cleared.removed_bytes);
        }
        let (before, bytes) = (before.flatten(), payload.part(&range));
        let interleaves = before.is_some() && self.last_placed != Some(ino);
        let staged_len = self.staging.get(ino).map_or(0, |staged| staged.bytes().len());
        if self.codec.is_active() && !payload.is_incompressible() {
            if removed_bytes == 0 {
                self.note_patchwork(ino, &range);
            }
            self.write_frames(cx.log, ino, payload, range.clone())?;
        } else if !continues_staged && !interleaves {
            self.last_placed = Some(ino);
            self.extents.place(cx.log, (ino, start), bytes, before)?;
        } else if staged_len + bytes.len() >= staging::FILE_BYTES || self.codec.is_active() {
            // The bytes that complete a piece go straight to the log, which saves copying them.
            self.unstage(cx.log, ino)?;
            self.place(cx.log, (ino, start), bytes, None)?;
        } else {
            self.staging.push((ino, start), bytes);
        }
        let limit_bytes = if self.codec.is_active() { STAGED_FOR_FRAMES_BYTES } else { u64::MAX };
        if self.staging.is_over(limit_bytes) {
            self.unstage_all(cx.log)?;
        }
        Ok(Progress { end: range.end, added_bytes: bytes.len() as u64, removed_bytes })
    }

    /// Places the whole frames in `range` of a write, and stages what comes before and after them.
    fn write_frames(
        &mut self,
        log: &mut impl Segments,
        ino: Ino,
        payload: &Payload,
        mut range: Range<u64>,
    ) -> Result<()> {
        while !range.is_empty() {
            let frame_end = codec::frame_end(range.start);
            let part = range.start..range.end.min(frame_end);
            let bytes = payload.part(&part);
            if bytes.len() == FRAME_BYTES {
                self.place(log, (ino, part.start), bytes, payload.frame(part.start))?;
            } else {
                self.staging.push((ino, part.start), bytes);
            }
            if part.end == frame_end {
                self.unstage(log, ino)?;
            }
            range.start = part.end;
        }
        Ok(())
    }

    /// Fills a hole with `bytes`, or with their frame if they have one.
    fn place(
        &mut self,
        log: &mut impl Segments,
        (ino, offset): (Ino, u64),
        bytes: &[u8],
        frame: Option<&Encoded>,
    ) -> Result<()> {
        self.last_placed = Some(ino);
        let Some(frame) = frame else { return self.extents.rewrite(log, (ino, offset), bytes) };
        let reference = self.shared.add_frame((&mut self.extents, log), frame)?;
        self.refer(ino, (offset, reference))
    }

    fn refer(&mut self, ino: Ino, reference: (u64, Reference)) -> Result<()> {
        self.has_references = true;
        spans::insert(&mut self.references, ino, reference)
    }

    fn unstage(&mut self, log: &mut impl Segments, ino: Ino) -> Result<()> {
        let Some(staged) = self.staging.take(ino) else { return Ok(()) };
        let frame = self.codec.encode(staged.bytes());
        self.place(log, (ino, staged.offset), staged.bytes(), frame.as_ref())
    }

    pub(in crate::store) fn unstage_all(&mut self, log: &mut impl Segments) -> Result<()> {
        while let Some(ino) = self.staging.first_file() {
            self.unstage(log, ino)?;
        }
        Ok(())
    }

    // Moving stored bytes, which no file and no snapshot notices.

    /// Puts the bytes of an extent at the head of the log.
    pub(in crate::store) fn rewrite(
        &mut self,
        log: &mut impl Segments,
        at: (Ino, u64),
        bytes: &[u8],
    ) -> Result<()> {
        self.last_placed = Some(at.0);
        self.extents.rewrite(log, at, bytes)
    }

    /// Replaces a sparse frame with its live runs. With none, it is left as it is.
    pub(in crate::store) fn replace_frame(
        &mut self,
        log: &mut impl Segments,
        old: (u64, Frame),
        runs: &[(u64, &[u8], Option<Encoded>)],
    ) -> Result<()> {
        if runs.is_empty() {
            self.shared.spare(old.0);
            return Ok(());
        }
        self.shared.replace_frame((&mut self.extents, log), old, runs)
    }
}
