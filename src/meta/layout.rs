//! What can be asked about the metadata's files without waiting for a disk: where they are, where
//! they belong, how large they are, and whether a checkpoint is due.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::label::{LogFile, LogMap, Versions};
use crate::disk::{Array, DiskId, Drive};
use crate::lock::{Mutex, rank};

/// More journals than this call for a checkpoint, which keeps the label small.
pub(super) const JOURNAL_LIMIT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Journal,
    Checkpoint,
}

/// The disks for one kind of file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ranking {
    /// The disks that should hold it.
    pub wanted: Vec<DiskId>,
    /// The others, best first, for when a wanted one fails.
    pub standby: Vec<DiskId>,
}

/// Where placement wants the metadata.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MetadataPlacement {
    /// The fewest copies that give the pool's full tolerance.
    pub copies: usize,
    pub journal: Ranking,
    pub checkpoint: Ranking,
    /// The disks that are being emptied, lost ones among them.
    pub draining: Vec<DiskId>,
}

impl MetadataPlacement {
    pub fn of(&self, role: Role) -> &Ranking {
        match role {
            Role::Journal => &self.journal,
            Role::Checkpoint => &self.checkpoint,
        }
    }
}

pub struct MetadataLayout {
    array: Arc<Array>,
    facts: Mutex<Facts, rank::MetadataLayout>,
}

struct Facts {
    map: LogMap,
    placement: MetadataPlacement,
    file_bytes: BTreeMap<u64, u64>,
    /// Counts the reasons to doubt a copy since the last checkpoint began.
    doubts: u64,
    /// Counts the attempts to write a file that some disk has refused.
    refusals: u64,
    /// How much ballast each drive had given up when the journals were last replaced.
    draws: BTreeMap<DiskId, u64>,
    /// When the checkpoint was written, or else when the pool was opened.
    checkpointed_at: Instant,
}

impl Facts {
    fn bytes(&self, file: &LogFile) -> u64 {
        self.file_bytes.get(&file.id).copied().unwrap_or(0)
    }

    fn files(&self, role: Role) -> &[LogFile] {
        match role {
            Role::Journal => &self.map.journals,
            Role::Checkpoint => self.map.checkpoint.as_slice(),
        }
    }

    /// The files that the pool's state depends on. A clean stop can leave a journal that its
    /// checkpoint already covers.
    fn needed(&self) -> impl Iterator<Item = &LogFile> {
        let LogMap { checkpoint, journals, closed_at, .. } = &self.map;
        let covered_to = checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.first_commit);
        let ends = journals.iter().skip(1).map(|next| Some(next.first_commit)).chain([*closed_at]);
        let journals = journals.iter().zip(ends);
        let journals = journals.filter(move |(_, end)| end.is_none_or(|end| end > covered_to));
        checkpoint.iter().chain(journals.map(|(journal, _)| journal))
    }
}

impl MetadataLayout {
    pub(super) fn new(array: Arc<Array>, map: LogMap) -> Self {
        let (placement, file_bytes, draws) = Default::default();
        let checkpointed_at = Instant::now();
        let facts =
            Facts { map, placement, file_bytes, doubts: 0, refusals: 0, draws, checkpointed_at };
        MetadataLayout { array, facts: facts.into() }
    }

    pub(super) fn map(&self) -> LogMap {
        self.facts.lock().map.clone()
    }

    pub fn session(&self) -> u64 {
        self.facts.lock().map.session
    }

    pub fn versions(&self) -> Versions {
        self.facts.lock().map.least
    }

    /// Returns the files that the new map no longer names.
    pub(super) fn set_map(&self, map: LogMap) -> Vec<LogFile> {
        let mut facts = self.facts.lock();
        if facts.map.checkpoint != map.checkpoint {
            facts.checkpointed_at = Instant::now();
        }
        let is_dropped = |file: &&LogFile| map.files().all(|kept| kept.id != file.id);
        let dropped = Vec::from_iter(facts.map.files().filter(is_dropped).cloned());
        facts.file_bytes.retain(|id, _| dropped.iter().all(|file| file.id != *id));
        facts.map = map;
        dropped
    }

    pub(super) fn set_bytes(&self, file: &LogFile, bytes: u64) {
        self.facts.lock().file_bytes.insert(file.id, bytes);
    }

    pub fn placement(&self) -> MetadataPlacement {
        self.facts.lock().placement.clone()
    }

    pub fn set_placement(&self, placement: MetadataPlacement) {
        self.facts.lock().placement = placement;
    }

    /// The wanted disks that work, with the best of the others in place of those that do not.
    pub(super) fn choose_drives(&self, role: Role, shunned: &[DiskId]) -> Vec<Arc<Drive>> {
        let placement = self.placement();
        let Ranking { wanted, standby } = placement.of(role);
        let mut drives = self.array.writable_drives();
        drives.retain(|drive| !shunned.contains(&drive.id));
        // A disk that has returned since the ranking was made comes last.
        let rank = |id: DiskId| wanted.iter().chain(standby).take_while(|it| **it != id).count();
        drives.sort_by_key(|drive| rank(drive.id));
        drives.truncate(wanted.len().max(placement.copies));
        drives
    }

    /// A new checkpoint must not leave the pool able to lose fewer disks than it can now.
    pub(super) fn least_checkpoint_copies(&self) -> usize {
        let fewest = self.copies().iter().map(Vec::len).min().unwrap_or(0);
        fewest.min(self.facts.lock().placement.copies).max(2)
    }

