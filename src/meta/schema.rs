//! Every kind of record. This module is the stored format: docs/format.md spells it out.
//!
//! A key is the record's tag followed by its fields, integers in big-endian order. A released
//! record never changes; new facts get a new tag, and tags that a release does not know are kept.
//! A record that an earlier release must not overlook also gets a line in `versions.rs`.

mod monitoring;
mod notes;
mod version_2;
mod version_3;
mod versions;

use std::collections::BTreeMap;
use std::num::NonZero;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use monitoring::*;
pub use notes::*;
pub use version_2::*;
pub use version_3::*;
pub use versions::versions_after;

use crate::clock::Calendar;
use crate::disk::DiskId;

pub trait Record: Serialize + DeserializeOwned {
    const TAG: u8;
    type Key: Key;
}

/// The part of the store that owns a record. Each part has tables of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Catalog,
    Tails,
    Extents,
    References,
    Shared,
    Layers,
    Files,
    Versions,
    Snapshots,
    Quotas,
    /// The tuner's and the upkeep's records, and those of tags that this release does not know.
    Notes,
}

impl Family {
    pub fn of(key: &[u8]) -> Family {
        match key.first() {
            Some(0x01..=0x13) => Family::Catalog,
            Some(0x14) => Family::Tails,
            Some(0x15..=0x16) => Family::Extents,
            Some(0x17) => Family::References,
            Some(0x18..=0x1b) => Family::Shared,
            Some(0x20..=0x2b) => Family::Files,
            Some(0x40..=0x41 | 0x44..=0x45) => Family::Snapshots,
            Some(0x42) => Family::Versions,
            Some(0x43) => Family::Layers,
            Some(0x60..=0x62) => Family::Quotas,
            _ => Family::Notes,
        }
    }
}

pub trait Key: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(bytes: &mut &[u8]) -> Option<Self>;
    /// The least and the greatest key.
    fn limits() -> (Self, Self);
}

impl Key for () {
    fn write(&self, _: &mut Vec<u8>) {}
    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
    fn limits() -> (Self, Self) {
        ((), ())
    }
}

impl Key for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.to_be_bytes());
    }
    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some(u64::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?))
    }
    fn limits() -> (Self, Self) {
        (0, u64::MAX)
    }
}

/// A name of at most 255 bytes, which ends the key.
impl Key for Vec<u8> {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self);
    }
    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some(std::mem::take(bytes).to_vec())
    }
    fn limits() -> (Self, Self) {
        (Vec::new(), vec![0xff; 256])
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }
    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::read(bytes)?, B::read(bytes)?))
    }
    fn limits() -> (Self, Self) {
        let (a, b) = (A::limits(), B::limits());
        ((a.0, b.0), (a.1, b.1))
    }
}

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl Key for $name {
            fn write(&self, out: &mut Vec<u8>) {
                self.0.write(out);
            }
            fn read(bytes: &mut &[u8]) -> Option<Self> {
                u64::read(bytes).map($name)
            }
            fn limits() -> (Self, Self) {
                ($name(0), $name(u64::MAX))
            }
        }
    )*};
}

ids! {
    /// An inode number. Never reused.
    Ino,
    /// The data of a stripe as it is first written. It keeps this id through every merge and split.
    SegmentId,
    GroupId,
    CodeId,
    /// Rises with each snapshot, from 1.
    SnapshotId
}

macro_rules! records {
    ($($tag:literal $record:ident: $key:ty),*) => {$(
        impl Record for $record {
            const TAG: u8 = $tag;
            type Key = $key;
        }
    )*};
}

records! {
    0x01 Layout: (),
    0x02 StoredCode: CodeId,
    0x03 Roster: (),
    0x04 Totals: (),
    0x05 Startup: (),
    0x06 MountPoint: u64,
    0x07 Link: (),
    0x09 FirstRungChanged: (),
    0x0b Swaps: (),
    0x10 Group: GroupId,
    0x11 Vacancy: GroupId,
    0x12 Segment: SegmentId,
    0x13 Fill: SegmentId,
    0x14 Tail: (SegmentId, u64),
    0x15 Extent: (Ino, u64),
    0x16 Owner: (SegmentId, u64),
    0x17 Reference: (Ino, u64),
    0x18 Share: ((), u64),
    0x19 Frame: u64,
    0x1a Sparse: u64,
    0x1b SharedTotals: (),
    0x20 Inodes: (),
    0x21 Inode: Ino,
    0x22 Name: (Ino, Vec<u8>),
    0x23 Entry: (Ino, u64),
    0x24 Target: Ino,
    0x25 Xattr: (Ino, Vec<u8>),
    0x26 Orphan: Ino,
    0x27 Acl: (Ino, u64),
    0x28 NamedXattr: (Ino, Vec<u8>),
    0x29 HadMarks: (),
    0x2a Marking: Ino,
    0x2b Excluded: Ino,
    0x30 Tuning: (),
    0x31 DiskRate: u64,
    0x32 Traffic: (),
    0x33 EventRecord: u64,
    0x34 Scrub: (),
    0x35 Calendar: (),
    0x36 Speeds: (),
    0x37 TunerMode: (),
    0x38 DriveFacts: u64,
    0x39 SavedSettings: (),
    0x3a Replications: (),
    0x3c LadderChoice: (),
    0x3d HadAlternatives: (),
    0x3f TagScrub: (),
    0x40 Snapshot: SnapshotId,
    0x41 SnapshotTotals: (),
    0x42 Kept: Vec<u8>,
    0x43 Past: ((Ino, SnapshotId), u64),
    0x44 Origin: SnapshotId,
    0x45 Transaction: (),
    0x60 Quota: Account,
    0x61 Used: Account,
    0x62 Tally: ()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    pub construction: String,
    /// Blocks in one sub-symbol of a cell. A cell has α sub-symbols.
    pub sub_blocks: u64,
    /// Cells in a shard.
    pub rows: u64,
    pub ladder: Vec<CodeId>,
}

