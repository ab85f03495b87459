//! Tasks that merge and split stripes as the tuner decides, and the moves that a merge needs first.

use std::collections::BTreeSet;

use super::task::{Action, Situation, Task, Urgency};
use crate::codes::Rung;
use crate::meta::schema::{CodeId, Group, Stripe};
use crate::store::{Change, MERGE, PlannedStripe, SPLIT, Target};
use crate::tuner::layout::{Conversion, Layout};

const LEFT_LADDER: &str = "its rung has left the ladder";

/// `needs` gives the slots of the stripes that lack a shard, with how urgent that is.
pub(super) fn tasks(
    now: &Situation,
    group: &Group,
    stripes: Vec<&Stripe>,
    needs: &[(usize, Urgency)],
) -> Vec<Task> {
    let layout = Layout { inputs: now.inputs, picker: now.picker, group, stripes };
    let task = |conversion: Conversion| {
        let is_affected = |slot| conversion.old.iter().any(|stripe| stripe.slot == slot);
        let need = needs.iter().filter(|(slot, _)| is_affected(*slot)).map(|(_, need)| *need).min();
        let rungs = &now.inputs.rungs;
        let loses_parity = |old: &&Stripe| {
            rungs.level(old.code).is_none()
                && rungs.rung(old.code).r > rungs.rung(conversion.new[0].code).r
        };
        let (old, new) = (conversion.old[0], rungs.rung(conversion.new[0].code));
        // Dropping parities is never urgent, unless the disks are too few for them.
        let only_saves_room = old.data_shards() == new.k
            && (new.n() + 1..=now.picker.disks()).contains(&old.shards.len())
            && !now.inputs.is_below_target(old);
        match conversion.old.len() {
            _ if conversion.old.iter().any(loses_parity) => None,
            1 if only_saves_room => need
                .is_none()
                .then(|| self::task(now, &conversion, Urgency::Merge, layout.reason(&conversion))),
            1 if need.is_none() && layout.strands_room(conversion.old[0]) => {
                Some(self::task(now, &conversion, Urgency::Rebalance, layout.reason(&conversion)))
            }
            1 => Some(split(now, &conversion, need, layout.reason(&conversion))),
            _ if need.is_some() => None,
            _ => merge(now, &layout, &conversion),
        }
    };
    layout.changes().into_iter().filter_map(task).collect()
}

/// The narrowest code for a stripe whose own has left the ladder. It is the first rung, unless both
/// the stripe and the rung that the tuner aims for have more parities.
fn narrowest_code(now: &Situation, stripe: &Stripe) -> CodeId {
    let (rungs, aim) =
        (&now.inputs.rungs, now.inputs.aim(now.state.catalog(), &now.state.domains()));
    let interim =
        rungs.interim(rungs.rung(stripe.code).r.min(rungs.rung(rungs.ladder[aim.level]).r));
    interim.filter(|code| rungs.rung(*code).n() <= now.picker.disks()).unwrap_or(rungs.first())
}

/// Whether the stripe is on a rung, or on the interim code from which it is to merge into one.
pub(super) fn has_current_code(now: &Situation, stripe: &Stripe) -> bool {
    let rungs = &now.inputs.rungs;
    rungs.fits_ladder(stripe.segment_width())
        && (rungs.level(stripe.code).is_some() || stripe.code == narrowest_code(now, stripe))
}

/// The merge or split that takes a stripe from a code of an earlier ladder straight to the rung that
/// the tuner wants, if it needs no shard to move and saves a stop on another rung.
pub(super) fn shortcut(
    now: &Situation,
    group: &Group,
    stripe: &Stripe,
    whole: &[&Stripe],
    urgency: Urgency,
) -> Option<Task> {
    let (inputs, rungs) = (now.inputs, &now.inputs.rungs);
    let stripes = rungs.fits_ladder(stripe.segment_width()).then(|| whole.to_vec())?;
    let changes = Layout { inputs, picker: now.picker, group, stripes }.changes();
    let conversion = changes.into_iter().find(|it| it.old.contains(&stripe))?;
    let Conversion { old, new } = &conversion;
    let parities = old.iter().map(|old| rungs.rung(narrowest_code(now, old)).r).max()?;
    let is_direct = old.len() != new.len()
        && old.iter().flat_map(|it| it.slots()).eq(new.iter().flat_map(|it| it.slots()))
        && new.iter().all(|it| it.code != rungs.first() && rungs.rung(it.code).r >= parities)
        && move_collisions(now, &conversion, urgency).is_none();
    is_direct.then(|| task(now, &conversion, urgency, LEFT_LADDER.into()))
}

