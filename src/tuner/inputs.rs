//! All that the tuner's decisions rest on at one moment: rates, policy and the user's orders.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::policy::Policy;
use crate::codes::Rung;
use crate::disk::DiskId;
use crate::meta::schema::{CodeId, Stripe};
use crate::risk::rates::{DEFAULT_AFR, Rate};
use crate::store::{Catalog, Domains, Risk, Rungs};

/// A disk is avoided from this multiple of the median rate on.
const ELEVATED_FACTOR: f64 = 2.0;

#[derive(Clone)]
pub struct TunerInputs {
    pub policy: Policy,
    pub rates: BTreeMap<DiskId, Rate>,
    /// The rates that `ebbfs afr POOL auto` would lead to at first.
    pub rates_if_estimated: BTreeMap<DiskId, Rate>,
    /// A place on the ladder.
    pub pinned: Option<usize>,
    pub paused: bool,
    /// How many named domains must be able to fail, as far as the first rung allows.
    pub domain_tolerance: u32,
    pub rungs: Arc<Rungs>,
}

/// The rung that a group on the best of the working disks belongs on.
pub struct Aim {
    /// A place on the ladder.
    pub level: usize,
    /// Why, as a clause.
    pub reason: String,
    /// The failure rates would allow a cheaper rung, and the domains do not.
    pub is_held_by_domains: bool,
}

impl TunerInputs {
    pub fn is_for(&self, rungs: &Arc<Rungs>) -> bool {
        Arc::ptr_eq(&self.rungs, rungs)
    }

    /// Whether the two could lead to different decisions. Every source gives its rates in steps.
    pub fn differs_from(&self, other: &TunerInputs) -> bool {
        !self.is_for(&other.rungs)
            || (self.pinned, self.paused) != (other.pinned, other.paused)
            || !self.rates.keys().eq(other.rates.keys())
            || self.rates.values().zip(other.rates.values()).any(|(a, b)| a.afr != b.afr)
    }

    pub fn afr(&self, disk: DiskId) -> f64 {
        self.rates.get(&disk).map_or(DEFAULT_AFR, |rate| rate.afr)
    }

    pub fn median_afr(&self) -> f64 {
        let mut afrs: Vec<f64> = self.rates.values().map(|rate| rate.afr).collect();
        afrs.sort_unstable_by(f64::total_cmp);
        afrs.get(afrs.len() / 2).copied().unwrap_or(DEFAULT_AFR)
    }

    /// Each disk's rate, and how that compares with the others'.
    pub fn risks(&self, design_afr: f64) -> BTreeMap<DiskId, (Risk, f64)> {
        let median = self.median_afr();
        let risk = |afr| match afr > ELEVATED_FACTOR * median {
            true if afr > design_afr => Risk::High,
            true => Risk::Elevated,
            false => Risk::Usual,
        };
        self.rates.iter().map(|(disk, rate)| (*disk, (risk(rate.afr), rate.afr))).collect()
    }

    fn afrs(&self, disks: impl Iterator<Item = DiskId>) -> Vec<f64> {
        disks.map(|disk| self.afr(disk)).collect()
    }

    fn mttdl_years(&self, stripe: &Stripe) -> f64 {
        self.policy.mttdl_years(self.rungs.rung(stripe.code), &self.afrs(stripe.disks()))
    }

    pub fn is_below_target(&self, stripe: &Stripe) -> bool {
        !self.policy.meets_target(self.mttdl_years(stripe))
    }

    /// The stripe's MTTDL divided by the target.
    pub fn share_of_target(&self, stripe: &Stripe) -> f64 {
        self.mttdl_years(stripe) / self.policy.target_years()
    }

    /// The same for a file of metadata with a copy on each of `disks`.
    pub fn is_mirror_below_target(&self, disks: &[DiskId]) -> bool {
        let afrs = self.afrs(disks.iter().copied());
        disks.is_empty() || !self.policy.meets_target(self.policy.mirror_mttdl_years(&afrs))
    }

    /// Whether a stripe of this code meets the target whichever disks it is on.
    pub fn is_safe_anywhere(&self, code: CodeId) -> bool {
        let mut afrs: Vec<f64> = self.rates.values().map(|rate| rate.afr).collect();
        let rung = self.rungs.rung(code);
        afrs.sort_unstable_by(|a, b| b.total_cmp(a));
        afrs.truncate(rung.n());
        self.policy.meets_target(self.policy.mttdl_years(rung, &afrs))
    }

