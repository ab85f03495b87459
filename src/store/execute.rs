//! The one executor: fetches what a plan reads, checks every block, and applies the plan.
//!
//! A shard that fails becomes an erasure and the plan is made again. If too many fail, the columns
//! are halved and each half tried on its own, since damage in different places does not add up.

use std::collections::{BTreeMap, HashMap};
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Rungs, Store};
use crate::codes::{Code, Plan, Symbol};
use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::{Buffer, DiskId, FileName, Lane, ShardName, Ticket};
use crate::error::{Error, Result};
use crate::meta::schema::{CodeId, Stripe};

const PLANS_KEPT: usize = 1024;
const SUSPECTS_KEPT: usize = 4096;

/// A stripe's place among the sources, and a shard's in that stripe.
type ShardIndex = (usize, usize);
pub(super) type Symbols = BTreeMap<Symbol, Buffer>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Goal {
    /// These symbols of the one source stripe.
    Recover(Vec<Symbol>),
    /// The parities of the stripes that are wanted, of those that cover the same data.
    Convert { to: Vec<CodeId>, wanted: Vec<bool> },
    /// The same from the data alone, as a system without convertible codes would.
    #[cfg(feature = "internals")]
    Reencode(CodeId),
}

type PlanKey = (Vec<CodeId>, Goal, Vec<ShardIndex>);

#[derive(Default)]
pub(super) struct Plans(Mutex<HashMap<PlanKey, Option<Arc<Plan>>>>);

impl Plans {
    fn get(&self, rungs: &Rungs, key: PlanKey) -> Option<Arc<Plan>> {
        if let Some(plan) = self.0.lock().get(&key) {
            return plan.clone();
        }
        let codes =
            |ids: &[CodeId]| -> Vec<&Code> { ids.iter().map(|id| rungs.code(*id)).collect() };
        let (from, erased) = (codes(&key.0), &key.2);
        let plan = match &key.1 {
            Goal::Recover(symbols) => {
                let shards: Vec<usize> = erased.iter().map(|(_, shard)| *shard).collect();
                Plan::recover(from[0], symbols, &shards).ok()
            }
            Goal::Convert { to, wanted } => {
                Plan::convert_some(&from, &codes(to), wanted, erased).ok()
            }
            #[cfg(feature = "internals")]
            Goal::Reencode(to) => {
                Plan::reencode(&from, &codes(&[*to])).ok().filter(|_| erased.is_empty())
            }
        };
        let (plan, mut plans) = (plan.map(Arc::new), self.0.lock());
        if plans.len() >= PLANS_KEPT {
            plans.clear();
        }
        plans.insert(key, plan.clone());
        plan
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Miss {
    /// The disk or the file is not there.
    Absent,
    /// Some of these blocks are bad. Others may be good.
    Damaged,
}

/// A read of part of one shard that has been started.
pub(super) enum Fetch {
    Done(Result<Buffer, Miss>),
    Queued(Ticket<Option<Buffer>>, DiskId, ShardName),
}

/// One goal on some stripes, run a range of columns at a time.
pub(super) struct Execution<'a> {
    store: &'a Store,
    rungs: Arc<Rungs>,
    stripes: &'a [Stripe],
    goal: Goal,
    /// Shards that are used only if nothing else will do.
    doubted: Vec<ShardIndex>,
    pub read_bytes: u64,
}

impl Store {
    /// Starts reading `columns` of one sub-symbol of a shard.
    pub(super) fn fetch(
        &self,
        stripe: &Stripe,
        shard: usize,
        sub: usize,
        columns: Range<usize>,
    ) -> Fetch {
        let Some(drive) = stripe.shards[shard].disk.and_then(|disk| self.array.readable(disk))
        else {
            return Fetch::Done(Err(Miss::Absent));
        };
        let shard_name = self.geometry.shard_name(stripe, shard);
        let (name, identity) =
            (FileName::Shard(shard_name), Identity::new(self.array.pool, shard_name.id));
        let mut buffer = Buffer::dirty(columns.len() * BLOCK_BYTES);
        let runs = self.geometry.runs(sub, columns);
        // Only a single run is tried from the cache, so that nothing is read twice.
        if let [run] = &runs[..]
            && drive.read_cached(name, (run.start * BLOCK_BYTES) as u64, &mut buffer)
            && identity.verify(run.start, &buffer)
        {
            return Fetch::Done(Ok(buffer));
        }
        let read = drive.submit(Lane::Read, move |disk| {
            let mut rest = &mut buffer[..];
            for run in runs {
                let (blocks, later) = rest.split_at_mut(run.len() * BLOCK_BYTES);
                disk.read(name, (run.start * BLOCK_BYTES) as u64, blocks)?;
                if !identity.verify(run.start, blocks) {
                    return Ok(None);
                }
                rest = later;
            }
            Ok(Some(buffer))
        });
        Fetch::Queued(read, drive.id, shard_name)
    }

    pub(super) fn finish(&self, fetch: Fetch) -> Result<Buffer, Miss> {
        let (result, disk, name) = match fetch {
            Fetch::Done(result) => return result,
            Fetch::Queued(ticket, disk, name) => (ticket.wait(), disk, name),
        };
        let miss = match result {
            Ok(Some(buffer)) => return Ok(buffer),
            Err(error) if error.kind() == ErrorKind::NotConnected => return Err(Miss::Absent),
            Err(error) if error.kind() == ErrorKind::NotFound => Miss::Absent,
            _ => Miss::Damaged,
        };
        self.suspect(disk, name);
        Err(miss)
    }

