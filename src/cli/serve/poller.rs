//! The one thread that talks to the daemon. It has at most one question open, and the board
//! reports the silence of a daemon that hangs meanwhile.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::activity::Activity;
use super::board::{Board, Outage, OutageKind, Reading, now_s};
use crate::control::client::{Daemon, overview_in};
use crate::control::protocol::{Overview, Request};
use crate::lock::{Mutex, rank};
use crate::pool::paths::{shown, typed};
use crate::pool::{Failure, Pool, Result, mounts};
use crate::problems::{self, Silence};

const INTERVAL: Duration = Duration::from_secs(1);
/// How many events are asked for, and how many if those do not reach back to the last reading.
const FEW_EVENTS: usize = 100;
const ALL_EVENTS: usize = 1000;

pub struct Poller {
    /// Held for each poll.
    turn: Mutex<(), rank::Request>,
}

impl Poller {
    pub fn start(pool: Pool, board: Arc<Board>) -> Result<Arc<Poller>> {
        let poller = Arc::new(Poller { turn: Mutex::new(()) });
        let running = Arc::clone(&poller);
        thread::Builder::new().name("poller".into()).spawn(move || {
            let mut source = Source { pool, activity: Activity::default(), mount_point: None };
            loop {
                running.suspended(|| board.update(|| source.read(&board)));
                thread::sleep(INTERVAL);
            }
        })?;
        Ok(poller)
    }

    /// No poll starts while `work` runs.
    pub fn suspended<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = self.turn.lock();
        work()
    }
}

/// Whether the path that was given may be a mount point whose pool is yet to be mounted.
pub fn is_awaited(pool: &Pool) -> bool {
    fs::read_dir(pool.dir()).is_ok_and(|mut entries| entries.next().is_none())
}

struct Source {
    pool: Pool,
    activity: Activity,
    /// Where the pool was last seen.
    mount_point: Option<String>,
}

impl Source {
    fn read(&mut self, board: &Board) -> std::result::Result<Reading, Outage> {
        if let Some(mount) = mounts::at(self.pool.dir()).filter(|_| self.mount_point.is_none()) {
            self.pool = Pool::find(&mount.pool_dir).map_err(unreadable)?;
            board.set_pool_dir(self.pool.dir());
        }
        let mut overview = self.ask(FEW_EVENTS)?;
        if !self.activity.is_continued_by(&overview.events) {
            overview = self.ask(ALL_EVENTS)?;
        }
        let Overview { status, events, pid, .. } = overview;
        self.activity.count(events);
        self.mount_point.clone_from(&status.mount_point);
        Ok(Reading { time: now_s(), status, pid, runs: self.activity.runs() })
    }

    fn ask(&self, events: usize) -> std::result::Result<Overview, Outage> {
        let reply = match Daemon::connect(&self.pool) {
            Some(daemon) => daemon.ask(&Request::Status { events }).map_err(unreadable)?,
            None => None,
        };
        overview_in(reply.ok_or_else(|| self.absence())?, &self.pool).map_err(unreadable)
    }

    /// Why no daemon answers.
    fn absence(&self) -> Outage {
        let dir = self.pool.dir();
        let (kind, message, action) = if let Some(problem) = problems::dead_daemon(dir) {
            (OutageKind::Crashed, problem.explanation(), Some(problem.action))
        } else if !mounts::of(dir).is_empty() {
            let message = "the daemon's socket cannot be reached; this says why".into();
            (OutageKind::Unreadable, message, Some(format!("ebbfs status {}", typed(dir))))
        } else if self.mount_point.is_none() && is_awaited(&self.pool) {
            (OutageKind::Unmounted, format!("no pool is mounted on {} yet", shown(dir)), None)
        } else {
            let point = self.mount_point.as_ref().map_or("MNT".into(), |it| typed(Path::new(it)));
            let action = format!("ebbfs mount {} {point}", typed(dir));
            (OutageKind::Unmounted, "the pool is not mounted".into(), Some(action))
        };
        Outage { kind, message, action }
    }
}

fn unreadable(failure: Failure) -> Outage {
    let hangs = failure.is::<Silence>();
    let kind = if hangs { OutageKind::Unresponsive } else { OutageKind::Unreadable };
    Outage { kind, message: failure.to_string(), action: None }
}
