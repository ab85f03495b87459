//! All background work: repairing, converting, reclaiming, rebalancing, scrubbing and auditing
//! stripes, freeing deleted files and snapshots, and compacting frames.
//!
//! One dispatcher keeps the agenda, and starts a job for a group once it has the group's lease and
//! the drives that the job reads have budget. Jobs run side by side, each on its own thread. Whoever
//! wants work done polls the dispatcher: the daemon's thread, a command that is waiting, or a
//! call that is parked for lack of room.

mod agenda;
mod audit;
mod backoff;
mod convert;
mod delay;
mod dispatch;
mod group_tasks;
mod job;
mod pace;
mod rebalance;
mod reclaim;
mod regroup;
mod repair;
mod room;
mod runner;
mod running;
mod sampler;
mod scrub;
mod speed;
mod survey;
mod task;
mod victims;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use backoff::Backoff;
pub use delay::Waits;
pub use runner::Runner;
#[cfg(test)]
pub use runner::Steps;
pub use speed::rebuild_forecast;
pub use survey::Scope;

use crate::bell::Bell;
use crate::disk::Overrides;
use crate::error::{Error, Result};
use crate::fs::{Fs, Retention};
use crate::lock::{FairMutex, Mutex, MutexGuard, rank};
use crate::meta::schema::Ino;
use crate::report::{Progress, ScrubReport, ScrubStatus};
use crate::risk::rates::{RateConfig, Rates};
use crate::store::{State, Store, StreamLimits};
use crate::tuner::TunerInputs;
use dispatch::{Dispatcher, Workload};

/// A command waits for this many rounds of the work that its own work gives rise to.
const ROUNDS: usize = 16;
/// Writers make new work in every round, and a command must not chase them.
const BUSY_ROUNDS: usize = 5;

#[derive(Clone, Debug)]
pub struct Settings {
    pub design_afr: f64,
    pub repair_hours: f64,
    pub rates: RateConfig,
    /// Where relative paths in `rates` start.
    pub base_dir: PathBuf,
    /// Data younger than this is neither merged nor copied.
    pub min_age: Duration,
    pub rate_cap_bytes_per_s: Option<u64>,
    pub scrub_interval: Option<Duration>,
    pub disk_timeout: Duration,
    /// These hold for one mount or command, and are never in the configuration.
    pub overrides: Overrides,
    /// How many named domains must stay able to fail, as far as the first rung allows.
    pub domain_tolerance: u32,
    /// How long a disk that may come back is waited for before it is rebuilt.
    pub repair_delay: Duration,
    /// The longest that a disk is waited for which is offline, or which wide stripes cannot do without.
    pub swap_delay: Duration,
    /// Whether new data is compressed.
    pub compresses: bool,
    pub snapshots: Retention,
    /// Makes what runs the jobs. Only the simulator changes it.
    pub new_runner: fn() -> Box<dyn Runner>,
    pub stream_limits: StreamLimits,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            design_afr: 0.16,
            repair_hours: 24.0,
            rates: RateConfig::default(),
            base_dir: PathBuf::new(),
            min_age: Duration::from_secs(10),
            rate_cap_bytes_per_s: None,
            overrides: Overrides::default(),
            scrub_interval: Some(Duration::from_secs(30 * 86_400)),
            disk_timeout: Duration::from_secs(30),
            domain_tolerance: 1,
            repair_delay: Duration::from_secs(600),
            swap_delay: Duration::from_secs(7 * 86_400),
            compresses: false,
            snapshots: Retention::default(),
            new_runner: runner::threads,
            stream_limits: StreamLimits::default(),
        }
    }
}

/// What the dispatcher shares with the threads that ask about it or steer it.
struct Shared {
    store: Arc<Store>,
    fs: Arc<Fs>,
    settings: Settings,
    sampler: sampler::Sampler,
    delay: delay::Delay,
    pacer: Arc<pace::Pacer>,
    progress: Mutex<Option<Progress>>,
}

