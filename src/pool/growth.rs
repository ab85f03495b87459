//! The ladder of an open pool: changing it, and fitting it to the disks as they come and go.

use std::fs::{self, File};

use super::sizing::DiskSizes;
use super::{Context, LADDER_MARKER_FILE, OpenPool, Result, config, ladder, paths};
use crate::codes::{Construction, Ladder};
use crate::engine::{Description, LadderOrigin};
use crate::report::{DiskStatus, Status, WiderLadder};

impl OpenPool {
    pub fn set_ladder(&self, ladder: &Ladder, origin: LadderOrigin) -> Result<()> {
        ladder::check(ladder)?;
        let _editing = self.editing.lock();
        let marker = self.pool.dir.join(LADDER_MARKER_FILE);
        File::create(&marker).cannot("create", &marker)?;
        paths::sync_parent(&marker)?;
        let result = self.engine.change_ladder(ladder, origin);
        self.record_ladder()?;
        Ok(result?)
    }

    pub(super) fn record_ladder(&self) -> Result<Description> {
        let description = self.engine.describe();
        config::set_ladder(
            &self.pool.config_path(),
            &description.ladder,
            description.construction,
        )?;
        let marker = self.pool.dir.join(LADDER_MARKER_FILE);
        fs::remove_file(&marker).cannot("remove", &marker)?;
        Ok(description)
    }

    /// The ladder that `init --tolerance` would pick for the disks that work.
    pub fn ladder_for_tolerance(&self, parities: usize) -> Result<Ladder> {
        self.engine.measure_disks();
        let sizes = DiskSizes::empty(self.engine.disk_sizes());
        if parities == 0 || parities >= sizes.disks() {
            return Err(format!(
                "--tolerance must be at least 1, and less than the number of disks that work, \
                 which is {}; change it, or add disks",
                sizes.disks()
            )
            .into());
        }
        ladder::for_tolerance(&sizes, parities, Construction::Auto)
    }

    /// Gives a pool that picks its own ladder the best one with the same first rung, which takes no
    /// copying of its data. A rung is dropped only if its stripes have room to split, and the pool
    /// is not pinned. Returns a warning if that fails.
    pub(super) fn refit_ladder(&self) -> Option<String> {
        let failure = self.take_better_ladder().err();
        failure.map(|cause| format!("the ladder was not fitted to the disks: {cause}"))
    }

    fn take_better_ladder(&self) -> Result<()> {
        let (status, now) = (self.engine.status()?, self.engine.describe().ladder);
        if !self.engine.picks_its_ladder()? || lacks_a_disk(&status) {
            return Ok(());
        }
        let may_drop = status.free_to_narrow_bytes == 0 && status.tuner.pinned.is_none();
        let kept = if may_drop { 1 } else { now.rungs().len() };
        match ladder::wider(&DiskSizes::empty(self.engine.disk_sizes()), &now, kept) {
            Some((wider, _)) => self.set_ladder(&wider, LadderOrigin::Growth),
            None => Ok(()),
        }
    }

    /// The engine's status, with what a wider ladder would gain.
    pub fn status(&self) -> Result<Status> {
        let (sizes, now) =
            (DiskSizes::empty(self.engine.disk_sizes()), self.engine.describe().ladder);
        let advice = |kept: usize| {
            let (wider, gain_bytes) = ladder::wider(&sizes, &now, kept)?;
            let changes_first_rung = wider.rungs()[0] != now.rungs()[0];
            Some(WiderLadder { ladder: wider.to_string(), gain_bytes, changes_first_rung })
        };
        let status = self.engine.status()?;
        let can_judge = sizes.are_known() && !lacks_a_disk(&status);
        let wider_ladder = can_judge.then(|| advice(1).or_else(|| advice(0))).flatten();
        Ok(Status { wider_ladder, ..status })
    }
}

/// A ladder that suits the remaining disks would be too narrow once that disk is back or replaced.
fn lacks_a_disk(status: &Status) -> bool {
    status.disks.iter().any(DiskStatus::is_lost)
}
