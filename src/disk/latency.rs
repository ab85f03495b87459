//! Whether a drive keeps up with its peers.
//!
//! A job that runs far longer than such jobs do on the other drives makes its drive suspect, and
//! work steers around it from then on. That proves little, since the drive may only be busy or
//! spinning up. So small reads are then timed on it and on a few peers at the same moment. It is
//! called slow once it has lost several of those races, and is taken back when it keeps up.

mod writes;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Drive, Lane};
use crate::lock::Mutex;
use writes::WritePace;

/// A drive that has worked this recently is taken to be spinning.
const AWAKE: Duration = Duration::from_secs(60);
/// A read that is done sooner came from a cache, and says nothing about the drive.
const CACHE_HIT: Duration = Duration::from_millis(2);
/// A job is late after this many times what the median peer takes, but never before its floor.
const LATE_FACTOR: u32 = 5;
pub const READING_FLOOR: Duration = Duration::from_millis(100);
const WRITING_FLOOR: Duration = Duration::from_millis(500);
/// Any hard drive may take this long for one small read.
const RACE_FLOOR: Duration = Duration::from_millis(50);
/// The floors are this many times as high for a remote disk, whose requests may need another attempt.
const REMOTE_FLOOR_FACTOR: u32 = 10;
/// A drive keeps up if it needs at most this many times as long as the quickest of its rivals.
const KEEPING_UP_FACTOR: u32 = 2;
/// A race allows for this many of the reads that are queued on a drive ahead of it.
const MOST_EXCUSED_READS: u64 = 10;
const RIVALS: usize = 3;
const LOSSES_TO_BLAME: u32 = 3;
const WINS_TO_FORGIVE: u32 = 3;
const SLOW_RACE_INTERVAL: Duration = Duration::from_secs(2);
const RIVAL_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verdict {
    #[default]
    Prompt,
    Suspect,
    Slow,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    KeptUp,
    Unclear,
    Lost,
}

#[derive(Clone, Copy, Default)]
struct History {
    verdict: Verdict,
    worked_at: Option<Instant>,
    /// The longest of its recent jobs of each kind.
    reading: Option<Duration>,
    writing: Option<Duration>,
    raced_at: Option<Instant>,
    /// The races that it has lost, or kept up in, since it last did the other.
    losses: u32,
    wins: u32,
}

#[derive(Default)]
pub struct LatencyMonitor {
    history: Mutex<History>,
    pub writes: WritePace,
}

impl LatencyMonitor {
    pub fn verdict(&self) -> Verdict {
        self.history.lock().verdict
    }

    pub fn is_prompt(&self) -> bool {
        self.verdict() == Verdict::Prompt
    }

    pub fn is_slow(&self) -> bool {
        self.verdict() == Verdict::Slow
    }

    /// Whether it has lost a race, which is reason enough to move work that is under way.
    pub fn is_behind(&self) -> bool {
        let history = self.history.lock();
        history.verdict == Verdict::Slow
            || history.verdict == Verdict::Suspect && history.losses > 0
    }

    pub fn is_awake(&self) -> bool {
        self.history.lock().worked_at.is_some_and(|at| at.elapsed() < AWAKE)
    }

    /// Takes note of a job that has ended. One that may have waited for a spin-up is not timed.
    pub(super) fn note(&self, lane: Lane, began: Instant) {
        let now = Instant::now();
        let is_timed =
            self.history.lock().worked_at.replace(now).is_none_or(|at| at + AWAKE > began);
        let took = now - began;
        if is_timed {
            self.writes.note(lane, took);
        }
        let mut history = self.history.lock();
        let peak = match lane {
            _ if !is_timed => return,
            Lane::Read | Lane::Scan if took < CACHE_HIT => return,
            Lane::Read | Lane::Scan => &mut history.reading,
            _ if took < CACHE_HIT && history.writing.is_some() => return,
            _ => &mut history.writing,
        };
        *peak = Some(took.max(peak.unwrap_or_default() * 7 / 8));
    }

    /// What a job of this kind takes here. Every mount writes, so that stands in for reading.
    fn usual(&self, is_reading: bool) -> Option<Duration> {
        let history = self.history.lock();
        history.reading.filter(|_| is_reading).or(history.writing)
    }

    /// Returns whether it was prompt until now.
    fn suspect(&self) -> bool {
        let mut history = self.history.lock();
        let was_prompt = history.verdict == Verdict::Prompt;
        if was_prompt {
            (history.verdict, history.losses, history.wins) = (Verdict::Suspect, 0, 0);
        }
        was_prompt
    }

