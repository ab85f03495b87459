//! The failure rate, the overhead and the lost disks over time, in bounded memory. It starts with
//! the server. However long the span, it keeps every peak, and the longest outages.

use std::collections::VecDeque;

use serde::Serialize;

use crate::codes::Rung;
use crate::report::{DiskCondition, Status};

const INTERVALS_PER_SPAN: u64 = 600;
/// An outage divides its interval in two. A span keeps this many apart.
const GAPS_PER_SPAN: usize = 100;
/// Readings that are further apart have a gap between them, as when the machine was suspended.
const LONGEST_SILENCE_S: u64 = 8;

/// How far back a chart reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Span {
    Minutes,
    Day,
    Month,
}

impl Span {
    const ALL: [Span; 3] = [Span::Minutes, Span::Day, Span::Month];

    pub fn named(name: &str) -> Option<Span> {
        match name {
            "10m" => Some(Span::Minutes),
            "24h" => Some(Span::Day),
            "30d" => Some(Span::Month),
            _ => None,
        }
    }

    fn seconds(self) -> u64 {
        match self {
            Span::Minutes => 600,
            Span::Day => 86_400,
            Span::Month => 30 * 86_400,
        }
    }
}

/// The highest of each figure among the readings of a stretch of time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sample {
    /// When the first and the last reading were taken, in seconds since the Unix epoch.
    since: u64,
    time: u64,
    /// The pool gave no reading between the sample before and this one.
    follows_gap: bool,
    lost_disks: usize,
    /// The median and the highest among the disks that are present.
    afr: Option<f64>,
    highest_afr: Option<f64>,
    /// Shards stored for each data shard. `None` in a pool without stripes.
    overhead: Option<f64>,
}

impl Sample {
    pub fn of(status: &Status, time: u64) -> Sample {
        let present = status.disks.iter().filter(|disk| disk.state != DiskCondition::Missing);
        let mut afrs: Vec<f64> = present.map(|disk| disk.afr).collect();
        afrs.sort_by(f64::total_cmp);
        let (mut data, mut stored) = (0.0, 0.0);
        for (rung, &stripes) in &status.stripes {
            let Ok(rung) = rung.parse::<Rung>() else { continue };
            data += rung.k as f64 * stripes as f64;
            stored += rung.n() as f64 * stripes as f64;
        }
        Sample {
            since: time,
            time,
            follows_gap: false,
            lost_disks: status.disks.iter().filter(|disk| disk.is_lost()).count(),
            afr: afrs.get(afrs.len() / 2).copied(),
            highest_afr: afrs.last().copied(),
            overhead: (data > 0.0).then(|| stored / data),
        }
    }

    fn absorb(&mut self, later: &Sample) {
        let higher = |a: Option<f64>, b: Option<f64>| a.into_iter().chain(b).reduce(f64::max);
        self.time = later.time;
        self.lost_disks = self.lost_disks.max(later.lost_disks);
        self.afr = higher(self.afr, later.afr);
        self.highest_afr = higher(self.highest_afr, later.highest_afr);
        self.overhead = higher(self.overhead, later.overhead);
    }
}

/// What the charts of one span show.
#[derive(Serialize)]
pub struct Record {
    /// Oldest first.
    samples: Vec<Sample>,
    /// The last reading alone, which the last sample may exceed.
    latest: Option<Sample>,
}

#[derive(Default)]
pub struct History {
    /// For each span, a sample for each of its intervals, oldest first.
    series: [VecDeque<Sample>; Span::ALL.len()],
    latest: Option<Sample>,
    is_interrupted: bool,
}

impl History {
    /// Notes that a reading could not be had.
    pub fn interrupt(&mut self) {
        self.is_interrupted = true;
    }

    pub fn record(&mut self, mut sample: Sample) {
        let is_interrupted = std::mem::take(&mut self.is_interrupted);
        sample.follows_gap = (self.latest)
            .is_some_and(|last| is_interrupted || sample.time > last.time + LONGEST_SILENCE_S);
        self.latest = Some(sample);
        for (span, series) in Span::ALL.into_iter().zip(&mut self.series) {
            // The clock may have been set back.
            while series.pop_back_if(|last| last.since > sample.time).is_some() {}
            while series.pop_front_if(|old| old.time + span.seconds() <= sample.time).is_some() {}
            let interval = |it: &Sample| it.time / (span.seconds() / INTERVALS_PER_SPAN);
            match series.back_mut() {
                Some(last) if !sample.follows_gap && interval(last) >= interval(&sample) => {
                    last.absorb(&sample);
                }
                _ => series.push_back(sample),
            }
            if sample.follows_gap {
                limit_gaps(series);
            }
        }
    }

