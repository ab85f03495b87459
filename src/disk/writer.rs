//! A file being written through a drive's queues.
//!
//! Writes do not wait. The first failure of a write or a sync drops the file, and every later sync
//! fails, so a failed fsync is never retried into a success. The files that wait for a sync on one
//! drive are synced together, so that they share the flushes of its filesystem.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crossbeam_channel::Sender;

use super::{Buffer, Completion, Disk, DiskFile, Drive, FileName, Lane, Priority, is_full};
use crate::lock::{Mutex, rank};

/// The most files of one drive that are synced at once, each on a thread of its own.
const SYNCS_AT_ONCE: usize = 8;

enum Stage {
    /// The file is made when it is first used, unless it already holds `existing_bytes`.
    Unopened {
        existing_bytes: u64,
    },
    Open(Arc<dyn DiskFile>),
    /// With the errno that broke it, if the disk was full.
    Broken(Option<i32>),
}

/// Whether a file's room has been set aside, from the worst case to the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reservation {
    Failed,
    Pending,
    /// The file exists, and its filesystem makes no promise.
    Unsupported,
    Held,
}

struct Shared {
    name: FileName,
    /// The file's size once it is complete.
    end: u64,
    priority: Priority,
    stage: Mutex<Stage, rank::OpenFile>,
    reservation: Mutex<Reservation>,
    promised_bytes: AtomicU64,
}

impl Shared {
    fn file(&self, drive: &Drive, disk: &dyn Disk) -> io::Result<Arc<dyn DiskFile>> {
        let mut stage = self.stage.lock();
        let file = match &*stage {
            Stage::Open(file) => return Ok(file.clone()),
            Stage::Unopened { existing_bytes: 0 } => {
                drive.check_owner()?;
                drive.drawing(self.priority, || disk.create(self.name))?
            }
            Stage::Unopened { existing_bytes } if disk.len(self.name)? == *existing_bytes => {
                disk.reopen(self.name)?
            }
            Stage::Broken(Some(errno)) => return Err(io::Error::from_raw_os_error(*errno)),
            _ => return Err(io::Error::other("an earlier write to the file was lost")),
        };
        if !drive.can.appends {
            // It needs the size before the first write, which may overtake `reserve`.
            file.reserve(self.end)?;
        }
        *stage = Stage::Open(file.clone());
        Ok(file)
    }

    /// Runs `work` on the file, which is broken for good if that fails.
    fn with_file<T>(
        &self,
        drive: &Drive,
        lane: Lane,
        work: impl FnOnce(&dyn DiskFile) -> io::Result<T>,
    ) -> io::Result<T> {
        let result = drive.run(lane, |disk| work(&*self.file(drive, disk)?));
        result.inspect_err(|error| {
            let errno = error.raw_os_error().filter(|_| is_full(error));
            let _closing = std::mem::replace(&mut *self.stage.lock(), Stage::Broken(errno));
        })
    }

    fn sync(&self, drive: &Drive, lane: Lane) -> io::Result<()> {
        let synced = self.with_file(drive, lane, |file| file.sync());
        if synced.as_ref().is_err_and(is_full) {
            // This file is lost, but whoever tries again with another then finds room.
            drive.run(lane, |disk| Ok(drive.ballast.draw(disk, self.priority))).ok();
        }
        // Conditional writes refuse the commit of a mount that has been overtaken, which saves asking.
        match drive.can.locks {
            true => synced.and_then(|()| drive.check_owner()),
            false => synced.inspect_err(|_| drop(drive.check_owner())),
        }
    }

    /// Ends up to `bytes` of the promise. They count as used if `is_taken`.
    fn redeem(&self, drive: &Drive, bytes: u64, is_taken: bool) {
        let left = self.promised_bytes.update(SeqCst, SeqCst, |left| left.saturating_sub(bytes));
        let bytes = bytes.min(left);
        drive.space.redeem(bytes, if is_taken { bytes } else { 0 });
    }
}

type PendingSync = (Arc<Shared>, Sender<io::Result<()>>);

/// The files of one drive whose writes are done, and which wait for its sync lane.
#[derive(Default)]
pub(super) struct PendingSyncs(Mutex<Vec<PendingSync>>);

impl PendingSyncs {
    /// Syncs the oldest files. Once their data is on its way, one journal commit of the filesystem
    /// covers them all, and calls that arrive together wait for the same commit.
    fn sync_some(&self, drive: &Drive) {
        let mut files: Vec<PendingSync> = Vec::new();
        while files.len() < SYNCS_AT_ONCE {
            let mut pending = self.0.lock();
            if pending.is_empty() {
                break;
            }
            let file = pending.remove(0);
            drop(pending);
            // A failure breaks the file, so its sync reports it.
            file.0.with_file(drive, Lane::Sync, |file| file.write_out()).ok();
            files.push(file);
        }
        // Two syncs of one file must not race, since only one of them would be told of an error.
        let sync = |same: &[PendingSync]| {
            let mut result = same[0].0.sync(drive, Lane::Sync);
            for (_, reply) in same {
                let copy = result.as_ref().map(drop).map_err(|error| error.kind().into());
                reply.send(std::mem::replace(&mut result, copy)).ok();
            }
        };
        files.sort_by_key(|(shared, _)| shared.name);
        let mut distinct = files.chunk_by(|a, b| a.0.name == b.0.name);
        let Some(first) = distinct.next() else { return };
        std::thread::scope(|scope| {
            for same in distinct {
                let spawn = || std::thread::Builder::new().spawn_scoped(scope, || sync(same));
                if !drive.is_threaded() || spawn().is_err() {
                    sync(same);
                }
            }
            sync(first);
        });
    }
}

