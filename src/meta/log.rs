//! The metadata on the disks: commits to the journal, checkpoints, and the labels that name them.
//!
//! - A commit counts only once every copy of the journal has it. If a copy fails, the commit goes
//!   into a new journal on other disks; a file that failed is never written again.
//! - A file is durable before a label names it, and is deleted only after every disk in service
//!   has a label that does not.
//! - An epoch is on every disk in service before the next begins.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::mirror::{MirrorReader, MirrorWriter};
use super::{Changes, Index};
use crate::disk::label::{Label, LogFile, LogMap};
use crate::disk::{Array, DiskId, Drive, FileName, Folder, Lane};
use crate::encoding::mix;
use crate::error::{Error, Result};

/// More journals than this call for a checkpoint, which keeps the label small.
const JOURNAL_LIMIT: usize = 8;
/// A checkpoint waits for its disks after this many frames.
const CHECKPOINT_WINDOW: usize = 16;

/// The end of the journal. Its lock is held through a commit.
struct Head {
    writer: Option<MirrorWriter>,
    epoch: u64,
    session: u64,
    next_commit: u64,
    /// The changes of commits that failed, which go out with the next.
    unsent: Changes,
    generation: u64,
}

/// What others may ask without waiting for a disk.
#[derive(Default)]
struct Outline {
    map: LogMap,
    file_bytes: BTreeMap<u64, u64>,
    copies_wanted: usize,
    draining: BTreeSet<DiskId>,
    /// Counts the reasons to doubt a copy since the last checkpoint began.
    doubts: u64,
}

pub struct Log {
    array: Arc<Array>,
    checkpointing: Mutex<()>,
    head: Mutex<Head>,
    outline: Mutex<Outline>,
}

impl Log {
    pub(super) fn new(array: Arc<Array>, label: &Label, next_commit: u64) -> Self {
        let mut outline = Outline { map: label.log.clone(), ..Outline::default() };
        for file in label.log.files() {
            let lens: Vec<_> = MirrorReader::new(&array, file, &file.disks, 0).lens().collect();
            let present = file.disks.iter().filter_map(|&id| array.readable(id)).count();
            let uneven = lens.len() < present || lens.windows(2).any(|pair| pair[0] != pair[1]);
            outline.doubts += u64::from(uneven);
            outline.file_bytes.insert(file.id, lens.into_iter().max().unwrap_or(0));
        }
        let head = Head {
            writer: None,
            epoch: label.epoch,
            session: fastrand::u64(1..),
            next_commit,
            unsent: Changes::new(),
            generation: 0,
        };
        Log { array, checkpointing: Mutex::new(()), head: head.into(), outline: outline.into() }
    }

    /// Starts the log of a new pool, whose first commit is `changes`.
    pub fn create(array: Arc<Array>, label: &Label, copies: usize, changes: Changes) -> Result<()> {
        let log = Log::new(array, label, 0);
        log.configure(copies, BTreeSet::new());
        let mut head = log.head.lock();
        log.roll(&mut head, &changes)?;
        head.next_commit += 1;
        log.publish_closed(&mut head)
    }

    pub fn configure(&self, copies: usize, draining: BTreeSet<DiskId>) {
        let mut outline = self.outline.lock();
        (outline.copies_wanted, outline.draining) = (copies, draining);
    }

    /// Writes both slots of every label, the second with a new epoch. A disk that was behind no
    /// longer shows it afterwards, so the labels stop vouching for a clean stop.
    pub fn rewrite_labels(&self) -> Result<()> {
        let mut head = self.head.lock();
        let map = LogMap { closed_at: None, ..self.outline.lock().map.clone() };
        self.array.publish(head.epoch, &map)?;
        self.publish(&mut head, map)
    }

    /// Labels a new disk with the pool's present state.
    pub fn enrol(&self, path: &Path, disk: DiskId, domain: Option<String>) -> Result<()> {
        // The disk has no time limit yet, so commits must not wait for this.
        let blank = Label { pool: self.array.pool, disk, domain, epoch: 0, log: LogMap::default() };
        self.array.claim(path, blank)?;
        let head = self.head.lock();
        let map = self.outline.lock().map.clone();
        self.array.publish(head.epoch, &map).map(drop)
    }

