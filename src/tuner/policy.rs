//! Which rung a group belongs on. Pure: the daemon and `ebbfs plan` run this same code.
//!
//! The target is the MTTDL of a reference rung at the design rate. That is the first rung, or 6+R in
//! a pool that was made with `--tolerance R`. A rung's critical rate is the one at
//! which it just meets the target. A group enters a rung at 75% of that rate or less and leaves it
//! above 90%, so a wavering rate causes no churn, and a slowly rising one is met before the target
//! is missed. No margin keeps a group on a rung while another is both smaller and more durable.

use crate::codes::Rung;
use crate::risk::durability;
use crate::units::format_rate;

/// Shares of a rung's critical rate.
const ENTER_SHARE: f64 = 0.75;
const LEAVE_SHARE: f64 = 0.9;
/// A disk at this rate or more is expected to need rebuilding soon.
const FAILING_AFR: f64 = 0.5;
/// The data shards of the reference rung of a pool that was made with `--tolerance`.
const STANDARD_K: usize = 6;
/// Rounding must not decide a rate that sits exactly on a threshold.
const ROUNDING: f64 = 1.0 + 1e-9;

#[derive(Clone, Debug)]
pub struct Policy {
    rungs: Vec<Rung>,
    reference: Rung,
    repair_hours: f64,
    target_years: f64,
}

impl Policy {
    /// `rungs` is not empty. `repair_hours` holds for the first rung and grows in proportion to k.
    pub fn new(rungs: &[Rung], design_afr: f64, repair_hours: f64) -> Self {
        Self::with_reference(rungs, rungs[0], design_afr, repair_hours)
    }

    /// The target and `repair_hours` are those of 6+R, whatever the ladder.
    pub fn standard(rungs: &[Rung], design_afr: f64, repair_hours: f64) -> Self {
        Self::with_reference(rungs, Rung { k: STANDARD_K, ..rungs[0] }, design_afr, repair_hours)
    }

    fn with_reference(rungs: &[Rung], reference: Rung, design_afr: f64, repair_hours: f64) -> Self {
        let afrs = vec![design_afr; reference.n()];
        let target_years = durability::mttdl_years(reference.r, repair_hours, &afrs);
        Self { rungs: rungs.to_vec(), reference, repair_hours, target_years }
    }

    pub fn reference(&self) -> Rung {
        self.reference
    }

    pub fn repair_hours(&self, rung: Rung) -> f64 {
        self.repair_hours * rung.k as f64 / self.reference.k as f64
    }

    pub fn rungs(&self) -> &[Rung] {
        &self.rungs
    }

    pub fn target_years(&self) -> f64 {
        self.target_years
    }

    /// The MTTDL of one stripe, given the rate of each disk that it is on.
    pub fn mttdl_years(&self, rung: Rung, afrs: &[f64]) -> f64 {
        durability::mttdl_years(rung.r, self.repair_hours(rung), afrs)
    }

    /// The MTTDL of a file with a whole copy on each of some disks. Writing another copy is taken to
    /// last as long as a repair of the reference rung, which errs on the safe side.
    pub fn mirror_mttdl_years(&self, afrs: &[f64]) -> f64 {
        durability::mttdl_years(afrs.len().saturating_sub(1), self.repair_hours, afrs)
    }

    pub fn meets_target(&self, mttdl_years: f64) -> bool {
        mttdl_years * ROUNDING >= self.target_years
    }

    /// The rate at which a stripe on equal disks just meets the target.
    pub fn critical_afr(&self, rung: Rung) -> f64 {
        (self.uniform_mttdl_years(rung, 1.0) / self.target_years).powf(1.0 / (rung.r + 1) as f64)
    }

    /// The highest rate of equal disks at which a group moves to `rung`.
    pub fn enter_afr(&self, rung: Rung) -> f64 {
        ENTER_SHARE * self.critical_afr(rung)
    }

    /// The highest rate of equal disks at which a group stays on `rung`.
    pub fn leave_afr(&self, rung: Rung) -> f64 {
        LEAVE_SHARE * self.critical_afr(rung)
    }

    /// Whether a group whose worst disk fails at `worst_afr` must keep off the rung at `index`:
    /// callers give [`Self::choose`] `None` for it.
    ///
    /// Among very good disks, the model lets the widest rung carry one that is failing. But the
    /// rebuild is then all but certain, and that rung's is the longest and, unless it has further
    /// parities, the least protected.
    pub fn rules_out(&self, index: usize, worst_afr: f64) -> bool {
        let rung = self.rungs[index];
        let is_weaker = |narrow: &Rung| {
            rung.r <= narrow.r && self.critical_afr(rung) < self.critical_afr(*narrow)
        };
        worst_afr >= FAILING_AFR
            && self.rungs.iter().all(|other| other.k <= rung.k)
            && self.rungs.iter().rfind(|other| other.k < rung.k).is_some_and(is_weaker)
    }

