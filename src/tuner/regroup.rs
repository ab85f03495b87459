//! Joins groups that are each too empty to merge, after deletions or when the ladder has grown.
//!
//! Stripes change groups on paper only. Shards that then share a disk move when the merge is due.

use std::ops::Range;

use super::Tuner;
use super::agenda::Agenda;
use crate::error::Result;
use crate::meta::schema::{Group, GroupId, SegmentId};
use crate::store::State;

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
                && state.fill(stripe)?.is_none()
                && state.rungs.level(stripe.code).is_some()
                && stripe.shards.iter().all(|shard| state.is_sound(shard));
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

impl Tuner {
    /// Returns whether any stripe changed its group.
    pub(super) fn regroup(&self, agenda: &mut Agenda) -> Result<bool> {
        // A scrub goes through the groups in order, and would miss a stripe that moved back.
        if agenda.partial.is_empty() || self.scrub_status()?.running.is_some() {
            return Ok(false);
        }
        let (mut maintenance, outlook) = (self.store.maintain_unpaced(), self.outlook());
        let (aim, rungs) = self.store.peek(|state| (outlook.aim(state).0, state.rungs.clone()));
        let mut has_moved = false;
        for pair in rungs.ladder.windows(2).take(aim) {
            let (part_width, width) = (rungs.width(pair[0]), rungs.width(pair[1]));
            let mut blocks = std::collections::VecDeque::new();
            for &id in &agenda.partial {
                self.store.view(|state| {
                    let group = state.tables.get::<Group>(&id)?.unwrap_or_default();
                    for start in
                        (0..group.stripes.last().map_or(0, |last| last.slots().end)).step_by(width)
                    {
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
                    let part =
                        blocks.back_mut().and_then(|donor| donor.full.pop()).unwrap_or_default();
                    blocks.pop_back_if(|donor| donor.full.is_empty());
                    for (stripe, slot) in part {
                        has_moved |= maintenance.regroup(stripe, receiver.group, start + slot)?;
                    }
                }
            }
        }
        Ok(has_moved)
    }
}
