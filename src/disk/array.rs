//! The drives of one pool: found by label, watched, and taken back when they return.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::drive::Context;
use super::fence::Claim;
use super::label::{Label, LabelError, LogMap, PoolId};
use super::pulse::{self, Pace};
use super::quorum::{self, Quorum, Standing, Voters};
use super::search::{Finding, Found, Search};
use super::survey::{Survey, has_parted};
use super::takeover::{self, ask_all};
use super::{
    Backend, Disk, DiskId, Drive, FileName, Kind, Lane, Priority, Space, Ticket, Trace, is_bucket,
    is_full,
};
use crate::error::{Error, Result};
use crate::lock::{Mutex, RwLock, rank};
use crate::report::{BucketTraffic, DiskCondition};

/// A drive that lags may be this many labels behind.
const TRAILING_LABELS: u64 = 8;
const RETURN_PATIENCE: Duration = Duration::from_millis(500);

/// Places of disks that another mount has written, and which have been reported.
type PartedPlaces = BTreeSet<PathBuf>;

/// What the user allows that fencing would otherwise refuse.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Overrides {
    /// No other host can be using the pool, so it may be written without a quorum.
    pub waives_quorum: bool,
    /// If the disks were mounted apart, the pool is read as this disk's side left it.
    pub side: Option<DiskId>,
    /// That side may write the disks of the others, which ends their histories.
    pub rejoins: bool,
}

pub struct Array {
    pub pool: PoolId,
    pub quorum: Quorum,
    overrides: Overrides,
    backend: Arc<dyn Backend>,
    context: Arc<Context>,
    drives: RwLock<BTreeMap<DiskId, Arc<Drive>>, rank::Drives>,
    search: Mutex<(Search, PartedPlaces), rank::DiskSearch>,
    /// What was last seen at each place.
    traces: Mutex<BTreeMap<PathBuf, Trace>, rank::Sightings>,
    /// This mount's claim, once it has taken the disks over.
    claim: OnceLock<Claim>,
    /// The newest epoch, and its map.
    newest: Mutex<(u64, LogMap)>,
    /// The disks that `open` found as a clean stop had left them.
    closed_cleanly: OnceLock<BTreeSet<DiskId>>,
    /// When the measurement that the drives hold began.
    measured_at: Mutex<Option<Instant>, rank::Measurement>,
}

impl Array {
    pub fn new(pool: PoolId, backend: Arc<dyn Backend>, timeout: Duration) -> Self {
        let (threaded, (changes, detours, usurper)) = (backend.threaded(), Default::default());
        Array {
            pool,
            quorum: Quorum::default(),
            overrides: Overrides::default(),
            context: Arc::new(Context { timeout, threaded, changes, detours, usurper }),
            drives: RwLock::default(),
            search: Mutex::new((Search::new(backend.clone()), PartedPlaces::new())),
            backend,
            traces: Mutex::default(),
            claim: OnceLock::new(),
            closed_cleanly: OnceLock::new(),
            measured_at: Mutex::default(),
            newest: Mutex::default(),
        }
    }

    pub fn with_overrides(self, overrides: Overrides) -> Self {
        Array { overrides, ..self }
    }

    /// False if all I/O runs on the calling thread, as it does in a simulation.
    pub fn is_threaded(&self) -> bool {
        self.context.threaded
    }

