//! The "To do" lines of the status. `dir` is the pool directory as it would be typed.

use crate::cli::output::count;
use crate::cli::wording::{awaited_disks, format_seconds, slow_disks};
use crate::codes::Rung;
use crate::pool::mounts::Mount;
use crate::pool::paths::typed;
use crate::pool::shortfall;
use crate::report::{DiskStatus, Health, Status};
use crate::units::format_size;

const FULL_DISKS_NAMED: usize = 3;

/// The most urgent first. It is never empty.
pub fn advice(dir: &str, status: &Status, stale: Option<Mount>) -> Vec<String> {
    let dead_daemon = stale.map(|mount| {
        format!("the daemon has died; run `ebbfs mount {dir} {}` again", typed(&mount.point))
    });
    let candidates = [
        dead_daemon,
        refused_writes(status),
        full_buckets(dir, status),
        lost_disks(dir, status),
        delayed_repair(dir, status),
        too_few_disks(status),
        (status.health == Health::Damaged)
            .then(|| format!("`ebbfs scrub {dir}` lists the lost files; restore or delete them")),
        stopped_repair(dir, status),
        weak_stripes(dir, status),
        fewer_parities(dir, status),
        weak_metadata(dir, status),
        weak_domains(dir, status),
        slow_rebuild(status),
        slow_drives(dir, status),
        no_room_to_narrow(status),
        full_disks(dir, status),
        no_room(dir, status),
        status.tuner.paused.then(|| format!("run `ebbfs resume {dir}` to let the tuner work")),
    ];
    let mut advice: Vec<String> = candidates.into_iter().flatten().collect();
    if advice.is_empty() {
        advice.push(match status.health {
            Health::Healthy => "nothing".to_owned(),
            _ => format!("repair runs by itself; `ebbfs wait {dir}` returns when it is done"),
        });
    }
    advice
}

fn refused_writes(status: &Status) -> Option<String> {
    let reason = status.read_only.as_deref().or(status.cannot_commit.then_some("see the log"))?;
    Some(format!("the pool takes no writes: {reason}"))
}

fn full_buckets(dir: &str, status: &Status) -> Option<String> {
    let is_full =
        |disk: &&DiskStatus| disk.bucket.is_some() && !disk.is_lost() && disk.free_bytes == 0;
    let name = |disk: &DiskStatus| {
        format!("disk {} ({})", disk.id, disk.path.split('?').next().unwrap_or_default())
    };
    let names = Vec::from_iter(status.disks.iter().filter(is_full).map(name));
    (!names.is_empty()).then(|| {
        format!(
            "the bucket is full for {}; raise the store's quota and run `ebbfs wait {dir}`, raise \
             its size in ebbfs.toml, or add a disk",
            names.join(", ")
        )
    })
}

fn no_room(dir: &str, status: &Status) -> Option<String> {
    let is_short =
        status.logical_bytes > 0 && status.read_only.is_none() && too_few_disks(status).is_none();
    let is_nearly_full = status.available_bytes <= status.logical_bytes / 100;
    if is_short && is_nearly_full && status.snapshot_bytes > status.logical_bytes / 100 {
        return Some(format!(
            "the pool is full, and snapshots hold {} that no file has any more; `ebbfs snapshot list \
             {dir}` shows what deleting each would give back, or run `ebbfs disk add {dir} DISK`",
            format_size(status.snapshot_bytes)
        ));
    }
    let remedy = if status.snapshots > 0 { "files and their snapshots" } else { "files" };
    (is_short && status.available_bytes == 0)
        .then(|| format!("the pool is full; delete {remedy}, or run `ebbfs disk add {dir} DISK`"))
}

/// Names the disks that stop the writes while others have room.
fn full_disks(dir: &str, status: &Status) -> Option<String> {
    // Every disk keeps a few shards free, and a refused write leaves a little more.
    let unused = |disk: &&DiskStatus| disk.free_bytes.saturating_sub(8 * status.shard_size_bytes);
    let working = status.disks.iter().filter(|disk| !disk.is_lost() && disk.bucket.is_none());
    let (full, others): (Vec<_>, Vec<_>) = working.partition(|disk| disk.full || unused(disk) == 0);
    let unused_bytes = others.iter().map(unused).fold(0, u64::saturating_add);
    let segment_bytes = first_rung(status)?.k as u64 * status.shard_size_bytes;
    let is_stopped = status.available_bytes <= status.logical_bytes / 100 + 2 * segment_bytes
        && unused_bytes > status.stored_bytes / 8;
    let name = |disk: &&DiskStatus| format!("disk {} ({})", disk.id, disk.path);
    let mut names = Vec::from_iter(full.iter().take(FULL_DISKS_NAMED).map(name)).join(", ");
    if full.len() > FULL_DISKS_NAMED {
        names += &format!(" and {} more", full.len() - FULL_DISKS_NAMED);
    }
    (is_stopped && !full.is_empty()).then(|| {
        format!(
            "writes stop because there is no room on {names}, while the other disks have {} free; \
             free room there, or run `ebbfs disk replace {dir} OLD NEW` with a larger disk",
            format_size(unused_bytes)
        )
    })
}

fn lost_disks(dir: &str, status: &Status) -> Option<String> {
    let any = status.disks.iter().any(|disk| disk.is_lost());
    any.then(|| {
        format!("reconnect each lost disk below, or run `ebbfs disk replace {dir} OLD NEW`")
    })
}

