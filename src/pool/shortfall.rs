//! Where a pool falls short of its settings. The alerts and the commands judge it by these alone,
//! so they always agree.

use crate::report::Status;

/// How many domains may fail, if that is fewer than the `domain_tolerance` setting asks for.
pub fn domains(status: &Status) -> Option<u32> {
    status.domain_tolerance.filter(|domains| *domains < status.domain_tolerance_wanted)
}

/// The seconds that a rebuild would take, if that is longer than the durability model assumes.
pub fn rebuild_seconds(status: &Status) -> Option<u64> {
    status.rebuild_seconds.filter(|seconds| *seconds > status.assumed_rebuild_seconds)
}
