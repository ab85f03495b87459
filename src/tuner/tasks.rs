//! What one group needs done, most urgent first.

use std::collections::BTreeSet;
use std::ops::Range;

use super::layout::{Change, Layout};
use super::{Outlook, history};
use crate::error::Result;
use crate::meta::schema::{Group, Segment, SegmentId, Stripe};
use crate::store::{Losses, Picker, Piece, State};

/// In the order of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// With how many more shards the stripe could lose.
    Repair(i64),
    Narrow,
    Drain,
    Reclaim,
    Merge,
}

/// Work on a damaged stripe often comes to nothing, so stripes on their last shards go before it.
const SALVAGE: Urgency = Urgency::Repair(1);

impl Urgency {
    pub fn activity(self) -> &'static str {
        match self {
            Urgency::Repair(_) => "repairing",
            Urgency::Narrow => "narrowing",
            Urgency::Drain => "draining",
            Urgency::Reclaim => "reclaiming",
            Urgency::Merge => "merging",
        }
    }
}

#[derive(Debug)]
pub(super) enum Action {
    /// Stop filling a segment.
    Abandon(SegmentId),
    Reclaim(Vec<SegmentId>),
    Rebuild {
        stripe: SegmentId,
        places: Vec<usize>,
        apart: Option<Range<usize>>,
    },
    Convert(Vec<Piece>),
}

#[derive(Debug)]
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

pub(super) struct Inspector<'a> {
    pub state: &'a State,
    pub outlook: &'a Outlook,
    pub picker: &'a Picker,
}

