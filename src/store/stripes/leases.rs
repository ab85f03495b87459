//! Who may change which group. A group has at most one lease at a time.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

use crate::meta::schema::GroupId;

#[derive(Default)]
pub struct Leases {
    held: Mutex<BTreeSet<GroupId>>,
    returned: Condvar,
}

impl Leases {
    /// False if the group has a lease already.
    pub fn take(&self, group: GroupId) -> bool {
        self.held.lock().insert(group)
    }

    pub fn give_back(&self, group: GroupId) {
        self.held.lock().remove(&group);
        self.returned.notify_all();
    }

    pub fn await_none(&self) {
        self.returned.wait_while(&mut self.held.lock(), |held| !held.is_empty());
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
