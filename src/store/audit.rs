//! Finding damage: what readers ran into, files that differ from the records, and scrubs.
//!
//! All of it ends in the `damaged` mark on a shard, which is what repairs act on.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::execute::{Symbols, apply};
use super::{Maintenance, State};
use crate::codes::{Plan, Symbol};
use crate::disk::block::{BLOCK_BYTES, PAYLOAD_BYTES};
use crate::disk::{DiskId, Drive, FileName, Lane, ShardName};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, GroupId, Ino, SegmentId, Stripe};

impl State {
    /// The stripe that has the shard `name` on `disk`, and the shard's place in it.
    fn find_shard(
        &self,
        disk: DiskId,
        name: ShardName,
    ) -> Result<Option<(GroupId, Stripe, usize)>> {
        Ok(self.find_stripe(SegmentId(name.segment))?.and_then(|(group, stripe)| {
            let place = stripe
                .shards
                .iter()
                .position(|shard| shard.id == name.id && shard.disk == Some(disk))?;
            Some((group, stripe, place))
        }))
    }

    /// False if the shard is gone, or was known to be damaged.
    fn mark_damaged(&mut self, disk: DiskId, name: ShardName) -> Result<bool> {
        let Some((group, stripe, place)) = self.find_shard(disk, name)? else { return Ok(false) };
        let Some(drive) = self.array.readable(disk).filter(|_| !stripe.shards[place].damaged)
        else {
            return Ok(false);
        };
        log::warn!("{} on {:?} is damaged or missing", FileName::Shard(name).path(), drive.path);
        self.edit_group(group, |group| {
            let shards = group.stripes.iter_mut().flat_map(|stripe| &mut stripe.shards);
            shards.filter(|shard| shard.id == name.id).for_each(|shard| shard.damaged = true);
        })?;
        self.edit_member(disk, |member| member.errors += 1);
        Ok(true)
    }

    pub fn needs_audit(&self) -> bool {
        self.unaudited.iter().any(|disk| self.array.writable(*disk).is_some())
    }
}

