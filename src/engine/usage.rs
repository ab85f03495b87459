//! What a pool says about its quotas and its backups, and what it is told about the latter.

use super::Engine;
use crate::error::{Error, Result};
use crate::fs::{FolderNames, ROOT, Token};
use crate::meta::schema::{Account, Ino, Replication, Replications};
use crate::report::{QuotaStatus, ReceiveStatus, ReplicationStatus};

/// They are all in one record, whose size is bounded.
const MOST_TARGETS: usize = 8;
const TEXT_BYTES: usize = 600;

impl Engine {
    /// Finding the paths of folders reads their parents, so the status does without.
    pub fn quotas(&self, with_paths: bool) -> Result<Vec<QuotaStatus>> {
        let (mut list, mut names) = (Vec::new(), FolderNames::default());
        for (account, quota, used) in self.fs.quotas().list()? {
            let (kind, id) = match account {
                Account::Pool => ("folder", ROOT.0),
                Account::Folder(ino) => ("folder", ino.0),
                Account::User(id) => ("user", id.into()),
                Account::Group(id) => ("group", id.into()),
            };
            let has_path = with_paths && kind == "folder";
            let path = has_path.then(|| self.folder_path(Ino(id), &mut names)).transpose()?;
            if path == Some(None) {
                continue;
            }
            list.push(QuotaStatus {
                kind: kind.into(),
                id,
                path: path.flatten(),
                used_bytes: used.bytes,
                limit_bytes: quota.bytes,
                used_files: used.files,
                limit_files: quota.files,
            });
        }
        Ok(list)
    }

    pub fn excluded_folders(&self) -> Result<Vec<String>> {
        let folders = self.store.view(|state| state.files().excluded_folders(usize::MAX))?;
        let mut names = FolderNames::default();
        folders
            .into_iter()
            .filter_map(|ino| self.folder_path(ino, &mut names).transpose())
            .collect()
    }

    /// `None` for a folder that has been removed, and is still open.
    fn folder_path(&self, ino: Ino, names: &mut FolderNames) -> Result<Option<String>> {
        match self.fs.paths().of_directory(ino, names) {
            Err(Error::Posix(libc::ENOENT)) => Ok(None),
            Ok(path) if path.is_empty() => Ok(Some("/".into())),
            path => Ok(Some(String::from_utf8_lossy(&path?).into_owned())),
        }
    }

    pub(super) fn receive_status(&self) -> Option<ReceiveStatus> {
        let (receiving, running) = self.fs.snapshots().receiving()?;
        Some(ReceiveStatus {
            running,
            bytes: receiving.bytes,
            token: Token::of(&receiving).to_string(),
        })
    }

    pub fn replications(&self) -> Result<Vec<ReplicationStatus>> {
        let Replications(all) = self.store.view(|state| state.notes().get())?;
        let now_s = self.store.now_s();
        let status = |(target, it): (String, Replication)| {
            let waited_s = now_s.saturating_sub(it.last_success_s.unwrap_or(it.first_try_s));
            ReplicationStatus {
                target,
                seconds_since_try: now_s.saturating_sub(it.last_try_s),
                seconds_since_success: it.last_success_s.map(|_| waited_s),
                failure: it.failure,
                overdue: it.overdue_s.is_some_and(|limit_s| waited_s > limit_s),
                arguments: it.arguments,
            }
        };
        Ok(all.into_iter().map(status).collect())
    }

    /// Notes that a replication begins. It is overdue if none succeeds for `overdue_s`.
    pub fn begin_replication(
        &self,
        target: &str,
        arguments: &str,
        overdue_s: Option<u64>,
    ) -> Result<()> {
        if target.len().max(arguments.len()) > TEXT_BYTES {
            return Err(Error::Refused(format!(
                "the target and its options take over {TEXT_BYTES} bytes"
            )));
        }
        let Replications(known) = self.store.view(|state| state.notes().get())?;
        if known.len() >= MOST_TARGETS && !known.contains_key(target) {
            return Err(Error::Refused(format!(
                "a pool has at most {MOST_TARGETS} targets; drop one with `ebbfs replicate --forget`"
            )));
        }
        self.edit_replications(|Replications(all), now_s| {
            let new = Replication { first_try_s: now_s, ..Replication::default() };
            let replication = all.entry(target.into()).or_insert(new);
            (replication.last_try_s, replication.overdue_s) = (now_s, overdue_s);
            replication.arguments = arguments.into();
        })
    }

    /// Keeps these snapshots from being deleted, in place of those that the target needed before.
    pub fn keep_for_replication(&self, target: &str, names: Vec<String>) -> Result<()> {
        self.edit_replications(|Replications(all), _| {
            if let Some(replication) = all.get_mut(target) {
                replication.needed = names;
            }
        })
    }

    pub fn end_replication(&self, target: &str, failure: Option<&str>) -> Result<()> {
        self.edit_replications(|Replications(all), now_s| {
            let Some(replication) = all.get_mut(target) else { return };
            replication.failure =
                failure.map(|text| text[..text.floor_char_boundary(TEXT_BYTES)].into());
            replication.last_success_s =
                if failure.is_none() { Some(now_s) } else { replication.last_success_s };
        })
    }

    pub fn forget_replication(&self, target: &str) -> Result<()> {
        self.edit_replications(|Replications(all), _| _ = all.remove(target))
    }

    fn edit_replications(&self, edit: impl FnOnce(&mut Replications, u64)) -> Result<()> {
        let now_s = self.store.now_s();
        self.store.update(|state| state.notes_mut().edit(|all| edit(all, now_s)))?;
        self.store.commit()
    }
}
