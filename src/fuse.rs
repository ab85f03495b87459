//! The kernel's requests, translated into calls on [`Fs`].
//!
//! Every change passes through the kernel, so it may cache names, attributes and data for long.
//! Writes are not cached, so a full pool refuses the `write` itself. The kernel checks permissions
//! and keeps locks. [`Caching`] has the exceptions that `allow_root` and snapshots need.
//!
//! In a pool without snapshots, opening a file takes no request. The kernel cannot be told to ask
//! again, so until the next mount a file in the first snapshots can be opened for writing, and only
//! the writes are refused.

mod caching;
mod caller;
mod contents;
mod convert;
mod listings;
mod refusals;
mod waiters;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, KernelConfig, LockOwner, Notifier, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use crate::error::{Error, Result};
use crate::fs::{AttributeChange, Fs, NAME_BYTES, NewInode, RenameMode, Seek, Whiteout, XattrMode};
use crate::meta::schema::{Ino, Inode};
pub use caching::Caching;
use caller::{is_in_group, is_root};
use convert::{Answer, attr, errno, file_type, generation, time};
use listings::Listings;
use refusals::{Refusals, WHOLE_FILE};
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
    refusals: Refusals,
    waiters: Waiters,
    /// Set once the filesystem is mounted.
    pub notifier: Arc<OnceLock<Notifier>>,
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, caching: Caching, has_xattrs: bool) -> Self {
        let (listings, waiters, notifier) = Default::default();
        let refusals = Refusals::new(Arc::clone(&notifier));
        Adapter {
            fs,
            caching,
            opens_silently: false,
            has_xattrs,
            listings,
            refusals,
            waiters,
            notifier,
        }
    }

    /// After one ENOSYS the kernel no longer asks, and tells programs that there is no support.
    fn with_xattrs<T>(&self, call: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        if self.has_xattrs { call(&self.fs) } else { Err(Error::Posix(libc::ENOSYS)) }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewInode, reply: ReplyEntry) {
        let (parent, name) = (Ino(parent.0), name.as_bytes());
        let made = self.fs.create(parent, Some(name), new);
        self.caching.answer_entry(reply, caching::name_time(parent, name), made);
    }

    fn make_open(&self, parent: INodeNo, name: Option<&[u8]>, new: NewInode, reply: ReplyCreate) {
        match self.fs.create(
            Ino(parent.0),
            name,
            NewInode { mode: new.mode | libc::S_IFREG, ..new },
        ) {
            Ok((ino, inode)) => {
                let ttl =
                    name.map(|_| self.caching.attribute_time(ino, &inode)).unwrap_or_default();
                // The kernel counts one link off a new unnamed file.
                let (generation, attr) =
                    (generation(ino, &inode), attr(ino, &Inode { links: 1, ..inode }));
                reply.created(&ttl, &attr, generation, FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    /// After one ENOSYS the kernel opens files by itself.
    fn leaves_opening_to_kernel(&self) -> bool {
        self.opens_silently && !self.fs.snapshots().have_been_used()
    }
}

fn owned(mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewInode<'static> {
    NewInode { mode, umask, uid, gid, ..NewInode::default() }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Without KILLPRIV_V2, the kernel asks for a file's capabilities before every write.
        let mut wanted = InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_CACHE_SYMLINKS;
        wanted.set(InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK, self.has_xattrs);
        let offered = wanted & config.capabilities();
        self.opens_silently = offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        config
            .add_capabilities(offered)
            .map_err(|flags| std::io::Error::other(format!("{flags:?} is refused")))?;
        // These two are matters of speed alone.
        config.set_max_write(REQUEST_BYTES).ok();
        config.set_max_background(256).ok();
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let time = caching::name_time(Ino(parent.0), name.as_bytes());
        match self.fs.lookup(Ino(parent.0), name.as_bytes()) {
            Err(Error::Posix(libc::ENOENT)) if name != "." && name != ".." => {
                caching::answer_absent(reply, time)
            }
            result => self.caching.answer_entry(reply, time, result),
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

    /// Where the kernel opens files by itself, regular files come this way too, which saves a `release`.
    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, NewInode { rdev, ..owned(mode, umask, owner) }, reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        match self.leaves_opening_to_kernel() {
            true => reply.error(Errno::ENOSYS),
            false => {
                self.make_open(parent, Some(name.as_bytes()), owned(mode, umask, owner), reply)
            }
        }
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(parent, None, owned(mode, umask, owner), reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, owned(mode | libc::S_IFDIR, umask, owner), reply);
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
        self.make(
            parent,
            name,
            NewInode { target, ..owned(libc::S_IFLNK | 0o777, 0, owner) },
            reply,
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (parent, name) = (Ino(parent.0), name.as_bytes());
        let linked = self.fs.link(Ino(ino.0), parent, name);
        self.caching.answer_entry(reply, caching::name_time(parent, name), linked);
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
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let leaves_whiteout = flags.bits() & libc::RENAME_WHITEOUT != 0;
        let whiteout =
            owner.filter(|_| leaves_whiteout).map(|Owner { uid, gid }| Whiteout { uid, gid });
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            _ if leaves_whiteout && whiteout.is_none() => return reply.error(Errno::EINVAL),
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) =
            ((Ino(parent.0), name.as_bytes()), (Ino(new_parent.0), new_name.as_bytes()));
        reply.answer(self.fs.rename(from, to, mode, whiteout));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.leaves_opening_to_kernel() {
            reply.error(Errno::ENOSYS);
        } else if !Ino(ino.0).is_live() && flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            reply.error(Errno::EROFS);
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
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
                self.waiters
                    .run(reading.buffer_bytes(), move || reply.answer(fs.finish_read(reading)));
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
        let result = self.refusals.during_write(ino, || {
            let written = self.fs.write(Ino(ino.0), offset, bytes, drops_privileges)?;
            // The kernel follows other synchronous writes with an fsync, but not asynchronous I/O.
            if flags.0 & libc::O_DSYNC != 0 {
                self.fs.sync().map(|()| written)
            } else {
                Ok(written)
            }
        });
        let error = match result {
            Ok(written) => return reply.written(written as u32),
            Err(error) => error,
        };
        let refuse = || reply.error(errno(error));
        if !write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return self.refusals.refuse_write(ino, offset..offset + bytes.len() as u64, refuse);
        }
        refuse();
        if !Ino(ino.0).is_live() {
            self.refusals.forget_soon(ino, WHOLE_FILE);
        }
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        match contents::copy(&self.fs, request, [(Ino(source.0), from), (Ino(target.0), to)], len) {
            Ok(copied) => reply.written(copied),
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
        let range = offset..offset.saturating_add(len);
        let result = contents::allocate(&self.fs, request, Ino(ino.0), range.clone(), mode);
        // A hole is punched in steps, and the kernel drops its pages only if all of them succeed.
        let is_punch = mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) != 0;
        if result.is_err() && is_punch {
            self.refusals.forget_now(ino, range);
        }
        reply.answer(result);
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
                let ttl = self.caching.attribute_time(entry.ino, inode);
                let ttl = ttl.min(caching::name_time(Ino(ino.0), &entry.name));
                let generation = generation(entry.ino, inode);
                position <= end && !reply.add(attr.ino, position, name, &ttl, &attr, generation)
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
        request: &Request,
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
        let (place, is_in_group) = ((Ino(ino.0), name.as_bytes()), |gid| is_in_group(request, gid));
        reply.answer(self.with_xattrs(|fs| fs.set_xattr(place, value, mode, is_in_group)));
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
