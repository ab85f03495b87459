//! How fast background work goes. On an idle pool it takes every drive. While programs use the pool,
//! fewer jobs run and each rests between its steps. All but repairs obey the rate cap.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::task::Urgency;
use crate::clock::Timer;
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};
use crate::store::{State, Store};

/// The pool counts as in use for this long after a call was seen.
const IN_USE_AFTER_CALL: Duration = Duration::from_millis(30);
/// Shorter rests are added up to this length, and longer ones are checked this often for an early end.
const SLEEP_SLICE: Duration = Duration::from_millis(10);
const SHORTEST_SLEEP: Duration = Duration::from_micros(1);
const LONGEST_REST: Duration = Duration::from_secs(5);

/// How much work of one urgency may do.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    pub jobs: usize,
    /// How many shards jobs may be reading from one drive.
    pub shards_per_drive: u32,
    /// Each job rests this many times as long as it runs.
    rest_factor: u32,
}

const FULL_SPEED: Allowance = Allowance { jobs: 32, shards_per_drive: 10, rest_factor: 0 };
/// Merges that nobody waits for queue less, since a program that arrives has to wait behind that.
const SHORT_QUEUES: Allowance = Allowance { shards_per_drive: 4, ..FULL_SPEED };

/// How much rest one job still has to take.
pub(super) struct JobPace {
    urgency: Option<Urgency>,
    array_changes: u64,
    owed: Duration,
}

pub(super) struct Pacer {
    store: Arc<Store>,
    timer: Arc<Timer>,
    cap_bytes_per_s: Option<u64>,
    /// The count of foreground calls, and when one was last seen.
    last_call: Mutex<(u64, Option<Duration>), rank::Timer>,
    /// The time until which the rate cap is used up by the bytes moved so far.
    capped_until: Mutex<Duration, rank::Timer>,
    jobs: AtomicUsize,
    /// A repair or a call is waiting, so other jobs skip their rests.
    is_hurrying: AtomicBool,
    /// A command is waiting for the work.
    is_awaited: AtomicBool,
    is_stopping: AtomicBool,
    moved_bytes: AtomicU64,
}

impl Pacer {
    pub fn new(store: Arc<Store>, timer: Arc<Timer>, cap_bytes_per_s: Option<u64>) -> Self {
        let (last_call, jobs, is_hurrying, is_stopping, moved_bytes) = Default::default();
        let capped_until = timer.now().into();
        Pacer {
            store,
            timer,
            cap_bytes_per_s,
            last_call,
            capped_until,
            jobs,
            is_hurrying,
            is_awaited: AtomicBool::new(false),
            is_stopping,
            moved_bytes,
        }
    }

