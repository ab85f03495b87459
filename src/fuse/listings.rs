//! Where each listing that is under way ends.
//!
//! A listing leaves out the names that were added after it began. Otherwise a program that renames
//! each file as it is listed would never finish.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::error::Result;
use crate::fs::Fs;
use crate::meta::schema::Ino;

#[derive(Default)]
pub struct Listings {
    opened: AtomicU64,
    ends: Mutex<HashMap<u64, u64>>,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.opened.fetch_add(1, Relaxed))
    }

    pub fn close(&self, handle: FileHandle) {
        self.ends.lock().remove(&handle.0);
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
