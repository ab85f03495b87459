//! Making, opening and closing a store.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::state::Halt;
use super::{Geometry, Rungs, State, Store};
use crate::codes::{self, Code, Construction, Ladder};
use crate::disk::label::{FORMAT_VERSION, Label, LogMap, PoolId};
use crate::disk::{Array, Backend, DiskId};
use crate::error::{Error, Result};
use crate::gf::Gf256;
use crate::meta::schema::{CodeId, Layout, Member, Roster, Startup, StoredCode, Totals};
use crate::meta::{self, Changes, Log, Tables};
use crate::units::format_size;

const DEFAULT_SHARD_BYTES: u64 = 4 << 20;
const SHARD_BYTES: std::ops::RangeInclusive<u64> = 16 << 10..=1 << 30;
/// The default shard size shrinks until the smallest disk holds this many.
const LEAST_SHARDS_ON_A_DISK: u64 = 64;
/// Beyond this the journal's copies would outgrow the label.
const MOST_PARITIES: usize = 32;
/// A crash can lose ids that are already in file names. Each mount skips more than it can lose.
const ID_GAP: u64 = 1 << 32;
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
    ) -> Result<(PoolId, Geometry)> {
        let array = Arc::new(Array::new(backend.new_pool_id(), backend, FORMAT_TIMEOUT));
        let result = self.write(&array, disks, records);
        for drive in array.drives().iter().filter(|_| result.is_err()) {
            drive.erase().wait().ok();
        }
        array.close();
        result.map(|geometry| (array.pool, geometry))
    }

    fn write(
        &self,
        array: &Arc<Array>,
        disks: &[(PathBuf, Option<String>)],
        mut records: Changes,
    ) -> Result<Geometry> {
        let mut label = Label {
            pool: array.pool,
            disk: DiskId(0),
            domain: None,
            epoch: 0,
            log: LogMap { least_writer_version: FORMAT_VERSION, ..LogMap::default() },
        };
        let mut roster = Roster::default();
        for (path, domain) in disks {
            (label.disk, label.domain) = (DiskId(roster.next_id), domain.clone());
            array.claim(path, label.clone())?;
            roster.members.insert(label.disk, Member::new(path, domain.clone()));
            roster.next_id += 1;
        }
        array.measure();
        let smallest = array.drives().iter().map(|drive| drive.total_bytes()).min().unwrap_or(0);
        let fitted = (smallest / LEAST_SHARDS_ON_A_DISK + 1).next_power_of_two() / 2;
        let shard_bytes =
            self.shard_bytes.unwrap_or(fitted.clamp(*SHARD_BYTES.start(), DEFAULT_SHARD_BYTES));
        let geometry = Geometry::fit(&self.codes[0], shard_bytes);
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
            Tables::change(&(), Some(&Totals::default())),
        ]);
        let copies = 1 + self.codes.iter().map(|code| code.rung().r).max().unwrap_or(0);
        Log::create(array.clone(), &label, copies, records)?;
        match array.drives().iter().find(|drive| !drive.is_writable()) {
            Some(drive) => {
                Err(Error::Io(format!("disk {:?} failed while it was labelled", drive.path)))
            }
            None => Ok(geometry),
        }
    }
}

impl Store {
    /// Returns the store, and what whoever opened it should be told.
    pub fn open(options: OpenOptions) -> Result<(Store, Vec<String>)> {
        let array = Arc::new(Array::new(options.pool, options.backend, options.disk_timeout));
        let survey = array.open(options.places, options.writable)?;
        if survey.newest.log.journals.is_empty() {
            return Err(Error::Refused(
                "`ebbfs init` never finished on these disks; empty them and run it again".into(),
            ));
        }
        let version = survey.newest.log.least_writer_version;
        if options.writable && version > FORMAT_VERSION {
            return Err(Error::Refused(format!(
                "writing this pool needs format version {version}; use a newer ebbfs, or mount \
                 with `-o ro`"
            )));
        }
        let writable = options.writable && array.drives().len() > 1;
        let recovered = meta::recover(&array, &survey.newest, options.index_dir, writable)?;
        let mut warnings = survey.warnings;
        warnings.extend(recovered.warning);
        let store = Store::new(
            array,
            Arc::new(recovered.log),
            Arc::new(recovered.index),
            recovered.tables,
        )?;

        let roster = store.peek(|state| state.roster.clone());
        for drive in
            store.array.drives().iter().filter(|drive| !roster.members.contains_key(&drive.id))
        {
            warnings.push(format!("{:?} was removed from the pool; it is left alone", drive.path));
            store.array.detach(drive.id);
        }
        let absent = roster.members.len() - store.array.drives().len();
        if absent >= store.peek(|state| state.rungs.journal_copies()) {
            warnings.push(format!(
                "{absent} of {} disks are absent, enough to hold a newer state than the others show",
                roster.members.len()
            ));
        } else if absent > 0 {
            warnings.push(format!("{absent} of {} disks are absent", roster.members.len()));
        }
        if writable {
            if absent > 0 || !survey.behind.is_empty() {
                // A crash may have left an epoch on only some disks, absent ones among them.
                store.log.rewrite_labels()?;
            }
            store.begin_session(survey.newest.log.closed_at.is_some(), &survey.behind)?;
        } else {
            let reason =
                if options.writable { "only one disk is left" } else { "it was opened read-only" };
            let mut state = store.state.write();
            roster.members.keys().for_each(|disk| state.welcome(*disk, false));
            state.halted = Some(Halt::ReadOnly(reason.into()));
        }
        Ok((store, warnings))
    }

