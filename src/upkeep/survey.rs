//! Finding the work: which groups have tasks, and how urgent they are.
//!
//! All groups are surveyed only when something happens that could affect them all: a disk comes or
//! goes, rates or orders change, room becomes stranded, the mix of widths asks for conversions, or a command waits. Otherwise only the groups
//! that change are looked at.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::agenda::Agenda;
use super::delay::Awaited;
use super::task::{Action, Situation, Task, Urgency};
use super::{Shared, rebalance, reclaim};
use crate::error::Result;
use crate::meta::schema::{Group, GroupId};
use crate::store::{Picker, State, Watcher, Widths};
use crate::tuner::TunerInputs;

/// Calls of `visit_groups` between two chances to start a job.
const VISITS_PER_TURN: usize = 4;

/// Which work is to be done.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// All but what can wait for its data to age.
    Background,
    Everything,
    /// Repairs and draining.
    Safety,
    /// The same, and the work that makes room, once some has been lacking.
    SafetyAndRoom,
}

impl Scope {
    fn includes(self, task: &Task, inputs: &TunerInputs) -> bool {
        let keeps_safe = task.urgency.is_repair()
            || task.urgency == Urgency::Drain
            || matches!(task.action, Action::Abandon(_));
        let is_wanted = match self {
            Scope::Background | Scope::Everything => true,
            Scope::Safety => false,
            Scope::SafetyAndRoom => task.urgency.makes_room(),
        };
        keeps_safe || is_wanted && !inputs.paused
    }
}

/// What the last survey began with. While this holds, only groups that change need a look.
struct Basis {
    scope: Scope,
    array_changes: u64,
    inputs: Arc<TunerInputs>,
    awaited: Awaited,
    widths: Widths,
}

pub(super) struct Survey {
    shared: Arc<Shared>,
    pub agenda: Agenda,
    basis: Basis,
    /// The basis no longer holds, whatever it says.
    is_void: bool,
    is_rebalancing: bool,
    /// The groups that have a job, and are looked at again when it ends.
    busy: BTreeSet<GroupId>,
    pub inspections: u64,
}

impl Survey {
    pub fn new(shared: Arc<Shared>) -> Self {
        let (inputs, awaited) = (shared.sampler.inputs(), Awaited::default());
        let widths = Widths::default();
        Survey {
            basis: Basis { scope: Scope::Safety, array_changes: 0, inputs, awaited, widths },
            shared,
            agenda: Agenda::default(),
            is_void: true,
            is_rebalancing: false,
            busy: BTreeSet::new(),
            inspections: 0,
        }
    }

    pub fn inputs(&self) -> &TunerInputs {
        &self.basis.inputs
    }

    /// Has every group looked at again, hopeless ones too.
    pub fn void(&mut self) {
        self.is_void = true;
    }

    pub fn set_busy(&mut self, group: GroupId, is_busy: bool) {
        if is_busy {
            self.busy.insert(group);
            self.agenda.set(group, None);
        } else {
            self.busy.remove(&group);
        }
    }

    /// Starts a new survey if the last one's basis no longer holds, and returns whether it did.
    pub fn check_basis(&mut self, scope: Scope) -> Result<bool> {
        let Shared { store, sampler, settings, delay, .. } = &*self.shared;
        if !store.peek(|state| sampler.inputs().is_for(state.catalog().rungs())) {
            sampler.refresh(store, settings)?;
        }
        let (array_changes, inputs) = (store.array.changes(), sampler.inputs());
        let awaited = delay.waits(store, &inputs)?.into();
        let was_rebalancing = self.is_rebalancing;
        // Each merge frees room unevenly, and the start of rebalancing costs a survey of all groups.
        let may_rebalance = was_rebalancing || self.agenda.first(Urgency::Merge, 1).is_empty();
        self.is_rebalancing = may_rebalance && store.peek(|state| self.level(state)).is_some();
        let widths = store.peek(State::widths);
        let new = Basis { scope, array_changes, inputs, awaited, widths };
        let old = std::mem::replace(&mut self.basis, new);
        let has_same_disks =
            !std::mem::take(&mut self.is_void) && old.array_changes == array_changes;
        let holds = has_same_disks
            && (old.scope, &old.awaited) == (scope, &self.basis.awaited)
            && !old.inputs.differs_from(&self.basis.inputs)
            && widths.lacking <= old.widths.lacking
            && (widths.split_limit.is_none() || widths.split_limit == old.widths.split_limit)
            && (was_rebalancing || !self.is_rebalancing);
        if !holds {
            self.agenda.restart(has_same_disks);
        }
        Ok(!holds)
    }

