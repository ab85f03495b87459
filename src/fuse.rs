//! The kernel's requests, translated into calls on [`Fs`].
//!
//! Every change passes through the kernel, so it may cache names, attributes and data for long.
//! Writes are not cached, so a full pool refuses the `write` itself. Opening a file takes no
//! request. The kernel checks permissions, keeps locks, and copies ranges by reading and writing.
//! [`Caching`] has the exception that `allow_root` needs.

mod caching;
mod convert;
mod listings;
mod waiters;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use crate::error::{Error, Result};
use crate::fs::{AttributeChange, Fs, NAME_BYTES, NewInode, RenameMode, Seek, XattrMode};
use crate::meta::schema::{Ino, Inode};
pub use caching::Caching;
use convert::{Answer, attr, errno, file_type, time};
use listings::Listings;
use waiters::Waiters;

const REQUEST_BYTES: u32 = 1 << 20;
const BLOCK_BYTES: u64 = 4096;
/// What an empty file is taken to cost, for the count of free inodes.
const INODE_BYTES: u64 = 512;

pub struct Adapter {
    fs: Arc<Fs>,
    caching: Caching,
    opens_silently: bool,
    has_xattrs: bool,
    listings: Listings,
    waiters: Waiters,
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, caching: Caching, has_xattrs: bool) -> Self {
        let (listings, waiters) = Default::default();
        Adapter { fs, caching, opens_silently: false, has_xattrs, listings, waiters }
    }

    /// After one ENOSYS the kernel no longer asks, and tells programs that there is no support.
    fn with_xattrs<T>(&self, call: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        if self.has_xattrs { call(&self.fs) } else { Err(Error::Posix(libc::ENOSYS)) }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewInode, reply: ReplyEntry) {
        self.caching.answer_entry(reply, self.fs.create(Ino(parent.0), Some(name.as_bytes()), new));
    }

    fn allocate(
        &self,
        request: &Request,
        ino: Ino,
        range: std::ops::Range<u64>,
        mode: i32,
    ) -> Result<()> {
        let extends = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.allocate(ino, range, extends)?,
            libc::FALLOC_FL_PUNCH_HOLE => self.fs.punch_hole(ino, range)?,
            libc::FALLOC_FL_ZERO_RANGE => {
                self.fs.allocate(ino, range.clone(), extends)?;
                self.fs.punch_hole(ino, range)?;
            }
            _ => return Err(Error::Posix(libc::EOPNOTSUPP)),
        }
        // This is the one change of contents for which the kernel does not say when to.
        if !is_root(request) && convert::has_privileges(&self.fs.attributes(ino)?) {
            let change = AttributeChange { drops_privileges: true, ..AttributeChange::default() };
            self.fs.change_attributes(ino, change)?;
        }
        Ok(())
    }
}

fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

