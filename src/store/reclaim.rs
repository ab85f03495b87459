//! Giving space back: the live remainder of a segment is copied to the head of the log, and dead
//! segments leave their stripes. Their slots are then refilled, so the neighbours merge again.

mod harvest;
mod victims;

use std::collections::VecDeque;
use std::sync::Arc;

pub use harvest::is_worth_reclaiming;
pub(super) use victims::Victims;

use super::space::Reserve;
use super::{Change, Claim, Cost, Lease, Purpose, Rewrite, State, Step, Store, Work, read};
use crate::error::{Error, Result};
use crate::meta::schema::{GroupId, SegmentId};

/// A step ends when it has copied this much, or this many extents.
const STEP_BYTES: u64 = 1 << 20;
const STEP_EXTENTS: usize = 64;
/// A search for room gives up after this many stripes that could not be reclaimed.
const FAILURES_PER_SEARCH: usize = 64;
/// A search that a checkpoint has disturbed is repeated, up to this many in all.
const SEARCHES: usize = 8;

/// Copies out what lives in some segments of one stripe, as far as there is room, and then drops
/// every dead segment of that stripe. It goes on past what cannot be read, so that the rest is saved.
pub struct Reclaim {
    lease: Arc<Lease>,
    /// Any segment of the stripe.
    stripe: SegmentId,
    victims: VecDeque<SegmentId>,
    /// In the first victim: no extent starts before `floor`, and none before `offset` is left to copy.
    floor: u64,
    offset: u64,
    /// Why some data stayed where it was.
    failure: Option<Error>,
    split: Option<Rewrite>,
    cost: Cost,
}

impl Reclaim {
    pub fn new(lease: &Arc<Lease>, victims: &[SegmentId]) -> Result<Self> {
        let affordable = lease.store.view(|state| harvest::affordable(state, victims))?;
        Ok(Reclaim {
            lease: lease.clone(),
            stripe: victims[0],
            victims: affordable.into(),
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
        if offset == 0 {
            read::prefetch_segment(store, segment)?;
        }
        let bytes = match read::extent(store, extent) {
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
            state.rewrite(owner.ino, owner.file_offset, &bytes).map(|()| true)
        })?;
        self.cost.read_bytes += extent.len;
        if is_moved {
            self.offset = extent.offset + extent.len;
            self.floor = self.offset;
            let (k, r) = (store.geometry.k as u64, store.geometry.r as u64);
            self.cost.written_bytes += extent.len * (k + r) / k;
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
                    (self.floor, self.offset) = (0, 0);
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
        let (store, group): (_, GroupId) = (&self.lease.store, self.lease.group);
        let pieces = store.update(|state| {
            let stripe = [state.catalog().stripe_of(self.stripe)?.1];
            let pieces = harvest::survivors(state, &stripe[0], &[])?;
            if pieces.iter().all(|(_, is_live)| !is_live) {
                state.replace(group, &stripe, &[])?;
                store.retired.add(&store.geometry, &stripe, &[]);
                return Ok(None);
            }
            Ok(Some(pieces))
        })?;
        match pieces {
            None => Ok(Step::Done(self.cost)),
            Some(pieces) if pieces.iter().all(|(_, is_live)| *is_live) => {
                self.failure.take().map_or(Ok(Step::Done(self.cost)), Err)
            }
            Some(pieces) => {
                self.split = Some(Rewrite::new(&self.lease, &Change::Convert(pieces))?);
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

/// Reclaims for a writer that is waiting, until `fits` or until nothing more can be won.
pub(super) fn make_room(store: &Arc<Store>, fits: impl Fn() -> Result<bool>) -> Result<bool> {
    store.leases.while_starved(|| {
        let mut victims = store.victims.lock();
        // Work under way may have borrowed the reserve, and is about to give back more.
        if store.array.is_threaded() {
            store.leases.await_none(|purpose| purpose == Purpose::Upkeep);
        }
        store.release()?;
        if fits()? {
            return Ok(true);
        }
        // Space that is being written cannot be measured exactly.
        store.commit()?;
        store.shed_metadata()?;
        let garbage = || store.peek(State::garbage_bytes);
        let mut checkpoint = store.await_checkpoint();
        for _ in 0..SEARCHES {
            let has_room = fits()?;
            if has_room || garbage() == 0 || victims.futile_at_garbage == Some(garbage()) {
                return Ok(has_room);
            }
            let mut failed = Vec::new();
            let result = search(store, &mut victims, &mut failed, &fits);
            victims.put_back(failed);
            if result? {
                return Ok(true);
            }
            // While a checkpoint is being replaced, its disks look fuller than they are.
            if std::mem::replace(&mut checkpoint, store.await_checkpoint()) == checkpoint {
                victims.futile_at_garbage = Some(garbage());
            }
        }
        Ok(false)
    })
}

fn search(
    store: &Arc<Store>,
    victims: &mut Victims,
    failed: &mut Vec<GroupId>,
    fits: impl Fn() -> Result<bool>,
) -> Result<bool> {
    let garbage = || store.peek(State::garbage_bytes);
    let mut least_garbage = garbage();
    let mut attempts_left = FAILURES_PER_SEARCH;
    while attempts_left > 0 {
        let group = match victims.take_best(store, failed)? {
            Some(group) => group,
            None => match store.view(wasteful_open_segment)? {
                Some((group, segment)) if !failed.contains(&group) => {
                    let Some(lease) = store.lease(group, Purpose::Room) else { break };
                    lease.abandon(segment)?;
                    group
                }
                _ => break,
            },
        };
        match harvest_group(store, group).and_then(|()| store.release()) {
            Ok(()) if fits()? => return Ok(true),
            // What this freed may be enough for the stripes that could not be reclaimed before.
            Ok(()) if garbage() < least_garbage => {
                (least_garbage, attempts_left) = (garbage(), FAILURES_PER_SEARCH);
                victims.put_back(std::mem::take(failed));
                continue;
            }
            Ok(()) => {}
            Err(Error::NoSpace | Error::Unreadable | Error::Io(_)) => failed.push(group),
            Err(error) => return Err(error),
        }
        attempts_left -= 1;
    }
    Ok(false)
}

fn harvest_group(store: &Arc<Store>, group: GroupId) -> Result<()> {
    let lease = Arc::new(store.lease(group, Purpose::Room).ok_or(Error::NoSpace)?);
    let best = store.view(|state| harvest::best(state, &state.catalog().group(group)?))?;
    let mut reclaim = Reclaim::new(&lease, &best.ok_or(Error::NoSpace)?.1)?;
    while let Step::Moved(_) = reclaim.step()? {}
    Ok(())
}

/// The open segment, if enough of it is dead, and there is room to copy the rest out.
fn wasteful_open_segment(state: &State) -> Result<Option<(GroupId, SegmentId)>> {
    let Some((id, room_bytes)) = state.writer().open_segment() else { return Ok(None) };
    let mut segment = state.catalog().segment(id)?;
    segment.live_bytes += room_bytes;
    let has_room = state.fitting_bytes(Reserve::Borrow) >= Some(segment.live_bytes);
    let is_wasteful = is_worth_reclaiming(&state.catalog().geometry(), &segment, true);
    Ok((has_room && is_wasteful).then_some((segment.group, id)))
}