    /// The rung with this k that the pin allows on so many disks. Of alternatives it is the pinned
    /// one, or else the one with the most parities.
    pub fn level_under_pin(&self, k: usize, disks: usize) -> Option<usize> {
        let (rungs, pinned) = (self.policy.rungs(), self.pinned?);
        let fits = |level: &usize| rungs[*level].k == k && rungs[*level].n() <= disks;
        let fitting = (0..rungs.len()).filter(fits).filter(|_| k <= rungs[pinned].k);
        fitting.max_by_key(|level| (*level == pinned, rungs[*level].r))
    }

    pub fn aim(&self, catalog: &Catalog, domains: &Domains) -> Aim {
        let rungs = self.policy.rungs();
        let mut afrs = self.afrs(self.rates.keys().copied().filter(|it| catalog.takes_shards(*it)));
        afrs.sort_unstable_by(f64::total_cmp);
        let too_wide = |level: usize| too_few_disks(rungs[level], afrs.len());
        let aim = |level, reason| Aim { level, reason, is_held_by_domains: false };
        if let Some(pinned) = self.pinned {
            let level = rungs.iter().rev().find_map(|it| self.level_under_pin(it.k, afrs.len()));
            return match level.unwrap_or(0) {
                level if level == pinned => aim(pinned, "the pool is pinned".into()),
                level => aim(level, too_wide(pinned)),
            };
        }
        let held = |level: &usize| {
            let code = self.rungs.ladder[*level];
            let stripes = catalog.totals().stripes.get(&code);
            stripes.map_or(0, |count| count * self.rungs.width(code) as u64)
        };
        let (current, median) =
            ((0..rungs.len()).rev().max_by_key(held).filter(|l| held(l) > 0), self.median_afr());
        let choose = |years: &dyn Fn(usize) -> Option<f64>| {
            self.policy.choose(current, &Vec::from_iter((0..rungs.len()).map(years)))
        };
        let on_best = |level: usize| {
            let afrs = afrs.get(..rungs[level].n())?;
            let is_allowed = !self.policy.rules_out(level, afrs[afrs.len() - 1]);
            is_allowed.then(|| self.policy.mttdl_years(rungs[level], afrs))
        };
        let on_typical = |level: usize| {
            Some(self.policy.mttdl_years(rungs[level], &vec![median; rungs[level].n()]))
        };
        let hold = |level: usize| domain_hold(domains, self.domain_tolerance, rungs, level);
        let level = choose(&on_best);
        if let Some(reason) = hold(level) {
            let level = choose(&|level| on_best(level).filter(|_| hold(level).is_none()));
            return Aim { level, reason, is_held_by_domains: true };
        }
        let reason = match choose(&on_typical) {
            typical if typical == level => self.policy.explain(level, median),
            typical if rungs[typical].n() > afrs.len() => too_wide(typical),
            _ => describe_rates(&afrs),
        };
        aim(level, reason)
    }
}

/// Why the rung at `level` is ruled out by the failure domains, as a clause. `None` if it is not.
pub fn domain_hold(
    domains: &Domains,
    tolerance: u32,
    rungs: &[Rung],
    level: usize,
) -> Option<String> {
    let (required, rung) = (domains.required(tolerance, rungs[0]), rungs[level]);
    let loss = if required == 1 { "a domain".into() } else { format!("{required} domains") };
    (domains.best_bearable(rung) < required).then(|| {
        format!("{rung} would not survive the loss of {loss}, which domain_tolerance asks for")
    })
}

/// Why `rung` does not fit, as a clause.
pub(super) fn too_few_disks(rung: Rung, disks: usize) -> String {
    let verb = if disks == 1 { "works" } else { "work" };
    format!("{rung} needs {} disks, and {disks} {verb}", rung.n())
}

pub(super) fn describe_rates(afrs: &[f64]) -> String {
    let least = afrs.iter().copied().fold(f64::INFINITY, f64::min);
    let [least, most] =
        [least, afrs.iter().copied().fold(0.0, f64::max)].map(crate::units::format_rate);
    format!("the disks' failure rates run from {least} to {most}")
}
