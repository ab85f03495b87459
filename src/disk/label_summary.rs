//! What the labels of a pool's disks say about its state.

use std::path::Path;

use super::DiskId;
use super::label::{Label, LogMap};
use super::quorum::is_fenced;
use crate::error::{Error, Result};

/// What the labels said when the array was opened.
pub struct LabelSummary {
    pub newest: Label,
    /// Disks whose label is not the newest, and which may lack files.
    pub behind: Vec<DiskId>,
    pub warnings: Vec<String>,
    /// Whether some disks were mounted apart from the side that was chosen.
    pub(super) has_other_sides: bool,
    /// Of all labels, those of other sides too.
    pub(super) highest_epoch: u64,
    /// How many places showed no disk of the pool.
    pub(super) absent: usize,
}

/// Disks with one history, the newest first.
type Side<'a> = Vec<(&'a Path, &'a Label)>;

impl LabelSummary {
    /// Fails if there is no label, or if the labels show two histories and no disk is `chosen`.
    pub(super) fn of(
        labels: &[(&Path, &Label)],
        chosen: Option<DiskId>,
        warnings: Vec<String>,
    ) -> Result<LabelSummary> {
        let sides = sides(labels);
        let is_chosen = |side: &&Side| side.iter().any(|(_, label)| Some(label.disk) == chosen);
        let side = match &sides[..] {
            [] => {
                let causes: String = warnings.iter().map(|cause| format!("; {cause}")).collect();
                let problem =
                    format!("none of the pool's disks is there: are they mounted?{causes}");
                return Err(Error::Refused(problem));
            }
            [only] => only,
            _ => sides.iter().find(is_chosen).ok_or_else(|| Error::Refused(way_back(&sides)))?,
        };
        Ok(LabelSummary {
            newest: side[0].1.clone(),
            behind: Vec::new(),
            warnings,
            has_other_sides: sides.len() > 1,
            highest_epoch: sides[0][0].1.epoch,
            absent: 0,
        })
    }

    pub(super) fn note(&mut self, label: &Label) {
        let is_behind = label.epoch < self.newest.epoch || label.log != self.newest.log;
        self.behind.extend(is_behind.then_some(label.disk));
    }
}

fn sides<'a>(labels: &[(&'a Path, &'a Label)]) -> Vec<Side<'a>> {
    let (mut labels, mut sides) = (labels.to_vec(), Vec::<Side>::new());
    labels.sort_by_key(|(_, label)| std::cmp::Reverse(label.epoch));
    for (path, label) in labels {
        match sides.iter_mut().find(|side| !has_parted(side[0].1.epoch, &side[0].1.log, label)) {
            Some(side) => side.push((path, label)),
            None => sides.push(vec![(path, label)]),
        }
    }
    sides
}

/// Names each side by its first disk, and says how to keep the files of all.
fn way_back(sides: &[Side]) -> String {
    let number = |side: &Side| side.iter().map(|(_, label)| label.disk.0).min().unwrap_or(0);
    let mut named = Vec::from_iter(sides.iter().map(|side| (number(side), side)));
    named.sort_by_key(|(number, _)| *number);
    let describe = |(number, side): &(u32, &Side)| {
        let paths = Vec::from_iter(side.iter().map(|(path, _)| format!("{path:?}")));
        format!("\n  side {number}: {}", paths.join(", "))
    };
    format!(
        "the disks were mounted apart, and each side may hold changes that another lacks:{}\n\
         To keep the files of both, stop every mount of the pool, and run\n  \
         ebbfs recover POOL DISK... --side {}\n  \
         ebbfs recover OTHER DISK... --side {}\n\
         Each can then be mounted, read-only. Copy what you need out of OTHER, unmount both, and \
         run\n  ebbfs rejoin POOL",
        String::from_iter(named.iter().map(describe)),
        named[0].0,
        named[1].0
    )
}

/// Whether `other` may stand for acknowledged changes that the history of `log`, at `epoch`, lacks.
///
/// Mounts that are fenced leave none, however far their labels diverge: the later one had read all
/// that the earlier one could ever acknowledge.
pub(super) fn has_parted(epoch: u64, log: &LogMap, other: &Label) -> bool {
    let (ours, theirs) = (last_epochs(log, epoch), last_epochs(&other.log, other.epoch));
    let shared_to = ours.iter().rev().find_map(|(session, last)| {
        theirs.iter().find(|(it, _)| it == session).map(|(_, their_last)| *last.min(their_last))
    });
    // One epoch beyond the shared ones has nothing acknowledged under it, whoever wrote it.
    let all_are_fenced = |shared_to: u64| {
        let mut later = ours.iter().chain(&theirs).filter(|it| it.1.saturating_sub(1) > shared_to);
        later.all(|(session, last)| is_fenced(*session, *last))
    };
    let is_superseded = other.epoch <= epoch && shared_to.is_some_and(all_are_fenced);
    log.has_parted_from(epoch, other) && !is_superseded
}

/// The session of each mount in a history that ends at `epoch`, with its last epoch there.
fn last_epochs(log: &LogMap, epoch: u64) -> Vec<(u64, u64)> {
    let lasts = log.mounts.iter().skip(1).map(|(first, _)| first.saturating_sub(1)).chain([epoch]);
    log.mounts.iter().map(|(_, session)| *session).zip(lasts).collect()
}
