//! The failure rate of each disk, from the source that the config names for it.
//!
//! Sampling does no I/O of its own, and waits only for a disk's first SMART reading, briefly.
//! Only a fresh and complete reading can lower an estimate that a reading gave.

mod config;
mod estimator;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use super::durability::SECONDS_PER_DAY;
use super::trace::Trace;
use crate::disk::{is_bucket, is_same_place};
use crate::meta::schema::DriveFacts;
pub use config::RateConfig;
use config::{DiskRateConfig, Source};
use estimator::Estimator;

/// The rate of a disk that no source has spoken for.
pub const DEFAULT_AFR: f64 = 0.1;

/// What the pool knows of a disk. Times are seconds on the pool's clock.
#[derive(Clone, Debug, Default)]
pub struct DiskFacts {
    pub id: u32,
    pub path: PathBuf,
    /// From `ebbfs afr`.
    pub set_afr: Option<f64>,
    /// Without a set rate it is estimated, as `ebbfs afr POOL auto` asks.
    pub prefers_estimate: bool,
    pub added_s: u64,
    /// Damaged shards seen on it.
    pub errors: u64,
    /// When the pool lost it.
    pub failed_s: Option<u64>,
    /// Its last `measured` rate.
    pub last_estimate: Option<f64>,
    /// It was taken offline while it worked.
    pub is_set_aside: bool,
    /// The number of its filesystem, if it is a local directory in service.
    pub device: Option<u64>,
    /// As they were stored.
    pub drive: DriveFacts,
}

/// What is known of the drive beneath a disk.
#[derive(Clone, Debug, Default)]
pub struct DriveReport {
    pub facts: DriveFacts,
    /// Why the last attempt at a SMART reading failed.
    pub smart_error: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rate {
    pub afr: f64,
    /// Where it comes from, in a few words.
    pub source: String,
    pub follows_afr_command: bool,
    /// It rests on a SMART reading, and must come back as `last_estimate` after a restart.
    pub measured: bool,
}

pub struct Rates {
    /// Its paths are resolved.
    config: RateConfig,
    trace: Option<Trace>,
    fingerprint: Option<u64>,
    estimator: Estimator,
    names_checked: bool,
}

impl Rates {
    /// Relative paths in the config start at `base_dir`.
    pub fn new(config: &RateConfig, base_dir: &Path) -> Result<Self, String> {
        let config = resolve(config.clone(), base_dir)?;
        let is_traced = config.source == Source::Trace
            || config.disk.iter().any(|disk| disk.source == Some(Source::Trace));
        let trace = match &config.trace {
            _ if !is_traced => None,
            Some(path) => Some(Trace::load(path)?),
            None => {
                return Err(
                    "the source \"trace\" needs a file; add trace = \"FILE.csv\" under [rates]"
                        .into(),
                );
            }
        };
        let fingerprint =
            trace.as_ref().map(|trace| fingerprint(trace, config.speed.unwrap_or(1.0)));
        Ok(Self {
            config,
            trace,
            fingerprint,
            estimator: Estimator::default(),
            names_checked: false,
        })
    }

    /// Changes when the trace's values or its speed do, and with nothing else.
    pub fn trace_fingerprint(&self) -> Option<u64> {
        self.fingerprint
    }

    /// SMART readings bear the wall clock's time, which is this far ahead of the pool's.
    pub fn set_wall_clock_lead(&mut self, lead_s: f64) {
        self.estimator.wall_clock_lead_s = lead_s;
    }

    /// One rate for each of `disks`, in order. Times are seconds on the pool's clock.
    pub fn sample(&mut self, now_s: f64, trace_started_s: f64, disks: &[DiskFacts]) -> Vec<Rate> {
        if !std::mem::replace(&mut self.names_checked, true) {
            self.warn_of_unknown_disks(disks);
        }
        let played_s = (now_s - trace_started_s).max(0.0) * self.config.speed.unwrap_or(1.0);
        let estimates = self.estimator.sample(&self.config, now_s, disks);
        let rate = |(disk, estimate): (&DiskFacts, Option<Rate>)| {
            estimate.or_else(|| self.traced(disk, played_s / SECONDS_PER_DAY)).unwrap_or_else(
                || Rate {
                    afr: disk.set_afr.unwrap_or(DEFAULT_AFR),
                    source: if disk.set_afr.is_some() { "set" } else { "default" }.to_owned(),
                    follows_afr_command: true,
                    measured: false,
                },
            )
        };
        disks.iter().zip(estimates).map(rate).collect()
    }

    /// What the last sample has shown of the drive beneath `disk`.
    pub fn drive(&mut self, disk: &DiskFacts) -> DriveReport {
        self.estimator.drive(disk)
    }

