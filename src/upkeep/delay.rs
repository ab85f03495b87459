//! Waiting for a drive, before the work begins that its absence calls for.
//!
//! | a disk that | holds up | for |
//! | --- | --- | --- |
//! | is late at boot, has dropped off its bus or hangs | its repair | `repair_delay` |
//! | is lost, and leaves too few for the widest stripes | their splits | as long as durability allows |
//! | was taken offline | both | the same, and at least a day |
//!
//! `swap_delay` caps the last two. Nothing is waited for while a loss that the user did not order
//! leaves a stripe unable to lose one more disk.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::Settings;
use crate::codes::Rung;
use crate::disk::DiskId;
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::store::{State, Store};
use crate::tuner::TunerInputs;

const LEAST_OFFLINE_DELAY: Duration = Duration::from_secs(86_400);

/// The disks that are being waited for, with the time that each has left.
#[derive(Default)]
pub struct Waits {
    /// All that are out of service, whether they are waited for or not.
    lost: BTreeSet<DiskId>,
    /// Those that may come back by themselves.
    pub returns: BTreeMap<DiskId, Duration>,
    /// Those that the user is expected to replace, or to bring online.
    pub swaps: BTreeMap<DiskId, Duration>,
}

/// The same, as far as it decides what work there is.
#[derive(Default, PartialEq)]
pub(super) struct Awaited {
    pub lost: BTreeSet<DiskId>,
    pub returns: BTreeSet<DiskId>,
    pub swaps: BTreeSet<DiskId>,
}

impl From<Waits> for Awaited {
    fn from(Waits { lost, returns, swaps }: Waits) -> Self {
        Awaited { lost, returns: returns.into_keys().collect(), swaps: swaps.into_keys().collect() }
    }
}

pub(super) struct Delay {
    repair_delay: Duration,
    swap_delay: Duration,
    absences: Mutex<Absences, rank::RepairDelay>,
}

#[derive(Default)]
struct Absences {
    /// When each absent disk was first missed. `None` once its return is no longer waited for.
    since: BTreeMap<DiskId, Option<Instant>>,
    /// The lost disks for which the user does not want a replacement to be waited for.
    given_up: BTreeSet<DiskId>,
}

impl Delay {
    pub fn new(settings: &Settings) -> Self {
        let Settings { repair_delay, swap_delay, .. } = *settings;
        Delay { repair_delay, swap_delay, absences: Mutex::default() }
    }

    pub fn waits(&self, store: &Store, inputs: &TunerInputs) -> Result<Waits> {
        store.view(|state| {
            // A survey calls `end_returns` with the state locked, so that lock comes first here too.
            let Absences { since, given_up } = &mut *self.absences.lock();
            let (catalog, lost) = (state.catalog(), lost_disks(state));
            let mut absent = catalog.absent_members();
            absent.retain(|disk| !catalog.is_offline(*disk));
            since.retain(|disk, _| absent.contains(disk));
            given_up.retain(|disk| lost.contains(disk));

            let holders = Vec::from_iter(lost.iter().filter(|disk| catalog.shards_on(**disk) > 0));
            let has_margin =
                holders.len() < stored_rungs(state).map(|rung| rung.r).min().unwrap_or(0);
            let mut waits = Waits::default();
            for disk in absent {
                let since = since.entry(disk).or_insert_with(|| Some(Instant::now()));
                match since.and_then(|since| self.repair_delay.checked_sub(since.elapsed())) {
                    Some(left) if has_margin && catalog.may_return(disk)? => {
                        waits.returns.insert(disk, left);
                    }
                    _ => *since = None,
                }
            }
            if has_margin || holders.iter().all(|disk| catalog.is_offline(**disk)) {
                for disk in lost.difference(given_up).filter(|disk| !catalog.is_draining(**disk)) {
                    let left = self.swap_time_left(state, inputs, *disk, lost.len())?;
                    waits.swaps.extend(left.map(|left| (*disk, left)));
                }
            }
            Ok(Waits { lost, ..waits })
        })
    }

    /// For one of `lost` disks that are out of service. The time counts from the loss, across mounts.
    fn swap_time_left(
        &self,
        state: &State,
        inputs: &TunerInputs,
        disk: DiskId,
        lost: usize,
    ) -> Result<Option<Duration>> {
        let (catalog, now_s) = (state.catalog(), state.notes().clock().now_s());
        let working = catalog.members().keys().filter(|disk| catalog.takes_shards(**disk));
        let afrs = Vec::from_iter(working.map(|disk| inputs.afr(*disk)));
        let delay = |rung| bearable_delay(inputs, rung, &afrs);
        let (since_s, length) = match catalog.offline_since_s(disk) {
            Some(since_s) => {
                let length = stored_rungs(state).map(delay).min().unwrap_or(Duration::MAX);
                (since_s, length.max(LEAST_OFFLINE_DELAY))
            }
            None => {
                let would_split = |rung: &Rung| {
                    (afrs.len() + 1..=afrs.len() + lost).contains(&rung.n())
                        && rung.n() > catalog.rungs().first_rung().n()
                };
                let length = stored_rungs(state).filter(would_split).map(delay).min();
                (
                    state.notes().disk_rate(disk)?.failed_s.unwrap_or(now_s),
                    length.unwrap_or_default(),
                )
            }
        };
        let passed = Duration::from_secs(now_s.saturating_sub(since_s));
        Ok(length.min(self.swap_delay).checked_sub(passed).filter(|left| !left.is_zero()))
    }

    /// Stops waiting for the absent disks to come back by themselves.
    pub fn end_returns(&self) {
        self.absences.lock().since.values_mut().for_each(|since| *since = None);
    }

    /// Stops waiting for the disks that are lost now, apart from those that are offline.
    pub fn give_up(&self, store: &Store) {
        store.peek(|state| {
            let Absences { since, given_up } = &mut *self.absences.lock();
            *given_up = lost_disks(state);
            given_up.retain(|disk| !state.catalog().is_offline(*disk));
            since.extend(state.catalog().absent_members().into_iter().map(|disk| (disk, None)));
        });
    }
}

fn lost_disks(state: &State) -> BTreeSet<DiskId> {
    let members = state.catalog().members().keys().copied();
    members.filter(|disk| !state.catalog().is_in_service(*disk)).collect()
}

fn stored_rungs(state: &State) -> impl Iterator<Item = Rung> {
    state.catalog().totals().stripes.keys().map(|code| state.catalog().rungs().rung(*code))
}

/// By how much every repair of `rung` could be put off, with the rung still at its durability target
/// on the worst of the disks that fail at `afrs`. A disk that is yet to come has the median rate.
fn bearable_delay(inputs: &TunerInputs, rung: Rung, afrs: &[f64]) -> Duration {
    let (policy, mut afrs) = (&inputs.policy, afrs.to_vec());
    afrs.sort_unstable_by(|a, b| b.total_cmp(a));
    afrs.resize(rung.n(), afrs.get(afrs.len() / 2).copied().unwrap_or(1.0));
    // The MTTDL falls with the r-th power of the time that a repair takes.
    let stretch =
        (policy.mttdl_years(rung, &afrs) / policy.target_years()).powf(1.0 / rung.r as f64);
    let seconds = (stretch - 1.0).max(0.0) * policy.repair_hours(rung) * 3600.0;
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}
