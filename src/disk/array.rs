//! The drives of one pool: found by label, watched, and taken back when they return.

mod monitor;
mod ownership;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::drive::Context;
use super::fence::Claim;
use super::label::{Label, LabelError, LogMap, PoolId};
use super::label_summary::{LabelSummary, has_parted};
use super::quorum::Quorum;
use super::search::{LabelledDisk, Search, SearchResult};
use super::takeover::{self, ask_all};
use super::{
    Backend, Capabilities, Completion, Disk, DiskId, Drive, FileName, Lane, Sighting, is_bucket,
    is_full,
};
use crate::error::{Error, Result};
use crate::lock::{Mutex, RwLock, rank};
use crate::report::BucketTraffic;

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
    sightings: Mutex<BTreeMap<PathBuf, Sighting>, rank::Sightings>,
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
            sightings: Mutex::default(),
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
    pub fn open(&self, places: &[PathBuf]) -> Result<LabelSummary> {
        let search = &mut self.search.lock().0;
        places.iter().for_each(|place| search.add_place(place));
        let (mut ours, mut warnings) = (Vec::new(), Vec::new());
        // A bucket that does not answer gives up by itself, and then says why.
        let patience =
            self.context.timeout * (1 + u32::from(places.iter().any(|it| is_bucket(it))));
        for SearchResult { path, found, .. } in self.look(search, patience, |_| false) {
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
        let mut summary = LabelSummary::of(&labels, self.overrides.side, warnings)?;
        summary.absent = places.len() - ours.len();
        // Two sides may each have added a disk under one number.
        let Label { epoch, log, .. } = &summary.newest;
        ours.sort_by_key(|(_, found)| has_parted(*epoch, log, &found.label));
        for (path, LabelledDisk { disk, label, .. }) in ours {
            if let Some(twin) = self.get(label.disk) {
                let warning = format!("{path:?} is a copy of {:?}; it is left alone", twin.path);
                summary.warnings.push(warning);
            } else {
                summary.note(&label);
                self.attach(path, disk, label);
            }
        }
        *self.newest.lock() = (summary.newest.epoch, summary.newest.log.clone());
        let is_clean =
            |id: &DiskId| summary.newest.log.closed_at.is_some() && !summary.behind.contains(id);
        let clean = self.drives().into_iter().map(|drive| drive.id).filter(is_clean);
        self.closed_cleanly.set(clean.collect()).ok();
        self.measure();
        Ok(summary)
    }

    /// Whether `open` found the disk as a clean stop had left it, and so without leftovers.
    pub fn was_closed_cleanly(&self, id: DiskId) -> bool {
        self.closed_cleanly.get().is_some_and(|disks| disks.contains(&id))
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
        self.sightings
            .lock()
            .extend(self.backend.sighting(path).map(|sighting| (path.to_owned(), sighting)));
        self.attach(path.to_owned(), disk, label);
        self.search.lock().0.add_place(path);
        Ok(())
    }

    fn attach(&self, path: PathBuf, disk: Arc<dyn Disk>, label: Label) {
        let drive = Drive::new(label.disk, path, label.domain.clone(), disk, self.context.clone());
        self.get(label.disk).inspect(|old| drive.inherit_faults(old));
        drive.read_ballast_sizes();
        // Should it go missing, it counts as having left its files behind until a look shows otherwise.
        self.sightings
            .lock()
            .entry(drive.path.clone())
            .and_modify(|sighting| sighting.has_remains = true);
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
        // Looking at a remote place costs requests.
        if let Some(remote) = drive.filter(|drive| drive.can.is_remote() && !is_shared(&drive.path))
        {
            self.search.lock().0.remove_place(&remote.path);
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

    /// What was last seen at `path`. `None` if it gave an error, or no answer.
    pub fn sighting(&self, path: &Path) -> Option<Sighting> {
        self.sightings.lock().get(path).cloned()
    }

    /// What every drive can do.
    pub fn can(&self) -> Capabilities {
        let drives = self.drives.read();
        drives.values().map(|drive| drive.can).fold(Capabilities::DIRECTORY, Capabilities::common)
    }

    /// What this process has asked of the bucket at `path`. `None` for a directory.
    pub fn traffic(&self, path: &Path) -> Option<BucketTraffic> {
        self.backend.traffic(path)
    }

    /// Makes the next measurement and the next search ask every remote disk, as a command needs. They
    /// otherwise ask about once a minute.
    pub fn expire_probes(&self) {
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

    /// Closes all that is open on a disk. It stays out of service until `find_returned` accepts it.
    pub fn let_go(&self, id: DiskId) {
        // A search that is under way may be about to take it back.
        let _search = self.search.lock();
        self.get(id).inspect(|drive| drive.let_go());
    }

    /// Takes back the absent disks that have returned and that `is_wanted` accepts. It opens nothing
    /// at the places for which `is_left_alone` holds.
    pub fn find_returned(
        &self,
        is_wanted: impl Fn(DiskId) -> bool,
        is_left_alone: impl Fn(&Path) -> bool,
    ) -> Vec<DiskId> {
        let (search, parted) = &mut *self.search.lock();
        let mut returned = Vec::new();
        for SearchResult { path, found, .. } in self.look(search, RETURN_PATIENCE, is_left_alone) {
            let Ok(found) = found else { continue };
            let id = found.label.disk;
            let vacant = self.get(id).is_none_or(|old| !old.is_readable() && old.is_idle());
            let is_ours = found.label.pool == self.pool && is_wanted(id);
            if is_ours && vacant && self.may_return(&path, &found, parted) {
                log::info!("disk {path:?} is back");
                self.attach(path, found.disk, found.label);
                returned.push(id);
            }
        }
        returned
    }

    /// Locks the disk if it may return.
    fn may_return(&self, path: &Path, found: &LabelledDisk, parted: &mut PartedPlaces) -> bool {
        let (epoch, log) = self.newest.lock().clone();
        let claims = self.claim.get().zip(found.claim.as_ref());
        let later = claims.filter(|(ours, theirs)| theirs.generation > ours.generation);
        // A directory may have been carried to another machine, but a bucket is where both mounts
        // expect it. The other one took the pool over while this one could not reach the store.
        if let Some((_, theirs)) = later.filter(|_| !found.disk.capabilities().locks) {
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
        let bars = |error: io::Error| match found.disk.capabilities().locks {
            true => error.kind() == ErrorKind::WouldBlock,
            false => !is_full(&error),
        };
        self.claim.get().is_none() || !found.disk.lock().is_err_and(bars)
    }

    /// Reads the label at each place that has no working drive.
    fn look(
        &self,
        search: &mut Search,
        patience: Duration,
        skips: impl Fn(&Path) -> bool,
    ) -> Vec<SearchResult> {
        let drives = self.drives();
        let is_taken = |path: &Path| {
            drives.iter().any(|drive| drive.path == path && drive.is_readable()) || skips(path)
        };
        let findings = search.look(is_taken, Instant::now() + patience);
        let mut sightings = self.sightings.lock();
        for SearchResult { path, sighting, .. } in &findings {
            sightings.remove(path);
            sightings.extend(sighting.clone().map(|sighting| (path.clone(), sighting)));
        }
        findings
    }

    pub fn sync_deletions(&self) {
        ask_all(&self.drives(), Drive::sync_deletions);
    }

    /// Deletes all that a pool which could not be made has put on its disks.
    pub fn erase(&self) {
        // Whatever made it fail may have taken disks out of service that can still be emptied.
        self.find_returned(|_| true, |_| false);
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
        Completion::wait_for_all(busy.map(|drive| drive.barrier(lane)).collect());
    }
}
