//! When to join groups. New data fills a free slot at no cost, so joining waits until the pool is quiet.

use std::time::{Duration, Instant};

use crate::upkeep::Scope;

/// How long a busy pool puts off joining its groups.
const LONGEST_DELAY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct RegroupTimer {
    /// The count of changes to the records, and when it last rose.
    last_edit: Option<(u64, Instant)>,
    regrouped_at_edits: Option<u64>,
    busy_since: Option<Instant>,
}

impl RegroupTimer {
    /// Whether to join groups now, given the count of changes to the records. It says so once for
    /// each count.
    pub fn take_due(&mut self, scope: Scope, edits: u64, quiet_time: Duration) -> bool {
        self.last_edit.take_if(|(last, _)| *last != edits);
        let (_, since) = *self.last_edit.get_or_insert((edits, Instant::now()));
        let is_due = match scope {
            Scope::Background => {
                since.elapsed() >= quiet_time
                    || self.busy_since.get_or_insert(since).elapsed() >= LONGEST_DELAY
            }
            Scope::Everything => true,
            Scope::Safety | Scope::SafetyAndRoom => false,
        };
        self.busy_since.take_if(|_| is_due);
        is_due && self.regrouped_at_edits.replace(edits) != Some(edits)
    }

    /// Allows another attempt even if no record has changed.
    pub fn rearm(&mut self) {
        self.regrouped_at_edits = None;
    }
}
