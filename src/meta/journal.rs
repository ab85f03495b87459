//! The metadata on the disks: commits to the journal, checkpoints, and the labels that name them.
//!
//! - A commit counts only once every copy of the journal has it. If a copy fails, the commit goes
//!   into a new journal on other disks; a file that failed is never written again.
//! - A file is durable before a label names it, and is deleted only after the disks in service
//!   have a label that does not.
//! - A label counts only once a quorum has it, in a pool that needs one.
//! - Every disk gets the epochs in order, and the journal's disks have one before the next begins.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::chain::add_link;
use super::index_dir::Seen;
use super::mirror::{MirrorReader, MirrorWriter, Shelf};
use super::outline::{Homes, JOURNAL_LIMIT, Outline, Role};
use super::schema::{Family, LinkId, Record, Roster, versions_after};
use super::{Bytes, Changes, Index, Tables};
use crate::crypto::{Key, spelling};
use crate::disk::label::{Label, LogFile, LogMap};
use crate::disk::{Array, DiskId, Drive, FileName, Folder, Lane, Survey, Ticket, Voters};
use crate::encoding::decode;
use crate::error::{Error, Result};

/// A checkpoint waits for its disks after this many frames.
const CHECKPOINT_WINDOW: usize = 16;

/// The end of the journal. Its lock is held through a commit.
struct Head {
    writer: Option<MirrorWriter>,
    epoch: u64,
    /// Whether the last label counts. If not, a later mount may still go by an earlier one.
    is_published: bool,
    /// Whether every drive took it.
    has_reached_all: bool,
    session: u64,
    next_commit: u64,
    /// The link of the commit before that one, in an authenticated pool.
    last_link: Option<LinkId>,
    /// The changes of commits that failed, which go out with the next.
    unsent: Changes,
    generation: u64,
}

pub struct Log {
    shelf: Shelf,
    checkpointing: Mutex<()>,
    head: Mutex<Head>,
    pub outline: Outline,
}

impl Log {
    pub(super) fn new(
        shelf: Shelf,
        label: &Label,
        next_commit: u64,
        last_link: Option<LinkId>,
    ) -> Self {
        let array = &shelf.array;
        let outline = Outline::new(array.clone(), label.log.clone());
        for file in label.log.files() {
            let lens: Vec<_> = MirrorReader::new(&shelf, file, &file.disks, 0).lens().collect();
            let present = file.disks.iter().filter_map(|&id| array.readable(id)).count();
            if lens.len() < present || lens.windows(2).any(|pair| pair[0] != pair[1]) {
                outline.doubt();
            }
            outline.set_bytes(file, lens.into_iter().max().unwrap_or(0));
        }
        let head = Head {
            writer: None,
            epoch: label.epoch,
            is_published: false,
            has_reached_all: false,
            session: array.quorum.draw_session(),
            next_commit,
            last_link,
            unsent: Changes::new(),
            generation: 0,
        };
        Log { shelf, checkpointing: Mutex::new(()), head: head.into(), outline }
    }

    /// Starts the log of a new pool, whose first commit is `changes`.
    pub fn create(
        array: Arc<Array>,
        (label, key): (&Label, Option<Arc<Key>>),
        homes: Homes,
        mut changes: Changes,
    ) -> Result<()> {
        if key.is_some() {
            add_link(&mut changes, 0, None);
        }
        let log = Log::new(Shelf { array, key }, label, 0, None);
        log.outline.set_homes(homes);
        let mut head = log.head.lock();
        log.roll(&mut head, &changes)?;
        head.next_commit += 1;
        head.writer = None;
        let closed = LogMap { closed_at: Some(head.next_commit), ..log.outline.map() };
        log.publish(&mut head, closed)
    }