/// The conversion that takes a stripe from a code of an earlier ladder to one of this ladder, if its
/// segments allow one. It keeps its k if that costs no parity, and else goes to its narrowest code.
/// `whole` are the stripes of its group that may be merged.
pub(super) fn leave_old_rung(
    now: &Situation,
    stripe: &Stripe,
    whole: &[&Stripe],
    urgency: Urgency,
) -> Option<Task> {
    let (rungs, reason) = (&now.inputs.rungs, LEFT_LADDER);
    let width = Some(stripe.segment_width()).filter(|width| rungs.fits_ladder(*width))?;
    let old = rungs.rung(stripe.code);
    let is_match = |new: Rung| new.k == old.k && new.r >= old.r && new.n() <= now.picker.disks();
    let matches = rungs.ladder.iter().filter(|code| is_match(rungs.rung(**code)));
    let recoded = matches.min_by_key(|code| rungs.rung(**code).r);
    let recoded = recoded.map(|code| vec![rungs.plan(*code, stripe.slot, width)]);
    let code = narrowest_code(now, stripe);
    let split = rungs
        .split_to_first(stripe)
        .map(|parts| parts.into_iter().map(|part| PlannedStripe { code, ..part }).collect());
    if let Some(new) = recoded.or(split) {
        return Some(task(now, &Conversion { old: vec![stripe], new }, urgency, reason.into()));
    }
    let segments = rungs.first_rung().k / width;
    let new = rungs.plan(code, stripe.slot / segments * segments, width);
    let old = Vec::from_iter(whole.iter().copied().filter(|it| new.slots().contains(&it.slot)));
    let fills_it = old.iter().flat_map(|it| it.slots()).eq(new.slots());
    (fills_it && rungs.first_rung().n() <= now.picker.disks()).then(|| {
        let conversion = Conversion { old, new: vec![new] };
        let merge = || task(now, &conversion, urgency, reason.into());
        move_collisions(now, &conversion, urgency).unwrap_or_else(merge)
    })
}

fn split(now: &Situation, conversion: &Conversion, need: Option<Urgency>, reason: String) -> Task {
    let is_forced = now.inputs.rungs.rung(conversion.old[0].code).n() > now.picker.disks();
    let urgency = need.filter(|_| is_forced).unwrap_or(now.narrowing(conversion.old[0]));
    task(now, conversion, urgency, reason)
}

fn merge(now: &Situation, layout: &Layout, conversion: &Conversion) -> Option<Task> {
    // On some ladders the wider rung is the safer one.
    let is_overdue = conversion.old.iter().any(|stripe| now.inputs.is_below_target(stripe));
    let urgency = if is_overdue { now.narrowing(conversion.old[0]) } else { Urgency::Merge };
    let parities = now.inputs.rungs.rung(conversion.new[0].code).r;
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
        let data = 0..stripe.data_shards();
        let places = Vec::from_iter(data.filter(|place| !taken.insert(stripe.shards[*place].disk)));
        let target = Target::Apart(conversion.new[0].slots());
        let reason = "a merge needs them on disks of their own";
        (!places.is_empty()).then(|| now.relocation(stripe, places, target, urgency, reason))
    })
}

fn task(now: &Situation, conversion: &Conversion, urgency: Urgency, reason: String) -> Task {
    let (rungs, Conversion { old, new }) = (&now.inputs.rungs, conversion);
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
        what: format!("{before} -> {}", list(new.iter().map(|stripe| stripe.code).collect())),
        action: Action::Rewrite(Change::Convert(new.clone())),
        can_wait: urgency == Urgency::Merge && !now.state.is_nearly_full(),
        kind: if old.len() > 1 { MERGE } else { SPLIT },
        reason,
    }
}
