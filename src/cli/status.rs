//! `ebbfs status`: is the data safe, what is the tuner doing and why, what has it saved, and what
//! should be done.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::args::StatusArgs;
use super::output::{count, write_json};
use super::prometheus;
use crate::codes::Rung;
use crate::control::client;
use crate::pool::Result;
use crate::pool::mounts::{self, Mount};
use crate::pool::paths::{shown, typed};
use crate::report::{DiskCondition, DiskStatus, Health, Status};
use crate::units::{format_duration, format_rate, format_size, printable};

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    status: &'a Status,
    pool_dir: &'a Path,
    /// The daemon's process id, while the pool is mounted.
    pid: Option<u32>,
}

pub fn run(args: &StatusArgs, out: &mut dyn Write) -> Result<()> {
    let pool = args.pool.find()?;
    let overview = client::overview(&pool, 0)?;
    let (status, pool_dir, pid) = (&overview.status, pool.dir(), overview.pid);
    if args.json {
        write_json(&Json { status, pool_dir, pid }, out)
    } else if args.prometheus {
        Ok(out.write_all(prometheus::render(pool_dir, status).as_bytes())?)
    } else {
        Ok(write_summary(pool_dir, status, args.disks, out)?)
    }
}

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
    let stale =
        mounts::of(dir).into_iter().find(|mount| status.mount_point.is_none() && mount.is_stale());
    let mut lines = vec![
        ("Pool", format!("{}, {place}", shown(dir))),
        ("Health", health(status)),
        ("Disks", disk_counts(status)),
        ("Data", data(status)),
        ("Stripes", stripes(status)),
        ("Tuner", tuner(status)),
        ("Saved", saved(status)),
    ];
    lines.extend(conversions(status).map(|text| ("Work", text)));
    lines.push(("Scrub", scrub(status)));
    lines.extend(advice(&typed(dir), status, stale).into_iter().map(|text| ("To do", text)));
    for (label, text) in lines {
        writeln!(out, "{label:<8} {}", printable(text.as_bytes()))?;
    }
    let notable = |disk: &&DiskStatus| disk.state != DiskCondition::Online || disk.errors > 0;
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
    match status.health {
        Health::Healthy => format!("healthy: {margin}{domains}"),
        Health::Degraded => {
            let lacking = match status.degraded_stripes {
                0 => "the journal".to_owned(),
                stripes => count(stripes, "stripe"),
            };
            format!("degraded: all data is readable, with {lacking} to repair; {margin}{domains}")
        }
        Health::Damaged => format!(
            "damaged: some data is unreadable, in {}",
            count(status.damaged_stripes, "stripe")
        ),
    }
}

/// The names that JSON uses.
pub const DISK_STATES: [(DiskCondition, &str); 5] = [
    (DiskCondition::Online, "online"),
    (DiskCondition::Draining, "draining"),
    (DiskCondition::Failed, "failed"),
    (DiskCondition::Unresponsive, "unresponsive"),
    (DiskCondition::Missing, "missing"),
];

fn disk_counts(status: &Status) -> String {
    let counts = DISK_STATES.iter().filter_map(|(state, name)| {
        let disks = status.disks.iter().filter(|d| d.state == *state).count();
        (disks > 0).then(|| format!("{disks} {name}"))
    });
    counts.collect::<Vec<_>>().join(", ")
}

fn data(status: &Status) -> String {
    // Under a stripe of data, the journal's fixed size would make a ratio meaningless.
    // So would fresh writes that have not reached the disks.
    let meaningful = status.shard_size_bytes.saturating_mul(4)..status.stored_bytes;
    let ratio = match meaningful.contains(&status.logical_bytes) {
        true => format!(" ({:.2}x)", status.stored_bytes as f64 / status.logical_bytes as f64),
        false => String::new(),
    };
    format!(
        "{} in {}, taking {}{ratio}; room for {} more",
        format_size(status.logical_bytes),
        count(status.files, "inode"),
        format_size(status.stored_bytes),
        format_size(status.available_bytes)
    )
}

pub fn stripes(status: &Status) -> String {
    let on_rung = |rung| format!("{} on {rung}", status.stripes.get(rung).unwrap_or(&0));
    let rungs: Vec<String> = status.ladder.iter().map(on_rung).collect();
    rungs.join(", ")
}

