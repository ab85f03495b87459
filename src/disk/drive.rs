//! A disk in service: its queues, its time limit and its condition.
//!
//! No caller ever blocks inside a disk. Work runs on the drive's own threads and callers wait on a
//! [`Completion`], so a disk that hangs costs one timeout. A drive's condition only worsens: a disk
//! that comes back gets a new drive. A drive that is out of service keeps no descriptor open.

mod condition;
mod faults;
mod offline;
mod owner;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use super::ballast::{self, Ballast, Priority};
use super::fence::Claim;
use super::lanes::{Lane, Lanes};
use super::latency::LatencyMonitor;
use super::space::SpaceTracker;
use super::writer::PendingSyncs;
use super::{Capabilities, Completion, Disk, DiskId, FileName, Folder, Logs, Shards, is_full};
use crate::lock::{Mutex, rank};
use crate::report::DiskCondition;
use faults::Faults;

/// Hints are dropped while this many jobs wait in their lane.
const HINT_LIMIT: u64 = 256;

/// What all the drives of an array share.
pub(super) struct Context {
    pub timeout: Duration,
    pub threaded: bool,
    /// Rises whenever a drive comes, goes or changes its condition.
    pub changes: AtomicU64,
    /// Rises whenever work starts or stops steering around a drive.
    pub detours: AtomicU64,
    /// The host of the mount that has taken the disks over, if one has.
    pub usurper: OnceLock<String>,
}

impl Context {
    /// Ends this mount's writes, because another has left `claim` on the disk at `path`.
    pub fn yield_to(&self, claim: &Claim, path: &Path) {
        if self.usurper.set(claim.host.clone()).is_ok() {
            log::error!("a mount on {} has taken over {path:?}", claim.host);
            self.changes.fetch_add(1, SeqCst);
        }
    }
}

pub struct Drive {
    pub id: DiskId,
    pub path: PathBuf,
    pub domain: Option<String>,
    pub can: Capabilities,
    pub space: SpaceTracker,
    pub ballast: Ballast,
    pub latency: LatencyMonitor,
    pub(super) pending_syncs: PendingSyncs,
    disk: Arc<dyn Disk>,
    context: Arc<Context>,
    lanes: Lanes,
    condition: Mutex<DiskCondition, rank::DriveCondition>,
    faults: Mutex<Faults>,
    /// This mount's claim, and what the owner file held once it had tried to write that. Unset if
    /// it only reads.
    claim: OnceLock<(Claim, Option<Claim>)>,
    /// When the owner file had last changed, as of the last probe.
    owner_stamp: Mutex<Option<SystemTime>>,
    /// False once its filesystem has been unable to set room aside.
    reserves: AtomicBool,
    has_moved: AtomicBool,
    /// The drive that its disk got when it came back.
    successor: OnceLock<Arc<Drive>>,
}

impl Drive {
    pub(super) fn new(
        id: DiskId,
        path: PathBuf,
        domain: Option<String>,
        disk: Arc<dyn Disk>,
        context: Arc<Context>,
    ) -> Arc<Self> {
        let can = disk.capabilities();
        Arc::new(Drive {
            can,
            id,
            path,
            domain,
            space: SpaceTracker::default(),
            ballast: Ballast::default(),
            latency: LatencyMonitor::default(),
            pending_syncs: PendingSyncs::default(),
            disk,
            lanes: Lanes::new(context.threaded.then(|| format!("disk-{}", id.0)), can.latency),
            context,
            condition: Mutex::new(DiskCondition::Online),
            faults: Mutex::default(),
            claim: OnceLock::new(),
            owner_stamp: Mutex::default(),
            reserves: AtomicBool::new(true),
            has_moved: AtomicBool::new(false),
            successor: OnceLock::new(),
        })
    }

    /// The latest drive of the same disk, unless that is this one.
    pub(super) fn successor(&self) -> Option<&Arc<Drive>> {
        std::iter::successors(self.successor.get(), |drive| drive.successor.get()).last()
    }

    pub(super) fn hand_over_to(&self, successor: Arc<Drive>) {
        self.successor.get_or_init(|| successor);
    }

    /// Whether the room for a shard can be set aside before its bytes are accepted.
    pub fn reserves(&self) -> bool {
        self.reserves.load(SeqCst)
    }

