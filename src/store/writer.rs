//! The head of the log: segments that are being filled.
//!
//! A full row is encoded once and queued for its shards. It stays in memory until a sync has shown
//! it durable there, and whatever is still in memory at a commit goes into the journal instead. So
//! no failure of a shard's disk can lose data that was accepted.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::{Geometry, State};
use crate::codes::Plan;
use crate::disk::block::{self, BLOCK_BYTES, Identity};
use crate::disk::{Buffer, FileName, Lane, Output, Ticket};
use crate::error::Result;
use crate::meta::schema::{Extent, Fill, SegmentId, Stripe, Tail};
use crate::meta::{Changes, Tables};

/// Rows are synced at the end of their segment, or after this much if that comes first.
const SYNC_BYTES: u64 = 24 << 20;
/// A `Tail` record holds at most this much.
pub(super) const TAIL_BYTES: u64 = 4096;

#[derive(Default)]
pub(super) struct Writer {
    /// Oldest first. Only the last can take more data.
    segments: Vec<Filling>,
    batches: VecDeque<Batch>,
    /// How many batches were ever started.
    pub batches_started: u64,
    /// Segments that were closed early since the last commit.
    pub closed_any: bool,
}

/// Syncs that are under way, and the rows that they cover.
pub(super) struct Batch {
    segment: SegmentId,
    rows: u64,
    syncs: Vec<Option<Ticket<()>>>,
}

/// A batch's result: which shards now have its rows.
pub(super) struct Settled {
    segment: SegmentId,
    rows: u64,
    durable: Vec<bool>,
}

struct Filling {
    id: SegmentId,
    /// `None` for a shard that has no disk, or lost it.
    outputs: Vec<Option<Output>>,
    identities: Vec<Identity>,
    len: u64,
    fill: Fill,
    committed_fill: Fill,
    /// The full rows after the durable ones, as their shards store them.
    rows: VecDeque<Arc<Buffer>>,
    open_row: Option<Buffer>,
    /// Rows that a sync has been started for.
    syncing_rows: u64,
    /// Every byte before this is durable or in a `Tail`.
    journaled: u64,
    /// The offsets of its `Tail` records.
    tails: VecDeque<u64>,
    closed: bool,
}

impl Batch {
    pub fn wait(self) -> Settled {
        let durable =
            self.syncs.into_iter().map(|sync| sync.is_some_and(|sync| sync.wait().is_ok()));
        Settled { segment: self.segment, rows: self.rows, durable: durable.collect() }
    }
}

impl Filling {
    fn full_rows(&self) -> u64 {
        self.fill.rows + self.rows.len() as u64
    }

    fn has_lost_a_disk(&self) -> bool {
        self.outputs.iter().flatten().any(|output| !output.drive().is_writable())
    }

    /// Copies as much of `bytes` as the open row takes, and returns how much that is.
    fn push(&mut self, geometry: &Geometry, encode: &Plan, bytes: &[u8]) -> usize {
        let within = self.len % geometry.row_bytes();
        let taken = bytes.len().min((geometry.row_bytes() - within) as usize);
        let stored_bytes = self.outputs.len() * geometry.cell_bytes();
        let row = self.open_row.get_or_insert_with(|| Buffer::dirty(stored_bytes));
        block::copy_in(row, within as usize, &bytes[..taken]);
        self.len += taken as u64;
        if let Some(row) = self.open_row.take_if(|_| self.len.is_multiple_of(geometry.row_bytes()))
        {
            self.send_row(geometry, encode, row);
        }
        taken
    }

