//! What reclaiming segments of a stripe would cost, and what it would win.
//!
//! Segments leave a stripe in *units*, each of which would make one first-rung stripe. That is one
//! segment, unless the first rung has changed. A stripe that cannot be split so is a single unit.

use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId, SegmentId, Stripe};
use crate::store::space::{LEAST_GAIN, Reserve};
use crate::store::{Catalog, PlannedStripe, State};

/// One way to reclaim part of a stripe.
struct ReclaimPlan {
    victims: Vec<SegmentId>,
    /// What has to be written first, as file data on the first rung.
    outlay_bytes: u64,
    /// How much more file data fits on the first rung afterwards. Narrowing can make it negative.
    gain_bytes: i64,
    dead_bytes: u64,
}

impl ReclaimPlan {
    /// The gain once the tuner has merged the new stripes as wide as `stripe`, if it is going to.
    fn merged_gain_bytes(&self, state: &State, stripe: &Stripe) -> i64 {
        let (summary, level) = (state.summary(), state.catalog().rungs().level(stripe.code));
        match summary.expects_merges && level.is_some_and(|it| it <= summary.mix.wide.level) {
            true => self.gain_bytes.max(self.dead_bytes as i64),
            false => self.gain_bytes,
        }
    }
}

/// Whether data is dead enough to copy out: two fifths of it, or far less if `is_pressed`.
fn is_sparse(live_bytes: u64, size_bytes: u64, is_pressed: bool) -> bool {
    let (part, whole) = if is_pressed { (LEAST_GAIN - 1, LEAST_GAIN) } else { (3, 5) };
    live_bytes * whole <= size_bytes * part
}

/// The units of a stripe, each with its live bytes.
fn units<'a>(catalog: &Catalog, stripe: &'a Stripe) -> Result<Vec<(u64, &'a [SegmentId])>> {
    let count = catalog.rungs().split_to_first(stripe).map_or(1, |planned| planned.len());
    let weigh = |unit: &'a [SegmentId]| {
        let live = unit.iter().map(|id| Ok(catalog.segment(*id)?.live_bytes));
        Ok((live.sum::<Result<u64>>()?, unit))
    };
    stripe.segments.chunks(stripe.segments.len() / count).map(weigh).collect()
}

/// The segments of a stripe that are dead enough to copy out. Far less is enough if `is_pressed`.
pub fn sparse_segments(
    catalog: &Catalog,
    stripe: &Stripe,
    is_pressed: bool,
) -> Result<Vec<SegmentId>> {
    let segment_bytes = catalog.geometry().data_bytes(stripe.segment_width());
    let sparse = units(catalog, stripe)?.into_iter().filter(|(live_bytes, unit)| {
        is_sparse(*live_bytes, unit.len() as u64 * segment_bytes, is_pressed)
    });
    Ok(sparse.flat_map(|(_, unit)| unit).copied().collect())
}

/// The widest stripes on at most `disks` disks that the live units of `stripe` can form. Dead units
/// are not kept, nor are those of `victims`.
pub fn survivors(
    catalog: &Catalog,
    disks: usize,
    stripe: &Stripe,
    victims: &[SegmentId],
) -> Result<Vec<PlannedStripe>> {
    let (rungs, width, mut live) = (catalog.rungs(), stripe.segment_width(), Vec::new());
    for (live_bytes, unit) in units(catalog, stripe)? {
        live.extend(unit.iter().map(|id| live_bytes > 0 && !victims.contains(id)));
    }
    if rungs.split_to_first(stripe).is_none() {
        return Ok(vec![PlannedStripe {
            is_kept: live[0],
            ..rungs.plan(stripe.code, stripe.slot, width)
        }]);
    }
    let (mut planned, mut at) = (Vec::new(), 0);
    while at < live.len() {
        let plan = |code| rungs.plan(code, stripe.slot + at, width);
        let fits = |new: &PlannedStripe| {
            new.slot.is_multiple_of(new.segments)
                && rungs.rung(new.code).n() <= disks
                && live.get(at..at + new.segments).is_some_and(|live| !live.contains(&false))
        };
        let widest = rungs.widest(rungs.rung(stripe.code).r, |code| fits(&plan(*code))).map(plan);
        let new = widest.unwrap_or(PlannedStripe { is_kept: live[at], ..plan(rungs.first()) });
        planned.push(new);
        at += new.segments;
    }
    Ok(planned)
}