    /// The cheapest rung that meets the target with its margin, or else the most durable one. A
    /// rung that is smaller than that one and at least as durable takes its place.
    ///
    /// `mttdl_years[i]` is what rung i would have on the group's own disks; `None`, or no entry,
    /// means that it is not possible. With none possible the answer is the first rung.
    pub fn choose(&self, current: Option<usize>, mttdl_years: &[Option<f64>]) -> usize {
        let possible = (0..self.rungs.len())
            .zip(mttdl_years)
            .filter_map(|(index, years)| Some((index, (*years)?)));
        let is_move = |index| Some(index) != current;
        let by_durability = |a: &(usize, f64), b: &(usize, f64)| b.1.total_cmp(&a.1);
        let by_cost = |a: &(usize, f64), b: &(usize, f64)| {
            let by_size = overhead(self.rungs[a.0]).total_cmp(&overhead(self.rungs[b.0]));
            by_size.then(is_move(a.0).cmp(&is_move(b.0))).then(by_durability(a, b))
        };
        let cheapest_safe = possible
            .clone()
            .filter(|&(index, years)| {
                // The MTTDL that the stripe would have with every rate divided by the share.
                let share = if is_move(index) { ENTER_SHARE } else { LEAVE_SHARE };
                self.meets_target(years * share.powi(self.rungs[index].r as i32 + 1))
            })
            .min_by(by_cost);
        let Some(found) = cheapest_safe.or_else(|| possible.clone().min_by(by_durability)) else {
            return 0;
        };
        let is_better = |&(index, years): &(usize, f64)| {
            overhead(self.rungs[index]) < overhead(self.rungs[found.0]) && years >= found.1
        };
        possible.filter(is_better).min_by(by_cost).unwrap_or(found).0
    }

    /// Why the rung at `index` suits disks that all fail at `afr`, as a clause.
    pub fn explain(&self, index: usize, afr: f64) -> String {
        let rung = self.rungs[index];
        let (enter, leave) = (self.enter_afr(rung), self.leave_afr(rung));
        let years = self.uniform_mttdl_years(rung, afr);
        let most_durable =
            self.rungs.iter().all(|&other| self.uniform_mttdl_years(other, afr) <= years);
        let nearest_cheaper = self
            .rungs
            .iter()
            .filter(|&&other| overhead(other) < overhead(rung))
            .map(|&other| (other, self.enter_afr(other)))
            .max_by(|a, b| a.1.total_cmp(&b.1));
        let is_worse = |other: &&Rung| {
            overhead(**other) > overhead(rung) && self.uniform_mttdl_years(**other, afr) <= years
        };
        let worse = self.rungs.iter().find(is_worse).filter(|_| afr > enter * ROUNDING);
        let verdict = match nearest_cheaper {
            _ if afr > leave * ROUNDING && most_durable => {
                format!("is over {}, and no rung is more durable", format_rate(leave))
            }
            _ if let Some(worse) = worse => {
                format!("leaves {rung} both smaller and more durable than {worse}")
            }
            _ if afr > leave * ROUNDING => {
                format!("is over {}, the limit of {rung}", format_rate(leave))
            }
            Some((cheaper, needed)) if afr > needed * ROUNDING => {
                format!("is too high for {cheaper}, which needs {}", format_rate(needed))
            }
            _ if afr < enter => format!("is under {}", format_rate(enter)),
            _ => format!("has not passed {}", format_rate(leave)),
        };
        format!("the failure rate {} {verdict}", format_rate(afr))
    }

    pub fn uniform_mttdl_years(&self, rung: Rung, afr: f64) -> f64 {
        self.mttdl_years(rung, &vec![afr; rung.n()])
    }
}

