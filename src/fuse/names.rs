//! The requests that make, move and remove names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileHandle, FopenFlags, INodeNo, Owner, RenameFlags, ReplyCreate, ReplyEmpty, ReplyEntry,
};

use super::caching::{self, Caching};
use super::changes::Changes;
use super::convert::{Answer, attr, errno, generation};
use super::numbers::ino_of;
use crate::error::Result;
use crate::fs::{EntryName, Fs, NewInode, Outdated, RenameMode, Whiteout};
use crate::meta::schema::{Ino, Inode};

pub struct Names {
    pub changes: Arc<Changes>,
    pub caching: Caching,
}

/// A name in a directory, which can outlive its request.
pub struct Name {
    parent: Ino,
    bytes: Vec<u8>,
}

impl Name {
    pub fn new(parent: INodeNo, name: &OsStr) -> Name {
        Name { parent: ino_of(parent), bytes: name.as_bytes().to_vec() }
    }

    fn entry(&self) -> EntryName<'_> {
        EntryName { parent: self.parent, name: &self.bytes }
    }

    fn outdated(&self) -> Outdated {
        Outdated::name(self.parent, &self.bytes)
    }
}

impl Names {
    pub fn make(&self, name: Name, new: NewInode, reply: ReplyEntry) {
        let (target, new) = (new.target.to_vec(), NewInode { target: &[], ..new });
        let create = move |fs: &Fs, name: &Name| {
            fs.names().create(name.parent, Some(&name.bytes), NewInode { target: &target, ..new })
        };
        self.add(name, create, reply);
    }

    pub fn link(&self, name: Name, ino: Ino, reply: ReplyEntry) {
        self.add(name, move |fs, name| fs.names().link(ino, name.parent, &name.bytes), reply);
    }

    /// Makes a regular file, without a name if none is given, and opens it.
    pub fn make_open(&self, parent: Ino, name: Option<&OsStr>, new: NewInode, reply: ReplyCreate) {
        let new = NewInode { mode: new.mode | libc::S_IFREG, target: &[], ..new };
        let name = name.map(|name| name.as_bytes().to_vec());
        let effects = Vec::from_iter(name.as_ref().map(|name| Outdated::name(parent, name)));
        let (caching, is_named) = (self.caching, name.is_some());
        let create = move |fs: &Fs| fs.names().create(parent, name.as_deref(), new);
        self.changes.run(effects, create, move |made| match made {
            Ok((ino, inode)) => {
                let ttl =
                    if is_named { caching.attribute_time(ino, &inode) } else { Duration::ZERO };
                // The kernel counts one link off a new unnamed file.
                let (generation, attr) =
                    (generation(ino, &inode), attr(ino, &Inode { links: 1, ..inode }));
                reply.created(&ttl, &attr, generation, FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    pub fn remove(&self, name: Name, is_directory: bool, reply: ReplyEmpty) {
        self.changes.run(
            vec![name.outdated()],
            move |fs| fs.names().remove(name.parent, &name.bytes, is_directory),
            |removed| reply.answer(removed),
        );
    }

    /// `owner` is that of the whiteout, if the flags ask for one.
    pub fn rename(
        &self,
        from: Name,
        to: Name,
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
        self.changes.run(
            vec![from.outdated(), to.outdated()],
            move |fs| fs.names().rename(from.entry(), to.entry(), mode, whiteout),
            |renamed| reply.answer(renamed),
        );
    }

    /// Makes a call that gives an inode a name.
    fn add(
        &self,
        name: Name,
        call: impl Fn(&Fs, &Name) -> Result<(Ino, Inode)> + Send + 'static,
        reply: ReplyEntry,
    ) {
        let (caching, time) = (self.caching, caching::name_time(name.parent, &name.bytes));
        self.changes.run(
            vec![name.outdated()],
            move |fs| call(fs, &name),
            move |named| caching.answer_entry(reply, time, named),
        );
    }
}
