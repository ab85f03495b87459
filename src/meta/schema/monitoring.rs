//! Records that only serve to tell people of trouble. No file depends on them, so they need no new
//! version of the format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// What was last known of the drive beneath a disk, keyed by the disk's id. A drive that is dead or
/// asleep cannot be asked.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DriveFacts {
    pub identity: Identity,
    /// The sign of failure in its last SMART reading, such as "8 pending sectors".
    pub failing: Option<String>,
    /// The sign that `ebbfs disk clear` has accepted.
    pub accepted: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub model: Option<String>,
    pub serial: Option<String>,
    /// Such as "/dev/sdc".
    pub device: Option<String>,
}

/// The settings of `ebbfs.toml` as the pool was last opened with them, in TOML.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct SavedSettings(pub String);

/// How `ebbfs replicate` has fared, by its target.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Replications(pub BTreeMap<String, Replication>);

/// Times are on the pool's clock.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Replication {
    pub first_try_s: u64,
    pub last_try_s: u64,
    pub last_success_s: Option<u64>,
    /// Why the last try failed, if it did.
    pub failure: Option<String>,
    /// How long after a success the next one is overdue.
    pub overdue_s: Option<u64>,
    /// The arguments after POOL with which to try again, quoted for the shell.
    pub arguments: String,
    /// The snapshots without which a run that has not finished could not go on.
    pub needed: Vec<String>,
}
