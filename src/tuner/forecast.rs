//! Plays a trace through the policy, with no pool, and totals space, I/O and risk.
//!
//! All data is on the first rung at day 0, and no disk actually fails. Groups do not affect one
//! another, so each is played alone. A move is decided and paid for when a rate changes, but the
//! group keeps its old rung's space and durability until the I/O could have finished.

mod groups;
mod series;

use std::collections::BTreeMap;

use serde::Serialize;

use super::domain_hold;
use super::policy::{Policy, overhead};
use crate::codes::{Code, Plan};
use crate::risk::durability::SECONDS_PER_DAY;
use crate::risk::trace::Trace;
use crate::store::Domains;
use groups::{Fleet, Group};
pub use series::Series;

/// Moves listed one by one; the totals cover them all.
const MAX_MOVES: usize = 1000;

pub struct Scenario<'a> {
    pub policy: &'a Policy,
    /// One for each rung of the policy.
    pub codes: &'a [Code],
    pub trace: &'a Trace,
    pub disks: usize,
    pub domains: &'a Domains,
    /// How many named domains must be able to fail, as far as the first rung allows.
    pub domain_tolerance: u32,
    pub days: f64,
    pub data_per_disk_bytes: u64,
    /// What each disk gives to conversions.
    pub io_per_disk_bytes_per_s: u64,
}

/// Bytes for each byte of data.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Cost {
    pub read: f64,
    pub written: f64,
    pub reencode_read: f64,
}

#[derive(Debug, Serialize)]
pub struct Move {
    pub day: f64,
    pub from: String,
    pub to: String,
    pub share_of_data: f64,
}

#[derive(Debug, Default, Serialize)]
pub struct Forecast {
    /// Bytes stored for each byte of data, averaged over time.
    pub mean_overhead: f64,
    pub static_overhead: f64,
    /// The share of the first rung's space that is not needed.
    pub space_saved: f64,
    pub days_on_rung: BTreeMap<String, f64>,
    /// Time during which any group is below the target.
    pub days_below_target: f64,
    /// The part of that time in which some group has no rung that would meet it.
    pub days_no_rung_meets_target: f64,
    /// The rungs that would not keep `domain_tolerance`, and are therefore never used.
    pub rungs_ruled_out_by_domains: Vec<String>,
    /// Time during which the rates call for one of those rungs, averaged over the data.
    pub days_held_by_domains: f64,
    /// How often a byte of data is merged and split, on average.
    pub merges_per_group: f64,
    pub splits_per_group: f64,
    pub io_per_data_byte: Cost,
    /// The earliest moves.
    pub moves: Vec<Move>,
    #[serde(skip)]
    pub mean_afr: Series,
    #[serde(skip)]
    pub overhead: Series,
    /// The number of groups below the target.
    #[serde(skip)]
    pub below_target: Series,
}

/// What the groups played so far add up to. Steps are a day and the change on that day.
#[derive(Default)]
struct Totals {
    forecast: Forecast,
    costs: BTreeMap<(usize, usize), Cost>,
    /// By the day's bits, which sort as days do, and then the two rungs.
    moves: BTreeMap<(u64, usize, usize), f64>,
    days_on_rung: Vec<f64>,
    /// For each rung, whether it keeps `domain_tolerance`.
    keeps_domains: Vec<bool>,
    overhead_steps: Vec<(f64, f64)>,
    below_steps: Vec<(f64, f64)>,
    hopeless_steps: Vec<(f64, f64)>,
}

pub fn run(scenario: &Scenario) -> Result<Forecast, String> {
    let rungs = scenario.policy.rungs();
    let fleet = Fleet::new(scenario)?;
    let hold = |level| domain_hold(scenario.domains, scenario.domain_tolerance, rungs, level);
    let mut totals = Totals {
        days_on_rung: vec![0.0; rungs.len()],
        keeps_domains: (0..rungs.len()).map(|level| hold(level).is_none()).collect(),
        ..Totals::default()
    };
    for group in fleet.groups(scenario.days)? {
        totals.play(scenario, &fleet, &group)?;
    }
    let days_on_rung = || rungs.iter().zip(&totals.days_on_rung);
    let mean_overhead =
        days_on_rung().map(|(&rung, days)| overhead(rung) * (days / scenario.days)).sum::<f64>();
    let below_target = Series::from_steps(totals.below_steps);
    let moves = totals.moves.iter().map(|(&(day, from, to), &share_of_data)| Move {
        day: f64::from_bits(day),
        from: rungs[from].to_string(),
        to: rungs[to].to_string(),
        share_of_data,
    });
    let ruled_out = rungs.iter().zip(&totals.keeps_domains).filter(|(_, keeps)| !**keeps);
    Ok(Forecast {
        rungs_ruled_out_by_domains: ruled_out.map(|(rung, _)| rung.to_string()).collect(),
        mean_overhead,
        static_overhead: overhead(rungs[0]),
        // Rounded, so that a pool that never moves saves exactly nothing.
        space_saved: ((1.0 - mean_overhead / overhead(rungs[0])) * 1e9).round() / 1e9 + 0.0,
        days_on_rung: days_on_rung().map(|(rung, &days)| (rung.to_string(), days)).collect(),
        days_below_target: below_target.positive_days(),
        days_no_rung_meets_target: Series::from_steps(totals.hopeless_steps).positive_days(),
        moves: moves.collect(),
        mean_afr: fleet.mean_afr(),
        overhead: Series::from_steps(totals.overhead_steps),
        below_target,
        ..totals.forecast
    })
}

