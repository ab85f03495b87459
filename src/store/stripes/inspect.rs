//! Finding damage: what readers ran into, files that differ from the records, and damaged
//! metadata.
//!
//! All of it ends in the `damaged` mark on a shard, which is what repairs act on. None of it needs
//! a lease, because a shard that has left its stripe meanwhile is simply not marked.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Lease, Retired, ShardReader};
use crate::disk::{DiskId, Drive, FileName, Folder, Lane};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId, Owner, Record, Stripe};
use crate::meta::{Journal, Tables};
use crate::store::Store;

pub struct Inspection<'a> {
    store: &'a Store,
    journal: &'a Journal,
    reader: &'a ShardReader,
    retired: &'a Retired,
}

impl<'a> Inspection<'a> {
    pub(in crate::store) fn new(
        store: &'a Store,
        journal: &'a Journal,
        reader: &'a ShardReader,
        retired: &'a Retired,
    ) -> Self {
        Inspection { store, journal, reader, retired }
    }

    /// Marks the shards that failed a read since the last call, and counts them. Each is an error
    /// of its disk, and so is each hang.
    pub fn record_suspects(&self) -> Result<u64> {
        for drive in self.store.array.drives() {
            let hangs = drive.take_unrecorded_hangs();
            if hangs > 0 {
                self.store.update(|state| {
                    state.catalog_mut().edit_member(drive.id, |member| member.errors += hangs);
                    Ok(())
                })?;
            }
        }
        let suspects = self.reader.suspects.take();
        if !suspects.is_empty() {
            // A disk that is gone as a whole has no shards to blame.
            self.store.members().measure();
        }
        let mark = |(disk, name)| {
            self.store.update(|state| state.catalog_mut().mark_damaged(disk, name)).map(u64::from)
        };
        suspects.into_iter().map(mark).sum()
    }

    /// Deletes the logs that no label names from `drives`, and returns the folders that may hold
    /// shards on any of them.
    pub fn sweep_logs(&self, drives: &[Arc<Drive>]) -> Vec<Folder> {
        self.journal.delete_stray_files(drives);
        let ask = |drive: &Arc<Drive>| drive.with_shards(Lane::Scan, |disk| disk.shard_folders());
        let answers = Vec::from_iter(drives.iter().map(ask));
        let mut folders = Vec::from_iter(answers.into_iter().flat_map(|it| it.wait()).flatten());
        folders.sort();
        folders.dedup();
        folders
    }

    /// The shards in one folder of `drives` that no record seems to name and no lease is writing.
    pub fn find_strays(
        &self,
        drives: &[Arc<Drive>],
        folder: Folder,
    ) -> Result<BTreeSet<(DiskId, FileName)>> {
        let list =
            |drive: &Arc<Drive>| drive.with_shards(Lane::Scan, move |disk| disk.list(folder));
        let mut strays = BTreeSet::new();
        for (drive, names) in drives.iter().zip(Vec::from_iter(drives.iter().map(list))) {
            let names = names.wait();
            let names =
                names.inspect_err(|error| log::warn!("cannot sweep {:?}: {error}", drive.path));
            for name in names.unwrap_or_default() {
                let FileName::Shard(shard) = name else { continue };
                if !self.store.view(|state| state.catalog().wants_shard(drive.id, shard))? {
                    strays.insert((drive.id, name));
                }
            }
        }
        Ok(strays)
    }

    /// A stray is a shard for which a lookup found nothing, and sled may have missed. So nothing is
    /// deleted until all records have been read, add up to their digest, and name none of them.
    pub fn delete_strays(&self, strays: BTreeSet<(DiskId, FileName)>) -> Result<()> {
        let store = self.store;
        let is_stray = |stripe: &Stripe, place: usize| {
            let name = FileName::Shard(stripe.shard_name(place));
            stripe.shards[place].disk.is_some_and(|disk| strays.contains(&(disk, name)))
        };
        // The change that dropped one of them may not be durable yet.
        store.commit()?;
        let rungs = store.peek(|state| state.catalog().rungs().clone());
        self.journal.verify_index(store.index(), |records| {
            let groups = records.iter().filter(|(key, _)| key.starts_with(&[Group::TAG]));
            for encoded in groups.filter_map(|(_, value)| value.as_ref()) {
                let mut group = Tables::decode::<Group>(encoded)?;
                rungs.set_segment_widths(&mut group)?;
                if group
                    .stripes
                    .iter()
                    .any(|it| (0..it.shards.len()).any(|place| is_stray(it, place)))
                {
                    return Err(Error::Index("a lookup missed a stripe that it holds".into()));
                }
            }
            Ok(())
        })?;
        self.retired.delete(store, strays.into_iter().collect());
        Ok(())
    }

    /// The stripes of a group, each with the number of rows that its shards should hold.
    pub fn stripes_with_rows(&self, group: GroupId) -> Result<Vec<(Stripe, u64)>> {
        self.store.view(|state| {
            let with_rows =
                |stripe: Stripe| state.catalog().rows(&stripe).map(|rows| (stripe, rows));
            let stripes = state.catalog().group(group)?.stripes.into_iter().map(with_rows);
            stripes.filter(|found| !matches!(found, Ok((_, 0)))).collect()
        })
    }

    /// Looks for the files that a group's stripes should have on `disks`.
    pub fn check_lengths(&self, group: GroupId, disks: impl Fn(DiskId) -> bool) -> Result<()> {
        for (stripe, rows) in self.stripes_with_rows(group)? {
            self.reader.count_present(&stripe, rows, &disks);
        }
        self.record_suspects().map(drop)
    }

    /// Reads every copy of the metadata, and writes every label again. The next checkpoint mends
    /// what is damaged.
    pub fn scrub_metadata(&self) -> Result<()> {
        if self.journal.count_damaged_copies() > 0 {
            log::warn!("a copy of the metadata is damaged; it is written again");
            self.store.metadata_layout().doubt();
        }
        self.journal.rewrite_labels()
    }

    /// Tells `visit` the owner and the length of each unreadable extent in a group's damaged stripes.
    pub fn find_lost_extents(
        &self,
        lease: &Lease,
        mut visit: impl FnMut(Owner, u64) -> Result<()>,
    ) -> Result<()> {
        for (stripe, _) in self.stripes_with_rows(lease.group())? {
            if !self.store.view(|state| state.catalog().losses(&stripe))?.is_damaged {
                continue;
            }
            for &segment in &stripe.segments {
                let mut offset = 0;
                while let Some((owner, extent)) =
                    self.store.view(|state| state.resolver().next_live(segment, 0, offset))?
                {
                    offset = extent.offset + extent.len;
                    match self.store.reader().read_extent(extent) {
                        Err(Error::Unreadable) => visit(owner, extent.len)?,
                        read => drop(read?),
                    }
                }
            }
        }
        Ok(())
    }
}
