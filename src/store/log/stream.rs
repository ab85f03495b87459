//! How the log follows a stream of writes: how much room it makes ready ahead, and how many
//! segments it fills at once.
//!
//! Data goes to one segment for a *run* of whole rows, which are then synced together. The next run
//! goes to the fullest open segment whose drives keep up. Only if none does is a further segment
//! opened, so slow writers, small files and an idle pool have one. While a stream goes in batches,
//! a run is one segment's share of a batch, and the commit syncs it.

use std::sync::Arc;
use std::time::Duration;

use super::window::Window;
use crate::clock::Timer;

pub(super) const MOST_OPEN_SEGMENTS: usize = 3;
/// Room is made ready this many times as far ahead as a stream has come. The limit is
/// `StreamLimits::ahead_bytes`, kept between these counts of segments.
const AHEAD_RAMP: u64 = 8;
const LEAST_SEGMENTS_AHEAD: u64 = 2;
const MOST_SEGMENTS_AHEAD: u64 = 8;
/// A stream that has written this recently is expected to go on.
const STREAM_GAP: Duration = Duration::from_millis(200);
/// A pause of this length ends a burst of writes.
const BURST_GAP: Duration = Duration::from_secs(1);

/// The simulator scales these down to its tiny segments.
#[derive(Clone, Copy, Debug)]
pub struct StreamLimits {
    /// A shorter burst is no stream, and waits for each segment when it needs it.
    pub least_stream_bytes: u64,
    pub ahead_bytes: u64,
    /// A run ends with the row that reaches this, or with its segment.
    pub run_bytes: u64,
    /// A segment with this much that is not durable has been outrun.
    pub outrun_bytes: u64,
    /// A hard drive writes the default, with its parities, in about two seek times.
    pub batch_bytes_per_disk: u64,
    /// Once nothing has been outrun for this long, an open segment is given up if there are several.
    pub calm_time: Duration,
    /// How many segments may be open. `None` chooses by the pool's size.
    pub open_segments: Option<usize>,
}

impl Default for StreamLimits {
    fn default() -> Self {
        StreamLimits {
            least_stream_bytes: 8 << 20,
            ahead_bytes: 192 << 20,
            run_bytes: 24 << 20,
            outrun_bytes: 64 << 20,
            batch_bytes_per_disk: 2 << 20,
            calm_time: Duration::from_secs(60),
            open_segments: None,
        }
    }
}

/// A segment that is ready for the next run.
pub(super) struct Candidate {
    pub len: u64,
    /// Its full rows that are not known to be durable.
    pub row_bytes: u64,
    /// Those of them that no sync has been started for.
    pub unsynced_bytes: u64,
}

pub struct Stream {
    timer: Arc<Timer>,
    limits: StreamLimits,
    window: Window,
    /// When data last came, and how much has since the last pause.
    burst: Option<(Duration, u64)>,
    /// No segment is opened beyond this many.
    open_limit: usize,
    /// When every open segment was last found outrun, or one was last given up.
    calm_since: Duration,
}

impl Stream {
    pub fn new(timer: Arc<Timer>, limits: StreamLimits) -> Self {
        let calm_since = timer.now();
        Stream { timer, limits, window: Window::default(), burst: None, open_limit: 1, calm_since }
    }

    pub fn run_bytes(&self) -> u64 {
        let share = self.batch_bytes().map(|bytes| bytes / self.open_limit as u64);
        share.map_or(self.limits.run_bytes, |share| share.min(self.limits.run_bytes))
    }

    /// The size of a batch, while a program's fsyncs make the stream go in batches.
    pub fn batch_bytes(&self) -> Option<u64> {
        self.window.batch_bytes(self.timer.now())
    }

    pub(super) fn begin_batches(&mut self, disks: usize) {
        self.window.begin_batches(self.timer.now(), disks, self.limits.batch_bytes_per_disk);
    }

    /// How much has been written since the last pause, or 0 during one.
    pub fn burst_bytes(&self) -> u64 {
        self.burst_bytes_at(self.timer.now())
    }

    fn burst_bytes_at(&self, now: Duration) -> u64 {
        self.burst.filter(|(at, _)| now < *at + BURST_GAP).map_or(0, |(_, bytes)| bytes)
    }

    /// Whether more data is expected at once.
    pub fn is_flowing(&self) -> bool {
        self.burst.is_some_and(|(at, _)| self.timer.now() < at + STREAM_GAP)
    }

    pub(super) fn note_append(&mut self, len: u64) {
        let now = self.timer.now();
        self.burst = Some((now, self.burst_bytes_at(now) + len));
    }

    /// The room that should be ready ahead of the stream. `None` if there is no stream.
    pub(super) fn ahead_bytes(&self, segment_bytes: u64) -> Option<u64> {
        let [least, most] = [LEAST_SEGMENTS_AHEAD, MOST_SEGMENTS_AHEAD].map(|n| n * segment_bytes);
        let burst_bytes = self.burst_bytes();
        let bytes = self.limits.ahead_bytes.clamp(least, most).min(AHEAD_RAMP * burst_bytes);
        (burst_bytes >= self.limits.least_stream_bytes).then_some(bytes)
    }

