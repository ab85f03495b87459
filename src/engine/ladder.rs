//! Changing the ladder: what it would take, the change itself, and how far the stripes have followed.

use std::collections::BTreeMap;

use super::Engine;
use crate::codes::{Code, Ladder, Rung};
use crate::error::{Error, Result};
use crate::meta::schema::{CodeId, LadderChoice, TunerMode, Tuning};
use crate::report::{LadderForecast, LadderProgress};
use crate::store::{Capacity, Cost, LadderChange, State};
use crate::tuner::policy::overhead;
use crate::tuner::{TunerInputs, forecast};

/// Who chose a ladder.
#[derive(Clone, Copy, PartialEq)]
pub enum LadderOrigin {
    /// The owner spelled it out, so it stays as it is when disks are added.
    Owner,
    /// It was picked for `--tolerance`, which also gives the pool that option's target and rates.
    Tolerance,
    /// It was picked because a disk was added or removed.
    Growth,
}

impl Engine {
    #[cfg(test)]
    pub fn set_ladder(&self, ladder: &Ladder) -> Result<()> {
        self.change_ladder(ladder, LadderOrigin::Owner)
    }

    /// A pin stays if its rung does.
    pub fn change_ladder(&self, ladder: &Ladder, origin: LadderOrigin) -> Result<()> {
        let what = format!("{} -> {ladder}", self.describe().ladder);
        LadderChange::make(&self.store, ladder, self.aim_on(ladder, origin)?, |state| {
            let (rungs, notes) = (state.catalog().rungs().clone(), state.notes_mut());
            notes.edit(|tuning: &mut Tuning| {
                tuning.pinned = tuning.pinned.and_then(|old| {
                    rungs.ladder.iter().copied().find(|new| rungs.rung(*new) == rungs.rung(old))
                });
            })?;
            let is_spelled_out = origin == LadderOrigin::Owner;
            notes.edit(|choice: &mut LadderChoice| choice.is_spelled_out = is_spelled_out)?;
            match origin {
                LadderOrigin::Owner => Ok(()),
                LadderOrigin::Tolerance => notes.edit(|mode: &mut TunerMode| {
                    (mode.has_standard_target, mode.estimates_rates) = (true, true);
                }),
                LadderOrigin::Growth => notes.record(
                    "disk",
                    what,
                    "the ladder follows the disks".into(),
                    Cost::default(),
                ),
            }
        })?;
        self.forget_findings();
        self.upkeep.refresh()
    }

    /// Whether the ladder was picked for a tolerance, and follows the disks.
    pub fn picks_its_ladder(&self) -> Result<bool> {
        self.store.view(|state| {
            let notes = state.notes();
            Ok(notes.get::<TunerMode>()?.has_standard_target
                && !notes.get::<LadderChoice>()?.is_spelled_out)
        })
    }

    pub fn measure_disks(&self) {
        self.store.members().measure();
    }

    /// The size of each disk that takes shards.
    pub fn disk_sizes(&self) -> Vec<u64> {
        let mut drives = self.store.array.writable_drives();
        self.store.peek(|state| drives.retain(|drive| state.catalog().takes_shards(drive.id)));
        drives.iter().map(|drive| drive.space.estimate().total_bytes).collect()
    }

    /// The level that the tuner would aim for on `ladder`, if the disks all had the median rate.
    fn aim_on(&self, ladder: &Ladder, origin: LadderOrigin) -> Result<usize> {
        // The policy's tables grow with the width of a rung.
        self.store.view(|state| LadderChange::check_fits(state, ladder))?;
        let (rungs, old) = (ladder.rungs(), self.upkeep.inputs());
        let mode = self.store.view(|state| state.notes().get::<TunerMode>())?;
        let is_picked = origin == LadderOrigin::Tolerance;
        let policy = self.upkeep.settings().policy(rungs, mode.has_standard_target || is_picked);
        let rates = if is_picked { &old.rates_if_estimated } else { &old.rates };
        let afr = TunerInputs { rates: rates.clone(), ..(*old).clone() }.median_afr();
        let years = rungs.iter().map(|rung| Some(policy.uniform_mttdl_years(*rung, afr)));
        let pinned = old.pinned.map(|level| old.policy.rungs()[level]);
        let level = rungs.iter().position(|rung| Some(*rung) == pinned);
        Ok(level.unwrap_or_else(|| policy.choose(None, &Vec::from_iter(years))))
    }

