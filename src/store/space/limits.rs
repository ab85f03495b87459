//! The bounds on what a pool holds in memory before it is durable.

/// Bounds on what may be accepted before it is durable. They shrink with the disks, because the
/// ballast has to cover them.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// Records that are not committed, as the journal would store them.
    pub dirty_bytes: u64,
    /// The value of one attribute or access control list, which cannot be divided into steps.
    pub value_bytes: u64,
    /// Records that are not in the index, as memory stores them.
    pub recent_bytes: u64,
    /// File data for which no disk has promised room.
    pub unpromised_bytes: u64,
    /// File data in rows that are not durable.
    pub row_bytes: u64,
    /// File data that the ballast has room for. The journal takes it if its disks fail.
    pub covered_bytes: u64,
}

impl Limits {
    /// The records after which a step of long work stops. It leaves room for the last batch, which
    /// goes past it, and keeps other callers' wait short. The simulator takes small steps.
    pub fn step_bytes(&self) -> u64 {
        if cfg!(test) { 256 } else { (self.dirty_bytes / 4).min(32 << 10) }
    }

    /// The most records that one update adds to a commit. No call stores more than two values.
    pub fn update_bytes(&self) -> u64 {
        self.dirty_bytes + 2 * self.value_bytes
    }

    pub(super) fn for_disks_of(bytes: u64, free_bytes: u64, row_bytes: u64) -> Self {
        Limits {
            dirty_bytes: (bytes / 256).clamp(32 << 10, 1 << 20),
            value_bytes: (bytes / 128).clamp(4 << 10, 64 << 10),
            recent_bytes: (bytes / 16).clamp(1 << 20, 32 << 20),
            unpromised_bytes: (bytes / 64).clamp(1 << 20, 8 << 20),
            row_bytes: (free_bytes / 4).max(row_bytes),
            covered_bytes: 0,
        }
    }
}
