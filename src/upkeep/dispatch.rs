//! Starts jobs, the most urgent first, for as long as there are leases and budget for them.

mod intents;
mod progress;
mod regroup_timer;
mod scrubs;

use std::sync::Arc;
use std::time::Duration;

use super::audit::Audit;
use super::job::{GroupJob, Job, Recount};
use super::room::{Move, RoomFinder};
use super::runner::Runner;
use super::running::{JobKind, RunningJobs};
use super::survey::{Scope, Survey};
use super::task::{Action, Task, Urgency};
use super::{Shared, regroup, scrub};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId};
use crate::store::{Lease, State};
use intents::IntentJobs;
use progress::ProgressTracker;
use regroup_timer::RegroupTimer;
use scrubs::{Allowed, ScrubJobs};

/// How long a poll waits for a job to end, before it looks at the disks again.
const POLL_TIMEOUT: Duration = Duration::from_millis(25);
/// Groups that one poll tries, in search of one whose drives have budget.
const GROUPS_TRIED: usize = 32;
/// Dropped shards that share one commit.
const RETIRED_BATCH: usize = 96;
/// More jobs than any group needs in one round.
const JOBS_PER_GROUP: u64 = 256;

/// What is left to do after a poll.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Workload {
    Busy,
    /// Only scrubs and intents are left, which a command does not wait for here.
    Ongoing,
    Idle,
}

/// A command that is waiting for work. It looks at changed groups only once in each round, so that
/// it ends even while a program keeps writing.
struct Command {
    scope: Scope,
    jobs_in_round: u64,
}

pub(super) struct Dispatcher {
    shared: Arc<Shared>,
    survey: Survey,
    jobs: RunningJobs,
    /// The scope while no command is waiting.
    scope: Scope,
    command: Option<Command>,
    room: RoomFinder,
    intents: IntentJobs,
    scrubs: ScrubJobs,
    regroup_timer: RegroupTimer,
    progress: ProgressTracker,
    /// Counts the jobs that succeeded, and those that failed on a disk and may now succeed on another.
    /// A command stops after a round in which it did not rise.
    advances: u64,
}

impl Dispatcher {
    pub fn new(shared: Arc<Shared>, runner: Box<dyn Runner>) -> Self {
        Dispatcher {
            survey: Survey::new(shared.clone()),
            jobs: RunningJobs::new(shared.store.clone(), shared.pacer.clone(), runner),
            progress: ProgressTracker::new(&shared.pacer),
            shared,
            scope: Scope::Safety,
            command: None,
            room: RoomFinder::default(),
            intents: IntentJobs::default(),
            scrubs: ScrubJobs::default(),
            regroup_timer: RegroupTimer::default(),
            advances: 0,
        }
    }

    pub fn run_in_background(&mut self) {
        self.scope = Scope::Background;
    }

    fn scope(&self) -> Scope {
        self.command.as_ref().map_or(self.scope, |command| command.scope)
    }

    pub fn begin_command(&mut self, scope: Scope) {
        self.command = Some(Command { scope, jobs_in_round: 0 });
        self.shared.pacer.set_awaited(true);
        self.survey.void();
    }

    /// Takes in what the last round changed or failed at, and returns the count of advances.
    pub fn begin_round(&mut self) -> Result<u64> {
        self.command.iter_mut().for_each(|command| command.jobs_in_round = 0);
        self.regroup_timer.rearm();
        self.survey.check_basis(self.scope())?;
        self.survey.take_changes(true).map(|()| self.advances)
    }

    pub fn end_command(&mut self) {
        self.command = None;
        self.shared.pacer.set_awaited(false);
    }

    /// Starts a search for room for a call that is parked.
    pub fn begin_call(&mut self) {
        self.room.begin_call(&self.shared.store);
    }

    /// Whether the search for the parked call may still find room.
    pub fn may_make_room(&self) -> bool {
        self.room.is_holding_up_a_call()
    }

    pub fn end_call(&mut self) {
        self.room.end_call();
    }

