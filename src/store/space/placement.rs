//! Which disks shards go on. Pure: it decides from a snapshot of the disks.
//!
//! A group's data shards sit on distinct disks, so that the group can merge without moving any.
//! Parities go on any disk outside their own stripe, which spreads their load. Keeping a group
//! mergeable yields to two things. A stripe must be able to lose as many domains as a new group's
//! could. And leaving out a disk that is much larger than the rest would strand its space, so such a
//! disk is in every stripe. Where stripes will merge, the mix says which disks those are.

mod domains;
pub mod metadata;

use std::sync::Arc;

pub use domains::Domains;

use super::mix::{Duty, Widths};
use super::room::{Reserve, Spare, stripes_that_fit};
use crate::codes::Rung;
use crate::disk::{DiskId, Verdict};
use crate::encoding::mix;

/// How a disk's failure rate compares with the others'.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    #[default]
    Usual,
    /// Chosen last.
    Elevated,
    /// Chosen only if a stripe cannot do without it.
    High,
}

/// A disk that takes shards.
#[derive(Clone)]
pub struct ShardDisk {
    pub id: DiskId,
    pub risk: Risk,
    pub latency: Verdict,
    pub shards: u64,
    /// Shards that background work is writing on it.
    pub drafts: u64,
    pub spare: Spare,
    /// How many of those the metadata is expected to take while the pool fills.
    pub metadata_shards: u64,
    pub duty: Duty,
    /// Repairs are waiting that can use no other disk.
    pub is_owed: bool,
}

/// The disks that take shards, as they stood at one moment.
#[derive(Clone)]
pub struct Picker {
    sites: Vec<ShardDisk>,
    domains: Arc<Domains>,
    /// Every stripe should be able to lose this many domains.
    required_domains: u32,
    pub widths: Widths,
    /// A disk with at least this much room has more than the others can match.
    abundance: Option<(Reserve, u64)>,
    salt: u64,
}

/// What a shard asks of its disk.
#[derive(Clone, Copy, Default)]
pub struct PlacementRequest<'a> {
    /// Disks of the same stripe.
    pub stripe: &'a [DiskId],
    /// Disks that are ruled out for other reasons.
    pub barred: &'a [DiskId],
    /// Disks with data of the same group, which a data shard had better avoid.
    pub group: &'a [DiskId],
    /// The disk that the shard is on now, and may stay on.
    pub home: Option<DiskId>,
    /// Disks on which the same change drops a shard, so that it returns what it borrows there.
    pub freed: &'a [DiskId],
    /// It is written at once, so it does best on a drive that is not being written already.
    pub is_urgent: bool,
    /// It is a parity that a merge is expected to replace, so the mix has no say in where it goes.
    pub is_temporary: bool,
}

/// A group that has a free slot, with the disks of its data shards.
pub type Opening<Id> = (Id, usize, Vec<DiskId>);

/// Where the next segment goes.
pub struct Placement<Id> {
    /// `None` starts a new group.
    pub group: Option<Id>,
    /// `None` for the shards that no disk can take.
    pub disks: Vec<Option<DiskId>>,
    /// The openings that were tried and could not be used.
    pub rejected: Vec<Id>,
}

impl Picker {
    pub(in crate::store) fn new(
        sites: Vec<ShardDisk>,
        domains: Arc<Domains>,
        required_domains: u32,
        widths: Widths,
        salt: u64,
    ) -> Self {
        Picker { sites, domains, required_domains, widths, abundance: None, salt }
    }

    /// Counts a disk as one shard fuller for each time that it is in `busy`. That steers a segment
    /// away from those which are written beside it, and still fills the disks in proportion.
    pub(in crate::store) fn beside(mut self, busy: &[DiskId]) -> Self {
        for site in &mut self.sites {
            site.drafts += busy.iter().filter(|disk| **disk == site.id).count() as u64;
        }
        self
    }

    pub fn required_domains(&self) -> u32 {
        self.required_domains
    }

    /// Whether a stripe on `disks` can lose as many domains as is required.
    pub fn spreads_enough(&self, disks: &[DiskId], parities: usize) -> bool {
        self.required_domains == 0
            || self.domains.bearable(disks.iter().copied(), parities) >= self.required_domains
    }

    /// How many disks take shards.
    pub fn disks(&self) -> usize {
        self.sites.len()
    }

    fn site(&self, disk: DiskId) -> Option<&ShardDisk> {
        self.sites.iter().find(|site| site.id == disk)
    }

    pub fn is_slow(&self, disk: DiskId) -> bool {
        self.site(disk).is_some_and(|site| site.latency == Verdict::Slow)
    }

