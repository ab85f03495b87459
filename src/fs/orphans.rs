//! References to inodes, and cleaning up after deletions and truncations.

use std::time::{Duration, Instant};

use super::Fs;
use super::data::EXTENTS_PER_STEP;
use crate::error::Result;
use crate::meta::schema::{Ino, Inode, Inodes, Orphan, Target};
use crate::store::State;

/// The kernel gives up its reference to a deleted file just after the deletion has returned.
const FORGET_DELAY: Duration = Duration::from_millis(250);
const FORGET_POLL: Duration = Duration::from_millis(2);

impl Fs {
    /// The caller holds the state, so the inode cannot go before it is counted.
    pub(super) fn refer(&self, ino: Ino) {
        *self.references.lock().entry(ino).or_default() += 1;
    }

    /// Gives back `count` references. An inode without a name goes with its last one.
    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        {
            let mut references = self.references.lock();
            if let Some(left) = references.get_mut(&ino).filter(|left| **left > count) {
                *left -= count;
                return Ok(());
            }
            references.remove(&ino);
        }
        let is_due =
            |state: &State| Ok(state.is_running() && state.tables.get::<Orphan>(&ino)?.is_some());
        if self.store.view(is_due)? { self.clean_orphan(ino) } else { Ok(()) }
    }

    /// Deletes an inode that has lost its last name, now or with its last reference.
    pub(super) fn discard(&self, ino: Ino) -> Result<()> {
        if self.references.lock().contains_key(&ino) {
            *self.orphaned_at.lock() = Some(Instant::now());
        }
        self.forget(ino, 0)
    }

    /// Returns once the data of the files that were just deleted counts as deleted.
    pub fn await_cleaning(&self) {
        let orphaned_at = *self.orphaned_at.lock();
        let orphans = || self.store.view(|state| state.tables.first::<Orphan>(1));
        while orphaned_at.is_some_and(|at| at.elapsed() < FORGET_DELAY)
            && orphans().is_ok_and(|orphans| !orphans.is_empty())
        {
            std::thread::sleep(FORGET_POLL);
        }
        drop(self.cleaning.lock());
    }

    pub(super) fn clean_all_orphans(&self) -> Result<()> {
        loop {
            let orphans =
                self.store.view(|state| state.tables.first::<Orphan>(EXTENTS_PER_STEP))?;
            if orphans.is_empty() {
                return Ok(());
            }
            orphans.into_iter().try_for_each(|(ino, _)| self.clean_orphan(ino))?;
        }
    }

    /// Drops the extents past an inode's end, or all of it if nothing leads to it.
    pub(super) fn clean_orphan(&self, ino: Ino) -> Result<()> {
        let _awaited = self.cleaning.lock();
        while !self.store.update(|state| self.clean_a_little(state, ino))? {}
        Ok(())
    }

    fn clean_a_little(&self, state: &mut State, ino: Ino) -> Result<bool> {
        let Some(mut file) = state.tables.get::<Inode>(&ino)? else { return Ok(true) };
        let is_dead = file.links == 0 && !self.references.lock().contains_key(&ino);
        let mut is_done = true;
        if file.data_bytes > 0 {
            let end = if is_dead { 0 } else { file.size };
            let cut_bytes;
            (cut_bytes, is_done) = state.punch(ino, end..u64::MAX, EXTENTS_PER_STEP)?;
            file.data_bytes -= cut_bytes;
            state.tables.put(&ino, &file);
        }
        if is_done && is_dead {
            super::xattrs::remove_all(state, ino, &file)?;
            if file.kind() == libc::S_IFLNK {
                state.tables.delete::<Target>(&ino);
            }
            state.tables.delete::<Inode>(&ino);
            let inodes = state.tables.require::<Inodes>(&())?;
            state.tables.put(&(), &Inodes { count: inodes.count - 1, ..inodes });
        }
        if is_done && (is_dead || file.links > 0) {
            state.tables.delete::<Orphan>(&ino);
        }
        Ok(is_done)
    }
}
