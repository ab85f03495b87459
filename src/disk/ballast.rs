//! Room that a drive holds as real files, so that it is there whatever its filesystem says.
//!
//! The ballast is several files, and each also holds an inode. A write that finds the disk full
//! deletes one of them at a time, if its priority allows that. A new shard gets room only once those
//! that it may not take are whole again.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::space::SpaceTracker;
use super::{Disk, FileName, is_full};
use crate::lock::{Mutex, rank};

/// A journal, the next one, a checkpoint and their folder each need an inode.
const METADATA_FILES: usize = 4;
const SHARD_FILES: usize = 2;
/// The last file is for rows of file data, which go into the journal if their disks fail.
const ROW_FILE: usize = METADATA_FILES + SHARD_FILES;
pub(super) const FILES: usize = ROW_FILE + 1;
const FILE_ALIGNMENT_BYTES: u64 = 4096;
/// A file grows by this much at a time, which a drive can write well within its time limit.
const GROWTH_STEP_BYTES: u64 = 256 << 20;

/// What a drive is to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BallastSize {
    pub metadata_bytes: u64,
    /// At most two.
    pub shards: u64,
    pub shard_bytes: u64,
    /// For rows in flight. No shard is refused for lack of this.
    pub row_bytes: u64,
}

/// Which of the ballast a file may take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    /// None of it: the file holds new data, or makes the pool larger.
    Growth,
    /// The shards: the file is part of work that gives back more room than it takes.
    Recovery,
    /// All of it.
    Metadata,
}

impl Priority {
    /// The files that it may take.
    fn files(self) -> Range<usize> {
        match self {
            Priority::Growth => ROW_FILE..ROW_FILE,
            Priority::Recovery => METADATA_FILES..ROW_FILE,
            Priority::Metadata => 0..FILES,
        }
    }
}

impl BallastSize {
    fn file_bytes(&self, file: usize) -> u64 {
        match file.checked_sub(METADATA_FILES) {
            None => (self.metadata_bytes.div_ceil(METADATA_FILES as u64))
                .next_multiple_of(FILE_ALIGNMENT_BYTES),
            Some(SHARD_FILES) => self.row_bytes,
            Some(shard) if (shard as u64) < self.shards => self.shard_bytes,
            Some(_) => 0,
        }
    }
}

#[derive(Default)]
pub struct Ballast {
    wanted: Mutex<BallastSize>,
    /// Held while files change.
    changing: Mutex<(), rank::Ballast>,
    file_bytes: [AtomicU64; FILES],
    draws: AtomicU64,
}

impl Ballast {
    fn sum(&self, files: Range<usize>) -> u64 {
        self.file_bytes[files].iter().map(|bytes| bytes.load(SeqCst)).sum()
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.sum(0..METADATA_FILES)
    }

    pub fn shard_bytes(&self) -> u64 {
        self.sum(METADATA_FILES..ROW_FILE)
    }

    pub fn row_bytes(&self) -> u64 {
        self.sum(ROW_FILE..FILES)
    }

    /// The files for shards and for rows. They make way as the disk fills, so plans count them as free.
    pub fn lent_bytes(&self) -> u64 {
        self.sum(METADATA_FILES..FILES)
    }

    /// How many files the metadata has had to take.
    pub fn draws(&self) -> u64 {
        self.draws.load(SeqCst)
    }

    pub fn wanted(&self) -> BallastSize {
        *self.wanted.lock()
    }

    /// Takes effect at the next `restore`.
    pub fn want(&self, size: BallastSize) {
        *self.wanted.lock() = size;
    }

    pub fn is_whole(&self) -> bool {
        let wanted = self.wanted();
        (0..FILES).all(|file| self.file_bytes[file].load(SeqCst) == wanted.file_bytes(file))
    }

    pub fn has_excess(&self) -> bool {
        let wanted = self.wanted();
        (0..FILES).any(|file| self.file_bytes[file].load(SeqCst) > wanted.file_bytes(file))
    }

    pub(super) fn read_sizes(&self, disk: &dyn Disk) {
        let _changing = self.changing.lock();
        for (file, bytes) in (0..).zip(&self.file_bytes) {
            bytes.store(disk.len(FileName::Ballast(file)).unwrap_or(0), SeqCst);
        }
    }

    fn resize(&self, disk: &dyn Disk, file: usize, bytes: u64) -> io::Result<()> {
        let name = FileName::Ballast(file as u8);
        match if bytes == 0 { disk.delete(name) } else { disk.hold(name, bytes) } {
            Err(error) if bytes > 0 || error.kind() != ErrorKind::NotFound => return Err(error),
            _ => self.file_bytes[file].store(bytes, SeqCst),
        }
        Ok(())
    }

    /// Cuts every file down to its wanted size, and grows those that `priority` may not take.
    pub(super) fn restore(
        &self,
        disk: &dyn Disk,
        space: &SpaceTracker,
        priority: Priority,
    ) -> io::Result<()> {
        let (_changing, wanted) = (self.changing.lock(), self.wanted());
        let sizes = |file: usize| (self.file_bytes[file].load(SeqCst), wanted.file_bytes(file));
        for file in 0..FILES {
            let (held_bytes, wanted_bytes) = sizes(file);
            if held_bytes > wanted_bytes {
                self.resize(disk, file, wanted_bytes)?;
            }
        }
        for file in 0..priority.files().start {
            let (held_bytes, wanted_bytes) = sizes(file);
            if held_bytes < wanted_bytes {
                let growth_bytes = match file < METADATA_FILES {
                    true => GROWTH_STEP_BYTES.min(wanted_bytes - held_bytes),
                    false => wanted_bytes - held_bytes,
                };
                while let Err(error) = self.resize(disk, file, held_bytes + growth_bytes) {
                    // The metadata's files come first, and may take the room of the shards' files.
                    let may_take = is_full(&error) && file < METADATA_FILES;
                    if !may_take || !self.drop_one(disk, Priority::Recovery) {
                        return Err(error);
                    }
                }
                space.redeem(0, growth_bytes);
            }
        }
        let (held_bytes, wanted_bytes) = sizes(ROW_FILE);
        if held_bytes < wanted_bytes && self.resize(disk, ROW_FILE, wanted_bytes).is_ok() {
            space.redeem(0, wanted_bytes - held_bytes);
        }
        Ok(())
    }

    /// Deletes one file that `priority` may take. False if none is left.
    pub(super) fn draw(&self, disk: &dyn Disk, priority: Priority) -> bool {
        let _changing = self.changing.lock();
        self.drop_one(disk, priority)
    }

    fn drop_one(&self, disk: &dyn Disk, priority: Priority) -> bool {
        let is_held = |file: &usize| self.file_bytes[*file].load(SeqCst) > 0;
        let file = priority.files().find(is_held);
        let is_drawn = file.is_some_and(|file| self.resize(disk, file, 0).is_ok());
        if is_drawn {
            // Some filesystems free a file's room only once its deletion is durable.
            disk.sync_deletions().ok();
            self.draws.fetch_add(u64::from(priority == Priority::Metadata), SeqCst);
        }
        is_drawn
    }
}
