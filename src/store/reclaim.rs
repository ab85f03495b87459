//! Giving space back: the live remainder of a segment is copied to the head of the log, and dead
//! segments leave their stripes. Their slots are then refilled, so the neighbours merge again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::Relaxed;

use super::execute::Goal;
use super::space::Reserve;
use super::{Cost, Maintenance, Piece, State, Store};
use crate::error::{Error, Result};
use crate::meta::schema::{Extent, Fill, Owner, Segment, SegmentId, Stripe, Tail};

/// The most of a file that is read or copied at a time.
const COPY_BYTES: u64 = 1 << 20;
/// Stripes that one search for space considers.
const VICTIMS: usize = 64;
/// Even a full pool copies no stripe to win less than this part of it.
pub(super) const LEAST_GAIN: u64 = 64;

/// One way to reclaim part of a stripe.
struct Harvest {
    victims: Vec<SegmentId>,
    /// What has to be written first, as file data on the first rung.
    outlay_bytes: u64,
    /// How much more file data fits on the first rung afterwards. Narrowing can make it negative.
    gain_bytes: i64,
}

impl State {
    /// Whether a segment is dead enough to copy out: two fifths, or far less if `is_pressed`.
    pub fn is_worth_reclaiming(&self, segment: &Segment, is_pressed: bool) -> bool {
        let (part, whole) = if is_pressed { (LEAST_GAIN - 1, LEAST_GAIN) } else { (3, 5) };
        segment.live_bytes * whole <= self.geometry.segment_bytes() * part
    }

    /// Drops the records of segments that have no live byte.
    pub(super) fn forget_segments(&mut self, stripes: &[Stripe]) -> Result<()> {
        for &id in stripes.iter().flat_map(|stripe| &stripe.segments) {
            let is_dead = self.tables.require::<Segment>(&id)?.live_bytes == 0;
            assert!(is_dead && !self.is_filling(id), "only a dead segment is dropped");
            if self.tables.get::<Fill>(&id)?.is_some() {
                for (key, _) in self.tables.range::<Tail>((id, 0)..=(id, u64::MAX), usize::MAX)? {
                    self.tables.delete::<Tail>(&key);
                }
                self.tables.delete::<Fill>(&id);
            }
            self.tables.delete::<Segment>(&id);
        }
        Ok(())
    }

    /// The first live bytes of `segment` from `offset` on, with the file offset that they have.
    /// Their extent is known not to start before `floor`, which saves a walk over all that was
    /// just deleted there.
    pub(super) fn next_live(
        &self,
        segment: SegmentId,
        floor: u64,
        offset: u64,
    ) -> Result<Option<(Owner, Extent)>> {
        let around = self.tables.scan::<Owner>((segment, floor)..=(segment, offset), true).take(1);
        let after = self.tables.scan::<Owner>((segment, offset + 1)..=(segment, u64::MAX), false);
        for entry in around.chain(after) {
            let (_, Owner { ino, file_offset }) = entry?;
            let extent = self.tables.require::<Extent>(&(ino, file_offset))?;
            let skip = offset.saturating_sub(extent.offset);
            if skip < extent.len {
                let part = Extent {
                    segment,
                    offset: extent.offset + skip,
                    len: COPY_BYTES.min(extent.len - skip),
                };
                return Ok(Some((Owner { ino, file_offset: file_offset + skip }, part)));
            }
        }
        Ok(None)
    }

    /// The widest stripes that the live segments of `stripe` can form. Dead ones are not wanted,
    /// nor are `victims`.
    fn survivors(&self, stripe: &Stripe, victims: &[SegmentId]) -> Result<Vec<(Piece, bool)>> {
        let is_live =
            |id| Ok(!victims.contains(id) && self.tables.require::<Segment>(id)?.live_bytes > 0);
        let live: Vec<bool> = stripe.segments.iter().map(is_live).collect::<Result<_>>()?;
        let (mut pieces, mut at) = (Vec::new(), 0);
        while at < live.len() {
            let slot = stripe.slot + at;
            let fits = |code: &&_| {
                let width = self.rungs.width(**code);
                slot.is_multiple_of(width)
                    && self.rungs.rung(**code).n() <= self.usable_disks()
                    && live.get(at..at + width).is_some_and(|live| !live.contains(&false))
            };
            let code = self.rungs.ladder.iter().rfind(fits).copied().unwrap_or(self.rungs.first());
            pieces.push((Piece { slot, code }, live[at]));
            at += self.rungs.width(code);
        }
        Ok(pieces)
    }