    fn level(&self, state: &State) -> Option<u64> {
        rebalance::level(state, self.is_rebalancing)
    }

    /// Looks at the groups that have changed or are due again.
    pub fn take_changes(&mut self, is_impatient: bool) -> Result<()> {
        let store = self.shared.store.clone();
        let take = |state: &mut State| Ok(state.catalog_mut().take_changed(Watcher::Upkeep));
        let Some(changed) = store.update(take)? else {
            self.agenda.restart(false);
            return Ok(());
        };
        changed.iter().for_each(|id| self.agenda.set_hopeless(*id, false));
        let mut groups = self.agenda.take_due(store.now_s(), is_impatient);
        groups.extend(changed);
        let picker = (!groups.is_empty()).then(|| store.peek(State::picker));
        groups.into_iter().zip(picker.iter().cycle()).try_for_each(|(id, it)| self.look_at(id, it))
    }

    pub fn look_at(&mut self, id: GroupId, picker: &Picker) -> Result<()> {
        self.shared.store.clone().view(|state| {
            let tasks = self.tasks(state, picker, id, &state.catalog().group(id)?)?;
            self.enlist(id, &tasks);
            Ok(())
        })
    }

    pub fn enlist(&mut self, id: GroupId, tasks: &[Task]) {
        let urgency = tasks.first().map(|task| task.urgency);
        if matches!(urgency, Some(Urgency::Repair(..=0) | Urgency::Salvage)) {
            self.shared.delay.end_returns();
        }
        self.agenda.set(id, urgency);
    }

    /// Goes through a few more groups. False if none was left to go through.
    pub fn scan_a_little(&mut self) -> Result<bool> {
        let store = self.shared.store.clone();
        let Some(picker) = self.agenda.next_scan().map(|_| store.peek(State::picker)) else {
            return Ok(false);
        };
        for _ in 0..VISITS_PER_TURN {
            let Some(scan) = self.agenda.next_scan() else { break };
            let mut found = 0;
            let next = store.visit_groups(scan.first, |state, id, group| {
                let tasks = self.tasks(state, &picker, id, group)?;
                if scan.refills.is_none() || scan.refills == tasks.first().map(|it| it.urgency) {
                    self.enlist(id, &tasks);
                    found += 1;
                }
                Ok(())
            })?;
            self.agenda.advance(scan, next, found);
        }
        Ok(true)
    }

    /// The reclaim that a search for room wants of a group.
    pub fn task_for_room(&self, state: &State, id: GroupId, group: &Group) -> Result<Option<Task>> {
        let (Basis { inputs, awaited, .. }, picker) = (&self.basis, &state.picker());
        let now = Situation { state, inputs, picker, awaited, level: None };
        reclaim::under_pressure(&now, id, group)
    }

    /// The tasks of a group that are due.
    pub fn tasks(
        &mut self,
        state: &State,
        picker: &Picker,
        id: GroupId,
        group: &Group,
    ) -> Result<Vec<Task>> {
        let (Basis { scope, inputs, awaited, .. }, rungs) = (&self.basis, state.catalog().rungs());
        // If the ladder has just changed, a survey follows.
        if self.busy.contains(&id) || self.agenda.is_hopeless(id) || !inputs.is_for(rungs) {
            return Ok(Vec::new());
        }
        self.inspections += 1;
        let level = self.level(state).filter(|_| self.is_rebalancing);
        let mut tasks = Situation { state, inputs, picker, awaited, level }.tasks(group)?;
        tasks.retain(|task| scope.includes(task, inputs));
        let min_age_s = self.shared.settings.min_age.as_secs();
        // A time in the future comes from an earlier release whose clock was wrong.
        let age_s = state.notes().clock().now_s().checked_sub(group.written_s);
        let is_young = age_s.is_some_and(|age_s| age_s < min_age_s);
        if *scope == Scope::Background && is_young && tasks.iter().any(|task| task.can_wait) {
            tasks.retain(|task| !task.can_wait);
            self.agenda.postpone(id, group.written_s.saturating_add(min_age_s));
        }
        let data_shards: usize = group.stripes.iter().map(|stripe| stripe.data_shards()).sum();
        self.agenda.set_partial(id, !data_shards.is_multiple_of(rungs.rung(rungs.top()).k));
        Ok(tasks)
    }
}
