//! Construction 3 and its extended forms (section IV of the paper).
//!
//! Data shard i sits at the point γⁱ and the parities at the points B. A stripe satisfies r
//! Vandermonde checks. Moving a stripe along by k places multiplies check j by γ^(jk), so a wide
//! stripe's checks follow from those of the narrow ones, and these from their parities alone.

use super::ladder::source;
use super::piggyback::Run;
use super::{Code, Rung};
use crate::gf::{Element, Field, Matrix, subtract_scaled};

/// Where a parity sits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Point {
    Finite(Element),
    /// The extra column of a doubly-extended code, which only the last check involves.
    Infinity,
}

impl Point {
    pub const ZERO: Self = Self::Finite(0);

    /// Whether a shard of a stripe with `k` data shards already sits here.
    pub fn holds_data<F: Field>(self, field: &F, k: usize) -> bool {
        (0..k).any(|shard| self == Self::Finite(field.exp(shard as isize)))
    }
}

/// `fixed`, then γ⁻¹, γ⁻² and so on. Data reaches those last, so a ladder can grow later.
pub(super) fn far_points<F: Field>(field: &F, fixed: &[Point], count: usize) -> Vec<Point> {
    let far = (1..).map(|exponent: isize| Point::Finite(field.exp(-exponent)));
    fixed.iter().copied().chain(far).take(count).collect()
}

pub(super) fn check_length(q: usize, extension: usize, run: &Run) -> Result<(), String> {
    let limit = ["q", "q+1"][extension];
    match run.rungs.iter().find(|rung| rung.n() > q + extension) {
        Some(rung) => Err(format!(
            "a stripe can have at most {limit} = {} shards, and {rung} has {}",
            q + extension,
            rung.n()
        )),
        None => Ok(()),
    }
}

pub(super) fn check_triply(q: usize, run: &Run) -> Result<(), String> {
    let (k, r) = (run.top().k, run.most_parities());
    if r > 3 {
        Err(format!("the largest r must be 3, and is {r}"))
    } else if !q.is_power_of_two() {
        Err(format!("q must be a power of 2, and is {q}"))
    } else if k >= q {
        Err(format!("k must be at most q-1 = {}, and is {k}", q - 1))
    } else {
        Ok(())
    }
}

/// With B = {0}, the parities' columns of a triply-extended code form an identity matrix, so
/// each check is a parity.
pub(super) fn triply_codes<F: Field>(field: &F, run: &Run) -> Vec<Code<F>> {
    run.codes(field, |shift, check, shard| vandermonde(field, shift, check, shard))
}

fn vandermonde<F: Field>(field: &F, shift: isize, check: usize, shard: usize) -> Element {
    field.exp(shard as isize * (shift + check as isize))
}

/// The codes of `run`, where a rung with r parities may use the first r of `points`.
pub(super) fn codes<F: Field>(field: &F, run: &Run, points: &[Point]) -> Vec<Code<F>> {
    // For each rung, the points of the parities that later rungs use, and the checks on those.
    let mut bases: Vec<(Vec<Point>, Matrix)> = Vec::new();
    let mut codes = Vec::new();
    for (index, &rung) in run.rungs.iter().enumerate() {
        let (kept, checks) = match source(&run.rungs, index).filter(|_| run.has_fallen(index)) {
            Some(narrow) => {
                let mut kept = bases[narrow].0.clone();
                let dropped = drop_points(field, &mut kept, rung.r, run.top());
                let checks = checks_without(field, &bases[narrow].1, &dropped, run.alpha());
                (kept, merged_checks(field, run, &checks, rung))
            }
            None => {
                let r = if index == 0 { run.carriers } else { rung.r };
                let base = |shift, check, shard| vandermonde(field, shift, check, shard);
                (points[..r].to_vec(), run.matrix(index, r, base))
            }
        };
        let mut parity = solve_checks(field, &kept, &checks);
        if rung.r > kept.len() {
            parity = with_spare_parities(field, run, &points[..rung.r], &parity);
        }
        codes.push(Code::new(field, rung, parity));
        bases.push((kept, checks));
    }
    codes
}

