//! Joins groups that are each too empty to merge, after deletions or when the ladder has grown.
//!
//! Stripes change groups on paper only. Shards that then share a disk move when the merge is due.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::meta::schema::{Group, GroupId, SegmentId};
use crate::store::{Rungs, State, Store};
use crate::tuner::TunerInputs;

/// A block of one rung whose parts, the blocks of the rung below, are each full or empty.
struct Block {
    group: GroupId,
    /// For each full part, its stripes and their slots within it.
    full: Vec<Vec<(SegmentId, usize)>>,
    /// The first slot of each empty part.
    empty: Vec<usize>,
}

fn block(
    state: &State,
    id: GroupId,
    group: &Group,
    slots: Range<usize>,
    part_width: usize,
) -> Result<Option<Block>> {
    let rungs = state.catalog().rungs();
    let mut block = Block { group: id, full: Vec::new(), empty: Vec::new() };
    for start in slots.step_by(part_width) {
        let part = start..start + part_width;
        let (mut stripes, mut filled) = (Vec::new(), 0);
        for stripe in group
            .stripes
            .iter()
            .filter(|stripe| stripe.slot < part.end && start < stripe.slots().end)
        {
            let is_settled = !state.is_filling(stripe.id())
                && state.catalog().fill(stripe)?.is_none()
                && (rungs.level(stripe.code).is_some()
                    || stripe.data_shards() == rungs.first_rung().k)
                && stripe.shards.iter().all(|shard| state.catalog().is_sound(shard));
            if !is_settled || stripe.segments.len() > part_width {
                return Ok(None);
            }
            stripes.push((stripe.id(), stripe.slot - start));
            filled += stripe.segments.len();
        }
        match filled {
            0 => block.empty.push(start),
            _ if filled == part_width => block.full.push(stripes),
            _ => return Ok(None),
        }
    }
    Ok((!block.full.is_empty() && !block.empty.is_empty()).then_some(block))
}

/// Joins what it can of the `partial` groups, and returns whether any stripe changed its group.
pub(super) fn run(
    store: &Arc<Store>,
    inputs: &TunerInputs,
    partial: &BTreeSet<GroupId>,
) -> Result<bool> {
    let aim = store.peek(|state| {
        let level = inputs.aim(state.catalog(), &state.domains()).level;
        level.min(state.widths().merge_limit.unwrap_or(level))
    });
    let (mut by_width, mut has_moved) = (BTreeMap::<usize, Vec<GroupId>>::new(), false);
    for &id in partial {
        let width = store.view(|state| state.catalog().group(id))?.segment_width();
        if let Some(width) = width.filter(|width| inputs.rungs.fits_ladder(*width)) {
            by_width.entry(width).or_default().push(id);
        }
    }
    for (segment_width, groups) in by_width {
        has_moved |= join(store, &inputs.rungs, aim, segment_width, &groups)?;
    }
    Ok(has_moved)
}

/// Joins groups of one segment width, so that they can merge up to the rung at level `aim`.
fn join(
    store: &Arc<Store>,
    rungs: &Rungs,
    aim: usize,
    segment_width: usize,
    partial: &[GroupId],
) -> Result<bool> {
    let mut has_moved = false;
    for pair in rungs.ladder.windows(2).take(aim) {
        let [part_width, width] = [pair[0], pair[1]].map(|code| rungs.rung(code).k / segment_width);
        let mut blocks = VecDeque::new();
        for &id in partial {
            store.view(|state| {
                let group = state.catalog().group(id)?;
                let end = group.stripes.last().map_or(0, |last| last.slots().end);
                for start in (0..end).step_by(width) {
                    blocks.extend(block(state, id, &group, start..start + width, part_width)?);
                }
                Ok(())
            })?;
        }
        let mut spare_parts: usize = blocks.iter().map(|block| block.full.len()).sum();
        while spare_parts * part_width >= width {
            let Some(receiver) = blocks.pop_front() else { break };
            spare_parts -= width / part_width;
            for start in receiver.empty {
                let Some(donor) = blocks.back_mut() else { break };
                let (from, part) = (donor.group, donor.full.pop().unwrap_or_default());
                blocks.pop_back_if(|donor| donor.full.is_empty());
                has_moved |= hand_over(store, from, receiver.group, start, part, part_width)?;
            }
        }
    }
    Ok(has_moved)
}

/// Moves the stripes of one part to the slots of group `to` from `start` on.
fn hand_over(
    store: &Arc<Store>,
    from: GroupId,
    to: GroupId,
    start: usize,
    part: Vec<(SegmentId, usize)>,
    part_width: usize,
) -> Result<bool> {
    let Some(donor) = store.lease(from) else { return Ok(false) };
    let other = store.lease(to);
    let Some(receiver) = other.as_ref().or((from == to).then_some(&donor)) else {
        return Ok(false);
    };
    let mut has_moved = false;
    for (stripe, slot) in part {
        // A job that made room may have split or dropped the stripe since it was seen.
        let found = store.view(|state| state.catalog().find_stripe(stripe))?;
        if found.is_some_and(|(group, it)| group == from && slot + it.segments.len() <= part_width)
        {
            has_moved |= donor.hand_over(stripe, receiver, start + slot)?;
        }
    }
    Ok(has_moved)
}