    /// `sampled`, with an estimate in place of each rate that is set or is the default. It asks
    /// no drive for a SMART reading.
    pub fn if_estimated(&self, now_s: f64, disks: &[DiskFacts], sampled: &[Rate]) -> Vec<Rate> {
        let estimates = self.estimator.estimates(&self.config, now_s, disks);
        let rate = |((disk, rate), (afr, source)): ((&DiskFacts, &Rate), _)| match self
            .config
            .source_of(disk)
        {
            Source::Set => Rate { afr, source, ..*rate },
            _ => rate.clone(),
        };
        disks.iter().zip(sampled).zip(estimates).map(rate).collect()
    }

    fn traced(&self, disk: &DiskFacts, day: f64) -> Option<Rate> {
        let trace = self.trace.as_ref().filter(|_| self.config.source_of(disk) == Source::Trace)?;
        let name = trace_names(disk).into_iter().find(|name| trace.disks.contains_key(name));
        let afr = trace.afr(name.as_deref(), day)?;
        Some(Rate { afr, source: "trace".to_owned(), follows_afr_command: false, measured: false })
    }

    /// Not an error: a disk may leave the pool before it leaves the config.
    fn warn_of_unknown_disks(&self, disks: &[DiskFacts]) {
        for entry in &self.config.disk {
            if !disks.iter().any(|disk| entry.is_for(disk)) {
                log::warn!(
                    "[[rates.disk]] names {:?}, which is not a disk of the pool",
                    entry.path
                );
            }
        }
        let known: Vec<String> = disks.iter().flat_map(trace_names).collect();
        let mut named = self.trace.iter().flat_map(|seen| seen.disks.keys());
        if let Some(name) = named.find(|name| !known.contains(name)) {
            log::warn!("the trace names {name:?}, which is not a disk of the pool");
        }
    }
}

impl RateConfig {
    fn entry_of(&self, disk: &DiskFacts) -> Option<&DiskRateConfig> {
        self.disk.iter().find(|entry| entry.is_for(disk))
    }

    fn source_of(&self, disk: &DiskFacts) -> Source {
        match self.configured_source(disk) {
            Source::Set if disk.prefers_estimate && disk.set_afr.is_none() => Source::Estimate,
            source => source,
        }
    }

    fn configured_source(&self, disk: &DiskFacts) -> Source {
        self.entry_of(disk).and_then(|entry| entry.source).unwrap_or(self.source)
    }
}

impl DiskRateConfig {
    fn is_for(&self, disk: &DiskFacts) -> bool {
        is_same_place(&self.path, &disk.path)
    }
}

/// What a trace may call a disk, most exact first.
fn trace_names(disk: &DiskFacts) -> [String; 4] {
    let path = disk.path.to_string_lossy().into_owned();
    let last = disk.path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    [format!("{path}/"), path, last, disk.id.to_string()]
}

fn resolve(mut config: RateConfig, base_dir: &Path) -> Result<RateConfig, String> {
    for path in [&mut config.trace, &mut config.smart_dir].into_iter().flatten() {
        *path = base_dir.join(&path);
    }
    match config.smartctl.as_deref_mut() {
        Some([]) => {
            return Err(format!("smartctl is empty; write {:?}", estimator::DEFAULT_COMMAND));
        }
        // A bare name is looked up in PATH.
        Some([program, ..]) if program.contains('/') => {
            *program = base_dir.join(&program).to_string_lossy().into_owned();
        }
        _ => {}
    }
    let mut seen = Vec::new();
    for disk in &mut config.disk {
        if !is_bucket(&disk.path) {
            let path = base_dir.join(&disk.path);
            disk.path = path.canonicalize().unwrap_or(path);
        }
        if seen.contains(&disk.path) {
            return Err(format!("[[rates.disk]] names {:?} twice; keep one entry", disk.path));
        }
        seen.push(disk.path.clone());
        if disk.device.is_some() && disk.smart_file.is_some() {
            return Err(format!(
                "[[rates.disk]] gives {:?} a device and a smart_file; keep one",
                disk.path
            ));
        }
        if disk.device_type.is_some() && disk.smart_file.is_some() {
            return Err(format!(
                "[[rates.disk]] gives {:?} a device_type and a smart_file; keep one",
                disk.path
            ));
        }
        for path in [&mut disk.device, &mut disk.smart_file].into_iter().flatten() {
            *path = base_dir.join(&path);
        }
    }
    Ok(config)
}

/// FNV-1a, because the value is stored and the standard hasher may change between releases.
fn fingerprint(trace: &Trace, speed: f64) -> u64 {
    let named = trace.disks.iter().map(|(name, points)| (name.as_str(), points));
    let series = named.chain([("", &trace.common)]).flat_map(|(name, points)| {
        let numbers = points.iter().flat_map(|point| [point.day, point.afr]);
        name.bytes().chain([0]).chain(numbers.flat_map(f64::to_le_bytes))
    });
    series.chain(speed.to_le_bytes()).fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}
