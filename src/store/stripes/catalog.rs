//! What the pool consists of: its disks, its codes, and its groups of stripes.
//!
//! - The totals are the sums over all groups and segments, so nothing has to scan for them.
//! - Every segment is in exactly one stripe of the group that its record names.
//! - All segments of a group have the same width.
//! - Ids are never reused.

mod losses;
mod roster;
mod stripe;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZero;
use std::sync::Arc;

pub use losses::Losses;

use super::{Geometry, Rungs};
use crate::codes::{self, Code, Construction, Ladder, Rung};
use crate::disk::{Array, DiskId, Drive, FileName, ShardName};
use crate::error::{Error, Result};
use crate::gf::Gf256;
use crate::meta::Tables;
use crate::meta::schema::{
    CodeId, Fill, FirstRungChanged, Group, GroupId, Layout, Roster, Segment, SegmentId, Shard,
    Startup, StoredCode, Stripe, Swaps, Totals, Vacancy,
};
use crate::report::DiskCondition;

/// With more changed groups than this, a watcher is told to look at all of them.
const CHANGED_LIMIT: usize = 1 << 16;
/// A crash can lose ids that are already in file names. Each mount skips more than it can lose.
const ID_GAP: u64 = 1 << 32;

/// Those who are told which groups have changed.
#[derive(Clone, Copy)]
pub enum Watcher {
    Upkeep,
    Reclaim,
}

pub struct Catalog {
    tables: Tables,
    geometry: Geometry,
    rungs: Arc<Rungs>,
    /// If not, every segment is as wide as a new one.
    has_first_rung_changed: bool,
    array: Arc<Array>,
    roster: Roster,
    swaps: Swaps,
    /// The member that this mount added last.
    newest_member: Option<DiskId>,
    totals: Totals,
    /// The shards that are being written for a lease and are in no stripe yet, by their ids.
    drafts: BTreeMap<u64, DiskId>,
    /// Disks whose files have yet to be compared with the records, each with a number that rises
    /// whenever it must be compared anew.
    unaudited: BTreeMap<DiskId, u64>,
    changed: [BTreeSet<GroupId>; 2],
    stripe_edits: u64,
    shards_found_damaged: u64,
}

impl Catalog {
    pub(in crate::store) fn new(tables: Tables, array: Arc<Array>) -> Result<Self> {
        let (layout, rungs) = (tables.require::<Layout>(&())?, Rungs::load(&tables)?);
        let (sub_blocks, rows) = (layout.sub_blocks as usize, layout.rows as usize);
        Ok(Catalog {
            geometry: Geometry { alpha: rungs.code(rungs.first()).alpha(), sub_blocks, rows },
            has_first_rung_changed: tables.get::<FirstRungChanged>(&())?.is_some(),
            rungs: Arc::new(rungs),
            array,
            roster: tables.require(&())?,
            swaps: tables.get(&())?.unwrap_or_default(),
            newest_member: None,
            totals: tables.require(&())?,
            tables,
            drafts: BTreeMap::new(),
            unaudited: BTreeMap::new(),
            changed: Default::default(),
            stripe_edits: 0,
            shards_found_damaged: 0,
        })
    }

    pub(in crate::store) fn tables(&self) -> &Tables {
        &self.tables
    }

    pub(in crate::store) fn tables_mut(&mut self) -> &mut Tables {
        &mut self.tables
    }

