//! How much has been accepted and still waits in memory, against the bounds on that.

use crate::codes::Rung;
use crate::store::space::Limits;

/// A full segment keeps its shards open until they are durable, which a commit brings about.
const OPEN_SHARDS: u64 = 256;

/// How near a backlog is to its bound.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Low,
    /// It has reached half of the bound, so a background thread should start on it.
    High,
    /// It has reached the bound, so the caller that adds to it does the work.
    Full,
}

impl Level {
    fn of(amount: u64, bound: u64) -> Level {
        match 2 * amount / bound {
            0 => Level::Low,
            1 => Level::High,
            _ => Level::Full,
        }
    }
}

pub(in crate::store) struct Backlog {
    pub limits: Limits,
    /// Records that are not committed.
    pub dirty_bytes: u64,
    /// Records that are not in the index.
    pub recent_bytes: u64,
    /// Full rows that are not known to be durable.
    pub row_bytes: u64,
    /// Those of them that no sync has been started for.
    pub unsynced_bytes: u64,
    /// The change that it follows has filled a row.
    pub has_new_row: bool,
    /// The size of a batch, while the stream goes in batches.
    pub batch_bytes: Option<u64>,
    /// File data that has not entered the log yet.
    pub staged_bytes: u64,
    pub open_shards: usize,
    pub first_rung: Rung,
    pub has_finished_sync: bool,
}

impl Backlog {
    pub const MOST_RECENT_BYTES: u64 = 32 << 20;

    pub fn uncommitted(&self) -> Level {
        let records = Level::of(self.dirty_bytes, self.limits.dirty_bytes);
        records.max(Level::of(self.open_shards as u64, OPEN_SHARDS))
    }

    pub fn unindexed(&self) -> Level {
        Level::of(self.recent_bytes, self.limits.recent_bytes)
    }

    /// Whether the ballast lacks room for the file data in memory, which the journal has to take
    /// if the data's disks fail.
    pub fn exceeds_ballast(&self) -> bool {
        self.row_bytes + self.staged_bytes > self.limits.covered_bytes
    }

    /// Whether a writer has to wait for rows to become durable.
    pub fn fills(&self, window_bytes: u64) -> bool {
        self.row_bytes >= window_bytes || self.exceeds_ballast()
    }
}
