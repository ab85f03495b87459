//! What the name of a column says that it holds.
//!
//! Published tables of failures have many columns whose names mention a time, a drive or a rate
//! without being one: `drive_days`, `avg_age`, `drive_count`, `survival_rate`. Those are statistics,
//! and are never taken for the time, the disk or the annual rate.

use crate::risk::durability::{DAYS_PER_YEAR, SECONDS_PER_DAY};

const TIME_UNITS: [(&str, f64); 11] = [
    ("day", 1.0),
    ("week", 7.0),
    ("month", DAYS_PER_YEAR / 12.0),
    ("quarter", DAYS_PER_YEAR / 4.0),
    ("year", DAYS_PER_YEAR),
    ("yr", DAYS_PER_YEAR),
    ("hour", 1.0 / 24.0),
    ("h", 1.0 / 24.0),
    ("minute", 60.0 / SECONDS_PER_DAY),
    ("second", 1.0 / SECONDS_PER_DAY),
    ("s", 1.0 / SECONDS_PER_DAY),
];

// Each of these is a list of words, in lower case and singular.
const TIMES: &str = "time date timestamp age t";
const DISKS: &str = "disk drive device path";
const RATES: &str = "afr rate percent pct fraction";
const MODELS: &str = "model manufacturer mfg vendor";
/// What a unit of time is multiplied by in an exposure, such as drive days.
const POPULATIONS: &str = "disk drive device hdd ssd unit fleet";
const STATISTICS: &str = "count total sum avg average mean median per exposure failure failed size \
                          capacity tb temperature mtbf mttf mttr repair rebuild warranty";
/// What makes a rate something other than failures in a year.
const OTHER_RATES: &str =
    "survival surviving cumulative share hourly daily weekly monthly quarterly";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Time,
    Disk,
    Rate,
    /// A rate that is not the annual rate of failures.
    OtherRate,
    /// A time summed or averaged over drives, or a period such as a warranty.
    Duration,
    /// Any other number about the drives.
    Statistic,
    Model,
    Unknown,
}

pub struct Name {
    /// In lower case, as they were written.
    words: Vec<String>,
}

impl Name {
    /// Its words may be joined, as in `afrPercent`.
    pub fn new(text: &str) -> Self {
        let mut spaced = String::new();
        let mut after_lower = false;
        for character in text.replace("(s)", " seconds").chars() {
            if after_lower && character.is_uppercase() {
                spaced.push(' ');
            }
            after_lower = character.is_lowercase();
            spaced.extend(character.to_lowercase());
        }
        let words = spaced.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
        Name { words: words.map(str::to_owned).collect() }
    }

    /// Whether it has one of the words in `list`, or its plural.
    pub fn has(&self, list: &str) -> bool {
        self.words.iter().any(|word| list.split(' ').any(|wanted| singular(word) == wanted))
    }

    /// Whether it says `drives` rather than `drive`, and so may count them.
    pub fn has_plural_disk(&self) -> bool {
        let mut plurals = self.words.iter().filter_map(|word| word.strip_suffix('s'));
        plurals.any(|word| DISKS.split(' ').any(|disk| word == disk))
    }

    /// The unit of time that it mentions, in days.
    pub fn unit_days(&self) -> Option<f64> {
        TIME_UNITS.iter().find(|(unit, _)| self.has(unit)).map(|(_, days)| *days)
    }

    pub fn role(&self) -> Role {
        let (has_unit, is_time) = (self.unit_days().is_some(), self.has(TIMES));
        if self.has(RATES) {
            let is_per_other_unit =
                self.has("per") && self.unit_days().is_some_and(|days| days != DAYS_PER_YEAR);
            let is_annual = self.has("afr annual annualized annualised")
                || !self.has(OTHER_RATES) && !is_per_other_unit;
            return if is_annual { Role::Rate } else { Role::OtherRate };
        }
        let is_exposure = has_unit && !is_time && self.has(POPULATIONS);
        match self.has(STATISTICS) && !self.has("date timestamp") || is_exposure {
            true if has_unit || is_time => Role::Duration,
            true => Role::Statistic,
            false if has_unit || is_time => Role::Time,
            false if self.has(DISKS) => Role::Disk,
            false if self.has(MODELS) => Role::Model,
            false => Role::Unknown,
        }
    }
}

fn singular(word: &str) -> &str {
    word.strip_suffix('s').filter(|stem| stem.len() > 1).unwrap_or(word)
}