impl Inspector<'_> {
    /// Where there are several ways to mend a stripe, the better comes first.
    pub fn tasks(&self, group: &Group) -> Result<Vec<Task>> {
        let Inspector { state, outlook, picker } = *self;
        let (mut tasks, mut stripes, mut needs) = (Vec::new(), Vec::new(), Vec::new());
        for stripe in &group.stripes {
            let losses = state.losses(stripe)?;
            let need = self.need(stripe, &losses);
            if state.is_filling(stripe.id()) || state.fill(stripe)?.is_some() {
                tasks.extend(self.finish(stripe, need));
                continue;
            }
            tasks.extend(self.drop_if_dead(stripe, need)?);
            tasks.extend(need.and_then(|need| self.rebuild(stripe, &losses, need)));
            tasks.extend(self.reclaim(stripe, &losses)?);
            match state.rungs.level(stripe.code) {
                _ if losses.is_damaged => {}
                Some(_) => stripes.push(stripe),
                None => tasks.push(self.leave_old_rung(stripe, need)),
            }
            needs.extend(need.map(|need| (stripe.slot, need)));
        }
        let layout = Layout { state, outlook, picker, group, stripes };
        for change in layout.changes() {
            let is_affected = |slot| change.old.iter().any(|stripe| stripe.slot == slot);
            let need =
                needs.iter().filter(|(slot, _)| is_affected(*slot)).map(|(_, need)| *need).min();
            tasks.extend(self.convert(&change, need, layout.reason(&change)));
        }
        tasks.sort_by_key(|task| task.urgency);
        Ok(tasks)
    }

    /// How urgently a stripe needs some of its shards written elsewhere.
    fn need(&self, stripe: &Stripe, losses: &Losses) -> Option<Urgency> {
        if losses.is_damaged {
            return Some(SALVAGE);
        }
        if !losses.unsound.is_empty() {
            return Some(Urgency::Repair(losses.margin));
        }
        stripe.disks().any(|disk| !self.state.takes_shards(disk)).then_some(Urgency::Drain)
    }

    fn name(&self, stripe: &Stripe) -> String {
        self.state.rungs.rung(stripe.code).to_string()
    }

    fn copy_out(
        &self,
        stripe: &Stripe,
        segments: Vec<SegmentId>,
        urgency: Urgency,
        reason: &str,
    ) -> Task {
        Task {
            urgency,
            what: format!(
                "{} of {} segments of {}",
                segments.len(),
                stripe.segments.len(),
                self.name(stripe)
            ),
            action: Action::Reclaim(segments),
            can_wait: false,
            kind: "reclaim",
            reason: reason.into(),
        }
    }

    /// An incomplete stripe is never mended in place: its data is written again.
    fn finish(&self, stripe: &Stripe, need: Option<Urgency>) -> Option<Task> {
        let urgency = need.unwrap_or(Urgency::Reclaim);
        let task =
            self.copy_out(stripe, vec![stripe.id()], urgency, "the stripe could not be filled");
        if !self.state.is_filling(stripe.id()) {
            return Some(task);
        }
        let disks: Vec<_> = stripe.disks().collect();
        let has_lost = stripe.shards.iter().any(|shard| shard.damaged)
            || disks.iter().any(|disk| !self.state.takes_shards(*disk));
        let could_gain =
            disks.len() < stripe.shards.len() && self.state.usable_disks() > disks.len();
        (has_lost || could_gain && !disks.is_empty())
            .then_some(Task { action: Action::Abandon(stripe.id()), ..task })
    }

    fn segments_where(
        &self,
        stripe: &Stripe,
        test: impl Fn(&Segment) -> bool,
    ) -> Result<Vec<SegmentId>> {
        let mut found = Vec::new();
        for id in &stripe.segments {
            found.extend(test(&self.state.tables.require(id)?).then_some(*id));
        }
        Ok(found)
    }

    fn drop_if_dead(&self, stripe: &Stripe, need: Option<Urgency>) -> Result<Option<Task>> {
        let dead = self.segments_where(stripe, |segment| segment.live_bytes == 0)?;
        let urgency = need.unwrap_or(Urgency::Reclaim);
        Ok((dead == stripe.segments)
            .then(|| self.copy_out(stripe, dead, urgency, "its data was deleted")))
    }

    fn reclaim(&self, stripe: &Stripe, losses: &Losses) -> Result<Option<Task>> {
        if losses.is_damaged {
            // Saves what is readable, and drops the stripe once nothing else lives in it.
            let segments = stripe.segments.clone();
            return Ok(Some(self.copy_out(stripe, segments, SALVAGE, "it cannot be rebuilt")));
        }
        let victims =
            self.segments_where(stripe, |segment| self.state.is_worth_reclaiming(segment, false))?;
        Ok((!victims.is_empty()).then(|| Task {
            can_wait: !self.state.is_nearly_full(),
            ..self.copy_out(stripe, victims, Urgency::Reclaim, "much of its data was deleted")
        }))
    }

    fn rebuild(&self, stripe: &Stripe, losses: &Losses, urgency: Urgency) -> Option<Task> {
        let state = self.state;
        if state.rungs.rung(stripe.code).n() > state.usable_disks()
            && stripe.segments.len() > 1
            && !losses.is_damaged
        {
            // It is split first, and its parts are rebuilt.
            return None;
        }
        let disk = |place: &usize| stripe.shards[*place].disk;
        let can_stay = |place: &usize| disk(place).is_some_and(|disk| state.takes_shards(disk));
        let is_draining = |place: &usize| disk(place).is_some_and(|disk| state.is_draining(disk));
        let has_spare_disk = self.picker.has_disk_beyond(&Vec::from_iter(stripe.disks()));
        let mut places: Vec<usize> = (0..stripe.shards.len()).collect();
        places.retain(|place| {
            if can_stay(place) { losses.unsound.contains(place) } else { has_spare_disk }
        });
        // With too few disks for all, a lost shard comes first, and one that is being replaced first of all.
        places.sort_by_key(|place| (!losses.unsound.contains(place), !is_draining(place)));
        let (kind, reason) = match urgency {
            Urgency::Drain => ("move", "its disk is being removed"),
            _ => ("repair", "a shard was lost or damaged"),
        };
        (!places.is_empty()).then(|| Task {
            urgency,
            what: format!("{} of the shards of {}", places.len(), self.name(stripe)),
            action: Action::Rebuild { stripe: stripe.id(), places, apart: None },
            can_wait: false,
            kind,
            reason: reason.into(),
        })
    }

    fn leave_old_rung(&self, stripe: &Stripe, need: Option<Urgency>) -> Task {
        let code = self.state.rungs.first();
        let change = Change {
            old: vec![stripe],
            new: stripe.slots().map(|slot| Piece { slot, code }).collect(),
        };
        self.conversion(
            &change,
            need.unwrap_or(Urgency::Narrow),
            "its rung has left the ladder".into(),
        )
    }

    fn convert(&self, change: &Change, need: Option<Urgency>, reason: String) -> Option<Task> {
        if change.old.len() == 1 {
            let is_forced =
                self.state.rungs.rung(change.old[0].code).n() > self.state.usable_disks();
            return Some(self.conversion(
                change,
                need.filter(|_| is_forced).unwrap_or(Urgency::Narrow),
                reason,
            ));
        }
        // On some ladders the wider rung is the safer one.
        let is_overdue =
            change.old.iter().any(|stripe| self.outlook.is_below_target(self.state, stripe));
        let urgency = if is_overdue { Urgency::Narrow } else { Urgency::Merge };
        need.is_none().then(|| {
            self.move_collisions(change, urgency)
                .unwrap_or_else(|| self.conversion(change, urgency, reason))
        })
    }

    /// Moves the data shards of one stripe that share a disk with those of an earlier one.
    fn move_collisions(&self, change: &Change, urgency: Urgency) -> Option<Task> {
        let mut taken = BTreeSet::new();
        change.old.iter().find_map(|stripe| {
            let data = 0..self.state.geometry.data_shards(stripe);
            let places: Vec<usize> =
                data.filter(|place| !taken.insert(stripe.shards[*place].disk)).collect();
            (!places.is_empty()).then(|| Task {
                urgency,
                what: format!("{} of the shards of {}", places.len(), self.name(stripe)),
                action: Action::Rebuild {
                    stripe: stripe.id(),
                    places,
                    apart: Some(change.new[0].slots(&self.state.rungs)),
                },
                can_wait: urgency == Urgency::Merge,
                kind: "move",
                reason: "a merge needs them on disks of their own".into(),
            })
        })
    }

    fn conversion(&self, change: &Change, urgency: Urgency, reason: String) -> Task {
        let rungs = &self.state.rungs;
        let list = |codes: Vec<_>| {
            let runs = codes.chunk_by(|a, b| a == b).map(|run| match run.len() {
                1 => rungs.rung(run[0]).to_string(),
                count => format!("{count} x {}", rungs.rung(run[0])),
            });
            runs.collect::<Vec<_>>().join(", ")
        };
        let old = list(change.old.iter().map(|stripe| stripe.code).collect());
        Task {
            urgency,
            what: format!("{old} -> {}", list(change.new.iter().map(|piece| piece.code).collect())),
            action: Action::Convert(change.new.clone()),
            can_wait: urgency == Urgency::Merge && !self.state.is_nearly_full(),
            kind: if change.old.len() > 1 { history::MERGE } else { history::SPLIT },
            reason,
        }
    }
}
