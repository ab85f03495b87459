//! A file being written through a drive's queue.
//!
//! Writes do not wait. The first failure of a write or a sync drops the file, and every later sync
//! fails, so a failed fsync is never retried into a success.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::{Buffer, Disk, DiskFile, Drive, FileName, Lane, Ticket};

enum Stage {
    /// The file is made by the first write, unless it already holds `existing_bytes`.
    Unopened {
        existing_bytes: u64,
    },
    Open(Box<dyn DiskFile>),
    Broken,
}

struct Shared {
    name: FileName,
    stage: Mutex<Stage>,
    promised_bytes: AtomicU64,
}

impl Shared {
    fn with_file(
        &self,
        disk: &dyn Disk,
        work: impl FnOnce(&mut dyn DiskFile) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut stage = self.stage.lock();
        let mut file = match std::mem::replace(&mut *stage, Stage::Broken) {
            Stage::Open(file) => file,
            Stage::Unopened { existing_bytes: 0 } => disk.create(self.name)?,
            Stage::Unopened { existing_bytes } if disk.len(self.name)? == existing_bytes => {
                disk.reopen(self.name)?
            }
            _ => return Err(io::Error::other("an earlier write to the file was lost")),
        };
        work(&mut *file)?;
        *stage = Stage::Open(file);
        Ok(())
    }

    fn redeem(&self, drive: &Drive, bytes: u64) {
        let bytes = bytes.min(self.promised_bytes.load(SeqCst));
        self.promised_bytes.fetch_sub(bytes, SeqCst);
        drive.promised_bytes.fetch_sub(bytes, SeqCst);
    }
}

pub struct Output {
    drive: Arc<Drive>,
    lane: Lane,
    shared: Arc<Shared>,
}

impl Output {
    /// Writes the bytes `span` of a file, which is new if that starts at 0. They count as taken
    /// from now on.
    pub fn new(drive: Arc<Drive>, lane: Lane, name: FileName, span: Range<u64>) -> Self {
        drive.promised_bytes.fetch_add(span.end - span.start, SeqCst);
        let shared = Shared {
            name,
            stage: Mutex::new(Stage::Unopened { existing_bytes: span.start }),
            promised_bytes: AtomicU64::new(span.end - span.start),
        };
        Output { drive, lane, shared: Arc::new(shared) }
    }

    pub fn drive(&self) -> &Arc<Drive> {
        &self.drive
    }

    pub fn write(&self, offset: u64, buffer: &Arc<Buffer>, part: Range<usize>) -> Ticket<()> {
        let (shared, drive, buffer) = (self.shared.clone(), self.drive.clone(), buffer.clone());
        self.drive.submit(self.lane, move |disk| {
            shared.with_file(disk, |file| file.write(offset, &buffer[part.clone()]))?;
            // In this order, the bytes are never counted as free.
            drive.consume_space(shared.promised_bytes.load(SeqCst).min(part.len() as u64));
            shared.redeem(&drive, part.len() as u64);
            Ok(())
        })
    }

    /// Succeeds once everything written so far is durable.
    pub fn sync(&self) -> Ticket<()> {
        let shared = self.shared.clone();
        self.drive.submit(self.lane, move |disk| shared.with_file(disk, |file| file.sync()))
    }

    /// Deletes the file, after the writes that are queued.
    pub fn discard(self) -> Ticket<()> {
        let name = self.shared.name;
        self.drive.submit(self.lane, move |disk| disk.delete(name))
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        // Closing can block, so the drive does it.
        let shared = self.shared.clone();
        self.drive.enqueue(self.lane, move |drive| {
            shared.redeem(drive, u64::MAX);
            *shared.stage.lock() = Stage::Broken;
            Ok(())
        });
    }
}
