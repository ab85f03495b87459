//! A pool on simulated disks, with a real index in a temporary folder.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disks::{Disks, Medium};
use super::runner;
use crate::codes::Ladder;
use crate::crypto::Passphrase;
use crate::disk::Backend;
use crate::engine::{self, Access, Engine, NewDisk, Settings};

/// What went wrong, in words.
pub type Outcome<T = ()> = Result<T, Box<dyn Error>>;

pub const ROOMY_BYTES: u64 = 8 << 20;
const SHARD_BYTES: u64 = 16 << 10;

pub fn require(holds: bool, violation: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(violation().into()) }
}

/// The files of a folder, by their paths within it.
#[derive(Clone, Default)]
pub struct FolderCopy(pub Vec<(PathBuf, Vec<u8>)>);

impl FolderCopy {
    pub fn of(root: &Path) -> Self {
        let (mut files, mut pending) = (Vec::new(), vec![root.to_owned()]);
        while let Some(path) = pending.pop() {
            match std::fs::read_dir(&path) {
                Ok(entries) => pending.extend(entries.flatten().map(|entry| entry.path())),
                Err(_) => files.extend(
                    std::fs::read(&path)
                        .map(|bytes| (path.strip_prefix(root).unwrap().into(), bytes)),
                ),
            }
        }
        files.sort();
        FolderCopy(files)
    }

    pub fn restore(&self, root: &Path) {
        for (path, bytes) in &self.0 {
            std::fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), bytes).unwrap();
        }
    }
}

pub struct Rig {
    pub disks: Disks,
    pub pool_id: String,
    pub index: tempfile::TempDir,
    pub settings: Settings,
    pub passphrase: Option<Passphrase>,
}

pub fn place(number: usize) -> PathBuf {
    format!("/disk{number:02}").into()
}

impl Rig {
    pub fn new(disks: Disks, pool_id: String) -> Self {
        // In memory where there is a place for that, since sealing an index syncs it.
        let index = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        Rig { disks, pool_id, index, settings: Settings::default(), passphrase: None }
    }

    pub fn format(count: usize, disk_bytes: u64, ladder: &Ladder) -> Outcome<Self> {
        Rig::format_with(count, disk_bytes, ladder, None)
    }

    pub fn format_with(
        count: usize,
        disk_bytes: u64,
        ladder: &Ladder,
        passphrase: Option<&str>,
    ) -> Outcome<Self> {
        Rig::format_at((0..count).map(place).collect(), disk_bytes, ladder, passphrase)
    }

    pub fn format_at(
        places: Vec<PathBuf>,
        disk_bytes: u64,
        ladder: &Ladder,
        passphrase: Option<&str>,
    ) -> Outcome<Self> {
        let passphrase = passphrase.map(|text| Passphrase::new(text.into()));
        let disks =
            Disks::new(places.iter().map(|path| (path.clone(), Medium::new(disk_bytes))).collect());
        let new = Vec::from_iter(places.into_iter().map(|path| NewDisk { path, domain: None }));
        let options = engine::FormatOptions {
            shard_bytes: Some(SHARD_BYTES),
            passphrase: passphrase.as_ref(),
            ..Default::default()
        };
        let made = engine::format(Arc::new(disks.clone()), &new, ladder, options)?;
        Ok(Rig { passphrase, ..Rig::new(disks, made.pool_id) })
    }

    /// The same pool on other disks, with an empty pool directory.
    pub fn moved_to(&self, disks: Disks) -> Self {
        let mut rig =
            Rig { passphrase: self.passphrase.clone(), ..Rig::new(disks, self.pool_id.clone()) };
        rig.settings.compresses = self.settings.compresses;
        rig.settings.stream_limits = self.settings.stream_limits;
        rig
    }

    pub fn open(&self) -> crate::error::Result<Arc<Engine>> {
        self.open_through(Arc::new(self.disks.clone()))
    }

    pub fn open_through(&self, backend: Arc<dyn Backend>) -> crate::error::Result<Arc<Engine>> {
        self.open_with(backend, Access::ReadWrite)
    }

    pub fn open_for(&self, access: Access) -> crate::error::Result<Arc<Engine>> {
        self.open_with(Arc::new(self.disks.clone()), access)
    }

    fn open_with(
        &self,
        backend: Arc<dyn Backend>,
        access: Access,
    ) -> crate::error::Result<Arc<Engine>> {
        let places = Vec::from_iter(self.disks.room().media.keys().cloned());
        let mut settings = self.settings.clone();
        if !backend.threaded() {
            settings.new_runner = runner::interleaved;
        }
        Engine::open(
            backend,
            &self.pool_id,
            self.passphrase.as_ref(),
            self.index.path(),
            &places,
            settings,
            access,
        )
    }
}
