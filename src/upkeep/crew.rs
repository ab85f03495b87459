//! The jobs that are under way, and how much of each drive's budget they use.
//!
//! Each job has a thread. In a simulation there are no threads, and the jobs' steps are interleaved
//! in an order that the seed decides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};

use super::job::Job;
use super::pace::{Allowance, Pacer};
use super::task::Urgency;
use crate::disk::DiskId;
use crate::error::Result;
use crate::store::Store;
use crate::workers::Workers;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Rewrite(Urgency),
    /// It copies data to the head of the log.
    Reclaim(Urgency),
    Scrub,
    Audit,
    Release,
    Recount,
}

impl Kind {
    pub fn urgency(self) -> Option<Urgency> {
        match self {
            Kind::Rewrite(urgency) | Kind::Reclaim(urgency) => Some(urgency),
            _ => None,
        }
    }

    /// Whether the room that is free may be different once it has ended. Repairs only take room.
    pub fn may_free_room(self) -> bool {
        match self {
            Kind::Rewrite(urgency) => !urgency.is_repair(),
            Kind::Reclaim(_) | Kind::Release | Kind::Recount => true,
            Kind::Scrub | Kind::Audit => false,
        }
    }

    /// Whether it counts against the allowance, and rests.
    pub fn is_paced(self) -> bool {
        !matches!(self, Kind::Audit | Kind::Release | Kind::Recount)
    }
}

/// The disk of each shard that one task reads. A job has one for each task that it runs at once.
pub(super) type Sources = Vec<DiskId>;

type Ended = (u64, Job, Result<()>);

pub(super) struct Crew {
    store: Arc<Store>,
    pacer: Arc<Pacer>,
    /// The allowance limits the jobs, so the threads need no limit of their own.
    workers: Workers,
    under_way: BTreeMap<u64, (Kind, Vec<Sources>)>,
    started: u64,
    ended: (Sender<Ended>, Receiver<Ended>),
    /// The jobs that have no thread.
    interleaved: Vec<(u64, Job)>,
    /// The most jobs that were ever under way at once, and the most tasks in one of them.
    #[cfg(test)]
    pub most_at_once: (usize, usize),
}

impl Crew {
    pub fn new(store: Arc<Store>, pacer: Arc<Pacer>) -> Self {
        Crew {
            store,
            pacer,
            workers: Workers::new("upkeep", usize::MAX),
            under_way: BTreeMap::new(),
            started: 0,
            ended: crossbeam_channel::unbounded(),
            interleaved: Vec::new(),
            #[cfg(test)]
            most_at_once: (0, 0),
        }
    }

    pub fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.under_way.values().map(|(kind, _)| *kind)
    }

    pub fn count(&self, test: impl Fn(Kind) -> bool) -> usize {
        self.kinds().filter(|kind| test(*kind)).count()
    }

    /// The tasks that count against work of `urgency`. Nothing less urgent holds up a repair.
    fn rivals(&self, urgency: Option<Urgency>) -> impl Iterator<Item = &Sources> {
        let is_repair = |urgency: Option<Urgency>| urgency.is_some_and(Urgency::is_repair);
        let counts = move |kind: Kind| is_repair(kind.urgency()) || !is_repair(urgency);
        let jobs =
            self.under_way.values().filter(move |(kind, _)| kind.is_paced() && counts(*kind));
        jobs.flat_map(|(_, tasks)| tasks)
    }

    /// Whether a task may start, beside those under way and this many that are `starting`.
    pub fn has_place(
        &self,
        urgency: Option<Urgency>,
        allowance: Allowance,
        starting: usize,
    ) -> bool {
        self.rivals(urgency).count() + starting < allowance.jobs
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
        for disk in self.rivals(urgency).chain(starting).flatten() {
            *load.entry(*disk).or_default() += 1;
        }
        sources.iter().all(|disk| load.get(disk).is_none_or(|it| *it < allowance.shards_per_drive))
    }

    pub fn start(&mut self, kind: Kind, sources: Vec<Sources>, mut job: Job) {
        self.started += 1;
        let id = self.started;
        self.under_way.insert(id, (kind, sources));
        #[cfg(test)]
        {
            let jobs = self.count(|kind| kind.urgency().is_some());
            let (most_jobs, most_tasks) = self.most_at_once;
            self.most_at_once = (most_jobs.max(jobs), most_tasks.max(self.under_way[&id].1.len()));
        }
        if !self.store.array.is_threaded() {
            return self.interleaved.push((id, job));
        }
        let (store, pacer, ended) = (self.store.clone(), self.pacer.clone(), self.ended.0.clone());
        self.workers.run(move || {
            let result = run(&mut job, kind, &store, &pacer);
            job.end();
            ended.send((id, job, result)).ok();
        });
    }

    /// A job that has ended, if one does within `patience`.
    pub fn collect(&mut self, patience: Duration) -> Option<(Job, Result<()>)> {
        let (id, job, result) = match self.interleaved.is_empty() {
            true if self.under_way.is_empty() => return None,
            true => self.ended.1.recv_timeout(patience).ok()?,
            false => self.step_one()?,
        };
        self.under_way.remove(&id);
        Some((job, result))
    }

    fn step_one(&mut self) -> Option<Ended> {
        let at = fastrand::usize(..self.interleaved.len());
        let step = self.pacer.check_going().and_then(|()| self.interleaved[at].1.step(&self.store));
        if let Ok(Some(_)) = step {
            return None;
        }
        let (id, mut job) = self.interleaved.swap_remove(at);
        job.end();
        Some((id, job, step.map(drop)))
    }
}

fn run(job: &mut Job, kind: Kind, store: &Arc<Store>, pacer: &Pacer) -> Result<()> {
    let mut account = pacer.open_account(kind.urgency());
    loop {
        let began = Instant::now();
        let step = job.step(store)?;
        match step {
            _ if !kind.is_paced() => pacer.check_going()?,
            // The last step counts too, since it holds the syncs. The lease is not kept for the rest.
            None => {
                job.end();
                pacer.pace(&mut account, began.elapsed(), 0).ok();
            }
            Some(bytes) => pacer.pace(&mut account, began.elapsed(), bytes)?,
        }
        if step.is_none() {
            return Ok(());
        }
    }
}
