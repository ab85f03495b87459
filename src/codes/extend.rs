//! New upper rungs for a pool whose first code is already on its disks. That code and its α never
//! change; a rung that it cannot reach cheaply is reached by re-encoding.

use super::build::choose;
use super::piggyback::Run;
use super::{Code, Construction, Error, Ladder, Rung, advice};
use crate::gf::{Field, Gf256};

/// Codes for `ladder` that begin with `first`, which `construction` built for an earlier ladder.
pub(crate) fn extend(
    construction: Construction,
    first: &Code,
    ladder: &Ladder,
) -> Result<Vec<Code>, Error> {
    let (rungs, alpha) = (ladder.rungs(), first.alpha());
    if rungs[0] != first.rung() {
        return Err(Error(format!(
            "the first rung is {} and cannot change to {}; begin the ladder with {0}",
            first.rung(),
            rungs[0]
        )));
    }
    let candidates = match construction {
        Construction::Auto => Construction::ALL,
        _ => std::slice::from_ref(&construction),
    };
    let mut codes = candidates
        .iter()
        .filter_map(|&construction| continue_run(construction, first, rungs))
        .max_by_key(Vec::len)
        .unwrap_or_else(|| vec![first.clone()]);
    if codes.len() < rungs.len() {
        let (_, rest) = choose(&Gf256, &rungs[codes.len()..], &|own| {
            alpha.is_multiple_of(own)
        })
        .map_err(|broken| advice::refusal(Gf256.order(), Construction::Auto, ladder, &broken))?;
        codes.extend(rest);
    }
    Ok(codes
        .into_iter()
        .map(|code| code.repeated_to(alpha))
        .collect())
}

/// Finds the run that `first` was built for, and follows it up `rungs` as far as it goes.
fn continue_run(construction: Construction, first: &Code, rungs: &[Rung]) -> Option<Vec<Code>> {
    let codes = |run: &Run| {
        let fits = run.is_connected() && construction.check(Gf256.order(), run).is_ok();
        fits.then(|| construction.codes(&Gf256, run))
    };
    let builds_first = |run: &Run| {
        codes(run).is_some_and(|mut codes| codes.remove(0).repeated_to(first.alpha()) == *first)
    };
    let origin = (1..=first.rung().r).rev().find_map(|carriers| {
        let plain = Run {
            rungs: &rungs[..1],
            carriers,
            targets: Vec::new(),
        };
        find_targets(plain, first.alpha(), &builds_first)
    })?;
    (1..=rungs.len()).rev().find_map(|length| {
        codes(&Run {
            rungs: &rungs[..length],
            ..origin.clone()
        })
    })
}

/// Tries `run` with every set of further targets whose α divides `alpha`.
fn find_targets<'a>(run: Run<'a>, alpha: usize, accepts: &dyn Fn(&Run) -> bool) -> Option<Run<'a>> {
    if !alpha.is_multiple_of(run.alpha()) {
        return None;
    }
    if accepts(&run) {
        return Some(run);
    }
    let reached = run.targets.last().copied().unwrap_or(run.carriers);
    (reached + 1..Gf256.order() / 2).find_map(|target| {
        let mut larger = run.clone();
        larger.targets.push(target);
        find_targets(larger, alpha, accepts)
    })
}
