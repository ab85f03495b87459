//! A drive's queues. Each has threads of its own, which start as jobs need them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};

use super::Kind;

/// A bucket answers many requests at once, and each takes a round trip.
const BUCKET_THREADS: u64 = 8;

/// Work in one lane starts in order, and on a directory it also ends in order. Callers bound what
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
    /// Deletions in a bucket, which would otherwise hold up its writes for a round trip each.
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

    fn most_threads(self, kind: Kind) -> u64 {
        match (kind, self) {
            (Kind::Bucket, Lane::Read | Lane::Scan | Lane::Delete) => BUCKET_THREADS,
            _ => 1,
        }
    }
}

type Job = Box<dyn FnOnce() + Send>;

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

/// The threads of a lane, which end when this is dropped.
#[derive(Default)]
struct Crew {
    channel: Option<(Sender<Job>, Receiver<Job>)>,
    threads: u64,
    next_number: u64,
}

pub(super) struct Lanes {
    /// `None` runs every job on the thread that queues it.
    thread_name: Option<String>,
    kind: Kind,
    queues: [(Mutex<Crew>, Arc<Backlog>); Lane::ALL.len()],
}

impl Lanes {
    pub fn new(thread_name: Option<String>, kind: Kind) -> Self {
        Lanes { thread_name, kind, queues: Default::default() }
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
        let (crew, backlog) = &self.queues[lane as usize];
        let (mut crew, own) = (crew.lock(), backlog.clone());
        let number = crew.next_number;
        crew.next_number += 1;
        backlog.jobs.lock().push_back((number, None));
        let len = backlog.len.fetch_add(1, SeqCst) + 1;
        if crew.threads < len.min(lane.most_threads(self.kind)) {
            crew.threads += u64::from(self.spawn_worker(&mut crew).is_some());
        }
        let is_barrier = is_barrier && crew.threads > 1;
        let job = move || deliver(own.run(number, is_barrier, work));
        match crew.channel.as_ref().filter(|_| crew.threads > 0) {
            Some((sender, _)) => sender.send(Box::new(job)).expect("the crew has a receiver"),
            None => {
                drop(crew);
                job();
            }
        }
    }

    fn spawn_worker(&self, crew: &mut Crew) -> Option<()> {
        let thread = std::thread::Builder::new().name(self.thread_name.clone()?);
        let jobs = crew.channel.get_or_insert_with(crossbeam_channel::unbounded).1.clone();
        thread.spawn(move || jobs.into_iter().for_each(|job| job())).ok().map(drop)
    }

    /// The jobs in a lane, including those that are running.
    pub fn waiting(&self, lane: Lane) -> u64 {
        self.queues[lane as usize].1.len.load(SeqCst)
    }

    /// How long the lane's oldest job has been running.
    pub fn running_for(&self, lane: Lane) -> Duration {
        let began = self.queues[lane as usize].1.jobs.lock().front().and_then(|job| job.1);
        began.map_or(Duration::ZERO, |began| began.elapsed())
    }
}
