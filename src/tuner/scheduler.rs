//! Does the work, one task at a time and the most urgent first.
//!
//! All groups are surveyed only when something happens that could affect them all: a disk comes or
//! goes, rates or orders change, or a command waits. Otherwise only changed groups are looked at.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::agenda::{Agenda, Basis};
use super::tasks::{Action, Inspector, Task, Urgency};
use super::{Outlook, Tuner};
use crate::clock;
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId};
use crate::report::Progress;
use crate::store::{Maintenance, Picker, State};

/// A command waits for this many rounds of the work that its own work gives rise to.
const ROUNDS: usize = 16;
/// Writers make new work in every round, and a command must not chase them.
const BUSY_ROUNDS: usize = 5;
/// More tasks than any group needs in one round.
const TASKS_PER_GROUP: usize = 256;
/// The task at hand is one of them.
pub const TASKS_READ_AHEAD: usize = 3;
/// Groups whose files one step of an audit checks.
const AUDITED_PER_STEP: usize = 32;
/// How long a busy pool puts off joining its groups.
const REGROUP_PATIENCE: Duration = Duration::from_secs(600);

/// Which work is to be done.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// All but what can wait for its data to age.
    Background,
    Everything,
    /// Repairs and draining.
    Safety,
}

impl Scope {
    fn includes(self, task: &Task, outlook: &Outlook) -> bool {
        let keeps_safe = matches!(task.urgency, Urgency::Repair(_) | Urgency::Drain)
            || matches!(task.action, Action::Abandon(_));
        keeps_safe || self != Scope::Safety && !outlook.paused
    }
}

impl Tuner {
    /// Does a little background work. False if there is none for now.
    pub fn step(&self) -> Result<bool> {
        if self.waiters.load(SeqCst) > 0 || !self.store.peek(State::is_running) {
            return Ok(false);
        }
        let mut agenda = self.agenda.lock();
        self.update_agenda(&mut agenda, Scope::Background, true)?;
        if self.advance(&mut agenda, Scope::Background)? {
            return Ok(true);
        }
        self.wind_up(&mut agenda)?;
        drop(agenda);
        self.scrub_on_schedule()
    }

    /// Returns when none of the work in `scope` is left that can be done.
    pub fn settle(&self, scope: Scope) -> Result<()> {
        self.waiters.fetch_add(1, SeqCst);
        let mut agenda = self.agenda.lock();
        agenda.basis = None;
        let result = self.work_off(&mut agenda, scope);
        // The background's scope differs.
        agenda.basis = None;
        *self.progress.lock() = None;
        self.waiters.fetch_sub(1, SeqCst);
        result
    }

    fn work_off(&self, agenda: &mut Agenda, scope: Scope) -> Result<()> {
        // A commit may need disks that have just come back.
        self.store.probe();
        self.store.commit()?;
        self.store.maintain_unpaced().release()?;
        let (mut rounds, calls) = (0, self.store.foreground_calls());
        let limit = || if self.store.foreground_calls() == calls { ROUNDS } else { BUSY_ROUNDS };
        while rounds < limit() || agenda.has_more() {
            self.refresh()?;
            self.store.tidy()?;
            self.update_agenda(agenda, scope, true)?;
            let (mut steps_left, advances) =
                ((agenda.len() + 1) * TASKS_PER_GROUP, agenda.advances);
            while steps_left > 0 && self.advance(agenda, scope)? {
                steps_left -= usize::from(agenda.audit.is_none());
                self.update_agenda(agenda, scope, false)?;
            }
            // Space that this frees may let failed work succeed.
            self.store.maintain_unpaced().release()?;
            self.store.commit()?;
            if agenda.advances == advances {
                break;
            }
            rounds += 1;
            agenda.basis = None;
        }
        self.wind_up(agenda)?;
        self.store.commit()
    }

