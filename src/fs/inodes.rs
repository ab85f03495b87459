//! The rules and edits of inodes that several parts of the filesystem share.

use crate::clock;
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Inode, Marks, Time};
use crate::store::State;

pub const ROOT: Ino = Ino::ROOT;
pub const NAME_BYTES: usize = 255;
pub const DIRECTORY_BYTES: u64 = 4096;

pub fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::Posix(errno))
}

pub fn inode(state: &State, ino: Ino) -> Result<Inode> {
    // The C library takes ENOENT for the end of a listing, so a backup that is reading a snapshot
    // would not notice that it was deleted.
    let is_stale = ino.snapshot().is_some_and(|id| state.files().snapshots().get(id).is_none());
    let errno = if is_stale { libc::ESTALE } else { libc::ENOENT };
    state.files().find_inode(ino)?.ok_or(Error::Posix(errno))
}

pub fn check_live(ino: Ino) -> Result<()> {
    if ino.is_live() { Ok(()) } else { refuse(libc::EROFS) }
}

/// An inode that is about to be changed. That takes room if a snapshot has it, even to delete it.
pub fn changeable(state: &State, ino: Ino) -> Result<Inode> {
    check_live(ino)?;
    if state.files().is_in_snapshot(ino) && !state.can_keep() {
        return Err(Error::NoSpace);
    }
    inode(state, ino)
}

/// Fails if `chattr` has given the inode one of `flags`.
pub fn check_unlocked(inode: &Inode, flags: u8) -> Result<()> {
    if inode.marks.has(flags) { refuse(libc::EPERM) } else { Ok(()) }
}

/// A live directory that a command has named.
pub fn check_folder(state: &State, ino: Ino) -> Result<Inode> {
    match check_live(ino).and_then(|()| inode(state, ino))? {
        found if !found.is_directory() => refuse(libc::ENOTDIR),
        found => Ok(found),
    }
}

pub fn check_regular(file: &Inode) -> Result<()> {
    match file.kind() {
        libc::S_IFREG => Ok(()),
        libc::S_IFDIR => refuse(libc::EISDIR),
        _ => refuse(libc::EINVAL),
    }
}

pub fn checked_end(offset: u64, len: u64) -> Result<u64> {
    let end = offset.checked_add(len).filter(|end| i64::try_from(*end).is_ok());
    end.ok_or(Error::Posix(libc::EFBIG))
}

/// Sets or deletes an attribute, and counts it in `holder`, which the caller has to store.
pub fn store_xattr(
    state: &mut State,
    ino: Ino,
    holder: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let stored = if holder.xattrs > 0 { state.files().xattr(ino, name)? } else { None };
    holder.xattrs = holder.xattrs + u32::from(value.is_some()) - u32::from(stored.is_some());
    if stored.as_deref() == value { Ok(()) } else { state.files_mut().put_xattr(ino, name, value) }
}

impl Time {
    pub fn now() -> Time {
        let now = clock::since_epoch();
        Time { seconds: now.as_secs() as i64, nanos: now.subsec_nanos() }
    }
}

impl Inode {
    pub(super) fn new(mode: u32, uid: u32, gid: u32, parent: Ino) -> Inode {
        let (now, is_directory) = (Time::now(), mode & libc::S_IFMT == libc::S_IFDIR);
        Inode {
            mode,
            uid,
            gid,
            links: if is_directory { 2 } else { 1 },
            rdev: 0,
            size: if is_directory { DIRECTORY_BYTES } else { 0 },
            data_bytes: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            xattrs: 0,
            parent: if is_directory { parent } else { Ino(0) },
            last_position: 0,
            marks: Marks::default(),
        }
    }

    /// The type bits of the mode.
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    pub(super) fn mark_modified(&mut self) {
        self.mtime = Time::now();
        self.ctime = self.mtime;
    }

    /// Without group execute permission, the set-group-id bit grants nothing and stays.
    pub(super) fn drop_privileges(&mut self) {
        let group_bit = if self.mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
        self.mode &= !(libc::S_ISUID | group_bit);
    }
}
