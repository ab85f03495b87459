//! A directory as a disk.
//!
//! Descriptors keep working after their files are deleted, so success from the kernel proves
//! nothing about where the bytes are. Every creation and every sync therefore checks that the
//! path still leads to the label that was opened, and a sync that the file still has its name.

mod file;
mod root;

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{Advice, AtFlags, CWD, OFlags, StatxAttributes, StatxFlags};
use rustix::fs::{fadvise, fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;

use super::block::BLOCK_BYTES;
use super::{
    Backend, Capabilities, Disk, DiskFile, FileName, Folder, LOCK_FILE, Logs, ReadFiles, Shards,
    Sighting, Space, WriteFiles,
};
use crate::lock::Mutex;
use file::DirectoryFile;
use root::{Root, has_folders, sync_folder};

/// Descriptors kept open for reading, over all disks. Half of the usual limit of 1,024 is left
/// for labels, files being written and sockets.
const READ_DESCRIPTORS: usize = 400;
/// The kernel cuts each hint down to the device's readahead window, 128 KiB by default.
const PREFETCH_STEP_BYTES: u64 = 128 << 10;
/// What a filesystem that gives no size is taken to have, until it refuses a write.
const UNKNOWN_SIZE_BYTES: u64 = 64 << 30;
/// The filesystems on which a read with `RWF_NOWAIT` does not wait for the drive. Since Linux 6.12,
/// such a read starts read-ahead in the caller's thread, which waits for any metadata that it needs.
/// ext4 and XFS need only the file's extents, which the first read has loaded. btrfs must look up
/// the checksums of every range.
const NOWAIT_FILESYSTEMS: [u32; 3] =
    [libc::EXT4_SUPER_MAGIC as u32, libc::XFS_SUPER_MAGIC as u32, libc::TMPFS_MAGIC as u32];

#[derive(Default)]
pub struct Directories {
    /// Counts the open disks, which share the descriptors.
    open: Arc<()>,
}

impl Backend for Directories {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(Directory {
            had_shards: path.join("shards").is_dir().into(),
            root: Arc::new(Root::open(path)?),
            filesystem: rustix::fs::statfs(path).map_or(0, |stats| stats.f_type as u32),
            readers: Mutex::new(Some(Vec::new())),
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

    fn sighting(&self, path: &Path) -> io::Result<Sighting> {
        let mut real = None;
        for ancestor in path.ancestors() {
            match fs::canonicalize(ancestor) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                found => {
                    real = Some(found?);
                    break;
                }
            }
        }
        let real = real.ok_or(ErrorKind::NotFound)?;
        // A filesystem that has shut itself down may still answer `stat` from its cache.
        fs::read_dir(&real)?.next().transpose()?;
        let mut mount_point = PathBuf::from("/");
        for ancestor in real.ancestors() {
            match rustix::fs::statx(CWD, ancestor, AtFlags::empty(), StatxFlags::empty()) {
                Ok(found) if found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) => {
                    mount_point = ancestor.to_owned();
                    break;
                }
                Ok(_) | Err(Errno::NOSYS) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(Sighting { mount_point, has_remains: has_folders(path) })
    }
}

type Readers = Vec<(FileName, Arc<File>)>;

struct Directory {
    root: Arc<Root>,
    /// The type that `statfs` gives.
    filesystem: u32,
    had_shards: Mutex<bool>,
    /// The most recently used comes last. `None` once the disk has been released.
    readers: Mutex<Option<Readers>>,
    deleted_from: Mutex<BTreeSet<Folder>>,
    siblings: Arc<()>,
}

impl Directory {
    fn path(&self, name: FileName) -> PathBuf {
        self.root.path.join(name.path())
    }

    fn open_reader(&self, name: FileName) -> Option<Arc<File>> {
        let mut readers = self.readers.lock();
        let readers = readers.as_mut()?;
        let at = readers.iter().rposition(|(open, _)| *open == name)?;
        readers[at..].rotate_left(1);
        readers.last().map(|(_, file)| file.clone())
    }

    /// Only shards are kept open. Opening the other files anew shows what another host wrote.
    fn reader(&self, name: FileName) -> io::Result<Arc<File>> {
        if let Some(file) = self.open_reader(name) {
            return Ok(file);
        }
        let file = Arc::new(open_for_reading(&self.path(name))?);
        if let FileName::Shard(_) = name {
            let limit = (READ_DESCRIPTORS / Arc::strong_count(&self.siblings)).max(1);
            // Closing can block, so it happens after the lock is gone.
            let _closing: Option<Readers> = self.readers.lock().as_mut().map(|readers| {
                readers.push((name, file.clone()));
                readers.drain(..readers.len().saturating_sub(limit)).collect()
            });
        }
        Ok(file)
    }

    fn close_reader(&self, name: FileName) {
        let take = |readers: &mut Readers| readers.extract_if(.., |open| open.0 == name).collect();
        let _closing: Option<Readers> = self.readers.lock().as_mut().map(take);
    }

    fn writer(&self, name: FileName, file: File, is_new: bool) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(DirectoryFile::new(&self.root, name, file, is_new)?))
    }
}

impl ReadFiles for Directory {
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
}

impl Shards for Directory {
    fn shard_folders(&self) -> io::Result<Vec<Folder>> {
        let numbered = (0..=u8::MAX).map(Folder::Shards);
        Ok(numbered
            .filter(|folder| !matches!(fs::exists(self.root.path.join(folder.path())), Ok(false)))
            .collect())
    }

    fn read_cached(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> usize {
        if !NOWAIT_FILESYSTEMS.contains(&self.filesystem) {
            return 0;
        }
        let flags = rustix::io::ReadWriteFlags::NOWAIT;
        let read = |file: Arc<File>| {
            rustix::io::preadv2(&*file, &mut [IoSliceMut::new(buffer)], offset, flags).ok()
        };
        self.open_reader(name).and_then(read).unwrap_or(0)
    }

    fn prefetch(&self, name: FileName, bytes: Range<u64>) {
        let Ok(file) = self.reader(name) else { return };
        for offset in bytes.clone().step_by(PREFETCH_STEP_BYTES as usize) {
            let len = PREFETCH_STEP_BYTES.min(bytes.end - offset);
            fadvise(&*file, offset, len.try_into().ok(), Advice::WillNeed).ok();
        }
    }

    fn uncache(&self, name: FileName) {
        self.close_reader(name);
        if let Ok(file) = File::open(self.path(name)) {
            fadvise(&file, 0, None, Advice::DontNeed).ok();
        }
    }
}

impl Logs for Directory {
    fn truncate(&self, log: FileName, bytes: u64) -> io::Result<()> {
        self.hold(log, bytes).and_then(|()| self.reopen(log)?.sync())
    }
}

impl WriteFiles for Directory {
    fn create(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>> {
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

    fn reopen(&self, name: FileName) -> io::Result<Arc<dyn DiskFile>> {
        let file = OpenOptions::new().write(true).open(self.path(name))?;
        self.root.check_label()?;
        self.writer(name, file, false)
    }

    fn hold(&self, name: FileName, bytes: u64) -> io::Result<()> {
        self.root.check_label()?;
        let mut options = OpenOptions::new();
        file::hold(&options.write(true).create(true).mode(0o600).open(self.path(name))?, bytes)
    }

    fn delete(&self, name: FileName) -> io::Result<()> {
        self.close_reader(name);
        self.root.check_label()?;
        self.deleted_from.lock().insert(name.folder());
        fs::remove_file(self.path(name))?;
        if name == FileName::Label {
            // Leaves an empty directory, if nothing else is in it, for another pool to take.
            self.release();
            fs::remove_file(self.root.path.join(LOCK_FILE)).ok();
            let numbered = (0..=u8::MAX).map(|number| Folder::Shards(number).path());
            for folder in numbered.chain(["shards".into(), "log".into()]) {
                fs::remove_dir(self.root.path.join(folder)).ok();
            }
        }
        Ok(())
    }

    fn sync_deletions(&self) -> io::Result<()> {
        let folders = std::mem::take(&mut *self.deleted_from.lock());
        if !folders.is_empty() && self.filesystem == libc::BTRFS_SUPER_MAGIC as u32 {
            // btrfs answers an fsync from its log, and frees room only when it commits in full.
            rustix::fs::syncfs(File::open(&self.root.path)?)?;
        }
        for folder in folders {
            match sync_folder(&self.root.path.join(folder.path())) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

impl Disk for Directory {
    fn capabilities(&self) -> Capabilities {
        Capabilities::DIRECTORY
    }

    fn probe(&self) -> io::Result<Space> {
        // Opening fails on a filesystem that has shut itself down, where `stat` may not.
        let label = File::open(self.path(FileName::Label))?;
        self.root.check_is_label(&label.metadata()?)?;
        if *self.had_shards.lock() {
            fs::metadata(self.root.path.join("shards"))?;
        }
        let (stats, device) = (rustix::fs::fstatvfs(&label)?, self.root.label_inode.0);
        let [total_bytes, free_bytes] = match stats.f_blocks {
            0 => [UNKNOWN_SIZE_BYTES; 2],
            blocks => [blocks, stats.f_bavail].map(|blocks| blocks.saturating_mul(stats.f_frsize)),
        };
        let free_files = (stats.f_files > 0).then_some(stats.f_favail);
        Ok(Space { device, total_bytes, free_bytes, free_files })
    }

    fn lock(&self) -> io::Result<()> {
        self.root.lock()
    }

    fn release(&self) {
        let _closing = self.readers.lock().take();
        self.root.release();
    }

    fn has_moved(&self) -> bool {
        self.root.has_moved()
    }

    fn stamp(&self, name: FileName) -> Option<SystemTime> {
        fs::metadata(self.path(name)).and_then(|about| about.modified()).ok()
    }

    fn touch(&self) -> io::Result<()> {
        // The drive's own cache is less likely to hold a random block of a shard than the label.
        let open = self.readers.lock().iter().flatten().map(|(name, _)| *name).collect::<Vec<_>>();
        let shard = fastrand::choice(open).and_then(|name| read_from_medium(&self.path(name)).ok());
        shard.map_or_else(|| read_from_medium(&self.path(FileName::Label)), Ok)
    }
}

/// Reads a random block of a file, past the page cache where its filesystem allows that.
fn read_from_medium(path: &Path) -> io::Result<()> {
    #[repr(align(4096))]
    struct Block([u8; BLOCK_BYTES]);
    let (file, mut block) = (open_for_reading(path)?, Block([0; BLOCK_BYTES]));
    let blocks = (file.metadata()?.len() / BLOCK_BYTES as u64).max(1);
    let offset = fastrand::u64(..blocks) * BLOCK_BYTES as u64;
    if fcntl_setfl(&file, fcntl_getfl(&file)? | OFlags::DIRECT).is_err() {
        fadvise(&file, 0, None, Advice::DontNeed).ok();
    }
    file.read_at(&mut block.0, offset).map(drop)
}

fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

/// Where it may, it leaves the access time alone, so that a read never makes the drive write.
fn open_for_reading(path: &Path) -> io::Result<File> {
    match OpenOptions::new().read(true).custom_flags(libc::O_NOATIME).open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => File::open(path),
        other => other,
    }
}
