//! How much still fits, and what is held back.
//!
//! Each disk keeps room for the journal and the next checkpoint, so deleting always works. On top
//! of that it keeps one shard that only reclaim and merges may borrow, since they give back more.

use super::State;
use crate::disk::{DiskId, Drive};
use crate::error::{Error, Result};

/// Whether work may use the shard that each disk holds back.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reserve {
    Keep,
    Borrow,
}

impl Reserve {
    /// How many of a disk's `spare_shards` may be used.
    pub fn usable(self, spare_shards: u64) -> u64 {
        spare_shards.saturating_sub(u64::from(self == Reserve::Keep))
    }
}

/// A summary of the disks, recomputed when they change and not on every write.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    array_changes: u64,
    disks: usize,
    segments_kept: u64,
    segments_borrowed: u64,
    spare_shards: u64,
    takes_metadata: bool,
    pub journal_limit_bytes: u64,
}

impl State {
    /// Whether new shards may go on this disk.
    pub fn takes_shards(&self, disk: DiskId) -> bool {
        self.roster.members.get(&disk).is_some_and(|member| !member.draining)
            && self.array.writable(disk).is_some()
    }

    /// Each disk that takes shards, with its free bytes beyond what the metadata may need.
    pub(super) fn headroom(&self) -> Vec<(std::sync::Arc<Drive>, u64)> {
        let checkpoint_bytes = self.index.bytes() + self.geometry.row_bytes();
        // The last checkpoint, journals of up to twice their limit, and the next checkpoint.
        let peak_bytes =
            2 * checkpoint_bytes + 2 * self.log.journal_limit_bytes().max(checkpoint_bytes);
        let copies = self.rungs.journal_copies() as u64;
        let mut drives = self.array.writable_drives();
        drives.retain(|drive| self.takes_shards(drive.id));
        let headroom = |drive: std::sync::Arc<Drive>| {
            let sharers = drive.sharers();
            let held_bytes = if sharers == 1 { self.log.bytes_on(drive.id) } else { 0 };
            let reserve_bytes =
                (peak_bytes.saturating_sub(held_bytes) * copies.min(sharers)) / sharers;
            let bytes = drive.free_bytes().saturating_sub(reserve_bytes);
            (drive, bytes)
        };
        drives.into_iter().map(headroom).collect()
    }

    /// Whole shards in `headroom_bytes`, leaving a little so that a full pool still takes names.
    pub(super) fn spare_shards(&self, headroom_bytes: u64) -> u64 {
        let shard_bytes = self.geometry.shard_bytes();
        headroom_bytes.saturating_sub(shard_bytes / 8) / shard_bytes
    }

    pub(super) fn refresh_room(&self) -> Room {
        let array_changes = self.array.changes();
        let headroom: Vec<u64> = self.headroom().into_iter().map(|(_, bytes)| bytes).collect();
        let disks = headroom.len();
        let width = disks.min(self.geometry.k + self.geometry.r);
        let shards = |reserve: Reserve| -> Vec<u64> {
            headroom.iter().map(|bytes| reserve.usable(self.spare_shards(*bytes))).collect()
        };
        let roomy = headroom.iter().filter(|bytes| **bytes >= self.geometry.shard_bytes()).count();
        let room = Room {
            array_changes,
            disks,
            segments_kept: stripes_that_fit(&shards(Reserve::Keep), width),
            segments_borrowed: stripes_that_fit(&shards(Reserve::Borrow), width),
            spare_shards: shards(Reserve::Keep).iter().sum(),
            takes_metadata: roomy >= disks.min(self.rungs.journal_copies()),
            journal_limit_bytes: self.log.journal_limit_bytes(),
        };
        *self.room.lock() = room;
        room
    }

    fn room(&self) -> Room {
        let room = *self.room.lock();
        if room.array_changes == self.array.changes() { room } else { self.refresh_room() }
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

    fn fitting_bytes(&self, reserve: Reserve) -> u64 {
        let room = self.room();
        let segments = match reserve {
            Reserve::Keep => room.segments_kept,
            Reserve::Borrow => room.segments_borrowed,
        };
        // While the reserve is out on loan, the open segment is what it was lent for.
        let may_use_open = reserve == Reserve::Borrow || room.segments_borrowed > 0;
        let open_bytes = if may_use_open { self.open_room_bytes() } else { 0 };
        let bytes =
            segments.saturating_mul(self.geometry.segment_bytes()).saturating_add(open_bytes);
        bytes.saturating_sub(self.staging.bytes())
    }

    /// File data that fits now, on the first rung.
    pub fn available_bytes(&self) -> u64 {
        if self.usable_disks() > self.geometry.k { self.fitting_bytes(Reserve::Keep) } else { 0 }
    }

    /// Whether little enough fits that space should be won back without delay.
    pub fn is_nearly_full(&self) -> bool {
        self.room().segments_kept < 4.max(self.totals.segments / 32)
    }

    /// Fails unless there is room for a few more records, and for `bytes` of file data.
    pub fn admit_data(&self, bytes: u64) -> Result<()> {
        self.admit(bytes, Reserve::Keep)?;
        if self.room().takes_metadata { Ok(()) } else { Err(Error::NoSpace) }
    }

    pub(super) fn admit(&self, bytes: u64, reserve: Reserve) -> Result<()> {
        self.check_writable()?;
        if bytes <= self.fitting_bytes(reserve) { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// File data that the segments hold or have yet to take, deleted data included.
    pub fn capacity_bytes(&self) -> u64 {
        self.totals.segments * self.geometry.segment_bytes() - self.open_room_bytes()
            + self.staging.bytes()
            + self.available_bytes()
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
    pub fn free_to_narrow_bytes(&self) -> u64 {
        let lacking = (self.saved_shards().max(0) as u64).saturating_sub(self.room().spare_shards);
        lacking.div_ceil((self.geometry.k + self.geometry.r) as u64) * self.geometry.segment_bytes()
    }
}

/// How many stripes of `width` fit when no disk may take two shards of one.
fn stripes_that_fit(shards: &[u64], width: usize) -> u64 {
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
