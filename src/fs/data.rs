//! The contents of regular files.

use std::ops::Range;

use super::{Fs, inode, refuse};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Inode};
use crate::store::State;

/// Extents that one update may drop, which bounds a commit and the time that others wait.
pub(super) const EXTENTS_PER_STEP: usize = 1024;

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
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        self.store.note_foreground_call();
        self.store.read(ino, offset, len, |state| Ok(inode(state, ino)?.size))
    }

    /// Writes all of `bytes` or none.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], drops_privileges: bool) -> Result<()> {
        let (len, end) = (bytes.len() as u64, checked_end(offset, bytes.len() as u64)?);
        if len == 0 {
            return Ok(());
        }
        self.grow(0, len, |state| {
            let mut file = inode(state, ino)?;
            check_regular(&file)?;
            file.data_bytes += len - state.write(ino, offset, bytes, file.data_bytes == 0)?;
            file.size = file.size.max(end);
            if drops_privileges {
                file.drop_privileges();
            }
            file.mark_modified();
            state.tables.put(&ino, &file);
            Ok(())
        })
    }

    /// Fails unless the part of `range` past the file's data would fit now. Every write takes new
    /// space, so none can be set aside.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, extends: bool) -> Result<()> {
        let file = self.attributes(ino)?;
        check_regular(&file)?;
        let within_bytes = range.end.min(file.size).saturating_sub(range.start);
        let held_bytes = within_bytes.min(file.data_bytes);
        self.grow(0, range.end - range.start - held_bytes, |state| {
            let mut file = inode(state, ino)?;
            if extends && range.end > file.size {
                file.size = checked_end(range.end, 0)?;
            }
            file.mark_modified();
            state.tables.put(&ino, &file);
            Ok(())
        })
    }

    /// Makes `range` read as zeros, and frees its space.
    pub fn punch_hole(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let mut is_done = range.is_empty();
        while !is_done {
            is_done = self.update_if(State::admit_edit, 0, |state| {
                let mut file = inode(state, ino)?;
                check_regular(&file)?;
                let (cut_bytes, is_done) = state.punch(ino, range.clone(), EXTENTS_PER_STEP)?;
                file.data_bytes -= cut_bytes;
                file.mark_modified();
                state.tables.put(&ino, &file);
                Ok(is_done)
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
            let run = self.store.view(|state| state.next_data(ino, offset))?;
            match (goal, run.filter(|run| run.start < size)) {
                (Seek::Data, Some(run)) => return Ok(run.start),
                (Seek::Data, None) => return refuse(libc::ENXIO),
                (Seek::Hole, Some(run)) if run.start == offset => offset = run.end.min(size),
                (Seek::Hole, _) => return Ok(offset),
            }
        }
    }
}
