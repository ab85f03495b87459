//! A drive's queues. Each has a thread of its own, which starts with the first job.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use parking_lot::Mutex;

/// Work in one lane runs in order. Callers bound what they queue.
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
    /// Journal commits, labels and probes, which must not wait behind bulk writes.
    Urgent,
    /// Reads that time the drive.
    Race,
}

impl Lane {
    /// A job that queues another does so in a later lane.
    pub(super) const ALL: [Lane; 7] =
        [Lane::Read, Lane::Scan, Lane::Write, Lane::Sync, Lane::Reserve, Lane::Urgent, Lane::Race];

    pub(super) fn only_reads(self) -> bool {
        matches!(self, Lane::Read | Lane::Scan | Lane::Race)
    }
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    sender: OnceLock<Option<Sender<Job>>>,
    waiting: AtomicU64,
    /// When the job that is running began.
    began: Mutex<Option<Instant>>,
}

pub(super) struct Lanes {
    /// `None` runs every job on the thread that queues it.
    thread_name: Option<String>,
    queues: [Arc<Queue>; Lane::ALL.len()],
}

impl Lanes {
    pub fn new(thread_name: Option<String>) -> Self {
        Lanes { thread_name, queues: Default::default() }
    }

    /// Runs `work` in its turn. It no longer counts as waiting when `deliver` gets its result.
    pub fn push<T>(
        &self,
        lane: Lane,
        work: impl FnOnce() -> T + Send + 'static,
        deliver: impl FnOnce(T) + Send + 'static,
    ) {
        let queue = &self.queues[lane as usize];
        queue.waiting.fetch_add(1, SeqCst);
        let own = queue.clone();
        let job = move || {
            *own.began.lock() = Some(Instant::now());
            let result = work();
            *own.began.lock() = None;
            own.waiting.fetch_sub(1, SeqCst);
            deliver(result);
        };
        match queue.sender.get_or_init(|| self.spawn_worker()) {
            Some(sender) => sender.send(Box::new(job)).expect("a worker outlives its queue"),
            None => job(),
        }
    }

    fn spawn_worker(&self) -> Option<Sender<Job>> {
        let thread = std::thread::Builder::new().name(self.thread_name.clone()?);
        let (sender, jobs) = crossbeam_channel::unbounded::<Job>();
        thread.spawn(move || jobs.into_iter().for_each(|job| job())).ok()?;
        Some(sender)
    }

    /// The jobs in a lane, including the one that is running.
    pub fn waiting(&self, lane: Lane) -> u64 {
        self.queues[lane as usize].waiting.load(SeqCst)
    }

    /// How long the lane's present job has been running.
    pub fn running_for(&self, lane: Lane) -> Duration {
        self.queues[lane as usize].began.lock().map_or(Duration::ZERO, |began| began.elapsed())
    }
}
