//! What all the files of one directory disk share: its label, its locks and its folders.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use crate::disk::drive::offline;
use crate::disk::{FileName, Folder, LOCK_FILE};
use crate::lock::{Mutex, rank};

/// The types that `statfs` gives for SMB, CIFS and SMB2, whose locks also block I/O.
const MANDATORY_LOCKING: [u32; 3] = [0x517b, 0xff53_4d42, 0xfe53_4d42];

/// An open file, which its disk can close at any time.
pub struct Descriptor(Mutex<Option<Arc<File>>>);

impl Descriptor {
    pub fn get(&self) -> io::Result<Arc<File>> {
        self.0.lock().clone().ok_or_else(offline)
    }
}

/// How far the names in one folder are known to be durable.
#[derive(Clone, Copy, Default)]
struct Names {
    made: u64,
    /// The first this many are durable, and then so is the folder's own name.
    synced: u64,
}

pub struct Root {
    pub path: PathBuf,
    /// Held open so that no other file can take its inode number.
    label: Arc<Descriptor>,
    pub label_inode: (u64, u64),
    lock: Mutex<Option<Arc<Descriptor>>, rank::DirectoryLock>,
    /// `None` once they have been closed for good.
    descriptors: Mutex<Option<Vec<Weak<Descriptor>>>>,
    folders: Mutex<BTreeMap<Folder, Names>>,
}

impl Root {
    pub fn open(path: &Path) -> io::Result<Root> {
        let label = File::open(path.join(FileName::Label.path()))?;
        let label_inode = inode(&label.metadata()?);
        let label = Arc::new(Descriptor(Mutex::new(Some(Arc::new(label)))));
        Ok(Root {
            path: path.to_owned(),
            descriptors: Mutex::new(Some(vec![Arc::downgrade(&label)])),
            label,
            label_inode,
            lock: Mutex::default(),
            folders: Mutex::default(),
        })
    }

    /// Keeps `file` open until the descriptor is dropped or the disk is released.
    pub fn adopt(&self, file: File) -> io::Result<Arc<Descriptor>> {
        let descriptor = Arc::new(Descriptor(Mutex::new(Some(Arc::new(file)))));
        let mut descriptors = self.descriptors.lock();
        let descriptors = descriptors.as_mut().ok_or_else(offline)?;
        descriptors.retain(|descriptor| descriptor.strong_count() > 0);
        descriptors.push(Arc::downgrade(&descriptor));
        Ok(descriptor)
    }

    pub fn release(&self) {
        // A child process that is being started could keep a descriptor, and so its lock.
        for descriptor in self.lock.lock().take().iter().chain([&self.label]) {
            descriptor.get().and_then(|file| file.unlock()).ok();
        }
        let descriptors = self.descriptors.lock().take().unwrap_or_default();
        for descriptor in descriptors.iter().filter_map(Weak::upgrade) {
            let _closing = descriptor.0.lock().take();
        }
    }

    /// Locks a file of its own, which is open for writing as NFS requires and is never read.
    ///
    /// Releases that know no such file lock the label exclusively, so a shared lock on the label
    /// keeps them out. It is left out where it would block the label's own updates.
    pub fn lock(&self) -> io::Result<()> {
        let failed = |error| match error {
            TryLockError::WouldBlock => ErrorKind::WouldBlock.into(),
            TryLockError::Error(error) => error,
        };
        let label = self.label.get()?;
        let kind = rustix::fs::fstatfs(&*label).map_or(0, |stats| stats.f_type as u32);
        if !MANDATORY_LOCKING.contains(&kind)
            && let Err(TryLockError::WouldBlock) = label.try_lock_shared()
        {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.check_label()?;
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).mode(0o600);
        let file = options.open(self.path.join(LOCK_FILE))?;
        file.try_lock().map_err(failed)?;
        *self.lock.lock() = Some(self.adopt(file)?);
        Ok(())
    }

    /// Whether the label that was opened still has a name, though the disk's directory is gone.
    pub fn has_moved(&self) -> bool {
        let links = self.label.get().and_then(|label| label.metadata()).map_or(0, |it| it.nlink());
        links > 0 && !self.path.exists()
    }

    pub fn check_label(&self) -> io::Result<()> {
        self.check_is_label(&fs::metadata(self.path.join(FileName::Label.path()))?)
    }

    pub fn check_is_label(&self, found: &Metadata) -> io::Result<()> {
        // A label that is about to be written for the first time is empty too, and has no folders.
        if inode(found) != self.label_inode || found.len() == 0 && has_folders(&self.path) {
            return Err(io::Error::new(ErrorKind::NotFound, "its label was replaced"));
        }
        Ok(())
    }

    pub fn make_folder(&self, folder: Folder) -> io::Result<()> {
        self.folders.lock().entry(folder).or_default().synced = 0;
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

    /// Counts a name that has just been made in `folder`, and returns its number.
    pub fn note_name(&self, folder: Folder) -> u64 {
        let mut folders = self.folders.lock();
        let names = folders.entry(folder).or_default();
        names.made += 1;
        names.made
    }

    /// Makes the name with this number durable while `sync_data` runs, so that one commit of the
    /// filesystem serves both. One sync covers all the names that were made before it.
    pub fn sync_name_beside(
        &self,
        folder: Folder,
        number: u64,
        sync_data: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let Names { made, synced } = *self.folders.lock().entry(folder).or_default();
        if synced >= number {
            return sync_data();
        }
        let parents = if synced == 0 { folder.path().split('/').count() } else { 0 };
        let parents = if folder == Folder::Root { 0 } else { parents };
        let path = self.path.join(folder.path());
        std::thread::scope(|scope| {
            let start = |path| {
                (path, std::thread::Builder::new().spawn_scoped(scope, move || sync_folder(path)))
            };
            let syncs = Vec::from_iter(path.ancestors().take(1 + parents).map(start));
            sync_data()?;
            syncs.into_iter().try_for_each(|(path, sync)| match sync {
                Ok(thread) => thread.join().expect("a panic ends the process"),
                Err(_) => sync_folder(path),
            })
        })?;
        self.folders.lock().entry(folder).and_modify(|names| names.synced = names.synced.max(made));
        Ok(())
    }
}

pub fn has_folders(path: &Path) -> bool {
    ["log", "shards"].iter().any(|folder| path.join(folder).exists())
}

pub fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
