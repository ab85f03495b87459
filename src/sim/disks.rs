//! Disks in memory, and what a power cut leaves of them.
//!
//! The fault model. Until a file is synced, each 512-byte sector written to it may arrive, not
//! arrive or hold garbage, in any order, and a new file may have no name. Until deletions are
//! synced, a deleted file may come back. A failed sync forgets the writes that it did not save, and
//! the next one succeeds. A disk may overstate its free space, limit its number of files without
//! saying so, or be unable to set room aside. No disk has locks. A place that is an `s3://` address is
//! a bucket, whose model is in `bucket`.

mod bucket;
mod media;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use bucket::whole_file;
pub use media::{Ailment, File, Media, Medium, Quirks, Room};

use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::bucket::{Cache, LabelCount, Prefix};
use crate::disk::label::PoolId;
use crate::disk::{
    Backend, Capabilities, Disk, DiskFile, FileName, Folder, Logs, ReadFiles, Shards, Sighting,
    Space, WriteFiles, is_bucket,
};
use crate::lock::{Mutex, MutexGuard, rank};
use bucket::Bucket;
use media::write_at;

#[derive(Clone, Default)]
pub struct Disks {
    room: Arc<Mutex<Room, rank::SimulatedDisks>>,
    pub label_counts: Arc<Mutex<BTreeMap<PathBuf, Arc<LabelCount>>>>,
    /// It numbers the buckets, which would otherwise all pass for one device.
    pub cache: Arc<Cache>,
    pub threaded: bool,
}

impl Disks {
    pub fn prefix(&self, path: &Path) -> io::Result<Prefix> {
        let bucket = Bucket { room: self.room.clone(), path: path.to_owned() };
        Ok(Prefix {
            size_bytes: bucket.look(|medium| Ok(medium.total_bytes))?,
            objects: Arc::new(bucket),
            // A simulation must not depend on the time.
            probe_interval: Duration::ZERO,
            cache: self.cache.clone(),
            label_count: self.label_counts.lock().entry(path.to_owned()).or_default().clone(),
        })
    }

    pub fn new(media: Media) -> Self {
        let room = Room { media, ..Room::default() };
        Disks { room: Arc::new(room.into()), ..Disks::default() }
    }

    pub fn room(&self) -> MutexGuard<'_, Room, rank::SimulatedDisks> {
        self.room.lock()
    }
}

impl Backend for Disks {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        if is_bucket(path) {
            return self.prefix(path)?.open();
        }
        let serial = self.room().media.get(path).ok_or(ErrorKind::NotFound)?.serial;
        let disk = Handle { disks: self.clone(), path: path.to_owned(), serial };
        disk.probe()?;
        Ok(Arc::new(disk))
    }

    fn claim(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        if is_bucket(path) {
            return self.prefix(path)?.claim();
        }
        let label = File { durable: Some(Arc::default()), ..File::default() };
        self.room()
            .media
            .get_mut(path)
            .ok_or(ErrorKind::NotFound)?
            .files
            .insert(FileName::Label, label);
        self.open(path)
    }

    fn sighting(&self, path: &Path) -> io::Result<Sighting> {
        if is_bucket(path) {
            return self.prefix(path)?.sighting();
        }
        let room = self.room();
        let medium = room.media.get(path).filter(|medium| medium.ailment != Ailment::Absent);
        Ok(Sighting {
            mount_point: medium.map_or("/".into(), |_| path.to_owned()),
            has_remains: medium.is_some_and(|medium| !medium.files.is_empty()),
        })
    }

    fn threaded(&self) -> bool {
        self.threaded
    }

    fn new_pool_id(&self) -> PoolId {
        PoolId(fastrand::u128(..))
    }
}

#[derive(Clone)]
struct Handle {
    disks: Disks,
    path: PathBuf,
    serial: u64,
}

impl Handle {
    /// The identity of a shard that a hollow disk makes up.
    fn hollow(&self, name: FileName) -> Option<Identity> {
        let FileName::Shard(shard) = name else { return None };
        let pool = self.reach(|medium| Ok(medium.quirks.is_hollow_for)).ok()??;
        Some(Identity::new(pool, shard.id))
    }

