//! Encoding file data anew where that saves room: the live rest of a frame that is partly dead, and
//! the fragments of a frame-sized range that was written a little at a time. Each step reads and encodes one
//! frame without a lock, and stores it only if nothing has changed meanwhile.

use super::contents::{Encoded, LiveRun};
use crate::error::{Error, Result};
use crate::meta::schema::Reference;
use crate::store::intents::{Intent, Stepped};
use crate::store::space::Reserve;
use crate::store::{Claim, State, Store};

/// A frame whose live bytes lie in more runs than this would need more records than it saves room.
const MOST_RUNS: usize = 16;
/// The most that replacing one fragment of a fragmented range adds to a commit.
const FRAGMENT_RECORD_BYTES: u64 = 256;
const MOST_FRAGMENTS: u64 = 512;

fn stored_bytes(plain: &[u8], frame: Option<&Encoded>) -> u64 {
    frame.map_or(plain, Encoded::stored).len() as u64
}

/// Replaces the frames that have a `Sparse` record with their live runs.
#[derive(Default)]
pub struct FrameCompaction {
    /// After a frame has found no room, the count of changes to the records at which to try again.
    retry_at_edits: u64,
}

impl Intent for FrameCompaction {
    fn name(&self) -> &'static str {
        "compact frames"
    }

    fn is_owed(&self) -> bool {
        false
    }

    fn is_due(&self, state: &State) -> Result<bool> {
        Ok(state.edits() >= self.retry_at_edits && state.resolver().next_sparse()?.is_some())
    }

    fn step(&mut self, store: &Store) -> Result<Stepped> {
        let next = |state: &State| state.resolver().next_sparse();
        let sparse = store.view(next)?;
        let Some((address, frame, live)) = &sparse else { return Ok(Stepped::Idle) };
        let whole = Reference { address: *address, len: frame.len };
        let bytes = match (1..=MOST_RUNS)
            .contains(&live.len())
            .then(|| store.reader().read_frame(whole, None))
        {
            None | Some(Err(Error::Unreadable | Error::Corrupt)) => None,
            Some(read) => Some(read?),
        };
        let mut runs = Vec::new();
        for (bytes, run) in bytes.iter().flat_map(|bytes| live.iter().map(move |run| (bytes, run)))
        {
            let part = &bytes[(run.address - address) as usize..][..run.len as usize];
            runs.push(LiveRun {
                address: run.address,
                bytes: part,
                frame: store.codec().encode(part),
            });
        }
        let new_bytes = runs.iter().map(|run| stored_bytes(run.bytes, run.frame.as_ref())).sum();
        let runs = if new_bytes < frame.stored_len { &runs[..] } else { &[] };
        let replace = |state: &mut State| match next(state)? == sparse {
            true => state.edit_contents().replace_frame(*address, *frame, runs),
            false => Ok(()),
        };
        if runs.is_empty() {
            return store.update(replace).map(|()| Stepped::Advanced);
        }
        // A full pool lends its reserve, since this frees more than it writes. Reclaim turns that into
        // room, and keeps the segment that it needs for doing so.
        let needed_bytes = new_bytes + store.peek(|state| state.catalog().new_segment_bytes());
        let may_borrow =
            store.peek(|state| state.fitting_bytes(Reserve::Borrow) >= Some(needed_bytes));
        let claim = if may_borrow { Claim::Copy(new_bytes) } else { Claim::Data(new_bytes) };
        match store.admit(claim, 0, replace) {
            Err(Error::NoSpace | Error::ReadOnly(_)) => {
                self.retry_at_edits = store.peek(State::edits) + 1;
                Ok(Stepped::Idle)
            }
            admitted => admitted.map(|()| Stepped::Advanced),
        }
    }
}

/// Replaces each fragmented range that writes have completed with one frame.
pub struct FragmentJoining;

impl Intent for FragmentJoining {
    fn name(&self) -> &'static str {
        "join small writes into frames"
    }

    fn is_owed(&self) -> bool {
        false
    }

    fn is_due(&self, state: &State) -> Result<bool> {
        Ok(state.resolver().has_fragmented_candidate() && !state.files().is_in_transaction())
    }

    fn step(&mut self, store: &Store) -> Result<Stepped> {
        match join_fragments(store) {
            // The fragments stay as they are, which costs only room.
            Err(Error::NoSpace | Error::ReadOnly(_) | Error::Unreadable | Error::Corrupt) => {}
            // The file has been deleted since it was looked at.
            Err(Error::Posix(libc::ENOENT)) => {}
            joined => joined?,
        }
        Ok(Stepped::Advanced)
    }
}

fn join_fragments(store: &Store) -> Result<()> {
    let candidate = store.update(|state| Ok(state.edit_contents().take_fragmented_candidate()))?;
    // The old fragments give their room back only when it is reclaimed.
    let Some((ino, offset)) = candidate.filter(|_| !store.peek(State::is_nearly_full)) else {
        return Ok(());
    };
    let dirty_bytes = store.peek(|state| state.summary().limits.dirty_bytes);
    let limit = MOST_FRAGMENTS.min(dirty_bytes / 2 / FRAGMENT_RECORD_BYTES) as usize;
    // During a transaction, a read gives other bytes than those that would be replaced.
    let find = |state: &State| match state.files().is_in_transaction() {
        true => Ok(None),
        false => state.resolver().fragmented_range(ino, offset, limit),
    };
    let Some(fragmented) = store.view(find)? else { return Ok(()) };
    let len = (fragmented.range.end - offset) as usize;
    let bytes = store.reader().read_file(ino, offset, len)?;
    let frame = store.codec().encode(&bytes);
    let new_bytes = stored_bytes(&bytes, frame.as_ref());
    if bytes.len() < len || !fragmented.gains_from(new_bytes) {
        return Ok(());
    }
    store.admit(Claim::Data(new_bytes), 0, |state| {
        match find(state)?.as_ref() == Some(&fragmented) {
            true => state.edit_contents().join_fragments(&fragmented, &bytes, frame.as_ref()),
            false => Ok(()),
        }
    })
}
