//! The failure rate and the overhead over time, in bounded memory. It starts with the server.

use std::collections::VecDeque;

use serde::Serialize;

use crate::codes::Rung;
use crate::report::{DiskCondition, Status};

const SAMPLES_PER_SPAN: u64 = 600;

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

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sample {
    /// Seconds since the Unix epoch.
    time: u64,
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
            time,
            afr: afrs.get(afrs.len() / 2).copied(),
            highest_afr: afrs.last().copied(),
            overhead: (data > 0.0).then(|| stored / data),
        }
    }
}

/// For each span, the last sample of each of its intervals, oldest first.
#[derive(Default)]
pub struct History {
    series: [VecDeque<Sample>; Span::ALL.len()],
}

impl History {
    pub fn record(&mut self, sample: Sample) {
        for (span, series) in Span::ALL.into_iter().zip(&mut self.series) {
            let interval = |it: &Sample| it.time / (span.seconds() / SAMPLES_PER_SPAN);
            // More than one goes when the clock has been set back.
            while series.pop_back_if(|last| interval(last) >= interval(&sample)).is_some() {}
            while series.pop_front_if(|old| old.time + span.seconds() <= sample.time).is_some() {}
            series.push_back(sample);
        }
    }

    pub fn samples(&self, span: Span) -> Vec<Sample> {
        self.series[span as usize].iter().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::DiskStatus;

    #[test]
    fn every_span_stays_bounded_and_in_order_when_the_clock_is_set_back() {
        let mut history = History::default();
        let end = 40 * 86_400;
        for time in (0..end).step_by(50).chain(end..end + 900).chain([end + 700]) {
            history.record(Sample::of(&Status::default(), time));
        }
        for span in Span::ALL {
            let times = Vec::from_iter(history.samples(span).iter().map(|sample| sample.time));
            assert!((400..=601).contains(&times.len()), "{span:?}: {}", times.len());
            assert!(times.is_sorted_by(|a, b| a < b));
            assert_eq!(times.last(), Some(&(end + 700)));
        }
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
