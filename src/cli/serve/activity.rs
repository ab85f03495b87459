//! The pool's history, with alike events counted as one run. The daemon keeps only its last events,
//! so the counts are carried from one reading to the next.

use serde::Serialize;

use crate::report::Event;

const RUNS_KEPT: usize = 50;
/// The kinds of event whose text speaks only of stripes and disks. That of any other kind might
/// name a file or a snapshot, and is left out.
const NAMELESS_KINDS: [&str; 7] = ["merge", "split", "repair", "move", "reclaim", "scrub", "disk"];
/// These end every run when their reason changes. Repairs and moves go on beside them.
const LEADING_KINDS: [&str; 3] = ["merge", "split", "disk"];

#[derive(Clone, Debug, Serialize)]
pub struct Run {
    /// It has the time of the last event, and the bytes of them all.
    #[serde(flatten)]
    event: Event,
    repeats: u64,
    /// Some of its events may have been gone before the server could count them.
    is_partial: bool,
    #[serde(skip)]
    is_open: bool,
}

#[derive(Default)]
pub struct Activity {
    /// The one that was added to last is at the end.
    runs: Vec<Run>,
    /// The number of the first event that is not counted yet.
    next: u64,
    /// The kind and the reason of the last leading event, unless events were missed since.
    cause: Option<(String, String)>,
    /// Events were missed since the cause last changed.
    has_missed: bool,
}

impl Activity {
    /// Whether `events`, the newest of the history, reach back to those that are counted.
    pub fn is_continued_by(&self, events: &[Event]) -> bool {
        let (first, last) = (events.first(), events.last());
        first.is_none_or(|first| first.number.is_some_and(|number| number <= self.next))
            && last.and_then(|last| last.number).map_or(0, |number| number + 1) >= self.next
    }

    /// Takes the newest events of the history, oldest first.
    pub fn count(&mut self, events: Vec<Event>) {
        // A crash can shorten the history, and a daemon of version 0.1 does not number it.
        let end = events.last().map_or(Some(0), |last| last.number.map(|number| number + 1));
        if end.is_none_or(|end| end < self.next) {
            *self = Activity::default();
        }
        if !self.is_continued_by(&events) {
            (self.cause, self.has_missed) = (None, true);
            self.runs.iter_mut().for_each(|run| run.is_partial |= run.is_open);
        }
        let next = std::mem::replace(&mut self.next, end.unwrap_or(0));
        for event in events.into_iter().filter(|it| it.number.is_none_or(|number| number >= next)) {
            self.add(without_names(event));
        }
    }

    fn add(&mut self, mut event: Event) {
        if LEADING_KINDS.contains(&event.kind.as_str()) {
            let cause = (event.kind.clone(), event.reason.clone());
            let before = self.cause.replace(cause);
            if before != self.cause {
                self.has_missed &= before.is_none();
                self.runs.iter_mut().for_each(|run| run.is_open = false);
            }
        }
        let is_alike = |Run { event: other, is_open, .. }: &Run| {
            *is_open
                && (&other.kind, &other.what, &other.reason)
                    == (&event.kind, &event.what, &event.reason)
        };
        let mut repeats = 1;
        if let Some(at) = self.runs.iter().position(is_alike) {
            let earlier = self.runs.remove(at);
            repeats += earlier.repeats;
            event.read_bytes += earlier.event.read_bytes;
            event.written_bytes += earlier.event.written_bytes;
            event.reencode_read_bytes += earlier.event.reencode_read_bytes;
        }
        self.runs.push(Run { event, repeats, is_partial: self.has_missed, is_open: true });
        if self.runs.len() > RUNS_KEPT {
            self.runs.remove(0);
        }
    }

    /// Newest first.
    pub fn runs(&self) -> Vec<Run> {
        self.runs.iter().rev().cloned().collect()
    }
}

fn without_names(event: Event) -> Event {
    match NAMELESS_KINDS.contains(&event.kind.as_str()) {
        true => event,
        false => Event { what: String::new(), reason: String::new(), ..event },
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn events(kind: &str, numbers: Range<u64>) -> Vec<Event> {
        let event = Event { kind: kind.into(), read_bytes: 2, ..Event::default() };
        numbers.map(|number| Event { number: Some(number), ..event.clone() }).collect()
    }

    fn counts(activity: &Activity) -> Vec<(u64, bool)> {
        activity.runs().iter().map(|run| (run.repeats, run.is_partial)).collect()
    }

    #[test]
    fn readings_that_overlap_count_each_event_once() {
        let mut activity = Activity::default();
        for start in (0..5000).step_by(70) {
            activity.count(events("merge", start..start + 100));
        }
        assert_eq!(counts(&activity), [(5070, false)]);
        assert_eq!(activity.runs()[0].event.read_bytes, 2 * 5070);
    }

    #[test]
    fn only_runs_that_may_have_lost_events_are_partial() {
        let mut activity = Activity::default();
        activity.count([events("merge", 500..510), events("split", 510..513)].concat());
        assert_eq!(counts(&activity), [(3, false), (10, true)]);
        activity.count([events("split", 600..605), events("merge", 605..607)].concat());
        assert_eq!(counts(&activity), [(2, false), (5, true), (3, true), (10, true)]);
    }

    #[test]
    fn a_history_that_is_shorter_or_has_no_numbers_is_counted_afresh() {
        let mut activity = Activity::default();
        activity.count(events("merge", 0..10));
        assert!(!activity.is_continued_by(&events("merge", 0..7)));
        activity.count(events("merge", 0..7));
        assert_eq!(counts(&activity), [(7, false)]);
        for _ in 0..2 {
            activity.count(vec![Event { kind: "merge".into(), ..Event::default() }; 4]);
        }
        assert_eq!(counts(&activity), [(4, true)]);
    }
}
