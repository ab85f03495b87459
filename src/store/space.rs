//! How much still fits, and what is held back.
//!
//! Each disk keeps room for the journal and the next checkpoint, so deleting always works. On top
//! of that it keeps a reserve of shards that only reclaim and merges may borrow, since they give
//! back more. Together the reserves hold the data of the widest stripe.

use std::collections::BTreeMap;

use super::reclaim::LEAST_GAIN;
use super::{State, Store};
use crate::disk::DiskId;
use crate::error::{Error, Result};

/// About what the records of one call add to a checkpoint, names and values aside.
const RECORD_BYTES: u64 = 160;
/// Data stops this part of a shard short of the reserve, so that a full pool still takes names.
const DATA_MARGIN: u64 = 8;
/// Names stop this part of a shard short of it, which covers those since the last look.
const NAME_MARGIN: u64 = 32;
/// The last checkpoint, journals of up to twice its size, and the next checkpoint.
const PEAK_CHECKPOINTS: u64 = 4;

/// Whether work may use the shards that each disk holds back.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reserve {
    Keep,
    Borrow,
}

/// How many more shards a disk, or segments the pool, can take.
#[derive(Clone, Copy, Default)]
pub(super) struct Spare {
    kept: u64,
    borrowed: u64,
}

impl Spare {
    pub fn with(self, reserve: Reserve) -> u64 {
        match reserve {
            Reserve::Keep => self.kept,
            Reserve::Borrow => self.borrowed,
        }
    }

    pub fn take_one(&mut self) {
        (self.kept, self.borrowed) = (self.kept.saturating_sub(1), self.borrowed.saturating_sub(1));
    }
}

/// A disk that takes shards, with its free bytes beyond what the metadata may need.
struct Headroom {
    disk: DiskId,
    /// The filesystem that it shares with others.
    device: Option<u64>,
    bytes: u64,
}

/// A summary of the disks, recomputed when they change and not on every write.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    array_changes: u64,
    disks: usize,
    segments: Spare,
    takes_names: bool,
    takes_edits: bool,
    /// The room held for metadata is a noticeable part of what is left.
    is_metadata_weighty: bool,
    /// What a checkpoint would take, with the records that are not committed yet.
    record_bytes: u64,
    /// The summary holds until `record_bytes` passes this.
    record_limit_bytes: u64,
    pub journal_limit_bytes: u64,
}

impl State {
    /// Whether new shards may go on this disk.
    pub fn takes_shards(&self, disk: DiskId) -> bool {
        self.roster.members.get(&disk).is_some_and(|member| !member.draining)
            && self.array.writable(disk).is_some()
    }

    /// The most that the metadata may take on a disk before it is next cut back.
    fn metadata_peak_bytes(&self) -> u64 {
        let checkpoint_bytes = self.room.lock().record_bytes + self.geometry.row_bytes();
        let limit_bytes = self.log.journal_limit_bytes().max(checkpoint_bytes);
        checkpoint_bytes + (PEAK_CHECKPOINTS - 1) * limit_bytes
    }

    fn headroom(&self) -> Vec<Headroom> {
        let (peak_bytes, copies) = (self.metadata_peak_bytes(), self.rungs.journal_copies() as u64);
        let mut drives = self.array.writable_drives();
        drives.retain(|drive| self.takes_shards(drive.id));
        let headroom = |drive: std::sync::Arc<crate::disk::Drive>| {
            let sharers = drive.sharers();
            let held_bytes = if sharers == 1 { self.log.bytes_on(drive.id) } else { 0 };
            let reserve_bytes =
                (peak_bytes.saturating_sub(held_bytes) * copies.min(sharers)) / sharers;
            let bytes = drive.free_bytes().saturating_sub(reserve_bytes);
            // One with nothing free may be over a quota, and gains nothing from the others.
            let device = (sharers > 1 && drive.free_bytes() > 0).then(|| drive.device());
            Headroom { disk: drive.id, device, bytes }
        };
        drives.into_iter().map(headroom).collect()
    }

