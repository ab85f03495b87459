//! How many disks a mount needs, so that two mounts which cannot reach each other never both write.
//!
//! In a pool with a bucket, a mount starts only with its claim on more than half of the disks, and a
//! label counts only once half of them have it. Any two such sets share a disk. A mount that has
//! started this way is *fenced*: its generation is the upper half of its session and of its epochs,
//! so its labels outrank all that earlier mounts wrote, or have yet to write.
//!
//! Directories are kept from a second mount by their locks, and need no quorum.
//! docs/reference/fencing.md has the whole protocol.

use std::collections::BTreeSet;
use std::path::Path;

use super::{DiskId, is_bucket};
use crate::error::{Error, Result};
use crate::lock::Mutex;

const GENERATION_SHIFT: u32 = 32;

/// The members of a pool at one moment.
pub struct Voters {
    disks: BTreeSet<DiskId>,
    /// Some of them are disks that other hosts can reach, and that no lock protects.
    need_quorum: bool,
}

impl Voters {
    pub fn new<'a>(members: impl IntoIterator<Item = (DiskId, &'a Path)>) -> Self {
        let (disks, places): (_, Vec<_>) = members.into_iter().unzip();
        Voters { disks, need_quorum: places.into_iter().any(is_bucket) }
    }

    fn count_among(&self, disks: &[DiskId]) -> usize {
        disks.iter().filter(|disk| self.disks.contains(disk)).count()
    }
}

#[derive(Default)]
enum Rule {
    #[default]
    Unneeded,
    /// The user has promised that there is no other mount.
    Waived,
    /// There are two sets of voters while it is unknown whether a change of members was committed.
    Required(Vec<Voters>),
}

#[derive(Default)]
pub struct Quorum(Mutex<QuorumState>);

#[derive(Default)]
struct QuorumState {
    rule: Rule,
    /// The mount's generation if it is fenced, and otherwise 0.
    generation: u32,
    /// Above every epoch that the mount has found on a disk.
    least_epoch: u64,
}

/// What a mount has gained by taking the disks over.
pub(super) struct Standing {
    pub generation: u64,
    pub claimed: Vec<DiskId>,
    pub highest_epoch: u64,
    pub may_waive: bool,
}

pub(super) fn generation_of(epoch: u64) -> u64 {
    epoch >> GENERATION_SHIFT
}

/// Whether the mount with this session, which wrote this epoch, started with a quorum.
pub(super) fn is_fenced(session: u64, epoch: u64) -> bool {
    generation_of(epoch) > 0 && generation_of(session) == generation_of(epoch)
}

/// Why a mount that holds `held` of `all` disks may not start, if it may not.
pub(super) fn shortfall(held: usize, all: usize) -> Option<String> {
    (2 * held <= all).then(|| {
        format!(
            "a pool with buckets needs more than half of its {all} disks to take writes, and has \
             {held}, so another host could be writing the others; bring them back and mount \
             again, or, once no other host can be using the pool, mount with `-o noquorum`"
        )
    })
}

impl Quorum {
    /// Decides whether a mount may start, and on what terms.
    pub(super) fn establish(&self, voters: Vec<Voters>, standing: Standing) -> Result<()> {
        let mut terms = self.0.lock();
        terms.least_epoch = standing.highest_epoch.saturating_add(1);
        if !voters.iter().any(|it| it.need_quorum) {
            return Ok(());
        }
        let lacks = |it: &Voters| shortfall(it.count_among(&standing.claimed), it.disks.len());
        match voters.iter().find_map(lacks) {
            Some(_) if standing.may_waive => terms.rule = Rule::Waived,
            Some(reason) => return Err(Error::Refused(reason)),
            None => {
                terms.rule = Rule::Required(voters);
                terms.generation = standing.generation.try_into().unwrap_or(0);
            }
        }
        Ok(())
    }

    /// Takes note of the members, once a commit that lists them has been acknowledged. A mount that
    /// has needed a quorum goes on needing one, since its labels say that it does.
    pub fn follow(&self, voters: Voters) {
        let rule = &mut self.0.lock().rule;
        match rule {
            Rule::Waived => {}
            Rule::Unneeded if !voters.need_quorum => {}
            _ => *rule = Rule::Required(vec![voters]),
        }
    }

    /// Fails unless every later mount is sure to meet one of `disks`.
    pub(super) fn check(&self, disks: &[DiskId]) -> Result<()> {
        let Rule::Required(voters) = &self.0.lock().rule else { return Ok(()) };
        let counts = voters.iter().map(|it| (it.count_among(disks), it.disks.len()));
        counts.into_iter().find(|(held, all)| 2 * held < *all).map_or(Ok(()), |(held, all)| {
            Err(Error::Io(format!(
                "a pool with buckets needs half of its {all} disks to go on, and has {held}; bring \
                 the others back, or, if they are lost, mount again with `-o noquorum`"
            )))
        })
    }

    /// A number that tells this mount from all others. It is never 0.
    pub fn draw_session(&self) -> u64 {
        let random = fastrand::u64(1..);
        match u64::from(self.0.lock().generation) {
            0 => random,
            generation => generation << GENERATION_SHIFT | random >> GENERATION_SHIFT,
        }
    }

    /// The epoch of the label that this mount writes after the one of `epoch`.
    pub fn epoch_after(&self, epoch: u64) -> u64 {
        let terms = self.0.lock();
        (epoch + 1).max(terms.least_epoch).max(u64::from(terms.generation) << GENERATION_SHIFT)
    }
}