    fn update_agenda(&self, agenda: &mut Agenda, scope: Scope, takes_changes: bool) -> Result<()> {
        self.check_going()?;
        let found_damage =
            self.store.has_suspects() && self.store.maintain_unpaced().record_suspects()? > 0;
        if !self.outlook().is_for(&self.store.peek(|state| state.rungs.clone())) {
            self.refresh()?;
        }
        let (array_changes, outlook) = (self.store.array.changes(), self.outlook());
        let holds = |basis: &Basis| {
            basis.array_changes == array_changes && !basis.outlook.differs_from(&outlook)
        };
        let is_current = agenda.basis.as_ref().is_some_and(holds) && !agenda.has_more();
        if is_current && !takes_changes && !found_damage {
            return Ok(());
        }
        let (touched, picker) =
            self.store.update(|state| Ok((state.take_touched(), state.picker())))?;
        if let Some(touched) = touched.filter(|_| is_current) {
            for id in agenda.take_due(clock::now_s()).into_iter().chain(touched) {
                self.store.view(|state| {
                    let group = state.tables.get::<Group>(&id)?.unwrap_or_default();
                    self.enlist(agenda, scope, (state, &picker), id, &group).map(drop)
                })?;
            }
            return Ok(());
        }
        agenda.restart(Basis { array_changes, outlook });
        self.surveyed_changes.store(array_changes, SeqCst);
        self.store.each_group(|state, id, group| {
            self.check_going()?;
            self.enlist(agenda, scope, (state, &picker), id, group).map(drop)
        })
    }

    /// Gives a group its place on the agenda, and returns the tasks that are due.
    fn enlist(
        &self,
        agenda: &mut Agenda,
        scope: Scope,
        (state, picker): (&State, &Picker),
        id: GroupId,
        group: &Group,
    ) -> Result<Vec<Task>> {
        let outlook = self.outlook();
        if !outlook.is_for(&state.rungs) {
            // The ladder has just changed, and a survey follows.
            agenda.set(id, None);
            return Ok(Vec::new());
        }
        let mut tasks = Inspector { state, outlook: &outlook, picker }.tasks(group)?;
        tasks.retain(|task| scope.includes(task, &outlook));
        let (now_s, min_age_s) = (clock::now_s(), self.settings.min_age.as_secs());
        // A time in the future comes from a clock that was set back.
        let is_young = now_s.checked_sub(group.written_s).is_some_and(|age_s| age_s < min_age_s);
        if scope == Scope::Background && is_young && tasks.iter().any(|task| task.can_wait) {
            tasks.retain(|task| !task.can_wait);
            agenda.postpone(id, group.written_s.saturating_add(min_age_s));
        }
        let segments: usize = group.stripes.iter().map(|stripe| stripe.segments.len()).sum();
        if segments.is_multiple_of(state.rungs.width(state.rungs.top())) {
            agenda.partial.remove(&id);
        } else {
            agenda.note_partial(id);
        }
        agenda.set(id, tasks.first().map(|task| task.urgency));
        Ok(tasks)
    }

    fn advance(&self, agenda: &mut Agenda, scope: Scope) -> Result<bool> {
        let next = agenda.most_urgent();
        let can_audit =
            !matches!(next, Some((Urgency::Repair(_), _))) && self.store.peek(State::needs_audit);
        match next {
            _ if can_audit => self.audit_a_little(agenda).map(|()| true),
            Some((urgency, id)) => {
                self.show(urgency.activity(), agenda.done, agenda.done + agenda.len() as u64);
                self.work_on(agenda, scope, id).map(|()| true)
            }
            None if self.may_regroup(agenda, scope) => {
                let has_moved = self.regroup(agenda)?;
                agenda.advances += u64::from(has_moved);
                Ok(has_moved)
            }
            None => Ok(false),
        }
    }

    fn show(&self, activity: &str, done: u64, total: u64) {
        *self.progress.lock() = Some(Progress { activity: activity.into(), done, total });
    }

    fn due_tasks(&self, agenda: &mut Agenda, scope: Scope, id: GroupId) -> Result<Vec<Task>> {
        self.store.view(|state| {
            let group = state.tables.get::<Group>(&id)?.unwrap_or_default();
            self.enlist(agenda, scope, (state, &state.picker()), id, &group)
        })
    }

    /// Has the disks read for the next tasks while this one writes.
    fn read_ahead(&self, agenda: &mut Agenda, scope: Scope, work: &Maintenance) -> Result<()> {
        let mut tasks_left = TASKS_READ_AHEAD;
        for id in agenda.first(TASKS_READ_AHEAD) {
            for task in self.due_tasks(agenda, scope, id)? {
                match &task.action {
                    _ if tasks_left == 0 => return Ok(()),
                    Action::Rebuild { stripe, places, .. } => {
                        work.prepare_rebuild(*stripe, places)?
                    }
                    Action::Convert(pieces) => work.prepare_conversion(id, pieces)?,
                    Action::Abandon(_) | Action::Reclaim(_) => return Ok(()),
                }
                tasks_left -= 1;
            }
        }
        Ok(())
    }

