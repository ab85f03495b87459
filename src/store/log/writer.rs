//! The segments that are being filled, and those made ready to follow them.
//!
//! - Data is accepted only into a segment whose shards have their room set aside, so no disk can
//!   refuse it later. Where a filesystem cannot promise room, admission bounds what is at stake.
//! - A full row stays in memory until a sync has shown it durable on its shards, and whatever is
//!   still in memory at a commit goes into the journal instead. So no failure of a shard's disk can
//!   lose data that was accepted.
//! - Several segments can be open, and take runs of whole rows in turn. Only the one that takes the
//!   next data has a partial row, so a commit puts no more in the journal than it would with one.
//! - A disk that cannot append has its shards uploaded whole. Rows that are synced before then are
//!   uploaded twice, so a commit syncs them only where the journal would cost more.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::segment::SegmentWriter;
use super::stream::{Candidate, Stream};
use super::syncs::{FinishedSync, Syncs};
use super::tails::Tails;
use crate::disk::{Array, Completion, DiskId, Drive, FileName, Priority, Reservation};
use crate::error::Result;
use crate::meta::schema::{Extent, Fill, SegmentId, Stripe};
use crate::meta::{Changes, Tables};
use crate::store::{Geometry, Rungs};

/// With uploads, a commit syncs the rows of an open segment if it would otherwise put this much in
/// the journal, or if the journal has `JOURNALED_BYTES` of them already.
const EXPOSED_BYTES: u64 = 256 << 10;
const JOURNALED_BYTES: u64 = 8 << 20;

pub struct Writer {
    pub tails: Tails,
    geometry: Geometry,
    array: Arc<Array>,
    pub stream: Stream,
    /// Those that are not closed are in the order in which they take data.
    segments: Vec<SegmentWriter>,
    pub syncs: Syncs,
    /// A segment was closed early since the last commit.
    has_closed_early: bool,
    /// Abandoned segments whose files have given back their unused room, each with the file data
    /// that it would have held.
    trimmed: BTreeMap<SegmentId, u64>,
    /// The array's count of detours when the segments were last checked for drives that lag.
    detours: u64,
}

/// What a commit has to cover: how long each segment was, and how many syncs had been started.
pub struct CommitPoint {
    lengths: Vec<(SegmentId, u64)>,
    pub syncs: u64,
    /// `sync_uploads` has yet to decide about some of its rows.
    pub has_rows_to_upload: bool,
}

/// The records that make a `CommitPoint` durable.
#[derive(Default)]
pub struct DataRecords {
    pub tails: Changes,
    pub fills: Changes,
    /// Segments whose fill changed, or which the writer has let go of.
    pub changed: Vec<SegmentId>,
}

impl Writer {
    pub fn new(
        tables: Tables,
        geometry: Geometry,
        array: Arc<Array>,
        stream: Stream,
    ) -> Result<Self> {
        Ok(Writer {
            tails: Tails::new(tables)?,
            geometry,
            array,
            stream,
            segments: Vec::new(),
            syncs: Syncs::default(),
            has_closed_early: false,
            trimmed: BTreeMap::new(),
            detours: 0,
        })
    }

    fn position(&self, segment: SegmentId) -> Option<usize> {
        self.segments.iter().position(|writer| writer.id() == segment)
    }

    fn unclosed(&self) -> impl Iterator<Item = &SegmentWriter> {
        self.segments.iter().filter(|writer| !writer.is_closed())
    }

    fn incomplete(&self) -> impl Iterator<Item = &SegmentWriter> {
        self.segments.iter().filter(|writer| !writer.is_complete())
    }

    /// Whether the writer still has the segment. One with a `Fill` that it has not is abandoned.
    pub fn holds(&self, segment: SegmentId) -> bool {
        self.position(segment).is_some()
    }

    /// The segments that hold data and take more, each with its room, the fullest first.
    pub fn open_segments(&self) -> Vec<(SegmentId, u64)> {
        let open = self.unclosed().filter(|writer| writer.len() > 0);
        let mut open = Vec::from_iter(open.map(|writer| (writer.id(), writer.room_bytes())));
        open.sort_by_key(|(_, room_bytes)| *room_bytes);
        open
    }

    /// The disk of each shard that will be written at the same time as a segment that is placed
    /// now. Those are the shards of the latest segments.
    pub fn busy_disks(&self) -> Vec<DiskId> {
        let mut segments = Vec::from_iter(self.unclosed());
        segments.sort_by_key(|writer| writer.id());
        let latest = segments.into_iter().rev().take(self.stream.open_limit() - 1);
        latest.flat_map(SegmentWriter::drives).map(|drive| drive.id).collect()
    }

