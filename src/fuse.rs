//! The kernel's requests, translated into calls on [`Fs`].
//!
//! The kernel may cache names, attributes and data for long, because it either asks for a change or
//! is told of it through [`KernelCache`].
//! Writes are not cached, so a full pool refuses the `write` itself. The kernel checks permissions
//! and keeps locks. [`Caching`] has the exceptions that `allow_root` and snapshots need.
//!
//! A snapshot that is mounted by itself has a [`SnapshotAdapter`].

mod caching;
mod caller;
mod changes;
mod contents;
mod convert;
mod flags;
mod init;
mod invalidation;
mod listings;
mod names;
mod notifier;
mod numbers;
mod opening;
mod privileges;
mod snapshot;
mod waiters;
mod xattrs;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow,
    WriteFlags,
};

use crate::engine::Engine;
use crate::error::Error;
use crate::fs::{AttributeChange, FileOffset, Fs, NewInode, Outdated, Seek};
pub use caching::Caching;
use caller::Caller;
use changes::Changes;
pub use changes::Synchronous;
use contents::{Allocation, Contents, CopyRequest, Write};
use convert::{Answer, time};
pub use invalidation::KernelCache;
use listings::{Cursor, Listings};
use names::{Name, Names};
pub use notifier::{NOTIFIER_NAME, run_notifier};
use numbers::ino_of;
use opening::Opening;
pub use snapshot::SnapshotAdapter;
use waiters::Waiters;
use xattrs::{NewXattr, Xattrs};

/// What the adapter needs of a mount's options.
#[derive(Clone, Copy)]
pub struct Settings {
    pub caching: Caching,
    pub synchronous: Synchronous,
    pub has_xattrs: bool,
    /// Other users may enter, and gain privileges from set-id programs.
    pub grants_privileges: bool,
}

pub struct Adapter {
    fs: Arc<Fs>,
    settings: Settings,
    opening: Opening,
    changes: Arc<Changes>,
    contents: Arc<Contents>,
    listings: Listings,
    names: Names,
    xattrs: Xattrs,
    waiters: Waiters,
}

impl Adapter {
    pub fn new(engine: Arc<Engine>, kernel: Arc<KernelCache>, settings: Settings) -> Self {
        let fs = engine.fs();
        fs.attach_cache(kernel.clone());
        let changes = Arc::new(Changes::new(engine, kernel.clone(), settings.synchronous));
        Adapter {
            settings,
            opening: Opening::new(fs.clone(), settings),
            contents: Arc::new(Contents::new(fs.clone(), changes.clone(), kernel)),
            names: Names { changes: changes.clone(), caching: settings.caching },
            xattrs: Xattrs {
                fs: fs.clone(),
                changes: changes.clone(),
                is_enabled: settings.has_xattrs,
            },
            changes,
            listings: Listings::new(fs.clone(), settings.caching),
            waiters: Waiters::default(),
            fs,
        }
    }
}

