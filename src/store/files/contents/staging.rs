//! Sequential writes that wait in memory for more. That keeps files which are written at once from
//! interleaving finely, and lets small writes fill a frame. No record covers the bytes that wait.

use std::collections::BTreeMap;

use super::codec::most_tag_bytes;
use crate::disk::Buffer;
use crate::meta::schema::Ino;

/// A file that is written alongside others enters the log in runs of this size.
pub const FILE_BYTES: usize = 4 << 20;
/// A file that has come this far gets the room for a whole run at once.
const STREAM_BYTES: usize = 512 << 10;
const MOST_FILES: usize = 1024;
/// About the most that the records of one file's bytes take in the journal, once they are placed.
const RECORD_BYTES: u64 = 200;

/// The bytes of one file.
pub struct Staged {
    pub offset: u64,
    /// It comes from the pool of buffers, since fresh pages would cost more than the copy does.
    buffer: Buffer,
    len: usize,
}

impl Staged {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub fn end(&self) -> u64 {
        self.offset + self.len as u64
    }
}

pub struct Staging {
    files: BTreeMap<Ino, Staged>,
    bytes: u64,
    limit_bytes: u64,
}

impl Staging {
    pub fn new(limit_bytes: u64) -> Self {
        Staging { files: BTreeMap::new(), bytes: 0, limit_bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The most room that they can take in the log.
    pub fn room_bytes(&self) -> u64 {
        self.bytes + most_tag_bytes(self.bytes, self.files.len())
    }

    /// What their records will add to the next commit.
    pub fn record_bytes(&self) -> u64 {
        self.files.len() as u64 * RECORD_BYTES
    }

    pub fn is_over(&self, limit_bytes: u64) -> bool {
        self.bytes > limit_bytes.min(self.limit_bytes) || self.files.len() > MOST_FILES
    }

    pub fn get(&self, ino: Ino) -> Option<&Staged> {
        self.files.get(&ino)
    }

    pub fn first_file(&self) -> Option<Ino> {
        self.files.keys().next().copied()
    }

    /// Adds bytes that continue those which the file has waiting, if it has any.
    pub fn push(&mut self, ino: Ino, offset: u64, bytes: &[u8]) {
        let empty = || Staged { offset, buffer: Buffer::dirty(0), len: 0 };
        let staged = self.files.entry(ino).or_insert_with(empty);
        let len = staged.len + bytes.len();
        if len > staged.buffer.len() {
            let room =
                if len < STREAM_BYTES { len.next_power_of_two() } else { len.max(FILE_BYTES) };
            let mut larger = Buffer::dirty(room);
            larger[..staged.len].copy_from_slice(staged.bytes());
            staged.buffer = larger;
        }
        staged.buffer[staged.len..len].copy_from_slice(bytes);
        staged.len = len;
        self.bytes += bytes.len() as u64;
    }

    pub fn take(&mut self, ino: Ino) -> Option<Staged> {
        self.files.remove(&ino).inspect(|staged| self.bytes -= staged.len as u64)
    }
}