    /// The room in the segments that have been placed.
    pub fn room_bytes(&self) -> u64 {
        self.unclosed().map(SegmentWriter::room_bytes).sum()
    }

    /// What is left of the row that takes the next data.
    pub fn row_room_bytes(&self) -> Option<u64> {
        self.unclosed().next().map(|writer| writer.row_bytes() - writer.len() % writer.row_bytes())
    }

    /// Whether the files for the next `bytes` have been made.
    pub fn is_ready_for(&self, bytes: u64) -> bool {
        let mut ready_bytes = 0;
        self.unclosed().take_while(|writer| writer.is_ready()).any(|writer| {
            ready_bytes += writer.room_bytes();
            ready_bytes >= bytes
        })
    }

    /// Whether a disk could still refuse data that the writer has, or takes next.
    pub fn lacks_promise(&self) -> bool {
        self.incomplete().any(SegmentWriter::lacks_promise)
    }

    /// The drives that the first segment which is not ready is waiting for.
    pub fn awaited_drives(&self) -> Vec<Arc<Drive>> {
        let pending = self.unclosed().find(|it| it.reservation() == Reservation::Pending);
        pending.map_or(Vec::new(), SegmentWriter::drives)
    }

    /// The full rows that are not known to be durable yet, without their parities.
    pub fn row_bytes(&self) -> u64 {
        self.segments.iter().map(|it| it.rows_in_memory() * it.row_bytes()).sum()
    }

    /// The part of `row_bytes` that no sync has been started for.
    pub fn unsynced_bytes(&self) -> u64 {
        self.segments.iter().map(SegmentWriter::unsynced_bytes).sum()
    }

    /// Has the stream go in batches for a while, unless it is uploaded.
    pub fn begin_batches(&mut self) {
        if self.array.can().appends {
            self.stream.begin_batches(self.array.writable_drives().len());
        }
    }

    /// The segments that take no more data, and still have their shards open.
    pub fn closed_segments(&self) -> usize {
        self.incomplete().filter(|writer| writer.is_closed()).count()
    }

    /// The room for file data that abandoned segments have given back to their disks.
    pub fn trimmed_bytes(&self) -> u64 {
        self.trimmed.values().sum()
    }

    /// Has the files of an abandoned segment give back the room that was set aside past their ends.
    /// They keep their lengths, so this destroys nothing even if `fill` is out of date.
    pub fn trim(&mut self, stripe: &Stripe, fill: &Fill) -> Vec<Completion<()>> {
        let unwritten_rows = (self.geometry.rows as u64).saturating_sub(fill.rows);
        if unwritten_rows == 0 || self.holds(stripe.id()) {
            return Vec::new();
        }
        let bytes = unwritten_rows * self.geometry.row_bytes(stripe.segment_width());
        self.trimmed.insert(stripe.id(), bytes);
        let trim = |place: usize| {
            let drive = self.array.writable(stripe.shards[place].disk?)?;
            Some(drive.trim(FileName::Shard(stripe.shard_name(place))))
        };
        (0..stripe.shards.len()).filter_map(trim).collect()
    }

    /// Whether a commit has work here that no record shows.
    pub fn has_closed_early(&self) -> bool {
        self.has_closed_early
    }

    /// Adds a new stripe to those to be filled, and has its disks set its room aside.
    pub fn start(&mut self, stripe: &Stripe, priority: Priority) {
        let writer =
            SegmentWriter::new(&self.array, self.geometry, stripe, Fill::default(), priority);
        self.segments.push(writer);
    }

    /// Goes on filling a segment that the last mount left open.
    pub fn resume(&mut self, stripe: &Stripe, fill: Fill, rungs: &Arc<Rungs>) -> Result<()> {
        let mut writer =
            SegmentWriter::new(&self.array, self.geometry, stripe, fill, Priority::Recovery);
        self.tails
            .take_back(stripe.id(), |offset, bytes| writer.push_tail(rungs, offset, bytes))?;
        self.segments.push(writer);
        Ok(())
    }

    /// Closes the segments that have lost a disk or could not get their room, if they hold data or
    /// are next to take it. `discard_empty` sees to the others.
    pub fn close_failed(&mut self) {
        let has_failed = |it: &&SegmentWriter| it.reservation() == Reservation::Failed;
        let next = self.unclosed().take_while(has_failed);
        let open = self.unclosed().skip(1).filter(|it| it.len() > 0).filter(has_failed);
        let failed = Vec::from_iter(next.chain(open).map(SegmentWriter::id));
        failed.into_iter().for_each(|id| self.close(id));
    }