    fn send_row(&mut self, geometry: &Geometry, encode: &Plan, mut row: Buffer) {
        let (cell_bytes, sub_bytes) = (geometry.cell_bytes(), geometry.sub_blocks * BLOCK_BYTES);
        // The checksums' places are encoded along with the payloads, then overwritten.
        let (data, parity) = row.split_at_mut(geometry.k * cell_bytes);
        let mut parity: Vec<_> = parity.chunks_mut(sub_bytes).map(Some).collect();
        for step in encode.steps() {
            let at = |symbol: &crate::codes::Symbol| symbol.shard * geometry.alpha + symbol.sub;
            let input = |symbol| &data[at(symbol) * sub_bytes..][..sub_bytes];
            let output = |symbol| parity[at(symbol) - geometry.k * geometry.alpha].take();
            let inputs: Vec<&[u8]> = step.reads().iter().map(input).collect();
            step.apply(&inputs, &mut step.writes().iter().filter_map(output).collect::<Vec<_>>());
        }
        let number = self.full_rows() as usize;
        for (cell, identity) in row.chunks_mut(cell_bytes).zip(&self.identities) {
            identity.seal(number * geometry.cell_blocks(), cell);
        }
        let row = Arc::new(row);
        for (shard, output) in self.outputs.iter().enumerate() {
            if let Some(output) = output {
                let cell = shard * cell_bytes..(shard + 1) * cell_bytes;
                output.write((number * cell_bytes) as u64, &row, cell);
            }
        }
        self.rows.push_back(row);
    }

    fn start_sync(&mut self) -> Option<Batch> {
        let rows = self.full_rows();
        (std::mem::replace(&mut self.syncing_rows, rows) < rows).then(|| {
            let syncs = self.outputs.iter().map(|output| output.as_ref().map(Output::sync));
            Batch { segment: self.id, rows, syncs: syncs.collect() }
        })
    }

    /// Fills `out` from the rows in memory, from segment offset `offset` on.
    fn copy_out(&self, geometry: &Geometry, mut offset: u64, mut out: &mut [u8]) {
        while !out.is_empty() {
            let (row, within) = (offset / geometry.row_bytes(), offset % geometry.row_bytes());
            let (now, later) =
                out.split_at_mut(out.len().min((geometry.row_bytes() - within) as usize));
            let full = self.rows.get((row - self.fill.rows) as usize).map(|row| &**row);
            let row =
                full.or(self.open_row.as_ref()).expect("rows that are not durable are in memory");
            block::copy_out(row, within as usize, now);
            offset += now.len() as u64;
            out = later;
        }
    }

    /// Adds the records that make the first `len` bytes durable.
    fn record(&mut self, geometry: &Geometry, len: u64, changes: &mut Changes) {
        let durable = self.fill.rows * geometry.row_bytes();
        while let Some(offset) = self.tails.pop_front_if(|offset| *offset < durable) {
            changes.extend([Tables::change::<Tail>(&(self.id, offset), None)]);
        }
        self.journaled = self.journaled.max(durable);
        while self.journaled < len {
            let offset = self.journaled;
            let row_end = (offset + 1).next_multiple_of(geometry.row_bytes());
            self.journaled = len.min(row_end).min(offset + TAIL_BYTES);
            let mut bytes = vec![0; (self.journaled - offset) as usize];
            self.copy_out(geometry, offset, &mut bytes);
            changes.extend([Tables::change(&(self.id, offset), Some(&Tail(bytes)))]);
            self.tails.push_back(offset);
        }
        if self.fill != self.committed_fill {
            let complete = self.fill.rows == geometry.rows as u64 && self.fill.lost.is_empty();
            changes.extend([Tables::change(&self.id, (!complete).then_some(&self.fill))]);
            self.committed_fill = self.fill.clone();
        }
    }
}

impl Writer {
    fn get(&self, segment: SegmentId) -> Option<&Filling> {
        self.segments.iter().find(|filling| filling.id == segment)
    }

    fn open(&self) -> Option<&Filling> {
        self.segments.last().filter(|filling| !filling.closed)
    }

    pub fn open_segment(&self) -> Option<SegmentId> {
        self.open().map(|filling| filling.id)
    }

    fn sync(&mut self, at: usize) {
        if let Some(batch) = self.segments[at].start_sync() {
            self.batches.push_back(batch);
            self.batches_started += 1;
        }
    }

    /// Takes no more data into `segment`. The next commit lets go of it.
    pub fn close(&mut self, segment: SegmentId) {
        if let Some(at) = self.segments.iter().position(|filling| filling.id == segment) {
            self.segments[at].closed = true;
            self.closed_any = true;
            self.sync(at);
        }
    }

