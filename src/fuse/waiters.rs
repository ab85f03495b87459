//! Threads that wait for drives, so that the few threads which take the kernel's requests do not.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

/// With this many threads, or reads of this much, the caller waits itself. That holds back further
/// requests, and so bounds the memory.
const MOST_THREADS: usize = 256;
const MOST_BYTES: usize = 64 << 20;
const IDLE_LIFE: Duration = Duration::from_secs(10);

/// A read's size, and what is left to do of it.
type Job = (usize, Box<dyn FnOnce() + Send>);

#[derive(Default)]
struct Counts {
    threads: usize,
    /// Never more than the threads, so no job waits for another.
    jobs: usize,
    bytes: usize,
}

pub struct Waiters {
    counts: Arc<Mutex<Counts>>,
    queue: (Sender<Job>, Receiver<Job>),
}

impl Default for Waiters {
    fn default() -> Self {
        Waiters { counts: Arc::default(), queue: crossbeam_channel::unbounded() }
    }
}

impl Waiters {
    /// Runs `work`, which holds `bytes` of memory, on another thread if the bounds allow.
    pub fn run(&self, bytes: usize, work: impl FnOnce() + Send + 'static) {
        let mut counts = self.counts.lock();
        let has_room = counts.bytes + bytes <= MOST_BYTES;
        if has_room && counts.jobs == counts.threads && counts.threads < MOST_THREADS {
            let (shared, jobs) = (self.counts.clone(), self.queue.1.clone());
            let thread = std::thread::Builder::new().name("read".into());
            counts.threads += usize::from(thread.spawn(move || serve(&shared, &jobs)).is_ok());
        }
        if !has_room || counts.jobs == counts.threads {
            drop(counts);
            return work();
        }
        (counts.jobs, counts.bytes) = (counts.jobs + 1, counts.bytes + bytes);
        drop(counts);
        self.queue.0.send((bytes, Box::new(work))).expect("the queue keeps a receiver");
    }
}

fn serve(counts: &Mutex<Counts>, jobs: &Receiver<Job>) {
    loop {
        if let Ok((bytes, work)) = jobs.recv_timeout(IDLE_LIFE) {
            work();
            let mut counts = counts.lock();
            (counts.jobs, counts.bytes) = (counts.jobs - 1, counts.bytes - bytes);
            continue;
        }
        let mut counts = counts.lock();
        if counts.threads > counts.jobs {
            counts.threads -= 1;
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn many_reads_wait_at_once_and_one_past_the_bound_waits_in_its_caller() {
        let (waiters, barrier) = (Waiters::default(), Arc::new(Barrier::new(65)));
        for _ in 0..64 {
            let barrier = barrier.clone();
            waiters.run(MOST_BYTES / 64, move || _ = barrier.wait());
        }
        let (sender, ran_on) = crossbeam_channel::bounded(1);
        waiters.run(1, move || sender.send(std::thread::current().id()).unwrap());
        assert_eq!(ran_on.try_recv(), Ok(std::thread::current().id()));
        barrier.wait();
    }
}
