//! What one group needs done, most urgent first.

use std::collections::BTreeSet;

use super::{convert, rebalance, reclaim, repair};
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::schema::{Group, SegmentId, Stripe};
use crate::store::{Change, Losses, Picker, State, Target};
use crate::tuner::Outlook;

/// In the order of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// With how many more shards the stripe could lose.
    Repair(i64),
    /// Work on a stripe that has lost too much often comes to nothing, so every repair goes first.
    Salvage,
    Narrow,
    Drain,
    Reclaim,
    Rebalance,
    Merge,
}

impl Urgency {
    pub fn is_repair(self) -> bool {
        self <= Urgency::Salvage
    }

    /// Whether such work frees room, or makes stranded room usable.
    pub fn makes_room(self) -> bool {
        self >= Urgency::Reclaim
    }

    /// Whether such work may go on in several stripes of a group at once.
    pub fn is_shared(self) -> bool {
        matches!(self, Urgency::Repair(_) | Urgency::Narrow | Urgency::Drain)
    }

    pub fn activity(self) -> &'static str {
        match self {
            Urgency::Repair(_) | Urgency::Salvage => "repairing",
            Urgency::Narrow => "narrowing",
            Urgency::Drain => "draining",
            Urgency::Reclaim => "reclaiming",
            Urgency::Rebalance => "rebalancing",
            Urgency::Merge => "merging",
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Action {
    /// Stop filling a segment.
    Abandon(SegmentId),
    Reclaim(Vec<SegmentId>),
    Rewrite(Change),
}

#[derive(Clone, Debug)]
pub(super) struct Task {
    pub urgency: Urgency,
    pub action: Action,
    /// It can wait until the group's data has some age.
    pub can_wait: bool,
    /// For the history.
    pub kind: &'static str,
    pub what: String,
    pub reason: String,
}

/// All that a group's tasks depend on, besides the group.
pub(super) struct Situation<'a> {
    pub state: &'a State,
    pub outlook: &'a Outlook,
    pub picker: &'a Picker,
    /// Absent disks that may yet come back.
    pub awaited: &'a BTreeSet<DiskId>,
    /// While room is stranded, the spare shards that each disk would have if it were not.
    pub level: Option<u64>,
}

impl Situation<'_> {
    /// Where there are several ways to mend a stripe, the better comes first.
    pub fn tasks(&self, group: &Group) -> Result<Vec<Task>> {
        let (state, catalog) = (self.state, self.state.catalog());
        let (mut tasks, mut convertible, mut needs) = (Vec::new(), Vec::new(), Vec::new());
        for stripe in &group.stripes {
            let losses = catalog.losses(stripe)?;
            let need = repair::need(self, stripe, &losses);
            if state.is_filling(stripe.id()) || catalog.fill(stripe)?.is_some() {
                tasks.extend(reclaim::finish(self, stripe, need));
                let need = need.filter(|_| !state.is_filling(stripe.id()));
                tasks.extend(need.and_then(|need| repair::rebuild(self, stripe, &losses, need)));
                continue;
            }
            tasks.extend(reclaim::drop_if_dead(self, stripe, need)?);
            if self.is_waiting(stripe, &losses) {
                continue;
            }
            tasks.extend(need.and_then(|need| repair::rebuild(self, stripe, &losses, need)));
            tasks.extend(reclaim::copy_out(self, stripe, &losses)?);
            match catalog.rungs().level(stripe.code) {
                _ if losses.is_damaged => {}
                Some(_) => convertible.push(stripe),
                None => tasks.push(convert::leave_old_rung(self, stripe, need)),
            }
            match need {
                Some(need) => needs.push((stripe.slot, need)),
                None => tasks.extend(rebalance::tasks(self, group, stripe)),
            }
        }
        tasks.extend(convert::tasks(self, group, convertible, &needs));
        tasks.sort_by_key(|task| task.urgency);
        Ok(tasks)
    }

    /// Whether the stripe lacks only shards that may come back, and can lose another meanwhile.
    fn is_waiting(&self, stripe: &Stripe, losses: &Losses) -> bool {
        let is_awaited = |place: &usize| {
            let shard = stripe.shards[*place];
            !shard.damaged && shard.disk.is_some_and(|disk| self.awaited.contains(&disk))
        };
        losses.margin > 0
            && !losses.unsound.is_empty()
            && losses.unsound.iter().all(is_awaited)
            && !stripe.disks().any(|disk| self.state.catalog().is_draining(disk))
    }

    pub fn name(&self, stripe: &Stripe) -> String {
        self.state.catalog().rungs().rung(stripe.code).to_string()
    }

    /// A task that writes the shards in `places` of a stripe on other disks.
    pub fn relocation(
        &self,
        stripe: &Stripe,
        (places, target): (Vec<usize>, Target),
        urgency: Urgency,
        reason: &str,
    ) -> Task {
        Task {
            urgency,
            what: format!("{} of the shards of {}", places.len(), self.name(stripe)),
            action: Action::Rewrite(Change::Rebuild { stripe: stripe.id(), places, target }),
            can_wait: urgency == Urgency::Merge,
            kind: if urgency.is_repair() { "repair" } else { "move" },
            reason: reason.into(),
        }
    }
}
