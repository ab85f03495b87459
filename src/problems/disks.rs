//! Disks that are lost, or that are on their way to it.

use std::path::Path;

use super::{Facts, NEW, SET_NEW};
use crate::pool::paths::typed;
use crate::report::{DiskCondition, DiskStatus, Problem};
use crate::units::{count, format_seconds, format_time};

/// One or two errors can be chance.
const REPEATED_ERRORS: u64 = 3;

/// "the disk PATH `predicate`", and how to find its drive.
fn about(disk: &DiskStatus, predicate: &str) -> String {
    let drive = disk.drive_name().map_or(String::new(), |name| format!(" ({name})"));
    format!("the disk {} {predicate}{drive}", disk.path)
}

fn typed_path(disk: &DiskStatus) -> String {
    typed(Path::new(&disk.path))
}

pub fn replace(facts: &Facts, disk: &DiskStatus) -> String {
    facts.command("disk replace", &[&typed_path(disk), NEW])
}

fn cable_or_replace() -> String {
    format!("check its connection and run `ebbfs disk clear` on it, or {SET_NEW} and replace it")
}

pub fn lost(facts: &Facts, disk: &DiskStatus) -> Option<Problem> {
    let cause = match disk.state {
        DiskCondition::Online | DiskCondition::Draining => return None,
        DiskCondition::Failed => "it has failed",
        DiskCondition::Unresponsive => "it does not answer",
        DiskCondition::Missing => "it is missing",
        DiskCondition::Offline if disk.replaced_by.is_none() => return Some(offline(facts, disk)),
        DiskCondition::Offline => "it was taken offline",
    };
    let is_successor = |other: &DiskStatus| other.path == disk.path && other.id > disk.id;
    let (advice, action) =
        if disk.replaced_by.is_some() || facts.status.disks.iter().any(is_successor) {
            let advice = "its replacement has yet to take all of its shards";
            (advice.to_owned(), facts.command("wait", &[]))
        } else if disk.state == DiskCondition::Missing && disk.bucket.is_none() {
            let path = &typed_path(disk);
            let advice = "reconnect it, or mount a new drive in its place and replace it";
            (advice.to_owned(), facts.command("disk replace", &[path, path]))
        } else {
            (cable_or_replace(), replace(facts, disk))
        };
    let delay = disk.repair_delay_seconds.map_or(String::new(), |seconds| {
        format!("its repair starts in {} unless it comes back; ", format_seconds(seconds))
    });
    let wait = disk.awaited_until.map_or(String::new(), |until| {
        format!(
            "the pool waits for a disk until {}, and then splits its widest stripes; ",
            format_time(until)
        )
    });
    let message = about(disk, &format!("is out of service: {cause}"));
    Some(Problem::new("disk_lost", message, action).advise(delay + &wait + &advice))
}

fn offline(facts: &Facts, disk: &DiskStatus) -> Problem {
    let (path, message) = (&typed_path(disk), about(disk, "is offline"));
    let online = facts.command("disk online", &[path]);
    if facts.status.damaged_stripes > 0 {
        let advice = "it may hold the data that is unreadable, so mount its drive and take it back";
        return Problem::new("disk_offline", message, online).advise(advice);
    }
    let wait = match disk.awaited_until {
        Some(until) => format!("nothing is rebuilt or split for it until {}", format_time(until)),
        None => "it is no longer waited for".into(),
    };
    Problem::new("disk_offline", message, facts.command("disk replace", &[path, path])).advise(format!(
        "{wait}; take it back with `ebbfs disk online`, or mount a new drive in its place and replace it"
    ))
}

pub fn delayed_repair(facts: &Facts) -> Option<Problem> {
    let delays = facts.status.disks.iter().filter_map(|disk| disk.repair_delay_seconds);
    let (disks, delay) = (count(delays.clone().count(), "disk"), format_seconds(delays.min()?));
    let message = match facts.status.mount_point {
        Some(_) => format!("the pool waits another {delay} for {disks} to come back"),
        None => format!("a mount will wait {delay} for {disks} to come back"),
    };
    let hint = Problem::new("repair_delayed", message, facts.command("wait", &[]));
    Some(hint.advise("this starts the repair now"))
}

pub fn failing(facts: &Facts, disk: &DiskStatus) -> Option<Problem> {
    let sign = disk.failing.as_ref().filter(|_| !disk.is_lost())?;
    let message = about(disk, &format!("is failing, by its SMART data: {sign}"));
    Some(replacement("disk_failing", message, format!("{SET_NEW} and replace it"), facts, disk))
}

pub fn errors(facts: &Facts, disk: &DiskStatus) -> Option<Problem> {
    (disk.errors >= REPEATED_ERRORS && !disk.is_lost()).then(|| {
        let message = about(disk, &format!("has had {} damaged shards or hangs", disk.errors));
        replacement("disk_errors", message, cable_or_replace(), facts, disk)
    })
}

pub fn slow(facts: &Facts, disk: &DiskStatus) -> Option<Problem> {
    let (predicate, advice) = match (disk.slow, disk.slow_writes) {
        (true, _) => ("is slow", format!("check its cable, or {SET_NEW} and replace it")),
        (false, true) => ("is slow to write", cable_or_replace()),
        (false, false) => return None,
    };
    Some(replacement("disk_slow", about(disk, predicate), advice, facts, disk))
}

/// A problem that ends when the disk has been replaced.
fn replacement(
    kind: &str,
    message: String,
    advice: String,
    facts: &Facts,
    disk: &DiskStatus,
) -> Problem {
    match disk.state {
        DiskCondition::Draining => Problem::new(kind, message, facts.command("wait", &[]))
            .advise("it leaves the pool once it has been emptied"),
        _ => Problem::new(kind, message, replace(facts, disk)).advise(advice),
    }
}

pub fn unread_smart(facts: &Facts) -> Option<Problem> {
    let disks = facts.status.disks.iter();
    let mut unread = disks.filter_map(|disk| Some((&disk.path, disk.smart_error.as_ref()?)));
    let (disks, (path, cause)) = (count(unread.clone().count(), "disk"), unread.next()?);
    let message = format!("there is no SMART reading for {disks} ({path}: {cause})");
    let hint = Problem::new("no_smart_reading", message, facts.edit_settings());
    Some(hint.advise("a failing drive would go unnoticed, so correct [rates] and mount again"))
}
