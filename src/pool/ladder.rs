//! The ladders that a pool can have, and the one that it gets when its owner names none.

use std::cmp::Reverse;

use super::Result;
use super::sizing::DiskSizes;
use crate::codes::{self, Construction, Ladder, Rung};
use crate::engine::{Settings, check_layout};
use crate::gf::{Field, Gf256};
use crate::risk::estimate::new_drive_afr;
use crate::tuner::policy::Policy;

/// Wider stripes save little, and slow every repair.
const WIDEST_K: usize = 30;
/// A ladder may hold this part less than the best one, if it can narrow and that one cannot.
const SACRIFICED_PART: u64 = 64;
/// Another first rung recodes all the data, so it is suggested only if it holds this part more.
const RECODED_PART: u64 = 12;

/// Fails at once for a ladder that no pool can use, whatever its disks.
pub fn check(ladder: &Ladder) -> Result<()> {
    codes::check_size(Gf256.order(), ladder).map_err(|error| error.to_string().into())
}

/// The best ladder for `disks` that `construction` can build.
pub fn choose(disks: usize, construction: Construction) -> Result<Ladder> {
    let preferred: Ladder = preferred(disks).parse()?;
    let Err(objection) = check_layout(disks, &preferred, construction, None) else {
        return Ok(preferred);
    };
    // Some constructions exist only for certain parity counts, or merge only a few stripes.
    let shapes = [3, 4, 2, 5, 6].into_iter().flat_map(|r| {
        [&[1, 2, 4][..], &[1, 2]]
            .into_iter()
            .flat_map(move |factors| [8, 7, 6, 5, 4, 3, 2].map(|k| (r, factors, k)))
    });
    shapes
        .filter(|&(r, _, k)| k >= r && k <= r.max(6))
        .filter_map(|(r, factors, k)| {
            Ladder::new(factors.iter().map(|f| Rung { k: k * f, r }).collect()).ok()
        })
        .find(|ladder| check_layout(disks, ladder, construction, None).is_ok())
        .ok_or_else(|| objection.into())
}

/// The policy that a pool made with `--tolerance` starts with.
fn standard_policy(rungs: &[Rung]) -> Policy {
    Settings::default().policy(rungs, true)
}

/// The first rung, and those above it that new drives are good enough for.
pub fn usable_by_new_drives(policy: &Policy) -> &[Rung] {
    let is_safe = |rung: &Rung| policy.enter_afr(*rung) >= new_drive_afr();
    &policy.rungs()[..=policy.rungs().iter().rposition(is_safe).unwrap_or(0)]
}

/// The ladder with `parities` parities that holds the most on new drives of these sizes.
pub fn for_tolerance(
    sizes: &DiskSizes,
    parities: usize,
    construction: Construction,
) -> Result<Ladder> {
    let disks = sizes.disks();
    if parities >= disks {
        return Err(format!(
            "a pool that can lose {parities} disks needs more than {parities}, and the command \
             names {disks}; lower --tolerance, or add disks"
        )
        .into());
    }
    let mut objection = None;
    for (ladder, _) in ranked(sizes, parities, &[]) {
        match check(&ladder).and_then(|()| Ok(check_layout(disks, &ladder, construction, None)?)) {
            Ok(()) => return Ok(ladder),
            Err(error) => objection = objection.or(Some(error)),
        }
    }
    Err(objection.expect("one data shard is always durable enough"))
}

/// A ladder that holds notably more than `now` and begins with its first `kept` rungs, and how much
/// more. It has as many parities as any rung of `now`.
pub fn wider(sizes: &DiskSizes, now: &Ladder, kept: usize) -> Option<(Ladder, u64)> {
    let parities = now.rungs().iter().map(|rung| rung.r).max()?;
    let now_bytes =
        (1..=now.rungs().len()).map(|len| sizes.holds_bytes(&now.rungs()[..len])).max()?;
    let least_bytes = now_bytes + now_bytes / if kept > 0 { SACRIFICED_PART } else { RECODED_PART };
    if sizes.limit_bytes(parities) <= least_bytes {
        return None;
    }
    let (ladder, bytes) = ranked(sizes, parities, &now.rungs()[..kept]).next()?;
    (bytes > least_bytes).then(|| (ladder, bytes - now_bytes))
}

/// The ladders that begin with `start`, best first, each with what it holds on new drives.
fn ranked(
    sizes: &DiskSizes,
    parities: usize,
    start: &[Rung],
) -> impl Iterator<Item = (Ladder, u64)> {
    let (disks, mut candidates) = (sizes.disks(), Vec::new());
    for widths in chains(WIDEST_K.min(disks.saturating_sub(parities))) {
        let rungs = Vec::from_iter(widths.into_iter().map(|k| Rung { k, r: parities }));
        let policy = standard_policy(&rungs);
        if rungs.starts_with(start) && policy.enter_afr(rungs[0]) >= new_drive_afr() {
            candidates.push((sizes.holds_bytes(usable_by_new_drives(&policy)), rungs));
        }
    }
    let preference = move |(_, rungs): &(u64, Vec<Rung>)| {
        let (first, reference) = (rungs[0], standard_policy(rungs).reference());
        // What it would hold at low rates, in steps that leave rounding no say.
        let potential = sizes.holds_bytes(rungs) / (sizes.limit_bytes(parities) / 100).max(1);
        // A first rung with very little data is costly to write and to merge. One that leaves a
        // disk free can still be written whole after a loss.
        let shape = (first.k >= first.r.max(2), first.n() < disks, first.k <= reference.k);
        (shape, potential, Reverse(first.k.abs_diff(reference.k)), Reverse(rungs.len()))
    };
    std::iter::from_fn(move || {
        let most_bytes = candidates.iter().map(|(bytes, _)| *bytes).max()?;
        let is_near = |at: &usize| candidates[*at].0 >= most_bytes - most_bytes / SACRIFICED_PART;
        let near = (0..candidates.len()).filter(is_near);
        let best = near.max_by_key(|at| preference(&candidates[*at]))?;
        let (bytes, rungs) = candidates.swap_remove(best);
        Some((Ladder::new(rungs).expect("each width divides the next"), bytes))
    })
}

