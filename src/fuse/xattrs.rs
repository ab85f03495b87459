//! The requests on extended attributes.

use std::sync::Arc;

use fuser::{Errno, ReplyEmpty};

use super::caller::Caller;
use super::changes::Changes;
use super::convert::{Answer, errno};
use super::privileges;
use crate::error::{Error, Result};
use crate::fs::{Fs, Outdated, XattrMode};
use crate::meta::schema::{Ino, Inode};

pub struct Xattrs {
    pub fs: Arc<Fs>,
    pub changes: Arc<Changes>,
    pub is_enabled: bool,
}

pub struct NewXattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
    /// As `setxattr` takes them.
    pub flags: i32,
}

impl Xattrs {
    /// `room` is what the caller has for the value.
    pub fn get(&self, caller: Caller, ino: Ino, name: &[u8], room: u32) -> Result<Vec<u8>> {
        self.check_enabled()?;
        if privileges::is_asked_by_exec(name, room) {
            privileges::check_runnable(&self.fs, caller, ino)?;
        }
        self.fs.xattrs().get(ino, name)
    }

    pub fn list(&self, caller: Caller, ino: Ino) -> Result<Vec<u8>> {
        self.check_enabled()?;
        visible_names(&self.fs, caller, ino)
    }

    pub fn set(&self, caller: Caller, ino: Ino, new: NewXattr, reply: ReplyEmpty) {
        let mode = match new.flags {
            0 => XattrMode::Set,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let keeps_group_bit = move |holder: &Inode| privileges::acl_keeps_group_bit(holder, caller);
        let set = move |fs: &Fs| fs.xattrs().set(ino, &new.name, &new.value, mode, keeps_group_bit);
        self.change(ino, set, reply);
    }

    pub fn remove(&self, ino: Ino, name: Vec<u8>, reply: ReplyEmpty) {
        self.change(ino, move |fs| fs.xattrs().remove(ino, &name), reply);
    }

    fn change(
        &self,
        ino: Ino,
        call: impl Fn(&Fs) -> Result<()> + Send + 'static,
        reply: ReplyEmpty,
    ) {
        match self.check_enabled() {
            Ok(()) => self.changes.run(vec![Outdated::whole(ino)], call, |done| reply.answer(done)),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// After one ENOSYS the kernel no longer asks, and tells programs that there is no support.
    fn check_enabled(&self) -> Result<()> {
        if self.is_enabled { Ok(()) } else { Err(Error::Posix(libc::ENOSYS)) }
    }
}

/// The names that the caller may see, each followed by a zero.
pub fn visible_names(fs: &Fs, caller: Caller, ino: Ino) -> Result<Vec<u8>> {
    let mut names = fs.xattrs().names(ino)?;
    names.retain(|name| caller.is_root() || !name.starts_with(b"trusted."));
    Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
}
