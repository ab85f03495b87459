//! Piggybacks (section V of the paper), and the runs of rungs that share them.
//!
//! To merge into more parities than it has, a stripe carries the missing ones for some of its
//! sub-symbols, added onto the parities of the others. Each larger r that it can reach is a
//! *target* and has its own axis in the index of sub-symbols. A piggyback always comes from a
//! sub-symbol with a lower index, so decoding in index order shows that the code stays MDS.

use super::ladder::source;
use super::{Code, Rung};
use crate::gf::{Element, Field, Matrix};

/// Rungs built on one base code, each but the first with the rung that it is reached from. On the
/// way up to any of them, r may fall to the second rung, then rises through targets, then only
/// falls. The merge from one run into another re-encodes.
#[derive(Clone, Debug)]
pub(super) struct Run {
    /// In the ladder's order.
    pub rungs: Vec<Rung>,
    /// How many of the first rung's parities later rungs are computed from.
    pub carriers: usize,
    /// Ascending, and all above `carriers`.
    pub targets: Vec<usize>,
}

/// The paper's g, β and α for one target, and the axis's place in the index.
struct Axis {
    target: usize,
    gcd: usize,
    beta: usize,
    length: usize,
    stride: usize,
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The α of a ladder made of `runs`.
pub(super) fn common_alpha(runs: &[Run]) -> usize {
    runs.iter().fold(1, |alpha, run| lcm(alpha, run.alpha()))
}

fn lcm(a: usize, b: usize) -> usize {
    (a / gcd(a, b)).saturating_mul(b)
}

/// Cuts a ladder into runs, leaving out the piggybacks whose α `allows` refuses.
pub(super) fn runs(rungs: &[Rung], allows: &dyn Fn(usize) -> bool) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for (index, &wide) in rungs.iter().enumerate() {
        let joined = source(rungs, index).and_then(|narrow| {
            let at = runs.iter().position(|run| run.rungs.contains(&rungs[narrow]))?;
            let longer = runs[at].reaching(rungs[narrow], wide)?;
            allows(lcm(longer.alpha(), common_alpha_without(&runs, at))).then_some((at, longer))
        });
        match joined {
            Some((at, longer)) => runs[at] = longer,
            None => runs.push(Run::starting_at(rungs, index)),
        }
    }
    runs
}

fn common_alpha_without(runs: &[Run], left_out: usize) -> usize {
    lcm(common_alpha(&runs[..left_out]), common_alpha(&runs[left_out + 1..]))
}

impl Run {
    fn starting_at(rungs: &[Rung], index: usize) -> Self {
        let (first, later) = (rungs[index], index + 1..rungs.len());
        let next = later.filter(|&later| source(rungs, later) == Some(index));
        let carriers = next.map(|next| rungs[next].r.min(first.r)).max().unwrap_or(first.r);
        Self { rungs: vec![first], carriers, targets: Vec::new() }
    }

    /// This run with `wide` as well, and with a target for it if r rises from `narrow`.
    fn reaching(&self, narrow: Rung, wide: Rung) -> Option<Self> {
        let mut run = self.clone();
        if wide.r > narrow.r {
            // With k <= r, nothing beats re-encoding.
            if narrow.k <= wide.r {
                return None;
            }
            if let Err(at) = run.targets.binary_search(&wide.r) {
                run.targets.insert(at, wide.r);
            }
        }
        run.with(wide)
    }

    /// This run with a further rung, if r moves to it as a run requires.
    pub fn with(mut self, rung: Rung) -> Option<Self> {
        self.rungs.push(rung);
        let path = self.parities_on_the_way(self.rungs.len() - 1);
        let rises = rung.r > path[path.len() - 2];
        (!rises || path.is_sorted() && self.targets.contains(&rung.r)).then_some(self)
    }

    /// The carriers, and then the r of each later rung that leads to rung `index`, with its own.
    fn parities_on_the_way(&self, index: usize) -> Vec<usize> {
        let Some(narrow) = source(&self.rungs, index) else { return vec![self.carriers] };
        [self.parities_on_the_way(narrow), vec![self.rungs[index].r]].concat()
    }

    /// Whether parities are dropped on the way to rung `index`, other than the first rung's spares.
    pub fn has_fallen(&self, index: usize) -> bool {
        !self.parities_on_the_way(index).is_sorted()
    }

    pub fn alpha(&self) -> usize {
        let lengths = self.targets.iter().map(|&target| target / gcd(target, self.carriers));
        lengths.fold(1, usize::saturating_mul)
    }

    /// The r of the base code.
    pub fn most_parities(&self) -> usize {
        self.targets.iter().copied().fold(self.rungs[0].r, usize::max)
    }

    pub fn top(&self) -> Rung {
        self.rungs[self.rungs.len() - 1]
    }

    /// The axes, each with its coordinate of `sub`.
    fn coordinates(&self, sub: usize) -> impl Iterator<Item = (Axis, usize)> {
        self.targets.iter().scan(1, move |stride, &target| {
            let gcd = gcd(target, self.carriers);
            let (beta, length) = (self.carriers / gcd, target / gcd);
            let axis = Axis { target, gcd, beta, length, stride: *stride };
            *stride *= length;
            let coordinate = sub / axis.stride % axis.length;
            Some((axis, coordinate))
        })
    }

    /// The first exponent of the Vandermonde checks on sub-symbol `sub`.
    ///
    /// The paper gives every sub-symbol the same base code. These shifts give a piggyback the
    /// same exponent as the check that carries it, so a merge scales both alike. Piggybacks then
    /// survive a merge that keeps r, and a later rise can still use them.
    pub fn shift(&self, sub: usize) -> isize {
        let along = |(axis, coordinate): (Axis, usize)| {
            axis.gcd as isize * (coordinate as isize - axis.beta as isize)
        };
        self.coordinates(sub).map(along).sum()
    }

    /// The first `checks` checks of rung `index`, with the piggybacks for the targets still ahead.
    /// `base(shift, check, shard)` is a coefficient of the scalar base code.
    pub fn matrix(
        &self,
        index: usize,
        checks: usize,
        base: impl Fn(isize, usize, usize) -> Element,
    ) -> Matrix {
        let (alpha, k) = (self.alpha(), self.rungs[index].k);
        let reached = self.parities_on_the_way(index).into_iter().fold(0, usize::max);
        let mut matrix = Matrix::zero(checks * alpha, k * alpha);
        for row in 0..checks * alpha {
            let (check, sub) = (row / alpha, row % alpha);
            let mut add = |check: usize, sub: usize| {
                let shift = self.shift(sub);
                (0..k).for_each(|shard| {
                    matrix[(row, shard * alpha + sub)] = base(shift, check, shard)
                });
            };
            add(check, sub);
            for (axis, coordinate) in self.coordinates(sub) {
                if check < self.carriers && axis.target > reached && coordinate >= axis.beta {
                    let source = sub - (coordinate - check / axis.gcd) * axis.stride;
                    let missing = axis.gcd * (coordinate - axis.beta) + check % axis.gcd;
                    add(self.carriers + missing, source);
                }
            }
        }
        matrix
    }

    /// The codes over a base whose checks are the parities themselves.
    pub fn codes<F: Field>(
        &self,
        field: &F,
        base: impl Fn(isize, usize, usize) -> Element,
    ) -> Vec<Code<F>> {
        let code = |(index, &rung): (usize, &Rung)| {
            Code::new(field, rung, self.matrix(index, rung.r, &base))
        };
        self.rungs.iter().enumerate().map(code).collect()
    }
}
