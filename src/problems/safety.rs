//! Data that is lost, or is less safe than the settings ask.

use super::daemon::show_log;
use super::{Facts, NEW, SET_NEW};
use crate::codes::Rung;
use crate::report::{DiskCondition, Health, Problem, Status};
use crate::units::{count, format_seconds};

/// A scrub may be late by half its interval, and by at least this long.
const SCRUB_GRACE_S: u64 = 10;
/// One that is under way may be this late, since large drives take days to read.
const RUNNING_SCRUB_GRACE_S: u64 = 7 * 86_400;

pub fn first_rung(status: &Status) -> Option<Rung> {
    status.ladder.first()?.parse().ok()
}

pub fn refused_writes(&Facts { dir, status }: &Facts) -> Option<Problem> {
    let reason = status.read_only.as_deref().or(status.cannot_commit.then_some("see the log"))?;
    let kind = if status.cannot_commit { "cannot_commit" } else { "read_only" };
    (!status.mounted_read_only)
        .then(|| Problem::new(kind, format!("the pool takes no writes: {reason}"), show_log(dir)))
}

pub fn mounted_read_only(facts: &Facts) -> Option<Problem> {
    facts.status.mounted_read_only.then(|| {
        let message = "the pool takes no writes and repairs nothing, since it is mounted with ro";
        Problem::new("mounted_read_only", message, facts.command("unmount", &[]))
    })
}

pub fn damaged(facts: &Facts) -> Option<Problem> {
    (facts.status.health == Health::Damaged).then(|| {
        let message = "the pool is damaged, and some data is unreadable";
        Problem::new("damaged", message, facts.command("scrub", &[]))
            .advise("bring back any lost disk, or restore or delete the files that a scrub lists")
    })
}

pub fn no_tolerance(facts: &Facts) -> Option<Problem> {
    (facts.status.tolerance == 0 && facts.status.health != Health::Damaged).then(|| {
        let message = "one more lost disk may lose data";
        Problem::new("no_tolerance", message, facts.command("wait", &[]))
            .advise("bring back or replace the lost disks, and let the repair finish")
    })
}

pub fn too_few_disks(facts: &Facts) -> Option<Problem> {
    let working = facts.status.disks.iter().filter(|disk| !disk.is_lost()).count();
    let first = first_rung(facts.status).filter(|first| working < first.n())?;
    let lacking = count(first.n() - working, "more working disk");
    let message = format!("full tolerance needs {lacking}, since {first} takes {}", first.n());
    let problem = Problem::new("too_few_disks", message, facts.command("disk add", &[NEW]));
    Some(problem.advise(format!("replace the lost ones, or {SET_NEW}")))
}

pub fn degraded(facts: &Facts) -> Option<Problem> {
    let status = facts.status;
    if status.health != Health::Degraded {
        return None;
    }
    if status.cannot_commit {
        let message = "the pool is degraded, since changes cannot be made durable";
        return Some(Problem::new("degraded", message, show_log(facts.dir)));
    }
    let awaited = status.disks.iter().filter(|disk| disk.awaited_until.is_some());
    let advice = if too_few_disks(facts).is_some() {
        "the repair can finish once enough disks work"
    } else if awaited.clone().any(|disk| disk.state == DiskCondition::Offline) {
        "the repair waits until the offline disk is replaced or back, and this then finishes it"
    } else if awaited.count() > 0 {
        "the repair waits for a new disk, and this splits the widest stripes at once instead"
    } else if status.mount_point.is_none() || status.mounted_read_only {
        "nothing repairs it until it is mounted for writing, or is repaired while unmounted"
    } else {
        "repair runs by itself, and this returns when it is done"
    };
    let message = format!("the pool is degraded, with a tolerance of {}", status.tolerance);
    Some(Problem::new("degraded", message, facts.command("wait", &[])).advise(advice))
}

pub fn weak_stripes(facts: &Facts) -> Option<Problem> {
    let stripes = Some(facts.status.stripes_below_target).filter(|stripes| *stripes > 0)?;
    let (advice, action) = match &facts.status.tuner {
        tuner if tuner.pinned.is_some() => ("a pin holds them", facts.command("pin", &["auto"])),
        tuner if tuner.paused => ("the tuner is paused", facts.command("resume", &[])),
        _ => (
            "replace the disks with the highest failure rates if that lasts after this",
            facts.command("wait", &[]),
        ),
    };
    let message = format!("durability is below target for {}", count(stripes, "stripe"));
    Some(Problem::new("stripes_below_target", message, action).advise(advice))
}