    /// Whether any disk that takes shards, full or not, is outside `disks`.
    pub fn has_disk_beyond(&self, disks: &[DiskId]) -> bool {
        self.sites.iter().any(|site| !disks.contains(&site.id))
    }

    /// The disks that have room for at most one more shard, even with their reserve.
    pub fn disks_down_to_one_shard(&self) -> Vec<DiskId> {
        let short = self.sites.iter().filter(|site| site.spare.with(Reserve::Borrow) <= 1);
        short.map(|site| site.id).collect()
    }

    /// The best disk that has room, or with no `reserve` the best at all.
    pub(in crate::store) fn pick(
        &mut self,
        request: PlacementRequest,
        reserve: Option<Reserve>,
    ) -> Option<DiskId> {
        let rank = |site: &ShardDisk| {
            let is_home = request.home == Some(site.id);
            let can_keep = site.spare.with(Reserve::Keep) > 0;
            let may_borrow =
                (is_home || request.freed.contains(&site.id)) && reserve == Some(Reserve::Borrow);
            let shortage = (site.spare.with(Reserve::Borrow) == 0, !can_keep && !may_borrow);
            let is_abundant = self.abundance.is_some_and(|(of, at)| site.spare.with(of) >= at)
                || site.duty.is_needed && !request.is_temporary;
            // Filling the emptiest first fills disks in proportion to their sizes. Chance counts for
            // less than a shard, and keeps the same disks from always sharing stripes, which would
            // leave a rebuild to those few.
            let (shards, luck) = (site.shards + site.drafts, mix(self.salt ^ u64::from(site.id.0)));
            let size = shards + site.spare.with(Reserve::Borrow);
            let fill = (shards as f64 + 0.5 + (luck >> 32) as f64 / 2f64.powi(32))
                / (size.saturating_sub(site.metadata_shards + site.duty.set_aside_shards) + 1)
                    as f64;
            (
                (shortage, site.risk == Risk::High, !is_home, site.is_owed && request.is_urgent),
                (
                    self.domains.crowd(site.id, request.stripe),
                    site.latency != Verdict::Prompt,
                    !is_abundant,
                ),
                (request.group.contains(&site.id), site.risk),
                (
                    self.domains.crowd(site.id, request.group),
                    if request.is_urgent { site.drafts } else { 0 },
                ),
                fill.to_bits(),
            )
        };
        let allowed = |site: &&ShardDisk| {
            !request.stripe.contains(&site.id)
                && !request.barred.contains(&site.id)
                && reserve.is_none_or(|reserve| site.spare.with(reserve) > 0)
        };
        let id = self.sites.iter().filter(allowed).min_by_key(|site| rank(site))?.id;
        let site = self.sites.iter_mut().find(|site| site.id == id)?;
        site.drafts += 1;
        site.spare.take_one();
        Some(id)
    }

    /// Disks for the parities of a stripe whose data is on the disks of `request.stripe`.
    pub(in crate::store) fn pick_parities(
        &mut self,
        request: PlacementRequest,
        parities: usize,
        reserve: Option<Reserve>,
    ) -> Vec<Option<DiskId>> {
        let mut stripe = request.stripe.to_vec();
        let pick = |_| {
            let disk = self.pick(PlacementRequest { stripe: &stripe, ..request }, reserve);
            stripe.extend(disk);
            disk
        };
        (0..parities).map(pick).collect()
    }

    /// The disks that the parities of a stripe would go on if it were made now.
    pub fn foresee_parities(&self, data: &[DiskId], parities: usize) -> Vec<DiskId> {
        let request = PlacementRequest { stripe: data, ..PlacementRequest::default() };
        self.clone().pick_parities(request, parities, None).into_iter().flatten().collect()
    }

    /// The disks for a first-rung stripe whose data keeps off `siblings`.
    fn stripe_disks(
        &self,
        first: Rung,
        siblings: &[DiskId],
        reserve: Option<Reserve>,
    ) -> Vec<Option<DiskId>> {
        let (mut picker, mut disks, mut data) = (self.clone(), Vec::new(), Vec::new());
        for _ in 0..first.k {
            let request = PlacementRequest {
                stripe: &data,
                barred: siblings,
                group: siblings,
                ..PlacementRequest::default()
            };
            let disk = picker.pick(request, reserve);
            disks.push(disk);
            data.extend(disk);
        }
        let is_temporary = self.widths.destination > 0;
        let request =
            PlacementRequest { stripe: &data, is_temporary, ..PlacementRequest::default() };
        disks.extend(picker.pick_parities(request, first.r, reserve));
        disks
    }