    /// Makes `changes`, the tables' `generation`, durable.
    pub fn commit(&self, index: &Index, changes: Changes, generation: u64) -> Result<()> {
        let mut head = self.head.lock();
        match head.unsent.is_empty() {
            true => head.unsent = changes,
            false => head.unsent.extend(changes),
        }
        head.generation = generation;
        self.send(&mut head, index)
    }

    fn send(&self, head: &mut Head, index: &Index) -> Result<()> {
        let changes = std::mem::take(&mut head.unsent);
        let appended =
            head.writer.as_mut().filter(|writer| writer.is_writable()).is_some_and(|writer| {
                writer.append(&changes, false);
                self.outline.lock().file_bytes.insert(writer.file.id, writer.len);
                writer.sync().is_ok()
            });
        if !appended {
            if let Err(error) = self.roll(head, &changes) {
                head.unsent = changes;
                return Err(error);
            }
            index.dir().set_epoch(self.array.pool, head.epoch);
        }
        head.next_commit += 1;
        index.accept(changes, head.session, head.next_commit, head.generation);
        Ok(())
    }

    /// Starts a journal whose first frame is `changes`.
    fn roll(&self, head: &mut Head, changes: &Changes) -> Result<()> {
        head.writer = None;
        let mut shunned = Vec::new();
        loop {
            let lead_bytes = self.least_journal_bytes() / 16 / 4096 * 4096;
            let drives = self.choose_drives(&shunned)?;
            let mut writer = MirrorWriter::journal(drives, head.next_commit, lead_bytes);
            writer.append(changes, false);
            if let Err(failed) = writer.sync() {
                shunned.extend(failed);
                writer.discard();
                continue;
            }
            let mut map = self.outline.lock().map.clone();
            map.journals.retain(|journal| journal.first_commit < head.next_commit);
            map.journals.push(writer.file.clone());
            (map.session, map.closed_at) = (head.session, None);
            self.outline.lock().file_bytes.insert(writer.file.id, writer.len);
            self.publish(head, map)?;
            // Then the label is on at least the disks that the journal is on.
            if writer.is_writable() {
                head.writer = Some(writer);
                return Ok(());
            }
        }
    }

    /// The disks for a new file: the present ones while they serve, spread over failure domains.
    fn choose_drives(&self, shunned: &[DiskId]) -> Result<Vec<Arc<Drive>>> {
        let room_bytes = 2 * self.journal_limit_bytes();
        let outline = self.outline.lock();
        let present = outline.map.journals.last().map_or(&[][..], |journal| &journal.disks);
        let mut spare = self.array.writable_drives();
        spare.retain(|drive| !shunned.contains(&drive.id));
        let mut chosen: Vec<Arc<Drive>> = Vec::new();
        while chosen.len() < outline.copies_wanted {
            let rank = |drive: &Drive| {
                let in_domain = |other: &&Arc<Drive>| other.domain == drive.domain;
                (
                    outline.draining.contains(&drive.id),
                    drive.free_bytes() < room_bytes,
                    drive.domain.as_ref().map_or(0, |_| chosen.iter().filter(in_domain).count()),
                    !present.contains(&drive.id),
                    // Neighbours in the list of disks tend to share a cable.
                    mix(self.array.pool.0 as u64 ^ u64::from(drive.id.0)),
                )
            };
            let Some(best) = (0..spare.len()).min_by_key(|&at| rank(&spare[at])) else { break };
            chosen.push(spare.swap_remove(best));
        }
        if chosen.len() < 2 {
            return Err(Error::Io(
                "fewer than two disks accept the journal; check the disks".into(),
            ));
        }
        Ok(chosen)
    }

    fn publish(&self, head: &mut Head, mut map: LogMap) -> Result<()> {
        head.epoch += 1;
        map.note_mount(head.epoch, head.session);
        let written = self.array.publish(head.epoch, &map)?;
        let mut outline = self.outline.lock();
        let old = std::mem::replace(&mut outline.map, map.clone());
        if written < 2 {
            return Err(Error::Io("fewer than two disks accept a label; check the disks".into()));
        }
        let dropped = || old.files().filter(|file| map.files().all(|kept| kept.id != file.id));
        outline.file_bytes.retain(|id, _| dropped().all(|file| file.id != *id));
        drop(outline);
        for file in dropped() {
            for drive in file.disks.iter().filter_map(|&id| self.array.writable(id)) {
                drive.delete(FileName::Log(file.id));
            }
        }
        Ok(())
    }