    /// What reclaiming the deadest of `candidates` would win, the two deadest, and so on.
    fn harvests(&self, stripe: &Stripe, candidates: &[SegmentId]) -> Result<Vec<Harvest>> {
        let weigh = |id: &SegmentId| Ok((self.tables.require::<Segment>(id)?.live_bytes, *id));
        let mut candidates = candidates.iter().map(weigh).collect::<Result<Vec<_>>>()?;
        candidates.sort_unstable();
        let (k, n) = (self.geometry.k as u64, (self.geometry.k + self.geometry.r) as u64);
        let segment_bytes = self.geometry.segment_bytes();
        let harvest = |count: usize| {
            let (live, victims): (Vec<u64>, Vec<_>) = candidates[..count].iter().copied().unzip();
            let (live_bytes, pieces) =
                (live.iter().sum::<u64>(), self.survivors(stripe, &victims)?);
            let kept = pieces.iter().filter(|(_, is_live)| *is_live);
            let parities: usize =
                kept.clone().map(|(piece, _)| self.rungs.rung(piece.code).r).sum();
            let segments: usize = kept.map(|(piece, _)| self.rungs.width(piece.code)).sum();
            let freed = stripe.shards.len() as i64 - (segments as u64 * k + parities as u64) as i64;
            // Parities need no whole segment of room, unless a copy takes that room first.
            let parity_segments = if live_bytes > 0 { (parities as u64).div_ceil(n) } else { 0 };
            Ok(Harvest {
                victims,
                outlay_bytes: live_bytes + parity_segments * segment_bytes,
                gain_bytes: freed * segment_bytes as i64 / n as i64 - live_bytes as i64,
            })
        };
        (1..=candidates.len()).map(harvest).collect()
    }

    /// As many of `victims` as there is room to reclaim. Work that is begun must be able to end,
    /// and may borrow the reserve only if it gives it back.
    fn affordable(&self, victims: &[SegmentId]) -> Result<Vec<SegmentId>> {
        let mut outcome = Err(Error::NoSpace);
        for harvest in self.harvests(&self.stripe_of(victims[0])?.1, victims)?.into_iter().rev() {
            let reserve = if harvest.gain_bytes >= 0 { Reserve::Borrow } else { Reserve::Keep };
            let room = match harvest.outlay_bytes {
                0 => Ok(()),
                bytes => self.admit(bytes, reserve),
            };
            outcome = outcome.or(room.map(|()| harvest.victims));
        }
        outcome
    }

    /// The segments of `stripe` that win a full pool the most, with the gain for each segment of it.
    fn best_harvest(&self, stripe: &Stripe) -> Result<Option<(u64, Vec<SegmentId>)>> {
        let mut candidates = Vec::new();
        for id in stripe.segments.iter().filter(|id| !self.is_filling(**id)) {
            let segment = self.tables.require::<Segment>(id)?;
            candidates.extend(self.is_worth_reclaiming(&segment, true).then_some(*id));
        }
        let harvests = self.harvests(stripe, &candidates)?.into_iter();
        let share = |harvest: Harvest| {
            (harvest.gain_bytes.max(0) as u64 / stripe.segments.len() as u64, harvest.victims)
        };
        let best = harvests.map(share).max_by_key(|(gain_bytes, _)| *gain_bytes);
        Ok(best.filter(|(gain_bytes, _)| *gain_bytes >= self.geometry.segment_bytes() / LEAST_GAIN))
    }

    /// The open segment, if enough of it is dead, and there is room to copy the rest out.
    fn wasteful_open_segment(&self) -> Result<Option<SegmentId>> {
        let Some(id) = self.writer.open_segment() else { return Ok(None) };
        let mut segment = self.tables.require::<Segment>(&id)?;
        segment.live_bytes += self.open_room_bytes();
        let has_room = self.admit(segment.live_bytes, Reserve::Borrow).is_ok();
        Ok((has_room && self.is_worth_reclaiming(&segment, true)).then_some(id))
    }
}

