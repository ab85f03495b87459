//! Giving space back: the live remainder of a segment is copied to the head of the log, and dead
//! segments leave their stripes. Their slots are then refilled, so the neighbours merge again.

use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::Relaxed;

use super::execute::Goal;
use super::space::Reserve;
use super::{Cost, Maintenance, Piece, State, Store};
use crate::error::{Error, Result};
use crate::meta::schema::{Extent, Fill, Owner, Segment, SegmentId, Stripe, Tail};

/// The most of a file that is read or copied at a time.
const COPY_BYTES: u64 = 1 << 20;
/// Segments that one search for space considers.
const VICTIMS: usize = 64;

impl State {
    /// Whether a segment is dead enough to copy out: two fifths, or a sixteenth if `is_pressed`.
    pub fn is_worth_reclaiming(&self, segment: &Segment, is_pressed: bool) -> bool {
        let (part, whole) = if is_pressed { (15, 16) } else { (3, 5) };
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
    pub(super) fn next_live(
        &self,
        segment: SegmentId,
        offset: u64,
    ) -> Result<Option<(Owner, Extent)>> {
        let around = self.tables.scan::<Owner>((segment, 0)..=(segment, offset), true).take(1);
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

    /// The widest stripes that the live segments of `stripe` can form. Dead ones are not wanted.
    fn survivors(&self, stripe: &Stripe) -> Result<Vec<(Piece, bool)>> {
        let is_live = |id| Ok(self.tables.require::<Segment>(id)?.live_bytes > 0);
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
}

impl Maintenance<'_> {
    /// Stops filling a segment, so that it can be reclaimed.
    pub fn abandon(&mut self, segment: SegmentId) -> Result<()> {
        self.store.state.write().writer.close(segment);
        self.store.commit()
    }

    /// Copies out what lives in `victims`, which are segments of one stripe, and then drops every
    /// dead segment of that stripe.
    pub fn reclaim(&mut self, victims: &[SegmentId]) -> Result<Cost> {
        let (mut cost, mut outcome) = (Cost::default(), Ok(()));
        for &victim in victims {
            outcome = outcome.and_then(|()| self.evacuate(victim, &mut cost));
        }
        let (group, stripe, pieces) = self.store.view(|state| {
            let (group, stripe) = state.stripe_of(victims[0])?;
            let pieces = state.survivors(&stripe)?;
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

    fn evacuate(&mut self, segment: SegmentId, cost: &mut Cost) -> Result<()> {
        let store = self.store;
        store.view(|state| match state.tables.require::<Segment>(&segment)?.live_bytes {
            0 => Ok(()),
            bytes => state.admit(bytes, Reserve::Borrow),
        })?;
        let mut offset = 0;
        while let Some(part @ (owner, extent)) =
            store.view(|state| state.next_live(segment, offset))?
        {
            let bytes = store.read_extent(extent)?;
            let moved = store.update(|state| {
                // If the file changed meanwhile, less is live here now, and it is read again.
                if state.next_live(segment, offset)? != Some(part) {
                    return Ok(false);
                }
                state.admit(extent.len, Reserve::Borrow)?;
                state.rewrite(owner.ino, owner.file_offset, &bytes).map(|()| true)
            })?;
            cost.read_bytes += extent.len;
            if moved {
                offset = extent.offset + extent.len;
                cost.written_bytes += extent.len * (store.geometry.k + store.geometry.r) as u64
                    / store.geometry.k as u64;
            }
            (self.pace)(2 * extent.len)?;
        }
        Ok(())
    }

    /// The deadest segments that are worth reclaiming under pressure, deadest first.
    fn victims(&self) -> Result<Vec<SegmentId>> {
        let mut best = BinaryHeap::new();
        self.store.each_group(|state, _, group| {
            for id in group.stripes.iter().flat_map(|stripe| &stripe.segments) {
                let segment = state.tables.require::<Segment>(id)?;
                if !state.is_filling(*id) && state.is_worth_reclaiming(&segment, true) {
                    best.push((segment.live_bytes, *id));
                }
                if best.len() > VICTIMS {
                    best.pop();
                }
            }
            Ok(())
        })?;
        Ok(best.into_sorted_vec().into_iter().map(|(_, id)| id).collect())
    }

    fn make_room(&mut self, fits: impl Fn() -> bool) -> Result<()> {
        let store = self.store;
        self.release()?;
        store.measure();
        let garbage = || store.peek(State::garbage_bytes);
        let futile_at = *store.futile_at_garbage.lock();
        if fits() || garbage() == 0 || futile_at == Some(garbage()) {
            return Ok(());
        }
        store.commit()?;
        loop {
            let before = garbage();
            for victim in self.victims()? {
                if store.view(|state| state.find_stripe(victim))?.is_none() {
                    continue;
                }
                match self.reclaim(&[victim]).and_then(|_| self.release()) {
                    Ok(()) if fits() => return Ok(()),
                    Ok(()) | Err(Error::NoSpace | Error::Unreadable) => {}
                    Err(error) => return Err(error),
                }
            }
            if garbage() >= before {
                *store.futile_at_garbage.lock() = Some(garbage());
                return Ok(());
            }
        }
    }
}

impl Store {
    /// Reclaims until `fits`, or until nothing more can be won.
    pub fn make_room(&self, fits: impl Fn(&State) -> bool) -> Result<()> {
        self.starved.fetch_add(1, Relaxed);
        let result = self.maintain_unpaced().make_room(|| self.peek(&fits));
        self.starved.fetch_sub(1, Relaxed);
        result
    }
}