    pub(super) fn note_unable_to_reserve(&self) {
        if self.reserves.swap(false, SeqCst) {
            log::info!("{:?} cannot set room aside, so writes wait for it more often", self.path);
        }
    }

    pub(super) fn is_threaded(&self) -> bool {
        self.context.threaded
    }

    pub(super) fn is_idle(&self) -> bool {
        Lane::ALL.iter().all(|lane| !self.has_work(*lane))
    }

    pub(super) fn has_work(&self, lane: Lane) -> bool {
        self.queued(lane) > 0
    }

    pub(super) fn queued(&self, lane: Lane) -> u64 {
        self.lanes.waiting(lane)
    }

    pub(super) fn running_for(&self, lane: Lane) -> Duration {
        self.lanes.running_for(lane)
    }

    /// How long one small read from the medium takes. It does not count as work.
    pub(super) fn time_read(self: &Arc<Self>) -> Completion<Duration> {
        self.enqueue(Lane::Race, |drive| {
            let began = Instant::now();
            drive.disk.touch().map(|()| began.elapsed())
        })
    }

    /// Closes the disk's descriptors. Closing can block, so only a disk that works is waited for.
    pub(super) fn release(&self) {
        if self.is_writable() || !self.context.threaded {
            return self.disk.release();
        }
        let disk = self.disk.clone();
        std::thread::Builder::new().name("disk-release".into()).spawn(move || disk.release()).ok();
    }

    pub fn read_cached(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> usize {
        if self.is_readable() { self.disk.read_cached(name, offset, buffer) } else { 0 }
    }

    /// Has the disk start on bytes that will soon be read, unless it has too much to do.
    pub fn prefetch(self: &Arc<Self>, name: FileName, bytes: std::ops::Range<u64>) {
        if self.lanes.waiting(Lane::Scan) < HINT_LIMIT {
            self.disk.expect(name, bytes.clone());
            let (drive, was_prompt) = (self.clone(), self.latency.is_prompt());
            self.submit(Lane::Scan, move |disk| {
                // If it has fallen behind since, the reader goes around it.
                if drive.latency.is_prompt() || !was_prompt {
                    disk.prefetch(name, bytes);
                }
                Ok(())
            });
        }
    }

    /// Makes the reads that follow in the scan lane come from the medium.
    pub fn uncache(self: &Arc<Self>, name: FileName) {
        if self.can.is_remote() {
            // Its scan lane keeps no order, and forgetting does not block.
            return self.disk.uncache(name);
        }
        self.submit(Lane::Scan, move |disk| {
            disk.uncache(name);
            Ok(())
        });
    }

    /// Queues `work`, which changes the disk unless its lane is one that only reads.
    pub(super) fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        self.enqueue(lane, move |drive| drive.run(lane, work))
    }

