//! Which problems have begun or ended since the last look. Each is told once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::report::Problem;

/// The event of problems that have ended, unless their own event tells of that too.
const RESOLVED: &str = "resolved";
/// These kinds come from a figure that can go back and forth across its limit.
const WAVERING: [&str; 7] = [
    "nearly_full",
    "full",
    "quota_nearly_full",
    "disk_full",
    "disk_slow",
    "rebuild_too_slow",
    "scrub_overdue",
];
/// One of those that returns within this time ends only once it has stayed away for as long.
const CALM: Duration = Duration::from_secs(3600);

/// Each event with its kinds of problem, and what it says when the last of them ends. Any other kind
/// is an event of its own. An alert is named after its first event in this order, on which scripts rely.
const EVENTS: &[(&str, &[&str], Option<&str>)] = &[
    ("health", &["damaged", "degraded"], Some("it is healthy again")),
    ("disk", &["disk_lost", "disk_offline"], None),
    ("durability", &["stripes_below_target"], None),
    ("writes", &["cannot_commit", "read_only"], Some("it takes writes again")),
    ("metadata", &["metadata_below_target"], None),
    ("domains", &["domains_at_risk"], None),
    ("slow", &["disk_slow"], None),
    ("rebuild", &["rebuild_too_slow"], None),
    ("status", &["unreadable", "daemon_hung"], Some("its status can be read again")),
    ("room", &["nearly_full", "full"], None),
];

/// One part of an alert.
pub struct Item {
    pub event: String,
    pub text: String,
}

impl Item {
    /// Where it stands in an alert.
    pub fn rank(&self) -> (usize, bool) {
        let place = EVENTS.iter().position(|(event, ..)| *event == self.event);
        (place.unwrap_or(EVENTS.len()), self.event == RESOLVED)
    }
}

fn event_of(problem: &Problem) -> (&str, Option<&'static str>) {
    let found = EVENTS.iter().find(|(_, kinds, _)| kinds.contains(&problem.kind.as_str()));
    found.map_or((&problem.kind, None), |(event, _, ending)| (event, *ending))
}

/// A problem's kind and its disk.
type Key = (String, Option<u32>);

struct Open {
    problem: Problem,
    seen_at: Instant,
    is_relapse: bool,
}

#[derive(Default)]
pub struct News {
    open: BTreeMap<Key, Open>,
    /// When each problem of a wavering kind last ended.
    ended_at: BTreeMap<Key, Instant>,
}

impl News {
    /// Takes in the whole list.
    pub fn observe(&mut self, problems: &[Problem], now: Instant) -> Vec<Item> {
        let mut items = self.observe_some(problems, now);
        // A drive that was failing, and has now died, has resolved nothing.
        let is_lost =
            |disk| problems.iter().any(|it| event_of(it).0 == "disk" && it.disk_id == disk);
        let is_over = |key: &Key, open: &mut Open| {
            !is_lost(key.1)
                && open.seen_at < now
                && (!open.is_relapse || now - open.seen_at >= CALM)
        };
        for (key, Open { problem, .. }) in Vec::from_iter(self.open.extract_if(.., is_over)) {
            // A pool that goes from degraded to damaged has resolved nothing.
            let is_alike = |open: &Open| {
                event_of(&open.problem) == event_of(&problem) && open.problem.disk_id == key.1
            };
            if !self.open.values().any(is_alike) {
                items.push(match event_of(&problem) {
                    (event, Some(text)) => Item { event: event.into(), text: text.into() },
                    _ => Item {
                        event: RESOLVED.into(),
                        text: format!("resolved: {}", problem.message),
                    },
                });
            }
            if WAVERING.contains(&key.0.as_str()) {
                self.ended_at.insert(key, now);
            }
        }
        items
    }