    /// Takes every disk of the pool that is at one of `places`, and writes nothing.
    pub fn open(&self, places: &[PathBuf]) -> Result<Survey> {
        let search = &mut self.search.lock().0;
        places.iter().for_each(|place| search.add_place(place));
        let (mut ours, mut warnings) = (Vec::new(), Vec::new());
        // A bucket that does not answer gives up by itself, and then says why.
        let patience =
            self.context.timeout * (1 + u32::from(places.iter().any(|it| is_bucket(it))));
        for Finding { path, found, .. } in self.look(search, patience) {
            match found {
                Ok(found) if found.label.pool == self.pool => ours.push((path, found)),
                Ok(_) => {
                    warnings.push(format!("{path:?} belongs to another pool; it is left alone"))
                }
                Err(LabelError::Io(error)) if error.kind() == ErrorKind::NotFound => {}
                Err(error @ LabelError::UnknownVersion(_)) => {
                    return Err(Error::Refused(format!("cannot use disk {path:?}: {error}")));
                }
                Err(error) => warnings.push(format!("cannot use disk {path:?}: {error}")),
            }
        }
        ours.sort_by_key(|(_, found)| std::cmp::Reverse(found.label.epoch));
        let labels = Vec::from_iter(ours.iter().map(|(path, found)| (&**path, &found.label)));
        let mut survey = Survey::of(&labels, self.overrides.side, warnings)?;
        survey.absent = places.len() - ours.len();
        // Two sides may each have added a disk under one number.
        let Label { epoch, log, .. } = &survey.newest;
        ours.sort_by_key(|(_, found)| has_parted(*epoch, log, &found.label));
        for (path, Found { disk, label, .. }) in ours {
            if let Some(twin) = self.get(label.disk) {
                let warning = format!("{path:?} is a copy of {:?}; it is left alone", twin.path);
                survey.warnings.push(warning);
            } else {
                survey.note(&label);
                self.attach(path, disk, label);
            }
        }
        *self.newest.lock() = (survey.newest.epoch, survey.newest.log.clone());
        let is_clean =
            |id: &DiskId| survey.newest.log.closed_at.is_some() && !survey.behind.contains(id);
        let clean = self.drives().into_iter().map(|drive| drive.id).filter(is_clean);
        self.closed_cleanly.set(clean.collect()).ok();
        self.measure();
        Ok(survey)
    }

    /// Whether `open` found the disk as a clean stop had left it, and so without leftovers.
    pub fn was_closed_cleanly(&self, id: DiskId) -> bool {
        self.closed_cleanly.get().is_some_and(|disks| disks.contains(&id))
    }

    /// Why the disks that `open` found at `places` can only be read. Claiming too few of them would
    /// gain nothing, and could stop a mount that has the others.
    pub fn obstacle(&self, survey: &Survey, places: &[PathBuf]) -> Option<String> {
        let present = self.drives.read().len();
        if survey.has_other_sides && !self.overrides.rejoins {
            let reason = "its disks were mounted apart, and this is one side; once you have copied \
                          what you need from the other, unmount both and run `ebbfs rejoin POOL`";
            Some(reason.into())
        } else if present < 2 {
            Some("only one disk is left".into())
        } else if places.iter().any(|place| is_bucket(place)) && !self.overrides.waives_quorum {
            quorum::shortfall(present, present + survey.absent)
        } else {
            None
        }
    }

    /// Locks and claims every drive, which ends the writes of any mount that the locks did not keep
    /// out. That mount may have moved on meanwhile, so the labels are read again.
    pub fn take_over(&self, before: Survey) -> Result<Survey> {
        let (drives, mut warnings) = (self.drives(), before.warnings);
        let generation = takeover::lock(&drives, &mut warnings)?;
        let generation = generation.max(quorum::generation_of(before.highest_epoch));
        let claim = self.claim.get_or_init(|| Claim::new(generation.saturating_add(1)));
        let found = takeover::claim(&drives, claim);
        self.check_not_overtaken()?;
        let labels = Vec::from_iter(found.iter().map(|(drive, label)| (&*drive.path, label)));
        let side = self.overrides.side.filter(|_| self.overrides.rejoins);
        let mut survey = Survey::of(&labels, side, warnings)?;
        labels.iter().for_each(|(_, label)| survey.note(label));
        *self.newest.lock() = (survey.newest.epoch, survey.newest.log.clone());
        takeover::seal_journal(&drives, &survey.newest.log).map(|()| survey)
    }

