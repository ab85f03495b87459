//! Changing any number of files as a whole, for a rollback or a received snapshot.
//!
//! A transaction begins with a snapshot that has no name. From then on, programs read that snapshot
//! in place of the live files, and their changes wait. The transaction changes the live records in as many
//! steps as it needs, and ends with one update. If its command goes away first, an intent makes the
//! difference back to the snapshot, which needs no further room. Only a receive stays as it is, so that it
//! can be resumed, until someone wants to change a file.
//!
//! A transaction belongs to whoever holds its snapshot.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::difference::{Change, Difference, View};
use super::holds::{Hold, Holds};
use super::orphans::Orphans;
use super::snapshots::check_marked;
use super::{Fs, Outdated, patch, updates};
use crate::error::{Error, Result};
use crate::meta::schema::{self, Ino, Receiving, SnapshotId, Time};
use crate::store::{Claim, Intent, State, Stepped, Store};

const WAIT_INTERVAL: Duration = Duration::from_millis(20);

pub struct Transaction<'a> {
    fs: &'a Fs,
    hold: Hold,
}

fn record(state: &State) -> Option<&schema::Transaction> {
    state.files().snapshots().transaction()
}

fn set_receiving(state: &mut State, before: SnapshotId, receiving: Option<Receiving>) {
    state
        .files_mut()
        .snapshots_mut()
        .set_transaction(Some(schema::Transaction { before, receiving }));
}

impl<'a> Transaction<'a> {
    pub fn begin(fs: &'a Fs) -> Result<Self> {
        let hold = updates::grow(&fs.store, Claim::Edit, 0, |state| {
            check_marked(state)?;
            let before = state.add_snapshot(b"", Time::now(), false)?;
            set_receiving(state, before, None);
            Ok(fs.holds.take(before))
        })?;
        fs.store.commit().map(|()| Transaction { fs, hold })
    }

    /// Takes up the receive that was interrupted, if `is_wanted` accepts it.
    pub fn resume(
        fs: &'a Fs,
        is_wanted: impl FnOnce(&Receiving) -> bool,
    ) -> Result<Option<(Self, Receiving)>> {
        fs.store.update(|state| {
            let Some(&schema::Transaction { before, receiving: Some(receiving) }) = record(state)
            else {
                return Ok(None);
            };
            if fs.holds.has(before) {
                return Err(receive_is_running());
            }
            let resumed = || (Transaction { fs, hold: fs.holds.take(before) }, receiving);
            Ok(is_wanted(&receiving).then(resumed))
        })
    }

    /// The snapshot of the state that it began from.
    pub fn before(&self) -> SnapshotId {
        self.hold.id
    }

