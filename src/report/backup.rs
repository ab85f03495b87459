//! What a pool reports about differences and transfers.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Removed,
    Added,
    Renamed,
    Modified,
}

/// One line of `ebbfs snapshot diff`. Paths start at the pool's root.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathChange {
    pub change: ChangeKind,
    pub path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// These two are there for a path that is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_bytes: Option<Vec<u8>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from_bytes: Option<Vec<u8>>,
}

impl PathChange {
    pub fn new(change: ChangeKind, path: &[u8], from: Option<&[u8]>) -> PathChange {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let raw = |bytes: &[u8]| str::from_utf8(bytes).is_err().then(|| bytes.to_vec());
        let (path_bytes, from_bytes) = (raw(path), from.and_then(raw));
        PathChange { change, path: text(path), from: from.map(text), path_bytes, from_bytes }
    }
}

/// What `ebbfs receive --list` prints, and `ebbfs replicate` reads from its target.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inventory {
    pub pool_id: String,
    /// In the order in which the pool got them.
    pub snapshots: Vec<InventoryEntry>,
    pub unfinished: Option<UnfinishedReceive>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InventoryEntry {
    pub name: String,
    /// The same in every pool that has the snapshot.
    pub id: String,
    /// Seconds since the Unix epoch.
    pub time: u64,
    /// It was taken automatically or by `ebbfs replicate`.
    pub scheduled: bool,
    pub received: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnfinishedReceive {
    pub id: String,
    pub base_id: Option<String>,
    /// For `ebbfs send --resume`.
    pub token: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReceiveStatus {
    pub running: bool,
    /// The file data that has arrived, before compression.
    pub bytes: u64,
    /// For `ebbfs send --resume`.
    pub token: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplicationStatus {
    pub target: String,
    pub seconds_since_try: u64,
    pub seconds_since_success: Option<u64>,
    /// Why the last try failed, if it did.
    pub failure: Option<String>,
    pub overdue: bool,
    /// The arguments after `ebbfs replicate POOL` with which to try again, quoted for the shell.
    pub arguments: String,
}