/// The pool has had another first rung, so its segments may differ in width, and stripes of one
/// segment in their code.
#[derive(Debug, Serialize, Deserialize)]
pub struct FirstRungChanged;

/// The pool has had a ladder on which several rungs have the same k.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct HadAlternatives;

/// A code in full, so that reading a stripe never depends on how the code was derived.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredCode {
    pub k: u64,
    pub r: u64,
    pub alpha: u64,
    #[serde(with = "serde_bytes")]
    pub parity_matrix: Vec<u8>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Roster {
    pub next_id: u32,
    pub members: BTreeMap<DiskId, Member>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    /// Where it was last seen. Only its label says which disk a directory is.
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    pub domain: Option<String>,
    pub added_s: u64,
    pub draining: bool,
    /// Shards found damaged on it.
    pub errors: u64,
}

/// Where the filesystem that holds a disk is mounted, keyed by the disk's id. While nothing is
/// mounted there, the disk is late rather than deleted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MountPoint(#[serde(with = "serde_bytes")] pub Vec<u8>);

/// The disks whose drives are being swapped. A release that overlooks it takes an offline disk back,
/// and drains a replaced one as if it were being removed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Swaps {
    /// When each was taken offline, on the pool's clock.
    pub offline: BTreeMap<DiskId, u64>,
    /// The disk that takes the place of each.
    pub replacements: BTreeMap<DiskId, DiskId>,
}

pub type LinkId = [u8; 16];

/// A commit's place in the history of an authenticated pool. Each commit replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub number: u64,
    /// Drawn at random, so it differs for a commit that is written again.
    pub id: LinkId,
    /// `None` in the first commit that has a link.
    pub previous: Option<LinkId>,
}

/// Sums over all groups and segments, kept in step so that nothing has to scan for them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// For shards, segments and groups alike.
    pub next_id: u64,
    pub live_bytes: u64,
    pub segments: u64,
    pub groups: u64,
    pub stripes: BTreeMap<CodeId, u64>,
    pub shards: BTreeMap<DiskId, u64>,
    /// Shards that are damaged or on no disk.
    pub unsound_shards: u64,
}

/// What a clean stop leaves for the next mount, which clears it before it writes a shard.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Startup {
    /// The segment to go on filling.
    pub resume: Option<SegmentId>,
    /// Disks whose files have yet to be compared with the records.
    pub unaudited: Vec<DiskId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Group {
    /// Disks that an earlier release kept for the group's parities. New groups have none.
    pub parity_disks: Vec<DiskId>,
    pub written_s: u64,
    /// In the order of their slots.
    pub stripes: Vec<Stripe>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stripe {
    /// The place in the group of its first segment. The others follow.
    pub slot: usize,
    pub code: CodeId,
    pub segments: Vec<SegmentId>,
    /// The data shards of each segment in turn, then the parities.
    pub shards: Vec<Shard>,
    /// The k of its code over the number of its segments. It is not stored: the catalog sets it in
    /// every group that it reads.
    #[serde(skip)]
    pub segment_width: Option<NonZero<usize>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub id: u64,
    /// `None` if the pool had too few disks to write it.
    pub disk: Option<DiskId>,
    pub damaged: bool,
}

/// The group has a free slot for new data.
#[derive(Debug, Serialize, Deserialize)]
pub struct Vacancy;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Segment {
    pub group: GroupId,
    pub live_bytes: u64,
}

/// Present until every row of a segment is durable on all its shards.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fill {
    /// Rows that are durable on the shards. Later bytes are `Tail` records.
    pub rows: u64,
    /// Shards whose writes failed.
    pub lost: Vec<usize>,
}

/// Bytes of a segment, from the offset in the key, that are not on its shards yet.
#[derive(Debug, Serialize, Deserialize)]
pub struct Tail(#[serde(with = "serde_bytes")] pub Vec<u8>);

/// Where a file's bytes are, from the file offset in the key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub segment: SegmentId,
    pub offset: u64,
    pub len: u64,
}

/// The key of the extent that starts at the segment offset in this key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub ino: Ino,
    pub file_offset: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Inodes {
    pub last: u64,
    pub count: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Inode {
    /// Type and permission bits, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub rdev: u32,
    pub size: u64,
    /// The size less the holes.
    pub data_bytes: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub btime: Time,
    pub xattrs: u32,
    /// For a directory, the one that holds it. For anything else, a hint at the directory of its
    /// latest name, which earlier releases neither set nor update.
    pub parent: Ino,
    /// For a directory, the position of the entry that was added last. For anything else, the
    /// position of the name that `parent` hints at.
    pub last_position: u64,
    pub marks: Marks,
}

/// A directory entry by name.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Name {
    pub ino: Ino,
    pub position: u64,
}

/// A directory entry by position, which is the order of listing and never changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub ino: Ino,
    /// The type bits of `st_mode`.
    pub kind: u32,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

/// What a symbolic link points to.
#[derive(Debug, Serialize, Deserialize)]
pub struct Target(#[serde(with = "serde_bytes")] pub Vec<u8>);

#[derive(Debug, Serialize, Deserialize)]
pub struct Xattr(#[serde(with = "serde_bytes")] pub Vec<u8>);

/// The inode has no name left, or extents past its end, and has yet to be cleaned up.
#[derive(Debug, Serialize, Deserialize)]
pub struct Orphan;
