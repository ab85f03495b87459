//! Taking and deleting snapshots, and the name in the root that leads to them.

use std::sync::Arc;

use super::holds::{Hold, Holds};
use super::inodes::{NAME_BYTES, ROOT, changeable, check_folder};
use super::orphans::Orphans;
use super::retention::{Retention, name_for};
use super::{marks, updates};
use crate::encoding::mix;
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};
use crate::meta::schema::{
    Entry, Ino, Inode, Marks, Origin, Receiving, Replications, Snapshot, SnapshotId, Time,
};
use crate::report::SnapshotStatus;
use crate::store::{Claim, Intents, State, Store};
use crate::units::quoted;

/// The root's listing never shows it.
pub const SNAPSHOTS_NAME: &str = ".snapshots";
/// The snapshots that `ebbfs replicate` takes have names that start like this.
pub const REPLICA_PREFIX: &str = "replica-";

/// The name under which the root has the snapshots, once there has been one. If the root has an
/// entry of the usual name, it is the first that is free of `.snapshots-2`, `.snapshots-3` and so on.
fn directory_name(state: &State) -> Result<String> {
    let mut name = SNAPSHOTS_NAME.to_owned();
    for number in 2_u64.. {
        if state.files().name(ROOT, name.as_bytes())?.is_none() {
            break;
        }
        name = format!("{SNAPSHOTS_NAME}-{number}");
    }
    Ok(name)
}

/// Whether what a name leads to can change without a call that the kernel sees.
pub fn may_lead_to_snapshots(parent: Ino, name: &[u8]) -> bool {
    parent == Ino::SNAPSHOTS || parent == ROOT && name.starts_with(SNAPSHOTS_NAME.as_bytes())
}

pub(super) fn is_directory_name(state: &State, parent: Ino, name: &[u8]) -> Result<bool> {
    let is_possible =
        parent == ROOT && may_lead_to_snapshots(parent, name) && have_been_used(state);
    Ok(is_possible && directory_name(state)?.as_bytes() == name)
}

/// The root of each snapshot, with its path.
pub(super) fn roots(state: &State) -> Result<Vec<(Ino, Vec<u8>)>> {
    let (directory, list) = (directory_name(state)?, state.files().snapshots());
    let path = |name: &[u8]| [directory.as_bytes(), b"/", name, b"/"].concat();
    Ok(list.named(SnapshotId(0)).map(|(id, it)| (ROOT.at(Some(id)), path(&it.name))).collect())
}

fn have_been_used(state: &State) -> bool {
    state.files().snapshots().totals().last_id > 0
}

/// Whether it has the form `replica-TIME-TAG`.
fn is_replica_name(name: &str) -> bool {
    let shape = |text: &str| text.replace(|it: char| it.is_ascii_hexdigit(), "0");
    let wanted = shape(&format!("{}-00000000", name_for(0)));
    name.strip_prefix(REPLICA_PREFIX).is_some_and(|rest| shape(rest) == wanted)
}

/// A snapshot has to know which inodes it shows, so none is taken while marks are being handed down.
pub(super) fn check_marked(state: &State) -> Result<()> {
    state.files().first_marking()?.map_or(Ok(()), |_| Err(Error::Busy))
}

fn find(state: &State, name: &str) -> Result<SnapshotId> {
    state.files().snapshots().find(name.as_bytes()).ok_or_else(|| {
        let name = quoted(name);
        Error::Refused(format!("there is no snapshot {name}; `ebbfs snapshot list` shows them"))
    })
}

pub fn check_name(name: &str) -> Result<()> {
    let problem = match name {
        "" => "is empty".to_owned(),
        "." | ".." => "is taken in every directory".to_owned(),
        _ if name.contains('/') => "has a slash".to_owned(),
        _ if name.contains(char::is_control) => "has a control character".to_owned(),
        _ if name.len() > NAME_BYTES => format!("is too long: it has over {NAME_BYTES} bytes"),
        _ => return Ok(()),
    };
    Err(Error::Refused(format!(
        "the snapshot's name {} {problem}; choose one that a directory could have, or leave it out",
        quoted(name)
    )))
}

pub struct Listed {
    pub id: SnapshotId,
    pub name: String,
    pub taken_at: Time,
    pub origin: Origin,
    pub is_received: bool,
}

