//! What a pool reports about itself. These types are the JSON that scripts read: add fields
//! freely, and never rename or remove one.

mod backup;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use backup::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    #[default]
    Healthy,
    /// Some stripe or the journal lacks a shard or a copy, or the pool cannot commit.
    Degraded,
    /// Some data is unreadable.
    Damaged,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub pool_id: String,
    /// Filled in by the daemon; `None` when the pool is not mounted.
    pub mount_point: Option<String>,
    pub health: Health,
    /// How many more disks may fail with nothing lost.
    pub tolerance: u32,
    /// The same for whole failure domains, when any disk has one.
    pub domain_tolerance: Option<u32>,
    /// How many the `domain_tolerance` setting asks for, as far as the first rung can give them.
    #[serde(default)]
    pub domain_tolerance_wanted: u32,
    /// Changes cannot be made durable. `read_only` says why.
    #[serde(default)]
    pub cannot_commit: bool,
    /// Why the pool takes no writes, if it takes none.
    pub read_only: Option<String>,
    /// It was mounted with `ro`.
    #[serde(default)]
    pub mounted_read_only: bool,
    /// What needs a person, the most urgent first. `problems::list` fills it in, and the hints.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// What is worth knowing, and may be left as it is.
    #[serde(default)]
    pub hints: Vec<Problem>,
    pub ladder: Vec<String>,
    pub construction: String,
    pub shard_size_bytes: u64,
    /// Stripes on each rung. Every rung of the ladder is present.
    pub stripes: BTreeMap<String, u64>,
    /// Set while some stripes are still on the codes of an earlier ladder.
    #[serde(default)]
    pub ladder_change: Option<LadderProgress>,
    /// A ladder that would hold notably more on these disks.
    #[serde(default)]
    pub wider_ladder: Option<WiderLadder>,
    pub degraded_stripes: u64,
    pub damaged_stripes: u64,
    /// Stripes whose mean time to data loss is under the target at today's rates.
    pub stripes_below_target: u64,
    /// The same is true of the journal or the checkpoint.
    #[serde(default)]
    pub metadata_below_target: bool,
    pub journal_copies: u32,
    #[serde(default)]
    pub checkpoint_copies: u32,
    /// The time to rebuild the fullest disk at the speed that the pool has measured, if it has.
    #[serde(default)]
    pub rebuild_seconds: Option<u64>,
    /// What the durability model takes that time to be.
    #[serde(default)]
    pub assumed_rebuild_seconds: u64,
    /// The rung whose durability at `design_afr` is the target, and whose repair takes `repair_hours`.
    #[serde(default)]
    pub reference_rung: Option<String>,
    /// Inodes of every kind.
    pub files: u64,
    /// Live file data before compression, with that of snapshots. What is shared counts once.
    pub logical_bytes: u64,
    /// How new data is compressed: "zstd" or "none".
    #[serde(default)]
    pub compression: String,
    /// How much less the file data takes for being compressed, parities aside.
    #[serde(default)]
    pub compression_saved_bytes: u64,
    #[serde(default)]
    pub encrypted: bool,
    #[serde(default)]
    pub snapshots: u64,
    /// The part of `logical_bytes` that only snapshots have.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// Shards, journals and checkpoints on the disks.
    pub stored_bytes: u64,
    /// How much more the same stripes would take on the first rung.
    pub saved_bytes: i64,
    /// File data that still fits, with the room that merges would make for it.
    pub available_bytes: u64,
    /// File data that would fit besides, once rebalancing has evened out the disks.
    #[serde(default)]
    pub stranded_bytes: u64,
    /// How much less the pool would hold if rates rose until every stripe was on the first rung.
    #[serde(default)]
    pub rate_dependent_bytes: u64,
    /// How much more the pool would hold after `ebbfs afr POOL auto`.
    #[serde(default)]
    pub estimate_gain_bytes: u64,
    /// File data to delete before every stripe could return to the first rung; 0 if there is room.
    pub free_to_narrow_bytes: u64,
    /// The quota on the root that would keep the room for that.
    #[serde(default)]
    pub narrowing_quota_bytes: u64,
    /// Without the paths of their folders.
    #[serde(default)]
    pub quotas: Vec<QuotaStatus>,
    /// The snapshot that is arriving, or whose transfer was interrupted.
    #[serde(default)]
    pub receive: Option<ReceiveStatus>,
    #[serde(default)]
    pub replications: Vec<ReplicationStatus>,
    pub disks: Vec<DiskStatus>,
    pub conversions: Conversions,
    pub tuner: TunerStatus,
    pub scrub: ScrubStatus,
    /// The `ebbfs check` that is running.
    #[serde(default)]
    pub check: Option<Progress>,
}

