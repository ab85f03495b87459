//! Room that is running out, or that the pool cannot use.

use super::disks::replace;
use super::safety::{first_rung, too_few_disks};
use super::{Facts, NEW, SET_NEW};
use crate::report::{DiskStatus, Problem, QuotaStatus};
use crate::units::{count, format_size};

/// The part of its room that a pool should have left.
const LOW_ROOM: f64 = 0.1;
const FULL_DISKS_NAMED: usize = 3;

/// The part of the pool's room that is left, if that is too little. A pool that takes no writes for
/// another cause has no room either, and is not called full.
fn share_left(facts @ Facts { status, .. }: &Facts) -> Option<f64> {
    let held_bytes = status.logical_bytes.saturating_sub(status.compression_saved_bytes);
    let available = status.available_bytes as f64;
    let share = available / (available + held_bytes as f64).max(1.0);
    (share < LOW_ROOM && status.read_only.is_none() && too_few_disks(facts).is_none())
        .then_some(share)
}

pub fn short_of_room(facts: &Facts) -> Option<Problem> {
    let (status, share) = (facts.status, share_left(facts)?);
    let (kind, state) = match status.available_bytes {
        0 => ("full", "the pool is full".to_owned()),
        bytes => {
            let (size, percent) = (format_size(bytes), (100.0 * share).floor());
            ("nearly_full", format!("the pool is nearly full, with room for {size} ({percent}%)"))
        }
    };
    if status.snapshot_bytes > status.available_bytes.max(status.logical_bytes / 100) {
        let size = format_size(status.snapshot_bytes);
        return Some(Problem::new(kind, state, facts.command("snapshot list", &[])).advise(format!(
            "snapshots hold {size} that no file has any more, so add a disk, or see what deleting \
             each would give back"
        )));
    }
    let files = if status.snapshots > 0 { "files and their snapshots" } else { "files" };
    let problem = Problem::new(kind, state, facts.command("disk add", &[NEW]));
    Some(problem.advise(format!("delete {files}, or {SET_NEW} and add it")))
}

/// A stripe needs room on k+r disks, so a few full ones can stop the writes while others have room.
pub fn full_disks(facts @ Facts { status, .. }: &Facts) -> Option<Problem> {
    // Every disk keeps a few shards free, and a refused write leaves a little more.
    let unused = |disk: &&DiskStatus| disk.free_bytes.saturating_sub(8 * status.shard_size_bytes);
    let working = status.disks.iter().filter(|disk| !disk.is_lost() && disk.bucket.is_none());
    let (full, others): (Vec<_>, Vec<_>) = working.partition(|disk| disk.full || unused(disk) == 0);
    let unused_bytes = others.iter().map(unused).fold(0, u64::saturating_add);
    let segment_bytes = first_rung(status)?.k as u64 * status.shard_size_bytes;
    let is_stopped = status.available_bytes <= status.logical_bytes / 100 + 2 * segment_bytes
        && unused_bytes > status.stored_bytes / 8;
    let first = full.first().filter(|_| is_stopped)?;
    let name = |disk: &&DiskStatus| format!("disk {} ({})", disk.id, disk.path);
    let mut names = Vec::from_iter(full.iter().take(FULL_DISKS_NAMED).map(name)).join(", ");
    if full.len() > FULL_DISKS_NAMED {
        names += &format!(" and {} more", full.len() - FULL_DISKS_NAMED);
    }
    let message = format!(
        "writes stop because there is no room on {names}, while the other disks have {} free",
        format_size(unused_bytes)
    );
    let advice = "free room there, or set NEW to a directory on a larger drive and replace it";
    Some(Problem::new("disk_full", message, replace(facts, first)).advise(advice).about(first))
}

pub fn full_bucket(facts: &Facts, disk: &DiskStatus) -> Option<Problem> {
    (disk.bucket.is_some() && !disk.is_lost() && disk.free_bytes == 0).then(|| {
        let bucket = disk.path.split('?').next().unwrap_or_default();
        let message = format!("the bucket is full for disk {} ({bucket})", disk.id);
        Problem::new("disk_full", message, facts.command("wait", &[])).advise(
            "add a disk, or raise the store's quota or its size in ebbfs.toml and try again",
        )
    })
}

pub fn no_room_to_narrow(facts: &Facts) -> Option<Problem> {
    let size = format_size(Some(facts.status.free_to_narrow_bytes).filter(|bytes| *bytes > 0)?);
    let message = "there is no room to narrow again if the risk rises";
    let hint = Problem::new("no_room_to_narrow", message, facts.command("disk add", &[NEW]));
    Some(hint.advise(format!("free {size}, or {SET_NEW} and add it")))
}

/// It names no folder, because every local user can see the page.
pub fn tight_quota(facts: &Facts) -> Option<Problem> {
    let share = |used: u64, limit: Option<u64>| {
        limit.filter(|it| *it > 0).map_or(0.0, |it| used as f64 / it as f64)
    };
    let fullness = |it: &QuotaStatus| {
        share(it.used_bytes, it.limit_bytes).max(share(it.used_files, it.limit_files))
    };
    let tight =
        Vec::from_iter(facts.status.quotas.iter().filter(|it| fullness(it) >= 1.0 - LOW_ROOM));
    let worst = tight.iter().max_by(|a, b| fullness(a).total_cmp(&fullness(b)))?;
    let whose = match &*worst.kind {
        _ if worst.is_of_root() => "the pool's root".to_owned(),
        "folder" => "a folder".to_owned(),
        kind => format!("{kind} {}", worst.id),
    };
    let mut message =
        format!("the quota of {whose} is {}% used", (100.0 * fullness(worst)).floor());
    if tight.len() > 1 {
        message += &format!(", and {} nearly or fully", count(tight.len() as u64 - 1, "other"));
    }
    let problem = Problem::new("quota_nearly_full", message, facts.command("quota list", &[]));
    Some(problem.advise("delete files there, or raise it with `ebbfs quota set`"))
}