impl Totals {
    fn play(&mut self, scenario: &Scenario, fleet: &Fleet, group: &Group) -> Result<(), String> {
        let policy = scenario.policy;
        let days_per_io = scenario.data_per_disk_bytes as f64
            / scenario.io_per_disk_bytes_per_s as f64
            / SECONDS_PER_DAY;
        // The data is on the rung `held` until `done_day`, and then on `chosen`.
        let (mut held, mut chosen, mut done_day) = (0, 0, 0.0);
        self.overhead_steps.push((0.0, overhead(policy.rungs()[0]) * group.share));
        let ends = group.change_days.iter().skip(1).chain([&scenario.days]);
        for (&day, &end) in group.change_days.iter().zip(ends) {
            let afrs = fleet.afrs(group, day);
            let years = fleet.mttdl_years(policy, &afrs);
            let worst_afr = afrs.iter().copied().fold(0.0, f64::max);
            let allowed = |index| (!policy.rules_out(index, worst_afr)).then_some(years[index]);
            let mut allowed: Vec<_> = (0..years.len()).map(allowed).collect();
            if !self.keeps_domains[policy.choose(Some(chosen), &allowed)] {
                self.forecast.days_held_by_domains += (end - day) * group.share;
            }
            for (years, &keeps) in allowed.iter_mut().zip(&self.keeps_domains) {
                *years = years.filter(|_| keeps);
            }
            let choice = policy.choose(Some(chosen), &allowed);
            if choice != chosen {
                let cost = self.count_move(scenario, day, (chosen, choice), group.share)?;
                (chosen, done_day) = (choice, day + (cost.read + cost.written) * days_per_io);
            }
            let switch_day = done_day.clamp(day, end);
            for (rung, from, to) in [(held, day, switch_day), (chosen, switch_day, end)] {
                self.days_on_rung[rung] += (to - from) * group.share;
                if !policy.meets_target(years[rung]) {
                    series::add_span(&mut self.below_steps, from, to);
                }
            }
            let mut rungs = years.iter().zip(&self.keeps_domains);
            if !rungs.any(|(&years, &keeps)| keeps && policy.meets_target(years)) {
                series::add_span(&mut self.hopeless_steps, day, end);
            }
            if held != chosen && done_day <= end {
                let change = overhead(policy.rungs()[chosen]) - overhead(policy.rungs()[held]);
                self.overhead_steps.push((switch_day, change * group.share));
                held = chosen;
            }
        }
        Ok(())
    }

    fn count_move(
        &mut self,
        scenario: &Scenario,
        day: f64,
        (from, to): (usize, usize),
        share: f64,
    ) -> Result<Cost, String> {
        let cost = match self.costs.get(&(from, to)) {
            Some(&cost) => cost,
            None => Cost::of(&scenario.codes[from], &scenario.codes[to])?,
        };
        self.costs.insert((from, to), cost);
        let (forecast, rungs) = (&mut self.forecast, scenario.policy.rungs());
        // As in a pool, a change between alternatives counts as a split.
        let is_merge = rungs[to].k > rungs[from].k;
        *if is_merge { &mut forecast.merges_per_group } else { &mut forecast.splits_per_group } +=
            share;
        forecast.io_per_data_byte.read += cost.read * share;
        forecast.io_per_data_byte.written += cost.written * share;
        forecast.io_per_data_byte.reencode_read += cost.reencode_read * share;
        *self.moves.entry((day.to_bits(), from, to)).or_default() += share;
        if self.moves.len() > MAX_MOVES {
            self.moves.pop_last();
        }
        Ok(cost)
    }
}

impl Cost {
    /// From the plans that a pool would run.
    pub fn of(from: &Code, to: &Code) -> Result<Self, String> {
        let data_shards = from.rung().k.max(to.rung().k);
        let old = vec![from; data_shards / from.rung().k];
        let new = vec![to; data_shards / to.rung().k];
        let plan = Plan::convert(&old, &new, &[]).map_err(|error| error.to_string())?;
        let reencode = Plan::reencode(&old, &new).map_err(|error| error.to_string())?;
        let data = (data_shards * from.alpha()) as f64;
        Ok(Self {
            read: plan.sub_symbols_read() as f64 / data,
            written: plan.sub_symbols_written() as f64 / data,
            reencode_read: reencode.sub_symbols_read() as f64 / data,
        })
    }
}
