//! Commits, checkpoints, and the backpressure that keeps memory and the journal bounded.
//!
//! Background threads are rung when work builds up. If they fall behind, or there are none, the
//! caller that adds to it does the work.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::window::Window;
use super::writer::CommitPoint;
use crate::error::{Error, Result};
use crate::meta::Role;
use crate::store::space::Limits;
use crate::store::state::Halt;
use crate::store::{State, Store};

/// A full segment keeps its shards open until they are durable, which a commit brings about.
const OPEN_SHARDS: usize = 256;
/// The ballast for a stream's rows grows to this many times what is in flight.
const COVER_RAMP: u64 = 8;
/// A checkpoint of up to this size is written at every clean stop and every `ebbfs wait`.
const CHEAP_CHECKPOINT_BYTES: u64 = 4 << 20;
/// While files change, the checkpoint is renewed at this age, or later if that would average more
/// than `RENEWAL_BYTES_PER_S`. That bounds what only the journal's disks know.
const RENEWAL_AGE: Duration = Duration::from_secs(3600);
const RENEWAL_BYTES_PER_S: u64 = 32 << 10;
/// How long a commit that no program waits for gives a stream to complete its shards on buckets.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::store) struct Commits {
    committing: Mutex<()>,
    finishing_syncs: Mutex<()>,
    window: Window,
    /// The calls to `sync` that are under way.
    syncs: AtomicU64,
    durable_generation: AtomicU64,
    /// Why the last commit failed, until one succeeds.
    failure: Mutex<Option<String>>,
    is_failing: AtomicBool,
    /// The records of the commits that have failed since then, which go out with the next.
    unsent_bytes: AtomicU64,
    /// The count of changes to files that the checkpoint has. `None` if it lacks some from before
    /// this mount.
    checkpointed_edits: Mutex<Option<u64>>,
    is_renewal_due: AtomicBool,
    /// The same count at the last look for a quiet moment, and at the last one that was found.
    tidied_edits: AtomicU64,
    shed_edits: AtomicU64,
    /// A disk may have refused a shard only because a later checkpoint than this was being written.
    awaited_checkpoint: AtomicU64,
}

impl Commits {
    pub fn new(is_checkpoint_current: bool) -> Self {
        Commits { checkpointed_edits: is_checkpoint_current.then_some(0).into(), ..Self::default() }
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(SeqCst)
    }

    fn note(&self, result: &Result<()>) {
        let cause = result.as_ref().err().map(Error::to_string);
        match (std::mem::replace(&mut *self.failure.lock(), cause.clone()), cause) {
            (None, Some(cause)) => log::error!("commits are failing: {cause}"),
            (Some(_), None) => log::info!("commits work again"),
            _ => {}
        }
        self.is_failing.store(result.is_err(), SeqCst);
        if result.is_ok() {
            self.unsent_bytes.store(0, SeqCst);
        }
    }
}

/// How much is waiting, against its bounds. At half of a bound a background thread starts on it.
/// At the bound, the caller that adds more does the work.
pub(in crate::store) struct Load {
    pub limits: Limits,
    pub dirty_bytes: u64,
    pub recent_bytes: u64,
    pub row_bytes: u64,
    pub staged_bytes: u64,
    pub open_shards: usize,
    pub has_finished_sync: bool,
}

impl Load {
    pub const MOST_RECENT_BYTES: u64 = 32 << 20;

    /// In halves of the bound.
    fn uncommitted(&self) -> u64 {
        let shards = (2 * self.open_shards / OPEN_SHARDS) as u64;
        (2 * self.dirty_bytes / self.limits.dirty_bytes).max(shards)
    }

    /// In halves of the bound.
    fn unindexed(&self) -> u64 {
        2 * self.recent_bytes / self.limits.recent_bytes
    }
}

impl Store {
    pub(in crate::store) fn relieve(&self, load: Load) {
        let relieve = || {
            if load.has_finished_sync {
                self.collect_finished_syncs();
            }
            if load.row_bytes + load.staged_bytes > 0 {
                self.await_window(&load)?;
            }
            match load.uncommitted() {
                0 => {}
                1 => self.commit_bell.ring(),
                _ => self.commit()?,
            }
            match load.unindexed() {
                0 => {}
                1 => self.tidy_bell.ring(),
                _ if self.index.check_room().is_err() => {}
                _ => self.commit().and_then(|()| self.flush_index())?,
            }
            Ok::<_, Error>(())
        };
        // The change itself is made. A commit that fails is logged, and shown by the status, and
        // whoever asks for durability is told.
        relieve().ok();
    }

