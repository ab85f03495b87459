//! Tasks that copy the live data out of a stripe and drop what is then dead.

use super::task::{Action, Situation, Task, Urgency};
use crate::error::Result;
use crate::meta::schema::{Group, GroupId, SegmentId, Stripe};
use crate::store::{Losses, best_victims, sparse_segments, wasteful_open_segment};

fn task(
    now: &Situation,
    stripe: &Stripe,
    segments: Vec<SegmentId>,
    urgency: Urgency,
    reason: &str,
) -> Task {
    let (count, name) = (segments.len(), now.name(stripe));
    Task {
        urgency,
        what: format!("{count} of {} segments of {name}", stripe.segments.len()),
        action: Action::Reclaim(segments),
        can_wait: false,
        kind: "reclaim",
        reason: reason.into(),
    }
}

/// The data of an incomplete stripe is written again, which frees the room that it never used.
/// Where that does not fit, its lost shards are rebuilt like any others.
pub(super) fn finish(now: &Situation, stripe: &Stripe, need: Option<Urgency>) -> Option<Task> {
    let urgency = need.unwrap_or(Urgency::Reclaim);
    let task = task(now, stripe, vec![stripe.id()], urgency, "the stripe could not be filled");
    if !now.state.is_filling(stripe.id()) {
        return Some(task);
    }
    let disks: Vec<_> = stripe.disks().collect();
    let has_lost = stripe.shards.iter().any(|shard| shard.damaged)
        || disks.iter().any(|disk| !now.state.catalog().takes_shards(*disk));
    let could_gain = disks.len() < stripe.shards.len() && now.picker.disks() > disks.len();
    let is_outdated = stripe.code != now.inputs.rungs.first();
    (has_lost || is_outdated || could_gain && !disks.is_empty())
        .then_some(Task { action: Action::Abandon(stripe.id()), ..task })
}

pub(super) fn drop_if_dead(
    now: &Situation,
    stripe: &Stripe,
    need: Option<Urgency>,
) -> Result<Option<Task>> {
    for id in &stripe.segments {
        if now.state.catalog().segment(*id)?.live_bytes > 0 {
            return Ok(None);
        }
    }
    let urgency = need.unwrap_or(Urgency::Reclaim);
    Ok(Some(task(now, stripe, stripe.segments.clone(), urgency, "its data was deleted")))
}

/// Copies all the data of a stripe into new segments, unless those would be less safe than it is.
pub(super) fn leave_old_rung(
    now: &Situation,
    stripe: &Stripe,
    losses: &Losses,
    urgency: Urgency,
) -> Option<Task> {
    let first = now.inputs.rungs.first_rung();
    let is_safe = now.picker.disks() as i64 - first.k as i64 >= losses.margin.min(first.r as i64);
    is_safe
        .then(|| task(now, stripe, stripe.segments.clone(), urgency, "the first rung has changed"))
}

pub(super) fn copy_out(now: &Situation, stripe: &Stripe, losses: &Losses) -> Result<Option<Task>> {
    if losses.is_damaged {
        // This saves what is readable, and drops the stripe once nothing else lives in it.
        let segments = stripe.segments.clone();
        return Ok(Some(task(now, stripe, segments, Urgency::Salvage, "it cannot be rebuilt")));
    }
    let victims = sparse_segments(now.state.catalog(), stripe, false)?;
    Ok((!victims.is_empty()).then(|| Task {
        can_wait: !now.state.is_nearly_full(),
        ..task(now, stripe, victims, Urgency::Reclaim, "much of its data was deleted")
    }))
}

/// The reclaim that wins a full pool the most from this group, however little that is.
pub(super) fn under_pressure(now: &Situation, id: GroupId, group: &Group) -> Result<Option<Task>> {
    let reason = "the pool is short of room";
    let task = |segments: Vec<SegmentId>| -> Result<Task> {
        let (_, stripe) = now.state.catalog().stripe_of(segments[0])?;
        Ok(task(now, &stripe, segments, Urgency::Reclaim, reason))
    };
    if let Some((_, victims)) = best_victims(now.state, group)? {
        return task(victims).map(Some);
    }
    let open = wasteful_open_segment(now.state)?.filter(|(group, _)| *group == id);
    let abandon = |(_, open)| Ok(Task { action: Action::Abandon(open), ..task(vec![open])? });
    open.map(abandon).transpose()
}
