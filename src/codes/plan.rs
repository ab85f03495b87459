//! Plans as data: what to read, and the matrices that turn it into what to write.
//!
//! No sub-symbol is read twice or in vain, and each wanted one is written exactly once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use crate::gf::{Element, Field, Gf256, Matrix, Multiplier};

/// One of the α equal parts of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Symbol {
    /// The stripe's place in the list given to the planner; 0 if there is only one.
    pub stripe: usize,
    /// Data shards are `0..k` and parities `k..n`.
    pub shard: usize,
    /// Below α.
    pub sub: usize,
}

/// For each sub-symbol to write, the sub-symbols to read and their non-zero coefficients.
pub(super) type Equations = BTreeMap<Symbol, Vec<(Symbol, Element)>>;

/// How to encode, recover or convert stripes.
#[derive(Clone, Debug)]
pub struct Plan<F: Field = Gf256> {
    steps: Vec<Step<F>>,
}

/// A part of a plan that shares nothing with the others, so steps may run in any order or at once.
#[derive(Clone, Debug)]
pub struct Step<F: Field = Gf256> {
    field: F,
    reads: Vec<Symbol>,
    writes: Vec<Symbol>,
    matrix: Matrix,
    multiplier: OnceLock<Multiplier>,
}

impl<F: Field> Plan<F> {
    /// Makes one step of each connected component of `equations`.
    pub(super) fn from_equations(field: &F, equations: &Equations) -> Self {
        let mut users: BTreeMap<Symbol, Vec<Symbol>> = BTreeMap::new();
        for (&write, terms) in equations {
            terms.iter().for_each(|&(read, _)| users.entry(read).or_default().push(write));
        }
        let mut unplaced: BTreeSet<Symbol> = equations.keys().copied().collect();
        let mut steps = Vec::new();
        while let Some(seed) = unplaced.pop_first() {
            let (mut reads, mut writes, mut frontier) = (Vec::new(), Vec::new(), vec![seed]);
            while let Some(write) = frontier.pop() {
                writes.push(write);
                for (read, _) in &equations[&write] {
                    if let Some(others) = users.remove(read) {
                        reads.push(*read);
                        frontier.extend(others.into_iter().filter(|other| unplaced.remove(other)));
                    }
                }
            }
            steps.push(Step::new(field, reads, writes, equations));
        }
        Self { steps }
    }

    /// The steps, ordered by the first sub-symbol that each writes.
    pub fn steps(&self) -> &[Step<F>] {
        &self.steps
    }

    /// Whether each shard written depends on exactly one shard of each stripe read.
    pub fn is_per_symbol(&self) -> bool {
        let mut sources = BTreeMap::new();
        self.steps.iter().all(|step| {
            step.writes.iter().enumerate().all(|(row, write)| {
                let terms = step.reads.iter().zip(step.matrix.row(row));
                terms.filter(|(_, factor)| **factor != 0).all(|(read, _)| {
                    let pair = (write.stripe, write.shard, read.stripe);
                    *sources.entry(pair).or_insert(read.shard) == read.shard
                })
            })
        })
    }

    /// The read bandwidth, in units of 1/α of a shard.
    pub fn sub_symbols_read(&self) -> usize {
        self.steps.iter().map(|step| step.reads.len()).sum()
    }

    /// The write bandwidth, in units of 1/α of a shard.
    pub fn sub_symbols_written(&self) -> usize {
        self.steps.iter().map(|step| step.writes.len()).sum()
    }

    /// The read access cost: shards of which any part is read.
    pub fn shards_read(&self) -> usize {
        count_shards(self.steps.iter().flat_map(|step| &step.reads))
    }

    /// The write access cost: shards of which any part is written.
    pub fn shards_written(&self) -> usize {
        count_shards(self.steps.iter().flat_map(|step| &step.writes))
    }
}

fn count_shards<'a>(symbols: impl Iterator<Item = &'a Symbol>) -> usize {
    symbols.map(|symbol| (symbol.stripe, symbol.shard)).collect::<BTreeSet<_>>().len()
}

impl<F: Field> Step<F> {
    fn new(
        field: &F,
        mut reads: Vec<Symbol>,
        mut writes: Vec<Symbol>,
        equations: &Equations,
    ) -> Self {
        reads.sort_unstable();
        writes.sort_unstable();
        let mut matrix = Matrix::zero(writes.len(), reads.len());
        for (row, write) in writes.iter().enumerate() {
            for &(read, factor) in &equations[write] {
                matrix[(row, reads.partition_point(|&other| other < read))] = factor;
            }
        }
        Self { field: field.clone(), reads, writes, matrix, multiplier: OnceLock::new() }
    }

    /// The inputs, in ascending order.
    pub fn reads(&self) -> &[Symbol] {
        &self.reads
    }

    /// The outputs, in ascending order.
    pub fn writes(&self) -> &[Symbol] {
        &self.writes
    }

    /// One row for each write and one column for each read.
    pub fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// Runs the step on one field element for each read.
    ///
    /// # Panics
    /// If the number of inputs is wrong.
    pub fn evaluate(&self, inputs: &[Element]) -> Vec<Element> {
        self.matrix.times(&self.field, inputs)
    }
}

impl Step {
    /// Runs the step on buffers, given in the order of [`Step::reads`] and [`Step::writes`], and
    /// overwrites the outputs. Each byte position is independent of the others, so a caller may
    /// work through long shards piece by piece.
    ///
    /// # Panics
    /// If the number of buffers is wrong or their lengths differ.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.multiplier.get_or_init(|| Multiplier::new(&self.matrix)).apply(inputs, outputs);
    }
}
