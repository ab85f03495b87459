//! Freeing what nothing needs any more, in short steps: all that deleted snapshots kept, and the
//! dead parts of frames. The records say what is left to do, so the work goes on after a crash.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::space::Reserve;
use super::{Claim, State, Store, read};
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Reference, SnapshotId};

/// Records that one step goes through. The simulator's files are few, so it takes small steps.
const RECORDS_PER_STEP: usize = if cfg!(test) { 3 } else { 256 };
/// A frame whose live bytes lie in more runs than this would need more records than it saves room.
const MOST_RUNS: usize = 16;

enum Cursor {
    Layers((Ino, SnapshotId)),
    Versions(Vec<u8>),
}

#[derive(Default)]
pub(super) struct Sweeper {
    /// The pass under way, and how many deletions it covers. Taken before the store's locks.
    pass: Mutex<Option<(Cursor, u64)>>,
    /// After a frame has found no room, the count of changes to the records at which to try again.
    retry_at_edits: AtomicU64,
}

impl Sweeper {
    /// Does one step for the deleted snapshots. False if there was none. It needs no room.
    pub fn sweep_snapshots(&self, store: &Store) -> Result<bool> {
        let mut pass = self.pass.lock();
        let unswept =
            store.peek(|it| it.is_running().then(|| it.files().snapshots().totals().unswept));
        let Some(unswept @ 1..) = unswept else { return Ok(false) };
        let (cursor, deletions) =
            pass.take().unwrap_or((Cursor::Layers(Default::default()), unswept));
        let next = store.update(|state| match cursor {
            Cursor::Layers(first) => {
                let next = state.sweep_layers(first, RECORDS_PER_STEP)?;
                Ok(Some(next.map_or(Cursor::Versions(Vec::new()), Cursor::Layers)))
            }
            Cursor::Versions(first) => {
                let next = state.files_mut().sweep(first, RECORDS_PER_STEP)?;
                if next.is_none() {
                    state.files_mut().note_swept(deletions);
                }
                Ok(next.map(Cursor::Versions))
            }
        })?;
        *pass = next.map(|cursor| (cursor, deletions));
        Ok(true)
    }

    /// Encodes the live runs of one sparse frame anew. False if there is none, or no room for it.
    pub fn compact_frame(&self, store: &Arc<Store>) -> Result<bool> {
        let next = |state: &State| state.resolver().next_sparse();
        let is_due =
            |state: &State| state.is_running() && state.edits() >= self.retry_at_edits.load(SeqCst);
        let sparse = store.view(|state| if is_due(state) { next(state) } else { Ok(None) })?;
        let Some(found @ (address, frame, _)) = &sparse else { return Ok(false) };
        let whole = Reference { address: *address, len: frame.len };
        let bytes = match (found.2.len() <= MOST_RUNS).then(|| read::shared(store, whole)) {
            None | Some(Err(Error::Unreadable | Error::Corrupt)) => None,
            Some(read) => Some(read?),
        };
        let mut runs = Vec::new();
        for (bytes, run) in
            bytes.iter().flat_map(|bytes| found.2.iter().map(move |run| (bytes, run)))
        {
            let part = &bytes[(run.address - address) as usize..][..run.len as usize];
            runs.push((run.address, part, store.codec.encode(part)));
        }
        let stored =
            runs.iter().map(|(_, part, it)| it.as_ref().map_or(*part, |it| it.stored()).len());
        let stored_bytes = stored.sum::<usize>() as u64;
        let runs = if stored_bytes < frame.stored_len { &runs[..] } else { &[] };
        let replace = |state: &mut State| match next(state)? == sparse {
            true => state.replace_frame((*address, *frame), runs),
            false => Ok(()),
        };
        if runs.is_empty() {
            return store.update(replace).map(|()| true);
        }
        // A full pool lends its reserve, since this frees more than it writes. Reclaim turns that into
        // room, and keeps the segment that it needs for doing so.
        let needed_bytes = stored_bytes + store.geometry.segment_bytes();
        let may_borrow =
            store.peek(|state| state.fitting_bytes(Reserve::Borrow) >= Some(needed_bytes));
        let claim = if may_borrow { Claim::Copy(stored_bytes) } else { Claim::Data(stored_bytes) };
        let has_room = match store.admit(claim, 0, replace) {
            Err(Error::NoSpace | Error::ReadOnly(_)) => false,
            admitted => admitted.map(|()| true)?,
        };
        if !has_room {
            self.retry_at_edits.store(store.peek(State::edits) + 1, SeqCst);
        }
        Ok(has_room)
    }
}
