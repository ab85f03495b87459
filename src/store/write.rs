//! The way of a change, from the call to the drives, and every wait on it.
//!
//! | step | what it does | what it waits for |
//! | --- | --- | --- |
//! | [`Store::admit`] | holds the room, if the change takes any | new shard files, or the ballast |
//! | [`Store::apply`] | edits the records, and queues full rows for their drives | only the state's lock |
//! | [`Store::throttle`] | bounds what waits in memory | the rows, a commit or the index, each only at its bound |
//! | [`Store::commit`] | makes it durable, at an fsync or from the commit thread | the rows, then the journal, then a checkpoint if the journal is overlong |

use super::log::{Backlog, Commit, CommitSource, Level, Window, Writer};
use super::state::Halt;
use super::{Claim, State, Store};
use crate::error::Result;
use crate::lock::{RwLock, rank};

/// The ballast for a stream's rows grows to this many times what is in flight.
const COVER_RAMP: u64 = 8;

impl Store {
    /// Like `update`, once `claim` is met. The change adds `record_bytes` of names and values. It
    /// waits for the drives, and fails at once with `NoSpace` if room would have to be won first.
    pub fn admit<T>(
        &self,
        claim: Claim,
        record_bytes: usize,
        change: impl Fn(&mut State) -> Result<T>,
    ) -> Result<T> {
        let admitted = |state: &mut State| {
            if !self.admission().is_met(state, claim)? {
                return Ok(None);
            }
            let result = change(state)?;
            let is_copy = matches!(claim, Claim::Copy(_));
            if !is_copy {
                state.accounts().note_records(record_bytes);
            }
            // Reclaim empties the segments that a stream has left open, so it opens no more.
            state.look_ahead(!is_copy).map(|()| Some(result))
        };
        loop {
            let (admitted, backlog) = self.apply(admitted);
            match admitted? {
                None => self.admission().await_room(claim)?,
                Some(result) => {
                    self.throttle(&backlog);
                    return Ok(result);
                }
            }
        }
    }