fn delayed_repair(dir: &str, status: &Status) -> Option<String> {
    let (disks, delay) = awaited_disks(status)?;
    let wait = match status.mount_point {
        Some(_) => format!("the pool waits another {delay}"),
        None => format!("a mount will wait {delay}"),
    };
    let disks = count(disks, "disk");
    Some(format!("{wait} for {disks} to come back; `ebbfs wait {dir}` starts the repair now"))
}

fn first_rung(status: &Status) -> Option<Rung> {
    status.ladder.first()?.parse().ok()
}

fn too_few_disks(status: &Status) -> Option<String> {
    let working = status.disks.iter().filter(|disk| !disk.is_lost()).count();
    let first = first_rung(status).filter(|first| working < first.n())?;
    let lacking = count(first.n() - working, "more working disk");
    Some(format!("full tolerance needs {lacking}, since {first} takes {}", first.n()))
}

fn stopped_repair(dir: &str, status: &Status) -> Option<String> {
    let could_run = status.health == Health::Degraded
        && status.mount_point.is_none()
        && !status.cannot_commit
        && too_few_disks(status).is_none()
        && awaited_disks(status).is_none();
    could_run.then(|| format!("mount the pool, or run `ebbfs wait {dir}`, to repair it"))
}

fn weak_stripes(dir: &str, status: &Status) -> Option<String> {
    let remedy = match status.tuner.pinned {
        Some(_) => format!("run `ebbfs pin {dir} auto`"),
        None => "if that lasts, replace the disks with the highest failure rates".to_owned(),
    };
    let stripes = count(status.stripes_below_target, "stripe");
    (status.stripes_below_target > 0)
        .then(|| format!("durability is below target for {stripes}; {remedy}"))
}

/// Stripes that are too few to merge stay on the first rung, however long the pool is left alone.
fn fewer_parities(dir: &str, status: &Status) -> Option<String> {
    let (first, target) = (first_rung(status)?, status.tuner.target_rung.parse::<Rung>().ok()?);
    let stripes = *status.stripes.get(&first.to_string()).filter(|count| **count > 0)?;
    (first.r < target.r && status.tuner.work.is_none()).then(|| {
        format!(
            "{target} has {r} parities, but data is on {first} until there is enough to merge ({} \
             now); for {r} throughout, use `ebbfs ladder {dir}` to give the first rung {r}",
            count(stripes, "stripe"),
            r = target.r
        )
    })
}

fn weak_metadata(dir: &str, status: &Status) -> Option<String> {
    status.metadata_below_target.then(|| {
        format!(
            "durability is below target for the metadata; if that lasts after `ebbfs wait {dir}`, \
             replace the disks that are lost or have the highest failure rates"
        )
    })
}

fn weak_domains(dir: &str, status: &Status) -> Option<String> {
    let domains = count(shortfall::domains(status)?, "domain");
    // A pin to the first rung is never the cause, since no more is asked than that rung can give.
    let pinned = status.tuner.pinned.as_ref().filter(|rung| Some(*rung) != status.ladder.first());
    let remedy = match pinned {
        Some(rung) => format!("the pin to {rung} overrides it, so run `ebbfs pin {dir} auto`"),
        None => format!(
            "if that lasts after `ebbfs wait {dir}`, give every domain working disks with free room"
        ),
    };
    let wanted = status.domain_tolerance_wanted;
    Some(format!("{domains} may fail whole, and domain_tolerance asks for {wanted}; {remedy}"))
}

fn slow_rebuild(status: &Status) -> Option<String> {
    let seconds = shortfall::rebuild_seconds(status)?;
    Some(format!(
        "a rebuild would take about {}, and the model assumes {}, so it overstates durability; \
         lift any rate_cap, or set repair_hours = {} in ebbfs.toml and mount again",
        format_seconds(seconds),
        format_seconds(status.assumed_rebuild_seconds),
        true_repair_hours(status, seconds)
    ))
}

/// The `repair_hours` at which the model would assume at least `rebuild_seconds`. The setting is
/// for the reference rung, and the model scales it by the mean k of the stored shards.
fn true_repair_hours(status: &Status, rebuild_seconds: u64) -> f64 {
    let (mut shards, mut reads) = (0.0, 0.0);
    for (rung, stripes) in &status.stripes {
        let Ok(rung) = rung.parse::<Rung>() else { continue };
        shards += rung.n() as f64 * *stripes as f64;
        reads += rung.n() as f64 * *stripes as f64 * rung.k as f64;
    }
    let reference = status.reference_rung.as_ref().and_then(|rung| rung.parse().ok());
    let reference = reference.or(first_rung(status)).filter(|_| shards > 0.0);
    let widening = reference.map_or(1.0, |reference| reads / shards / reference.k as f64);
    let hours = rebuild_seconds as f64 / 3600.0 / widening;
    if hours < 1.0 { (hours * 100.0).ceil() / 100.0 } else { hours.ceil() }
}

fn slow_drives(dir: &str, status: &Status) -> Option<String> {
    (slow_disks(status) > 0).then(|| {
        format!(
            "check the drive and cable of each slow disk below; if it stays slow, run `ebbfs disk \
             replace {dir} OLD NEW`"
        )
    })
}

fn no_room_to_narrow(status: &Status) -> Option<String> {
    let size = format_size(status.free_to_narrow_bytes);
    (status.free_to_narrow_bytes > 0).then(|| {
        format!("there is no room to narrow again if the risk rises; free {size} or add a disk")
    })
}
