//! How safe the stripes and the journal are, and how much they take.

use std::collections::BTreeMap;

use super::{State, Store};
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::schema::{CodeId, Fill, Shard, Stripe};

/// What a stripe lacks.
#[derive(Default)]
pub struct Losses {
    /// The places of the shards that cannot be relied on.
    pub unsound: Vec<usize>,
    /// How many more may fail. Negative if there are already too many.
    pub margin: i64,
    /// More shards are gone or damaged than the code can make up for.
    pub is_damaged: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Census {
    pub tolerance: u32,
    pub domain_tolerance: Option<u32>,
    pub degraded_stripes: u64,
    pub damaged_stripes: u64,
    pub journal_copies: u32,
    pub journal_is_short: bool,
}

impl State {
    pub fn is_sound(&self, shard: &Shard) -> bool {
        !shard.damaged && shard.disk.is_some_and(|disk| self.array.writable(disk).is_some())
    }

    /// Only a first-rung stripe can be incomplete.
    pub fn fill(&self, stripe: &Stripe) -> Result<Option<Fill>> {
        if stripe.segments.len() == 1 { self.tables.get(&stripe.id()) } else { Ok(None) }
    }

    /// How many rows the stripe's shards hold.
    pub fn rows(&self, stripe: &Stripe) -> Result<u64> {
        Ok(self.fill(stripe)?.map_or(self.geometry.rows as u64, |fill| fill.rows))
    }

    pub fn losses(&self, stripe: &Stripe) -> Result<Losses> {
        let (fill, r) = (self.fill(stripe)?, self.rungs.rung(stripe.code).r);
        if fill.as_ref().is_some_and(|fill| fill.rows == 0) {
            return Ok(Losses { margin: r as i64, ..Losses::default() });
        }
        let lost = fill.map_or(Vec::new(), |fill| fill.lost);
        let is_unsound =
            |place: &usize| lost.contains(place) || !self.is_sound(&stripe.shards[*place]);
        let unsound: Vec<usize> = (0..stripe.shards.len()).filter(is_unsound).collect();
        let is_gone = |place: &&usize| {
            let shard = &stripe.shards[**place];
            shard.damaged
                || lost.contains(place)
                || shard.disk.and_then(|disk| self.array.readable(disk)).is_none()
        };
        let is_damaged = unsound.iter().filter(is_gone).count() > r;
        Ok(Losses { margin: r as i64 - unsound.len() as i64, is_damaged, unsound })
    }

    /// How many whole domains may fail before more than `margin` of `disks` have.
    fn domains_bearable(&self, disks: impl Iterator<Item = DiskId>, mut margin: i64) -> u32 {
        let mut sizes = BTreeMap::<_, i64>::new();
        for disk in disks {
            let domain = self.roster.members.get(&disk).and_then(|member| member.domain.as_ref());
            *sizes.entry(domain.ok_or(disk)).or_default() += 1;
        }
        let mut sizes: Vec<i64> = sizes.into_values().collect();
        sizes.sort_unstable_by_key(|size| -size);
        let bearable = |size: &&i64| {
            margin -= **size;
            margin >= 0
        };
        sizes.iter().take_while(bearable).count() as u32
    }

    /// The incomplete stripes, with their rows.
    fn incomplete(&self) -> Result<Vec<(Stripe, Fill)>> {
        let with_stripe = |(id, fill)| Ok((self.stripe_of(id)?.1, fill));
        self.tables.first::<Fill>(usize::MAX)?.into_iter().map(with_stripe).collect()
    }

    /// Stripes of each code, leaving out any that has no shard files yet.
    pub fn stripe_counts(&self) -> Result<BTreeMap<CodeId, u64>> {
        let mut counts = self.totals.stripes.clone();
        let unwritten = self.incomplete()?.iter().filter(|(_, fill)| fill.rows == 0).count() as u64;
        counts.entry(self.rungs.first()).and_modify(|count| *count -= unwritten);
        Ok(counts)
    }

    /// What the shards and the metadata take on each disk.
    pub fn used_bytes(&self) -> Result<BTreeMap<DiskId, u64>> {
        let used = |disk: &DiskId| {
            let shards = self.totals.shards.get(disk).copied().unwrap_or(0);
            (*disk, shards * self.geometry.shard_bytes() + self.log.bytes_on(*disk))
        };
        let mut bytes: BTreeMap<_, _> = self.roster.members.keys().map(used).collect();
        for (stripe, fill) in self.incomplete()? {
            let unwritten =
                self.geometry.shard_bytes() - fill.rows * self.geometry.cell_bytes() as u64;
            for disk in stripe.disks() {
                bytes.entry(disk).and_modify(|bytes| *bytes -= unwritten);
            }
        }
        Ok(bytes)
    }

    /// Whether the totals alone show that no stripe lacks anything.
    fn is_plainly_whole(&self) -> Result<bool> {
        Ok(self.totals.unsound_shards == 0
            && self.totals.shards.keys().all(|disk| self.array.writable(*disk).is_some())
            && self.incomplete()?.iter().all(|(_, fill)| fill.lost.is_empty()))
    }

    fn count_in(&self, census: &mut Census, disks: impl Iterator<Item = DiskId>, margin: i64) {
        census.tolerance = census.tolerance.min(margin.max(0) as u32);
        if let Some(domains) = &mut census.domain_tolerance {
            *domains = self.domains_bearable(disks, margin).min(*domains);
        }
    }
}

impl Store {
    /// Looks at every stripe only if something is amiss, or the disks have domains.
    pub fn census(&self) -> Result<Census> {
        let (mut census, is_whole) = self.view(|state| {
            let copies = self.log.copies();
            let journal_copies = copies.iter().map(Vec::len).min().unwrap_or(0);
            let has_domains = state.roster.members.values().any(|member| member.domain.is_some());
            let parities = state.totals.stripes.keys().map(|code| state.rungs.rung(*code).r);
            let tolerance = parities.min().unwrap_or(state.geometry.r) as u32;
            let mut census = Census {
                tolerance,
                domain_tolerance: has_domains.then_some(tolerance),
                degraded_stripes: 0,
                damaged_stripes: 0,
                journal_copies: journal_copies as u32,
                journal_is_short: journal_copies < state.rungs.journal_copies(),
            };
            for disks in copies {
                state.count_in(&mut census, disks.iter().copied(), disks.len() as i64 - 1);
            }
            Ok((census, !has_domains && state.is_plainly_whole()?))
        })?;
        if is_whole {
            return Ok(census);
        }
        self.each_group(|state, _, group| {
            for stripe in &group.stripes {
                let losses = state.losses(stripe)?;
                census.degraded_stripes +=
                    u64::from(!losses.unsound.is_empty() && !losses.is_damaged);
                census.damaged_stripes += u64::from(losses.is_damaged);
                let sound =
                    (0..stripe.shards.len()).filter(|place| !losses.unsound.contains(place));
                state.count_in(
                    &mut census,
                    sound.filter_map(|place| stripe.shards[place].disk),
                    losses.margin,
                );
            }
            Ok(())
        })?;
        Ok(census)
    }

    /// Whether a read has failed that maintenance has not looked into.
    pub fn has_suspects(&self) -> bool {
        !self.suspects.lock().is_empty()
    }
}
