//! The part of a history that has quotas, flags, excluded folders and rollbacks.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use super::History;
use crate::backup;
use crate::error::Error;
use crate::meta::schema::{Account, Ino, Quota, Used};
use crate::sim::model::{Call, read_tree};
use crate::sim::rig::{Outcome, require};

type Quotas = [(Account, Quota, Used)];

/// What has happened so far, so that a test can tell that its cases occurred.
#[derive(Default)]
pub struct Folders {
    pub rollbacks: usize,
    pub refusals_by_quota: usize,
    pub refusals_by_flag: usize,
    limited: BTreeSet<Ino>,
    has_linked: bool,
}

impl History {
    pub(super) fn folder_call(&mut self) -> Outcome {
        if self.rng.u8(..4) == 0 && self.model.snapshot_ids().len() < 7 {
            return self.roll_back();
        }
        self.model
            .random_folder_call(&mut self.rng)
            .map_or(Ok(true), |call| self.perform(&call))
            .map(drop)
    }

    fn roll_back(&mut self) -> Outcome {
        let Some((id, path)) = self.model.random_rollback(&mut self.rng) else { return Ok(()) };
        let (state, saved) = (Arc::new(OnceLock::new()), self.model.next_snapshot_id().to_string());
        self.promise.lock().late_trees.push(state.clone());
        match backup::rollback(&self.engine, &id.to_string(), &path, Some(&saved)) {
            Err(Error::NoSpace) if self.is_tight || self.lacks_disks_with_room() => {}
            Err(Error::Refused(_)) if self.model.may_refuse_rollback(id, &path) => {}
            result => {
                result?;
                let found =
                    read_tree(&self.engine.fs())?.ok_or("a rollback left link counts wrong")?;
                self.model.roll_back(id, &path, found)?;
                state.get_or_init(|| self.model.tree());
                self.note_sync();
                self.folders.iter_mut().for_each(|folders| folders.rollbacks += 1);
            }
        }
        let (next_ino, last_id) = self
            .engine
            .store
            .view(|it| Ok((it.files().next_ino()?, it.files().snapshots().totals().last_id)))?;
        self.model.catch_up(next_ino.0 - 1, last_id);
        self.compare()
    }

    /// Whether a flag or a quota explains the error. The call has then changed nothing.
    pub(super) fn is_rightly_refused(
        &mut self,
        call: &Call,
        error: &Error,
        quotas: &Quotas,
    ) -> bool {
        let Some(folders) = &mut self.folders else { return false };
        let most_bytes = match *call {
            Call::Write { len, .. } | Call::Copy { len, .. } => len as u64 + 512,
            Call::Create(..) => 0,
            Call::Link(..) | Call::Rename(..) | Call::Chown(..) => 250_000,
            _ => return error.errno() == libc::EPERM && self.model.is_locked(call),
        };
        let is_near = |(_, quota, used): &(Account, Quota, Used)| {
            quota.bytes.is_some_and(|it| used.bytes + most_bytes > it)
                || quota.files.is_some_and(|it| used.files >= it)
        };
        let is_refused_by_flag = error.errno() == libc::EPERM && self.model.is_locked(call);
        let is_refused_by_quota = matches!(error, Error::OverQuota) && quotas.iter().any(is_near);
        folders.refusals_by_flag += usize::from(is_refused_by_flag);
        folders.refusals_by_quota += usize::from(is_refused_by_quota);
        let has_projects = quotas.iter().any(|it| matches!(it.0, Account::Folder(_)));
        is_refused_by_flag || is_refused_by_quota || error.errno() == libc::EXDEV && has_projects
    }

    /// No call gets past a flag, or adds to an account that is then over its quota.
    pub(super) fn check_accepted(
        &mut self,
        call: &Call,
        is_done: bool,
        before: &Quotas,
    ) -> Outcome {
        let Some(folders) = self.folders.as_mut().filter(|_| is_done) else { return Ok(()) };
        require(!self.model.is_locked(call), || format!("{call:?} got past a flag"))?;
        match *call {
            Call::SetQuota(Account::Folder(ino), _) => _ = folders.limited.insert(ino),
            Call::Link(..) => folders.has_linked = true,
            _ => {}
        }
        // A move between folders that share a quota is checked as a whole, and an exchange by halves.
        if !matches!(
            call,
            Call::Write { .. } | Call::Copy { .. } | Call::Create(..) | Call::Chown(..)
        ) || self.engine.store.view(|state| state.files().first_marking())?.is_some()
        {
            return Ok(());
        }
        for (account, quota, used) in self.engine.fs().quotas().list()? {
            let old = before.iter().find(|it| it.0 == account).map(|it| it.2).unwrap_or_default();
            let holds = quota.bytes.is_none_or(|it| used.bytes <= it.max(old.bytes))
                && quota.files.is_none_or(|it| used.files <= it.max(old.files));
            require(holds, || format!("{call:?} took {account:?} to {used:?}, past {quota:?}"))?;
        }
        Ok(())
    }

    /// A folder counts what is below it. That is not so for a file that has had names in two of them.
    pub(super) fn check_quota_counts(&mut self) -> Outcome {
        if self.folders.as_ref().is_none_or(|it| it.has_linked && it.limited.len() > 1) {
            return Ok(());
        }
        self.remount()?;
        let fs = self.engine.fs();
        fs.clean_all()?;
        if self.engine.store.view(|state| state.files().next_orphan(Ino(0)))?.is_some() {
            return require(self.is_tight, || "a deleted file stays on a pool with room".into());
        }
        for (account, _, used) in fs.quotas().list()? {
            let Account::Folder(folder) = account else { continue };
            let mut found = Used::default();
            for ino in self.model.below(folder) {
                found = Used {
                    bytes: found.bytes + fs.attributes(ino)?.used().bytes,
                    files: found.files + 1,
                };
            }
            require(used == found, || format!("{account:?} counts {used:?}, and has {found:?}"))?;
        }
        Ok(())
    }
}