    /// Starts syncing every full row, and returns how long each segment is.
    pub fn cut(&mut self) -> Vec<(SegmentId, u64)> {
        self.closed_any = false;
        (0..self.segments.len()).for_each(|at| self.sync(at));
        self.segments.iter().map(|filling| (filling.id, filling.len)).collect()
    }

    /// The oldest batch, if it is among the first `count` that were started.
    pub fn next_batch(&mut self, count: u64) -> Option<Batch> {
        let taken = self.batches_started - self.batches.len() as u64;
        self.batches.pop_front_if(|_| taken < count)
    }

    pub fn memory_bytes(&self) -> usize {
        let bytes = |filling: &Filling| {
            filling.rows.len() * filling.rows.front().map_or(0, |row| row.len())
        };
        self.segments.iter().map(bytes).sum()
    }

    pub fn segments_held(&self) -> usize {
        self.segments.len()
    }
}

impl State {
    /// Whether the writer still has the segment. One with a `Fill` that it has not is abandoned.
    pub fn is_filling(&self, segment: SegmentId) -> bool {
        self.writer.get(segment).is_some()
    }

    pub(super) fn open_room_bytes(&self) -> u64 {
        self.writer.open().map_or(0, |filling| self.geometry.segment_bytes() - filling.len)
    }

    /// Appends as much of `bytes` as one segment takes, and returns where it went.
    pub(super) fn append(&mut self, bytes: &[u8]) -> Result<Extent> {
        if let Some(open) = self.writer.open().filter(|open| open.has_lost_a_disk()) {
            self.writer.close(open.id);
        }
        if self.writer.open().is_none() {
            let stripe = self.place_segment()?;
            self.start_filling(&stripe, Fill::default());
        }
        let (geometry, at) = (self.geometry, self.writer.segments.len() - 1);
        let offset = self.writer.segments[at].len;
        let len = (bytes.len() as u64).min(geometry.segment_bytes() - offset);
        let mut rest = &bytes[..len as usize];
        while !rest.is_empty() {
            let filling = &mut self.writer.segments[at];
            rest = &rest[filling.push(&geometry, &self.rungs.encode, rest)..];
            filling.closed = filling.len == geometry.segment_bytes();
            let unsynced_bytes =
                (filling.full_rows() - filling.syncing_rows) * geometry.row_bytes();
            if filling.closed || unsynced_bytes >= SYNC_BYTES {
                self.writer.sync(at);
            }
        }
        Ok(Extent { segment: self.writer.segments[at].id, offset, len })
    }

    fn start_filling(&mut self, stripe: &Stripe, fill: Fill) {
        let geometry = self.geometry;
        let span = fill.rows * geometry.cell_bytes() as u64..geometry.shard_bytes();
        let output = |index: usize| {
            let name = FileName::Shard(geometry.shard_name(stripe, index));
            Some(Output::new(
                self.array.get(stripe.shards[index].disk?)?,
                Lane::Write,
                name,
                span.clone(),
            ))
        };
        let len = fill.rows * geometry.row_bytes();
        self.writer.segments.push(Filling {
            id: stripe.id(),
            outputs: (0..stripe.shards.len()).map(output).collect(),
            identities: stripe
                .shards
                .iter()
                .map(|shard| Identity::new(self.array.pool, shard.id))
                .collect(),
            len,
            syncing_rows: fill.rows,
            committed_fill: fill.clone(),
            fill,
            rows: VecDeque::new(),
            open_row: None,
            journaled: len,
            tails: VecDeque::new(),
            closed: false,
        });
        self.refresh_room();
    }

