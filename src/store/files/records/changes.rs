//! Finding the records that may differ between two snapshots, without reading those that cannot.
//!
//! Every change to a file or a directory changes its inode. So an inode can differ only if it has a
//! value kept for a snapshot between the two, or if it was made after the first.

use std::ops::Range;

use super::Files;
use crate::error::Result;
use crate::meta::schema::{Entry, Ino, Inode, SnapshotId};

const NEW_INODES_READ: usize = 256;

impl Files {
    /// Some of the inodes from `first` on that may differ between the snapshots at the ends of `ids`,
    /// and the inode to go on from. Snapshot 0 has nothing.
    pub fn changed_inodes(
        &self,
        ids: Range<SnapshotId>,
        first: Ino,
    ) -> Result<(Vec<Ino>, Option<Ino>)> {
        let last_old = self.snapshots.get(ids.start).map_or(Ino(0), |it| it.last_ino);
        if ids.is_empty() {
            return Ok((Vec::new(), None));
        }
        if first <= last_old {
            let (changed, next) = self.versions.changed::<Inode>(first..=last_old, ids)?;
            return Ok((changed, next.or(Some(Ino(last_old.0 + 1)))));
        }
        let newer = Some(ids.end).filter(|id| *id != SnapshotId::LIVE);
        let last =
            newer.and_then(|id| self.snapshots.get(id)).map_or(Ino::SNAPSHOTS, |it| it.last_ino);
        if first > last {
            return Ok((Vec::new(), None));
        }
        let new = self.scan::<Inode>(Ino::ROOT.at(newer), first..=last).take(NEW_INODES_READ);
        let new = new.map(|found| found.map(|(ino, _)| ino)).collect::<Result<Vec<_>>>()?;
        let next = new.get(NEW_INODES_READ - 1).map(|ino| Ino(ino.0 + 1));
        Ok((new, next))
    }

    /// Whether an inode that a snapshot has may have changed since.
    pub fn has_changed(&self, ino: Ino, since: SnapshotId) -> Result<bool> {
        Ok(self.versions.get::<Inode>(since, &ino)?.is_some())
    }

    /// Like `changed_inodes`, for the positions in a directory that both snapshots have.
    pub fn changed_positions(
        &self,
        directory: Ino,
        ids: Range<SnapshotId>,
        first: u64,
    ) -> Result<(Vec<u64>, Option<u64>)> {
        let keys = (directory, first)..=(directory, u64::MAX);
        let (changed, next) = self.versions.changed::<Entry>(keys, ids)?;
        Ok((changed.into_iter().map(|(_, position)| position).collect(), next.map(|it| it.1)))
    }
}
