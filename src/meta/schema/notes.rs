//! The records of background work: the orders of the user, rates, history, scrubs and speeds.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{CodeId, GroupId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tuning {
    pub afr: Option<f64>,
    pub pinned: Option<CodeId>,
    pub paused: bool,
    /// The trace being played, and when it began.
    pub trace: Option<(u64, f64)>,
}

/// A ladder that the owner spelled out after `init` is not widened when a disk is added.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LadderChoice {
    pub is_spelled_out: bool,
}

/// `--tolerance` turns both on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TunerMode {
    /// The durability target is that of 6+R, and not that of the first rung.
    pub has_standard_target: bool,
    /// A disk that has been given no rate gets an estimate, and not the default.
    pub estimates_rates: bool,
}

/// Keyed by the disk's id.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskRate {
    pub afr: Option<f64>,
    pub last_estimate: Option<f64>,
    pub failed_s: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub merges: u64,
    pub splits: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub reencode_read_bytes: u64,
    pub events: u64,
}

/// A line of the history, keyed by its number.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct EventRecord {
    pub time_s: u64,
    pub kind: String,
    pub what: String,
    pub reason: String,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub reencode_read_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    /// The first group that the scrub under way has yet to check, and how many it has.
    pub position: Option<(GroupId, u64)>,
    pub finished_s: Option<u64>,
}

/// The part of a scrub that checks the frames of an encrypted pool. It comes before the groups.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TagScrub {
    /// The addresses that the scrub under way has yet to check.
    pub unchecked: Range<u64>,
    /// From the first frame that it could not repair to the last.
    pub failed: Option<Range<u64>>,
}

/// Bytes that background work read and wrote, and the seconds that it took. Older work is
/// forgotten by scaling both down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Speed {
    pub bytes: f64,
    pub seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Speeds {
    pub repair: Speed,
    /// Conversions, moves and scrubs.
    pub other: Speed,
}
