//! Finding damage: what readers ran into, files that differ from the records, and scrubs.
//!
//! All of it ends in the `damaged` mark on a shard, which is what repairs act on. None of it needs
//! a lease, because a shard that has left its stripe meanwhile is simply not marked.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::reader::{ColumnCursor, Symbols, apply};
use crate::codes::{Plan, Symbol};
use crate::disk::block::{BLOCK_BYTES, PAYLOAD_BYTES};
use crate::disk::{DiskId, Drive, FileName, Folder, Lane, Ticket};
use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::meta::schema::{Group, GroupId, Owner, Record, Stripe};
use crate::store::{Cost, Lease, Step, Store, Work, read};

const HUNG_DRIVE_POLL: Duration = Duration::from_millis(250);

pub struct Inspection<'a> {
    store: &'a Store,
}

impl<'a> Inspection<'a> {
    pub(in crate::store) fn of(store: &'a Store) -> Self {
        Inspection { store }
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
        let suspects = self.store.stripes.suspects.take();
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
        self.store.journal.delete_stray_files(drives);
        let ask = |drive: &Arc<Drive>| drive.submit(Lane::Scan, |disk| disk.shard_folders());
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
        let list = |drive: &Arc<Drive>| drive.submit(Lane::Scan, move |disk| disk.list(folder));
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
        let Inspection { store } = self;
        let is_stray = |stripe: &Stripe, place: usize| {
            let name = FileName::Shard(stripe.shard_name(place));
            stripe.shards[place].disk.is_some_and(|disk| strays.contains(&(disk, name)))
        };
        // The change that dropped one of them may not be durable yet.
        store.commit()?;
        let rungs = store.peek(|state| state.catalog().rungs().clone());
        store.journal.verify_index(&store.index, |records| {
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
        store.retired.delete(store, strays.into_iter().collect());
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
            self.store.stripes.count_present(&stripe, rows, &disks);
        }
        self.record_suspects().map(drop)
    }

    /// Reads every copy of the metadata, and writes every label again. The next checkpoint mends
    /// what is damaged.
    pub fn scrub_metadata(&self) -> Result<()> {
        if self.store.journal.count_damaged_copies() > 0 {
            log::warn!("a copy of the metadata is damaged; it is written again");
            self.store.metadata_layout().doubt();
        }
        self.store.journal.rewrite_labels()
    }

    /// Tells `visit` the owner and the length of each unreadable extent in a group's damaged stripes.
    pub fn find_lost_extents(
        &self,
        lease: &Lease,
        mut visit: impl FnMut(Owner, u64) -> Result<()>,
    ) -> Result<()> {
        for (stripe, _) in self.stripes_with_rows(lease.group)? {
            if !self.store.view(|state| state.catalog().losses(&stripe))?.is_damaged {
                continue;
            }
            for &segment in &stripe.segments {
                let mut offset = 0;
                while let Some((owner, extent)) =
                    self.store.view(|state| state.resolver().next_live(segment, 0, offset))?
                {
                    offset = extent.offset + extent.len;
                    match read::extent(self.store, extent) {
                        Err(Error::Unreadable) => visit(owner, extent.len)?,
                        read => drop(read?),
                    }
                }
            }
        }
        Ok(())
    }
}

/// Reads all of one stripe from the media, checking every block and every parity.
pub struct StripeScrub {
    store: Arc<Store>,
    stripe: Stripe,
    encode: Plan,
    symbols: Vec<Symbol>,
    cursor: ColumnCursor,
    read_bytes: u64,
}

impl StripeScrub {
    pub fn new(store: &Arc<Store>, stripe: Stripe, rows: u64) -> Self {
        let geometry = store.geometry;
        for place in 0..stripe.shards.len() {
            let name = FileName::Shard(stripe.shard_name(place));
            // The hints and the reads follow in the same lane.
            store.stripes.drive(&stripe, place).inspect(|drive| drive.uncache(name));
        }
        let subs = |shard| (0..geometry.alpha).map(move |sub| Symbol { stripe: 0, shard, sub });
        let symbols = Vec::from_iter((0..stripe.shards.len()).flat_map(subs));
        StripeScrub {
            store: store.clone(),
            encode: store.peek(|state| Plan::encode(state.catalog().rungs().code(stripe.code))),
            stripe,
            cursor: ColumnCursor::new(
                &geometry,
                rows as usize * geometry.sub_blocks,
                symbols.len(),
            ),
            symbols,
            read_bytes: 0,
        }
    }

    fn check_parities(&self, read: &Symbols, len: usize) {
        let mut data = self.encode.steps().iter().flat_map(|step| step.reads());
        // A shard that failed its frames' tags still reads, and the parities are all that can mend it.
        if !data.all(|it| read.contains_key(it) && !self.stripe.shards[it.shard].damaged) {
            return;
        }
        for (parity, expected) in apply(&self.encode, read, len) {
            let differs = read.get(&parity).is_some_and(|found| !same_payloads(found, &expected));
            if let Some(disk) = self.stripe.shards[parity.shard].disk.filter(|_| differs) {
                let name = self.stripe.shard_name(parity.shard);
                self.store.stripes.suspects.add(disk, name);
            }
        }
    }
}

impl Work for StripeScrub {
    fn step(&mut self) -> Result<Step> {
        let (io, stripe) = (&self.store.stripes, &self.stripe);
        if stripe.disks().filter_map(|it| self.store.array.get(it)).any(|it| it.may_be_retrying()) {
            // Going on would leave its shards unchecked, and bad sectors come in clusters.
            std::thread::sleep(HUNG_DRIVE_POLL);
            return self.store.members().probe().map(|()| Step::Moved(0));
        }
        let hint = |ahead: std::ops::Range<usize>| {
            (0..stripe.shards.len()).for_each(|shard| io.prefetch(stripe, shard, ahead.clone()))
        };
        let Some(columns) = self.cursor.next(hint) else {
            return Ok(Step::Done(Cost { read_bytes: self.read_bytes, ..Cost::default() }));
        };
        if columns.start == 0 {
            // A read may be answered from the cache at once, so the old pages must be gone first.
            let drives = (0..stripe.shards.len()).filter_map(|shard| io.drive(stripe, shard));
            let barriers = Vec::from_iter(drives.map(|drive| drive.barrier(Lane::Scan)));
            Ticket::outwait(barriers);
        }
        let start = |symbol: &Symbol| {
            (*symbol, io.fetch(stripe, (symbol.shard, symbol.sub), columns.clone(), Lane::Scan))
        };
        let fetches: Vec<_> = self.symbols.iter().map(start).collect();
        let good = |(symbol, fetch)| Some((symbol, io.finish(fetch).ok()?));
        let read: Symbols = fetches.into_iter().filter_map(good).collect();
        let len = columns.len() * BLOCK_BYTES;
        self.check_parities(&read, len);
        self.read_bytes += (read.len() * len) as u64;
        Ok(Step::Moved((read.len() * len) as u64))
    }
}

fn same_payloads(a: &[u8], b: &[u8]) -> bool {
    a.chunks(BLOCK_BYTES)
        .zip(b.chunks(BLOCK_BYTES))
        .all(|(a, b)| a[..PAYLOAD_BYTES] == b[..PAYLOAD_BYTES])
}

#[cfg(test)]
impl Inspection<'_> {
    pub fn index(&self) -> &crate::meta::Index {
        &self.store.index
    }
}