    pub fn advances(&self) -> u64 {
        self.advances
    }

    /// Starts a scrub from the first group, in place of one that is under way.
    pub fn request_scrub(&mut self) -> Result<()> {
        self.scrubs.pass = None;
        while self.jobs.has(JobKind::Scrub) {
            self.shared.pacer.set_situation(1, true);
            self.collect(POLL_TIMEOUT)?;
        }
        self.scrubs.pass = Some(scrub::Pass::requested(&self.shared.store)?);
        Ok(())
    }

    /// The schedule goes on from the position that is stored.
    pub fn withdraw_scrub(&mut self) {
        self.scrubs.pass = None;
    }

    pub fn take_scrubbed_bytes(&mut self) -> Option<u64> {
        self.scrubs.checked_bytes.take()
    }

    /// Waits for the jobs under way, which are ending because the pool takes no more changes.
    pub fn await_jobs(&mut self) {
        while self.jobs.kinds().next().is_some() {
            self.shared.pacer.set_situation(1, true);
            self.collect(POLL_TIMEOUT).ok();
        }
        *self.shared.progress.lock() = None;
    }

    /// Takes in the jobs that have ended and starts what it can. If it starts nothing, it waits a
    /// moment for a job to end.
    pub fn poll(&mut self) -> Result<Workload> {
        self.shared.pacer.check_going()?;
        while self.collect(Duration::ZERO)? {}
        self.intents.start_due(&self.shared, &mut self.jobs)?;
        let has_found_damage = self.shared.store.inspection().record_suspects()? > 0;
        self.widen_scope();
        if self.survey.check_basis(self.scope())? {
            self.room.note_new_survey();
        }
        if self.command.is_none() || has_found_damage || self.room.is_searching() {
            self.survey.take_changes(false)?;
        }
        let has_scanned = self.survey.scan_a_little()?;
        let mut has_started = self.start_audit_and_release();
        has_started |= self.start_groups()?;
        has_started |= self.make_room()?;
        let agenda = &self.survey.agenda;
        let has_work = agenda.is_surveying()
            || agenda.most_urgent().is_some() && !self.has_round_hit_limit()
            || self.room.is_searching()
            || self.jobs.count(|kind| kind != JobKind::Scrub && !kind.is_intent()) > 0;
        let has_work = has_work || self.regroup()? || self.remove_drained_disks()?;
        self.start_scrubs(has_work)?;
        let has_jobs = self.jobs.kinds().next().is_some();
        self.report(has_work)?;
        let is_ranking = !has_work && self.room.rank_victims(&self.shared.store)?;
        if (has_work || has_jobs) && !has_scanned && !has_started {
            self.collect(POLL_TIMEOUT)?;
        }
        Ok(match (has_work || is_ranking, has_jobs) {
            (true, _) => Workload::Busy,
            (false, true) => Workload::Ongoing,
            (false, false) => Workload::Idle,
        })
    }

    /// After a search for room has begun, reclaiming and merging stay in scope.
    fn widen_scope(&mut self) {
        let scope = self.command.as_mut().map_or(&mut self.scope, |command| &mut command.scope);
        if *scope == Scope::Safety && self.room.is_searching() {
            *scope = Scope::SafetyAndRoom;
        }
    }

