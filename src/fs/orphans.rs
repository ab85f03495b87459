//! References to inodes, and cleaning up after deletions and truncations.
//!
//! A call drops at most one step's worth of extents. An inode that has more stays listed as an
//! orphan, and the reaper goes through that list in the background, after a mount too. Until then
//! a truncated file has extents past its end, which are dropped before the file grows over them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::bell::Bell;
use crate::error::Result;
use crate::meta::schema::{Ino, Inode};
use crate::store::{State, Store};

/// Extents that one update may drop, which bounds a commit and the time that others wait. The
/// simulator's files are small, so it takes small steps.
pub(super) const EXTENTS_PER_STEP: usize = if cfg!(test) { 3 } else { 256 };
/// The kernel gives up its reference to a deleted file just after the deletion has returned.
const FORGET_DELAY: Duration = Duration::from_millis(250);
const FORGET_POLL: Duration = Duration::from_millis(2);

pub struct Orphans {
    store: Arc<Store>,
    /// Taken after the store's state.
    references: Mutex<HashMap<Ino, u64>>,
    /// The inodes that are referred to and have just lost their last name, with when that was.
    orphaned_at: Mutex<HashMap<Ino, Instant>>,
    /// Where the reaper's pass goes on: an inode, and the end of what is left of it. Taken before
    /// the store's locks.
    pass: Mutex<Option<(Ino, u64)>>,
    is_passing: AtomicBool,
    needs_pass: AtomicBool,
    /// A pass has left out an orphan that a snapshot has, for lack of room to keep its records.
    has_skipped: AtomicBool,
    /// Rings when there is something to reap.
    pub bell: Bell,
}

impl Orphans {
    /// Nothing refers to the orphans of the last mount any more, so a pass is due.
    pub(super) fn new(store: Arc<Store>) -> Self {
        let (references, orphaned_at, pass, is_passing, has_skipped, bell) = Default::default();
        let needs_pass = true.into();
        Orphans { store, references, orphaned_at, pass, is_passing, needs_pass, has_skipped, bell }
    }

    /// The caller holds the state, so the inode cannot go before it is counted.
    pub(super) fn refer(&self, ino: Ino) {
        *self.references.lock().entry(ino).or_default() += 1;
    }

