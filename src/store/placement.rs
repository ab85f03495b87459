//! Which disks shards go on.
//!
//! Placement looks ahead: a group's data shards sit on distinct disks, and its parities on a few
//! more, so that the group can merge without moving anything. It yields to one thing: a stripe
//! must not use up the room of two, as it would by leaving out a disk much larger than the rest.

use std::collections::BTreeMap;

use super::space::{Reserve, Spare, stripes_that_fit};
use super::{Piece, State};
use crate::clock;
use crate::disk::DiskId;
use crate::encoding::mix;
use crate::error::Result;
use crate::meta::schema::{Fill, Group, GroupId, Segment, SegmentId, Shard, Stripe, Vacancy};

/// Groups with a free slot that one placement tries before it starts a new group.
const VACANCIES_TRIED: usize = 16;

/// A group, and the disks of the shards of its next stripe.
type Placement = (GroupId, Group, Vec<Option<DiskId>>);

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

#[derive(Clone)]
struct Site {
    id: DiskId,
    domain: Option<usize>,
    risk: Risk,
    shards: u64,
    spare: Spare,
    /// It has more room than the others can match, so a stripe without it wastes some.
    is_abundant: bool,
}

/// The disks that take shards, as they stood at one moment.
#[derive(Clone)]
pub struct Picker {
    sites: Vec<Site>,
    domains: BTreeMap<DiskId, usize>,
    salt: u64,
}

/// What a shard asks of its disk.
#[derive(Clone, Copy, Default)]
pub(super) struct Wish<'a> {
    /// Disks of the same stripe.
    pub stripe: &'a [DiskId],
    /// Disks that are ruled out for other reasons.
    pub barred: &'a [DiskId],
    /// Disks of the same group, which are better avoided.
    pub group: &'a [DiskId],
    pub home: Option<DiskId>,
}

impl Picker {
    fn crowd(&self, site: &Site, disks: &[DiskId]) -> usize {
        let shares = |disk: &&DiskId| self.domains.get(disk).copied() == site.domain;
        site.domain.map_or(0, |_| disks.iter().filter(shares).count())
    }

    /// The best disk that has room, or with no `reserve` the best at all.
    pub(super) fn pick(&mut self, wish: Wish, reserve: Option<Reserve>) -> Option<DiskId> {
        let rank = |site: &Site| {
            let is_home = wish.home == Some(site.id);
            let can_keep = site.spare.with(Reserve::Keep) > 0;
            let may_borrow = is_home && reserve == Some(Reserve::Borrow);
            let shortage = (site.spare.with(Reserve::Borrow) == 0, !can_keep && !may_borrow);
            // Filling the emptiest first fills disks in proportion to their sizes.
            let size = site.shards + site.spare.with(Reserve::Borrow);
            let fill = (site.shards + 1) as f64 / (size + 1) as f64;
            (
                (shortage, site.risk == Risk::High, !is_home),
                (self.crowd(site, wish.stripe), !site.is_abundant),
                (wish.group.contains(&site.id), site.risk),
                (
                    self.crowd(site, wish.group),
                    fill.to_bits(),
                    mix(self.salt ^ u64::from(site.id.0)),
                ),
            )
        };
        let allowed = |site: &&Site| {
            !wish.stripe.contains(&site.id)
                && !wish.barred.contains(&site.id)
                && reserve.is_none_or(|reserve| site.spare.with(reserve) > 0)
        };
        let id = self.sites.iter().filter(allowed).min_by_key(|site| rank(site))?.id;
        let site = self.sites.iter_mut().find(|site| site.id == id)?;
        site.shards += 1;
        site.spare.take_one();
        Some(id)
    }

    /// Whether any disk that takes shards, full or not, is outside `disks`.
    pub fn has_disk_beyond(&self, disks: &[DiskId]) -> bool {
        self.sites.iter().any(|site| !disks.contains(&site.id))
    }

