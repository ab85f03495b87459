//! `ebbfs check`: says what disagrees in a pool, and what to do about it.

use std::io::Write;

use super::output::{ask, count, note, write_json};
use crate::control::client::unexpected_reply;
use crate::control::protocol::{Reply, Request};
use crate::pool::paths::shown;
use crate::pool::{Pool, Result};
use crate::report::CheckReport;
use crate::units::printable;

pub fn run(pool: &Pool, json: bool, out: &mut dyn Write) -> Result<()> {
    let Reply::Checked(report) = ask(pool, &Request::Check)? else {
        return Err(unexpected_reply());
    };
    for disk in &report.unchecked_disks {
        note(&format!("warning: the files of {disk} were not checked; `ebbfs status` says why"));
    }
    let written = if json { write_json(&report, out) } else { write_text(&report, out) };
    if report.disagreements.is_empty() {
        return written;
    }
    // A closed pipe must not turn this failure into a success.
    let mut actions = Vec::from_iter(report.disagreements.iter().map(|it| it.action.as_str()));
    actions.dedup();
    Err(format!(
        "found {}{}\n{}",
        count(report.disagreements.len() as u64, "disagreement"),
        if report.more_disagreements { ", and more that are not listed" } else { "" },
        actions.join("\n").replace("POOL", &shown(pool.dir()))
    )
    .into())
}

fn write_text(report: &CheckReport, out: &mut dyn Write) -> Result<()> {
    for found in &report.disagreements {
        let path = found.path.as_ref().map_or(String::new(), |path| format!(" ({path})"));
        writeln!(out, "{}: {}{path}", found.kind, printable(found.message.as_bytes()))?;
    }
    for (what, number) in &report.pending {
        note(&format!("left to background work: {what}: {number}"));
    }
    if report.disagreements.is_empty() {
        let (records, shards) = (count(report.records, "record"), count(report.shards, "shard"));
        writeln!(out, "Checked {records} and {shards}: they agree.")?;
    }
    Ok(())
}
