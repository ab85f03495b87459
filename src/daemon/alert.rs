//! Runs the configured command when the pool needs attention. No shell is involved: what it is
//! told reaches it in its environment and on its standard input.

mod changes;

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};
use rustix::fs::{Access, MemfdFlags};

use crate::pool::paths::shown;
use crate::pool::{OpenPool, Pool, RETRY_INTERVAL, Result};
use crate::report::Status;
use crate::units::printable;
use changes::{Change, Changes, Observation};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const COMMAND_PATIENCE: Duration = Duration::from_secs(60);
const LOGGED_ERROR_BYTES: u64 = 500;

/// A warning if the command could not be run, which is better known before it is needed.
pub fn check(command: &[String], pool: &Pool) -> Option<String> {
    let name = command.first()?;
    let program = program(name, pool);
    let search = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let runs = |path: &Path| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    let found = std::env::split_paths(&search).any(|dir| runs(&dir.join(&program)));
    (!found).then(|| {
        format!(
            "no alert will arrive: {} is not a program that can be run; correct alert_command in {}",
            shown(&program),
            shown(&pool.config_path())
        )
    })
}

/// A bare name is left for the search of `PATH`.
fn program(name: &str, pool: &Pool) -> PathBuf {
    if name.contains('/') { pool.dir().join(name) } else { name.into() }
}

/// Watches until `stop` disconnects. A pool that is already unwell raises an alert at once.
pub fn watch(
    open: &Arc<OpenPool>,
    command: Vec<String>,
    mount_point: &str,
    stop: Receiver<()>,
) -> Result<()> {
    if command.is_empty() {
        return Ok(());
    }
    let (open, mount_point) = (Arc::clone(open), mount_point.to_owned());
    thread::Builder::new().name("alerts".into()).spawn(move || {
        let mut changes = Changes::new(open.writable);
        while stop.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            let now = open.engine.status().map_err(|error| error.to_string());
            // A pool that is being closed refuses writes and questions, and that is no news.
            if stop.try_recv() != Err(TryRecvError::Empty) {
                break;
            }
            let now = now.map(|now| Status { mount_point: Some(mount_point.clone()), ..now });
            let changes = changes.observe(&now);
            if !changes.is_empty()
                && let Err(failure) = run(&command, &open.pool, &changes, &now)
            {
                log::warn!("the alert command {} failed: {failure}", command[0]);
            }
        }
    })?;
    Ok(())
}

fn run(command: &[String], pool: &Pool, changes: &[Change], now: &Observation) -> Result<()> {
    let clauses: Vec<&str> = changes.iter().map(|(_, clause)| clause.as_str()).collect();
    let message = format!("ebbfs pool {}: {}", shown(pool.dir()), clauses.join("; "));
    log::info!("alert: {message}");
    let mut events: Vec<&str> = changes.iter().map(|(event, _)| *event).collect();
    events.dedup();
    let (status, tolerance) = match now {
        Ok(now) => (serde_json::to_value(now)?, now.tolerance.to_string()),
        Err(cause) => (serde_json::json!({ "error": cause }), String::new()),
    };
    // With pipes, this thread and the command could each block the other.
    let in_memory = |name| rustix::fs::memfd_create(name, MemfdFlags::CLOEXEC).map(File::from);
    let (mut input, mut errors) = (in_memory("status")?, in_memory("errors")?);
    input.write_all(format!("{status}\n").as_bytes())?;
    input.rewind()?;
    let mut child = Command::new(program(&command[0], pool))
        .args(&command[1..])
        .env("EBBFS_EVENT", events[0])
        .env("EBBFS_EVENTS", events.join(" "))
        .env("EBBFS_MESSAGE", message)
        .env("EBBFS_POOL", pool.dir())
        .env("EBBFS_HEALTH", status["health"].as_str().unwrap_or("unknown"))
        .env("EBBFS_TOLERANCE", tolerance)
        .env_remove("NOTIFY_SOCKET")
        .stdin(input)
        .stdout(Stdio::null())
        .stderr(errors.try_clone()?)
        .spawn()?;
    let deadline = Instant::now() + COMMAND_PATIENCE;
    while Instant::now() < deadline {
        match child.try_wait()? {
            Some(exit) if exit.success() => return Ok(()),
            Some(exit) => {
                let mut said = Vec::new();
                errors.rewind()?;
                errors.take(LOGGED_ERROR_BYTES).read_to_end(&mut said)?;
                return Err(format!("{exit}; {}", printable(said.trim_ascii())).into());
            }
            None => thread::sleep(RETRY_INTERVAL),
        }
    }
    child.kill()?;
    child.wait()?;
    Err(format!("it was stopped after {} s", COMMAND_PATIENCE.as_secs()).into())
}
