//! When to try failed work again.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(64);

/// The delay doubles with each failure, and ends early when a disk comes or goes. Its times are
/// readings of a `Timer`.
pub struct Backoff {
    delay: Duration,
    until: Duration,
    /// The count of the array's changes before the attempt that failed.
    array_changes: u64,
}

impl Backoff {
    /// `previous` is the backoff of the attempt before, if that failed too.
    pub fn after_failure(previous: Option<Backoff>, now: Duration, array_changes: u64) -> Self {
        let delay = previous.map_or(FIRST_DELAY, |it| LONGEST_DELAY.min(2 * it.delay));
        Backoff { delay, until: now + delay, array_changes }
    }

    pub fn is_over(&self, now: Duration, array_changes: u64) -> bool {
        now >= self.until || array_changes != self.array_changes
    }
}
