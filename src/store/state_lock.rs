//! Reading the state under its lock.

use parking_lot::RwLock;

use super::state::State;
use crate::error::{Error, Result};

pub trait LockedState {
    /// For what cannot fail.
    fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> T;

    /// A failure of the index halts the pool.
    fn view<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T>;
}

impl LockedState for RwLock<State> {
    fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.read())
    }

    fn view<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        let result = self.peek(look);
        if let Err(error @ Error::Index(_)) = &result {
            self.write().halt(error);
        }
        result
    }
}
