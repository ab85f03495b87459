//! A daemon that has died or hangs, and a pool that gives no status. None of this needs the key.

use std::path::Path;
use std::time::Duration;

use crate::pool::paths::typed;
use crate::pool::{Failure, LOG_FILE, SOCKET_FILE, mounts};
use crate::report::Problem;

/// A daemon that takes longer to give its status is taken to hang.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// The failure of a daemon to answer within [`PATIENCE`].
#[derive(Debug, thiserror::Error)]
#[error("the daemon has not answered for {} s", PATIENCE.as_secs())]
pub struct Silence;

pub fn show_log(dir: &Path) -> String {
    format!("tail {}", typed(&dir.join(LOG_FILE)))
}

/// Do not ask this of a daemon that may hang, since it looks at the mount.
pub fn dead_daemon(dir: &Path) -> Option<Problem> {
    let mounts = mounts::of(dir);
    let (point, advice) = match mounts.iter().find(|mount| mount.is_stale()) {
        Some(stale) => (typed(&stale.point), "a new mount recovers all that was synced"),
        // The socket is all that is left once systemd or a reboot has cleared the mount.
        None if mounts.is_empty() && dir.join(SOCKET_FILE).exists() => (
            "\"$MNT\"".to_owned(),
            "set MNT to the mount point, and a new mount recovers all that was synced",
        ),
        None => return None,
    };
    let action = format!("ebbfs mount {} {point}", typed(dir));
    Some(Problem::new("daemon_died", "the daemon has died", action).advise(advice))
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
