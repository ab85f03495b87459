//! POSIX semantics on the store. Knows nothing of FUSE.
//!
//! - Each call is one update of the store, so it survives a crash whole or not at all. Work that
//!   has no bound is done in steps. Writing, copying and punching go through their range from its
//!   start. Truncating and deleting take effect at once, and leave the rest as an intent.
//! - A call that returns an inode hands out a reference to it. An inode lives while it has a name
//!   or a reference.
//! - Calls that read take the inodes of snapshots too. Calls that change refuse them.
//! - A call that lacks room fails at once with `NoSpace`, and may be made again when there is more.
//! - Permissions are the caller's to check.

mod acl;
mod attributes;
mod cache;
mod data;
mod names;
mod orphans;
mod paths;
mod retention;
mod snapshots;
mod xattrs;

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub use attributes::AttributeChange;
pub use cache::{Cache, Outdated};
pub use data::Seek;
pub use names::{NewInode, RenameMode, Whiteout};
pub use retention::Retention;
pub use snapshots::{SNAPSHOTS_NAME, Snapshots, may_lead_to_snapshots};
pub use xattrs::XattrMode;

use crate::bell::Bell;
use crate::clock;
use crate::error::{Error, Result};
use crate::meta::Changes;
use crate::meta::schema::{Ino, Inode, Time};
use crate::store::{
    Claim, Files, FrameCompaction, Intent, Intents, PatchworkJoining, SnapshotSweep, State, Store,
};
use orphans::{Orphans, Reaper};

pub const ROOT: Ino = Ino::ROOT;
pub const NAME_BYTES: usize = 255;
const DIRECTORY_BYTES: u64 = 4096;

pub struct Fs {
    store: Arc<Store>,
    pub orphans: Arc<Orphans>,
    pub intents: Intents,
    /// When the last automatic snapshot was taken, even if it has been deleted to make room.
    last_automatic_s: Mutex<Option<u64>>,
    cache: OnceLock<Arc<dyn Cache>>,
}

/// In bytes of file data.
pub struct Usage {
    pub total_bytes: u64,
    /// Counts all deleted data.
    pub free_bytes: u64,
    /// Counts the deleted data that a write would have reclaimed.
    pub available_bytes: u64,
    pub inodes: u64,
}

/// The records of an empty filesystem.
pub fn empty(uid: u32, gid: u32) -> Changes {
    Files::first_records(&Inode::new(libc::S_IFDIR | 0o755, uid, gid, ROOT))
}

impl Fs {
    pub fn new(store: Arc<Store>) -> Fs {
        let (last_automatic_s, cache) = Default::default();
        let bell = Arc::new(Bell::default());
        let orphans = Arc::new(Orphans::new(store.clone(), bell.clone()));
        let kinds: Vec<Box<dyn Intent>> = vec![
            Box::new(Reaper::new(orphans.clone())),
            Box::new(SnapshotSweep::default()),
            Box::new(FrameCompaction::default()),
            Box::new(PatchworkJoining),
        ];
        let intents = Intents::new(store.clone(), bell, kinds);
        Fs { orphans, intents, last_automatic_s, cache, store }
    }

    /// From now on, `cache` is told of the changes that its own calls do not reveal.
    pub fn attach_cache(&self, cache: Arc<dyn Cache>) {
        self.cache.get_or_init(|| cache);
    }

    /// Follows such a change, under the conditions of [`Cache::forget`].
    fn announce(&self, outdated: &Outdated) {
        if let Some(cache) = self.cache.get() {
            cache.forget(outdated);
        }
    }

    /// Makes every call that has returned durable.
    pub fn sync(&self) -> Result<()> {
        let _call = self.store.activity.begin_call();
        self.store.sync()
    }

    pub fn usage(&self) -> Result<Usage> {
        self.store.view(|state| {
            let capacity = state.capacity();
            Ok(Usage {
                total_bytes: capacity.total_bytes,
                free_bytes: capacity.total_bytes.saturating_sub(capacity.live_bytes),
                available_bytes: capacity.available_bytes,
                inodes: state.files().inode_count()?,
            })
        })
    }

    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots { fs: self }
    }

    /// Returns once all that has been deleted so far counts as deleted.
    pub fn clean_all(&self) -> Result<()> {
        self.orphans.await_forgetting();
        self.intents.finish()
    }

    /// Gives back `count` references. An inode without a name goes with its last one.
    pub fn forget(&self, ino: Ino, count: u64) -> Result<()> {
        self.orphans.forget(ino, count)
    }

    /// An update that takes the room of `claim`, and adds `record_bytes` of names and values.
    fn grow<T>(
        &self,
        claim: Claim,
        record_bytes: usize,
        change: impl Fn(&mut State) -> Result<T>,
    ) -> Result<T> {
        let _call = self.store.activity.begin_call();
        self.store.admit(claim, record_bytes, change)
    }

    /// An update that works on a full pool, since it takes no room but that of its commit.
    fn edit<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.store.check_backlog()?;
        self.store.update(change)
    }
}

fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::Posix(errno))
}

fn inode(state: &State, ino: Ino) -> Result<Inode> {
    // The C library takes ENOENT for the end of a listing, so a backup that is reading a snapshot
    // would not notice that it was deleted.
    let is_stale = ino.snapshot().is_some_and(|id| state.files().snapshots().get(id).is_none());
    let errno = if is_stale { libc::ESTALE } else { libc::ENOENT };
    state.files().find_inode(ino)?.ok_or(Error::Posix(errno))
}

fn check_live(ino: Ino) -> Result<()> {
    if ino.is_live() { Ok(()) } else { refuse(libc::EROFS) }
}

/// An inode that is about to be changed. That takes room if a snapshot has it, even to delete it.
fn changeable(state: &State, ino: Ino) -> Result<Inode> {
    check_live(ino)?;
    if state.files().is_in_snapshot(ino) && !state.can_keep() {
        return Err(Error::NoSpace);
    }
    inode(state, ino)
}

impl Time {
    pub fn now() -> Time {
        let now = clock::since_epoch();
        Time { seconds: now.as_secs() as i64, nanos: now.subsec_nanos() }
    }
}

impl Inode {
    fn new(mode: u32, uid: u32, gid: u32, parent: Ino) -> Inode {
        let (now, is_directory) = (Time::now(), mode & libc::S_IFMT == libc::S_IFDIR);
        Inode {
            mode,
            uid,
            gid,
            links: if is_directory { 2 } else { 1 },
            rdev: 0,
            size: if is_directory { DIRECTORY_BYTES } else { 0 },
            data_bytes: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            xattrs: 0,
            parent: if is_directory { parent } else { Ino(0) },
            last_position: 0,
        }
    }

    /// The type bits of the mode.
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    fn is_directory(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    fn mark_modified(&mut self) {
        self.mtime = Time::now();
        self.ctime = self.mtime;
    }

    /// Without group execute permission, the set-group-id bit grants nothing and stays.
    fn drop_privileges(&mut self) {
        let group_bit = if self.mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
        self.mode &= !(libc::S_ISUID | group_bit);
    }
}
