//! The catalog's list of disks: where they are, whether they take shards, and which are absent.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Catalog;
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::schema::{Member, MountPoint};
use crate::report::DiskCondition;

impl Catalog {
    pub fn members(&self) -> &BTreeMap<DiskId, Member> {
        &self.roster.members
    }

    pub(in crate::store) fn add_member(&mut self, member: Member) -> DiskId {
        let disk = DiskId(self.roster.next_id);
        self.roster.next_id += 1;
        self.newest_member = Some(disk);
        self.roster.members.insert(disk, member);
        self.tables.put(&(), &self.roster);
        disk
    }

    pub fn edit_member(&mut self, disk: DiskId, edit: impl FnOnce(&mut Member)) {
        if let Some(member) = self.roster.members.get_mut(&disk) {
            edit(member);
            self.tables.put(&(), &self.roster);
        }
    }

    pub(in crate::store) fn remove_member(&mut self, disk: DiskId) {
        self.unaudited.remove(&disk);
        self.roster.members.remove(&disk);
        self.tables.put(&(), &self.roster);
        self.tables.delete::<MountPoint>(&disk.0.into());
        self.set_offline(disk, None);
        self.set_replacement(disk, None);
    }

    /// When the disk was taken offline, on the pool's clock.
    pub fn offline_since_s(&self, disk: DiskId) -> Option<u64> {
        self.swaps.offline.get(&disk).copied()
    }

    pub fn is_offline(&self, disk: DiskId) -> bool {
        self.swaps.offline.contains_key(&disk)
    }

    /// Whether the place is left alone, because no disk but an offline one belongs there.
    pub fn is_offline_place(&self, path: &Path) -> bool {
        let mut there = self.members().iter().filter(|(_, it)| it.path() == path).peekable();
        there.peek().is_some() && there.all(|(disk, _)| self.is_offline(*disk))
    }

    pub(in crate::store) fn set_offline(&mut self, disk: DiskId, since_s: Option<u64>) {
        if set(&mut self.swaps.offline, disk, since_s) {
            self.tables.put(&(), &self.swaps);
        }
    }

    /// The disk that `disk` is being drained for.
    pub fn replacement(&self, disk: DiskId) -> Option<DiskId> {
        let new = self.swaps.replacements.get(&disk).copied();
        new.filter(|new| self.is_draining(disk) && self.members().contains_key(new))
    }

    /// Whether the disk's replacement is a member already, and is only now getting its label.
    pub fn awaits_replacement(&self, disk: DiskId) -> bool {
        self.replacement(disk).is_some_and(|new| self.is_joining(new))
    }

    /// Whether the disk is a member already, and is only now getting its label. It is not lost.
    pub fn is_joining(&self, disk: DiskId) -> bool {
        self.newest_member == Some(disk) && self.array.get(disk).is_none()
    }

    pub(in crate::store) fn set_replacement(&mut self, disk: DiskId, new: Option<DiskId>) {
        if set(&mut self.swaps.replacements, disk, new) {
            self.tables.put(&(), &self.swaps);
        }
    }

    /// Where the disk's filesystem was mounted when the disk was last seen.
    pub fn mount_point(&self, disk: DiskId) -> Result<Option<PathBuf>> {
        Ok(self
            .tables
            .get::<MountPoint>(&disk.0.into())?
            .map(|mount_point| mount_point.path().to_owned()))
    }

    /// Records where a disk that has just been found is.
    pub(in crate::store) fn note_place(&mut self, disk: DiskId, path: &Path) -> Result<()> {
        if self.members().get(&disk).is_some_and(|member| member.path() != path) {
            self.edit_member(disk, |member| member.path = path.as_os_str().as_bytes().to_vec());
        }
        if let Some(mount_point) = self.array.sighting(path).map(|seen| seen.mount_point)
            && self.mount_point(disk)?.as_ref() != Some(&mount_point)
        {
            self.tables.put(&disk.0.into(), &MountPoint::at(&mount_point));
        }
        Ok(())
    }

    pub fn is_draining(&self, disk: DiskId) -> bool {
        self.members().get(&disk).is_some_and(|member| member.draining)
    }

    pub fn is_in_service(&self, disk: DiskId) -> bool {
        self.array.writable(disk).is_some()
    }

    /// Whether new shards may go on this disk.
    pub fn takes_shards(&self, disk: DiskId) -> bool {
        self.members().get(&disk).is_some_and(|member| !member.draining)
            && self.array.writable(disk).is_some()
    }

    pub fn shards_on(&self, disk: DiskId) -> u64 {
        self.totals.shards.get(&disk).copied().unwrap_or(0)
    }

    pub(in crate::store) fn require_audit(&mut self, disk: DiskId) {
        self.stripe_edits += 1;
        self.unaudited.insert(disk, self.stripe_edits);
    }

    pub fn unaudited(&self) -> &BTreeMap<DiskId, u64> {
        &self.unaudited
    }

    /// A disk that was away again since its audit began still needs one.
    pub fn finish_audit(&mut self, audited: &BTreeMap<DiskId, u64>) {
        self.unaudited.retain(|disk, number| audited.get(disk) != Some(number));
    }

    /// The members that are not there, leaving out those that have been given up.
    pub fn absent_members(&self) -> Vec<DiskId> {
        let is_absent = |(id, member): &(&DiskId, &Member)| {
            !member.draining && self.array.readable(**id).is_none() && !self.is_joining(**id)
        };
        self.members().iter().filter(is_absent).map(|(id, _)| *id).collect()
    }

    /// Whether so many disks are absent that they could hold a newer state than the others show.
    /// Files that this state does not name are then left alone.
    pub fn may_be_outdated(&self) -> bool {
        // A disk and its replacement at the same path cannot both come back.
        let paths = self.absent_members().into_iter().map(|disk| self.members()[&disk].path());
        BTreeSet::from_iter(paths).len() >= self.rungs().journal_copies()
    }

    /// Whether an absent disk looks late or disconnected, rather than deleted or emptied: its
    /// filesystem is not mounted, hangs or gives errors, its files are still there, or it was renamed.
    pub fn may_return(&self, disk: DiskId) -> Result<bool> {
        let array = &self.array;
        let Some(member) = self.members().get(&disk) else { return Ok(false) };
        match array.get(disk) {
            Some(drive) if drive.is_readable() || drive.has_hung_too_often() => return Ok(false),
            Some(drive) if drive.condition() == DiskCondition::Unresponsive => return Ok(true),
            Some(drive) if drive.has_moved() => return Ok(true),
            _ => {}
        }
        let Some(trace) = array.sighting(member.path()) else { return Ok(true) };
        Ok(trace.has_remains
            || self.mount_point(disk)?.is_some_and(|mount_point| mount_point != trace.mount_point))
    }
}

/// Puts or removes a disk's entry, and returns whether that changed anything.
fn set<T: Copy + PartialEq>(map: &mut BTreeMap<DiskId, T>, disk: DiskId, value: Option<T>) -> bool {
    let old = map.remove(&disk);
    map.extend(value.map(|value| (disk, value)));
    old != value
}