    /// Fails unless the mount that has taken the disks over has enough of them to write. The journal's
    /// last commit may not have been acknowledged, so the members before and after it both count.
    pub fn establish(&self, survey: &Survey, index: &Index, carried: &Changes) -> Result<()> {
        let before = index.tables(Family::Catalog, &Changes::new()).get::<Roster>(&())?;
        let rosters = before.into_iter().chain(roster_in(carried));
        self.shelf.array.establish(survey, rosters.map(|roster| voters(&roster)).collect())?;
        self.head.lock().session = self.shelf.array.quorum.draw_session();
        Ok(())
    }

    /// Writes both slots of every label, the second with a new epoch. A disk that was behind no
    /// longer shows it afterwards, so the labels stop vouching for a clean stop.
    pub fn rewrite_labels(&self) -> Result<()> {
        let mut head = self.head.lock();
        let mut map = LogMap { closed_at: None, ..self.outline.map() };
        self.write_labels(head.epoch, &mut map)?;
        self.publish(&mut head, map)
    }

    /// Gives every disk in service the pool key, wrapped under another passphrase.
    pub fn change_passphrase(&self, old: &[u8], new: &[u8]) -> Result<()> {
        let not_encrypted = || Error::Refused("the pool is not encrypted, so it has no key".into());
        let old_key = self.outline.map().key.ok_or_else(not_encrypted)?;
        // Releases that can still open the pool try no spelling but the one that they are given.
        let usual = self.outline.map().is_authenticated().then(|| spelling::usual(new));
        let new_key = old_key.unwrap(old)?.wrap(usual.as_ref().map_or(new, |usual| usual));
        let mut head = self.head.lock();
        let mut publish =
            |key| self.publish(&mut head, LogMap { key: Some(key), ..self.outline.map() });
        publish(new_key).map_err(|error| {
            // Otherwise the change would take effect when the disks return, although it failed.
            publish(old_key).ok();
            Error::Io(format!(
                "{error}; the change is called off, but keep both passphrases until a mount has \
                 shown which one opens the pool"
            ))
        })
    }

    /// Makes an encrypted pool an authenticated one. The first commit with a link raises the
    /// version, so a single label brings in its own tag and the sealed proof that it needs one.
    pub fn authenticate(&self, index: &Index) -> Result<()> {
        let mut head = self.head.lock();
        let Head { unsent, next_commit, last_link, .. } = &mut *head;
        add_link(unsent, *next_commit, *last_link);
        self.send(&mut head, index)
    }

    /// Labels a new disk with the pool's present state.
    pub fn enrol(&self, path: &Path, disk: DiskId, domain: Option<String>) -> Result<()> {
        // The disk has no time limit yet, so commits must not wait for this.
        let blank =
            Label { pool: self.shelf.array.pool, disk, domain, epoch: 0, log: LogMap::default() };
        self.shelf.array.enrol(path, blank)?;
        let head = self.head.lock();
        self.write_labels(head.epoch, &mut self.outline.map()).map(drop)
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
        let mut changes = std::mem::take(&mut head.unsent);
        // A commit that needs a later version starts a journal, so one label brings in both.
        let least = versions_after(self.outline.versions(), &changes);
        head.writer.take_if(|_| least != self.outline.versions());
        let link = (self.shelf.key.is_some() && least.has_authentication())
            .then(|| add_link(&mut changes, head.next_commit, head.last_link));
        let appended =
            head.writer.as_mut().filter(|writer| writer.is_writable()).is_some_and(|writer| {
                writer.append(&changes, false);
                self.outline.set_bytes(&writer.file, writer.len);
                writer.sync().is_ok()
            });
        if !appended {
            if let Err(error) = self.roll(head, &changes) {
                head.unsent = changes;
                return Err(error);
            }
            self.note_labels_in_pool_directory(head.epoch, index);
        }
        if let Some(roster) = roster_in(&changes) {
            self.shelf.array.quorum.follow(voters(&roster));
        }
        head.writer.iter().for_each(MirrorWriter::leave_receipt);
        (head.next_commit, head.last_link) = (head.next_commit + 1, link);
        index.accept(changes, head.session, head.next_commit, head.generation);
        Ok(())
    }

