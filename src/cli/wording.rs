//! The names and phrases that `status`, `watch` and the metrics share.

use crate::report::{DiskCondition, Progress};
use crate::units::format_seconds;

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