    /// The segments with a drive that has fallen behind since they were placed, if that is news.
    pub fn newly_hindered(&mut self) -> Vec<SegmentId> {
        let detours = self.array.detours();
        let is_news = std::mem::replace(&mut self.detours, detours) != detours;
        self.unclosed().filter(|it| is_news && it.is_hindered()).map(SegmentWriter::id).collect()
    }

    /// Lets go of the segments that hold nothing and have failed, or with `spare_too` of all that
    /// hold nothing. Their files are deleted, and the caller drops their records.
    pub fn discard_empty(&mut self, spare_too: bool) -> Vec<(SegmentId, Vec<Completion<()>>)> {
        let is_unwanted = |writer: &mut SegmentWriter| {
            writer.len() == 0 && (spare_too || writer.reservation() == Reservation::Failed)
        };
        let unwanted = self.segments.extract_if(.., is_unwanted);
        unwanted.map(|writer| (writer.id(), writer.discard())).collect()
    }

    /// Appends as much of `bytes` as one segment takes before its turn ends, and returns where it
    /// went. `None` if no segment takes data.
    pub fn append(&mut self, bytes: &[u8], rungs: &Arc<Rungs>) -> Option<Extent> {
        let at = self.segments.iter().position(|writer| !writer.is_closed())?;
        let (segment, offset) = (self.segments[at].id(), self.segments[at].len());
        let (mut len, run_bytes) = (0, self.stream.run_bytes());
        while len < bytes.len() {
            let writer = &mut self.segments[at];
            len += writer.push(rungs, &bytes[len..]);
            let is_full = writer.is_closed();
            if is_full || writer.ends_run(run_bytes) {
                // A sync of its own would hold up the commit that is to take this batch.
                if self.stream.batch_bytes().is_none() {
                    self.sync(at);
                }
                if self.pass_turn() || is_full {
                    break;
                }
            }
        }
        self.stream.note_append(len as u64);
        Some(Extent { segment, offset, len: len as u64 })
    }

    /// Puts the segment that takes the next run in front, and returns whether that changed the
    /// order. It moves only among segments that are ready, so `is_ready_for` stays true.
    fn pass_turn(&mut self) -> bool {
        let unclosed = self.segments.iter().enumerate().filter(|(_, it)| !it.is_closed());
        let candidate = |(at, writer): (usize, &SegmentWriter)| {
            let row_bytes = writer.rows_in_memory() * writer.row_bytes();
            (
                at,
                Candidate { len: writer.len(), row_bytes, unsynced_bytes: writer.unsynced_bytes() },
            )
        };
        let (places, candidates): (Vec<_>, Vec<_>) =
            unclosed.take_while(|(_, it)| it.is_ready()).map(candidate).unzip();
        let chosen = self.stream.choose(&candidates);
        if chosen > 0 {
            self.segments[places[0]..=places[chosen]].rotate_right(1);
        }
        chosen > 0
    }

    fn sync(&mut self, at: usize) {
        if let Some((rows, syncs)) = self.segments[at].start_sync() {
            self.syncs.push(self.segments[at].id(), rows, syncs);
        }
    }

    /// Starts syncing every full row.
    pub fn sync_all(&mut self) {
        (0..self.segments.len()).for_each(|at| self.sync(at));
    }

    /// Takes no more data into `segment`. The next commit lets go of it.
    pub fn close(&mut self, segment: SegmentId) {
        if let Some(at) = self.position(segment) {
            self.segments[at].close();
            self.has_closed_early = true;
            self.sync(at);
        }
    }

    /// Returns what a commit of all data so far must cover, and starts syncing every full row but
    /// those that `sync_uploads` decides about.
    pub fn commit_point(&mut self) -> CommitPoint {
        self.has_closed_early = false;
        for at in 0..self.segments.len() {
            if !self.segments[at].is_uploaded() {
                self.sync(at);
            }
        }
        if self.stream.batch_bytes().is_some() {
            let syncing = self.segments.iter().filter(|writer| writer.rows_in_memory() > 0);
            syncing.flat_map(SegmentWriter::drives).for_each(|drive| drive.hold_writes_for_syncs());
        }
        let lengths = self.segments.iter().map(|writer| (writer.id(), writer.len())).collect();
        let has_rows_to_upload = self.segments.iter().any(SegmentWriter::is_uploaded);
        CommitPoint { lengths, syncs: self.syncs.started(), has_rows_to_upload }
    }

