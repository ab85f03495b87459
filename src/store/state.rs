//! The parts that change under the store's one lock, and the changes that span several of them.

use std::sync::Arc;

use super::contents::{Codec, Contents, Editor, Resolver};
use super::log::{Backlog, Commit, CommitPoint, DataLog, Stream, Writer};
use super::space::Capacity;
use super::space::Reserve;
use super::space::{Accounts, Summary};
use super::{Catalog, Domains, Files, Guidance, Notes, Picker, Widths};
use crate::disk::Array;
use crate::error::{Error, Result};
use crate::meta::schema::{Family, SegmentId, SnapshotId, Time};
use crate::meta::{Changes, Index, Journal, Tables};

/// The most that files may gather in memory. Their room is set aside, so small segments lower it.
const STAGED_BYTES: u64 = 32 << 20;
const STAGED_SEGMENTS: u64 = 8;

pub struct State {
    log: DataLog,
    contents: Contents,
    files: Files,
    notes: Notes,
    array: Arc<Array>,
    index: Arc<Index>,
    /// Why no more changes are taken.
    halted: Option<Halt>,
    /// A change failed halfway, so the tables must not be committed.
    is_torn: bool,
    /// What `edited_bytes` was when the change under way began.
    step_start_bytes: u64,
}

#[derive(Clone, PartialEq)]
pub(super) enum Halt {
    ReadOnly(String),
    Fault(String),
    /// The pool is being closed, and makes its last commits.
    Closing,
    Closed,
}

impl State {
    pub(super) fn new(
        array: &Arc<Array>,
        journal: &Arc<Journal>,
        index: &Arc<Index>,
        stream: Stream,
        carried: &Changes,
        codec: &Codec,
    ) -> Result<Self> {
        let tables = |family| index.tables(family, carried);
        let (catalog, notes) = (
            Catalog::new(tables(Family::Catalog), array.clone())?,
            Notes::new(tables(Family::Notes))?,
        );
        let geometry = catalog.geometry();
        let staged_bytes = STAGED_BYTES.min(STAGED_SEGMENTS * catalog.new_segment_bytes());
        Ok(State {
            log: DataLog {
                catalog,
                writer: Writer::new(tables(Family::Tails), geometry, array.clone(), stream)?,
                accounts: Accounts::new(array.clone(), journal.clone(), index.clone()),
                recent_bytes: 0,
                now_s: notes.clock().now_s(),
            },
            contents: Contents::new(tables, codec.clone(), staged_bytes)?,
            files: Files::new(tables, codec.key.clone())?,
            notes,
            array: array.clone(),
            index: index.clone(),
            halted: None,
            is_torn: false,
            step_start_bytes: 0,
        })
    }

    // The parts.

    pub fn catalog(&self) -> &Catalog {
        &self.log.catalog
    }

