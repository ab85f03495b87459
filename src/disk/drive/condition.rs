//! A drive's condition, and the errors and hangs that degrade it.
//!
//! [`Drive::look_for_hang`] is the one place that detects a hang. Whoever waits for a job calls it,
//! and so does the array's watch over all drives.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Drive;
use crate::disk::{Lane, is_full};
use crate::report::DiskCondition;

/// A desktop drive can spend minutes on one bad sector. It is expected back for this many timeouts.
const RETRY_TIMEOUTS: u32 = 6;
const LONGEST_WATCH_INTERVAL: Duration = Duration::from_millis(250);

impl Drive {
    pub fn condition(&self) -> DiskCondition {
        *self.condition.lock()
    }

    pub fn is_writable(&self) -> bool {
        self.condition() == DiskCondition::Online
    }

    pub fn is_readable(&self) -> bool {
        matches!(self.condition(), DiskCondition::Online | DiskCondition::Failed)
    }

    /// Takes over the errors and the hangs of the disk's last drive.
    pub(in crate::disk) fn inherit_faults(&self, predecessor: &Drive) {
        let faults = predecessor.faults.lock().pass_on();
        if faults.has_failed() {
            self.degrade(DiskCondition::Failed, &"it failed before it answered again");
        }
        *self.faults.lock() = faults;
    }

    /// Forgets its errors and hangs. If it has failed, it goes missing, so that the next search gives
    /// its disk a new drive.
    pub fn forgive(self: &Arc<Self>) {
        *self.faults.lock() = Default::default();
        self.latency.writes.forgive();
        if self.condition() == DiskCondition::Failed {
            self.let_go();
        }
    }

    /// Whether it stays out of service until the next mount, even if it answers.
    pub fn has_hung_too_often(&self) -> bool {
        self.faults.lock().has_hung_too_often()
    }

    /// Whether it hung so recently that it may only be trying a bad sector again and again.
    pub fn may_be_retrying(&self) -> bool {
        let (faults, patience) = (self.faults.lock(), self.context.timeout * RETRY_TIMEOUTS);
        !faults.has_hung_too_often() && faults.hung_at().is_some_and(|at| at.elapsed() < patience)
    }

    /// How often the disk has hung since the last call.
    pub fn take_unrecorded_hangs(&self) -> u64 {
        self.faults.lock().take_unrecorded_hangs()
    }

    /// Whether it went missing because its directory was renamed.
    pub fn has_moved(&self) -> bool {
        self.has_moved.load(SeqCst)
    }

    /// How often `look_for_hang` should be called while a job is waited for.
    pub(in crate::disk) fn watch_interval(&self) -> Duration {
        LONGEST_WATCH_INTERVAL.min(self.context.timeout / 8)
    }

    /// Takes the drive out of service, and returns true, if one of its jobs has run for longer than
    /// a disk is given. A remote disk's job may take any number of requests, and each of those has its
    /// own time limit.
    pub(in crate::disk) fn look_for_hang(&self) -> bool {
        let timeout = self.context.timeout;
        let is_overdue =
            !self.can.is_remote() && Lane::ALL.iter().any(|lane| self.running_for(*lane) > timeout);
        let hangs = self.faults.lock().confirm_hang(is_overdue, self.watch_interval());
        if hangs {
            let cause = format!("no answer in {}", humantime::format_duration(timeout));
            self.degrade(DiskCondition::Unresponsive, &cause);
        }
        hangs
    }

    pub(in crate::disk) fn degrade(&self, to: DiskCondition, cause: &dyn std::fmt::Display) {
        let mut condition = self.condition.lock();
        if to == DiskCondition::Failed {
            // A drive that hung keeps that condition, but its disk comes back as failed.
            self.faults.lock().note_failure();
        }
        if *condition != to && matches!(*condition, DiskCondition::Online | DiskCondition::Failed) {
            if to == DiskCondition::Unresponsive {
                self.faults.lock().note_hang();
            }
            *condition = to;
            drop(condition);
            self.context.changes.fetch_add(1, SeqCst);
            log::warn!("disk {:?} is {}: {cause}", self.path, format!("{to:?}").to_lowercase());
            self.release();
        }
    }

    pub(super) fn lose(&self, error: &io::Error) {
        if !is_our_shortage(error) {
            self.has_moved.fetch_or(self.disk.has_moved(), SeqCst);
            self.degrade(DiskCondition::Missing, error);
        }
    }

    /// Decides what an error says about the disk as a whole, and calls `blame` unless the disk is
    /// gone or this process ran out of something.
    pub(super) fn classify_error(&self, lane: Lane, error: &io::Error, blame: impl FnOnce()) {
        self.disk.doubt();
        let space = match self.disk.probe() {
            Ok(space) => space,
            Err(error) => return self.lose(&error),
        };
        if is_our_shortage(error) {
            return;
        }
        if error.kind() != ErrorKind::NotConnected {
            blame();
        }
        let has_failed = match error.raw_os_error() {
            _ if is_full(error) => return self.space.note_refusal(space.free_bytes),
            // One file is gone, short or garbled.
            None | Some(libc::ENOENT) => false,
            _ => !lane.only_reads() || self.faults.lock().note_read_error(),
        };
        if has_failed {
            self.degrade(DiskCondition::Failed, error);
        }
    }
}

fn is_our_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}
