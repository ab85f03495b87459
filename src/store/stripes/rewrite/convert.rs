//! Merging, splitting and recoding stripes. It writes new parities, and no data shard moves.

use std::sync::Arc;

use super::shard_writer::{Draft, ShardWriter, disk_failed};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, Stripe};
use crate::store::space::{PlacementRequest, Reserve};
use crate::store::stripes::{Catalog, Goal, PlannedStripe};
use crate::store::{Cost, Lease, Picker, Step, Work};

pub struct Converter(ShardWriter);

impl Converter {
    pub fn new(lease: &Arc<Lease>, planned: &[PlannedStripe]) -> Result<Self> {
        let draft = |catalog: &Catalog, picker, group: &Group| {
            draft(catalog, picker, old_stripes(group, planned), planned)
        };
        ShardWriter::start(lease, draft).map(Converter)
    }

    /// Losses that each old stripe could bear might be too many for a new one. So a merge needs
    /// every shard, and a stripe with fewer parities than before needs enough to be read.
    fn check_shards(&self) -> Result<()> {
        let Draft { old, new, .. } = self.0.draft();
        let parities = |stripe: &Stripe| stripe.shards.len() - stripe.data_shards();
        for stripe in new.iter().filter(|stripe| parities(stripe) > 0) {
            let needed = match &old[..] {
                [old] if parities(stripe) >= parities(old) => continue,
                [_] => stripe.data_shards(),
                _ => stripe.shards.len(),
            };
            if self.0.count_present(stripe) < needed {
                return Err(disk_failed());
            }
        }
        Ok(())
    }
}

impl Work for Converter {
    fn step(&mut self) -> Result<Step> {
        if let Some(bytes) = self.0.write_next()? {
            return Ok(Step::Moved(bytes));
        }
        self.check_shards()?;
        let reencode_read_bytes = self.0.kept_data_bytes();
        let cost = self.0.install(|_| Ok(()))?;
        Ok(Step::Done(Cost { reencode_read_bytes, ..cost }))
    }
}

/// The stripes in the slots of the planned ones.
pub fn old_stripes(group: &Group, planned: &[PlannedStripe]) -> Vec<Stripe> {
    let slots = planned[0].slot..planned[planned.len() - 1].slots().end;
    let old = Vec::from_iter(group.stripes.iter().filter(|it| slots.contains(&it.slot)).cloned());
    assert!(old.iter().flat_map(Stripe::slots).eq(slots), "it covers whole stripes");
    old
}

pub fn goal(planned: &[PlannedStripe]) -> Goal {
    let (to, wanted) = planned.iter().map(|new| (new.code, new.is_kept)).unzip();
    Goal::Convert { to, wanted }
}

fn draft(
    catalog: &Catalog,
    mut picker: Picker,
    old: Vec<Stripe>,
    planned: &[PlannedStripe],
) -> Result<Draft> {
    let rungs = catalog.rungs();
    let old_parities: usize = old.iter().map(|stripe| rungs.rung(stripe.code).r).sum();
    let new_parities: usize = planned.iter().map(|new| rungs.rung(new.code).r).sum();
    // Such a split takes its further parities from the large disks, whose room was stranded.
    let frees_stranded =
        picker.widths.split_limit.is_some_and(|it| rungs.level(old[0].code) > Some(it));
    let gives_back =
        new_parities <= old_parities || frees_stranded || planned.iter().any(|new| !new.is_kept);
    let is_repair = old.iter().any(|stripe| stripe.shards.len() > picker.disks());
    let reserve = match (gives_back, is_repair) {
        (true, _) => Reserve::Borrow,
        (false, true) => Reserve::Repair,
        (false, false) => Reserve::Keep,
    };
    // A merge gives room back only on the disks of its old parities. If it took another disk's last
    // room, the merges that would free that disk could no longer begin.
    let is_merge = old.len() > 1;
    let freed = old.iter().flat_map(|stripe| &stripe.shards[stripe.data_shards()..]);
    let freed = Vec::from_iter(freed.filter_map(|shard| shard.disk));
    let mut barred = if is_merge { picker.disks_down_to_one_shard() } else { Vec::new() };
    barred.retain(|disk| !freed.contains(disk));
    let mut segments = old.iter().flat_map(|stripe| &stripe.segments).copied();
    let mut data = old.iter().flat_map(|stripe| &stripe.shards[..stripe.data_shards()]).copied();
    let (mut new, mut shards) = (Vec::new(), Vec::new());
    for (at, plan) in planned.iter().enumerate() {
        let rung = rungs.rung(plan.code);
        let stripe = Stripe {
            slot: plan.slot,
            code: plan.code,
            segments: segments.by_ref().take(plan.segments).collect(),
            shards: data.by_ref().take(rung.k).collect(),
            segment_width: old[0].segment_width,
        };
        if plan.is_kept {
            let data = Vec::from_iter(stripe.disks());
            let foreseen = [data.clone(), picker.foresee_parities(&data, rung.r)].concat();
            let request = PlacementRequest {
                stripe: &data,
                barred: &barred,
                freed: &freed,
                is_urgent: true,
                ..Default::default()
            };
            let disks = picker.pick_parities(request, rung.r, Some(reserve));
            let taken = Vec::from_iter(data.into_iter().chain(disks.iter().flatten().copied()));
            // Only a pool with too few disks may do without a parity, never a full one. Nor may
            // a lack of room make a merge cost a domain.
            let lacks_parity =
                disks.contains(&None) && (is_merge || picker.has_disk_beyond(&taken));
            let spreads = |disks| picker.spreads_enough(disks, rung.r);
            if lacks_parity || is_merge && spreads(&foreseen) && !spreads(&taken) {
                return Err(Error::NoSpace);
            }
            shards.extend((rung.k..).map(|shard| (at, shard)).zip(disks));
        }
        new.push(stripe);
    }
    Ok(Draft { old, new, shards, goal: goal(planned), reserve })
}
