//! The status as people read it: a line for each subject, and a table of disks.

use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use crate::cli::ladder;
use crate::cli::wording::{DISK_STATES, doing, time_left};
use crate::pool::paths::{shown, typed};
use crate::report::{BucketTraffic, DiskCondition, DiskStatus, Health, Progress, Status};
use crate::units::{count, format_rate, format_seconds, format_size, format_time, printable};

pub fn write_summary(
    dir: &Path,
    status: &Status,
    every_disk: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    let place = match &status.mount_point {
        Some(point) => format!("mounted on {point}"),
        None => "not mounted".to_owned(),
    };
    let encryption = if status.encrypted { "encrypted, " } else { "" };
    let mut lines = vec![
        ("Pool", format!("{}, {encryption}{place}", shown(dir))),
        ("Health", health(status)),
        ("Disks", disk_counts(status)),
        ("Data", data(status)),
        ("Stripes", stripes(status)),
        ("Metadata", metadata(status)),
        ("Tuner", tuner(status)),
        ("Saved", saved(status)),
    ];
    lines.extend(ladder::status_lines(&typed(dir), status).into_iter().map(|it| ("Ladder", it)));
    lines.extend(room(&typed(dir), status).into_iter().map(|text| ("Room", text)));
    lines.extend(compression(status).map(|text| ("Saved", text)));
    lines.extend(snapshots(status).map(|text| ("Kept", text)));
    lines.extend(backups(status).into_iter().map(|text| ("Backup", text)));
    lines.extend(conversions(status).map(|text| ("Work", text)));
    lines.extend(traffic(&status.disks).map(|text| ("Buckets", text)));
    lines.extend(rebuild(status).map(|text| ("Rebuild", text)));
    lines.push(("Scrub", scrub(status)));
    let problems = status.problems.iter().map(|it| ("Problem", it));
    for (label, it) in problems.chain(status.hints.iter().map(|it| ("Hint", it))) {
        lines.extend([(label, it.explanation()), ("To do", it.action.clone())]);
    }
    if status.problems.is_empty() && status.hints.is_empty() {
        lines.push(("To do", "nothing".to_owned()));
    }
    for (label, text) in lines {
        writeln!(out, "{label:<8} {}", printable(text.as_bytes()))?;
    }
    let notable = |disk: &&DiskStatus| {
        let is_named = status.problems.iter().any(|problem| problem.disk_id == Some(disk.id));
        is_named || disk.state != DiskCondition::Online || disk.errors > 0
    };
    let disks = status.disks.iter().filter(|disk| every_disk || notable(disk));
    write_disks(&disks.collect::<Vec<_>>(), out)
}

fn health(status: &Status) -> String {
    let margin = match status.tolerance {
        0 => "one more lost disk may lose data".to_owned(),
        disks => format!("any {} may fail with nothing lost", count(disks, "disk")),
    };
    let domains = status
        .domain_tolerance
        .map_or(String::new(), |domains| format!("; {} may fail whole", count(domains, "domain")));
    let stall = status.cannot_commit.then(|| {
        let cause = status.read_only.as_deref().unwrap_or("see the log");
        format!("changes cannot be made durable ({cause})")
    });
    let lacking = (status.degraded_stripes > 0).then(|| count(status.degraded_stripes, "stripe"));
    match (status.health, stall) {
        (Health::Damaged, stall) => format!(
            "damaged: some data is unreadable, in {}{}",
            count(status.damaged_stripes, "stripe"),
            stall.map_or(String::new(), |stall| format!("; {stall}"))
        ),
        (_, Some(stall)) => {
            let repair = lacking.map_or(String::new(), |lacking| format!("; {lacking} to repair"));
            format!("degraded: {stall}{repair}; {margin}{domains}")
        }
        (Health::Degraded, None) => {
            let lacking = lacking.as_deref().unwrap_or("the journal");
            format!("degraded: all data is readable, with {lacking} to repair; {margin}{domains}")
        }
        (Health::Healthy, None) => format!("healthy: {margin}{domains}"),
    }
}

fn disk_counts(status: &Status) -> String {
    let counts = DISK_STATES.iter().filter_map(|(state, name)| {
        let disks = status.disks.iter().filter(|d| d.state == *state).count();
        (disks > 0).then(|| format!("{disks} {name}"))
    });
    let counts = counts.collect::<Vec<_>>().join(", ");
    match status.disks.iter().filter(|disk| disk.slow).count() {
        0 => counts,
        slow => format!("{counts}; {slow} slow"),
    }
}