    /// Looks at the live files as the transaction has left them.
    pub fn look<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.fs.store.update(|state| state.inside_transaction(|state| look(state)))
    }

    /// With `receiving`, the transaction outlives its command.
    pub fn set_receiving(&self, receiving: Option<Receiving>) -> Result<()> {
        self.fs.store.update(|state| {
            set_receiving(state, self.before(), receiving);
            Ok(())
        })
    }

    /// Makes a change, which is left with the part that is still to do if room runs out. `bytes` are
    /// those of the whole change. A receive notes its position together with the change's last step.
    pub fn make(&self, change: &mut Change, bytes: &[u8]) -> Result<()> {
        let store = &self.fs.store;
        let _call = store.activity.begin_call();
        let (payload, record_bytes) = match &*change {
            Change::Data { range, .. } if !bytes.is_empty() => {
                (Some(store.codec().prepare(range.end - bytes.len() as u64, bytes)), 0)
            }
            Change::Link { entry, .. } => (None, 2 * entry.name.len()),
            Change::Inode { attributes, .. } => (None, attributes.target.len()),
            Change::Xattr { name, value, .. } => {
                (None, name.len() + value.as_ref().map_or(0, Vec::len))
            }
            Change::Unlink { .. } | Change::Data { .. } => (None, 0),
        };
        // A rollback has to work on a pool that is full, and a receive must not fill it further.
        let is_receive = store.peek(|state| record(state).is_some_and(|it| it.receiving.is_some()));
        loop {
            let claim = match (&payload, &*change) {
                (Some(payload), Change::Data { range, .. }) => {
                    Claim::Data(payload.room_bytes(range.start))
                }
                _ if is_receive => Claim::Data(0),
                _ => Claim::Edit,
            };
            let rest = store.admit(claim, record_bytes, |state| {
                let rest =
                    state.inside_transaction(|it| patch::step(it, change, payload.as_ref()))?;
                let receiving = record(state).and_then(|it| it.receiving);
                let has_position = rest.is_none() && !matches!(change, Change::Xattr { .. });
                if let Some(old) = receiving.filter(|_| has_position) {
                    let (position, bytes) = (change.end(), old.bytes + bytes.len() as u64);
                    set_receiving(state, self.before(), Some(Receiving { position, bytes, ..old }));
                }
                Ok(rest)
            })?;
            let Some(rest) = rest else { return Ok(()) };
            *change = rest;
        }
    }

    /// Fails if a program has a deleted file open under this number, other than the one born at `btime`.
    pub fn check_number_is_free(&self, ino: Ino, btime: Time) -> Result<()> {
        let is_deleted = |state: &State| {
            Ok(state.files().find_inode(ino)?.is_some_and(|it| it.links == 0 && it.btime != btime))
        };
        if self.fs.orphans.is_referred_to(ino) && self.fs.store.view(is_deleted)? {
            let problem =
                "a program still has a deleted file of this pool open; end it, and try again";
            return Err(Error::Refused(problem.into()));
        }
        Ok(())
    }

    /// Makes the changes visible, together with whatever `also` changes. That may fail, but only
    /// before its first change, so a call that failed can be made again.
    pub fn finish(&self, also: impl Fn(&mut State) -> Result<()>) -> Result<()> {
        let mut next = Some(Ino(0));
        while let Some(first) = next {
            next = self.look(|state| check_orphan(state, first))?;
        }
        self.fs.store.admit(Claim::Edit, 0, |state| {
            also(state)?;
            state.files_mut().snapshots_mut().set_transaction(None);
            Ok(())
        })
    }

    /// Makes a finished transaction durable, and known to the kernel.
    pub fn publish(&self) -> Result<()> {
        self.fs.orphans.request_pass();
        let committed = self.fs.store.commit();
        self.tell_cache().and(committed)
    }

    /// Has the cache forget what it holds of all that has changed.
    fn tell_cache(&self) -> Result<()> {
        let Some(cache) = self.fs.cache.get() else { return Ok(()) };
        let before = View::before_transaction(self.before());
        let (mut difference, mut last) = (Difference::new(Some(before), View::LIVE), None);
        while let Some(changes) = self.fs.store.view(|state| difference.next(state))? {
            for change in changes {
                let outdated = match &change {
                    Change::Unlink { directory, entry, .. } => {
                        let (directory, name) = (*directory, entry.name.clone());
                        let name = Outdated::Removed { directory, name };
                        vec![Outdated::whole(entry.ino), name, Outdated::whole(directory)]
                    }
                    Change::Link { directory, entry, .. } => {
                        let name = Outdated::name(*directory, &entry.name);
                        vec![name, Outdated::whole(entry.ino), Outdated::whole(*directory)]
                    }
                    Change::Inode { ino, .. }
                    | Change::Xattr { ino, .. }
                    | Change::Data { ino, .. } => {
                        let is_repeated = last.replace(*ino) == Some(*ino);
                        Vec::from_iter((!is_repeated).then_some(Outdated::Replaced(*ino)))
                    }
                };
                let is_cached = |it: &&Outdated| self.fs.orphans.is_referred_to(it.ino());
                outdated.iter().filter(is_cached).for_each(|it| cache.forget(it));
            }
        }
        Ok(())
    }
}

