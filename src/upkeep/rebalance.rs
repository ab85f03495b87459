//! Tasks that copy a sound shard to another disk: to free room that uneven filling strands, or to
//! spread a stripe over the failure domains again.

use super::task::{Situation, Task, Urgency};
use crate::disk::DiskId;
use crate::meta::schema::{Group, Stripe};
use crate::store::{State, Target};

/// Rebalancing starts when this part of the free room is stranded, and goes on until none is.
const LEAST_STRANDED_PART: u64 = 100;

/// The spare shards that disks are to be levelled to, if that is called for.
pub(super) fn level(state: &State, is_under_way: bool) -> Option<u64> {
    let (level, stranded) = state.stranded_segments();
    let least = if is_under_way { 1 } else { (level / LEAST_STRANDED_PART).max(1) };
    (stranded >= least).then_some(level)
}

/// For a stripe that has all its shards.
pub(super) fn tasks(now: &Situation, group: &Group, stripe: &Stripe) -> Option<Task> {
    let picker = now.picker;
    let disks = Vec::from_iter(stripe.disks());
    let data_shards = stripe.data_shards();
    // A stripe that the mix will not let merge need not keep off the disks of its group.
    let level = now.inputs.rungs.level(stripe.code);
    let may_merge = picker.widths.merge_limit.is_none_or(|limit| level < Some(limit))
        || now.inputs.is_below_target(stripe);
    let siblings = || if may_merge { group.data_disks(0..usize::MAX) } else { Vec::new() };
    let task = |(from, to): (DiskId, DiskId), urgency, reason| {
        let place = disks.iter().position(|disk| *disk == from)?;
        Some(now.relocation(stripe, vec![place], Target::Disk(to), urgency, reason))
    };
    // A wider stripe that spreads too little is split instead.
    if stripe.code == now.inputs.rungs.first()
        && !picker.spreads_enough(&disks, disks.len() - data_shards)
        && let Some(found) = picker.spread(&disks, &siblings())
    {
        return task(found, now.narrowing(stripe), "too many of its shards were in one domain");
    }
    let found =
        now.level.and_then(|level| picker.level(&disks, data_shards, &siblings(), level))?;
    task(found, Urgency::Rebalance, "uneven filling was stranding room")
}
