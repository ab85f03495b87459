//! Expresses combinations of one stripe's data in terms of what can be read from that stripe.
//!
//! A solution is fixed by the set of data sub-symbols that it leaves unread: the parities must
//! supply the goals' share of those, and the rest of the data makes up the difference. The solver
//! is exact for a given set; the planner chooses which sets to try.

use super::Code;
use crate::gf::{Element, Field, Matrix, scale, subtract_scaled};

pub(super) struct Solver<'a, F: Field> {
    code: &'a Code<F>,
    /// One row for each wanted value, over the stripe's data sub-symbols.
    goals: &'a Matrix,
    erased: &'a [bool],
    /// The readable rows of the parity matrix, in order of preference.
    parities: Vec<usize>,
}

/// One row for each goal, with a column for every sub-symbol of the stripe, data first.
pub(super) struct Solution(pub Matrix);

impl Solution {
    pub fn reads(&self, column: usize) -> bool {
        (0..self.0.rows()).any(|row| self.0[(row, column)] != 0)
    }

    /// Sub-symbols read, then multiplications.
    pub fn cost(&self) -> (usize, usize) {
        let mut uses = vec![0; self.0.columns()];
        for row in 0..self.0.rows() {
            let entries = uses.iter_mut().zip(self.0.row(row));
            entries.for_each(|(uses, &entry)| *uses += usize::from(entry != 0));
        }
        (uses.iter().filter(|&&uses| uses > 0).count(), uses.iter().sum())
    }
}

impl<'a, F: Field> Solver<'a, F> {
    /// Where there is a choice, the parity rows that are `preferred` come first, then low ones.
    pub fn new(
        code: &'a Code<F>,
        goals: &'a Matrix,
        erased: &'a [bool],
        preferred: impl Fn(usize) -> bool,
    ) -> Self {
        let readable = |row: &usize| !erased[code.rung().k + row / code.alpha()];
        let mut parities: Vec<_> = (0..code.parity().rows()).filter(readable).collect();
        parities.sort_by_cached_key(|&row| !preferred(row));
        Self { code, goals, erased, parities }
    }

    /// The same solver, with the opposite preference among the parities.
    pub fn reversed(&self) -> Self {
        Self { parities: self.parities.iter().rev().copied().collect(), ..*self }
    }

    /// The solution that reads no erased shard and no data for which `unread(shard, sub)` holds.
    pub fn solve(&self, unread: impl Fn(usize, usize) -> bool) -> Option<Solution> {
        let (field, parity, alpha) = (self.code.field(), self.code.parity(), self.code.alpha());
        let data = parity.columns();
        let hidden =
            |&column: &usize| self.erased[column / alpha] || unread(column / alpha, column % alpha);
        // Any order gives the same basis. Taking one sub-symbol at a time keeps it sparse on the way.
        let columns = (0..alpha).flat_map(|sub| (sub..data).step_by(alpha));
        let basis = self.eliminate(columns.filter(hidden))?;
        let mut solution = Matrix::zero(self.goals.rows(), data + parity.rows());
        for goal in 0..self.goals.rows() {
            let (on_data, on_parities) = solution.row_mut(goal).split_at_mut(data);
            on_data.copy_from_slice(self.goals.row(goal));
            for (pivot, vector) in &basis {
                let (row, factor) = (self.parities[*pivot], vector[self.parities.len() + goal]);
                on_parities[row] = factor;
                subtract_scaled(field, on_data, factor, parity.row(row));
            }
        }
        Some(Solution(solution))
    }

    /// Reduces the given columns of the parities stacked on the goals, and returns each basis
    /// vector with its pivot. `None` if some change to that data alters a goal and no parity.
    fn eliminate(
        &self,
        columns: impl Iterator<Item = usize>,
    ) -> Option<Vec<(usize, Vec<Element>)>> {
        let field = self.code.field();
        let mut basis: Vec<(usize, Vec<Element>)> = Vec::new();
        for column in columns {
            let of_parities = self.parities.iter().map(|&row| self.code.parity()[(row, column)]);
            let of_goals = (0..self.goals.rows()).map(|row| self.goals[(row, column)]);
            let mut vector: Vec<_> = of_parities.chain(of_goals).collect();
            for (pivot, other) in &basis {
                let factor = vector[*pivot];
                subtract_scaled(field, &mut vector, factor, other);
            }
            let Some(pivot) = vector.iter().position(|&entry| entry != 0) else {
                continue;
            };
            if pivot >= self.parities.len() {
                return None;
            }
            let inverse = field.inv(vector[pivot]);
            scale(field, &mut vector, inverse);
            for (_, other) in &mut basis {
                let factor = other[pivot];
                subtract_scaled(field, other, factor, &vector);
            }
            basis.push((pivot, vector));
        }
        Some(basis)
    }
}
