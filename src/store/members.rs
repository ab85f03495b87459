//! Changing what a pool is made of: its disks and its ladder.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::lifecycle::check_ladder_fits;
use super::{Rungs, State, Store};
use crate::codes::{self, Ladder};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::schema::{CodeId, Layout, Member, Roster, StoredCode};
use crate::{clock, units};

impl Member {
    pub(super) fn new(path: &Path, domain: Option<String>) -> Self {
        let path = path.as_os_str().as_bytes().to_vec();
        Member { path, domain, added_s: clock::now_s(), draining: false, errors: 0 }
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }
}

impl State {
    fn edit_roster(&mut self, edit: impl FnOnce(&mut Roster)) {
        edit(&mut self.roster);
        self.tables.put(&(), &self.roster);
        self.configure_log();
    }

    pub(super) fn edit_member(&mut self, disk: DiskId, edit: impl FnOnce(&mut Member)) {
        self.edit_roster(|roster| {
            if let Some(member) = roster.members.get_mut(&disk) {
                edit(member);
            }
        });
    }

    pub fn is_draining(&self, disk: DiskId) -> bool {
        self.roster.members.get(&disk).is_some_and(|member| member.draining)
    }

    pub(super) fn configure_log(&self) {
        let draining = self.roster.members.iter().filter(|(_, member)| member.draining);
        self.log.configure(self.rungs.journal_copies(), draining.map(|(id, _)| *id).collect());
    }

    /// Takes note of disks that have just been found, whose files may be out of date.
    pub(super) fn welcome(&mut self, disk: DiskId, is_behind: bool) {
        let Some(drive) = self.array.get(disk) else { return };
        if self.roster.members.get(&disk).is_some_and(|member| member.path() != drive.path) {
            self.edit_member(disk, |member| {
                member.path = drive.path.as_os_str().as_bytes().to_vec()
            });
        }
        if is_behind {
            self.unaudited.insert(disk);
            if self.log.is_on(disk) {
                self.log.doubt();
            }
        }
    }

    /// Fails unless the other disks can take all that `disk` holds, at full tolerance.
    pub fn check_can_lose(&self, disk: DiskId) -> Result<()> {
        let held = self.totals.shards.get(&disk).copied().unwrap_or(0);
        if held == 0 && !self.takes_shards(disk) {
            return Ok(());
        }
        let spare = self.picker().without(disk).spare_shards();
        let first = self.rungs.rung(self.rungs.first());
        let needed = first.n().max(self.rungs.journal_copies());
        if spare.len() < needed {
            return Err(Error::Refused(format!(
                "{} working disks would remain, and the pool needs {needed}; use `disk replace`, or \
                 add a disk first",
                spare.len()
            )));
        }
        // Stripes too wide for the disks that remain have to split, which takes more parities.
        let overhead =
            |code: CodeId| self.rungs.rung(code).r as f64 / self.rungs.width(code) as f64;
        let fits = |code: &&CodeId| self.rungs.rung(**code).n() <= spare.len();
        let widest = *self.rungs.ladder.iter().rfind(fits).unwrap_or(&self.rungs.first());
        let growth =
            self.totals.stripes.iter().filter(|(code, _)| !fits(code)).map(|(code, count)| {
                (overhead(widest) - overhead(*code)).max(0.0)
                    * (self.rungs.width(*code) as u64 * count) as f64
            });
        let lacking = (held + growth.sum::<f64>().ceil() as u64).saturating_sub(spare.iter().sum());
        if lacking > 0 {
            return Err(Error::Refused(format!(
                "the other disks cannot hold this disk's data; free {} on them, or add a disk first",
                units::format_size(lacking * self.geometry.shard_bytes())
            )));
        }
        Ok(())
    }
}

impl Store {
    /// Checks that the disks are there, and how full they are.
    pub fn measure(&self) {
        self.array.measure();
        // Alone, so that no summary of the older figures lands after this one.
        self.state.write().refresh_room();
    }

    /// Like `measure`, and takes back the disks that have returned.
    pub fn probe(&self) {
        self.measure();
        let returned = self
            .array
            .find_returned(|disk| self.peek(|state| state.roster.members.contains_key(&disk)));
        if !returned.is_empty() {
            let mut state = self.state.write();
            returned.into_iter().for_each(|disk| state.welcome(disk, true));
            drop(state);
            self.measure();
        }
    }

    pub fn add_disk(&self, path: &Path, domain: Option<String>) -> Result<DiskId> {
        // The roster comes first, so that no crash can leave two disks with one id.
        let disk = self.update(|state| {
            let disk = DiskId(state.roster.next_id);
            state.edit_roster(|roster| {
                roster.next_id += 1;
                roster.members.insert(disk, Member::new(path, domain.clone()));
            });
            Ok(disk)
        })?;
        if let Err(error) = self.commit().and_then(|()| self.log.enrol(path, disk, domain)) {
            self.drop_member(disk)?;
            return Err(error);
        }
        self.measure();
        Ok(disk)
    }

    /// Starts or calls off moving everything away from a disk.
    pub fn set_draining(&self, disk: DiskId, draining: bool) -> Result<()> {
        self.update(|state| {
            state.edit_member(disk, |member| member.draining = draining);
            Ok(())
        })?;
        self.array.note_change();
        self.commit()
    }

    /// Lets go of the disks that have been drained, and leaves their directories empty.
    pub fn remove_drained_disks(&self) -> Result<()> {
        let drained = |state: &State| -> Vec<DiskId> {
            let is_empty =
                |disk: &DiskId| !state.totals.shards.contains_key(disk) && !self.log.is_on(*disk);
            state
                .roster
                .members
                .keys()
                .copied()
                .filter(|disk| state.is_draining(*disk) && is_empty(disk))
                .collect()
        };
        for disk in self.peek(drained) {
            let mut maintenance = self.maintain_unpaced();
            maintenance.release()?;
            self.drop_member(disk)?;
            if let Some(drive) = self.array.writable(disk) {
                drive.erase().wait().ok();
            }
            self.array.detach(disk);
            self.measure();
        }
        Ok(())
    }

    fn drop_member(&self, disk: DiskId) -> Result<()> {
        self.update(|state| {
            state.unaudited.remove(&disk);
            state.edit_roster(|roster| drop(roster.members.remove(&disk)));
            Ok(())
        })?;
        self.commit()
    }

    /// Changes the rungs above the first. Stripes keep their codes until they are converted.
    pub fn set_ladder(&self, ladder: &Ladder) -> Result<()> {
        let _no_conversions = self.maintain_unpaced();
        self.update(|state| {
            let old = state.rungs.clone();
            check_ladder_fits(ladder, state.roster.members.len())?;
            let codes = codes::extend(old.construction, old.code(old.first()), ladder)?;
            let mut layout = state.tables.require::<Layout>(&())?;
            let mut next_id = old.codes().count() as u64;
            layout.ladder.clear();
            for code in &codes {
                let known = old.codes().find(|(_, known)| *known == code).map(|(id, _)| id);
                layout.ladder.push(known.unwrap_or(CodeId(next_id)));
                if known.is_none() {
                    state.tables.put(&CodeId(next_id), &StoredCode::new(code));
                    next_id += 1;
                }
            }
            state.tables.put(&(), &layout);
            state.rungs = Arc::new(Rungs::load(&state.tables)?);
            state.configure_log();
            Ok(())
        })?;
        self.array.note_change();
        self.commit()
    }
}