    /// How many stripes of `width` would fit after a shard on each of `disks`.
    fn stripes_after(&self, disks: &[Option<DiskId>], width: usize, reserve: Reserve) -> u64 {
        let left = |site: &ShardDisk| {
            site.spare.with(reserve).saturating_sub(u64::from(disks.contains(&Some(site.id))))
        };
        stripes_that_fit(&Vec::from_iter(self.sites.iter().map(left)), width.min(self.sites.len()))
    }

    /// Places a segment in the first of `openings` that does as well as a new group would. An
    /// opening is its id, its first free slot and the disks of its data.
    pub(in crate::store) fn place_segment<Id>(
        mut self,
        ladder: &[Rung],
        reserve: Reserve,
        openings: impl IntoIterator<Item = Opening<Id>>,
    ) -> Placement<Id> {
        let first = ladder[0];
        let fitting = self.stripes_after(&[], first.n(), reserve);
        self.abundance = Some((reserve, fitting.max(1)));
        let mut fresh = self.stripe_disks(first, &[], None);
        if self.sites.len() <= first.k {
            // The disks went away after the data was accepted. The journal holds it instead.
            fresh.fill(None);
        }
        let is_good = |disk: DiskId| self.site(disk).is_some_and(|site| site.risk != Risk::High);
        let good_disks = self.sites.iter().filter(|site| is_good(site.id)).count();
        let widest = ladder.iter().rfind(|rung| rung.n() <= good_disks).unwrap_or(&first);
        let left = |disks: &[Option<DiskId>]| self.stripes_after(disks, first.n(), reserve);
        let bears = |disks: &[Option<DiskId>]| {
            self.domains.bearable(disks.iter().flatten().copied(), first.r)
        };
        let slow = |disks: &[Option<DiskId>]| {
            disks.iter().flatten().filter(|disk| self.is_slow(**disk)).count()
        };
        let mut rejected = Vec::new();
        for (id, slot, siblings) in openings {
            let disks = self.stripe_disks(first, &siblings, Some(reserve));
            // Room for first-rung stripes is no measure of a stripe that is going to merge.
            let destination = self.widths.destination;
            let will_merge = destination > 0 && slot < ladder[destination].k / first.k;
            if slot < widest.k / first.k
                && disks.iter().all(|disk| disk.is_some_and(is_good))
                && (will_merge || left(&disks) >= left(&fresh).min(fitting.saturating_sub(1)))
                && bears(&disks) >= bears(&fresh).min(self.required_domains)
                && slow(&disks) <= slow(&fresh)
            {
                return Placement { group: Some(id), disks, rejected };
            }
            rejected.push(id);
        }
        Placement { group: None, disks: fresh, rejected }
    }

    /// A shard of a stripe that spreads too little, and a disk in a less crowded domain for it.
    pub fn spread(&self, stripe: &[DiskId], siblings: &[DiskId]) -> Option<(DiskId, DiskId)> {
        // Parities come last, so one of them is taken where there is a choice.
        let from = *stripe.iter().max_by_key(|disk| self.domains.crowd(**disk, stripe))?;
        let request = PlacementRequest {
            stripe,
            group: siblings,
            is_urgent: true,
            ..PlacementRequest::default()
        };
        let to = self.clone().pick(request, Some(Reserve::Keep))?;
        (self.domains.crowd(to, stripe) + 1 < self.domains.crowd(from, stripe))
            .then_some((from, to))
    }

    /// A shard of a stripe whose move frees stranded room, and the disk for it. The move goes from
    /// a disk with fewer than `level` spare shards, or without its reserve, to one with more. The
    /// first `data_shards` of `stripe` keep off `siblings`, so that the group can still merge.
    pub fn level(
        &self,
        stripe: &[DiskId],
        data_shards: usize,
        siblings: &[DiskId],
        level: u64,
    ) -> Option<(DiskId, DiskId)> {
        let spare = |site: &ShardDisk| site.spare.with(Reserve::Keep);
        let parities = stripe.len() - data_shards;
        let targets = self
            .sites
            .iter()
            .filter(|site| spare(site) > level && site.takes_moves() && !stripe.contains(&site.id));
        let sources =
            stripe.iter().enumerate().filter_map(|(at, disk)| Some((at, self.site(*disk)?)));
        let is_short = |site: &ShardDisk| spare(site) < level || site.spare.borrowed == 0;
        let sources = Vec::from_iter(sources.filter(|(_, site)| is_short(site)));
        let moves = targets.flat_map(|to| sources.iter().map(move |(at, from)| (*at, *from, to)));
        let is_allowed = |(at, _, to): &(usize, &ShardDisk, &ShardDisk)| {
            let mut moved = stripe.to_vec();
            moved[*at] = to.id;
            (*at >= data_shards || !siblings.contains(&to.id))
                && (self.spreads_enough(&moved, parities) || !self.spreads_enough(stripe, parities))
        };
        let best = moves.filter(is_allowed).max_by_key(|(_, from, to)| {
            (spare(to) - spare(from), mix(self.salt ^ u64::from(from.id.0)))
        });
        best.map(|(_, from, to)| (from.id, to.id))
    }
}

