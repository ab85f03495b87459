//! The cached summary of the disks. It takes their snapshot, hands that to `room`, `mix` and `placement`,
//! and tells the journal and the drives where the metadata belongs and how much ballast to hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::limits::Limits;
use super::mix::{Capacities, Mix, Widths};
use super::needs::{MetadataNeeds, MetadataRoles};
use super::placement::metadata::{self, Candidate, Demand, Request};
use super::placement::{Domains, Picker, Risk, ShardDisk};
use super::room::{DiskRoom, NAME_MARGIN, Room, Shape, stripes_that_fit};
use crate::disk::{Array, BallastSize, DiskId, Drive};
use crate::encoding::mix;
use crate::lock::{Mutex, rank};
use crate::meta::{Index, Journal, MetadataPlacement, Role};
use crate::store::Catalog;

/// About what the records of one call add to a checkpoint, names and values aside.
const RECORD_BYTES: u64 = 160;
/// A disk's reserve is backed by real files gradually: one shard of ballast for every 32 shards that
/// it stores. That keeps an empty pool from taking room.
const SHARDS_PER_BALLAST_SHARD: u64 = 32;

/// Stripes that strand room are split once less than this part of what the pool holds still fits.
const SHORT_PART: u64 = 8;

/// What the tuner tells placement.
#[derive(Default, PartialEq)]
pub struct Guidance {
    /// Each disk's risk and annual failure rate.
    pub rates: BTreeMap<DiskId, (Risk, f64)>,
    /// How many named domains must be able to fail.
    pub domain_tolerance: u32,
    /// The highest level of the ladder that the rates and the domains allow.
    pub top_level: usize,
    /// The user has asked for that level, whatever room it strands.
    pub is_pinned: bool,
    pub is_paused: bool,
}

/// What the rest of the state adds to the metadata's size.
#[derive(Clone, Copy)]
pub struct Pending {
    /// The memory taken by records that the index lacks.
    pub recent_bytes: u64,
    pub abandoned_tail_bytes: u64,
}

pub struct Summary {
    /// The array's counts of changes and of detours.
    array_changes: (u64, u64),
    /// The summary holds until the records grow past this.
    record_limit_bytes: u64,
    /// The disks that take shards.
    sites: Vec<ShardDisk>,
    pub domains: Arc<Domains>,
    pub shape: Shape,
    pub room: Room,
    /// How many shards each of those disks can hold, with those that it has.
    pub capacities: Capacities,
    pub mix: Mix,
    pub widths: Widths,
    /// The tuner is free to bring the stripes to that mix, and nothing waits for repair.
    pub expects_merges: bool,
    pub limits: Limits,
    /// The metadata's disks have room for it to grow, by their own account.
    pub takes_edits: bool,
    /// They hold that room as ballast.
    pub has_ballast: bool,
    /// The room kept for metadata is a noticeable part of what is left.
    pub is_metadata_weighty: bool,
    /// The room that one more copy of the journal and of the checkpoint would need.
    pub metadata_copy_bytes: u64,
}

impl Summary {
    pub fn disks(&self) -> usize {
        self.sites.len()
    }

    /// How many shards each disk but `disk` can hold.
    pub fn capacities_without(&self, disk: DiskId) -> Capacities {
        Capacities::new(self.sites.iter().filter(|site| site.id != disk).map(ShardDisk::capacity))
    }

    /// How many more segments fit on the first rung, if the metadata grows as expected.
    pub fn foreseen_segments(&self) -> u64 {
        let spare = Vec::from_iter(self.sites.iter().map(|site| site.capacity() - site.shards));
        stripes_that_fit(&spare, self.shape.first.n().min(spare.len()))
    }

    /// Whether the disk takes shards, and has no room for another.
    pub fn is_full(&self, disk: DiskId) -> bool {
        self.sites.iter().any(|site| site.id == disk && site.spare.kept == 0)
    }

    pub fn takes_names(&self) -> bool {
        self.takes_edits && self.room.has_reserve
    }
}

