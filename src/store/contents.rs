//! The bytes of files: where they are, who shares them, and what snapshots keep of them.
//!
//! A byte of a file is a hole, is staged in memory, lies in an extent of its own, or is a reference
//! into the shared space, and never two of these. Copies, snapshots and frames all use references.

mod codec;
mod extents;
mod layers;
mod resolve;
mod shared;
mod spans;
mod staging;

use std::ops::Range;

pub(super) use codec::FRAME_BYTES;
pub use codec::{Codec, Encoded, Payload};
pub(super) use extents::Segments;
pub(super) use resolve::Holding;
pub use resolve::Resolver;
pub(super) use shared::Backing;

use super::Files;
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Family, Frame, Ino, Past, Reference, SharedTotals, SnapshotId};
use extents::{Extents, Mapping};
use layers::{Layer, Layers};
use shared::{Holder, Shared};
use spans::{LONGEST_BYTES, Span, clip, gaps};
use staging::Staging;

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

/// What one step of a copy did.
pub struct Copied {
    /// How far it came.
    pub len: u64,
    /// The data that the target gained, and that it lost.
    pub added_bytes: u64,
    pub replaced_bytes: u64,
}

/// What a change of contents needs besides them.
pub(super) struct Context<'a, S> {
    pub log: &'a mut S,
    pub files: &'a Files,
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
    codec: Codec,
    /// The file whose data is at the head of the log.
    last_placed: Option<Ino>,
}

