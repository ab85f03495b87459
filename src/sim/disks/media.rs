//! What simulated disks hold, what can be wrong with them, and what a power cut leaves of them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;

use crate::disk::FileName;
use crate::disk::label::PoolId;

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Default)]
pub struct File {
    pub bytes: Arc<Vec<u8>>,
    /// `None` until the first sync, which also saves the name.
    pub durable: Option<Arc<Vec<u8>>>,
    pub(super) unsynced: Vec<(usize, Arc<[u8]>)>,
    /// The room that has been set aside for it, which may be more than its length.
    pub(super) reserved_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ailment {
    #[default]
    None,
    Absent,
    /// Reads and writes fail.
    Broken,
    /// Whatever would change the disk fails with this errno.
    Refusing(i32),
    /// One sync fails, after this many have worked.
    FailingSync(u32),
    Hanging,
    /// Reads of this file fail.
    BadSector(FileName),
    /// Reads of this file wait until the ailment changes.
    StuckSector(FileName),
    /// Journals and checkpoints can be neither read nor written past this offset.
    LogsEndAt(u64),
}

#[derive(Clone, Default)]
pub struct Medium {
    pub files: BTreeMap<FileName, File>,
    /// In a bucket, the objects that are not whole files, by their names.
    pub pieces: BTreeMap<String, File>,
    /// In a bucket, the names in every request to delete, whether or not they were there.
    pub deleted_keys: Vec<String>,
    pub(super) deleted: BTreeMap<FileName, File>,
    pub ailment: Ailment,
    pub total_bytes: u64,
    /// Differs between a disk and the one that replaces it at its path.
    pub serial: u64,
    pub quirks: Quirks,
}

/// The ways in which a backing filesystem falls short of the ideal.
#[derive(Clone, Copy, Default)]
pub struct Quirks {
    /// It reports this much more space than it has, as it would under a quota.
    pub phantom_bytes: u64,
    pub most_files: Option<usize>,
    pub cannot_reserve: bool,
    /// It stores no shard, and every shard of this pool reads as zeros. That lets a test have more
    /// stripes than would fit in memory.
    pub is_hollow_for: Option<PoolId>,
}

pub type Media = BTreeMap<PathBuf, Medium>;

/// Is shown the disks before each step of I/O that changes one.
pub type Witness = Box<dyn FnMut(&Media) + Send>;

#[derive(Default)]
pub struct Room {
    pub media: Media,
    pub witness: Option<Witness>,
    /// Syncs of the files that this picks do nothing, as if the code left them out.
    pub skips_sync: Option<fn(FileName) -> bool>,
}

pub(super) fn write_at(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl File {
    /// Changes the file behind the pool's back.
    pub fn tamper(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        change(Arc::make_mut(&mut self.bytes));
        (self.durable, self.unsynced) = (Some(self.bytes.clone()), Vec::new());
    }

    pub(super) fn taken_bytes(&self) -> u64 {
        self.reserved_bytes.max(self.bytes.len() as u64)
    }

    pub(super) fn after_power_cut(&self, rng: &mut Rng) -> Option<File> {
        let mut bytes = self.durable.clone().or_else(|| rng.bool().then(Arc::default))?;
        let is_kind = rng.bool();
        for (offset, written) in &self.unsynced {
            let (fate, bytes) = (if is_kind { 0 } else { rng.u8(..4) }, Arc::make_mut(&mut bytes));
            for (at, sector) in (*offset..).step_by(SECTOR_BYTES).zip(written.chunks(SECTOR_BYTES))
            {
                match if fate < 2 { fate } else { rng.u8(..3) } {
                    0 => write_at(bytes, at, sector),
                    1 => {}
                    _ => write_at(bytes, at, &vec![rng.u8(..); sector.len()]),
                }
            }
        }
        Some(File { durable: Some(bytes.clone()), bytes, unsynced: Vec::new(), ..*self })
    }
}

impl Medium {
    pub fn new(total_bytes: u64) -> Self {
        Medium { total_bytes, serial: fastrand::u64(..), ..Medium::default() }
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        let mut files = std::mem::take(&mut self.deleted);
        files.retain(|_, _| rng.bool());
        files.append(&mut self.files);
        let survive = |(name, file): (FileName, File)| Some((name, file.after_power_cut(rng)?));
        self.files = files.into_iter().filter_map(survive).collect();
    }

    pub fn free_bytes(&self) -> u64 {
        let used = self.files.values().map(File::taken_bytes).sum();
        self.total_bytes.saturating_sub(used)
    }

    /// Fails unless the file, which may be new, can take `bytes` in all.
    pub(super) fn check_room(&self, name: FileName, bytes: u64) -> io::Result<()> {
        let taken_bytes = self.files.get(&name).map(File::taken_bytes);
        let has_inode = taken_bytes.is_some()
            || self.quirks.most_files.is_none_or(|most| self.files.len() < most);
        match has_inode && bytes <= taken_bytes.unwrap_or(0) + self.free_bytes() {
            true => Ok(()),
            false => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        }
    }

    pub(super) fn check_reach(&self, name: FileName, end: u64, errno: i32) -> io::Result<()> {
        match (self.ailment, name) {
            (Ailment::LogsEndAt(limit), FileName::Log(_)) if end > limit => {
                Err(io::Error::from_raw_os_error(errno))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn file(&mut self, name: FileName) -> io::Result<&mut File> {
        self.files.get_mut(&name).ok_or(ErrorKind::NotFound.into())
    }
}