    pub fn with_logs<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Logs) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        self.submit(lane, |disk| work(disk))
    }

    pub fn with_shards<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Shards) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        self.submit(lane, |disk| work(disk))
    }

    /// Queues `work` on one shard. If it fails through that file's fault, `blame` is called, however
    /// late that is and whether or not anyone still waits.
    pub fn with_shard_blaming<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Shards) -> io::Result<T> + Send + 'static,
        blame: impl FnOnce() + Send + 'static,
    ) -> Completion<T> {
        self.enqueue(lane, move |drive| drive.run_blaming(lane, |disk| work(disk), blame))
    }

    /// Runs `work` now, if the drive's condition allows it. The caller is the thread of `lane`.
    pub(super) fn run<T>(
        &self,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T>,
    ) -> io::Result<T> {
        self.run_blaming(lane, work, || {})
    }

    fn run_blaming<T>(
        &self,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T>,
        blame: impl FnOnce(),
    ) -> io::Result<T> {
        let allowed = match lane.only_reads() {
            true => self.is_readable(),
            false => self.is_writable() && self.context.usurper.get().is_none(),
        };
        if !allowed {
            return Err(offline());
        }
        let began = Instant::now();
        let result = work(&*self.disk);
        self.latency.note(lane, began);
        result.inspect_err(|error| self.classify_error(lane, error, blame))
    }

    /// Runs `work` again for as long as the disk is full and `priority` has ballast to take.
    pub(super) fn drawing<T>(
        &self,
        priority: Priority,
        mut work: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match work() {
                Err(error) if is_full(&error) && self.ballast.draw(&*self.disk, priority) => {}
                result => return result,
            }
        }
    }

    /// Answers once all that is now queued in `lane` has been done.
    pub fn barrier(self: &Arc<Self>, lane: Lane) -> Completion<()> {
        self.push(lane, true, |_| Ok(()))
    }

    /// Holds later writes back until the syncs that are now queued are done. A sync would otherwise
    /// have to write them out too.
    pub fn hold_writes_for_syncs(self: &Arc<Self>) {
        self.enqueue(Lane::Write, |drive| drive.barrier(Lane::Sync).wait());
    }

    fn deletion_lane(&self) -> Lane {
        if self.can.is_remote() { Lane::Delete } else { Lane::Write }
    }

    /// Makes the deletions that are now queued durable.
    pub(super) fn sync_deletions(self: &Arc<Self>) -> Completion<()> {
        let lane = self.deletion_lane();
        self.push(lane, true, move |drive| {
            if !drive.can.locks {
                drive.check_owner()?;
            }
            drive.run(lane, |disk| disk.sync_deletions())
        })
    }

    /// Makes the next probe look at the disk itself, and at whether it is still full.
    pub(super) fn doubt(&self) {
        self.disk.doubt();
        self.disk.expect_room();
    }

    /// Reads how much ballast the disk holds. The probe that follows in the same lane waits for it.
    pub(super) fn read_ballast_sizes(self: &Arc<Self>) {
        self.enqueue(Lane::Urgent, |drive| {
            drive.ballast.read_sizes(&*drive.disk);
            Ok(())
        });
    }

    /// Whether `restore_ballast` has anything to try.
    pub fn wants_ballast_changed(&self) -> bool {
        if self.space.is_refusing() { self.ballast.has_excess() } else { !self.ballast.is_whole() }
    }

    /// Brings the ballast to its wanted size. A disk that is known to be full only sheds excess.
    pub fn restore_ballast(self: &Arc<Self>) -> Completion<()> {
        let priority = if self.space.is_refusing() { Priority::Metadata } else { Priority::Growth };
        self.enqueue(Lane::Reserve, move |drive| {
            drive.run(Lane::Reserve, |disk| drive.ballast.restore(disk, &drive.space, priority))
        })
    }

    pub fn delete(self: &Arc<Self>, name: FileName) -> Completion<()> {
        let drive = self.clone();
        self.submit(self.deletion_lane(), move |disk| {
            drive.check_owner()?;
            delete_if_present(disk, name)
        })
    }

    /// Gives back the room that was set aside past the end of a file, if the file exists.
    pub fn trim(self: &Arc<Self>, name: FileName) -> Completion<()> {
        let drive = self.clone();
        self.submit(Lane::Reserve, move |disk| {
            drive.check_owner()?;
            disk.len(name).map_or(Ok(()), |len| disk.hold(name, len))
        })
    }

    /// Deletes every file of ours, the label last.
    pub fn erase(self: &Arc<Self>) -> Completion<()> {
        self.ballast.want(ballast::BallastSize::default());
        let drive = self.clone();
        self.submit(Lane::Reserve, move |disk| {
            drive.check_owner()?;
            for folder in disk.shard_folders()?.into_iter().chain([Folder::Log]) {
                disk.list(folder)?
                    .into_iter()
                    .try_for_each(|name| delete_if_present(disk, name))?;
            }
            let ballast = (0..ballast::FILES as u8).map(FileName::Ballast);
            ballast.chain([FileName::Owner]).try_for_each(|name| delete_if_present(disk, name))?;
            disk.delete(FileName::Label)
        })
    }

    /// Runs `work` in its turn, whatever the drive's condition.
    pub(super) fn enqueue<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&Arc<Drive>) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        self.push(lane, false, work)
    }

    fn push<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        is_barrier: bool,
        work: impl FnOnce(&Arc<Drive>) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        let ((reply, completion), drive) = (Completion::new(self), self.clone());
        let deliver = move |result| drop(reply.send(result));
        self.lanes.push(lane, is_barrier, move || work(&drive), deliver);
        completion
    }
}

fn delete_if_present(disk: &dyn Disk, name: FileName) -> io::Result<()> {
    match disk.delete(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

pub(super) fn offline() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the disk is out of service")
}
