//! The list of snapshots, and the inode numbers of what is in them.
//!
//! An inode in a snapshot has the top bit set, the snapshot's id in the next 23 bits, and its own
//! number in the other 40. No id is used twice, so a number never comes to mean something else.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::meta::schema::{Ino, Snapshot, SnapshotId, SnapshotTotals};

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
}

impl Snapshots {
    pub(super) fn new(tables: Tables) -> Result<Self> {
        let list = tables.first(usize::MAX)?.into_iter().collect();
        Ok(Snapshots { list, totals: tables.get(&())?.unwrap_or_default(), tables })
    }

    /// Oldest first.
    pub fn list(&self) -> &BTreeMap<SnapshotId, Snapshot> {
        &self.list
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.list.get(&id)
    }

    pub fn find(&self, name: &[u8]) -> Option<SnapshotId> {
        self.list.iter().find(|(_, snapshot)| snapshot.name == name).map(|(id, _)| *id)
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

    pub(super) fn add(&mut self, snapshot: Snapshot) -> Result<()> {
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
        Ok(())
    }

    /// What only this snapshot kept stays until it has been swept.
    pub(super) fn delete(&mut self, id: SnapshotId, now: crate::meta::schema::Time) {
        self.list.remove(&id);
        self.tables.delete::<Snapshot>(&id);
        self.edit_totals(|totals| (totals.unswept, totals.changed_at) = (totals.unswept + 1, now));
    }

    /// A sweep has ended, which began after `deletions` that had not been swept.
    pub(super) fn note_swept(&mut self, deletions: u64) {
        self.edit_totals(|totals| totals.unswept -= deletions);
    }

    pub(super) fn note_change(&mut self) {
        if self.totals.last_id > 0 && !self.totals.are_files_changed {
            self.edit_totals(|totals| totals.are_files_changed = true);
        }
    }
}
