//! `history`, `locate` and `scrub`: the commands that look into a pool and list what they find.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::output::{ask, count, format_time, note, write_json};
use crate::control::client::{self, unexpected_reply};
use crate::control::protocol::{Reply, Request};
use crate::pool::paths::{self, shown};
use crate::pool::{Context, Pool, Result, mounts};
use crate::report::{Event, Location};
use crate::units::{format_size, printable};

pub fn history(pool: &Pool, limit: usize, json: bool, out: &mut dyn Write) -> Result<()> {
    let events = client::overview(pool, limit)?.events;
    if json {
        return write_json(&events, out);
    }
    if events.is_empty() {
        note("nothing has happened in this pool yet");
    }
    for event in &events {
        writeln!(out, "{}", printable(describe(event).as_bytes()))?;
    }
    Ok(())
}

fn describe(event: &Event) -> String {
    let time = format_time(event.time);
    let mut line = format!("{time}  {:<7}  {}", event.kind, event.what);
    if event.read_bytes > 0 || event.written_bytes > 0 {
        line += &format!(", read {}", format_size(event.read_bytes));
        if event.reencode_read_bytes > 0 {
            line += &format!(" (re-encoding: {})", format_size(event.reencode_read_bytes));
        }
        line += &format!(", wrote {}", format_size(event.written_bytes));
    }
    if !event.reason.is_empty() {
        line += &format!("; {}", event.reason);
    }
    line
}

pub fn locate(pool: &Pool, path: &Path, json: bool, out: &mut dyn Write) -> Result<()> {
    let below_root = super::shared_args::below_root(pool, path, &paths::resolve(path)?)
        .into_os_string()
        .into_vec();
    let reply = client::ask(pool, &Request::Locate { path: below_root }, None);
    let Reply::Located(locations) = reply.cannot("locate", path)? else {
        return Err(unexpected_reply());
    };
    if json {
        return write_json(&locations, out);
    }
    if locations.is_empty() {
        note(&format!("{} has no data in any stripe", shown(path)));
    }
    locations.iter().try_for_each(|location| write_location(location, out))
}

fn write_location(location: &Location, out: &mut dyn Write) -> Result<()> {
    writeln!(
        out,
        "stripe {} of group {}, on {}, holds {} of the file{}",
        location.stripe,
        location.group,
        location.rung,
        format_size(location.bytes),
        if location.filling { " and is still filling" } else { "" }
    )?;
    for (title, parity) in [("data", false), ("parity", true)] {
        let shards = location.shards.iter().filter(|shard| shard.parity == parity);
        let disks = shards.map(|shard| match &shard.disk {
            Some(disk) if shard.intact => printable(disk.as_bytes()),
            Some(disk) => format!("{} (lost)", printable(disk.as_bytes())),
            None => "(no disk)".to_owned(),
        });
        writeln!(out, "  {title:<7} {}", disks.collect::<Vec<_>>().join(", "))?;
    }
    Ok(())
}

pub fn scrub(pool: &Pool, out: &mut dyn Write) -> Result<()> {
    let Reply::Scrubbed(report) = ask(pool, &Request::Scrub)? else {
        return Err(unexpected_reply());
    };
    let summary = format!(
        "Checked {}: {} damaged, {} repaired.",
        format_size(report.checked_bytes),
        count(report.damaged_shards, "shard"),
        report.repaired_shards
    );
    let lost = report.lost_files.len() as u64 + report.more_lost_files;
    // Standard output carries the lost files alone, for scripts to read.
    note(&summary);
    if lost == 0 {
        return Ok(());
    }
    let mount = mounts::of(pool.dir()).into_iter().next();
    let root = mount.map(|mount| mount.point).unwrap_or_default();
    for file in &report.lost_files {
        let file = Path::new(OsStr::from_bytes(file));
        let path = root.join(file.strip_prefix("/").unwrap_or(file));
        // A closed pipe must not turn this failure into a success.
        let _ = writeln!(out, "{}", shown(&path));
    }
    let unlisted = match report.more_lost_files {
        0 => String::new(),
        more => format!(" ({more} not listed)"),
    };
    Err(format!(
        "{} cannot be repaired{unlisted}; reconnect any missing disks and scrub again, or delete \
         the files and restore them from a backup",
        count(lost, "file")
    )
    .into())
}
