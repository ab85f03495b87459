//! Keeps the tuner's inputs current: it samples the failure rates, reads the user's orders, records
//! what must outlast the mount, and tells placement which disks to avoid.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Settings;
use crate::clock::{Calendar, EARLIEST_S};
use crate::codes::Rung;
use crate::disk::DiskId;
use crate::error::Result;
use crate::lock::{Mutex, RwLock, rank};
use crate::meta::schema::{DiskRate, Scrub, TunerMode, Tuning};
use crate::risk::rates::{DiskFacts, DriveReport, Rate, Rates};
use crate::store::{Cost, Guidance, State, Store};
use crate::tuner::TunerInputs;
use crate::tuner::policy::Policy;

impl Settings {
    /// The policy of a pool with these settings. One with `--tolerance` has the standard target.
    pub fn policy(&self, rungs: &[Rung], has_standard_target: bool) -> Policy {
        let policy = if has_standard_target { Policy::standard } else { Policy::new };
        policy(rungs, self.design_afr, self.repair_hours)
    }
}

pub(super) struct Sampler {
    rates: Mutex<Rates, rank::Rates>,
    inputs: RwLock<Arc<TunerInputs>>,
    drives: RwLock<Drives>,
}

pub type Drives = BTreeMap<DiskId, DriveReport>;

impl Sampler {
    pub fn new(store: &Store, settings: &Settings, mut rates: Rates) -> Result<Self> {
        if store.peek(State::is_running) {
            store.update(correct_times)?;
        }
        let (inputs, drives) = sample(store, settings, &mut rates)?;
        Ok(Sampler { rates: rates.into(), inputs: Arc::new(inputs).into(), drives: drives.into() })
    }

    pub fn drives(&self) -> Drives {
        self.drives.read().clone()
    }

    pub fn inputs(&self) -> Arc<TunerInputs> {
        self.inputs.read().clone()
    }

    /// Returns whether the new inputs could lead to other decisions.
    pub fn refresh(&self, store: &Store, settings: &Settings) -> Result<bool> {
        let mut rates = self.rates.lock();
        let (new, drives) = sample(store, settings, &mut rates)?;
        let new = Arc::new(new);
        *self.drives.write() = drives;
        let old = std::mem::replace(&mut *self.inputs.write(), new.clone());
        Ok(new.differs_from(&old))
    }
}

/// A release without the pool's clock took its times from the wall clock. One that lies in the
/// future, or before the first release, was taken while that was wrong, and becomes the present.
fn correct_times(state: &mut State) -> Result<()> {
    let now_s = state.notes().clock().now().pool_s;
    let is_wrong = |time_s: u64| time_s < EARLIEST_S || time_s as f64 > now_s + 1.0;
    for (disk, member) in state.catalog().members().clone() {
        if is_wrong(member.added_s) {
            state.catalog_mut().edit_member(disk, |member| member.added_s = now_s as u64);
        }
    }
    let notes = state.notes_mut();
    for (disk, rate) in notes.disk_rates()? {
        if rate.failed_s.is_some_and(is_wrong) {
            notes.put_disk_rate(disk, &DiskRate { failed_s: Some(now_s as u64), ..rate });
        }
    }
    if notes.get::<Scrub>()?.finished_s.is_some_and(is_wrong) {
        notes.edit(|scrub: &mut Scrub| scrub.finished_s = Some(now_s as u64))?;
    }
    if let Some((trace, _)) = notes.get::<Tuning>()?.trace.filter(|it| is_wrong(it.1 as u64)) {
        notes.edit(|tuning: &mut Tuning| tuning.trace = Some((trace, now_s)))?;
    }
    Ok(())
}

