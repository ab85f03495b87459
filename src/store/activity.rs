//! Whether programs are using the pool, which background work makes way for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Activity {
    begun: AtomicU64,
    ended: AtomicU64,
}

/// A call that is under way.
pub struct Call<'a>(&'a Activity);

impl Activity {
    pub fn begin_call(&self) -> Call<'_> {
        self.begun.fetch_add(1, Relaxed);
        Call(self)
    }

    /// Rises while programs use the pool.
    pub fn calls(&self) -> u64 {
        self.begun.load(Relaxed)
    }

    pub fn has_call_under_way(&self) -> bool {
        self.ended.load(Relaxed) < self.calls()
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, Relaxed);
    }
}
