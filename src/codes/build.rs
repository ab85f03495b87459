//! From a ladder to its codes. The same arguments always give the same matrices.

use std::iter::successors;

use super::code::{MAX_ALPHA, check_alpha};
use super::fit::{check, most_parities};
use super::grs::{self, Point};
use super::ladder::source;
use super::piggyback::{Run, common_alpha, runs};
use super::{Code, Construction, Error, Ladder, Plan, Rung, advice};
use crate::gf::{Element, Field};

/// The per-symbol constructions for more than three parities, those that let most stripes merge
/// first.
const SUBGROUPS: [Construction; 5] = [
    Construction::Multiplicative,
    Construction::Additive,
    Construction::MultiplicativeA,
    Construction::AdditiveA,
    Construction::MultiplicativeB,
];

/// Builds one MDS code for each rung, all with the same α, and names the construction used, which
/// is never [`Construction::Auto`].
///
/// # Errors
/// If the construction cannot hold the ladder in this field, or its piggybacks need an α above
/// 64. `Auto` leaves such piggybacks out instead, and those merges re-encode. The message gives
/// the broken condition and the nearest ladder that works.
pub fn build<F: Field>(
    field: F,
    construction: Construction,
    ladder: &Ladder,
) -> Result<(Construction, Vec<Code<F>>), Error> {
    let rungs = ladder.rungs();
    let built = if construction == Construction::Auto {
        choose(&field, rungs, &|alpha| alpha <= MAX_ALPHA)
    } else {
        check(field.order(), construction, rungs).map(|runs| {
            (construction, assemble(rungs, &runs, |run| construction.codes(&field, run)))
        })
    };
    built.map_err(|broken| advice::refusal(field.order(), construction, ladder, &broken))
}

/// What [`Construction::Auto`] builds, but with exactly this α, so that stripes can be converted
/// between these codes and others that have it. A rise in r gets piggybacks only if their own α
/// divides `alpha`, and re-encodes otherwise.
///
/// # Errors
/// If the field is too small for the ladder, or `alpha` is not from 1 to 64.
pub fn build_with_alpha<F: Field>(
    field: F,
    ladder: &Ladder,
    alpha: usize,
) -> Result<(Construction, Vec<Code<F>>), Error> {
    check_alpha(alpha)?;
    let (construction, codes) = choose(&field, ladder.rungs(), &|own| alpha.is_multiple_of(own))
        .map_err(|broken| advice::refusal(field.order(), Construction::Auto, ladder, &broken))?;
    Ok((construction, codes.into_iter().map(|code| code.repeated_to(alpha)).collect()))
}

/// [`Construction::Grs`] with the parities at the given points, the paper's B. A rung with r
/// parities takes the first r.
///
/// # Errors
/// As [`build`], and if the points are too few, repeated, outside the field, or among a rung's
/// data points γ⁰, γ¹, ….
pub fn build_grs<F: Field>(
    field: F,
    ladder: &Ladder,
    points: &[Element],
) -> Result<Vec<Code<F>>, Error> {
    let q = field.order();
    let runs = check(q, Construction::Grs, ladder.rungs())
        .map_err(|broken| advice::refusal(q, Construction::Grs, ladder, &broken))?;
    for rung in ladder.rungs() {
        let Some(used) = points.get(..rung.r) else {
            return Err(Error(format!("{rung} needs {} points, not {}", rung.r, points.len())));
        };
        for (index, &point) in used.iter().enumerate() {
            let fault = if usize::from(point) >= q {
                format!("is not in GF({q})")
            } else if used[..index].contains(&point) {
                "is given twice".into()
            } else if Point::Finite(point).holds_data(&field, rung.k) {
                format!("holds a data shard of {rung}")
            } else {
                continue;
            };
            return Err(Error(format!("the point {point} {fault}; choose another")));
        }
    }
    let points: Vec<_> = points.iter().copied().map(Point::Finite).collect();
    Ok(assemble(ladder.rungs(), &runs, |run| grs::codes(&field, run, &points)))
}

/// What `Auto` builds, with the piggybacks whose α `allows` accepts.
pub(super) fn choose<F: Field>(
    field: &F,
    rungs: &[Rung],
    allows: &dyn Fn(usize) -> bool,
) -> Result<(Construction, Vec<Code<F>>), String> {
    let attempt = |construction: Construction, rungs| {
        let runs = runs(rungs, allows);
        runs.iter().try_for_each(|run| construction.check(field.order(), run))?;
        Ok((construction, assemble(rungs, &runs, |run| construction.codes(field, run))))
    };
    let r = most_parities(rungs);
    if r == 3
        && let Ok(built) = attempt(Construction::GrsTriply, rungs)
    {
        return Ok(built);
    }
    // Where nothing can be per-symbol, or GRS is too, GRS wins by leaving room to grow.
    let rises = |wide| source(rungs, wide).is_some_and(|narrow| rungs[wide].r > rungs[narrow].r);
    if r > 2 && rungs.len() > 1 && !(0..rungs.len()).any(rises) {
        let mut fitting = SUBGROUPS.iter().filter_map(|&subgroup| attempt(subgroup, rungs).ok());
        if let Some(built) = fitting.find(|(_, codes)| merges_per_symbol(rungs, codes)) {
            return Ok(built);
        }
    }
    attempt(Construction::GrsDoubly, rungs).or_else(|broken: String| {
        // A top rung of q + 2 shards exists only as a triply-extended code.
        let (lower, top) = rungs.split_at(rungs.len() - 1);
        let (_, top) = attempt(Construction::GrsTriply, top).map_err(|_| broken)?;
        let (construction, mut codes) = attempt(Construction::GrsDoubly, lower)?;
        let alpha = codes.first().map_or(1, Code::alpha);
        codes.extend(top.into_iter().map(|code| code.repeated_to(alpha)));
        Ok((construction, codes))
    })
}

/// The codes of `runs`, in the order of `rungs`.
fn assemble<F: Field>(
    rungs: &[Rung],
    runs: &[Run],
    codes: impl Fn(&Run) -> Vec<Code<F>>,
) -> Vec<Code<F>> {
    let alpha = common_alpha(runs);
    let mut codes = Vec::from_iter(runs.iter().flat_map(codes).map(|code| code.repeated_to(alpha)));
    codes.sort_by_key(|code| rungs.iter().position(|rung| *rung == code.rung()));
    codes
}

/// Whether every rung merges per symbol into every one that it leads to.
fn merges_per_symbol<F: Field>(rungs: &[Rung], codes: &[Code<F>]) -> bool {
    codes.iter().enumerate().all(|(index, wide)| {
        successors(source(rungs, index), |&narrow| source(rungs, narrow)).all(|narrow| {
            let stripes = vec![&codes[narrow]; wide.rung().k / rungs[narrow].k];
            Plan::convert(&stripes, &[wide], &[]).is_ok_and(|plan| plan.is_per_symbol())
        })
    })
}
