//! Setting and listing quotas, and checking the calls that add data against them.

use std::ops::Range;

use super::inodes::{ROOT, check_folder};
use super::{Usage, marks, updates};
use crate::error::{Error, Result};
use crate::meta::schema::{Account, Ino, Inode, Quota, Used};
use crate::store::{CopyRange, Intent, Intents, State, Stepped, Store};

const INODES_PER_STEP: usize = 256;
const RUNS_PER_LOOK: usize = 512;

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

/// How many bytes of `range` a file has no data for.
fn hole_bytes(state: &State, ino: Ino, mut left: Range<u64>) -> Result<u64> {
    let mut bytes = left.end - left.start;
    while !left.is_empty() {
        let mut seen = left.clone();
        let data = state.resolver().data(ino, &mut seen, RUNS_PER_LOOK)?;
        bytes -= data.iter().map(|run| run.end - run.start).sum::<u64>();
        left.start = seen.end;
    }
    Ok(bytes)
}

/// Fails if a file may not have data in all of `range`. What it has there already costs nothing.
pub(super) fn admit_write(state: &State, ino: Ino, file: &Inode, range: Range<u64>) -> Result<()> {
    match admit_bytes(state, file, range.end - range.start) {
        Err(Error::OverQuota) => admit_bytes(state, file, hole_bytes(state, ino, range)?),
        result => result,
    }
}

/// Like `admit_write`, for the source's data. Returns how much of the copy it has allowed, which is
/// less than all only if a quota is nearly used up and the files have very many runs.
pub(super) fn admit_copy(state: &State, file: &Inode, copy: CopyRange) -> Result<u64> {
    let CopyRange { source, from, target, to, len } = copy;
    match admit_bytes(state, file, len) {
        Err(Error::OverQuota) => {}
        result => return result.map(|()| len),
    }
    let mut replaced = to..to + len;
    state.resolver().data(target, &mut replaced, RUNS_PER_LOOK)?;
    let (mut copied, mut added_bytes) = (from..from + (replaced.end - to), 0);
    for run in state.resolver().data(source, &mut copied, RUNS_PER_LOOK)? {
        added_bytes += hole_bytes(state, target, run.start - from + to..run.end - from + to)?;
    }
    admit_bytes(state, file, added_bytes).map(|()| copied.end - from)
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
