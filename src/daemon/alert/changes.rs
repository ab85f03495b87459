//! Which changes of a pool's status are worth an alert. Each is reported once.

use std::time::Duration;

use crate::pool::shortfall;
use crate::report::{DiskStatus, Health, Status};
use crate::units::{format_duration, printable};

/// An event's name, and a clause about it.
pub type Change = (&'static str, String);
/// The status, or why it cannot be read.
pub type Observation = Result<Status, String>;

pub struct Changes {
    /// The last status that could be read.
    before: Status,
    is_unreadable: bool,
    /// A pool that was mounted read-only on purpose raises no alert for taking no writes.
    should_take_writes: bool,
}

impl Changes {
    pub fn new(should_take_writes: bool) -> Self {
        Changes { before: Status::default(), is_unreadable: false, should_take_writes }
    }

    /// What has changed since the last reading. An alert is named after its first change, and
    /// scripts rely on `health`, `disk` and `durability`, so those come before the others.
    pub fn observe(&mut self, reading: &Observation) -> Vec<Change> {
        let was_unreadable = std::mem::replace(&mut self.is_unreadable, reading.is_err());
        let now = match reading {
            Ok(now) => now,
            Err(_) if was_unreadable => return Vec::new(),
            Err(cause) => {
                return vec![("status", format!("its status cannot be read: {}", safe(cause)))];
            }
        };
        let before = &std::mem::replace(&mut self.before, now.clone());
        let arisen = |event, clause: fn(&Status) -> Option<String>| {
            clause(now).filter(|_| clause(before).is_none()).map(|clause| (event, clause))
        };
        let mut changes = Vec::new();
        changes.extend((now.health != before.health).then(|| ("health", health(now))));
        // A quick repair can come and go between two polls, and the disk still needs replacing.
        changes.extend(newly(before, now, DiskStatus::is_lost).map(|disk| ("disk", lost(disk))));
        changes.extend(arisen("durability", weak_stripes));
        changes.extend(writes(before, now).filter(|_| self.should_take_writes));
        changes.extend(arisen("metadata", weak_metadata));
        changes.extend(arisen("domains", weak_domains));
        let slow = newly(before, now, |disk| disk.slow);
        changes.extend(slow.map(|disk| ("slow", format!("the disk {} is slow", safe(&disk.path)))));
        changes.extend(arisen("rebuild", slow_rebuild));
        changes.extend(was_unreadable.then(|| ("status", "its status can be read again".into())));
        changes
    }
}

fn safe(text: &str) -> String {
    printable(text.as_bytes())
}

fn format_seconds(seconds: u64) -> String {
    format_duration(Duration::from_secs(seconds))
}

/// The disks of which `is_so` holds now, and did not before.
fn newly<'a>(
    before: &'a Status,
    now: &'a Status,
    is_so: fn(&DiskStatus) -> bool,
) -> impl Iterator<Item = &'a DiskStatus> {
    let was_so = move |id| before.disks.iter().any(|disk| disk.id == id && is_so(disk));
    now.disks.iter().filter(move |disk| is_so(disk) && !was_so(disk.id))
}

fn health(now: &Status) -> String {
    match now.health {
        Health::Healthy => "it is healthy again".to_owned(),
        Health::Degraded if now.cannot_commit => {
            "it is degraded, since changes cannot be made durable".to_owned()
        }
        Health::Degraded => format!("it is degraded, with a tolerance of {}", now.tolerance),
        Health::Damaged => "it is damaged, and some data is unreadable".to_owned(),
    }
}

fn lost(disk: &DiskStatus) -> String {
    let delay = disk.repair_delay_seconds.map_or(String::new(), |seconds| {
        format!(", and its repair starts in {} unless it comes back", format_seconds(seconds))
    });
    format!("the disk {} is out of service{delay}", safe(&disk.path))
}

fn writes(before: &Status, now: &Status) -> Option<Change> {
    match (&before.read_only, &now.read_only) {
        (None, Some(reason)) => Some(("writes", format!("it takes no writes: {}", safe(reason)))),
        (Some(_), None) => Some(("writes", "it takes writes again".to_owned())),
        _ => None,
    }
}

fn weak_stripes(status: &Status) -> Option<String> {
    let count = status.stripes_below_target;
    (count > 0).then(|| format!("durability is below target (stripes affected: {count})"))
}

fn weak_metadata(status: &Status) -> Option<String> {
    status.metadata_below_target.then(|| "the metadata's durability is below target".to_owned())
}

fn weak_domains(status: &Status) -> Option<String> {
    let (domains, wanted) = (shortfall::domains(status)?, status.domain_tolerance_wanted);
    Some(format!("its domain tolerance is {domains}, and should be {wanted}"))
}

fn slow_rebuild(status: &Status) -> Option<String> {
    let [measured, assumed] =
        [shortfall::rebuild_seconds(status)?, status.assumed_rebuild_seconds].map(format_seconds);
    Some(format!("a rebuild would take about {measured}, and the model assumes {assumed}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::DiskCondition;

    fn events(changes: &mut Changes, reading: &Observation) -> String {
        Vec::from_iter(changes.observe(reading).iter().map(|change| change.0)).join(" ")
    }

    #[test]
    fn each_change_alerts_once() {
        let unwell = Ok(Status {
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
            ..Status::default()
        });
        let changes = &mut Changes::new(true);
        let all = "health disk durability writes metadata domains slow rebuild";
        assert_eq!(events(changes, &unwell), all);
        assert_eq!(events(changes, &unwell), "");
        assert_eq!(events(changes, &Ok(Status::default())), "health writes");
    }

    #[test]
    fn a_status_that_cannot_be_read_alerts_once_and_again_when_it_can() {
        let (well, unreadable) = (Ok(Status::default()), Err("the index is damaged".to_owned()));
        let changes = &mut Changes::new(true);
        let found = [&well, &unreadable, &unreadable, &well, &well].map(|it| events(changes, it));
        assert_eq!(found, ["", "status", "", "status", ""]);
    }

    #[test]
    fn a_mount_that_is_read_only_on_purpose_raises_no_alert() {
        let status = Status { read_only: Some("few disks work".into()), ..Status::default() };
        assert_eq!(events(&mut Changes::new(false), &Ok(status)), "");
    }
}
