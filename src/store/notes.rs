//! What the pool remembers about itself: the user's orders, failure rates, its history, the scrub's
//! progress, its measured speeds and its clock. No file depends on any of it.

use super::Cost;
use crate::clock::{self, Calendar, PoolClock};
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{
    DiskRate, DriveFacts, EventRecord, HadAlternatives, LadderChoice, Record, Replications,
    SavedSettings, Scrub, Speeds, TagScrub, Traffic, TunerMode, Tuning,
};

const EVENTS_KEPT: u64 = 1000;
/// The kinds of event that count as conversions.
pub const MERGE: &str = "merge";
pub const SPLIT: &str = "split";

/// A record of which a pool has one.
pub trait Note: Record<Key = ()> + Default {}

impl Note for Tuning {}
impl Note for TunerMode {}
impl Note for LadderChoice {}
impl Note for HadAlternatives {}
impl Note for Traffic {}
impl Note for Scrub {}
impl Note for SavedSettings {}
impl Note for Replications {}
impl Note for Speeds {}
impl Note for TagScrub {}

pub struct Notes {
    tables: Tables,
    clock: PoolClock,
}

impl Notes {
    pub(super) fn new(tables: Tables) -> Result<Self> {
        Ok(Notes { clock: PoolClock::new(tables.get(&())?), tables })
    }

    pub(super) fn tables(&self) -> &Tables {
        &self.tables
    }

    pub(super) fn tables_mut(&mut self) -> &mut Tables {
        &mut self.tables
    }

    pub fn clock(&self) -> &PoolClock {
        &self.clock
    }

    /// The clock rides along with commits that are made anyway, so an idle pool writes nothing.
    pub(super) fn store_calendar(&mut self) {
        self.tables.put::<Calendar>(&(), &self.clock.now());
    }

    pub fn get<N: Note>(&self) -> Result<N> {
        Ok(self.tables.get(&())?.unwrap_or_default())
    }

    pub fn edit<N: Note>(&mut self, edit: impl FnOnce(&mut N)) -> Result<()> {
        let mut note = self.get()?;
        edit(&mut note);
        self.tables.put(&(), &note);
        Ok(())
    }

    pub fn disk_rate(&self, disk: DiskId) -> Result<DiskRate> {
        Ok(self.tables.get(&disk.0.into())?.unwrap_or_default())
    }

    /// Those of disks that have left the pool too.
    pub fn disk_rates(&self) -> Result<Vec<(DiskId, DiskRate)>> {
        let rates = self.tables.first::<DiskRate>(usize::MAX)?;
        Ok(rates.into_iter().map(|(id, rate)| (DiskId(id as u32), rate)).collect())
    }

    pub fn put_disk_rate(&mut self, disk: DiskId, rate: &DiskRate) {
        self.tables.put(&disk.0.into(), rate);
    }

    pub fn drive_facts(&self, disk: DiskId) -> Result<DriveFacts> {
        Ok(self.tables.get(&disk.0.into())?.unwrap_or_default())
    }

    /// Writes nothing unless `edit` changes them.
    pub fn edit_drive_facts(
        &mut self,
        disk: DiskId,
        edit: impl FnOnce(&mut DriveFacts),
    ) -> Result<()> {
        let old = self.drive_facts(disk)?;
        let mut new = old.clone();
        edit(&mut new);
        if new != old {
            self.tables.put(&disk.0.into(), &new);
        }
        Ok(())
    }

    /// Adds a line to the history: what was done, why, and at what cost.
    pub fn record(&mut self, kind: &str, what: String, reason: String, cost: Cost) -> Result<()> {
        let Cost { read_bytes, written_bytes, reencode_read_bytes } = cost;
        log::info!("{kind} {what:?}: {reason} (read {read_bytes} bytes, wrote {written_bytes})");
        let mut traffic = self.get::<Traffic>()?;
        if let MERGE | SPLIT = kind {
            *(if kind == MERGE { &mut traffic.merges } else { &mut traffic.splits }) += 1;
            traffic.read_bytes += read_bytes;
            traffic.written_bytes += written_bytes;
            traffic.reencode_read_bytes += reencode_read_bytes;
        }
        let (time_s, kind) = (clock::now_s(), kind.to_owned());
        let event = EventRecord {
            time_s,
            kind,
            what,
            reason,
            read_bytes,
            written_bytes,
            reencode_read_bytes,
        };
        self.tables.put(&traffic.events, &event);
        if let Some(oldest) = traffic.events.checked_sub(EVENTS_KEPT) {
            self.tables.delete::<EventRecord>(&oldest);
        }
        traffic.events += 1;
        self.tables.put(&(), &traffic);
        Ok(())
    }

    /// Counts a move that a merge needed as part of what conversions have cost.
    pub fn count_move_for_merge(&mut self, cost: Cost) -> Result<()> {
        self.edit(|traffic: &mut Traffic| {
            traffic.read_bytes += cost.read_bytes;
            traffic.written_bytes += cost.written_bytes;
        })
    }

    /// The last `limit` lines of the history with their numbers, oldest first.
    pub fn history(&self, limit: usize) -> Result<Vec<(u64, EventRecord)>> {
        let end = self.get::<Traffic>()?.events;
        self.tables.range::<EventRecord>(end.saturating_sub(limit as u64)..=end, limit)
    }
}