fn owned(mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewInode<'static> {
    NewInode { mode, umask, uid, gid, ..NewInode::default() }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let agreed = init::negotiate(config, self.settings.has_xattrs)?;
        self.opening.kernel_can_open = agreed.contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let time = caching::name_time(ino_of(parent), name.as_bytes());
        match self.fs.names().lookup(ino_of(parent), name.as_bytes()) {
            Err(Error::Posix(libc::ENOENT)) if name != "." && name != ".." => {
                caching::answer_absent(reply, time)
            }
            result => self.settings.caching.answer_entry(reply, time, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.changes.kernel().note_size_known(ino_of(ino));
        if let Err(error) = self.fs.forget(ino_of(ino), count) {
            log::debug!("the next mount will delete inode {}: {error}", ino.0);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.settings.caching.answer_attributes(
            reply,
            ino_of(ino),
            self.fs.attributes(ino_of(ino)),
        );
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.settings.caching.answer_statx(reply, ino_of(ino), self.fs.attributes(ino_of(ino)));
    }

    fn setattr(
        &self,
        request: &Request,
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
        let has_chosen_times = [atime, mtime].iter().flatten().any(|it| *it != TimeOrNow::Now);
        let (ino, atime, mtime) = (ino_of(ino), atime.map(time), mtime.map(time));
        let (caller, caching) = (Caller::of(request), self.settings.caching);
        let change = move |fs: &Fs| {
            let cleared_bits = match drops_privileges {
                true => privileges::lost_bits(&fs.attributes(ino)?, caller),
                false => 0,
            };
            let change = AttributeChange {
                permissions,
                uid,
                gid,
                size,
                atime,
                mtime,
                has_chosen_times,
                cleared_bits,
            };
            fs.change_attributes(ino, change)
        };
        let answer = move |changed| caching.answer_attributes(reply, ino, changed);
        self.changes.run(vec![Outdated::whole(ino)], change, answer);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        reply.answer(self.fs.names().read_link(ino_of(ino)));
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
        self.names.make(
            Name::new(parent, name),
            NewInode { rdev, ..owned(mode, umask, owner) },
            reply,
        );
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
        match self.opening.is_left_to_kernel() {
            true => reply.error(Errno::ENOSYS),
            false => {
                self.names.make_open(ino_of(parent), Some(name), owned(mode, umask, owner), reply)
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
        self.names.make_open(ino_of(parent), None, owned(mode, umask, owner), reply);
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
        self.names.make(Name::new(parent, name), owned(mode | libc::S_IFDIR, umask, owner), reply);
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
        let new = NewInode { target, ..owned(libc::S_IFLNK | 0o777, 0, owner) };
        self.names.make(Name::new(parent, name), new, reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.names.link(Name::new(parent, name), ino_of(ino), reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.names.remove(Name::new(parent, name), false, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.names.remove(Name::new(parent, name), true, reply);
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
        let (from, to) = (Name::new(parent, name), Name::new(new_parent, new_name));
        self.names.rename(from, to, flags, owner, reply);
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.opening.open(Caller::of(request), ino_of(ino), flags, reply);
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
        self.waiters.read(&self.fs, FileOffset::new(ino_of(ino), offset), len, reply);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = Write {
            caller: Caller::of(request),
            ino: ino_of(ino),
            offset,
            is_writeback: write_flags.contains(WriteFlags::FUSE_WRITE_CACHE),
            appends: flags.0 & libc::O_APPEND != 0,
            is_synchronous: flags.0 & libc::O_DSYNC != 0,
            drops_privileges: write_flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        self.contents.write(write, bytes, reply);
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
        let from = FileOffset { ino: ino_of(source), offset: from };
        let to = FileOffset { ino: ino_of(target), offset: to };
        self.contents.copy(Caller::of(request), CopyRequest { from, to, len }, reply);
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
        let allocation = Allocation { start: FileOffset { ino: ino_of(ino), offset }, len, mode };
        self.contents.allocate(Caller::of(request), allocation, reply);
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
        self.contents.seek(FileOffset { ino: ino_of(ino), offset: offset as u64 }, goal, reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.answer(self.fs.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.answer(self.fs.sync());
    }

    fn opendir(&self, _: &Request, ino: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let (handle, flags) = self.listings.open(ino_of(ino), flags);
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
        self.listings.close(ino_of(ino), handle);
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        self.listings.list(Cursor { directory: ino_of(ino), handle, after }, reply);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.listings.list_with_attributes(Cursor { directory: ino_of(ino), handle, after }, reply);
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        reply.answer(self.fs.usage(ino_of(ino)));
    }

    fn ioctl(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        argument: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        match flags::wanted(command, argument) {
            Some(flags) => {
                // The new flags could refuse stores that were made before them.
                let (changes, ino) = (self.changes.clone(), ino_of(ino));
                self.contents.after_writeback(ino, move || flags::set(&changes, ino, flags, reply));
            }
            None => flags::get(&self.fs, ino_of(ino), command, room, reply),
        }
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
        let new = NewXattr { name: name.as_bytes().to_vec(), value: value.to_vec(), flags };
        self.xattrs.set(Caller::of(request), ino_of(ino), new, reply);
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let value = self.xattrs.get(Caller::of(request), ino_of(ino), name.as_bytes(), room);
        reply.answer(value.map(|value| (value, room)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        reply.answer(self.xattrs.list(Caller::of(request), ino_of(ino)).map(|names| (names, room)));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.xattrs.remove(ino_of(ino), name.as_bytes().to_vec(), reply);
    }
}
