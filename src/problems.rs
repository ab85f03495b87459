//! The one list of problems: whatever needs a person, with its cause and the command that mends it.
//!
//! `status`, the alerts, the metrics, `watch` and the page all show this list, and judge nothing
//! themselves. It follows from a [`Status`] alone, apart from a daemon that has died. So it is drawn
//! up by whoever reads the status, and a daemon of an earlier release cannot make it look empty.
//!
//! A new kind is one function and a line in `PROBLEMS` or `HINTS`. A problem fails `status --check`
//! and sends alerts, so there must be a way to end it. A hint does neither. The page shows both to
//! every local user, so neither may name a file or a snapshot.

mod backups;
mod daemon;
mod disks;
mod room;
mod safety;
#[cfg(test)]
mod tests;

use std::path::Path;

use crate::pool::CONFIG_FILE;
use crate::pool::paths::typed;
use crate::report::{DiskStatus, Problem, Status};
use crate::units::printable;
pub use daemon::{PATIENCE, Silence, dead_daemon, show_log, without_status};

/// The most urgent first.
const PROBLEMS: &[Finder] = &[
    Finder::Pool(safety::refused_writes),
    Finder::Pool(safety::damaged),
    Finder::Pool(safety::no_tolerance),
    Finder::Disk(disks::lost),
    Finder::Pool(safety::too_few_disks),
    Finder::Pool(safety::degraded),
    Finder::Disk(disks::failing),
    Finder::Disk(disks::errors),
    Finder::Disk(room::full_bucket),
    Finder::Pool(room::full_disks),
    Finder::Pool(room::short_of_room),
    Finder::Pool(room::tight_quota),
    Finder::Pool(safety::weak_stripes),
    Finder::Pool(safety::weak_metadata),
    Finder::Pool(safety::weak_domains),
    Finder::Pool(backups::failed),
    Finder::Pool(backups::overdue),
    Finder::Disk(disks::slow),
    Finder::Pool(safety::overdue_scrub),
    Finder::Pool(safety::slow_rebuild),
];

const HINTS: &[Finder] = &[
    Finder::Pool(disks::delayed_repair),
    Finder::Pool(disks::unread_smart),
    Finder::Pool(safety::mounted_read_only),
    Finder::Pool(safety::fewer_parities),
    Finder::Pool(room::no_room_to_narrow),
    Finder::Pool(backups::interrupted_receive),
    Finder::Pool(safety::paused),
];

/// How an action names a directory that the user has yet to provide. Left unset, it is an empty
/// argument, which every command refuses.
const NEW: &str = "\"$NEW\"";
const SET_NEW: &str = "set NEW to a directory on a new drive";

enum Finder {
    Pool(fn(&Facts) -> Option<Problem>),
    /// It is asked about each disk, and what it finds is marked with that disk.
    Disk(fn(&Facts, &DiskStatus) -> Option<Problem>),
}

struct Facts<'a> {
    dir: &'a Path,
    status: &'a Status,
}

impl Facts<'_> {
    /// `ebbfs VERB POOL ARGUMENTS`. The arguments are already quoted for the shell.
    fn command(&self, verb: &str, arguments: &[&str]) -> String {
        [&["ebbfs", verb, &typed(self.dir)], arguments].concat().join(" ")
    }

    fn edit_settings(&self) -> String {
        format!("${{EDITOR:-vi}} {}", typed(&self.dir.join(CONFIG_FILE)))
    }

    fn find(&self, finders: &[Finder]) -> Vec<Problem> {
        let mut found = Vec::new();
        for finder in finders {
            match finder {
                Finder::Pool(find) => found.extend(find(self)),
                Finder::Disk(find) => {
                    let disks = self.status.disks.iter();
                    found.extend(disks.filter_map(|disk| Some(find(self, disk)?.about(disk))));
                }
            }
        }
        found
    }
}

/// Fills in the problems and the hints of the pool in `dir`.
pub fn list(dir: &Path, status: &mut Status) {
    let facts = Facts { dir, status };
    let dead = status.mount_point.is_none().then(|| dead_daemon(dir)).flatten();
    let (problems, hints) = (facts.find(PROBLEMS), facts.find(HINTS));
    (status.problems, status.hints) = (dead.into_iter().chain(problems).collect(), hints);
}

impl Problem {
    fn new(kind: &str, message: impl AsRef<str>, action: String) -> Problem {
        let message = printable(message.as_ref().as_bytes());
        Problem { kind: kind.to_owned(), message, action, ..Problem::default() }
    }

    fn advise(self, advice: impl AsRef<str>) -> Problem {
        Problem { advice: Some(printable(advice.as_ref().as_bytes())), ..self }
    }

    fn about(self, disk: &DiskStatus) -> Problem {
        Problem { disk: Some(disk.path.clone()), disk_id: Some(disk.id), ..self }
    }

    /// The message and the advice.
    pub fn explanation(&self) -> String {
        match &self.advice {
            Some(advice) => format!("{}; {advice}", self.message),
            None => self.message.clone(),
        }
    }

    /// All of it on one line.
    pub fn line(&self) -> String {
        format!("{}: `{}`", self.explanation(), self.action)
    }
}
