//! Changing the contents of files, and the way of a write into the data log.
//!
//! A change to a range of a file goes from its start, in batches of a few records, and stops when
//! the step is full. Each batch leaves the records whole, so a commit can follow any of them.

use std::ops::Range;

use super::codec::{self, Encoded, FRAME_BYTES, Payload};
use super::extents::Segments;
use super::shared::LiveRun;
use super::{Contents, spans, staging};
use crate::error::Result;
use crate::meta::schema::{Frame, Ino, Reference};
use crate::store::files::records::Files;

/// About how many records of each kind one batch goes through. The simulator's files are small, and
/// so are its batches.
pub(super) const BATCH_RECORDS: usize = if cfg!(test) { 2 } else { 8 };
/// A step also ends after this many batches, in case they change nothing.
pub(super) const BATCHES_PER_STEP: usize = 256;
/// The most file data that one step writes, since each segment and each frame takes records.
const WRITTEN_PER_STEP_BYTES: u64 = 1 << 20;
/// What waits to become frames is encoded under the store's lock, so there is less of it.
const STAGED_FOR_FRAMES_BYTES: u64 = 4 << 20;

/// What one step of a change to a file did.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The offset in the file that it came to.
    pub end: u64,
    /// The data that the file gained, and that it lost.
    pub added_bytes: u64,
    pub removed_bytes: u64,
}

/// The contents, together with all else that a change to them needs.
pub struct Editor<'a> {
    pub(super) contents: &'a mut Contents,
    pub(super) log: &'a mut dyn Segments,
    pub(super) files: &'a Files,
    /// The step is full once `Contents::edited_bytes` has come to this.
    full_at_bytes: u64,
}

impl<'a> Editor<'a> {
    /// A change stops once it has edited about `step_bytes` of records.
    pub(in crate::store) fn new(
        contents: &'a mut Contents,
        log: &'a mut dyn Segments,
        files: &'a Files,
        step_bytes: u64,
    ) -> Self {
        Editor {
            full_at_bytes: contents.edited_bytes().saturating_add(step_bytes),
            contents,
            log,
            files,
        }
    }

    pub(super) fn is_step_full(&self) -> bool {
        self.contents.edited_bytes() >= self.full_at_bytes
    }

    /// Has `batch` do the first part of what is left of `range`, until all is done or the step is
    /// full. It does so at least once.
    pub(super) fn in_batches(
        &mut self,
        range: Range<u64>,
        mut batch: impl FnMut(&mut Self, Range<u64>) -> Result<Progress>,
    ) -> Result<Progress> {
        let mut done = Progress { end: range.start, added_bytes: 0, removed_bytes: 0 };
        for _ in 0..BATCHES_PER_STEP {
            let more = batch(self, done.end..range.end)?;
            done.end = more.end;
            done.added_bytes += more.added_bytes;
            done.removed_bytes += more.removed_bytes;
            if done.end == range.end || self.is_step_full() {
                break;
            }
        }
        Ok(done)
    }

