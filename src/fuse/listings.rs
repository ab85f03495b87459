//! Where each listing that is under way ends.
//!
//! A listing leaves out the names that were added after it began. Otherwise a program that renames
//! each file as it is listed would never finish.
//!
//! The kernel caches a listing until the directory changes. Only one handle of a directory at a time
//! may fill that cache, since an older listing could otherwise finish a newer one, and cut it short.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, FopenFlags};
use parking_lot::Mutex;

use crate::error::Result;
use crate::fs::Fs;
use crate::meta::schema::Ino;

#[derive(Default)]
pub struct Listings {
    opened: AtomicU64,
    ends: Mutex<HashMap<u64, u64>>,
    /// The handle that may use the kernel's cache, for each directory that has one.
    caching: Mutex<HashMap<Ino, u64>>,
}

impl Listings {
    pub fn open(&self, directory: Ino) -> (FileHandle, FopenFlags) {
        let handle = self.opened.fetch_add(1, Relaxed);
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        let is_only = *self.caching.lock().entry(directory).or_insert(handle) == handle;
        flags.set(FopenFlags::FOPEN_CACHE_DIR, is_only && directory != Ino::SNAPSHOTS);
        (FileHandle(handle), flags)
    }

    pub fn close(&self, directory: Ino, handle: FileHandle) {
        self.ends.lock().remove(&handle.0);
        let mut caching = self.caching.lock();
        if caching.get(&directory) == Some(&handle.0) {
            caching.remove(&directory);
        }
    }

    /// The last position to list. Starting from position 0 begins a new listing.
    pub fn end(&self, fs: &Fs, directory: Ino, handle: FileHandle, after: u64) -> Result<u64> {
        if let Some(end) = self.ends.lock().get(&handle.0).filter(|_| after > 0) {
            return Ok(*end);
        }
        let end = fs.last_position(directory)?;
        self.ends.lock().insert(handle.0, end);
        Ok(end)
    }
}
