//! Threads that start as jobs need them, and end when they have been idle for a while.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use crate::lock::Mutex;

const IDLE_LIFE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Counts {
    threads: usize,
    /// Those that wait and those that run.
    jobs: usize,
}

/// Jobs start in the order in which they were given. Those that were given before this is dropped
/// still run.
pub struct Workers {
    thread_name: String,
    most_threads: usize,
    counts: Arc<Mutex<Counts>>,
    sender: Sender<Job>,
    receiver: Receiver<Job>,
}

impl Workers {
    pub fn new(thread_name: &str, most_threads: usize) -> Self {
        let (thread_name, (sender, receiver)) =
            (thread_name.into(), crossbeam_channel::unbounded());
        Workers { thread_name, most_threads, counts: Arc::default(), sender, receiver }
    }

    /// Runs `job` on one of the threads, or on the caller's if none can be had.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        self.offer(job).unwrap_or_else(|job| job());
    }

    /// Queues `job`, or gives it back if there is no thread and none can be started.
    pub fn offer<F: FnOnce() + Send + 'static>(&self, job: F) -> Result<(), F> {
        let mut counts = self.counts.lock();
        if counts.threads <= counts.jobs && counts.threads < self.most_threads {
            let (shared, jobs) = (self.counts.clone(), self.receiver.clone());
            let thread = std::thread::Builder::new().name(self.thread_name.clone());
            counts.threads += usize::from(thread.spawn(move || serve(&shared, &jobs)).is_ok());
        }
        if counts.threads == 0 {
            return Err(job);
        }
        counts.jobs += 1;
        drop(counts);
        self.sender.send(Box::new(job)).expect("the workers keep a receiver");
        Ok(())
    }
}

fn serve(counts: &Mutex<Counts>, jobs: &Receiver<Job>) {
    loop {
        let outcome = jobs.recv_timeout(IDLE_LIFE).map(|job| job());
        let mut counts = counts.lock();
        match outcome {
            Ok(()) => counts.jobs -= 1,
            // A job has been counted, and is about to be sent.
            Err(_) if counts.threads <= counts.jobs => {}
            Err(_) => return counts.threads -= 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn one_thread_runs_its_jobs_in_order_even_after_the_workers_are_dropped() {
        let (workers, (sender, ran)) = (Workers::new("test", 1), crossbeam_channel::unbounded());
        for number in 0..1000 {
            let sender = sender.clone();
            workers.run(move || sender.send(number).unwrap());
        }
        drop((workers, sender));
        assert!(ran.into_iter().eq(0..1000));
    }

    #[test]
    fn no_job_waits_for_another_while_more_threads_are_allowed() {
        let (workers, barrier) = (Workers::new("test", 8), Arc::new(Barrier::new(9)));
        for barrier in std::iter::repeat_n(barrier.clone(), 8) {
            workers.run(move || _ = barrier.wait());
        }
        workers.run(|| {});
        assert_eq!(workers.counts.lock().threads, 8);
        barrier.wait();
    }
}
