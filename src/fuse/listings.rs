//! The listings that are under way.
//!
//! A listing leaves out the names that were added after it began. Otherwise a program that renames
//! each file as it is listed would never finish.
//!
//! The kernel caches a listing until the directory changes. Only one handle of a directory at a time
//! may fill that cache, since an older listing could otherwise finish a newer one, and cut it short.
//!
//! To open a directory by its handle, the kernel looks for each ancestor in the listing of the next.
//! It opens those with no flag at all, which no program's `opendir` does. In such a listing of the
//! root, the hidden directory of snapshots takes the place of `..`.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, FopenFlags, OpenFlags, ReplyDirectory, ReplyDirectoryPlus};

use super::caching::{self, Caching};
use super::convert::{attr, errno, file_type, generation};
use super::numbers::node_of;
use crate::error::Result;
use crate::fs::Fs;
use crate::lock::Mutex;
use crate::meta::schema::{Entry, Ino, Inode};

/// Marks the handle of a listing that shows the directory of snapshots.
const SHOWS_SNAPSHOTS: u64 = 1 << 63;

pub struct Listings {
    fs: Arc<Fs>,
    caching: Caching,
    opened: AtomicU64,
    ends: Mutex<HashMap<u64, u64>>,
    /// The handle that may use the kernel's cache, for each directory that has one.
    cache_users: Mutex<HashMap<Ino, u64>>,
}

/// Where a listing goes on. Position 0 begins a new one.
#[derive(Clone, Copy)]
pub struct Cursor {
    pub directory: Ino,
    pub handle: FileHandle,
    pub after: u64,
}

/// What one handle lists.
struct View {
    last_position: u64,
    in_place_of_parent: Option<(Entry, Inode)>,
}

impl Listings {
    pub fn new(fs: Arc<Fs>, caching: Caching) -> Listings {
        let (opened, ends, cache_users) = Default::default();
        Listings { fs, caching, opened, ends, cache_users }
    }

    pub fn open(&self, directory: Ino, open_flags: OpenFlags) -> (FileHandle, FopenFlags) {
        let handle = self.opened.fetch_add(1, Relaxed);
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        if directory == Ino::ROOT && open_flags.0 == 0 {
            return (FileHandle(handle | SHOWS_SNAPSHOTS), flags);
        }
        let is_only = *self.cache_users.lock().entry(directory).or_insert(handle) == handle;
        flags.set(FopenFlags::FOPEN_CACHE_DIR, is_only && directory != Ino::SNAPSHOTS);
        (FileHandle(handle), flags)
    }

    pub fn close(&self, directory: Ino, handle: FileHandle) {
        self.ends.lock().remove(&handle.0);
        let mut cache_users = self.cache_users.lock();
        if cache_users.get(&directory) == Some(&handle.0) {
            cache_users.remove(&directory);
        }
    }

    pub fn list(&self, cursor: Cursor, mut reply: ReplyDirectory) {
        let listed = self.view(cursor).and_then(|view| {
            self.fs.names().list(cursor.directory, cursor.after, |position, entry| {
                let entry = view.substitute(entry).map_or(entry, |(entry, _)| entry);
                let (name, kind) = (OsStr::from_bytes(&entry.name), file_type(entry.kind));
                position <= view.last_position
                    && !reply.add(node_of(entry.ino), position, kind, name)
            })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn list_with_attributes(&self, cursor: Cursor, mut reply: ReplyDirectoryPlus) {
        let listed = self.view(cursor).and_then(|view| {
            self.fs.names().list_with_attributes(
                cursor.directory,
                cursor.after,
                |position, entry, inode| {
                    let (entry, inode) = view.substitute(entry).unwrap_or((entry, inode));
                    let (name, attr) = (OsStr::from_bytes(&entry.name), attr(entry.ino, inode));
                    let ttl = self.caching.attribute_time(entry.ino, inode);
                    let ttl = ttl.min(caching::name_time(cursor.directory, &entry.name));
                    let generation = generation(entry.ino, inode);
                    position <= view.last_position
                        && !reply.add(attr.ino, position, name, &ttl, &attr, generation)
                },
            )
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn view(&self, Cursor { directory, handle, after }: Cursor) -> Result<View> {
        let known = self.ends.lock().get(&handle.0).copied().filter(|_| after > 0);
        let last_position = known.map_or_else(|| self.fs.names().last_position(directory), Ok)?;
        self.ends.lock().insert(handle.0, last_position);
        let in_place_of_parent = match handle.0 & SHOWS_SNAPSHOTS {
            0 => None,
            _ => self.fs.snapshots().directory()?,
        };
        Ok(View { last_position, in_place_of_parent })
    }
}

impl View {
    fn substitute(&self, entry: &Entry) -> Option<(&Entry, &Inode)> {
        let substitute = self.in_place_of_parent.as_ref().filter(|_| entry.name == b"..");
        substitute.map(|(entry, inode)| (entry, inode))
    }
}
