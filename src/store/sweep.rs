//! Freeing what nothing needs any more, in short steps: all that deleted snapshots kept, and the
//! dead parts of frames. The records say what is left to do, so the work goes on after a crash.

use parking_lot::Mutex;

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
    pub fn compact_frame(&self, store: &Store) -> Result<bool> {
        let next = |state: &State| state.resolver().next_sparse();
        let sparse = store.view(|state| if state.is_running() { next(state) } else { Ok(None) })?;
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
        match runs {
            [] => store.update(replace).map(|()| true),
            _ => match store.admit(Claim::Data(stored_bytes), 0, replace) {
                Err(Error::NoSpace | Error::ReadOnly(_)) => Ok(false),
                admitted => admitted.map(|()| true),
            },
        }
    }
}