/// Fails if the first orphan from `first` on is a directory with entries. Returns where to go on.
fn check_orphan(state: &State, first: Ino) -> Result<Option<Ino>> {
    let Some(ino) = state.files().next_orphan(first)? else { return Ok(None) };
    match state.files().inode(ino)?.is_directory() && !state.files().is_empty(ino)? {
        true => Err(Error::Impossible("some files are in a folder that has no name")),
        false => Ok(Some(Ino(ino.0 + 1))),
    }
}

fn receive_is_running() -> Error {
    Error::ReadOnly("it is receiving a snapshot; wait for that to end".into())
}

/// Returns when a call that was `Busy` is worth making again.
pub(super) fn await_turn(fs: &Fs) -> Result<()> {
    loop {
        let is_running = fs.store.update(|state| match record(state).cloned() {
            Some(it) if fs.holds.has(it.before) && it.receiving.is_some() => {
                Err(receive_is_running())
            }
            Some(it) if fs.holds.has(it.before) => Ok(true),
            Some(schema::Transaction { before, receiving: Some(_) }) => {
                log::warn!("dropping an interrupted receive, because the files are being changed");
                set_receiving(state, before, None);
                Ok(false)
            }
            _ => Ok(false),
        })?;
        if !is_running {
            break;
        }
        std::thread::sleep(WAIT_INTERVAL);
    }
    fs.intents.finish_owed()?;
    let lacks_room = |state: &State| Ok(check_marked(state).is_err() && !state.can_keep());
    if fs.store.view(lacks_room)? { Err(Error::NoSpace) } else { Ok(()) }
}

/// Undoes a transaction that nobody holds, and deletes the snapshots of those that have ended.
pub(super) struct Undoing {
    holds: Arc<Holds>,
    orphans: Arc<Orphans>,
    /// The way back that is being taken, and the changes of it that are yet to be made.
    under_way: Option<(Difference, VecDeque<Change>)>,
}

impl Undoing {
    pub fn new(holds: Arc<Holds>, orphans: Arc<Orphans>) -> Self {
        Undoing { holds, orphans, under_way: None }
    }

    fn abandoned(&self, state: &State) -> Option<SnapshotId> {
        let record = record(state).filter(|it| it.receiving.is_none());
        record.map(|it| it.before).filter(|id| !self.holds.has(*id))
    }

    fn leftover(&self, state: &State) -> Option<SnapshotId> {
        let in_use = record(state).map(|it| it.before);
        let nameless = state.files().snapshots().list().iter().filter(|(_, it)| it.name.is_empty());
        nameless.map(|(id, _)| *id).find(|id| Some(*id) != in_use && !self.holds.has(*id))
    }

    /// Returns whether the live files are as they were.
    fn undo_some(&mut self, state: &mut State, before: SnapshotId) -> Result<bool> {
        let Some((difference, changes)) = &mut self.under_way else {
            let back = Difference::new(Some(View::LIVE), View::before_transaction(before));
            self.under_way = Some((back, VecDeque::new()));
            return state.unstage_all().map(|()| false);
        };
        if let Some(change) = changes.front() {
            match patch::step(state, change, None)? {
                Some(rest) => changes[0] = rest,
                None => _ = changes.pop_front(),
            }
            return Ok(false);
        }
        Ok(difference.next(state)?.map(|more| changes.extend(more)).is_none())
    }
}

impl Intent for Undoing {
    fn name(&self) -> &'static str {
        "undo a rollback or a receive that did not end"
    }

    fn is_owed(&self) -> bool {
        true
    }

    fn is_due(&self, state: &State) -> Result<bool> {
        Ok(self.abandoned(state).or_else(|| self.leftover(state)).is_some())
    }

    fn step(&mut self, store: &Store) -> Result<Stepped> {
        store.update(|state| {
            if let Some(id) = self.leftover(state) {
                state.files_mut().snapshots_mut().delete(id, Time::now());
            } else if let Some(before) = self.abandoned(state)
                && state.inside_transaction(|state| self.undo_some(state, before))?
            {
                self.under_way = None;
                state.files_mut().snapshots_mut().set_transaction(None);
                self.orphans.request_pass();
            }
            Ok(Stepped::Advanced)
        })
    }
}
