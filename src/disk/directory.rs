//! A directory as a disk.
//!
//! Descriptors keep working after their files are deleted, so success from the kernel proves
//! nothing about where the bytes are. Every creation and every sync therefore checks that the
//! path still leads to the label that was opened, and a sync that the file still has its name.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

use super::{Backend, Disk, DiskFile, FileName, Folder, Space};

/// Descriptors kept open for reading, over all disks. Half of the usual limit of 1,024 is left
/// for labels, files being written and sockets.
const READ_DESCRIPTORS: usize = 400;
/// Writeback starts after this much, so that a sync finds little left to do.
const WRITEBACK_BYTES: u64 = 1 << 20;
/// The kernel cuts each hint down to the device's readahead window, 128 KiB by default.
const PREFETCH_STEP_BYTES: u64 = 128 << 10;
/// Past this much of a shard, the kernel's own readahead has taken over.
const PREFETCH_LIMIT_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Directories {
    /// Counts the open disks, which share the descriptors.
    open: Arc<()>,
}

impl Backend for Directories {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let label = File::open(path.join(FileName::Label.path()))?;
        let root = Root {
            path: path.to_owned(),
            label_inode: inode(&label.metadata()?),
            label,
            durable_folders: Mutex::default(),
        };
        Ok(Arc::new(Directory {
            had_shards: path.join("shards").is_dir().into(),
            root: Arc::new(root),
            readers: Mutex::default(),
            deleted_from: Mutex::default(),
            siblings: self.open.clone(),
        }))
    }

    fn claim(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        // A mount point may belong to someone else; what is inside is private either way.
        if let Err(error) = fs::set_permissions(path, Permissions::from_mode(0o700)) {
            log::warn!("cannot make {path:?} private: {error}");
        }
        create_private(&path.join(FileName::Label.path()))?.sync_all()?;
        sync_folder(path)?;
        if let Some(Ok(parent)) = path.parent().map(File::open) {
            parent.sync_all()?;
        }
        self.open(path)
    }
}

struct Root {
    path: PathBuf,
    /// Held open so that no other file can take its inode number.
    label: File,
    label_inode: (u64, u64),
    /// Folders whose own names are known to be durable.
    durable_folders: Mutex<BTreeSet<Folder>>,
}

impl Root {
    fn check_label(&self) -> io::Result<()> {
        let found = fs::metadata(self.path.join(FileName::Label.path()))?;
        if inode(&found) != self.label_inode || found.len() == 0 && self.has_folders() {
            return Err(io::Error::new(ErrorKind::NotFound, "its label was replaced"));
        }
        Ok(())
    }

    /// Tells a label that was emptied from one that is about to be written for the first time.
    fn has_folders(&self) -> bool {
        ["log", "shards"].iter().any(|folder| self.path.join(folder).exists())
    }

    fn make_folder(&self, folder: Folder) -> io::Result<()> {
        self.durable_folders.lock().remove(&folder);
        let mut path = self.path.clone();
        // One level at a time: the disk's own directory must never be created.
        for part in folder.path().split('/') {
            path.push(part);
            match DirBuilder::new().mode(0o700).create(&path) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn sync_names_in(&self, folder: Folder) -> io::Result<()> {
        let path = self.path.join(folder.path());
        sync_folder(&path)?;
        if !self.durable_folders.lock().contains(&folder) {
            let depth = folder.path().split('/').count();
            path.ancestors().skip(1).take(depth).try_for_each(sync_folder)?;
            self.durable_folders.lock().insert(folder);
        }
        Ok(())
    }
}

struct Directory {
    root: Arc<Root>,
    had_shards: Mutex<bool>,
    /// The most recently used comes last.
    readers: Mutex<Vec<(FileName, Arc<File>)>>,
    deleted_from: Mutex<BTreeSet<Folder>>,
    siblings: Arc<()>,
}

impl Directory {
    fn path(&self, name: FileName) -> PathBuf {
        self.root.path.join(name.path())
    }

    fn open_reader(&self, name: FileName) -> Option<Arc<File>> {
        let mut readers = self.readers.lock();
        let at = readers.iter().rposition(|(open, _)| *open == name)?;
        readers[at..].rotate_left(1);
        readers.last().map(|(_, file)| file.clone())
    }

    fn reader(&self, name: FileName) -> io::Result<Arc<File>> {
        if let Some(file) = self.open_reader(name) {
            return Ok(file);
        }
        let file = Arc::new(File::open(self.path(name))?);
        if let FileName::Shard(_) = name {
            let limit = (READ_DESCRIPTORS / Arc::strong_count(&self.siblings)).max(1);
            let mut readers = self.readers.lock();
            readers.push((name, file.clone()));
            let excess = readers.len().saturating_sub(limit);
            // Closing can block, so it happens after the lock is gone.
            let closing: Vec<_> = readers.drain(..excess).collect();
            drop(readers);
            drop(closing);
        }
        Ok(file)
    }

    fn close_reader(&self, name: FileName) {
        let _closing: Vec<_> = self.readers.lock().extract_if(.., |open| open.0 == name).collect();
    }

    fn writer(&self, name: FileName, file: File, is_new: bool) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(DirectoryFile {
            root: self.root.clone(),
            path: self.path(name),
            inode: inode(&file.metadata()?),
            file,
            unsynced_name_in: is_new.then_some(name.folder()),
            idle_bytes: 0,
        }))
    }
}

