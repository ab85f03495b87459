//! Records that only serve to tell people of trouble. No file depends on them, so they need no new
//! version of the format.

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
