//! The filesystem's values and errors as the kernel takes them.

use std::ops::Deref;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileType, Generation, ReplyData, ReplyEmpty, ReplyLseek, ReplyStatfs,
    ReplyWrite, ReplyXattr, TimeOrNow,
};

use super::numbers::node_of;
use crate::error::{Error, Result};
use crate::fs::{NAME_BYTES, Usage};
use crate::meta::schema::{Ino, Inode, Time};

/// Programs size their buffers by this, and each write is a request.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
const BLOCK_BYTES: u64 = 4096;

pub fn errno(error: Error) -> Errno {
    if let Error::Unreadable | Error::Corrupt | Error::Index(_) | Error::Io(_) = error {
        log::warn!("a request failed: {error}");
    }
    Errno::from_i32(error.errno())
}

pub fn file_type(kind: u32) -> FileType {
    match kind {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub fn time(given: TimeOrNow) -> Time {
    let TimeOrNow::SpecificTime(time) = given else { return Time::now() };
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let second = Duration::from_secs(1).as_nanos() as i128;
    Time { seconds: nanos.div_euclid(second) as i64, nanos: nanos.rem_euclid(second) as u32 }
}

fn system_time(Time { seconds, nanos }: Time) -> SystemTime {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let time =
        if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    time.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(UNIX_EPOCH)
}

/// A crash can forget an inode and give its number to another. An NFS handle tells them apart by this.
pub fn generation(ino: Ino, inode: &Inode) -> Generation {
    let Time { seconds, nanos } = inode.btime;
    Generation(if ino == Ino::ROOT { 0 } else { (nanos ^ seconds as u32).into() })
}

pub fn attr(ino: Ino, inode: &Inode) -> FileAttr {
    FileAttr {
        ino: node_of(ino),
        size: inode.size,
        blocks: inode.data_bytes.div_ceil(512),
        atime: system_time(inode.atime),
        mtime: system_time(inode.mtime),
        ctime: system_time(inode.ctime),
        crtime: system_time(inode.btime),
        kind: file_type(inode.kind()),
        perm: (inode.mode & !libc::S_IFMT) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub trait Answer<T> {
    fn answer(self, result: Result<T>);
}

impl Answer<()> for ReplyEmpty {
    fn answer(self, result: Result<()>) {
        match result {
            Ok(()) => self.ok(),
            Err(error) => self.error(errno(error)),
        }
    }
}

impl Answer<u32> for ReplyWrite {
    fn answer(self, result: Result<u32>) {
        match result {
            Ok(count) => self.written(count),
            Err(error) => self.error(errno(error)),
        }
    }
}

impl Answer<u64> for ReplyLseek {
    fn answer(self, result: Result<u64>) {
        match result {
            Ok(offset) => self.offset(offset as i64),
            Err(error) => self.error(errno(error)),
        }
    }
}

impl<B: Deref<Target = [u8]>> Answer<B> for ReplyData {
    fn answer(self, result: Result<B>) {
        match result {
            Ok(bytes) => self.data(&bytes),
            Err(error) => self.error(errno(error)),
        }
    }
}

/// The bytes, and the room that the caller has for them. With none, it asks for their size.
impl Answer<(Vec<u8>, u32)> for ReplyXattr {
    fn answer(self, result: Result<(Vec<u8>, u32)>) {
        match result {
            Ok((bytes, 0)) => self.size(bytes.len() as u32),
            Ok((bytes, room)) if bytes.len() > room as usize => self.error(Errno::ERANGE),
            Ok((bytes, _)) => self.data(&bytes),
            Err(error) => self.error(errno(error)),
        }
    }
}

impl Answer<Usage> for ReplyStatfs {
    fn answer(self, result: Result<Usage>) {
        let usage = match result {
            Ok(usage) => usage,
            Err(error) => return self.error(errno(error)),
        };
        let [total, free, available] = [usage.total_bytes, usage.free_bytes, usage.available_bytes]
            .map(|bytes| bytes / BLOCK_BYTES);
        let (free_inodes, block) = (usage.free_inodes, BLOCK_BYTES as u32);
        let inodes = usage.inodes + free_inodes;
        self.statfs(total, free, available, inodes, free_inodes, block, NAME_BYTES as u32, block);
    }
}
