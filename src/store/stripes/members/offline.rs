//! Disks that the user has taken offline. The pool opens nothing on them, in later mounts too,
//! unless a mount finds that it cannot do without one.

use super::{Members, record};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::store::State;

impl Members<'_> {
    /// Lets go of a disk, unless that would make data unreadable or stop the commits.
    pub fn take_offline(&self, disk: DiskId) -> Result<()> {
        let store = self.store;
        self.probe()?;
        store.inspection().record_suspects()?;
        store.commit()?;
        let Some(path) =
            store.peek(|it| Some(it.catalog().members().get(&disk)?.path().to_owned()))
        else {
            return Ok(());
        };
        if let Some(cause) = self.why_needed(disk)? {
            return Err(Error::Refused(format!(
                "{path:?} stays in service, because {cause}; bring back or replace the other disks \
                 first, or use `disk replace` with the new drive connected beside this one"
            )));
        }
        if !store.peek(|state| state.catalog().is_offline(disk)) {
            let recorded = self.change(|state| {
                let now_s = state.notes().clock().now_s();
                state.catalog_mut().set_offline(disk, Some(now_s));
                record(state, &path, "it was taken offline".into())
            });
            if recorded.is_err() {
                store.update_even_if_halted(|state| state.catalog_mut().set_offline(disk, None));
                return recorded;
            }
        }
        store.array.let_go(disk);
        self.measure();
        // The metadata gets its copies back on other disks. If it cannot now, `tidy` tries again.
        store.tidy().unwrap_or_else(|error| log::warn!("cannot write a checkpoint: {error}"));
        Ok(())
    }

    /// Takes the disk back if it is there, and else looks for it as for any absent disk.
    pub fn bring_online(&self, disk: DiskId) -> Result<()> {
        let store = self.store;
        store.update(|state| end_offline(state, disk, "it was brought online"))?;
        store.array.note_change();
        // The commit may need this very disk.
        store.array.expire_probes();
        self.probe()?;
        store.commit()
    }

    /// Lets go of the offline disks that a mount has found, and returns a warning for each that the
    /// pool needs. Without such a disk it might not even mount, and then could not be told to use it.
    pub(in crate::store) fn let_go_of_offline(&self) -> Result<Vec<String>> {
        let (store, mut warnings) = (self.store, Vec::new());
        let mut drives = store.array.drives();
        drives.retain(|drive| store.peek(|state| state.catalog().is_offline(drive.id)));
        for drive in drives {
            let Some(cause) = self.why_needed(drive.id)? else {
                store.array.let_go(drive.id);
                continue;
            };
            warnings
                .push(format!("{:?} was offline, and is used again because {cause}", drive.path));
            store.update_even_if_halted(|state| {
                end_offline(state, drive.id, "it was needed again")
            })?;
        }
        Ok(warnings)
    }

    /// Why the pool cannot do without the disk for now, as a clause.
    fn why_needed(&self, disk: DiskId) -> Result<Option<String>> {
        let (store, array) = (self.store, &self.store.array);
        if array.readable(disk).is_none() {
            return Ok(None);
        }
        let mut others = array.writable_drives();
        others.retain(|drive| drive.id != disk);
        if others.len() < 2 || array.check_quorum(&others).is_err() {
            return Ok(Some("too few disks would be left to commit changes".into()));
        }
        if store.metadata_layout().copies().iter().any(|holders| holders == &[disk]) {
            return Ok(Some("it holds the last copy of the metadata".into()));
        }
        let mut stripes = 0;
        if !store.view(|state| state.catalog().is_plainly_whole())? {
            store.each_group(|state, _, group| {
                for stripe in &group.stripes {
                    let gone = state.catalog().losses(stripe)?.gone;
                    let place = stripe.shards.iter().position(|shard| shard.disk == Some(disk));
                    let has_no_spare = gone.len() >= state.catalog().rungs().rung(stripe.code).r;
                    stripes +=
                        u64::from(has_no_spare && place.is_some_and(|at| !gone.contains(&at)));
                }
                Ok(())
            })?;
        }
        Ok((stripes > 0)
            .then(|| format!("data would be unreadable without it (stripes affected: {stripes})")))
    }
}

fn end_offline(state: &mut State, disk: DiskId, reason: &str) -> Result<()> {
    let member = state.catalog().members().get(&disk).filter(|_| state.catalog().is_offline(disk));
    let Some(path) = member.map(|member| member.path().to_owned()) else { return Ok(()) };
    state.catalog_mut().set_offline(disk, None);
    record(state, &path, reason.into())
}