fn tuner(status: &Status) -> String {
    let tuner = &status.tuner;
    let activity = match &tuner.work {
        Some(work) => format!("{}, {} of {} done", work.activity, work.done, work.total),
        None if tuner.paused => "paused".to_owned(),
        None if status.mount_point.is_none() => "stopped".to_owned(),
        None => "idle".to_owned(),
    };
    match &tuner.pinned {
        Some(rung) => format!("{activity}; pinned to {rung}"),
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

fn scrub(status: &Status) -> String {
    match (&status.scrub.running, status.scrub.last_finished) {
        (Some(work), _) => format!("running, {} of {} done", work.done, work.total),
        (None, None) => "none yet".to_owned(),
        (None, Some(finished_s)) => {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let ago = Duration::from_secs(now.as_secs().saturating_sub(finished_s));
            format!("finished {} ago", format_duration(ago))
        }
    }
}

/// The most urgent first.
fn advice(dir: &str, status: &Status, stale: Option<Mount>) -> Vec<String> {
    let mut advice = Vec::new();
    let mut add = |applies: bool, text: String| advice.extend(applies.then_some(text));
    if let Some(mount) = stale {
        let point = typed(&mount.point);
        add(true, format!("the daemon has died; run `ebbfs mount {dir} {point}` again"));
    }
    let working = status.disks.iter().filter(|disk| !disk.is_lost()).count();
    add(
        working < status.disks.len(),
        format!("reconnect each lost disk below, or run `ebbfs disk replace {dir} OLD NEW`"),
    );
    let first = status.ladder.first().and_then(|rung| rung.parse::<Rung>().ok());
    let too_few = first.filter(|first| working < first.n());
    if let Some(first) = too_few {
        let lacking = count(first.n() - working, "more working disk");
        add(true, format!("full tolerance needs {lacking}, since {first} takes {}", first.n()));
    }
    add(
        status.health == Health::Damaged,
        format!("`ebbfs scrub {dir}` lists the lost files; restore or delete them"),
    );
    if let Some(reason) = &status.read_only {
        add(true, format!("the pool takes no writes: {reason}"));
    }
    add(
        status.health == Health::Degraded && status.mount_point.is_none() && too_few.is_none(),
        format!("mount the pool, or run `ebbfs wait {dir}`, to repair it"),
    );
    let remedy = match status.tuner.pinned {
        Some(_) => format!("run `ebbfs pin {dir} auto`"),
        None => "if that lasts, replace the disks with the highest failure rates".to_owned(),
    };
    add(
        status.stripes_below_target > 0,
        format!(
            "durability is below target for {}; {remedy}",
            count(status.stripes_below_target, "stripe")
        ),
    );
    add(
        status.free_to_narrow_bytes > 0,
        format!(
            "there is no room to narrow again if the risk rises; free {} or add a disk",
            format_size(status.free_to_narrow_bytes)
        ),
    );
    add(status.tuner.paused, format!("run `ebbfs resume {dir}` to let the tuner work"));
    if advice.is_empty() {
        advice.push(match status.health {
            Health::Healthy => "nothing".to_owned(),
            _ => format!("repair runs by itself; `ebbfs wait {dir}` returns when it is done"),
        });
    }
    advice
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_troubled_pool_gets_advice_and_its_paths_stay_text() {
        let status = Status {
            health: Health::Damaged,
            free_to_narrow_bytes: 3 << 30,
            ladder: vec!["2+1".into()],
            disks: vec![DiskStatus {
                path: "/srv/\x1b[2Jd0".into(),
                state: DiskCondition::Missing,
                ..DiskStatus::default()
            }],
            ..Status::default()
        };
        let mut out = Vec::new();
        write_summary(Path::new("/p"), &status, false, &mut out).unwrap();
        let text = String::from_utf8(out).unwrap();
        for expected in [
            "damaged",
            "ebbfs disk replace /p",
            "ebbfs scrub /p",
            "free 3 GiB",
            "3 more working disks",
            "[2Jd0",
        ] {
            assert!(text.contains(expected), "{expected} is not in {text}");
        }
        assert!(!text.contains('\x1b'));
    }
}