    pub fn now(&self) -> Duration {
        self.timer.now()
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    pub fn check_going(&self) -> Result<()> {
        if self.is_stopping.load(SeqCst) { Err(Error::Stopping) } else { Ok(()) }
    }

    pub fn set_awaited(&self, is_awaited: bool) {
        self.is_awaited.store(is_awaited, SeqCst);
    }

    pub fn set_situation(&self, jobs: usize, is_hurrying: bool) {
        self.jobs.store(jobs, SeqCst);
        self.is_hurrying.store(is_hurrying, SeqCst);
    }

    /// The bytes that jobs have moved since the last call.
    pub fn take_moved_bytes(&self) -> u64 {
        self.moved_bytes.swap(0, SeqCst)
    }

    fn is_in_use(&self) -> bool {
        let (activity, mut last_call) = (&self.store.activity, self.last_call.lock());
        if last_call.0 != activity.calls() || activity.has_call_under_way() {
            *last_call = (activity.calls(), Some(self.now()));
        }
        last_call.1.is_some_and(|at| self.now() - at < IN_USE_AFTER_CALL)
    }

    fn cap(&self, urgency: Option<Urgency>) -> Option<u64> {
        self.cap_bytes_per_s.filter(|_| !urgency.is_some_and(Urgency::is_repair))
    }

    /// A scrub has no urgency.
    pub fn allowance(&self, urgency: Option<Urgency>) -> Allowance {
        let needs_room =
            |state: &State| state.is_nearly_full() || state.garbage_bytes() > state.live_bytes();
        let beside = |jobs, rest_factor| Allowance { jobs, shards_per_drive: 1, rest_factor };
        let is_in_use = self.is_in_use();
        let allowance = match urgency {
            Some(Urgency::Merge) if !is_in_use && !self.is_awaited.load(SeqCst) => SHORT_QUEUES,
            _ if !is_in_use => FULL_SPEED,
            Some(Urgency::Repair(..=0)) => FULL_SPEED,
            Some(Urgency::Reclaim) if self.store.peek(needs_room) => beside(1, 0),
            Some(Urgency::Merge) if self.store.peek(State::is_nearly_full) => beside(1, 0),
            Some(Urgency::Repair(_) | Urgency::Salvage) => beside(3, 3),
            Some(Urgency::Narrow(_) | Urgency::Drain) => beside(2, 6),
            _ => beside(1, 11),
        };
        let most_jobs = match (self.cap(urgency), self.store.array.can().prefetch_bytes) {
            (Some(_), _) => 1,
            (None, Some(cache_bytes)) => self.jobs_that_fit(cache_bytes, urgency),
            (None, None) => usize::MAX,
        };
        Allowance { jobs: allowance.jobs.min(most_jobs), ..allowance }
    }

    /// As many jobs as the prefetch cache has room for. More would read in many small requests, and
    /// their new shards too wait in memory.
    fn jobs_that_fit(&self, cache_bytes: u64, urgency: Option<Urgency>) -> usize {
        let geometry = self.store.geometry;
        let shards = self.store.peek(|state| {
            let (rungs, codes) = (state.catalog().rungs(), state.catalog().totals().stripes.keys());
            match urgency {
                Some(Urgency::Merge) => rungs.width(rungs.top()) * rungs.first_rung().r,
                Some(Urgency::Drain) => rungs.first_rung().k,
                _ => codes.map(|code| rungs.rung(*code).n()).max().unwrap_or(rungs.first_rung().k),
            }
        });
        (cache_bytes / (shards as u64 * geometry.shard_bytes())).max(1) as usize
    }

    /// Whether work of this urgency now runs as fast as a repair would.
    pub fn is_representative(&self, urgency: Option<Urgency>) -> bool {
        urgency.is_some_and(Urgency::is_repair) || self.cap(urgency).is_none() && !self.is_in_use()
    }

    pub fn begin_job(&self, urgency: Option<Urgency>) -> JobPace {
        JobPace { urgency, array_changes: self.store.array.changes(), owed: Duration::ZERO }
    }

    /// Rests after a step that started at `began` and moved `bytes`.
    pub fn rest(&self, job: &mut JobPace, began: Duration, bytes: u64) {
        let worked = self.now() - began;
        let JobPace { urgency, array_changes, ref mut owed } = *job;
        self.moved_bytes.fetch_add(bytes, SeqCst);
        let is_repair = urgency.is_some_and(Urgency::is_repair);
        // A disk that has come or gone may have given this job's own group a repair.
        let is_in_the_way =
            || self.is_hurrying.load(SeqCst) || self.store.array.changes() != array_changes;
        let must_go_on = || self.check_going().is_err() || !is_repair && is_in_the_way();
        let allowance = self.allowance(urgency);
        // Jobs that started while the pool was idle share what fewer are now allowed.
        let excess = self.jobs.load(SeqCst).div_ceil(allowance.jobs).max(1) as u32;
        *owed += worked * allowance.rest_factor * excess;
        if *owed >= SLEEP_SLICE {
            let end = self.now() + LONGEST_REST.min(std::mem::take(owed));
            self.sleep_until(end, || must_go_on() || !self.is_in_use());
        }
        if let Some(cap) = self.cap(urgency).filter(|_| bytes > 0 && !must_go_on()) {
            let mut until = self.capped_until.lock();
            let start = (self.now() - worked).max(*until);
            *until = start + Duration::from_secs_f64(bytes as f64 / cap.max(1) as f64);
            let end = *until;
            drop(until);
            self.sleep_until(end, must_go_on);
            if must_go_on() {
                *self.capped_until.lock() = self.now();
            }
        }
    }

    fn sleep_until(&self, end: Duration, is_over: impl Fn() -> bool) {
        while self.now() < end && !is_over() {
            self.timer.sleep(end.saturating_sub(self.now()).clamp(SHORTEST_SLEEP, SLEEP_SLICE));
        }
    }
}