    /// Does the first of a group's tasks that can be done.
    fn work_on(&self, agenda: &mut Agenda, scope: Scope, id: GroupId) -> Result<()> {
        let urgency = std::cell::Cell::new(None);
        let pace = |bytes| self.pace(urgency.get(), bytes);
        // Taken before the look, so that the stripes stay as they were seen.
        let mut maintenance = self.store.maintain(&pace);
        self.read_ahead(agenda, scope, &maintenance)?;
        let stripes = || {
            let group = self.store.view(|state| state.tables.get::<Group>(&id));
            group.map(|group| group.unwrap_or_default().stripes)
        };
        let before = stripes()?;
        for task in self.due_tasks(agenda, scope, id)? {
            urgency.set(Some(task.urgency));
            let result = match &task.action {
                Action::Abandon(segment) => maintenance.abandon(*segment).map(|()| None),
                Action::Reclaim(segments) => maintenance.reclaim(segments).map(Some),
                Action::Rebuild { stripe, places, apart } => {
                    maintenance.rebuild(*stripe, places, apart.clone()).map(Some)
                }
                Action::Convert(pieces) => maintenance.convert(id, pieces).map(Some),
            };
            match result {
                Ok(cost) => {
                    cost.map(|cost| self.note(task.kind, task.what, task.reason, cost))
                        .transpose()?;
                    agenda.note_success();
                    agenda.done += u64::from(self.due_tasks(agenda, scope, id)?.is_empty());
                    return Ok(());
                }
                Err(error @ (Error::Stopping | Error::Index(_))) => return Err(error),
                Err(error) => {
                    let is_news =
                        matches!(error, Error::NoSpace | Error::Io(_)) && agenda.retry_later(id);
                    let level = if is_news { log::Level::Warn } else { log::Level::Debug };
                    log::log!(level, "cannot {} {} for now: {error}", task.kind, task.what);
                    agenda.advances += u64::from(matches!(error, Error::Io(_)));
                    if stripes()? != before {
                        // The other tasks are out of date. The group stays on the agenda.
                        return Ok(());
                    }
                }
            }
        }
        agenda.set(id, None);
        Ok(())
    }

    /// Compares the files on disks that were away, or in use at a crash, with the records.
    fn audit_a_little(&self, agenda: &mut Agenda) -> Result<()> {
        let pace = |_| self.check_going();
        let mut maintenance = self.store.maintain(&pace);
        let Some((disks, next, done)) = agenda.audit.take() else {
            agenda.audit = Some((maintenance.sweep()?, GroupId(0), 0));
            return Ok(());
        };
        let (groups, total) = self.store.view(|state| {
            let groups = state.tables.range::<Group>(next..=GroupId(u64::MAX), AUDITED_PER_STEP)?;
            Ok((groups, state.totals().groups))
        })?;
        self.show("checking", done.min(total), total);
        groups.iter().try_for_each(|(id, _)| maintenance.audit_group(*id, &disks))?;
        match groups.last() {
            Some((last, _)) => {
                agenda.audit = Some((disks, GroupId(last.0 + 1), done + groups.len() as u64))
            }
            None => {
                maintenance.finish_audit(&disks);
                agenda.advances += 1;
            }
        }
        Ok(())
    }

    /// New data fills a free slot at no cost, so groups are joined once the pool is quiet.
    fn may_regroup(&self, agenda: &mut Agenda, scope: Scope) -> bool {
        let edits = self.store.peek(|state| state.tables.edits());
        let (_, since) = *agenda.last_edit.insert(match agenda.last_edit {
            Some(last) if last.0 == edits => last,
            _ => (edits, Instant::now()),
        });
        let is_due = match scope {
            Scope::Background => {
                since.elapsed() >= self.settings.min_age
                    || agenda.busy_since.get_or_insert(since).elapsed() >= REGROUP_PATIENCE
            }
            Scope::Everything => true,
            Scope::Safety => false,
        };
        agenda.busy_since.take_if(|_| is_due);
        is_due && !self.outlook().paused && agenda.regrouped_at_edits.replace(edits) != Some(edits)
    }

    /// Deletes what the work dropped, and lets go of the disks that it emptied.
    fn wind_up(&self, agenda: &mut Agenda) -> Result<()> {
        agenda.done = 0;
        *self.progress.lock() = None;
        self.store.maintain_unpaced().release()?;
        self.store.remove_drained_disks()
    }
}