    /// The uploaded segments that held data at `point`, with how much.
    fn uploaded_lengths(&self, point: &CommitPoint) -> Vec<(usize, u64)> {
        let marked = point.lengths.iter().filter_map(|(id, len)| Some((self.position(*id)?, *len)));
        marked.filter(|(at, len)| *len > 0 && self.segments[*at].is_uploaded()).collect()
    }

    /// Whether a stream is about to complete uploaded shards that `point` needs part of.
    pub fn is_completing(&self, point: &CommitPoint) -> bool {
        let is_needed = |(at, len): (usize, u64)| {
            !self.segments[at].is_closed() && self.segments[at].exposed_bytes(len) >= EXPOSED_BYTES
        };
        self.stream.is_flowing() && self.uploaded_lengths(point).into_iter().any(is_needed)
    }

    /// Starts syncing the uploaded rows that `point` is not to put in the journal, or with
    /// `is_last` all of them. Returns the count of syncs that then cover it.
    pub fn sync_uploads(&mut self, point: &CommitPoint, is_last: bool) -> u64 {
        let mut count = point.syncs;
        for (at, len) in self.uploaded_lengths(point) {
            let writer = &self.segments[at];
            let id = writer.id();
            if is_last
                || writer.exposed_bytes(len) >= EXPOSED_BYTES
                || writer.unsynced_bytes() >= JOURNALED_BYTES
            {
                self.sync(at);
            }
            count = count.max(self.syncs.count_through(id).unwrap_or(0));
        }
        count
    }

    /// Takes in the results of the syncs that have finished.
    pub fn collect_finished_syncs(&mut self) {
        while let Some(FinishedSync { segment, rows, durable }) = self.syncs.take_finished() {
            let at = self.position(segment);
            if at.is_some_and(|at| !self.segments[at].finish_sync(rows, &durable)) {
                self.close(segment);
            }
        }
    }

    /// The records that make `point` durable. Lets go of the segments that are done.
    pub fn record(&mut self, point: &CommitPoint) -> DataRecords {
        let mut recorded = DataRecords::default();
        for &(segment, len) in &point.lengths {
            // A segment that held nothing may have been discarded meanwhile.
            let Some(at) = self.position(segment) else { continue };
            let writer = &mut self.segments[at];
            writer.record_tails(len, &mut recorded.tails);
            let fill = writer.record_fill();
            let is_busy = self.syncs.count_through(segment).is_some();
            let is_done = writer.is_closed() && writer.is_recorded() && !is_busy;
            recorded.changed.extend((is_done || fill.is_some()).then_some(segment));
            recorded.fills.extend(fill);
            if is_done {
                self.tails.note_abandoned(self.segments.remove(at).tail_bytes());
            }
        }
        recorded
    }

    /// Deletes the tail of a segment that is being dropped.
    pub fn forget(&mut self, segment: SegmentId) -> Result<()> {
        assert!(!self.holds(segment), "a segment that is being filled is never dropped");
        self.trimmed.remove(&segment);
        self.tails.delete(segment)
    }

    /// Closes every shard. Nothing may be written afterwards.
    pub fn shut(&mut self) {
        self.syncs.clear();
        self.segments.clear();
    }

    /// Deletes the shard files that hold no row yet, which resuming their segment expects to make.
    pub fn discard_rowless(&mut self) -> Vec<Completion<()>> {
        let rowless = self.segments.extract_if(.., |writer| writer.durable_rows() == 0);
        rowless.flat_map(SegmentWriter::discard).collect()
    }

    /// Copies the part of `bytes` of `segment` that is not on its shards into the end of `out`, and
    /// returns where that part begins. `stored_bytes` tells what the records say is on the shards.
    pub fn read(
        &self,
        segment: SegmentId,
        bytes: Range<u64>,
        out: &mut [u8],
        stored_bytes: impl FnOnce() -> Result<u64>,
    ) -> Result<u64> {
        let writer = self.position(segment).map(|at| &self.segments[at]);
        let sharded_bytes =
            writer.map_or_else(stored_bytes, |it| Ok(it.durable_rows() * it.row_bytes()))?;
        let start = sharded_bytes.clamp(bytes.start, bytes.end);
        let out = &mut out[(start - bytes.start) as usize..];
        match writer {
            _ if out.is_empty() => {}
            Some(writer) => writer.copy_out(start, out),
            None => self.tails.read(segment, start, out)?,
        }
        Ok(start)
    }
}