    /// Goes on filling the segment that a clean stop left open, if its disks are as they were.
    /// After a crash its shards may hold rows that no commit knows, so it is abandoned instead.
    pub(super) fn resume(&mut self, segment: SegmentId) -> Result<()> {
        let (_, stripe) = self.stripe_of(segment)?;
        let fill = self.tables.require::<Fill>(&segment)?;
        if !stripe.disks().all(|disk| self.takes_shards(disk) && !self.unaudited.contains(&disk)) {
            return Ok(());
        }
        let tails = self.tables.range::<Tail>((segment, 0)..=(segment, u64::MAX), usize::MAX)?;
        self.start_filling(&stripe, fill);
        let filling = self.writer.segments.last_mut().expect("it was just added");
        for ((_, offset), Tail(bytes)) in tails {
            assert_eq!(offset, filling.len, "the tail of an open segment has no gaps");
            filling.push(&self.geometry, &self.rungs.encode, &bytes);
            filling.tails.push_back(offset);
        }
        filling.journaled = filling.len;
        Ok(())
    }

    pub(super) fn settle(&mut self, Settled { segment, rows, durable }: Settled) {
        let Some(filling) = self.writer.segments.iter_mut().find(|filling| filling.id == segment)
        else {
            return;
        };
        for (shard, output) in filling.outputs.iter_mut().enumerate() {
            if output.take_if(|_| !durable[shard]).is_some() {
                filling.fill.lost.push(shard);
            }
        }
        // Rows that would have no redundancy on the shards stay in memory, for the journal.
        let holders = filling.outputs.iter().flatten().count();
        if holders > self.geometry.k {
            filling.rows.drain(..(rows - filling.fill.rows) as usize);
            filling.fill.rows = rows;
        }
        if !filling.fill.lost.is_empty() || holders <= self.geometry.k {
            self.writer.close(segment);
        }
    }

    /// The records that make durable what `cut` measured. Lets go of the segments that are done.
    pub(super) fn record_fill(&mut self, cut: &[(SegmentId, u64)]) -> Result<Changes> {
        let mut changes = Changes::new();
        for &(segment, len) in cut {
            let Writer { segments, batches, .. } = &mut self.writer;
            let at = segments.iter().position(|filling| filling.id == segment);
            let at = at.expect("only a commit lets go of a segment");
            let filling = &mut segments[at];
            let changed = filling.fill != filling.committed_fill;
            filling.record(&self.geometry, len, &mut changes);
            let is_busy = batches.iter().any(|batch| batch.segment == segment);
            let is_done = filling.closed && filling.journaled >= filling.len && !is_busy;
            if is_done {
                segments.remove(at);
                self.touch(self.stripe_of(segment)?.0);
            }
            self.stripe_edits += u64::from(changed);
        }
        Ok(changes)
    }

    /// Copies the part of `bytes` of `segment` that is not on its shards into the end of `out`.
    /// Returns where that part begins.
    pub(super) fn read_unsharded(
        &self,
        segment: SegmentId,
        bytes: Range<u64>,
        out: &mut [u8],
    ) -> Result<u64> {
        let filling = self.writer.get(segment);
        let rows = match filling {
            Some(filling) => filling.fill.rows,
            None => self
                .tables
                .get::<Fill>(&segment)?
                .map_or(self.geometry.rows as u64, |fill| fill.rows),
        };
        let start = (rows * self.geometry.row_bytes()).clamp(bytes.start, bytes.end);
        let out = &mut out[(start - bytes.start) as usize..];
        match filling {
            _ if out.is_empty() => {}
            Some(filling) => filling.copy_out(&self.geometry, start, out),
            None => self.read_tail(segment, start, out)?,
        }
        Ok(start)
    }

    fn read_tail(&self, segment: SegmentId, start: u64, out: &mut [u8]) -> Result<()> {
        let end = start + out.len() as u64;
        let keys = (segment, start.saturating_sub(TAIL_BYTES))..=(segment, end - 1);
        let mut found = 0;
        for tail in self.tables.scan::<Tail>(keys, false) {
            let ((_, offset), Tail(bytes)) = tail?;
            let (from, to) = (offset.max(start), end.min(offset + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - offset) as usize..(to - offset) as usize];
                out[(from - start) as usize..][..part.len()].copy_from_slice(part);
                found += part.len();
            }
        }
        match found == out.len() {
            true => Ok(()),
            false => Err(crate::error::Error::Index("a segment's tail has a gap".into())),
        }
    }
}
