//! POSIX semantics on the store. Knows nothing of FUSE.
//!
//! - Each call is one update of the store, so it survives a crash whole or not at all. Work that
//!   has no bound (truncating, deleting, punching) takes effect at once and is tidied up in steps.
//! - A call that returns an inode hands out a reference to it. An inode lives while it has a name
//!   or a reference.
//! - Permissions are the caller's to check.

mod attributes;
mod data;
mod names;
mod orphans;
mod paths;
mod xattrs;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

pub use attributes::AttributeChange;
pub use data::Seek;
pub use names::{NewInode, RenameMode};
pub use xattrs::XattrMode;

use crate::clock;
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Inode, Inodes, Time};
use crate::meta::{Changes, Tables};
use crate::store::{State, Store};

pub const ROOT: Ino = Ino(1);
pub const NAME_BYTES: usize = 255;
const DIRECTORY_BYTES: u64 = 4096;

pub struct Fs {
    store: Arc<Store>,
    /// Taken after the store's state.
    references: Mutex<HashMap<Ino, u64>>,
    /// Held while an orphan is cleaned up. Taken before the store's locks.
    cleaning: Mutex<()>,
    /// When a file that was still referred to last lost its last name.
    orphaned_at: Mutex<Option<Instant>>,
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
    let root = Inode::new(libc::S_IFDIR | 0o755, uid, gid, ROOT);
    let inodes = Inodes { last: ROOT.0, count: 1 };
    Changes::from([Tables::change(&ROOT, Some(&root)), Tables::change(&(), Some(&inodes))])
}

impl Fs {
    /// Finishes what the last mount left: nothing refers to its orphans any more.
    pub fn open(store: Arc<Store>) -> Result<Fs> {
        let (references, cleaning, orphaned_at) = Default::default();
        let fs = Fs { store, references, cleaning, orphaned_at };
        if fs.store.peek(State::is_running) {
            fs.clean_all_orphans()?;
        }
        Ok(fs)
    }

    /// Makes every call that has returned durable.
    pub fn sync(&self) -> Result<()> {
        self.store.note_foreground_call();
        self.store.commit()
    }

    pub fn usage(&self) -> Result<Usage> {
        if let Err(error) = self.store.shed_metadata() {
            log::debug!("the free space may be understated: {error}");
        }
        self.store.view(|state| {
            Ok(Usage {
                total_bytes: state.capacity_bytes(),
                free_bytes: state.capacity_bytes().saturating_sub(state.live_bytes()),
                available_bytes: state.available_bytes(),
                inodes: state.tables.require::<Inodes>(&())?.count,
            })
        })
    }

    /// An update that takes space: records with `record_bytes` of names and values, and
    /// `data_bytes` of file data.
    fn grow<T>(
        &self,
        record_bytes: usize,
        data_bytes: u64,
        change: impl Fn(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.update_if(|state| state.admit_data(data_bytes), record_bytes, change)
    }

    /// An update that `admit` may refuse for lack of space. Before it does, deleted data is
    /// reclaimed.
    fn update_if<T>(
        &self,
        admit: impl Fn(&State) -> Result<()>,
        record_bytes: usize,
        change: impl Fn(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.store.note_foreground_call();
        let admitted = |state: &mut State| {
            admit(state)?;
            change(state).inspect(|_| state.note_records(record_bytes))
        };
        loop {
            match self.store.update(admitted) {
                Err(Error::NoSpace) => self.await_cleaning(),
                result => return result,
            }
            if !self.store.make_room(|state| admit(state).is_ok())? {
                self.store.view(&admit)?;
            }
        }
    }
}

fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::Posix(errno))
}

fn inode(state: &State, ino: Ino) -> Result<Inode> {
    state.tables.get(&ino)?.ok_or(Error::Posix(libc::ENOENT))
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
