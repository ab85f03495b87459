//! Reading the state under its lock.

use super::state::State;
use crate::error::{Error, Result};
use crate::lock::{RwLock, rank};

pub trait LockedState {
    /// For what cannot fail.
    fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> T;

    /// A failure of the index halts the pool.
    fn view<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T>;
}

impl LockedState for RwLock<State, rank::State> {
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
