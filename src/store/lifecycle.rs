//! Making, opening and closing a store.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::contents::Codec;
use super::housekeeping::Housekeeping;
use super::log::{Committer, Stream, StreamLimits, resumption};
use super::space::metadata::{self, Candidate, Demand, Request};
use super::state::Halt;
use super::stripes::ShardReader;
use super::{Domains, Geometry, Risk, State, Store};
use crate::clock::{PoolClock, Timer};
use crate::codes::{self, Code, Construction, Ladder};
use crate::crypto::{Key, Passphrase};
use crate::disk::label::{LATEST, Label, LogMap, PoolId, Versions};
use crate::disk::{Array, Backend, Completion, DiskId, Drive, Lane, Overrides};
use crate::error::{Error, Result};
use crate::gf::Gf256;
use crate::meta::schema::{
    CodeId, HadAlternatives, Layout, Member, MountPoint, Roster, SegmentId, StoredCode, Totals,
};
use crate::meta::{
    self, Changes, Journal, MetadataPlacement, Opening, OwnSegments, Recovered, Tables,
};
use crate::units::format_size;

const USUAL_SHARD_BYTES: u64 = 4 << 20;
/// Larger shards speed up no repair, and make reclaim coarser.
const LARGEST_DEFAULT_SHARD_BYTES: u64 = 64 << 20;
const SHARD_BYTES: std::ops::RangeInclusive<u64> = 16 << 10..=1 << 30;
/// The default shard size shrinks until the smallest disk holds this many.
const LEAST_SHARDS_ON_A_DISK: u64 = 64;
/// It grows for as long as the smallest disk still holds this many.
const AMPLE_SHARDS_ON_A_DISK: u64 = 1 << 15;
/// Beyond this the journal's copies would outgrow the label.
const MOST_PARITIES: usize = 32;
const FORMAT_TIMEOUT: Duration = Duration::from_secs(60);

/// A layout that has been checked.
pub struct Blueprint {
    construction: Construction,
    codes: Vec<Code>,
    shard_bytes: Option<u64>,
}

pub struct OpenOptions<'a> {
    pub pool: PoolId,
    pub backend: Arc<dyn Backend>,
    pub places: &'a [PathBuf],
    pub index_dir: &'a Path,
    pub disk_timeout: Duration,
    pub writable: bool,
    pub overrides: Overrides,
    pub compresses: bool,
    pub stream_limits: StreamLimits,
    /// Given if the pool is expected to be encrypted.
    pub passphrase: Option<&'a Passphrase>,
}

pub(super) fn check_ladder_fits(ladder: &Ladder, disks: usize) -> Result<()> {
    for rung in ladder.rungs() {
        if rung.n() > disks {
            let n = rung.n();
            return Err(Error::Refused(format!(
                "the rung {rung} needs {n} disks, and there are {disks}; leave it out or add disks"
            )));
        }
        if rung.r > MOST_PARITIES {
            return Err(Error::Refused(format!(
                "the rung {rung} has more than {MOST_PARITIES} parities"
            )));
        }
    }
    Ok(())
}

impl Blueprint {
    pub fn new(
        disks: usize,
        ladder: &Ladder,
        construction: Construction,
        shard_bytes: Option<u64>,
    ) -> Result<Self> {
        let (construction, codes) = codes::build(Gf256, construction, ladder)?;
        check_ladder_fits(ladder, disks)?;
        if let Some(bytes) = shard_bytes.filter(|bytes| !SHARD_BYTES.contains(bytes)) {
            let [given, least, most] =
                [bytes, *SHARD_BYTES.start(), *SHARD_BYTES.end()].map(format_size);
            return Err(Error::Refused(format!(
                "the shard size {given} is not between {least} and {most}"
            )));
        }
        Ok(Blueprint { construction, codes, shard_bytes })
    }

    pub fn construction(&self) -> Construction {
        self.construction
    }