    pub fn of(&self, span: Span) -> Record {
        Record {
            samples: self.series[span as usize].iter().copied().collect(),
            latest: self.latest,
        }
    }
}

/// Closes the shortest gap, if there is one too many.
fn limit_gaps(series: &mut VecDeque<Sample>) {
    let gaps = (1..series.len()).filter(|&at| series[at].follows_gap);
    let length = |&at: &usize| series[at].since.saturating_sub(series[at - 1].time);
    if gaps.clone().count() > GAPS_PER_SPAN
        && let Some(at) = gaps.min_by_key(length)
        && let Some(later) = series.remove(at)
    {
        series[at - 1].absorb(&later);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::DiskStatus;

    fn calm(time: u64) -> Sample {
        Sample { afr: Some(0.01), overhead: Some(1.125), ..Sample::of(&Status::default(), time) }
    }

    fn gaps(samples: &[Sample]) -> Vec<(u64, u64)> {
        let gaps = samples.windows(2).filter(|pair| pair[1].follows_gap);
        gaps.map(|pair| (pair[0].time, pair[1].since)).collect()
    }

    #[test]
    fn every_span_stays_bounded_and_in_order_when_the_clock_is_set_back() {
        let mut history = History::default();
        let end = 31 * 86_400;
        for time in (0..end).step_by(8).chain(end..end + 900).chain([end + 700]) {
            history.record(calm(time));
        }
        for span in Span::ALL {
            let times = Vec::from_iter(history.of(span).samples.iter().map(|sample| sample.time));
            assert!((400..=601).contains(&times.len()), "{span:?}: {}", times.len());
            assert!(times.is_sorted_by(|a, b| a < b));
            assert_eq!(times.last(), Some(&(end + 700)));
        }
    }

    #[test]
    fn a_peak_and_an_outage_shorter_than_an_interval_are_kept() {
        for (span, outage_s) in [(Span::Minutes, 60), (Span::Day, 100), (Span::Month, 3600)] {
            let mut history = History::default();
            let peak = Sample { afr: Some(0.3), overhead: Some(1.5), lost_disks: 2, ..calm(5) };
            let after = (20 + outage_s..40 + outage_s).map(calm);
            for sample in (0..=5).map(calm).chain([peak]).chain((5..=20).map(calm)).chain(after) {
                history.record(sample);
            }
            let Record { samples, latest } = history.of(span);
            assert_eq!(gaps(&samples), [(20, 20 + outage_s)], "{span:?}");
            let high = Vec::from_iter(samples.iter().filter(|it| it.lost_disks == 2));
            assert_eq!((high.len(), high[0].afr, high[0].overhead), (1, peak.afr, peak.overhead));
            assert_eq!(latest, Some(calm(39 + outage_s)));
        }
    }

    #[test]
    fn a_pool_that_keeps_coming_and_going_leaves_its_longest_outages() {
        let mut history = History::default();
        for time in (0..1000).chain(5000..6000).step_by(2) {
            history.interrupt();
            history.record(calm(time));
        }
        let samples = history.of(Span::Month).samples;
        assert_eq!(samples.len(), GAPS_PER_SPAN + 1);
        assert!(gaps(&samples).contains(&(998, 5000)));
    }

    #[test]
    fn a_sample_weighs_stripes_by_their_data_and_leaves_out_missing_disks() {
        let disk = |afr, state| DiskStatus { afr, state, ..DiskStatus::default() };
        let mut disks = [0.01, 0.3, 0.02].map(|afr| disk(afr, DiskCondition::Online)).to_vec();
        disks.push(disk(0.9, DiskCondition::Missing));
        let stripes = [("6+3".into(), 4), ("24+3".into(), 1)].into();
        let sample = Sample::of(&Status { disks, stripes, ..Status::default() }, 0);
        assert_eq!((sample.afr, sample.highest_afr), (Some(0.02), Some(0.3)));
        assert_eq!(sample.overhead, Some(63.0 / 48.0));
    }
}
