//! The ladders that a pool can have, and the one that it gets when its owner names none.

use super::Result;
use crate::codes::{self, Construction, Ladder, Rung};
use crate::engine::check_layout;
use crate::gf::{Field, Gf256};

/// Fails at once for a ladder that no pool can use, whatever its disks.
pub fn check(ladder: &Ladder) -> Result<()> {
    if let Some([one, other]) = ladder.rungs().array_windows().find(|[one, other]| one.k == other.k)
    {
        return Err(format!(
            "{one} and {other} are alternatives, which only `ebbfs codes` and the library offer; \
             for a pool, leave one of them out"
        )
        .into());
    }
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
    fn alternatives_and_ladders_too_large_to_plan_are_refused() {
        let refusal = |text: &str| check(&text.parse().unwrap()).unwrap_err().to_string();
        assert!(refusal("8+2,16+4,16+6").contains("16+4 and 16+6 are alternatives"));
        assert!(refusal("80+63,160+64").contains("too large"));
        assert!(check(&"7+1,14+3,28+4,56+5".parse().unwrap()).is_ok());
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