    /// Completes `take_over`, once the journal has shown who the members are. Fails if this mount
    /// has claimed too few of them.
    pub fn establish(&self, survey: &Survey, voters: Vec<Voters>) -> Result<()> {
        let claimed = self.drives().into_iter().filter(|it| it.is_claimed() && it.is_readable());
        let standing = Standing {
            generation: self.generation(),
            claimed: claimed.map(|drive| drive.id).collect(),
            highest_epoch: survey.highest_epoch,
            may_waive: self.overrides.waives_quorum,
        };
        self.quorum.establish(voters, standing)
    }

    /// Higher than that of every earlier mount that this one has seen a trace of. It is 0 in a
    /// mount that only reads.
    pub fn generation(&self) -> u64 {
        self.claim.get().map_or(0, |claim| claim.generation)
    }

    /// Fails if another mount has taken over, or if too few disks are left to keep one from it.
    pub fn check_can_publish(&self) -> Result<()> {
        self.check_not_overtaken()?;
        self.check_quorum(&self.writable_drives())
    }

    /// Fails unless every later mount is sure to meet one of `drives`.
    pub fn check_quorum(&self, drives: &[Arc<Drive>]) -> Result<()> {
        let claimed = drives.iter().filter(|drive| drive.is_claimed());
        self.quorum.check(&Vec::from_iter(claimed.map(|drive| drive.id)))
    }

    fn check_not_overtaken(&self) -> Result<()> {
        self.overtaken().map_or(Ok(()), |reason| Err(Error::Overtaken(reason)))
    }

    /// Why this mount may no longer write, if another has taken its disks over.
    pub fn overtaken(&self) -> Option<String> {
        self.context.usurper.get().map(|host| {
            format!(
                "another mount, on the host {host}, has taken it over; what was fsynced here is \
                 safe, so unmount this one"
            )
        })
    }

    /// Labels a new disk and takes it into service.
    pub fn enrol(&self, path: &Path, label: Label) -> Result<()> {
        let failed = |error| Error::Io(format!("cannot label {path:?}: {error}"));
        let disk = self.backend.claim(path).map_err(failed)?;
        if let Err(error) = label.write(&*disk) {
            disk.delete(FileName::Label).ok();
            return Err(failed(error));
        }
        disk.lock().unwrap_or_else(|error| log::warn!("cannot lock {path:?}: {error}"));
        self.traces.lock().extend(self.backend.trace(path).map(|trace| (path.to_owned(), trace)));
        self.attach(path.to_owned(), disk, label);
        self.search.lock().0.add_place(path);
        Ok(())
    }

    fn attach(&self, path: PathBuf, disk: Arc<dyn Disk>, label: Label) {
        let drive = Drive::new(label.disk, path, label.domain.clone(), disk, self.context.clone());
        self.get(label.disk).inspect(|old| drive.inherit_faults(old));
        drive.weigh_ballast();
        // Should it go missing, it counts as having left its files behind until a look shows otherwise.
        self.traces.lock().entry(drive.path.clone()).and_modify(|trace| trace.has_remains = true);
        if let Some(claim) = self.claim.get() {
            takeover::claim_late(&drive, claim, &label);
        }
        let old = self.drives.write().insert(label.disk, drive.clone());
        old.inspect(|old| old.hand_over_to(drive));
        self.note_change();
    }

    pub fn detach(&self, id: DiskId) {
        let drive = self.drives.write().remove(&id);
        drive.as_ref().inspect(|drive| drive.release());
        let is_shared = |path: &Path| self.drives().iter().any(|other| other.path == path);
        if let Some(bucket) = drive.filter(|drive| drive.is_bucket() && !is_shared(&drive.path)) {
            self.search.lock().0.remove_place(&bucket.path);
        }
        self.note_change();
    }

    pub fn get(&self, id: DiskId) -> Option<Arc<Drive>> {
        self.drives.read().get(&id).cloned()
    }

