//! Which disks the journal and the checkpoint go on.
//!
//! The journal is on r+1 disks. The checkpoint is on r+2, and on other disks than the journal where
//! there are enough, so losing all of the journal's disks leaves the names of all older data. Both
//! follow failure rates and domains as stripes do, and stay where they are unless a move gains much.
//! Every fsync waits for the journal, so it stays off remote disks where the domains allow that.

use super::{Domains, Risk};
use crate::disk::DiskId;
use crate::encoding::mix;
use crate::meta::{MetadataPlacement, Ranking, Role};

/// A disk that holds a copy gives it up only to one whose failure rate is lower by this factor.
const MOVE_FACTOR: f64 = 2.0;

/// A disk that can be written.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub id: DiskId,
    pub is_draining: bool,
    pub is_slow: bool,
    pub is_remote: bool,
    pub risk: Risk,
    pub afr: f64,
    /// The room that the metadata could have here, with what it holds already.
    pub room_bytes: u64,
}

/// One kind of file to be placed.
pub struct Demand<'a> {
    /// The room that one copy needs.
    pub bytes: u64,
    /// Where it is now, or was last wanted.
    pub present: &'a [DiskId],
}

pub struct Request<'a> {
    /// One more than the most parities of any rung.
    pub copies: usize,
    /// How many domains the journal should be able to lose.
    pub domain_tolerance: u32,
    pub journal: Demand<'a>,
    pub checkpoint: Demand<'a>,
    /// A disk takes a copy from another only if it has this much room to spare.
    pub margin_bytes: u64,
    /// Breaks ties. Neighbours in the list of disks tend to share a cable, so that order is not used.
    pub salt: u64,
}

pub fn homes(disks: &[Candidate], domains: &Domains, request: &Request) -> MetadataPlacement {
    let anywhere = rank(disks, domains, request, Role::Journal, &[]);
    let journal = local_journal(disks, domains, request, &anywhere).unwrap_or(anywhere);
    let checkpoint = rank(disks, domains, request, Role::Checkpoint, &journal.wanted);
    MetadataPlacement { copies: request.copies, journal, checkpoint, draining: Vec::new() }
}

/// The journal on directories alone, if that is as safe as it has to be, or as `anywhere` is.
fn local_journal(
    disks: &[Candidate],
    domains: &Domains,
    request: &Request,
    anywhere: &Ranking,
) -> Option<Ranking> {
    disks.iter().find(|disk| disk.is_remote && anywhere.wanted.contains(&disk.id))?;
    let is_fit = |disk: &&Candidate| {
        !disk.is_remote && disk.risk != Risk::High && disk.room_bytes >= request.journal.bytes
    };
    let fit = Vec::from_iter(disks.iter().filter(is_fit).cloned());
    let wanted = rank(&fit, domains, request, Role::Journal, &[]).wanted;
    let bearable = |disks: &[DiskId]| domains.bearable(disks.iter().copied(), request.copies - 1);
    let needed = bearable(&anywhere.wanted).min(request.domain_tolerance.max(1));
    let others = anywhere.wanted.iter().chain(&anywhere.standby).filter(|id| !wanted.contains(id));
    let standby = others.copied().collect();
    (wanted.len() == request.copies && bearable(&wanted) >= needed)
        .then_some(Ranking { wanted, standby })
}

