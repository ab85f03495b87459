//! The latest that is known about the pool. The poller writes it and every client reads it, and
//! nobody does I/O while holding its lock.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde::Serialize;

use super::activity::Run;
use super::history::{History, Record, Sample, Span};
use crate::lock::{Condvar, Mutex, MutexGuard};
use crate::problems::show_log;
use crate::report::Status;

/// A daemon that has left a question unanswered for this long is reported as not answering.
const DAEMON_PATIENCE: Duration = Duration::from_secs(8);

/// One answer of the daemon.
#[derive(Debug, Serialize)]
pub struct Reading {
    /// Seconds since the Unix epoch.
    pub time: u64,
    pub status: Status,
    pub pid: Option<u32>,
    /// Newest first.
    pub runs: Vec<Run>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum OutageKind {
    Unmounted,
    /// The daemon has died and left its mount behind.
    Crashed,
    Unresponsive,
    /// The daemon cannot be reached, or answers with an error.
    Unreadable,
}

/// Why there is no current reading.
#[derive(Clone, Debug, Serialize)]
pub struct Outage {
    pub kind: OutageKind,
    /// The cause, as a clause.
    pub message: String,
    /// A command that may end it, quoted for the shell.
    pub action: Option<String>,
}

impl Outage {
    /// All of it on one line.
    pub fn line(&self) -> String {
        match &self.action {
            Some(action) => format!("{}: `{action}`", self.message),
            None => self.message.clone(),
        }
    }
}

/// What the demo is doing.
#[derive(Clone, Debug, Serialize)]
pub struct Caption {
    pub step: usize,
    pub steps: usize,
    pub title: &'static str,
    pub text: String,
}

/// Everything that the page draws.
#[derive(Serialize)]
pub struct View<'a> {
    pool_dir: PathBuf,
    time: u64,
    outage: Option<Outage>,
    /// During an outage, the last reading before it.
    reading: Option<&'a Reading>,
    #[serde(flatten)]
    record: Record,
    caption: Option<Caption>,
}

pub struct Board {
    state: Mutex<State>,
    posted: Condvar,
}

struct State {
    /// Until a pool is mounted on it, this may be the mount point that the server was given.
    pool_dir: PathBuf,
    last_reading: Option<Arc<Reading>>,
    outage: Option<Outage>,
    /// When the question that is still open was put.
    asked: Option<Instant>,
    history: History,
    caption: Option<Caption>,
}

impl State {
    fn current(&self) -> Result<Arc<Reading>, Outage> {
        let is_overdue = self.asked.is_some_and(|asked| asked.elapsed() >= DAEMON_PATIENCE);
        match (&self.outage, &self.last_reading) {
            (Some(outage), _) if !is_overdue => Err(outage.clone()),
            (None, Some(reading)) if !is_overdue => Ok(Arc::clone(reading)),
            _ => Err(Outage {
                kind: OutageKind::Unresponsive,
                message: "the daemon does not answer; its log may say why".into(),
                action: Some(show_log(&self.pool_dir)),
            }),
        }
    }
}

impl Board {
    pub fn new(pool_dir: &Path) -> Board {
        let state = State {
            pool_dir: pool_dir.to_owned(),
            last_reading: None,
            outage: None,
            asked: Some(Instant::now()),
            history: History::default(),
            caption: None,
        };
        Board { state: state.into(), posted: Condvar::default() }
    }

    pub fn pool_dir(&self) -> PathBuf {
        self.state.lock().pool_dir.clone()
    }

    pub fn set_pool_dir(&self, pool_dir: &Path) {
        self.state.lock().pool_dir = pool_dir.to_owned();
    }

    /// Calls `question` and posts its result. However long that takes, readers wait for nothing,
    /// and are told of an outage once it is overdue.
    pub fn update(&self, question: impl FnOnce() -> Result<Reading, Outage>) {
        self.state.lock().asked = Some(Instant::now());
        let answer = question();
        let mut state = self.state.lock();
        state.asked = None;
        match answer {
            Ok(reading) => {
                state.history.record(Sample::of(&reading.status, reading.time));
                (state.last_reading, state.outage) = (Some(Arc::new(reading)), None);
            }
            Err(outage) => {
                state.history.interrupt();
                state.outage = Some(outage);
            }
        }
        self.posted.notify_all();
    }

    pub fn narrate(&self, caption: Caption) {
        self.state.lock().caption = Some(caption);
    }

    pub fn current(&self) -> Result<Arc<Reading>, Outage> {
        self.started().current()
    }

    /// The page's view, as JSON.
    pub fn view(&self, span: Span) -> serde_json::Result<Vec<u8>> {
        let state = self.started();
        let (outage, reading) = (state.current().err(), state.last_reading.clone());
        let (record, caption) = (state.history.of(span), state.caption.clone());
        drop(state);
        let (pool_dir, reading) = (self.pool_dir(), reading.as_deref());
        serde_json::to_vec(&View { pool_dir, time: now_s(), outage, reading, record, caption })
    }

    /// Waits for the first answer, so that a server that has only just started reports no outage.
    fn started(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        if let Some(asked) = state.asked {
            let is_blank = |it: &mut State| it.last_reading.is_none() && it.outage.is_none();
            self.posted.wait_while_until(&mut state, is_blank, asked + DAEMON_PATIENCE);
        }
        state
    }
}

pub fn now_s() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}
