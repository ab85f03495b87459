//! The jobs that are under way, and how much of each drive's budget they use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::job::Job;
use super::pace::{Allowance, JobPace, Pacer};
use super::runner::Runner;
use super::task::Urgency;
use crate::bell::Bell;
use crate::disk::DiskId;
use crate::error::Result;
use crate::store::Store;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum JobKind {
    Rewrite(Urgency),
    /// It copies data to the head of the log.
    Reclaim(Urgency),
    Scrub,
    Audit,
    Release,
    Recount,
    /// Frees what deleted files or snapshots held.
    Freeing,
    /// Encodes frames anew to save room.
    Compaction,
}

impl JobKind {
    pub fn urgency(self) -> Option<Urgency> {
        match self {
            JobKind::Rewrite(urgency) | JobKind::Reclaim(urgency) => Some(urgency),
            _ => None,
        }
    }

    /// Whether the room that is free may be different once it has ended. Repairs only take room.
    pub fn may_free_room(self) -> bool {
        match self {
            JobKind::Rewrite(urgency) => !urgency.is_repair(),
            JobKind::Reclaim(_) | JobKind::Release | JobKind::Recount => true,
            // These may never end while programs write. A recount does their work for a search.
            JobKind::Freeing | JobKind::Compaction => false,
            JobKind::Scrub | JobKind::Audit => false,
        }
    }

    /// Whether it counts against the allowance, and rests.
    pub fn is_paced(self) -> bool {
        !matches!(self, JobKind::Audit | JobKind::Release | JobKind::Recount | JobKind::Freeing)
    }

    /// The urgency that sets its pace.
    fn paced_as(self) -> Option<Urgency> {
        if self == JobKind::Compaction { Some(Urgency::Reclaim) } else { self.urgency() }
    }

    pub fn is_intent(self) -> bool {
        matches!(self, JobKind::Freeing | JobKind::Compaction)
    }
}

/// The disk of each shard that one task reads. A job has one for each task that it runs at once.
pub(super) type Sources = Vec<DiskId>;

struct Ended {
    id: u64,
    job: Job,
    result: Result<()>,
}

pub(super) struct RunningJobs {
    store: Arc<Store>,
    pacer: Arc<Pacer>,
    runner: Box<dyn Runner>,
    under_way: BTreeMap<u64, (JobKind, Vec<Sources>)>,
    started: u64,
    ended: (Sender<Ended>, Receiver<Ended>),
    /// Rings when a job has ended.
    bell: Arc<Bell>,
    /// The most jobs that were ever under way at once, and the most tasks in one of them.
    #[cfg(test)]
    pub most_at_once: (usize, usize),
}

impl RunningJobs {
    pub fn new(store: Arc<Store>, pacer: Arc<Pacer>, runner: Box<dyn Runner>) -> Self {
        RunningJobs {
            store,
            pacer,
            runner,
            under_way: BTreeMap::new(),
            started: 0,
            ended: crossbeam_channel::unbounded(),
            bell: Arc::default(),
            #[cfg(test)]
            most_at_once: (0, 0),
        }
    }

    pub fn kinds(&self) -> impl Iterator<Item = JobKind> {
        self.under_way.values().map(|(kind, _)| *kind)
    }

    pub fn has(&self, kind: JobKind) -> bool {
        self.kinds().any(|it| it == kind)
    }

    pub fn count(&self, test: impl Fn(JobKind) -> bool) -> usize {
        self.kinds().filter(|kind| test(*kind)).count()
    }

    /// The tasks that count against work of `urgency`. Nothing less urgent holds up a repair.
    fn competing_tasks(&self, urgency: Option<Urgency>) -> impl Iterator<Item = &Sources> {
        let is_repair = |urgency: Option<Urgency>| urgency.is_some_and(Urgency::is_repair);
        let counts = move |kind: JobKind| is_repair(kind.urgency()) || !is_repair(urgency);
        let jobs =
            self.under_way.values().filter(move |(kind, _)| kind.is_paced() && counts(*kind));
        jobs.flat_map(|(_, tasks)| tasks)
    }

    /// Whether a task may start, beside those under way and this many that are `starting`.
    pub fn is_below_job_limit(
        &self,
        urgency: Option<Urgency>,
        allowance: Allowance,
        starting: usize,
    ) -> bool {
        self.competing_tasks(urgency).count() + starting < allowance.jobs
    }

    /// Whether each drive that a task would read has budget left, beside those that are `starting`.
    pub fn has_budget(
        &self,
        urgency: Option<Urgency>,
        allowance: Allowance,
        starting: &[Sources],
        sources: &[DiskId],
    ) -> bool {
        let mut load = BTreeMap::<DiskId, u32>::new();
        for disk in self.competing_tasks(urgency).chain(starting).flatten() {
            *load.entry(*disk).or_default() += 1;
        }
        sources.iter().all(|disk| load.get(disk).is_none_or(|it| *it < allowance.shards_per_drive))
    }

    pub fn start(&mut self, kind: JobKind, sources: Vec<Sources>, job: Job) {
        self.started += 1;
        let id = self.started;
        self.under_way.insert(id, (kind, sources));
        #[cfg(test)]
        {
            let jobs = self.count(|kind| kind.urgency().is_some());
            let (most_jobs, most_tasks) = self.most_at_once;
            self.most_at_once = (most_jobs.max(jobs), most_tasks.max(self.under_way[&id].1.len()));
        }
        let (store, pacer) = (self.store.clone(), self.pacer.clone());
        let (ended, bell) = (self.ended.0.clone(), self.bell.clone());
        let (mut pace, mut unfinished) = (pacer.begin_job(kind.paced_as()), Some(job));
        self.runner.spawn(Box::new(move || {
            let Some(mut job) = unfinished.take() else { return false };
            match step_and_rest(&mut job, kind, &store, &pacer, &mut pace) {
                Ok(true) => unfinished = Some(job),
                result => {
                    job.end();
                    ended.send(Ended { id, job, result: result.map(drop) }).ok();
                    bell.ring();
                }
            }
            unfinished.is_some()
        }));
    }

    /// A job that has ended, if one does within `timeout`.
    pub fn collect(&mut self, timeout: Duration) -> Option<(Job, Result<()>)> {
        if !self.under_way.is_empty() && self.ended.1.is_empty() {
            self.runner.wait(&self.bell, timeout);
        }
        let Ended { id, job, result } = self.ended.1.try_recv().ok()?;
        self.under_way.remove(&id);
        Some((job, result))
    }
}

/// Does one step of a job and rests as the pacer says. Returns whether there is another.
fn step_and_rest(
    job: &mut Job,
    kind: JobKind,
    store: &Arc<Store>,
    pacer: &Pacer,
    pace: &mut JobPace,
) -> Result<bool> {
    pacer.check_going()?;
    let began = pacer.now();
    let moved_bytes = job.step(store)?;
    // The last step earns a rest too, since it holds the syncs. The lease is given back first.
    if moved_bytes.is_none() {
        job.end();
    }
    if kind.is_paced() {
        pacer.rest(pace, began, moved_bytes.unwrap_or(0));
    }
    Ok(moved_bytes.is_some())
}
