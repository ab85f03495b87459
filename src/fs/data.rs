//! The contents of regular files.

use std::ops::Range;
use std::time::Instant;

use super::inodes::{
    changeable, check_live, check_regular, check_unlocked, checked_end, inode, refuse,
};
use super::orphans::Orphans;
use super::{quotas, updates};
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Inode, Marks};
use crate::store::{Bytes, Claim, CopyRange, Progress, Reading, State, Store};

/// A search for a hole looks at ever more runs of data at a time, up to this many.
const MOST_RUNS_PER_LOOK: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Seek {
    Data,
    Hole,
}

pub(super) fn count_data(file: &mut Inode, progress: Progress) {
    file.data_bytes = file.data_bytes + progress.added_bytes - progress.removed_bytes;
}

/// Stores the inode of a file whose data one step has changed.
fn note_progress(state: &mut State, ino: Ino, mut file: Inode, progress: Progress) -> Result<()> {
    count_data(&mut file, progress);
    file.mark_modified();
    state.files_mut().put_inode(ino, &file)
}

/// An offset in a file.
#[derive(Clone, Copy)]
pub struct FileOffset {
    pub ino: Ino,
    pub offset: u64,
}

impl FileOffset {
    pub fn new(ino: Ino, offset: u64) -> Self {
        FileOffset { ino, offset }
    }
}

/// The calls on the contents of files.
pub struct FileData<'a> {
    pub(super) store: &'a Store,
    pub(super) orphans: &'a Orphans,
}

