//! References to inodes, and cleaning up after deletions and truncations.
//!
//! A call does at most one step of that. An inode that has more to drop stays listed as an orphan,
//! which is the reaper's intent. Until then a truncated file has extents past its end, which are
//! dropped before the file grows over them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::inodes::changeable;
use super::updates;
use crate::bell::Bell;
use crate::error::Result;
use crate::lock::Mutex;
use crate::meta::schema::{Ino, Inode};
use crate::store::{Intent, State, Stepped, Store};

/// The kernel gives up its reference to a deleted file just after the deletion has returned.
const FORGET_DELAY: Duration = Duration::from_millis(250);
const FORGET_POLL: Duration = Duration::from_millis(2);

pub struct Orphans {
    store: Arc<Store>,
    /// Taken after the store's state.
    references: Mutex<HashMap<Ino, u64>>,
    /// The inodes that are referred to and have just lost their last name, with when that was.
    orphaned_at: Mutex<HashMap<Ino, Instant>>,
    is_in_pass: AtomicBool,
    needs_pass: AtomicBool,
    /// A pass has left out an orphan that a snapshot has, for lack of room to keep its records.
    has_skipped: AtomicBool,
    /// Rings when there is something to reap.
    bell: Arc<Bell>,
}

impl Orphans {
    /// Nothing refers to the orphans of the last mount any more, so a pass is due.
    pub(super) fn new(store: Arc<Store>, bell: Arc<Bell>) -> Self {
        let (references, orphaned_at, is_in_pass, has_skipped) = Default::default();
        let needs_pass = true.into();
        Orphans { store, references, orphaned_at, is_in_pass, needs_pass, has_skipped, bell }
    }

    /// The caller holds the state, so the inode cannot go before it is counted.
    pub(super) fn refer(&self, ino: Ino) {
        *self.references.lock().entry(ino).or_default() += 1;
    }

    /// The root needs no reference.
    pub(super) fn is_referred_to(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.references.lock().contains_key(&ino)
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
            let cleaned = self.store.update(|state| self.reap_step(state, ino));
            self.orphaned_at.lock().remove(&ino);
            if !cleaned? {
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
        let progress = state.edit_contents().punch(ino, file.size..u64::MAX)?;
        file.data_bytes -= progress.removed_bytes;
        if progress.end < u64::MAX {
            state.files_mut().set_orphan(ino, true);
            self.request_pass();
        }
        Ok(())
    }

    /// Drops what a truncation left between a file's end and `new_end`, so that it reads as zeros.
    pub(super) fn clear_before_growth(&self, ino: Ino, new_end: u64) -> Result<()> {
        let step = |state: &mut State| match state.files().find_inode(ino)? {
            Some(mut file) if file.size < new_end && state.files().is_orphan(ino)? => {
                changeable(state, ino)?;
                let range = file.size..new_end;
                drop_extents(state, ino, &mut file, range)
            }
            _ => Ok(true),
        };
        while self.has_backlog() && !updates::edit(&self.store, step)? {}
        Ok(())
    }

    pub(super) fn request_pass(&self) {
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
        self.needs_pass.load(SeqCst) || self.is_in_pass.load(SeqCst)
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

    /// Drops one step's worth of what lies past an orphan's end, or of all that it has if nothing
    /// leads to it. Returns whether no more can be done for now.
    fn reap_step(&self, state: &mut State, ino: Ino) -> Result<bool> {
        // A transaction may give its orphans names again. It asks for a pass when it ends.
        if state.files().is_in_transaction() {
            return Ok(true);
        }
        let Some(mut file) = state.files().find_inode(ino)? else { return Ok(true) };
        if state.files().is_in_snapshot(ino) && !state.can_keep() {
            self.has_skipped.store(true, SeqCst);
            return Ok(true);
        }
        let is_dead = file.links == 0 && !self.references.lock().contains_key(&ino);
        let start = if is_dead { 0 } else { file.size };
        if !drop_extents(state, ino, &mut file, start..u64::MAX)? {
            return Ok(false);
        }
        if is_dead {
            if !drop_xattrs(state, ino, &mut file)? {
                return Ok(false);
            }
            state.files_mut().delete_inode(ino, &file)?;
        }
        if is_dead || file.links > 0 {
            state.files_mut().set_orphan(ino, false);
        }
        Ok(true)
    }
}

/// Drops one step's worth of the extents in `range`. Returns whether those were all.
pub(super) fn drop_extents(
    state: &mut State,
    ino: Ino,
    file: &mut Inode,
    range: Range<u64>,
) -> Result<bool> {
    if file.data_bytes == 0 {
        return Ok(true);
    }
    let progress = state.edit_contents().punch(ino, range.clone())?;
    if progress.removed_bytes > 0 {
        file.data_bytes -= progress.removed_bytes;
        state.files_mut().put_inode(ino, file)?;
    }
    Ok(progress.end == range.end)
}

/// Deletes one step's worth of an inode's attributes. Returns whether those were all.
pub(super) fn drop_xattrs(state: &mut State, ino: Ino, holder: &mut Inode) -> Result<bool> {
    loop {
        let Some(name) = state.files().each_xattr_name(ino, holder).next() else { return Ok(true) };
        if state.is_step_full() {
            return state.files_mut().put_inode(ino, holder).map(|()| false);
        }
        state.files_mut().put_xattr(ino, &name?, None)?;
        holder.xattrs -= 1;
    }
}

/// Goes through the list of orphans.
pub(super) struct Reaper {
    orphans: Arc<Orphans>,
    /// Where the pass under way goes on.
    next: Option<Ino>,
}

impl Reaper {
    pub fn new(orphans: Arc<Orphans>) -> Self {
        Reaper { orphans, next: None }
    }
}

impl Intent for Reaper {
    fn name(&self) -> &'static str {
        "free deleted files"
    }

    fn is_owed(&self) -> bool {
        true
    }

    fn is_due(&self, state: &State) -> Result<bool> {
        let is_due =
            self.orphans.is_due() || self.orphans.has_skipped.load(SeqCst) && state.can_keep();
        Ok(is_due && !state.files().is_in_transaction())
    }

    fn step(&mut self, store: &Store) -> Result<Stepped> {
        let orphans = &self.orphans;
        if !orphans.is_due() {
            orphans.retry_skipped();
        }
        let first = *self.next.get_or_insert_with(|| {
            orphans.is_in_pass.store(true, SeqCst);
            orphans.needs_pass.store(false, SeqCst);
            Ino(0)
        });
        self.next = store.update(|state| {
            let Some(ino) = state.files().next_orphan(first)? else { return Ok(None) };
            Ok(Some(Ino(ino.0 + u64::from(orphans.reap_step(state, ino)?))))
        })?;
        orphans.is_in_pass.store(self.next.is_some(), SeqCst);
        Ok(if self.next.is_some() { Stepped::Advanced } else { Stepped::EndedPass })
    }
}
