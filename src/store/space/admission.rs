//! Accepted means kept: a change that takes room is made only once that room is really held.
//!
//! File data needs segments whose shards have been allocated, and new records need the ballast of
//! the metadata's disks to cover them. Both are normally made ready ahead of time. If they are not,
//! the caller waits for the disks, and gets `NoSpace` if they refuse.

use super::room::Reserve;
use crate::disk::{Completion, Lane};
use crate::error::{Error, Result};
use crate::meta::Index;
use crate::store::log::Committer;
use crate::store::{State, Store};

/// The room that a change needs.
#[derive(Clone, Copy)]
pub enum Claim {
    /// A few more records, and this much file data.
    Data(u64),
    /// A longer name or a new hole, which are taken for as long as the journal is safe.
    Edit,
    /// File data that reclaim is moving, which may borrow the reserve.
    Copy(u64),
}

/// What has to happen before a claim can be met.
enum Lack {
    /// Segments with room for this much more must be made ready.
    Segments(u64),
    Ballast,
    Commit,
}

pub struct Admission<'a> {
    store: &'a Store,
    index: &'a Index,
    committer: &'a Committer,
}

impl<'a> Admission<'a> {
    pub(in crate::store) fn new(
        store: &'a Store,
        index: &'a Index,
        committer: &'a Committer,
    ) -> Self {
        Admission { store, index, committer }
    }

    /// Makes all room that is free count as free. Space that is being written cannot be measured
    /// exactly, so it first finishes what is under way. Returns the id of the checkpoint.
    pub fn recount_room(&self) -> Result<u64> {
        self.store.release()?;
        self.store.commit()?;
        self.store.peek(|state| state.accounts().end_stream());
        self.restore_ballast();
        self.store.shed_metadata()?;
        Ok(self.store.await_checkpoint())
    }

    pub(in crate::store) fn is_met(&self, state: &State, claim: Claim) -> Result<bool> {
        self.lack(state, claim).map(|lack| lack.is_none())
    }

    fn lack(&self, state: &State, claim: Claim) -> Result<Option<Lack>> {
        state.check_running()?;
        self.index.check_room()?;
        let summary = state.summary();
        let (bytes, has_room) = match claim {
            Claim::Edit => (0, summary.takes_edits),
            Claim::Data(bytes) => {
                (bytes, summary.takes_names() && state.fitting_bytes(Reserve::Keep) >= Some(bytes))
            }
            Claim::Copy(bytes) => (bytes, state.fitting_bytes(Reserve::Borrow) >= Some(bytes)),
        };
        if !matches!(claim, Claim::Edit) {
            state.check_redundant()?;
        }
        let (writer, staged_bytes) = (state.writer(), state.contents().staged_room_bytes());
        let volatile_bytes = staged_bytes + writer.row_bytes();
        let is_overdrawn = bytes > 0
            && volatile_bytes > 0
            && volatile_bytes + bytes > summary.limits.unpromised_bytes
            && writer.lacks_promise();
        Ok(if self.committer.is_failing() || is_overdrawn {
            Some(Lack::Commit)
        } else if !has_room {
            return Err(Error::NoSpace);
        } else if !summary.has_ballast && !matches!(claim, Claim::Copy(_)) {
            Some(Lack::Ballast)
        } else {
            let is_short = bytes > 0 && !writer.is_ready_for(staged_bytes + bytes);
            is_short.then_some(Lack::Segments(bytes))
        })
    }

    /// Returns once `claim` lacks nothing. A disk that refuses counts as full from then on, so each
    /// further attempt uses others.
    pub(in crate::store) fn await_room(&self, claim: Claim) -> Result<()> {
        let (mut attempts_left, mut most_ballast_bytes) = (self.store.array.drives().len() + 2, 0);
        while let Some(lack) = self.store.view(|state| self.lack(state, claim))? {
            let is_supplied = match lack {
                Lack::Commit => self.store.commit().map(|()| true)?,
                // A large ballast grows in several steps. One that only moves between disks, which
                // refuse it in turn, makes no progress.
                Lack::Ballast => {
                    let is_covered = self.restore_ballast();
                    let drives = self.store.array.writable_drives();
                    let bytes: u64 = drives.iter().map(|it| it.ballast.metadata_bytes()).sum();
                    let has_grown = bytes > most_ballast_bytes;
                    most_ballast_bytes = most_ballast_bytes.max(bytes);
                    is_covered || has_grown
                }
                Lack::Segments(bytes) => self.make_segments_ready(bytes)?,
            };
            attempts_left -= usize::from(!is_supplied);
            if attempts_left == 0 {
                return Err(Error::NoSpace);
            }
        }
        Ok(())
    }

    /// Brings every drive's ballast to its wanted size, and returns whether the metadata is covered.
    pub(in crate::store) fn restore_ballast(&self) -> bool {
        let mut drives = self.store.array.writable_drives();
        self.store.peek(State::summary);
        drives.retain(|drive| drive.wants_ballast_changed());
        let restores = drives.iter().map(|drive| drive.restore_ballast());
        // A drive that lags is waited for only if the metadata needs it.
        let (prompt, lagging): (Vec<_>, Vec<_>) =
            restores.partition(|it| it.drive().latency.is_prompt());
        Completion::wait_for_all(prompt);
        if !drives.is_empty() {
            self.store.members().measure();
        }
        if !self.store.peek(|state| state.summary().has_ballast) && !lagging.is_empty() {
            Completion::wait_for_all(lagging);
            self.store.members().measure();
        }
        self.store.peek(|state| state.summary().has_ballast)
    }

    /// False if a disk refused its shard.
    fn make_segments_ready(&self, bytes: u64) -> Result<bool> {
        let awaited = self.store.update(|state| {
            if state.writer().room_bytes() < state.contents().staged_room_bytes() + bytes {
                state.log_mut().add_segment()?;
            }
            Ok(state.writer().awaited_drives())
        })?;
        Completion::wait_for_all(
            awaited.iter().map(|drive| drive.barrier(Lane::Reserve)).collect(),
        );
        self.drop_empty_segments(false).map(|has_dropped| !has_dropped)
    }

    /// Gives back the room of the segments that failed before they held anything, or with
    /// `spare_too` of all that hold nothing. Returns whether there were any.
    pub fn drop_empty_segments(&self, spare_too: bool) -> Result<bool> {
        let deletions = self.store.update(|state| {
            if spare_too && state.writer().row_bytes() == 0 {
                state.accounts().end_stream();
            }
            let spare_too = spare_too && state.contents().staged_room_bytes() == 0;
            state.log_mut().drop_empty_segments(spare_too)
        })?;
        let has_dropped = !deletions.is_empty();
        if has_dropped {
            Completion::wait_for_all(deletions);
            self.store.members().measure();
        }
        Ok(has_dropped)
    }
}
