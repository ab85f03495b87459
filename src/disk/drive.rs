//! A disk in service: its queues, its time limit, its condition and its free space.
//!
//! No caller ever blocks inside a disk. Work runs on the drive's own threads and callers wait on a
//! [`Ticket`], so a disk that hangs costs one timeout. A drive's condition only worsens: a disk
//! that comes back gets a new drive.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::{Disk, DiskId, FileName, Folder, Space};
use crate::report::DiskCondition;

/// A disk that reports this many I/O errors on reads is no longer trusted with writes.
const READ_ERROR_LIMIT: u64 = 64;
/// How long a disk that ran out of space counts as full, unless its filesystem gains some.
const REFUSAL_MEMORY: Duration = Duration::from_secs(60);

/// Work in one lane runs in order. Callers bound what they queue.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Read,
    Write,
    /// Journal commits, labels and probes, which must not wait behind bulk writes.
    Urgent,
}

impl Lane {
    pub(super) const ALL: [Lane; 3] = [Lane::Read, Lane::Write, Lane::Urgent];
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    sender: OnceLock<Option<Sender<Job>>>,
    waiting: AtomicU64,
    last_progress: Mutex<Option<Instant>>,
}

/// What all the drives of an array share.
pub(super) struct Context {
    pub timeout: Duration,
    pub threaded: bool,
    /// Rises whenever a drive comes, goes or changes its condition.
    pub changes: AtomicU64,
}

pub struct Drive {
    pub id: DiskId,
    pub path: PathBuf,
    pub domain: Option<String>,
    disk: Arc<dyn Disk>,
    context: Arc<Context>,
    queues: [Queue; 3],
    condition: Mutex<DiskCondition>,
    read_errors: AtomicU64,
    /// This disk's share of its filesystem, as of the last probe and our writes since.
    space: Mutex<Space>,
    sharers: AtomicU64,
    /// All that was ever written. Changed with `space` locked.
    pub(super) consumed_bytes: AtomicU64,
    /// When it last refused a write for lack of space, and what its filesystem then called free.
    refusal: Mutex<Option<(Instant, u64)>>,
    /// Space that files being written are still going to take.
    pub(super) promised_bytes: AtomicU64,
}

impl Drive {
    pub(super) fn new(
        id: DiskId,
        path: PathBuf,
        domain: Option<String>,
        disk: Arc<dyn Disk>,
        context: Arc<Context>,
    ) -> Arc<Self> {
        Arc::new(Drive {
            id,
            path,
            domain,
            disk,
            context,
            queues: Default::default(),
            condition: Mutex::new(DiskCondition::Online),
            read_errors: AtomicU64::new(0),
            space: Mutex::default(),
            sharers: AtomicU64::new(1),
            consumed_bytes: AtomicU64::new(0),
            refusal: Mutex::default(),
            promised_bytes: AtomicU64::new(0),
        })
    }

    pub fn condition(&self) -> DiskCondition {
        *self.condition.lock()
    }

    pub fn is_writable(&self) -> bool {
        self.condition() == DiskCondition::Online
    }

    pub fn is_readable(&self) -> bool {
        matches!(self.condition(), DiskCondition::Online | DiskCondition::Failed)
    }

    pub(super) fn is_idle(&self) -> bool {
        Lane::ALL.iter().all(|lane| !self.has_work(*lane))
    }

    pub(super) fn has_work(&self, lane: Lane) -> bool {
        self.queues[lane as usize].waiting.load(SeqCst) > 0
    }

    pub(super) fn unlock(&self) {
        if self.condition() != DiskCondition::Unresponsive {
            self.disk.unlock();
        }
    }

    pub(super) fn worsen(&self, to: DiskCondition, cause: &dyn std::fmt::Display) {
        let mut condition = self.condition.lock();
        if *condition != to && matches!(*condition, DiskCondition::Online | DiskCondition::Failed) {
            *condition = to;
            self.context.changes.fetch_add(1, SeqCst);
            log::warn!("disk {:?} is {}: {cause}", self.path, format!("{to:?}").to_lowercase());
        }
    }

    pub fn free_bytes(&self) -> u64 {
        self.space.lock().free_bytes.saturating_sub(self.promised_bytes.load(SeqCst))
    }

    pub fn total_bytes(&self) -> u64 {
        self.space.lock().total_bytes
    }

    /// Drives with the same number share a filesystem.
    pub fn device(&self) -> u64 {
        self.space.lock().device
    }

    /// How many drives are on this one's filesystem, itself included.
    pub fn sharers(&self) -> u64 {
        self.sharers.load(SeqCst)
    }

    /// `whole` was measured after `consumed_bytes` had been written.
    pub(super) fn set_space(&self, whole: Space, sharers: u64, consumed_bytes: u64) {
        // A quota can refuse what the filesystem says is free.
        let still_refuses = |(at, free_bytes): (Instant, u64)| {
            at.elapsed() < REFUSAL_MEMORY && whole.free_bytes <= free_bytes
        };
        let free_bytes =
            if self.refusal.lock().is_some_and(still_refuses) { 0 } else { whole.free_bytes };
        let (total_bytes, free_bytes) = (whole.total_bytes / sharers, free_bytes / sharers);
        let mut space = self.space.lock();
        let free_bytes =
            free_bytes.saturating_sub(self.consumed_bytes.load(SeqCst) - consumed_bytes);
        *space = Space { total_bytes, free_bytes, ..whole };
        self.sharers.store(sharers, SeqCst);
    }

