//! A daemon that has died or hangs, and a pool that gives no status. None of this needs the key.

use std::path::Path;
use std::time::Duration;

use crate::pool::paths::typed;
use crate::pool::{Failure, LOG_FILE, mounts};
use crate::report::Problem;

/// A daemon that takes longer to give its status is taken to hang.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// The failure of a daemon to answer within [`PATIENCE`].
#[derive(Debug, thiserror::Error)]
#[error("the daemon has not answered for {} s", PATIENCE.as_secs())]
pub struct Silence;

pub(super) fn show_log(dir: &Path) -> String {
    format!("tail {}", typed(&dir.join(LOG_FILE)))
}

/// Do not ask this of a daemon that may hang, since it looks at the mount.
pub fn dead_daemon(dir: &Path) -> Option<Problem> {
    let stale = mounts::of(dir).into_iter().find(mounts::Mount::is_stale)?;
    let action = format!("ebbfs mount {} {}", typed(dir), typed(&stale.point));
    let problem = Problem::new("daemon_died", "the daemon has died", action);
    Some(problem.advise("a new mount recovers all that was synced"))
}

/// The list for a pool whose status cannot be had, because of `failure`.
pub fn without_status(dir: &Path, failure: &Failure) -> Vec<Problem> {
    if failure.is::<Silence>() {
        let problem = Problem::new("daemon_hung", failure.to_string(), show_log(dir));
        return vec![problem.advise("if its log shows no cause, kill it and mount the pool again")];
    }
    let message = format!("the status cannot be read: {failure}");
    dead_daemon(dir)
        .into_iter()
        .chain([Problem::new("unreadable", message, show_log(dir))])
        .collect()
}
