//! The one executor: fetches what a plan reads, checks every block, and applies the plan.
//!
//! A shard that fails becomes an erasure and the plan is made again. If too many fail, the columns
//! are halved and each half tried on its own, since damage in different places does not add up.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::{Miss, ShardReader};
use crate::codes::{Code, Plan, Symbol};
use crate::disk::block::BLOCK_BYTES;
use crate::disk::{Buffer, Lane};
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::meta::schema::{CodeId, Shard, Stripe};
use crate::store::Rungs;

const PLANS_KEPT: usize = 1024;

/// A stripe's place among the sources, and a shard's in that stripe.
type ShardIndex = (usize, usize);
pub type Symbols = BTreeMap<Symbol, Buffer>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Goal {
    /// These symbols of the one source stripe.
    Recover(Vec<Symbol>),
    /// The parities of the stripes that are wanted, of those that cover the same data.
    Convert { to: Vec<CodeId>, wanted: Vec<bool> },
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
        };
        let (plan, mut plans) = (plan.map(Arc::new), self.0.lock());
        if plans.len() >= PLANS_KEPT {
            plans.clear();
        }
        plans.insert(key, plan.clone());
        plan
    }
}

/// One goal on some stripes, run a range of columns at a time.
pub struct Execution {
    rungs: Arc<Rungs>,
    stripes: Vec<Stripe>,
    goal: Goal,
    lane: Lane,
    /// Shards that are used only if nothing else will do.
    doubted: Vec<ShardIndex>,
    pub read_bytes: u64,
}

impl Execution {
    pub fn new(
        io: &ShardReader,
        rungs: Arc<Rungs>,
        stripes: Vec<Stripe>,
        goal: Goal,
        lane: Lane,
    ) -> Self {
        let mut doubted = shards_where(&stripes, |shard| {
            shard.damaged || shard.disk.and_then(|disk| io.array.writable(disk)).is_none()
        });
        // A conversion reads the least that it can, even from a drive that lags.
        if let (Goal::Recover(_), [stripe]) = (&goal, &stripes[..]) {
            let lagging = (0..stripe.shards.len()).filter(|it| io.is_worth_avoiding(stripe, *it));
            doubted.extend(lagging.map(|shard| (0, shard)));
        }
        Execution { rungs, stripes, goal, lane, doubted, read_bytes: 0 }
    }

    pub fn doubt(&mut self, shard: ShardIndex) {
        if !self.doubted.contains(&shard) {
            self.doubted.push(shard);
        }
    }

    fn plan(
        &self,
        io: &ShardReader,
        erased: impl Iterator<Item = ShardIndex>,
    ) -> Option<Arc<Plan>> {
        let mut erased: Vec<_> = erased.collect();
        erased.sort_unstable();
        erased.dedup();
        let from = self.stripes.iter().map(|stripe| stripe.code).collect();
        io.plans.get(&self.rungs, (from, self.goal.clone(), erased))
    }

    /// The shards that it expects to read, each with how many of its sub-symbols.
    pub fn sources(&self, io: &ShardReader) -> Vec<(&Stripe, usize, usize)> {
        let plan = self.plan(io, self.doubted.iter().copied());
        let mut subs: BTreeMap<ShardIndex, usize> = BTreeMap::new();
        for read in plan.iter().flat_map(|plan| plan.steps()).flat_map(|step| step.reads()) {
            *subs.entry((read.stripe, read.shard)).or_default() += 1;
        }
        subs.into_iter().map(|((at, shard), subs)| (&self.stripes[at], shard, subs)).collect()
    }

    /// Hints at `columns` of the shards that will be read in full.
    pub fn prefetch(&self, io: &ShardReader, columns: Range<usize>) {
        for (stripe, shard, subs) in self.sources(io) {
            if subs == io.geometry.alpha {
                io.prefetch(stripe, shard, columns.clone());
            }
        }
    }

    /// The goal's symbols for `columns`. Their blocks' checksums are not filled in.
    pub fn run(&mut self, io: &ShardReader, columns: Range<usize>) -> Result<Symbols> {
        let is_absent = |shard: &Shard| shard.disk.and_then(|it| io.array.readable(it)).is_none();
        let mut failed = shards_where(&self.stripes, is_absent);
        let (mut inputs, mut partly_damaged) = (Symbols::new(), false);
        while let Some(plan) = self
            .plan(io, failed.iter().chain(&self.doubted).copied())
            .or_else(|| self.plan(io, failed.iter().copied()))
        {
            let reads = plan.steps().iter().flat_map(|step| step.reads());
            let start = |read: &Symbol| {
                let (stripe, symbol) = (&self.stripes[read.stripe], (read.shard, read.sub));
                (*read, io.fetch(stripe, symbol, columns.clone(), self.lane))
            };
            let fetches: Vec<_> =
                reads.filter(|read| !inputs.contains_key(read)).map(start).collect();
            let mut missed = Vec::new();
            for (read, fetch) in fetches {
                let shard = (read.stripe, read.shard);
                let result = match self.lane == Lane::Read && !self.doubted.contains(&shard) {
                    true => io.finish_unless_late(fetch, &self.stripes[read.stripe], read.shard),
                    false => io.finish(fetch),
                };
                if !matches!(result, Err(Miss::Absent)) {
                    self.read_bytes += (columns.len() * BLOCK_BYTES) as u64;
                }
                match result {
                    Ok(buffer) => drop(inputs.insert(read, buffer)),
                    Err(miss) => {
                        partly_damaged |= miss == Miss::Damaged;
                        failed.extend((miss != Miss::Late).then_some(shard));
                        missed.push(shard);
                    }
                }
            }
            missed.iter().for_each(|shard| self.doubt(*shard));
            if missed.is_empty() {
                return Ok(apply(&plan, &inputs, columns.len() * BLOCK_BYTES));
            }
        }
        if !partly_damaged || columns.len() == 1 {
            return Err(Error::Unreadable);
        }
        drop(inputs);
        let middle = columns.start + columns.len() / 2;
        let first = self.run(io, columns.start..middle)?;
        let halves = first.into_iter().zip(self.run(io, middle..columns.end)?);
        Ok(halves.map(|((symbol, a), (_, b))| (symbol, [&a[..], &b[..]].concat().into())).collect())
    }
}

fn shards_where(stripes: &[Stripe], test: impl Fn(&Shard) -> bool) -> Vec<ShardIndex> {
    let all = stripes.iter().enumerate().flat_map(|(at, stripe)| {
        stripe.shards.iter().enumerate().map(move |(index, shard)| ((at, index), shard))
    });
    all.filter(|(_, shard)| test(shard)).map(|(index, _)| index).collect()
}

pub fn apply(plan: &Plan, inputs: &Symbols, len: usize) -> Symbols {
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