    /// Starts a journal whose first frame is `changes`.
    fn roll(&self, head: &mut Head, changes: &Changes) -> Result<()> {
        head.writer = None;
        let mut refusals = Refusals::default();
        loop {
            let lead_bytes = self.outline.least_journal_bytes() / 16 / 4096 * 4096;
            let drives = self.choose_drives(Role::Journal, &mut refusals)?;
            let mut writer =
                MirrorWriter::journal(&self.shelf, drives, head.next_commit, lead_bytes);
            writer.append(changes, false);
            if let Err(failed) = writer.sync() {
                refusals.note(&self.outline, failed);
                writer.discard();
                continue;
            }
            let mut map = self.outline.map();
            map.journals.retain(|journal| journal.first_commit < head.next_commit);
            map.journals.push(writer.file.clone());
            (map.session, map.closed_at) = (head.session, None);
            map.least = versions_after(map.least, changes);
            self.outline.set_bytes(&writer.file, writer.len);
            self.publish(head, map)?;
            if !head.has_reached_all {
                // The disks that missed the label could be mounted apart from these. That shows only
                // if they are two epochs behind, since a crash can leave them one.
                self.publish(head, self.outline.map())?;
            }
            // Then the label is on at least the disks that the journal is on.
            if writer.is_writable() {
                head.writer = Some(writer);
                return Ok(());
            }
        }
    }

    /// The disks for a new file. Fails if too few are left.
    fn choose_drives(&self, role: Role, refusals: &mut Refusals) -> Result<Vec<Arc<Drive>>> {
        self.shelf.array.check_can_publish()?;
        let drives = self.outline.choose_drives(role, &refusals.shunned);
        refusals.draws = drives.iter().map(|drive| (drive.id, drive.ballast.draws())).collect();
        let (least, problem) = match role {
            Role::Journal => (2, "fewer than two disks accept the journal; check the disks"),
            Role::Checkpoint => (
                self.outline.least_checkpoint_copies(),
                "too few disks take a checkpoint; free some space",
            ),
        };
        match drives.len() < least {
            true if refusals.is_for_lack_of_room => Err(Error::NoSpace),
            true => Err(Error::Io(problem.into())),
            false => Ok(drives),
        }
    }

    fn publish(&self, head: &mut Head, mut map: LogMap) -> Result<()> {
        let array = &self.shelf.array;
        map.note_mount(head.epoch + 1, head.session);
        (head.epoch, head.is_published) = (array.quorum.epoch_after(head.epoch), false);
        let written = self.write_labels(head.epoch, &mut map)?;
        let dropped = self.outline.set_map(map);
        array.check_quorum(&written)?;
        if written.len() < 2 {
            return Err(Error::Io("fewer than two disks accept a label; check the disks".into()));
        }
        (head.is_published, head.has_reached_all) = (true, written.len() == array.drives().len());
        for file in dropped {
            for drive in file.disks.iter().filter_map(|&id| self.shelf.array.writable(id)) {
                drive.delete(FileName::Log(file.id));
            }
        }
        Ok(())
    }

    /// Every label goes out through here, since it needs a tag. Returns the drives that have it.
    fn write_labels(&self, epoch: u64, map: &mut LogMap) -> Result<Vec<Arc<Drive>>> {
        map.sign(self.shelf.array.pool, epoch, self.shelf.key.as_deref());
        self.shelf.array.publish(epoch, map)
    }

    fn note_labels_in_pool_directory(&self, epoch: u64, index: &Index) {
        let is_authenticated = self.outline.map().is_authenticated();
        index.dir().set_last_seen(self.shelf.array.pool, Seen { epoch, is_authenticated });
    }

