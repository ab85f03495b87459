//! The `estimate` source: keeps each disk's SMART readings coming, and holds its rate up while
//! they do not. A disk with another source is read too, so that its failing is still reported.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::config::{RateConfig, Source};
use super::{DEFAULT_AFR, DiskFacts, DriveReport, Rate};
use crate::meta::schema::{DriveFacts, Identity};
use crate::risk::durability::{SECONDS_PER_DAY, SECONDS_PER_YEAR};
use crate::risk::estimate::{Experience, Service};
use crate::risk::smart::probe::{Device, Origin, Probe};
use crate::risk::smart::{Reading, sysfs};

pub const DEFAULT_COMMAND: [&str; 4] = ["smartctl", "--json", "--all", "--nocheck=standby"];
const COMMAND_INTERVAL_S: f64 = 3600.0;
const FILE_INTERVAL_S: f64 = 5.0;
const MAX_AGE_S: f64 = 2.0 * SECONDS_PER_DAY;
/// How long a sample waits for first readings, all disks together.
const FIRST_READING_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Estimator {
    pub wall_clock_lead_s: f64,
    probes: HashMap<u32, Probe>,
    /// Each disk's last measured rate in this run.
    floors: HashMap<u32, f64>,
    /// What the kernel says of the drive of each disk in service, and that disk's `device`.
    identities: HashMap<u32, (u64, Identity)>,
}

impl Estimator {
    /// `None` for the disks that have another source.
    pub fn sample(
        &mut self,
        config: &RateConfig,
        now_s: f64,
        disks: &[DiskFacts],
    ) -> Vec<Option<Rate>> {
        let wall_s = now_s + self.wall_clock_lead_s;
        self.refresh(config, wall_s, disks);
        let estimates = self.estimates(config, now_s, disks);
        let rate = |(disk, estimate): (&DiskFacts, _)| {
            (config.source_of(disk) == Source::Estimate)
                .then(|| self.held_up(config, wall_s, disk, estimate))
        };
        disks.iter().zip(estimates).map(rate).collect()
    }

    /// Each disk's rate and the reason for it, from its age and the readings that are at hand.
    pub fn estimates(
        &self,
        config: &RateConfig,
        now_s: f64,
        disks: &[DiskFacts],
    ) -> Vec<(f64, String)> {
        let services: Vec<Service> =
            disks.iter().map(|disk| self.service(config, now_s, disk)).collect();
        let experience = Experience::of(&services);
        let estimate = |(disk, service): (&DiskFacts, &Service)| {
            let sign = self.reading(disk).and_then(|reading| reading.worst.as_ref());
            experience.estimate(service.age_years, sign, disk.errors)
        };
        disks.iter().zip(&services).map(estimate).collect()
    }

    pub fn drive(&mut self, disk: &DiskFacts) -> DriveReport {
        let known = self.identities.remove(&disk.id).filter(|it| Some(it.0) == disk.device);
        let Some(device) = disk.device else {
            return DriveReport { facts: disk.drive.clone(), smart_error: None };
        };
        let (_, seen) = known.unwrap_or_else(|| (device, sysfs::identify(device, &disk.path)));
        self.identities.insert(disk.id, (device, seen.clone()));
        let DriveFacts { identity: stored, failing, accepted } = disk.drive.clone();
        let (probe, reading) = (self.probes.get(&disk.id), self.reading(disk));
        // smartctl sees through USB bridges and RAID controllers, and the kernel does not.
        let identity = match reading.map(|reading| &reading.identity) {
            Some(read) if read.serial.is_some() => {
                Identity { device: read.device.clone().or(seen.device), ..read.clone() }
            }
            None if probe.is_some() && stored.serial.is_some() => {
                Identity { device: seen.device.or(stored.device), ..stored }
            }
            _ => seen,
        };
        let failing = match reading {
            Some(Reading { worst: Some(sign), .. }) => {
                sign.calls_for_replacement(accepted.as_deref()).then(|| sign.what.clone())
            }
            Some(Reading { has_counters: true, .. }) => None,
            _ => failing,
        };
        let smart_error = probe.and_then(|probe| probe.latest.clone()?.err());
        DriveReport { facts: DriveFacts { identity, failing, accepted }, smart_error }
    }

    fn refresh(&mut self, config: &RateConfig, now_s: f64, disks: &[DiskFacts]) {
        let mut previous = std::mem::take(&mut self.probes);
        let mut first_fetches = Vec::new();
        for disk in disks {
            let Some(origin) = origin(config, disk, disks) else {
                continue;
            };
            let default_s = if matches!(origin, Origin::File(_)) {
                FILE_INTERVAL_S
            } else {
                COMMAND_INTERVAL_S
            };
            let interval_s =
                config.smart_interval.map_or(default_s, |interval| interval.as_secs_f64());
            let kept = previous.remove(&disk.id).filter(|probe| probe.origin == origin);
            let mut probe = kept.unwrap_or_else(|| Probe::new(origin));
            // A lost disk's directory may by now be on some other drive.
            if disk.failed_s.is_none()
                && !disk.is_set_aside
                && probe.start_if_due(now_s, interval_s)
            {
                first_fetches.push(disk.id);
            }
            self.probes.insert(disk.id, probe);
        }
        let now = Instant::now();
        for (id, probe) in &mut self.probes {
            probe.collect(if first_fetches.contains(id) { now + FIRST_READING_WAIT } else { now });
        }
    }

