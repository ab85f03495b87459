//! Changing stripes: merges and splits, which write parities and move no data; rebuilding or moving
//! single shards; and handing a stripe to another group.

use std::ops::Range;

use super::execute::{Execution, Goal};
use super::maintenance::disk_failed;
use super::placement::Wish;
use super::space::Reserve;
use super::{Cost, Maintenance, Rungs, State};
use crate::codes::Symbol;
use crate::error::{Error, Result};
use crate::meta::schema::{CodeId, Group, GroupId, Segment, SegmentId, Shard, Stripe};

/// A stripe that a conversion is to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Piece {
    pub slot: usize,
    pub code: CodeId,
}

impl Piece {
    pub fn slots(self, rungs: &Rungs) -> Range<usize> {
        self.slot..self.slot + rungs.width(self.code)
    }
}

impl State {
    /// The stripes in the slots from one piece to another.
    fn stripes_under(&self, group: &Group, first: Piece, last: Piece) -> Vec<Stripe> {
        let slots = first.slot..last.slots(&self.rungs).end;
        let old = group.stripes.iter().filter(|stripe| slots.contains(&stripe.slot));
        let old = Vec::from_iter(old.cloned());
        assert!(old.iter().flat_map(Stripe::slots).eq(slots), "a conversion covers whole stripes");
        old
    }

    /// The stripes that `pieces` of `old` would be, with new parities. Unwanted ones get none.
    fn draft(
        &mut self,
        group: &Group,
        old: &[Stripe],
        pieces: &[(Piece, bool)],
        reserve: Reserve,
    ) -> Result<Vec<Stripe>> {
        let geometry = self.geometry;
        let mut segments = old.iter().flat_map(|stripe| &stripe.segments).copied();
        let mut data =
            old.iter().flat_map(|stripe| &stripe.shards[..geometry.data_shards(stripe)]).copied();
        let (mut picker, mut stripes) = (self.picker(), Vec::new());
        for &(piece, wanted) in pieces {
            let mut stripe = Stripe {
                slot: piece.slot,
                code: piece.code,
                segments: segments.by_ref().take(self.rungs.width(piece.code)).collect(),
                shards: data.by_ref().take(self.rungs.rung(piece.code).k).collect(),
            };
            if wanted {
                let mut taken: Vec<_> = stripe.disks().collect();
                let disks = self.parity_disks(&mut picker, group, piece, &taken, Some(reserve));
                taken.extend(disks.iter().flatten());
                // Only a pool with too few disks may do without a parity, never a full one.
                if disks.contains(&None) && (old.len() > 1 || picker.has_disk_beyond(&taken)) {
                    return Err(Error::NoSpace);
                }
                let shard = |disk| Shard { id: self.new_id(), disk, damaged: false };
                stripe.shards.extend(disks.into_iter().map(shard));
            }
            stripes.push(stripe);
        }
        Ok(stripes)
    }

    /// `stripe` with a new shard in each of `places`, as far as there are disks for them.
    /// With `apart`, none goes on a disk that holds data of those slots of the group.
    fn redraft(
        &mut self,
        group: &Group,
        stripe: &Stripe,
        places: &[usize],
        apart: Option<Range<usize>>,
    ) -> Stripe {
        let mut neighbours = self.geometry.data_disks(group, 0..usize::MAX);
        neighbours.extend(&group.parity_disks);
        let barred =
            apart.clone().map_or(Vec::new(), |slots| self.geometry.data_disks(group, slots));
        let (mut picker, mut new) = (self.picker(), stripe.clone());
        for &place in places {
            let own = stripe.shards[place].disk.filter(|disk| self.takes_shards(*disk));
            let others = new.shards.iter().enumerate().filter(|(index, _)| *index != place);
            let others: Vec<_> = others.filter_map(|(_, shard)| shard.disk).collect();
            let wish = Wish { stripe: &others, barred: &barred, group: &neighbours, home: own };
            // Replacing a shard on a working disk gives back what it takes.
            let reserve = if own.is_some() { Reserve::Borrow } else { Reserve::Keep };
            if let Some(disk) = picker.pick(wish, Some(reserve)) {
                new.shards[place] = Shard { id: self.new_id(), disk: Some(disk), damaged: false };
            }
        }
        new
    }
}

