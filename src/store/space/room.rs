//! How much still fits, and what is held back. Pure: it sums up a snapshot of the disks.
//!
//! The disks of the journal and of the checkpoint keep room for those to grow and be replaced, so
//! deleting always works. On top of that, every disk keeps a reserve of shards that only reclaim and
//! merges may borrow, since they give back more. Together the reserves hold the data of the widest
//! stripe. These figures come from `statvfs`, so they are a plan. The ballast is the guarantee.

use std::collections::BTreeMap;

use crate::codes::Rung;

/// Even a full pool copies no stripe to win less than this part of it.
pub const LEAST_GAIN: u64 = 64;
/// Refuse new data when less than 1/8 of a shard is left above the reserve, so that a pool which
/// is full of data still takes names.
const DATA_MARGIN: u64 = 8;
/// Refuse new names when less than 1/32 of a shard is left above the reserve. `Room` is cached, and
/// the margin covers the names made since it was computed.
pub const NAME_MARGIN: u64 = 32;

/// How deep into the free room a piece of work may reach.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reserve {
    /// It leaves the reserve, and the room that repairs are waiting for.
    Keep,
    /// It may take the room that repairs are waiting for.
    Repair,
    /// It may also take the reserve, because it gives back more than it takes.
    Borrow,
}

/// How many more shards a disk, or segments the pool, can take with each kind of `Reserve`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spare {
    pub kept: u64,
    pub for_repairs: u64,
    pub borrowed: u64,
}

impl Spare {
    pub fn with(self, reserve: Reserve) -> u64 {
        match reserve {
            Reserve::Keep => self.kept,
            Reserve::Repair => self.for_repairs,
            Reserve::Borrow => self.borrowed,
        }
    }

    pub fn take_one(&mut self) {
        for shards in [&mut self.kept, &mut self.for_repairs, &mut self.borrowed] {
            *shards = shards.saturating_sub(1);
        }
    }
}

/// A disk that takes shards.
#[derive(Clone, Debug, Default)]
pub struct DiskRoom {
    /// The filesystem that it shares with others. `None` for one that refuses a shard which should
    /// fit, since it may be over a quota and gain nothing from them.
    pub device: Option<u64>,
    /// Its share of the free space, with the shards that its ballast holds.
    pub free_bytes: u64,
    pub free_files: Option<u64>,
    /// What the metadata may yet take here, beyond its files and its ballast.
    pub owed_bytes: u64,
    pub keeps_metadata: bool,
    pub shards: u64,
    /// Shards that are being written. Their room is no longer in `free_bytes`.
    pub drafts: u64,
    /// Shards may be moved here to even out the room.
    pub takes_moves: bool,
}

/// What the pool stores, as far as room depends on it.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub first: Rung,
    /// The segments in a stripe of the top rung.
    pub top_width: u64,
    pub shard_bytes: u64,
    pub stripes: u64,
    pub segments: u64,
    /// Shards that repairs have yet to find a place for.
    pub homeless_shards: u64,
    /// The stripes that have to be on every disk that takes shards, for lack of any other.
    pub full_width_stripes: u64,
    /// The parities that are added by splitting the stripes for which too few disks are left.
    pub split_shards: u64,
}

impl Shape {
    /// A wide stripe's data takes more shards on the first rung than the stripe has.
    pub fn reserved_shards(&self) -> u64 {
        if self.top_width > 1 { 2 } else { 1 }
    }

    /// The shards that repairs can put on no other disk than one that now holds `shards`.
    pub fn shards_owed_by(&self, shards: u64) -> u64 {
        self.full_width_stripes.saturating_sub(shards).min(self.homeless_shards)
    }

    /// Whether `more` shards may be all that a disk with `shards` lacks of the stripes that need
    /// every disk. Some of its shards may belong to narrower stripes, so it can lack more than it owes.
    fn may_be_completed_by(&self, shards: u64, more: u64) -> bool {
        self.full_width_stripes > 0 && shards < self.stripes && self.shards_owed_by(shards) <= more
    }

