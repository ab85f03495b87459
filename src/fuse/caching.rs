//! How long the kernel may keep the names and attributes that it is told.
//!
//! The kernel has no `allow_root`. fuser mounts with `allow_other` and refuses the requests of
//! other users, but whatever the kernel answers from its caches never becomes a request. What the
//! kernel always does is check permission, before each step of a path and before each open, and
//! for that it fetches any attributes that have expired. So where attributes are never cached,
//! another user is refused before reaching a cached name, link or page.

use std::time::Duration;

use fuser::{ReplyAttr, ReplyEntry, ReplyStatx, StatxAttr};

use super::convert::{attr, errno, generation};
use crate::error::Result;
use crate::fs::may_lead_to_snapshots;
use crate::meta::schema::{Ino, Inode};

pub const CACHE_TIME: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caching {
    /// For a mount where the kernel alone decides who may enter.
    Everything,
    /// For a mount where the daemon decides. It covers every inode, since a working directory or
    /// a bind mount starts a path below the root.
    NoAttributes,
}

impl Caching {
    pub fn attribute_time(self, ino: Ino, inode: &Inode) -> Duration {
        // A write clears set-id bits without the kernel's knowing, so it must not cache them.
        let is_set_id =
            inode.kind() == libc::S_IFREG && inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
        let is_cached = self == Caching::Everything && !is_set_id && ino != Ino::SNAPSHOTS;
        if is_cached { CACHE_TIME } else { Duration::ZERO }
    }

    /// `name_time` is how long the name may be kept.
    pub fn answer_entry(
        self,
        reply: ReplyEntry,
        name_time: Duration,
        result: Result<(Ino, Inode)>,
    ) {
        match result {
            Ok((ino, inode)) => {
                let (time, attr) = (self.attribute_time(ino, &inode), attr(ino, &inode));
                reply.entry_with_ttls(&time, &name_time, &attr, generation(ino, &inode));
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn answer_attributes(self, reply: ReplyAttr, ino: Ino, result: Result<Inode>) {
        match result {
            Ok(inode) => reply.attr(&self.attribute_time(ino, &inode), &attr(ino, &inode)),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn answer_statx(self, reply: ReplyStatx, ino: Ino, result: Result<Inode>) {
        match result {
            Ok(inode) => {
                let attr = attr(ino, &inode);
                let with_birth = StatxAttr { btime: Some(attr.crtime), ..attr.into() };
                reply.statx(&self.attribute_time(ino, &inode), &with_birth);
            }
            Err(error) => reply.error(errno(error)),
        }
    }
}

/// Snapshots come and go without the kernel's knowing, so it must not keep their names.
pub fn name_time(parent: Ino, name: &[u8]) -> Duration {
    if may_lead_to_snapshots(parent, name) { Duration::ZERO } else { CACHE_TIME }
}

/// Inode 0 lets the kernel remember that a name is not there.
pub fn answer_absent(reply: ReplyEntry, time: Duration) {
    reply.entry(&time, &attr(Ino(0), &Inode::default()), fuser::Generation(0));
}
