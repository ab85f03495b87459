//! The two ways in which a call changes the store. During a transaction, both fail with `Busy`.

use crate::error::{Error, Result};
use crate::store::{Claim, State, Store};

/// An update that takes the room of `claim`, and adds `record_bytes` of names and values.
pub fn grow<T>(
    store: &Store,
    claim: Claim,
    record_bytes: usize,
    change: impl Fn(&mut State) -> Result<T>,
) -> Result<T> {
    let _call = store.activity.begin_call();
    match store.admit(claim, record_bytes, |state| check_idle(state).and_then(|()| change(state))) {
        // The end of the transaction may be what makes room.
        Err(Error::NoSpace) => store.view(check_idle).and(Err(Error::NoSpace)),
        result => result,
    }
}

/// An update that works on a full pool, since it takes no room but that of its commit.
pub fn edit<T>(store: &Store, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
    store.check_backlog()?;
    store.update(|state| check_idle(state).and_then(|()| change(state)))
}

fn check_idle(state: &State) -> Result<()> {
    if state.files().is_in_transaction() { Err(Error::Busy) } else { Ok(()) }
}
