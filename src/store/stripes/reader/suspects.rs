//! The shards that failed a read or a check, until they are marked as damaged.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::disk::{DiskId, ShardName};
use crate::lock::Mutex;

const SUSPECTS_KEPT: usize = 4096;

#[derive(Default)]
pub struct Suspects(Mutex<BTreeSet<(DiskId, ShardName)>>);

impl Suspects {
    pub fn add(&self, disk: DiskId, name: ShardName) {
        let mut suspects = self.0.lock();
        if suspects.len() < SUSPECTS_KEPT {
            suspects.insert((disk, name));
        }
    }

    /// What a drive calls to add a shard, which may be after the reader has stopped waiting.
    pub fn blame(self: &Arc<Self>, disk: DiskId, name: ShardName) -> impl FnOnce() + use<> {
        let suspects = self.clone();
        move || suspects.add(disk, name)
    }

    pub fn take(&self) -> BTreeSet<(DiskId, ShardName)> {
        std::mem::take(&mut *self.0.lock())
    }
}