    /// Replaces the checkpoint and all earlier journals with a new checkpoint, if `is_due` still
    /// holds once no other is being written. Commits go on meanwhile.
    pub fn checkpoint(&self, index: &Index, is_due: impl Fn() -> bool) -> Result<()> {
        let _alone = self.checkpointing.lock();
        // Only success drops a journal, so attempts that fail must not go on adding them.
        if self.journal_count() > JOURNAL_LIMIT && is_due() {
            self.replace_all_but_last_journal(index)?;
        }
        if !is_due() {
            return Ok(());
        }
        let doubts = self.outline.lock().doubts;
        let mut head = self.head.lock();
        head.writer = None;
        self.send(&mut head, index)?;
        drop(head);
        self.replace_all_but_last_journal(index)?;
        self.outline.lock().doubts -= doubts;
        Ok(())
    }

    fn replace_all_but_last_journal(&self, index: &Index) -> Result<()> {
        // With the head held, the index has been given every commit before this one.
        let head = self.head.lock();
        let first_commit =
            self.outline.lock().map.journals.last().map_or(0, |last| last.first_commit);
        drop(head);
        index.flush()?;
        let mut shunned = Vec::new();
        let writer = loop {
            let drives = self.choose_drives(&shunned)?;
            let fewest = self.copies().iter().map(Vec::len).min().unwrap_or(0);
            if drives.len() < fewest.min(self.outline.lock().copies_wanted) {
                return Err(Error::Io("too few disks take a checkpoint; free some space".into()));
            }
            let mut writer = MirrorWriter::checkpoint(drives, first_commit);
            let before = shunned.len();
            match write_checkpoint(index, &mut writer, &mut shunned) {
                Ok(()) => break writer,
                Err(error) => {
                    writer.discard();
                    if shunned.len() == before {
                        return Err(error);
                    }
                }
            }
        };
        let mut head = self.head.lock();
        let mut map = self.outline.lock().map.clone();
        map.journals.retain(|journal| journal.first_commit >= first_commit);
        map.checkpoint = Some(writer.file.clone());
        self.outline.lock().file_bytes.insert(writer.file.id, writer.len);
        self.publish(&mut head, map)
    }

    /// Records a clean stop. Nothing may be committed afterwards.
    pub fn close(&self, index: &Index) -> Result<()> {
        let _alone = self.checkpointing.lock();
        let mut head = self.head.lock();
        self.publish_closed(&mut head)?;
        index.dir().set_epoch(self.array.pool, head.epoch);
        Ok(())
    }

    fn publish_closed(&self, head: &mut Head) -> Result<()> {
        head.writer = None;
        let map = LogMap { closed_at: Some(head.next_commit), ..self.outline.lock().map.clone() };
        self.publish(head, map)
    }

    /// Notes that a copy may be damaged, which the next checkpoint mends.
    pub fn doubt(&self) {
        self.outline.lock().doubts += 1;
    }

    /// Reads every copy of every file, and counts those that are damaged.
    pub fn count_damaged_copies(&self) -> u64 {
        let _no_deletions = self.checkpointing.lock();
        let (map, end) = {
            let head = self.head.lock();
            (self.outline.lock().map.clone(), head.next_commit)
        };
        let mut damaged = 0;
        let mut check = |file: &LogFile, numbers: Option<std::ops::Range<u64>>| {
            for drive in file.disks.iter().filter_map(|&id| self.array.readable(id)) {
                let name = FileName::Log(file.id);
                drive.submit(Lane::Read, move |disk| {
                    disk.uncache(name);
                    Ok(())
                });
                let first = numbers.as_ref().map_or(0, |numbers| numbers.start);
                let mut reader = MirrorReader::new(&self.array, file, &[drive.id], first);
                reader.by_ref().for_each(drop);
                let reached = |numbers: &std::ops::Range<u64>| reader.place.number >= numbers.end;
                damaged += u64::from(!numbers.as_ref().map_or(reader.finished, reached));
            }
        };
        map.checkpoint.iter().for_each(|checkpoint| check(checkpoint, None));
        let ends = map.journals.iter().skip(1).map(|next| next.first_commit).chain([end]);
        for (journal, end) in map.journals.iter().zip(ends) {
            check(journal, Some(journal.first_commit..end));
        }
        damaged
    }

