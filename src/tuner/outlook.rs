//! All that the tuner's decisions rest on at one moment: rates, policy and the user's orders.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::policy::Policy;
use super::rates::{DEFAULT_AFR, DiskFacts, Rate, Rates};
use super::{Settings, history};
use crate::clock;
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::schema::{CodeId, DiskRate, Stripe, Tuning};
use crate::store::{Cost, Risk, Rungs, State, Store};

/// A disk is avoided from this multiple of the median rate on.
const ELEVATED_FACTOR: f64 = 2.0;

pub struct Outlook {
    pub policy: Policy,
    pub rates: BTreeMap<DiskId, Rate>,
    /// A place on the ladder.
    pub pinned: Option<usize>,
    pub paused: bool,
    rungs: Arc<Rungs>,
}

impl Outlook {
    /// Also records what must outlast the mount, and tells placement which disks to avoid.
    pub(super) fn sample(store: &Store, settings: &Settings, rates: &mut Rates) -> Result<Self> {
        let now = clock::since_epoch().as_secs_f64();
        let (tuning, facts, departed, rungs) = store.view(|state| {
            let tuning = state.tables.get::<Tuning>(&())?.unwrap_or_default();
            let facts = disk_facts(store, state, &tuning)?;
            Ok((tuning, facts, departed_failures(state)?, state.rungs.clone()))
        })?;
        let trace = rates.trace_fingerprint().map(|fingerprint| {
            tuning
                .trace
                .filter(|(playing, _)| *playing == fingerprint)
                .unwrap_or((fingerprint, now))
        });
        let trace_started = trace.map_or(now, |(_, started)| started);
        let sampled = rates.sample(now, trace_started, &[&facts[..], &departed].concat());
        let outlook = Outlook {
            policy: Policy::new(
                rungs.to_ladder().rungs(),
                settings.design_afr,
                settings.repair_hours,
            ),
            rates: facts.iter().map(|disk| DiskId(disk.id)).zip(sampled).collect(),
            pinned: tuning.pinned.and_then(|code| rungs.level(code)),
            paused: tuning.paused,
            rungs,
        };
        if store.peek(State::is_running) {
            store.update(|state| {
                state.set_risks(outlook.risks(settings.design_afr));
                if tuning.trace != trace {
                    let tuning = state.tables.get::<Tuning>(&())?.unwrap_or_default();
                    state.tables.put(&(), &Tuning { trace, ..tuning });
                }
                facts
                    .iter()
                    .try_for_each(|disk| remember(state, disk, &outlook.rates[&DiskId(disk.id)]))
            })?;
        }
        Ok(outlook)
    }

    pub(super) fn is_for(&self, rungs: &Arc<Rungs>) -> bool {
        Arc::ptr_eq(&self.rungs, rungs)
    }

