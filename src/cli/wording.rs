//! The names and phrases that `status`, `watch` and the metrics share.

use crate::report::{DiskCondition, Progress};
use crate::units::{format_seconds, printable};

/// The names that JSON uses.
pub const DISK_STATES: [(DiskCondition, &str); 6] = [
    (DiskCondition::Online, "online"),
    (DiskCondition::Draining, "draining"),
    (DiskCondition::Failed, "failed"),
    (DiskCondition::Unresponsive, "unresponsive"),
    (DiskCondition::Missing, "missing"),
    (DiskCondition::Offline, "offline"),
];

/// ", about 5m left", or nothing while there is no estimate.
pub fn time_left(work: &Progress) -> String {
    work.seconds_left.map_or(String::new(), |left| format!(", about {} left", format_seconds(left)))
}

/// "narrowing (split 12+3 -> 2 x 6+3)", or the activity alone.
pub fn doing(work: &Progress) -> String {
    let task = work.task.as_ref().map_or(String::new(), |task| format!(" ({task})"));
    printable(format!("{}{task}", work.activity).as_bytes())
}
