//! A job is what one worker does from start to end, in short steps.

use std::collections::VecDeque;
use std::sync::Arc;

use super::audit::Audit;
use super::scrub::GroupScrub;
use super::task::{Action, Task};
use crate::error::{Error, Result};
use crate::meta::schema::{GroupId, Stripe};
use crate::store::{Lease, Reclaim, Rewrite, Step, Store, Work};

pub(super) enum Job {
    Group(GroupJob),
    Scrub(GroupScrub),
    /// Checks the metadata, which ends a scrub.
    ScrubMetadata,
    Audit(Audit),
    /// Deletes the shards that other jobs have dropped.
    Release,
}

impl Job {
    /// Returns the bytes that the step moved, or `None` once the job is done.
    pub fn step(&mut self, store: &Arc<Store>) -> Result<Option<u64>> {
        match self {
            Job::Group(job) => job.step(store),
            Job::Scrub(job) => job.step(store),
            Job::ScrubMetadata => store.inspection().scrub_metadata().map(|()| None),
            Job::Audit(job) => job.step(store),
            Job::Release => store.release().map(|()| None),
        }
    }

    /// Undoes what is unfinished, and gives the lease back.
    pub fn end(&mut self) {
        if let Job::Group(job) = self {
            job.work = None;
            job.lease = None;
        }
    }
}

/// Does the first of a group's tasks that can be done.
pub(super) struct GroupJob {
    pub group: GroupId,
    lease: Option<Arc<Lease>>,
    /// The stripes that the tasks were drawn up for.
    stripes: Vec<Stripe>,
    tasks: VecDeque<Task>,
    work: Option<Box<dyn Work>>,
    pub has_succeeded: bool,
    /// The group changed under a task that failed, so the others were out of date.
    pub is_stale: bool,
    /// Each task that failed, in words, with why.
    pub failures: Vec<(String, Error)>,
}

impl GroupJob {
    pub fn new(lease: Lease, stripes: Vec<Stripe>, tasks: Vec<Task>) -> Self {
        GroupJob {
            group: lease.group(),
            lease: Some(Arc::new(lease)),
            stripes,
            tasks: tasks.into(),
            work: None,
            has_succeeded: false,
            is_stale: false,
            failures: Vec::new(),
        }
    }

    /// Starts the first task, so that the disks which it writes count as chosen for the next job.
    pub fn begin(&mut self, store: &Store) -> Result<()> {
        while self.work.is_none() && !self.tasks.is_empty() {
            let lease = self.lease.as_ref().expect("a job holds its lease until it ends");
            let work: Result<Box<dyn Work>> = match &self.tasks[0].action {
                Action::Abandon(_) => return Ok(()),
                Action::Reclaim(segments) => {
                    Reclaim::new(lease, segments).map(|it| Box::new(it) as _)
                }
                Action::Rewrite(change) => Rewrite::new(lease, change).map(|it| Box::new(it) as _),
            };
            match work {
                Ok(work) => self.work = Some(work),
                Err(error) => self.fail(store, error)?,
            }
        }
        Ok(())
    }

    /// Whether every task has failed.
    pub fn is_over(&self) -> bool {
        self.tasks.is_empty()
    }

    fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        self.begin(store)?;
        let step = match (&mut self.work, self.tasks.front().map(|task| &task.action)) {
            (Some(work), _) => work.step(),
            (None, Some(Action::Abandon(segment))) => {
                self.lease.as_ref().map_or(Ok(()), |lease| lease.abandon(*segment))?;
                self.has_succeeded = true;
                return Ok(None);
            }
            (None, _) => return Ok(None),
        };
        match step {
            Ok(Step::Moved(bytes)) => Ok(Some(bytes)),
            Ok(Step::Done(cost)) => {
                let Task { kind, what, reason, .. } =
                    self.tasks.pop_front().expect("it was working");
                self.has_succeeded = true;
                store.update(|state| state.notes_mut().record(kind, what, reason, cost))?;
                Ok(None)
            }
            Err(error) => self.fail(store, error).map(|()| Some(0)),
        }
    }

    fn fail(&mut self, store: &Store, error: Error) -> Result<()> {
        self.work = None;
        if let Error::Stopping | Error::Index(_) | Error::Overtaken(_) = error {
            return Err(error);
        }
        let task = self.tasks.pop_front().expect("a task failed");
        self.failures.push((format!("{} {}", task.kind, task.what), error));
        self.is_stale =
            store.view(|state| state.catalog().group(self.group))?.stripes != self.stripes;
        if self.is_stale {
            self.tasks.clear();
        }
        Ok(())
    }
}