    /// [`Store::apply`] and then [`Store::throttle`], for a change that needs no room but that of
    /// its commit. It may wait for the drives, so the caller holds none of the store's locks.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let (result, backlog) = self.apply(change);
        self.throttle(&backlog);
        result
    }

    /// Runs `change` alone and in memory. A later commit takes all that it does or none. The
    /// caller passes the backlog on to `throttle`.
    ///
    /// There is no undo: `change` makes its checks first. If it fails after changing a record, the
    /// pool stops committing, and the next mount starts from the last whole state. A change that
    /// could touch any number of records stops when [`State::is_step_full`].
    pub(super) fn apply<T>(
        &self,
        change: impl FnOnce(&mut State) -> Result<T>,
    ) -> (Result<T>, Backlog) {
        let mut state = self.state.write();
        let unsynced_bytes = state.writer().unsynced_bytes();
        let (result, backlog) = (state.apply(change), state.backlog());
        (result, Backlog { has_new_row: backlog.unsynced_bytes > unsynced_bytes, ..backlog })
    }

    /// Holds a caller back until each backlog is within its bound.
    pub(super) fn throttle(&self, backlog: &Backlog) {
        // The change itself is made. A commit that fails is logged and shown by the status, and
        // whoever asks for durability is told.
        self.await_window(backlog)
            .and_then(|()| self.await_commit(backlog))
            .and_then(|()| self.await_index(backlog))
            .ok();
    }

    /// Waits until the rows in memory fit in the window, and the journal has room for all file
    /// data that is not durable.
    fn await_window(&self, backlog: &Backlog) -> Result<()> {
        let Backlog { row_bytes, staged_bytes, limits, .. } = *backlog;
        if backlog.has_finished_sync {
            self.state.writer_mut(Writer::collect_finished_syncs);
        }
        if row_bytes + staged_bytes == 0 {
            return Ok(());
        }
        let window_bytes = limits.row_bytes.min(match self.array.can().appends {
            false => Window::upload_bytes(&self.geometry, backlog.first_rung),
            true => Window::bytes(self.index.bytes()),
        });
        if backlog.exceeds_ballast() {
            let wanted_bytes = (COVER_RAMP * row_bytes).min(window_bytes) + staged_bytes;
            if self.peek(|state| state.accounts().cover_stream(wanted_bytes.next_power_of_two())) {
                self.admission().restore_ballast();
            }
        }
        // The small writes of the program that syncs must not wait for the stream's batch.
        if backlog.has_new_row {
            self.committer.await_batch(&self.state, backlog);
        }
        if backlog.fills(window_bytes) && !self.committer.await_rows(&self.state, window_bytes) {
            // Rows that too few shards have taken go into the journal.
            self.commit()?;
        }
        Ok(())
    }

    /// Commits if the commit thread has fallen behind.
    fn await_commit(&self, backlog: &Backlog) -> Result<()> {
        match backlog.uncommitted() {
            Level::Low => {}
            Level::High => self.commit_bell.ring(),
            Level::Full => self.commit()?,
        }
        Ok(())
    }

    /// Moves the records from memory into the index, if `tidy` has fallen behind.
    fn await_index(&self, backlog: &Backlog) -> Result<()> {
        match backlog.unindexed() {
            Level::Low => {}
            Level::High => self.tidy_bell.ring(),
            Level::Full if self.index.check_room().is_err() => {}
            Level::Full => self.commit().and_then(|()| self.flush_index())?,
        }
        Ok(())
    }

    /// Makes every change so far durable.
    pub fn commit(&self) -> Result<()> {
        if self.committer.commit(&self.state)? {
            self.bound_journal();
        }
        Ok(())
    }

    /// A commit that a program is waiting for.
    pub fn sync(&self) -> Result<()> {
        self.committer.fsync(|| self.commit())
    }

    /// Does what a write does that finds a slow fsync under way.
    #[cfg(test)]
    pub fn begin_batches(&self) {
        self.state.writer_mut(Writer::begin_batches);
    }

    #[cfg(test)]
    pub fn unsynced_bytes(&self) -> u64 {
        self.state.backlog().unsynced_bytes
    }

    /// While commits fail, the changes that wait for one may not outgrow the room that is held for it.
    pub fn check_backlog(&self) -> Result<()> {
        if self.committer.is_backed_up(&self.state) { self.commit() } else { Ok(()) }
    }

    /// Why the pool cannot make changes durable, although it was opened for writing.
    pub fn commit_trouble(&self) -> Option<String> {
        let halt = self.peek(|state| state.halted().cloned());
        match halt {
            Some(Halt::Fault(cause)) => Some(cause),
            Some(_) => None,
            None => self.array.overtaken().or_else(|| {
                let failure = self.committer.failure();
                let failure = failure.map(|cause| format!("commits are failing: {cause}"));
                failure.or_else(|| self.index.check_room().err().map(|full| full.to_string()))
            }),
        }
    }
}

impl CommitSource for RwLock<State, rank::State> {
    fn backlog(&self) -> Backlog {
        self.read().backlog()
    }

    fn writer<T>(&self, look: impl FnOnce(&Writer) -> T) -> T {
        look(self.read().writer())
    }

    fn writer_mut<T>(&self, change: impl FnOnce(&mut Writer) -> T) -> T {
        change(&mut self.write().log_mut().writer)
    }

    fn pending_generation(&self) -> u64 {
        let state = self.read();
        if let Some(Halt::ReadOnly(_)) = state.halted() { 0 } else { state.pending_generation() }
    }

    fn begin_commit(&self) -> Result<Commit> {
        self.write().begin_commit()
    }

    fn record_data(&self, commit: &mut Commit) -> Result<()> {
        let mut records = self.write().amend(commit.generation, &commit.point)?;
        commit.changes.append(&mut records);
        Ok(())
    }
}
