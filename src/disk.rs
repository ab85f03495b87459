//! Disks: the narrow interface that all I/O goes through, and what is written on each.
//!
//! A [`Disk`] is a plain, blocking store of files: a directory, or a prefix of an S3 bucket. A
//! [`Drive`] puts queues, a time limit and a condition in front of one, and the [`Array`] finds a
//! pool's drives by their labels. Of a disk, the store is handed only [`Shards`] and the metadata
//! only [`Logs`]. Both write through a [`FileWriter`].

mod address;
mod array;
mod ballast;
pub mod block;
pub mod bucket;
mod buffer;
mod capabilities;
mod completion;
mod directory;
mod drive;
mod fence;
pub mod label;
mod label_summary;
mod lanes;
mod latency;
mod places;
mod quorum;
mod s3;
mod search;
mod space;
mod takeover;
#[cfg(test)]
mod tests;
mod writer;

use std::hash::{BuildHasher, RandomState};
use std::io::{self, IoSlice};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

pub use address::{Address, DEFAULT_SIZE_BYTES, endpoint_domain, is_bucket, is_same_place};
pub use array::{Array, Overrides};
pub use ballast::{BallastSize, Priority};
pub use buffer::Buffer;
pub use capabilities::Capabilities;
pub use completion::Completion;
pub use drive::Drive;
pub use label_summary::LabelSummary;
pub use lanes::Lane;
pub use latency::{READING_FLOOR, Verdict, has_time_to_stand_in};
pub use places::Places;
pub use quorum::Voters;
pub use writer::{FileWriter, Reservation};

use crate::report::BucketTraffic;

const LOCK_FILE: &str = "ebbfs.lock";

/// A disk's number in its pool. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardName {
    /// The segment that holds this data shard, or the first segment of this parity's stripe.
    pub segment: u64,
    /// Unique in the pool for ever, so no two contents share a name.
    pub id: u64,
    pub parity: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileName {
    Label,
    /// Says which mount may write the disk.
    Owner,
    /// Holds room for later.
    Ballast(u8),
    /// A journal or a checkpoint.
    Log(u64),
    Shard(ShardName),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Folder {
    Root,
    Log,
    Shards(u8),
}

impl Folder {
    fn path(self) -> String {
        match self {
            Folder::Root => ".".into(),
            Folder::Log => "log".into(),
            Folder::Shards(number) => format!("shards/{number:02x}"),
        }
    }
}

impl FileName {
    pub fn folder(self) -> Folder {
        match self {
            FileName::Label | FileName::Owner | FileName::Ballast(_) => Folder::Root,
            FileName::Log(_) => Folder::Log,
            FileName::Shard(shard) => Folder::Shards((shard.segment >> 12) as u8),
        }
    }

    /// The path below the disk's directory.
    pub fn path(self) -> String {
        match self {
            FileName::Label => "ebbfs.label".into(),
            FileName::Owner => "ebbfs.owner".into(),
            FileName::Ballast(number) => format!("ebbfs.reserve.{number}"),
            FileName::Log(id) => format!("log/{id:016x}.log"),
            FileName::Shard(ShardName { segment, id, parity }) => {
                let kind = if parity { "parity" } else { "data" };
                format!("{}/{segment:016x}-{id:016x}.{kind}", self.folder().path())
            }
        }
    }

    /// The inverse of [`Self::path`], for logs and shards. `None` for a file that ebbfs did not name.
    fn parse(folder: Folder, file: &str) -> Option<Self> {
        Self::from_file(file).filter(|name| name.path() == format!("{}/{file}", folder.path()))
    }

    /// The log or the shard that a name without its folder stands for, however it is spelled.
    fn from_file(file: &str) -> Option<Self> {
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        Some(match file.split_once('.')? {
            (id, "log") => FileName::Log(hex(id)?),
            (ids, kind) => {
                let (segment, id) = ids.split_once('-')?;
                let (segment, id, parity) = (hex(segment)?, hex(id)?, kind == "parity");
                FileName::Shard(ShardName { segment, id, parity })
            }
        })
    }
}

/// What a disk's filesystem says of itself. It may lag, or leave out a quota.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// Disks with the same device share their space.
    pub device: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// `None` if the filesystem has no limit on files.
    pub free_files: Option<u64>,
}

/// What is at a disk's path, whether or not the disk is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sighting {
    /// Where the filesystem that now holds the path is mounted.
    pub mount_point: PathBuf,
    /// The path still has a pool's shards or logs below it.
    pub has_remains: bool,
}