    fn is_due_to_race(&self) -> bool {
        let history = self.history.lock();
        match history.verdict {
            Verdict::Prompt => false,
            Verdict::Suspect => true,
            Verdict::Slow => history.raced_at.is_none_or(|at| at.elapsed() >= SLOW_RACE_INTERVAL),
        }
    }

    fn score(&self, outcome: Outcome) {
        let mut history = self.history.lock();
        history.raced_at = Some(Instant::now());
        match outcome {
            Outcome::KeptUp => (history.losses, history.wins) = (0, history.wins + 1),
            Outcome::Lost => (history.losses, history.wins) = (history.losses + 1, 0),
            Outcome::Unclear => {}
        }
        history.verdict = match history.verdict {
            Verdict::Suspect if history.wins > 0 => Verdict::Prompt,
            Verdict::Suspect if history.losses >= LOSSES_TO_BLAME => Verdict::Slow,
            Verdict::Slow if history.wins >= WINS_TO_FORGIVE => Verdict::Prompt,
            verdict => verdict,
        };
    }
}

fn floor_for(drive: &Drive, floor: Duration) -> Duration {
    if drive.can.is_remote() { floor * REMOTE_FLOOR_FACTOR } else { floor }
}

/// A remote disk is not expected to keep up with local ones.
fn are_peers(drive: &Drive, other: &Drive) -> bool {
    other.id != drive.id && other.can.latency == drive.can.latency
}

/// The longest that a job of one kind has been running on a drive.
fn running(drive: &Drive, is_reading: bool) -> Duration {
    let lanes = Lane::ALL.into_iter().filter(|lane| *lane != Lane::Race);
    let lanes = lanes.filter(|lane| lane.only_reads() == is_reading);
    lanes.map(|lane| drive.running_for(lane)).max().unwrap_or_default()
}

/// Makes `drive` suspect if one of its jobs is late. Returns whether that is news.
pub(super) fn check(drive: &Drive, drives: &[Arc<Drive>]) -> bool {
    let is_late = |(is_reading, floor): (bool, Duration)| {
        let waited = running(drive, is_reading);
        if waited <= floor_for(drive, floor) {
            return false;
        }
        let peers = drives.iter().filter(|peer| are_peers(drive, peer) && peer.is_readable());
        let usual = |peer: &Arc<Drive>| {
            peer.latency.usual(is_reading).map(|usual| usual.max(running(peer, is_reading)))
        };
        let mut times = Vec::from_iter(peers.filter_map(usual));
        times.sort_unstable();
        times.get(times.len() / 2).is_some_and(|median| waited > *median * LATE_FACTOR)
    };
    drive.latency.is_awake()
        && [(true, READING_FLOOR), (false, WRITING_FLOOR)].into_iter().any(is_late)
        && drive.latency.suspect()
}

/// Compares the writes of `drive` with those of its peers, once it has made enough.
pub(super) fn judge_writes(drive: &Drive, drives: &[Arc<Drive>]) {
    let peers = drives.iter().filter(|peer| are_peers(drive, peer) && peer.is_writable());
    let peers = peers.map(|peer| (peer.id, &peer.latency.writes));
    let leniency = if drive.can.is_remote() { REMOTE_FLOOR_FACTOR } else { 1 };
    let fair_bytes_per_s = writes::FAIR_BYTES_PER_S / u64::from(leniency);
    match drive.latency.writes.judge(peers, drive.space.consumed_bytes(), fair_bytes_per_s) {
        Some(true) => log::warn!("disk {:?} is slow to write", drive.path),
        Some(false) => log::info!("disk {:?} keeps up with the writes again", drive.path),
        None => {}
    }
}

/// Whether a read should go to `other` rather than wait for `lagging`. Decoding takes a read from
/// many drives, which makes busy ones late in their turn. So until `lagging` has lost a race, only
/// drives with no reads of their own stand in.
pub fn has_time_to_stand_in(other: &Drive, lagging: &Drive) -> bool {
    lagging.latency.is_behind() || !other.has_work(Lane::Read)
}

/// How long a drive may take in a race without losing it.
fn race_limit(quickest: Duration, queued_reads: u64) -> Duration {
    quickest * (LATE_FACTOR + queued_reads.min(MOST_EXCUSED_READS) as u32)
}