    pub fn writable(&self, id: DiskId) -> Option<Arc<Drive>> {
        self.get(id).filter(|drive| drive.is_writable())
    }

    pub fn readable(&self, id: DiskId) -> Option<Arc<Drive>> {
        self.get(id).filter(|drive| drive.is_readable())
    }

    pub fn drives(&self) -> Vec<Arc<Drive>> {
        self.drives.read().values().cloned().collect()
    }

    pub fn writable_drives(&self) -> Vec<Arc<Drive>> {
        self.drives.read().values().filter(|drive| drive.is_writable()).cloned().collect()
    }

    /// The free room of the median drive that can be written.
    pub fn usual_free_bytes(&self) -> u64 {
        let drives = self.writable_drives();
        let mut free = Vec::from_iter(drives.iter().map(|drive| drive.gauge.space().free_bytes));
        free.sort_unstable();
        free.get(free.len() / 2).copied().unwrap_or(0)
    }

    /// What was last seen at `path`. `None` if it gave an error, or no answer.
    pub fn trace(&self, path: &Path) -> Option<Trace> {
        self.traces.lock().get(path).cloned()
    }

    pub fn has_buckets(&self) -> bool {
        self.drives.read().values().any(|drive| drive.is_bucket())
    }

    /// What this process has asked of the bucket at `path`. `None` for a directory.
    pub fn traffic(&self, path: &Path) -> Option<BucketTraffic> {
        self.backend.traffic(path)
    }

    /// Makes the next measurement and the next search ask every bucket, as a command needs. They
    /// otherwise ask about once a minute.
    pub fn doubt_buckets(&self) {
        self.drives().iter().for_each(|drive| drive.doubt());
        self.search.lock().0.hurry();
    }

    /// Differs from its last value if any drive came, went or changed.
    pub fn changes(&self) -> u64 {
        self.context.changes.load(SeqCst)
    }

    pub fn note_change(&self) {
        self.context.changes.fetch_add(1, SeqCst);
    }

    /// Differs from its last value if work has started or stopped steering around a drive.
    pub fn detours(&self) -> u64 {
        self.context.detours.load(SeqCst)
    }

    /// Whether work should steer around `drive`, which it should from now on if a job there is late.
    pub fn is_lagging(&self, drive: &Drive) -> bool {
        if pulse::check(drive, &self.drives()) {
            log::debug!("disk {:?} is late", drive.path);
            self.context.detours.fetch_add(1, SeqCst);
        }
        !drive.pulse.is_prompt()
    }

    /// Looks for drives that hang or lag, and times those that lag.
    pub fn take_pulses(&self) {
        let drives = self.drives();
        for drive in drives.iter().filter(|drive| drive.is_readable()) {
            drive.look_for_hang();
            if !self.is_lagging(drive) {
                continue;
            }
            let (before, was_behind) = (drive.pulse.pace(), drive.pulse.is_behind());
            pulse::race(drive, &drives);
            let after = drive.pulse.pace();
            match (before, after) {
                (Pace::Suspect, Pace::Slow) => log::warn!("disk {:?} is slow", drive.path),
                (Pace::Slow, Pace::Prompt) => log::info!("disk {:?} keeps up again", drive.path),
                _ => {}
            }
            let is_news = after == Pace::Prompt || was_behind != drive.pulse.is_behind();
            self.context.detours.fetch_add(u64::from(is_news), SeqCst);
            if (before == Pace::Slow) != (after == Pace::Slow) {
                self.note_change();
            }
        }
    }

