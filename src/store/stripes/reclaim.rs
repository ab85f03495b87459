//! Giving space back: the live remainder of a segment is copied to the head of the log, and dead
//! segments leave their stripes. Their slots are then refilled, so the neighbours merge again.

mod plan;

use std::collections::VecDeque;
use std::sync::Arc;

pub use plan::{best_victims, sparse_segments, wasteful_open_segment};

use super::rewrite::Converter;
use crate::error::{Error, Result};
use crate::meta::schema::{SegmentId, Stripe};
use crate::store::space::Reserve;
use crate::store::{Claim, Cost, Lease, State, Step, Work};

/// A step ends when it has copied this much, or this many extents.
const STEP_BYTES: u64 = 1 << 20;
const STEP_EXTENTS: usize = 64;
/// Copies of part of a stripe free nothing, so they leave this part of the pool's size free.
const FREE_PART_AFTER_SALVAGE: u64 = 8;

/// Copies out what lives in some segments of one stripe, as far as there is room, and then drops
/// every dead segment of that stripe.
pub struct Reclaim {
    lease: Arc<Lease>,
    /// Any segment of the stripe.
    stripe: SegmentId,
    victims: VecDeque<SegmentId>,
    /// How many victims at the front are only read, to see that all of their data can be. Without
    /// that trial, it goes on past what cannot be read, so that the rest is saved.
    trials: usize,
    /// In the first victim: no extent starts before `floor`, and none before `offset` is left to copy.
    floor: u64,
    offset: u64,
    /// Why some data stayed where it was.
    failure: Option<Error>,
    split: Option<Converter>,
    cost: Cost,
}

impl Reclaim {
    pub fn new(lease: &Arc<Lease>, victims: &[SegmentId]) -> Result<Self> {
        let (affordable, needs_trial) = lease.store.view(|state| {
            let (_, stripe) = state.catalog().stripe_of(victims[0])?;
            let needs_trial =
                state.catalog().losses(&stripe)?.is_damaged && !may_salvage_part(state, &stripe)?;
            Ok((plan::affordable(state, victims)?, needs_trial))
        })?;
        let trials = if needs_trial { affordable.len() } else { 0 };
        Ok(Reclaim {
            lease: lease.clone(),
            stripe: victims[0],
            victims: [&affordable[..trials], &affordable].concat().into(),
            trials,
            floor: 0,
            offset: 0,
            failure: None,
            split: None,
            cost: Cost::default(),
        })
    }

    /// Copies the next live bytes of `segment`, and returns how many it read. `None` at its end.
    fn copy_next(&mut self, segment: SegmentId) -> Result<Option<u64>> {
        let (store, floor, offset) = (&self.lease.store, self.floor, self.offset);
        let next_live = |state: &State| state.resolver().next_live(segment, floor, offset);
        let Some(part @ (owner, extent)) = store.view(next_live)? else { return Ok(None) };
        if self.trials > 0 {
            self.cost.read_bytes += store.reader().read_extent(extent)?.len() as u64;
            self.offset = extent.offset + extent.len;
            return Ok(Some(extent.len));
        }
        if offset == 0 {
            store.reader().prefetch_segment(segment)?;
        }
        let bytes = match store.reader().read_extent(extent) {
            Err(Error::Unreadable) => {
                (self.offset, self.failure) = (extent.offset + extent.len, Some(Error::Unreadable));
                return Ok(Some(extent.len));
            }
            read => read?,
        };
        let is_moved = store.admit(Claim::Copy(extent.len), 0, |state| {
            // If the file changed meanwhile, less is live here now, and it is read again.
            if next_live(state)? != Some(part) {
                return Ok(false);
            }
            state.edit_contents().rewrite(owner.ino, owner.file_offset, &bytes).map(|()| true)
        })?;
        self.cost.read_bytes += extent.len;
        if is_moved {
            self.offset = extent.offset + extent.len;
            self.floor = self.offset;
            let first = store.peek(|state| state.catalog().rungs().first_rung());
            self.cost.written_bytes += extent.len * first.n() as u64 / first.k as u64;
        }
        Ok(Some(extent.len))
    }

    fn copy_some(&mut self, segment: SegmentId) -> Result<Step> {
        let mut bytes = 0;
        for _ in 0..STEP_EXTENTS {
            match self.copy_next(segment) {
                Ok(Some(len)) => bytes += len,
                Ok(None) => {
                    self.victims.pop_front();
                    (self.floor, self.offset, self.trials) = (0, 0, self.trials.saturating_sub(1));
                    break;
                }
                Err(error @ (Error::Stopping | Error::Index(_))) => return Err(error),
                Err(error) => {
                    self.victims.clear();
                    self.failure = Some(error);
                    break;
                }
            }
            if bytes >= STEP_BYTES {
                break;
            }
        }
        Ok(Step::Moved(2 * bytes))
    }

    /// Drops the stripe if it is dead, or starts the split that drops its dead segments.
    fn drop_dead(&mut self) -> Result<Step> {
        let planned = self.lease.store.update(|state| {
            let stripe = [state.catalog().stripe_of(self.stripe)?.1];
            let planned = plan::survivors(state.catalog(), state.usable_disks(), &stripe[0], &[])?;
            if planned.iter().all(|new| !new.is_kept) {
                self.lease.replace(state, &stripe, &[])?;
                return Ok(None);
            }
            Ok(Some(planned))
        })?;
        match planned {
            None => Ok(Step::Done(self.cost)),
            Some(planned) if planned.iter().all(|new| new.is_kept) => {
                self.failure.take().map_or(Ok(Step::Done(self.cost)), Err)
            }
            Some(planned) => {
                self.split = Some(Converter::new(&self.lease, &planned)?);
                Ok(Step::Moved(0))
            }
        }
    }
}

impl Work for Reclaim {
    fn step(&mut self) -> Result<Step> {
        match (self.victims.front(), &mut self.split) {
            (Some(&segment), _) => self.copy_some(segment),
            (None, None) => self.drop_dead(),
            (None, Some(split)) => Ok(match split.step()? {
                Step::Done(split) => Step::Done(Cost {
                    read_bytes: self.cost.read_bytes + split.read_bytes,
                    written_bytes: self.cost.written_bytes + split.written_bytes,
                    reencode_read_bytes: 0,
                }),
                moved => moved,
            }),
        }
    }
}

/// Whether to copy the readable part of a damaged stripe, although the rest keeps the stripe on
/// the disks. That is not worth the last of the room, nor any room while its disks may come back.
fn may_salvage_part(state: &State, stripe: &Stripe) -> Result<bool> {
    let absent = state.catalog().absent_members();
    for disk in stripe.disks().filter(|disk| absent.contains(disk)) {
        if state.catalog().may_return(disk)? {
            return Ok(false);
        }
    }
    let copied_bytes = state.catalog().geometry().data_bytes(stripe.data_shards());
    let kept_bytes = state.capacity().total_bytes / FREE_PART_AFTER_SALVAGE;
    Ok(state.fitting_bytes(Reserve::Keep) >= Some(copied_bytes + kept_bytes))
}
