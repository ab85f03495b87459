//! A task on one group, its urgency, and the facts that tasks are drawn up from.

use super::delay::Awaited;
use crate::disk::DiskId;
use crate::meta::schema::{SegmentId, Stripe};
use crate::store::{Change, MERGE, Picker, SPLIT, State, Target};
use crate::tuner::TunerInputs;

/// In the order of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// With how many more shards the stripe could lose.
    Repair(i64),
    /// Work on a stripe that has lost too much often comes to nothing, so every repair goes first.
    Salvage,
    /// With how far the stripe is below its durability target, so that a full pool spends its room
    /// on the stripes whose disks are the worst.
    Narrow(i32),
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
        matches!(self, Urgency::Repair(_) | Urgency::Narrow(_) | Urgency::Drain)
    }

    /// The name of all work of this kind, for which progress is counted.
    pub fn phase(self) -> &'static str {
        match self {
            Urgency::Repair(_) | Urgency::Salvage => "repairing",
            Urgency::Narrow(_) => "narrowing",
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

impl Task {
    /// What it does, which may differ from why it is urgent: a repair can take a split.
    pub fn activity(&self) -> &'static str {
        match (self.kind, self.urgency, &self.action) {
            (SPLIT, ..) => "narrowing",
            (MERGE, ..) => "merging",
            (_, Urgency::Narrow(_), Action::Reclaim(_)) => "recoding",
            (_, Urgency::Narrow(_), Action::Rewrite(Change::Rebuild { .. })) => "rebalancing",
            (_, urgency, _) => urgency.phase(),
        }
    }
}

/// All that a group's tasks depend on, besides the group.
pub(super) struct Situation<'a> {
    pub state: &'a State,
    pub inputs: &'a TunerInputs,
    pub picker: &'a Picker,
    pub awaited: &'a Awaited,
    /// While room is stranded, the spare shards that each disk would have if it were not.
    pub level: Option<u64>,
}

impl Situation<'_> {
    /// The urgency of making `stripe` safer. Two steps below zero stand for half the target's MTTDL.
    pub fn narrowing(&self, stripe: &Stripe) -> Urgency {
        let steps = 2.0 * self.inputs.share_of_target(stripe).log2();
        Urgency::Narrow(steps.floor().clamp(-100.0, 0.0) as i32)
    }

    /// Whether the disk is offline, and is still waited for.
    pub fn is_set_aside(&self, disk: DiskId) -> bool {
        self.state.catalog().is_offline(disk) && self.awaited.swaps.contains(&disk)
    }

    pub fn name(&self, stripe: &Stripe) -> String {
        self.state.catalog().rungs().rung(stripe.code).to_string()
    }

    /// A task that writes the shards in `places` of a stripe on other disks.
    pub fn relocation(
        &self,
        stripe: &Stripe,
        places: Vec<usize>,
        target: Target,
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