fn data(status: &Status) -> String {
    // Under a stripe of data, the journal's fixed size would make a ratio meaningless.
    // So would fresh writes that have not reached the disks.
    let meaningful = status.shard_size_bytes.saturating_mul(4)..status.stored_bytes;
    let ratio = match meaningful.contains(&status.logical_bytes) {
        true => format!(" ({:.2}x)", status.stored_bytes as f64 / status.logical_bytes as f64),
        false => String::new(),
    };
    let stranded = match status.stranded_bytes {
        0 => String::new(),
        bytes => format!(", and {} stranded until the disks are rebalanced", format_size(bytes)),
    };
    format!(
        "{} in {}, taking {}{ratio}; room for {} more{stranded}",
        format_size(status.logical_bytes),
        count(status.files, "inode"),
        format_size(status.stored_bytes),
        format_size(status.available_bytes)
    )
}

/// How the room depends on the failure rates.
fn room(dir: &str, status: &Status) -> Vec<String> {
    let at_risk = (status.rate_dependent_bytes > 0).then(|| {
        let size = format_size(status.rate_dependent_bytes);
        format!("{size} of what the pool can hold depends on the failure rates staying low")
    });
    let gain = (status.estimate_gain_bytes > 0).then(|| {
        format!(
            "the rate that is assumed keeps the stripes narrow; `ebbfs afr {dir} auto` estimates \
             it instead, which would gain {}",
            format_size(status.estimate_gain_bytes)
        )
    });
    let root_quota = status.quotas.iter().find(|it| it.is_of_root()).and_then(|it| it.limit_bytes);
    let bytes = status.narrowing_quota_bytes;
    // The figure has a margin, and falls a little as the metadata grows.
    let is_kept = bytes < 1 << 10 || root_quota.is_some_and(|limit| limit <= bytes + bytes / 40);
    let guard = (at_risk.is_some() && !is_kept).then(|| {
        let units = [(30, "G"), (20, "M")].into_iter().find(|(shift, _)| bytes >> shift >= 100);
        let (shift, unit) = units.unwrap_or((10, "K"));
        format!(
            "`ebbfs quota set {dir} {}{unit}` keeps the room for every stripe to narrow",
            bytes >> shift
        )
    });
    at_risk.into_iter().chain(guard).chain(gain).collect()
}

fn backups(status: &Status) -> Vec<String> {
    let sent = status.replications.iter().map(|it| match it.seconds_since_success {
        Some(seconds) => format!("replicated to {} {} ago", it.target, format_seconds(seconds)),
        None => format!("not yet replicated to {}", it.target),
    });
    let received = status.receive.iter().map(|it| {
        let state =
            if it.running { "a snapshot is arriving, and" } else { "an interrupted receive" };
        format!("{state} holds {}", format_size(it.bytes))
    });
    sent.chain(received).collect()
}

pub fn stripes(status: &Status) -> String {
    let on_rung = |rung| format!("{} on {rung}", status.stripes.get(rung).unwrap_or(&0));
    let earlier = status.stripes.keys().filter(|rung| !status.ladder.contains(rung));
    let rungs: Vec<String> = status.ladder.iter().chain(earlier).map(on_rung).collect();
    rungs.join(", ")
}

fn metadata(status: &Status) -> String {
    let checkpoint = match status.checkpoint_copies {
        0 => "no checkpoint".to_owned(),
        copies => format!("checkpoint on {}", count(copies, "disk")),
    };
    let verdict = if status.metadata_below_target { "; below the durability target" } else { "" };
    // After a clean stop no journal is needed, and `journal_copies` counts the checkpoint's.
    let journal = status.disks.iter().filter(|disk| disk.journal).count();
    format!("journal on {}, {checkpoint}{verdict}", count(journal, "disk"))
}

fn progress(work: &Progress) -> String {
    format!("{} of {} done{}", work.done, work.total, time_left(work))
}

fn tuner(status: &Status) -> String {
    let tuner = &status.tuner;
    let activity = match &tuner.work {
        Some(work) => format!("{}, {}", doing(work), progress(work)),
        None if tuner.paused => "paused".to_owned(),
        None if status.mount_point.is_none() => "stopped".to_owned(),
        None => "idle".to_owned(),
    };
    match &tuner.pinned {
        Some(rung) => format!("{activity}; pinned to {rung}"),
        None if tuner.held_by_domains => {
            format!("{activity}; held on {} because {}", tuner.target_rung, tuner.reason)
        }
        None => format!("{activity}; aims for {} because {}", tuner.target_rung, tuner.reason),
    }
}