    pub fn catalog_mut(&mut self) -> &mut Catalog {
        &mut self.log.catalog
    }

    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    pub fn resolver(&self) -> Resolver<'_> {
        Resolver::new(&self.contents, &self.files)
    }

    pub fn files(&self) -> &Files {
        &self.files
    }

    pub fn files_mut(&mut self) -> &mut Files {
        &mut self.files
    }

    pub fn notes(&self) -> &Notes {
        &self.notes
    }

    pub fn notes_mut(&mut self) -> &mut Notes {
        &mut self.notes
    }

    pub(super) fn writer(&self) -> &Writer {
        &self.log.writer
    }

    pub(super) fn log_mut(&mut self) -> &mut DataLog {
        &mut self.log
    }

    pub(super) fn accounts(&self) -> &Accounts {
        &self.log.accounts
    }

    fn tables(&self) -> impl Iterator<Item = &Tables> {
        let DataLog { catalog, writer, .. } = &self.log;
        let single = [catalog.tables(), &writer.tails.tables, self.notes.tables()];
        single.into_iter().chain(self.contents.tables()).chain(self.files.tables())
    }

    fn tables_mut(&mut self) -> impl Iterator<Item = &mut Tables> {
        let DataLog { catalog, writer, .. } = &mut self.log;
        let single = [catalog.tables_mut(), &mut writer.tails.tables, self.notes.tables_mut()];
        single.into_iter().chain(self.contents.tables_mut()).chain(self.files.tables_mut())
    }

    /// Every record of a kind, for the simulator to check against the others.
    #[cfg(test)]
    pub fn all<R: crate::meta::schema::Record>(&self) -> Result<Vec<(R::Key, R)>> {
        let mut own = self.tables().filter(|tables| tables.family() == Family::of(&[R::TAG]));
        own.next().expect("every family has its tables").first(usize::MAX)
    }

    /// Records a full stripe on `disks` in a group of its own, as the bytes of a file from `offset`
    /// on. No shard is written.
    #[cfg(test)]
    pub fn add_synthetic_stripe(
        &mut self,
        disks: &[Option<crate::disk::DiskId>],
        ino: crate::meta::schema::Ino,
        offset: u64,
    ) -> Result<()> {
        use crate::meta::schema::{Fill, Owner};
        let segment = self.log.catalog.add_segment(None, disks, 0)?.id();
        let len = self.catalog().new_segment_bytes();
        self.log.catalog.tables_mut().delete::<Fill>(&segment);
        let [extents, ..] = self.contents.tables_mut();
        extents.put(&(ino, offset), &crate::meta::schema::Extent { segment, offset: 0, len });
        extents.put(&(segment, 0), &Owner { ino, file_offset: offset });
        self.log.catalog.add_live(segment, len as i64)
    }

    /// Rises with every change to a record.
    pub fn edits(&self) -> u64 {
        self.tables().map(Tables::edits).sum()
    }

    // Whether changes are taken.

    pub(super) fn apply<T>(&mut self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.check_running()?;
        (self.log.recent_bytes, self.log.now_s) = (self.recent_bytes(), self.notes.clock().now_s());
        if self.log.recent_bytes > 2 * Backlog::MOST_RECENT_BYTES {
            self.index.check_room()?;
        }
        let (edits, kept_bytes) = (self.edits(), self.kept_bytes());
        let dirty_bytes = cfg!(debug_assertions).then(|| self.dirty_bytes());
        self.step_start_bytes = self.edited_bytes();
        let result = change(self);
        if let Some(added_bytes) = dirty_bytes.map(|it| self.dirty_bytes().saturating_sub(it)) {
            let most_bytes = self.summary().limits.update_bytes();
            assert!(added_bytes <= most_bytes, "an update added {added_bytes} bytes of records");
        }
        if let added_bytes @ 1.. = self.kept_bytes() - kept_bytes {
            self.accounts().note_records(added_bytes);
        }
        match &result {
            Err(error) if self.edits() != edits => self.tear(error),
            Err(error @ Error::Index(_)) => self.halt(error),
            _ => {}
        }
        result
    }

    fn edited_bytes(&self) -> u64 {
        self.contents.edited_bytes() + self.files.edited_bytes()
    }

    /// How many more bytes of files' records the change under way should edit.
    fn step_left_bytes(&self) -> u64 {
        let done_bytes = self.edited_bytes() - self.step_start_bytes;
        self.summary().limits.step_bytes().saturating_sub(done_bytes)
    }

    /// Whether the change under way has edited so many of the files' records that it has to leave
    /// the rest of its work to another.
    pub fn is_step_full(&self) -> bool {
        self.step_left_bytes() == 0
    }

    /// The longest value of an attribute that a commit has room for.
    pub fn most_value_bytes(&self) -> usize {
        self.summary().limits.value_bytes as usize
    }

    /// Rises with the records of sharing, snapshots and ACLs. No call can tell ahead how many it adds.
    fn kept_bytes(&self) -> usize {
        let ([_, contents @ ..], [_, files @ ..]) = (self.contents.tables(), self.files.tables());
        contents.into_iter().chain(files).map(Tables::dirty_bytes).sum::<usize>()
            + self.files.acl_bytes()
    }

    /// Whether there is room for the records that keep an old value for a snapshot.
    pub fn can_keep(&self) -> bool {
        self.summary().takes_edits
    }

    pub(super) fn check_running(&self) -> Result<()> {
        match &self.halted {
            None => self.array.overtaken().map_or(Ok(()), |reason| Err(Error::Overtaken(reason))),
            Some(Halt::ReadOnly(reason)) => Err(Error::ReadOnly(reason.clone())),
            Some(Halt::Fault(cause)) => Err(Error::Io(cause.clone())),
            Some(Halt::Closing | Halt::Closed) => Err(Error::Stopping),
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(self.halted, Some(Halt::Closed))
    }

    /// Fails unless what has been accepted may still be committed.
    fn check_committable(&self) -> Result<()> {
        match &self.halted {
            Some(Halt::Fault(_) | Halt::Closing) if !self.is_torn => Ok(()),
            _ => self.check_running(),
        }
    }

    pub fn is_running(&self) -> bool {
        self.check_running().is_ok()
    }

    pub(super) fn halted(&self) -> Option<&Halt> {
        self.halted.as_ref()
    }

    pub(super) fn set_halted(&mut self, halt: Halt) {
        self.halted = Some(halt);
    }

    pub(super) fn halt(&mut self, cause: &Error) {
        if let Error::Index(_) = cause {
            self.index.distrust();
        }
        if self.halted.is_none() {
            log::error!("taking no more changes: {cause}");
            self.halted = Some(Halt::Fault(cause.to_string()));
        }
    }

    fn tear(&mut self, cause: &Error) {
        self.is_torn = true;
        self.halt(cause);
    }

    /// Fails if new data would have no redundancy, or the pool takes no changes at all.
    pub fn check_writable(&self) -> Result<()> {
        self.check_running().and_then(|()| self.check_redundant())
    }

    /// Fails if new data would have no redundancy.
    pub fn check_redundant(&self) -> Result<()> {
        let (disks, needed) = (self.summary().disks(), self.catalog().rungs().first_rung().k + 1);
        if disks < needed {
            return Err(Error::ReadOnly(format!(
                "new data needs {needed} working disks to have any redundancy, and the pool has \
                 {disks}; replace the lost disks"
            )));
        }
        Ok(())
    }

    // File data.

    /// For changes that stop when the step is full.
    pub fn edit_contents(&mut self) -> Editor<'_> {
        let step_bytes = self.step_left_bytes();
        Editor::new(&mut self.contents, &mut self.log, &self.files, step_bytes)
    }

    /// Puts all staged data into the log. The bound on staged data bounds its records.
    pub fn unstage_all(&mut self) -> Result<()> {
        Editor::new(&mut self.contents, &mut self.log, &self.files, u64::MAX).unstage_all()
    }

    pub fn add_snapshot(
        &mut self,
        name: &[u8],
        now: Time,
        is_automatic: bool,
    ) -> Result<SnapshotId> {
        let id = self.files.add_snapshot(name, now, is_automatic)?;
        self.unstage_all().map(|()| id)
    }

    /// Lets `change` see the live files as the transaction has left them.
    pub fn inside_transaction<T>(&mut self, change: impl FnOnce(&mut State) -> T) -> T {
        self.files.set_inside_transaction(true);
        let result = change(self);
        self.files.set_inside_transaction(false);
        result
    }

    // Segments.

    /// Whether the writer still has the segment. An incomplete one that it has not is abandoned.
    pub fn is_filling(&self, segment: SegmentId) -> bool {
        self.writer().holds(segment)
    }

    /// The segments that hold data and take more, each with its room, the fullest first.
    pub fn open_segments(&self) -> Vec<(SegmentId, u64)> {
        self.writer().open_segments()
    }

    /// Follows each change that was admitted. It takes no more data into segments whose drives have
    /// fallen behind, and makes room ready for a stream. Staged data goes in before a segment is
    /// closed, since its room is there.
    pub(super) fn look_ahead(&mut self, may_spread: bool) -> Result<()> {
        if !self.is_nearly_full() {
            for segment in self.log.writer.newly_hindered() {
                self.unstage_all()?;
                self.log.writer.close(segment);
            }
        }
        self.log.look_ahead(self.contents.staged_room_bytes(), may_spread)
    }

    /// See [`DataLog::close_surplus`]. Staged data may have its room in that segment, so it has
    /// to be in the log first.
    pub(super) fn close_surplus_segment(&mut self, only_if_calm: bool) -> Result<bool> {
        if self.contents.staged_bytes() > 0 && only_if_calm {
            return Ok(false);
        }
        self.unstage_all()?;
        self.log.close_surplus(only_if_calm)
    }

    // Commits.

    /// The records of the next commit, which places the staged data too.
    fn dirty_bytes(&self) -> u64 {
        self.tables().map(Tables::dirty_bytes).sum::<usize>() as u64
            + self.contents.staged_record_bytes()
    }

    pub(super) fn recent_bytes(&self) -> u64 {
        self.tables().map(Tables::recent_bytes).sum::<usize>() as u64
    }

    pub(super) fn backlog(&self) -> Backlog {
        let (first_rung, writer) = (self.catalog().rungs().first_rung(), self.writer());
        Backlog {
            limits: self.summary().limits,
            dirty_bytes: self.dirty_bytes(),
            recent_bytes: self.recent_bytes(),
            row_bytes: writer.row_bytes(),
            unsynced_bytes: writer.unsynced_bytes(),
            has_new_row: false,
            batch_bytes: writer.stream.batch_bytes(),
            staged_bytes: self.contents.staged_bytes(),
            open_shards: writer.closed_segments() * first_rung.n(),
            first_rung,
            has_finished_sync: writer.syncs.has_finished(),
        }
    }

    /// The generation that a commit must reach to cover all that has been done.
    pub(super) fn pending_generation(&self) -> u64 {
        let is_clean = self.dirty_bytes() == 0
            && self.contents.staged_bytes() == 0
            && !self.writer().has_closed_early();
        self.notes.tables().open_generation() - u64::from(is_clean)
    }

    /// Ends the open generation.
    pub(super) fn begin_commit(&mut self) -> Result<Commit> {
        self.check_committable()?;
        let dirty_bytes = self.dirty_bytes();
        self.unstage_all().inspect_err(|error| self.tear(error))?;
        self.log.catalog.store_totals();
        self.notes.store_calendar();
        let (mut generation, mut changes) = (0, Changes::new());
        for tables in self.tables_mut() {
            let mut part;
            (generation, part) = tables.end_generation();
            changes.append(&mut part);
        }
        let (point, is_last) = (self.log.writer.commit_point(), self.halted.is_some());
        Ok(Commit { generation, changes, dirty_bytes, point, is_last })
    }

    /// Adds to a generation that has ended the records that make its data durable, and returns them.
    pub(super) fn amend(&mut self, generation: u64, point: &CommitPoint) -> Result<Changes> {
        let mut recorded = self.log.writer.record(point);
        self.log.writer.tails.tables.amend(generation, &recorded.tails);
        self.log.catalog.tables_mut().amend(generation, &recorded.fills);
        for segment in recorded.changed {
            let found = self.catalog().stripe_of(segment);
            let (group, _) = found.inspect_err(|error| self.tear(error))?;
            self.log.catalog.note_edit(group);
        }
        recorded.tails.append(&mut recorded.fills);
        Ok(recorded.tails)
    }

    /// Forgets the changes that the index has.
    pub(super) fn evict(&mut self) {
        let generation = self.index.generation();
        self.tables_mut().for_each(|tables| tables.evict(generation));
        self.log.recent_bytes = self.recent_bytes();
        self.accounts().invalidate();
    }

    // Room.

    pub(super) fn summary(&self) -> Arc<Summary> {
        self.log.summary()
    }

    /// The disks that take shards, as they stand now.
    pub fn picker(&self) -> Picker {
        self.log.picker()
    }

    pub(super) fn guide(&mut self, guidance: Guidance) {
        self.log.accounts.guide(guidance);
    }

    pub fn widths(&self) -> Widths {
        self.summary().widths
    }

    pub fn domains(&self) -> Arc<Domains> {
        self.summary().domains.clone()
    }

    /// How many disks take shards.
    pub fn usable_disks(&self) -> usize {
        self.summary().disks()
    }

    /// Whether little enough fits that space should be won back without delay.
    pub fn is_nearly_full(&self) -> bool {
        self.summary().room.is_nearly_full
    }

    /// How many segments would fit if the disks were filled evenly, and how many of those do not now.
    pub fn stranded_segments(&self) -> (u64, u64) {
        let room = &self.summary().room;
        (room.level, room.stranded_segments)
    }

    /// File data that fits without reclaiming any. `None` if not even the staged data does.
    pub(super) fn fitting_bytes(&self, reserve: Reserve) -> Option<u64> {
        let room = &self.summary().room;
        // While the reserve or the room of repairs is out on loan, it was lent for the open segment.
        let may_use_open = reserve == Reserve::Borrow || room.has_reserve && room.covers_repairs;
        let open_bytes = if may_use_open { self.writer().room_bytes() } else { 0 };
        let segment_bytes = self.catalog().new_segment_bytes();
        let bytes = room.segments.with(reserve).saturating_mul(segment_bytes);
        bytes.saturating_add(open_bytes).checked_sub(self.contents.staged_room_bytes())
    }

    pub fn live_bytes(&self) -> u64 {
        self.catalog().totals().live_bytes + self.contents.staged_bytes()
    }

    /// Deleted data that still takes space.
    pub fn garbage_bytes(&self) -> u64 {
        let (totals, geometry) = (self.catalog().totals(), self.catalog().geometry());
        let held = geometry.data_bytes(1) * self.catalog().data_shards();
        let unused = self.writer().room_bytes() + self.writer().trimmed_bytes();
        held.saturating_sub(unused + totals.live_bytes)
    }

    pub fn capacity(&self) -> Capacity {
        Capacity::of(self)
    }
}
