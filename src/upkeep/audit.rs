//! Comparing the files on disks that were away, or in use at a crash, with the records.
//!
//! An audit runs beside all other work, and holds no lease. It first finds the files that no
//! record names, a folder at a time, and deletes them. Then it looks for those that the disks lack.
//! A disk that comes or goes meanwhile does not set it back: it waits for the next audit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::disk::{DiskId, Drive, FileName, Folder};
use crate::error::Result;
use crate::meta::schema::GroupId;
use crate::store::Store;

pub(super) const ACTIVITY: &str = "checking";
const GROUPS_PER_STEP: usize = 32;
/// Deleting strays takes a pass through the whole index, so up to this many are saved up for it.
const MOST_STRAYS: usize = 100_000;

pub(super) struct Audit {
    disks: BTreeMap<DiskId, u64>,
    drives: Vec<Arc<Drive>>,
    /// The folders that are still to be swept. `None` before the first step.
    folders: Option<Vec<Folder>>,
    strays: BTreeSet<(DiskId, FileName)>,
    next_group: GroupId,
    /// Counts the groups that are done, for `status`.
    done: Arc<AtomicU64>,
}

impl Audit {
    /// `None` if no disk in service needs one, or if absent disks could hold a newer state, whose
    /// files must not be taken for leftovers.
    pub fn if_due(store: &Store, done: &Arc<AtomicU64>) -> Option<Audit> {
        let mut disks = store.peek(|state| {
            let unaudited = state.catalog().unaudited();
            (!unaudited.is_empty() && !state.catalog().may_be_outdated()).then(|| unaudited.clone())
        })?;
        let drives = Vec::from_iter(disks.keys().filter_map(|disk| store.array.writable(*disk)));
        disks.retain(|disk, _| drives.iter().any(|drive| drive.id == *disk));
        done.store(0, SeqCst);
        let audit = Audit {
            disks,
            drives,
            folders: None,
            strays: BTreeSet::new(),
            next_group: GroupId(0),
            done: done.clone(),
        };
        Some(audit).filter(|audit| !audit.disks.is_empty())
    }

    pub fn step(&mut self, store: &Store) -> Result<Option<u64>> {
        let inspection = store.inspection();
        let Some(folders) = &mut self.folders else {
            self.folders = Some(inspection.sweep_logs(&self.drives));
            return Ok(Some(0));
        };
        if let Some(folder) = folders.pop() {
            self.strays.extend(inspection.find_strays(&self.drives, folder)?);
            if self.strays.len() >= if folders.is_empty() { 1 } else { MOST_STRAYS } {
                inspection.delete_strays(std::mem::take(&mut self.strays))?;
            }
            return Ok(Some(0));
        }
        let groups = store.view(|it| it.catalog().groups_from(self.next_group, GROUPS_PER_STEP))?;
        for (id, _) in &groups {
            inspection.check_lengths(*id, |disk| self.disks.contains_key(&disk))?;
            self.next_group = GroupId(id.0 + 1);
            self.done.fetch_add(1, SeqCst);
        }
        if groups.is_empty() {
            // A drive that left service on the way was not looked at in full.
            let is_whole = |disk| self.drives.iter().any(|it| it.id == disk && it.is_writable());
            self.disks.retain(|disk, _| is_whole(*disk));
            store.update(|state| {
                state.catalog_mut().finish_audit(&self.disks);
                Ok(())
            })?;
        }
        Ok((!groups.is_empty()).then_some(0))
    }
}