    /// Takes the next step of a search for room, beside any repairs. Returns whether it took one.
    fn make_room(&mut self) -> Result<bool> {
        let store = self.shared.store.clone();
        // Work under way may have borrowed the reserve, and is about to give back more.
        let is_pending = self.jobs.count(JobKind::may_free_room) > 0 || store.retired_shards() > 0;
        if !self.room.is_searching() || is_pending || self.survey.agenda.is_surveying() {
            return Ok(false);
        }
        for urgency in [Urgency::Reclaim, Urgency::Merge, Urgency::Rebalance] {
            for id in self.survey.agenda.first(urgency, GROUPS_TRIED) {
                if self.room.is_worth_starting(id) && self.start_group(id, urgency)? {
                    if self.jobs.count(JobKind::may_free_room) == 0 {
                        self.room.note_false_start(id);
                    }
                    return Ok(true);
                }
            }
        }
        let has_other_work = self.jobs.count(|kind| kind.urgency().is_some()) > 0
            || self.survey.agenda.most_urgent().is_some() && !self.has_round_hit_limit();
        match self.room.next_move(&store, has_other_work)? {
            Move::Wait => return Ok(false),
            Move::Recount => {
                let recount = Recount { fs: self.shared.fs.clone(), checkpoint: 0 };
                self.jobs.start(JobKind::Recount, Vec::new(), Job::Recount(recount));
            }
            Move::Retry => {
                self.join_groups()?;
                self.survey.take_changes(true)?;
            }
            Move::Reclaim(id) => {
                let Some(lease) = store.lease(id) else { return Ok(true) };
                let (group, task) = store.view(|state| {
                    let group = state.catalog().group(id)?;
                    self.survey.task_for_room(state, id, &group).map(|task| (group, task))
                })?;
                if let Some(task) = task {
                    self.start_job(lease, group, vec![task])?;
                }
            }
            Move::GiveUp => {}
        }
        Ok(true)
    }

    fn has_round_hit_limit(&self) -> bool {
        let groups = self.progress.done_groups + self.survey.agenda.len() + 1;
        self.command.as_ref().is_some_and(|it| it.jobs_in_round > groups * JOBS_PER_GROUP)
    }

    /// Returns whether a job ended.
    fn collect(&mut self, timeout: Duration) -> Result<bool> {
        let ended =
            self.progress.measure(&self.shared.pacer, &mut self.jobs, |it| it.collect(timeout));
        let Some((job, result)) = ended else { return Ok(false) };
        let store = &self.shared.store;
        match job {
            Job::Group(job) => self.end_group(job, result.is_ok())?,
            Job::Scrub(_) | Job::ScrubMetadata if result.is_err() => self.scrubs.pass = None,
            Job::Scrub(job) => self.scrubs.end_job(store, &job)?,
            Job::ScrubMetadata => self.scrubs.end_pass(store)?,
            Job::Intent(intent) => {
                return self.intents.end(&self.shared, &intent, result).map(|()| true);
            }
            Job::Audit(_) => self.advances += 1,
            Job::Release => self.survey.agenda.note_success(),
            Job::Recount(job) => self.room.note_recount(job.checkpoint),
        }
        result.map(|()| true)
    }

    fn end_group(&mut self, job: GroupJob, has_ended_normally: bool) -> Result<()> {
        let (id, agenda) = (job.group, &mut self.survey.agenda);
        let mut may_succeed_later = !has_ended_normally;
        for (task, error) in &job.failures {
            let is_transient = !matches!(error, Error::Unreadable);
            may_succeed_later |= is_transient;
            let is_first_failure = is_transient && !job.has_succeeded && agenda.retry_later(id);
            let level = if is_first_failure { log::Level::Warn } else { log::Level::Debug };
            log::log!(level, "cannot {} {} for now: {error}", task.kind, task.what);
            if matches!(error, Error::NoSpace) && !task.urgency.makes_room() {
                self.room.note_starved_work(&self.shared.store);
            }
            self.advances += u64::from(matches!(error, Error::Io(_)));
        }
        self.survey.set_busy(id, false);
        if job.has_succeeded {
            self.advances += 1;
            self.survey.agenda.note_success();
            self.room.note_success(&self.shared.store);
        }
        if job.has_succeeded || job.is_stale {
            self.survey.look_at(id, &self.shared.store.peek(State::picker))?;
        } else if !has_ended_normally {
            self.survey.agenda.retry_later(id);
        } else if !may_succeed_later {
            self.survey.agenda.set_hopeless(id, true);
        }
        self.progress.note_end(id, self.survey.agenda.urgency(id));
        Ok(())
    }

