//! Claiming one drive, and noticing that another mount has.

use std::io;
use std::sync::Arc;

use super::{Drive, offline};
use crate::disk::fence::{Claim, TiePolicy};
use crate::disk::{Completion, Disk, FileName, Lane, Priority, Space};
use crate::report::DiskCondition;

impl Drive {
    /// Writes `claim` in the owner file. From then on, another claim there ends the writes to it.
    pub(in crate::disk) fn claim(
        self: &Arc<Self>,
        claim: Claim,
        ties: TiePolicy,
    ) -> Completion<()> {
        self.enqueue(Lane::Urgent, move |drive| {
            let write =
                |disk: &dyn Disk| drive.drawing(Priority::Metadata, || claim.write(disk, ties));
            let written = drive.run(Lane::Urgent, write);
            let left =
                if written.is_ok() { Some(claim.clone()) } else { Claim::read(&*drive.disk) };
            match (&left, &written) {
                (Some(found), _) if claim.yields_to(found, ties) => {
                    drive.context.yield_to(found, &drive.path)
                }
                // A directory that is too full for a claim still has its lock.
                (_, Err(error)) if !drive.can.locks => drive.degrade(DiskCondition::Missing, error),
                _ => {}
            }
            drive.claim.set((claim, left)).ok();
            written
        })
    }

    /// Whether this mount's claim was written here, so that the disk counts towards its quorum.
    pub(in crate::disk) fn is_claimed(&self) -> bool {
        self.claim.get().is_some_and(|(claim, left)| left.as_ref() == Some(claim))
    }

    /// Fails if another mount has claimed the disk. The caller is one of the drive's threads.
    pub(in crate::disk) fn check_owner(&self) -> io::Result<()> {
        let Some((claim, left)) = self.claim.get() else { return Ok(()) };
        match Claim::read(&*self.disk) {
            Some(found) if Some(&found) == left.as_ref() => {}
            // A mount that had seen this one's claim would have a higher generation. So this disk
            // alone has gone back in time, and the others can go on.
            Some(found) if found.generation < claim.generation => {
                self.degrade(DiskCondition::Failed, &"the claim of an earlier mount is back on it");
                return Err(offline());
            }
            Some(found) => self.context.yield_to(&found, &self.path),
            // A bucket that has stopped answering may hold another mount's claim by now.
            None if !self.can.locks => _ = self.disk.probe().inspect_err(|it| self.lose(it))?,
            None => {}
        }
        if self.context.usurper.get().is_some() { Err(offline()) } else { Ok(()) }
    }

    pub(in crate::disk) fn probe(self: &Arc<Self>) -> Completion<Space> {
        self.enqueue(Lane::Urgent, |drive| {
            let space = drive.disk.probe().inspect_err(|error| drive.lose(error))?;
            // Reading the file each time would wake an idle drive once its page had been evicted.
            let stamp = drive.disk.stamp(FileName::Owner);
            if std::mem::replace(&mut *drive.owner_stamp.lock(), stamp) != stamp || stamp.is_none()
            {
                // A mount that has been overtaken still reads, and still shows its disks.
                drive.check_owner().ok();
            }
            Ok(space)
        })
    }
}
