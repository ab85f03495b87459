//! Whether a drive limps on writes alone, which a race of reads cannot show.
//!
//! The shards of a stripe give their drives the same writes, so nothing has to be written to time
//! them. A round ends once the drive has spent some time writing, or has made some syncs. It is
//! then compared with the peers that wrote about as often meanwhile. A drive that is being rebuilt
//! has no such peers, and is not judged. The verdict steers no work, since a drive that was given
//! nothing to write could never show that it has recovered.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{KEEPING_UP_FACTOR, LATE_FACTOR, LOSSES_TO_BLAME, WINS_TO_FORGIVE};
use crate::disk::{DiskId, Lane};
use crate::lock::Mutex;

/// A local drive that writes at this rate is not slow, however quick its peers are.
pub const FAIR_BYTES_PER_S: u64 = 10 << 20;
const ROUND_TIME: Duration = Duration::from_secs(2);
const ROUND_SYNCS: u64 = 32;
/// One stall makes no round, however long it is.
const LEAST_JOBS: u64 = 4;
const LEAST_PEERS: usize = 2;

#[derive(Clone, Copy, Default)]
struct Tally {
    jobs: u64,
    busy: Duration,
}

impl Tally {
    /// A peer that has come back counts from nothing again.
    fn since(self, start: Tally) -> Tally {
        Tally {
            jobs: self.jobs.saturating_sub(start.jobs),
            busy: self.busy.saturating_sub(start.busy),
        }
    }

    fn mean(self) -> Duration {
        self.busy.div_f64(self.jobs.max(1) as f64)
    }
}

#[derive(Default)]
struct Round {
    own: Tally,
    syncs: u64,
    /// What the drive had written when it began.
    written_bytes: u64,
    /// The totals of the peers when it began.
    peers: BTreeMap<DiskId, Tally>,
}

#[derive(Default)]
struct Pace {
    total: Tally,
    round: Round,
    is_slow: bool,
    /// The rounds in a row that have gone against `is_slow`.
    streak: u32,
}

#[derive(Default)]
pub struct WritePace(Mutex<Pace>);

impl WritePace {
    pub fn is_slow(&self) -> bool {
        self.0.lock().is_slow
    }

    pub fn forgive(&self) {
        let mut pace = self.0.lock();
        (pace.is_slow, pace.streak) = (false, 0);
    }

    pub(super) fn note(&self, lane: Lane, took: Duration) {
        // Only a few drives hold the journal, so its lane is no fair comparison.
        if !matches!(lane, Lane::Write | Lane::Sync) {
            return;
        }
        let Pace { total, round, .. } = &mut *self.0.lock();
        for tally in [total, &mut round.own] {
            *tally = Tally { jobs: tally.jobs + 1, busy: tally.busy + took };
        }
        round.syncs += u64::from(lane == Lane::Sync);
    }

    /// Ends the round if that is due. Returns whether the drive is slow, if that has changed.
    pub(super) fn judge<'a>(
        &self,
        peers: impl Iterator<Item = (DiskId, &'a WritePace)>,
        written_bytes: u64,
        fair_bytes_per_s: u64,
    ) -> Option<bool> {
        let is_long = |round: &Round| round.own.jobs >= LEAST_JOBS && round.own.busy >= ROUND_TIME;
        let is_due = |round: &Round| is_long(round) || round.syncs >= ROUND_SYNCS;
        if !is_due(&self.0.lock().round) {
            return None;
        }
        let peers = BTreeMap::from_iter(peers.map(|(id, peer)| (id, peer.0.lock().total)));
        let pace = &mut *self.0.lock();
        let round =
            std::mem::replace(&mut pace.round, Round { peers, written_bytes, ..Round::default() });
        let work = (pace.round.peers.iter())
            .map(|(id, total)| total.since(round.peers.get(id).copied().unwrap_or_default()));
        let mut means =
            Vec::from_iter(work.filter(|it| 2 * it.jobs >= round.own.jobs).map(Tally::mean));
        means.sort_unstable();
        let median = *means.get(means.len() / 2).filter(|_| means.len() >= LEAST_PEERS)?;
        let bytes_per_s =
            (written_bytes - round.written_bytes) as f64 / round.own.busy.as_secs_f64();
        let is_fair = !is_long(&round) || bytes_per_s >= fair_bytes_per_s as f64;
        let has_lost = match round.own.mean() {
            mean if is_fair || mean <= median * KEEPING_UP_FACTOR => false,
            mean if mean > median * LATE_FACTOR => true,
            _ => return None,
        };
        pace.streak = if has_lost == pace.is_slow { 0 } else { pace.streak + 1 };
        (pace.streak >= if has_lost { LOSSES_TO_BLAME } else { WINS_TO_FORGIVE }).then(|| {
            (pace.is_slow, pace.streak) = (has_lost, 0);
            has_lost
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on a drive after each round, which is the milliseconds of its syncs and of its peers'.
    fn verdicts(rounds: &[(u64, Option<u64>)]) -> String {
        let drives: [WritePace; 4] = Default::default();
        let mut written_bytes = 0;
        let verdict = |&(own_ms, peer_ms): &(u64, Option<u64>)| {
            for (drive, ms) in drives.iter().zip([Some(own_ms), peer_ms, peer_ms, peer_ms]) {
                let times = ms.into_iter().flat_map(|ms| [Duration::from_millis(ms); 32]);
                times.for_each(|took| drive.note(Lane::Sync, took));
            }
            written_bytes += 64 << 20;
            drives[0].judge((1..).map(DiskId).zip(&drives[1..]), written_bytes, FAIR_BYTES_PER_S);
            if drives[0].is_slow() { 'S' } else { '.' }
        };
        rounds.iter().map(verdict).collect()
    }

    #[test]
    fn a_drive_is_blamed_and_forgiven_only_after_several_rounds_in_a_row() {
        let (bad, good) = ((900, Some(20)), (25, Some(20)));
        assert_eq!(verdicts(&[bad, bad, good, bad, bad, bad, good, good, good]), ".....SSS.");
    }

    #[test]
    fn a_drive_that_writes_alone_or_among_slow_or_very_quick_peers_is_not_blamed() {
        for round in [(900, None), (900, Some(500)), (100, Some(1))] {
            assert_eq!(verdicts(&[round; 5]), ".....");
        }
    }
}