    pub(super) fn consume_space(&self, bytes: u64) {
        let mut space = self.space.lock();
        space.free_bytes = space.free_bytes.saturating_sub(bytes);
        self.consumed_bytes.fetch_add(bytes, SeqCst);
    }

    pub fn read_cached(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> bool {
        self.is_readable() && self.disk.read_cached(name, offset, buffer)
    }

    /// Whether hints are still worth queueing.
    pub fn has_short_queue(&self) -> bool {
        self.queues[Lane::Read as usize].waiting.load(SeqCst) < 64
    }

    /// Queues `work`, which changes the disk unless it is in the read lane.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.enqueue(lane, move |drive| {
            let allowed =
                if lane == Lane::Read { drive.is_readable() } else { drive.is_writable() };
            if !allowed {
                return Err(offline());
            }
            work(&*drive.disk).inspect_err(|error| drive.judge(lane, error))
        })
    }

    pub fn delete(self: &Arc<Self>, name: FileName) -> Ticket<()> {
        self.submit(Lane::Write, move |disk| match disk.delete(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => other,
        })
    }

    /// Deletes every file of ours, the label last.
    pub fn erase(self: &Arc<Self>) -> Ticket<()> {
        self.submit(Lane::Write, |disk| {
            for folder in disk.buckets()?.into_iter().chain([Folder::Log]) {
                disk.list(folder)?.into_iter().try_for_each(|name| disk.delete(name))?;
            }
            disk.delete(FileName::Label)
        })
    }

    pub(super) fn probe(self: &Arc<Self>) -> Ticket<Space> {
        self.enqueue(Lane::Urgent, |drive| {
            drive.disk.probe().inspect_err(|error| drive.lose(error))
        })
    }

    /// Runs `work` in its turn, whatever the drive's condition.
    pub(super) fn enqueue<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&Drive) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let (reply, receiver) = crossbeam_channel::bounded(1);
        let (drive, queue) = (self.clone(), &self.queues[lane as usize]);
        queue.waiting.fetch_add(1, SeqCst);
        let job = move || {
            let result = work(&drive);
            let queue = &drive.queues[lane as usize];
            *queue.last_progress.lock() = Some(Instant::now());
            queue.waiting.fetch_sub(1, SeqCst);
            reply.send(result).ok();
        };
        match queue.sender.get_or_init(|| self.context.threaded.then(|| self.spawn_worker())?) {
            Some(sender) => sender.send(Box::new(job)).expect("a worker outlives its drive"),
            None => job(),
        }
        Ticket { drive: self.clone(), lane, receiver, issued: Instant::now() }
    }

    fn spawn_worker(&self) -> Option<Sender<Job>> {
        let (sender, jobs) = crossbeam_channel::unbounded::<Job>();
        let thread = std::thread::Builder::new().name(format!("disk-{}", self.id.0));
        thread.spawn(move || jobs.into_iter().for_each(|job| job())).ok()?;
        Some(sender)
    }

    fn lose(&self, error: &io::Error) {
        if !is_our_shortage(error) {
            self.worsen(DiskCondition::Missing, error);
        }
    }

    /// Decides what an error says about the disk as a whole.
    fn judge(&self, lane: Lane, error: &io::Error) {
        let space = match self.disk.probe() {
            Ok(space) => space,
            Err(error) => return self.lose(&error),
        };
        match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT) => {
                *self.refusal.lock() = Some((Instant::now(), space.free_bytes));
                self.space.lock().free_bytes = 0;
            }
            // One file is gone or short, or this process ran out of something.
            None | Some(libc::ENOENT) => {}
            _ if is_our_shortage(error) => {}
            _ if lane == Lane::Read && self.read_errors.fetch_add(1, SeqCst) < READ_ERROR_LIMIT => {
            }
            _ => self.worsen(DiskCondition::Failed, error),
        }
    }
}

fn is_our_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

pub(super) fn offline() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the disk is out of service")
}

/// The result of queued work. Dropping it lets the work go on unwatched.
pub struct Ticket<T> {
    drive: Arc<Drive>,
    lane: Lane,
    receiver: Receiver<io::Result<T>>,
    issued: Instant,
}

impl<T> Ticket<T> {
    /// Waits until `deadline` at most, and does not hold that against the drive.
    pub(super) fn abandon_at(self, deadline: Instant) {
        self.receiver.recv_deadline(deadline).ok();
    }

    /// Gives up, and takes the drive out of service, once its lane has stood still for too long.
    pub fn wait(self) -> io::Result<T> {
        let (drive, timeout) = (&self.drive, self.drive.context.timeout);
        let queue = &drive.queues[self.lane as usize];
        // Counting polls, not only time, keeps a suspended process from blaming its disks.
        let mut overdue_polls = 0;
        while drive.condition() != DiskCondition::Unresponsive {
            match self.receiver.recv_timeout((timeout / 8).min(Duration::from_millis(250))) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
            let since = queue.last_progress.lock().map_or(self.issued, |at| at.max(self.issued));
            overdue_polls = if since.elapsed() > timeout { overdue_polls + 1 } else { 0 };
            if overdue_polls > 1 {
                let cause = format!("no answer in {}", humantime::format_duration(timeout));
                drive.worsen(DiskCondition::Unresponsive, &cause);
                break;
            }
        }
        self.receiver.try_recv().unwrap_or_else(|_| Err(offline()))
    }
}
