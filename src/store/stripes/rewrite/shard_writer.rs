//! Computes new shards from old stripes, writes them, and puts them in the records.
//!
//! The new shards are drafts until they are durable. Only then do they take the old ones' places in
//! the records, and the old ones wait for a commit before they are deleted.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::{Array, Completion, DiskId, FileName, FileWriter, Lane, Priority, is_full};
use crate::error::{Error, Result};
use crate::meta::schema::{Group, Stripe};
use crate::store::space::Reserve;
use crate::store::stripes::Catalog;
use crate::store::stripes::reader::{ColumnCursor, Execution, Goal, Symbols};
use crate::store::{Cost, Lease, Picker};

/// Steps whose writes may be in the queues at once.
const STEPS_IN_FLIGHT: usize = 2;

/// A stripe's place among the new ones, and a shard's place in that stripe.
type Place = (usize, usize);

/// The stripes that a change replaces, those that it leaves, and the shards that it has to write.
pub struct Draft {
    pub old: Vec<Stripe>,
    /// A stripe that is to be dropped has no parities.
    pub new: Vec<Stripe>,
    /// Each with the disk that it is to go on.
    pub shards: Vec<(Place, Option<DiskId>)>,
    pub goal: Goal,
    pub reserve: Reserve,
}

struct NewShard {
    id: u64,
    output: FileWriter,
    identity: Identity,
}

pub struct ShardWriter {
    lease: Arc<Lease>,
    draft: Draft,
    shards: BTreeMap<Place, NewShard>,
    execution: Execution,
    cursor: ColumnCursor,
    /// The rows that each shard holds. Only a stripe that could not be filled has fewer than all.
    rows: u64,
    /// The reservations at first, and then the writes of each of the last few steps.
    in_flight: VecDeque<Vec<Completion<()>>>,
    /// They start with the last writes, so that the rewrites of one job sync together.
    syncs: Option<Vec<Completion<()>>>,
    written_bytes: u64,
}

impl ShardWriter {
    /// Has `plan` choose the disks, has those set the room aside, and hints at the first reads.
    pub fn start(
        lease: &Arc<Lease>,
        plan: impl FnOnce(&Catalog, Picker, &Group) -> Result<Draft>,
    ) -> Result<Self> {
        let (store, geometry) = (&lease.store, lease.store.geometry);
        let mut writer = store.update(|state| {
            let catalog = state.catalog();
            let mut draft = plan(catalog, state.picker(), &catalog.group(lease.group())?)?;
            let (rungs, rows) = (catalog.rungs().clone(), catalog.rows(&draft.old[0])?);
            let (old, goal) = (draft.old.clone(), draft.goal.clone());
            let execution = Execution::new(&lease.reader, rungs, old, goal, Lane::Scan);
            let shards = open_shards(&store.array, state.catalog_mut(), &mut draft, rows);
            state.accounts().invalidate();
            let symbols = execution.sources(&lease.reader).iter().map(|(_, _, subs)| subs).sum();
            let symbols = usize::max(symbols, shards.len() * geometry.alpha);
            Ok(ShardWriter {
                lease: lease.clone(),
                draft,
                in_flight: [shards.values().map(|shard| shard.output.reserve()).collect()].into(),
                shards,
                execution,
                cursor: ColumnCursor::new(&geometry, rows as usize * geometry.sub_blocks, symbols),
                rows,
                syncs: None,
                written_bytes: 0,
            })
        })?;
        writer.cursor.look_ahead(|ahead| writer.execution.prefetch(&lease.reader, ahead));
        Ok(writer)
    }

    pub fn draft(&self) -> &Draft {
        &self.draft
    }

    fn kept(&self) -> impl Iterator<Item = &Stripe> {
        self.draft.new.iter().filter(|stripe| stripe.shards.len() > stripe.data_shards())
    }

    /// The size of the data shards of the new stripes.
    pub fn kept_data_bytes(&self) -> u64 {
        self.kept().map(Stripe::data_shards).sum::<usize>() as u64
            * self.lease.store.geometry.shard_bytes()
    }

    /// Counts the shards of a new stripe that are on their disks at full length.
    pub fn count_present(&self, stripe: &Stripe) -> usize {
        self.lease.reader.count_present(stripe, self.rows, |_| true)
    }

    /// Writes the next columns, and returns the bytes that it read and wrote. `None` once all the new
    /// shards are durable.
    pub fn write_next(&mut self) -> Result<Option<u64>> {
        let (io, execution) = (&self.lease.reader, &mut self.execution);
        let Some(columns) = self.cursor.next(|ahead| execution.prefetch(io, ahead)) else {
            return await_all(self.syncs.take().unwrap_or_else(|| self.start_syncs()))
                .map(|()| None);
        };
        let moved_before = execution.read_bytes + self.written_bytes;
        let symbols = execution.run(io, columns.clone())?;
        // Nothing is written before its room has been set aside.
        if columns.start == 0 || self.in_flight.len() >= STEPS_IN_FLIGHT {
            self.in_flight.pop_front().map_or(Ok(()), await_all)?;
        }
        let writes = self.write(symbols, columns.clone());
        self.in_flight.push_back(writes);
        if columns.end == self.rows as usize * self.lease.store.geometry.sub_blocks {
            self.syncs = Some(self.start_syncs());
        }
        Ok(Some(self.execution.read_bytes + self.written_bytes - moved_before))
    }

