//! Commits, and the backpressure that keeps memory and the journal bounded.
//!
//! Background threads are rung when work builds up. If they fall behind, or there are none, the
//! caller that adds to it does the work.

use std::sync::atomic::Ordering::SeqCst;

use super::state::Halt;
use super::{State, Store};
use crate::error::{Error, Result};
use crate::meta::schema::Totals;

/// Rows that are not yet durable, parities included.
const ROW_MEMORY_BYTES: usize = 160 << 20;
/// Each keeps its shards open until a commit lets go of it.
const OPEN_SHARDS: usize = 256;
const DIRTY_BYTES: usize = 8 << 20;
const RECENT_BYTES: usize = 32 << 20;

/// How full each bound is, in halves: at 1 background threads start, at 2 callers must help.
pub(super) struct Load {
    rows: usize,
    uncommitted: usize,
    unindexed: usize,
}

impl State {
    pub(super) fn load(&self) -> Load {
        // On small disks a commit must also fit the room that is kept for the journal.
        let dirty_limit = DIRTY_BYTES.min(2 * self.room.lock().journal_limit_bytes as usize).max(1);
        let open_shards =
            self.writer.segments_held().saturating_sub(1) * (self.geometry.k + self.geometry.r);
        Load {
            rows: 2 * self.writer.memory_bytes() / ROW_MEMORY_BYTES,
            uncommitted: (2 * self.tables.dirty_bytes() / dirty_limit)
                .max(2 * open_shards / OPEN_SHARDS),
            unindexed: 2 * self.tables.recent_bytes() / RECENT_BYTES,
        }
    }

    /// The generation that a commit must reach to cover all that has been done.
    fn pending_generation(&self) -> u64 {
        let outside_tables = self.staging.bytes() > 0 || self.writer.closed_any;
        self.tables.latest_generation()
            + u64::from(outside_tables && self.tables.dirty_bytes() == 0)
    }
}

impl Store {
    pub(super) fn relieve(&self, load: Load) {
        let relieve = || {
            if load.rows >= 2 {
                while self.peek(State::load).rows >= 2 && self.settle_oldest(u64::MAX) {}
            }
            let rows_are_stuck = load.rows >= 2 && self.peek(State::load).rows >= 2;
            match load.uncommitted {
                _ if rows_are_stuck => self.commit()?,
                0 => {}
                1 => self.commit_bell.ring(),
                _ => self.commit()?,
            }
            match load.unindexed {
                0 => {}
                1 => self.tidy_bell.ring(),
                _ => self.commit().and_then(|()| self.flush_index())?,
            }
            Ok::<_, Error>(())
        };
        // The change itself is made. Whoever asks for durability is told if that fails.
        if let Err(error) = relieve() {
            log::debug!("cannot commit: {error}");
        }
    }

    /// Waits for the oldest batch of rows, if it is among the first `count`.
    fn settle_oldest(&self, count: u64) -> bool {
        let _in_order = self.settling.lock();
        let Some(batch) = self.state.write().writer.next_batch(count) else { return false };
        let settled = batch.wait();
        self.state.write().settle(settled);
        true
    }

    /// Makes every change so far durable. Callers that arrive together share one commit.
    pub fn commit(&self) -> Result<()> {
        let wanted = self.peek(State::pending_generation);
        {
            let _alone = self.committing.lock();
            if self.durable_generation.load(SeqCst) >= wanted {
                return Ok(());
            }
            self.commit_now()?;
        }
        let is_overlong = || self.log.is_long(2);
        if is_overlong() {
            // The commit stands whether or not this works, and `tidy` tries again.
            self.checkpoint(is_overlong).ok();
        } else if self.log.is_long(1) {
            self.tidy_bell.ring();
        }
        Ok(())
    }

    fn commit_now(&self) -> Result<()> {
        let mut state = self.state.write();
        match &state.halted {
            Some(Halt::ReadOnly(_)) => return Ok(()),
            Some(Halt::Fault(_)) if !state.torn => {}
            _ => state.check_running()?,
        }
        let tear = |state: &mut State, error: Error| {
            state.torn = true;
            state.halt(&error);
            error
        };
        state.unstage_all().map_err(|error| tear(&mut state, error))?;
        let totals = state.totals.clone();
        state.tables.put::<Totals>(&(), &totals);
        let (generation, mut changes) = state.tables.cut();
        let (lengths, batches) = (state.writer.cut(), state.writer.batches_started);
        drop(state);

        while self.settle_oldest(batches) {}
        let settling = self.settling.lock();
        let mut state = self.state.write();
        let fill = state.record_fill(&lengths).map_err(|error| tear(&mut state, error))?;
        state.tables.amend(generation, &fill);
        drop((state, settling));

        changes.extend(fill);
        self.log.commit(&self.index, changes, generation)?;
        self.durable_generation.store(generation, SeqCst);
        Ok(())
    }

    pub(super) fn flush_index(&self) -> Result<()> {
        let result = self.index.flush();
        self.after_indexing(result)
    }

    fn checkpoint(&self, is_due: impl Fn() -> bool) -> Result<()> {
        let result = self.log.checkpoint(&self.index, is_due);
        self.after_indexing(result)
    }

    fn after_indexing(&self, result: Result<()>) -> Result<()> {
        let mut state = self.state.write();
        state.tables.evict(self.index.generation());
        if let Err(error @ Error::Index(_)) = &result {
            state.halt(error);
        }
        state.refresh_room();
        result
    }

    /// Moves durable changes into the index, and writes a checkpoint, as far as either is due.
    pub fn tidy(&self) -> Result<()> {
        if !self.peek(State::is_running) {
            return Ok(());
        }
        if self.peek(State::load).unindexed > 0 {
            self.flush_index()?;
        }
        let is_due = || self.log.is_long(1) || self.log.needs_mending();
        if is_due() { self.checkpoint(is_due) } else { Ok(()) }
    }
}
