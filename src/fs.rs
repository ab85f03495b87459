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
mod inodes;
mod names;
mod orphans;
mod paths;
mod retention;
mod snapshots;
mod updates;
mod xattrs;

use std::sync::{Arc, OnceLock};

pub use attributes::AttributeChange;
pub use cache::{Cache, Outdated};
pub use data::{FileData, FileOffset, Seek};
pub use inodes::{NAME_BYTES, ROOT};
pub use names::{EntryName, Names, NewInode, RenameMode, Whiteout};
pub use paths::Paths;
pub use retention::Retention;
pub use snapshots::{SNAPSHOTS_NAME, Snapshots, may_lead_to_snapshots};
pub use xattrs::{XattrMode, Xattrs};

use crate::bell::Bell;
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::meta::Changes;
use crate::meta::schema::{Ino, Inode};
use crate::store::{
    Files, FragmentJoining, FrameCompaction, Intent, Intents, SnapshotSweep, Store,
};
use orphans::{Orphans, Reaper};

/// Hands each part of the filesystem what it needs.
pub struct Fs {
    store: Arc<Store>,
    pub orphans: Arc<Orphans>,
    pub intents: Intents,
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
            Box::new(FragmentJoining),
        ];
        let intents = Intents::new(store.clone(), bell, kinds);
        Fs { orphans, intents, last_automatic_s, cache, store }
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
        let Fs { store, orphans, intents, last_automatic_s, .. } = self;
        Snapshots { store, orphans, intents, last_automatic_s }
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
