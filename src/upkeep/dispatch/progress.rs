//! What `status` shows of the work under way, and the record of its speed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::error::Result;
use crate::meta::schema::GroupId;
use crate::report::Progress;
use crate::upkeep::agenda::Agenda;
use crate::upkeep::pace::Pacer;
use crate::upkeep::running::{JobKind, RunningJobs};
use crate::upkeep::speed::{Meter, Stopwatch};
use crate::upkeep::task::{Task, Urgency};
use crate::upkeep::{Shared, audit, scrub};

/// How far one phase of the work has come, such as the repairs.
#[derive(Default)]
struct Phase {
    done_groups: u64,
    /// The activity of the task that began last, and its description.
    latest: Option<(&'static str, String)>,
}

pub(super) struct ProgressTracker {
    /// Groups finished since there was last nothing to do.
    pub done_groups: u64,
    pub audited_groups: Arc<AtomicU64>,
    phases: BTreeMap<&'static str, Phase>,
    /// The phase of each group that has a job.
    running: BTreeMap<GroupId, &'static str>,
    meter: Meter,
    stopwatch: Stopwatch,
}

impl ProgressTracker {
    pub fn new(pacer: &Pacer) -> Self {
        let (done_groups, audited_groups, phases, running, stopwatch) = Default::default();
        let meter = Meter::new(pacer.now());
        ProgressTracker { done_groups, audited_groups, phases, running, meter, stopwatch }
    }

    /// There is nothing left to do.
    pub fn reset(&mut self) {
        self.done_groups = 0;
        self.phases.clear();
    }

    pub fn note_start(&mut self, group: GroupId, urgency: Urgency, task: &Task) {
        self.running.insert(group, urgency.phase());
        let latest = Some((task.activity(), format!("{} {}", task.kind, task.what)));
        self.phases.entry(urgency.phase()).or_default().latest = latest;
    }

    /// `next` is the urgency of the work that the group still has.
    pub fn note_end(&mut self, group: GroupId, next: Option<Urgency>) {
        self.done_groups += u64::from(next.is_none());
        if let Some(phase) =
            self.running.remove(&group).filter(|it| next.map(Urgency::phase) != Some(it))
        {
            self.phases.entry(phase).or_default().done_groups += 1;
        }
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

    /// `next` is the most urgent work that is about to start.
    pub fn publish(
        &mut self,
        shared: &Shared,
        jobs: &RunningJobs,
        next: Option<Urgency>,
        agenda: &Agenda,
        scrub: Option<&scrub::Pass>,
    ) -> Result<()> {
        let groups = || shared.store.peek(|state| state.catalog().totals().groups);
        let work = match (jobs.kinds().filter_map(JobKind::urgency).chain(next).min(), scrub) {
            (Some(urgency), _) => {
                let phase = urgency.phase();
                let done = self.phases.get(phase).map_or(0, |it| it.done_groups);
                let running = self.running.values().filter(|it| **it == phase).count() as u64;
                Some((phase, done, done + running + agenda.len_of(phase)))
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
        *shared.progress.lock() = work.map(|(phase, done, total)| {
            let latest = self.phases.get(phase).and_then(|it| it.latest.as_ref());
            Progress {
                activity: latest.map_or(phase, |(activity, _)| activity).into(),
                task: latest.map(|(_, task)| task.clone()),
                done: done.min(total),
                total,
                seconds_left: self.stopwatch.seconds_left(phase, done, total),
            }
        });
        if work.is_none() || self.meter.is_due() {
            self.meter.record(&shared.store)
        } else {
            Ok(())
        }
    }
}