    fn new(
        array: Arc<Array>,
        log: Arc<Log>,
        index: Arc<meta::Index>,
        tables: Tables,
    ) -> Result<Self> {
        let (layout, rungs) = (tables.require::<Layout>(&())?, Rungs::load(&tables)?);
        let geometry = Geometry::new(
            rungs.code(rungs.first()),
            layout.sub_blocks as usize,
            layout.rows as usize,
        );
        let state = State {
            roster: tables.require(&())?,
            totals: tables.require(&())?,
            tables,
            geometry,
            rungs: Arc::new(rungs),
            array: array.clone(),
            log: log.clone(),
            index: index.clone(),
            writer: Default::default(),
            staging: Default::default(),
            room: Default::default(),
            risks: Default::default(),
            unaudited: Default::default(),
            touched: Default::default(),
            stripe_edits: 0,
            halted: None,
            torn: false,
        };
        state.configure_log();
        state.refresh_room();
        Ok(Store {
            geometry,
            array,
            log,
            index,
            state: state.into(),
            maintenance: Default::default(),
            committing: Default::default(),
            settling: Default::default(),
            durable_generation: Default::default(),
            deletions: Default::default(),
            suspects: Default::default(),
            plans: Default::default(),
            streams: Default::default(),
            foreground_calls: Default::default(),
            starved: Default::default(),
            futile_at_garbage: Default::default(),
            commit_bell: Default::default(),
            tidy_bell: Default::default(),
        })
    }

    /// Commits the new range of ids, and withdraws the leave to resume, before any shard is written.
    fn begin_session(&self, was_clean: bool, behind: &[DiskId]) -> Result<()> {
        let mut state = self.state.write();
        let startup = state.tables.get::<Startup>(&())?.unwrap_or_default();
        state.tables.put(&(), &Startup::default());
        state.totals.next_id += ID_GAP;
        for disk in state.roster.members.keys().copied().collect::<Vec<_>>() {
            state.welcome(disk, behind.contains(&disk));
            if !was_clean || startup.unaudited.contains(&disk) {
                state.unaudited.insert(disk);
            }
        }
        drop(state);
        self.commit()?;
        self.flush_index()?;
        // A mount that crashed before its first commit looks like a clean stop, and leaves a journal.
        for drive in self.array.writable_drives() {
            self.log.sweep(&drive).ok();
        }
        startup.resume.map_or(Ok(()), |segment| self.update(|state| state.resume(segment)))
    }

    /// Makes everything durable, and lets go of the disks and the index.
    pub fn close(&self) -> Result<()> {
        let mut maintenance = self.maintain_unpaced();
        let result = match self.peek(|state| state.halted.clone()) {
            Some(Halt::Closed) => return Ok(()),
            Some(Halt::ReadOnly(_)) => Ok(()),
            Some(Halt::Fault(cause)) => self.commit().and(Err(Error::Io(cause))),
            None => maintenance.release().and_then(|()| self.end_session()),
        };
        let mut state = self.state.write();
        state.halted = Some(Halt::Closed);
        state.writer = Default::default();
        drop(state);
        self.array.close();
        if let Err(error) = self.index.seal() {
            log::warn!("the next mount will rebuild the index: {error}");
        }
        result
    }

    fn end_session(&self) -> Result<()> {
        // From here on nothing is added, so the open segment is exactly what the commits say.
        self.state.write().halted = Some(Halt::Fault("the pool is being unmounted".into()));
        self.commit()?;
        let mut state = self.state.write();
        let unaudited = state.unaudited.iter().copied().collect();
        let startup = Startup { resume: state.writer.open_segment(), unaudited };
        state.tables.put(&(), &startup);
        drop(state);
        self.commit()?;
        // What a clean stop leaves is never swept, so its deletions must be durable first.
        self.array.sync_deletions();
        self.log.close(&self.index)
    }
}