    /// The room on each disk, the reserve aside.
    pub(super) fn spare_shards(&self) -> Vec<u64> {
        self.sites.iter().map(|site| site.spare.with(Reserve::Keep)).collect()
    }

    /// How many stripes of `width` would fit after a shard on each of `disks`.
    fn stripes_after(&self, disks: &[Option<DiskId>], width: usize, reserve: Reserve) -> u64 {
        let left = |site: &Site| {
            site.spare.with(reserve).saturating_sub(u64::from(disks.contains(&Some(site.id))))
        };
        stripes_that_fit(&Vec::from_iter(self.sites.iter().map(left)), width.min(self.sites.len()))
    }

    pub(super) fn without(mut self, disk: DiskId) -> Self {
        self.sites.retain(|site| site.id != disk);
        self
    }
}

impl State {
    pub fn set_risks(&mut self, risks: BTreeMap<DiskId, Risk>) {
        self.risks = risks;
    }

    pub fn picker(&self) -> Picker {
        let (mut names, mut domains) = (BTreeMap::new(), BTreeMap::new());
        for (id, member) in &self.roster.members {
            if let Some(name) = &member.domain {
                let next = names.len();
                domains.insert(*id, *names.entry(name).or_insert(next));
            }
        }
        let site = |(id, spare)| Site {
            id,
            domain: domains.get(&id).copied(),
            risk: self.risks.get(&id).copied().unwrap_or_default(),
            shards: self.totals.shards.get(&id).copied().unwrap_or(0),
            spare,
            is_abundant: false,
        };
        let sites = self.spares().into_iter().map(site).collect();
        Picker { sites, domains, salt: mix(self.totals.next_id) }
    }

    /// The disks that the parities of `piece` would go on if it were made now.
    pub fn foresee_parity_disks(
        &self,
        picker: &Picker,
        group: &Group,
        piece: Piece,
    ) -> Vec<DiskId> {
        let data = self.geometry.data_disks(group, piece.slots(&self.rungs));
        let disks = self.parity_disks(&mut picker.clone(), group, piece, &data, None);
        disks.into_iter().flatten().collect()
    }

    pub(super) fn parity_disks(
        &self,
        picker: &mut Picker,
        group: &Group,
        piece: Piece,
        data: &[DiskId],
        reserve: Option<Reserve>,
    ) -> Vec<Option<DiskId>> {
        let home =
            |parity| group.parity_disks.get(self.rungs.home(piece.code, piece.slot, parity)?);
        let mut stripe = data.to_vec();
        let mut disks = vec![None; self.rungs.rung(piece.code).r];
        // Those whose home is free choose first, so that no other takes it.
        let mut order: Vec<usize> = (0..disks.len()).collect();
        order.sort_by_key(|&parity| !home(parity).is_some_and(|disk| self.takes_shards(*disk)));
        for parity in order {
            let wish = Wish { stripe: &stripe, home: home(parity).copied(), ..Wish::default() };
            disks[parity] = picker.pick(wish, reserve);
            stripe.extend(disks[parity]);
        }
        disks
    }

    /// The disks for the next stripe of `group`: `None` for shards that no disk can take.
    fn stripe_disks(
        &self,
        picker: &Picker,
        group: &Group,
        reserve: Option<Reserve>,
    ) -> Vec<Option<DiskId>> {
        let (mut picker, slot) = (picker.clone(), group.first_free_slot());
        let siblings = self.geometry.data_disks(group, 0..usize::MAX);
        let mut stripe = group.parity_disks.clone();
        let mut data = Vec::new();
        for _ in 0..self.geometry.k {
            let wish = Wish { stripe: &stripe, barred: &siblings, group: &siblings, home: None };
            data.push(picker.pick(wish, reserve));
            stripe.extend(data.last().copied().flatten());
        }
        let (piece, taken) =
            (Piece { slot, code: self.rungs.first() }, &stripe[group.parity_disks.len()..]);
        data.extend(self.parity_disks(&mut picker, group, piece, taken, reserve));
        data
    }