    /// Starts the audit and the deletions, which need neither a lease nor budget.
    fn start_audit_and_release(&mut self) -> bool {
        let (store, jobs) = (&self.shared.store, self.jobs.kinds().count());
        if !self.jobs.has(JobKind::Audit)
            && let Some(audit) = Audit::if_due(store, &self.progress.audited_groups)
        {
            self.jobs.start(JobKind::Audit, Vec::new(), Job::Audit(audit));
        }
        let is_last = self.survey.agenda.most_urgent().is_none() || self.has_round_hit_limit();
        let is_short = self.room.is_searching() || store.peek(State::is_nearly_full);
        let batch = if is_last || is_short { 1 } else { RETIRED_BATCH };
        if !self.jobs.has(JobKind::Release) && store.retired_shards() >= batch {
            self.jobs.start(JobKind::Release, Vec::new(), Job::Release);
        }
        self.jobs.kinds().count() > jobs
    }

    fn start_groups(&mut self) -> Result<bool> {
        let Some(urgency) = self.survey.agenda.most_urgent() else { return Ok(false) };
        // Until every group has been seen, any might have a repair.
        if self.survey.agenda.is_surveying() && !matches!(urgency, Urgency::Repair(_)) {
            return Ok(false);
        }
        // A search runs the work that makes room itself, and only repairs go ahead of a parked call.
        if self.room.is_searching() && urgency.makes_room()
            || self.room.is_holding_up_a_call() && !urgency.is_repair()
        {
            return Ok(false);
        }
        let mut has_changed = false;
        for id in self.survey.agenda.first(urgency, GROUPS_TRIED) {
            if !self.is_below_job_limit(urgency) || self.has_round_hit_limit() {
                break;
            }
            has_changed |= self.start_group(id, urgency)?;
        }
        Ok(has_changed)
    }

    fn is_below_job_limit(&self, urgency: Urgency) -> bool {
        // Jobs that borrow the reserve together might each lack the room to end and give it back.
        let is_short_of_room =
            !urgency.is_repair() && self.shared.store.peek(State::is_nearly_full);
        let others = self.jobs.count(|kind| kind.urgency().is_some() || kind == JobKind::Release);
        let allowance = self.shared.pacer.allowance(Some(urgency));
        // No job starts while a more urgent repair is running.
        let is_more_urgent_repair =
            |kind: JobKind| kind.urgency().is_some_and(|it| it.is_repair() && it < urgency);
        self.jobs.is_below_job_limit(Some(urgency), allowance, 0)
            && self.jobs.count(is_more_urgent_repair) == 0
            && (!is_short_of_room || others == 0)
    }

    /// Returns whether the group left its place on the agenda.
    fn start_group(&mut self, id: GroupId, urgency: Urgency) -> Result<bool> {
        let store = self.shared.store.clone();
        // The lease is taken first, so that the stripes cannot change after they have been read.
        let Some(lease) = store.lease(id) else { return Ok(false) };
        let (group, tasks) = store.view(|state| {
            let group = state.catalog().group(id)?;
            self.survey.tasks(state, &state.picker(), id, &group).map(|tasks| (group, tasks))
        })?;
        if tasks.first().map(|task| task.urgency) != Some(urgency) {
            self.survey.enlist(id, &tasks);
            return Ok(true);
        }
        self.start_job(lease, group, tasks)
    }