    /// Returns once the rows in memory fit in the window, and the journal has room for all file
    /// data that is not durable.
    fn await_window(&self, load: &Load) -> Result<()> {
        let window_bytes = match self.array.has_buckets() {
            true => Window::bucket_bytes(&self.geometry),
            false => self.commits.window.bytes(self.index.bytes()),
        };
        let window_bytes = window_bytes.min(load.limits.row_bytes);
        let is_uncovered =
            |load: &Load| load.row_bytes + load.staged_bytes > load.limits.covered_bytes;
        let is_over = |load: &Load| load.row_bytes >= window_bytes || is_uncovered(load);
        if !is_over(load) {
            return Ok(());
        }
        let wanted_bytes = (COVER_RAMP * load.row_bytes).min(window_bytes) + load.staged_bytes;
        let wanted_bytes = wanted_bytes.next_power_of_two();
        if is_uncovered(load) && self.peek(|state| state.accounts().cover_stream(wanted_bytes)) {
            self.restore_ballast();
        }
        let is_full = || is_over(&self.peek(State::load));
        while is_full() && self.await_oldest_sync(u64::MAX) {}
        if is_full() {
            self.state.write().writer_mut().sync_all();
            while is_full() && self.await_oldest_sync(u64::MAX) {}
        }
        // Rows that too few shards have taken go into the journal.
        if is_full() { self.commit() } else { Ok(()) }
    }

    /// While commits fail, the changes that wait for one may not outgrow the room that is held for it.
    pub fn check_backlog(&self) -> Result<()> {
        let is_over = |load: Load| {
            self.commits.unsent_bytes.load(SeqCst) + load.dirty_bytes >= load.limits.dirty_bytes
        };
        if self.commits.is_failing() && is_over(self.peek(State::load)) {
            self.commit()
        } else {
            Ok(())
        }
    }

    /// A commit that a program is waiting for.
    pub fn sync(&self) -> Result<()> {
        let appended_bytes = || self.peek(|state| state.writer().appended_bytes());
        let (began, before_bytes) = (Instant::now(), appended_bytes());
        self.commits.syncs.fetch_add(1, SeqCst);
        let committed = self.commit();
        self.commits.syncs.fetch_sub(1, SeqCst);
        committed?;
        // A simulation must not depend on the time.
        if self.array.is_threaded() {
            self.commits.window.note_sync(began.elapsed(), appended_bytes() - before_bytes);
        }
        Ok(())
    }

    /// Frees the rows that have become durable, without waiting for anything.
    fn collect_finished_syncs(&self) {
        let Some(_in_order) = self.commits.finishing_syncs.try_lock() else { return };
        let mut state = self.state.write();
        while state.writer().has_finished_sync() {
            let sync = state.writer_mut().next_sync(u64::MAX).expect("a sync has finished");
            state.writer_mut().finish_sync(sync.wait());
        }
    }

    /// Waits for the oldest sync of rows, if it is among the first `count`.
    fn await_oldest_sync(&self, count: u64) -> bool {
        let _in_order = self.commits.finishing_syncs.lock();
        let Some(sync) = self.state.write().writer_mut().next_sync(count) else { return false };
        let finished = sync.wait();
        self.state.write().writer_mut().finish_sync(finished);
        true
    }

    /// Makes every change so far durable. Callers that arrive together share one commit.
    pub fn commit(&self) -> Result<()> {
        let wanted = self.peek(State::pending_generation);
        {
            let _alone = self.commits.committing.lock();
            let is_read_only = || self.peek(|it| matches!(it.halted(), Some(Halt::ReadOnly(_))));
            if self.commits.durable_generation.load(SeqCst) >= wanted || is_read_only() {
                return Ok(());
            }
            let result = self.commit_now();
            self.commits.note(&result);
            result?;
        }
        let is_overlong = || self.metadata_layout().is_long(2);
        if is_overlong() {
            // The commit stands whether or not this works, and `tidy` tries again.
            self.checkpoint(is_overlong).ok();
        } else if self.metadata_layout().is_long(1) {
            self.tidy_bell.ring();
        }
        let renewal = Duration::from_secs(self.index.bytes() / RENEWAL_BYTES_PER_S);
        let is_old = self.metadata_layout().checkpoint_age() > RENEWAL_AGE.max(renewal);
        self.commits.is_renewal_due.store(is_old, SeqCst);
        Ok(())
    }

    fn commit_now(&self) -> Result<()> {
        let mut state = self.state.write();
        state.check_committable()?;
        self.commits.unsent_bytes.fetch_add(state.load().dirty_bytes, SeqCst);
        let (generation, mut changes, point) = state.begin_commit()?;
        drop(state);

        while self.await_oldest_sync(point.syncs) {}
        if self.array.has_buckets() {
            self.await_rows_on_buckets(&point);
        }
        let finishing_syncs = self.commits.finishing_syncs.lock();
        changes.append(&mut self.state.write().amend(generation, &point)?);
        drop(finishing_syncs);

        self.journal.commit(&self.index, changes, generation)?;
        self.commits.durable_generation.store(generation, SeqCst);
        Ok(())
    }