    /// Checks that each drive is still there, and divides each filesystem among its drives.
    pub fn measure(&self) {
        let began = Some(Instant::now());
        let drives = self.drives().into_iter().filter(|drive| drive.is_readable());
        let probe = |drive: Arc<Drive>| {
            // A drive that lags keeps its last figure while it is busy, and holds up nobody.
            let is_skipped = !drive.pulse.is_prompt() && drive.has_work(Lane::Urgent);
            (drive.gauge.consumed_bytes(), (!is_skipped).then(|| drive.probe()), drive)
        };
        let mut devices: BTreeMap<u64, (Space, Vec<_>)> = BTreeMap::new();
        let mut skipped = Vec::new();
        for (consumed_bytes, probe, drive) in Vec::from_iter(drives.map(probe)) {
            match probe.map(Ticket::wait) {
                Some(Ok(space)) => {
                    let (least, sharers) =
                        devices.entry(space.device).or_insert((space, Vec::new()));
                    least.free_bytes = least.free_bytes.min(space.free_bytes);
                    sharers.push((drive, consumed_bytes));
                }
                Some(Err(_)) => {}
                None => skipped.push((drive, consumed_bytes)),
            }
        }
        for (drive, consumed_bytes) in skipped {
            if let Some((_, sharers)) = devices.get_mut(&drive.gauge.space().device) {
                sharers.push((drive, consumed_bytes));
            }
        }
        // A measurement that began before the one that the drives hold may have missed a deletion.
        let mut measured_at = self.measured_at.lock();
        if *measured_at > began {
            return;
        }
        *measured_at = began;
        for (space, sharers) in devices.into_values() {
            let shares =
                sharers.iter().filter(|(drive, _)| drive.is_writable()).count().max(1) as u64;
            sharers.iter().for_each(|(drive, consumed)| drive.gauge.set(space, shares, *consumed));
        }
    }

    /// Notices the drives that are gone, without waiting for one that is slow.
    pub fn glance(&self, patience: Duration) {
        let drives = self
            .drives()
            .into_iter()
            .filter(|drive| drive.is_readable() && !drive.has_work(Lane::Urgent));
        let (probes, deadline) =
            (Vec::from_iter(drives.map(|drive| drive.probe())), Instant::now() + patience);
        probes.into_iter().for_each(|probe| drop(probe.wait_until(deadline)));
    }

    /// Takes back the absent disks that have returned and that `is_member` accepts.
    pub fn find_returned(&self, is_member: impl Fn(DiskId) -> bool) -> Vec<DiskId> {
        let (search, parted) = &mut *self.search.lock();
        let mut returned = Vec::new();
        for Finding { path, found, .. } in self.look(search, RETURN_PATIENCE) {
            let Ok(found) = found else { continue };
            let id = found.label.disk;
            let vacant = self.get(id).is_none_or(|old| !old.is_readable() && old.is_idle());
            let is_ours = found.label.pool == self.pool && is_member(id);
            if is_ours && vacant && self.may_return(&path, &found, parted) {
                log::info!("disk {path:?} is back");
                self.attach(path, found.disk, found.label);
                returned.push(id);
            }
        }
        returned
    }

    /// Locks the disk if it may return.
    fn may_return(&self, path: &Path, found: &Found, parted: &mut PartedPlaces) -> bool {
        let (epoch, log) = self.newest.lock().clone();
        let claims = self.claim.get().zip(found.claim.as_ref());
        let later = claims.filter(|(ours, theirs)| theirs.generation > ours.generation);
        // A directory may have been carried to another machine, but a bucket is where both mounts
        // expect it. The other one took the pool over while this one could not reach the store.
        if let Some((_, theirs)) = later.filter(|_| found.disk.kind() == Kind::Bucket) {
            self.context.yield_to(theirs, path);
            return false;
        }
        if has_parted(epoch, &log, &found.label) || later.is_some() {
            if parted.insert(path.to_owned()) {
                log::warn!(
                    "{path:?} was mounted apart from these disks, and is left alone; the next mount \
                     will say how to keep the files of both"
                );
            }
            return false;
        }
        if self.get(found.label.disk).is_some_and(|old| old.has_hung_too_often()) {
            return false;
        }
        // A bucket that refuses writes would only leave again.
        let bars = |error: io::Error| match found.disk.kind() {
            Kind::Directory => error.kind() == ErrorKind::WouldBlock,
            Kind::Bucket => !is_full(&error),
        };
        self.claim.get().is_none() || !found.disk.lock().is_err_and(bars)
    }

