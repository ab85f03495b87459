//! Derives plans from parity matrices, knowing nothing of the construction behind them.
//!
//! Stripes are independent, so each one that is read is solved on its own, and an erasure raises
//! the cost of its stripe only. A plan is correct for any matrices; the constructions make it cheap.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use super::plan::Equations;
use super::solver::{Solution, Solver};
use super::{Code, Error, Plan, Rung, Symbol};
use crate::gf::{Element, Field, Matrix, scale};

impl<F: Field> Plan<F> {
    /// Computes every parity of stripe 0 from its data.
    pub fn encode(code: &Code<F>) -> Self {
        let mut equations = Equations::new();
        add_terms(&mut equations, 0, code.alpha(), &parity_symbols(0, code), code.parity());
        Self::from_equations(code.field(), &equations)
    }

    /// Computes the `wanted` sub-symbols of stripe 0, data or parity, without reading an `erased`
    /// shard. Those that are not erased are copied. Prefers data shards, then low parities.
    ///
    /// # Errors
    /// If too many shards are erased, or an argument names something outside the stripe.
    pub fn recover(code: &Code<F>, wanted: &[Symbol], erased: &[usize]) -> Result<Self, Error> {
        let (rung, alpha) = (code.rung(), code.alpha());
        let outside = |s: &&Symbol| s.stripe != 0 || s.shard >= rung.n() || s.sub >= alpha;
        if let Some(symbol) = wanted.iter().find(outside) {
            return Err(Error(format!(
                "{symbol:?} is outside one {rung} stripe with alpha {alpha}"
            )));
        }
        let erased = erasure_mask(code, erased.iter().copied())?;
        let wanted: BTreeSet<Symbol> = wanted.iter().copied().collect();
        let (lost, copied): (Vec<Symbol>, Vec<_>) = wanted.iter().partition(|s| erased[s.shard]);

        let data = rung.k * alpha;
        let goals = Matrix::from_fn(lost.len(), data, |goal, column| {
            let index = lost[goal].shard * alpha + lost[goal].sub;
            match index.checked_sub(data) {
                Some(row) => code.parity()[(row, column)],
                None => Element::from(index == column),
            }
        });
        // A parity that is copied anyway costs nothing more to decode from.
        let is_copied = |column| wanted.contains(&symbol_at(0, alpha, column));
        let further_reads = |solution: &Solution| {
            (0..rung.n() * alpha).filter(|&c| solution.reads(c) && !is_copied(c)).count()
        };
        let solvers = [
            Solver::new(code, &goals, &erased, |_| false),
            Solver::new(code, &goals, &erased, |row| is_copied(data + row)),
        ];
        let solutions = solvers.iter().filter_map(|solver| solver.solve(|_, _| false));
        let best =
            solutions.min_by_key(further_reads).ok_or_else(|| too_many_erased(code, &erased))?;

        let mut equations: Equations = copied.into_iter().map(|s| (s, vec![(s, 1)])).collect();
        add_terms(&mut equations, 0, alpha, &lost, &best.0);
        Ok(Self::from_equations(code.field(), &equations))
    }

    /// Computes the parities of the stripes `to` from the stripes `from`, which hold the same data
    /// shards in the same order: a merge, a split, or any regrouping. Reads name `from` stripes and
    /// writes name `to` stripes. `erased` lists the (`from` stripe, shard) pairs not to read.
    ///
    /// # Errors
    /// If a stripe has too many shards erased, or the two lists differ in data shards, α or field.
    pub fn convert(
        from: &[&Code<F>],
        to: &[&Code<F>],
        erased: &[(usize, usize)],
    ) -> Result<Self, Error> {
        Self::convert_some(from, to, &vec![true; to.len()], erased)
    }

    /// [`Plan::convert`] for only those `to` stripes that are marked `wanted`.
    pub(crate) fn convert_some(
        from: &[&Code<F>],
        to: &[&Code<F>],
        wanted: &[bool],
        erased: &[(usize, usize)],
    ) -> Result<Self, Error> {
        if let Some((stripe, _)) = erased.iter().find(|(stripe, _)| *stripe >= from.len()) {
            return Err(Error(format!("there is no stripe {stripe} among {}", from.len())));
        }
        Self::regroup(from, to, wanted, |stripe, share| {
            let shards = erased.iter().filter(|pair| pair.0 == stripe).map(|pair| pair.1);
            let (code, erased) = (from[stripe], erasure_mask(from[stripe], shards)?);
            let best =
                cheapest(code, &share, &erased).ok_or_else(|| too_many_erased(code, &erased))?;
            Ok(best.0)
        })
    }

    /// The default conversion, for comparison: reads all the data and encodes it afresh.
    ///
    /// # Errors
    /// If the two lists differ in data shards, α or field.
    pub fn reencode(from: &[&Code<F>], to: &[&Code<F>]) -> Result<Self, Error> {
        Self::regroup(from, to, &vec![true; to.len()], |_, share| Ok(share.goals))
    }