/// A problem, or a hint. Its texts have no control characters.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Problem {
    /// A name that never changes, such as "disk_lost".
    pub kind: String,
    /// What is wrong, as a clause.
    pub message: String,
    /// What to know or do before the action, as a clause.
    pub advice: Option<String>,
    /// A command, quoted for the shell.
    pub action: String,
    /// The path and the number of the disk that it is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk_id: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskCondition {
    #[default]
    Online,
    /// Being emptied by `disk remove` or `disk replace`.
    Draining,
    /// A write or a sync failed: it is read, and no longer written.
    Failed,
    /// It did not answer in time.
    Unresponsive,
    Missing,
    /// Let go of by `disk offline`.
    Offline,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DiskStatus {
    pub id: u32,
    pub path: String,
    pub state: DiskCondition,
    /// Annual failure rate, as a fraction.
    pub afr: f64,
    /// Where the rate comes from, in a few words.
    pub afr_source: String,
    pub domain: Option<String>,
    pub used_bytes: u64,
    /// This disk's share of the free space of its filesystem.
    pub free_bytes: u64,
    /// It has no room for a further shard of new data.
    #[serde(default)]
    pub full: bool,
    /// The shards found damaged on it, and the times that it hung, since `ebbfs disk clear`.
    pub errors: u64,
    pub journal: bool,
    #[serde(default)]
    pub checkpoint: bool,
    /// It works, but so much more slowly than the others that the pool avoids it.
    #[serde(default)]
    pub slow: bool,
    /// It takes far longer than the others over the same writes.
    #[serde(default)]
    pub slow_writes: bool,
    /// The drive beneath it, as far as that is known. A lost disk keeps what was last seen.
    pub model: Option<String>,
    pub serial: Option<String>,
    pub device: Option<String>,
    /// The sign in its SMART data that calls for replacing it, such as "8 pending sectors".
    pub failing: Option<String>,
    /// Why its SMART data cannot be read, although the settings say how to.
    pub smart_error: Option<String>,
    /// For an absent disk that may come back, the time until it is rebuilt.
    #[serde(default)]
    pub repair_delay_seconds: Option<u64>,
    /// For a disk that is offline, or that wide stripes cannot do without: until when it or its
    /// replacement is waited for, in seconds since the Unix epoch.
    #[serde(default)]
    pub awaited_until: Option<u64>,
    /// While `disk replace` empties or rebuilds it, the id of the disk that takes its place.
    #[serde(default)]
    pub replaced_by: Option<u32>,
    /// For a bucket, what has been asked of it since the pool was opened.
    #[serde(default)]
    pub bucket: Option<BucketTraffic>,
}

/// The requests that a process has made of one bucket, with every attempt counted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BucketTraffic {
    pub requests: u64,
    /// Attempts that failed, and were followed by another.
    pub retries: u64,
    /// In the bodies of requests and of answers.
    pub uploaded_bytes: u64,
    pub downloaded_bytes: u64,
}

impl DiskStatus {
    /// How to find its drive in the case, such as "ST8000VN004, serial number ZA1B2C, /dev/sdc".
    pub fn drive_name(&self) -> Option<String> {
        let serial = self.serial.as_ref().map(|serial| format!("serial number {serial}"));
        // The kernel gives the name of a drive that has gone to the next that comes.
        let when = if self.state == DiskCondition::Missing { "last seen as " } else { "" };
        let device = self.device.as_ref().map(|device| format!("{when}{device}"));
        let parts = Vec::from_iter([self.model.clone(), serial, device].into_iter().flatten());
        (!parts.is_empty()).then(|| parts.join(", "))
    }

    pub fn is_lost(&self) -> bool {
        !matches!(self.state, DiskCondition::Online | DiskCondition::Draining)
    }
}

/// In bytes of file data, deleted data included.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct LadderProgress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// The parities that every stripe will then have, at the least.
    pub tolerance: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WiderLadder {
    pub ladder: String,
    /// How much more file data it would hold, at the rates of new drives.
    pub gain_bytes: u64,
    pub changes_first_rung: bool,
}

/// What a change of ladder takes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LadderForecast {
    pub ladder: String,
    pub old_ladder: String,
    /// The rung that the tuner will aim for.
    pub target_rung: String,
    /// How many disks may fail once all data has followed.
    pub tolerance: u32,
    pub old_tolerance: u32,
    pub live_bytes: u64,
    /// The file data that the pool holds with stripes up to the target rung.
    pub holds_bytes: u64,
    pub first_rung_holds_bytes: u64,
    pub old_holds_bytes: u64,
    /// The change is refused until this much file data is deleted.
    pub to_free_bytes: u64,
    /// Without the shards that have to move because they share a disk.
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// The data that cannot be converted in place, and is copied into new stripes.
    pub copied_bytes: u64,
}

