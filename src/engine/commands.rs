//! What people tell a pool to do. Each command is durable when it returns.

use std::path::Path;

use super::{Engine, NewDisk};
use crate::codes::Rung;
use crate::disk::{DiskId, endpoint_domain};
use crate::error::{Error, Result};
use crate::meta::schema::{DiskRate, TunerMode, Tuning};
use crate::report::ScrubReport;
use crate::store::State;
use crate::units::printable;
use crate::upkeep::Scope;

/// An error names this many of the files that it is about.
const FILES_NAMED: usize = 20;

fn edit_tuning(state: &mut State, edit: impl FnOnce(&mut Tuning)) -> Result<()> {
    state.notes_mut().edit(edit)
}

impl Engine {
    pub(super) fn order(&self, change: impl FnOnce(&mut State) -> Result<()>) -> Result<()> {
        self.store.update(change)?;
        self.upkeep.refresh()?;
        self.store.commit()
    }

    /// A lost disk and its replacement can share a path. The first is then the lost one.
    pub(super) fn disks_at(&self, path: &Path) -> Result<Vec<DiskId>> {
        let found: Vec<DiskId> = self.store.peek(|state| {
            let members = state.catalog().members().iter();
            members.filter(|(_, member)| member.path() == path).map(|(id, _)| *id).collect()
        });
        if found.is_empty() {
            return Err(Error::Refused(format!("{path:?} is not a disk of this pool")));
        }
        Ok(found)
    }

    /// Sets the rate of one disk, or of all. Returns a warning if another source overrides it.
    pub fn set_afr(&self, afr: f64, disk: Option<&Path>) -> Result<Option<String>> {
        self.store_afr(Some(afr), disk)
    }

    /// Forgets every rate that was set, and estimates the rates from now on.
    pub fn estimate_rates(&self) -> Result<Option<String>> {
        let estimate = |mode: &mut TunerMode| mode.estimates_rates = true;
        self.store.update(|state| state.notes_mut().edit(estimate))?;
        self.store_afr(None, None)
    }

    fn store_afr(&self, afr: Option<f64>, disk: Option<&Path>) -> Result<Option<String>> {
        let chosen = disk.map(|path| self.disks_at(path)).transpose()?;
        let is_affected = |id: &DiskId| chosen.as_ref().is_none_or(|chosen| chosen.contains(id));
        self.order(|state| {
            for id in Vec::from_iter(state.catalog().members().keys().copied().filter(is_affected))
            {
                let stored = state.notes().disk_rate(id)?;
                state.notes_mut().put_disk_rate(id, &DiskRate { afr: disk.and(afr), ..stored });
            }
            edit_tuning(state, |tuning| tuning.afr = disk.map_or(afr, |_| tuning.afr))
        })?;
        let inputs = self.upkeep.inputs();
        let deaf = inputs
            .rates
            .iter()
            .filter(|(id, rate)| is_affected(id) && !rate.follows_afr_command)
            .count();
        Ok((deaf > 0).then(|| {
            format!("the rate has no effect on {deaf} disks while [rates] in ebbfs.toml gives them another source")
        }))
    }

    pub fn pin(&self, rung: Option<Rung>) -> Result<()> {
        self.order(|state| {
            let rungs = state.catalog().rungs();
            let find = |rung| {
                let code = rungs.ladder.iter().copied().find(|code| rungs.rung(*code) == rung);
                let ladder = rungs.to_ladder();
                code.ok_or_else(|| {
                    Error::Refused(format!(
                        "{rung} is not on the ladder {ladder}; name one of those, or `auto`"
                    ))
                })
            };
            let pinned = rung.map(find).transpose()?;
            edit_tuning(state, |tuning| tuning.pinned = pinned)
        })
    }

    pub fn set_paused(&self, paused: bool) -> Result<()> {
        self.order(|state| edit_tuning(state, |tuning| tuning.paused = paused))
    }

    pub fn wait(&self) -> Result<()> {
        self.fs.clean_all()?;
        self.store.close_surplus_segments()?;
        self.upkeep.finish_work(Scope::Everything)?;
        if let Err(error) = self.store.renew_checkpoint() {
            log::warn!("cannot write a checkpoint: {error}");
        }
        self.forget_findings();
        Ok(())
    }

    pub fn scrub(&self) -> Result<ScrubReport> {
        self.fs.clean_all()?;
        let (mut report, lost) = self.upkeep.scrub()?;
        self.forget_findings();
        self.fs.paths().find_all(&lost, |_, path| {
            match report.lost_files.len() < lost.len().max(1 << 16) {
                true => report.lost_files.push(path),
                false => report.more_lost_files += 1,
            }
        })?;
        report.lost_files.sort();
        self.store.commit()?;
        Ok(report)
    }

    /// Returns a warning for each disk that still has the key under the old passphrase.
    pub fn change_passphrase(&self, old: &[u8], new: &[u8]) -> Result<Vec<String>> {
        let _alone = self.changing_disks.lock();
        let warning = |path| {
            format!(
                "{path:?} is absent or cannot be written, so it still holds the pool's key under the \
                 old passphrase, until it is back in service; whoever has both can read the pool"
            )
        };
        Ok(self.store.members().change_passphrase(old, new)?.into_iter().map(warning).collect())
    }

    pub fn add_disk(&self, disk: &NewDisk) -> Result<()> {
        let _alone = self.changing_disks.lock();
        self.admit(&disk.path, disk.domain.clone().or_else(|| endpoint_domain(&disk.path)), None)
    }

    fn admit(&self, path: &Path, domain: Option<String>, replaces: Option<DiskId>) -> Result<()> {
        self.store.members().add(path, domain, replaces)?;
        self.order(|_| Ok(()))
    }