impl Maintenance<'_> {
    /// Marks the shards that failed a read since the last call, and counts them.
    pub fn record_suspects(&mut self) -> Result<u64> {
        let suspects = std::mem::take(&mut *self.store.suspects.lock());
        if !suspects.is_empty() {
            // A disk that is gone as a whole has no shards to blame.
            self.store.measure();
        }
        let mark =
            |(disk, name)| self.store.update(|state| state.mark_damaged(disk, name)).map(u64::from);
        suspects.into_iter().map(mark).sum()
    }

    /// Whether every shard of a complete stripe is on a disk in service, at its full length.
    pub(super) fn is_present(&self, stripe: &Stripe) -> bool {
        self.check_lengths(stripe, self.store.geometry.rows as u64, |_| true) == stripe.shards.len()
    }

    /// Counts the shards on `disks` that hold `rows` rows. The others become suspects.
    fn check_lengths(&self, stripe: &Stripe, rows: u64, disks: impl Fn(DiskId) -> bool) -> usize {
        let geometry = &self.store.geometry;
        let ask = |place: usize| {
            let drive = self
                .store
                .array
                .writable(stripe.shards[place].disk.filter(|disk| disks(*disk))?)?;
            let name = geometry.shard_name(stripe, place);
            Some((
                drive.submit(Lane::Read, move |disk| disk.len(FileName::Shard(name))),
                drive.id,
                name,
            ))
        };
        let mut present = 0;
        for (len, disk, name) in (0..stripe.shards.len()).filter_map(ask).collect::<Vec<_>>() {
            match len.wait() {
                Ok(len) if len >= rows * geometry.cell_bytes() as u64 => present += 1,
                _ => self.store.suspect(disk, name),
            }
        }
        present
    }

    /// Deletes the files that no record names from the disks that await an audit, and returns
    /// those disks. `audit_group` then looks for the files that they lack.
    pub fn sweep(&mut self) -> Result<BTreeSet<DiskId>> {
        // Every shard that the tables do not name must be unnamed on the disks too.
        self.release()?;
        self.store.commit()?;
        let mut disks = self.store.peek(|state| state.unaudited.clone());
        disks.retain(|disk| self.store.array.writable(*disk).is_some());
        for drive in disks.iter().filter_map(|disk| self.store.array.writable(*disk)) {
            match self.sweep_drive(&drive) {
                Err(Error::Io(cause)) => log::warn!("cannot sweep {:?}: {cause}", drive.path),
                other => other?,
            }
        }
        self.store.measure();
        Ok(disks)
    }

    fn sweep_drive(&self, drive: &Arc<Drive>) -> Result<()> {
        let failed = |error: std::io::Error| Error::Io(error.to_string());
        self.store.log.sweep(drive).map_err(failed)?;
        for bucket in drive.submit(Lane::Read, |disk| disk.buckets()).wait().map_err(failed)? {
            let names = drive.submit(Lane::Read, move |disk| disk.list(bucket));
            for name in names.wait().map_err(failed)? {
                let FileName::Shard(shard) = name else { continue };
                if self.store.view(|state| state.find_shard(drive.id, shard))?.is_none() {
                    drive.delete(name).wait().map_err(failed)?;
                }
                (self.pace)(0)?;
            }
        }
        Ok(())
    }

    /// The stripes of a group, each with the number of rows that its shards should hold.
    fn stripes_with_rows(&self, group: GroupId) -> Result<Vec<(Stripe, u64)>> {
        self.store.view(|state| {
            let stripes = state.tables.get::<Group>(&group)?.unwrap_or_default().stripes;
            let with_rows = |stripe: Stripe| state.rows(&stripe).map(|rows| (stripe, rows));
            stripes.into_iter().map(with_rows).collect()
        })
    }

    pub fn audit_group(&mut self, group: GroupId, disks: &BTreeSet<DiskId>) -> Result<()> {
        for (stripe, rows) in self.stripes_with_rows(group)?.iter().filter(|(_, rows)| *rows > 0) {
            self.check_lengths(stripe, *rows, |disk| disks.contains(&disk));
        }
        self.record_suspects().map(drop)
    }

    pub fn finish_audit(&mut self, disks: &BTreeSet<DiskId>) {
        self.store.state.write().unaudited.retain(|disk| !disks.contains(disk));
    }

    /// Reads all of a group from the media, checking every block and every parity. Returns the
    /// bytes read and the shards newly found damaged.
    pub fn scrub_group(&mut self, group: GroupId) -> Result<(u64, u64)> {
        let mut bytes = 0;
        for (stripe, rows) in self.stripes_with_rows(group)? {
            bytes += self.scrub_stripe(&stripe, rows as usize)?;
        }
        Ok((bytes, self.record_suspects()?))
    }

    fn scrub_stripe(&self, stripe: &Stripe, rows: usize) -> Result<u64> {
        let (store, geometry) = (self.store, self.store.geometry);
        for (place, shard) in stripe.shards.iter().enumerate() {
            let name = FileName::Shard(geometry.shard_name(stripe, place));
            if let Some(drive) = shard.disk.and_then(|disk| store.array.readable(disk)) {
                let uncached = drive.submit(Lane::Read, move |disk| {
                    disk.uncache(name);
                    Ok(())
                });
                uncached.wait().ok();
                store.prefetch(stripe, place);
            }
        }
        let encode = store.peek(|state| Plan::encode(state.rungs.code(stripe.code)));
        let subs = |shard| (0..geometry.alpha).map(move |sub| Symbol { stripe: 0, shard, sub });
        let symbols: Vec<Symbol> = (0..stripe.shards.len()).flat_map(subs).collect();
        let (all_columns, step) = (rows * geometry.sub_blocks, Self::step_columns(symbols.len()));
        let mut checked_bytes = 0;
        for first in (0..all_columns).step_by(step) {
            let columns = first..all_columns.min(first + step);
            let start = |symbol: &Symbol| {
                (*symbol, store.fetch(stripe, symbol.shard, symbol.sub, columns.clone()))
            };
            let fetches: Vec<_> = symbols.iter().map(start).collect();
            let good = |(symbol, fetch)| Some((symbol, store.finish(fetch).ok()?));
            let read: Symbols = fetches.into_iter().filter_map(good).collect();
            let len = columns.len() * BLOCK_BYTES;
            if encode
                .steps()
                .iter()
                .flat_map(|step| step.reads())
                .all(|data| read.contains_key(data))
            {
                for (parity, expected) in apply(&encode, &read, len) {
                    let differs =
                        read.get(&parity).is_some_and(|found| !same_payloads(found, &expected));
                    if let Some(disk) = stripe.shards[parity.shard].disk.filter(|_| differs) {
                        store.suspect(disk, geometry.shard_name(stripe, parity.shard));
                    }
                }
            }
            checked_bytes += (read.len() * len) as u64;
            (self.pace)((read.len() * len) as u64)?;
        }
        Ok(checked_bytes)
    }

    /// Tells `visit` of the file that owns each unreadable extent in a group's damaged stripes.
    pub fn find_lost_files(&self, group: GroupId, mut visit: impl FnMut(Ino)) -> Result<()> {
        for (stripe, _) in self.stripes_with_rows(group)? {
            if !self.store.view(|state| state.losses(&stripe))?.is_damaged {
                continue;
            }
            for &segment in &stripe.segments {
                let mut offset = 0;
                while let Some((owner, extent)) =
                    self.store.view(|state| state.next_live(segment, 0, offset))?
                {
                    offset = extent.offset + extent.len;
                    match self.store.read_extent(extent) {
                        Ok(_) => (self.pace)(extent.len)?,
                        Err(Error::Unreadable) => visit(owner.ino),
                        Err(error) => return Err(error),
                    }
                }
            }
        }
        Ok(())
    }
}

fn same_payloads(a: &[u8], b: &[u8]) -> bool {
    a.chunks(BLOCK_BYTES)
        .zip(b.chunks(BLOCK_BYTES))
        .all(|(a, b)| a[..PAYLOAD_BYTES] == b[..PAYLOAD_BYTES])
}
