//! The names and phrases that `status`, `watch` and the metrics share.

use crate::report::{DiskCondition, Progress, Status};
use crate::units::format_duration;

/// The names that JSON uses.
pub const DISK_STATES: [(DiskCondition, &str); 5] = [
    (DiskCondition::Online, "online"),
    (DiskCondition::Draining, "draining"),
    (DiskCondition::Failed, "failed"),
    (DiskCondition::Unresponsive, "unresponsive"),
    (DiskCondition::Missing, "missing"),
];

pub fn format_seconds(seconds: u64) -> String {
    format_duration(std::time::Duration::from_secs(seconds))
}

/// ", about 5m left", or nothing while there is no estimate.
pub fn time_left(work: &Progress) -> String {
    work.seconds_left.map_or(String::new(), |left| format!(", about {} left", format_seconds(left)))
}

pub fn slow_disks(status: &Status) -> usize {
    status.disks.iter().filter(|disk| disk.slow).count()
}

/// How many absent disks are being waited for, and the time until the first of them is rebuilt.
pub fn awaited_disks(status: &Status) -> Option<(usize, String)> {
    let delays = status.disks.iter().filter_map(|disk| disk.repair_delay_seconds);
    Some((delays.clone().count(), format_seconds(delays.min()?)))
}