impl Disk for Directory {
    fn create(&self, name: FileName) -> io::Result<Box<dyn DiskFile>> {
        self.probe()?;
        let file = match create_private(&self.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.root.make_folder(name.folder())?;
                create_private(&self.path(name))?
            }
            other => other?,
        };
        *self.had_shards.lock() |= matches!(name, FileName::Shard(_));
        self.writer(name, file, true)
    }

    fn reopen(&self, name: FileName) -> io::Result<Box<dyn DiskFile>> {
        let file = OpenOptions::new().write(true).open(self.path(name))?;
        self.root.check_label()?;
        self.writer(name, file, false)
    }

    fn read(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.reader(name)?.read_exact_at(buffer, offset)
    }

    fn len(&self, name: FileName) -> io::Result<u64> {
        Ok(fs::metadata(self.path(name))?.len())
    }

    fn list(&self, folder: Folder) -> io::Result<Vec<FileName>> {
        let entries = match fs::read_dir(self.root.path.join(folder.path())) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other?,
        };
        let mut names = Vec::new();
        for entry in entries {
            names
                .extend(entry?.file_name().to_str().and_then(|file| FileName::parse(folder, file)));
        }
        Ok(names)
    }

    fn buckets(&self) -> io::Result<Vec<Folder>> {
        let buckets = (0..=u8::MAX).map(Folder::Shards);
        Ok(buckets
            .filter(|bucket| !matches!(fs::exists(self.root.path.join(bucket.path())), Ok(false)))
            .collect())
    }

    fn delete(&self, name: FileName) -> io::Result<()> {
        self.close_reader(name);
        self.root.check_label()?;
        self.deleted_from.lock().insert(name.folder());
        fs::remove_file(self.path(name))?;
        if name == FileName::Label {
            // Leaves an empty directory, if nothing else is in it, for another pool to take.
            let buckets = (0..=u8::MAX).map(|bucket| Folder::Shards(bucket).path());
            for folder in buckets.chain(["shards".into(), "log".into()]) {
                fs::remove_dir(self.root.path.join(folder)).ok();
            }
        }
        Ok(())
    }

    fn sync_deletions(&self) -> io::Result<()> {
        let folders = std::mem::take(&mut *self.deleted_from.lock());
        for folder in folders {
            match sync_folder(&self.root.path.join(folder.path())) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn probe(&self) -> io::Result<Space> {
        self.root.check_label()?;
        if *self.had_shards.lock() {
            fs::metadata(self.root.path.join("shards"))?;
        }
        let stats = rustix::fs::fstatvfs(&self.root.label)?;
        Ok(Space {
            device: self.root.label_inode.0,
            total_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
        })
    }

    fn lock(&self) -> bool {
        // A filesystem without locks is no reason to refuse the disk.
        !matches!(self.root.label.try_lock(), Err(fs::TryLockError::WouldBlock))
    }

    fn unlock(&self) {
        self.root.label.unlock().ok();
    }

    fn read_cached(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> bool {
        let (len, flags) = (buffer.len(), rustix::io::ReadWriteFlags::NOWAIT);
        self.open_reader(name).is_some_and(|file| {
            rustix::io::preadv2(&*file, &mut [IoSliceMut::new(buffer)], offset, flags) == Ok(len)
        })
    }

    fn prefetch(&self, name: FileName) {
        let Ok(file) = self.reader(name) else { return };
        let len = file.metadata().map_or(0, |metadata| metadata.len());
        for offset in (0..len.min(PREFETCH_LIMIT_BYTES)).step_by(PREFETCH_STEP_BYTES as usize) {
            fadvise(&*file, offset, PREFETCH_STEP_BYTES.try_into().ok(), Advice::WillNeed).ok();
        }
    }

    fn uncache(&self, name: FileName) {
        self.close_reader(name);
        if let Ok(file) = File::open(self.path(name)) {
            fadvise(&file, 0, None, Advice::DontNeed).ok();
        }
    }
}

struct DirectoryFile {
    root: Arc<Root>,
    path: PathBuf,
    file: File,
    inode: (u64, u64),
    unsynced_name_in: Option<Folder>,
    /// Written since writeback was last started.
    idle_bytes: u64,
}

impl DiskFile for DirectoryFile {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        self.idle_bytes += bytes.len() as u64;
        if self.idle_bytes >= WRITEBACK_BYTES {
            self.idle_bytes = 0;
            // SAFETY: the call takes no pointers, and the descriptor is open. It only starts
            // writeback and consumes no error, so `sync` still reports any.
            unsafe {
                libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE)
            };
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.idle_bytes = 0;
        self.file.sync_data()?;
        if let Some(folder) = self.unsynced_name_in.take() {
            self.root.sync_names_in(folder)?;
        }
        if inode(&fs::metadata(&self.path)?) != self.inode {
            return Err(io::Error::new(ErrorKind::NotFound, "a file was replaced"));
        }
        self.root.check_label()
    }
}

fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