    /// Starts a job for `tasks`, unless the drives have no budget for the first.
    fn start_job(&mut self, lease: Lease, group: Group, tasks: Vec<Task>) -> Result<bool> {
        let (store, id, urgency) = (self.shared.store.clone(), lease.group(), tasks[0].urgency);
        let sources = match &tasks[0].action {
            Action::Rewrite(change) => {
                Some(store.peek(|it| change.sources(&lease, it.catalog(), &group)))
            }
            _ => None,
        };
        let allowance = self.shared.pacer.allowance(Some(urgency));
        let (kind, has_budget) = match &sources {
            Some(disks) => {
                let is_for_room = self.room.is_searching() && urgency.makes_room();
                let has_budget = self.jobs.has_budget(Some(urgency), allowance, &[], disks);
                (JobKind::Rewrite(urgency), is_for_room || has_budget)
            }
            // Copies that ran side by side would mix their files in the log.
            None => (
                JobKind::Reclaim(urgency),
                self.jobs.count(|it| matches!(it, JobKind::Reclaim(_))) == 0,
            ),
        };
        if !has_budget {
            return Ok(false);
        }
        self.command.iter_mut().for_each(|command| command.jobs_in_round += 1);
        let mut job = GroupJob::new(lease, group.stripes, tasks);
        job.begin(&store)?;
        let mut starting = vec![sources.unwrap_or_default()];
        if urgency.is_shared() && job.failures.is_empty() && !store.peek(State::is_nearly_full) {
            job.add_parallel_tasks(&store, |sources| {
                let fits = self.jobs.is_below_job_limit(Some(urgency), allowance, starting.len())
                    && self.jobs.has_budget(Some(urgency), allowance, &starting, &sources);
                starting.extend(fits.then_some(sources));
                fits
            })?;
        }
        self.survey.set_busy(id, true);
        job.task().inspect(|task| self.progress.note_start(id, urgency, task));
        match job.is_over() {
            true => self.end_group(job, true)?,
            false => self.jobs.start(kind, starting, Job::Group(job)),
        }
        Ok(true)
    }

    fn start_scrubs(&mut self, has_work: bool) -> Result<()> {
        let allowed =
            if self.scope() == Scope::Background && !has_work && !self.survey.inputs().paused {
                Allowed::Any
            } else if self.survey.agenda.most_urgent().is_some_and(Urgency::is_repair) {
                Allowed::None
            } else {
                Allowed::Requested
            };
        self.scrubs.start_due(&self.shared, &mut self.jobs, allowed)
    }

    /// Joins groups if that is due, and returns whether any stripe changed its group.
    fn regroup(&mut self) -> Result<bool> {
        let (scope, edits) = (self.scope(), self.shared.store.peek(State::edits));
        Ok(self.regroup_timer.take_due(scope, edits, self.shared.settings.min_age)
            && self.join_groups()?)
    }

    fn join_groups(&mut self) -> Result<bool> {
        let (store, inputs) = (&self.shared.store, self.survey.inputs());
        // A scrub goes through the groups in order, and would miss a stripe that moved back.
        let is_scrubbing = scrub::status(store, None, None)?.running.is_some();
        let has_moved = !is_scrubbing
            && !inputs.paused
            && regroup::run(store, inputs, self.survey.agenda.partial())?;
        if has_moved {
            self.advances += 1;
            self.survey.take_changes(false)?;
        }
        Ok(has_moved)
    }

    /// Returns whether a disk left the pool, which may make more work.
    fn remove_drained_disks(&mut self) -> Result<bool> {
        let (store, changes) = (&self.shared.store, self.shared.store.array.changes());
        self.progress.reset();
        store.members().remove_drained()?;
        Ok(store.array.changes() != changes)
    }

    /// Tells the jobs and `status` how things stand.
    fn report(&mut self, has_work: bool) -> Result<()> {
        let agenda = &self.survey.agenda;
        let is_hurrying = self.room.is_holding_up_a_call()
            || agenda.most_urgent().is_some_and(Urgency::is_repair);
        self.shared.pacer.set_situation(self.jobs.count(JobKind::is_paced), is_hurrying);
        let next = agenda.most_urgent().filter(|_| has_work);
        self.progress.publish(&self.shared, &self.jobs, next, agenda, self.scrubs.pass.as_ref())
    }

    #[cfg(test)]
    pub fn victims_judged(&self) -> u64 {
        self.room.victims_judged()
    }

    #[cfg(test)]
    pub fn inspections(&self) -> u64 {
        self.survey.inspections
    }

    #[cfg(test)]
    pub fn most_at_once(&self) -> (usize, usize) {
        self.jobs.most_at_once
    }
}
