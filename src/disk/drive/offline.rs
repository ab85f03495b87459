//! Letting go of a drive that is to be unmounted.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Drive;
use crate::disk::{Completion, Lane};
use crate::report::DiskCondition;

impl Drive {
    /// Takes the drive out of service through no fault of its own. Unless it hangs, it has no
    /// descriptor open on return.
    pub(in crate::disk) fn let_go(self: &Arc<Self>) {
        let mut condition = self.condition.lock();
        if matches!(*condition, DiskCondition::Online | DiskCondition::Failed) {
            *condition = DiskCondition::Missing;
        }
        drop(condition);
        self.context.changes.fetch_add(1, SeqCst);
        // The jobs that are running may hold descriptors. Those that are still queued are refused.
        let busy = Lane::ALL.into_iter().filter(|lane| self.has_work(*lane));
        Completion::wait_for_all(busy.map(|lane| self.barrier(lane)).collect());
        let close = |drive: &Arc<Drive>| {
            drive.disk.release();
            Ok(())
        };
        self.enqueue(Lane::Urgent, close).wait().ok();
    }
}
