//! What `status` shows of the work under way, and the record of its speed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::error::Result;
use crate::report::Progress;
use crate::upkeep::pace::Pacer;
use crate::upkeep::running::{JobKind, RunningJobs};
use crate::upkeep::speed::{Meter, Stopwatch};
use crate::upkeep::task::Urgency;
use crate::upkeep::{Shared, audit, scrub};

pub(super) struct ProgressTracker {
    /// Groups finished since there was last nothing to do.
    pub done_groups: u64,
    pub audited_groups: Arc<AtomicU64>,
    meter: Meter,
    stopwatch: Stopwatch,
}

impl ProgressTracker {
    pub fn new(pacer: &Pacer) -> Self {
        let (done_groups, audited_groups, stopwatch) = Default::default();
        ProgressTracker { done_groups, audited_groups, meter: Meter::new(pacer.now()), stopwatch }
    }

    /// Runs `wait`, and counts what the jobs that were under way have moved by its end.
    pub fn measure<T>(
        &mut self,
        pacer: &Pacer,
        jobs: &mut RunningJobs,
        wait: impl FnOnce(&mut RunningJobs) -> T,
    ) -> T {
        let moves =
            jobs.kinds().filter(|kind| matches!(kind, JobKind::Rewrite(_) | JobKind::Scrub));
        let most_urgent = moves.map(JobKind::urgency).min_by_key(|it| (it.is_none(), *it));
        let is_repair = most_urgent
            .filter(|urgency| pacer.is_representative(*urgency))
            .map(|urgency| urgency.is_some_and(Urgency::is_repair));
        let result = wait(jobs);
        self.meter.read(pacer.now(), pacer.take_moved_bytes(), is_repair);
        result
    }

    /// `next` is the most urgent work that is about to start, of `waiting_groups` in all.
    pub fn publish(
        &mut self,
        shared: &Shared,
        jobs: &RunningJobs,
        next: Option<Urgency>,
        waiting_groups: u64,
        scrub: Option<&scrub::Pass>,
    ) -> Result<()> {
        let groups = || shared.store.peek(|state| state.catalog().totals().groups);
        let work = match (jobs.kinds().filter_map(JobKind::urgency).chain(next).min(), scrub) {
            (Some(urgency), _) => {
                let left = waiting_groups + jobs.count(|kind| kind.urgency().is_some()) as u64;
                Some((urgency.activity(), self.done_groups, self.done_groups + left))
            }
            (None, Some(pass)) if jobs.has(JobKind::Scrub) => {
                Some((scrub::ACTIVITY, pass.done(), groups()))
            }
            _ if jobs.has(JobKind::Audit) => {
                Some((audit::ACTIVITY, self.audited_groups.load(SeqCst), groups()))
            }
            _ => None,
        };
        if work.is_none() {
            self.stopwatch = Stopwatch::default();
        }
        *shared.progress.lock() = work.map(|(activity, done, total)| Progress {
            activity: activity.into(),
            done: done.min(total),
            total,
            seconds_left: self.stopwatch.seconds_left(activity, done, total),
        });
        if work.is_none() || self.meter.is_due() {
            self.meter.record(&shared.store)
        } else {
            Ok(())
        }
    }
}