    /// Labels the disks and writes the first commit, which includes `records`. If that fails, the
    /// disks are left as they were.
    pub fn format(
        &self,
        backend: Arc<dyn Backend>,
        disks: &[(PathBuf, Option<String>)],
        records: Changes,
        passphrase: Option<&Passphrase>,
    ) -> Result<(PoolId, Geometry)> {
        let array = Arc::new(Array::new(backend.new_pool_id(), backend, FORMAT_TIMEOUT));
        let result = self.write(&array, disks, records, passphrase);
        if result.is_err() {
            array.erase();
        }
        array.close();
        result.map(|geometry| (array.pool, geometry))
    }

    fn write(
        &self,
        array: &Arc<Array>,
        disks: &[(PathBuf, Option<String>)],
        mut records: Changes,
        passphrase: Option<&Passphrase>,
    ) -> Result<Geometry> {
        let (key, mut log) = (passphrase.map(|_| Arc::new(Key::generate())), LogMap::default());
        if let Some((key, passphrase)) = key.as_ref().zip(passphrase) {
            (log.least, log.key) = (Versions::to_read(2), Some(key.wrap(passphrase)));
        }
        let mut label = Label { pool: array.pool, disk: DiskId(0), domain: None, epoch: 0, log };
        let (mut roster, calendar) = (Roster::default(), PoolClock::new(None).now());
        for (path, domain) in disks {
            (label.disk, label.domain) = (DiskId(roster.next_id), domain.clone());
            array.enrol(path, label.clone())?;
            let member = Member::new(path, domain.clone(), calendar.pool_s as u64);
            roster.members.insert(label.disk, member);
            let mount_point = array.sighting(path).map(|seen| MountPoint::at(&seen.mount_point));
            records.extend([Tables::change(&roster.next_id.into(), mount_point.as_ref())]);
            roster.next_id += 1;
        }
        array.measure();
        let sizes = array.drives().into_iter().map(|drive| drive.space.estimate().total_bytes);
        // On a disk that cannot append, a shard waits in memory until it is whole.
        let most_bytes = if array.can().appends { u64::MAX } else { USUAL_SHARD_BYTES };
        let default_bytes = default_shard_bytes(sizes.min().unwrap_or(0)).min(most_bytes);
        let shard_bytes = self.shard_bytes.unwrap_or(default_bytes);
        let geometry = Geometry::fit(self.codes[0].alpha(), shard_bytes);
        let layout = Layout {
            construction: self.construction.to_string(),
            sub_blocks: geometry.sub_blocks as u64,
            rows: geometry.rows as u64,
            ladder: (0..self.codes.len() as u64).map(CodeId).collect(),
        };
        for (id, code) in layout.ladder.iter().zip(&self.codes) {
            records.extend([Tables::change(id, Some(&StoredCode::new(code)))]);
        }
        records.extend([
            Tables::change(&(), Some(&layout)),
            Tables::change(&(), Some(&roster)),
            Tables::change(&(), Some(&calendar)),
            Tables::change(&(), Some(&Totals::default())),
        ]);
        if self.codes.array_windows().any(|[one, next]| one.rung().k == next.rung().k) {
            records.extend([Tables::change(&(), Some(&HadAlternatives))]);
        }
        let copies = 1 + self.codes.iter().map(|code| code.rung().r).max().unwrap_or(0);
        Journal::create(array.clone(), &label, key, first_placement(array, copies), records)?;
        match array.drives().iter().find(|drive| !drive.is_writable()) {
            Some(drive) => {
                Err(Error::Io(format!("disk {:?} failed while it was labelled", drive.path)))
            }
            None => Ok(geometry),
        }
    }
}