pub struct Upkeep {
    shared: Arc<Shared>,
    dispatcher: Mutex<Dispatcher, rank::Dispatcher>,
    /// Held by the command that is waiting for work, and by the one that is scrubbing.
    awaiting: Mutex<(), rank::Awaiting>,
    scrubbing: Mutex<(), rank::Scrub>,
    /// The calls that wait for room take their turns at this, in the order in which they came.
    parked: FairMutex<(), rank::Parked>,
    /// Rings when there may be new work.
    pub bell: Arc<Bell>,
}

/// Reads the rates' configuration, so that an error in it comes before the disks are touched.
pub fn load_rates(settings: &Settings) -> Result<Rates> {
    Rates::new(&settings.rates, &settings.base_dir).map_err(Error::Refused)
}

impl Upkeep {
    pub fn new(store: Arc<Store>, fs: Arc<Fs>, settings: Settings, rates: Rates) -> Result<Self> {
        let runner = (settings.new_runner)();
        let shared = Arc::new(Shared {
            sampler: sampler::Sampler::new(&store, &settings, rates)?,
            delay: delay::Delay::new(&settings),
            pacer: Arc::new(pace::Pacer::new(
                store.clone(),
                runner.timer(),
                settings.rate_cap_bytes_per_s,
            )),
            progress: Mutex::default(),
            store,
            fs,
            settings,
        });
        let dispatcher = Dispatcher::new(shared.clone(), runner).into();
        let (awaiting, scrubbing, parked) = Default::default();
        let bell = shared.fs.intents.bell.clone();
        Ok(Upkeep { shared, dispatcher, awaiting, scrubbing, parked, bell })
    }

    pub fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    pub fn inputs(&self) -> Arc<TunerInputs> {
        self.shared.sampler.inputs()
    }

    /// The work under way.
    pub fn progress(&self) -> Option<Progress> {
        self.shared.progress.lock().clone()
    }

    pub fn waits(&self) -> Result<Waits> {
        self.shared.delay.waits(&self.shared.store, &self.inputs())
    }

    pub fn scrub_status(&self) -> Result<ScrubStatus> {
        let progress = self.progress().filter(|work| work.activity == scrub::ACTIVITY);
        let interval = self.shared.settings.scrub_interval;
        scrub::status(&self.shared.store, interval, progress.and_then(|work| work.seconds_left))
    }

    /// What is known of the drive beneath each disk.
    pub fn drives(&self) -> sampler::Drives {
        self.shared.sampler.drives()
    }

    /// Takes in the present rates, ladder and orders.
    pub fn refresh(&self) -> Result<()> {
        if self.shared.sampler.refresh(&self.shared.store, &self.shared.settings)? {
            self.bell.ring();
        }
        Ok(())
    }

    /// Does a little background work. False if there is none for now.
    pub fn step(&self) -> Result<bool> {
        if self.awaiting.is_locked() || self.parked.is_locked() {
            return Ok(false);
        }
        let mut dispatcher = self.dispatcher.lock();
        if !self.shared.store.peek(State::is_running) {
            dispatcher.await_jobs();
            return Ok(false);
        }
        dispatcher.run_in_background();
        Ok(dispatcher.poll()? != Workload::Idle)
    }

    /// Makes room for a call that has found none, and repeats the call as the room changes. It
    /// fails with `NoSpace` only when no more room can be made.
    pub fn await_room<T>(&self, mut call: impl FnMut() -> Result<T>) -> Result<T> {
        let _first = self.parked.lock();
        self.dispatcher.lock().begin_call();
        let mut may_gain = true;
        let result = loop {
            match call() {
                Err(Error::NoSpace) if may_gain => {}
                result => break result,
            }
            let mut dispatcher = self.dispatcher.lock();
            if let Err(error) = dispatcher.poll() {
                break Err(error);
            }
            may_gain = dispatcher.may_make_room();
            MutexGuard::unlock_fair(dispatcher);
        };
        self.dispatcher.lock().end_call();
        self.bell.ring();
        result
    }

