//! Whether a construction can hold a ladder in a field of a given order. No matrix is built.

use super::code::MAX_ALPHA;
use super::piggyback::{Run, common_alpha, runs};
use super::{Construction, Rung};

/// The runs of a ladder that `construction` holds with every piggyback, or the broken condition.
pub(super) fn check(
    q: usize,
    construction: Construction,
    rungs: &[Rung],
) -> Result<Vec<Run>, String> {
    let runs = runs(rungs, &|_| true);
    runs.iter().try_for_each(|run| construction.check(q, run))?;
    let (r, alpha) = (most_parities(rungs), common_alpha(&runs));
    if construction == Construction::GrsTriply && r != 3 {
        return Err(format!("the largest r must be 3, and is {r}"));
    }
    if alpha > MAX_ALPHA {
        return Err(format!("its piggybacks need alpha = {alpha}, above the limit of {MAX_ALPHA}"));
    }
    Ok(runs)
}

pub(super) fn most_parities(rungs: &[Rung]) -> usize {
    rungs.iter().fold(0, |r, rung| r.max(rung.r))
}