    /// Replaces the checkpoint and all earlier journals with a new checkpoint, if `is_due` still
    /// holds once no other is being written. Commits go on meanwhile.
    pub fn checkpoint(&self, index: &Index, is_due: impl Fn() -> bool) -> Result<()> {
        let _alone = self.checkpointing.lock();
        if !is_due() {
            return Ok(());
        }
        // Only success drops a journal, so attempts that fail must not go on adding them.
        index.flush()?;
        if self.outline.map().journals.len() > JOURNAL_LIMIT {
            self.replace_all_but_last_journal(index)?;
            if !is_due() {
                return Ok(());
            }
        }
        let doubts = self.outline.doubts();
        let mut head = self.head.lock();
        head.writer = None;
        self.send(&mut head, index)?;
        drop(head);
        self.replace_all_but_last_journal(index)?;
        self.outline.note_mended(doubts);
        Ok(())
    }

    /// Shows `visit` every committed record. Unlike a lookup, it fails if sled has lost any.
    pub fn verify_index(
        &self,
        index: &Index,
        mut visit: impl FnMut(&Changes) -> Result<()>,
    ) -> Result<()> {
        let _one_scan = self.checkpointing.lock();
        index.flush()?;
        index.scan().try_for_each(|chunk| visit(&chunk?).inspect_err(|_| index.distrust()))
    }

    /// The id of the checkpoint, once none is being written.
    pub fn await_checkpoint(&self) -> Option<u64> {
        let _none_is_written = self.checkpointing.lock();
        self.outline.map().checkpoint.map(|file| file.id)
    }

    fn replace_all_but_last_journal(&self, index: &Index) -> Result<()> {
        // With the head held, the index has been given every commit before this one.
        let head = self.head.lock();
        let first_commit = self.outline.map().journals.last().map_or(0, |last| last.first_commit);
        drop(head);
        let checkpoint = self.write_checkpoint(index, first_commit)?;
        let mut head = self.head.lock();
        let mut map = self.outline.map();
        map.journals.retain(|journal| journal.first_commit >= first_commit);
        self.publish(&mut head, LogMap { checkpoint: Some(checkpoint), ..map })
    }

    /// Writes every record to a new file, which no label names yet.
    fn write_checkpoint(&self, index: &Index, first_commit: u64) -> Result<LogFile> {
        index.flush()?;
        let mut refusals = Refusals::default();
        loop {
            let drives = self.choose_drives(Role::Checkpoint, &mut refusals)?;
            let mut writer = MirrorWriter::checkpoint(&self.shelf, drives, first_commit);
            match write_records(index, &mut writer) {
                Ok(Ok(())) => {
                    self.outline.set_bytes(&writer.file, writer.len);
                    return Ok(writer.file.clone());
                }
                Ok(Err(failed)) => {
                    refusals.note(&self.outline, failed);
                    writer.discard();
                }
                Err(error) => {
                    writer.discard();
                    return Err(error);
                }
            }
        }
    }

    /// Records a clean stop. Nothing may be committed afterwards. `with_checkpoint` adds one that
    /// needs no journal, so that a pool at rest can lose all of the journal's disks.
    pub fn close(&self, index: &Index, with_checkpoint: bool) -> Result<()> {
        let _alone = self.checkpointing.lock();
        let mut head = self.head.lock();
        // A mount that crashes as it starts has the journal's last frame written again under the same
        // number. An empty frame past the end keeps that number from being one that is skipped as
        // covered by the checkpoint.
        let is_padded = head.writer.take().filter(|_| with_checkpoint).is_some_and(|mut writer| {
            let mut padding = Changes::new();
            if head.last_link.is_some() {
                add_link(&mut padding, head.next_commit, head.last_link);
            }
            writer.append(&padding, false);
            writer.sync().is_ok()
        });
        let mut map = LogMap { closed_at: Some(head.next_commit), ..self.outline.map() };
        match is_padded.then(|| self.write_checkpoint(index, head.next_commit)) {
            Some(Ok(checkpoint)) => {
                map.checkpoint = Some(checkpoint);
                // A label that names no journal is taken for one whose `init` never finished.
                map.journals.drain(..map.journals.len().saturating_sub(1));
            }
            Some(Err(error)) => log::warn!("cannot write a last checkpoint: {error}"),
            None => {}
        }
        self.publish(&mut head, map)?;
        self.note_labels_in_pool_directory(head.epoch, index);
        Ok(())
    }

