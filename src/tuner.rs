//! Keeps every group on the rung that its disks call for, and does all other background work.
//!
//! The model and the policy are pure. [`Tuner`] feeds them a pool's rates, and carries out what
//! they decide. Lock order: scrubbing, agenda, rates, then the store's locks.

mod agenda;
pub mod durability;
mod estimate;
pub mod forecast;
mod history;
mod layout;
mod outlook;
mod pace;
pub mod policy;
pub mod rates;
mod regroup;
mod scheduler;
mod scrub;
mod smart;
mod tasks;
pub mod trace;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub use outlook::Outlook;
pub use scheduler::Scope;
#[cfg(feature = "internals")]
pub use scheduler::TASKS_READ_AHEAD;

use crate::bell::Bell;
use crate::error::{Error, Result};
use crate::report::Progress;
use crate::store::Store;
use rates::{RateConfig, Rates};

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
            scrub_interval: Some(Duration::from_secs(30 * 86_400)),
            disk_timeout: Duration::from_secs(30),
        }
    }
}

pub struct Tuner {
    store: Arc<Store>,
    settings: Settings,
    /// Held by whoever is scrubbing.
    scrubbing: Mutex<()>,
    /// Held by whoever is doing any other work.
    agenda: Mutex<agenda::Agenda>,
    rates: Mutex<Rates>,
    outlook: RwLock<Arc<Outlook>>,
    progress: Mutex<Option<Progress>>,
    pacer: pace::Pacer,
    /// The disks' count of changes when the groups were last surveyed.
    surveyed_changes: AtomicU64,
    /// Commands that are waiting to do the work themselves.
    waiters: AtomicUsize,
    stopping: AtomicBool,
    /// Rings when there may be new work.
    pub bell: Bell,
}

/// Reads the rates' configuration, so that an error in it comes before the disks are touched.
pub fn load_rates(settings: &Settings) -> Result<Rates> {
    Rates::new(&settings.rates, &settings.base_dir).map_err(Error::Refused)
}

impl Tuner {
    pub fn new(store: Arc<Store>, settings: Settings, mut rates: Rates) -> Result<Self> {
        let outlook = Outlook::sample(&store, &settings, &mut rates)?;
        Ok(Tuner {
            store,
            settings,
            scrubbing: Mutex::default(),
            agenda: Mutex::default(),
            rates: Mutex::new(rates),
            outlook: RwLock::new(Arc::new(outlook)),
            progress: Mutex::default(),
            pacer: pace::Pacer::default(),
            surveyed_changes: AtomicU64::new(0),
            waiters: AtomicUsize::new(0),
            stopping: AtomicBool::new(false),
            bell: Bell::default(),
        })
    }

    pub fn outlook(&self) -> Arc<Outlook> {
        self.outlook.read().clone()
    }

    /// The work under way.
    pub fn progress(&self) -> Option<Progress> {
        self.progress.lock().clone()
    }

    /// Takes in the present rates, ladder and orders.
    pub fn refresh(&self) -> Result<()> {
        let mut rates = self.rates.lock();
        let new = Outlook::sample(&self.store, &self.settings, &mut rates)?;
        if new.differs_from(&self.outlook()) {
            self.bell.ring();
        }
        *self.outlook.write() = Arc::new(new);
        Ok(())
    }

    /// Makes all work, now and later, end with [`Error::Stopping`].
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
        self.bell.ring();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    fn check_going(&self) -> Result<()> {
        if self.is_stopping() { Err(Error::Stopping) } else { Ok(()) }
    }
}
