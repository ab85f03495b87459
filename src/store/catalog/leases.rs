//! Who may change which group. A group has at most one lease at a time.

use std::collections::BTreeMap;

use parking_lot::{Condvar, Mutex};

use crate::meta::schema::GroupId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Restoring redundancy, which nothing may hold up.
    Repair,
    /// Any other background work. It may borrow the reserve, so it waits while room is being made.
    Upkeep,
    /// Making room for a write that is waiting.
    Room,
}

#[derive(Default)]
struct Register {
    held: BTreeMap<GroupId, Purpose>,
    /// Writers that are waiting for room.
    starved: usize,
}

#[derive(Default)]
pub struct Leases {
    register: Mutex<Register>,
    returned: Condvar,
}

impl Leases {
    /// False if the group has a lease already, or the work has to wait.
    pub fn take(&self, group: GroupId, purpose: Purpose) -> bool {
        let mut register = self.register.lock();
        let must_wait = purpose == Purpose::Upkeep && register.starved > 0;
        let is_free = !must_wait && !register.held.contains_key(&group);
        if is_free {
            register.held.insert(group, purpose);
        }
        is_free
    }

    pub fn give_back(&self, group: GroupId) {
        self.register.lock().held.remove(&group);
        self.returned.notify_all();
    }

    /// Runs `work` for a writer that is waiting for room. No upkeep starts meanwhile.
    pub fn while_starved<T>(&self, work: impl FnOnce() -> T) -> T {
        self.register.lock().starved += 1;
        let result = work();
        self.register.lock().starved -= 1;
        result
    }

    pub fn is_starved(&self) -> bool {
        self.register.lock().starved > 0
    }

    /// Waits until no lease has a purpose that `counts`.
    pub fn await_none(&self, counts: impl Fn(Purpose) -> bool) {
        let is_held = |register: &mut Register| register.held.values().any(|held| counts(*held));
        self.returned.wait_while(&mut self.register.lock(), is_held);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_has_one_lease_and_only_repairs_start_beside_a_starved_writer() {
        let (leases, [first, second]) = (Leases::default(), [1, 2].map(GroupId));
        assert!(leases.take(first, Purpose::Upkeep));
        assert!(!leases.take(first, Purpose::Repair));
        leases.while_starved(|| {
            assert!(!leases.take(second, Purpose::Upkeep));
            assert!(leases.take(second, Purpose::Repair));
        });
        leases.give_back(first);
        assert!(leases.take(first, Purpose::Upkeep));
    }
}