pub trait ReadFiles: Send + Sync {
    /// Fills all of `buffer`, or fails.
    fn read(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn len(&self, name: FileName) -> io::Result<u64>;
    fn list(&self, folder: Folder) -> io::Result<Vec<FileName>>;
}

/// What the store needs of a disk.
pub trait Shards: ReadFiles {
    /// The folders that may hold shards.
    fn shard_folders(&self) -> io::Result<Vec<Folder>>;
    /// Reads as much as it can without blocking, and returns how much that is.
    fn read_cached(&self, _name: FileName, _offset: u64, _buffer: &mut [u8]) -> usize {
        0
    }
    /// Notes, without blocking, that a `prefetch` of these bytes has been queued.
    fn expect(&self, _name: FileName, _bytes: Range<u64>) {}
    /// A hint that these bytes of the file are about to be read.
    fn prefetch(&self, _name: FileName, _bytes: Range<u64>) {}
    /// Makes the next read of the file come from the medium.
    fn uncache(&self, _name: FileName) {}
}

/// What the journal and the checkpoints need of a disk.
pub trait Logs: ReadFiles {
    /// Makes the first `bytes` of a log durable, and frees the room of the rest if it can.
    fn truncate(&self, log: FileName, bytes: u64) -> io::Result<()>;
    /// Keeps another mount from adding to a log, where it does not read the owner after each sync.
    fn seal(&self, _log: FileName) -> io::Result<()> {
        Ok(())
    }
}

/// Only a drive calls these, for its writers, its ballast and its deletions.
pub trait WriteFiles {
    /// Starts a file that does not exist yet.
    fn create(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>>;
    /// Opens an existing file for writing: the label, the owner, or a shard that is not complete.
    fn reopen(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>>;
    /// Makes a file take exactly `bytes` of real room. It keeps its old size if that fails.
    fn hold(&self, name: FileName, bytes: u64) -> io::Result<()>;
    fn delete(&self, name: FileName) -> io::Result<()>;
    /// Makes earlier deletions durable, and their room free.
    fn sync_deletions(&self) -> io::Result<()>;
}

/// What a drive needs to keep a disk in service.
pub trait Disk: Shards + Logs + WriteFiles {
    fn capabilities(&self) -> Capabilities;
    /// Fails once this is no longer the labelled disk that was opened.
    fn probe(&self) -> io::Result<Space>;
    /// Makes the next probe look at the disk, where probes rely on what they last saw.
    fn doubt(&self) {}
    /// Makes the next probe try a write, where only a refused one has shown that the disk is full.
    fn expect_room(&self) {}
    /// Keeps other processes from writing the disk. Fails with `WouldBlock` if one already does.
    fn lock(&self) -> io::Result<()> {
        Ok(())
    }
    /// Closes every descriptor, and so drops the lock. Reads go on working, and keep none open.
    fn release(&self) {}
    /// Whether a disk that failed its probe still exists under another path.
    fn has_moved(&self) -> bool {
        false
    }
    /// When a file last changed, if that can be told without reading it.
    fn stamp(&self, _name: FileName) -> Option<SystemTime> {
        None
    }
    /// Reads a block from the medium, which shows how quickly that answers.
    fn touch(&self) -> io::Result<()> {
        Ok(())
    }
}

pub trait DiskFile: Send + Sync {
    /// Sets room aside for the first `bytes` of the file, and leaves its length as it is. Returns
    /// false if the filesystem cannot promise room.
    fn reserve(&self, bytes: u64) -> io::Result<bool>;
    /// Writes `parts` one after another.
    fn write(&self, offset: u64, parts: &[IoSlice]) -> io::Result<()>;
    /// Waits until the medium has been sent all that was written, which leaves `sync` only the
    /// flush. An error counts as a failed sync.
    fn write_out(&self) -> io::Result<()> {
        Ok(())
    }
    /// Succeeds only if the bytes and the file's name are durable on the labelled disk.
    fn sync(&self) -> io::Result<()>;
}

/// Turns paths into disks.
pub trait Backend: Send + Sync {
    /// Opens a disk that has a label file, changing nothing.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>>;
    /// Gives a place without a label an empty label file, and opens it.
    fn claim(&self, path: &Path) -> io::Result<Arc<dyn Disk>>;
    fn sighting(&self, path: &Path) -> io::Result<Sighting>;
    /// What this process has asked of the bucket at `path`. `None` for a directory.
    fn traffic(&self, _path: &Path) -> Option<BucketTraffic> {
        None
    }
    /// False runs all I/O on the calling thread, which makes a simulation repeatable.
    fn threaded(&self) -> bool {
        true
    }
    fn new_pool_id(&self) -> label::PoolId {
        // The standard library keys its hashes from the system's random source.
        let [high, low] = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
        label::PoolId(high << 64 | low)
    }
}

/// Whether an error says that a disk, or a quota on it, is full.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT))
}
