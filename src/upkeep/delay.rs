//! Waiting for a drive that may come back, before the work of rebuilding it begins.
//!
//! A drive that is late at boot, has dropped off its bus or hangs is given `repair_delay`, for as
//! long as every stripe can lose one more disk. One that was deleted or emptied is not waited for.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::disk::DiskId;
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::store::Store;

pub(super) struct Delay {
    length: Duration,
    /// When each absent disk was first missed. `None` once it is no longer waited for.
    absent_since: Mutex<BTreeMap<DiskId, Option<Instant>>, rank::RepairDelay>,
}

impl Delay {
    pub fn new(length: Duration) -> Self {
        Delay { length, absent_since: Mutex::default() }
    }

    /// The disks that are being waited for, with the time that each has left.
    pub fn awaited(&self, store: &Store) -> Result<BTreeMap<DiskId, Duration>> {
        store.view(|state| {
            // A survey calls `end` with the state locked, so that lock comes first here too.
            let mut absent_since = self.absent_since.lock();
            let (catalog, absent) = (state.catalog(), state.catalog().absent_members());
            absent_since.retain(|disk, _| absent.contains(disk));
            let totals = catalog.totals();
            let lost = totals.shards.keys().filter(|disk| store.array.writable(**disk).is_none());
            let parities = totals.stripes.keys().map(|code| catalog.rungs().rung(*code).r);
            let has_margin = lost.count() < parities.min().unwrap_or(0);
            let mut awaited = BTreeMap::new();
            for disk in absent {
                let since = absent_since.entry(disk).or_insert_with(|| Some(Instant::now()));
                let left = since.and_then(|since| self.length.checked_sub(since.elapsed()));
                match left {
                    Some(left) if has_margin && state.catalog().may_return(disk)? => {
                        awaited.insert(disk, left);
                    }
                    _ => *since = None,
                }
            }
            Ok(awaited)
        })
    }

    /// Stops waiting for the disks that are absent now.
    pub fn end(&self) {
        self.absent_since.lock().values_mut().for_each(|since| *since = None);
    }
}