    /// Sums each `from` stripe's share of the new parities, as `express` chooses to read it.
    fn regroup(
        from: &[&Code<F>],
        to: &[&Code<F>],
        wanted: &[bool],
        express: impl Fn(usize, Share) -> Result<Matrix, Error>,
    ) -> Result<Self, Error> {
        check_conversion(from, to, wanted)?;
        let mut equations = Equations::new();
        for (stripe, span) in spans(from).enumerate() {
            let (writes, share) = Share::of(&span, to, wanted);
            add_terms(&mut equations, stripe, from[0].alpha(), &writes, &express(stripe, share)?);
        }
        Ok(Self::from_equations(from[0].field(), &equations))
    }
}

/// What one old stripe contributes to the new parities.
struct Share {
    /// One row for each new parity sub-symbol, over the old stripe's data.
    goals: Matrix,
    /// The old stripe's data shards that go to each new stripe, where they may be worth leaving unread.
    parts: Vec<Range<usize>>,
}

impl Share {
    /// The share of the data shards `span`, and the sub-symbol that each of its rows adds to.
    fn of<F: Field>(span: &Range<usize>, to: &[&Code<F>], wanted: &[bool]) -> (Vec<Symbol>, Self) {
        let alpha = to[0].alpha();
        let overlaps = |new: &Range<usize>| new.start < span.end && span.start < new.end;
        let touched: Vec<_> = spans(to)
            .enumerate()
            .filter(|(stripe, new)| wanted[*stripe] && overlaps(new))
            .collect();
        let writes: Vec<_> =
            touched.iter().flat_map(|&(stripe, _)| parity_symbols(stripe, to[stripe])).collect();
        let mut goals = Matrix::zero(writes.len(), span.len() * alpha);
        let (mut parts, mut goal) = (Vec::new(), 0);
        for (stripe, new) in touched {
            let (start, end) = (new.start.max(span.start), new.end.min(span.end));
            let columns = |origin: usize| (start - origin) * alpha..(end - origin) * alpha;
            let parity = to[stripe].parity();
            for row in 0..parity.rows() {
                let source = &parity.row(row)[columns(new.start)];
                goals.row_mut(goal)[columns(span.start)].copy_from_slice(source);
                goal += 1;
            }
            // In a split, a part with no more data than parities takes as many reads either way.
            if end - start == span.len() || end - start > to[stripe].rung().r {
                parts.push(start - span.start..end - span.start);
            }
        }
        (writes, Self { goals, parts })
    }
}

/// The best of the ways to read a stripe that the paper uses.
fn cheapest<F: Field>(code: &Code<F>, share: &Share, erased: &[bool]) -> Option<Solution> {
    // With more parities than data shards there is a choice, and only a multiple of a goal makes
    // the merge per-symbol.
    let direction = |row: &[Element]| normalised(code.field(), row);
    let goals = &share.goals;
    let directions: HashSet<_> = (0..goals.rows()).map(|row| direction(goals.row(row))).collect();
    let is_goal = |row| directions.contains(&direction(code.parity().row(row)));
    let solver = Solver::new(code, goals, erased, is_goal);

    // Re-encoding, after decoding if need be. If this fails, everything does.
    let mut best = solver.solve(|_, _| false)?;
    let mut best_cost = best.cost();
    // Returns how many sub-symbols the solution reads.
    let mut consider = |solution: Solution| {
        let cost = solution.cost();
        if cost < best_cost {
            (best, best_cost) = (solution, cost);
        }
        cost.0
    };
    let (Rung { k, r }, reversed) = (code.rung(), solver.reversed());
    let mut leave_unread = |part: &Range<usize>| {
        let solve = |solver: &Solver<F>| solver.solve(|shard, _| part.contains(&shard));
        let is_solved = solve(&solver).map(&mut consider).is_some();
        if is_solved && part.len() < r {
            // There is a choice of parities, and a GRS code that drops some may keep the last ones.
            solve(&reversed).map(&mut consider);
        }
        is_solved
    };
    // A merge leaves all the data unread, and a split the data of one narrow stripe.
    let solved_parts = share.parts.iter().rev().filter(|part| leave_unread(part)).count();
    if share.parts.len() == 1 && share.parts[0].len() == k {
        // With k <= r the parities always suffice, which need not save anything.
        if solved_parts == 1 && k > r {
            return Some(best);
        }
        // Two alternatives may agree only on the first of the narrow stripes that they came from.
        let saves = |narrow: &usize| k % narrow == 0 && narrow * code.alpha() > goals.rows();
        (1..k).filter(saves).for_each(|narrow| _ = leave_unread(&(0..narrow)));
    }
    // A piggybacked merge leaves unread the sub-symbols that are low on one axis. If that saves
    // reads for one set, a part of that set would save less, so it is not tried.
    let mut saving: Vec<Vec<bool>> = Vec::new();
    for (stride, length) in axes(code.alpha()) {
        let _ = Vec::from_iter(1..length).partition_point(|&beta| {
            let low = Vec::from_iter((0..code.alpha()).map(|sub| sub / stride % length < beta));
            if saving.iter().any(|set| low.iter().zip(set).all(|(low, in_set)| low <= in_set)) {
                return true;
            }
            let reads = solver.solve(|_, sub| low[sub]).map(&mut consider);
            saving.extend(reads.filter(|&reads| reads < k * code.alpha()).map(|_| low));
            reads.is_some()
        });
    }
    Some(best)
}

