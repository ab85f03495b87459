//! Writing single shards of one stripe again: those that are lost, and those that have to move.

use std::ops::Range;
use std::sync::Arc;

use super::shard_writer::{Draft, ShardWriter};
use crate::codes::Symbol;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::schema::{Group, SegmentId, Stripe};
use crate::store::space::PlacementRequest;
use crate::store::space::Reserve;
use crate::store::stripes::{Catalog, Geometry, Goal};
use crate::store::{Lease, Picker, Step, Work};

/// Where a shard that is written anew may go.
#[derive(Clone, Debug)]
pub enum Target {
    Anywhere,
    /// Off the disks that hold data of these slots of the group.
    Apart(Range<usize>),
    Disk(DiskId),
}

pub struct Rebuilder(ShardWriter);

impl Rebuilder {
    /// Drafts a new shard for each of `places`, as far as there are disks for them.
    pub fn new(
        lease: &Arc<Lease>,
        id: SegmentId,
        places: &[usize],
        target: &Target,
    ) -> Result<Self> {
        let draft = |catalog: &Catalog, mut picker: Picker, group: &Group| {
            let stripe = old_stripe(group, id);
            let mut chosen = lease.data_disks.lock();
            let siblings = [group.data_disks(0..usize::MAX), chosen.clone()].concat();
            let barred = match target {
                Target::Anywhere => Vec::new(),
                Target::Apart(slots) => group.data_disks(slots.clone()),
                Target::Disk(disk) => {
                    catalog.members().keys().copied().filter(|it| it != disk).collect()
                }
            };
            let mut disks = Vec::from_iter(stripe.shards.iter().map(|shard| shard.disk));
            let mut shards = Vec::new();
            for &place in places {
                let home = disks[place].filter(|disk| catalog.takes_shards(*disk));
                let others = disks.iter().enumerate().filter(|(index, _)| *index != place);
                let others = Vec::from_iter(others.filter_map(|(_, disk)| *disk));
                let is_data = place < stripe.data_shards();
                let group = if is_data { &siblings[..] } else { &[] };
                let request = PlacementRequest {
                    stripe: &others,
                    barred: &barred,
                    group,
                    home,
                    is_urgent: true,
                    ..PlacementRequest::default()
                };
                // Replacing a shard on a working disk gives back what it takes.
                let reserve = if home.is_some() { Reserve::Borrow } else { Reserve::Repair };
                if let Some(disk) = picker.pick(request, Some(reserve)) {
                    disks[place] = Some(disk);
                    chosen.extend(is_data.then_some(disk));
                    shards.push(((0, place), Some(disk)));
                }
            }

            if shards.is_empty() {
                return Err(Error::NoSpace);
            }
            let placed = Vec::from_iter(shards.iter().map(|((_, place), _)| *place));
            let (old, goal) = (vec![stripe], goal(&catalog.geometry(), &placed));
            Ok(Draft { new: old.clone(), old, shards, goal, reserve: Reserve::Repair })
        };
        ShardWriter::start(lease, draft).map(Rebuilder)
    }
}

impl Work for Rebuilder {
    fn step(&mut self) -> Result<Step> {
        if let Some(bytes) = self.0.write_next()? {
            return Ok(Step::Moved(bytes));
        }
        let Draft { old, shards, .. } = self.0.draft();
        let (stripe, places) =
            (old[0].clone(), Vec::from_iter(shards.iter().map(|((_, place), _)| *place)));
        self.0.install(|catalog| catalog.note_rebuilt(&stripe, &places)).map(Step::Done)
    }
}

pub fn old_stripe(group: &Group, id: SegmentId) -> Stripe {
    let stripe = group.stripes.iter().find(|stripe| stripe.id() == id).cloned();
    stripe.expect("the lease keeps the stripe in its group")
}

pub fn goal(geometry: &Geometry, places: &[usize]) -> Goal {
    let subs =
        |&shard: &usize| (0..geometry.alpha).map(move |sub| Symbol { stripe: 0, shard, sub });
    Goal::Recover(places.iter().flat_map(subs).collect())
}
