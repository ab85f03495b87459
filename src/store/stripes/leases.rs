//! Who may change which group. A group has at most one lease at a time.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Retired, ShardReader};
use crate::disk::DiskId;
use crate::error::Result;
use crate::lock::{Condvar, Mutex, rank};
use crate::meta::schema::{GroupId, SegmentId, Stripe};
use crate::store::{State, Store};

#[derive(Default)]
pub struct Leases {
    held: Mutex<BTreeSet<GroupId>>,
    returned: Condvar,
}

impl Leases {
    /// False if the group has a lease already.
    fn take(&self, group: GroupId) -> bool {
        self.held.lock().insert(group)
    }

    fn give_back(&self, group: GroupId) {
        self.held.lock().remove(&group);
        self.returned.notify_all();
    }

    pub fn await_none(&self) {
        self.returned.wait_while(&mut self.held.lock(), |held| !held.is_empty());
    }
}

/// The right to rewrite or drop the stripes of one group.
pub struct Lease {
    pub(super) store: Arc<Store>,
    pub(super) reader: Arc<ShardReader>,
    retired: Arc<Retired>,
    leases: Arc<Leases>,
    group: GroupId,
    /// The disks that its rewrites have chosen for data shards, which no record may show yet.
    pub(super) data_disks: Mutex<Vec<DiskId>, rank::DataDisks>,
}

impl Lease {
    /// `None` if someone else has the group.
    pub(in crate::store) fn take(
        group: GroupId,
        leases: &Arc<Leases>,
        store: &Arc<Store>,
        reader: &Arc<ShardReader>,
        retired: &Arc<Retired>,
    ) -> Option<Lease> {
        leases.take(group).then(|| Lease {
            store: store.clone(),
            reader: reader.clone(),
            retired: retired.clone(),
            leases: leases.clone(),
            group,
            data_disks: Mutex::default(),
        })
    }

    pub fn group(&self) -> GroupId {
        self.group
    }

    /// Gives a stripe of this group the free slots from `slot` on in another. No shard moves.
    /// False if a writer took one of them first.
    pub fn hand_over(&self, stripe: SegmentId, to: &Lease, slot: usize) -> Result<bool> {
        self.store.update(|state| state.catalog_mut().regroup(stripe, to.group, slot))
    }

    /// Puts `new` in the place of `old`. The shards that it drops are deleted after the next commit.
    pub(super) fn replace(&self, state: &mut State, old: &[Stripe], new: &[Stripe]) -> Result<()> {
        state.log_mut().replace(self.group, old, new).map(|()| self.retired.add(old, new))
    }

    /// Stops filling a segment of this group, so that it can be reclaimed.
    pub fn abandon(&self, segment: SegmentId) -> Result<()> {
        self.store.update(|state| {
            state.log_mut().writer.close(segment);
            Ok(())
        })?;
        self.store.commit()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.leases.give_back(self.group);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_has_one_lease_at_a_time() {
        let (leases, [first, second]) = (Leases::default(), [1, 2].map(GroupId));
        assert!(leases.take(first) && leases.take(second));
        assert!(!leases.take(first));
        leases.give_back(first);
        assert!(leases.take(first));
    }
}