/// A power of two: 4 MiB, less on tiny disks, and up to 64 MiB on drives of several terabytes.
fn default_shard_bytes(smallest_disk_bytes: u64) -> u64 {
    let largest_for = |shards: u64| (smallest_disk_bytes / shards + 1).next_power_of_two() / 2;
    let most = largest_for(LEAST_SHARDS_ON_A_DISK).max(*SHARD_BYTES.start());
    let ample = largest_for(AMPLE_SHARDS_ON_A_DISK);
    ample.clamp(USUAL_SHARD_BYTES, LARGEST_DEFAULT_SHARD_BYTES).min(most)
}

/// Where the first journal goes, before anything is known of the disks but their domains.
fn first_placement(array: &Array, copies: usize) -> MetadataPlacement {
    let drives = array.drives();
    let candidate = |drive: &Arc<Drive>| Candidate {
        id: drive.id,
        is_draining: false,
        is_slow: false,
        is_remote: drive.can.is_remote(),
        risk: Risk::Usual,
        afr: 0.0,
        room_bytes: drive.space.estimate().free_bytes,
    };
    let domains = Domains::new(drives.iter().map(|drive| (drive.id, drive.domain.as_deref())));
    let demand = || Demand { bytes: 0, present: &[] };
    let request = Request {
        copies,
        domain_tolerance: 1,
        journal: demand(),
        checkpoint: demand(),
        margin_bytes: 0,
        salt: array.pool.0 as u64,
    };
    metadata::homes(&Vec::from_iter(drives.iter().map(candidate)), &domains, &request)
}

fn check_openable(map: &LogMap, writable: bool) -> Result<()> {
    if map.journals.is_empty() {
        return Err(Error::Refused(
            "`ebbfs init` never finished on these disks; empty them and run it again".into(),
        ));
    }
    let version = map.least.writer;
    if writable && version > LATEST.writer {
        return Err(Error::Refused(format!(
            "writing this pool needs format version {version}; use a newer ebbfs, or mount with \
             `-o ro`"
        )));
    }
    Ok(())
}

/// Labels are not authenticated, so disks that claim to need no key must not pass for encrypted ones.
pub fn unlock(map: &LogMap, passphrase: Option<&Passphrase>) -> Result<Option<Arc<Key>>> {
    let problem = match (&map.key, passphrase) {
        (None, None) => return Ok(None),
        (Some(wrapped), Some(passphrase)) => {
            return Ok(Some(Arc::new(wrapped.unwrap(passphrase)?)));
        }
        (Some(_), None) => {
            "the pool is encrypted, and ebbfs.toml does not say so; put back \
                            `encrypted = true`, or run `ebbfs recover`"
        }
        (None, Some(_)) => {
            "a key was given or ebbfs.toml says `encrypted = true`, and the disks say \
                            that the pool is not encrypted; if it was, someone has replaced their labels"
        }
    };
    Err(Error::Refused(problem.into()))
}

impl Store {
    /// Returns the store, and what whoever opened it should be told.
    pub fn open(options: OpenOptions) -> Result<(Store, Vec<String>)> {
        let attempt = |opening| {
            let array = Array::new(options.pool, options.backend.clone(), options.disk_timeout);
            let array = Arc::new(array.with_overrides(options.overrides));
            Store::open_on(array.clone(), &options, opening).inspect_err(|_| array.close())
        };
        match attempt(Opening::Write) {
            Err(Error::NoSpace) => attempt(Opening::WriteWhenFull),
            opened => opened,
        }
    }

