//! Runs `ebbfs replicate` whenever the `[replication]` table says that it is due. That command notes
//! how it went in the pool, so the schedule survives a restart.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use rustix::process::{Pid, Signal};

use crate::pool::config::Schedule;
use crate::pool::{OpenPool, Result};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A replication that failed is tried again after this, if its interval is longer.
const RETRY_PAUSE: Duration = Duration::from_secs(3600);

/// Follows the schedule until `stop` disconnects, which also ends a replication that is running.
pub fn follow(
    open: &Arc<OpenPool>,
    schedule: Schedule,
    stop: Receiver<()>,
) -> Result<JoinHandle<()>> {
    let open = open.clone();
    let goes_on = move || stop.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout);
    let run = move || {
        let mut last_start = None::<Instant>;
        while goes_on() {
            let has_paused =
                last_start.is_none_or(|it| it.elapsed() >= RETRY_PAUSE.min(schedule.interval));
            if has_paused && is_due(&open, &schedule) {
                last_start = Some(Instant::now());
                if let Err(failure) =
                    spawn(&open, &schedule).and_then(|child| wait(child, &goes_on))
                {
                    log::warn!("the replication failed: {failure}");
                }
            }
        }
    };
    Ok(thread::Builder::new().name("replication".into()).spawn(run)?)
}

fn is_due(open: &OpenPool, schedule: &Schedule) -> bool {
    let all = open.engine.replications().unwrap_or_default();
    all.iter().find(|it| it.target == schedule.target).is_none_or(|it| {
        let has_succeeded =
            it.seconds_since_success.is_some_and(|seconds| seconds <= it.seconds_since_try);
        !has_succeeded
            || it.failure.is_some()
            || it.seconds_since_try >= schedule.interval.as_secs()
    })
}

fn spawn(open: &OpenPool, schedule: &Schedule) -> Result<Child> {
    // This path still leads to the daemon's own program after an upgrade has replaced the file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0("ebbfs").arg("replicate").args(&schedule.options).arg("--");
    command.arg(open.pool.dir()).arg(&schedule.target).current_dir(open.pool.dir());
    command.env_remove("NOTIFY_SOCKET").process_group(0);
    Ok(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?)
}

fn wait(mut child: Child, goes_on: &impl Fn() -> bool) -> Result<()> {
    loop {
        match child.try_wait()? {
            Some(exit) if exit.success() => return Ok(()),
            Some(exit) => return Err(format!("{exit}; `ebbfs status` gives the cause").into()),
            None if goes_on() => {}
            None => {
                rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL)?;
                return Ok(child.wait().map(drop)?);
            }
        }
    }
}
