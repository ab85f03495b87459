//! The drives of one pool: found by label, watched, and taken back when they return.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use parking_lot::{Mutex, RwLock};

use super::drive::Context;
use super::label::{Label, LabelError, LogMap, PoolId};
use super::{Backend, Disk, DiskId, Drive, Lane, Space};
use crate::error::{Error, Result};
use crate::report::DiskCondition;

/// A disk that has hung this often stays out of service until the next mount.
const HANG_LIMIT: u32 = 3;

type Finding = Result<(Arc<dyn Disk>, Label), LabelError>;

/// What the labels said when the array was opened.
pub struct Survey {
    pub newest: Label,
    /// Disks whose label is not the newest, and which may lack files.
    pub behind: Vec<DiskId>,
    pub warnings: Vec<String>,
}

#[derive(Default)]
struct Search {
    places: BTreeSet<PathBuf>,
    /// At most one look is under way at each place, however long it hangs.
    looks: BTreeMap<PathBuf, Receiver<Finding>>,
    hangs: BTreeMap<DiskId, u32>,
    /// Places of disks that were mounted apart from ours, and have been reported.
    parted: BTreeSet<PathBuf>,
}

pub struct Array {
    pub pool: PoolId,
    backend: Arc<dyn Backend>,
    context: Arc<Context>,
    drives: RwLock<BTreeMap<DiskId, Arc<Drive>>>,
    search: Mutex<Search>,
    /// The newest epoch, and its map.
    newest: Mutex<(u64, LogMap)>,
    /// When the measurement that the drives hold began.
    measured_at: Mutex<Option<Instant>>,
}

impl Array {
    pub fn new(pool: PoolId, backend: Arc<dyn Backend>, timeout: Duration) -> Self {
        let context = Context { timeout, threaded: backend.threaded(), changes: AtomicU64::new(0) };
        Array {
            pool,
            backend,
            context: Arc::new(context),
            drives: RwLock::default(),
            search: Mutex::default(),
            measured_at: Mutex::default(),
            newest: Mutex::default(),
        }
    }