/// The combinations of `checks` that do not involve the parities at `dropped`. They make a GRS code
/// whose data is weighted by the paper's f, and they keep any piggybacks.
fn checks_without<F: Field>(field: &F, checks: &Matrix, dropped: &[Point], alpha: usize) -> Matrix {
    dropped.iter().fold(checks.clone(), |checks, &point| {
        Matrix::from_fn(checks.rows() - alpha, checks.columns(), |row, column| {
            let (own, next) = (checks[(row, column)], checks[(row + alpha, column)]);
            match point {
                Point::Finite(root) => field.sub(next, field.mul(root, own)),
                Point::Infinity => own,
            }
        })
    })
}

/// The checks of a `wide` stripe, which are the sums of its narrow stripes' checks, each moved along.
fn merged_checks<F: Field>(field: &F, run: &Run, narrow: &Matrix, wide: Rung) -> Matrix {
    let (alpha, width) = (run.alpha(), narrow.columns());
    let shifts = Vec::from_iter((0..alpha).map(|sub| run.shift(sub)));
    Matrix::from_fn(narrow.rows(), wide.k * alpha, |row, column| {
        let first_shard = column / width * width / alpha;
        let factor = vandermonde(field, shifts[row % alpha], row / alpha, first_shard);
        field.mul(factor, narrow[(row, column % width)])
    })
}

/// Cuts `kept` down to `r` points and returns the others. Moving a stripe leaves 0 and ∞ in
/// place, so dropping those keeps merges optimal from the rungs further down as well.
fn drop_points<F: Field>(field: &F, kept: &mut Vec<Point>, r: usize, top: Rung) -> Vec<Point> {
    let surplus = kept.len() - r;
    let (front, back) = kept.split_at(surplus);
    if front.iter().all(|point| [Point::ZERO, Point::Infinity].contains(point))
        && !back.iter().any(|point| point.holds_data(field, top.k))
    {
        kept.drain(..surplus).collect()
    } else {
        kept.split_off(r)
    }
}

/// The paper's f: the monic polynomial whose roots are the finite `roots`.
fn vanishing<F: Field>(field: &F, roots: &[Point], at: Point) -> Element {
    roots.iter().fold(1, |product, &root| match (at, root) {
        (Point::Finite(x), Point::Finite(root)) => field.mul(product, field.sub(x, root)),
        _ => product,
    })
}

/// The parities at `points` that cancel the data's share of `checks`, for each sub-symbol.
fn solve_checks<F: Field>(field: &F, points: &[Point], checks: &Matrix) -> Matrix {
    let (r, alpha) = (points.len(), checks.rows() / points.len());
    let columns = Matrix::from_fn(r, r, |check, parity| match points[parity] {
        Point::Finite(b) => (0..check).fold(1, |power, _| field.mul(power, b)),
        Point::Infinity => Element::from(check == r - 1),
    });
    let inverse = columns.inverse(field).expect("the points are distinct");
    let mut parity = Matrix::zero(checks.rows(), checks.columns());
    for row in 0..parity.rows() {
        for (check, &factor) in inverse.row(row / alpha).iter().enumerate() {
            let source = checks.row(check * alpha + row % alpha);
            subtract_scaled(field, parity.row_mut(row), factor, source);
        }
    }
    parity
}

/// Adds to the first rung the parities that the second lacks. The general case of Construction 3
/// scales the code by 1 / f, which leaves the `carried` parities as they are.
fn with_spare_parities<F: Field>(
    field: &F,
    run: &Run,
    points: &[Point],
    carried: &Matrix,
) -> Matrix {
    let spare = &points[run.carriers..];
    let checks = run.matrix(0, points.len(), |shift, check, shard| {
        let f = vanishing(field, spare, Point::Finite(field.exp(shard as isize)));
        field.mul(field.inv(f), vandermonde(field, shift, check, shard))
    });
    // Piggybacks on the checks end up in the spare parities too, where they do no harm.
    let mut parity = solve_checks(field, points, &checks);
    for row in 0..carried.rows() {
        parity.row_mut(row).copy_from_slice(carried.row(row));
    }
    parity
}