    /// The totals change with almost every call, so they are stored once for each commit.
    pub(in crate::store) fn store_totals(&mut self) {
        self.tables.put(&(), &self.totals);
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// File data in a row of a new segment.
    pub fn new_row_bytes(&self) -> u64 {
        self.geometry.row_bytes(self.rungs.first_rung().k)
    }

    /// File data in a new segment.
    pub fn new_segment_bytes(&self) -> u64 {
        self.geometry.data_bytes(self.rungs.first_rung().k)
    }

    /// The number of data shards of a segment, or of a new one if that segment is gone.
    pub fn segment_width(&self, id: SegmentId) -> Result<usize> {
        let found = if self.has_first_rung_changed { self.find_stripe(id)? } else { None };
        Ok(found.map_or(self.rungs.first_rung().k, |(_, stripe)| stripe.segment_width()))
    }

    /// File data in a segment when it is full.
    pub fn segment_bytes(&self, id: SegmentId) -> Result<u64> {
        Ok(self.geometry.data_bytes(self.segment_width(id)?))
    }

    /// The data shards of all stripes.
    pub fn data_shards(&self) -> u64 {
        let stripes = self.totals.stripes.iter();
        stripes.map(|(code, count)| count * self.rungs.rung(*code).k as u64).sum()
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// Rises whenever a stripe changes.
    pub fn stripe_edits(&self) -> u64 {
        self.stripe_edits
    }

    pub(in crate::store) fn new_id(&mut self) -> u64 {
        self.totals.next_id += 1;
        self.totals.next_id - 1
    }

    /// Starts a mount's range of ids, and returns the segment that a clean stop left open.
    pub(in crate::store) fn begin_session(&mut self, was_clean: bool) -> Result<Option<SegmentId>> {
        let startup = self.tables.get::<Startup>(&())?.unwrap_or_default();
        self.tables.put(&(), &Startup::default());
        self.totals.next_id += ID_GAP;
        for disk in Vec::from_iter(self.roster.members.keys().copied()) {
            if !was_clean || startup.unaudited.contains(&disk) {
                self.require_audit(disk);
            }
        }
        Ok(startup.resume)
    }

    pub(in crate::store) fn end_session(&mut self, resume: Option<SegmentId>) {
        let unaudited = self.unaudited.keys().copied().collect();
        self.tables.put(&(), &Startup { resume, unaudited });
    }

    // Codes.

    pub fn rungs(&self) -> &Arc<Rungs> {
        &self.rungs
    }

    /// Makes `codes` the ladder. Stripes keep their codes until they are converted.
    pub(in crate::store) fn set_ladder(
        &mut self,
        construction: Construction,
        codes: &[Code],
    ) -> Result<()> {
        let mut layout = self.tables.require::<Layout>(&())?;
        if codes[0].rung() != self.rungs.first_rung() {
            layout.construction = construction.to_string();
            self.tables.put(&(), &FirstRungChanged);
            self.has_first_rung_changed = true;
        }
        let interim = self.new_interim_codes(codes)?;
        let mut next_id = self.rungs.codes().count() as u64;
        layout.ladder.clear();
        for code in codes {
            let known = self.rungs.codes().find(|(_, known)| *known == code).map(|(id, _)| id);
            layout.ladder.push(known.unwrap_or(CodeId(next_id)));
            if known.is_none() {
                self.tables.put(&CodeId(next_id), &StoredCode::new(code));
                next_id += 1;
            }
        }
        for (id, code) in (next_id..).zip(&interim) {
            self.tables.put(&CodeId(id), &StoredCode::new(code));
        }
        self.tables.put(&(), &layout);
        self.rungs = Arc::new(Rungs::load(&self.tables)?);
        Ok(())
    }

    /// The interim codes that stripes may need on their way to `ladder`, and that are not stored yet.
    fn new_interim_codes(&self, ladder: &[Code]) -> Result<Vec<Code>> {
        let leaving = self.rungs.codes().map(|(_, code)| code).filter(|it| !ladder.contains(it));
        let leaving = BTreeSet::from_iter(leaving.map(|code| code.rung().r));
        let kept = ladder.iter().flat_map(|code| leaving.iter().map(|r| code.rung().r.min(*r)));
        let (first, mut interim) = (ladder[0].rung(), Vec::new());
        for rung in BTreeSet::from_iter(kept).range(first.r + 1..).map(|&r| Rung { r, ..first }) {
            if self.rungs.codes().all(|(_, known)| known.rung() != rung) {
                let alone = Ladder::new(vec![rung])?;
                interim.extend(codes::build_with_alpha(Gf256, &alone, self.geometry.alpha)?.1);
            }
        }
        Ok(interim)
    }

    // Groups and stripes.

    /// A group that does not exist has no stripes.
    pub fn group(&self, id: GroupId) -> Result<Group> {
        let mut group = self.tables.get(&id)?.unwrap_or_default();
        self.rungs.set_segment_widths(&mut group).map(|()| group)
    }

    /// The first `limit` groups from `first` on.
    pub fn groups_from(&self, first: GroupId, limit: usize) -> Result<Vec<(GroupId, Group)>> {
        let mut groups = self.tables.range(first..=GroupId(u64::MAX), limit)?;
        groups.iter_mut().try_for_each(|(_, group)| self.rungs.set_segment_widths(group))?;
        Ok(groups)
    }

    /// Up to `limit` groups that have a free slot for a new segment. It withdraws the offers that it
    /// finds from groups of an earlier first rung.
    pub(in crate::store) fn vacancies(&mut self, limit: usize) -> Result<Vec<GroupId>> {
        let mut vacancies = Vec::new();
        for (id, _) in self.tables.first::<Vacancy>(limit)? {
            match !self.has_first_rung_changed || self.has_vacancy(&self.group(id)?) {
                true => vacancies.push(id),
                false => self.withdraw_vacancy(id),
            }
        }
        Ok(vacancies)
    }

    fn has_vacancy(&self, group: &Group) -> bool {
        group.segment_width() == Some(self.rungs.first_rung().k)
            && group.first_free_slot() < self.rungs.width(self.rungs.top())
    }

    /// Stops offering the group's free slot to new data, until the group next changes.
    pub(in crate::store) fn withdraw_vacancy(&mut self, id: GroupId) {
        self.tables.delete::<Vacancy>(&id);
    }

    pub fn segment(&self, id: SegmentId) -> Result<Segment> {
        self.tables.require(&id)
    }

    /// The segment that was begun next after `id`, of those that still exist.
    pub(in crate::store) fn segment_after(&self, id: SegmentId) -> Result<Option<SegmentId>> {
        let later = self.tables.range::<Segment>(SegmentId(id.0 + 1)..=SegmentId(u64::MAX), 1)?;
        Ok(later.first().map(|(id, _)| *id))
    }

    /// The stripe that holds `segment`, unless the segment is gone.
    pub fn find_stripe(&self, segment: SegmentId) -> Result<Option<(GroupId, Stripe)>> {
        let Some(Segment { group: id, .. }) = self.tables.get(&segment)? else { return Ok(None) };
        let stripes = self.group(id)?.stripes;
        let stripe = stripes.into_iter().find(|stripe| stripe.segments.contains(&segment));
        Ok(Some((id, stripe.ok_or_else(|| Error::Index("a segment has no stripe".into()))?)))
    }

    pub fn stripe_of(&self, segment: SegmentId) -> Result<(GroupId, Stripe)> {
        self.find_stripe(segment)?.ok_or_else(|| Error::Index("a segment is missing".into()))
    }

    /// The group whose stripe has the shard `name` on `disk`, and the shard's record.
    fn find_shard(&self, disk: DiskId, name: ShardName) -> Result<Option<(GroupId, Shard)>> {
        let is_it = |shard: &Shard| shard.id == name.id && shard.disk == Some(disk);
        let found = self.find_stripe(SegmentId(name.segment))?;
        Ok(found.and_then(|(group, stripe)| Some((group, stripe.shards.into_iter().find(is_it)?))))
    }

    /// Whether a shard file is in a stripe, or may yet be. Once false, it stays false.
    pub(in crate::store) fn wants_shard(&self, disk: DiskId, name: ShardName) -> Result<bool> {
        Ok(self.drafts.contains_key(&name.id) || self.find_shard(disk, name)?.is_some())
    }

    /// False if the shard is gone, or was known to be damaged.
    pub(in crate::store) fn mark_damaged(&mut self, disk: DiskId, name: ShardName) -> Result<bool> {
        let Some((group, shard)) = self.find_shard(disk, name)? else { return Ok(false) };
        let is_there = |drive: &Arc<Drive>| drive.condition() != DiskCondition::Missing;
        let Some(drive) = self.array.get(disk).filter(is_there).filter(|_| !shard.damaged) else {
            return Ok(false);
        };
        log::warn!("{} on {:?} is damaged or missing", FileName::Shard(name).path(), drive.path);
        self.edit_group(group, |group| {
            let shards = group.stripes.iter_mut().flat_map(|stripe| &mut stripe.shards);
            shards.filter(|shard| shard.id == name.id).for_each(|shard| shard.damaged = true);
        })?;
        self.edit_member(disk, |member| member.errors += 1);
        self.shards_found_damaged += 1;
        Ok(true)
    }

    /// How many shards this mount has marked as damaged.
    pub fn shards_found_damaged(&self) -> u64 {
        self.shards_found_damaged
    }

    /// A new shard for a lease to write. `end_draft` must follow, whether it is used or not.
    pub(in crate::store) fn draft_shard(&mut self, disk: Option<DiskId>) -> Shard {
        let id = self.new_id();
        self.drafts.extend(disk.map(|disk| (id, disk)));
        Shard { id, disk, damaged: false }
    }

    pub(in crate::store) fn end_draft(&mut self, shard_id: u64) {
        self.drafts.remove(&shard_id);
    }

    /// How many shards leases are writing on a disk.
    pub(in crate::store) fn drafts_on(&self, disk: DiskId) -> u64 {
        self.drafts.values().filter(|on| **on == disk).count() as u64
    }

    /// Records a new, empty first-rung stripe on `disks`, in a new group if none is given.
    pub(in crate::store) fn add_segment(
        &mut self,
        group: Option<GroupId>,
        disks: &[Option<DiskId>],
        now_s: u64,
    ) -> Result<Stripe> {
        let group = group.unwrap_or_else(|| GroupId(self.new_id()));
        let segment = SegmentId(self.new_id());
        let shard =
            |disk: &Option<DiskId>| Shard { id: self.new_id(), disk: *disk, damaged: false };
        let stripe = Stripe {
            shards: disks.iter().map(shard).collect(),
            slot: self.group(group)?.first_free_slot(),
            code: self.rungs.first(),
            segments: vec![segment],
            segment_width: NonZero::new(self.rungs.first_rung().k),
        };
        self.edit_group(group, |group| {
            group.written_s = now_s;
            group.stripes.push(stripe.clone());
        })?;
        self.tables.put(&segment, &Segment { group, live_bytes: 0 });
        self.tables.put(&segment, &Fill::default());
        Ok(stripe)
    }

    /// Puts `new` in the place of `old` in a group. Segments that `new` leaves out must be dead,
    /// and are dropped. Damage that was found since `old` was read stays on record.
    pub(in crate::store) fn replace(
        &mut self,
        id: GroupId,
        old: &[Stripe],
        new: &[Stripe],
    ) -> Result<()> {
        let is_kept = |id: &SegmentId| new.iter().any(|stripe| stripe.segments.contains(id));
        for id in old.iter().flat_map(|stripe| &stripe.segments).filter(|id| !is_kept(id)) {
            assert!(self.segment(*id)?.live_bytes == 0, "only a dead segment is dropped");
            self.tables.delete::<Fill>(id);
            self.tables.delete::<Segment>(id);
        }
        self.edit_group(id, |group| {
            let shards = group.stripes.iter().flat_map(|stripe| &stripe.shards);
            let damaged = Vec::from_iter(shards.filter(|it| it.damaged).map(|it| it.id));
            group.stripes.retain(|stripe| old.iter().all(|old| old.id() != stripe.id()));
            group.stripes.extend_from_slice(new);
            let shards = group.stripes.iter_mut().flat_map(|stripe| &mut stripe.shards);
            shards.for_each(|shard| shard.damaged |= damaged.contains(&shard.id));
        })
    }

    /// Gives a stripe the free slots from `slot` on in group `to`. False if one of them is taken,
    /// or if the segments of that group have another width.
    pub(in crate::store) fn regroup(
        &mut self,
        stripe: SegmentId,
        to: GroupId,
        slot: usize,
    ) -> Result<bool> {
        let Some((from, old)) = self.find_stripe(stripe)? else { return Ok(false) };
        let (new, target) = (Stripe { slot, ..old }, self.group(to)?);
        if target.segment_width().is_some_and(|width| width != new.segment_width())
            || new.slots().any(|slot| target.stripe_at(slot).is_some())
        {
            return Ok(false);
        }
        for id in &new.segments {
            let segment = self.segment(*id)?;
            self.tables.put(id, &Segment { group: to, ..segment });
        }
        self.edit_group(from, |group| group.stripes.retain(|other| other.id() != stripe))?;
        self.edit_group(to, |group| group.stripes.push(new))?;
        Ok(true)
    }

    /// Changes a group, which is made if it is new and dropped if it ends up empty.
    fn edit_group(&mut self, id: GroupId, edit: impl FnOnce(&mut Group)) -> Result<()> {
        let mut group = self.group(id)?;
        stripe::count(&mut self.totals, &group, -1);
        edit(&mut group);
        group.stripes.sort_by_key(|stripe| stripe.slot);
        let has_one_width =
            group.stripes.is_sorted_by(|a, b| a.segment_width() == b.segment_width());
        assert!(has_one_width, "the segments of a group have one width");
        stripe::count(&mut self.totals, &group, 1);
        if group.stripes.is_empty() {
            self.tables.delete::<Group>(&id);
        } else {
            self.tables.put(&id, &group);
        }
        if self.has_vacancy(&group) {
            self.tables.put(&id, &Vacancy);
        } else {
            self.tables.delete::<Vacancy>(&id);
        }
        self.note_edit(id);
        Ok(())
    }

    /// Counts bytes of a segment that extents have come to cover, or no longer do.
    pub(in crate::store) fn add_live(&mut self, id: SegmentId, bytes: i64) -> Result<()> {
        let mut segment = self.segment(id)?;
        segment.live_bytes = segment.live_bytes.strict_add_signed(bytes);
        self.totals.live_bytes = self.totals.live_bytes.strict_add_signed(bytes);
        self.tables.put(&id, &segment);
        if bytes < 0 {
            self.touch(segment.group);
        }
        Ok(())
    }

    pub(in crate::store) fn note_edit(&mut self, group: GroupId) {
        self.stripe_edits += 1;
        self.touch(group);
    }

    fn touch(&mut self, group: GroupId) {
        for changed in self.changed.iter_mut().filter(|changed| changed.len() < CHANGED_LIMIT) {
            changed.insert(group);
        }
    }

    /// The groups that changed since `watcher` last asked, or `None` if they were too many to list.
    pub fn take_changed(&mut self, watcher: Watcher) -> Option<BTreeSet<GroupId>> {
        let changed = std::mem::take(&mut self.changed[watcher as usize]);
        Some(changed).filter(|groups| groups.len() < CHANGED_LIMIT)
    }
}
