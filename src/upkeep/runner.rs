//! The threads of background work. The simulator supplies a runner of its own, so that a seed
//! decides the order of the jobs' steps while the dispatcher and the pacer run unchanged.

use std::sync::Arc;
use std::time::Duration;

use crate::bell::Bell;
use crate::clock::Timer;
use crate::workers::Workers;

/// Does the next step of a job, and returns whether there is another.
pub type Steps = Box<dyn FnMut() -> bool + Send>;

/// Runs jobs side by side.
pub trait Runner: Send {
    /// The time by which its jobs are paced.
    fn timer(&self) -> Arc<Timer>;

    fn spawn(&mut self, job: Steps);

    /// Lets the jobs run until `bell` rings or `timeout` has passed. It may return sooner.
    fn wait(&mut self, bell: &Bell, timeout: Duration);
}

/// Gives each job a thread.
pub fn threads() -> Box<dyn Runner> {
    // The pacer limits the jobs, so the threads need no limit of their own.
    Box::new(Workers::new("upkeep", usize::MAX))
}

impl Runner for Workers {
    fn timer(&self) -> Arc<Timer> {
        Arc::new(Timer::new(true))
    }

    fn spawn(&mut self, mut job: Steps) {
        self.run(move || while job() {});
    }

    fn wait(&mut self, bell: &Bell, timeout: Duration) {
        bell.wait(timeout);
    }
}