impl Maintenance<'_> {
    /// Turns the stripes in the slots of `pieces` into those pieces.
    pub fn convert(&mut self, group: GroupId, pieces: &[Piece]) -> Result<Cost> {
        let pieces: Vec<_> = pieces.iter().map(|piece| (*piece, true)).collect();
        self.convert_some(group, &pieces, |to, wanted| Goal::Convert { to, wanted })
    }

    /// A merge by the default conversion, to measure against.
    #[cfg(feature = "internals")]
    pub fn reencode(&mut self, group: GroupId, piece: Piece) -> Result<Cost> {
        self.convert_some(group, &[(piece, true)], |_, _| Goal::Reencode(piece.code))
    }

    /// Like `convert`, but the pieces that are not wanted are dropped. They must be dead.
    pub(super) fn convert_some(
        &mut self,
        id: GroupId,
        pieces: &[(Piece, bool)],
        goal: impl FnOnce(Vec<CodeId>, Vec<bool>) -> Goal,
    ) -> Result<Cost> {
        let geometry = self.store.geometry;
        let (to, wanted): (Vec<_>, Vec<_>) =
            pieces.iter().map(|(piece, wanted)| (piece.code, *wanted)).unzip();
        let (old, drafts) = self.store.update(|state| {
            let group = state.tables.require::<Group>(&id)?;
            let old = state.stripes_under(&group, pieces[0].0, pieces[pieces.len() - 1].0);
            let old_parities: usize =
                old.iter().map(|stripe| state.rungs.rung(stripe.code).r).sum();
            let new_parities: usize = to.iter().map(|code| state.rungs.rung(*code).r).sum();
            let gives_back = new_parities <= old_parities || wanted.contains(&false);
            let drafts = state.draft(
                &group,
                &old,
                pieces,
                if gives_back { Reserve::Borrow } else { Reserve::Keep },
            )?;
            Ok((old, drafts))
        })?;
        let parities = drafts.iter().enumerate().flat_map(|(at, stripe)| {
            (geometry.data_shards(stripe)..stripe.shards.len()).map(move |shard| (at, shard))
        });
        let execution = Execution::new(self.store, &old, goal(to, wanted.clone()));
        let (written, mut cost) = self.produce(execution, &drafts, parities)?;
        let (new, dead): (Vec<_>, Vec<_>) = drafts
            .into_iter()
            .partition(|stripe| stripe.shards.len() > geometry.data_shards(stripe));
        // Losses that each narrow stripe could bear might together be too many for the wide one.
        if old.len() > 1 && !self.is_present(&new[0]) {
            written.discard();
            return Err(disk_failed());
        }
        self.replace(id, &old, &new, |state| state.forget_segments(&dead))?;
        let data_shards: usize = new.iter().map(|stripe| geometry.data_shards(stripe)).sum();
        cost.reencode_read_bytes = data_shards as u64 * geometry.shard_bytes();
        Ok(cost)
    }

    /// Writes the shards in `places` of a stripe anew, from themselves or from the others, on disks
    /// that take shards. With `apart`, they leave the disks that hold data of those slots.
    pub fn rebuild(
        &mut self,
        stripe: SegmentId,
        places: &[usize],
        apart: Option<Range<usize>>,
    ) -> Result<Cost> {
        let (id, old, new) = self.store.update(|state| {
            let (id, old) = state.stripe_of(stripe)?;
            let group = state.tables.require::<Group>(&id)?;
            let new = state.redraft(&group, &old, places, apart);
            Ok((id, [old], [new]))
        })?;
        let changed =
            || places.iter().copied().filter(|&place| new[0].shards[place] != old[0].shards[place]);
        if changed().next().is_none() {
            return Err(Error::NoSpace);
        }
        let execution = Execution::new(self.store, &old, self.whole_shards(changed()));
        let (_, cost) = self.produce(execution, &new, changed().map(|place| (0, place)))?;
        self.replace(id, &old, &new, |_| Ok(()))?;
        Ok(cost)
    }

    fn whole_shards(&self, places: impl Iterator<Item = usize>) -> Goal {
        let subs =
            |shard| (0..self.store.geometry.alpha).map(move |sub| Symbol { stripe: 0, shard, sub });
        Goal::Recover(places.flat_map(subs).collect())
    }

    /// Has the disks start on what [`Self::rebuild`] will read.
    pub fn prepare_rebuild(&self, stripe: SegmentId, places: &[usize]) -> Result<()> {
        let (_, old) = self.store.view(|state| state.stripe_of(stripe))?;
        Execution::new(self.store, &[old], self.whole_shards(places.iter().copied())).prefetch();
        Ok(())
    }

    /// Has the disks start on what [`Self::convert`] will read.
    pub fn prepare_conversion(&self, id: GroupId, pieces: &[Piece]) -> Result<()> {
        let (to, wanted) = pieces.iter().map(|piece| (piece.code, true)).unzip();
        self.prepare(id, pieces, Goal::Convert { to, wanted })
    }

    #[cfg(feature = "internals")]
    pub fn prepare_reencoding(&self, id: GroupId, piece: Piece) -> Result<()> {
        self.prepare(id, &[piece], Goal::Reencode(piece.code))
    }

    fn prepare(&self, id: GroupId, pieces: &[Piece], goal: Goal) -> Result<()> {
        let old = self.store.view(|state| {
            let group = state.tables.require::<Group>(&id)?;
            Ok(state.stripes_under(&group, pieces[0], pieces[pieces.len() - 1]))
        })?;
        Execution::new(self.store, &old, goal).prefetch();
        Ok(())
    }

    /// Gives a stripe the free slots from `slot` on in group `to`. No shard moves.
    /// False if a writer took one of them first.
    pub fn regroup(&mut self, stripe: SegmentId, to: GroupId, slot: usize) -> Result<bool> {
        self.store.update(|state| {
            let (from, old) = state.stripe_of(stripe)?;
            let (new, target) = (Stripe { slot, ..old }, state.tables.require::<Group>(&to)?);
            if new.slots().any(|slot| target.stripe_at(slot).is_some()) {
                return Ok(false);
            }
            for id in &new.segments {
                let segment = state.tables.require::<Segment>(id)?;
                state.tables.put(id, &Segment { group: to, ..segment });
            }
            state.edit_group(from, |group| group.stripes.retain(|other| other.id() != stripe))?;
            state.edit_group(to, |group| group.stripes.push(new))?;
            Ok(true)
        })
    }
}