/// Bytes stored for each byte of data.
pub fn overhead(rung: Rung) -> f64 {
    rung.n() as f64 / rung.k as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEFAULT: &[(usize, usize)] = &[(6, 3), (12, 3), (24, 3)];

    fn policy(rungs: &[(usize, usize)]) -> Policy {
        let rungs: Vec<Rung> = rungs.iter().map(|&(k, r)| Rung { k, r }).collect();
        Policy::new(&rungs, 0.16, 24.0)
    }

    /// The rungs that a group on equal disks passes through, from the first.
    fn follow(policy: &Policy, percents: &[f64]) -> Vec<usize> {
        let mut current = 0;
        let step = |percent: &f64| {
            let years = |&rung| Some(policy.uniform_mttdl_years(rung, percent / 100.0));
            let years: Vec<_> = policy.rungs.iter().map(years).collect();
            current = policy.choose(Some(current), &years);
            current
        };
        percents.iter().map(step).collect()
    }

    #[test]
    fn target_and_critical_rates_match_independent_values() {
        let policy = policy(DEFAULT);
        assert!((policy.target_years() / 1.4722e8 - 1.0).abs() < 1e-4);
        for (&rung, expected) in policy.rungs.iter().zip([0.16, 0.052_44, 0.016_47]) {
            assert!((policy.critical_afr(rung) - expected).abs() < 1e-5, "{rung}");
        }
    }

    #[test]
    fn the_same_rate_gives_different_rungs_on_the_way_down_and_up() {
        assert_eq!(follow(&policy(DEFAULT), &[3.0, 1.4, 0.5, 1.4, 1.6, 10.0]), [1, 1, 2, 2, 1, 0]);
    }

    #[test]
    fn extreme_rates_skip_rungs() {
        assert_eq!(follow(&policy(DEFAULT), &[0.0, 900.0, 0.5]), [2, 0, 2]);
    }

    #[test]
    fn a_wider_rung_that_costs_more_is_used_only_when_needed() {
        assert_eq!(
            follow(&policy(&[(8, 2), (16, 6)]), &[0.5, 14.0, 15.0, 13.0, 12.0]),
            [0, 0, 1, 1, 0]
        );
    }

    #[test]
    fn no_rate_leaves_a_group_on_a_rung_while_another_is_smaller_and_more_durable() {
        for rungs in [
            &[(6, 2), (12, 3)][..],
            &[(5, 2), (10, 3), (20, 4)],
            &[(3, 1), (9, 2)],
            &[(2, 2), (8, 3), (8, 4)],
            &[(4, 2), (12, 4), (12, 3), (24, 4)],
        ] {
            let policy = policy(rungs);
            for afr in (1..2000).map(|step| f64::from(step) / 1000.0) {
                let years = |rung: Rung| policy.uniform_mttdl_years(rung, afr);
                let allowed =
                    |(at, rung): (usize, &Rung)| (!policy.rules_out(at, afr)).then(|| years(*rung));
                let allowed = Vec::from_iter(policy.rungs.iter().enumerate().map(allowed));
                for current in 0..rungs.len() {
                    let level = policy.choose(Some(current), &allowed);
                    let chosen = policy.rungs[level];
                    let is_better =
                        |it: &Rung| overhead(*it) < overhead(chosen) && years(*it) > years(chosen);
                    assert!(!policy.rungs.iter().any(is_better), "{chosen} of {rungs:?} at {afr}");
                    assert_eq!(policy.choose(Some(level), &allowed), level, "{rungs:?} at {afr}");
                }
            }
        }
    }

    #[test]
    fn the_cheapest_alternative_that_meets_the_target_is_taken() {
        let policy = policy(&[(4, 2), (12, 2), (12, 3), (12, 4)]);
        assert_eq!(follow(&policy, &[1.0, 5.0, 20.0, 5.0, 1.0]), [1, 2, 3, 2, 1]);
    }

    #[test]
    fn equal_cost_is_no_reason_to_move() {
        assert_eq!(follow(&policy(&[(4, 2), (8, 4)]), &[1.0, 20.0, 1.0]), [0, 1, 1]);
    }

    #[test]
    fn one_disk_at_80_percent_narrows_its_group() {
        let policy = policy(DEFAULT);
        for (others, from, to) in [(0.005, 2, 1), (0.01, 2, 1), (0.03, 1, 0)] {
            let years = |(index, &rung): (usize, &Rung)| {
                let mut afrs = vec![others; rung.n()];
                afrs[0] = 0.8;
                (!policy.rules_out(index, 0.8)).then(|| policy.mttdl_years(rung, &afrs))
            };
            let years: Vec<_> = policy.rungs.iter().enumerate().map(years).collect();
            assert_eq!(policy.choose(Some(from), &years), to, "{others}");
        }
    }

    #[test]
    fn a_failing_disk_rules_out_neither_the_only_rung_nor_a_more_durable_one() {
        assert!(!policy(&[(6, 3)]).rules_out(0, 0.8));
        assert!(!policy(&[(8, 2), (16, 6)]).rules_out(1, 0.8));
    }

    #[test]
    fn impossible_rungs_are_never_chosen() {
        let policy = policy(DEFAULT);
        assert_eq!(policy.choose(Some(2), &[Some(1e20), Some(1e20), None]), 1);
        assert_eq!(policy.choose(None, &[None, Some(1.0)]), 1);
        assert_eq!(policy.choose(Some(2), &[None, None]), 0);
    }

    #[test]
    fn explanations_name_the_threshold_that_decided() {
        let policy = policy(DEFAULT);
        for (index, afr, clause) in [
            (2, 0.005, "0.5% is under 1.23%"),
            (2, 0.014, "1.4% has not passed 1.48%"),
            (2, 0.02, "2% is over 1.48%, the limit of 24+3"),
            (0, 0.1, "10% is too high for 12+3, which needs 3.93%"),
            (0, 0.2, "20% is over 14.4%, and no rung is more durable"),
        ] {
            assert_eq!(policy.explain(index, afr), format!("the failure rate {clause}"));
        }
    }
}
