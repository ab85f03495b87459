//! What to try when a construction cannot hold a ladder. Every suggestion has passed the checks
//! that `build` makes.

use std::iter::successors;

use super::fit::check;
use super::ladder::source;
use super::{Construction, Error, Ladder, Rung};
use crate::gf::characteristic_of;

/// The search for a field stops here.
const LARGEST_FIELD: usize = 1 << 16;

/// How far from the wanted r the search for a ladder looks.
const PARITY_REACH: usize = 16;

/// The order of the smallest field in which `construction` holds `ladder`.
pub(crate) fn smallest_field(construction: Construction, ladder: &Ladder) -> Option<usize> {
    (2..=LARGEST_FIELD)
        .filter(|&q| characteristic_of(q).is_some())
        .find(|&q| check(q, construction, ladder.rungs()).is_ok())
}

/// The condition that keeps `construction` from holding `ladder` in GF(`q`), if there is one.
pub(crate) fn broken_condition(
    q: usize,
    construction: Construction,
    ladder: &Ladder,
) -> Option<String> {
    check(q, construction, ladder.rungs()).err()
}

pub(super) fn refusal(
    q: usize,
    construction: Construction,
    ladder: &Ladder,
    broken: &str,
) -> Error {
    let mut message = format!("{construction} cannot hold {ladder} in GF({q}): {broken}");
    if let Some(nearest) = nearest_ladder(q, construction, ladder) {
        message += &format!("; the nearest ladder that works is {nearest}");
    }
    if construction != Construction::Auto && ladder.rungs().iter().all(|rung| rung.n() <= q + 1) {
        message += "; the construction auto holds this one";
    }
    Error(message)
}

/// The working ladder that differs least: in r, in how many stripes merge, and in the first k.
pub(crate) fn nearest_ladder(
    q: usize,
    construction: Construction,
    ladder: &Ladder,
) -> Option<Ladder> {
    let wanted = ladder.rungs();
    let first_k = wanted[0].k;
    let most_r = wanted.iter().map(|rung| rung.r).max()?;
    let around = most_r.min(q);
    let mut parities: Vec<_> = (1..=PARITY_REACH)
        .chain(around.saturating_sub(PARITY_REACH).max(1)..=around + PARITY_REACH)
        .collect();
    parities.sort_unstable();
    parities.dedup();
    // Each k is in units of the first.
    let shape: Vec<_> = wanted.iter().map(|rung| Rung { k: rung.k / first_k, ..*rung }).collect();
    let first_ks: Vec<_> = (1..=first_k.min(q)).collect();
    let mut candidates = Vec::new();
    // Some constructions hold a ladder only without its alternatives.
    let mut plain = shape.clone();
    plain.dedup_by_key(|rung| rung.k);
    let shapes = [shape].into_iter().chain(ladder.has_alternatives().then_some(plain));
    for shape in shapes.flat_map(|it| successors(Some(it), |shape| with_fewer_stripes(shape, q))) {
        for &r in &parities {
            let scaled = |k: usize| -> Vec<Rung> {
                let rung = |unit: &Rung| Rung {
                    k: unit.k.saturating_mul(k),
                    r: r.saturating_sub(most_r - unit.r).max(1),
                };
                shape.iter().map(rung).collect()
            };
            let works = |&k: &usize| check(q, construction, &scaled(k)).is_ok();
            let bisected = first_ks.partition_point(works);
            let k = [first_ks.len(), bisected].into_iter().find(|k| *k > 0 && works(k));
            candidates.extend(k.map(scaled));
        }
    }
    let ladders = candidates.into_iter().flat_map(Ladder::new);
    ladders.min_by(|a, b| distance(wanted, a.rungs()).total_cmp(&distance(wanted, b.rungs())))
}

/// `shape` with one stripe fewer in its top merge, and no more than a field of order `q` holds.
fn with_fewer_stripes(shape: &[Rung], q: usize) -> Option<Vec<Rung>> {
    let (lower, tops) = shape.split_at(source(shape, shape.len() - 1)? + 1);
    let below = lower[lower.len() - 1];
    let stripes = (tops[0].k / below.k - 1).min(q / below.k);
    let tops = tops.iter().filter(|_| stripes > 1).map(|top| Rung { k: below.k * stripes, ..*top });
    Some(lower.iter().copied().chain(tops).collect())
}

/// The sum of the relative changes. Losing parities counts double, and losing a rung counts most.
fn distance(wanted: &[Rung], offered: &[Rung]) -> f64 {
    let change = |from: usize, to: usize| (to as f64 / from as f64).ln();
    // A ladder without the wanted alternatives is compared with the first of each.
    let mut compared = wanted.to_vec();
    if offered.is_sorted_by(|narrow, wide| narrow.k < wide.k) {
        compared.dedup_by_key(|rung| rung.k);
    }
    let kept = compared.iter().zip(offered).map(|(wanted, offered)| {
        let parities = change(wanted.r, offered.r);
        change(wanted.k, offered.k).abs() + parities.max(-2.0 * parities)
    });
    kept.sum::<f64>() + 4.0 * (wanted.len() - offered.len()) as f64
}