    /// What a change to `ladder` would take.
    pub fn forecast_ladder(&self, ladder: &Ladder, origin: LadderOrigin) -> Result<LadderForecast> {
        let (store, rungs, old) = (&self.store, ladder.rungs(), self.upkeep.inputs());
        let level = self.aim_on(ladder, origin)?;
        store.members().measure();
        let change = store.view(|state| LadderChange::new(store, state, ladder, level))?;

        // The data shards of each code and segment width.
        let mut held = BTreeMap::<(CodeId, usize), usize>::new();
        store.each_group(|_, _, group| {
            for stripe in &group.stripes {
                *held.entry((stripe.code, stripe.segment_width())).or_default() +=
                    stripe.data_shards();
            }
            Ok(())
        })?;
        let tolerance = self.status()?.tolerance;
        let (mut forecast, known) = store.peek(|state| {
            let aim = old.aim(state.catalog(), &state.domains());
            let forecast = LadderForecast {
                ladder: ladder.to_string(),
                old_ladder: state.catalog().rungs().to_ladder().to_string(),
                target_rung: rungs[level].to_string(),
                tolerance: rungs[0].r.min(rungs[level].r) as u32,
                old_tolerance: tolerance,
                live_bytes: state.live_bytes(),
                holds_bytes: Capacity::on_rungs(state, &rungs[..=level]),
                first_rung_holds_bytes: Capacity::on_rungs(state, &rungs[..1]),
                old_holds_bytes: Capacity::up_to_level(state, aim.level),
                to_free_bytes: change.to_free_bytes,
                ..LadderForecast::default()
            };
            (forecast, state.catalog().rungs().clone())
        });
        for ((code, segment_width), shards) in held {
            let bytes = (shards as u64 * store.geometry.shard_bytes()) as f64;
            let (first, aim) = (&change.codes[0], &change.codes[level]);
            let (cost, is_copied) = way(known.code(code), segment_width, first, aim)?;
            forecast.read_bytes += (cost.read * bytes) as u64;
            forecast.written_bytes += (cost.written * bytes) as u64;
            forecast.copied_bytes += if is_copied { bytes as u64 } else { 0 };
        }
        Ok(forecast)
    }
}

/// What it costs to bring stripes of `old` to `aim`, and whether their data has to be copied.
fn way(
    old: &Code,
    segment_width: usize,
    first: &Code,
    aim: &Code,
) -> Result<(forecast::Cost, bool)> {
    let cost = |from: &Code, to: &Code| match from == to {
        true => Ok(forecast::Cost::default()),
        false => forecast::Cost::of(from, to).map_err(Error::Refused),
    };
    let k = old.rung().k;
    let reaches = |new: &Code| {
        first.rung().k.is_multiple_of(segment_width)
            && (new.rung().k.is_multiple_of(k) || k.is_multiple_of(new.rung().k))
    };
    if reaches(aim) {
        return Ok((cost(old, aim)?, false));
    }
    let written = overhead(first.rung());
    let copy = forecast::Cost { read: 1.0, written, reencode_read: 1.0 };
    let (mut total, merge) =
        (if reaches(first) { cost(old, first)? } else { copy }, cost(first, aim)?);
    total.read += merge.read;
    total.written += merge.written;
    Ok((total, !reaches(first)))
}

/// How far the stripes have come, while some have a code of an earlier ladder.
pub(super) fn progress(state: &State, aim: Rung) -> Option<LadderProgress> {
    let (catalog, rungs) = (state.catalog(), state.catalog().rungs());
    let is_old = |code: CodeId| {
        rungs.level(code).is_none() && rungs.interim(rungs.rung(code).r) != Some(code)
    };
    let old = catalog.totals().stripes.iter().filter(|(code, _)| is_old(**code));
    let old_shards: u64 = old.map(|(code, count)| count * rungs.rung(*code).k as u64).sum();
    let bytes = |shards: u64| shards * catalog.geometry().data_bytes(1);
    (old_shards > 0).then(|| LadderProgress {
        done_bytes: bytes(catalog.data_shards() - old_shards),
        total_bytes: bytes(catalog.data_shards()),
        tolerance: rungs.first_rung().r.min(aim.r) as u32,
    })
}
