//! Starts jobs, the most urgent first, for as long as there are leases and budget for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::audit::{self, Audit};
use super::crew::{Crew, Kind};
use super::job::{GroupJob, Job, Recount};
use super::room::{Move, RoomFinder};
use super::speed::{Meter, Stopwatch};
use super::survey::{Scope, Survey};
use super::task::{Action, Task, Urgency};
use super::{Shared, regroup, scrub};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId};
use crate::report::Progress;
use crate::store::{Lease, State};

/// How long a turn waits for a job to end, before it looks at the disks again.
const PATIENCE: Duration = Duration::from_millis(25);
/// Groups that one turn tries, in search of one whose drives have budget.
const GROUPS_TRIED: usize = 32;
/// Dropped shards that share one commit.
const RETIRED_BATCH: usize = 96;
/// More jobs than any group needs in one round.
const JOBS_PER_GROUP: u64 = 256;
/// How long a busy pool puts off joining its groups.
const REGROUP_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Turn {
    Busy,
    /// Nothing but a scrub is left.
    Scrubbing,
    Idle,
}

/// A command that is waiting for work. It sees the groups that changed once in each round, so that
/// it does not chase a writer.
struct Command {
    scope: Scope,
    jobs_in_round: u64,
}

/// When to join groups. New data fills a free slot at no cost, so that waits until the pool is quiet.
#[derive(Default)]
struct Quiet {
    /// The count of changes to the records, and when it last rose.
    last_edit: Option<(u64, Instant)>,
    regrouped_at_edits: Option<u64>,
    busy_since: Option<Instant>,
}

pub(super) struct Dispatcher {
    shared: Arc<Shared>,
    survey: Survey,
    crew: Crew,
    /// The scope while no command is waiting.
    scope: Scope,
    command: Option<Command>,
    room: RoomFinder,
    scrub: Option<scrub::Pass>,
    /// What the requested scrub read, once it has ended.
    scrubbed_bytes: Option<u64>,
    audited_groups: Arc<AtomicU64>,
    quiet: Quiet,
    meter: Meter,
    stopwatch: Stopwatch,
    /// Groups finished since there was last nothing to do.
    done: u64,
    /// Jobs that worked, or that may work at once because a disk has just refused a write.
    advances: u64,
}