pub struct Accounts {
    array: Arc<Array>,
    journal: Arc<Journal>,
    index: Arc<Index>,
    guidance: Guidance,
    cache: Mutex<Cache, rank::Accounts>,
}

#[derive(Default)]
struct Cache {
    /// What a checkpoint would take, with the records that are not committed yet.
    record_bytes: u64,
    /// The ballast that the journal's disks are to hold for the rows of a stream.
    stream_bytes: u64,
    /// The part of the mix's room that merges turned out not to reach, and the array's count of
    /// changes at that time.
    unreachable: Option<(u64, u64)>,
    summary: Option<Arc<Summary>>,
}

impl Accounts {
    pub fn new(array: Arc<Array>, journal: Arc<Journal>, index: Arc<Index>) -> Self {
        let (guidance, cache) = Default::default();
        Accounts { array, journal, index, guidance, cache }
    }

    pub fn guide(&mut self, guidance: Guidance) {
        if guidance != self.guidance {
            self.guidance = guidance;
            let cache = &mut *self.cache.lock();
            (cache.summary, cache.unreachable) = (None, None);
        }
    }

    /// Records that the pool is full although the mix has room for `bytes` more.
    pub fn note_unreachable(&self, bytes: u64) {
        self.cache.lock().unreachable = Some((bytes, self.array.changes()));
    }

    pub fn unreachable_bytes(&self) -> u64 {
        let unreachable = self.cache.lock().unreachable;
        unreachable.filter(|(_, changes)| *changes == self.array.changes()).map_or(0, |it| it.0)
    }

    pub fn invalidate(&self) {
        self.cache.lock().summary = None;
    }

    /// Asks for ballast that covers `bytes` of rows in flight. False if as much was asked for already.
    pub fn cover_stream(&self, bytes: u64) -> bool {
        let cache = &mut *self.cache.lock();
        let is_more = bytes > cache.stream_bytes;
        if is_more {
            (cache.stream_bytes, cache.summary) = (bytes, None);
        }
        is_more
    }

    pub fn end_stream(&self) {
        let cache = &mut *self.cache.lock();
        if std::mem::take(&mut cache.stream_bytes) > 0 {
            cache.summary = None;
        }
    }

    /// Counts the records of a call, which hold `bytes` of names and values.
    pub fn note_records(&self, bytes: usize) {
        self.cache.lock().record_bytes += RECORD_BYTES + bytes as u64;
    }

    /// The last summary, unless the disks have changed or the records have grown since.
    pub fn summary(&self) -> Option<Arc<Summary>> {
        let cache = self.cache.lock();
        cache.summary.clone().filter(|summary| {
            summary.array_changes == (self.array.changes(), self.array.detours())
                && cache.record_bytes <= summary.record_limit_bytes
        })
    }

    /// Sums up the disks anew. It also tells the journal where the metadata belongs, and the drives
    /// how much ballast to hold.
    pub fn refresh(&self, catalog: &Catalog, pending: Pending) -> Arc<Summary> {
        let (cache, indexed_bytes) = (&mut *self.cache.lock(), self.index.bytes());
        cache.record_bytes =
            cache.record_bytes.clamp(indexed_bytes, indexed_bytes + pending.recent_bytes);
        let summary = self.summarise(catalog, cache.record_bytes, cache.stream_bytes, pending);
        cache.summary.insert(Arc::new(summary)).clone()
    }

    pub fn picker(&self, catalog: &Catalog, summary: &Summary) -> Picker {
        let mut sites = summary.sites.clone();
        sites.iter_mut().for_each(|site| site.drafts = catalog.drafts_on(site.id));
        let required =
            summary.domains.required(self.guidance.domain_tolerance, summary.shape.first);
        let salt = mix(catalog.totals().next_id);
        Picker::new(sites, summary.domains.clone(), required, summary.widths, salt)
    }

