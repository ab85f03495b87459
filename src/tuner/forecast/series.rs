//! A quantity that is zero at first and changes in steps.

/// Pairs of a day and the value from that day on, in order.
#[derive(Debug, Default)]
pub struct Series(Vec<(f64, f64)>);

impl Series {
    /// Each step is a day and the change on that day, in any order.
    pub(super) fn from_steps(mut steps: Vec<(f64, f64)>) -> Self {
        steps.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut value = 0.0;
        let by_day = steps.chunk_by(|a, b| a.0 == b.0).map(|steps| {
            value += steps.iter().map(|step| step.1).sum::<f64>();
            (steps[0].0, value)
        });
        Self(by_day.collect())
    }

    /// The highest value from the day `from` until the day `to`.
    pub fn peak(&self, from: f64, to: f64) -> f64 {
        let first = self.0.partition_point(|point| point.0 <= from).saturating_sub(1);
        let within = self.0[first..].iter().take_while(|point| point.0 < to);
        within.fold(0.0, |peak, point| point.1.max(peak))
    }

    /// For how many of the first `days` days the value is above `limit`.
    pub fn days_above(&self, limit: f64, days: f64) -> f64 {
        let ends = self.0.iter().skip(1).map(|point| point.0).chain([days]);
        let above = self.0.iter().zip(ends).filter(|(point, _)| point.1 > limit);
        above.fold(0.0, |sum, (point, end)| sum + (end.min(days) - point.0).max(0.0))
    }

    /// For a series that ends at zero.
    pub(super) fn positive_days(&self) -> f64 {
        let positive = self.0.windows(2).filter(|pair| pair[0].1 > 0.0);
        positive.fold(0.0, |days, pair| days + (pair[1].0 - pair[0].0))
    }
}

/// Adds the steps that count one from the day `from` until the day `to`.
pub(super) fn add_span(steps: &mut Vec<(f64, f64)>, from: f64, to: f64) {
    match steps.last_mut() {
        Some(end) if end.0 == from => end.0 = to,
        _ if from < to => steps.extend([(from, 1.0), (to, -1.0)]),
        _ => {}
    }
}
