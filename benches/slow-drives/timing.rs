//! How long a hard drive takes. It has one head and serves requests in the order of arrival.

use std::time::{Duration, Instant};

const BYTES_PER_S: f64 = 180e6;
/// A flush takes as long as a seek.
const SEEK_S: f64 = 8e-3;
/// Waking late must not slow a stream, so a request that follows the last one this closely starts
/// when that one ended.
const GRACE: Duration = Duration::from_millis(2);

pub const COUNTER_NAMES: &str = "busy_s read written seeks flushes";

pub struct Timing {
    /// Every cost is multiplied by this. At 0 the drive takes no time.
    pub scale: f64,
    head: u64,
    free_at: Instant,
    busy_s: f64,
    read_bytes: u64,
    written_bytes: u64,
    seeks: u64,
    flushes: u64,
}

/// `read`, `write` and `flush` each count a request, and return the time at which it is done.
impl Timing {
    pub fn new() -> Timing {
        Timing {
            scale: 0.0,
            head: 0,
            free_at: Instant::now(),
            busy_s: 0.0,
            read_bytes: 0,
            written_bytes: 0,
            seeks: 0,
            flushes: 0,
        }
    }

    pub fn read(&mut self, offset: u64, bytes: u64) -> Instant {
        self.read_bytes += bytes;
        self.transfer(offset, bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: u64) -> Instant {
        self.written_bytes += bytes;
        self.transfer(offset, bytes)
    }

    pub fn flush(&mut self) -> Instant {
        self.flushes += 1;
        self.spend(SEEK_S)
    }

    /// The totals so far, in the order of [`COUNTER_NAMES`].
    pub fn counters(&self) -> String {
        let Timing { busy_s, read_bytes, written_bytes, seeks, flushes, .. } = self;
        format!("{busy_s:.3} {read_bytes} {written_bytes} {seeks} {flushes}")
    }

    /// The head passes over a short gap ahead of it, if that is quicker than a seek.
    fn transfer(&mut self, offset: u64, bytes: u64) -> Instant {
        let gap_s = offset.checked_sub(self.head).map_or(SEEK_S, |gap| gap as f64 / BYTES_PER_S);
        self.seeks += u64::from(gap_s >= SEEK_S);
        self.head = offset + bytes;
        self.spend(gap_s.min(SEEK_S) + bytes as f64 / BYTES_PER_S)
    }

    fn spend(&mut self, seconds: f64) -> Instant {
        let (now, cost_s) = (Instant::now(), seconds * self.scale);
        let start = if now < self.free_at + GRACE { self.free_at } else { now };
        self.busy_s += cost_s;
        self.free_at = start + Duration::from_secs_f64(cost_s);
        self.free_at
    }
}