    /// `opening` holds if the pool is to be written, and can be.
    fn open_on(
        array: Arc<Array>,
        options: &OpenOptions,
        opening: Opening,
    ) -> Result<(Store, Vec<String>)> {
        let mut summary = array.open(options.places)?;
        check_openable(&summary.newest.log, options.writable)?;
        let key = unlock(&summary.newest.log, options.passphrase)?;
        let obstacle = array.obstacle(&summary, options.places).filter(|_| options.writable);
        let writable = options.writable && obstacle.is_none();
        if writable {
            summary = array.take_over(summary)?;
            check_openable(&summary.newest.log, writable)?;
        }
        let (mut warnings, map) = (std::mem::take(&mut summary.warnings), &summary.newest.log);
        let opening = if writable { opening } else { Opening::Read };
        let mut recovered =
            meta::recover(&array, &summary.newest, key.clone(), options.index_dir, opening)?;
        warnings.extend(recovered.warning.take());
        if writable {
            recovered.journal.establish(&summary, &recovered.index, &recovered.carried)?;
        }
        let store = Store::new(array, recovered, map, key, options)?;

        let members = store.peek(|state| state.catalog().members().clone());
        for drive in store.array.drives().iter().filter(|drive| !members.contains_key(&drive.id)) {
            warnings.push(format!("{:?} was removed from the pool; it is left alone", drive.path));
            store.array.detach(drive.id);
        }
        let absent = members.len() - store.array.drives().len();
        if absent >= store.peek(|state| state.catalog().rungs().journal_copies()) {
            warnings.push(format!(
                "{absent} of {} disks are absent, enough to hold a newer state than the others show",
                members.len()
            ));
        } else if absent > 0 {
            warnings.push(format!("{absent} of {} disks are absent", members.len()));
        }
        for disk in members.keys() {
            let is_behind = writable && summary.behind.contains(disk);
            store.members().welcome(&mut store.state.write(), *disk, is_behind)?;
        }
        warnings.extend(store.members().let_go_of_offline()?);
        if writable {
            if absent > 0 || !summary.behind.is_empty() {
                // A crash may have left an epoch on only some disks, absent ones among them.
                store.journal.rewrite_labels()?;
            }
            store.begin_session(map, &summary.behind)?;
        } else {
            warnings
                .extend(obstacle.iter().map(|reason| format!("the pool is read-only: {reason}")));
            let reason = obstacle.unwrap_or_else(|| "it was opened read-only".into());
            store.state.write().set_halted(Halt::ReadOnly(reason));
        }
        Ok((store, warnings))
    }

    fn new(
        array: Arc<Array>,
        recovered: Recovered,
        map: &LogMap,
        key: Option<Arc<Key>>,
        options: &OpenOptions,
    ) -> Result<Self> {
        let (journal, index) = (Arc::new(recovered.journal), Arc::new(recovered.index));
        let timer = Arc::new(Timer::new(array.is_threaded()));
        let codec =
            Codec { compresses: options.compresses, key, makes_chunks: map.is_authenticated() };
        let stream = Stream::new(timer.clone(), options.stream_limits);
        let state = State::new(&array, &journal, &index, stream, &recovered.carried, &codec)?;
        let geometry = state.catalog().geometry();
        let checkpointed_to = map.checkpoint.as_ref().map(|checkpoint| checkpoint.first_commit);
        Ok(Store {
            geometry,
            stripes: ShardReader::new(array.clone(), geometry).into(),
            committer: Committer::new(journal.clone(), index.clone(), timer.clone()),
            #[cfg(test)]
            timer,
            array,
            journal,
            index,
            state: state.into(),
            leases: Default::default(),
            housekeeping: Housekeeping::new(
                map.closed_at.is_some() && map.closed_at == checkpointed_to,
            ),
            retired: Default::default(),
            streams: Default::default(),
            codec,
            private_bytes: Default::default(),
            activity: Default::default(),
            commit_bell: Default::default(),
            tidy_bell: Default::default(),
        })
    }