/// The snapshots of a filesystem. Each change is durable when it returns.
pub struct Snapshots<'a> {
    pub(super) store: &'a Store,
    pub(super) orphans: &'a Orphans,
    pub(super) intents: &'a Intents,
    pub(super) holds: &'a Arc<Holds>,
    pub(super) last_automatic_s: &'a Mutex<Option<u64>, rank::AutomaticSnapshot>,
}

impl Snapshots<'_> {
    pub fn have_been_used(&self) -> bool {
        self.store.peek(have_been_used)
    }

    /// The hidden entry of the root that leads to the snapshots, once there has been one.
    pub fn directory(&self) -> Result<Option<(Entry, Inode)>> {
        self.store.view(|state| {
            let (ino, name) = (Ino::SNAPSHOTS, directory_name(state)?.into_bytes());
            let found = (Entry { ino, kind: libc::S_IFDIR, name }, state.files().inode(ino)?);
            Ok(have_been_used(state).then_some(found))
        })
    }

    /// Returns the new snapshot's path below the root. Without a name it is named after the time.
    pub fn create(&self, name: Option<&str>) -> Result<String> {
        name.map(check_name).transpose()?;
        self.check_not_receiving()?;
        self.take(name, Time::now(), false)
    }

    /// A command asks this first, since its change would drop a receive that was interrupted.
    pub fn check_not_receiving(&self) -> Result<()> {
        let cause = "a receive has not finished; let it, or drop it with `ebbfs receive --abort`";
        self.receiving().map_or(Ok(()), |_| Err(Error::Refused(cause.into())))
    }

    fn take(&self, name: Option<&str>, now: Time, is_automatic: bool) -> Result<String> {
        let path = updates::grow(self.store, Claim::Edit, name.map_or(0, str::len), |state| {
            check_marked(state)?;
            let is_free = |name: &String| state.files().snapshots().find(name.as_bytes()).is_none();
            let name = match name {
                None => (now.seconds as u64..).map(name_for).find(is_free).expect("few are taken"),
                Some(name) => Some(name.to_owned()).filter(is_free).ok_or_else(|| {
                    let name = quoted(name);
                    Error::Refused(format!(
                        "the name {name} is taken; delete that snapshot, or choose another"
                    ))
                })?,
            };
            state.add_snapshot(name.as_bytes(), now, is_automatic)?;
            Ok(format!("{}/{name}", directory_name(state)?))
        })?;
        self.store.commit().map(|()| path)
    }

    /// It needs no room. What only this snapshot held is freed in the background.
    pub fn delete(&self, name: &str) -> Result<()> {
        if self.delete_unless_held(name)? {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the snapshot {} is mounted, a command is reading it, or an unfinished replication needs \
             it; try again once that has ended",
            quoted(name)
        )))
    }

    fn delete_unless_held(&self, name: &str) -> Result<bool> {
        let is_deleted = self.store.update(|state| {
            let Replications(targets) = state.notes().get()?;
            let is_needed = targets.values().flat_map(|it| &it.needed).any(|it| it == name);
            let id = Some(find(state, name)?).filter(|id| !is_needed && !self.holds.has(*id));
            id.into_iter().for_each(|id| state.files_mut().snapshots_mut().delete(id, Time::now()));
            Ok(id.is_some())
        })?;
        if is_deleted {
            self.orphans.retry_skipped();
            self.intents.bell.ring();
            self.store.commit()?;
        }
        Ok(is_deleted)
    }

    /// Keeps a snapshot from being deleted.
    pub fn hold(&self, name: &str) -> Result<Hold> {
        self.store.view(|state| Ok(self.holds.take(find(state, name)?)))
    }

    /// The snapshots as other pools know them, oldest first.
    pub fn inventory(&self) -> Result<Vec<Listed>> {
        let pool = self.store.array.pool.0;
        self.store.view(|state| {
            let snapshots = state.files().snapshots();
            let list = |(id, snapshot): (SnapshotId, &Snapshot)| {
                let (name, taken_at) = (String::from_utf8_lossy(&snapshot.name), snapshot.taken_at);
                // A crash can give an id out again, but not with the same time.
                let nanos = (taken_at.seconds as u64) << 30 | u64::from(taken_at.nanos);
                let own = Origin {
                    identity: pool ^ (u128::from(mix(id.0)) << 64 | u128::from(mix(nanos))),
                    is_scheduled: snapshot.is_automatic || is_replica_name(&name),
                };
                let received = snapshots.origin(id)?;
                let (origin, is_received) = (received.unwrap_or(own), received.is_some());
                Ok(Listed { id, name: name.into_owned(), taken_at, origin, is_received })
            };
            snapshots.named(SnapshotId(0)).map(list).collect()
        })
    }

    /// The receive that has not finished, and whether it is running.
    pub fn receiving(&self) -> Option<(Receiving, bool)> {
        self.store.peek(|state| {
            let transaction = state.files().snapshots().transaction()?;
            Some((transaction.receiving?, self.holds.has(transaction.before)))
        })
    }

    /// Has later snapshots show a folder empty, or no longer. It returns when all below has followed.
    pub fn set_excluded(&self, ino: Ino, is_excluded: bool) -> Result<()> {
        self.store.check_takes_version_3("it can have excluded folders")?;
        self.check_not_receiving()?;
        if ino == ROOT {
            return Err(Error::Refused(
                "snapshots would be empty; name a folder below the root".into(),
            ));
        }
        updates::edit(self.store, |state| {
            let folder = check_folder(state, ino).and_then(|_| changeable(state, ino))?;
            if !is_excluded && folder.marks.hidden_links > 0 && !folder.marks.has(Marks::EXCLUDED) {
                return Err(Error::Refused(
                    "a folder above it is excluded; include that one".into(),
                ));
            }
            marks::edit(state, ino, |folder| folder.marks.set(Marks::EXCLUDED, is_excluded))
        })?;
        self.intents.finish_owed()?;
        self.store.commit()
    }

    /// Oldest first. It finishes the clean-up that is under way, since that changes the figures.
    pub fn list(&self) -> Result<Vec<SnapshotStatus>> {
        self.orphans.await_forgetting();
        self.intents.finish_owed()?;
        let private_bytes = self.store.private_bytes()?;
        self.store.view(|state| {
            let directory = directory_name(state)?;
            let statuses = state.files().snapshots().named(SnapshotId(0)).map(|(id, snapshot)| {
                let name = String::from_utf8_lossy(&snapshot.name).into_owned();
                SnapshotStatus {
                    path: format!("{directory}/{name}"),
                    name,
                    time: snapshot.taken_at.seconds as u64,
                    automatic: snapshot.is_automatic,
                    reclaimable_bytes: private_bytes.get(&id).copied().unwrap_or(0),
                }
            });
            Ok(statuses.collect())
        })
    }

    /// Takes an automatic snapshot if one is due and files have changed since the last, and deletes
    /// the automatic ones that are no longer wanted.
    pub fn follow(&self, retention: &Retention, now: Time) -> Result<()> {
        let is_idle = |state: &State| state.is_running() && !state.files().is_in_transaction();
        if retention.is_off() || !self.store.peek(is_idle) {
            return Ok(());
        }
        let automatic = || -> (Vec<_>, Vec<_>) {
            self.store.peek(|state| {
                let list = state.files().snapshots().list().values().filter(|it| it.is_automatic);
                list.map(|it| (it.name.clone(), it.taken_at.seconds as u64)).unzip()
            })
        };
        let is_changed = self.store.peek(|it| it.files().snapshots().totals().are_files_changed);
        let is_due = |last_s: u64| is_changed && retention.is_due(last_s, now.seconds as u64);
        let mut last_s = self.last_automatic_s.lock();
        *last_s = last_s.or_else(|| automatic().1.pop());
        // Thinning may be what makes room for the next attempt.
        let taken = last_s.is_none_or(is_due).then(|| self.take(None, now, true));
        if let Some(Ok(_)) = taken {
            *last_s = Some(now.seconds as u64);
        }
        let (names, times_s) = automatic();
        for (name, _) in names.iter().zip(retention.keeps(&times_s)).filter(|(_, is_kept)| !is_kept)
        {
            self.delete_unless_held(&String::from_utf8_lossy(name))?;
        }
        match taken {
            // The next call tries again. Waiting here would drop a receive that was interrupted.
            Some(Err(Error::Busy)) => Ok(()),
            taken => taken.transpose().map(drop),
        }
    }
}
