//! How complete and how sound stripes are.

use std::collections::BTreeMap;

use super::Catalog;
use crate::error::Result;
use crate::meta::schema::{CodeId, Fill, SegmentId, Shard, Stripe};

/// What a stripe lacks.
#[derive(Default)]
pub struct Losses {
    /// The places of the shards that cannot be relied on.
    pub unsound: Vec<usize>,
    /// Those of them that cannot even be read.
    pub gone: Vec<usize>,
    /// How many more may fail. Negative if there are already too many.
    pub margin: i64,
    /// More shards are gone or damaged than the code can make up for.
    pub is_damaged: bool,
}

impl Catalog {
    /// How many bytes of a segment are on its shards. A complete segment gives `u64::MAX`.
    pub(in crate::store) fn sharded_bytes(&self, id: SegmentId) -> Result<u64> {
        let Some(Fill { rows, .. }) = self.tables.get(&id)? else { return Ok(u64::MAX) };
        Ok(rows * self.geometry.row_bytes(self.segment_width(id)?))
    }

    /// Present until every row of the stripe is on all its shards. Only a stripe of one segment can
    /// be incomplete.
    pub fn fill(&self, stripe: &Stripe) -> Result<Option<Fill>> {
        if stripe.segments.len() == 1 { self.tables.get(&stripe.id()) } else { Ok(None) }
    }

    /// Notes that the shards in `places` of a stripe have been written anew, with all its rows.
    pub(in crate::store) fn note_rebuilt(
        &mut self,
        stripe: &Stripe,
        places: &[usize],
    ) -> Result<()> {
        let Some(mut fill) = self.fill(stripe)? else { return Ok(()) };
        fill.lost.retain(|place| !places.contains(place));
        match fill.rows == self.geometry.rows as u64 && fill.lost.is_empty() {
            true => self.tables.delete::<Fill>(&stripe.id()),
            false => self.tables.put(&stripe.id(), &fill),
        }
        Ok(())
    }

    /// How many rows the stripe's shards hold.
    pub fn rows(&self, stripe: &Stripe) -> Result<u64> {
        Ok(self.fill(stripe)?.map_or(self.geometry.rows as u64, |fill| fill.rows))
    }

    pub(in crate::store) fn incomplete(&self) -> Result<Vec<(Stripe, Fill)>> {
        let with_stripe = |(id, fill)| Ok((self.stripe_of(id)?.1, fill));
        self.tables.first::<Fill>(usize::MAX)?.into_iter().map(with_stripe).collect()
    }

    /// Stripes of each code, leaving out any whose shards hold nothing yet.
    pub fn stripe_counts(&self) -> Result<BTreeMap<CodeId, u64>> {
        let mut counts = self.totals.stripes.clone();
        for (stripe, _) in self.incomplete()?.iter().filter(|(_, fill)| fill.rows == 0) {
            counts.entry(stripe.code).and_modify(|count| *count = count.saturating_sub(1));
        }
        Ok(counts)
    }

    /// Whether the totals alone show that no stripe lacks anything.
    pub fn is_plainly_whole(&self) -> Result<bool> {
        Ok(self.totals.unsound_shards == 0
            && self.totals.shards.keys().all(|disk| self.array.writable(*disk).is_some())
            && self.incomplete()?.iter().all(|(_, fill)| fill.lost.is_empty()))
    }

    pub fn is_sound(&self, shard: &Shard) -> bool {
        !shard.damaged && shard.disk.is_some_and(|disk| self.array.writable(disk).is_some())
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
        let gone = Vec::from_iter(unsound.iter().filter(is_gone).copied());
        let is_damaged = gone.len() > r;
        Ok(Losses { margin: r as i64 - unsound.len() as i64, is_damaged, unsound, gone })
    }
}
