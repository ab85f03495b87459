//! How fast background work has gone on this pool, and how long a rebuild would therefore take.

use std::time::{Duration, Instant};

use crate::error::Result;
use crate::meta::schema::{Speed, Speeds};
use crate::store::{State, Store};

/// Older work is forgotten once this much has been measured.
const MEMORY_S: f64 = 6.0 * 3600.0;
/// Less work than this says more about seeks and start-up than about a rebuild.
const LEAST_SHARDS: f64 = 32.0;
/// Work that lasts is recorded this often.
const RECORDING_INTERVAL: Duration = Duration::from_secs(60);

impl Speed {
    fn add(&mut self, more: Speed) {
        let kept = ((MEMORY_S - more.seconds) / self.seconds.max(1.0)).clamp(0.0, 1.0);
        self.bytes = self.bytes * kept + more.bytes;
        self.seconds = self.seconds * kept + more.seconds;
    }
}

/// Measures the work under way.
pub(super) struct Meter {
    last_reading: Duration,
    /// Not yet in the records.
    measured: Speeds,
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        Meter { last_reading: now, measured: Speeds::default() }
    }

    /// Counts the time since the last reading, in which jobs moved `bytes`. `is_repair` is `None` if
    /// the work in that time says nothing about a rebuild.
    pub fn read(&mut self, now: Duration, bytes: u64, is_repair: Option<bool>) {
        let seconds = (now - std::mem::replace(&mut self.last_reading, now)).as_secs_f64();
        let speed = match is_repair {
            Some(true) => &mut self.measured.repair,
            Some(false) => &mut self.measured.other,
            None => return,
        };
        (speed.bytes, speed.seconds) = (speed.bytes + bytes as f64, speed.seconds + seconds);
    }

    pub fn is_due(&self) -> bool {
        self.measured.repair.seconds + self.measured.other.seconds
            >= RECORDING_INTERVAL.as_secs_f64()
    }

    pub fn record(&mut self, store: &Store) -> Result<()> {
        let Speeds { repair, other } = std::mem::take(&mut self.measured);
        if repair.bytes + other.bytes == 0.0 {
            return Ok(());
        }
        store.update(|state| {
            state.notes_mut().edit(|speeds: &mut Speeds| {
                speeds.repair.add(repair);
                speeds.other.add(other);
            })
        })
    }
}

/// The time to rebuild the fullest disk.
pub struct RebuildForecast {
    /// At the speed that the pool has measured. `None` until it has done enough work.
    pub expected: Option<Duration>,
    /// What the durability model takes it to be, on the rungs that the stripes are on.
    pub assumed: Duration,
}

/// Repairs are the best evidence. Until there have been enough, conversions and scrubs count too.
pub fn rebuild_forecast(state: &State, repair_hours: f64) -> Result<RebuildForecast> {
    let (catalog, speeds) = (state.catalog(), state.notes().get::<Speeds>()?);
    let (totals, geometry) = (catalog.totals(), catalog.geometry());
    let (mut shards, mut reads) = (0.0, 0.0);
    for (code, stripes) in &totals.stripes {
        let rung = catalog.rungs().rung(*code);
        shards += (rung.n() as u64 * stripes) as f64;
        reads += (rung.n() as u64 * stripes) as f64 * rung.k as f64;
    }
    let mean_k = if shards > 0.0 { reads / shards } else { catalog.rungs().first_rung().k as f64 };
    let fullest = totals.shards.values().max().copied().unwrap_or(0);
    let bytes = (fullest * geometry.shard_bytes()) as f64 * (mean_k + 1.0);

    let Speeds { repair, other } = speeds;
    let both = Speed { bytes: repair.bytes + other.bytes, seconds: repair.seconds + other.seconds };
    let is_enough = |speed: &Speed| speed.bytes >= LEAST_SHARDS * geometry.shard_bytes() as f64;
    let speed = [repair, both].into_iter().find(is_enough);
    Ok(RebuildForecast {
        expected: speed
            .and_then(|it| Duration::try_from_secs_f64(bytes * it.seconds / it.bytes).ok()),
        assumed: Duration::from_secs_f64(
            repair_hours * 3600.0 * mean_k / catalog.rungs().first_rung().k as f64,
        ),
    })
}

/// Estimates the time left of one activity from how fast it has gone so far.
#[derive(Default)]
pub(super) struct Stopwatch(Option<(&'static str, Instant, u64)>);

impl Stopwatch {
    pub fn seconds_left(&mut self, activity: &'static str, done: u64, total: u64) -> Option<u64> {
        self.0.take_if(|(timed, _, done_before)| *timed != activity || *done_before > done);
        let (_, began, done_before) = *self.0.get_or_insert((activity, Instant::now(), done));
        let each_s = (done > done_before)
            .then(|| began.elapsed().as_secs_f64() / (done - done_before) as f64);
        each_s.map(|each_s| (each_s * total.saturating_sub(done) as f64).ceil() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_speed_outweighs_an_old_one_however_long_that_lasted() {
        let mut speed = Speed::default();
        speed.add(Speed { bytes: 1e9 * MEMORY_S, seconds: MEMORY_S });
        (0..40).for_each(|_| {
            speed.add(Speed { bytes: 1e8 * MEMORY_S / 8.0, seconds: MEMORY_S / 8.0 })
        });
        assert!((1e8..1.1e8).contains(&(speed.bytes / speed.seconds)), "{speed:?}");
    }
}
