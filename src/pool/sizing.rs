//! What disks of given sizes can hold, whether or not there is a pool on them.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Context, Result};
use crate::codes::Rung;
use crate::disk::Address;
use crate::store::Capacities;
use crate::units::format_size;

/// Sizes are planned in units of this many bytes.
const UNIT_BYTES: u64 = 64 << 10;
/// A bucket without a size has no limit that ebbfs can know.
const UNLIMITED_BYTES: u64 = 1 << 50;
/// Before it takes data, a disk needs room for its reserve, the metadata and a shard.
const LEAST_SHARDS: u64 = 4;

/// Each disk's share of its filesystem.
pub struct DiskSizes {
    total_bytes: Vec<u64>,
    free_bytes: Vec<u64>,
}

/// The filesystem that a disk is on or will be made on, its size, and its free space.
fn measure(disk: &Path) -> Result<(Option<u64>, u64, u64)> {
    if let Some(address) = Address::of(disk) {
        let bytes = address.size_bytes.unwrap_or(UNLIMITED_BYTES);
        return Ok((None, bytes, bytes));
    }
    let existing = disk.ancestors().find(|path| path.exists()).unwrap_or(disk);
    let device = existing.metadata().cannot("measure", existing)?.dev();
    let stats = rustix::fs::statvfs(existing).map_err(std::io::Error::from);
    let stats = stats.cannot("measure", existing)?;
    Ok(match stats.f_blocks {
        0 => (None, UNLIMITED_BYTES, UNLIMITED_BYTES),
        blocks => {
            let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
            (Some(device), bytes(blocks), bytes(stats.f_bavail))
        }
    })
}

impl DiskSizes {
    pub fn of(disks: &[PathBuf]) -> Result<Self> {
        let measured = disks.iter().map(|disk| measure(disk)).collect::<Result<Vec<_>>>()?;
        let mut sharers = BTreeMap::<u64, u64>::new();
        measured.iter().flat_map(|it| it.0).for_each(|it| *sharers.entry(it).or_default() += 1);
        let share = |(device, total_bytes, free_bytes): (Option<u64>, u64, u64)| {
            let count = device.map_or(1, |device| sharers[&device]);
            (total_bytes / count, free_bytes / count)
        };
        let (total_bytes, free_bytes) = measured.into_iter().map(share).unzip();
        Ok(DiskSizes { total_bytes, free_bytes })
    }

    /// Disks of these sizes that hold nothing.
    pub fn empty(mut bytes: Vec<u64>) -> Self {
        bytes.iter_mut().for_each(|bytes| *bytes = UNLIMITED_BYTES.min(*bytes));
        DiskSizes { total_bytes: bytes.clone(), free_bytes: bytes }
    }

    pub fn disks(&self) -> usize {
        self.total_bytes.len()
    }

    /// Whether every disk has a known size.
    pub fn are_known(&self) -> bool {
        !self.total_bytes.contains(&UNLIMITED_BYTES)
    }

    fn capacities(&self) -> Capacities {
        Capacities::new(self.total_bytes.iter().map(|bytes| bytes / UNIT_BYTES))
    }

    /// The file data that the best mix of `rungs` holds, the metadata and the reserve aside.
    pub fn holds_bytes(&self, rungs: &[Rung]) -> u64 {
        self.capacities().best_mix(rungs).data_shards() * UNIT_BYTES
    }

    /// The most that any code with so many parities holds: all disks but that many of the largest.
    /// SnapRAID reaches it.
    pub fn limit_bytes(&self, parities: usize) -> u64 {
        self.capacities().beyond(parities) * UNIT_BYTES
    }

    /// What one RAID group holds, which uses no more of any disk than the smallest has.
    pub fn raid_bytes(&self, parities: usize) -> u64 {
        let smallest_bytes = self.total_bytes.iter().min().copied().unwrap_or(0);
        smallest_bytes * self.disks().saturating_sub(parities) as u64
    }

    /// Fails if too few disks have room for shards of that size to make one stripe of `first`.
    pub fn check_shard_size(&self, first: Rung, shard_bytes: u64) -> Result<()> {
        let mut free_bytes = self.free_bytes.clone();
        free_bytes.sort_unstable_by(|a, b| b.cmp(a));
        let least_bytes = free_bytes.get(first.n() - 1).copied().unwrap_or(0);
        if least_bytes / LEAST_SHARDS >= shard_bytes {
            return Ok(());
        }
        Err(format!(
            "the pool could take no data in shards of {}: {first} needs {} disks with room for \
             {LEAST_SHARDS} shards each, and one of them has only {} free; give a smaller \
             --shard-size, or leave it out",
            format_size(shard_bytes),
            first.n(),
            format_size(least_bytes)
        )
        .into())
    }
}
