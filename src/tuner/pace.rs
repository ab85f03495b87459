//! How fast background work goes: it rests while programs use the pool, and obeys the rate cap.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Tuner;
use super::tasks::Urgency;
use crate::error::Result;
use crate::store::State;

/// Beside foreground calls, work that is in no hurry rests this many times as long as it runs.
const LEISURELY_REST: u32 = 11;
/// A longer gap between two steps was spent idle, not working.
const LONGEST_STEP: Duration = Duration::from_millis(250);
/// Rests are saved up to this length, and taken in naps of it.
const NAP: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Pacer(Mutex<Account>);

#[derive(Default)]
struct Account {
    last_step: Option<Instant>,
    foreground_calls: u64,
    /// When that count was last seen to rise. Short steps can fall between two calls.
    last_call: Option<Instant>,
    owed: Duration,
}

impl Tuner {
    /// Accounts for a step that moved `bytes`, and rests. A scrub has no urgency.
    pub(super) fn pace(&self, urgency: Option<Urgency>, bytes: u64) -> Result<()> {
        let is_pressed =
            |state: &State| state.is_nearly_full() || state.garbage_bytes() > state.live_bytes();
        let rest_factor = match urgency {
            Some(Urgency::Repair(..=0)) => 0,
            Some(Urgency::Reclaim) if self.store.peek(is_pressed) => 0,
            Some(Urgency::Repair(_)) => 2,
            Some(Urgency::Narrow | Urgency::Drain) => 4,
            _ => LEISURELY_REST,
        };
        let cap = self
            .settings
            .rate_cap_bytes_per_s
            .filter(|_| !matches!(urgency, Some(Urgency::Repair(_))));
        let mut account = self.pacer.0.lock();
        let worked = account.last_step.map_or(Duration::ZERO, |last| last.elapsed());
        let worked = if worked > LONGEST_STEP { Duration::ZERO } else { worked };
        let calls = self.store.foreground_calls();
        if std::mem::replace(&mut account.foreground_calls, calls) != calls {
            account.last_call = Some(Instant::now());
        }
        let is_in_use = account.last_call.is_some_and(|at| at.elapsed() < NAP);
        let for_others = if is_in_use { worked * rest_factor } else { Duration::ZERO };
        let for_cap = cap.map_or(0.0, |cap| bytes as f64 / cap.max(1) as f64);
        account.owed += for_others.max(Duration::from_secs_f64(for_cap).saturating_sub(worked));
        if account.owed >= NAP {
            self.rest(std::mem::take(&mut account.owed));
        }
        account.last_step = Some(Instant::now());
        self.check_going()
    }

    /// Ends early if a writer needs the work done, or a lost disk may have made other work urgent.
    fn rest(&self, length: Duration) {
        let end = Instant::now() + length;
        let is_wanted = || {
            self.is_stopping()
                || self.store.is_starved()
                || self.store.array.changes() != self.surveyed_changes.load(SeqCst)
        };
        while Instant::now() < end && !is_wanted() {
            std::thread::sleep(NAP.min(end.saturating_duration_since(Instant::now())));
        }
    }
}