impl ShardDisk {
    /// How many shards it can hold, with those that it has.
    pub fn capacity(&self) -> u64 {
        self.shards.saturating_add(self.spare.kept.saturating_sub(self.metadata_shards))
    }

    /// Whether shards may be moved here only to even out the room.
    pub fn takes_moves(&self) -> bool {
        self.risk != Risk::High && self.latency != Verdict::Slow
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const LADDER: [Rung; 3] = [Rung { k: 6, r: 3 }, Rung { k: 12, r: 3 }, Rung { k: 24, r: 3 }];

    fn picker(spares: &[u64], names: &[Option<&str>]) -> Picker {
        let site = |(id, spare): (u32, &u64)| ShardDisk {
            id: DiskId(id),
            risk: Risk::Usual,
            latency: Verdict::Prompt,
            shards: 0,
            drafts: 0,
            is_owed: false,
            metadata_shards: 0,
            duty: Duty::default(),
            spare: Spare { kept: *spare, for_repairs: *spare, borrowed: spare + 2 },
        };
        let domains = Domains::new((0..).map(DiskId).zip(names.iter().copied()));
        let required = domains.required(1, LADDER[0]);
        let sites = (0..).zip(spares).map(site).collect();
        Picker::new(sites, Arc::new(domains), required, Widths::default(), 1)
    }

    /// Places segments as the store would, and returns the stripes of each group.
    fn fill(picker: &mut Picker, segments: u64) -> Vec<Vec<Vec<DiskId>>> {
        let mut groups: Vec<Vec<Vec<DiskId>>> = Vec::new();
        for salt in 0..segments {
            let opening = groups.last().map(|group| {
                ((), group.len(), group.iter().flat_map(|stripe| stripe[..6].to_vec()).collect())
            });
            picker.salt = mix(salt);
            let placed = picker.clone().place_segment(&LADDER, Reserve::Keep, opening);
            let disks = Vec::from_iter(placed.disks.into_iter().flatten());
            for site in picker.sites.iter_mut().filter(|site| disks.contains(&site.id)) {
                site.shards += 1;
                site.spare.take_one();
            }
            groups.extend(placed.group.is_none().then(Vec::new));
            groups.last_mut().unwrap().push(disks);
        }
        groups
    }

    #[test]
    fn groups_can_merge_in_place_and_no_disk_takes_more_than_its_share() {
        let mut picker = picker(&[1000; 27], &[]);
        for group in fill(&mut picker, 36) {
            assert_eq!(BTreeSet::from_iter(group.iter().flat_map(|it| &it[..6])).len(), 24);
        }
        assert!(picker.sites.iter().all(|site| site.shards.abs_diff(12) <= 1));
    }

    #[test]
    fn a_slow_disk_gets_no_shard_and_the_groups_still_fill() {
        let mut picker = picker(&[1000; 27], &[]);
        picker.sites[5].latency = Verdict::Slow;
        assert_eq!(fill(&mut picker, 16).len(), 4);
        assert_eq!(picker.sites[5].shards, 0);
    }

    #[test]
    fn uneven_domains_end_a_group_before_a_stripe_would_crowd_into_one() {
        let names = [vec![Some("a"); 19], vec![Some("b"); 4], vec![Some("c"); 4]].concat();
        let mut picker = picker(&[1000; 27], &names);
        for stripe in fill(&mut picker, 20).concat() {
            assert!(picker.spreads_enough(&stripe, 3), "{stripe:?}");
        }
    }

    #[test]
    fn levelling_moves_from_the_fullest_disk_to_one_that_keeps_the_group_mergeable() {
        let picker = picker(&[0, 4, 3, 30, 20], &[]);
        let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(DiskId);
        assert_eq!(picker.level(&[a, b, c], 2, &[a, b], 10), Some((a, d)));
        assert_eq!(picker.level(&[a, b], 2, &[a, b, d], 10), Some((a, e)));
        assert_eq!(picker.level(&[a, b, c], 2, &[a, b], 30), None);
    }

    #[test]
    fn a_disk_that_has_lent_its_reserve_gives_a_shard_to_one_with_a_single_spare() {
        let (mut picker, [a, b, c]) = (picker(&[0, 0, 1], &[]), [0, 1, 2].map(DiskId));
        assert_eq!(picker.level(&[a, b], 1, &[], 0), None);
        picker.sites[1].spare.borrowed = 0;
        assert_eq!(picker.level(&[a, b], 1, &[], 0), Some((b, c)));
    }
}