    /// Makes the rows on buckets durable that a commit needs, and should not put in the journal.
    fn await_rows_on_buckets(&self, point: &CommitPoint) {
        let began = Instant::now();
        while self.array.is_threaded()
            && self.commits.syncs.load(SeqCst) == 0
            && began.elapsed() < LINGER
            && self.peek(|state| state.writer().is_completing(point))
        {
            std::thread::sleep(LINGER / 200);
        }
        let mut state = self.state.write();
        // The next mount goes on filling a segment only if its shards hold every full row.
        let is_last = state.halted().is_some();
        let syncs = state.writer_mut().sync_on_buckets(point, is_last);
        drop(state);
        while self.await_oldest_sync(syncs) {}
    }

    /// Why the pool cannot make changes durable, although it was opened for writing.
    pub fn commit_trouble(&self) -> Option<String> {
        let halt = self.peek(|state| state.halted().cloned());
        match halt {
            Some(Halt::Fault(cause)) => Some(cause),
            Some(_) => None,
            None => self.array.overtaken().or_else(|| {
                let failure = self.commits.failure.lock().clone();
                let failure = failure.map(|cause| format!("commits are failing: {cause}"));
                failure.or_else(|| self.index.check_room().err().map(|full| full.to_string()))
            }),
        }
    }

    pub(in crate::store) fn flush_index(&self) -> Result<()> {
        self.after_indexing(self.index.flush())
    }

    fn checkpoint(&self, is_due: impl Fn() -> bool) -> Result<()> {
        // This brings the log's ranking of the disks up to date.
        self.peek(State::summary);
        self.after_indexing(self.journal.checkpoint(&self.index, is_due))
    }

    fn after_indexing(&self, result: Result<()>) -> Result<()> {
        let mut state = self.state.write();
        state.evict();
        if let Err(error @ Error::Index(_)) = &result {
            state.halt(error);
        }
        result
    }

    /// Measures the disks once no checkpoint is being written or deleted. Returns a number that
    /// differs for each checkpoint.
    pub(in crate::store) fn await_checkpoint(&self) -> u64 {
        let id = self.journal.await_checkpoint().unwrap_or(0);
        self.array.sync_deletions();
        if self.commits.awaited_checkpoint.swap(id, SeqCst) != id {
            self.array.drives().iter().for_each(|drive| drive.gauge.forget_refusal());
        }
        self.members().measure();
        id
    }

    pub(in crate::store) fn is_checkpoint_cheap(&self) -> bool {
        self.index.bytes() <= CHEAP_CHECKPOINT_BYTES
    }

    /// Gives the checkpoint's disks the latest names, if that costs little or is overdue.
    pub fn renew_checkpoint(&self) -> Result<()> {
        let is_due = self.commits.is_renewal_due.swap(false, SeqCst) || self.is_checkpoint_cheap();
        let edits = Some(self.peek(|state| state.files().edits()));
        if is_due && *self.commits.checkpointed_edits.lock() != edits {
            self.commit()?;
            self.checkpoint(|| true)?;
            *self.commits.checkpointed_edits.lock() = edits;
        }
        Ok(())
    }

    /// Does whatever is due of the metadata's housekeeping: moving durable changes into the index,
    /// writing a checkpoint, holding the ballast, and giving up segments that no writer needs.
    pub fn tidy(&self) -> Result<()> {
        if !self.peek(State::is_running) {
            return Ok(());
        }
        self.drop_empty_segments(self.peek(|state| state.writer().burst_bytes()) == 0)?;
        self.restore_ballast();
        if self.peek(State::load).unindexed() > 0 || self.index.check_room().is_err() {
            self.flush_index()?;
        }
        let is_due = || self.metadata_layout().is_long(1) || self.metadata_layout().needs_mending();
        if is_due() {
            self.checkpoint(is_due)?;
        }
        if self.commits.is_renewal_due.load(SeqCst) { self.renew_checkpoint() } else { Ok(()) }
    }

    /// Like `shed_metadata`, once no record has changed since the last call, so that `df` catches up.
    pub fn shed_metadata_if_quiet(&self) -> Result<()> {
        let edits = self.peek(|state| state.files().edits());
        let is_quiet = self.commits.tidied_edits.swap(edits, SeqCst) == edits;
        if is_quiet && self.commits.shed_edits.swap(edits, SeqCst) != edits {
            self.shed_metadata()?;
        }
        Ok(())
    }

    /// Where it matters, gives up the room that is kept for records that have been deleted.
    pub fn shed_metadata(&self) -> Result<()> {
        if !self.peek(|state| state.is_running() && state.summary().is_metadata_weighty) {
            return Ok(());
        }
        let is_bloated = || {
            let wanted_bytes = self.index.bytes() + self.geometry.row_bytes();
            self.metadata_layout().bytes(Role::Checkpoint)
                > wanted_bytes + wanted_bytes / 16 + (16 << 10)
        };
        if self.peek(State::recent_bytes) > 0 || is_bloated() {
            self.commit()?;
            self.flush_index()?;
            if is_bloated() {
                self.checkpoint(is_bloated)?;
                // The files that a checkpoint replaces are deleted in the background.
                self.array.sync_deletions();
            }
            self.restore_ballast();
            self.members().measure();
        }
        Ok(())
    }
}
