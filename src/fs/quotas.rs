//! Setting and listing quotas, and checking the calls that add data against them.

use std::ops::Range;

use super::inodes::{ROOT, check_folder};
use super::{Usage, marks, updates};
use crate::error::{Error, Result};
use crate::meta::schema::{Account, Ino, Inode, Quota, Used};
use crate::store::{Intent, Intents, State, Stepped, Store};

const INODES_PER_STEP: usize = 256;

pub struct Quotas<'a> {
    pub(super) store: &'a Store,
    pub(super) intents: &'a Intents,
}

impl Quotas<'_> {
    /// Works on a full pool. It returns when the account's files have been counted.
    pub fn set(&self, account: Account, change: impl FnOnce(&mut Quota)) -> Result<()> {
        self.store.check_takes_version_3("it can have quotas")?;
        let account = if account == Account::Folder(ROOT) { Account::Pool } else { account };
        updates::edit(self.store, |state| {
            let mut quota =
                state.files().quotas().limits().get(&account).copied().unwrap_or_default();
            change(&mut quota);
            let Account::Folder(ino) = account else {
                return state.files_mut().quotas_mut().set(account, quota, Ino(0));
            };
            let folder = check_folder(state, ino)?;
            let old = marks::heritage(state, ino, &folder);
            state.files_mut().quotas_mut().set(account, quota, folder.marks.project)?;
            marks::hand_down(state, ino, &folder, old)
        })?;
        self.intents.finish_owed()?;
        self.store.commit()
    }

    pub fn list(&self) -> Result<Vec<(Account, Quota, Used)>> {
        self.store.view(|state| {
            let quotas = state.files().quotas();
            quotas.limits().iter().map(|(it, quota)| Ok((*it, *quota, quotas.used(*it)?))).collect()
        })
    }
}

/// Narrows what `df` shows to the tightest quota of the pool or of the folders around `ino`.
pub(super) fn limit_usage(state: &State, ino: Ino, usage: &mut Usage) -> Result<()> {
    let quotas = state.files().quotas();
    let Some(inode) = state.files().find_inode(ino)?.filter(|_| ino.is_live()) else {
        return Ok(());
    };
    let folders = quotas.projects(marks::heritage(state, ino, &inode).project).map(Account::Folder);
    let (mut has_bytes, mut has_files) = (false, false);
    for account in folders.chain([Account::Pool]) {
        let Some(quota) = quotas.limits().get(&account) else { continue };
        let used = quotas.used(account)?;
        if let Some(limit) = quota.bytes {
            let left = limit.saturating_sub(used.bytes);
            if !std::mem::replace(&mut has_bytes, true) {
                (usage.total_bytes, usage.free_bytes) = (limit, left);
            }
            usage.available_bytes = usage.available_bytes.min(left);
        }
        if let Some(limit) = quota.files {
            if !std::mem::replace(&mut has_files, true) {
                usage.inodes = used.files;
            }
            usage.free_inodes = usage.free_inodes.min(limit.saturating_sub(used.files));
        }
    }
    Ok(())
}

/// Fails if a file may not have `bytes` more data.
pub(super) fn admit_bytes(state: &State, file: &Inode, bytes: u64) -> Result<()> {
    let grown = Inode { data_bytes: file.data_bytes.saturating_add(bytes), ..file.clone() };
    state.files().quotas().admit(Some(file), &grown)
}

/// How many bytes of `range` are data. It looks at about `limit` records, and moves the end of
/// `range` to where it stopped.
pub(super) fn data_bytes(
    state: &State,
    ino: Ino,
    range: &mut Range<u64>,
    limit: usize,
) -> Result<u64> {
    Ok(state.resolver().data(ino, range, limit)?.iter().map(|run| run.end - run.start).sum())
}

/// Fails if a file may not have data in all of `range`. What it has there already costs nothing.
pub(super) fn admit_write(state: &State, ino: Ino, file: &Inode, range: Range<u64>) -> Result<()> {
    match admit_bytes(state, file, range.end - range.start) {
        Err(Error::OverQuota) => {}
        result => return result,
    }
    let (mut hole_bytes, mut start) = (range.end - range.start, range.start);
    while start < range.end {
        let mut seen = start..range.end;
        hole_bytes -= data_bytes(state, ino, &mut seen, 512)?;
        start = seen.end;
    }
    admit_bytes(state, file, hole_bytes)
}

/// Counts the inodes that were there before the first quota of a user, a group or the pool.
pub(super) struct Tallying;

impl Intent for Tallying {
    fn name(&self) -> &'static str {
        "count the files of each user and group"
    }

    fn is_owed(&self) -> bool {
        true
    }

    fn is_due(&self, state: &State) -> Result<bool> {
        Ok(state.files().quotas().next_uncounted().is_some())
    }

    fn step(&mut self, store: &Store) -> Result<Stepped> {
        store.update(|state| {
            for _ in 0..INODES_PER_STEP {
                if !state.files_mut().tally_next()? || state.is_step_full() {
                    break;
                }
            }
            Ok(Stepped::Advanced)
        })
    }
}