impl FileData<'_> {
    /// Has the drives start on a read, and waits for none of them.
    pub fn start_read(&self, ino: Ino, offset: u64, len: usize) -> Result<Reading> {
        let _call = self.store.activity.begin_call();
        self.store.reader().start_file(ino, offset, len)
    }

    pub fn finish_read(&self, reading: Reading) -> Result<Bytes> {
        let _call = self.store.activity.begin_call();
        self.store.reader().finish(reading)
    }

    #[cfg(test)]
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.finish_read(self.start_read(ino, offset, len)?)
    }

    /// Returns how many of `bytes` it wrote. The count is short if a later part of them was refused.
    /// A write that fails has changed nothing.
    pub fn write(
        &self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        drops_privileges: bool,
    ) -> Result<usize> {
        let end = checked_end(offset, bytes.len() as u64)?;
        if bytes.is_empty() {
            return Ok(0);
        }
        check_live(ino)?;
        self.orphans.clear_before_growth(ino, offset)?;
        let (payload, mut start) = (self.store.codec().prepare(offset, bytes), offset);
        while start < end {
            let step =
                updates::grow(self.store, Claim::Data(payload.room_bytes(start)), 0, |state| {
                    let mut file = changeable(state, ino)?;
                    check_regular(&file)?;
                    let appends = start >= file.size;
                    check_unlocked(&file, if appends { Marks::IMMUTABLE } else { Marks::CHATTR })?;
                    quotas::admit_write(state, ino, &file, start..end)?;
                    let progress =
                        state.edit_contents().write(ino, &payload, start, file.data_bytes == 0)?;
                    file.size = file.size.max(progress.end);
                    if drops_privileges {
                        file.drop_privileges();
                    }
                    note_progress(state, ino, file, progress).map(|()| progress.end)
                });
            start = match step {
                Err(_) if start > offset => break,
                step => step?,
            };
        }
        Ok((start - offset) as usize)
    }

    /// Has one file share up to `len` bytes of another. Returns how many, which is 0 only at the end
    /// of the source. One call shares a bounded part, whole or not at all.
    pub fn copy(&self, from: FileOffset, to: FileOffset, len: u64) -> Result<u64> {
        let FileOffset { ino: source, offset: from } = from;
        let FileOffset { ino: target, offset: to } = to;
        check_live(target)?;
        self.orphans.clear_before_growth(target, to)?;
        updates::grow(self.store, Claim::Data(0), 0, |state| {
            let (original, mut file) = (inode(state, source)?, changeable(state, target)?);
            check_regular(&original).and_then(|()| check_regular(&file))?;
            let len = len.min(original.size.saturating_sub(from));
            if len == 0 {
                return Ok(0);
            }
            checked_end(to, len)?;
            check_unlocked(&file, Marks::CHATTR)?;
            let copy = CopyRange { source, from, target, to, len };
            let len = quotas::admit_copy(state, &file, copy)?;
            let progress = state.edit_contents().copy(CopyRange { len, ..copy })?;
            file.size = file.size.max(progress.end);
            note_progress(state, target, file, progress).map(|()| progress.end - to)
        })
    }

    /// Fails unless the part of `range` past the file's data would fit now. Every write takes new
    /// space, so none can be set aside, and none is reclaimed for this call.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, extends: bool) -> Result<()> {
        check_live(ino)?;
        let file = self.store.view(|state| inode(state, ino))?;
        check_regular(&file)?;
        check_unlocked(&file, Marks::IMMUTABLE)?;
        let within_bytes = range.end.min(file.size).saturating_sub(range.start);
        let held_bytes = within_bytes.min(file.data_bytes);
        let needed_bytes = range.end - range.start - held_bytes;
        self.store.view(|state| quotas::admit_bytes(state, &file, needed_bytes))?;
        let may_gain = self.orphans.expects_forgetting(Instant::now());
        if self.store.peek(|state| state.capacity().available_bytes) < needed_bytes {
            self.store.view(|state| state.check_writable())?;
            // What can be won counts as available already, so only a deletion is worth waiting for.
            return if may_gain { Err(Error::NoSpace) } else { refuse(libc::ENOSPC) };
        }
        if extends {
            self.orphans.clear_before_growth(ino, range.end)?;
        }
        updates::grow(self.store, Claim::Data(0), 0, |state| {
            let mut file = changeable(state, ino)?;
            if extends && range.end > file.size {
                file.size = checked_end(range.end, 0)?;
            }
            file.mark_modified();
            state.files_mut().put_inode(ino, &file)
        })
    }

    /// Makes `range` read as zeros, and frees its space. If a snapshot has the file, each step takes
    /// room, and a refusal leaves the steps before it done. Otherwise only the first can lack room.
    pub fn punch_hole(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let mut start = range.start;
        while start < range.end {
            let step = |state: &mut State| {
                let file = changeable(state, ino)?;
                check_regular(&file).and_then(|()| check_unlocked(&file, Marks::CHATTR))?;
                let progress = state.edit_contents().punch(ino, start..range.end)?;
                note_progress(state, ino, file, progress).map(|()| progress.end)
            };
            let takes_room =
                start == range.start || self.store.peek(|it| it.files().is_in_snapshot(ino));
            start = if takes_room {
                updates::grow(self.store, Claim::Edit, 0, step)?
            } else {
                updates::edit(self.store, step)?
            };
        }
        Ok(())
    }

    /// The first offset from `offset` on that is in data, or in a hole. The end counts as a hole.
    pub fn seek(&self, ino: Ino, mut offset: u64, goal: Seek) -> Result<u64> {
        let (size, mut limit) = (self.store.view(|state| inode(state, ino))?.size, 1);
        if offset >= size {
            return refuse(libc::ENXIO);
        }
        while offset < size {
            let mut seen = offset..size;
            let data = self.store.view(|state| state.resolver().data(ino, &mut seen, limit))?;
            let join = |end, run: &Range<u64>| if run.start == end { run.end } else { end };
            let found = match goal {
                Seek::Data => data.first().map_or(seen.end, |run| run.start),
                Seek::Hole => data.iter().fold(offset, join),
            };
            if found < seen.end {
                return Ok(found);
            }
            (offset, limit) = (seen.end, MOST_RUNS_PER_LOOK.min(4 * limit));
        }
        if goal == Seek::Hole { Ok(size) } else { refuse(libc::ENXIO) }
    }
}
