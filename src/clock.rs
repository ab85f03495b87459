//! The wall clock, for timestamps and schedules. Nothing that keeps data safe depends on it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub fn now_s() -> u64 {
    since_epoch().as_secs()
}