    /// Commits the new range of ids and clears `Startup::resume`, before any shard is written.
    /// `last` is the state that the last mount left, and the disks in `behind` missed some of it.
    fn begin_session(&self, last: &LogMap, behind: &[DiskId]) -> Result<()> {
        let was_clean = last.closed_at.is_some();
        let left_open = self.state.write().catalog_mut().begin_session(was_clean)?;
        let first = SegmentId(self.peek(|state| state.catalog().totals().next_id));
        self.peek(State::summary);
        let may_delete_strays = !self.peek(|state| state.catalog().may_be_outdated());
        match self.commit() {
            // A crash may have left the reserve full of metadata files that no label here names. A
            // further epoch outranks any label on an absent disk that still names one.
            Err(Error::NoSpace) if may_delete_strays => {
                self.journal.rewrite_labels()?;
                self.journal.delete_stray_files(&self.array.writable_drives());
                self.array.sync_deletions();
                self.members().measure();
                self.commit()?;
            }
            committed => committed?,
        }
        match self.flush_index() {
            Err(Error::IndexFull(_)) => {}
            flushed => flushed?,
        }
        // A mount that crashed before its first commit looks like a clean stop, and leaves a journal.
        if may_delete_strays {
            self.journal.delete_stray_files(&self.array.writable_drives());
        }
        self.admission().restore_ballast();
        let last_own = self.index.own_segments(last.session);
        let own =
            OwnSegments { first, resumed: resumption::choose(self, left_open, last_own, behind)? };
        self.index.set_own_segments(self.metadata_layout().session(), &own);
        if !own.resumed.is_empty() {
            self.update(|state| own.resumed.iter().try_for_each(|id| state.log_mut().resume(*id)))?;
            let drives = self.array.writable_drives();
            let reserved = Vec::from_iter(drives.iter().map(|drive| drive.barrier(Lane::Reserve)));
            Completion::wait_for_all(reserved);
            self.members().measure();
        }
        let trims = self.state.write().log_mut().trim_abandoned()?;
        if !trims.is_empty() {
            Completion::wait_for_all(trims);
            self.members().measure();
        }
        Ok(())
    }

    /// Makes everything durable, and lets go of the disks and the index.
    pub fn close(&self) -> Result<()> {
        let result = match self.peek(|state| state.halted().cloned()) {
            Some(Halt::Closing | Halt::Closed) => return Ok(()),
            Some(Halt::ReadOnly(_)) => Ok(()),
            Some(Halt::Fault(cause)) => self.commit().and(Err(Error::Io(cause))),
            // It fails if anything was accepted that is not durable, and it writes nothing.
            None if self.array.overtaken().is_some() => self.commit(),
            None => self.end_session(),
        };
        let mut state = self.state.write();
        state.set_halted(Halt::Closed);
        state.log_mut().writer.shut();
        drop(state);
        self.array.close();
        if let Err(error) = self.index.seal() {
            log::warn!("the next mount will rebuild the index: {error}");
        }
        result
    }

    fn end_session(&self) -> Result<()> {
        // From here on nothing is added, so the open segments are exactly what the commits say.
        self.state.write().set_halted(Halt::Closing);
        self.leases.await_none();
        self.commit()?;
        self.release()?;
        let mut state = self.state.write();
        let mut deletions = state.log_mut().drop_empty_segments(true)?;
        // The record names one segment. The pool directory vouches for the others.
        let resume = state.open_segments().first().map(|(fullest, _)| *fullest);
        state.catalog_mut().end_session(resume);
        drop(state);
        self.commit()?;
        deletions.extend(self.state.write().log_mut().writer.discard_rowless());
        // The mount after a clean stop looks for no stray files, so the deletions must be durable.
        Completion::wait_for_all(deletions);
        self.array.sync_deletions();
        self.journal.close(&self.index, self.is_checkpoint_cheap())
    }
}

#[cfg(test)]
mod tests {
    use super::default_shard_bytes;

    #[test]
    fn the_default_shard_grows_with_the_disks() {
        const TB: u64 = 1_000_000_000_000;
        let sizes = [0, 16 << 20, 1 << 30, TB / 4, TB, 4 * TB, 20 * TB].map(default_shard_bytes);
        assert_eq!(sizes, [16 << 10, 256 << 10, 4 << 20, 4 << 20, 16 << 20, 64 << 20, 64 << 20]);
    }
}
