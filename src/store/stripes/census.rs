//! How safe the stripes and the metadata are, and how much they take.

use std::collections::BTreeMap;

use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::Role;
use crate::store::{Catalog, Domains, Store};

#[derive(Clone, Copy, Debug)]
pub struct Census {
    pub tolerance: u32,
    pub domain_tolerance: Option<u32>,
    pub degraded_stripes: u64,
    pub damaged_stripes: u64,
    pub journal_copies: u32,
    pub journal_is_short: bool,
}

impl Census {
    /// Looks at every stripe only if something is amiss, or the disks have domains.
    pub fn take(store: &Store) -> Result<Census> {
        let (mut census, domains, is_whole) = store.view(|state| {
            let (catalog, domains) = (state.catalog(), state.summary().domains.clone());
            let copies = store.metadata_layout().copies();
            let fewest = copies.iter().map(Vec::len).min().unwrap_or(0);
            // A pool at rest may depend on its checkpoint alone, which has a copy more.
            let journal_copies = fewest.min(store.metadata_layout().holders(Role::Journal).len());
            let parities =
                catalog.totals().stripes.keys().map(|code| catalog.rungs().rung(*code).r);
            let tolerance = parities.min().unwrap_or(catalog.rungs().first_rung().r) as u32;
            let mut census = Census {
                tolerance,
                domain_tolerance: domains.are_named().then_some(tolerance),
                degraded_stripes: 0,
                damaged_stripes: 0,
                journal_copies: journal_copies as u32,
                journal_is_short: journal_copies < catalog.rungs().journal_copies(),
            };
            for disks in copies {
                census.count(&domains, disks.iter().copied(), disks.len() as i64 - 1);
            }
            let is_whole = !domains.are_named() && catalog.is_plainly_whole()?;
            Ok((census, domains, is_whole))
        })?;
        if is_whole {
            return Ok(census);
        }
        store.each_group(|state, _, group| {
            for stripe in &group.stripes {
                let losses = state.catalog().losses(stripe)?;
                census.degraded_stripes +=
                    u64::from(!losses.unsound.is_empty() && !losses.is_damaged);
                census.damaged_stripes += u64::from(losses.is_damaged);
                let sound =
                    (0..stripe.shards.len()).filter(|place| !losses.unsound.contains(place));
                let disks = sound.filter_map(|place| stripe.shards[place].disk);
                census.count(&domains, disks, losses.margin);
            }
            Ok(())
        })?;
        Ok(census)
    }

    /// Takes in a stripe or a file on `disks`, which can lose `margin` more of them.
    fn count(&mut self, domains: &Domains, disks: impl Iterator<Item = DiskId>, margin: i64) {
        let margin = margin.max(0) as usize;
        self.tolerance = self.tolerance.min(margin as u32);
        if let Some(bearable) = &mut self.domain_tolerance {
            *bearable = domains.bearable(disks, margin).min(*bearable);
        }
    }

    /// What the shards and the metadata take on each disk.
    pub fn used_bytes(store: &Store, catalog: &Catalog) -> Result<BTreeMap<DiskId, u64>> {
        let geometry = store.geometry;
        let used = |disk: &DiskId| {
            let shard_bytes = catalog.shards_on(*disk) * geometry.shard_bytes();
            (*disk, shard_bytes + store.metadata_layout().bytes_on(*disk))
        };
        let mut bytes: BTreeMap<_, _> = catalog.members().keys().map(used).collect();
        for (stripe, fill) in catalog.incomplete()? {
            let unwritten = geometry.shard_bytes() - fill.rows * geometry.cell_bytes() as u64;
            for disk in stripe.disks() {
                bytes.entry(disk).and_modify(|bytes| *bytes = bytes.saturating_sub(unwritten));
            }
        }
        Ok(bytes)
    }
}