    /// Takes every disk of the pool that is at one of `places`.
    pub fn open(&self, places: &[PathBuf], exclusive: bool) -> Result<Survey> {
        let mut search = self.search.lock();
        search.places.extend(places.iter().cloned());
        let (mut found, mut warnings) = (Vec::new(), Vec::new());
        for (path, finding) in self.look(&mut search, self.context.timeout) {
            match finding {
                Ok((disk, label)) if label.pool == self.pool => found.push((path, disk, label)),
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
        found.sort_by_key(|(_, _, label)| std::cmp::Reverse(label.epoch));
        let newest = found.first().map(|(_, _, label)| label.clone()).ok_or_else(|| {
            let causes: String = warnings.iter().map(|cause| format!("; {cause}")).collect();
            Error::Refused(format!("none of the pool's disks is there: are they mounted?{causes}"))
        })?;
        let parted =
            found.iter().filter(|found| newest.log.has_parted_from(newest.epoch, &found.2));
        let parted = Vec::from_iter(parted.map(|(path, _, _)| format!("{path:?}")));
        if !parted.is_empty() {
            return Err(Error::Refused(format!(
                "the disks {} were mounted apart from the others, and each set may hold changes \
                 that the other lacks; take one set away and mount the other",
                parted.join(", ")
            )));
        }
        *self.newest.lock() = (newest.epoch, newest.log.clone());
        let mut behind = Vec::new();
        for (path, disk, label) in found {
            if let Some(twin) = self.get(label.disk) {
                warnings.push(format!("{path:?} is a copy of {:?}; it is left alone", twin.path));
            } else if exclusive && !disk.lock() {
                return Err(Error::Refused(format!(
                    "disk {path:?} is in use: the pool is mounted through another pool directory"
                )));
            } else {
                let is_behind = label.epoch < newest.epoch || label.log != newest.log;
                behind.extend(is_behind.then_some(label.disk));
                self.attach(path, disk, label);
            }
        }
        drop(search);
        self.measure();
        Ok(Survey { newest, behind, warnings })
    }

    /// Labels a new disk and takes it into service.
    pub fn claim(&self, path: &Path, label: Label) -> Result<()> {
        let failed = |error| Error::Io(format!("cannot label {path:?}: {error}"));
        let disk = self.backend.claim(path).map_err(failed)?;
        if let Err(error) = label.write(&*disk) {
            disk.delete(super::FileName::Label).ok();
            return Err(failed(error));
        }
        disk.lock();
        self.attach(path.to_owned(), disk, label);
        self.search.lock().places.insert(path.to_owned());
        Ok(())
    }

    fn attach(&self, path: PathBuf, disk: Arc<dyn Disk>, label: Label) {
        let drive = Drive::new(label.disk, path, label.domain, disk, self.context.clone());
        self.drives.write().insert(label.disk, drive);
        self.note_change();
    }

    pub fn detach(&self, id: DiskId) {
        self.drives.write().remove(&id);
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

    /// Differs from its last value if any drive came, went or changed.
    pub fn changes(&self) -> u64 {
        self.context.changes.load(SeqCst)
    }

    pub fn note_change(&self) {
        self.context.changes.fetch_add(1, SeqCst);
    }

    /// Checks that each drive is still there, and divides each filesystem among its drives.
    pub fn measure(&self) {
        let began = Some(Instant::now());
        let drives = self.drives().into_iter().filter(|drive| drive.is_readable());
        let probes: Vec<_> =
            drives.map(|drive| (drive.consumed_bytes.load(SeqCst), drive.probe(), drive)).collect();
        let mut devices: BTreeMap<u64, (Space, Vec<_>)> = BTreeMap::new();
        for (consumed_bytes, probe, drive) in probes {
            if let Ok(space) = probe.wait() {
                let (least, sharers) = devices.entry(space.device).or_insert((space, Vec::new()));
                least.free_bytes = least.free_bytes.min(space.free_bytes);
                sharers.push((drive, consumed_bytes));
            }
        }
        // One that was overtaken may have looked before a deletion.
        let mut measured_at = self.measured_at.lock();
        if *measured_at > began {
            return;
        }
        *measured_at = began;
        for (space, sharers) in devices.into_values() {
            let shares =
                sharers.iter().filter(|(drive, _)| drive.is_writable()).count().max(1) as u64;
            sharers.iter().for_each(|(drive, consumed)| drive.set_space(space, shares, *consumed));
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
        probes.into_iter().for_each(|probe| probe.abandon_at(deadline));
    }

    /// Takes back the absent disks that have returned and that `is_member` accepts.
    pub fn find_returned(&self, is_member: impl Fn(DiskId) -> bool) -> Vec<DiskId> {
        let mut search = self.search.lock();
        let mut returned = Vec::new();
        for (path, finding) in self.look(&mut search, Duration::from_millis(500)) {
            let Ok((disk, label)) = finding else { continue };
            let id = label.disk;
            let old = self.get(id);
            let vacant = old.as_ref().is_none_or(|old| !old.is_readable() && old.is_idle());
            if label.pool != self.pool || !is_member(id) || !vacant {
                continue;
            }
            let (epoch, log) = self.newest.lock().clone();
            if log.has_parted_from(epoch, &label) {
                if search.parted.insert(path.clone()) {
                    log::warn!("{path:?} was mounted apart from these disks; it is left alone");
                }
                continue;
            }
            if old.is_some_and(|old| old.condition() == DiskCondition::Unresponsive) {
                let hangs = search.hangs.entry(id).or_default();
                *hangs = HANG_LIMIT.min(*hangs + 1);
                if *hangs == HANG_LIMIT {
                    continue;
                }
            }
            log::info!("disk {path:?} is back");
            self.get(id).inspect(|old| old.unlock());
            disk.lock();
            self.attach(path, disk, label);
            returned.push(id);
        }
        returned
    }

    /// Reads the label at each place that has no working drive.
    fn look(&self, search: &mut Search, patience: Duration) -> Vec<(PathBuf, Finding)> {
        let drives = self.drives();
        let taken = |path| drives.iter().any(|drive| drive.path == path && drive.is_readable());
        for path in &search.places {
            if taken(path.as_path()) || search.looks.contains_key(path) {
                continue;
            }
            let (reply, look) = crossbeam_channel::bounded(1);
            let (backend, place) = (self.backend.clone(), path.clone());
            let read = move || {
                let disk = backend.open(&place).map_err(LabelError::Io);
                reply
                    .send(disk.and_then(|disk| Label::read(&*disk).map(|label| (disk, label))))
                    .ok();
            };
            if self.context.threaded {
                std::thread::Builder::new().name("disk-search".into()).spawn(read).ok();
            } else {
                read();
            }
            search.looks.insert(path.clone(), look);
        }
        let deadline = Instant::now() + patience;
        let mut findings = Vec::new();
        search.looks.retain(|path, look| match look.recv_deadline(deadline) {
            Ok(finding) => {
                findings.push((path.clone(), finding));
                false
            }
            Err(error) => error.is_timeout(),
        });
        findings
    }

    /// Writes a label to every writable drive. One that does not take it goes out of service, so
    /// afterwards each writable drive that was asked has it. Returns how many do.
    pub fn publish(&self, epoch: u64, log: &LogMap) -> Result<usize> {
        *self.newest.lock() = (epoch, log.clone());
        let mut writes = Vec::new();
        for drive in self.writable_drives() {
            let (disk, domain, log) = (drive.id, drive.domain.clone(), log.clone());
            let label = Label { pool: self.pool, disk, domain, epoch, log };
            label.to_slot().map_err(|error| Error::Io(error.to_string()))?;
            writes.push((drive.submit(Lane::Urgent, move |disk| label.write(disk)), drive));
        }
        let mut written = 0;
        for (write, drive) in writes {
            match write.wait() {
                Ok(()) => written += 1,
                Err(error) => drive.worsen(DiskCondition::Failed, &error),
            }
        }
        Ok(written)
    }

    pub fn sync_deletions(&self) {
        let sync = |drive: &Arc<Drive>| drive.submit(Lane::Write, |disk| disk.sync_deletions());
        let syncs: Vec<_> = self.drives().iter().map(sync).collect();
        syncs.into_iter().for_each(|sync| drop(sync.wait()));
    }

    /// Waits for queued work, and lets go of every disk.
    pub fn close(&self) {
        let drives = std::mem::take(&mut *self.drives.write());
        let drain = |drive: &Arc<Drive>| {
            Lane::ALL.map(|lane| drive.has_work(lane).then(|| drive.enqueue(lane, |_| Ok(()))))
        };
        let tickets: Vec<_> = drives.values().flat_map(drain).flatten().collect();
        tickets.into_iter().for_each(|ticket| drop(ticket.wait()));
        drives.values().for_each(|drive| drive.unlock());
    }
}