    /// The shards that fit on each disk with `margin_bytes` left over. Those that fit on a shared
    /// filesystem are dealt out to its disks, so that rounding loses none.
    fn whole_shards(&self, headroom: &[Headroom], margin_bytes: u64) -> Vec<u64> {
        let mut filesystems = BTreeMap::<_, Vec<usize>>::new();
        for (at, disk) in headroom.iter().enumerate() {
            filesystems.entry(disk.device.ok_or(at)).or_default().push(at);
        }
        let mut shards = vec![0; headroom.len()];
        for mut sharers in filesystems.into_values() {
            let bytes = sharers.iter().map(|at| headroom[*at].bytes).fold(0, u64::saturating_add);
            let count = sharers.len() as u64;
            let total = bytes.saturating_sub(count * margin_bytes) / self.geometry.shard_bytes();
            sharers.sort_by_key(|at| self.totals.shards.get(&headroom[*at].disk));
            for (turn, at) in (0..).zip(sharers) {
                shards[at] = total / count + u64::from(turn < total % count);
            }
        }
        shards
    }

    /// A wide stripe's data takes more shards on the first rung than the stripe has.
    fn reserved_shards(&self) -> u64 {
        if self.rungs.ladder.len() > 1 { 2 } else { 1 }
    }

    fn spares_in(&self, headroom: &[Headroom]) -> Vec<(DiskId, Spare)> {
        let beside_names = self.whole_shards(headroom, self.geometry.shard_bytes() / DATA_MARGIN);
        let kept = beside_names.iter().map(|shards| shards.saturating_sub(self.reserved_shards()));
        let spares = kept.zip(self.whole_shards(headroom, 0));
        let spares = spares.map(|(kept, borrowed)| Spare { kept, borrowed });
        headroom.iter().map(|disk| disk.disk).zip(spares).collect()
    }

    /// Each disk that takes shards, with how many.
    pub(super) fn spares(&self) -> Vec<(DiskId, Spare)> {
        self.spares_in(&self.headroom())
    }

    /// The room that repairs are waiting for, which new data must not take first. It is doubled
    /// because a shard can use only the disks that its stripe is not on.
    fn stripes_owed(&self, disks: usize) -> u64 {
        let width = self.geometry.k + self.geometry.r;
        let homeless = self.totals.shards.iter().filter(|(disk, _)| !self.takes_shards(**disk));
        let shards = homeless.map(|(_, shards)| shards).sum::<u64>() + self.totals.unsound_shards;
        if disks < width { 0 } else { 2 * shards.div_ceil(width as u64) }
    }

    pub(super) fn refresh_room(&self) -> Room {
        let (array_changes, indexed_bytes) = (self.array.changes(), self.index.bytes());
        {
            let record_bytes = &mut self.room.lock().record_bytes;
            let most_bytes = indexed_bytes + self.tables.recent_bytes() as u64;
            *record_bytes = (*record_bytes).clamp(indexed_bytes, most_bytes);
        }
        let (headroom, shard_bytes) = (self.headroom(), self.geometry.shard_bytes());
        let (spares, disks) = (self.spares_in(&headroom), headroom.len());
        let width = disks.min(self.geometry.k + self.geometry.r);
        let shards = |reserve| Vec::from_iter(spares.iter().map(|(_, spare)| spare.with(reserve)));
        let whole_reserve = self.reserved_shards() * disks as u64 / width.max(1) as u64;
        let needed = whole_reserve.min(self.rungs.width(self.rungs.top()) as u64);
        let beyond_reserve =
            stripes_that_fit(&self.whole_shards(&headroom, shard_bytes / NAME_MARGIN), width)
                .checked_sub(needed);
        let kept = stripes_that_fit(&shards(Reserve::Keep), width).min(beyond_reserve.unwrap_or(0));
        let kept = kept.saturating_sub(self.stripes_owed(disks));
        let roomy = headroom.iter().filter(|disk| disk.bytes > 0).count();
        let least_bytes = headroom.iter().map(|disk| disk.bytes).min().unwrap_or(0);
        let step_bytes = (shard_bytes / NAME_MARGIN).max(least_bytes / 256) / PEAK_CHECKPOINTS;
        let record_bytes = self.room.lock().record_bytes;
        let room = Room {
            array_changes,
            disks,
            segments: Spare { kept, borrowed: stripes_that_fit(&shards(Reserve::Borrow), width) },
            takes_names: beyond_reserve.is_some(),
            takes_edits: roomy >= disks.min(self.rungs.journal_copies()),
            is_metadata_weighty: self.metadata_peak_bytes() > least_bytes / 16,
            record_bytes,
            record_limit_bytes: record_bytes + step_bytes,
            journal_limit_bytes: self.log.journal_limit_bytes(),
        };
        *self.room.lock() = room;
        room
    }

