//! Background jobs without threads. The seed decides which job takes the next step, and the clock
//! advances only when it is read or slept on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::bell::Bell;
use crate::upkeep::{Runner, Runtime, Steps};

/// A few steps outlast the time for which a call marks the pool as in use, so histories have jobs
/// that run beside programs and jobs that run on an idle pool.
const TIME_PER_READING: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Seeded(Mutex<Instant>);

impl Seeded {
    pub fn new() -> Arc<Self> {
        Arc::new(Seeded(Mutex::new(Instant::now())))
    }
}

impl Runtime for Seeded {
    fn now(&self) -> Instant {
        self.sleep(TIME_PER_READING);
        *self.0.lock()
    }

    fn sleep(&self, duration: Duration) {
        *self.0.lock() += duration;
    }

    fn runner(&self) -> Box<dyn Runner> {
        Box::new(Interleaved(Vec::new()))
    }
}

struct Interleaved(Vec<Steps>);

impl Runner for Interleaved {
    fn spawn(&mut self, job: Steps) {
        self.0.push(job);
    }

    fn wait(&mut self, _: &Bell, _: Duration) {
        let at = fastrand::usize(..self.0.len());
        if !self.0[at]() {
            drop(self.0.swap_remove(at));
        }
    }
}