    fn summarise(
        &self,
        catalog: &Catalog,
        record_bytes: u64,
        stream_bytes: u64,
        pending: Pending,
    ) -> Summary {
        let array_changes = (self.array.changes(), self.array.detours());
        let layout = &self.journal.layout;
        let (row_bytes, shape) = (catalog.new_row_bytes(), shape(catalog));
        let mut drives = self.array.writable_drives();
        drives.retain(|drive| catalog.members().contains_key(&drive.id));
        for drive in drives.iter().filter(|drive| !drive.can.allocates) {
            let shards = catalog.shards_on(drive.id) + catalog.drafts_on(drive.id);
            let ballast_bytes = drive.ballast.metadata_bytes() + drive.ballast.shard_bytes();
            let bytes = shards * shape.shard_bytes + layout.bytes_on(drive.id) + ballast_bytes;
            drive.space.set_recorded(bytes);
        }

        let mut limits = Limits::for_disks_of(
            layout.smallest_disk_bytes(),
            self.array.usual_free_bytes(),
            row_bytes,
        );
        let all_reserve = drives.iter().all(|drive| drive.reserves());
        let data_bytes = row_bytes + if all_reserve { 0 } else { limits.unpromised_bytes };
        let step_bytes = (shape.shard_bytes / NAME_MARGIN).min(limits.dirty_bytes / 2).max(4096);
        let record_limit_bytes = record_bytes + step_bytes;
        let checkpoint_bytes = record_limit_bytes + pending.abandoned_tail_bytes;
        let last_checkpoint_bytes =
            layout.bytes(Role::Checkpoint).max(checkpoint_bytes + row_bytes);
        let needs = MetadataNeeds {
            commit_bytes: limits.dirty_bytes
                + data_bytes
                + limits.update_bytes().max(limits.dirty_bytes + data_bytes),
            checkpoint_bytes,
            last_checkpoint_bytes,
            journal_bytes: 2 * layout.journal_limit_bytes(last_checkpoint_bytes),
        };

        let members = catalog.members().iter();
        let domains = Domains::new(members.map(|(id, member)| (*id, member.domain.as_deref())));
        let homes = self.place_metadata(catalog, &drives, &domains, &needs, &shape);
        let roles = |drive: &Drive| MetadataRoles {
            journal: homes.journal.wanted.contains(&drive.id),
            checkpoint: homes.checkpoint.wanted.contains(&drive.id),
        };
        for drive in &drives {
            let earned = catalog.shards_on(drive.id) / SHARDS_PER_BALLAST_SHARD;
            let present_bytes = drive.ballast.wanted().metadata_bytes;
            let unreserved_bytes = drive
                .space
                .estimate()
                .free_bytes
                .saturating_add(drive.ballast.lent_bytes())
                .saturating_sub(shape.reserved_shards() * shape.shard_bytes);
            let takes_rows = roles(drive).journal && drive.reserves() && drive.can.allocates;
            // It changes in steps, so that it stays as it is while the disk fills a little.
            let step_bytes = (unreserved_bytes / 64).next_power_of_two();
            let row_bytes = stream_bytes.min(unreserved_bytes / 4 / step_bytes * step_bytes);
            drive.ballast.want(BallastSize {
                row_bytes: if takes_rows { row_bytes } else { 0 },
                metadata_bytes: needs.ballast_bytes(roles(drive), present_bytes),
                shards: earned.min(shape.reserved_shards()),
                shard_bytes: shape.shard_bytes,
            });
        }

        // A bucket cannot hold room, so nothing waits for it to.
        let journal = drives.iter().filter(|drive| roles(drive).journal && drive.can.allocates);
        let held_bytes = journal.map(|drive| drive.ballast.row_bytes()).min();
        limits.covered_bytes = held_bytes.map_or(u64::MAX, |bytes| bytes + data_bytes);

        drives.retain(|drive| !catalog.is_draining(drive.id));
        let mut sites =
            Vec::from_iter(drives.iter().map(|drive| self.site(catalog, drive, &shape)));
        let disk_room = |(drive, site): (&Arc<Drive>, &ShardDisk)| {
            let (space, ballast) = (drive.space.estimate(), &drive.ballast);
            let peak_bytes = ballast.wanted().metadata_bytes + needs.file_bytes(roles(drive));
            let held_bytes = ballast.metadata_bytes() + layout.bytes_on(drive.id);
            let held_shards = ballast.shard_bytes() / shape.shard_bytes;
            let telling_bytes = if drive.can.allocates { shape.shard_bytes } else { 0 };
            DiskRoom {
                device: (!drive.space.is_refusing_despite(telling_bytes)).then_some(space.device),
                free_bytes: space.free_bytes.saturating_add(ballast.lent_bytes()),
                free_files: space.free_files.map(|files| files + held_shards),
                owed_bytes: peak_bytes.saturating_sub(held_bytes),
                keeps_metadata: needs.file_bytes(roles(drive)) > 0,
                shards: site.shards,
                drafts: site.drafts,
                takes_moves: site.takes_moves(),
            }
        };
        let room = Room::of(&Vec::from_iter(drives.iter().zip(&sites).map(disk_room)), &shape);
        // A disk gets at most one shard of each stripe, so not all of its room may be of use.
        let sizes =
            sites.iter().zip(&room.spares).map(|(site, it)| site.shards.saturating_add(it.kept));
        let most_stripes =
            stripes_that_fit(&Vec::from_iter(sizes), shape.first.n().min(sites.len()));
        let usable = room.spares.iter().map(|spare| spare.kept.min(most_stripes));
        let spare_shards = usable.fold(0, u64::saturating_add);
        for ((site, spare), drive) in sites.iter_mut().zip(&room.spares).zip(&drives) {
            site.spare = *spare;
            site.metadata_shards = roles(drive).growth_bytes(spare_shards) / shape.shard_bytes;
        }

        let (rungs, shards) =
            (catalog.rungs(), Vec::from_iter(sites.iter().map(ShardDisk::capacity)));
        let top = self.guidance.top_level.min(rungs.ladder.len() - 1);
        let capacities = Capacities::new(shards.iter().copied());
        let mix = capacities.best_mix(&rungs.to_ladder().rungs()[..=top]);
        let held = catalog.totals().stripes.iter().map(|(code, count)| (rungs.rung(*code), *count));
        let is_whole = shape.homeless_shards == 0;
        // Splits win only room that is free somewhere, and without it would use up the reserve.
        let has_stranded = spare_shards
            > (room.segments.kept + shape.top_width).saturating_mul(shape.first.n() as u64);
        let is_short = is_whole && has_stranded && room.segments.kept < shape.segments / SHORT_PART;
        let mut widths = mix.widths(&capacities, &Vec::from_iter(held), top, is_short);
        if self.guidance.is_pinned {
            (widths.merge_limit, widths.split_limit) = (None, None);
        }
        for (site, duty) in sites.iter_mut().zip(mix.duties(&shards, widths.destination)) {
            site.duty = duty;
        }

        // Each kind of file needs its full number of copies on disks that pass the test.
        let are_enough = |test: &dyn Fn(usize, &Drive) -> bool| {
            [&homes.journal.wanted, &homes.checkpoint.wanted].into_iter().all(|wanted| {
                let passes = |(at, drive): &(usize, &Arc<Drive>)| {
                    wanted.contains(&drive.id) && test(*at, drive)
                };
                drives.iter().enumerate().filter(passes).count() >= homes.copies.min(wanted.len())
            })
        };
        let is_covered = |_, drive: &Drive| {
            drive.ballast.metadata_bytes() >= needs.least_ballast_bytes(roles(drive))
        };
        let both = MetadataRoles { journal: true, checkpoint: true };
        let summary = Summary {
            array_changes,
            record_limit_bytes,
            takes_edits: are_enough(&|at, _| room.is_solvent[at]),
            has_ballast: are_enough(&is_covered),
            is_metadata_weighty: needs.peak_bytes(both) > room.least_bytes / 16,
            metadata_copy_bytes: needs.peak_bytes(both) + needs.commit_bytes,
            sites,
            domains: Arc::new(domains),
            shape,
            room,
            capacities,
            mix,
            widths,
            expects_merges: mix.wide.level > 0 && is_whole && !self.guidance.is_paused,
            limits,
        };
        layout.set_placement(homes);
        summary
    }

