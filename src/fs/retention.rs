//! When an automatic snapshot is due, and which ones to keep. Periods are those of UTC, and weeks
//! start on Monday. Only the order of the snapshots and their periods count, never their age, so each
//! wrong period that a clock shows can cost one snapshot of each kind and no more.

use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

use serde::Deserialize;

const DAY_S: u64 = 86_400;
/// The formatter stops at the end of the year 9999.
const LAST_S: u64 = 253_402_300_799;

/// How many automatic snapshots of each kind to keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
}

/// What a snapshot of this time is called, such as 2027-01-31_18.00.00. Windows allows no colon.
pub fn name_for(time_s: u64) -> String {
    let time =
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time_s.min(LAST_S)));
    time.to_string().replace('T', "_").replace(':', ".").replace('Z', "")
}

/// The hour, the day, the week and the month that a time lies in.
fn periods(time_s: u64) -> [u64; 4] {
    let month = name_for(time_s)[..7].replace('-', "").parse().expect("a year and a month");
    [time_s / 3600, time_s / DAY_S, (time_s / DAY_S + 3) / 7, month]
}

/// As in `daily=7,monthly=12`.
impl std::str::FromStr for Retention {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let advice =
            "write counts for hourly, daily, weekly or monthly, such as daily=7,monthly=12";
        let mut retention = Retention::default();
        for part in text.split(',') {
            let (kind, count) = part.split_once('=').ok_or(advice)?;
            *match kind.trim() {
                "hourly" => &mut retention.hourly,
                "daily" => &mut retention.daily,
                "weekly" => &mut retention.weekly,
                "monthly" => &mut retention.monthly,
                _ => return Err(advice.into()),
            } = count.trim().parse().map_err(|_| advice)?;
        }
        Ok(retention)
    }
}

impl std::fmt::Display for Retention {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [hourly, daily, weekly, monthly] = self.counts();
        write!(f, "hourly={hourly},daily={daily},weekly={weekly},monthly={monthly}")
    }
}

impl Retention {
    fn counts(&self) -> [u32; 4] {
        [self.hourly, self.daily, self.weekly, self.monthly]
    }

    pub fn is_off(&self) -> bool {
        *self == Retention::default()
    }

    /// Whether a period that is wanted has begun since the last automatic snapshot.
    pub fn is_due(&self, last_s: u64, now_s: u64) -> bool {
        (0..4).any(|kind| self.counts()[kind] > 0 && periods(last_s)[kind] != periods(now_s)[kind])
    }

    /// For snapshots of these times, oldest first, whether to keep each. Each kind keeps the last
    /// snapshot of its latest periods that have one. The one before the latest always stays, since
    /// the latest may have been set off by the very mistake that is to be undone.
    pub fn keeps(&self, times_s: &[u64]) -> Vec<bool> {
        let mut kept = Vec::from_iter((0..times_s.len()).map(|at| at + 2 >= times_s.len()));
        let (mut left, mut seen) = (self.counts(), BTreeSet::new());
        for (at, time_s) in times_s.iter().enumerate().rev() {
            for (kind, period) in periods(*time_s).into_iter().enumerate() {
                if seen.insert((kind, period)) && left[kind] > 0 {
                    (kept[at], left[kind]) = (true, left[kind] - 1);
                }
            }
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Friday, 1 January 2027.
    const START_S: u64 = 1_798_761_600;

    #[test]
    fn a_hundred_days_of_hourly_snapshots_thin_to_the_last_of_each_period() {
        let (retention, mut times) =
            (Retention { hourly: 2, daily: 2, weekly: 2, monthly: 3 }, Vec::new());
        for now_s in (START_S..START_S + 100 * DAY_S).step_by(1800) {
            if times.last().is_none_or(|last_s| retention.is_due(*last_s, now_s)) {
                times.push(now_s);
            }
            let mut keeps = retention.keeps(&times).into_iter();
            times.retain(|_| keeps.next().unwrap());
        }
        let expected = ["02-28_23", "03-31_23", "04-04_23", "04-09_23", "04-10_22", "04-10_23"];
        assert_eq!(
            Vec::from_iter(times.into_iter().map(name_for)),
            expected.map(|it| format!("2027-{it}.00.00"))
        );
    }

    #[test]
    fn a_clock_that_is_wrong_at_every_boot_costs_one_snapshot() {
        let [first, second, today] = [0, 1, 2].map(|day| START_S + day * DAY_S);
        let times = [first, second, today, 60, today + 1, 60, today + 2, 60, today + 3];
        let keeps = Retention { daily: 4, ..Retention::default() }.keeps(&times);
        assert_eq!(keeps, [true, true, false, false, false, false, false, true, true]);
    }

    #[test]
    fn a_count_of_one_still_keeps_the_snapshot_from_before_a_mistake() {
        let times = [0, 1, 2].map(|day| START_S + day * DAY_S);
        assert_eq!(
            Retention { daily: 1, ..Retention::default() }.keeps(&times),
            [false, true, true]
        );
    }

    #[test]
    fn a_clock_that_leaps_ahead_costs_one_snapshot() {
        let times = [0, 1, 2, 99_999].map(|hour| START_S + hour * 3600);
        assert_eq!(
            Retention { hourly: 3, ..Retention::default() }.keeps(&times),
            [false, true, true, true]
        );
    }
}