impl Dispatcher {
    pub fn new(shared: Arc<Shared>) -> Self {
        Dispatcher {
            survey: Survey::new(shared.clone()),
            crew: Crew::new(shared.store.clone(), shared.pacer.clone()),
            shared,
            scope: Scope::Safety,
            command: None,
            room: RoomFinder::default(),
            scrub: None,
            scrubbed_bytes: None,
            audited_groups: Arc::default(),
            quiet: Quiet::default(),
            meter: Meter::new(),
            stopwatch: Stopwatch::default(),
            done: 0,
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
        self.quiet.regrouped_at_edits = None;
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
        self.scrub = None;
        while self.crew.count(|kind| kind == Kind::Scrub) > 0 {
            self.shared.pacer.set_situation(1, true);
            self.collect(PATIENCE)?;
        }
        self.scrub = Some(scrub::Pass::requested(&self.shared.store)?);
        Ok(())
    }

    /// The schedule goes on from the position that is stored.
    pub fn withdraw_scrub(&mut self) {
        self.scrub = None;
    }

    pub fn take_scrubbed_bytes(&mut self) -> Option<u64> {
        self.scrubbed_bytes.take()
    }

    /// Waits for the jobs under way, which are ending because the pool takes no more changes.
    pub fn dismiss(&mut self) {
        while self.crew.kinds().next().is_some() {
            self.shared.pacer.set_situation(1, true);
            self.collect(PATIENCE).ok();
        }
        *self.shared.progress.lock() = None;
    }

    /// Takes in the jobs that have ended and starts what it can. If it starts nothing, it waits a
    /// moment for a job to end.
    pub fn turn(&mut self) -> Result<Turn> {
        self.shared.pacer.check_going()?;
        while self.collect(Duration::ZERO)? {}
        let has_found_damage = self.shared.store.inspection().record_suspects()? > 0;
        self.widen_scope();
        self.survey.check_basis(self.scope())?;
        if self.command.is_none() || has_found_damage || self.room.is_searching() {
            self.survey.take_changes(false)?;
        }
        let has_scanned = self.survey.scan_a_little()?;
        let mut has_started = self.start_chores();
        has_started |= self.start_groups()?;
        has_started |= self.make_room()?;
        let agenda = &self.survey.agenda;
        let has_work = agenda.is_surveying()
            || agenda.most_urgent().is_some() && !self.is_round_spent()
            || self.room.is_searching()
            || self.crew.count(|kind| kind != Kind::Scrub) > 0;
        let has_work = has_work || self.regroup()? || self.wind_up()?;
        let is_scrubbing = self.start_scrubs(has_work)?;
        self.report(has_work)?;
        let is_ranking = !has_work && self.room.rank_victims(&self.shared.store)?;
        if (has_work || is_scrubbing) && !has_scanned && !has_started {
            self.collect(PATIENCE)?;
        }
        Ok(match (has_work || is_ranking, is_scrubbing) {
            (true, _) => Turn::Busy,
            (false, true) => Turn::Scrubbing,
            (false, false) => Turn::Idle,
        })
    }

    /// Once room has been lacking, the work that makes it stays in scope.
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
        let is_pending = self.crew.count(Kind::may_free_room) > 0 || store.retired_shards() > 0;
        if !self.room.is_searching() || is_pending || self.survey.agenda.is_surveying() {
            return Ok(false);
        }
        for urgency in [Urgency::Reclaim, Urgency::Merge, Urgency::Rebalance] {
            for id in self.survey.agenda.first(urgency, GROUPS_TRIED) {
                if self.start_group(id, urgency)? {
                    return Ok(true);
                }
            }
        }
        let has_other_work = self.crew.count(|kind| kind.urgency().is_some()) > 0
            || self.survey.agenda.most_urgent().is_some() && !self.is_round_spent();
        match self.room.next_move(&store, has_other_work)? {
            Move::Wait => return Ok(false),
            Move::Recount => {
                let recount = Recount { fs: self.shared.fs.clone(), checkpoint: 0 };
                self.crew.start(Kind::Recount, Vec::new(), Job::Recount(recount));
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

    fn is_round_spent(&self) -> bool {
        let groups = self.done + self.survey.agenda.len() + 1;
        self.command.as_ref().is_some_and(|it| it.jobs_in_round > groups * JOBS_PER_GROUP)
    }

    /// Returns whether a job ended.
    fn collect(&mut self, patience: Duration) -> Result<bool> {
        let is_repair = self.measured_work();
        let ended = self.crew.collect(patience);
        self.meter.read(self.shared.pacer.take_moved_bytes(), is_repair);
        let Some((job, result)) = ended else { return Ok(false) };
        let store = &self.shared.store;
        match job {
            Job::Group(job) => self.end_group(job, result.is_ok())?,
            Job::Scrub(_) | Job::ScrubMetadata if result.is_err() => self.scrub = None,
            Job::Scrub(job) => self.scrub.iter_mut().try_for_each(|pass| pass.end(store, &job))?,
            Job::ScrubMetadata => {
                if let Some(pass) = self.scrub.take() {
                    let is_requested = pass.is_requested;
                    self.scrubbed_bytes = Some(pass.finish(store)?).filter(|_| is_requested);
                }
            }
            Job::Audit(_) => self.advances += 1,
            Job::Release => self.survey.agenda.note_success(),
            Job::Recount(job) => self.room.note_recount(job.checkpoint),
        }
        result.map(|()| true)
    }

    /// Whether the jobs under way are repairs. `None` if they say nothing about a rebuild's speed.
    fn measured_work(&self) -> Option<bool> {
        let moves = self.crew.kinds().filter(|kind| matches!(kind, Kind::Rewrite(_) | Kind::Scrub));
        let urgency =
            moves.map(Kind::urgency).min_by_key(|urgency| (urgency.is_none(), *urgency))?;
        let is_repair = urgency.is_some_and(Urgency::is_repair);
        self.shared.pacer.is_representative(urgency).then_some(is_repair)
    }

    fn end_group(&mut self, job: GroupJob, is_orderly: bool) -> Result<()> {
        let (id, agenda) = (job.group, &mut self.survey.agenda);
        let mut may_succeed_later = !is_orderly;
        for (task, error) in &job.failures {
            let is_passing = !matches!(error, Error::Unreadable);
            may_succeed_later |= is_passing;
            let is_news = is_passing && !job.has_succeeded && agenda.retry_later(id);
            let level = if is_news { log::Level::Warn } else { log::Level::Debug };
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
        } else if !is_orderly {
            self.survey.agenda.retry_later(id);
        } else if !may_succeed_later {
            self.survey.agenda.set_hopeless(id, true);
        }
        self.done += u64::from(!self.survey.agenda.has(id));
        Ok(())
    }

    /// Starts the audit and the deletions, which need neither a lease nor budget.
    fn start_chores(&mut self) -> bool {
        let (store, jobs) = (&self.shared.store, self.crew.kinds().count());
        if self.crew.count(|kind| kind == Kind::Audit) == 0
            && let Some(audit) = Audit::if_due(store, &self.audited_groups)
        {
            self.crew.start(Kind::Audit, Vec::new(), Job::Audit(audit));
        }
        let is_last = self.survey.agenda.most_urgent().is_none() || self.is_round_spent();
        let is_short = self.room.is_searching() || store.peek(State::is_nearly_full);
        let batch = if is_last || is_short { 1 } else { RETIRED_BATCH };
        if self.crew.count(|kind| kind == Kind::Release) == 0 && store.retired_shards() >= batch {
            self.crew.start(Kind::Release, Vec::new(), Job::Release);
        }
        self.crew.kinds().count() > jobs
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
            if !self.has_place(urgency) || self.is_round_spent() {
                break;
            }
            has_changed |= self.start_group(id, urgency)?;
        }
        Ok(has_changed)
    }

    fn has_place(&self, urgency: Urgency) -> bool {
        // Jobs that borrow the reserve together might each lack the room to end and give it back.
        let is_tight = !urgency.is_repair() && self.shared.store.peek(State::is_nearly_full);
        let others = self.crew.count(|kind| kind.urgency().is_some() || kind == Kind::Release);
        let allowance = self.shared.pacer.allowance(Some(urgency));
        // The weakest stripes have the drives to themselves.
        let is_weaker =
            |kind: Kind| kind.urgency().is_some_and(|it| it.is_repair() && it < urgency);
        self.crew.has_place(Some(urgency), allowance, 0)
            && self.crew.count(is_weaker) == 0
            && (!is_tight || others == 0)
    }

    /// Returns whether the group left its place on the agenda.
    fn start_group(&mut self, id: GroupId, urgency: Urgency) -> Result<bool> {
        let store = self.shared.store.clone();
        // The lease comes before the look, so that the stripes stay as they were seen.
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
            Action::Rewrite(change) => Some(store.peek(|it| change.sources(&store, it, &group))),
            _ => None,
        };
        let allowance = self.shared.pacer.allowance(Some(urgency));
        let (kind, has_budget) = match &sources {
            Some(disks) => {
                let is_for_room = self.room.is_searching() && urgency.makes_room();
                let has_budget = self.crew.has_budget(Some(urgency), allowance, &[], disks);
                (Kind::Rewrite(urgency), is_for_room || has_budget)
            }
            // Copies that ran side by side would mix their files in the log.
            None => {
                (Kind::Reclaim(urgency), self.crew.count(|it| matches!(it, Kind::Reclaim(_))) == 0)
            }
        };
        if !has_budget {
            return Ok(false);
        }
        self.command.iter_mut().for_each(|command| command.jobs_in_round += 1);
        let mut job = GroupJob::new(lease, group.stripes, tasks);
        job.begin(&store)?;
        let mut starting = vec![sources.unwrap_or_default()];
        if urgency.is_shared() && job.failures.is_empty() && !store.peek(State::is_nearly_full) {
            job.add_companions(&store, |sources| {
                let fits = self.crew.has_place(Some(urgency), allowance, starting.len())
                    && self.crew.has_budget(Some(urgency), allowance, &starting, &sources);
                starting.extend(fits.then_some(sources));
                fits
            })?;
        }
        self.survey.set_busy(id, true);
        match job.is_over() {
            true => self.end_group(job, true)?,
            false => self.crew.start(kind, starting, Job::Group(job)),
        }
        Ok(true)
    }

    /// Returns whether a scrub is going on. One that is only scheduled makes way for all other work.
    fn start_scrubs(&mut self, has_work: bool) -> Result<bool> {
        let Shared { store, settings, pacer, .. } = &*self.shared;
        let is_on_schedule =
            self.scope() == Scope::Background && !has_work && !self.survey.outlook().paused;
        if self.scrub.is_none() && is_on_schedule && self.crew.kinds().next().is_none() {
            self.scrub = scrub::Pass::if_due(store, settings.scrub_interval)?;
        }
        let has_repair = self.survey.agenda.most_urgent().is_some_and(Urgency::is_repair);
        let may_go_on =
            |pass: &&mut scrub::Pass| pass.is_requested && !has_repair || is_on_schedule;
        let (allowance, crew) = (pacer.allowance(None), &mut self.crew);
        let scrubs = |crew: &Crew| crew.count(|kind| kind == Kind::Scrub);
        if let Some(pass) = self.scrub.as_mut().filter(may_go_on) {
            while scrubs(crew) < allowance.jobs {
                let Some(job) = pass.peek(store)? else {
                    if scrubs(crew) == 0 {
                        crew.start(Kind::Scrub, vec![Vec::new()], Job::ScrubMetadata);
                    }
                    break;
                };
                if scrubs(crew) > 0 && !crew.has_budget(None, allowance, &[], &job.sources()) {
                    break;
                }
                pass.begin(&job);
                crew.start(Kind::Scrub, vec![job.sources()], Job::Scrub(job));
            }
        }
        Ok(scrubs(crew) > 0)
    }

    /// Joins groups if that is due, and returns whether any stripe changed its group.
    fn regroup(&mut self) -> Result<bool> {
        let (store, scope, quiet) = (&self.shared.store, self.scope(), &mut self.quiet);
        let edits = store.peek(State::edits);
        quiet.last_edit.take_if(|(last, _)| *last != edits);
        let (_, since) = *quiet.last_edit.get_or_insert((edits, Instant::now()));
        let is_due = match scope {
            Scope::Background => {
                since.elapsed() >= self.shared.settings.min_age
                    || quiet.busy_since.get_or_insert(since).elapsed() >= REGROUP_PATIENCE
            }
            Scope::Everything => true,
            Scope::Safety | Scope::SafetyAndRoom => false,
        };
        quiet.busy_since.take_if(|_| is_due);
        if !is_due || quiet.regrouped_at_edits.replace(edits) == Some(edits) {
            return Ok(false);
        }
        self.join_groups()
    }

    fn join_groups(&mut self) -> Result<bool> {
        let (store, outlook) = (&self.shared.store, self.survey.outlook());
        // A scrub goes through the groups in order, and would miss a stripe that moved back.
        let is_scrubbing = scrub::status(store, None)?.running.is_some();
        let has_moved = !is_scrubbing
            && !outlook.paused
            && regroup::run(store, outlook, self.survey.agenda.partial())?;
        if has_moved {
            self.advances += 1;
            self.survey.take_changes(false)?;
        }
        Ok(has_moved)
    }

    /// Lets go of the disks that the work emptied. Returns whether that makes more work.
    fn wind_up(&mut self) -> Result<bool> {
        let (store, changes) = (&self.shared.store, self.shared.store.array.changes());
        self.done = 0;
        store.members().remove_drained()?;
        Ok(store.array.changes() != changes)
    }

    /// Tells the jobs and `status` how things stand.
    fn report(&mut self, has_work: bool) -> Result<()> {
        let (agenda, store) = (&self.survey.agenda, &self.shared.store);
        let under_way = self.crew.kinds().filter_map(Kind::urgency);
        let urgency = under_way.chain(agenda.most_urgent().filter(|_| has_work)).min();
        let is_hurrying = self.room.is_holding_up_a_call()
            || agenda.most_urgent().is_some_and(Urgency::is_repair);
        self.shared.pacer.set_situation(self.crew.count(Kind::is_paced), is_hurrying);
        let groups = || store.peek(|state| state.catalog().totals().groups);
        let is = |kind: Kind| self.crew.count(|it| it == kind) > 0;
        let work = match (urgency, &self.scrub) {
            (Some(urgency), _) => {
                let left = agenda.len() + self.crew.count(|kind| kind.urgency().is_some()) as u64;
                Some((urgency.activity(), self.done, self.done + left))
            }
            (None, Some(pass)) if is(Kind::Scrub) => Some((scrub::ACTIVITY, pass.done(), groups())),
            _ if is(Kind::Audit) => {
                Some((audit::ACTIVITY, self.audited_groups.load(SeqCst), groups()))
            }
            _ => None,
        };
        if work.is_none() {
            self.stopwatch = Stopwatch::default();
        }
        *self.shared.progress.lock() = work.map(|(activity, done, total)| Progress {
            activity: activity.into(),
            done: done.min(total),
            total,
            seconds_left: self.stopwatch.seconds_left(activity, done, total),
        });
        if work.is_none() || self.meter.is_due() { self.meter.record(store) } else { Ok(()) }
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
        self.crew.most_at_once
    }
}
