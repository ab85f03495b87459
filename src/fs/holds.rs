//! The snapshots that a command or a mount is reading, and that may not be deleted meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::lock::Mutex;
use crate::meta::schema::SnapshotId;

#[derive(Default)]
pub struct Holds(Mutex<BTreeMap<SnapshotId, usize>>);

/// Lets go when it is dropped.
pub struct Hold {
    pub id: SnapshotId,
    holds: Arc<Holds>,
}

impl Holds {
    /// The caller holds the state, so the snapshot cannot go before it is counted.
    pub(super) fn take(self: &Arc<Self>, id: SnapshotId) -> Hold {
        *self.0.lock().entry(id).or_default() += 1;
        Hold { id, holds: self.clone() }
    }

    pub(super) fn has(&self, id: SnapshotId) -> bool {
        self.0.lock().contains_key(&id)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut counts = self.holds.0.lock();
        counts.entry(self.id).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
    }
}