/// Times a small read on `drive` and on some peers, if that is due. Races keep no drive awake, so
/// they end when the pool falls idle.
pub(super) fn race(drive: &Arc<Drive>, drives: &[Arc<Drive>]) {
    let is_fit = |peer: &&Arc<Drive>| {
        are_peers(drive, peer)
            && peer.is_writable()
            && !peer.latency.is_slow()
            && peer.latency.is_awake()
    };
    if !drive.latency.is_due_to_race() || drive.has_work(Lane::Race) {
        return;
    }
    let rivals = drives.iter().filter(is_fit).filter(|peer| !peer.has_work(Lane::Race));
    let rivals = fastrand::choose_multiple(rivals, RIVALS);
    if rivals.is_empty() {
        return;
    }
    // A drive that is being given a great deal to write has an excuse.
    let is_loaded = || drive.has_work(Lane::Write) || drive.has_work(Lane::Sync);
    let (was_loaded, began) = (is_loaded(), Instant::now());
    let (queued_reads, own) = (drive.queued(Lane::Read), drive.time_read());
    let others = Vec::from_iter(rivals.into_iter().map(Drive::time_read));
    let times = others.iter().filter_map(|read| read.wait_until(began + RIVAL_PATIENCE)?.ok());
    let Some(quickest) = times.min() else { return };
    let floor = floor_for(drive, RACE_FLOOR);
    let limit = floor.max(race_limit(quickest, queued_reads));
    // The limit counts from now, so that a pause of this process is not held against the drive.
    let took = match own.wait_until(Instant::now() + limit) {
        Some(Ok(took)) => took,
        Some(Err(_)) => return drive.latency.score(Outcome::Unclear),
        None => Duration::MAX,
    };
    drive.latency.score(match took {
        _ if took <= floor.max(quickest * KEEPING_UP_FACTOR) => Outcome::KeptUp,
        _ if took <= limit || was_loaded || is_loaded() => Outcome::Unclear,
        _ => Outcome::Lost,
    });
}

#[cfg(test)]
mod tests {
    use super::Outcome::*;
    use super::*;
    use crate::disk::label::{Label, LogMap, PoolId};
    use crate::disk::{Array, DiskId, Places};

    fn paces(outcomes: &[Outcome]) -> Vec<Verdict> {
        let latency = LatencyMonitor::default();
        assert!(latency.suspect() && !latency.suspect());
        let score = |outcome: &Outcome| {
            latency.score(*outcome);
            latency.verdict()
        };
        outcomes.iter().map(score).collect()
    }

    #[test]
    fn a_drive_that_loses_one_race_while_it_spins_up_is_never_called_slow() {
        assert_eq!(paces(&[Lost, KeptUp]), [Verdict::Suspect, Verdict::Prompt]);
    }

    #[test]
    fn a_queue_of_reads_excuses_a_busy_drive_but_not_one_that_limps() {
        let seek = Duration::from_millis(8);
        assert!(race_limit(seek, 0) < 9 * seek && 9 * seek < race_limit(seek, 8));
        assert!(race_limit(seek, 1000) < 20 * seek);
    }

    #[test]
    fn a_busy_drive_stands_in_only_for_one_that_has_lost_a_race() {
        let (dir, pool) = (tempfile::tempdir().unwrap(), PoolId(1));
        let array = Array::new(pool, Arc::new(Places::new(AWAKE)), AWAKE);
        for disk in [0, 1].map(DiskId) {
            let label = Label { pool, disk, domain: None, epoch: 0, log: LogMap::default() };
            let path = dir.path().join(disk.0.to_string());
            std::fs::create_dir(&path).unwrap();
            array.enrol(&path, label).unwrap();
        }
        let [lagging, other] = [0, 1].map(|disk| array.get(DiskId(disk)).unwrap());
        assert!(lagging.latency.suspect() && has_time_to_stand_in(&other, &lagging));
        let (_release, held) = std::sync::mpsc::channel::<()>();
        other.submit(Lane::Read, move |_| Ok(held.recv()));
        assert!(!has_time_to_stand_in(&other, &lagging));
        lagging.latency.score(Lost);
        assert!(has_time_to_stand_in(&other, &lagging));
    }

    #[test]
    fn a_slow_drive_is_taken_back_only_after_several_good_races_in_a_row() {
        let paces =
            paces(&[Lost, Unclear, Lost, Lost, KeptUp, KeptUp, Lost, KeptUp, KeptUp, KeptUp]);
        assert_eq!(paces[..3], [Verdict::Suspect; 3]);
        assert_eq!(paces[3..9], [Verdict::Slow; 6]);
        assert_eq!(paces[9], Verdict::Prompt);
    }
}
