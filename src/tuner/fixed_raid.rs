//! The fixed RAID that a forecast is compared with: one code for the whole life of the disks.

use serde::Serialize;

use super::forecast::Series;
use super::policy::{Policy, overhead};
use crate::codes::Rung;

/// SnapRAID offers this many parities, and RAIDZ three.
const MOST_PARITIES: usize = 6;

#[derive(Debug, Serialize)]
pub struct FixedRaid {
    /// Its data and parity disks, such as "24+3".
    pub code: String,
    /// Bytes stored for each byte of data.
    pub overhead: f64,
    /// Judged as if every disk had the mean rate.
    pub days_below_target: f64,
}

#[derive(Debug, Serialize)]
pub struct Comparison {
    /// The cheapest code that meets the target on every day, if there is one.
    pub equal_durability: Option<FixedRaid>,
    /// One stripe across all disks, with the parities of the first rung.
    pub equal_tolerance: FixedRaid,
}

/// `mean_afr` is the disks' mean failure rate over `days` days.
pub fn compare(policy: &Policy, disks: usize, mean_afr: &Series, days: f64) -> Comparison {
    let raid = |rung: Rung| FixedRaid {
        code: rung.to_string(),
        overhead: overhead(rung),
        days_below_target: mean_afr.days_above(policy.critical_afr(rung) * (1.0 + 1e-9), days),
    };
    let peak_afr = mean_afr.peak(0.0, days);
    // Durability falls as k grows, so the widest safe code for each r is found by halving.
    let widest_safe = |r: usize| {
        let widths = Vec::from_iter(1..=disks.saturating_sub(r));
        let is_safe = |k: &usize| {
            policy.meets_target(policy.uniform_mttdl_years(Rung { k: *k, r }, peak_afr))
        };
        Some(Rung { k: widths.partition_point(is_safe), r }).filter(|rung| rung.k > 0)
    };
    let cheapest = (1..=MOST_PARITIES)
        .filter_map(widest_safe)
        .min_by(|a, b| overhead(*a).total_cmp(&overhead(*b)));
    let r = policy.rungs()[0].r;
    Comparison {
        equal_durability: cheapest.map(raid),
        equal_tolerance: raid(Rung { k: disks.saturating_sub(r).max(1), r }),
    }
}