    /// Whether the two could lead to different decisions. Every source gives its rates in steps.
    pub fn differs_from(&self, other: &Outlook) -> bool {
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

    fn risks(&self, design_afr: f64) -> BTreeMap<DiskId, Risk> {
        let median = self.median_afr();
        let risk = |afr| match afr > ELEVATED_FACTOR * median {
            true if afr > design_afr => Risk::High,
            true => Risk::Elevated,
            false => Risk::Usual,
        };
        self.rates.iter().map(|(disk, rate)| (*disk, risk(rate.afr))).collect()
    }

    pub fn is_below_target(&self, state: &State, stripe: &Stripe) -> bool {
        let afrs: Vec<f64> = stripe.disks().map(|disk| self.afr(disk)).collect();
        !self.policy.meets_target(self.policy.mttdl_years(state.rungs.rung(stripe.code), &afrs))
    }

    /// Whether a stripe of this code meets the target whichever disks it is on.
    pub fn is_safe_anywhere(&self, state: &State, code: CodeId) -> bool {
        let mut afrs: Vec<f64> = self.rates.values().map(|rate| rate.afr).collect();
        let rung = state.rungs.rung(code);
        afrs.sort_unstable_by(|a, b| b.total_cmp(a));
        afrs.truncate(rung.n());
        self.policy.meets_target(self.policy.mttdl_years(rung, &afrs))
    }

    /// The rung that a group on the best of the working disks belongs on, and why.
    pub fn aim(&self, state: &State) -> (usize, String) {
        let rungs = self.policy.rungs();
        let usable = self.rates.iter().filter(|(disk, _)| state.takes_shards(**disk));
        let mut afrs: Vec<f64> = usable.map(|(_, rate)| rate.afr).collect();
        afrs.sort_unstable_by(f64::total_cmp);
        let fitting = rungs.iter().rposition(|rung| rung.n() <= afrs.len()).unwrap_or(0);
        let too_wide = |level: usize| {
            format!("{} needs {} disks, and {} work", rungs[level], rungs[level].n(), afrs.len())
        };
        match self.pinned {
            Some(pinned) if pinned > fitting => return (fitting, too_wide(pinned)),
            Some(pinned) => return (pinned, "the pool is pinned".into()),
            None => {}
        }
        let held = |level: &usize| {
            let code = self.rungs.ladder[*level];
            state
                .totals()
                .stripes
                .get(&code)
                .map_or(0, |count| count * self.rungs.width(code) as u64)
        };
        let (current, median) =
            ((0..rungs.len()).rev().max_by_key(held).filter(|l| held(l) > 0), self.median_afr());
        let on_best = |level: usize| {
            let afrs = afrs.get(..rungs[level].n())?;
            let is_allowed = !self.policy.rules_out(level, afrs[afrs.len() - 1]);
            is_allowed.then(|| self.policy.mttdl_years(rungs[level], afrs))
        };
        let on_typical = |level: usize| {
            Some(self.policy.mttdl_years(rungs[level], &vec![median; rungs[level].n()]))
        };
        let level = self.policy.choose(current, &Vec::from_iter((0..rungs.len()).map(on_best)));
        let reason =
            match self.policy.choose(current, &Vec::from_iter((0..rungs.len()).map(on_typical))) {
                typical if typical == level => self.policy.explain(level, median),
                typical if typical > fitting => too_wide(typical),
                _ => describe_rates(&afrs),
            };
        (level, reason)
    }
}

pub(super) fn describe_rates(afrs: &[f64]) -> String {
    let least = afrs.iter().copied().fold(f64::INFINITY, f64::min);
    let [least, most] =
        [least, afrs.iter().copied().fold(0.0, f64::max)].map(crate::units::format_rate);
    format!("the disks' failure rates run from {least} to {most}")
}

fn disk_facts(store: &Store, state: &State, tuning: &Tuning) -> Result<Vec<DiskFacts>> {
    let mut facts = Vec::new();
    for (id, member) in &state.roster().members {
        let stored = state.tables.get::<DiskRate>(&id.0.into())?.unwrap_or_default();
        let is_lost = store.array.writable(*id).is_none();
        facts.push(DiskFacts {
            id: id.0,
            path: member.path().to_owned(),
            set_afr: stored.afr.or(tuning.afr),
            added_s: member.added_s,
            errors: member.errors,
            failed_s: is_lost.then(|| stored.failed_s.unwrap_or_else(clock::now_s)),
            last_estimate: stored.last_estimate,
        });
    }
    Ok(facts)
}

/// Disks that failed and have left the pool. Replacing a disk must not make its failure unseen.
fn departed_failures(state: &State) -> Result<Vec<DiskFacts>> {
    let departed = |(id, DiskRate { failed_s, .. }): (u64, DiskRate)| {
        let (id, added_s) = (id as u32, failed_s?);
        let facts = DiskFacts { id, added_s, failed_s, ..DiskFacts::default() };
        (!state.roster().members.contains_key(&DiskId(id))).then_some(facts)
    };
    Ok(state.tables.first::<DiskRate>(usize::MAX)?.into_iter().filter_map(departed).collect())
}

fn remember(state: &mut State, disk: &DiskFacts, rate: &Rate) -> Result<()> {
    let old = state.tables.get::<DiskRate>(&disk.id.into())?.unwrap_or_default();
    let mut new = DiskRate { failed_s: disk.failed_s, ..old.clone() };
    if rate.measured {
        new.last_estimate = Some(rate.afr);
    }
    if new.failed_s.is_some() != old.failed_s.is_some() {
        let reason = if new.failed_s.is_some() { "it is out of service" } else { "it is back" };
        history::note(
            state,
            "disk",
            disk.path.to_string_lossy().into(),
            reason.into(),
            Cost::default(),
        )?;
    }
    if new != old {
        state.tables.put(&disk.id.into(), &new);
    }
    Ok(())
}