fn rank(
    disks: &[Candidate],
    domains: &Domains,
    request: &Request,
    role: Role,
    journal: &[DiskId],
) -> Ranking {
    let (demand, copies) = match role {
        Role::Journal => (&request.journal, request.copies),
        Role::Checkpoint => (&request.checkpoint, request.copies + 1),
    };
    let needed_bytes = |disk: &Candidate| {
        let (other, its_disks) = match role {
            Role::Journal => (&request.checkpoint, request.checkpoint.present),
            Role::Checkpoint => (&request.journal, journal),
        };
        let beside_bytes = if its_disks.contains(&disk.id) { other.bytes } else { 0 };
        let is_present = demand.present.contains(&disk.id);
        let margin_bytes = if is_present { 0 } else { demand.bytes / 4 + request.margin_bytes };
        demand.bytes + beside_bytes + margin_bytes
    };
    let lacks_room = |disk: &Candidate| disk.room_bytes < needed_bytes(disk);
    let order = |disk: &Candidate, chosen: &[DiskId]| {
        let is_present = demand.present.contains(&disk.id);
        let afr = if is_present { disk.afr / MOVE_FACTOR } else { disk.afr };
        (
            // Among disks that are all short of room, nothing moves.
            (disk.is_draining, lacks_room(disk), lacks_room(disk) && !is_present),
            disk.risk == Risk::High,
            (domains.crowd(disk.id, chosen), disk.is_remote && role == Role::Journal),
            (disk.is_slow, journal.contains(&disk.id)),
            (afr.to_bits(), !is_present, mix(request.salt ^ u64::from(disk.id.0))),
        )
    };
    let (mut left, mut wanted) = (Vec::from_iter(disks), Vec::new());
    while wanted.len() < copies {
        let Some(best) = (0..left.len()).min_by_key(|at| order(left[*at], &wanted)) else { break };
        let is_extra = wanted.len() >= request.copies;
        // The copy beyond the pool's tolerance is given up only on a disk that is far too full for it.
        let is_far_too_full = left[best].room_bytes < demand.bytes * 3 / 4;
        if left[best].is_draining || is_extra && is_far_too_full {
            break;
        }
        wanted.push(left.swap_remove(best).id);
    }
    left.sort_by_cached_key(|disk| order(disk, &wanted));
    Ranking { wanted, standby: left.iter().map(|disk| disk.id).collect() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disks(count: u32) -> Vec<Candidate> {
        let disk = |id| Candidate {
            id: DiskId(id),
            is_draining: false,
            is_slow: false,
            is_remote: false,
            risk: Risk::Usual,
            afr: 0.01,
            room_bytes: 100,
        };
        (0..count).map(disk).collect()
    }

    fn place(disks: &[Candidate], domains: &Domains, present: &[DiskId]) -> MetadataPlacement {
        let (journal, checkpoint) =
            (Demand { bytes: 10, present }, Demand { bytes: 20, present: &[] });
        homes(
            disks,
            domains,
            &Request {
                copies: 4,
                domain_tolerance: 1,
                journal,
                checkpoint,
                margin_bytes: 0,
                salt: 7,
            },
        )
    }

    #[test]
    fn the_checkpoint_has_a_copy_more_than_the_journal_and_on_other_disks_where_it_can() {
        for (count, shared) in [(27, 0), (9, 0), (6, 3), (5, 4)] {
            let MetadataPlacement { journal, checkpoint, .. } =
                place(&disks(count), &Domains::default(), &[]);
            assert_eq!((journal.wanted.len(), checkpoint.wanted.len()), (4, 5));
            let on_both = journal.wanted.iter().filter(|id| checkpoint.wanted.contains(id));
            assert_eq!(on_both.count(), shared, "{count} disks");
        }
    }

    #[test]
    fn the_journal_leaves_a_disk_only_for_one_that_is_much_better() {
        let present = [0, 1, 2, 3].map(DiskId);
        let stays = |change: fn(&mut Candidate)| {
            let mut disks = disks(12);
            change(&mut disks[0]);
            place(&disks, &Domains::default(), &present).journal.wanted.contains(&DiskId(0))
        };
        assert!(stays(|disk| disk.afr = 0.02));
        assert!(!stays(|disk| disk.afr = 0.03));
        assert!(!stays(|disk| disk.room_bytes = 9));
        assert!(!stays(|disk| disk.is_slow = true));
        assert!(!stays(|disk| disk.is_draining = true));
    }

    #[test]
    fn the_journal_has_a_copy_in_a_bucket_only_if_the_directories_share_one_domain() {
        let in_buckets = |homes: [&str; 2]| {
            let mut disks = disks(12);
            disks[6..].iter_mut().for_each(|disk| disk.is_remote = true);
            let name = |id: u32| if id < 6 { homes[id as usize % 2] } else { "cloud" };
            let domains = Domains::new((0..12).map(|id| (DiskId(id), Some(name(id)))));
            place(&disks, &domains, &[]).journal.wanted.iter().filter(|id| id.0 >= 6).count()
        };
        assert_eq!([in_buckets(["a", "b"]), in_buckets(["a", "a"])], [0, 2]);
    }

    #[test]
    fn a_journal_within_one_domain_spreads_over_them_all() {
        let names = (0..12).map(|id| (DiskId(id), Some(["a", "b", "c"][id as usize / 4])));
        let domains = Domains::new(names);
        let wanted = place(&disks(12), &domains, &[0, 1, 2, 3].map(DiskId)).journal.wanted;
        assert_eq!(domains.bearable(wanted, 3), 2);
    }
}