    /// How many segments of `shards` shards are worth filling at once on `disks` disks.
    pub(super) fn useful_segments(&self, segment_bytes: u64, shards: usize, disks: usize) -> usize {
        // The window holds several small segments, so those keep many drives busy one after another.
        let is_small = segment_bytes <= 2 * self.limits.outrun_bytes;
        // The drive with a shard of the most open segments sets the pace.
        let speed = |open: usize| open as f64 / (open * shards).div_ceil(disks.max(1)) as f64;
        let faster = |best, open| if speed(open) > speed(best) { open } else { best };
        let best = || if is_small { 1 } else { (2..=MOST_OPEN_SEGMENTS).fold(1, faster) };
        self.limits.open_segments.unwrap_or_else(best)
    }

    pub(super) fn open_limit(&self) -> usize {
        self.open_limit
    }

    pub(super) fn set_open_limit(&mut self, segments: usize) {
        self.open_limit = segments;
    }

    /// Which of `candidates` takes the next run. The one that took the last run comes first.
    pub(super) fn choose(&mut self, candidates: &[Candidate]) -> usize {
        let open = || candidates.iter().enumerate().filter(|(_, it)| it.len > 0);
        let (lag, most_lag): (fn(&Candidate) -> u64, _) = match self.batch_bytes() {
            None => (|it| it.row_bytes, self.limits.outrun_bytes),
            Some(_) => (|it| it.unsynced_bytes, self.run_bytes()),
        };
        let keeping_up = open().filter(|(_, it)| lag(it) < most_lag);
        if let Some((fullest, _)) = keeping_up.max_by_key(|(_, it)| it.len) {
            return fullest;
        }
        let Some((least_behind, _)) = open().rev().min_by_key(|(_, it)| lag(it)) else {
            return 0;
        };
        self.calm_since = self.timer.now();
        let empty = candidates.iter().position(|it| it.len == 0);
        empty.filter(|_| open().count() < self.open_limit).unwrap_or(least_behind)
    }

    /// Whether the calm time has passed. If so, it starts again.
    pub(super) fn take_calm(&mut self) -> bool {
        let now = self.timer.now();
        let is_calm = now >= self.calm_since + self.limits.calm_time;
        if is_calm {
            self.calm_since = now;
        }
        is_calm
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn stream() -> Stream {
        Stream::new(Arc::new(Timer::new(false)), StreamLimits::default())
    }

    #[test]
    fn several_segments_are_filled_only_where_that_spreads_the_load() {
        let useful = |segment_mib, disks| stream().useful_segments(segment_mib * MIB, 9, disks);
        assert_eq!(
            [0, 9, 13, 14, 18, 26, 27, 99].map(|n| useful(384, n)),
            [1, 1, 1, 3, 2, 2, 3, 3]
        );
        assert_eq!([24, 96, 192].map(|mib| useful(mib, 27)), [1, 1, 3]);
    }

    #[test]
    fn a_further_segment_is_opened_only_when_every_open_one_is_outrun() {
        let choose = |open_limit, mibs: &[(u64, u64)]| {
            let candidate = |&(len, rows)| Candidate {
                len: len * MIB,
                row_bytes: rows * MIB,
                unsynced_bytes: 0,
            };
            let mut stream = stream();
            stream.set_open_limit(open_limit);
            stream.choose(&Vec::from_iter(mibs.iter().map(candidate)))
        };
        assert_eq!(choose(3, &[(0, 0), (0, 0)]), 0);
        assert_eq!(choose(3, &[(200, 48), (0, 0)]), 0);
        assert_eq!(choose(3, &[(200, 72), (0, 0)]), 1);
        assert_eq!(choose(1, &[(200, 72), (0, 0)]), 0);
        assert_eq!(choose(3, &[(200, 72), (24, 0), (96, 48), (0, 0)]), 2);
        assert_eq!(choose(3, &[(200, 96), (96, 72), (300, 96), (0, 0)]), 1);
    }

    #[test]
    fn a_batch_is_shared_out_among_the_open_segments() {
        let mut stream = stream();
        stream.set_open_limit(3);
        stream.begin_batches(27);
        assert_eq!(stream.run_bytes(), 18 * MIB);
        let mut choose = |mibs: [(u64, u64); 3]| {
            let candidate = |(len, unsynced)| Candidate {
                len: len * MIB,
                row_bytes: 36 * MIB,
                unsynced_bytes: unsynced * MIB,
            };
            stream.choose(&mibs.map(candidate))
        };
        assert_eq!(choose([(200, 18), (0, 0), (0, 0)]), 1);
        assert_eq!(choose([(100, 18), (200, 18), (50, 0)]), 2);
    }
}
