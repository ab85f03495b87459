//! Replications that fail or stay away, and transfers that were interrupted.

use super::Facts;
use crate::report::{Problem, ReplicationStatus};
use crate::units::{count, format_seconds, format_size};

/// The first of the replications that `test` picks, and a remark on the others.
fn first<'a>(
    facts: &Facts<'a>,
    test: fn(&&ReplicationStatus) -> bool,
) -> Option<(&'a ReplicationStatus, String)> {
    let mut found = facts.status.replications.iter().filter(test);
    let (first, others) = (found.next()?, found.count() as u64);
    let remark = (others > 0).then(|| format!(", as with {}", count(others, "other target")));
    Some((first, remark.unwrap_or_default()))
}

pub fn failed(facts: &Facts) -> Option<Problem> {
    let (it, others) = first(facts, |it| it.failure.is_some())?;
    let message =
        format!("the last replication to {} failed{others}: {}", it.target, it.failure.as_ref()?);
    let problem =
        Problem::new("replication_failed", message, facts.command("replicate", &[&it.arguments]));
    Some(problem.advise("mend that and try again, or add --forget to give the target up"))
}

pub fn overdue(facts: &Facts) -> Option<Problem> {
    let (it, others) = first(facts, |it| it.overdue && it.failure.is_none())?;
    let when = it.seconds_since_success.map(|it| format!(" for {}", format_seconds(it)));
    let message =
        format!("no replication to {} has finished{}{others}", it.target, when.unwrap_or_default());
    let problem =
        Problem::new("replication_overdue", message, facts.command("replicate", &[&it.arguments]));
    Some(problem.advise("see why its schedule does not run, or add --forget to give the target up"))
}

pub fn interrupted_receive(facts: &Facts) -> Option<Problem> {
    let receive = facts.status.receive.as_ref().filter(|it| !it.running)?;
    let message = format!("an interrupted receive holds {}", format_size(receive.bytes));
    let hint = Problem::new("interrupted_receive", message, facts.command("receive", &["--abort"]));
    Some(hint.advise(format!("send again with --resume {}, or drop it", receive.token)))
}
