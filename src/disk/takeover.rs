//! The steps by which a mount takes the disks from whichever mount had them: it locks them, claims
//! them, reads their labels and seals the journal, in that order.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::fence::{Claim, TiePolicy};
use super::label::{Label, LogMap};
use super::{Completion, Disk, Drive, FileName, Lane};
use crate::error::{Error, Result};
use crate::report::DiskCondition;

/// Starts a job on every drive, and waits for them all.
pub(super) fn ask_all<T>(
    drives: &[Arc<Drive>],
    ask: impl Fn(&Arc<Drive>) -> Completion<T>,
) -> Vec<(Arc<Drive>, io::Result<T>)> {
    let completions = Vec::from_iter(drives.iter().map(ask));
    completions
        .into_iter()
        .map(|completion| (completion.drive().clone(), completion.wait()))
        .collect()
}

/// Returns the highest generation that has claimed any of the drives.
pub(super) fn lock(drives: &[Arc<Drive>], warnings: &mut Vec<String>) -> Result<u64> {
    let (mut unlocked, mut generation) = (Vec::new(), 0);
    let lock = |disk: &dyn Disk| Ok((disk.lock(), Claim::read(disk)));
    for (drive, answer) in ask_all(drives, |drive| drive.submit(Lane::Urgent, lock)) {
        let Ok((locked, claim)) = answer else { continue };
        generation = generation.max(claim.map_or(0, |claim| claim.generation));
        match locked {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(Error::Refused(format!(
                    "disk {:?} is in use: the pool is mounted through another pool directory",
                    drive.path
                )));
            }
            Err(error) if !drive.can.locks && error.kind() == ErrorKind::Unsupported => {
                return Err(Error::Refused(format!("cannot use {:?}: {error}", drive.path)));
            }
            Err(error) if !drive.can.locks => {
                warnings.push(format!("cannot write to {:?}: {error}", drive.path));
            }
            locked => unlocked.extend(locked.err().map(|error| (drive, error))),
        }
    }
    if let Some((drive, error)) = unlocked.first() {
        warnings.push(format!(
            "{} of the disks cannot be locked ({:?}: {error}), so a second mount would not be \
             refused: it would take the pool over, and this one would stop writing",
            unlocked.len(),
            drive.path
        ));
    }
    Ok(generation)
}

/// Claims the drives, and returns their labels as they are afterwards.
pub(super) fn claim(drives: &[Arc<Drive>], claim: &Claim) -> Vec<(Arc<Drive>, Label)> {
    for (drive, claimed) in ask_all(drives, |drive| drive.claim(claim.clone(), TiePolicy::Respect))
    {
        claimed.unwrap_or_else(|error| log::warn!("cannot claim {:?}: {error}", drive.path));
    }
    let mut found = Vec::new();
    for (drive, label) in ask_all(drives, read_label) {
        match label {
            Ok(Some(label)) => found.push((drive, label)),
            _ => drive.degrade(DiskCondition::Missing, &"its label cannot be read"),
        }
    }
    found
}

/// Claims a disk that joins a running mount on the strength of `label`. It stays in service only if
/// no other mount has written it in between.
pub(super) fn claim_late(drive: &Arc<Drive>, claim: &Claim, label: &Label) {
    drive.claim(claim.clone(), TiePolicy::Replace).wait().ok();
    if !matches!(read_label(drive).wait(), Ok(Some(found)) if found.epoch == label.epoch) {
        drive.degrade(DiskCondition::Missing, &"its label changed while it was being claimed");
    }
}

fn read_label(drive: &Arc<Drive>) -> Completion<Option<Label>> {
    drive.submit(Lane::Read, |disk| Ok(Label::read(disk).ok()))
}

/// Ends a journal that another mount may still be writing. A commit needs every copy, so one that
/// takes no more is enough, provided that the journal is then read from such copies alone.
pub(super) fn seal_journal(drives: &[Arc<Drive>], map: &LogMap) -> Result<()> {
    let Some(journal) = map.journals.last().filter(|_| map.closed_at.is_none()) else {
        return Ok(());
    };
    let holders = drives.iter().filter(|it| it.is_readable() && journal.disks.contains(&it.id));
    let name = FileName::Log(journal.id);
    let seal = |drive: &Arc<Drive>| drive.submit(Lane::Urgent, move |disk| disk.seal(name));
    let (mut is_sealed, mut refusal) = (false, None);
    for (drive, sealed) in ask_all(&Vec::from_iter(holders.cloned()), seal) {
        match sealed {
            // A copy that cannot be read is for the reader of the journal to judge.
            Err(error) if error.kind() == ErrorKind::NotFound || !drive.is_readable() => {}
            Err(error) if !drive.can.locks => {
                drive.degrade(DiskCondition::Missing, &error);
                refusal = Some((drive, error));
            }
            _ => is_sealed = true,
        }
    }
    refusal.filter(|_| !is_sealed).map_or(Ok(()), |(drive, error)| {
        Err(Error::Refused(format!("cannot take over the journal on {:?}: {error}", drive.path)))
    })
}
