//! The list of snapshots, and the inode numbers of what is in them.
//!
//! An inode in a snapshot has the top bit set, the snapshot's id in the next 23 bits, and its own
//! number in the other 40. No id is used twice, so a number never comes to mean something else.
//!
//! A transaction begins with a snapshot that has no name, and that no user sees.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::meta::schema::{Ino, Origin, Snapshot, SnapshotId, SnapshotTotals, Time, Transaction};

const INO_BITS: u32 = 40;
const MOST_ID: u64 = (1 << 23) - 2;
const MOST_SNAPSHOTS: usize = 10_000;

impl SnapshotId {
    /// Stands for the files as they are now, which come after every snapshot.
    pub const LIVE: SnapshotId = SnapshotId(u64::MAX);
}

impl Ino {
    pub const ROOT: Ino = Ino(1);
    /// The directory that lists the snapshots.
    pub const SNAPSHOTS: Ino = Ino(1 << 63);
    /// The hidden inodes, which have extents and no other record.
    pub const SHARED: Ino = Ino(u64::MAX);
    pub const FRAMES: Ino = Ino(u64::MAX - 1);
    /// A received stream may use the numbers below this, which leaves as many again for later files.
    pub const RECEIVED_END: Ino = Ino(1 << (INO_BITS - 1));

    /// Whether it is among the files as they are now, which alone can be changed.
    pub fn is_live(self) -> bool {
        self < Ino::SNAPSHOTS
    }

    /// The snapshot that it is in.
    pub fn snapshot(self) -> Option<SnapshotId> {
        (!self.is_live()).then(|| SnapshotId((self.0 - Ino::SNAPSHOTS.0) >> INO_BITS))
    }

    /// The same inode, as it is now.
    pub fn live(self) -> Ino {
        if self.is_live() { self } else { Ino(self.0 & ((1 << INO_BITS) - 1)) }
    }

    /// A live inode, as a snapshot has it.
    pub fn at(self, snapshot: Option<SnapshotId>) -> Ino {
        snapshot.map_or(self, |id| Ino(Ino::SNAPSHOTS.0 | id.0 << INO_BITS | self.0))
    }
}

pub struct Snapshots {
    pub(super) tables: Tables,
    list: BTreeMap<SnapshotId, Snapshot>,
    totals: SnapshotTotals,
    transaction: Option<Transaction>,
}

impl Snapshots {
    pub(super) fn new(tables: Tables) -> Result<Self> {
        let list = tables.first(usize::MAX)?.into_iter().collect();
        let (totals, transaction) = (tables.get(&())?.unwrap_or_default(), tables.get(&())?);
        Ok(Snapshots { list, totals, transaction, tables })
    }

    /// Oldest first, with those that have no name.
    pub fn list(&self) -> &BTreeMap<SnapshotId, Snapshot> {
        &self.list
    }

    /// Those that users see, from `first` on.
    pub fn named(
        &self,
        first: SnapshotId,
    ) -> impl DoubleEndedIterator<Item = (SnapshotId, &Snapshot)> {
        self.list.range(first..).filter(|(_, it)| !it.name.is_empty()).map(|(id, it)| (*id, it))
    }

    pub fn count(&self) -> usize {
        self.named(SnapshotId(0)).count()
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.list.get(&id)
    }

    pub fn find(&self, name: &[u8]) -> Option<SnapshotId> {
        self.named(SnapshotId(0)).find(|(_, snapshot)| snapshot.name == name).map(|(id, _)| id)
    }

    pub fn origin(&self, id: SnapshotId) -> Result<Option<Origin>> {
        self.tables.get(&id)
    }

    pub fn set_origin(&mut self, id: SnapshotId, origin: Origin) {
        self.tables.put(&id, &origin);
    }

    pub fn transaction(&self) -> Option<&Transaction> {
        self.transaction.as_ref()
    }

    pub fn set_transaction(&mut self, transaction: Option<Transaction>) {
        match &transaction {
            Some(transaction) => self.tables.put(&(), transaction),
            None => self.tables.delete::<Transaction>(&()),
        }
        self.transaction = transaction;
    }

    /// Lets users see a snapshot that had no name.
    pub fn reveal(&mut self, id: SnapshotId, name: &[u8], now: Time) {
        let snapshot = self.list.get_mut(&id).expect("a transaction holds its snapshot");
        snapshot.name = name.to_vec();
        self.tables.put(&id, &*snapshot);
        self.edit_totals(|totals| totals.changed_at = now);
    }

    pub fn totals(&self) -> SnapshotTotals {
        self.totals
    }

    /// Whether nothing is kept under the id of a deleted snapshot.
    pub fn is_swept(&self) -> bool {
        self.totals.unswept == 0
    }

    /// The snapshots before `id` that were taken after `ino` was made, latest first.
    pub fn viewers(&self, ino: Ino, id: SnapshotId) -> impl Iterator<Item = SnapshotId> {
        let earlier = self.list.range(..id).rev();
        earlier.take_while(move |(_, snapshot)| ino <= snapshot.last_ino).map(|(id, _)| *id)
    }

    fn edit_totals(&mut self, edit: impl FnOnce(&mut SnapshotTotals)) {
        edit(&mut self.totals);
        self.tables.put(&(), &self.totals);
    }

    pub(super) fn add(&mut self, snapshot: Snapshot) -> Result<SnapshotId> {
        if self.list.len() >= MOST_SNAPSHOTS {
            let problem = format!("a pool has at most {MOST_SNAPSHOTS} snapshots; delete some");
            return Err(Error::Refused(problem));
        }
        if self.totals.last_id >= MOST_ID || snapshot.last_ino.0 >> INO_BITS > 0 {
            return Err(Error::Refused("the pool has used up its numbers for snapshots".into()));
        }
        self.edit_totals(|totals| {
            (totals.last_id, totals.changed_at) = (totals.last_id + 1, snapshot.taken_at);
            totals.are_files_changed &= !snapshot.is_automatic;
        });
        let id = SnapshotId(self.totals.last_id);
        self.tables.put(&id, &snapshot);
        self.list.insert(id, snapshot);
        Ok(id)
    }

    /// What only this snapshot kept stays until it has been swept.
    pub fn delete(&mut self, id: SnapshotId, now: Time) {
        self.tables.delete::<Origin>(&id);
        self.list.remove(&id);
        self.tables.delete::<Snapshot>(&id);
        self.edit_totals(|totals| (totals.unswept, totals.changed_at) = (totals.unswept + 1, now));
    }

    /// A sweep has ended, which began after `deletions` that had not been swept.
    pub(in crate::store) fn note_swept(&mut self, deletions: u64) {
        self.edit_totals(|totals| totals.unswept -= deletions);
    }

    pub(super) fn note_change(&mut self) {
        if self.totals.last_id > 0 && !self.totals.are_files_changed {
            self.edit_totals(|totals| totals.are_files_changed = true);
        }
    }
}
