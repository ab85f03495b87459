//! Opening files.
//!
//! In a pool that has had no snapshot and no flag of `chattr`, opening a file takes no request. The
//! kernel cannot be told to ask again. So until the next mount, the first files that cannot be changed can
//! be opened for writing, and only the writes are refused.

use std::sync::Arc;

use fuser::{FileHandle, FopenFlags, OpenFlags, ReplyOpen};

use super::caller::Caller;
use super::convert::errno;
use super::{Settings, privileges};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::schema::{Ino, Marks};

pub struct Opening {
    fs: Arc<Fs>,
    pub kernel_can_open: bool,
    /// Without extended attributes, opening a program is the only request that `exec` makes.
    checks_exec: bool,
}

impl Opening {
    pub fn new(fs: Arc<Fs>, settings: Settings) -> Opening {
        let checks_exec = settings.grants_privileges && !settings.has_xattrs;
        Opening { fs, kernel_can_open: false, checks_exec }
    }

    /// After one ENOSYS the kernel opens files by itself.
    pub fn is_left_to_kernel(&self) -> bool {
        let has_checks = || self.fs.snapshots().have_been_used() || self.fs.may_have_flags();
        self.kernel_can_open && !self.checks_exec && !has_checks()
    }

    pub fn open(&self, caller: Caller, ino: Ino, flags: OpenFlags, reply: ReplyOpen) {
        match self.check(caller, ino, flags.0) {
            Ok(()) => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn check(&self, caller: Caller, ino: Ino, flags: i32) -> Result<()> {
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
        let forbidding = if flags & libc::O_APPEND != 0 { Marks::IMMUTABLE } else { Marks::CHATTR };
        if self.is_left_to_kernel() {
            Err(Error::Posix(libc::ENOSYS))
        } else if writes && !ino.is_live() {
            Err(Error::Posix(libc::EROFS))
        } else if writes
            && self.fs.may_have_flags()
            && self.fs.attributes(ino)?.marks.has(forbidding)
        {
            Err(Error::Posix(libc::EPERM))
        } else if flags & privileges::OPEN_FOR_EXEC != 0 && self.checks_exec {
            privileges::check_runnable(&self.fs, caller, ino)
        } else {
            Ok(())
        }
    }
}