    /// Reads the label at each place that has no working drive.
    fn look(&self, search: &mut Search, patience: Duration) -> Vec<Finding> {
        let drives = self.drives();
        let is_taken =
            |path: &Path| drives.iter().any(|drive| drive.path == path && drive.is_readable());
        let findings = search.look(is_taken, Instant::now() + patience);
        let mut traces = self.traces.lock();
        for Finding { path, trace, .. } in &findings {
            traces.remove(path);
            traces.extend(trace.clone().map(|trace| (path.clone(), trace)));
        }
        findings
    }

    /// Writes a label to every writable drive, and returns those that have it. One that does not take
    /// it goes out of service. A drive that lags is not waited for if the label needs nothing from it.
    pub fn publish(&self, epoch: u64, log: &LogMap) -> Result<Vec<Arc<Drive>>> {
        *self.newest.lock() = (epoch, log.clone());
        let mut writes = Vec::new();
        for drive in self.writable_drives() {
            let (disk, domain, log) = (drive.id, drive.domain.clone(), log.clone());
            let label = Label { pool: self.pool, disk, domain, epoch, log };
            label.to_slot().map_err(|error| Error::Io(error.to_string()))?;
            writes.push(drive.enqueue(Lane::Urgent, move |drive| {
                drive.check_owner()?;
                let write =
                    |disk: &dyn Disk| drive.drawing(Priority::Metadata, || label.write(disk));
                let written = drive.run(Lane::Urgent, write);
                drive.check_owner()?;
                // A bucket whose quota is raised can come back, which a failed disk cannot.
                written.inspect_err(|error| match drive.is_bucket() && is_full(error) {
                    true => drive.worsen(DiskCondition::Missing, error),
                    false => drive.worsen(DiskCondition::Failed, error),
                })
            }));
        }
        let may_trail = |drive: &Drive| {
            !drive.pulse.is_prompt()
                && drive.queued(Lane::Urgent) <= TRAILING_LABELS
                && log.closed_at.is_none()
                && log.journals.last().is_some_and(|last| !last.disks.contains(&drive.id))
        };
        let (trailing, awaited) = writes.into_iter().partition(|write| may_trail(write.drive()));
        let takers = |writes: Vec<Ticket<()>>| {
            let taker =
                |write: Ticket<()>| Some(write.drive().clone()).filter(|_| write.wait().is_ok());
            Vec::from_iter(writes.into_iter().filter_map(taker))
        };
        let (mut written, copies) =
            (takers(awaited), log.journals.last().map_or(0, |it| it.disks.len()));
        if written.len() < copies || self.check_quorum(&written).is_err() {
            written.extend(takers(trailing));
        }
        self.check_not_overtaken().map(|()| written)
    }

    pub fn sync_deletions(&self) {
        ask_all(&self.drives(), Drive::sync_deletions);
    }

    /// Deletes all that a pool which could not be made has put on its disks.
    pub fn erase(&self) {
        // Whatever made it fail may have taken disks out of service that can still be emptied.
        self.find_returned(|_| true);
        ask_all(&self.drives(), Drive::erase);
    }

    /// Waits for the work that is queued now.
    pub fn await_queued(&self) {
        await_queued(&self.drives());
    }

    /// Waits for queued work, and lets go of every disk.
    pub fn close(&self) {
        let drives = Vec::from_iter(std::mem::take(&mut *self.drives.write()).into_values());
        await_queued(&drives);
        drives.iter().for_each(|drive| drive.release());
    }
}

fn await_queued(drives: &[Arc<Drive>]) {
    for lane in Lane::ALL {
        let busy = drives.iter().filter(|drive| drive.has_work(lane));
        Ticket::outwait(busy.map(|drive| drive.barrier(lane)).collect());
    }
}