/// The stride and length of every digit that an index below `alpha` can be cut into. Of those with
/// one stride, the longest comes first.
fn axes(alpha: usize) -> impl Iterator<Item = (usize, usize)> {
    let lengths = move |stride| (2..=alpha).rev().map(move |length| (stride, length));
    let pairs = (1..alpha).flat_map(lengths);
    pairs.filter(move |(stride, length)| alpha.is_multiple_of(stride * length))
}

/// `row` scaled so that its first non-zero entry is 1.
fn normalised<F: Field>(field: &F, row: &[Element]) -> Vec<Element> {
    let mut scaled = row.to_vec();
    if let Some(&lead) = row.iter().find(|&&entry| entry != 0) {
        scale(field, &mut scaled, field.inv(lead));
    }
    scaled
}

fn check_conversion<F: Field>(
    from: &[&Code<F>],
    to: &[&Code<F>],
    wanted: &[bool],
) -> Result<(), Error> {
    let data_shards = |codes: &[&Code<F>]| codes.iter().map(|code| code.rung().k).sum::<usize>();
    let (old, new) = (data_shards(from), data_shards(to));
    if old != new || old == 0 {
        return Err(Error(format!(
            "a conversion keeps its data shards, but the old stripes have {old} and the new {new}"
        )));
    }
    let alike =
        |code: &&Code<F>| code.alpha() == from[0].alpha() && code.field() == from[0].field();
    if !from.iter().chain(to).all(alike) {
        return Err(Error("the codes differ in alpha or field; build them as one ladder".into()));
    }
    if wanted.len() != to.len() {
        return Err(Error(format!("{} marks were given for {} stripes", wanted.len(), to.len())));
    }
    Ok(())
}

/// The data shards of each stripe, counted from the start of the list.
fn spans<F: Field>(codes: &[&Code<F>]) -> impl Iterator<Item = Range<usize>> {
    codes.iter().scan(0, |end, code| {
        let start = std::mem::replace(end, *end + code.rung().k);
        Some(start..*end)
    })
}

fn symbol_at(stripe: usize, alpha: usize, index: usize) -> Symbol {
    Symbol { stripe, shard: index / alpha, sub: index % alpha }
}

fn parity_symbols<F: Field>(stripe: usize, code: &Code<F>) -> Vec<Symbol> {
    let (rung, alpha) = (code.rung(), code.alpha());
    (rung.k * alpha..rung.n() * alpha).map(|index| symbol_at(stripe, alpha, index)).collect()
}

/// Adds to each of `writes` its row of `factors`, whose columns are the sub-symbols of `stripe`.
fn add_terms(
    equations: &mut Equations,
    stripe: usize,
    alpha: usize,
    writes: &[Symbol],
    factors: &Matrix,
) {
    for (row, &write) in writes.iter().enumerate() {
        let used = factors.row(row).iter().enumerate().filter(|(_, factor)| **factor != 0);
        let terms = used.map(|(index, &factor)| (symbol_at(stripe, alpha, index), factor));
        equations.entry(write).or_default().extend(terms);
    }
}

fn erasure_mask<F: Field>(
    code: &Code<F>,
    shards: impl Iterator<Item = usize>,
) -> Result<Vec<bool>, Error> {
    let mut mask = vec![false; code.rung().n()];
    for shard in shards {
        let absent = || Error(format!("a {} stripe has no shard {shard}", code.rung()));
        *mask.get_mut(shard).ok_or_else(absent)? = true;
    }
    Ok(mask)
}

fn too_many_erased<F: Field>(code: &Code<F>, erased: &[bool]) -> Error {
    let (rung, count) = (code.rung(), erased.iter().filter(|&&erased| erased).count());
    Error(format!("a {rung} stripe survives the loss of {} shards, and {count} are lost", rung.r))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codes::{Construction, build};
    use crate::gf::Gf256;

    #[test]
    fn a_partial_split_reads_and_writes_only_what_the_wanted_stripes_need() {
        let (_, codes) = build(Gf256, Construction::Auto, &"6+3,24+3".parse().unwrap()).unwrap();
        let split =
            |wanted: &[bool]| Plan::convert_some(&[&codes[1]], &[&codes[0]; 4], wanted, &[]);

        let plan = split(&[false, true, false, false]).unwrap();
        let [step] = plan.steps() else { panic!("one stripe is one step") };
        assert!(step.reads().iter().map(|read| read.shard).eq(6..12));
        assert_eq!(step.writes(), parity_symbols(1, &codes[0]));
        assert_eq!(step.matrix(), codes[0].parity());

        assert_eq!(split(&[true, true, true, false]).unwrap().shards_read(), 18);
        assert_eq!(split(&[true; 4]).unwrap().shards_read(), 21);
        assert!(split(&[false; 4]).unwrap().steps().is_empty());
        assert!(split(&[true]).is_err());
    }
}
