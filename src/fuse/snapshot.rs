//! The kernel's requests on one snapshot that is mounted by itself. Its inodes have their live numbers,
//! so a backup program takes a file that has not changed for the one that it saw the night before.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{
    Errno, FileHandle, Filesystem, FopenFlags, INodeNo, IoctlFlags, KernelConfig, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyXattr, Request, StatxMask,
};

use super::caching::{CACHE_TIME, Caching};
use super::caller::Caller;
use super::convert::{Answer, attr, errno, file_type, generation};
use super::waiters::Waiters;
use super::{flags, init, xattrs};
use crate::error::Result;
use crate::fs::{FileOffset, Fs, Hold, ROOT, Seek};
use crate::meta::schema::{Ino, Inode};

pub struct SnapshotAdapter {
    fs: Arc<Fs>,
    hold: Hold,
    caching: Caching,
    waiters: Waiters,
}

/// The `..` of the snapshot's root is that root.
fn shown(ino: Ino) -> Ino {
    if ino == Ino::SNAPSHOTS { ROOT } else { ino.live() }
}

impl SnapshotAdapter {
    pub fn new(fs: Arc<Fs>, hold: Hold, caching: Caching) -> Self {
        SnapshotAdapter { fs, hold, caching, waiters: Waiters::default() }
    }

    fn ino(&self, node: INodeNo) -> Ino {
        Ino(node.0).live().at(Some(self.hold.id))
    }

    /// The hold keeps every inode, so the kernel's references need no counting.
    fn find(&self, parent: INodeNo, name: &OsStr) -> Result<(Ino, Inode)> {
        let name = if parent.0 == ROOT.0 && name == ".." { b"." } else { name.as_bytes() };
        let (ino, inode) = self.fs.names().lookup(self.ino(parent), name)?;
        self.fs.forget(ino, 1).map(|()| (shown(ino), inode))
    }
}

impl Filesystem for SnapshotAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        init::negotiate(config, true).map(drop)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.caching.answer_entry(reply, CACHE_TIME, self.find(parent, name));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.caching.answer_attributes(reply, Ino(node.0), self.fs.attributes(self.ino(node)));
    }

    fn statx(
        &self,
        _: &Request,
        node: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.caching.answer_statx(reply, Ino(node.0), self.fs.attributes(self.ino(node)));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        reply.answer(self.fs.names().read_link(self.ino(node)));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.waiters.read(&self.fs, FileOffset::new(self.ino(node), offset), len, reply);
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let goal = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        reply.answer(self.fs.data().seek(self.ino(node), offset as u64, goal));
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.fs.names().list(self.ino(node), after, |position, entry| {
            let name = OsStr::from_bytes(&entry.name);
            !reply.add(INodeNo(shown(entry.ino).0), position, file_type(entry.kind), name)
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let mut referred = Vec::new();
        let listed = self.fs.names().list_with_attributes(
            self.ino(node),
            after,
            |position, entry, inode| {
                let (ino, name) = (shown(entry.ino), OsStr::from_bytes(&entry.name));
                let (attr, ttl) = (attr(ino, inode), self.caching.attribute_time(ino, inode));
                let is_taken =
                    !reply.add(attr.ino, position, name, &ttl, &attr, generation(ino, inode));
                referred.extend((is_taken && name != "." && name != "..").then_some(entry.ino));
                is_taken
            },
        );
        match referred.into_iter().try_for_each(|ino| self.fs.forget(ino, 1)).and(listed) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        reply.answer(self.fs.usage(self.ino(node)));
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        reply.answer(self.fs.xattrs().get(self.ino(node), name.as_bytes()).map(|it| (it, room)));
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let names = xattrs::visible_names(&self.fs, Caller::of(request), self.ino(node));
        reply.answer(names.map(|names| (names, room)));
    }

    fn ioctl(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        _: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        flags::get(&self.fs, self.ino(node), command, room, reply);
    }
}
