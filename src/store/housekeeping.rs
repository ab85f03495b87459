//! The metadata's housekeeping: moving durable changes into the index, writing checkpoints, and
//! giving back the room of deleted records.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::log::Level;
use super::{State, Store};
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::meta::Role;

/// A checkpoint of up to this size is written at every clean stop and every `ebbfs wait`.
const CHEAP_CHECKPOINT_BYTES: u64 = 4 << 20;
/// While files change, the checkpoint is renewed at this age, or later if that would average more
/// than `RENEWAL_BYTES_PER_S`. That bounds what only the journal's disks know.
const RENEWAL_AGE: Duration = Duration::from_secs(3600);
const RENEWAL_BYTES_PER_S: u64 = 32 << 10;

#[derive(Default)]
pub(super) struct Housekeeping {
    /// The count of changes to files that the checkpoint has. `None` if it lacks some from before
    /// this mount.
    checkpointed_edits: Mutex<Option<u64>>,
    is_renewal_due: AtomicBool,
    /// The count of changes to files at the last call of `shed_metadata_if_quiet`.
    tidied_edits: AtomicU64,
    /// The same count at the last call that found the pool quiet.
    shed_edits: AtomicU64,
    /// The id of the checkpoint at the last call of `await_checkpoint`. A disk that refused a shard
    /// since then may have been full only while a later checkpoint was being written.
    awaited_checkpoint: AtomicU64,
}

impl Housekeeping {
    pub fn new(is_checkpoint_current: bool) -> Self {
        let checkpointed_edits = is_checkpoint_current.then_some(0).into();
        Housekeeping { checkpointed_edits, ..Self::default() }
    }
}

impl Store {
    /// Follows each commit. A long journal rings for a checkpoint, and at twice that length the
    /// caller writes one itself.
    pub(super) fn bound_journal(&self) {
        let is_overlong = || self.metadata_layout().is_long(2);
        if is_overlong() {
            // The commit stands whether or not this works, and `tidy` tries again.
            self.checkpoint(is_overlong).ok();
        } else if self.metadata_layout().is_long(1) {
            self.tidy_bell.ring();
        }
        let renewal = Duration::from_secs(self.index.bytes() / RENEWAL_BYTES_PER_S);
        let is_old = self.metadata_layout().checkpoint_age() > RENEWAL_AGE.max(renewal);
        self.housekeeping.is_renewal_due.store(is_old, SeqCst);
    }

    pub(super) fn flush_index(&self) -> Result<()> {
        self.after_indexing(self.index.flush())
    }

    fn checkpoint(&self, is_due: impl Fn() -> bool) -> Result<()> {
        // This brings the journal's ranking of the disks up to date.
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
    pub(super) fn await_checkpoint(&self) -> u64 {
        let id = self.journal.await_checkpoint().unwrap_or(0);
        self.array.sync_deletions();
        if self.housekeeping.awaited_checkpoint.swap(id, SeqCst) != id {
            self.array.drives().iter().for_each(|drive| drive.space.forget_refusal());
        }
        self.members().measure();
        id
    }

    pub(super) fn is_checkpoint_cheap(&self) -> bool {
        self.index.bytes() <= CHEAP_CHECKPOINT_BYTES
    }

    /// Gives the checkpoint's disks the latest names, if that costs little or is overdue.
    pub fn renew_checkpoint(&self) -> Result<()> {
        let is_due =
            self.housekeeping.is_renewal_due.swap(false, SeqCst) || self.is_checkpoint_cheap();
        let edits = Some(self.peek(|state| state.files().edits()));
        if is_due && *self.housekeeping.checkpointed_edits.lock() != edits {
            self.commit()?;
            self.checkpoint(|| true)?;
            *self.housekeeping.checkpointed_edits.lock() = edits;
        }
        Ok(())
    }

    /// Does whatever is due of the metadata's housekeeping: moving durable changes into the index,
    /// writing a checkpoint, holding the ballast, and giving up segments that no writer needs.
    pub fn tidy(&self) -> Result<()> {
        if !self.peek(State::is_running) {
            return Ok(());
        }
        self.admission()
            .drop_empty_segments(self.peek(|state| state.writer().stream.burst_bytes()) == 0)?;
        self.close_surplus_segment(true)?;
        self.admission().restore_ballast();
        if self.peek(State::backlog).unindexed() > Level::Low || self.index.check_room().is_err() {
            self.flush_index()?;
        }
        let is_due = || self.metadata_layout().is_long(1) || self.metadata_layout().needs_mending();
        if is_due() {
            self.checkpoint(is_due)?;
        }
        if self.housekeeping.is_renewal_due.load(SeqCst) { self.renew_checkpoint() } else { Ok(()) }
    }

    /// Leaves one segment open, so that reclaim can empty the others.
    pub fn close_surplus_segments(&self) -> Result<()> {
        let open = self.peek(|state| state.open_segments().len());
        (1..open).try_for_each(|_| self.close_surplus_segment(false))
    }

    fn close_surplus_segment(&self, only_if_calm: bool) -> Result<()> {
        let has_closed = self.peek(|state| state.writer().open_segments().len() > 1)
            && self.update(|state| state.close_surplus_segment(only_if_calm))?;
        if has_closed { self.commit() } else { Ok(()) }
    }

    /// Like `shed_metadata`, once no record has changed since the last call, so that `df` catches up.
    pub fn shed_metadata_if_quiet(&self) -> Result<()> {
        let edits = self.peek(|state| state.files().edits());
        let is_quiet = self.housekeeping.tidied_edits.swap(edits, SeqCst) == edits;
        if is_quiet && self.housekeeping.shed_edits.swap(edits, SeqCst) != edits {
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
            let wanted_bytes =
                self.index.bytes() + self.peek(|state| state.catalog().new_row_bytes());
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
            self.admission().restore_ballast();
            self.members().measure();
        }
        Ok(())
    }
}