    /// Lets go of a disk, so that its drive can be unmounted. Returns warnings.
    pub fn take_offline(&self, path: &Path) -> Result<Vec<String>> {
        let _alone = self.changing_disks.lock();
        let id = *self.disks_at(path)?.last().expect("it is not empty");
        self.store.members().take_offline(id)?;
        self.forget_findings();
        let (status, mut warnings) = (self.status()?, Vec::new());
        if status.tolerance == 0 {
            warnings.push("data may be lost if another disk fails before this one is back".into());
        }
        warnings
            .extend(status.read_only.map(|reason| format!("the pool takes no writes: {reason}")));
        Ok(warnings)
    }

    /// Returns a warning if the disk is not there.
    pub fn bring_online(&self, path: &Path) -> Result<Option<String>> {
        let _alone = self.changing_disks.lock();
        let disks = self.disks_at(path)?;
        disks.iter().try_for_each(|id| self.store.members().bring_online(*id))?;
        self.upkeep.refresh()?;
        self.forget_findings();
        Ok(disks.iter().all(|id| self.store.array.readable(*id).is_none()).then(|| {
            format!(
                "{path:?} is not back yet, and is taken back as soon as it is found; mount its \
                 drive, or use `disk replace` if that is a new one"
            )
        }))
    }

    /// A lost disk stays on the list until all its shards are rebuilt, or their stripes are deleted.
    /// Returns a warning if shards are still missing that only further replacements have room for.
    pub fn replace_disk(&self, old: &Path, new: &NewDisk) -> Result<Option<String>> {
        let _alone = self.changing_disks.lock();
        self.store.array.expire_probes();
        self.store.members().measure();
        let id = match self.unfinished_replacement(old, &new.path) {
            Some(id) => id,
            None => self.begin_replacement(old, new)?,
        };
        let is_lost = self.store.array.writable(id).is_none();
        let Some(cause) = self.drain(id, old)? else { return Ok(None) };
        let others = self.store.peek(|state| state.catalog().absent_members().len());
        if is_lost && others > 0 && self.status()?.damaged_stripes == 0 {
            // The weakest stripes came first, whichever disks they had lost.
            return Ok(Some(format!(
                "{:?} is full, and some shards are still missing; they are rebuilt when the other \
                 lost disks have been replaced",
                new.path
            )));
        }
        Err(Error::Refused(format!(
            "the replacement is not finished: {:?} was added, but {cause}",
            new.path
        )))
    }

    /// Returns the disk that is replaced.
    fn begin_replacement(&self, old: &Path, new: &NewDisk) -> Result<DiskId> {
        let id = *self.disks_at(old)?.last().expect("it is not empty");
        // A disk at another endpoint does not share the old one's fate.
        let domain = match endpoint_domain(&new.path) {
            domain if domain != endpoint_domain(old) => domain,
            _ => self.store.peek(|state| state.catalog().members().get(&id)?.domain.clone()),
        };
        self.admit(&new.path, new.domain.clone().or(domain), Some(id)).map(|()| id)
    }

    /// The disk at `old` that the one in service at `new` has begun to replace, as after a crash.
    pub fn unfinished_replacement(&self, old: &Path, new: &Path) -> Option<DiskId> {
        let goes_on = |id: &DiskId| {
            let successor = self.store.peek(|state| state.catalog().replacement(*id));
            successor.and_then(|it| self.store.array.writable(it)).is_some_and(|it| it.path == new)
        };
        self.disks_at(old).ok()?.into_iter().find(goes_on)
    }

    pub fn remove_disk(&self, path: &Path) -> Result<()> {
        let _alone = self.changing_disks.lock();
        let id = self.disks_at(path)?[0];
        // Files that have just been deleted to make room must no longer count.
        self.fs.clean_all()?;
        self.store.array.expire_probes();
        self.store.members().measure();
        self.store.view(|state| self.store.members().check_can_lose(state, id))?;
        self.store.members().set_draining(id, true)?;
        self.drain(id, path)?.map_or(Ok(()), |cause| Err(Error::Refused(cause)))
    }

    /// Says why if the disk cannot be emptied. One that works then goes back into service.
    fn drain(&self, id: DiskId, path: &Path) -> Result<Option<String>> {
        self.upkeep.finish_work(Scope::Safety)?;
        self.forget_findings();
        if !self.store.peek(|state| state.catalog().members().contains_key(&id)) {
            return self.order(|_| Ok(())).map(|()| None);
        }
        if self.store.array.writable(id).is_some() {
            self.store.members().set_draining(id, false)?;
        }
        let cause = self.lost_files()?.unwrap_or_else(|| {
            "the other disks are too few or too full to take all that it holds; add a disk or \
             delete files"
                .into()
        });
        Ok(Some(format!("{path:?} stays in the pool, because {cause}")))
    }

    /// A clause that names the files with unreadable data, if there are any.
    fn lost_files(&self) -> Result<Option<String>> {
        let lost = self.upkeep.find_losses(&mut ScrubReport::default())?;
        let mut names = Vec::new();
        self.fs.paths().find_all(
            &lost.iter().copied().take(FILES_NAMED).collect(),
            |_, path| {
                names.extend((names.len() < FILES_NAMED).then(|| printable(&path)));
            },
        )?;
        names.sort();
        let more =
            if lost.len() > FILES_NAMED { ", and more that `ebbfs scrub` lists" } else { "" };
        Ok((!lost.is_empty()).then(|| {
            format!(
                "parts of these files cannot be rebuilt: {}{more}; bring back a lost disk, or delete \
                 the files and run `ebbfs wait`",
                names.join(", ")
            )
        }))
    }
}
