//! A job is what one worker does from start to end, in short steps.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::audit::Audit;
use super::scrub::ScrubJob;
use super::task::{Action, Task};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::schema::{GroupId, Stripe};
use crate::store::{Change, Cost, Lease, Reclaim, SharedIntent, Step, Store, Target, Work};

pub(super) enum Job {
    Group(GroupJob),
    Scrub(ScrubJob),
    /// Checks the metadata, which ends a scrub.
    ScrubMetadata,
    Audit(Audit),
    /// Deletes the shards that other jobs have dropped.
    Release,
    /// Makes all room that is free count as free, for a search for room.
    Recount(Recount),
    /// Advances an intent until it has nothing more to do.
    Intent(Arc<SharedIntent>),
}

pub(super) struct Recount {
    pub fs: Arc<Fs>,
    /// The checkpoint that the pool had when the disks were measured.
    pub checkpoint: u64,
}

impl Recount {
    fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        self.fs.orphans.await_forgetting();
        if self.fs.intents.step()? {
            return Ok(Some(0));
        }
        self.checkpoint = store.admission().recount_room()?;
        Ok(None)
    }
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
            Job::Recount(job) => job.step(store),
            // It reports no bytes, so that the rate cap never delays the room that deleting frees.
            Job::Intent(intent) => Ok(intent.step(store)?.then_some(0)),
        }
    }

    /// Undoes what is unfinished, and gives the lease back.
    pub fn end(&mut self) {
        if let Job::Group(job) = self {
            job.work = None;
            job.parallel.clear();
            job.lease = None;
        }
    }
}

/// Does the first of a group's tasks that can be done, and perhaps others of the same urgency beside it.
pub(super) struct GroupJob {
    pub group: GroupId,
    lease: Option<Arc<Lease>>,
    /// The stripes that the tasks were drawn up for.
    stripes: Vec<Stripe>,
    tasks: VecDeque<Task>,
    work: Option<Box<dyn Work>>,
    /// Tasks on other stripes that go on beside the first. One that fails is left for a later job.
    parallel: Vec<(Task, Box<dyn Work>)>,
    pub has_succeeded: bool,
    /// The group changed under a task that failed, so the others were out of date.
    pub is_stale: bool,
    /// Each task that failed, with why.
    pub failures: Vec<(Task, Error)>,
}

impl GroupJob {
    pub fn new(lease: Lease, stripes: Vec<Stripe>, tasks: Vec<Task>) -> Self {
        GroupJob {
            group: lease.group(),
            lease: Some(Arc::new(lease)),
            stripes,
            tasks: tasks.into(),
            work: None,
            parallel: Vec::new(),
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
                Action::Rewrite(change) => change.start(lease),
            };
            match work {
                Ok(work) => self.work = Some(work),
                Err(error) => self.fail(store, error)?,
            }
        }
        Ok(())
    }

    /// Also starts the tasks of the same urgency on other stripes, for as long as `admit` accepts the
    /// disks that each would read. Otherwise a rebuild would end with a few groups, each of which
    /// repairs its stripes one after another while most drives are idle.
    pub fn add_parallel_tasks(
        &mut self,
        store: &Store,
        mut admit: impl FnMut(Vec<DiskId>) -> bool,
    ) -> Result<()> {
        let (Some(lease), Some(first)) = (&self.lease, self.tasks.front()) else { return Ok(()) };
        let mut taken = BTreeSet::new();
        for task in self.tasks.iter().take_while(|task| task.urgency == first.urgency) {
            let Action::Rewrite(change) = &task.action else { break };
            let (stripes, sources) = store.view(|state| {
                let group = state.catalog().group(self.group)?;
                Ok((change.stripes(&group), change.sources(lease, state.catalog(), &group)))
            })?;
            let (is_first, is_apart) =
                (taken.is_empty(), stripes.iter().all(|stripe| !taken.contains(&stripe.id())));
            taken.extend(stripes.iter().map(Stripe::id));
            if is_apart && !is_first {
                if !admit(sources) {
                    break;
                }
                let rewrite = unless_fatal(change.start(lease))?;
                self.parallel.extend(rewrite.map(|rewrite| (task.clone(), rewrite)));
            }
        }
        Ok(())
    }

    pub fn task(&self) -> Option<&Task> {
        self.tasks.front()
    }

    /// Whether every task has failed.
    pub fn is_over(&self) -> bool {
        self.tasks.is_empty()
    }

    fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        let mut moved_bytes = self.step_first(store)?;
        for (task, mut rewrite) in std::mem::take(&mut self.parallel) {
            match unless_fatal(rewrite.step())? {
                Some(Step::Moved(bytes)) => {
                    *moved_bytes.get_or_insert(0) += bytes;
                    self.parallel.push((task, rewrite));
                }
                Some(Step::Done(cost)) => self.succeed(store, task, cost)?,
                None => {}
            }
        }
        Ok(moved_bytes)
    }

    fn step_first(&mut self, store: &Store) -> Result<Option<u64>> {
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
                let task = self.tasks.pop_front().expect("it was working");
                (self.work, self.tasks) = (None, VecDeque::new());
                self.succeed(store, task, cost).map(|()| None)
            }
            Err(error) => self.fail(store, error).map(|()| Some(0)),
        }
    }

    fn succeed(&mut self, store: &Store, task: Task, cost: Cost) -> Result<()> {
        self.has_succeeded = true;
        store.update(|state| {
            if let Action::Rewrite(Change::Rebuild { target: Target::Apart(_), .. }) = task.action {
                state.notes_mut().count_move_for_merge(cost)?;
            }
            state.notes_mut().record(task.kind, task.what, task.reason, cost)
        })
    }

    fn fail(&mut self, store: &Store, error: Error) -> Result<()> {
        // The next task may be about any stripe.
        self.parallel.clear();
        self.work = None;
        if is_fatal(&error) {
            return Err(error);
        }
        let task = self.tasks.pop_front().expect("a task failed");
        self.failures.push((task, error));
        self.is_stale =
            store.view(|state| state.catalog().group(self.group))?.stripes != self.stripes;
        if self.is_stale {
            self.tasks.clear();
        }
        Ok(())
    }
}

/// Whether an error ends all work, and not only one task.
pub(super) fn is_fatal(error: &Error) -> bool {
    matches!(error, Error::Stopping | Error::Index(_) | Error::Overtaken(_))
}

fn unless_fatal<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if is_fatal(&error) => Err(error),
        other => Ok(other.ok()),
    }
}