/// Every list of up to three widths, at most `widest`, of which each divides the next.
fn chains(widest: usize) -> Vec<Vec<usize>> {
    let mut chains = Vec::from_iter((1..=widest).map(|k| vec![k]));
    let mut next = 0;
    while let Some(chain) = chains.get(next).filter(|chain| chain.len() < 3).cloned() {
        let top = chain[chain.len() - 1];
        chains.extend((2 * top..=widest).step_by(top).map(|k| [&chain[..], &[k]].concat()));
        next += 1;
    }
    chains
}

/// Three parities wherever that leaves at least half of the space for data, and the widest top
/// rung that the disks hold. Past 24+3, width saves little and slows every repair.
fn preferred(disks: usize) -> &'static str {
    match disks {
        ..=3 => "2+1",
        4 => "2+2",
        5 => "3+2",
        6..=7 => "2+2,4+2",
        8 => "3+2,6+2",
        9..=10 => "3+3,6+3",
        11..=12 => "4+3,8+3",
        13..=14 => "5+3,10+3",
        15..=20 => "6+3,12+3",
        21..=26 => "6+3,18+3",
        _ => "6+3,12+3,24+3",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ladders_too_large_to_plan_are_refused() {
        let refusal = |text: &str| check(&text.parse().unwrap()).unwrap_err().to_string();
        assert!(refusal("80+63,160+64").contains("too large"));
        assert!(check(&"7+1,14+3,28+4,56+5".parse().unwrap()).is_ok());
    }

    fn chosen(gibibytes: &[u64], parities: usize) -> (String, f64) {
        let sizes = DiskSizes::empty(gibibytes.iter().map(|size| size << 30).collect());
        let ladder = for_tolerance(&sizes, parities, Construction::Auto).unwrap();
        let held = sizes.holds_bytes(usable_by_new_drives(&standard_policy(ladder.rungs())));
        (ladder.to_string(), held as f64 / sizes.limit_bytes(parities) as f64)
    }

    #[test]
    fn a_tolerance_gets_a_ladder_that_nears_the_limit_unless_the_target_forbids_it() {
        for (disks, parities) in (5..=18).flat_map(|disks| [(disks, 2), (disks, 3)]) {
            let (ladder, share) = chosen(&vec![4000; disks], parities);
            assert!(share > 0.98, "{ladder} on {disks} disks holds {share}");
        }
        assert_eq!(chosen(&[4000; 12], 3).0, "3+3,9+3");
        assert_eq!(chosen(&[4000; 7], 2).0, "5+2");
        assert_eq!(chosen(&[4000; 27], 3).0, "5+3,15+3");
        for sizes in
            [&[[2; 4], [4; 4], [6; 4]].concat()[..], &[2, 3, 4, 8, 8], &[1, 4, 4, 4, 4, 9, 9]]
        {
            let (ladder, share) = chosen(sizes, 2);
            assert!(share > 0.95, "{ladder} on {sizes:?} holds {share}");
        }
    }

    #[test]
    fn a_wider_ladder_keeps_the_rungs_that_it_must_and_is_worth_its_cost() {
        for (disks, now, kept, expected) in [
            (8, "3+2", 1, Some("3+2,6+2")),
            (7, "3+2", 1, None),
            (7, "3+2", 0, Some("5+2")),
            (12, "3+2,6+2", 1, Some("3+2,9+2")),
            (12, "3+2,6+2", 2, None),
            (14, "3+2,6+2", 2, Some("3+2,6+2,12+2")),
            (12, "4+3,8+3", 0, None),
            (60, "6+3,12+3,24+3", 0, None),
            (2, "2+3", 0, None),
        ] {
            let sizes = DiskSizes::empty(vec![1 << 40; disks]);
            let found = wider(&sizes, &now.parse().unwrap(), kept).map(|it| it.0.to_string());
            assert_eq!(found.as_deref(), expected, "{now} on {disks} disks");
        }
    }

    #[test]
    fn every_count_from_three_up_gets_its_preferred_ladder() {
        for disks in 3..=60 {
            let ladder = choose(disks, Construction::Auto).unwrap();
            assert_eq!(ladder.to_string(), preferred(disks));
            assert!(ladder.rungs().iter().all(|rung| rung.k + rung.r <= disks));
        }
        assert_eq!(preferred(27), "6+3,12+3,24+3");
    }

    #[test]
    fn every_construction_gets_a_ladder_that_merges_on_27_disks() {
        let names = "multiplicative multiplicative-a multiplicative-b additive additive-a grs \
                     grs-doubly grs-triply";
        for name in names.split(' ') {
            let ladder = choose(27, name.parse().unwrap()).unwrap();
            assert!(ladder.rungs().len() > 1, "{name}");
        }
    }
}