/// Totals since the pool was made, with the moves that merges needed. Bytes are counted at the disks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Conversions {
    pub merges: u64,
    pub splits: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// What re-encoding the same stripes would have read.
    pub reencode_read_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TunerStatus {
    pub paused: bool,
    pub pinned: Option<String>,
    /// The rung that a group on typical disks moves to.
    pub target_rung: String,
    /// Why that rung, as a clause: "the failure rate 0.5% is under 1.23%".
    pub reason: String,
    /// The failure rates would allow a cheaper rung, and `domain_tolerance` does not.
    #[serde(default)]
    pub held_by_domains: bool,
    /// The work under way.
    pub work: Option<Progress>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// "repairing", "narrowing", "draining", "reclaiming", "rebalancing", "merging", "recoding",
    /// "scrubbing" or "checking". For `ebbfs check` it is "records", "details", "shards" or "folders".
    pub activity: String,
    /// The task that began last, in the words of the history, such as "split 12+3 -> 2 x 6+3".
    #[serde(default)]
    pub task: Option<String>,
    /// In groups, unless they are KiB of records or folders.
    pub done: u64,
    pub total: u64,
    /// An estimate, once some of it is done.
    #[serde(default)]
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ScrubStatus {
    pub running: Option<Progress>,
    /// Seconds since the Unix epoch.
    pub last_finished: Option<u64>,
    /// The setting `scrub_interval`, unless it is "never".
    #[serde(default)]
    pub interval_seconds: Option<u64>,
    /// The time since the last one finished, or else since the pool was made.
    #[serde(default)]
    pub unscrubbed_seconds: u64,
}

/// One line of `ebbfs history`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Event {
    /// How many events came before it in the pool's life. A daemon of version 0.1 does not say.
    #[serde(default)]
    pub number: Option<u64>,
    /// Seconds since the Unix epoch.
    pub time: u64,
    /// "merge", "split", "repair", "move", "reclaim", "scrub" or "disk".
    pub kind: String,
    /// Such as "4 x 6+3 -> 24+3".
    pub what: String,
    pub reason: String,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub reencode_read_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ScrubReport {
    pub checked_bytes: u64,
    pub damaged_shards: u64,
    pub repaired_shards: u64,
    /// Paths below the mount point, as raw bytes, of the files with unreadable data.
    pub lost_files: Vec<Vec<u8>>,
    /// Lost files beyond those listed.
    pub more_lost_files: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CheckReport {
    pub records: u64,
    pub shards: u64,
    pub disagreements: Vec<Disagreement>,
    /// There are more than those listed.
    pub more_disagreements: bool,
    /// How many of each kind of leftover background work has yet to clear up.
    pub pending: BTreeMap<String, u64>,
    /// The paths of the disks that are out of service.
    pub unchecked_disks: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Disagreement {
    pub kind: String,
    pub message: String,
    pub action: String,
    /// The file that it is about, from the pool's root.
    pub path: Option<String>,
}

/// One line of `ebbfs snapshot list`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub name: String,
    /// Below the mount point.
    pub path: String,
    /// Seconds since the Unix epoch.
    pub time: u64,
    /// It was taken for the `[snapshots]` table, which may also delete it.
    pub automatic: bool,
    /// The room for file data that deleting it alone would give back.
    pub reclaimable_bytes: u64,
}

/// One line of `ebbfs quota list`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct QuotaStatus {
    /// "folder", "user" or "group".
    pub kind: String,
    /// The folder's inode number, or the number of the user or group. The root is folder 1.
    pub id: u64,
    /// For a folder, from the pool's root.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    pub used_bytes: u64,
    pub limit_bytes: Option<u64>,
    pub used_files: u64,
    pub limit_files: Option<u64>,
}

impl QuotaStatus {
    pub fn is_of_root(&self) -> bool {
        self.kind == "folder" && self.id == 1
    }
}

/// A stripe that holds part of a file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Location {
    pub group: u64,
    pub stripe: u64,
    pub rung: String,
    /// How much of the file it holds.
    pub bytes: u64,
    /// The stripe is still being filled, and its last bytes are in the journal.
    pub filling: bool,
    pub shards: Vec<ShardLocation>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShardLocation {
    pub parity: bool,
    /// `None` when the pool had no disk to put it on.
    pub disk: Option<String>,
    /// Below the disk's directory.
    pub file: String,
    pub intact: bool,
}