    fn room(&self) -> Room {
        let room = *self.room.lock();
        let holds = room.array_changes == self.array.changes()
            && room.record_bytes <= room.record_limit_bytes;
        if holds { room } else { self.refresh_room() }
    }

    /// Counts the records of a call, which hold `bytes` of names and values.
    pub fn note_records(&self, bytes: usize) {
        self.room.lock().record_bytes += RECORD_BYTES + bytes as u64;
    }

    /// How many disks take shards.
    pub fn usable_disks(&self) -> usize {
        self.room().disks
    }

    /// Fails if new data would have no redundancy, or the pool takes no changes at all.
    pub fn check_writable(&self) -> Result<()> {
        self.check_running().and_then(|()| self.check_redundant())
    }

    /// Fails if new data would have no redundancy.
    pub fn check_redundant(&self) -> Result<()> {
        let (disks, needed) = (self.usable_disks(), self.geometry.k + 1);
        if disks < needed {
            return Err(Error::ReadOnly(format!(
                "{disks} disks work, and new data needs {needed} to have any redundancy; replace \
                 the lost disks"
            )));
        }
        Ok(())
    }

    /// File data that fits without reclaiming any. `None` if not even the staged data does.
    fn fitting_bytes(&self, reserve: Reserve) -> Option<u64> {
        let room = self.room();
        // While the reserve is out on loan, the open segment is what it was lent for.
        let may_use_open = reserve == Reserve::Borrow || room.takes_names;
        let open_bytes = if may_use_open { self.open_room_bytes() } else { 0 };
        let bytes = room.segments.with(reserve).saturating_mul(self.geometry.segment_bytes());
        bytes.saturating_add(open_bytes).checked_sub(self.staging.bytes())
    }

    /// The least that reclaim can win: what writing all the data again would leave over.
    fn reclaimable_bytes(&self) -> u64 {
        let held = self.totals.shards.iter().filter(|(disk, _)| self.takes_shards(**disk));
        let stripes = held.map(|(_, shards)| shards).sum::<u64>()
            / (self.geometry.k + self.geometry.r) as u64;
        let bytes = stripes.saturating_sub(1) * self.geometry.segment_bytes();
        (bytes - bytes / LEAST_GAIN).saturating_sub(self.totals.live_bytes)
    }

    /// File data that would be accepted now, on the first rung.
    pub fn available_bytes(&self) -> u64 {
        if self.usable_disks() <= self.geometry.k {
            return 0;
        }
        let reclaimable = if self.room().takes_names { self.reclaimable_bytes() } else { 0 };
        self.fitting_bytes(Reserve::Keep).unwrap_or(0).saturating_add(reclaimable)
    }

    /// Whether little enough fits that space should be won back without delay.
    pub fn is_nearly_full(&self) -> bool {
        self.room().segments.kept < 4.max(self.totals.segments / 32)
    }

    /// The reserve that the next segment is placed with.
    pub(super) fn reserve_for_segment(&self) -> Reserve {
        if self.room().segments.kept > 0 { Reserve::Keep } else { Reserve::Borrow }
    }