    /// The segments whose room repairs are waiting for, on `disks` disks. A shard can use only the
    /// disks that its stripe is not on, so lost shards count half as much again. A split writes
    /// before it frees, so the last one needs the room of its pieces besides.
    fn segments_owed(&self, disks: usize) -> u64 {
        let shards = self.homeless_shards + self.homeless_shards.div_ceil(2) + self.split_shards;
        let last_split = if self.split_shards > 0 { self.top_width } else { 0 };
        let width = self.first.n();
        if disks < width { 0 } else { shards.div_ceil(width as u64) + last_split }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Room {
    /// For each disk, in the order given.
    pub spares: Vec<Spare>,
    /// For each disk, whether it has all the room that the metadata may need.
    pub is_solvent: Vec<bool>,
    pub segments: Spare,
    /// The reserve is not out on loan.
    pub has_reserve: bool,
    /// There is room for all that repairs are waiting for.
    pub covers_repairs: bool,
    /// Little enough fits that space should be won back without delay.
    pub is_nearly_full: bool,
    /// The least that a disk has beyond what the metadata may need.
    pub least_bytes: u64,
    /// How many segments would fit if shards were moved to even out the room, and how many of
    /// those do not fit now.
    pub level: u64,
    pub stranded_segments: u64,
}

/// The disks of each filesystem, by their places in `disks`.
fn filesystems(disks: &[DiskRoom]) -> Vec<Vec<usize>> {
    let mut filesystems = BTreeMap::<_, Vec<usize>>::new();
    for (at, disk) in disks.iter().enumerate() {
        filesystems.entry(disk.device.ok_or(at)).or_default().push(at);
    }
    filesystems.into_values().collect()
}

/// The free bytes of a filesystem beyond what the metadata may need. `None` if it has not even that.
fn headroom_bytes(disks: &[DiskRoom], sharers: &[usize]) -> Option<u64> {
    let sum = |bytes: fn(&DiskRoom) -> u64| {
        sharers.iter().map(|at| bytes(&disks[*at])).fold(0, u64::saturating_add)
    };
    sum(|disk| disk.free_bytes).checked_sub(sum(|disk| disk.owed_bytes))
}

/// The shards that fit on each disk with `margin_bytes` left over. Those that fit on a shared
/// filesystem are dealt out to its disks, so that rounding loses none.
fn whole_shards(disks: &[DiskRoom], shard_bytes: u64, margin_bytes: u64) -> Vec<u64> {
    let mut shards = vec![0; disks.len()];
    for mut sharers in filesystems(disks) {
        let (bytes, count) = (headroom_bytes(disks, &sharers).unwrap_or(0), sharers.len() as u64);
        let total = bytes.saturating_sub(count * margin_bytes) / shard_bytes;
        sharers.sort_by_key(|at| disks[*at].shards);
        for (turn, at) in (0..).zip(sharers) {
            let share = total / count + u64::from(turn < total % count);
            shards[at] = share.min(disks[at].free_files.unwrap_or(u64::MAX));
        }
    }
    shards
}

impl Room {
    pub fn of(disks: &[DiskRoom], shape: &Shape) -> Room {
        let (shard_bytes, reserved) = (shape.shard_bytes, shape.reserved_shards());
        let borrowed = whole_shards(disks, shard_bytes, 0);
        let mut kept = whole_shards(disks, shard_bytes, shard_bytes / DATA_MARGIN);
        kept.iter_mut().for_each(|shards| *shards = shards.saturating_sub(reserved));

        let width = disks.len().min(shape.first.n());
        let needed = (reserved * disks.len() as u64 / width.max(1) as u64).min(shape.top_width);
        let crowded_out = crowded_out(disks, shape).div_ceil(width.max(1) as u64);
        let beside_names = whole_shards(disks, shard_bytes, shard_bytes / NAME_MARGIN);
        let beyond_reserve =
            stripes_that_fit(&beside_names, width).checked_sub(needed + crowded_out);
        // The end of a repair is worth a disk's reserve, and some of the room that is planned for
        // the metadata. The ballast still guarantees the next commit and the next checkpoint.
        let lean = |disk: &DiskRoom| DiskRoom { owed_bytes: disk.owed_bytes / 2, ..disk.clone() };
        let mut for_repairs = whole_shards(&Vec::from_iter(disks.iter().map(lean)), shard_bytes, 0);
        let is_nearly_repaired = shape.homeless_shards <= reserved * shape.first.r as u64;
        for ((reach, kept), disk) in for_repairs.iter_mut().zip(&kept).zip(disks) {
            let can_finish = shape.may_be_completed_by(disk.shards + disk.drafts, *reach);
            *reach = if is_nearly_repaired || can_finish { *reach } else { *kept };
        }
        let beside_repairs =
            stripes_that_fit(&kept, width).checked_sub(shape.segments_owed(disks.len()));
        for (spare, disk) in kept.iter_mut().zip(disks) {
            *spare = spare.saturating_sub(shape.shards_owed_by(disk.shards));
        }
        let fitting = stripes_that_fit(&kept, width);
        let segments = Spare {
            kept: fitting.min(beside_repairs.min(beyond_reserve).unwrap_or(0)),
            for_repairs: stripes_that_fit(&for_repairs, width),
            borrowed: stripes_that_fit(&borrowed, width),
        };
        let spare = |at: usize| Spare {
            kept: kept[at],
            for_repairs: for_repairs[at],
            borrowed: borrowed[at],
        };

        let (mut is_solvent, mut least_bytes) = (vec![false; disks.len()], u64::MAX);
        for sharers in filesystems(disks) {
            let bytes = headroom_bytes(disks, &sharers);
            sharers.iter().for_each(|at| is_solvent[*at] = bytes.is_some());
            least_bytes = least_bytes.min(bytes.unwrap_or(0) / sharers.len() as u64);
        }
        let level = if shape.homeless_shards > 0 { fitting } else { level(disks, &kept, shape) };
        // The metadata has outgrown the room on one of its disks. Shards that leave that disk for
        // one with room to spare let the pool take changes again.
        let is_squeezed = |(disk, is_solvent): (&DiskRoom, &bool)| {
            disk.keeps_metadata && !is_solvent && disk.device.is_some() && disk.shards > 0
        };
        let must_make_way =
            shape.homeless_shards == 0 && disks.iter().zip(&is_solvent).any(is_squeezed);
        let has_spare = kept.iter().any(|spare| *spare > 0);
        let (level, stranded_segments) = match must_make_way && has_spare {
            true => (0, 1),
            false => (level, level.saturating_sub(fitting)),
        };
        Room {
            spares: (0..disks.len()).map(spare).collect(),
            is_solvent,
            segments,
            has_reserve: beyond_reserve.is_some(),
            covers_repairs: beside_repairs.is_some(),
            is_nearly_full: segments.kept < 4.max(shape.segments / 32),
            least_bytes: if disks.is_empty() { 0 } else { least_bytes },
            level,
            stranded_segments,
        }
    }

    /// Whether stripes that save `saved_shards` could all be on the first rung.
    ///
    /// Room counts in whole stripes, because a parity cannot use the disks of its own stripe. The
    /// last split needs a stripe more for each that it makes: it writes before it frees, and may
    /// find some of the room on the disks of its data.
    pub fn fits_splits(&self, shape: &Shape, saved_shards: i64) -> bool {
        let Ok(shards @ 1..) = u64::try_from(saved_shards) else { return true };
        shards.div_ceil(shape.first.n() as u64) + shape.top_width <= self.segments.kept
    }
}

/// The shards that have to leave the metadata's disks before those have their reserve again. New
/// data must leave them room, or metadata that grows would use up the reserve that reclaim needs.
fn crowded_out(disks: &[DiskRoom], shape: &Shape) -> u64 {
    let on_filesystem = |sharers: Vec<usize>| {
        let sum = |part: fn(&DiskRoom) -> u64| {
            sharers.iter().map(|at| part(&disks[*at])).fold(0, u64::saturating_add)
        };
        let keepers = sum(|disk| disk.keeps_metadata.into());
        let reserve_bytes = keepers * shape.reserved_shards() * shape.shard_bytes;
        let lacking_bytes = (sum(|disk| disk.owed_bytes) + reserve_bytes)
            .saturating_sub(sum(|disk| disk.free_bytes));
        let lacking_shards = lacking_bytes.div_ceil(shape.shard_bytes).min(sum(|disk| disk.shards));
        if keepers > 0 { lacking_shards } else { 0 }
    };
    filesystems(disks).into_iter().map(on_filesystem).sum()
}

/// How many new stripes would fit after the best moves. Besides a shard of each new stripe, a disk
/// can take one of each old stripe that it is not in yet.
fn level(disks: &[DiskRoom], spare: &[u64], shape: &Shape) -> u64 {
    let usable = |stripes: u64, (disk, spare): (&DiskRoom, &u64)| {
        let movable = if disk.takes_moves { shape.stripes.saturating_sub(disk.shards) } else { 0 };
        (stripes + movable).min(*spare)
    };
    let width = disks.len().min(shape.first.n());
    most_stripes(spare, width, |stripes| {
        disks.iter().zip(spare).map(|it| usable(stripes, it)).sum()
    })
}

/// How many stripes of `width` fit when no disk may take two shards of one.
pub fn stripes_that_fit(shards: &[u64], width: usize) -> u64 {
    most_stripes(shards, width, |stripes| shards.iter().map(|spare| stripes.min(*spare)).sum())
}

/// The most stripes for which `usable` finds enough of `shards`.
fn most_stripes(shards: &[u64], width: usize, usable: impl Fn(u64) -> u64) -> u64 {
    let (mut low, mut high) = (0, shards.iter().sum::<u64>() / width.max(1) as u64);
    while low < high {
        let middle = (low + high).div_ceil(2);
        if usable(middle) >= middle * width as u64 { low = middle } else { high = middle - 1 }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARD_BYTES: u64 = 1 << 20;

    /// A disk that holds `shards`, with room for `spare` more and for the reserve.
    fn disk(shards: u64, spare: u64) -> DiskRoom {
        let free_bytes = (spare + 1) * SHARD_BYTES + SHARD_BYTES / 2;
        DiskRoom { free_bytes, shards, takes_moves: true, ..DiskRoom::default() }
    }

    fn room(disks: &[DiskRoom]) -> Room {
        let stripes = disks.iter().map(|disk| disk.shards).sum::<u64>() / 3;
        let (first, shard_bytes) = (Rung { k: 2, r: 1 }, SHARD_BYTES);
        let shape = Shape {
            first,
            top_width: 1,
            shard_bytes,
            stripes,
            segments: stripes,
            homeless_shards: 0,
            full_width_stripes: 0,
            split_shards: 0,
        };
        Room::of(disks, &shape)
    }

    #[test]
    fn one_large_disk_does_not_make_up_for_small_ones() {
        assert_eq!(stripes_that_fit(&[100, 2, 2], 3), 2);
        assert_eq!(stripes_that_fit(&[100, 2, 2, 2], 3), 3);
        assert_eq!(stripes_that_fit(&[5, 5, 5, 5], 3), 6);
        assert_eq!(stripes_that_fit(&[5, 5, 0], 3), 0);
    }

    #[test]
    fn room_is_stranded_only_where_a_move_could_free_it() {
        let stranded = |disks: &[DiskRoom]| room(disks).stranded_segments;
        assert_eq!(stranded(&[disk(30, 0), disk(30, 0), disk(30, 0), disk(0, 30)]), 10);
        assert_eq!(stranded(&[disk(15, 15), disk(15, 15), disk(15, 15), disk(0, 20)]), 0);
        assert_eq!(stranded(&[disk(20, 0), disk(20, 0), disk(20, 0), disk(30, 500)]), 0);
        let failing = DiskRoom { takes_moves: false, ..disk(0, 30) };
        assert_eq!(stranded(&[disk(30, 0), disk(30, 0), disk(30, 0), failing]), 0);
    }

    #[test]
    fn one_spare_shard_is_enough_to_make_way_for_the_metadata() {
        let lent = DiskRoom { free_bytes: 0, owed_bytes: 1, keeps_metadata: true, ..disk(30, 0) };
        let lent = DiskRoom { device: Some(0), ..lent };
        let room = |spare| room(&[lent.clone(), disk(30, 0), disk(30, 0), disk(30, spare)]);
        assert_eq!([0, 1].map(|spare| room(spare).stranded_segments), [0, 1]);
        assert_eq!(room(1).level, 0);
    }

    #[test]
    fn metadata_and_inodes_limit_only_the_disks_that_they_are_short_on() {
        let mut disks = vec![disk(0, 10); 3];
        disks[0].owed_bytes = 20 * SHARD_BYTES;
        disks[1].free_files = Some(4);
        let room = room(&disks);
        let spares = Vec::from_iter(room.spares.iter().map(|it| (it.kept, it.borrowed)));
        assert_eq!(spares, [(0, 0), (3, 4), (10, 11)]);
        assert_eq!(room.is_solvent, [false, true, true]);
    }
}
