//! What can be told from the records of a stripe, a group or a member alone.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::disk::{DiskId, ShardName};
use crate::meta::schema::{Group, Member, MountPoint, SegmentId, Stripe, Totals};

impl Stripe {
    pub fn slots(&self) -> Range<usize> {
        self.slot..self.slot + self.segments.len()
    }

    /// Names the stripe for as long as it lives.
    pub fn id(&self) -> SegmentId {
        self.segments[0]
    }

    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.shards.iter().filter_map(|shard| shard.disk)
    }

    /// The number of data shards in each of its segments.
    pub fn segment_width(&self) -> usize {
        self.segment_width.expect("`Rungs::set_segment_widths` has seen its group").get()
    }

    pub fn data_shards(&self) -> usize {
        self.segments.len() * self.segment_width()
    }

    /// The places of the data shards of one of its segments.
    pub fn places_of(&self, segment: SegmentId) -> Range<usize> {
        let at = self.segments.iter().position(|id| *id == segment).expect("it holds the segment");
        at * self.segment_width()..(at + 1) * self.segment_width()
    }

    pub fn shard_name(&self, place: usize) -> ShardName {
        let (segment, id) =
            (self.segments.get(place / self.segment_width()), self.shards[place].id);
        ShardName { segment: segment.unwrap_or(&self.id()).0, id, parity: segment.is_none() }
    }
}

impl Group {
    /// The number of data shards in each of its segments. `None` if it has no stripe.
    pub fn segment_width(&self) -> Option<usize> {
        self.stripes.first().map(Stripe::segment_width)
    }

    /// The disks of the data shards in `slots`, which may be of several stripes.
    pub fn data_disks(&self, slots: Range<usize>) -> Vec<DiskId> {
        let shards = self.stripes.iter().flat_map(|stripe| {
            let segments = stripe.slots().zip(stripe.shards.chunks(stripe.segment_width()));
            segments.filter(|(slot, _)| slots.contains(slot)).flat_map(|(_, shards)| shards)
        });
        shards.filter_map(|shard| shard.disk).collect()
    }

    pub fn stripe_at(&self, slot: usize) -> Option<&Stripe> {
        self.stripes.iter().find(|stripe| stripe.slots().contains(&slot))
    }

    pub fn first_free_slot(&self) -> usize {
        self.stripes
            .iter()
            .fold(0, |free, stripe| if stripe.slot == free { stripe.slots().end } else { free })
    }
}

impl Member {
    pub fn new(path: &Path, domain: Option<String>, added_s: u64) -> Self {
        let path = path.as_os_str().as_bytes().to_vec();
        Member { path, domain, added_s, draining: false, errors: 0 }
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }
}

impl MountPoint {
    pub fn at(mount_point: &Path) -> Self {
        MountPoint(mount_point.as_os_str().as_bytes().to_vec())
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }
}

/// Adds a group to the totals, or with a `sign` of -1 takes it out.
pub(super) fn count(totals: &mut Totals, group: &Group, sign: i64) {
    fn add<K: Ord + Copy>(counts: &mut BTreeMap<K, u64>, key: K, sign: i64) {
        let count = counts.entry(key).or_default();
        *count = count.wrapping_add_signed(sign);
        if *count == 0 {
            counts.remove(&key);
        }
    }
    let bump = |total: &mut u64, by: usize| *total = total.wrapping_add_signed(sign * by as i64);
    bump(&mut totals.groups, usize::from(!group.stripes.is_empty()));
    for stripe in &group.stripes {
        let unsound = stripe.shards.iter().filter(|shard| shard.damaged || shard.disk.is_none());
        bump(&mut totals.unsound_shards, unsound.count());
        bump(&mut totals.segments, stripe.segments.len());
        add(&mut totals.stripes, stripe.code, sign);
        stripe.disks().for_each(|disk| add(&mut totals.shards, disk, sign));
    }
}
