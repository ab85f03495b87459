//! The mean time to data loss (MTTDL) of one stripe whose disks fail independently.
//!
//! With r parities, annual failure rates a and μ repairs a year, MTTDL = μ^r / ((r+1) · e(a)),
//! where e is the elementary symmetric polynomial of degree r+1. This is the leading term of the
//! Markov chain, and errs low. It is homogeneous: scaling every rate by s scales it by s^-(r+1).

pub const DAYS_PER_YEAR: f64 = 365.0;
pub const SECONDS_PER_DAY: f64 = 86_400.0;
pub const SECONDS_PER_YEAR: f64 = DAYS_PER_YEAR * SECONDS_PER_DAY;

/// Infinite when at most `parities` of the disks can fail at all.
pub fn mttdl_years(parities: usize, repair_hours: f64, afrs: &[f64]) -> f64 {
    // Rates are taken for each repair time, which keeps μ^r from overflowing for large r.
    let repair_years = repair_hours / (DAYS_PER_YEAR * 24.0);
    let mut sums = vec![0.0; parities + 2];
    sums[0] = 1.0;
    for afr in afrs {
        for degree in (1..sums.len()).rev() {
            sums[degree] += sums[degree - 1] * afr * repair_years;
        }
    }
    repair_years / ((parities + 1) as f64 * sums[parities + 1])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_disks_match_independent_values_and_stay_just_under_the_markov_chain() {
        for (disks, repair_hours, expected, markov) in [
            (9, 24.0, 9.6482e12, 9.6511e12),
            (15, 48.0, 1.1133e11, 1.1144e11),
            (27, 96.0, 1.0823e9, 1.0865e9),
        ] {
            let years = mttdl_years(3, repair_hours, &vec![0.01; disks]);
            assert!((years / expected - 1.0).abs() < 1e-4, "{years}");
            assert!((0.996..1.0).contains(&(years / markov)), "{years}");
        }
    }

    #[test]
    fn mixed_disks_match_an_independent_value() {
        let afrs = [0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01, 0.05, 0.34];
        assert!((mttdl_years(3, 24.0, &afrs) / 2.446e11 - 1.0).abs() < 1e-4);
    }

    #[test]
    fn disks_that_never_fail_never_lose_data() {
        assert_eq!(mttdl_years(2, 24.0, &[0.0, 0.0, 0.5, 0.5]), f64::INFINITY);
    }
}
