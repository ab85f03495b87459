//! The way of every request that changes the filesystem.
//!
//! The call is tried at once. If it lacks room it is parked, and is made again by another thread
//! once there is room or none to be had. So is one that has to wait for a transaction or a quota. It holds up no other request meanwhile.
//!
//! The kernel follows a synchronous write with an fsync, and leaves it to the filesystem to make
//! any other call durable before its reply.

use std::sync::Arc;

use super::invalidation::KernelCache;
use super::waiters::Waiters;
use crate::engine::Engine;
use crate::error::Result;
use crate::fs::{Fs, Outdated};

/// The changes that a mount's options make durable before they return.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Synchronous {
    Nothing,
    Names,
    Everything,
}

pub struct Changes {
    engine: Arc<Engine>,
    fs: Arc<Fs>,
    kernel: Arc<KernelCache>,
    synchronous: Synchronous,
    /// Parked calls have threads of their own, so that they never use up those of the reads.
    parked: Waiters,
}

impl Changes {
    pub fn new(engine: Arc<Engine>, kernel: Arc<KernelCache>, synchronous: Synchronous) -> Self {
        Changes { fs: engine.fs(), engine, kernel, synchronous, parked: Waiters::default() }
    }

    pub fn kernel(&self) -> Arc<KernelCache> {
        self.kernel.clone()
    }

    /// Makes `call`, now or later, and hands its result to `answer`. `effects` is what it changes.
    pub fn run<T>(
        self: &Arc<Self>,
        effects: Vec<Outdated>,
        call: impl Fn(&Fs) -> Result<T> + Send + 'static,
        answer: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        match call(&self.fs) {
            Err(error) if error.is_worth_waiting_out() => {
                let changes = self.clone();
                self.park(0, move |engine| {
                    answer(changes.finish(&effects, engine.with_room(call)))
                });
            }
            result => answer(self.finish(&effects, result)),
        }
    }

    /// Runs `work`, which holds `bytes` of memory and waits for room, on another thread.
    pub fn park(&self, bytes: usize, work: impl FnOnce(&Engine) + Send + 'static) {
        let engine = self.engine.clone();
        self.parked.run(bytes, move || work(&engine));
    }

    /// Makes a change durable. If that fails, the kernel is told that the call failed although it
    /// had its `effects`, so the kernel has to forget those.
    pub fn sync(&self, effects: &[Outdated]) -> Result<()> {
        self.fs.sync().inspect_err(|_| effects.iter().for_each(|it| _ = self.kernel.invalidate(it)))
    }

    fn finish<T>(&self, effects: &[Outdated], result: Result<T>) -> Result<T> {
        let is_synchronous = match self.synchronous {
            Synchronous::Nothing => false,
            Synchronous::Names => effects.iter().any(|it| matches!(it, Outdated::Name { .. })),
            Synchronous::Everything => true,
        };
        if is_synchronous && result.is_ok() {
            self.sync(effects)?;
        }
        result
    }
}