    pub(super) fn suspect(&self, disk: DiskId, name: ShardName) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < SUSPECTS_KEPT {
            suspects.insert((disk, name));
        }
    }

    pub(super) fn prefetch(&self, stripe: &Stripe, shard: usize) {
        let drive = stripe.shards[shard].disk.and_then(|disk| self.array.readable(disk));
        if let Some(drive) = drive.filter(|drive| drive.has_short_queue()) {
            let name = FileName::Shard(self.geometry.shard_name(stripe, shard));
            drive.submit(Lane::Read, move |disk| {
                disk.prefetch(name);
                Ok(())
            });
        }
    }
}

impl<'a> Execution<'a> {
    pub fn new(store: &'a Store, stripes: &'a [Stripe], goal: Goal) -> Self {
        let rungs = store.peek(|state| state.rungs.clone());
        let mut execution =
            Execution { store, rungs, stripes, goal, doubted: Vec::new(), read_bytes: 0 };
        execution.doubted = execution.shards_where(|shard| {
            shard.damaged || shard.disk.and_then(|disk| store.array.writable(disk)).is_none()
        });
        execution
    }

    pub fn doubt(&mut self, shard: ShardIndex) {
        if !self.doubted.contains(&shard) {
            self.doubted.push(shard);
        }
    }

    fn shards_where(&self, test: impl Fn(&crate::meta::schema::Shard) -> bool) -> Vec<ShardIndex> {
        let all = self.stripes.iter().enumerate().flat_map(|(at, stripe)| {
            stripe.shards.iter().enumerate().map(move |(index, shard)| ((at, index), shard))
        });
        all.filter(|(_, shard)| test(shard)).map(|(index, _)| index).collect()
    }

    fn plan(&self, erased: impl Iterator<Item = ShardIndex>) -> Option<Arc<Plan>> {
        let mut erased: Vec<_> = erased.collect();
        erased.sort_unstable();
        erased.dedup();
        let from = self.stripes.iter().map(|stripe| stripe.code).collect();
        self.store.plans.get(&self.rungs, (from, self.goal.clone(), erased))
    }

    /// Hints at the shards that will be read in full, and returns how many symbols a column needs.
    pub fn prefetch(&self) -> usize {
        let Some(plan) = self.plan(self.doubted.iter().copied()) else { return 1 };
        let mut subs: BTreeMap<ShardIndex, usize> = BTreeMap::new();
        for read in plan.steps().iter().flat_map(|step| step.reads()) {
            *subs.entry((read.stripe, read.shard)).or_default() += 1;
        }
        for (&(stripe, shard), _) in
            subs.iter().filter(|(_, subs)| **subs == self.store.geometry.alpha)
        {
            self.store.prefetch(&self.stripes[stripe], shard);
        }
        subs.values().sum()
    }

    /// The goal's symbols for `columns`. Their blocks' checksums are not filled in.
    pub fn run(&mut self, columns: Range<usize>) -> Result<Symbols> {
        let mut failed = self
            .shards_where(|shard| shard.disk.and_then(|d| self.store.array.readable(d)).is_none());
        let (mut inputs, mut partly_damaged) = (Symbols::new(), false);
        while let Some(plan) = self
            .plan(failed.iter().chain(&self.doubted).copied())
            .or_else(|| self.plan(failed.iter().copied()))
        {
            let reads = plan.steps().iter().flat_map(|step| step.reads());
            let start = |read: &Symbol| {
                (
                    *read,
                    self.store.fetch(
                        &self.stripes[read.stripe],
                        read.shard,
                        read.sub,
                        columns.clone(),
                    ),
                )
            };
            let fetches: Vec<_> =
                reads.filter(|read| !inputs.contains_key(read)).map(start).collect();
            let failed_before = failed.len();
            for (read, fetch) in fetches {
                let result = self.store.finish(fetch);
                if !matches!(result, Err(Miss::Absent)) {
                    self.read_bytes += (columns.len() * BLOCK_BYTES) as u64;
                }
                match result {
                    Ok(buffer) => drop(inputs.insert(read, buffer)),
                    Err(miss) => {
                        partly_damaged |= miss == Miss::Damaged;
                        failed.push((read.stripe, read.shard));
                        self.doubt((read.stripe, read.shard));
                    }
                }
            }
            if failed.len() == failed_before {
                return Ok(apply(&plan, &inputs, columns.len() * BLOCK_BYTES));
            }
        }
        if !partly_damaged || columns.len() == 1 {
            return Err(Error::Unreadable);
        }
        drop(inputs);
        let middle = columns.start + columns.len() / 2;
        let halves =
            self.run(columns.start..middle)?.into_iter().zip(self.run(middle..columns.end)?);
        Ok(halves.map(|((symbol, a), (_, b))| (symbol, [&a[..], &b[..]].concat().into())).collect())
    }
}

pub(super) fn apply(plan: &Plan, inputs: &Symbols, len: usize) -> Symbols {
    let mut symbols = Symbols::new();
    for step in plan.steps() {
        let reads: Vec<&[u8]> = step.reads().iter().map(|read| &inputs[read][..]).collect();
        let mut buffers: Vec<Buffer> = step.writes().iter().map(|_| Buffer::dirty(len)).collect();
        step.apply(
            &reads,
            &mut buffers.iter_mut().map(|buffer| &mut buffer[..]).collect::<Vec<_>>(),
        );
        symbols.extend(step.writes().iter().copied().zip(buffers));
    }
    symbols
}
