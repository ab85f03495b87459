//! The contents of regular files.

use std::ops::Range;
use std::time::Instant;

use super::orphans::EXTENTS_PER_STEP;
use super::{Fs, changeable, check_live, inode, refuse};
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Inode};
use crate::store::{Bytes, Claim, Reading};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Seek {
    Data,
    Hole,
}

pub(super) fn check_regular(file: &Inode) -> Result<()> {
    match file.kind() {
        libc::S_IFREG => Ok(()),
        libc::S_IFDIR => refuse(libc::EISDIR),
        _ => refuse(libc::EINVAL),
    }
}

pub(super) fn checked_end(offset: u64, len: u64) -> Result<u64> {
    let end = offset.checked_add(len).filter(|end| i64::try_from(*end).is_ok());
    end.ok_or(Error::Posix(libc::EFBIG))
}

impl Fs {
    /// Has the drives start on a read, and waits for none of them.
    pub fn start_read(&self, ino: Ino, offset: u64, len: usize) -> Result<Reading> {
        let _call = self.store.activity.begin_call();
        self.store.start_read(ino, offset, len)
    }

    pub fn finish_read(&self, reading: Reading) -> Result<Bytes> {
        let _call = self.store.activity.begin_call();
        reading.finish(&self.store)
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
        let (len, end) = (bytes.len() as u64, checked_end(offset, bytes.len() as u64)?);
        if len == 0 {
            return Ok(0);
        }
        check_live(ino)?;
        self.orphans.clear_before_growth(ino, offset)?;
        let payload = self.store.encode(offset, bytes);
        self.grow(Claim::Data(payload.room_bytes()), 0, |state| {
            let mut file = changeable(state, ino)?;
            check_regular(&file)?;
            file.data_bytes += len - state.write(ino, &payload, file.data_bytes == 0)?;
            file.size = file.size.max(end);
            if drops_privileges {
                file.drop_privileges();
            }
            file.mark_modified();
            state.files_mut().put_inode(ino, &file).map(|()| bytes.len())
        })
    }

    /// Has `target` share up to `len` bytes of `source`, each given with its offset. Returns how many,
    /// which is 0 only at the end of the source. One call shares a bounded part, whole or not at all.
    pub fn copy(
        &self,
        (source, from): (Ino, u64),
        (target, to): (Ino, u64),
        len: u64,
    ) -> Result<u64> {
        check_live(target)?;
        self.orphans.clear_before_growth(target, to)?;
        self.grow(Claim::Data(0), 0, |state| {
            let (original, mut file) = (inode(state, source)?, changeable(state, target)?);
            check_regular(&original).and_then(|()| check_regular(&file))?;
            let len = len.min(original.size.saturating_sub(from));
            if len == 0 {
                return Ok(0);
            }
            checked_end(to, len)?;
            let copied = state.copy((source, from..from + len), (target, to), EXTENTS_PER_STEP)?;
            file.data_bytes = file.data_bytes + copied.added_bytes - copied.replaced_bytes;
            file.size = file.size.max(to + copied.len);
            file.mark_modified();
            state.files_mut().put_inode(target, &file).map(|()| copied.len)
        })
    }

    /// Fails unless the part of `range` past the file's data would fit now. Every write takes new
    /// space, so none can be set aside, and none is reclaimed for this call.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, extends: bool) -> Result<()> {
        check_live(ino)?;
        let file = self.attributes(ino)?;
        check_regular(&file)?;
        let within_bytes = range.end.min(file.size).saturating_sub(range.start);
        let held_bytes = within_bytes.min(file.data_bytes);
        let needed_bytes = range.end - range.start - held_bytes;
        let may_gain = self.orphans.expects_forgetting(Instant::now());
        if self.store.peek(|state| state.capacity().available_bytes) < needed_bytes {
            self.store.view(|state| state.check_writable())?;
            // What can be won counts as available already, so only a deletion is worth waiting for.
            return if may_gain { Err(Error::NoSpace) } else { refuse(libc::ENOSPC) };
        }
        if extends {
            self.orphans.clear_before_growth(ino, range.end)?;
        }
        self.grow(Claim::Data(0), 0, |state| {
            let mut file = changeable(state, ino)?;
            if extends && range.end > file.size {
                file.size = checked_end(range.end, 0)?;
            }
            file.mark_modified();
            state.files_mut().put_inode(ino, &file)
        })
    }

    /// Makes `range` read as zeros, and frees its space.
    pub fn punch_hole(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let mut rest_end = Some(range.end).filter(|_| !range.is_empty());
        while let Some(end) = rest_end {
            rest_end = self.grow(Claim::Edit, 0, |state| {
                let mut file = changeable(state, ino)?;
                check_regular(&file)?;
                let cut = state.punch(ino, range.start..end, EXTENTS_PER_STEP)?;
                file.data_bytes -= cut.bytes;
                file.mark_modified();
                state.files_mut().put_inode(ino, &file)?;
                Ok(cut.rest_end)
            })?;
        }
        Ok(())
    }

    /// The first offset from `offset` on that is in data, or in a hole. The end counts as a hole.
    pub fn seek(&self, ino: Ino, mut offset: u64, goal: Seek) -> Result<u64> {
        let size = self.attributes(ino)?.size;
        if offset >= size {
            return refuse(libc::ENXIO);
        }
        loop {
            let (run, seen_to) =
                self.store.view(|state| state.resolver().next_data(ino, offset))?;
            match (goal, run.filter(|run| run.start < size)) {
                (Seek::Data, None) if seen_to < size => offset = seen_to,
                (Seek::Data, Some(run)) => return Ok(run.start),
                (Seek::Data, None) => return refuse(libc::ENXIO),
                (Seek::Hole, Some(run)) if run.start == offset => offset = run.end.min(size),
                (Seek::Hole, _) => return Ok(offset),
            }
        }
    }
}
