//! Stands in for an autofs mount point, which not every kernel offers. autofs lets only the
//! automounter's process group look at the directory, and puts any other process to sleep until
//! the mount is there. This one refuses them, so that a fault fails the test and does not hang it.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{BackgroundSession, Errno, FileAttr, FileHandle, FileType, Filesystem, INodeNo};
use fuser::{FopenFlags, OpenFlags, ReplyAttr, ReplyDirectory, ReplyOpen, Request};
use rustix::process::{Pid, getpgid, getpgrp};

struct Trigger;

/// This process's group is the automounter's.
pub fn mount(point: &Path) -> BackgroundSession {
    fuser::spawn_mount(Trigger, point, &fuser::Config::default()).unwrap()
}

impl Filesystem for Trigger {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let directory = FileAttr {
            ino,
            size: 0,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::Directory,
            perm: 0o755,
            nlink: 2,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::ZERO, &directory);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match getpgid(Pid::from_raw(request.pid() as i32)) == Ok(getpgrp()) {
            true => reply.opened(FileHandle(0), FopenFlags::empty()),
            false => reply.error(Errno::EDEADLK),
        }
    }

    fn readdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: u64, reply: ReplyDirectory) {
        reply.ok();
    }
}