/// What reclaiming the deadest unit with some of `candidates` would win, the two deadest, and so on.
fn plans(
    catalog: &Catalog,
    disks: usize,
    stripe: &Stripe,
    candidates: &[SegmentId],
) -> Result<Vec<ReclaimPlan>> {
    let mut units = units(catalog, stripe)?;
    units.retain(|(_, unit)| unit.iter().any(|id| candidates.contains(id)));
    units.sort_unstable();
    let (rungs, segment_bytes) = (catalog.rungs(), catalog.new_segment_bytes());
    let n = rungs.first_rung().n() as u64;
    let plan = |count: usize| {
        let live_bytes: u64 = units[..count].iter().map(|(live_bytes, _)| live_bytes).sum();
        let victims = Vec::from_iter(units[..count].iter().flat_map(|(_, unit)| *unit).copied());
        let planned = survivors(catalog, disks, stripe, &victims)?;
        let kept = planned.iter().filter(|new| new.is_kept).map(|new| rungs.rung(new.code));
        let parities: usize = kept.clone().map(|rung| rung.r).sum();
        let freed = stripe.shards.len() as i64 - kept.map(|rung| rung.n() as i64).sum::<i64>();
        // Parities need no whole segment of room, unless a copy takes that room first.
        let parity_segments = if live_bytes > 0 { (parities as u64).div_ceil(n) } else { 0 };
        let size_bytes = catalog.geometry().data_bytes(victims.len() * stripe.segment_width());
        Ok(ReclaimPlan {
            victims,
            outlay_bytes: live_bytes + parity_segments * segment_bytes,
            gain_bytes: freed * segment_bytes as i64 / n as i64 - live_bytes as i64,
            dead_bytes: size_bytes.saturating_sub(live_bytes),
        })
    };
    (1..=units.len()).map(plan).collect()
}

/// As many of `victims` as there is room to reclaim. Work that is begun must be able to end, and
/// may borrow the reserve only if it gives it back. Where that takes a merge, enough has to be left
/// meanwhile to reclaim the widest stripe.
pub fn affordable(state: &State, victims: &[SegmentId]) -> Result<Vec<SegmentId>> {
    let (_, stripe) = state.catalog().stripe_of(victims[0])?;
    let is_affordable = |plan: &ReclaimPlan| {
        let left_bytes = state.fitting_bytes(Reserve::Borrow).unwrap_or(0);
        let widest_bytes = state.summary().shape.top_width * state.catalog().new_segment_bytes();
        let may_borrow = plan.gain_bytes >= 0
            || plan.merged_gain_bytes(state, &stripe) > 0
                && left_bytes.saturating_add_signed(plan.gain_bytes) >= widest_bytes;
        let reserve = if may_borrow { Reserve::Borrow } else { Reserve::Keep };
        plan.outlay_bytes == 0
            || state.check_redundant().is_ok()
                && state.fitting_bytes(reserve) >= Some(plan.outlay_bytes)
    };
    let plans = plans(state.catalog(), state.usable_disks(), &stripe, victims)?;
    let best = plans.into_iter().rfind(is_affordable);
    best.map(|plan| plan.victims).ok_or(Error::NoSpace)
}

/// The segments, of one stripe of `group`, that win a full pool the most. With them comes the gain
/// for each new segment that the data of that stripe would take.
pub fn best_victims(state: &State, group: &Group) -> Result<Option<(u64, Vec<SegmentId>)>> {
    let (catalog, mut best) = (state.catalog(), None);
    for stripe in group.stripes.iter().filter(|stripe| !state.is_filling(stripe.id())) {
        let candidates = sparse_segments(catalog, stripe, true)?;
        let share = |plan: ReclaimPlan| {
            let width = catalog.rungs().width(stripe.code) as u64;
            let gain_bytes = plan.merged_gain_bytes(state, stripe).max(0) as u64;
            (gain_bytes / width, plan.victims)
        };
        let plans =
            plans(catalog, state.usable_disks(), stripe, &candidates)?.into_iter().map(share);
        best = plans.chain(best).max_by_key(|(gain_bytes, _)| *gain_bytes);
    }
    Ok(best.filter(|(gain_bytes, _)| *gain_bytes >= catalog.new_segment_bytes() / LEAST_GAIN))
}

/// An open segment of which enough is dead, if there is room to copy the rest out.
pub fn wasteful_open_segment(state: &State) -> Result<Option<(GroupId, SegmentId)>> {
    for (id, room_bytes) in state.open_segments() {
        let mut segment = state.catalog().segment(id)?;
        segment.live_bytes += room_bytes;
        let has_room = state.fitting_bytes(Reserve::Borrow) >= Some(segment.live_bytes);
        let is_wasteful = is_sparse(segment.live_bytes, state.catalog().segment_bytes(id)?, true);
        if has_room && is_wasteful {
            return Ok(Some((segment.group, id)));
        }
    }
    Ok(None)
}