fn owned(mode: u32, Owner { uid, gid }: Owner) -> NewInode<'static> {
    NewInode { mode, uid, gid, ..NewInode::default() }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Without KILLPRIV_V2, the kernel asks for a file's capabilities before every write.
        let wanted = InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_CACHE_SYMLINKS;
        let offered = wanted & config.capabilities();
        self.opens_silently = offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        // All three are matters of speed alone.
        config.add_capabilities(offered).ok();
        config.set_max_write(REQUEST_BYTES).ok();
        config.set_max_background(256).ok();
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.fs.lookup(Ino(parent.0), name.as_bytes()) {
            Err(Error::Posix(libc::ENOENT)) => caching::answer_absent(reply),
            result => self.caching.answer_entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        if let Err(error) = self.fs.forget(Ino(ino.0), count) {
            log::debug!("the next mount will delete inode {}: {error}", ino.0);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.caching.answer_attributes(reply, Ino(ino.0), self.fs.attributes(Ino(ino.0)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let (ino, atime, mtime) = (Ino(ino.0), atime.map(time), mtime.map(time));
        let change =
            AttributeChange { permissions, uid, gid, size, atime, mtime, drops_privileges };
        self.caching.answer_attributes(reply, ino, self.fs.change_attributes(ino, change));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        reply.answer(self.fs.read_link(Ino(ino.0)));
    }

    /// Regular files come this way too: `create` would cost a `release` as well.
    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, NewInode { rdev, ..owned(mode, owner) }, reply);
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        match self.fs.create(Ino(parent.0), None, owned(mode | libc::S_IFREG, owner)) {
            Ok((ino, inode)) => {
                // The kernel counts one link off a new unnamed file.
                let attr = attr(ino, &Inode { links: 1, ..inode });
                let (ttl, flags) = (std::time::Duration::ZERO, FopenFlags::FOPEN_KEEP_CACHE);
                reply.created(&ttl, &attr, Generation(0), FileHandle(0), flags);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, owned(mode | libc::S_IFDIR, owner), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        self.make(parent, name, NewInode { target, ..owned(libc::S_IFLNK | 0o777, owner) }, reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.caching.answer_entry(reply, self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply.answer(self.fs.remove(Ino(parent.0), name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply.answer(self.fs.remove(Ino(parent.0), name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) =
            ((Ino(parent.0), name.as_bytes()), (Ino(new_parent.0), new_name.as_bytes()));
        reply.answer(self.fs.rename(from, to, mode));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.opens_silently {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.fs.start_read(Ino(ino.0), offset, len as usize) {
            Ok(reading) if reading.is_done() => reply.answer(self.fs.finish_read(reading)),
            Ok(reading) => {
                let fs = self.fs.clone();
                self.waiters.run(len as usize, move || reply.answer(fs.finish_read(reading)));
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let drops_privileges = write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let mut result = self.fs.write(Ino(ino.0), offset, bytes, drops_privileges);
        // The kernel follows other synchronous writes with an fsync, but not asynchronous I/O.
        if flags.0 & libc::O_DSYNC != 0 {
            result = result.and_then(|()| self.fs.sync());
        }
        match result {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        reply.answer(self.allocate(request, Ino(ino.0), offset..offset.saturating_add(len), mode));
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let goal = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        match self.fs.seek(Ino(ino.0), offset as u64, goal) {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.answer(self.fs.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.answer(self.fs.sync());
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let (handle, flags) = self.listings.open(Ino(ino.0));
        reply.opened(handle, flags);
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.listings.close(Ino(ino.0), handle);
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.listings.end(&self.fs, Ino(ino.0), handle, after).and_then(|end| {
            self.fs.list(Ino(ino.0), after, |position, entry| {
                let (name, kind) = (OsStr::from_bytes(&entry.name), file_type(entry.kind));
                position <= end && !reply.add(INodeNo(entry.ino.0), position, kind, name)
            })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.listings.end(&self.fs, Ino(ino.0), handle, after).and_then(|end| {
            self.fs.list_with_attributes(Ino(ino.0), after, |position, entry, inode| {
                let (name, attr) = (OsStr::from_bytes(&entry.name), attr(entry.ino, inode));
                let ttl = self.caching.attribute_time(inode);
                position <= end && !reply.add(attr.ino, position, name, &ttl, &attr, Generation(0))
            })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let usage = match self.fs.usage() {
            Ok(usage) => usage,
            Err(error) => return reply.error(errno(error)),
        };
        let [total, free, available] = [usage.total_bytes, usage.free_bytes, usage.available_bytes]
            .map(|bytes| bytes / BLOCK_BYTES);
        let (free_inodes, block) = (usage.available_bytes / INODE_BYTES, BLOCK_BYTES as u32);
        let inodes = usage.inodes + free_inodes;
        reply.statfs(total, free, available, inodes, free_inodes, block, NAME_BYTES as u32, block);
    }

    fn setxattr(
        &self,
        _: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            0 => XattrMode::Set,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        reply.answer(self.with_xattrs(|fs| fs.set_xattr(Ino(ino.0), name.as_bytes(), value, mode)));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let value = self.with_xattrs(|fs| fs.xattr(Ino(ino.0), name.as_bytes()));
        reply.answer(value.map(|value| (value, room)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let is_visible = |name: &Vec<u8>| is_root(request) || !name.starts_with(b"trusted.");
        let join = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .filter(is_visible)
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        };
        let names = self.with_xattrs(|fs| fs.xattr_names(Ino(ino.0)));
        reply.answer(names.map(|names| (join(names), room)));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply.answer(self.with_xattrs(|fs| fs.remove_xattr(Ino(ino.0), name.as_bytes())));
    }
}
