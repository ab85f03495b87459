//! The two ways in which a call changes the store.

use crate::error::Result;
use crate::store::{Claim, State, Store};

/// An update that takes the room of `claim`, and adds `record_bytes` of names and values.
pub fn grow<T>(
    store: &Store,
    claim: Claim,
    record_bytes: usize,
    change: impl Fn(&mut State) -> Result<T>,
) -> Result<T> {
    let _call = store.activity.begin_call();
    store.admit(claim, record_bytes, change)
}

/// An update that works on a full pool, since it takes no room but that of its commit.
pub fn edit<T>(store: &Store, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
    store.check_backlog()?;
    store.update(change)
}