    fn write(&mut self, symbols: Symbols, columns: Range<usize>) -> Vec<Completion<()>> {
        let mut writes = Vec::new();
        for (symbol, mut blocks) in symbols {
            let Some(shard) = self.shards.get(&(symbol.stripe, symbol.shard)) else { continue };
            let (mut parts, mut at) = (Vec::new(), 0);
            for run in self.lease.store.geometry.runs(symbol.sub, columns.clone()) {
                let part = at..at + run.len() * BLOCK_BYTES;
                shard.identity.seal(run.start, &mut blocks[part.clone()]);
                at = part.end;
                parts.push(((run.start * BLOCK_BYTES) as u64, part));
            }
            self.written_bytes += blocks.len() as u64;
            let blocks = Arc::new(blocks);
            let write = |(offset, part)| shard.output.write(offset, &blocks, part);
            writes.extend(parts.into_iter().map(write));
        }
        writes
    }

    fn start_syncs(&self) -> Vec<Completion<()>> {
        self.shards.values().map(|shard| shard.output.sync()).collect()
    }

    /// Puts the new stripes in the records, in one update with what `also` changes.
    pub fn install(&mut self, also: impl FnOnce(&mut Catalog) -> Result<()>) -> Result<Cost> {
        let (store, old, new) =
            (&self.lease.store, &self.draft.old, Vec::from_iter(self.kept().cloned()));
        store.update(|state| {
            // A disk may have been given up, or have been away and come back, since it was chosen.
            let serves = |shard: &NewShard| {
                let drive = shard.output.drive();
                drive.is_writable() && state.catalog().takes_shards(drive.id)
            };
            if !self.shards.values().all(serves) {
                return Err(disk_failed());
            }
            self.lease.replace(state, old, &new)?;
            also(state.catalog_mut())?;
            for shard in std::mem::take(&mut self.shards).values() {
                state.catalog_mut().end_draft(shard.id);
            }
            Ok(())
        })?;
        let (read_bytes, written_bytes) = (self.execution.read_bytes, self.written_bytes);
        Ok(Cost { read_bytes, written_bytes, reencode_read_bytes: 0 })
    }
}

impl Drop for ShardWriter {
    fn drop(&mut self) {
        if self.shards.is_empty() {
            return;
        }
        let shards = std::mem::take(&mut self.shards).into_values();
        let (ids, deletions): (Vec<_>, Vec<_>) =
            shards.map(|it| (it.id, it.output.discard())).unzip();
        Completion::wait_for_all(deletions);
        self.lease.store.update_even_if_halted(|state| {
            ids.into_iter().for_each(|id| state.catalog_mut().end_draft(id));
        });
        self.lease.store.members().measure();
    }
}

/// Gives the draft's new shards their ids and their files. Their room counts as taken from now on.
fn open_shards(
    array: &Array,
    catalog: &mut Catalog,
    draft: &mut Draft,
    rows: u64,
) -> BTreeMap<Place, NewShard> {
    let priority = match draft.reserve {
        Reserve::Keep => Priority::Growth,
        Reserve::Repair | Reserve::Borrow => Priority::Recovery,
    };
    let mut shards = BTreeMap::new();
    for &(place @ (at, index), disk) in &draft.shards {
        let drive = disk.and_then(|disk| array.get(disk));
        let shard = catalog.draft_shard(drive.as_ref().map(|drive| drive.id));
        let stripe = &mut draft.new[at];
        stripe.shards.resize(stripe.shards.len().max(index + 1), shard);
        stripe.shards[index] = shard;
        if let Some(drive) = drive {
            let name = FileName::Shard(stripe.shard_name(index));
            let span = 0..rows * catalog.geometry().cell_bytes() as u64;
            let output = FileWriter::new(drive, Lane::Write, name, span, priority);
            let identity = Identity::new(array.pool, shard.id);
            shards.insert(place, NewShard { id: shard.id, output, identity });
        }
    }
    shards
}

fn await_all(completions: Vec<Completion<()>>) -> Result<()> {
    completions.into_iter().try_for_each(Completion::wait).map_err(|error| {
        let cause = if is_full(&error) { "a disk is full".into() } else { error.to_string() };
        Error::Io(format!("a new shard could not be written: {cause}"))
    })
}

pub fn disk_failed() -> Error {
    Error::Io("a disk failed meanwhile".into())
}
