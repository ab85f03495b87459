//! The records of shared bytes, frames, access control lists and snapshots.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Ino, Time};
use crate::crypto::Salt;

/// A file's bytes, from the file offset in the key, are these of the shared space.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reference {
    pub address: u64,
    pub len: u64,
}

/// How many references each byte has, from the address in the key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub len: u64,
    pub files: u64,
    pub snapshots: u64,
}

/// The bytes of the shared space from the address in the key, compressed or encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    pub len: u64,
    /// Those of its bytes that have a reference.
    pub live_bytes: u64,
    /// Its offset in the hidden inode of frames.
    pub stored_at: u64,
    pub stored_len: u64,
    pub is_compressed: bool,
    /// Present if it is encrypted.
    pub salt: Option<Salt>,
}

/// So much of the frame at this address is dead that the rest should be encoded anew.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sparse;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SharedTotals {
    pub next_address: u64,
    pub next_stored_at: u64,
    /// The live bytes of all frames, and what those frames take.
    pub framed_bytes: u64,
    pub frame_bytes: u64,
    /// The bytes that only snapshots refer to.
    pub snapshot_only_bytes: u64,
}

/// An access control list as Linux encodes it. The key ends in 0 for access, or 1 for the default.
#[derive(Debug, Serialize, Deserialize)]
pub struct Acl(#[serde(with = "serde_bytes")] pub Vec<u8>);

/// An extended attribute of an encrypted pool, whose key does not show its name.
#[derive(Debug, Serialize, Deserialize)]
pub struct NamedXattr {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub value: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    pub taken_at: Time,
    /// Later inodes are not in it.
    pub last_ino: Ino,
    pub is_automatic: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SnapshotTotals {
    pub last_id: u64,
    /// When a snapshot was last taken or deleted.
    pub changed_at: Time,
    /// Deleted snapshots that may still have something kept under their ids.
    pub unswept: u64,
    /// Since the last automatic snapshot.
    pub are_files_changed: bool,
}

/// The encoded value that a record had, if it existed. The key is that record's, a zero byte, and
/// the id of the latest snapshot that sees the value.
#[derive(Debug, Serialize, Deserialize)]
pub struct Kept(pub Option<ByteBuf>);

/// What a file had from the offset in the key, for the snapshot in the key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Past {
    /// In the shared space. `None` for a hole.
    pub address: Option<u64>,
    pub len: u64,
}
