//! The filesystems that the branches are on, and which of the pool's disks share them.

use std::path::Path;

use super::branches::{Branch, Branches};
use super::scan::Item;
use super::schedule::{DiskRoom, Job, PoolRoom, Schedule};
use crate::codes::Rung;
use crate::disk::is_bucket;
use crate::pool::{Result, mounts, paths};
use crate::report::{DiskCondition, Status};

/// A drive with fewer shards than this free is freed next, whatever the schedule says.
const STARVED_SHARDS: u64 = 6;

pub struct Drives<'a> {
    /// The first branch on each.
    pub list: Vec<&'a Branch>,
    /// For each branch, the number of its drive.
    pub of_branch: Vec<usize>,
    /// For each of the pool's disks that take shards, its room and its drive.
    disks: Vec<DiskRoom>,
    status: Status,
}

impl<'a> Drives<'a> {
    pub fn new(branches: &'a Branches, status: Status) -> Self {
        let (mut list, mut of_branch) = (Vec::<&Branch>::new(), Vec::new());
        for branch in &branches.list {
            let known = list.iter().position(|it| it.device == branch.device);
            of_branch.push(known.unwrap_or(list.len()));
            list.extend(known.is_none().then_some(branch));
        }
        let drive_of = |disk: &Path| {
            let path = (!is_bucket(disk)).then(|| paths::resolve(disk).ok())??;
            let device = Some(mounts::holding(&path)?.mount.device);
            list.iter().position(|branch| branch.device == device)
        };
        let online = status.disks.iter().filter(|disk| disk.state == DiskCondition::Online);
        let disks = Vec::from_iter(online.map(|disk| DiskRoom {
            bytes: disk.used_bytes.saturating_add(disk.free_bytes),
            drive: drive_of(Path::new(&disk.path)),
        }));
        Drives { list, of_branch, disks, status }
    }

    pub fn is_shared(&self, drive: usize) -> bool {
        self.disks.iter().any(|disk| disk.drive == Some(drive))
    }

    /// How much more the pool would hold if it estimated its failure rates.
    pub fn estimate_gain_bytes(&self) -> u64 {
        self.status.estimate_gain_bytes
    }

    pub fn shard_bytes(&self) -> u64 {
        self.status.shard_size_bytes
    }

    pub fn free_bytes(&self, drive: usize) -> u64 {
        let stats = rustix::fs::fstatvfs(&self.list[drive].root.0);
        stats.map_or(0, |it| it.f_bavail.saturating_mul(it.f_frsize))
    }

    /// The fullest of the drives that `has_files`, if the pool is running out of room on it.
    pub fn starved(&self, has_files: impl Fn(usize) -> bool) -> Option<usize> {
        let drives = (0..self.list.len()).filter(|it| self.is_shared(*it) && has_files(*it));
        let (free_bytes, drive) = drives.map(|drive| (self.free_bytes(drive), drive)).min()?;
        (free_bytes < STARVED_SHARDS * self.status.shard_size_bytes).then_some(drive)
    }

    /// The schedule for the `items` of these numbers.
    pub fn schedule(&self, items: &[Item], numbers: &[usize]) -> Result<Schedule> {
        let Status { ladder, tuner, .. } = &self.status;
        let top = ladder.iter().position(|rung| *rung == tuner.target_rung && !tuner.paused);
        let rungs = ladder.iter().take(top.unwrap_or(0) + 1).map(|rung| rung.parse::<Rung>());
        let pool = PoolRoom {
            rungs: rungs.collect::<std::result::Result<_, _>>()?,
            shard_bytes: self.status.shard_size_bytes,
            available_bytes: self.status.available_bytes.saturating_add(self.status.stranded_bytes),
            disks: self.disks.clone(),
        };
        let job = |number: &usize| {
            let item = &items[*number];
            Job {
                item: *number,
                drive: self.of_branch[item.names[0].branch],
                new_bytes: item.new_bytes(),
                freed_bytes: item.freed_bytes(),
            }
        };
        Ok(Schedule::new(pool, self.list.len(), &Vec::from_iter(numbers.iter().map(job))))
    }
}
