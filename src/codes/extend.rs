//! New upper rungs for a pool whose first code is already on its disks. That code and its α stay
//! as they are; a rung that it cannot reach cheaply is reached by re-encoding.

use super::build::choose;
use super::ladder::source;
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
    let is_built = |rung: &Rung| codes.iter().any(|code| code.rung() == *rung);
    let rest = Vec::from_iter(rungs.iter().copied().filter(|rung| !is_built(rung)));
    if !rest.is_empty() {
        let (_, rest) =
            choose(&Gf256, &rest, &|own| alpha.is_multiple_of(own)).map_err(|broken| {
                advice::refusal(Gf256.order(), Construction::Auto, ladder, &broken)
            })?;
        codes.extend(rest);
        codes.sort_by_key(|code| rungs.iter().position(|rung| *rung == code.rung()));
    }
    Ok(codes.into_iter().map(|code| code.repeated_to(alpha)).collect())
}

/// Finds the run that `first` was built for, and follows it up `rungs` as far as it goes.
fn continue_run(construction: Construction, first: &Code, rungs: &[Rung]) -> Option<Vec<Code>> {
    let fits = |run: &Run| construction.check(Gf256.order(), run).is_ok();
    let builds_first = |run: &Run| {
        fits(run) && construction.codes(&Gf256, run).remove(0).repeated_to(first.alpha()) == *first
    };
    let mut run = (1..=first.rung().r).rev().find_map(|carriers| {
        let plain = Run { rungs: vec![first.rung()], carriers, targets: Vec::new() };
        find_targets(plain, first.alpha(), &builds_first)
    })?;
    for (index, &rung) in rungs.iter().enumerate() {
        if source(rungs, index).is_some_and(|narrow| run.rungs.contains(&rungs[narrow])) {
            run = run.clone().with(rung).filter(fits).unwrap_or(run);
        }
    }
    Some(construction.codes(&Gf256, &run))
}

/// Tries `run` with every set of further targets whose α divides `alpha`.
fn find_targets(run: Run, alpha: usize, accepts: &dyn Fn(&Run) -> bool) -> Option<Run> {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codes::{Plan, Symbol, build};

    fn extended(old: &str, new: &str) -> Result<Vec<Code>, Error> {
        let (construction, before) = build(Gf256, Construction::Auto, &old.parse()?)?;
        let codes = extend(construction, &before[0], &new.parse()?)?;
        assert_eq!(codes[0], before[0]);
        assert!(codes.iter().all(|code| code.alpha() == before[0].alpha()));
        Ok(codes)
    }

    fn survives_random_erasures(code: &Code) -> bool {
        let mut rng = fastrand::Rng::with_seed(1);
        (0..40).all(|_| {
            let erased = rng.choose_multiple(0..code.rung().n(), code.rung().r);
            let subs = |&shard| (0..code.alpha()).map(move |sub| Symbol { stripe: 0, shard, sub });
            Plan::recover(code, &erased.iter().flat_map(subs).collect::<Vec<_>>(), &erased).is_ok()
        })
    }

    #[test]
    fn new_rungs_are_mds_and_merge_optimally_where_the_first_code_allows() {
        for (old, new, optimal) in [
            ("6+3", "6+3,12+3,24+3", &[true, true][..]),
            ("6+3,12+3,24+3", "6+3,18+3", &[true]),
            ("6+3", "6+3,12+2,24+2", &[true, true]),
            ("6+3", "6+3,12+4,24+4", &[false, true]),
            ("4+2", "4+2,8+2,40+2", &[true, true]),
            ("8+4", "8+4,16+3,32+3", &[true, true]),
            ("6+4,30+3", "6+4,12+3,24+2", &[true, true]),
            ("6+4,12+4", "6+4,12+4,24+4,48+4", &[true, true, false]),
            ("6+2,12+3", "6+2,12+2,24+3", &[true, true]),
            ("6+2,12+3", "6+2,12+3,24+4", &[true, false]),
            ("5+2,10+3,20+4", "5+2,15+4", &[true]),
            ("5+2,10+3,20+4", "5+2,10+3,20+3", &[true, true]),
            ("2+1,4+2,8+3", "2+1,6+2,12+3", &[true, true]),
        ] {
            let codes = extended(old, new).unwrap();
            assert!(codes.iter().all(survives_random_erasures), "{old} to {new}");
            let meets_bound = |[narrow, wide]: &[Code; 2]| {
                let stripes = vec![narrow; wide.rung().k / narrow.rung().k];
                let read = Plan::convert(&stripes, &[wide], &[]).unwrap().sub_symbols_read();
                read as f64 / wide.alpha() as f64 == narrow.rung().least_bandwidth(wide.rung())
            };
            let found: Vec<_> = codes.array_windows().map(meets_bound).collect();
            assert_eq!(found, optimal, "{old} to {new}");
        }
    }

    #[test]
    fn any_ladder_can_follow_any_other_with_the_same_first_rung() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..60 {
            let (k, r) = (rng.usize(1..8), rng.usize(1..6));
            let [old, new] = [(); 2].map(|()| {
                let [a, b, c] = [(); 3].map(|()| rng.usize(1..6));
                let rungs = [(k, r), (2 * k, a), (4 * k, b), (8 * k, c)];
                rungs.map(|(k, r)| format!("{k}+{r}"))[..rng.usize(1..5)].join(",")
            });
            let codes = extended(&old, &new).unwrap();
            let rungs: Vec<_> = codes.iter().map(Code::rung).collect();
            assert_eq!(Ladder::new(rungs), new.parse());
            assert!(codes.iter().all(survives_random_erasures), "{old} to {new}");
        }
    }

    #[test]
    fn alternatives_can_be_added_and_those_that_the_first_code_allows_meet_the_bound() {
        let codes = extended("8+2,16+4", "8+2,16+6,16+4,16+2,16+1").unwrap();
        assert!(codes.iter().all(survives_random_erasures));
        let read = |wide| Plan::convert(&[&codes[0]; 2], &[wide], &[]).unwrap().sub_symbols_read();
        // With alpha 2, these are re-encoding, and then the bounds of 12, 4 and 2 shards.
        assert_eq!(Vec::from_iter(codes[1..].iter().map(read)), [32, 24, 8, 4]);
    }

    #[test]
    fn an_unchanged_ladder_keeps_its_codes() {
        for text in [
            "6+3,12+3,24+3",
            "5+2,10+3,20+4",
            "6+4,12+4",
            "6+3,12+2,24+3",
            "6+5,36+4",
            "8+2,16+4,16+6,32+6",
        ] {
            let (_, codes) = build(Gf256, Construction::Auto, &text.parse().unwrap()).unwrap();
            assert_eq!(extended(text, text), Ok(codes));
        }
    }

    #[test]
    fn another_first_rung_or_an_overlong_stripe_is_refused() {
        let message = |new| extended("6+3", new).unwrap_err().to_string();
        assert!(message("6+2,12+2").contains("begin the ladder with 6+3"));
        assert!(message("6+3,300+3").contains("257 shards"));
    }
}
