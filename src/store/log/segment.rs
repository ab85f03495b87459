//! One segment that is being filled: its shard files, its rows in memory, and how much of it the
//! shards and the journal have.

use std::collections::VecDeque;
use std::sync::Arc;

use super::row::Row;
use crate::disk::block::Identity;
use crate::disk::{
    Array, Buffer, Completion, Drive, FileName, FileWriter, Lane, Priority, Reservation,
};
use crate::meta::schema::{CodeId, Fill, SegmentId, Stripe, Tail};
use crate::meta::{Bytes, Changes, Tables};
use crate::store::{Geometry, Rungs};

/// A `Tail` record holds at most this much.
pub const TAIL_BYTES: u64 = 4096;

pub struct SegmentWriter {
    id: SegmentId,
    geometry: Geometry,
    /// The first rung when the segment was begun, and its k.
    code: CodeId,
    width: usize,
    /// `None` for a shard that has no disk, or lost it.
    outputs: Vec<Option<FileWriter>>,
    identities: Vec<Identity>,
    len: u64,
    fill: Fill,
    committed_fill: Fill,
    /// The full rows after the durable ones.
    rows: VecDeque<Arc<Buffer>>,
    open_row: Option<Buffer>,
    /// Rows that a sync has been started for.
    syncing_rows: u64,
    /// Every byte before this is durable or in a `Tail`.
    journaled: u64,
    /// The offsets of its `Tail` records.
    tails: VecDeque<u64>,
    closed: bool,
    /// It was placed on a drive that was already behind, for lack of a better one.
    was_hindered: bool,
}

impl SegmentWriter {
    /// The shards hold `fill` already. Their disks start setting the rest of the room aside.
    pub fn new(
        array: &Array,
        geometry: Geometry,
        stripe: &Stripe,
        fill: Fill,
        priority: Priority,
    ) -> Self {
        let span = fill.rows * geometry.cell_bytes() as u64..geometry.shard_bytes();
        let output = |index: usize| {
            let name = FileName::Shard(stripe.shard_name(index));
            let drive = array.get(stripe.shards[index].disk?)?;
            let output = FileWriter::new(drive, Lane::Write, name, span.clone(), priority);
            output.reserve();
            Some(output)
        };
        let len = fill.rows * geometry.row_bytes(stripe.segment_width());
        let is_behind = |disk| array.get(disk).is_some_and(|drive| drive.latency.is_behind());
        SegmentWriter {
            was_hindered: stripe.disks().any(is_behind),
            id: stripe.id(),
            geometry,
            code: stripe.code,
            width: stripe.segment_width(),
            outputs: (0..stripe.shards.len()).map(output).collect(),
            identities: stripe.shards.iter().map(|it| Identity::new(array.pool, it.id)).collect(),
            len,
            syncing_rows: fill.rows,
            committed_fill: fill.clone(),
            fill,
            rows: VecDeque::new(),
            open_row: None,
            journaled: len,
            tails: VecDeque::new(),
            closed: false,
        }
    }

