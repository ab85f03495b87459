//! What `watch` knows, and the figures and phrases that its screen and its plain lines share.
//! Text that comes from the pool is escaped before it is shown.

use std::collections::VecDeque;
use std::time::Duration;

use crate::codes::Rung;
use crate::report::{DiskCondition, Event, Health, Status};
use crate::units::{format_size, printable};

/// More than the columns of any chart.
const MAX_SAMPLES: usize = 1024;

pub struct Sample {
    pub afr: f64,
    pub overhead: Option<f64>,
}

#[derive(Default)]
pub struct View {
    pub status: Status,
    /// Oldest first.
    pub events: Vec<Event>,
    /// One for each update, oldest first.
    pub samples: VecDeque<Sample>,
    pub interval: Duration,
    pub now_s: u64,
    /// Why the last update failed.
    pub trouble: Option<String>,
}

impl View {
    pub fn new(interval: Duration) -> Self {
        Self { interval, ..Self::default() }
    }

    pub fn update(&mut self, (status, events): (Status, Vec<Event>), now_s: u64) {
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample { afr: median_afr(&status), overhead: overhead(&status) });
        (self.status, self.events, self.now_s, self.trouble) = (status, events, now_s, None);
    }
}

pub fn safe(text: &str) -> String {
    printable(text.as_bytes())
}

/// Each rung with its number of stripes, narrowest first.
pub fn rungs(status: &Status) -> Vec<(Rung, u64)> {
    let mut rungs: Vec<(Rung, u64)> = (status.stripes.iter())
        .filter_map(|(name, &count)| Some((name.parse().ok()?, count)))
        .collect();
    rungs.sort_by_key(|(rung, _)| (rung.k, rung.r));
    rungs
}

pub fn median_afr(status: &Status) -> f64 {
    let present = status.disks.iter().filter(|disk| disk.state != DiskCondition::Missing);
    let mut afrs: Vec<f64> = present.map(|disk| disk.afr).collect();
    afrs.sort_by(f64::total_cmp);
    afrs.get(afrs.len() / 2).copied().unwrap_or(0.0)
}

/// Shards stored for each data shard.
pub fn overhead(status: &Status) -> Option<f64> {
    let (data, parity) = rungs(status).iter().fold((0.0, 0.0), |(data, parity), &(rung, count)| {
        (data + rung.k as f64 * count as f64, parity + rung.r as f64 * count as f64)
    });
    (data > 0.0).then(|| 1.0 + parity / data)
}

pub fn bar(share: f64, width: usize) -> String {
    let filled = (share.clamp(0.0, 1.0) * width as f64).round() as usize;
    "■".repeat(filled) + &"·".repeat(width - filled)
}

/// Why the pool takes no writes, if it takes none.
pub fn refusal(status: &Status) -> Option<String> {
    let state = if status.cannot_commit { "cannot commit" } else { "read-only" };
    status.read_only.as_ref().map(|why| format!("{state}: {}", safe(why)))
}

/// The problems and then the hints, each with its label.
pub fn notes(status: &Status) -> impl Iterator<Item = (&'static str, &str)> {
    let problems = status.problems.iter().map(|problem| ("problem", problem.message.as_str()));
    problems.chain(status.hints.iter().map(|hint| ("hint", hint.message.as_str())))
}

pub fn health(status: &Status) -> &'static str {
    match status.health {
        Health::Healthy if !status.cannot_commit => "healthy",
        Health::Healthy | Health::Degraded => "degraded",
        Health::Damaged => "damaged",
    }
}

pub fn describe(event: &Event) -> String {
    let mut text = format!("{} {}", event.kind, event.what);
    if event.read_bytes > 0 {
        text += &format!(", read {}", format_size(event.read_bytes));
    }
    if !event.reason.is_empty() {
        text += &format!(": {}", event.reason);
    }
    safe(&text)
}