impl Contents {
    pub(super) fn new(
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
            layers: Layers { tables: tables(Family::Layers) },
            staging: Staging::new(staged_limit_bytes),
            codec,
            last_placed: None,
        })
    }

    pub(super) fn tables(&self) -> [&Tables; 4] {
        [&self.extents.tables, &self.references, &self.shared.tables, &self.layers.tables]
    }

    pub(super) fn tables_mut(&mut self) -> [&mut Tables; 4] {
        let Contents { extents, references, shared, layers, .. } = self;
        [&mut extents.tables, references, &mut shared.tables, &mut layers.tables]
    }

    pub fn totals(&self) -> &SharedTotals {
        self.shared.totals()
    }

    /// File data that waits in memory.
    pub(super) fn staged_bytes(&self) -> u64 {
        self.staging.bytes()
    }

    /// The most room that the staged data can take in the log.
    pub(super) fn staged_room_bytes(&self) -> u64 {
        if self.codec.key.is_some() { self.staging.room_bytes() } else { self.staging.bytes() }
    }

    fn edits(&self) -> u64 {
        self.tables().into_iter().map(Tables::edits).sum()
    }

    // Writing.

    /// Returns how many bytes of data the write replaces. `is_blank` says that the file has no
    /// data, which saves looking.
    pub(super) fn write(
        &mut self,
        cx: &mut Context<impl Segments>,
        ino: Ino,
        payload: &Payload,
        is_blank: bool,
    ) -> Result<u64> {
        let Payload { offset, bytes, .. } = *payload;
        let continues_staged = self.staging.get(ino).is_some_and(|staged| staged.end() == offset);
        if !continues_staged {
            self.unstage(cx.log, ino)?;
        }
        let cut = match is_blank && !cx.files.is_in_snapshot(ino) {
            true => Cut::default(),
            false => self.cut(cx, ino, offset..offset + bytes.len() as u64, usize::MAX, true)?,
        };
        let is_framed = self.codec.is_active()
            && (payload.frames.is_empty() || payload.frames.iter().any(Option::is_some));
        let interleaves = cut.before.is_some() && self.last_placed != Some(ino);
        let staged_len = self.staging.get(ino).map_or(0, |staged| staged.bytes().len());
        if is_framed {
            self.write_frames(cx.log, ino, payload)?;
        } else if !continues_staged && !interleaves {
            self.last_placed = Some(ino);
            self.extents.place(cx.log, (ino, offset), bytes, cut.before)?;
        } else if staged_len + bytes.len() >= staging::FILE_BYTES || self.codec.is_active() {
            // The bytes that complete a piece go straight to the log, which saves copying them.
            self.unstage(cx.log, ino)?;
            self.place(cx.log, (ino, offset), bytes, None)?;
        } else {
            self.staging.push((ino, offset), bytes);
        }
        let limit_bytes = if self.codec.is_active() { STAGED_FOR_FRAMES_BYTES } else { u64::MAX };
        if self.staging.is_over(limit_bytes) {
            self.unstage_all(cx.log)?;
        }
        Ok(cut.bytes)
    }

    /// Places the whole frames of a write, and stages what comes before and after them.
    fn write_frames(&mut self, log: &mut impl Segments, ino: Ino, payload: &Payload) -> Result<()> {
        let Payload { offset, bytes, whole, frames, .. } = payload;
        let at = |index: usize| (ino, offset + index as u64);
        if whole.start > 0 {
            self.staging.push(at(0), &bytes[..whole.start]);
        }
        if at(whole.start).1.is_multiple_of(FRAME_BYTES as u64) {
            self.unstage(log, ino)?;
        }
        for (start, frame) in whole.clone().step_by(FRAME_BYTES).zip(frames) {
            self.place(log, at(start), &bytes[start..][..FRAME_BYTES], frame.as_ref())?;
        }
        if whole.end < bytes.len() {
            self.staging.push(at(whole.end), &bytes[whole.end..]);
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

    pub(super) fn unstage_all(&mut self, log: &mut impl Segments) -> Result<()> {
        while let Some(ino) = self.staging.first_file() {
            self.unstage(log, ino)?;
        }
        Ok(())
    }

    // Moving stored bytes, which no file and no snapshot notices.

    /// Puts the bytes of an extent at the head of the log.
    pub(super) fn rewrite(
        &mut self,
        log: &mut impl Segments,
        at: (Ino, u64),
        bytes: &[u8],
    ) -> Result<()> {
        self.last_placed = Some(at.0);
        self.extents.rewrite(log, at, bytes)
    }

    /// Replaces a sparse frame with its live runs. With none, it is left as it is.
    pub(super) fn replace_frame(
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

    // Making holes.

    /// Makes a hole of `range`, working from its end through about `limit` extents.
    pub(super) fn punch(
        &mut self,
        cx: &mut Context<impl Segments>,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Cut> {
        self.unstage(cx.log, ino)?;
        let (mut done, edits) = (Cut { rest_end: Some(range.end), ..Cut::default() }, self.edits());
        // One reference can stand for many extents, so they are dropped one at a time.
        while let Some(end) = done.rest_end.filter(|_| (self.edits() - edits) / 2 < limit as u64) {
            let reference = self.last_reference(ino, end)?;
            let (mut start, mut end) = (reference.map_or(0, |(at, _)| at).max(range.start), end);
            if cx.files.is_in_snapshot(ino) {
                // The layers may have any number of records in a long range, or in a hole.
                let own = self.extents.backwards(ino, 0..end).next().transpose()?;
                let ends = [own.map(|(at, it)| at + it.len), reference.map(|(at, it)| at + it.len)];
                end = ends.into_iter().flatten().max().unwrap_or(0).min(end).max(start);
                start = start.max(end.saturating_sub(LONGEST_BYTES));
            }
            let cut = self.cut(cx, ino, start..end, limit, false)?;
            done.bytes += cut.bytes;
            done.rest_end = cut.rest_end.or(Some(start)).filter(|end| *end > range.start);
        }
        Ok(done)
    }

    /// The file's last reference that starts before `end`.
    fn last_reference(&self, ino: Ino, end: u64) -> Result<Option<(u64, Reference)>> {
        let keys = (ino, 0)..=(ino, end.saturating_sub(1));
        let last = self.has_references.then(|| self.references.scan(keys, true).next()).flatten();
        Ok(last.transpose()?.map(|((_, start), reference)| (start, reference)))
    }

    /// Takes `range` from a file, from its end through at most `limit` extents of its own.
    /// `is_refilled` says that other data is about to take its place.
    fn cut(
        &mut self,
        cx: &mut Context<impl Segments>,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
        is_refilled: bool,
    ) -> Result<Cut> {
        let detached = self.extents.detach(ino, range.clone(), limit)?;
        let range = detached.rest_end.unwrap_or(range.start)..range.end;
        let mut runs =
            Vec::from_iter(detached.mappings.iter().map(|(at, it)| (*at, Run::Own(*it))));
        if self.has_references {
            let references = spans::remove(&mut self.references, ino, range.clone())?;
            runs.extend(references.into_iter().map(|(at, it)| (at, Run::Shared(it))));
        }
        runs.sort_by_key(|(at, _)| *at);
        self.dispose(cx, (ino, SnapshotId::LIVE), range, &runs, is_refilled)?;
        let bytes = runs.iter().map(|(_, run)| run.len()).sum();
        Ok(Cut { bytes, rest_end: detached.rest_end, before: detached.before })
    }

    /// Takes `runs`, which are all that `layer` had in `range`. What an earlier snapshot needs goes
    /// into its layer, and the rest is freed. A hole needs keeping only if something else will
    /// show through it, which `keeps_holes` says.
    fn dispose(
        &mut self,
        cx: &mut Context<impl Segments>,
        layer @ (ino, id): Layer,
        range: Range<u64>,
        runs: &[(u64, Run)],
        keeps_holes: bool,
    ) -> Result<()> {
        let holder = if id == SnapshotId::LIVE { Holder::File } else { Holder::Snapshot };
        let within = |part: &Range<u64>| {
            let touched = &runs[runs.partition_point(|(at, run)| at + run.len() <= part.start)..];
            let touched = touched.iter().take_while(|(at, _)| *at < part.end);
            Vec::from_iter(touched.map(|run| clip(*run, part)))
        };
        let mut unneeded = vec![range.clone()];
        for (viewer, part) in self.layers.needed(cx.files, layer, range)? {
            let kept = within(&part);
            for &(at, run) in &kept {
                let Reference { address, len } = match run {
                    Run::Own(extent) => {
                        self.shared.adopt(&mut self.extents, extent, Holder::Snapshot)?
                    }
                    Run::Shared(reference) => {
                        let holders = (Some(holder), Some(Holder::Snapshot));
                        self.shared.pass((&mut self.extents, cx.log), reference, holders)?;
                        reference
                    }
                };
                self.layers.insert((ino, viewer), (at, Past { address: Some(address), len }))?;
            }
            for hole in gaps(part.clone(), &kept).into_iter().filter(|_| keeps_holes) {
                let past = Past { address: None, len: hole.end - hole.start };
                self.layers.insert((ino, viewer), (hole.start, past))?;
            }
            let rest = unneeded.pop().expect("it is never empty");
            unneeded.extend([rest.start..part.start, part.end..rest.end]);
        }
        let unneeded = unneeded.iter().filter(|part| !part.is_empty());
        unneeded.flat_map(within).try_for_each(|(_, run)| match run {
            Run::Own(extent) => cx.log.add_live(extent.segment, -(extent.len as i64)),
            Run::Shared(it) => {
                self.shared.pass((&mut self.extents, cx.log), it, (Some(holder), None))
            }
        })
    }

    /// Empties a little of the layers of deleted snapshots, from the layer `first` on. Returns the
    /// layer to go on from.
    pub(super) fn sweep(
        &mut self,
        cx: &mut Context<impl Segments>,
        mut first: Layer,
        limit: usize,
    ) -> Result<Option<Layer>> {
        let (edits, mut offset) = (self.edits(), 0);
        for _ in 0..limit {
            let Some((key @ (layer, at), past)) = self.layers.next((first, offset))? else {
                return Ok(None);
            };
            if cx.files.snapshots().get(layer.1).is_some() {
                (first, offset) = ((layer.0, SnapshotId(layer.1.0 + 1)), 0);
                continue;
            }
            self.layers.delete(&key);
            let run = past.address.map(|address| Run::Shared(Reference { address, len: past.len }));
            self.dispose(cx, layer, at..at + past.len, run.map(|run| (at, run)).as_slice(), true)?;
            (first, offset) = (layer, at);
            if (self.edits() - edits) / 2 >= limit as u64 {
                break;
            }
        }
        Ok(Some(first))
    }

    // Sharing.

    /// Makes the bytes of `target` from its offset on the same as those in `range` of `source`,
    /// which may be in a snapshot. It stops after about `limit` extents of either.
    pub(super) fn copy(
        &mut self,
        cx: &mut Context<impl Segments>,
        (source, range): (Ino, Range<u64>),
        (target, offset): (Ino, u64),
        limit: usize,
    ) -> Result<Copied> {
        self.unstage(cx.log, source.live())?;
        self.unstage(cx.log, target)?;
        let mut old = offset..offset + (range.end - range.start).min(LONGEST_BYTES);
        Resolver::new(self, cx.files).runs(target, &mut old, limit)?;
        let mut range = range.start..range.start + (old.end - old.start);
        let runs = Resolver::new(self, cx.files).runs(source, &mut range, limit)?;
        let mut references = Vec::new();
        for (at, run) in runs {
            let reference = match run {
                Run::Shared(reference) => reference,
                Run::Own(extent) => {
                    self.extents.detach(source.live(), at..at + extent.len, usize::MAX)?;
                    let reference = self.shared.adopt(&mut self.extents, extent, Holder::File)?;
                    self.refer(source.live(), (at, reference))?;
                    reference
                }
            };
            self.shared.pass((&mut self.extents, cx.log), reference, (None, Some(Holder::File)))?;
            references.push((at - range.start + offset, reference));
        }
        let len = range.end - range.start;
        let cut = self.cut(cx, target, offset..offset + len, usize::MAX, !references.is_empty())?;
        for reference in &references {
            self.refer(target, *reference)?;
        }
        let added_bytes = references.iter().map(|(_, reference)| reference.len).sum();
        Ok(Copied { len, added_bytes, replaced_bytes: cut.bytes })
    }
}