    fn reading(&self, disk: &DiskFacts) -> Option<&Reading> {
        self.probes.get(&disk.id)?.latest.as_ref()?.as_ref().ok()
    }

    fn service(&self, config: &RateConfig, now_s: f64, disk: &DiskFacts) -> Service {
        let years = |from_s: f64, to_s: f64| (to_s - from_s).max(0.0) / SECONDS_PER_YEAR;
        let failed_s = disk.failed_s.map(|seconds| seconds as f64);
        let served_years = years(disk.added_s as f64, failed_s.unwrap_or(now_s));
        let joined_age = config.entry_of(disk).and_then(|entry| entry.age).or(config.age);
        let joined_years = years(0.0, joined_age.unwrap_or_default().as_secs_f64());
        let power_on_hours = self.reading(disk).and_then(|reading| reading.power_on_hours);
        let powered_years = years(0.0, power_on_hours.unwrap_or(0) as f64 * 3600.0);
        Service {
            // Power-on counters wrap and can be reset, so they only ever add to the known age.
            age_years: powered_years.max(joined_years + served_years),
            served_years,
            failed_years_ago: failed_s.map(|failed_s| years(failed_s, now_s)),
        }
    }

    /// The estimate, raised to the last measured one unless a good reading backs it.
    fn held_up(
        &mut self,
        config: &RateConfig,
        now_s: f64,
        disk: &DiskFacts,
        estimate: (f64, String),
    ) -> Rate {
        let max_age_s = config.smart_max_age.map_or(MAX_AGE_S, |age| age.as_secs_f64());
        let expects_reading = self.probes.contains_key(&disk.id) || config.smart_dir.is_some();
        let reading = self.reading(disk);
        let doubt = match reading {
            None => Some("no SMART reading"),
            Some(reading) if (now_s - reading.taken_s).abs() > max_age_s => {
                Some("SMART reading is old")
            }
            Some(reading) if !reading.has_counters => Some("SMART reading is partial"),
            Some(_) => None,
        };
        let measured = reading.is_some();
        let floor = (self.floors.get(&disk.id).copied())
            .or(disk.last_estimate)
            .or(expects_reading.then_some(DEFAULT_AFR));
        let (afr, source) = match (doubt, floor) {
            (Some(doubt), Some(floor)) if floor > estimate.0 => (floor, doubt.to_owned()),
            _ => estimate,
        };
        if measured {
            self.floors.insert(disk.id, afr);
        }
        let follows_afr_command = config.configured_source(disk) == Source::Set;
        Rate { afr, source, follows_afr_command, measured }
    }
}

/// Where a disk's readings come from: its own entry first, then the directory, then the command.
fn origin(config: &RateConfig, disk: &DiskFacts, disks: &[DiskFacts]) -> Option<Origin> {
    let entry = config.entry_of(disk);
    let device_type = entry.and_then(|entry| entry.device_type.as_ref());
    let command = |device| {
        let default = || DEFAULT_COMMAND.map(str::to_owned).to_vec();
        let mut words = config.smartctl.clone().unwrap_or_else(default);
        if let Some(device_type) = device_type {
            // smartctl refuses two types, but `-d auto` makes it forget those that came before.
            if words.iter().any(|word| word.starts_with("-d") || word.starts_with("--dev")) {
                words.extend(["-d", "auto"].map(str::to_owned));
            }
            words.extend(["-d".to_owned(), device_type.clone()]);
        }
        let mut words = words.into_iter();
        Some(Origin::Command { program: words.next()?.into(), arguments: words.collect(), device })
    };
    if let Some(file) = entry.and_then(|entry| entry.smart_file.clone()) {
        Some(Origin::File(file))
    } else if let Some(device) = entry.and_then(|entry| entry.device.clone()) {
        command(Device::Named(device))
    } else if device_type.is_some() {
        command(Device::Under(disk.path.clone()))
    } else if let Some(directory) = &config.smart_dir {
        file_in(directory, disk, disks).map(Origin::File)
    } else {
        config.smartctl.as_ref().and_then(|_| command(Device::Under(disk.path.clone())))
    }
}

/// `None` when another disk has the same name: its reading could pass for this one's.
fn file_in(directory: &Path, disk: &DiskFacts, disks: &[DiskFacts]) -> Option<PathBuf> {
    let name = disk.path.file_name()?;
    let is_shared =
        disks.iter().any(|other| other.path.file_name() == Some(name) && other.path != disk.path);
    (!is_shared).then(|| directory.join(name).with_added_extension("json"))
}
