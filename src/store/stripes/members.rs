//! A pool's disks: watching them, and changing them.

mod offline;

use std::path::{Path, PathBuf};

use crate::disk::{Completion, DiskId, Lane};
use crate::error::{Error, Result};
use crate::meta::Journal;
use crate::meta::schema::Member;
use crate::store::{Capacity, Cost, State, Store};
use crate::units;

pub struct Members<'a> {
    store: &'a Store,
    journal: &'a Journal,
}

impl<'a> Members<'a> {
    pub(in crate::store) fn new(store: &'a Store, journal: &'a Journal) -> Self {
        Members { store, journal }
    }

    /// Checks that the disks are there, and how full they are.
    pub fn measure(&self) {
        self.store.array.measure();
        self.store.peek(|state| state.accounts().invalidate());
    }

    /// Like `measure`, and takes back the disks that have returned.
    pub fn probe(&self) -> Result<()> {
        let store = self.store;
        self.measure();
        if store.array.overtaken().is_some() {
            return Ok(());
        }
        let is_wanted = |disk| {
            store.peek(|it| {
                it.catalog().members().contains_key(&disk) && !it.catalog().is_offline(disk)
            })
        };
        let is_left_alone =
            |path: &Path| store.peek(|state| state.catalog().is_offline_place(path));
        let returned = store.array.find_returned(is_wanted, is_left_alone);
        if !returned.is_empty() {
            store.update_even_if_halted(|state| {
                returned.into_iter().try_for_each(|disk| self.welcome(state, disk, true))
            })?;
            self.measure();
            if store.is_encrypted() && store.peek(State::is_running) {
                // They may hold the key under a passphrase that has been changed since.
                self.journal.rewrite_labels()?;
            }
        }
        Ok(())
    }

    /// Wraps the pool key under another passphrase, and returns the disks that were not told.
    pub fn change_passphrase(&self, old: &[u8], new: &[u8]) -> Result<Vec<PathBuf>> {
        let store = self.store;
        self.probe()?;
        store.view(State::check_running)?;
        self.journal.change_passphrase(old, new)?;
        // A drive that lags is not waited for when a label is written.
        let labelled = store.array.drives().into_iter().map(|drive| drive.barrier(Lane::Urgent));
        Completion::wait_for_all(labelled.collect());
        Ok(store.peek(|state| {
            let untold =
                state.catalog().members().iter().filter(|it| store.array.writable(*it.0).is_none());
            untold.map(|(_, member)| member.path().to_owned()).collect()
        }))
    }

    /// Gives the labels of an encrypted pool tags, and its commits links.
    pub fn authenticate(&self) -> Result<()> {
        let store = self.store;
        self.probe()?;
        store.view(State::check_running)?;
        self.journal.authenticate(store.index())?;
        // The checkpoint has no link yet. If no new one can be written now, `tidy` tries again.
        store.metadata_layout().doubt();
        store.tidy().unwrap_or_else(|error| log::warn!("cannot write a checkpoint: {error}"));
        Ok(())
    }

    /// Takes note of a disk that has just been found, whose files may be out of date.
    pub(in crate::store) fn welcome(
        &self,
        state: &mut State,
        disk: DiskId,
        is_behind: bool,
    ) -> Result<()> {
        let Some(drive) = self.store.array.get(disk) else { return Ok(()) };
        if is_behind {
            state.catalog_mut().require_audit(disk);
            if self.store.metadata_layout().files_on(disk) > 0 {
                self.store.metadata_layout().doubt();
            }
        }
        state.catalog_mut().note_place(disk, &drive.path)
    }

    /// Fails unless the other disks can take all that `disk` holds, at full tolerance.
    pub fn check_can_lose(&self, state: &State, disk: DiskId) -> Result<()> {
        let (catalog, rungs) = (state.catalog(), state.catalog().rungs());
        let held = catalog.shards_on(disk);
        if held == 0 && !catalog.takes_shards(disk) {
            return Ok(());
        }
        let disks = state.usable_disks() - usize::from(catalog.takes_shards(disk));
        let needed = rungs.rung(rungs.first()).n().max(rungs.journal_copies());
        if disks < needed {
            return Err(Error::Refused(format!(
                "{} would remain, and the pool needs {needed}; use `disk replace`, or add a disk \
                 first",
                units::count(disks, "working disk")
            )));
        }
        if let bytes @ 1.. = Capacity::to_free_without(state, disk) {
            return Err(Error::Refused(format!(
                "the other disks cannot hold this disk's data; free {} in the pool, or add a disk \
                 first",
                units::format_size(bytes)
            )));
        }
        Ok(())
    }

