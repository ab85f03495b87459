//! The one thread that talks to the daemon. It has at most one question open, and the board
//! reports the silence of a daemon that hangs meanwhile.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::board::{Board, Outage, OutageKind, Reading, now_s};
use crate::control::client::{Daemon, overview_in};
use crate::control::protocol::{Overview, Request};
use crate::lock::{Mutex, rank};
use crate::pool::paths::typed;
use crate::pool::{Failure, Pool, Result, mounts};
use crate::problems::{self, Silence};
use crate::report::{Event, Problem};

const INTERVAL: Duration = Duration::from_secs(1);
const EVENTS: usize = 300;
/// The kinds of event whose text speaks only of stripes and disks. That of any other kind might
/// name a file or a snapshot, and is left out.
const NAMELESS_KINDS: [&str; 7] = ["merge", "split", "repair", "move", "reclaim", "scrub", "disk"];

pub struct Poller {
    /// Held for each poll.
    turn: Mutex<(), rank::Request>,
}

impl Poller {
    pub fn start(pool: Pool, board: Arc<Board>) -> Result<Arc<Poller>> {
        let poller = Arc::new(Poller { turn: Mutex::new(()) });
        let running = Arc::clone(&poller);
        thread::Builder::new().name("poller".into()).spawn(move || {
            loop {
                running.suspended(|| board.update(|| read(&pool)));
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

fn read(pool: &Pool) -> std::result::Result<Reading, Outage> {
    let unreadable = |failure: Failure| {
        let hangs = failure.is::<Silence>();
        let kind = if hangs { OutageKind::Unresponsive } else { OutageKind::Unreadable };
        Outage { kind, message: failure.to_string() }
    };
    let reply = match Daemon::connect(pool) {
        Some(daemon) => daemon.ask(&Request::Status { events: EVENTS }).map_err(unreadable)?,
        None => None,
    };
    let Overview { status, events, pid, .. } =
        overview_in(reply.ok_or_else(|| absence(pool))?, pool).map_err(unreadable)?;
    let advice = status.problems.iter().map(Problem::line).collect();
    let events = events.into_iter().map(without_names).collect();
    Ok(Reading { time: now_s(), status, pid, events, advice })
}

/// Why no daemon answers.
fn absence(pool: &Pool) -> Outage {
    if let Some(problem) = problems::dead_daemon(pool.dir()) {
        return Outage { kind: OutageKind::Crashed, message: problem.line() };
    }
    let dir = typed(pool.dir());
    let (kind, message) = match mounts::of(pool.dir()).first() {
        None => (
            OutageKind::Unmounted,
            format!("the pool is not mounted; `ebbfs mount {dir} MNT` mounts it"),
        ),
        Some(_) => (
            OutageKind::Unreadable,
            format!("the daemon's socket cannot be reached; `ebbfs status {dir}` says why"),
        ),
    };
    Outage { kind, message }
}

fn without_names(event: Event) -> Event {
    match NAMELESS_KINDS.contains(&event.kind.as_str()) {
        true => event,
        false => Event { what: String::new(), reason: String::new(), ..event },
    }
}
