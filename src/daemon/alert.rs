//! Runs the configured command when a problem begins or ends. No shell is involved: what it is
//! told reaches it in its environment and on its standard input.

mod news;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError, select};
use rustix::fs::{Access, MemfdFlags};
use serde_json::{Value, json};

use crate::pool::paths::shown;
use crate::pool::{OpenPool, Pool, RETRY_INTERVAL, Result};
use crate::problems::{self, Silence};
use crate::report::Status;
use crate::units::{format_seconds, printable};
use news::{Item, News};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const COMMAND_PATIENCE: Duration = Duration::from_secs(60);
const LOGGED_ERROR_BYTES: u64 = 500;
/// The pauses before each further try of a command that has failed, in seconds.
const RETRY_PAUSES_S: [u64; 5] = [2, 10, 60, 300, 1800];
/// The kernel refuses a variable of 128 KiB.
const MESSAGE_BYTES: usize = 64 << 10;
/// While the command keeps failing, the oldest items beyond this many are dropped.
const UNSENT_ITEMS: usize = 1000;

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
    let readings = poll(Arc::clone(open), mount_point.to_owned())?;
    let (pool, mut news) = (open.pool.clone(), News::default());
    let mut outbox = Outbox { command, items: Vec::new(), failures: 0, due: Instant::now() };
    thread::Builder::new().name("alerts".into()).spawn(move || {
        loop {
            let reading = select! {
                recv(stop) -> _ => break,
                recv(readings) -> reading => reading.expect("the poller ends after this thread"),
                default(problems::PATIENCE) => Err(Silence.into()),
            };
            // A pool that is being closed refuses writes and questions, and that is no news.
            if stop.try_recv() != Err(TryRecvError::Empty) {
                break;
            }
            let (items, status) = match reading {
                Ok(status) => (news.observe(&status.problems, Instant::now()), json!(status)),
                Err(failure) => {
                    let problems = problems::without_status(pool.dir(), &failure);
                    let status = json!({ "error": failure.to_string(), "problems": problems });
                    (news.observe_some(&problems, Instant::now()), status)
                }
            };
            outbox.send(items, &pool, &status);
        }
    })?;
    Ok(())
}

/// Reads the status on a thread of its own, so that an engine which hangs can still be reported.
fn poll(open: Arc<OpenPool>, mount_point: String) -> Result<Receiver<Result<Status>>> {
    let (sender, readings) = crossbeam_channel::bounded(0);
    let read = move || {
        let mut status = open.engine.status()?;
        (status.mount_point, status.mounted_read_only) =
            (Some(mount_point.clone()), !open.writable);
        problems::list(open.pool.dir(), &mut status);
        Ok(status)
    };
    thread::Builder::new().name("alert-poller".into()).spawn(move || {
        thread::sleep(POLL_INTERVAL);
        while sender.send(read()).is_ok() {
            thread::sleep(POLL_INTERVAL);
        }
    })?;
    Ok(readings)
}

/// What has yet to reach the command.
struct Outbox {
    command: Vec<String>,
    /// Oldest first.
    items: Vec<Item>,
    failures: usize,
    due: Instant,
}

impl Outbox {
    /// Sends `new` at once, after whatever has failed so far. Without news, it tries again when that
    /// is due.
    fn send(&mut self, mut new: Vec<Item>, pool: &Pool, status: &Value) {
        if !new.is_empty() {
            new.sort_by_key(Item::rank);
            self.items.append(&mut new);
            self.items.drain(..self.items.len().saturating_sub(UNSENT_ITEMS));
            self.failures = 0;
        } else if self.items.is_empty() || Instant::now() < self.due {
            return;
        }
        let Err(failure) = run(&self.command, pool, &self.items, status) else {
            return self.items.clear();
        };
        let sequel = match RETRY_PAUSES_S.get(self.failures) {
            Some(&pause_s) => {
                self.due = Instant::now() + Duration::from_secs(pause_s);
                format!("it is tried again in {}", format_seconds(pause_s))
            }
            None => {
                self.items.clear();
                "this alert is given up".to_owned()
            }
        };
        self.failures += 1;
        log::warn!("the alert command {} failed: {failure}; {sequel}", self.command[0]);
    }
}

fn run(command: &[String], pool: &Pool, items: &[Item], status: &Value) -> Result<()> {
    let texts = Vec::from_iter(items.iter().map(|item| item.text.as_str()));
    let mut message = format!("ebbfs pool {}: {}", shown(pool.dir()), texts.join("; "));
    message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
    log::info!("alert: {message}");
    let events = BTreeSet::from_iter(items.iter().map(|item| (item.rank(), item.event.as_str())));
    let events = Vec::from_iter(events.into_iter().map(|(_, event)| event));
    let tolerance = status.get("tolerance").map_or(String::new(), Value::to_string);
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
