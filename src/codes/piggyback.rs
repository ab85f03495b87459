//! Piggybacks (section V of the paper), and the runs of rungs that share them.
//!
//! To merge into more parities than it has, a stripe carries the missing ones for some of its
//! sub-symbols, added onto the parities of the others. Each larger r that it can reach is a
//! *target* and has its own axis in the index of sub-symbols. A piggyback always comes from a
//! sub-symbol with a lower index, so decoding in index order shows that the code stays MDS.

use super::{Code, Rung};
use crate::gf::{Element, Field, Matrix};

/// Consecutive rungs built on one base code. r may fall to the second rung, then rises through
/// the targets, then only falls. The merge from one run into the next re-encodes.
#[derive(Clone, Debug)]
pub(super) struct Run<'a> {
    pub rungs: &'a [Rung],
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
pub(super) fn runs<'a>(mut rungs: &'a [Rung], allows: &dyn Fn(usize) -> bool) -> Vec<Run<'a>> {
    let mut runs = Vec::new();
    while !rungs.is_empty() {
        let alpha_so_far = common_alpha(&runs);
        let run = Run::longest(rungs, &|alpha| allows(lcm(alpha, alpha_so_far)));
        rungs = &rungs[run.rungs.len()..];
        runs.push(run);
    }
    runs
}

impl<'a> Run<'a> {
    fn longest(rungs: &'a [Rung], allows: &dyn Fn(usize) -> bool) -> Self {
        let carriers = rungs.get(1).map_or(rungs[0].r, |second| second.r.min(rungs[0].r));
        let mut run = Self { rungs: &rungs[..1], carriers, targets: Vec::new() };
        for (index, &[narrow, wide]) in rungs.array_windows().enumerate() {
            let mut longer = Self { rungs: &rungs[..index + 2], ..run.clone() };
            if wide.r > narrow.r {
                longer.targets.push(wide.r);
                // With k <= r, nothing beats re-encoding.
                if narrow.k <= wide.r || !longer.is_connected() || !allows(longer.alpha()) {
                    break;
                }
            }
            run = longer;
        }
        run
    }

    /// Whether r moves as a run requires.
    pub fn is_connected(&self) -> bool {
        let (mut r, mut fallen) = (self.carriers, false);
        self.rungs[1..].iter().all(|rung| {
            let follows = if rung.r > r {
                !fallen && self.targets.contains(&rung.r)
            } else {
                rung.r == r || fallen || self.targets.iter().all(|&target| target <= r)
            };
            fallen |= rung.r < r;
            r = rung.r;
            follows
        })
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
        let reached = self.rungs[1..=index].iter().fold(self.carriers, |r, rung| r.max(rung.r));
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
