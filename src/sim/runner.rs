//! Background jobs without threads. The seed decides which job takes the next step.

use std::sync::Arc;
use std::time::Duration;

use crate::bell::Bell;
use crate::clock::Timer;
use crate::upkeep::{Runner, Steps};

/// A few steps outlast the time for which a call marks the pool as in use, so histories have jobs
/// that start beside programs and jobs that start on an idle pool.
const STEP_TIME: Duration = Duration::from_millis(10);

struct Interleaved {
    jobs: Vec<Steps>,
    timer: Arc<Timer>,
}

pub fn interleaved() -> Box<dyn Runner> {
    Box::new(Interleaved { jobs: Vec::new(), timer: Arc::new(Timer::new(false)) })
}

impl Runner for Interleaved {
    fn timer(&self) -> Arc<Timer> {
        self.timer.clone()
    }

    fn spawn(&mut self, job: Steps) {
        self.jobs.push(job);
    }

    fn wait(&mut self, _: &Bell, _: Duration) {
        self.timer.sleep(STEP_TIME);
        let at = fastrand::usize(..self.jobs.len());
        if !self.jobs[at]() {
            drop(self.jobs.swap_remove(at));
        }
    }
}