    /// Takes in what is known of a pool that gives no status. Its other problems stay open.
    pub fn observe_some(&mut self, problems: &[Problem], now: Instant) -> Vec<Item> {
        self.ended_at.retain(|_, at| now - *at < CALM);
        let mut items = Vec::new();
        for problem in problems {
            let key = (problem.kind.clone(), problem.disk_id);
            let before = self.open.get(&key).map(|open| open.is_relapse);
            if before.is_none() {
                items.push(Item { event: event_of(problem).0.into(), text: problem.line() });
            }
            let is_relapse = before.unwrap_or(self.ended_at.contains_key(&key));
            self.open.insert(key, Open { problem: problem.clone(), seen_at: now, is_relapse });
        }
        items
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::problems;
    use crate::report::{DiskCondition, DiskStatus, Health, Status};

    struct Watcher {
        news: News,
        now: Instant,
    }

    impl Watcher {
        fn new() -> Watcher {
            Watcher { news: News::default(), now: Instant::now() }
        }

        /// The events a second later. `None` is a status that cannot be read.
        fn events(&mut self, status: Option<&Status>) -> String {
            self.now += Duration::from_secs(1);
            let dir = Path::new("/p");
            let mut items = match status.cloned() {
                Some(mut status) => {
                    problems::list(dir, &mut status);
                    self.news.observe(&status.problems, self.now)
                }
                None => {
                    let problems = problems::without_status(dir, &"the index is damaged".into());
                    self.news.observe_some(&problems, self.now)
                }
            };
            items.sort_by_key(Item::rank);
            items.dedup_by(|a, b| a.event == b.event);
            Vec::from_iter(items.into_iter().map(|item| item.event)).join(" ")
        }
    }

    fn well() -> Status {
        Status { tolerance: 1, available_bytes: 1, ..Status::default() }
    }

    #[test]
    fn each_problem_alerts_once_when_it_begins_and_once_when_it_ends() {
        let unwell = Status {
            health: Health::Degraded,
            stripes_below_target: 2,
            read_only: Some("the index is full".into()),
            metadata_below_target: true,
            domain_tolerance: Some(0),
            domain_tolerance_wanted: 1,
            rebuild_seconds: Some(2),
            assumed_rebuild_seconds: 1,
            disks: vec![
                DiskStatus { state: DiskCondition::Missing, ..DiskStatus::default() },
                DiskStatus { id: 1, slow: true, ..DiskStatus::default() },
            ],
            ..well()
        };
        let watcher = &mut Watcher::new();
        let all = "health disk durability writes metadata domains slow rebuild";
        assert_eq!(watcher.events(Some(&unwell)), all);
        assert_eq!(watcher.events(Some(&unwell)), "");
        assert_eq!(watcher.events(Some(&well())), "health writes resolved");
        assert_eq!(watcher.events(Some(&well())), "");
    }

    #[test]
    fn a_status_that_cannot_be_read_alerts_once_and_again_when_it_can() {
        let (weak, watcher) = (Status { stripes_below_target: 1, ..well() }, &mut Watcher::new());
        let found =
            [Some(&weak), None, None, Some(&weak), Some(&weak)].map(|it| watcher.events(it));
        assert_eq!(found, ["durability", "status", "", "status", ""]);
    }

    #[test]
    fn a_mount_that_is_read_only_on_purpose_raises_no_alert() {
        let read_only = Some("few disks work".into());
        let status = Status { read_only, mounted_read_only: true, ..well() };
        assert_eq!(Watcher::new().events(Some(&status)), "");
    }

    #[test]
    fn a_pool_that_gets_worse_is_not_called_healthy_again() {
        let (mut news, now) = (News::default(), Instant::now());
        let problem = |kind: &str| [Problem { kind: kind.into(), ..Problem::default() }];
        news.observe(&problem("degraded"), now);
        assert_eq!(news.observe(&problem("damaged"), now + CALM).len(), 1);
    }

    #[test]
    fn the_trouble_of_a_drive_does_not_end_with_its_death() {
        let watcher = &mut Watcher::new();
        let found = [DiskCondition::Online, DiskCondition::Missing].map(|state| {
            let disks = vec![DiskStatus { state, errors: 9, ..DiskStatus::default() }];
            watcher.events(Some(&Status { disks, ..well() }))
        });
        assert_eq!(found, ["disk_errors", "disk"]);
        assert_eq!(watcher.events(Some(&well())), "resolved");
    }

    #[test]
    fn room_that_wavers_at_the_limit_sends_few_alerts() {
        let (short, watcher) = (Status { logical_bytes: 20, ..well() }, &mut Watcher::new());
        let mut cycle = || [&short, &well()].map(|status| watcher.events(Some(status)));
        assert_eq!([cycle(), cycle(), cycle()], [["room", "resolved"], ["room", ""], ["", ""]]);
        watcher.now += CALM;
        assert_eq!(watcher.events(Some(&well())), "resolved");
    }
}