/// Stripes that are too few to merge stay on the first rung, however long the pool is left alone.
pub fn fewer_parities(facts @ Facts { status, .. }: &Facts) -> Option<Problem> {
    let (first, target) = (first_rung(status)?, status.tuner.target_rung.parse::<Rung>().ok()?);
    let stripes = *status.stripes.get(&first.to_string()).filter(|count| **count > 0)?;
    (first.r < target.r && status.tuner.work.is_none()).then(|| {
        let (r, stripes) = (target.r, count(stripes, "stripe"));
        let message = format!(
            "{target} has {r} parities, but data is on {first} until there is enough to merge \
             ({stripes} now)"
        );
        let action = facts.command("ladder", &["--tolerance", &r.to_string(), "--dry-run"]);
        Problem::new("fewer_parities", message, action)
            .advise(format!("for {r} throughout, give the first rung {r}"))
    })
}

pub fn weak_metadata(facts: &Facts) -> Option<Problem> {
    facts.status.metadata_below_target.then(|| {
        let message = "durability is below target for the metadata";
        Problem::new("metadata_below_target", message, facts.command("wait", &[])).advise(
            "replace the disks that are lost or have the highest failure rates if that lasts after \
             this",
        )
    })
}

pub fn weak_domains(facts: &Facts) -> Option<Problem> {
    let (status, wanted) = (facts.status, facts.status.domain_tolerance_wanted);
    let domains = count(status.domain_tolerance.filter(|domains| *domains < wanted)?, "domain");
    // A pin to the first rung is never the cause, since no more is asked than that rung can give.
    let pinned = status.tuner.pinned.as_ref().filter(|rung| Some(*rung) != status.ladder.first());
    let (advice, action) = match pinned {
        Some(rung) => (format!("the pin to {rung} overrides it"), facts.command("pin", &["auto"])),
        None => (
            "give every domain working disks with free room if that lasts after this".to_owned(),
            facts.command("wait", &[]),
        ),
    };
    let message = format!("{domains} may fail whole, and domain_tolerance asks for {wanted}");
    Some(Problem::new("domains_at_risk", message, action).advise(advice))
}

pub fn slow_rebuild(facts @ Facts { status, .. }: &Facts) -> Option<Problem> {
    let assumed = status.assumed_rebuild_seconds;
    let seconds = status.rebuild_seconds.filter(|seconds| *seconds > assumed)?;
    let message = format!(
        "a rebuild would take about {}, and the model assumes {}",
        format_seconds(seconds),
        format_seconds(assumed)
    );
    let action = facts.edit_settings();
    Some(Problem::new("rebuild_too_slow", message, action).advise(format!(
        "that overstates durability, so lift any rate_cap or set repair_hours = {} and mount again",
        true_repair_hours(status, seconds)
    )))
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

pub fn overdue_scrub(facts @ Facts { status, .. }: &Facts) -> Option<Problem> {
    let (scrub, interval_s) = (&status.scrub, status.scrub.interval_seconds?);
    let is_working = status.mount_point.is_some() && !status.mounted_read_only;
    let (least_grace_s, advice, verb) = if !is_working {
        (SCRUB_GRACE_S, "none runs by itself unless the pool is mounted for writing", "scrub")
    } else if status.tuner.paused {
        (SCRUB_GRACE_S, "none runs by itself while the tuner is paused", "resume")
    } else if scrub.running.is_some() {
        (RUNNING_SCRUB_GRACE_S, "one is under way, and a rate_cap may be holding it back", "wait")
    } else {
        (SCRUB_GRACE_S, "other work has come first", "scrub")
    };
    let late_s = scrub.unscrubbed_seconds.saturating_sub(interval_s);
    (late_s > least_grace_s.max(interval_s / 2)).then(|| {
        let [idle, interval] = [scrub.unscrubbed_seconds, interval_s].map(format_seconds);
        let message = format!("no scrub has finished for {idle}, and one is due every {interval}");
        Problem::new("scrub_overdue", message, facts.command(verb, &[])).advise(advice)
    })
}

pub fn paused(facts: &Facts) -> Option<Problem> {
    let message = "the tuner is paused, so only repairs go on";
    facts.status.tuner.paused.then(|| Problem::new("paused", message, facts.command("resume", &[])))
}