    fn site(&self, catalog: &Catalog, drive: &Drive, shape: &Shape) -> ShardDisk {
        ShardDisk {
            id: drive.id,
            risk: self.guidance.rates.get(&drive.id).map_or(Risk::Usual, |(risk, _)| *risk),
            latency: drive.latency.verdict(),
            shards: catalog.shards_on(drive.id),
            drafts: 0,
            spare: Default::default(),
            metadata_shards: 0,
            duty: Default::default(),
            is_owed: shape.shards_owed_by(catalog.shards_on(drive.id)) > 0,
        }
    }

    fn place_metadata(
        &self,
        catalog: &Catalog,
        drives: &[Arc<Drive>],
        domains: &Domains,
        needs: &MetadataNeeds,
        shape: &Shape,
    ) -> MetadataPlacement {
        let layout = &self.journal.layout;
        let mut free_by_device = BTreeMap::<u64, u64>::new();
        for space in drives.iter().map(|drive| drive.space.estimate()) {
            let free_bytes = free_by_device.entry(space.device).or_default();
            *free_bytes = free_bytes.saturating_add(space.free_bytes);
        }
        let candidate = |drive: &Arc<Drive>| {
            let (risk, afr) = self.guidance.rates.get(&drive.id).copied().unwrap_or_default();
            let free_bytes = match drive.space.is_refusing() {
                true => 0,
                false => free_by_device.get(&drive.space.estimate().device).copied().unwrap_or(0),
            };
            let held_bytes = drive.ballast.metadata_bytes()
                + drive.ballast.lent_bytes()
                + layout.bytes_on(drive.id);
            let owed_bytes = shape.shards_owed_by(catalog.shards_on(drive.id)) * shape.shard_bytes;
            Candidate {
                id: drive.id,
                is_draining: catalog.is_draining(drive.id),
                is_slow: drive.latency.is_behind(),
                is_remote: drive.can.is_remote(),
                risk,
                afr,
                room_bytes: free_bytes.saturating_add(held_bytes).saturating_sub(owed_bytes),
            }
        };
        let (journal, mut checkpoint) =
            (layout.holders(Role::Journal), layout.holders(Role::Checkpoint));
        if checkpoint.is_empty() {
            checkpoint = layout.placement().checkpoint.wanted;
        }
        let bytes = |journal, checkpoint| needs.peak_bytes(MetadataRoles { journal, checkpoint });
        let request = Request {
            copies: catalog.rungs().journal_copies(),
            domain_tolerance: self.guidance.domain_tolerance,
            journal: Demand { bytes: bytes(true, false), present: &journal },
            checkpoint: Demand { bytes: bytes(false, true), present: &checkpoint },
            margin_bytes: 2 * catalog.geometry().shard_bytes(),
            salt: self.array.pool.0 as u64,
        };
        let candidates = Vec::from_iter(drives.iter().map(candidate));
        let draining = catalog.members().keys().copied().filter(|it| catalog.is_draining(*it));
        MetadataPlacement {
            draining: draining.collect(),
            ..metadata::homes(&candidates, domains, &request)
        }
    }
}

fn shape(catalog: &Catalog) -> Shape {
    let (rungs, totals) = (catalog.rungs(), catalog.totals());
    let homeless = totals.shards.iter().filter(|(disk, _)| !catalog.takes_shards(**disk));
    let disks = catalog.members().keys().filter(|disk| catalog.takes_shards(**disk)).count();
    let full_width = totals.stripes.iter().filter(|(code, _)| rungs.rung(**code).n() >= disks);
    let split_shards =
        totals.stripes.iter().map(|(code, count)| count * rungs.split_cost(*code, disks));
    Shape {
        full_width_stripes: full_width.map(|(_, count)| count).sum(),
        split_shards: split_shards.sum(),
        first: rungs.rung(rungs.first()),
        top_width: rungs.width(rungs.top()) as u64,
        shard_bytes: catalog.geometry().shard_bytes(),
        stripes: totals.stripes.values().sum(),
        segments: totals.segments,
        homeless_shards: homeless.map(|(_, shards)| shards).sum::<u64>() + totals.unsound_shards,
    }
}
