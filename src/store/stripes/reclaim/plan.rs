//! What reclaiming segments of a stripe would cost, and what it would win.

use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId, Segment, SegmentId, Stripe};
use crate::store::space::{LEAST_GAIN, Reserve};
use crate::store::{Geometry, PlannedStripe, State};

/// One way to reclaim part of a stripe.
struct ReclaimPlan {
    victims: Vec<SegmentId>,
    /// What has to be written first, as file data on the first rung.
    outlay_bytes: u64,
    /// How much more file data fits on the first rung afterwards. Narrowing can make it negative.
    gain_bytes: i64,
}

/// Whether a segment is dead enough to copy out: two fifths, or far less if `is_pressed`.
pub fn is_worth_reclaiming(geometry: &Geometry, segment: &Segment, is_pressed: bool) -> bool {
    let (part, whole) = if is_pressed { (LEAST_GAIN - 1, LEAST_GAIN) } else { (3, 5) };
    segment.live_bytes * whole <= geometry.segment_bytes() * part
}

/// The widest stripes that the live segments of `stripe` can form. Dead ones are not wanted, nor
/// are `victims`.
pub fn survivors(
    state: &State,
    stripe: &Stripe,
    victims: &[SegmentId],
) -> Result<Vec<(PlannedStripe, bool)>> {
    let (catalog, rungs) = (state.catalog(), state.catalog().rungs());
    let is_live =
        |id: &SegmentId| Ok(!victims.contains(id) && catalog.segment(*id)?.live_bytes > 0);
    let live: Vec<bool> = stripe.segments.iter().map(is_live).collect::<Result<_>>()?;
    let (mut planned, mut at) = (Vec::new(), 0);
    while at < live.len() {
        let slot = stripe.slot + at;
        let fits = |code: &&_| {
            let width = rungs.width(**code);
            slot.is_multiple_of(width)
                && rungs.rung(**code).n() <= state.usable_disks()
                && live.get(at..at + width).is_some_and(|live| !live.contains(&false))
        };
        let code = rungs.ladder.iter().rfind(fits).copied().unwrap_or(rungs.first());
        planned.push((PlannedStripe { slot, code }, live[at]));
        at += rungs.width(code);
    }
    Ok(planned)
}

/// What reclaiming the deadest of `candidates` would win, the two deadest, and so on.
fn plans(state: &State, stripe: &Stripe, candidates: &[SegmentId]) -> Result<Vec<ReclaimPlan>> {
    let (catalog, rungs) = (state.catalog(), state.catalog().rungs());
    let weigh = |id: &SegmentId| Ok((catalog.segment(*id)?.live_bytes, *id));
    let mut candidates = candidates.iter().map(weigh).collect::<Result<Vec<_>>>()?;
    candidates.sort_unstable();
    let geometry = catalog.geometry();
    let (k, n) = (geometry.k as u64, (geometry.k + geometry.r) as u64);
    let segment_bytes = geometry.segment_bytes();
    let plan = |count: usize| {
        let (live, victims): (Vec<u64>, Vec<_>) = candidates[..count].iter().copied().unzip();
        let (live_bytes, planned) = (live.iter().sum::<u64>(), survivors(state, stripe, &victims)?);
        let kept = planned.iter().filter(|(_, is_live)| *is_live);
        let parities: usize = kept.clone().map(|(new, _)| rungs.rung(new.code).r).sum();
        let segments: usize = kept.map(|(new, _)| rungs.width(new.code)).sum();
        let freed = stripe.shards.len() as i64 - (segments as u64 * k + parities as u64) as i64;
        // Parities need no whole segment of room, unless a copy takes that room first.
        let parity_segments = if live_bytes > 0 { (parities as u64).div_ceil(n) } else { 0 };
        Ok(ReclaimPlan {
            victims,
            outlay_bytes: live_bytes + parity_segments * segment_bytes,
            gain_bytes: freed * segment_bytes as i64 / n as i64 - live_bytes as i64,
        })
    };
    (1..=candidates.len()).map(plan).collect()
}

/// As many of `victims` as there is room to reclaim. Work that is begun must be able to end, and
/// may borrow the reserve only if it gives it back.
pub fn affordable(state: &State, victims: &[SegmentId]) -> Result<Vec<SegmentId>> {
    let is_affordable = |plan: &ReclaimPlan| {
        let reserve = if plan.gain_bytes >= 0 { Reserve::Borrow } else { Reserve::Keep };
        plan.outlay_bytes == 0
            || state.check_redundant().is_ok()
                && state.fitting_bytes(reserve) >= Some(plan.outlay_bytes)
    };
    let plans = plans(state, &state.catalog().stripe_of(victims[0])?.1, victims)?;
    let best = plans.into_iter().rfind(is_affordable);
    best.map(|plan| plan.victims).ok_or(Error::NoSpace)
}

/// The segments, of one stripe of `group`, that win a full pool the most. With them comes the gain
/// for each segment of that stripe.
pub fn best_victims(state: &State, group: &Group) -> Result<Option<(u64, Vec<SegmentId>)>> {
    let (geometry, mut best) = (state.catalog().geometry(), None);
    for stripe in &group.stripes {
        let mut candidates = Vec::new();
        for id in stripe.segments.iter().filter(|id| !state.is_filling(**id)) {
            let segment = state.catalog().segment(*id)?;
            candidates.extend(is_worth_reclaiming(&geometry, &segment, true).then_some(*id));
        }
        let share = |plan: ReclaimPlan| {
            (plan.gain_bytes.max(0) as u64 / stripe.segments.len() as u64, plan.victims)
        };
        let plans = plans(state, stripe, &candidates)?.into_iter().map(share);
        best = plans.chain(best).max_by_key(|(gain_bytes, _)| *gain_bytes);
    }
    Ok(best.filter(|(gain_bytes, _)| *gain_bytes >= geometry.segment_bytes() / LEAST_GAIN))
}

/// The open segment, if enough of it is dead, and there is room to copy the rest out.
pub fn wasteful_open_segment(state: &State) -> Result<Option<(GroupId, SegmentId)>> {
    let Some((id, room_bytes)) = state.writer().open_segment() else { return Ok(None) };
    let mut segment = state.catalog().segment(id)?;
    segment.live_bytes += room_bytes;
    let has_room = state.fitting_bytes(Reserve::Borrow) >= Some(segment.live_bytes);
    let is_wasteful = is_worth_reclaiming(&state.catalog().geometry(), &segment, true);
    Ok((has_room && is_wasteful).then_some((segment.group, id)))
}
