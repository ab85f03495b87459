//! Waiting for work that a drive has queued.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::drive::{Drive, offline};
use crate::report::DiskCondition;

/// The result of queued work. Dropping it lets the work go on unwatched. Only one of
/// several clones gets the result, and the others can only tell that the work has ended.
#[derive(Clone)]
pub struct Completion<T> {
    drive: Arc<Drive>,
    receiver: Receiver<io::Result<T>>,
}

impl<T> Completion<T> {
    /// For work that the caller queues and answers itself.
    pub(super) fn new(drive: &Arc<Drive>) -> (Sender<io::Result<T>>, Self) {
        let (reply, receiver) = crossbeam_channel::bounded(1);
        (reply, Completion { drive: drive.clone(), receiver })
    }

    pub fn drive(&self) -> &Arc<Drive> {
        &self.drive
    }

    /// Whether `wait` would return at once, because the work has ended or the drive has hung.
    pub fn has_ended(&self) -> bool {
        let mut select = crossbeam_channel::Select::new();
        select.recv(&self.receiver);
        select.try_ready().is_ok() || self.drive.condition() == DiskCondition::Unresponsive
    }

    /// Waits at most `patience`, and returns whether `wait` would now return at once. It would if
    /// the work has ended, or if the drive hangs.
    pub fn is_done_within(&self, patience: Duration) -> bool {
        let mut select = crossbeam_channel::Select::new();
        select.recv(&self.receiver);
        self.has_ended() || select.ready_timeout(patience).is_ok() || self.drive.look_for_hang()
    }

    /// The result, if it comes by `deadline`. Missing that is not held against the drive.
    pub fn wait_until(&self, deadline: Instant) -> Option<io::Result<T>> {
        self.receiver.recv_deadline(deadline).ok()
    }

    /// Waits until all the work has ended, however it ends. The drives judge their own errors.
    pub fn wait_for_all(completions: Vec<Self>) {
        completions.into_iter().for_each(|completion| drop(completion.wait()));
    }

    /// Gives up, and takes the drive out of service, once one of its jobs has run for too long.
    pub fn wait(self) -> io::Result<T> {
        while self.drive.condition() != DiskCondition::Unresponsive {
            match self.receiver.recv_timeout(self.drive.watch_interval()) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) if !self.drive.look_for_hang() => {}
                Err(_) => break,
            }
        }
        self.receiver.try_recv().unwrap_or_else(|_| Err(offline()))
    }
}