    fn reach<T>(&self, work: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        loop {
            let mut room = self.disks.room();
            let is_there = |medium: &&mut Medium| {
                medium.serial == self.serial
                    && medium.ailment != Ailment::Absent
                    && medium.files.contains_key(&FileName::Label)
            };
            let medium =
                room.media.get_mut(&self.path).filter(is_there).ok_or(ErrorKind::NotFound)?;
            if medium.ailment != Ailment::Hanging {
                return work(medium);
            }
            drop(room);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }

    fn look<T>(&self, work: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        self.reach(|medium| match medium.ailment {
            Ailment::Broken => Err(io::Error::from_raw_os_error(libc::EIO)),
            _ => work(medium),
        })
    }

    fn change<T>(&self, work: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        if let Room { media, witness: Some(witness), .. } = &mut *self.disks.room() {
            witness(media);
        }
        self.look(|medium| match medium.ailment {
            Ailment::Refusing(errno) => Err(io::Error::from_raw_os_error(errno)),
            _ => work(medium),
        })
    }
}

impl ReadFiles for Handle {
    fn read(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if let Some(identity) = self.hollow(name) {
            buffer.fill(0);
            identity.seal(offset as usize / BLOCK_BYTES, buffer);
            return Ok(());
        }
        while self.reach(|medium| Ok(medium.ailment == Ailment::StuckSector(name)))? {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        self.look(|medium| {
            let part = offset as usize..offset as usize + buffer.len();
            medium.check_reach(name, part.end as u64, libc::EIO)?;
            if medium.ailment == Ailment::BadSector(name) {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            buffer.copy_from_slice(
                medium.file(name)?.bytes.get(part).ok_or(ErrorKind::UnexpectedEof)?,
            );
            Ok(())
        })
    }

    fn len(&self, name: FileName) -> io::Result<u64> {
        if self.hollow(name).is_some() {
            return Ok(u64::MAX);
        }
        self.look(|medium| match name {
            // Ballast holds room, and no bytes that anyone reads.
            FileName::Ballast(_) => Ok(medium.file(name)?.reserved_bytes),
            _ => Ok(medium.file(name)?.bytes.len() as u64),
        })
    }

    fn list(&self, folder: Folder) -> io::Result<Vec<FileName>> {
        self.look(|medium| {
            Ok(medium.files.keys().copied().filter(|name| name.folder() == folder).collect())
        })
    }
}

impl Shards for Handle {
    fn shard_folders(&self) -> io::Result<Vec<Folder>> {
        let has_shards = |folder: &Folder| matches!(folder, Folder::Shards(_));
        let mut found: Vec<_> = self.look(|medium| {
            Ok(medium.files.keys().map(|name| name.folder()).filter(has_shards).collect())
        })?;
        found.sort();
        found.dedup();
        Ok(found)
    }
}

impl Logs for Handle {
    fn truncate(&self, log: FileName, bytes: u64) -> io::Result<()> {
        self.hold(log, bytes).and_then(|()| self.reopen(log)?.sync())
    }
}

impl WriteFiles for Handle {
    fn create(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>> {
        if self.hollow(name).is_some() {
            return Ok(Arc::new(Void));
        }
        let old = self.change(|medium| {
            medium.check_room(name, 0).map(|()| medium.files.insert(name, File::default()))
        })?;
        assert!(old.is_none(), "{name:?} was created twice");
        self.reopen(name)
    }

    fn reopen(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>> {
        self.len(name)?;
        Ok(Arc::new((self.clone(), name)))
    }

    fn hold(&self, name: FileName, bytes: u64) -> io::Result<()> {
        self.change(|medium| {
            if let (FileName::Log(_) | FileName::Shard(_), Some(file)) =
                (name, medium.files.get_mut(&name))
            {
                Arc::make_mut(&mut file.bytes).truncate(bytes as usize);
                file.reserved_bytes = 0;
                return Ok(());
            }
            medium.check_room(name, bytes)?;
            let file =
                File { durable: Some(Arc::default()), reserved_bytes: bytes, ..File::default() };
            medium.files.insert(name, file);
            Ok(())
        })
    }

    fn delete(&self, name: FileName) -> io::Result<()> {
        self.change(|medium| {
            let file = medium.files.remove(&name).ok_or(ErrorKind::NotFound)?;
            medium.deleted.insert(name, file);
            Ok(())
        })
    }

    fn sync_deletions(&self) -> io::Result<()> {
        self.change(|medium| Ok(std::mem::take(&mut medium.deleted))).map(drop)
    }
}

impl Disk for Handle {
    fn capabilities(&self) -> Capabilities {
        Capabilities::DIRECTORY
    }

    fn probe(&self) -> io::Result<Space> {
        self.reach(|medium| {
            Ok(Space {
                device: medium.serial,
                total_bytes: medium.total_bytes + medium.quirks.phantom_bytes,
                free_bytes: medium.free_bytes() + medium.quirks.phantom_bytes,
                free_files: None,
            })
        })
    }
}

impl DiskFile for (Handle, FileName) {
    fn reserve(&self, bytes: u64) -> io::Result<bool> {
        self.0.change(|medium| {
            if !medium.quirks.cannot_reserve {
                medium.check_room(self.1, bytes)?;
                medium.file(self.1)?.reserved_bytes = bytes;
            }
            Ok(!medium.quirks.cannot_reserve)
        })
    }

    fn write(&self, offset: u64, parts: &[IoSlice]) -> io::Result<()> {
        let bytes = &Vec::from_iter(parts.iter().map(|part| &part[..])).concat()[..];
        self.0.change(|medium| {
            medium.check_reach(self.1, offset + bytes.len() as u64, libc::ENOSPC)?;
            medium.check_room(self.1, offset + bytes.len() as u64)?;
            let file = medium.file(self.1)?;
            write_at(Arc::make_mut(&mut file.bytes), offset as usize, bytes);
            file.unsynced.push((offset as usize, bytes.into()));
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        let is_skipped = self.0.disks.room().skips_sync.is_some_and(|skips| skips(self.1));
        self.0.change(|medium| {
            if let Ailment::FailingSync(left) = medium.ailment {
                medium.ailment = left.checked_sub(1).map_or(Ailment::None, Ailment::FailingSync);
                if left == 0 {
                    medium.file(self.1)?.unsynced.clear();
                    return Err(io::Error::from_raw_os_error(libc::EIO));
                }
            }
            let file = medium.file(self.1)?;
            if !is_skipped {
                let durable = Arc::make_mut(file.durable.get_or_insert_default());
                file.unsynced
                    .drain(..)
                    .for_each(|(offset, bytes)| write_at(durable, offset, &bytes));
            }
            Ok(())
        })
    }
}

/// A shard on a hollow disk.
struct Void;

impl DiskFile for Void {
    fn reserve(&self, _: u64) -> io::Result<bool> {
        Ok(true)
    }

    fn write(&self, _: u64, _: &[IoSlice]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