    pub(super) fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        {
            let mut references = self.references.lock();
            if let Some(left) = references.get_mut(&ino).filter(|left| **left > count) {
                *left -= count;
                return Ok(());
            }
            references.remove(&ino);
        }
        let is_orphan = |state: &State| Ok(state.is_running() && state.files().is_orphan(ino)?);
        if self.store.view(is_orphan)? {
            let cleaned = self.store.update(|state| self.clean_a_little(state, ino, u64::MAX));
            self.orphaned_at.lock().remove(&ino);
            if cleaned?.is_some() {
                self.request_pass();
            }
        }
        Ok(())
    }

    /// Deletes an inode that has lost its last name, now or with its last reference.
    pub(super) fn discard(&self, ino: Ino) -> Result<()> {
        self.orphaned_at.lock().insert(ino, Instant::now());
        self.forget(ino, 0)
    }

    /// An inode that had no name is getting one. It may still have extents past its end.
    pub(super) fn adopt(&self, state: &mut State, ino: Ino) {
        if self.has_backlog() {
            self.request_pass()
        } else {
            state.files_mut().set_orphan(ino, false)
        }
    }

    /// Starts dropping the extents past the end of a file that has just shrunk.
    pub(super) fn trim(&self, state: &mut State, ino: Ino, file: &mut Inode) -> Result<()> {
        let cut = state.punch(ino, file.size..u64::MAX, EXTENTS_PER_STEP)?;
        file.data_bytes -= cut.bytes;
        if cut.rest_end.is_some() {
            state.files_mut().set_orphan(ino, true);
            self.request_pass();
        }
        Ok(())
    }

    /// Drops what a truncation left between a file's end and `new_end`, so that it reads as zeros.
    pub(super) fn clear_before_growth(&self, ino: Ino, new_end: u64) -> Result<()> {
        let mut rest_end = self.has_backlog().then_some(new_end);
        while let Some(end) = rest_end {
            rest_end = self.store.update(|state| match state.files().find_inode(ino)? {
                Some(mut file) if file.size < end && state.files().is_orphan(ino)? => {
                    super::changeable(state, ino)?;
                    drop_extents(state, ino, &mut file, false, end)
                }
                _ => Ok(None),
            })?;
        }
        Ok(())
    }

    fn request_pass(&self) {
        self.needs_pass.store(true, SeqCst);
        self.bell.ring();
    }

    /// Has the reaper look again at the orphans that it had no room for.
    pub(super) fn retry_skipped(&self) {
        // The state is held so that no pass skips another meanwhile.
        self.store.peek(|_| {
            if self.has_skipped.load(SeqCst) {
                self.request_pass();
                self.has_skipped.store(false, SeqCst);
            }
        });
    }

    fn has_backlog(&self) -> bool {
        self.has_skipped.load(SeqCst) || self.is_due()
    }

    fn is_due(&self) -> bool {
        self.needs_pass.load(SeqCst) || self.is_passing.load(SeqCst)
    }

    /// Does one step of the reaper's work. False if there was none.
    pub fn reap_a_little(&self) -> Result<bool> {
        let mut pass = self.pass.lock();
        if self.has_skipped.load(SeqCst) && !self.is_due() && self.store.peek(State::can_keep) {
            self.retry_skipped();
        }
        if !self.is_due() || !self.store.peek(State::is_running) {
            return Ok(false);
        }
        let (first, end) = *pass.get_or_insert_with(|| {
            self.is_passing.store(true, SeqCst);
            self.needs_pass.store(false, SeqCst);
            (Ino(0), u64::MAX)
        });
        *pass = self.store.update(|state| {
            let Some(ino) = state.files().next_orphan(first)? else { return Ok(None) };
            let rest_end =
                self.clean_a_little(state, ino, if ino == first { end } else { u64::MAX })?;
            Ok(Some(rest_end.map_or((Ino(ino.0 + 1), u64::MAX), |end| (ino, end))))
        })?;
        self.is_passing.store(pass.is_some(), SeqCst);
        Ok(true)
    }

    /// Whether the kernel may be about to let go of a file that was deleted before `time`.
    pub(super) fn expects_forgetting(&self, time: Instant) -> bool {
        let mut orphaned_at = self.orphaned_at.lock();
        orphaned_at.retain(|_, at| at.elapsed() < FORGET_DELAY);
        orphaned_at.values().any(|at| *at <= time)
    }

    /// Gives the kernel a moment to let go of the files that were just deleted.
    pub fn await_forgetting(&self) {
        let began = Instant::now();
        while self.expects_forgetting(began) {
            std::thread::sleep(FORGET_POLL);
        }
    }

    /// Returns once the data of the files that were deleted so far counts as deleted.
    pub fn reap_all(&self) -> Result<()> {
        self.await_forgetting();
        // The pass under way, and one whole pass after it, cover all that came before this call.
        for _ in 0..2 {
            let mut is_passing = true;
            while is_passing {
                is_passing = self.reap_a_little()? && self.is_passing.load(SeqCst);
            }
        }
        Ok(())
    }

    /// Drops some of the extents before `end` that lie past an inode's own end, or some of all its
    /// extents if nothing leads to it. Returns where those that may be left end.
    fn clean_a_little(&self, state: &mut State, ino: Ino, end: u64) -> Result<Option<u64>> {
        let Some(mut file) = state.files().find_inode(ino)? else { return Ok(None) };
        if state.files().is_in_snapshot(ino) && !state.can_keep() {
            self.has_skipped.store(true, SeqCst);
            return Ok(None);
        }
        let is_dead = file.links == 0 && !self.references.lock().contains_key(&ino);
        match drop_extents(state, ino, &mut file, is_dead, end)? {
            Some(end) => return Ok(Some(end)),
            // The file may have grown and shrunk again since the earlier steps.
            None if end < u64::MAX && file.data_bytes > 0 => return Ok(Some(u64::MAX)),
            None => {}
        }
        if is_dead {
            state.files_mut().delete_inode(ino, &file)?;
        }
        if is_dead || file.links > 0 {
            state.files_mut().set_orphan(ino, false);
        }
        Ok(None)
    }
}

/// Drops one step's worth of the extents before `end` that lie past the file's end, or of all of
/// them. Returns where the rest of them end.
fn drop_extents(
    state: &mut State,
    ino: Ino,
    file: &mut Inode,
    drops_all: bool,
    end: u64,
) -> Result<Option<u64>> {
    let start = if drops_all { 0 } else { file.size };
    if file.data_bytes == 0 || start >= end {
        return Ok(None);
    }
    let cut = state.punch(ino, start..end, EXTENTS_PER_STEP)?;
    if cut.bytes > 0 {
        file.data_bytes -= cut.bytes;
        state.files_mut().put_inode(ino, file)?;
    }
    Ok(cut.rest_end)
}
