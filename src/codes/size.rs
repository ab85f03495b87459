//! A limit on the matrices that planning a ladder's conversions takes, checked before any is built.
//!
//! They grow with the square of α, so a ladder such as `80+63,160+64` would take minutes and
//! gigabytes. The commands refuse it. The library's functions leave that to their caller.

use super::code::MAX_ALPHA;
use super::piggyback::{common_alpha, runs};
use super::{Error, Ladder};

const MOST_ENTRIES: usize = 16_000_000;

/// Fails if the codes that `build` would make in GF(`q`) are too large to plan with in a few seconds.
pub(crate) fn check_size(q: usize, ladder: &Ladder) -> Result<(), Error> {
    if ladder.rungs().iter().any(|rung| rung.n() > q + 2) {
        // No code is that long, which `build` says at once and with better advice.
        return Ok(());
    }
    let alpha = common_alpha(&runs(ladder.rungs(), &|alpha| alpha <= MAX_ALPHA));
    // A split has the old and the new parities over all the data. The merge that it undoes has less.
    let mut entries: usize = 0;
    for wide in ladder.rungs() {
        // Building a code inverts a matrix of r x r, which takes as long as this many entries do.
        entries = entries.saturating_add(wide.r.pow(3) / 64);
        for narrow in ladder.rungs().iter().take_while(|narrow| *narrow != wide) {
            let parities = narrow.r * (wide.k / narrow.k) + wide.r;
            entries = entries.saturating_add((parities * wide.k).saturating_mul(alpha * alpha));
        }
    }
    if entries <= MOST_ENTRIES {
        return Ok(());
    }
    let advice = match alpha {
        1 => "use fewer shards or fewer rungs",
        _ => "use fewer shards, or fewer rises in r; a rise to twice the r needs only alpha = 2",
    };
    Err(Error(format!(
        "{ladder} is too large: with alpha = {alpha}, its conversions take matrices of {} million \
         entries, and the limit is {} million; {advice}",
        entries.div_ceil(1_000_000),
        MOST_ENTRIES / 1_000_000
    )))
}
