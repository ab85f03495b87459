//! An upper bound on a disk's failure rate, from its age and what the pool has seen. Pure.
//!
//! A small pool sees too few failures to measure a rate, so it starts from a prior by age and
//! learns one factor: how much better or worse than the prior its disks are.

use super::durability::DAYS_PER_YEAR;
use super::smart::{REALLOCATED, Sign, band_afr};
use crate::units::MAX_RATE;

/// Rates by year of age. Years 0 to 7 are the mean over four makers in Backblaze's drive
/// statistics. Past those come their worst rate, then the wear-out rate of Backblaze's 2013 study.
const AGE_AFR: [f64; 11] =
    [0.0141, 0.0098, 0.0091, 0.0179, 0.0181, 0.0221, 0.0362, 0.0303, 0.0504, 0.0504, 0.118];
/// The prior weighs as much as this many failures. It gives the factor a standard deviation of
/// one half, which is about the spread between makers.
const PRIOR_FAILURES: f64 = 4.0;
/// The standard normal quantile of the bound: 90%, one-sided.
const BOUND_Z: f64 = 1.2816;
/// Rates for SMART signs are means, so they get the margin that HeART (FAST 2019) adds.
const SIGN_MARGIN: f64 = 1.25;
const RECENT_YEARS: f64 = 90.0 / DAYS_PER_YEAR;
/// Estimates round up to these, times a power of ten: each change has every group reviewed.
const STEPS: [f64; 13] = [10., 12., 14., 16., 20., 25., 30., 35., 40., 45., 50., 60., 80.];

/// The estimate for a new drive in a pool that has seen no failure.
pub fn new_drive_afr() -> f64 {
    Experience::of(&[]).estimate(0.0, None, 0).0
}

/// One disk's time in the pool.
pub struct Service {
    /// Its age now, or when it failed.
    pub age_years: f64,
    pub served_years: f64,
    pub failed_years_ago: Option<f64>,
}

/// What the whole pool has shown.
pub struct Experience {
    failures: usize,
    factor: f64,
    /// A run of failures speaks of a bad batch or a bad enclosure long before the factor moves.
    recent_afr: f64,
}

impl Experience {
    pub fn of(disks: &[Service]) -> Self {
        let failed = || disks.iter().filter_map(|disk| disk.failed_years_ago);
        let failures = failed().count();
        let expected: f64 = disks
            .iter()
            .map(|disk| hazard(disk.age_years) - hazard(disk.age_years - disk.served_years))
            .sum();
        // The Gamma posterior's quantile, by the Wilson-Hilferty approximation.
        let shape = PRIOR_FAILURES + failures as f64;
        let spread = 1.0 / (9.0 * shape);
        let quantile = shape * (1.0 - spread + BOUND_Z * spread.sqrt()).powi(3);
        // One recent failure is chance.
        let recent = failed().filter(|&years| years < RECENT_YEARS).count().saturating_sub(1);
        Self {
            failures,
            factor: quantile / (PRIOR_FAILURES + expected),
            recent_afr: recent as f64 / (disks.len().max(1) as f64 * RECENT_YEARS),
        }
    }

    /// The rate of one disk, and its main cause in a few words.
    pub fn estimate(&self, age_years: f64, sign: Option<&Sign>, errors: u64) -> (f64, String) {
        let mut afr = AGE_AFR[(age_years as usize).min(AGE_AFR.len() - 1)] * self.factor;
        let mut cause = if self.failures > 0 { "age and failures" } else { "age" }.to_owned();
        if self.recent_afr > afr {
            (afr, cause) = (self.recent_afr, "recent failures".to_owned());
        }
        if let Some(sign) = sign.filter(|sign| sign.afr * SIGN_MARGIN > afr) {
            (afr, cause) = (sign.afr * SIGN_MARGIN, format!("SMART: {}", sign.what));
        }
        // Damage that the disk let through is evidence of its own, so it adds.
        if let Some(extra) = band_afr(REALLOCATED, errors) {
            if extra * SIGN_MARGIN > afr / 2.0 {
                cause = format!("damaged shards and hangs: {errors}");
            }
            afr += extra * SIGN_MARGIN;
        }
        (round_up(afr), cause)
    }
}

/// The failures that the prior expects of one disk up to an age.
fn hazard(age_years: f64) -> f64 {
    let last = AGE_AFR.len() - 1;
    let in_year = |year: usize| {
        (age_years - year as f64).clamp(0.0, if year == last { f64::INFINITY } else { 1.0 })
    };
    AGE_AFR.iter().enumerate().map(|(year, afr)| afr * in_year(year)).sum()
}

fn round_up(afr: f64) -> f64 {
    let mut steps =
        [1e4, 1e3, 1e2, 1e1].into_iter().flat_map(|scale| STEPS.map(|step| step / scale));
    steps.find(|&step| step >= afr).unwrap_or(MAX_RATE)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Disks that joined new, some of which failed a given time ago.
    fn pool(disks: usize, years: f64, failed_years_ago: &[f64]) -> Experience {
        let service = |index| {
            let failed_years_ago = failed_years_ago.get(index).copied();
            let served_years = years - failed_years_ago.unwrap_or(0.0);
            Service { age_years: served_years, served_years, failed_years_ago }
        };
        Experience::of(&(0..disks).map(service).collect::<Vec<_>>())
    }

    #[test]
    fn with_no_experience_the_bound_is_the_priors_90th_percentile() {
        // Chi-squared with 8 degrees of freedom has its 90th percentile at 13.362.
        assert!((pool(27, 0.0, &[]).factor - 13.362 / 8.0).abs() < 0.005);
        assert_eq!(pool(27, 0.0, &[]).estimate(0.0, None, 0), (0.025, "age".to_owned()));
    }

    #[test]
    fn quiet_years_lower_the_rate_and_failures_raise_it() {
        let afr = |pool: Experience| pool.estimate(2.5, None, 0).0;
        assert_eq!(afr(pool(27, 0.0, &[])), 0.016);
        assert_eq!(afr(pool(60, 2.5, &[])), 0.012);
        assert_eq!(afr(pool(60, 2.5, &[0.01])), 0.014);
        assert_eq!(afr(pool(60, 2.5, &[0.5, 1.0, 2.0])), 0.02);
        assert_eq!(afr(pool(60, 2.5, &[0.01, 0.02, 0.03])), 0.14);
    }

    #[test]
    fn more_damage_never_lowers_the_rate() {
        let pool = pool(27, 1.0, &[]);
        let rates = [0, 1, 4, 16, 70, u64::MAX].map(|errors| pool.estimate(1.0, None, errors).0);
        assert!(rates.is_sorted_by(|a, b| a < b), "{rates:?}");
    }

    #[test]
    fn a_year_of_hourly_estimates_takes_few_values() {
        let years = (0..8760).map(|hour| 1.0 + f64::from(hour) / 8760.0);
        let mut rates: Vec<f64> =
            years.map(|age| pool(27, age, &[]).estimate(age, None, 0).0).collect();
        rates.dedup();
        assert!(rates.len() <= 2, "{rates:?}");
    }
}