    /// Fails unless there is room for a few more records, and for `bytes` of file data.
    pub fn admit_data(&self, bytes: u64) -> Result<()> {
        self.admit(bytes, Reserve::Keep)?;
        if self.room().takes_names { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// For a longer name or a new hole, which are taken for as long as the journal is safe.
    pub fn admit_edit(&self) -> Result<()> {
        if self.room().takes_edits { Ok(()) } else { Err(Error::NoSpace) }
    }

    pub(super) fn admit(&self, bytes: u64, reserve: Reserve) -> Result<()> {
        self.check_writable()?;
        self.fitting_bytes(reserve).filter(|room| *room >= bytes).map(drop).ok_or(Error::NoSpace)
    }

    /// File data that the segments hold or have yet to take, deleted data included.
    pub fn capacity_bytes(&self) -> u64 {
        let has_disks = self.usable_disks() > self.geometry.k;
        let fitting = self.fitting_bytes(Reserve::Keep).filter(|_| has_disks).unwrap_or(0);
        (self.live_bytes() + self.garbage_bytes()).saturating_add(fitting)
    }

    pub fn live_bytes(&self) -> u64 {
        self.totals.live_bytes + self.staging.bytes()
    }

    /// Deleted data that still takes space.
    pub fn garbage_bytes(&self) -> u64 {
        let held = self.totals.segments * self.geometry.segment_bytes() - self.open_room_bytes();
        held.saturating_sub(self.totals.live_bytes)
    }

    /// How many more shards the stripes would have on the first rung.
    pub fn saved_shards(&self) -> i64 {
        let saved = |(code, count): (&_, &u64)| {
            let narrow_parities = self.rungs.width(*code) * self.geometry.r;
            (narrow_parities as i64 - self.rungs.rung(*code).r as i64) * *count as i64
        };
        self.totals.stripes.iter().map(saved).sum()
    }

    /// File data to delete before all the rest would fit on the first rung.
    ///
    /// Room counts in whole stripes, because a parity cannot use the disks of its own stripe. The
    /// last split needs a stripe more for each piece: it writes before it frees, and may find some
    /// of the room on the disks of its data.
    pub fn free_to_narrow_bytes(&self) -> u64 {
        let Ok(shards @ 1..) = u64::try_from(self.saved_shards()) else { return 0 };
        let needed = shards.div_ceil((self.geometry.k + self.geometry.r) as u64)
            + self.rungs.width(self.rungs.top()) as u64;
        needed.saturating_sub(self.room().segments.kept) * self.geometry.segment_bytes()
    }
}

impl Store {
    /// Where it matters, gives up the room that is held for records that have been deleted.
    pub fn shed_metadata(&self) -> Result<()> {
        // The journal's limit follows the last checkpoint, however much has gone since.
        let is_bloated = || {
            let wanted_bytes = self.index.bytes() + self.geometry.row_bytes();
            let limit_bytes = self.log.journal_limit_bytes();
            limit_bytes > wanted_bytes + wanted_bytes / 32
                && self.log.journal_bytes() > limit_bytes / 32
        };
        let is_due = |state: &State| {
            let is_stale = state.tables.recent_bytes() > 0 || is_bloated();
            is_stale && state.is_running() && state.room().is_metadata_weighty
        };
        if !self.peek(is_due) {
            return Ok(());
        }
        self.commit()?;
        self.flush_index()?;
        let checkpointed = self.log.checkpoint(&self.index, is_bloated);
        self.flush_index().and(checkpointed)?;
        // The files that a checkpoint replaces are deleted in the background.
        self.array.sync_deletions();
        self.measure();
        Ok(())
    }
}

/// How many stripes of `width` fit when no disk may take two shards of one.
pub(super) fn stripes_that_fit(shards: &[u64], width: usize) -> u64 {
    let fits = |stripes: u64| {
        shards.iter().map(|spare| stripes.min(*spare)).sum::<u64>() >= stripes * width as u64
    };
    let (mut low, mut high) = (0, shards.iter().sum::<u64>() / width.max(1) as u64);
    while low < high {
        let middle = (low + high).div_ceil(2);
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::stripes_that_fit;

    #[test]
    fn one_large_disk_does_not_make_up_for_small_ones() {
        assert_eq!(stripes_that_fit(&[100, 2, 2], 3), 2);
        assert_eq!(stripes_that_fit(&[100, 2, 2, 2], 3), 3);
        assert_eq!(stripes_that_fit(&[5, 5, 5, 5], 3), 6);
        assert_eq!(stripes_that_fit(&[5, 5, 0], 3), 0);
    }
}