impl Maintenance<'_> {
    /// Stops filling a segment, so that it can be reclaimed.
    pub fn abandon(&mut self, segment: SegmentId) -> Result<()> {
        self.store.state.write().writer.close(segment);
        self.store.commit()
    }

    /// Copies out what lives in `victims`, which are segments of one stripe, as far as there is
    /// room, and then drops every dead segment of that stripe.
    pub fn reclaim(&mut self, victims: &[SegmentId]) -> Result<Cost> {
        let (mut cost, mut outcome) = (Cost::default(), Ok(()));
        for victim in self.store.view(|state| state.affordable(victims))? {
            if matches!(outcome, Ok(()) | Err(Error::Unreadable)) {
                outcome = self.evacuate(victim, &mut cost).and(outcome);
            }
        }
        let (group, stripe, pieces) = self.store.view(|state| {
            let (group, stripe) = state.stripe_of(victims[0])?;
            let pieces = state.survivors(&stripe, &[])?;
            Ok((group, [stripe], pieces))
        })?;
        if pieces.iter().all(|(_, is_live)| *is_live) {
            outcome?;
        } else if pieces.iter().all(|(_, is_live)| !is_live) {
            self.replace(group, &stripe, &[], |state| state.forget_segments(&stripe))?;
        } else {
            let split =
                self.convert_some(group, &pieces, |to, wanted| Goal::Convert { to, wanted })?;
            cost.read_bytes += split.read_bytes;
            cost.written_bytes += split.written_bytes;
        }
        Ok(cost)
    }

    /// Goes on past what cannot be read, so that the rest is saved, and fails at the end.
    fn evacuate(&mut self, segment: SegmentId, cost: &mut Cost) -> Result<()> {
        let store = self.store;
        let (mut floor, mut offset, mut outcome) = (0, 0, Ok(()));
        while let Some(part @ (owner, extent)) =
            store.view(|state| state.next_live(segment, floor, offset))?
        {
            let bytes = match store.read_extent(extent) {
                Err(Error::Unreadable) => {
                    (offset, outcome) = (extent.offset + extent.len, Err(Error::Unreadable));
                    continue;
                }
                read => read?,
            };
            let moved = store.update(|state| {
                // If the file changed meanwhile, less is live here now, and it is read again.
                if state.next_live(segment, floor, offset)? != Some(part) {
                    return Ok(false);
                }
                state.admit(extent.len, Reserve::Borrow)?;
                state.rewrite(owner.ino, owner.file_offset, &bytes).map(|()| true)
            })?;
            cost.read_bytes += extent.len;
            if moved {
                offset = extent.offset + extent.len;
                floor = offset;
                cost.written_bytes += extent.len * (store.geometry.k + store.geometry.r) as u64
                    / store.geometry.k as u64;
            }
            (self.pace)(2 * extent.len)?;
        }
        outcome
    }

    /// The segments to reclaim under pressure, by stripe, the most rewarding first.
    fn victims(&self) -> Result<Vec<Vec<SegmentId>>> {
        let mut best = BinaryHeap::new();
        self.store.each_group(|state, _, group| {
            for stripe in &group.stripes {
                best.extend(state.best_harvest(stripe)?.map(Reverse));
                if best.len() > VICTIMS {
                    best.pop();
                }
            }
            Ok(())
        })?;
        Ok(best.into_sorted_vec().into_iter().map(|Reverse((_, victims))| victims).collect())
    }

    fn make_room(&mut self, fits: impl Fn() -> bool) -> Result<bool> {
        let store = self.store;
        self.release()?;
        // Space that is being written cannot be measured exactly.
        store.commit()?;
        store.shed_metadata()?;
        store.measure();
        let garbage = || store.peek(State::garbage_bytes);
        let futile_at = *store.futile_at_garbage.lock();
        let has_room = fits();
        if has_room || garbage() == 0 || futile_at == Some(garbage()) {
            return Ok(has_room);
        }
        loop {
            let before = garbage();
            let mut victims = self.victims()?;
            if victims.is_empty()
                && let Some(open) = store.view(State::wasteful_open_segment)?
            {
                self.abandon(open)?;
                victims.push(vec![open]);
            }
            for victims in victims {
                match self.reclaim(&victims).and_then(|_| self.release()) {
                    Ok(()) if fits() => return Ok(true),
                    Ok(()) | Err(Error::NoSpace | Error::Unreadable) => {}
                    Err(error) => return Err(error),
                }
            }
            if garbage() >= before {
                *store.futile_at_garbage.lock() = Some(garbage());
                return Ok(false);
            }
        }
    }
}

impl Store {
    /// Reclaims until `fits`, or until nothing more can be won, and returns whether it came true.
    /// Background work or a new measurement may take the room away again.
    pub fn make_room(&self, fits: impl Fn(&State) -> bool) -> Result<bool> {
        self.starved.fetch_add(1, Relaxed);
        let result = self.maintain_unpaced().make_room(|| self.peek(&fits));
        self.starved.fetch_sub(1, Relaxed);
        result
    }
}