pub struct FileWriter {
    drive: Arc<Drive>,
    lane: Lane,
    shared: Arc<Shared>,
}

impl FileWriter {
    /// Writes the bytes `span` of a file, which is new if that starts at 0. They count as taken
    /// from now on.
    pub fn new(
        drive: Arc<Drive>,
        lane: Lane,
        name: FileName,
        span: Range<u64>,
        priority: Priority,
    ) -> Self {
        drive.space.promise(span.end - span.start);
        let shared = Shared {
            name,
            end: span.end,
            priority,
            stage: Mutex::new(Stage::Unopened { existing_bytes: span.start }),
            reservation: Mutex::new(Reservation::Pending),
            promised_bytes: AtomicU64::new(span.end - span.start),
        };
        FileWriter { drive, lane, shared: Arc::new(shared) }
    }

    pub fn drive(&self) -> &Arc<Drive> {
        &self.drive
    }

    /// Makes the file and sets its room aside, once the ballast that it may not take is whole.
    pub fn reserve(&self) -> Completion<()> {
        let (shared, end) = (self.shared.clone(), self.shared.end);
        self.drive.enqueue(Lane::Reserve, move |drive| {
            let priority = shared.priority;
            let restore = |disk: &dyn Disk| drive.ballast.restore(disk, &drive.space, priority);
            let reserve = |file: &dyn DiskFile| drive.drawing(priority, || file.reserve(end));
            let result = (drive.run(Lane::Reserve, restore))
                .and_then(|()| shared.with_file(drive, Lane::Reserve, reserve));
            match result {
                Ok(true) => shared.redeem(drive, u64::MAX, true),
                Ok(false) => drive.note_unable_to_reserve(),
                Err(_) => {}
            }
            *shared.reservation.lock() = match result {
                Ok(true) => Reservation::Held,
                Ok(false) => Reservation::Unsupported,
                Err(_) => Reservation::Failed,
            };
            result.map(drop)
        })
    }

    pub fn reservation(&self) -> Reservation {
        // On a disk that cannot allocate, the room was only planned, and is gone once it is full.
        let is_void = !self.drive.can.allocates && self.drive.space.is_exhausted();
        match self.drive.is_writable() && !is_void {
            true => *self.shared.reservation.lock(),
            false => Reservation::Failed,
        }
    }

    pub fn write(&self, offset: u64, buffer: &Arc<Buffer>, part: Range<usize>) -> Completion<()> {
        let (buffer, len) = (buffer.clone(), part.len());
        self.write_with(len, move |file| file.write(offset, &[IoSlice::new(&buffer[part.clone()])]))
    }

    /// Has the drive's thread write `len` bytes through `write`, which may be run more than once.
    pub fn write_with(
        &self,
        len: usize,
        write: impl Fn(&dyn DiskFile) -> io::Result<()> + Send + 'static,
    ) -> Completion<()> {
        let (shared, lane) = (self.shared.clone(), self.lane);
        self.drive.enqueue(lane, move |drive| {
            shared.with_file(drive, lane, |file| drive.drawing(shared.priority, || write(file)))?;
            shared.redeem(drive, len as u64, true);
            Ok(())
        })
    }

    /// Succeeds once everything written so far is durable, if no other mount has taken over.
    pub fn sync(&self) -> Completion<()> {
        let shared = self.shared.clone();
        if self.lane == Lane::Urgent {
            return self.drive.enqueue(Lane::Urgent, move |drive| shared.sync(drive, Lane::Urgent));
        }
        let (reply, completion) = Completion::new(&self.drive);
        self.drive.enqueue(self.lane, move |drive| {
            drive.pending_syncs.0.lock().push((shared, reply));
            drive.enqueue(Lane::Sync, |drive| {
                drive.pending_syncs.sync_some(drive);
                Ok(())
            });
            Ok(())
        });
        completion
    }

    /// Deletes the file, after the writes that are queued.
    pub fn discard(self) -> Completion<()> {
        let shared = self.shared.clone();
        self.drive.enqueue(self.lane, move |drive| {
            // A file keeps its room while it is open, and a queued `reserve` must not make it again.
            *shared.stage.lock() = Stage::Broken(None);
            shared.redeem(drive, u64::MAX, false);
            // The audit of a disk that has come back may have passed the file while it was wanted.
            if let Some(successor) = drive.successor() {
                return successor.delete(shared.name).wait();
            }
            drive.run(Lane::Write, |disk| {
                drive.check_owner()?;
                disk.delete(shared.name)
            })
        })
    }
}

impl Drop for FileWriter {
    fn drop(&mut self) {
        // Closing can block, so the drive does it.
        let shared = self.shared.clone();
        self.drive.enqueue(self.lane, move |drive| {
            shared.redeem(drive, u64::MAX, false);
            *shared.stage.lock() = Stage::Broken(None);
            Ok(())
        });
    }
}