fn saved(status: &Status) -> String {
    let first = status.ladder.first().map_or("", String::as_str);
    let size = format_size(status.saved_bytes.unsigned_abs());
    match status.saved_bytes {
        0 => format!("nothing yet, against keeping everything on {first}"),
        ..0 => format!("nothing: the stripes take {size} more than they would on {first}"),
        saved => {
            let share = 100.0 * saved as f64 / (saved as f64 + status.stored_bytes as f64);
            format!("{size} ({share:.0}%), against keeping everything on {first}")
        }
    }
}

fn compression(status: &Status) -> Option<String> {
    let (saved, is_on) = (status.compression_saved_bytes, status.compression == "zstd");
    let share = 100.0 * saved as f64 / status.logical_bytes.max(1) as f64;
    let remark = if is_on { "" } else { ", which is off for new data" };
    (is_on || saved > 0).then(|| {
        format!("{} of file data ({share:.0}%) by compression{remark}", format_size(saved))
    })
}

fn snapshots(status: &Status) -> Option<String> {
    let (snapshots, size) =
        (count(status.snapshots, "snapshot"), format_size(status.snapshot_bytes));
    (status.snapshots > 0).then(|| format!("{snapshots}, with {size} that no file has any more"))
}

fn conversions(status: &Status) -> Option<String> {
    let done = &status.conversions;
    (done.merges + done.splits > 0).then(|| {
        format!(
            "{} and {} read {} and wrote {}; re-encoding would read {}",
            count(done.merges, "merge"),
            count(done.splits, "split"),
            format_size(done.read_bytes),
            format_size(done.written_bytes),
            format_size(done.reencode_read_bytes)
        )
    })
}

/// `None` if none of `disks` is a bucket.
fn traffic(disks: &[DiskStatus]) -> Option<String> {
    let buckets = Vec::from_iter(disks.iter().filter_map(|disk| disk.bucket.as_ref()));
    let sum = |field: fn(&BucketTraffic) -> u64| buckets.iter().copied().map(field).sum::<u64>();
    (!buckets.is_empty()).then(|| {
        format!(
            "{} with {} repeated, {} up and {} down",
            count(sum(|it| it.requests), "request"),
            sum(|it| it.retries),
            format_size(sum(|it| it.uploaded_bytes)),
            format_size(sum(|it| it.downloaded_bytes))
        )
    })
}

/// `None` for a daemon of an older release, which reports neither time.
fn rebuild(status: &Status) -> Option<String> {
    let measured = status.rebuild_seconds.map_or("not measured yet".to_owned(), |seconds| {
        format!("about {} for the fullest disk", format_seconds(seconds))
    });
    let assumed = status.assumed_rebuild_seconds;
    (assumed > 0).then(|| format!("{measured}; the model assumes {}", format_seconds(assumed)))
}

fn scrub(status: &Status) -> String {
    match (&status.scrub.running, status.scrub.last_finished) {
        (Some(work), _) => format!("running, {}", progress(work)),
        (None, None) => "none yet".to_owned(),
        (None, Some(finished_s)) => {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            format!("finished {} ago", format_seconds(now.as_secs().saturating_sub(finished_s)))
        }
    }
}

fn write_disks(disks: &[&DiskStatus], out: &mut dyn Write) -> io::Result<()> {
    if disks.is_empty() {
        return Ok(());
    }
    writeln!(out, "\ndisk  state              used       free  errors    rate  path")?;
    for disk in disks {
        let state = DISK_STATES.iter().find(|(state, _)| *state == disk.state);
        let mut remarks = vec![format!("rate: {}", disk.afr_source)];
        remarks.extend(disk.domain.as_ref().map(|name| format!("domain: {name}")));
        remarks.extend(disk.journal.then(|| "journal".to_owned()));
        remarks.extend(disk.checkpoint.then(|| "checkpoint".to_owned()));
        remarks.extend(disk.slow.then(|| "slow".to_owned()));
        remarks.extend(disk.slow_writes.then(|| "slow to write".to_owned()));
        remarks.extend(disk.drive_name());
        remarks.extend(traffic(std::slice::from_ref(disk)));
        let delay = disk.repair_delay_seconds.map(format_seconds);
        remarks.extend(delay.map(|delay| format!("repair delayed by {delay}")));
        remarks.extend(disk.awaited_until.map(|it| format!("awaited until {}", format_time(it))));
        remarks.extend(disk.replaced_by.map(|new| format!("being replaced by disk {new}")));
        writeln!(
            out,
            "{:>4}  {:<12} {:>10} {:>10} {:>7} {:>7}  {}",
            disk.id,
            state.map_or("", |(_, name)| name),
            format_size(disk.used_bytes),
            format_size(disk.free_bytes),
            disk.errors,
            format_rate(disk.afr),
            printable(format!("{} ({})", disk.path, remarks.join(", ")).as_bytes())
        )?;
    }
    Ok(())
}
