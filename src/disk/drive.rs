//! A disk in service: its queues, its time limit and its condition.
//!
//! No caller ever blocks inside a disk. Work runs on the drive's own threads and callers wait on a
//! [`Ticket`], so a disk that hangs costs one timeout. A drive's condition only worsens: a disk
//! that comes back gets a new drive. A drive that is out of service keeps no descriptor open.

mod faults;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use super::ballast::{self, Ballast, Priority};
use super::fence::{Claim, Peers};
use super::gauge::Gauge;
use super::lanes::{Lane, Lanes};
use super::output::PendingSyncs;
use super::pulse::Pulse;
use super::{Disk, DiskId, FileName, Folder, Kind, Space, Ticket, is_full};
use crate::lock::{Mutex, rank};
use crate::report::DiskCondition;
use faults::Faults;

/// A desktop drive can spend minutes on one bad sector. It is expected back for this many timeouts.
const RETRY_TIMEOUTS: u32 = 6;
const LONGEST_WATCH_INTERVAL: Duration = Duration::from_millis(250);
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
    pub kind: Kind,
    pub gauge: Gauge,
    pub ballast: Ballast,
    pub pulse: Pulse,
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
        let kind = disk.kind();
        Arc::new(Drive {
            kind,
            id,
            path,
            domain,
            gauge: Gauge::default(),
            ballast: Ballast::default(),
            pulse: Pulse::default(),
            pending_syncs: PendingSyncs::default(),
            disk,
            lanes: Lanes::new(context.threaded.then(|| format!("disk-{}", id.0)), kind),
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

    pub fn condition(&self) -> DiskCondition {
        *self.condition.lock()
    }

    pub fn is_writable(&self) -> bool {
        self.condition() == DiskCondition::Online
    }

    pub fn is_readable(&self) -> bool {
        matches!(self.condition(), DiskCondition::Online | DiskCondition::Failed)
    }

    /// The latest drive of the same disk, unless that is this one.
    pub(super) fn successor(&self) -> Option<&Arc<Drive>> {
        std::iter::successors(self.successor.get(), |drive| drive.successor.get()).last()
    }

    pub(super) fn hand_over_to(&self, successor: Arc<Drive>) {
        self.successor.get_or_init(|| successor);
    }

    /// Takes over the errors and the hangs of the disk's last drive.
    pub(super) fn inherit_faults(&self, predecessor: &Drive) {
        let faults = predecessor.faults.lock().pass_on();
        if faults.has_failed() {
            self.worsen(DiskCondition::Failed, &"it failed before it answered again");
        }
        *self.faults.lock() = faults;
    }

    /// Whether it stays out of service until the next mount, even if it answers.
    pub fn has_hung_too_often(&self) -> bool {
        self.faults.lock().has_hung_too_often()
    }

    /// Whether it hung so recently that it may only be trying a bad sector again and again.
    pub fn may_be_retrying(&self) -> bool {
        let (faults, patience) = (self.faults.lock(), self.context.timeout * RETRY_TIMEOUTS);
        !faults.has_hung_too_often() && faults.hung_at().is_some_and(|at| at.elapsed() < patience)
    }

    /// How often the disk has hung since the last call.
    pub fn take_unrecorded_hangs(&self) -> u64 {
        self.faults.lock().take_unrecorded_hangs()
    }

    /// Whether it went missing because its directory was renamed.
    pub fn has_moved(&self) -> bool {
        self.has_moved.load(SeqCst)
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

    pub fn is_bucket(&self) -> bool {
        self.kind == Kind::Bucket
    }

    /// How often `look_for_hang` should be called while a job is waited for.
    pub(super) fn watch_interval(&self) -> Duration {
        LONGEST_WATCH_INTERVAL.min(self.context.timeout / 8)
    }

    /// Takes the drive out of service, and returns true, if one of its jobs has run for longer than
    /// a disk is given. A bucket's job may take any number of requests, and each of those has its
    /// own time limit.
    pub(super) fn look_for_hang(&self) -> bool {
        let timeout = self.context.timeout;
        let is_overdue =
            !self.is_bucket() && Lane::ALL.iter().any(|lane| self.running_for(*lane) > timeout);
        let hangs = self.faults.lock().confirm_hang(is_overdue, self.watch_interval());
        if hangs {
            let cause = format!("no answer in {}", humantime::format_duration(timeout));
            self.worsen(DiskCondition::Unresponsive, &cause);
        }
        hangs
    }

    /// How long one small read from the medium takes. It does not count as work.
    pub(super) fn time_read(self: &Arc<Self>) -> Ticket<Duration> {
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

    pub(super) fn worsen(&self, to: DiskCondition, cause: &dyn std::fmt::Display) {
        let mut condition = self.condition.lock();
        if to == DiskCondition::Failed {
            // A drive that hung keeps that condition, but its disk comes back as failed.
            self.faults.lock().note_failure();
        }
        if *condition != to && matches!(*condition, DiskCondition::Online | DiskCondition::Failed) {
            if to == DiskCondition::Unresponsive {
                self.faults.lock().note_hang();
            }
            *condition = to;
            drop(condition);
            self.context.changes.fetch_add(1, SeqCst);
            log::warn!("disk {:?} is {}: {cause}", self.path, format!("{to:?}").to_lowercase());
            self.release();
        }
    }

    pub fn read_cached(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> usize {
        if self.is_readable() { self.disk.read_cached(name, offset, buffer) } else { 0 }
    }

    /// Has the disk start on bytes that will soon be read, unless it has too much to do.
    pub fn prefetch(self: &Arc<Self>, name: FileName, bytes: std::ops::Range<u64>) {
        if self.lanes.waiting(Lane::Scan) < HINT_LIMIT {
            self.disk.expect(name, bytes.clone());
            let (drive, was_prompt) = (self.clone(), self.pulse.is_prompt());
            self.submit(Lane::Scan, move |disk| {
                // If it has fallen behind since, the reader goes around it.
                if drive.pulse.is_prompt() || !was_prompt {
                    disk.prefetch(name, bytes);
                }
                Ok(())
            });
        }
    }

    /// Makes the reads that follow in the scan lane come from the medium.
    pub fn uncache(self: &Arc<Self>, name: FileName) {
        if self.is_bucket() {
            // Its scan lane keeps no order, and forgetting does not block.
            return self.disk.uncache(name);
        }
        self.submit(Lane::Scan, move |disk| {
            disk.uncache(name);
            Ok(())
        });
    }

    /// Queues `work`, which changes the disk unless its lane is one that only reads.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.enqueue(lane, move |drive| drive.run(lane, work))
    }

    /// Queues `work` on one file. If it fails through that file's fault, `blame` is called, however
    /// late that is and whether or not anyone still waits.
    pub fn submit_blaming<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
        blame: impl FnOnce() + Send + 'static,
    ) -> Ticket<T> {
        self.enqueue(lane, move |drive| drive.run_blaming(lane, work, blame))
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
        self.pulse.note(lane, began);
        result.inspect_err(|error| self.judge(lane, error, blame))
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
    pub fn barrier(self: &Arc<Self>, lane: Lane) -> Ticket<()> {
        self.push(lane, true, |_| Ok(()))
    }

    fn deletion_lane(&self) -> Lane {
        if self.is_bucket() { Lane::Delete } else { Lane::Write }
    }

    /// Makes the deletions that are now queued durable.
    pub(super) fn sync_deletions(self: &Arc<Self>) -> Ticket<()> {
        let lane = self.deletion_lane();
        self.push(lane, true, move |drive| {
            if drive.is_bucket() {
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
    pub(super) fn weigh_ballast(self: &Arc<Self>) {
        self.enqueue(Lane::Urgent, |drive| {
            drive.ballast.weigh(&*drive.disk);
            Ok(())
        });
    }

    /// Whether `restore_ballast` has anything to try.
    pub fn wants_ballast_changed(&self) -> bool {
        if self.gauge.is_refusing() { self.ballast.has_excess() } else { !self.ballast.is_whole() }
    }

    /// Brings the ballast to its wanted size. A disk that is known to be full only sheds excess.
    pub fn restore_ballast(self: &Arc<Self>) -> Ticket<()> {
        let priority = if self.gauge.is_refusing() { Priority::Metadata } else { Priority::Growth };
        self.enqueue(Lane::Reserve, move |drive| {
            drive.run(Lane::Reserve, |disk| drive.ballast.restore(disk, &drive.gauge, priority))
        })
    }

    /// Writes `claim` in the owner file. From then on, another claim there ends the writes to it.
    pub(super) fn claim(self: &Arc<Self>, claim: Claim, peers: Peers) -> Ticket<()> {
        self.enqueue(Lane::Urgent, move |drive| {
            let write =
                |disk: &dyn Disk| drive.drawing(Priority::Metadata, || claim.write(disk, peers));
            let written = drive.run(Lane::Urgent, write);
            let left =
                if written.is_ok() { Some(claim.clone()) } else { Claim::read(&*drive.disk) };
            match (&left, &written) {
                (Some(found), _) if claim.yields_to(found, peers) => {
                    drive.context.yield_to(found, &drive.path)
                }
                // A directory that is too full for a claim still has its lock.
                (_, Err(error)) if drive.is_bucket() => drive.worsen(DiskCondition::Missing, error),
                _ => {}
            }
            drive.claim.set((claim, left)).ok();
            written
        })
    }

    /// Whether this mount's claim was written here, so that the disk counts towards its quorum.
    pub(super) fn is_claimed(&self) -> bool {
        self.claim.get().is_some_and(|(claim, left)| left.as_ref() == Some(claim))
    }

    /// Fails if another mount has claimed the disk. The caller is one of the drive's threads.
    pub(super) fn check_owner(&self) -> io::Result<()> {
        let Some((claim, left)) = self.claim.get() else { return Ok(()) };
        match Claim::read(&*self.disk) {
            Some(found) if Some(&found) == left.as_ref() => {}
            // A mount that had seen this one's claim would have a higher generation. So this disk
            // alone has gone back in time, and the others can go on.
            Some(found) if found.generation < claim.generation => {
                self.worsen(DiskCondition::Failed, &"the claim of an earlier mount is back on it");
                return Err(offline());
            }
            Some(found) => self.context.yield_to(&found, &self.path),
            // A bucket that has stopped answering may hold another mount's claim by now.
            None if self.is_bucket() => _ = self.disk.probe().inspect_err(|it| self.lose(it))?,
            None => {}
        }
        if self.context.usurper.get().is_some() { Err(offline()) } else { Ok(()) }
    }

    pub fn delete(self: &Arc<Self>, name: FileName) -> Ticket<()> {
        let drive = self.clone();
        self.submit(self.deletion_lane(), move |disk| {
            drive.check_owner()?;
            delete_if_present(disk, name)
        })
    }

    /// Deletes every file of ours, the label last.
    pub fn erase(self: &Arc<Self>) -> Ticket<()> {
        self.ballast.want(ballast::Holding::default());
        let drive = self.clone();
        self.submit(Lane::Reserve, move |disk| {
            drive.check_owner()?;
            for folder in disk.shard_folders()?.into_iter().chain([Folder::Log]) {
                disk.list(folder)?
                    .into_iter()
                    .try_for_each(|name| delete_if_present(disk, name))?;
            }
            let ballast = (0..ballast::PIECES as u8).map(FileName::Ballast);
            ballast.chain([FileName::Owner]).try_for_each(|name| delete_if_present(disk, name))?;
            disk.delete(FileName::Label)
        })
    }

    pub(super) fn probe(self: &Arc<Self>) -> Ticket<Space> {
        self.enqueue(Lane::Urgent, |drive| {
            let space = drive.disk.probe().inspect_err(|error| drive.lose(error))?;
            // Reading the file each time would wake an idle drive once its page had been evicted.
            let stamp = drive.disk.stamp(FileName::Owner);
            if std::mem::replace(&mut *drive.owner_stamp.lock(), stamp) != stamp || stamp.is_none()
            {
                // A mount that has been overtaken still reads, and still shows its disks.
                drive.check_owner().ok();
            }
            Ok(space)
        })
    }

    /// Runs `work` in its turn, whatever the drive's condition.
    pub(super) fn enqueue<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&Arc<Drive>) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.push(lane, false, work)
    }

    fn push<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        is_barrier: bool,
        work: impl FnOnce(&Arc<Drive>) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let ((reply, ticket), drive) = (Ticket::new(self), self.clone());
        let deliver = move |result| drop(reply.send(result));
        self.lanes.push(lane, is_barrier, move || work(&drive), deliver);
        ticket
    }

    fn lose(&self, error: &io::Error) {
        if !is_our_shortage(error) {
            self.has_moved.fetch_or(self.disk.has_moved(), SeqCst);
            self.worsen(DiskCondition::Missing, error);
        }
    }

    /// Decides what an error says about the disk as a whole, and calls `blame` unless the disk is
    /// gone or this process ran out of something.
    fn judge(&self, lane: Lane, error: &io::Error, blame: impl FnOnce()) {
        self.disk.doubt();
        let space = match self.disk.probe() {
            Ok(space) => space,
            Err(error) => return self.lose(&error),
        };
        if is_our_shortage(error) {
            return;
        }
        if error.kind() != ErrorKind::NotConnected {
            blame();
        }
        let has_failed = match error.raw_os_error() {
            _ if is_full(error) => return self.gauge.note_refusal(space.free_bytes),
            // One file is gone, short or garbled.
            None | Some(libc::ENOENT) => false,
            _ => !lane.only_reads() || self.faults.lock().note_read_error(),
        };
        if has_failed {
            self.worsen(DiskCondition::Failed, error);
        }
    }
}

fn delete_if_present(disk: &dyn Disk, name: FileName) -> io::Result<()> {
    match disk.delete(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

fn is_our_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

pub(super) fn offline() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the disk is out of service")
}
