//! A drive's queues. Each has threads of its own, which start as jobs need them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::capabilities::LatencyClass;
use crate::lock::{Condvar, Mutex, rank};
use crate::workers::Workers;

/// A remote disk answers many requests at once, and each takes a round trip.
const REMOTE_THREADS: usize = 8;

/// Work in one lane starts in order, and on a local disk it also ends in order. Callers bound what
/// they queue.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// Reads that a program is waiting for.
    Read,
    /// Reads for background work, and hints.
    Scan,
    Write,
    /// Syncs of what the write lane wrote, so that later writes need not wait for them.
    Sync,
    /// Making files and setting their room aside, ahead of the writes.
    Reserve,
    /// Deletions on a remote disk, which would otherwise hold up its writes for a round trip each.
    Delete,
    /// Journal commits, labels and probes, which must not wait behind bulk writes.
    Urgent,
    /// Reads that time the drive.
    Race,
}

impl Lane {
    /// A job that queues another does so in a later lane.
    pub(super) const ALL: [Lane; 8] = {
        use Lane::*;
        [Read, Scan, Write, Sync, Reserve, Delete, Urgent, Race]
    };

    pub(super) fn only_reads(self) -> bool {
        matches!(self, Lane::Read | Lane::Scan | Lane::Race)
    }

    fn most_threads(self, latency: LatencyClass) -> usize {
        match (latency, self) {
            (LatencyClass::Remote, Lane::Read | Lane::Scan | Lane::Delete) => REMOTE_THREADS,
            _ => 1,
        }
    }
}

/// The jobs of a lane that have not ended.
#[derive(Default)]
struct Backlog {
    /// Oldest first: each job's number, and when it began.
    jobs: Mutex<VecDeque<(u64, Option<Instant>)>>,
    has_shrunk: Condvar,
    len: AtomicU64,
}

impl Backlog {
    fn run<T>(&self, number: u64, is_barrier: bool, work: impl FnOnce() -> T) -> T {
        let position = |jobs: &VecDeque<(u64, _)>| jobs.partition_point(|job| job.0 < number);
        let mut jobs = self.jobs.lock();
        self.has_shrunk.wait_while(&mut jobs, |jobs| is_barrier && position(jobs) > 0);
        let at = position(&jobs);
        jobs[at].1 = Some(Instant::now());
        drop(jobs);
        let result = work();
        let mut jobs = self.jobs.lock();
        let at = position(&jobs);
        jobs.remove(at);
        self.len.fetch_sub(1, SeqCst);
        self.has_shrunk.notify_all();
        result
    }
}

struct Queue {
    workers: Workers,
    has_many_threads: bool,
    /// It is held until the job has been queued, so that jobs start in the order of their numbers.
    next_number: Mutex<u64, rank::Queue>,
    backlog: Arc<Backlog>,
}

pub(super) struct Lanes([Queue; Lane::ALL.len()]);

impl Lanes {
    /// Without a `thread_name`, every job runs on the thread that queues it.
    pub fn new(thread_name: Option<String>, latency: LatencyClass) -> Self {
        Lanes(Lane::ALL.map(|lane| {
            let most_threads = if thread_name.is_some() { lane.most_threads(latency) } else { 0 };
            Queue {
                workers: Workers::new(thread_name.as_deref().unwrap_or_default(), most_threads),
                has_many_threads: most_threads > 1,
                next_number: Mutex::new(0),
                backlog: Arc::default(),
            }
        }))
    }

    /// Runs `work` in its turn, and if `is_barrier` only once all earlier jobs have ended. It no
    /// longer counts as waiting when `deliver` gets its result.
    pub fn push<T>(
        &self,
        lane: Lane,
        is_barrier: bool,
        work: impl FnOnce() -> T + Send + 'static,
        deliver: impl FnOnce(T) + Send + 'static,
    ) {
        let queue = &self.0[lane as usize];
        let (mut next_number, backlog) = (queue.next_number.lock(), queue.backlog.clone());
        let (number, is_barrier) = (*next_number, is_barrier && queue.has_many_threads);
        *next_number += 1;
        backlog.jobs.lock().push_back((number, None));
        backlog.len.fetch_add(1, SeqCst);
        let offered = queue.workers.offer(move || deliver(backlog.run(number, is_barrier, work)));
        drop(next_number);
        offered.unwrap_or_else(|job| job());
    }

    /// The jobs in a lane, including those that are running.
    pub fn waiting(&self, lane: Lane) -> u64 {
        self.0[lane as usize].backlog.len.load(SeqCst)
    }

    /// How long the lane's oldest job has been running.
    pub fn running_for(&self, lane: Lane) -> Duration {
        let began = self.0[lane as usize].backlog.jobs.lock().front().and_then(|job| job.1);
        began.map_or(Duration::ZERO, |began| began.elapsed())
    }
}
