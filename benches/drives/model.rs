//! A disk that takes as long as a hard drive: one head, 8 ms to move it, and 180 MB/s.
//!
//! Nothing is cached except a file that was prefetched. A sync costs a seek of its own, for the
//! backing filesystem's journal.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebbfs::internals::{Backend, Disk, DiskFile, FileName, Folder, Space, directories};
use parking_lot::Mutex;

const SEEK: Duration = Duration::from_millis(8);
pub const BYTES_PER_SECOND: f64 = 180e6;
/// A thread that wakes this late has not left the drive idle: the kernel would have queued ahead.
const WAKING: Duration = Duration::from_millis(2);

#[derive(Clone, Default)]
pub struct HardDrives {
    /// The time that all the drives together have been busy.
    pub busy: Arc<Mutex<Duration>>,
    /// New shards take their time and are not stored. Fresh memory for them can be slower than
    /// the drives.
    pub drops_shards: bool,
}

struct Head {
    at: Option<(FileName, u64)>,
    free_at: Instant,
    cached: BTreeSet<FileName>,
}

#[derive(Clone)]
struct HardDrive {
    inner: Arc<dyn Disk>,
    head: Arc<Mutex<Head>>,
    all: HardDrives,
}

impl HardDrives {
    fn wrap(&self, inner: Arc<dyn Disk>) -> Arc<dyn Disk> {
        let head = Head { at: None, free_at: Instant::now(), cached: BTreeSet::new() };
        Arc::new(HardDrive { inner, head: Arc::new(head.into()), all: self.clone() })
    }
}

impl Backend for HardDrives {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(self.wrap(directories().open(path)?))
    }

    fn claim(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(self.wrap(directories().claim(path)?))
    }
}

impl HardDrive {
    /// Sleeps until the drive has moved `len` bytes at a place, or visited its journal. The real
    /// `work` is done within that time.
    fn transfer<T>(&self, place: Option<(FileName, u64)>, len: u64, work: impl FnOnce() -> T) -> T {
        let mut head = self.head.lock();
        let seek = if place.is_some() && head.at == place { Duration::ZERO } else { SEEK };
        let time = seek + Duration::from_secs_f64(len as f64 / BYTES_PER_SECOND);
        let is_streaming = seek.is_zero() && head.free_at.elapsed() < WAKING;
        head.free_at =
            if is_streaming { head.free_at } else { head.free_at.max(Instant::now()) } + time;
        head.at = place.map(|(name, offset)| (name, offset + len));
        *self.all.busy.lock() += time;
        let done_at = head.free_at;
        drop(head);
        let result = work();
        std::thread::sleep(done_at.saturating_duration_since(Instant::now()));
        result
    }

    fn is_cached(&self, name: FileName) -> bool {
        self.head.lock().cached.contains(&name)
    }
}

impl Disk for HardDrive {
    fn create(&self, name: FileName) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File { drive: self.clone(), name, inner: self.inner.create(name)? }))
    }

    fn reopen(&self, name: FileName) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File { drive: self.clone(), name, inner: self.inner.reopen(name)? }))
    }

    fn read(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let len = buffer.len() as u64;
        let mut read = || self.inner.read(name, offset, buffer);
        if self.is_cached(name) { read() } else { self.transfer(Some((name, offset)), len, read) }
    }

    fn read_cached(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> bool {
        self.is_cached(name) && self.inner.read(name, offset, buffer).is_ok()
    }

    fn prefetch(&self, name: FileName) {
        if let Some(len) = self.inner.len(name).ok().filter(|_| !self.is_cached(name)) {
            self.transfer(Some((name, 0)), len, || ());
            self.head.lock().cached.insert(name);
        }
    }

    fn len(&self, name: FileName) -> io::Result<u64> {
        self.inner.len(name)
    }

    fn list(&self, folder: Folder) -> io::Result<Vec<FileName>> {
        self.inner.list(folder)
    }

    fn buckets(&self) -> io::Result<Vec<Folder>> {
        self.inner.buckets()
    }

    fn delete(&self, name: FileName) -> io::Result<()> {
        self.inner.delete(name)
    }

    fn sync_deletions(&self) -> io::Result<()> {
        self.inner.sync_deletions()
    }

    fn probe(&self) -> io::Result<Space> {
        self.inner.probe()
    }
}

struct File {
    drive: HardDrive,
    name: FileName,
    inner: Box<dyn DiskFile>,
}

impl DiskFile for File {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let is_dropped = self.drive.all.drops_shards && matches!(self.name, FileName::Shard(_));
        let write = || if is_dropped { Ok(()) } else { self.inner.write(offset, bytes) };
        self.drive.transfer(Some((self.name, offset)), bytes.len() as u64, write)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.drive.transfer(None, 0, || self.inner.sync())
    }
}