    /// Deletes the log files on `drive` that no label of ours names.
    pub fn sweep(&self, drive: &Arc<Drive>) -> std::io::Result<()> {
        let _no_new_files = (self.checkpointing.lock(), self.head.lock());
        let map = self.outline.lock().map.clone();
        for name in drive.submit(Lane::Read, |disk| disk.list(Folder::Log)).wait()? {
            let held =
                |file: &LogFile| FileName::Log(file.id) == name && file.disks.contains(&drive.id);
            if !map.files().any(held) {
                drive.delete(name).wait()?;
            }
        }
        Ok(())
    }

    /// The size below which a journal is never worth a checkpoint. Small disks get less.
    fn least_journal_bytes(&self) -> u64 {
        let drives = self.array.writable_drives();
        let smallest = drives.iter().map(|drive| drive.total_bytes()).min().unwrap_or(0);
        (smallest / 128).clamp(64 << 10, 4 << 20)
    }

    /// A checkpoint is due when the journals outgrow the last, so its cost is amortised.
    pub fn journal_limit_bytes(&self) -> u64 {
        let least = self.least_journal_bytes();
        let outline = self.outline.lock();
        outline.map.checkpoint.iter().map(|file| outline.bytes(file)).sum::<u64>().max(least)
    }

    pub fn journal_bytes(&self) -> u64 {
        let outline = self.outline.lock();
        outline.map.journals.iter().map(|file| outline.bytes(file)).sum()
    }

    fn journal_count(&self) -> usize {
        self.outline.lock().map.journals.len()
    }

    /// Whether the journals are past `times` what calls for a checkpoint.
    pub fn is_long(&self, times: usize) -> bool {
        self.journal_count() > times * JOURNAL_LIMIT
            || self.journal_bytes() > times as u64 * self.journal_limit_bytes()
    }

    /// Whether a checkpoint would leave the metadata safer than it is.
    pub fn needs_mending(&self) -> bool {
        let outline = self.outline.lock();
        let serves =
            |id: &DiskId| self.array.writable(*id).is_some() && !outline.draining.contains(id);
        let drives = self.array.writable_drives();
        let possible = drives.iter().filter(|drive| serves(&drive.id)).count();
        let short = |file: &LogFile| {
            file.disks.iter().filter(|id| serves(id)).count() < possible.min(outline.copies_wanted)
        };
        outline.doubts > 0 || outline.map.files().any(short)
    }

    /// For each file, the disks in service that hold it.
    pub fn copies(&self) -> Vec<Vec<DiskId>> {
        let in_service = |id: &DiskId| self.array.writable(*id).is_some();
        let outline = self.outline.lock();
        let holders = |file: &LogFile| file.disks.iter().copied().filter(in_service).collect();
        outline.map.files().map(holders).collect()
    }

    pub fn is_on(&self, disk: DiskId) -> bool {
        self.outline.lock().map.files().any(|file| file.disks.contains(&disk))
    }

    pub fn bytes_on(&self, disk: DiskId) -> u64 {
        let outline = self.outline.lock();
        let held = outline.map.files().filter(|file| file.disks.contains(&disk));
        held.map(|file| outline.bytes(file)).sum()
    }
}

impl Outline {
    fn bytes(&self, file: &LogFile) -> u64 {
        self.file_bytes.get(&file.id).copied().unwrap_or(0)
    }
}

fn write_checkpoint(
    index: &Index,
    writer: &mut MirrorWriter,
    failed: &mut Vec<DiskId>,
) -> Result<()> {
    let mut sync = |writer: &MirrorWriter| {
        writer.sync().map_err(|disks| {
            failed.extend(disks);
            Error::Io("a disk failed under a checkpoint".into())
        })
    };
    let mut frames = 0;
    index.scan(|chunk| {
        writer.append(&chunk, false);
        frames += 1;
        if frames % CHECKPOINT_WINDOW == 0 { sync(writer) } else { Ok(()) }
    })?;
    writer.append(&Changes::new(), true);
    sync(writer)
}
