//! How much file data may wait in memory for its drives.
//!
//! A wide window keeps every drive busy and lets shards share flushes. But an fsync has to wait for
//! all that is in it, so it narrows while one program syncs beside another that streams.

use std::ops::Range;
use std::time::Duration;

use crate::codes::Rung;
use crate::lock::{Mutex, rank};
use crate::store::Geometry;

/// The index's cache takes from the same memory, so a large index leaves the window half of this.
const WIDEST_BYTES: u64 = 256 << 20;
const NARROW_BYTES: u64 = 4 << 20;
/// Shards that are uploaded wait in memory beside their rows, and the two share this.
const UPLOAD_BYTES: u64 = 240 << 20;
/// The window stays narrow for this long after such an fsync.
const NARROW_TIME: Duration = Duration::from_secs(2);
/// An fsync that is done sooner has nothing to gain.
const QUICK_SYNC: Duration = Duration::from_millis(20);

/// Its times come from the store's `Timer`.
#[derive(Default)]
pub struct Window {
    narrow_until: Mutex<Duration, rank::Timer>,
}

impl Window {
    pub fn bytes(&self, now: Duration, index_bytes: u64) -> u64 {
        match now < *self.narrow_until.lock() {
            true => NARROW_BYTES,
            false => WIDEST_BYTES - (4 * index_bytes).min(WIDEST_BYTES / 2),
        }
    }

    /// The window of a pool that uploads. It never narrows, and holds more than a segment, since rows
    /// that are synced before their segment ends are uploaded twice.
    pub fn upload_bytes(geometry: &Geometry, first: Rung) -> u64 {
        let (k, r) = (first.k as u64, first.r as u64);
        (UPLOAD_BYTES * k / (2 * k + r)).max(geometry.data_bytes(first.k) * 9 / 8)
    }

    /// Notes an fsync that lasted for `time`, during which others wrote `written_bytes`.
    pub fn note_fsync(&self, time: Range<Duration>, written_bytes: u64) {
        if time.end - time.start > QUICK_SYNC && written_bytes >= NARROW_BYTES / 4 {
            *self.narrow_until.lock() = time.end + NARROW_TIME;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_fsync_beside_a_stream_narrows_the_window() {
        let (window, slow) = (Window::default(), Duration::from_secs(1));
        window.note_fsync(Duration::ZERO..slow, 4096);
        window.note_fsync(slow..slow + QUICK_SYNC / 2, 1 << 30);
        let widths = [0, 1 << 30].map(|index| window.bytes(2 * slow, index));
        assert_eq!(widths, [WIDEST_BYTES, WIDEST_BYTES / 2]);
        window.note_fsync(2 * slow..3 * slow, 1 << 30);
        assert_eq!(window.bytes(3 * slow, 0), NARROW_BYTES);
        assert_eq!(window.bytes(3 * slow + NARROW_TIME, 0), WIDEST_BYTES);
    }
}
