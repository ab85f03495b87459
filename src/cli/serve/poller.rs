//! The one thread that talks to the daemon. It has at most one question open, so a daemon that
//! hangs does not collect connections; the board reports the silence meanwhile.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::board::{Board, Outage, OutageKind, Reading, now_s};
use crate::cli::status::write_summary;
use crate::control::client::{Daemon, unexpected_reply};
use crate::control::protocol::{Overview, Reply, Request};
use crate::lock::{Mutex, rank};
use crate::pool::paths::typed;
use crate::pool::{Failure, Pool, Result, mounts};
use crate::report::{Event, Status};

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
    let unreadable =
        |failure: Failure| Outage { kind: OutageKind::Unreadable, message: failure.to_string() };
    let reply = match Daemon::connect(pool) {
        Some(daemon) => daemon.ask(&Request::Status { events: EVENTS }).map_err(unreadable)?,
        None => None,
    };
    let Reply::Status(overview) = reply.ok_or_else(|| absence(pool))? else {
        return Err(unreadable(unexpected_reply()));
    };
    let Overview { status, events, pid, .. } = *overview;
    let advice = advice(pool, &status).map_err(unreadable)?;
    let events = events.into_iter().map(without_names).collect();
    Ok(Reading { time: now_s(), status, pid, events, advice })
}

/// Why no daemon answers.
fn absence(pool: &Pool) -> Outage {
    let dir = typed(pool.dir());
    let (kind, message) = match mounts::of(pool.dir()).first() {
        None => (
            OutageKind::Unmounted,
            format!("the pool is not mounted; `ebbfs mount {dir} MNT` mounts it"),
        ),
        Some(mount) if mount.is_stale() => (
            OutageKind::Crashed,
            format!("the daemon has died; run `ebbfs mount {dir} {}` again", typed(&mount.point)),
        ),
        Some(_) => (
            OutageKind::Unreadable,
            format!("the daemon's socket cannot be reached; `ebbfs status {dir}` says why"),
        ),
    };
    Outage { kind, message }
}

/// The page advises in the same words as `ebbfs status`.
fn advice(pool: &Pool, status: &Status) -> Result<Vec<String>> {
    let mut summary = Vec::new();
    write_summary(pool.dir(), status, false, &mut summary)?;
    let summary = String::from_utf8(summary)?;
    let lines = summary.lines().filter_map(|line| line.strip_prefix("To do")).map(str::trim);
    Ok(lines.filter(|line| *line != "nothing").map(str::to_owned).collect())
}

fn without_names(event: Event) -> Event {
    match NAMELESS_KINDS.contains(&event.kind.as_str()) {
        true => event,
        false => Event { what: String::new(), reason: String::new(), ..event },
    }
}