    /// Writes one step's worth of `payload`, from the file offset `start` on. `is_blank` says that
    /// the file has no data, which saves looking.
    pub fn write(
        &mut self,
        ino: Ino,
        payload: &Payload,
        start: u64,
        is_blank: bool,
    ) -> Result<Progress> {
        let continues_staged =
            self.contents.staging.get(ino).is_some_and(|staged| staged.end() == start);
        if !continues_staged {
            self.unstage(ino)?;
        }
        // A pause within a frame would have it encoded a second time.
        let pause_bytes =
            if self.contents.codec.is_active() { u64::MAX } else { self.log.bytes_to_pause() };
        let mut range = start..payload.end().min(start + WRITTEN_PER_STEP_BYTES.min(pause_bytes));
        let (mut before, mut removed_bytes) = (None, 0);
        if !is_blank || self.files.is_in_snapshot(ino) {
            let cleared = self.in_batches(range.clone(), |editor, rest| {
                let removal = editor.remove_batch(ino, rest, true)?;
                before.get_or_insert(removal.before);
                Ok(removal.progress)
            })?;
            (range.end, removed_bytes) = (cleared.end, cleared.removed_bytes);
        }
        let (before, bytes) = (before.flatten(), payload.part(&range));
        let interleaves = before.is_some() && self.contents.last_placed != Some(ino);
        let staged_len = self.contents.staging.get(ino).map_or(0, |staged| staged.bytes().len());
        if self.contents.codec.is_active() && !payload.is_incompressible() {
            if removed_bytes == 0 {
                self.note_fragmented(ino, &range);
            }
            self.write_frames(ino, payload, range.clone())?;
        } else if !continues_staged && !interleaves {
            self.contents.last_placed = Some(ino);
            self.contents.extents.place(self.log, ino, start, bytes, before)?;
        } else if staged_len + bytes.len() >= staging::FILE_BYTES || self.contents.codec.is_active()
        {
            // The bytes that fill the buffer go straight to the log, which saves copying them.
            self.unstage(ino)?;
            self.place(ino, start, bytes, None)?;
        } else {
            self.contents.staging.push(ino, start, bytes);
        }
        let limit_bytes =
            if self.contents.codec.is_active() { STAGED_FOR_FRAMES_BYTES } else { u64::MAX };
        if self.contents.staging.is_over(limit_bytes) {
            self.unstage_all()?;
        }
        Ok(Progress { end: range.end, added_bytes: bytes.len() as u64, removed_bytes })
    }

    /// Places the whole frames in `range` of a write, and stages what comes before and after them.
    fn write_frames(&mut self, ino: Ino, payload: &Payload, mut range: Range<u64>) -> Result<()> {
        while !range.is_empty() {
            let frame_end = codec::frame_end(range.start);
            let part = range.start..range.end.min(frame_end);
            let bytes = payload.part(&part);
            if bytes.len() == FRAME_BYTES {
                self.place(ino, part.start, bytes, payload.frame(part.start))?;
            } else {
                self.contents.staging.push(ino, part.start, bytes);
            }
            if part.end == frame_end {
                self.unstage(ino)?;
            }
            range.start = part.end;
        }
        Ok(())
    }

    /// Fills a hole with `bytes`, or with their frame if they have one.
    pub(super) fn place(
        &mut self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        frame: Option<&Encoded>,
    ) -> Result<()> {
        self.contents.last_placed = Some(ino);
        let Some(frame) = frame else {
            return self.contents.extents.rewrite(self.log, ino, offset, bytes);
        };
        let reference =
            self.contents.shared.add_frame(&mut self.contents.extents, self.log, frame)?;
        self.refer(ino, offset, reference)
    }

    pub(super) fn refer(&mut self, ino: Ino, offset: u64, reference: Reference) -> Result<()> {
        self.contents.has_references = true;
        spans::insert(&mut self.contents.references, ino, (offset, reference))
    }

    pub(super) fn unstage(&mut self, ino: Ino) -> Result<()> {
        let Some(staged) = self.contents.staging.take(ino) else { return Ok(()) };
        let frame = self.contents.codec.encode(staged.bytes());
        self.place(ino, staged.offset, staged.bytes(), frame.as_ref())
    }

    pub fn unstage_all(&mut self) -> Result<()> {
        while let Some(ino) = self.contents.staging.first_file() {
            self.unstage(ino)?;
        }
        Ok(())
    }

    // Moving stored bytes, which no file and no snapshot notices.

    /// Puts the bytes of an extent at the head of the log.
    pub fn rewrite(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        self.contents.last_placed = Some(ino);
        self.contents.extents.rewrite(self.log, ino, offset, bytes)
    }

    /// Replaces a sparse frame with its live runs. With none, it is left as it is.
    pub fn replace_frame(&mut self, address: u64, old: Frame, runs: &[LiveRun]) -> Result<()> {
        if runs.is_empty() {
            self.contents.shared.skip_compaction(address);
            return Ok(());
        }
        self.contents.shared.replace_frame(&mut self.contents.extents, self.log, address, old, runs)
    }
}
