//! Tasks that merge and split stripes as the tuner decides, and the moves that a merge needs first.

use std::collections::BTreeSet;

use super::task::{Action, Situation, Task, Urgency};
use crate::meta::schema::{Group, Stripe};
use crate::store::{Change, MERGE, PlannedStripe, SPLIT, Target};
use crate::tuner::layout::{Conversion, Layout};

/// `needs` gives the slots of the stripes that lack a shard, with how urgent that is.
pub(super) fn tasks(
    now: &Situation,
    group: &Group,
    stripes: Vec<&Stripe>,
    needs: &[(usize, Urgency)],
) -> Vec<Task> {
    let geometry = now.state.catalog().geometry();
    let layout = Layout { geometry, outlook: now.outlook, picker: now.picker, group, stripes };
    let task = |conversion: Conversion| {
        let is_affected = |slot| conversion.old.iter().any(|stripe| stripe.slot == slot);
        let need = needs.iter().filter(|(slot, _)| is_affected(*slot)).map(|(_, need)| *need).min();
        match conversion.old.len() {
            1 => Some(split(now, &conversion, need, layout.reason(&conversion))),
            _ if need.is_some() => None,
            _ => merge(now, &layout, &conversion),
        }
    };
    layout.changes().into_iter().filter_map(task).collect()
}

pub(super) fn leave_old_rung(now: &Situation, stripe: &Stripe, need: Option<Urgency>) -> Task {
    let code = now.outlook.rungs.first();
    let new = stripe.slots().map(|slot| PlannedStripe { slot, code }).collect();
    let (conversion, reason) =
        (Conversion { old: vec![stripe], new }, "its rung has left the ladder");
    task(now, &conversion, need.unwrap_or(Urgency::Narrow), reason.into())
}

fn split(now: &Situation, conversion: &Conversion, need: Option<Urgency>, reason: String) -> Task {
    let is_forced = now.outlook.rungs.rung(conversion.old[0].code).n() > now.picker.disks();
    task(now, conversion, need.filter(|_| is_forced).unwrap_or(Urgency::Narrow), reason)
}

fn merge(now: &Situation, layout: &Layout, conversion: &Conversion) -> Option<Task> {
    // On some ladders the wider rung is the safer one.
    let is_overdue = conversion.old.iter().any(|stripe| now.outlook.is_below_target(stripe));
    let urgency = if is_overdue { Urgency::Narrow } else { Urgency::Merge };
    let parities = now.outlook.rungs.rung(conversion.new[0].code).r;
    let disks = layout.disks(conversion.new[0]);
    if !is_overdue && disks.iter().rev().take(parities).any(|disk| now.picker.is_slow(*disk)) {
        return None;
    }
    let merge = || task(now, conversion, urgency, layout.reason(conversion));
    Some(move_collisions(now, conversion, urgency).unwrap_or_else(merge))
}

/// Moves the data shards of one stripe that share a disk with those of an earlier one.
fn move_collisions(now: &Situation, conversion: &Conversion, urgency: Urgency) -> Option<Task> {
    let mut taken = BTreeSet::new();
    conversion.old.iter().find_map(|stripe| {
        let data = 0..now.state.catalog().geometry().data_shards(stripe);
        let places = Vec::from_iter(data.filter(|place| !taken.insert(stripe.shards[*place].disk)));
        let target = Target::Apart(conversion.new[0].slots(&now.outlook.rungs));
        let reason = "a merge needs them on disks of their own";
        (!places.is_empty()).then(|| now.relocation(stripe, (places, target), urgency, reason))
    })
}

fn task(now: &Situation, conversion: &Conversion, urgency: Urgency, reason: String) -> Task {
    let (rungs, Conversion { old, new }) = (&now.outlook.rungs, conversion);
    let list = |codes: Vec<_>| {
        let runs = codes.chunk_by(|a, b| a == b).map(|run| match run.len() {
            1 => rungs.rung(run[0]).to_string(),
            count => format!("{count} x {}", rungs.rung(run[0])),
        });
        runs.collect::<Vec<_>>().join(", ")
    };
    let before = list(old.iter().map(|stripe| stripe.code).collect());
    Task {
        urgency,
        what: format!("{before} -> {}", list(new.iter().map(|piece| piece.code).collect())),
        action: Action::Rewrite(Change::Convert(new.iter().map(|piece| (*piece, true)).collect())),
        can_wait: urgency == Urgency::Merge && !now.state.is_nearly_full(),
        kind: if old.len() > 1 { MERGE } else { SPLIT },
        reason,
    }
}