    /// Adds a disk, and starts to drain the one that it `replaces`.
    pub fn add(
        &self,
        path: &Path,
        domain: Option<String>,
        replaces: Option<DiskId>,
    ) -> Result<DiskId> {
        let store = self.store;
        let before = store.peek(|state| {
            replaces.map(|old| {
                (old, state.catalog().is_draining(old), state.catalog().replacement(old))
            })
        });
        // The roster comes first, so that no crash can leave two disks with one id. The drain begins
        // in the same commit: any other shard that moved to the new disk first would keep the old
        // disk's shard of that stripe off it.
        let member = Member::new(path, domain.clone(), store.now_s());
        let disk = store.update(|state| {
            let disk = state.catalog_mut().add_member(member);
            replaces.inspect(|old| set_drain(state, *old, true, Some(disk)));
            Ok(disk)
        })?;
        if let Err(error) = store.commit().and_then(|()| self.journal.enrol(path, disk, domain)) {
            self.change(|state| {
                state.catalog_mut().remove_member(disk);
                before.inspect(|&(old, draining, new)| set_drain(state, old, draining, new));
                Ok(())
            })?;
            return Err(error);
        }
        self.change(|state| {
            self.welcome(state, disk, false)?;
            record(state, path, "it was added".into())
        })?;
        self.measure();
        Ok(disk)
    }

    /// Starts or calls off moving everything away from a disk.
    pub fn set_draining(&self, disk: DiskId, draining: bool) -> Result<()> {
        self.change(|state| {
            set_drain(state, disk, draining, None);
            Ok(())
        })
    }

    /// Lets go of the disks that have been drained, and leaves their directories empty.
    pub fn remove_drained(&self) -> Result<()> {
        let store = self.store;
        let drained = store.peek(|state| {
            let catalog = state.catalog();
            let is_empty = |disk: &DiskId| {
                catalog.shards_on(*disk) + catalog.drafts_on(*disk) == 0
                    && store.metadata_layout().files_on(*disk) == 0
            };
            let members = catalog.members().keys().copied();
            Vec::from_iter(members.filter(|disk| catalog.is_draining(*disk) && is_empty(disk)))
        });
        for disk in drained {
            store.release()?;
            self.remove(disk)?;
            if let Some(drive) = store.array.writable(disk) {
                drive.erase().wait().ok();
            }
            store.array.detach(disk);
            self.measure();
        }
        Ok(())
    }

    fn remove(&self, disk: DiskId) -> Result<()> {
        self.change(|state| {
            let (catalog, members) = (state.catalog(), state.catalog().members());
            let Some(path) = members.get(&disk).map(|it| it.path().to_owned()) else {
                return Ok(());
            };
            let reason = match catalog.replacement(disk).map(|new| members[&new].path()) {
                Some(new) if new == path => "it was replaced".into(),
                Some(new) => format!("it was replaced by {}", new.to_string_lossy()),
                None => "it was removed".into(),
            };
            state.catalog_mut().remove_member(disk);
            record(state, &path, reason)
        })
    }

    /// Makes a change that may give every group work, durably.
    fn change(&self, change: impl FnOnce(&mut State) -> Result<()>) -> Result<()> {
        self.store.update(|state| change(state).inspect(|()| self.store.array.note_change()))?;
        self.store.commit()
    }
}

fn set_drain(state: &mut State, disk: DiskId, draining: bool, replacement: Option<DiskId>) {
    state.catalog_mut().edit_member(disk, |member| member.draining = draining);
    state.catalog_mut().set_replacement(disk, replacement);
}

/// Adds a line about a disk to the history.
fn record(state: &mut State, path: &Path, reason: String) -> Result<()> {
    state.notes_mut().record("disk", path.to_string_lossy().into(), reason, Cost::default())
}
