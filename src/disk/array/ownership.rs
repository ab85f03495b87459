//! Becoming the pool's one writer, and writing labels as that.

use std::path::PathBuf;
use std::sync::Arc;

use super::Array;
use crate::disk::fence::Claim;
use crate::disk::label::{Label, LogMap};
use crate::disk::quorum::{self, Standing, Voters};
use crate::disk::{
    Completion, Disk, Drive, LabelSummary, Lane, Priority, is_bucket, is_full, takeover,
};
use crate::error::{Error, Result};
use crate::report::DiskCondition;

/// A drive that lags may be this many labels behind.
const TRAILING_LABELS: u64 = 8;

impl Array {
    /// Why the disks that `open` found at `places` can only be read. Claiming too few of them would
    /// gain nothing, and could stop a mount that has the others.
    pub fn obstacle(&self, summary: &LabelSummary, places: &[PathBuf]) -> Option<String> {
        let present = self.drives.read().len();
        if summary.has_other_sides && !self.overrides.rejoins {
            let reason = "its disks were mounted apart, and this is one side; once you have copied \
                          what you need from the other, unmount both and run `ebbfs rejoin POOL`";
            Some(reason.into())
        } else if present < 2 {
            Some("only one disk is left".into())
        } else if places.iter().any(|place| is_bucket(place)) && !self.overrides.waives_quorum {
            quorum::shortfall(present, present + summary.absent)
        } else {
            None
        }
    }

    /// Locks and claims every drive, which ends the writes of any mount that the locks did not keep
    /// out. That mount may have moved on meanwhile, so the labels are read again.
    pub fn take_over(&self, before: LabelSummary) -> Result<LabelSummary> {
        let (drives, mut warnings) = (self.drives(), before.warnings);
        let generation = takeover::lock(&drives, &mut warnings)?;
        let generation = generation.max(quorum::generation_of(before.highest_epoch));
        let claim = self.claim.get_or_init(|| Claim::new(generation.saturating_add(1)));
        let found = takeover::claim(&drives, claim);
        self.check_not_overtaken()?;
        let labels = Vec::from_iter(found.iter().map(|(drive, label)| (&*drive.path, label)));
        let side = self.overrides.side.filter(|_| self.overrides.rejoins);
        let mut summary = LabelSummary::of(&labels, side, warnings)?;
        labels.iter().for_each(|(_, label)| summary.note(label));
        *self.newest.lock() = (summary.newest.epoch, summary.newest.log.clone());
        takeover::seal_journal(&drives, &summary.newest.log).map(|()| summary)
    }

    /// Completes `take_over`, once the journal has shown who the members are. Fails if this mount
    /// has claimed too few of them.
    pub fn establish(&self, summary: &LabelSummary, voters: Vec<Voters>) -> Result<()> {
        let claimed = self.drives().into_iter().filter(|it| it.is_claimed() && it.is_readable());
        let standing = Standing {
            generation: self.generation(),
            claimed: claimed.map(|drive| drive.id).collect(),
            highest_epoch: summary.highest_epoch,
            may_waive: self.overrides.waives_quorum,
        };
        self.quorum.establish(voters, standing)
    }

    /// Higher than that of every earlier mount that this one has seen a trace of. It is 0 in a
    /// mount that only reads.
    pub fn generation(&self) -> u64 {
        self.claim.get().map_or(0, |claim| claim.generation)
    }

    /// Fails if another mount has taken over, or if too few disks are left to keep one from it.
    pub fn check_can_publish(&self) -> Result<()> {
        self.check_not_overtaken()?;
        self.check_quorum(&self.writable_drives())
    }

    /// Fails unless every later mount is sure to meet one of `drives`.
    pub fn check_quorum(&self, drives: &[Arc<Drive>]) -> Result<()> {
        let claimed = drives.iter().filter(|drive| drive.is_claimed());
        self.quorum.check(&Vec::from_iter(claimed.map(|drive| drive.id)))
    }

    fn check_not_overtaken(&self) -> Result<()> {
        self.overtaken().map_or(Ok(()), |reason| Err(Error::Overtaken(reason)))
    }

    /// Why this mount may no longer write, if another has taken its disks over.
    pub fn overtaken(&self) -> Option<String> {
        self.context.usurper.get().map(|host| {
            format!(
                "another mount, on the host {host}, has taken it over; what was fsynced here is \
                 safe, so unmount this one"
            )
        })
    }

    /// Writes a label to every writable drive, and returns those that have it. One that does not take
    /// it goes out of service. A drive that lags is not waited for if the label needs nothing from it.
    pub fn publish(&self, epoch: u64, log: &LogMap) -> Result<Vec<Arc<Drive>>> {
        *self.newest.lock() = (epoch, log.clone());
        let mut writes = Vec::new();
        for drive in self.writable_drives() {
            let (disk, domain, log) = (drive.id, drive.domain.clone(), log.clone());
            let label = Label { pool: self.pool, disk, domain, epoch, log };
            label.to_slot().map_err(|error| Error::Io(error.to_string()))?;
            writes.push(drive.enqueue(Lane::Urgent, move |drive| {
                drive.check_owner()?;
                let write =
                    |disk: &dyn Disk| drive.drawing(Priority::Metadata, || label.write(disk));
                let written = drive.run(Lane::Urgent, write);
                drive.check_owner()?;
                // A bucket whose quota is raised can come back, which a failed disk cannot.
                written.inspect_err(|error| match !drive.can.allocates && is_full(error) {
                    true => drive.degrade(DiskCondition::Missing, error),
                    // The write waited behind a job that hung, and never reached the disk.
                    false if error.raw_os_error().is_none() && !drive.is_writable() => {}
                    false => drive.degrade(DiskCondition::Failed, error),
                })
            }));
        }
        let may_trail = |drive: &Drive| {
            !drive.latency.is_prompt()
                && drive.queued(Lane::Urgent) <= TRAILING_LABELS
                && log.closed_at.is_none()
                && log.journals.last().is_some_and(|last| !last.disks.contains(&drive.id))
        };
        let (trailing, awaited) = writes.into_iter().partition(|write| may_trail(write.drive()));
        let takers = |writes: Vec<Completion<()>>| {
            let taker = |write: Completion<()>| {
                Some(write.drive().clone()).filter(|_| write.wait().is_ok())
            };
            Vec::from_iter(writes.into_iter().filter_map(taker))
        };
        let (mut written, copies) =
            (takers(awaited), log.journals.last().map_or(0, |it| it.disks.len()));
        if written.len() < copies || self.check_quorum(&written).is_err() {
            written.extend(takers(trailing));
        }
        self.check_not_overtaken().map(|()| written)
    }
}