    /// Returns when none of the work in `scope` is left that can be done. `Scope::Everything`
    /// ends the wait for every disk that is not offline.
    pub fn finish_work(&self, scope: Scope) -> Result<()> {
        let _alone = self.awaiting.lock();
        let result = self.run_rounds(scope);
        self.dispatcher.lock().end_command();
        self.bell.ring();
        result
    }

    fn run_rounds(&self, scope: Scope) -> Result<()> {
        let store = &self.shared.store;
        // A commit may need disks that have just come back.
        store.array.expire_probes();
        store.members().probe()?;
        store.commit()?;
        store.admission().drop_empty_segments(true)?;
        if scope == Scope::Everything {
            self.shared.delay.give_up(store);
        }
        self.dispatcher.lock().begin_command(scope);
        let calls = store.activity.calls();
        for round in 1.. {
            self.refresh()?;
            store.release()?;
            store.tidy()?;
            let advances = self.dispatcher.lock().begin_round()?;
            while self.dispatcher.lock().poll()? == Workload::Busy {}
            store.commit()?;
            let limit = if store.activity.calls() == calls { ROUNDS } else { BUSY_ROUNDS };
            if self.dispatcher.lock().advances() == advances || round == limit {
                break;
            }
        }
        store.admission().drop_empty_segments(true)?;
        store.shed_metadata()?;
        store.commit()
    }

    /// Checks everything, repairs what can be, and returns the files that have unreadable data.
    pub fn scrub(&self) -> Result<(ScrubReport, BTreeSet<Ino>)> {
        let (_alone, store) = (self.scrubbing.lock(), &self.shared.store);
        store.array.expire_probes();
        store.members().probe()?;
        store.commit()?;
        store.inspection().record_suspects()?;
        let found = || store.peek(|state| state.catalog().shards_found_damaged());
        let found_before = found();
        self.dispatcher.lock().request_scrub()?;
        let checked_bytes = loop {
            let mut dispatcher = self.dispatcher.lock();
            dispatcher.poll().inspect_err(|_| dispatcher.withdraw_scrub())?;
            if let Some(bytes) = dispatcher.take_scrubbed_bytes() {
                break bytes;
            }
            MutexGuard::unlock_fair(dispatcher);
        };
        let damaged_shards = found() - found_before;
        self.finish_work(Scope::Safety)?;
        let mut report = ScrubReport { checked_bytes, damaged_shards, ..ScrubReport::default() };
        let lost = self.find_losses(&mut report)?;
        Ok((report, lost))
    }

    /// The files that have unreadable data in the stripes that are known to be damaged.
    pub fn find_losses(&self, report: &mut ScrubReport) -> Result<BTreeSet<Ino>> {
        scrub::find_losses(&self.shared.store, &self.shared.pacer, report)
    }

    /// Makes all work, now and later, end with [`Error::Stopping`].
    pub fn stop(&self) {
        self.shared.pacer.stop();
        self.bell.ring();
    }

    pub fn is_stopping(&self) -> bool {
        self.shared.pacer.check_going().is_err()
    }

    /// Waits for the jobs that `stop` has ended.
    pub fn join(&self) {
        self.dispatcher.lock().await_jobs();
    }

    /// How many groups have been inspected, for tests of how that grows with the pool.
    #[cfg(test)]
    pub fn inspections(&self) -> u64 {
        self.dispatcher.lock().inspections()
    }

    /// How many groups the searches for room have judged.
    #[cfg(test)]
    pub fn victims_judged(&self) -> u64 {
        self.dispatcher.lock().victims_judged()
    }

    /// The most jobs that were ever under way at once, and the most tasks in one of them.
    #[cfg(test)]
    pub fn most_at_once(&self) -> (usize, usize) {
        self.dispatcher.lock().most_at_once()
    }
}
