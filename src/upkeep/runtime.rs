//! The threads and the clock of background work. The simulator supplies its own, so that a seed
//! decides the order of the jobs' steps while the dispatcher and the pacer run unchanged.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use crate::bell::Bell;
use crate::workers::Workers;

pub trait Runtime: Debug + Send + Sync {
    fn now(&self) -> Instant;

    fn sleep(&self, duration: Duration);

    fn runner(&self) -> Box<dyn Runner>;
}

/// Does the next step of a job, and returns whether there is another.
pub type Steps = Box<dyn FnMut() -> bool + Send>;

/// Runs jobs side by side.
pub trait Runner: Send {
    fn spawn(&mut self, job: Steps);

    /// Lets the jobs run until `bell` rings or `timeout` has passed. It may return sooner.
    fn wait(&mut self, bell: &Bell, timeout: Duration);
}

/// The system's clock, and a thread for each job.
#[derive(Debug)]
pub struct Threads;

impl Runtime for Threads {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn runner(&self) -> Box<dyn Runner> {
        // The pacer limits the jobs, so the threads need no limit of their own.
        Box::new(Workers::new("upkeep", usize::MAX))
    }
}

impl Runner for Workers {
    fn spawn(&mut self, mut job: Steps) {
        self.run(move || while job() {});
    }

    fn wait(&mut self, bell: &Bell, timeout: Duration) {
        bell.wait(timeout);
    }
}
