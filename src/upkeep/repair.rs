//! Tasks that rebuild lost or damaged shards, and that empty a disk which is being removed.

use super::task::{Situation, Task, Urgency};
use crate::meta::schema::Stripe;
use crate::store::{Losses, Target};

/// How urgently a stripe needs some of its shards written elsewhere.
pub(super) fn need(now: &Situation, stripe: &Stripe, losses: &Losses) -> Option<Urgency> {
    if losses.is_damaged {
        return Some(Urgency::Salvage);
    }
    if !losses.unsound.is_empty() {
        return Some(Urgency::Repair(losses.margin));
    }
    stripe.disks().any(|disk| !now.state.catalog().takes_shards(disk)).then_some(Urgency::Drain)
}

/// Rebuilds whichever of the shards have a disk to go on. A stripe that is too wide for the working
/// disks is split after that, which takes more room.
pub(super) fn rebuild(
    now: &Situation,
    stripe: &Stripe,
    losses: &Losses,
    urgency: Urgency,
) -> Option<Task> {
    let catalog = now.state.catalog();
    let disk = |place: &usize| stripe.shards[*place].disk;
    let can_stay = |place: &usize| disk(place).is_some_and(|disk| catalog.takes_shards(disk));
    let is_draining = |place: &usize| disk(place).is_some_and(|disk| catalog.is_draining(disk));
    let has_spare_disk = now.picker.has_disk_beyond(&Vec::from_iter(stripe.disks()));
    let mut places: Vec<usize> = (0..stripe.shards.len()).collect();
    places.retain(|at| if can_stay(at) { losses.unsound.contains(at) } else { has_spare_disk });
    // A disk that replaces another must not be given the shards of one that is only offline.
    if (0..stripe.shards.len()).any(|at| is_draining(&at)) {
        places.retain(|at| !disk(at).is_some_and(|disk| now.is_set_aside(disk)));
    }
    // There may be too few disks for all. Lost shards then come before those that can still be read,
    // and among either kind the shard of a disk that is being replaced comes first.
    // A split would drop the parities again, and those come last in a stripe.
    places.sort_by_key(|place| (!losses.unsound.contains(place), !is_draining(place)));
    let reason = match urgency {
        Urgency::Drain if stripe.disks().any(|disk| catalog.replacement(disk).is_some()) => {
            "its disk is being replaced"
        }
        Urgency::Drain => "its disk is being removed",
        _ => "a shard was lost or damaged",
    };
    (!places.is_empty()).then(|| now.relocation(stripe, places, Target::Anywhere, urgency, reason))
}