    /// Notes that a copy may be damaged, which the next checkpoint mends.
    pub fn doubt(&self) {
        self.facts.lock().doubts += 1;
    }

    pub(super) fn doubts(&self) -> u64 {
        self.facts.lock().doubts
    }

    pub(super) fn note_refusal(&self) {
        self.facts.lock().refusals += 1;
    }

    /// Rises whenever a disk refuses its copy of a new journal or checkpoint.
    pub fn refusals(&self) -> u64 {
        self.facts.lock().refusals
    }

    /// Every file has been written anew since there were `doubts`.
    pub(super) fn note_mended(&self, doubts: u64) {
        let drives = self.array.drives();
        let mut facts = self.facts.lock();
        facts.doubts -= doubts;
        facts.draws = drives.iter().map(|drive| (drive.id, drive.ballast.draws())).collect();
    }

    /// The size of the smallest working disk, which the metadata's limits are scaled to.
    pub fn smallest_disk_bytes(&self) -> u64 {
        let drives = self.array.writable_drives();
        drives.iter().map(|drive| drive.space.estimate().total_bytes).min().unwrap_or(0)
    }

    /// The size below which a journal is never worth a checkpoint. Small disks get less, and so do
    /// those that are nearly full, since twice this is kept free for it.
    pub(super) fn least_journal_bytes(&self) -> u64 {
        let most_bytes = (self.array.usual_free_bytes() / 64).clamp(1 << 20, 16 << 20);
        (self.smallest_disk_bytes() / 128).clamp(64 << 10, most_bytes)
    }

    /// How large the journals may grow beside a checkpoint of this size. Letting them match it
    /// makes a checkpoint's cost constant for each change. Where that is a noticeable part of a
    /// disk they stop at a quarter of it, which trades more checkpoints for room.
    pub fn journal_limit_bytes(&self, checkpoint_bytes: u64) -> u64 {
        let affordable_bytes = (self.smallest_disk_bytes() / 128).max(checkpoint_bytes / 4);
        checkpoint_bytes.min(affordable_bytes).max(self.least_journal_bytes())
    }

    /// The size of one copy of the files of a kind.
    pub fn bytes(&self, role: Role) -> u64 {
        let facts = self.facts.lock();
        facts.files(role).iter().map(|file| facts.bytes(file)).sum()
    }

    /// Whether the journals are past `times` what calls for a checkpoint. They always are once one
    /// of their disks has had to give up ballast, since only a checkpoint gives that back.
    pub fn is_long(&self, times: usize) -> bool {
        let limit_bytes = self.journal_limit_bytes(self.bytes(Role::Checkpoint));
        let is_large = self.bytes(Role::Journal) > times as u64 * limit_bytes;
        let facts = self.facts.lock();
        let has_drawn = |drive: Arc<Drive>| {
            drive.ballast.draws() > facts.draws.get(&drive.id).copied().unwrap_or(0)
        };
        let holders = facts.map.journals.iter().flat_map(|journal| &journal.disks);
        is_large
            || facts.map.journals.len() > times * JOURNAL_LIMIT
            || holders.filter_map(|id| self.array.writable(*id)).any(has_drawn)
    }

    pub fn checkpoint_age(&self) -> Duration {
        self.facts.lock().checkpointed_at.elapsed()
    }

    /// Whether a checkpoint would leave the metadata safer than it is, or let a drained disk go.
    pub fn needs_mending(&self) -> bool {
        let facts = self.facts.lock();
        let is_astray = |role: Role| {
            let wanted = facts.placement.of(role).wanted.iter();
            let mut working = wanted.filter(|id| self.array.writable(**id).is_some());
            // A file may have more copies than are wanted now, and one of them on such a disk.
            let holds_up_a_drain = |file: &LogFile| {
                working.clone().count() >= facts.placement.copies
                    && file.disks.iter().any(|disk| facts.placement.draining.contains(disk))
            };
            facts.files(role).iter().any(holds_up_a_drain)
                || working.any(|id| facts.files(role).iter().any(|file| !file.disks.contains(id)))
        };
        facts.doubts > 0 || is_astray(Role::Journal) || is_astray(Role::Checkpoint)
    }

    /// For each file that the pool's state depends on, the disks in service that hold it.
    pub fn copies(&self) -> Vec<Vec<DiskId>> {
        let in_service = |id: &DiskId| self.array.writable(*id).is_some();
        let holders = |file: &LogFile| file.disks.iter().copied().filter(in_service).collect();
        self.facts.lock().needed().map(holders).collect()
    }

    /// The disks of the latest file of a kind.
    pub fn holders(&self, role: Role) -> Vec<DiskId> {
        self.facts.lock().files(role).last().map_or(Vec::new(), |file| file.disks.clone())
    }

    /// Each copy of a file that the labels name, as its disk and the file's id.
    pub fn named_files(&self) -> Vec<(DiskId, u64)> {
        let facts = self.facts.lock();
        facts.map.files().flat_map(|file| file.disks.iter().map(|disk| (*disk, file.id))).collect()
    }

    /// How many files a disk holds.
    pub fn files_on(&self, disk: DiskId) -> usize {
        self.facts.lock().map.files().filter(|file| file.disks.contains(&disk)).count()
    }

    pub fn bytes_on(&self, disk: DiskId) -> u64 {
        let facts = self.facts.lock();
        let held = facts.map.files().filter(|file| file.disks.contains(&disk));
        held.map(|file| facts.bytes(file)).sum()
    }
}
