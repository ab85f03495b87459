//! How much file data may wait in memory for its drives.
//!
//! A wide window keeps every drive busy and lets shards share flushes. But an fsync has to wait for
//! all that is in it. So while one program syncs beside another that streams, the stream goes in
//! *batches*: each commit takes what has come since the last, which is a few megabytes for each drive.

use std::time::Duration;

use crate::codes::Rung;
use crate::store::Geometry;

/// The index's cache takes from the same memory, so a large index leaves the window a third of this.
const WIDEST_BYTES: u64 = 360 << 20;
/// Shards that are uploaded wait in memory beside their rows, and the two share this.
const UPLOAD_BYTES: u64 = 240 << 20;
/// No more drives than this are written at once.
const MOST_BATCH_DISKS: usize = 27;
/// Batches go on for this long after an fsync was last seen to be slow.
const BATCHING_TIME: Duration = Duration::from_secs(2);

/// Its times come from the store's `Timer`.
#[derive(Default)]
pub struct Window {
    batches_until: Duration,
    batch_bytes: u64,
}

impl Window {
    pub fn bytes(index_bytes: u64) -> u64 {
        WIDEST_BYTES - (6 * index_bytes).min(WIDEST_BYTES * 2 / 3)
    }

    /// The window of a pool that uploads. It holds more than a segment, since rows that are synced
    /// before their segment ends are uploaded twice.
    pub fn upload_bytes(geometry: &Geometry, first: Rung) -> u64 {
        let (k, r) = (first.k as u64, first.r as u64);
        (UPLOAD_BYTES * k / (2 * k + r)).max(geometry.data_bytes(first.k) * 9 / 8)
    }

    /// The size of a batch, while the stream goes in batches.
    pub fn batch_bytes(&self, now: Duration) -> Option<u64> {
        (now < self.batches_until).then_some(self.batch_bytes)
    }

    pub fn begin_batches(&mut self, now: Duration, disks: usize, bytes_per_disk: u64) {
        let batch_bytes = disks.clamp(1, MOST_BATCH_DISKS) as u64 * bytes_per_disk;
        *self = Window { batches_until: now + BATCHING_TIME, batch_bytes };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_grow_with_the_disks_and_end_soon_after_the_last_fsync() {
        let (mut window, now) = (Window::default(), Duration::from_secs(1));
        assert_eq!(window.batch_bytes(now), None);
        for (disks, mebibytes) in [(6, 12), (27, 54), (60, 54)] {
            window.begin_batches(now, disks, 2 << 20);
            assert_eq!(window.batch_bytes(now), Some(mebibytes << 20));
        }
        assert_eq!(window.batch_bytes(now + BATCHING_TIME), None);
    }
}
