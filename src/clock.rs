//! Two clocks. The wall clock stamps files and events. Schedules and estimates use the pool's own
//! clock, which a wall clock that is wrong for a while neither stops nor rushes. Nothing that keeps
//! data safe depends on either. A [`Timer`] measures short waits.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// A pool that seems to have lain unused for longer more likely has a wrong clock on one side.
const LONGEST_REST_S: f64 = 180.0 * 86_400.0;
/// The start of 2025, which is before the first release. An earlier time comes from a wrong clock.
pub const EARLIEST_S: u64 = 1_735_689_600;

pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub fn now_s() -> u64 {
    since_epoch().as_secs()
}

/// Counts time in suspend too, and cannot be set.
fn since_boot_s() -> f64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Both clocks at one moment, in seconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calendar {
    pub pool_s: f64,
    pub wall_s: f64,
    /// How far the wall clock has gone back. So much of its later advance is only a correction.
    pub setback_s: f64,
}

impl Calendar {
    pub fn starting_at(wall_s: f64) -> Self {
        Calendar { pool_s: wall_s.max(EARLIEST_S as f64), wall_s, setback_s: 0.0 }
    }

    /// The calendar when the wall clock shows `wall_s`. `elapsed_s` is the time that has really
    /// passed, which is known only while the pool stays open.
    fn advance(self, wall_s: f64, elapsed_s: Option<f64>) -> Self {
        let jump_s = wall_s - self.wall_s - elapsed_s.unwrap_or(0.0);
        let rest_s = Some(jump_s - self.setback_s).filter(|s| (0.0..=LONGEST_REST_S).contains(s));
        // A leap is not counted in either direction, so it leaves nothing to make up for.
        let is_leap = jump_s.abs() > LONGEST_REST_S;
        let setback_s = if is_leap { 0.0 } else { (self.setback_s - jump_s).max(0.0) };
        Calendar { pool_s: self.pool_s + elapsed_s.or(rest_s).unwrap_or(0.0), wall_s, setback_s }
    }

    /// A time of the pool's clock, as the wall clock would have shown it if it is right now.
    pub fn to_wall_s(self, pool_s: f64) -> f64 {
        pool_s - self.pool_s + self.wall_s
    }
}

/// The clock of an open pool.
pub struct PoolClock {
    opened: Calendar,
    opened_since_boot_s: f64,
}

impl PoolClock {
    /// `last` is the calendar as the pool's last commit stored it.
    pub fn new(last: Option<Calendar>) -> Self {
        let wall_s = since_epoch().as_secs_f64();
        let opened = last.map_or(Calendar::starting_at(wall_s), |last| last.advance(wall_s, None));
        PoolClock { opened, opened_since_boot_s: since_boot_s() }
    }

    pub fn now(&self) -> Calendar {
        let elapsed_s = since_boot_s() - self.opened_since_boot_s;
        self.opened.advance(since_epoch().as_secs_f64(), Some(elapsed_s))
    }

    pub fn now_s(&self) -> u64 {
        self.now().pool_s as u64
    }
}

/// The time since a pool was opened. A simulation must not depend on the machine's speed, so its
/// time passes only when something sleeps.
pub enum Timer {
    Real(Instant),
    Simulated { elapsed_us: AtomicU64 },
}

impl Timer {
    pub fn new(is_real: bool) -> Self {
        match is_real {
            true => Timer::Real(Instant::now()),
            false => Timer::Simulated { elapsed_us: AtomicU64::new(0) },
        }
    }

    pub fn now(&self) -> Duration {
        match self {
            Timer::Real(start) => start.elapsed(),
            Timer::Simulated { elapsed_us } => Duration::from_micros(elapsed_us.load(SeqCst)),
        }
    }

    pub fn sleep(&self, time: Duration) {
        match self {
            Timer::Real(_) => std::thread::sleep(time),
            Timer::Simulated { elapsed_us } => {
                elapsed_us.fetch_add(time.as_micros() as u64, SeqCst);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY_S: f64 = 86_400.0;
    const START_S: f64 = 1.8e9;

    /// The days that the pool counts over one mount a day, with the wall clock off by these days.
    fn days_counted(errors: &[f64]) -> f64 {
        let mut calendar = Calendar::starting_at(START_S);
        for (day, error) in (1..).zip(errors) {
            calendar = calendar.advance(START_S + (f64::from(day) + error) * DAY_S, None);
        }
        (calendar.pool_s - START_S) / DAY_S
    }

    #[test]
    fn a_clock_that_was_wrong_between_mounts_costs_at_most_the_days_that_it_was_wrong() {
        assert_eq!(days_counted(&[0.0; 10]), 10.0);
        for error in [-20_000.0, -30.0, 3.0, 9000.0] {
            let mut errors = [0.0; 10];
            errors[2..4].fill(error);
            let days = days_counted(&errors);
            assert!((8.0..=10.0).contains(&days), "{error}: {days}");
        }
    }

    #[test]
    fn setting_the_clock_under_a_mount_changes_nothing() {
        for error_s in [-1.7e9, -DAY_S, DAY_S, 1e9] {
            let wrong =
                Calendar::starting_at(START_S).advance(START_S + 60.0 + error_s, Some(60.0));
            assert_eq!(wrong.pool_s, START_S + 60.0);
            let right = wrong.advance(START_S + 120.0, Some(60.0));
            assert_eq!(right.pool_s, START_S + 120.0);
            let later = right.advance(START_S + 120.0 + 2.0 * DAY_S, None);
            assert!(later.pool_s >= right.pool_s + DAY_S && later.pool_s <= later.wall_s);
        }
    }

    #[test]
    fn a_pool_made_under_a_wrong_clock_keeps_time_once_that_is_set() {
        for made_s in [0.0, 4e9] {
            let made = Calendar::starting_at(made_s);
            let set = made.advance(START_S, None);
            assert_eq!(set.pool_s, made.pool_s);
            assert_eq!(set.advance(START_S + DAY_S, None).pool_s, set.pool_s + DAY_S);
        }
    }
}
