//! POSIX semantics on the store. Knows nothing of FUSE.
//!
//! - Each call is one update of the store, so it survives a crash whole or not at all. Work that
//!   has no bound is done in steps. Writing, copying and punching go through their range from its
//!   start. Truncating and deleting take effect at once, and leave the rest as an intent.
//! - A call that returns an inode hands out a reference to it. An inode lives while it has a name
//!   or a reference.
//! - Calls that read take the inodes of snapshots too. Calls that change refuse them.
//! - A call that lacks room fails at once with `NoSpace`, and may be made again when there is more.
//!   So may one that is over a quota, or that meets a [`Transaction`].
//! - Permissions are the caller's to check.

mod acl;
mod attributes;
mod cache;
mod data;
mod difference;
mod holds;
mod inodes;
mod marks;
mod names;
mod orphans;
mod patch;
mod paths;
mod quotas;
mod retention;
mod snapshots;
mod token;
mod transaction;
mod updates;
mod xattrs;

use std::sync::{Arc, OnceLock};

pub use attributes::AttributeChange;
pub use cache::{Cache, Outdated};
pub use data::{FileData, FileOffset, Seek};
pub use difference::{Attributes, Change, Difference, Source, View};
pub use holds::Hold;
pub use inodes::{NAME_BYTES, ROOT};
pub use names::{EntryName, Names, NewInode, RenameMode, Whiteout};
pub use paths::{FolderNames, Paths};
pub use quotas::Quotas;
pub use retention::{Retention, name_for};
pub use snapshots::{
    Listed, REPLICA_PREFIX, SNAPSHOTS_NAME, Snapshots, check_name as check_snapshot_name,
    may_lead_to_snapshots,
};
pub use token::Token;
pub use transaction::Transaction;
pub use xattrs::{XattrMode, Xattrs};

use crate::bell::Bell;
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::meta::Changes;
use crate::meta::schema::{Ino, Inode};
use crate::store::{
    Files, FragmentJoining, FrameCompaction, Intent, Intents, SnapshotSweep, Store,
};
use holds::Holds;
use orphans::{Orphans, Reaper};

/// What an empty file is taken to cost, for the count of free inodes.
const INODE_BYTES: u64 = 512;

/// Hands each part of the filesystem what it needs.
pub struct Fs {
    store: Arc<Store>,
    pub orphans: Arc<Orphans>,
    pub intents: Intents,
    holds: Arc<Holds>,
    /// When the last automatic snapshot was taken, even if it has been deleted to make room.
    last_automatic_s: Mutex<Option<u64>, rank::AutomaticSnapshot>,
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
    pub free_inodes: u64,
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
        let holds = Arc::new(Holds::default());
        // Each kind can leave work for those after it.
        let kinds: Vec<Box<dyn Intent>> = vec![
            Box::new(transaction::Undoing::new(holds.clone(), orphans.clone())),
            Box::new(marks::Marker),
            Box::new(quotas::Tallying),
            Box::new(Reaper::new(orphans.clone())),
            Box::new(SnapshotSweep::default()),
            Box::new(FrameCompaction::default()),
            Box::new(FragmentJoining),
        ];
        let intents = Intents::new(store.clone(), bell, kinds);
        Fs { orphans, intents, holds, last_automatic_s, cache, store }
    }

    /// From now on, `cache` is told of the changes that its own calls do not reveal.
    pub fn attach_cache(&self, cache: Arc<dyn Cache>) {
        self.cache.get_or_init(|| cache);
    }

    /// Makes every call that has returned durable.
    pub fn sync(&self) -> Result<()> {
        let _call = self.store.activity.begin_call();
        self.store.sync()
    }

    /// What `df` shows for the place of `ino`.
    pub fn usage(&self, ino: Ino) -> Result<Usage> {
        self.store.view(|state| {
            let capacity = state.capacity();
            let mut usage = Usage {
                total_bytes: capacity.total_bytes,
                free_bytes: capacity.total_bytes.saturating_sub(capacity.live_bytes),
                available_bytes: capacity.available_bytes,
                inodes: state.files().inode_count()?,
                free_inodes: capacity.available_bytes / INODE_BYTES,
            };
            quotas::limit_usage(state, ino, &mut usage).map(|()| usage)
        })
    }

    pub fn quotas(&self) -> Quotas<'_> {
        Quotas { store: &self.store, intents: &self.intents }
    }

    pub fn names(&self) -> Names<'_> {
        Names {
            store: &self.store,
            orphans: &self.orphans,
            cache: self.cache.get().map(Arc::as_ref),
        }
    }

    pub fn data(&self) -> FileData<'_> {
        FileData { store: &self.store, orphans: &self.orphans }
    }

    pub fn xattrs(&self) -> Xattrs<'_> {
        Xattrs { store: &self.store }
    }

    pub fn paths(&self) -> Paths<'_> {
        Paths { store: &self.store }
    }

    pub fn snapshots(&self) -> Snapshots<'_> {
        let Fs { store, orphans, intents, holds, last_automatic_s, .. } = self;
        Snapshots { store, orphans, intents, holds, last_automatic_s }
    }

    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.store.view(|state| inodes::inode(state, ino))
    }

    /// Works on a full pool, since it takes next to no space.
    pub fn change_attributes(&self, ino: Ino, change: AttributeChange) -> Result<Inode> {
        if let Some(size) = change.size {
            self.orphans.clear_before_growth(ino, size)?;
        }
        updates::edit(&self.store, |state| change.apply(state, &self.orphans, ino))
    }

    /// Gives an inode exactly these of the flags that `chattr` sets.
    pub fn set_flags(&self, ino: Ino, flags: u8) -> Result<()> {
        self.store.check_takes_version_3("its files can have flags")?;
        updates::edit(&self.store, |state| attributes::set_flags(state, ino, flags))
    }

    /// Whether any inode may have such flags.
    pub fn may_have_flags(&self) -> bool {
        self.store.peek(|state| state.files().had_marks().is_some_and(|it| it.had_flags))
    }

    /// Returns when a call that was `Busy` is worth making again.
    pub fn await_turn(&self) -> Result<()> {
        transaction::await_turn(self)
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
}