    /// Reads every copy of every file, and counts those that are damaged.
    pub fn count_damaged_copies(&self) -> u64 {
        let _no_deletions = self.checkpointing.lock();
        let (map, end) = {
            let head = self.head.lock();
            (self.outline.map(), head.next_commit)
        };
        let mut damaged = 0;
        let mut check = |file: &LogFile, numbers: Option<std::ops::Range<u64>>| {
            for drive in file.disks.iter().filter_map(|&id| self.shelf.array.readable(id)) {
                drive.uncache(FileName::Log(file.id));
                let first = numbers.as_ref().map_or(0, |numbers| numbers.start);
                let mut reader = MirrorReader::new(&self.shelf, file, &[drive.id], first);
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

    /// Deletes the log files on `drives` that no label of ours names.
    pub fn sweep(&self, drives: &[Arc<Drive>]) {
        let list = |drive: &Arc<Drive>| drive.submit(Lane::Scan, |disk| disk.list(Folder::Log));
        let listings = Vec::from_iter(drives.iter().map(list));
        let listings = Vec::from_iter(listings.into_iter().map(|names| names.wait()));
        // A file that was listed and is not being written now is named by the map, or never will be.
        let map = {
            let (_no_checkpoint, head) = (self.checkpointing.lock(), self.head.lock());
            if !head.is_published {
                return;
            }
            self.outline.map()
        };
        let mut deletions = Vec::new();
        for (drive, names) in drives.iter().zip(listings) {
            let is_held = |name: &FileName| {
                let is_it = |file: &&LogFile| FileName::Log(file.id) == *name;
                map.files().filter(is_it).any(|file| file.disks.contains(&drive.id))
            };
            let strays = names.unwrap_or_default().into_iter().filter(|name| !is_held(name));
            deletions.extend(strays.map(|name| drive.delete(name)));
        }
        Ticket::outwait(deletions);
    }
}

/// The disks that have refused the attempts to write one file.
#[derive(Default)]
struct Refusals {
    shunned: Vec<DiskId>,
    /// Each disk of the attempt under way, with how much of its ballast had been taken before it.
    draws: Vec<(DiskId, u64)>,
    is_for_lack_of_room: bool,
}

impl Refusals {
    /// A disk that has given up ballast meanwhile has more room now, and gets another attempt.
    fn note(&mut self, outline: &Outline, failed: Vec<Arc<Drive>>) {
        outline.note_refusal();
        for drive in failed {
            self.is_for_lack_of_room |= drive.is_writable() && drive.gauge.is_refusing();
            if self.draws.contains(&(drive.id, drive.ballast.draws())) {
                self.shunned.push(drive.id);
            }
        }
    }
}

fn roster_in(changes: &Changes) -> Option<Roster> {
    decode(changes.get(&Bytes::from(&[Roster::TAG]))?.as_ref()?)
}

fn voters(roster: &Roster) -> Voters {
    Voters::new(roster.members.iter().map(|(id, member)| (*id, member.path())))
}

/// The inner error lists the drives that failed.
fn write_records(index: &Index, writer: &mut MirrorWriter) -> Result<Result<(), Vec<Arc<Drive>>>> {
    let mut scan = index.scan();
    for frames in 1.. {
        let Some(chunk) = scan.next().transpose()? else { break };
        writer.append(&chunk, false);
        if frames % CHECKPOINT_WINDOW == 0
            && let Err(failed) = writer.sync()
        {
            return Ok(Err(failed));
        }
    }
    let latest_link = index.link()?.map(|link| Tables::change(&(), Some(&link)));
    writer.append(&latest_link.into_iter().collect(), true);
    Ok(writer.sync())
}
