//! The right to change stripes, and the two steps that all such work shares: writing new shards,
//! and deleting old ones once the commit that drops them is durable.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;

use super::execute::Execution;
use super::{State, Store};
use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::{DiskId, FileName, Lane, Output, Ticket};
use crate::error::{Error, Result};
use crate::meta::schema::{GroupId, Stripe};

/// Dropped shards that share one commit.
const RETIRED_BATCH: usize = 96;
/// What one step of an execution reads, unless a single column is more.
const STEP_BYTES: usize = 8 << 20;
const STEP_COLUMNS: usize = 128;
/// Steps whose writes may be in the queues at once.
const STEPS_IN_FLIGHT: usize = 4;

/// Told how many bytes each step moved. It may sleep, or end the work by failing.
pub type Pace<'a> = &'a dyn Fn(u64) -> Result<()>;

/// Bytes moved at the disks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// What a conversion would have read by re-encoding.
    pub reencode_read_bytes: u64,
}

pub struct Maintenance<'a> {
    pub(super) store: &'a Store,
    pub(super) pace: Pace<'a>,
    retired: MutexGuard<'a, Vec<(DiskId, FileName)>>,
}

/// New shards, by the stripe and shard that a plan calls them.
pub(super) struct NewShards(BTreeMap<(usize, usize), (Output, Identity)>);

impl NewShards {
    pub fn discard(self) {
        let deletions: Vec<_> = self.0.into_values().map(|(output, _)| output.discard()).collect();
        deletions.into_iter().for_each(|deletion| drop(deletion.wait()));
    }
}

impl Store {
    pub fn maintain<'a>(&'a self, pace: Pace<'a>) -> Maintenance<'a> {
        Maintenance { store: self, pace, retired: self.maintenance.lock() }
    }

    /// For work that moves little, or that someone is waiting for.
    pub fn maintain_unpaced(&self) -> Maintenance<'_> {
        self.maintain(&|_| Ok(()))
    }
}

impl Maintenance<'_> {
    /// How many columns to handle at a time when each takes `symbols` blocks.
    pub(super) fn step_columns(symbols: usize) -> usize {
        (STEP_BYTES / (symbols.max(1) * BLOCK_BYTES)).clamp(1, STEP_COLUMNS)
    }

    /// Runs `execution` and writes its symbols to the shards `targets` of `stripes`, durably.
    pub(super) fn produce(
        &self,
        mut execution: Execution,
        stripes: &[Stripe],
        targets: impl Iterator<Item = (usize, usize)>,
    ) -> Result<(NewShards, Cost)> {
        let Store { geometry, array, .. } = self.store;
        let mut new = NewShards(BTreeMap::new());
        for target @ (stripe, shard) in targets {
            let Some(disk) = stripes[stripe].shards[shard].disk else { continue };
            let drive = array.get(disk).ok_or_else(disk_failed)?;
            let name = geometry.shard_name(&stripes[stripe], shard);
            let output =
                Output::new(drive, Lane::Write, FileName::Shard(name), 0..geometry.shard_bytes());
            new.0.insert(target, (output, Identity::new(array.pool, name.id)));
        }
        match self.fill(&mut execution, &new) {
            Ok(written_bytes) => Ok((
                new,
                Cost { read_bytes: execution.read_bytes, written_bytes, ..Cost::default() },
            )),
            Err(error) => {
                new.discard();
                Err(error)
            }
        }
    }

    fn fill(&self, execution: &mut Execution, new: &NewShards) -> Result<u64> {
        let geometry = &self.store.geometry;
        let all_columns = geometry.rows * geometry.sub_blocks;
        let step = Self::step_columns(execution.prefetch());
        let finish = |tickets: Vec<Ticket<()>>| tickets.into_iter().try_for_each(Ticket::wait);
        let (mut in_flight, mut written_bytes) = (VecDeque::new(), 0);
        for first in (0..all_columns).step_by(step) {
            let columns = first..all_columns.min(first + step);
            let moved_before = execution.read_bytes + written_bytes;
            let mut writes = Vec::new();
            for (symbol, mut blocks) in execution.run(columns.clone())? {
                let Some((output, identity)) = new.0.get(&(symbol.stripe, symbol.shard)) else {
                    continue;
                };
                let (mut parts, mut at) = (Vec::new(), 0);
                for run in geometry.runs(symbol.sub, columns.clone()) {
                    let part = at..at + run.len() * BLOCK_BYTES;
                    identity.seal(run.start, &mut blocks[part.clone()]);
                    at = part.end;
                    parts.push(((run.start * BLOCK_BYTES) as u64, part));
                }
                written_bytes += blocks.len() as u64;
                let blocks = Arc::new(blocks);
                writes.extend(
                    parts.into_iter().map(|(offset, part)| output.write(offset, &blocks, part)),
                );
            }
            in_flight.push_back(writes);
            if in_flight.len() > STEPS_IN_FLIGHT {
                in_flight.pop_front().map(finish).transpose().map_err(write_failed)?;
            }
            (self.pace)(execution.read_bytes + written_bytes - moved_before)?;
        }
        finish(new.0.values().map(|(output, _)| output.sync()).collect()).map_err(write_failed)?;
        Ok(written_bytes)
    }

    /// Puts `new` in the place of `old` in a group, and has the shards that this drops deleted.
    pub(super) fn replace(
        &mut self,
        group: GroupId,
        old: &[Stripe],
        new: &[Stripe],
        also: impl FnOnce(&mut State) -> Result<()>,
    ) -> Result<()> {
        self.store.update(|state| {
            also(state)?;
            state.edit_group(group, |group| {
                group.stripes.retain(|stripe| old.iter().all(|old| old.id() != stripe.id()));
                group.stripes.extend_from_slice(new);
            })
        })?;
        let is_kept = |id| new.iter().flat_map(|stripe| &stripe.shards).any(|shard| shard.id == id);
        for stripe in old {
            for (index, shard) in
                stripe.shards.iter().enumerate().filter(|(_, shard)| !is_kept(shard.id))
            {
                let name = FileName::Shard(self.store.geometry.shard_name(stripe, index));
                self.retired.extend(shard.disk.map(|disk| (disk, name)));
            }
        }
        if self.retired.len() >= RETIRED_BATCH || self.store.peek(State::is_nearly_full) {
            self.release()?;
        }
        Ok(())
    }

    /// Commits, and deletes the shards that were dropped.
    pub fn release(&mut self) -> Result<()> {
        if self.retired.is_empty() {
            return Ok(());
        }
        self.store.commit()?;
        self.store.deletions.fetch_add(1, SeqCst);
        // A disk that misses a deletion is audited when it is back in service.
        let delete = |(disk, name)| Some(self.store.array.writable(disk)?.delete(name));
        let deletions: Vec<_> = self.retired.drain(..).filter_map(delete).collect();
        deletions.into_iter().for_each(|deletion| drop(deletion.wait()));
        self.store.measure();
        Ok(())
    }
}

pub(super) fn disk_failed() -> Error {
    Error::Io("a disk failed meanwhile".into())
}

fn write_failed(error: std::io::Error) -> Error {
    Error::Io(format!("a new shard could not be written: {error}"))
}