    /// A free slot in an existing group that good disks can fill, and that `is_thrifty` accepts.
    fn refill(
        &mut self,
        picker: &Picker,
        reserve: Reserve,
        is_thrifty: impl Fn(&[Option<DiskId>]) -> bool,
    ) -> Result<Option<Placement>> {
        let is_good = |disk: &DiskId| self.risks.get(disk) != Some(&Risk::High);
        let good_disks = picker.sites.iter().filter(|site| is_good(&site.id)).count();
        let fitting =
            self.rungs.ladder.iter().filter(|code| self.rungs.rung(**code).n() <= good_disks);
        let width = fitting.map(|code| self.rungs.width(*code)).max().unwrap_or(1);
        let (mut found, mut hopeless) = (None, Vec::new());
        for (id, Vacancy) in self.tables.first::<Vacancy>(VACANCIES_TRIED)? {
            let group = self.tables.require::<Group>(&id)?;
            let disks = self.stripe_disks(picker, &group, Some(reserve));
            if group.first_free_slot() < width
                && disks.iter().all(|disk| disk.is_some_and(|d| is_good(&d)))
                && is_thrifty(&disks)
            {
                found = Some((id, group, disks));
                break;
            }
            hopeless.push(id);
        }
        hopeless.iter().for_each(|id| self.tables.delete::<Vacancy>(id));
        Ok(found)
    }

    /// A new group, and the disks of its first stripe.
    fn new_group(&self, picker: &Picker) -> (Group, Vec<Option<DiskId>>) {
        let (mut parities, mut group) = (picker.clone(), Group::default());
        let beyond_data = picker.sites.len().saturating_sub(self.geometry.k);
        for _ in 0..self.geometry.r.min(self.rungs.rung(self.rungs.top()).r).min(beyond_data) {
            let disk = parities.pick(Wish { stripe: &group.parity_disks, ..Wish::default() }, None);
            group.parity_disks.extend(disk);
        }
        let mut disks = self.stripe_disks(picker, &group, None);
        if beyond_data == 0 {
            // The disks went away after the data was accepted. The journal holds it instead.
            disks.fill(None);
        }
        (group, disks)
    }

    fn choose_placement(&mut self) -> Result<Placement> {
        let (mut picker, reserve) = (self.picker(), self.reserve_for_segment());
        let width = self.geometry.k + self.geometry.r;
        let fitting = picker.stripes_after(&[], width, reserve);
        for site in &mut picker.sites {
            site.is_abundant = site.spare.with(reserve) >= fitting.max(1);
        }
        let left = |disks: &[Option<DiskId>]| picker.stripes_after(disks, width, reserve);
        let (group, disks) = self.new_group(&picker);
        let found = self.refill(&picker, reserve, |other| {
            left(other) >= left(&disks).min(fitting.saturating_sub(1))
        })?;
        Ok(found.unwrap_or_else(|| (GroupId(self.new_id()), group, disks)))
    }

    /// Records a new, empty first-rung stripe. Space was checked when the data was accepted.
    pub(super) fn place_segment(&mut self) -> Result<Stripe> {
        let (group_id, group, disks) = self.choose_placement()?;
        let segment = SegmentId(self.new_id());
        let shard = |disk| Shard { id: self.new_id(), disk, damaged: false };
        let stripe = Stripe {
            shards: disks.into_iter().map(shard).collect(),
            slot: group.first_free_slot(),
            code: self.rungs.first(),
            segments: vec![segment],
        };
        self.edit_group(group_id, |stored| {
            (stored.parity_disks, stored.written_s) = (group.parity_disks, clock::now_s());
            stored.stripes.push(stripe.clone());
        })?;
        self.tables.put(&segment, &Segment { group: group_id, live_bytes: 0 });
        self.tables.put(&segment, &Fill::default());
        Ok(stripe)
    }
}
