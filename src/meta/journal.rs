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

use super::chain::add_link;
use super::index_dir::Seen;
use super::layout::{JOURNAL_LIMIT, MetadataLayout, MetadataPlacement, Role};
use super::mirror::{MetadataFiles, MirrorReader, MirrorWriter};
use super::schema::{Family, LinkId, Record, Roster, versions_after};
use super::{Bytes, Changes, Index, Tables};
use crate::crypto::{Key, spelling};
use crate::disk::label::{Label, LogFile, LogMap};
use crate::disk::{Array, Completion, DiskId, Drive, FileName, Folder, LabelSummary, Lane, Voters};
use crate::encoding::decode;
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};

/// A checkpoint waits for its disks after this many batches.
const CHECKPOINT_WINDOW: usize = 16;

/// The end of the journal. Its lock is held through a commit.
struct Appender {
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

pub struct Journal {
    files: MetadataFiles,
    checkpointing: Mutex<(), rank::Checkpoint>,
    appender: Mutex<Appender, rank::Journal>,
    pub layout: MetadataLayout,
}

impl Journal {
    pub(super) fn new(
        files: MetadataFiles,
        label: &Label,
        next_commit: u64,
        last_link: Option<LinkId>,
    ) -> Self {
        let array = &files.array;
        let layout = MetadataLayout::new(array.clone(), label.log.clone());
        for file in label.log.files() {
            let lens: Vec<_> = MirrorReader::new(&files, file, &file.disks, 0).lens().collect();
            let present = file.disks.iter().filter_map(|&id| array.readable(id)).count();
            if lens.len() < present || lens.windows(2).any(|pair| pair[0] != pair[1]) {
                layout.doubt();
            }
            layout.set_bytes(file, lens.into_iter().max().unwrap_or(0));
        }
        let appender = Appender {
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
        Journal { files, checkpointing: Mutex::new(()), appender: appender.into(), layout }
    }

    /// Starts the journal of a new pool, whose first commit is `changes`.
    pub fn create(
        array: Arc<Array>,
        label: &Label,
        key: Option<Arc<Key>>,
        homes: MetadataPlacement,
        mut changes: Changes,
    ) -> Result<()> {
        if key.is_some() {
            add_link(&mut changes, 0, None);
        }
        let journal = Journal::new(MetadataFiles { array, key }, label, 0, None);
        journal.layout.set_placement(homes);
        let mut appender = journal.appender.lock();
        journal.roll(&mut appender, &changes)?;
        appender.next_commit += 1;
        appender.writer = None;
        let closed = LogMap { closed_at: Some(appender.next_commit), ..journal.layout.map() };
        journal.publish(&mut appender, closed)
    }

    /// Fails unless the mount that has taken the disks over has enough of them to write. The journal's
    /// last commit may not have been acknowledged, so the members before and after it both count.
    pub fn establish(
        &self,
        summary: &LabelSummary,
        index: &Index,
        carried: &Changes,
    ) -> Result<()> {
        let before = index.tables(Family::Catalog, &Changes::new()).get::<Roster>(&())?;
        let rosters = before.into_iter().chain(roster_in(carried));
        self.files.array.establish(summary, rosters.map(|roster| voters(&roster)).collect())?;
        self.appender.lock().session = self.files.array.quorum.draw_session();
        Ok(())
    }

    /// Writes both slots of every label, the second with a new epoch. A disk that was behind no
    /// longer shows it afterwards, so the labels stop vouching for a clean stop.
    pub fn rewrite_labels(&self) -> Result<()> {
        let mut appender = self.appender.lock();
        let mut map = LogMap { closed_at: None, ..self.layout.map() };
        self.write_labels(appender.epoch, &mut map)?;
        self.publish(&mut appender, map)
    }

    /// Gives every disk in service the pool key, wrapped under another passphrase.
    pub fn change_passphrase(&self, old: &[u8], new: &[u8]) -> Result<()> {
        let not_encrypted = || Error::Refused("the pool is not encrypted, so it has no key".into());
        let old_key = self.layout.map().key.ok_or_else(not_encrypted)?;
        // Releases that can still open the pool try no spelling but the one that they are given.
        let usual = self.layout.map().is_authenticated().then(|| spelling::usual(new));
        let new_key = old_key.unwrap(old)?.wrap(usual.as_ref().map_or(new, |usual| usual));
        let mut appender = self.appender.lock();
        let mut publish =
            |key| self.publish(&mut appender, LogMap { key: Some(key), ..self.layout.map() });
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
        let mut appender = self.appender.lock();
        let Appender { unsent, next_commit, last_link, .. } = &mut *appender;
        add_link(unsent, *next_commit, *last_link);
        self.send(&mut appender, index)
    }

    /// Labels a new disk with the pool's present state.
    pub fn enrol(&self, path: &Path, disk: DiskId, domain: Option<String>) -> Result<()> {
        // The disk has no time limit yet, so commits must not wait for this.
        let blank =
            Label { pool: self.files.array.pool, disk, domain, epoch: 0, log: LogMap::default() };
        self.files.array.enrol(path, blank)?;
        let appender = self.appender.lock();
        self.write_labels(appender.epoch, &mut self.layout.map()).map(drop)
    }

    /// Makes `changes`, the tables' `generation`, durable.
    pub fn commit(&self, index: &Index, changes: Changes, generation: u64) -> Result<()> {
        let mut appender = self.appender.lock();
        match appender.unsent.is_empty() {
            true => appender.unsent = changes,
            false => appender.unsent.extend(changes),
        }
        appender.generation = generation;
        self.send(&mut appender, index)
    }

    fn send(&self, appender: &mut Appender, index: &Index) -> Result<()> {
        let mut changes = std::mem::take(&mut appender.unsent);
        // A commit that needs a later version starts a journal, so one label brings in both.
        let least = versions_after(self.layout.versions(), &changes);
        appender.writer.take_if(|_| least != self.layout.versions());
        let link = (self.files.key.is_some() && least.has_authentication())
            .then(|| add_link(&mut changes, appender.next_commit, appender.last_link));
        let appended =
            appender.writer.as_mut().filter(|writer| writer.is_writable()).is_some_and(|writer| {
                writer.append(&changes, false);
                self.layout.set_bytes(&writer.file, writer.len);
                writer.sync().is_ok()
            });
        if !appended {
            if let Err(error) = self.roll(appender, &changes) {
                appender.unsent = changes;
                return Err(error);
            }
            self.note_labels_in_pool_directory(appender.epoch, index);
        }
        if let Some(roster) = roster_in(&changes) {
            self.files.array.quorum.follow(voters(&roster));
        }
        appender.writer.iter().for_each(MirrorWriter::leave_receipt);
        (appender.next_commit, appender.last_link) = (appender.next_commit + 1, link);
        index.accept(changes, appender.session, appender.next_commit, appender.generation);
        Ok(())
    }

    /// Starts a journal whose first batch is `changes`.
    fn roll(&self, appender: &mut Appender, changes: &Changes) -> Result<()> {
        appender.writer = None;
        let mut refusals = Refusals::default();
        loop {
            let lead_bytes = self.layout.least_journal_bytes() / 16 / 4096 * 4096;
            let drives = self.choose_drives(Role::Journal, &mut refusals)?;
            let mut writer =
                MirrorWriter::journal(&self.files, drives, appender.next_commit, lead_bytes);
            writer.append(changes, false);
            if let Err(failed) = writer.sync() {
                refusals.note(&self.layout, failed);
                writer.discard();
                continue;
            }
            let mut map = self.layout.map();
            map.journals.retain(|journal| journal.first_commit < appender.next_commit);
            map.journals.push(writer.file.clone());
            (map.session, map.closed_at) = (appender.session, None);
            map.least = versions_after(map.least, changes);
            self.layout.set_bytes(&writer.file, writer.len);
            self.publish(appender, map)?;
            if !appender.has_reached_all {
                // The disks that missed the label could be mounted apart from these. That shows only
                // if they are two epochs behind, since a crash can leave them one.
                self.publish(appender, self.layout.map())?;
            }
            // Then the label is on at least the disks that the journal is on.
            if writer.is_writable() {
                appender.writer = Some(writer);
                return Ok(());
            }
        }
    }

    /// The disks for a new file. Fails if too few are left.
    fn choose_drives(&self, role: Role, refusals: &mut Refusals) -> Result<Vec<Arc<Drive>>> {
        self.files.array.check_can_publish()?;
        let drives = self.layout.choose_drives(role, &refusals.shunned);
        refusals.draws = drives.iter().map(|drive| (drive.id, drive.ballast.draws())).collect();
        let (least, problem) = match role {
            Role::Journal => (2, "fewer than two disks accept the journal; check the disks"),
            Role::Checkpoint => (
                self.layout.least_checkpoint_copies(),
                "too few disks take a checkpoint; free some space",
            ),
        };
        match drives.len() < least {
            true if refusals.is_for_lack_of_room => Err(Error::NoSpace),
            true => Err(Error::Io(problem.into())),
            false => Ok(drives),
        }
    }

    fn publish(&self, appender: &mut Appender, mut map: LogMap) -> Result<()> {
        let array = &self.files.array;
        map.note_mount(appender.epoch + 1, appender.session);
        (appender.epoch, appender.is_published) = (array.quorum.epoch_after(appender.epoch), false);
        let written = self.write_labels(appender.epoch, &mut map)?;
        let dropped = self.layout.set_map(map);
        array.check_quorum(&written)?;
        if written.len() < 2 {
            return Err(Error::Io("fewer than two disks accept a label; check the disks".into()));
        }
        (appender.is_published, appender.has_reached_all) =
            (true, written.len() == array.drives().len());
        for file in dropped {
            for drive in file.disks.iter().filter_map(|&id| self.files.array.writable(id)) {
                drive.delete(FileName::Log(file.id));
            }
        }
        Ok(())
    }

    /// Every label goes out through here, since it needs a tag. Returns the drives that have it.
    fn write_labels(&self, epoch: u64, map: &mut LogMap) -> Result<Vec<Arc<Drive>>> {
        map.sign(self.files.array.pool, epoch, self.files.key.as_deref());
        self.files.array.publish(epoch, map)
    }

    fn note_labels_in_pool_directory(&self, epoch: u64, index: &Index) {
        let is_authenticated = self.layout.map().is_authenticated();
        index.dir().set_last_seen(self.files.array.pool, Seen { epoch, is_authenticated });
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
        if self.layout.map().journals.len() > JOURNAL_LIMIT {
            self.replace_all_but_last_journal(index)?;
            if !is_due() {
                return Ok(());
            }
        }
        let doubts = self.layout.doubts();
        let mut appender = self.appender.lock();
        appender.writer = None;
        self.send(&mut appender, index)?;
        drop(appender);
        self.replace_all_but_last_journal(index)?;
        self.layout.note_mended(doubts);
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
        self.layout.map().checkpoint.map(|file| file.id)
    }

    fn replace_all_but_last_journal(&self, index: &Index) -> Result<()> {
        // With the appender held, the index has been given every commit before this one.
        let appender = self.appender.lock();
        let first_commit = self.layout.map().journals.last().map_or(0, |last| last.first_commit);
        drop(appender);
        let checkpoint = self.write_checkpoint(index, first_commit)?;
        let mut appender = self.appender.lock();
        let mut map = self.layout.map();
        map.journals.retain(|journal| journal.first_commit >= first_commit);
        self.publish(&mut appender, LogMap { checkpoint: Some(checkpoint), ..map })
    }

    /// Writes every record to a new file, which no label names yet.
    fn write_checkpoint(&self, index: &Index, first_commit: u64) -> Result<LogFile> {
        index.flush()?;
        let mut refusals = Refusals::default();
        loop {
            let drives = self.choose_drives(Role::Checkpoint, &mut refusals)?;
            let mut writer = MirrorWriter::checkpoint(&self.files, drives, first_commit);
            match write_records(index, &mut writer) {
                Ok(Ok(())) => {
                    self.layout.set_bytes(&writer.file, writer.len);
                    return Ok(writer.file.clone());
                }
                Ok(Err(failed)) => {
                    refusals.note(&self.layout, failed);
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
        let mut appender = self.appender.lock();
        // A mount that crashes as it starts has the journal's last batch written again under the same
        // number. An empty batch past the end keeps that number from being one that is skipped as
        // covered by the checkpoint.
        let is_padded =
            appender.writer.take().filter(|_| with_checkpoint).is_some_and(|mut writer| {
                let mut padding = Changes::new();
                if appender.last_link.is_some() {
                    add_link(&mut padding, appender.next_commit, appender.last_link);
                }
                writer.append(&padding, false);
                writer.sync().is_ok()
            });
        let mut map = LogMap { closed_at: Some(appender.next_commit), ..self.layout.map() };
        match is_padded.then(|| self.write_checkpoint(index, appender.next_commit)) {
            Some(Ok(checkpoint)) => {
                map.checkpoint = Some(checkpoint);
                // A label that names no journal is taken for one whose `init` never finished.
                map.journals.drain(..map.journals.len().saturating_sub(1));
            }
            Some(Err(error)) => log::warn!("cannot write a last checkpoint: {error}"),
            None => {}
        }
        self.publish(&mut appender, map)?;
        self.note_labels_in_pool_directory(appender.epoch, index);
        Ok(())
    }

    /// Reads every copy of every file, and counts those that are damaged.
    pub fn count_damaged_copies(&self) -> u64 {
        let _no_deletions = self.checkpointing.lock();
        let (map, end) = {
            let appender = self.appender.lock();
            (self.layout.map(), appender.next_commit)
        };
        let mut damaged = 0;
        let mut check = |file: &LogFile, numbers: Option<std::ops::Range<u64>>| {
            for drive in file.disks.iter().filter_map(|&id| self.files.array.readable(id)) {
                drive.uncache(FileName::Log(file.id));
                let first = numbers.as_ref().map_or(0, |numbers| numbers.start);
                let mut reader = MirrorReader::new(&self.files, file, &[drive.id], first);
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

    /// Deletes the metadata files on `drives` that no label of ours names.
    pub fn delete_stray_files(&self, drives: &[Arc<Drive>]) {
        let list = |drive: &Arc<Drive>| drive.with_logs(Lane::Scan, |logs| logs.list(Folder::Log));
        let listings = Vec::from_iter(drives.iter().map(list));
        let listings = Vec::from_iter(listings.into_iter().map(|names| names.wait()));
        // A file that was listed and is not being written now is named by the map, or never will be.
        let map = {
            let (_no_checkpoint, appender) = (self.checkpointing.lock(), self.appender.lock());
            if !appender.is_published {
                return;
            }
            self.layout.map()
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
        Completion::wait_for_all(deletions);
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
    fn note(&mut self, layout: &MetadataLayout, failed: Vec<Arc<Drive>>) {
        layout.note_refusal();
        for drive in failed {
            self.is_for_lack_of_room |= drive.is_writable() && drive.space.is_refusing();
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
    for batches in 1.. {
        let Some(chunk) = scan.next().transpose()? else { break };
        writer.append(&chunk, false);
        if batches % CHECKPOINT_WINDOW == 0
            && let Err(failed) = writer.sync()
        {
            return Ok(Err(failed));
        }
    }
    let latest_link = index.link()?.map(|link| Tables::change(&(), Some(&link)));
    writer.append(&latest_link.into_iter().collect(), true);
    Ok(writer.sync())
}