fn sample(store: &Store, settings: &Settings, rates: &mut Rates) -> Result<(TunerInputs, Drives)> {
    let (now, tuning, facts, departed, rungs) = store.view(|state| {
        let (now, tuning) = (state.notes().clock().now(), state.notes().get::<Tuning>()?);
        let facts = disk_facts(store, state, &tuning, now)?;
        Ok((now, tuning, facts, departed_failures(state)?, state.catalog().rungs().clone()))
    })?;
    let mode = store.view(|state| state.notes().get::<TunerMode>())?;
    let trace = rates.trace_fingerprint().map(|fingerprint| {
        let playing = tuning.trace.filter(|(playing, _)| *playing == fingerprint);
        playing.unwrap_or((fingerprint, now.pool_s))
    });
    let trace_started_s = trace.map_or(now.pool_s, |(_, started_s)| started_s);
    rates.set_wall_clock_lead(now.wall_s - now.pool_s);
    let all = [&facts[..], &departed].concat();
    let sampled = rates.sample(now.pool_s, trace_started_s, &all);
    let by_disk = |rates: Vec<Rate>| facts.iter().map(|disk| DiskId(disk.id)).zip(rates).collect();
    let inputs = TunerInputs {
        policy: settings.policy(rungs.to_ladder().rungs(), mode.has_standard_target),
        rates_if_estimated: by_disk(rates.if_estimated(now.pool_s, &all, &sampled)),
        rates: by_disk(sampled),
        pinned: tuning.pinned.and_then(|code| rungs.level(code)),
        paused: tuning.paused,
        domain_tolerance: settings.domain_tolerance,
        rungs,
    };
    store.guide(Guidance {
        rates: inputs.risks(settings.design_afr),
        domain_tolerance: settings.domain_tolerance,
        top_level: store.peek(|state| inputs.aim(state.catalog(), &state.domains()).level),
        is_pinned: inputs.pinned.is_some(),
        is_paused: inputs.paused,
    });
    let drives = Drives::from_iter(facts.iter().map(|disk| (DiskId(disk.id), rates.drive(disk))));
    if store.peek(State::is_running) {
        store.update(|state| {
            for (disk, DriveReport { facts, .. }) in &drives {
                // `disk clear` may have accepted a sign meanwhile.
                state.notes_mut().edit_drive_facts(*disk, |stored| {
                    stored.identity = facts.identity.clone();
                    stored.failing = facts.failing.clone();
                })?;
            }
            if tuning.trace != trace {
                state.notes_mut().edit(|tuning: &mut Tuning| tuning.trace = trace)?;
            }
            facts.iter().try_for_each(|it| remember(state, it, &inputs.rates[&DiskId(it.id)]))
        })?;
    }
    Ok((inputs, drives))
}

fn disk_facts(
    store: &Store,
    state: &State,
    tuning: &Tuning,
    now: Calendar,
) -> Result<Vec<DiskFacts>> {
    let (mut facts, mode) = (Vec::new(), state.notes().get::<TunerMode>()?);
    for (id, member) in state.catalog().members() {
        let stored = state.notes().disk_rate(*id)?;
        // A disk that was working when it was taken offline has not failed.
        let is_set_aside = state.catalog().is_offline(*id) && stored.failed_s.is_none();
        let drive = store.array.writable(*id);
        let is_lost = drive.is_none() && !is_set_aside && !state.catalog().is_joining(*id);
        let local = drive.filter(|drive| store.array.is_threaded() && !drive.can.is_remote());
        facts.push(DiskFacts {
            id: id.0,
            path: member.path().to_owned(),
            set_afr: stored.afr.or(tuning.afr),
            prefers_estimate: mode.estimates_rates,
            added_s: member.added_s,
            errors: member.errors,
            failed_s: is_lost.then(|| stored.failed_s.unwrap_or(now.pool_s as u64)),
            last_estimate: stored.last_estimate,
            is_set_aside,
            device: local.map(|drive| drive.space.estimate().device),
            drive: state.notes().drive_facts(*id)?,
        });
    }
    Ok(facts)
}

/// Disks that failed and have left the pool. Replacing a disk must not make its failure unseen.
fn departed_failures(state: &State) -> Result<Vec<DiskFacts>> {
    let departed = |(id, DiskRate { failed_s, .. }): (DiskId, DiskRate)| {
        let facts = DiskFacts { id: id.0, added_s: failed_s?, failed_s, ..DiskFacts::default() };
        (!state.catalog().members().contains_key(&id)).then_some(facts)
    };
    Ok(state.notes().disk_rates()?.into_iter().filter_map(departed).collect())
}

fn remember(state: &mut State, disk: &DiskFacts, rate: &Rate) -> Result<()> {
    let (notes, id) = (state.notes_mut(), DiskId(disk.id));
    let old = notes.disk_rate(id)?;
    let mut new = DiskRate { failed_s: disk.failed_s, ..old.clone() };
    if rate.measured {
        new.last_estimate = Some(rate.afr);
    }
    if new.failed_s.is_some() != old.failed_s.is_some() {
        let reason = if new.failed_s.is_some() { "it is out of service" } else { "it is back" };
        notes.record("disk", disk.path.to_string_lossy().into(), reason.into(), Cost::default())?;
    }
    if new != old {
        notes.put_disk_rate(id, &new);
    }
    Ok(())
}
