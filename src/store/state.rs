//! All that the store changes under its one lock, and the bookkeeping of groups.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::extents::Staging;
use super::space::Room;
use super::writer::Writer;
use super::{Geometry, Risk, Rungs};
use crate::disk::{Array, DiskId, ShardName};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId, Roster, Segment, SegmentId, Stripe, Totals, Vacancy};
use crate::meta::{Index, Log, Tables};

/// With more changed groups than this, the tuner is told to look at all of them.
const TOUCHED_LIMIT: usize = 1 << 16;

pub struct State {
    pub tables: Tables,
    pub geometry: Geometry,
    pub rungs: Arc<Rungs>,
    pub(super) array: Arc<Array>,
    pub(super) log: Arc<Log>,
    pub(super) index: Arc<Index>,
    pub(super) roster: Roster,
    pub(super) totals: Totals,
    pub(super) writer: Writer,
    pub(super) staging: Staging,
    pub(super) room: Mutex<Room>,
    pub(super) risks: BTreeMap<DiskId, Risk>,
    pub(super) unaudited: BTreeSet<DiskId>,
    /// Groups that may have work for the tuner.
    pub(super) touched: BTreeSet<GroupId>,
    /// Rises whenever a stripe changes.
    pub(super) stripe_edits: u64,
    /// Why no more changes are taken.
    pub(super) halted: Option<Halt>,
    /// A change failed halfway, so the tables must not be committed.
    pub(super) torn: bool,
}

#[derive(Clone, PartialEq)]
pub(super) enum Halt {
    ReadOnly(String),
    Fault(String),
    Closed,
}

impl Stripe {
    pub fn slots(&self) -> Range<usize> {
        self.slot..self.slot + self.segments.len()
    }

    /// Names the stripe for as long as it lives.
    pub fn id(&self) -> SegmentId {
        self.segments[0]
    }

    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.shards.iter().filter_map(|shard| shard.disk)
    }
}

impl Group {
    pub fn stripe_at(&self, slot: usize) -> Option<&Stripe> {
        self.stripes.iter().find(|stripe| stripe.slots().contains(&slot))
    }

    pub fn first_free_slot(&self) -> usize {
        self.stripes
            .iter()
            .fold(0, |free, stripe| if stripe.slot == free { stripe.slots().end } else { free })
    }
}

impl Geometry {
    pub fn data_shards(&self, stripe: &Stripe) -> usize {
        stripe.segments.len() * self.k
    }

    pub fn shard_name(&self, stripe: &Stripe, index: usize) -> ShardName {
        let segment = stripe.segments.get(index / self.k);
        let id = stripe.shards[index].id;
        ShardName { segment: segment.unwrap_or(&stripe.id()).0, id, parity: segment.is_none() }
    }

    /// The disks of the data shards in `slots`, which may be of several stripes.
    pub fn data_disks(&self, group: &Group, slots: Range<usize>) -> Vec<DiskId> {
        let shards = group.stripes.iter().flat_map(|stripe| {
            let segments = stripe.slots().zip(stripe.shards.chunks(self.k));
            segments.filter(|(slot, _)| slots.contains(slot)).flat_map(|(_, shards)| shards)
        });
        shards.filter_map(|shard| shard.disk).collect()
    }
}

impl State {
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn stripe_edits(&self) -> u64 {
        self.stripe_edits
    }

    pub(super) fn check_running(&self) -> Result<()> {
        match &self.halted {
            None => Ok(()),
            Some(Halt::ReadOnly(reason)) => Err(Error::ReadOnly(reason.clone())),
            Some(Halt::Fault(cause)) => Err(Error::Io(cause.clone())),
            Some(Halt::Closed) => Err(Error::Stopping),
        }
    }

    pub fn is_running(&self) -> bool {
        self.halted.is_none()
    }

    pub(super) fn halt(&mut self, cause: &Error) {
        if let Error::Index(_) = cause {
            self.index.distrust();
        }
        if self.halted.is_none() {
            log::error!("taking no more changes: {cause}");
            self.halted = Some(Halt::Fault(cause.to_string()));
        }
    }

    pub(super) fn new_id(&mut self) -> u64 {
        self.totals.next_id += 1;
        self.totals.next_id - 1
    }

    pub(super) fn touch(&mut self, group: GroupId) {
        if self.touched.len() < TOUCHED_LIMIT {
            self.touched.insert(group);
        }
    }

    /// The groups that changed since the last call, or `None` if they were too many to list.
    pub fn take_touched(&mut self) -> Option<BTreeSet<GroupId>> {
        Some(std::mem::take(&mut self.touched)).filter(|groups| groups.len() < TOUCHED_LIMIT)
    }

    /// The stripe that holds `segment`, unless the segment is gone.
    pub fn find_stripe(&self, segment: SegmentId) -> Result<Option<(GroupId, Stripe)>> {
        let Some(Segment { group: id, .. }) = self.tables.get(&segment)? else { return Ok(None) };
        let stripes = self.tables.require::<Group>(&id)?.stripes;
        let stripe = stripes.into_iter().find(|stripe| stripe.segments.contains(&segment));
        Ok(Some((id, stripe.ok_or_else(|| Error::Index("a segment has no stripe".into()))?)))
    }

    pub fn stripe_of(&self, segment: SegmentId) -> Result<(GroupId, Stripe)> {
        self.find_stripe(segment)?.ok_or_else(|| Error::Index("a segment is missing".into()))
    }

    /// Changes a group, which is made if it is new and dropped if it ends up empty.
    pub(super) fn edit_group(&mut self, id: GroupId, edit: impl FnOnce(&mut Group)) -> Result<()> {
        let mut group = self.tables.get::<Group>(&id)?.unwrap_or_default();
        self.count(&group, -1);
        edit(&mut group);
        group.stripes.sort_by_key(|stripe| stripe.slot);
        self.count(&group, 1);
        if group.stripes.is_empty() {
            self.tables.delete::<Group>(&id);
        } else {
            self.tables.put(&id, &group);
        }
        if !group.stripes.is_empty() && group.first_free_slot() < self.rungs.width(self.rungs.top())
        {
            self.tables.put(&id, &Vacancy);
        } else {
            self.tables.delete::<Vacancy>(&id);
        }
        self.stripe_edits += 1;
        self.touch(id);
        Ok(())
    }

    fn count(&mut self, group: &Group, sign: i64) {
        fn add<K: Ord + Copy>(counts: &mut BTreeMap<K, u64>, key: K, sign: i64) {
            let count = counts.entry(key).or_default();
            *count = count.wrapping_add_signed(sign);
            if *count == 0 {
                counts.remove(&key);
            }
        }
        let bump =
            |total: &mut u64, by: usize| *total = total.wrapping_add_signed(sign * by as i64);
        let totals = &mut self.totals;
        bump(&mut totals.groups, usize::from(!group.stripes.is_empty()));
        for stripe in &group.stripes {
            let unsound =
                stripe.shards.iter().filter(|shard| shard.damaged || shard.disk.is_none());
            bump(&mut totals.unsound_shards, unsound.count());
            bump(&mut totals.segments, stripe.segments.len());
            add(&mut totals.stripes, stripe.code, sign);
            stripe.disks().for_each(|disk| add(&mut totals.shards, disk, sign));
        }
    }
}