    pub fn id(&self) -> SegmentId {
        self.id
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// File data in one of its rows.
    pub fn row_bytes(&self) -> u64 {
        self.geometry.row_bytes(self.width)
    }

    pub fn room_bytes(&self) -> u64 {
        self.geometry.data_bytes(self.width) - self.len
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn close(&mut self) {
        self.closed = true;
    }

    pub fn durable_rows(&self) -> u64 {
        self.fill.rows
    }

    pub fn rows_in_memory(&self) -> u64 {
        self.rows.len() as u64
    }

    fn full_rows(&self) -> u64 {
        self.fill.rows + self.rows_in_memory()
    }

    /// The full rows that no sync has been started for.
    pub fn unsynced_bytes(&self) -> u64 {
        (self.full_rows() - self.syncing_rows) * self.row_bytes()
    }

    /// Whether it has just completed the last row of a run. An uploaded segment is one run.
    pub fn ends_run(&self, run_bytes: u64) -> bool {
        self.open_row.is_none() && self.unsynced_bytes() >= run_bytes && !self.is_uploaded()
    }

    /// The bytes that only the journal has.
    pub fn tail_bytes(&self) -> u64 {
        self.tails.front().map_or(0, |first| self.journaled - first)
    }

    /// Whether every byte is durable or in a `Tail`.
    pub fn is_recorded(&self) -> bool {
        self.journaled >= self.len
    }

    pub fn drives(&self) -> Vec<Arc<Drive>> {
        self.outputs.iter().flatten().map(|output| output.drive().clone()).collect()
    }

    /// Whether one of its disks cannot append, so that a sync before its end costs an upload that
    /// the whole shard repeats.
    pub fn is_uploaded(&self) -> bool {
        self.outputs.iter().flatten().any(|output| !output.drive().can.appends)
    }

    /// How many of its first `len` bytes would go into the journal, even with all syncs done.
    pub fn exposed_bytes(&self, len: u64) -> u64 {
        len.saturating_sub(self.journaled.max(self.syncing_rows * self.row_bytes()))
    }

    /// Whether one of its drives has fallen behind since it was placed.
    pub fn is_hindered(&self) -> bool {
        !self.was_hindered && self.outputs.iter().flatten().any(|it| it.drive().latency.is_behind())
    }

    /// The weakest of its shards' reservations.
    pub fn reservation(&self) -> Reservation {
        let reservations = self.outputs.iter().flatten().map(FileWriter::reservation);
        reservations.min().unwrap_or(Reservation::Unsupported)
    }

    /// Whether its files have been made, and its disks still work.
    pub fn is_ready(&self) -> bool {
        matches!(self.reservation(), Reservation::Held | Reservation::Unsupported)
    }

    /// Whether one of its disks could still refuse its data.
    pub fn lacks_promise(&self) -> bool {
        !self.outputs.iter().flatten().all(|output| output.drive().reserves())
            && self.reservation() == Reservation::Unsupported
    }

    /// Deletes the shard files of a segment that has no row on them.
    pub fn discard(self) -> Vec<Completion<()>> {
        // A disk that cannot append has nothing before the first sync. A deletion that was held up
        // on its way there would hit the shard that the next mount writes under the same name.
        let may_exist = |output: &FileWriter| self.syncing_rows > 0 || output.drive().can.appends;
        self.outputs.into_iter().flatten().filter(may_exist).map(FileWriter::discard).collect()
    }

    /// Copies as much of `bytes` as the open row takes, and returns how much that is.
    pub fn push(&mut self, rungs: &Arc<Rungs>, bytes: &[u8]) -> usize {
        let row_bytes = self.row_bytes();
        let within = (self.len % row_bytes) as usize;
        let row = self.open_row.get_or_insert_with(|| Buffer::dirty(row_bytes as usize));
        let taken = bytes.len().min(row.len() - within);
        row[within..][..taken].copy_from_slice(&bytes[..taken]);
        self.len += taken as u64;
        self.closed |= self.room_bytes() == 0;
        if let Some(row) = self.open_row.take_if(|_| self.len.is_multiple_of(row_bytes)) {
            self.send_row(rungs, Arc::new(row));
        }
        taken
    }

    /// Takes back bytes that the journal holds.
    pub fn push_tail(&mut self, rungs: &Arc<Rungs>, offset: u64, bytes: &[u8]) {
        assert_eq!(offset, self.len, "the tail of an open segment has no gaps");
        self.push(rungs, bytes);
        self.tails.push_back(offset);
        self.journaled = self.len;
    }

    fn send_row(&mut self, rungs: &Arc<Rungs>, data: Arc<Buffer>) {
        let first_block = self.full_rows() as usize * self.geometry.cell_blocks();
        let row = Arc::new(Row::new(self.geometry, rungs.clone(), self.code, data.clone()));
        for (shard, (output, &identity)) in self.outputs.iter().zip(&self.identities).enumerate() {
            if let Some(output) = output {
                let row = row.clone();
                output.write_with(self.geometry.cell_bytes(), move |file| {
                    identity.write(file, first_block, row.cell(shard))
                });
            }
        }
        self.rows.push_back(data);
    }

    /// Starts syncing the full rows, if any is new. Returns how many that covers, and each shard's sync.
    pub fn start_sync(&mut self) -> Option<(u64, Vec<Option<Completion<()>>>)> {
        let rows = self.full_rows();
        (std::mem::replace(&mut self.syncing_rows, rows) < rows).then(|| {
            (
                rows,
                self.outputs.iter().map(|output| output.as_ref().map(FileWriter::sync)).collect(),
            )
        })
    }

    /// Notes which shards have the first `rows`. False if the segment must take no more.
    pub fn finish_sync(&mut self, rows: u64, durable: &[bool]) -> bool {
        for (shard, output) in self.outputs.iter_mut().enumerate() {
            if output.take_if(|_| !durable[shard]).is_some() {
                self.fill.lost.push(shard);
            }
        }
        // Rows that would have no redundancy on the shards stay in memory, for the journal.
        let is_redundant = self.outputs.iter().flatten().count() > self.width;
        if is_redundant {
            self.rows.drain(..(rows - self.fill.rows) as usize);
            self.fill.rows = rows;
        }
        if self.is_complete() {
            self.outputs.clear();
        }
        is_redundant && self.fill.lost.is_empty()
    }

    /// Whether all its rows are durable on all its shards, which are then closed.
    pub fn is_complete(&self) -> bool {
        self.fill.rows == self.geometry.rows as u64 && self.fill.lost.is_empty()
    }

    /// Fills `out` from the rows in memory, from segment offset `offset` on.
    pub fn copy_out(&self, mut offset: u64, mut out: &mut [u8]) {
        let row_bytes = self.row_bytes();
        while !out.is_empty() {
            let (row, within) = (offset / row_bytes, offset % row_bytes);
            let (now, later) = out.split_at_mut(out.len().min((row_bytes - within) as usize));
            let full = self.rows.get((row - self.fill.rows) as usize).map(|row| &**row);
            let row =
                full.or(self.open_row.as_ref()).expect("rows that are not durable are in memory");
            now.copy_from_slice(&row[within as usize..][..now.len()]);
            offset += now.len() as u64;
            out = later;
        }
    }

    /// Adds the tails that make the first `len` bytes durable, and deletes those no longer needed.
    pub fn record_tails(&mut self, len: u64, changes: &mut Changes) {
        let row_bytes = self.row_bytes();
        let durable = self.fill.rows * row_bytes;
        while let Some(offset) = self.tails.pop_front_if(|offset| *offset < durable) {
            changes.extend([Tables::change::<Tail>(&(self.id, offset), None)]);
        }
        self.journaled = self.journaled.max(durable);
        while self.journaled < len {
            let offset = self.journaled;
            let row_end = (offset + 1).next_multiple_of(row_bytes);
            self.journaled = len.min(row_end).min(offset + TAIL_BYTES);
            let mut bytes = vec![0; (self.journaled - offset) as usize];
            self.copy_out(offset, &mut bytes);
            changes.extend([Tables::change(&(self.id, offset), Some(&Tail(bytes)))]);
            self.tails.push_back(offset);
        }
    }

    /// The change to its `Fill` record, if there is one since the last call.
    pub fn record_fill(&mut self) -> Option<(Bytes, Option<Bytes>)> {
        if self.fill == self.committed_fill {
            return None;
        }
        self.committed_fill = self.fill.clone();
        Some(Tables::change(&self.id, (!self.is_complete()).then_some(&self.fill)))
    }
}
