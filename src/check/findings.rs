//! What a check has found, and what to do about each kind of disagreement.

use std::collections::{BTreeMap, BTreeSet};

use crate::meta::schema::Ino;
use crate::report::{CheckReport, Disagreement};

/// A report lists this many disagreements of each kind.
const MOST_OF_A_KIND: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Malformed,
    Extent,
    Inode,
    Name,
    Stripe,
    Shared,
    Snapshot,
    Quota,
    Total,
    MissingFile,
    StrayFile,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::Malformed => "malformed",
            Kind::Extent => "extent",
            Kind::Inode => "inode",
            Kind::Name => "name",
            Kind::Stripe => "stripe",
            Kind::Shared => "shared",
            Kind::Snapshot => "snapshot",
            Kind::Quota => "quota",
            Kind::Total => "total",
            Kind::MissingFile => "missing_file",
            Kind::StrayFile => "stray_file",
        }
    }

    fn action(self) -> &'static str {
        match self {
            Kind::MissingFile => "run `ebbfs scrub POOL`, which rebuilds what is missing",
            Kind::StrayFile => {
                "a stray file only takes room; move it off the disk, and delete it once `ebbfs \
                 check` and `ebbfs scrub` have passed"
            }
            _ => {
                "no command mends records; mount the pool with `-o ro`, copy its files to a new \
                 pool, and report this output as a bug"
            }
        }
    }
}

#[derive(Default)]
pub struct Findings {
    /// Each message comes with the inode that it is about, if there is one.
    listed: BTreeMap<Kind, Vec<(String, Option<Ino>)>>,
    /// All but the disagreements.
    pub(super) report: CheckReport,
}

impl Findings {
    pub(super) fn add(&mut self, kind: Kind, ino: Option<Ino>, message: String) {
        let listed = self.listed.entry(kind).or_default();
        match listed.len() < MOST_OF_A_KIND {
            true => listed.push((message, ino)),
            false => self.report.more_disagreements = true,
        }
    }

    /// Counts something that is no disagreement, because background work will clear it up.
    pub(super) fn add_pending(&mut self, what: &str) {
        *self.report.pending.entry(what.into()).or_default() += 1;
    }

    /// The inodes whose paths the report should give. There are none if the names disagree, since a
    /// search of such a tree might never end.
    pub fn inodes(&self) -> BTreeSet<Ino> {
        let is_tree_sound =
            !self.listed.keys().any(|it| matches!(it, Kind::Name | Kind::Malformed));
        self.listed
            .values()
            .flatten()
            .filter_map(|(_, ino)| ino.filter(|_| is_tree_sound))
            .collect()
    }

    pub fn into_report(mut self, paths: &BTreeMap<Ino, String>) -> CheckReport {
        for (kind, listed) in self.listed {
            self.report.disagreements.extend(listed.into_iter().map(|(message, ino)| {
                Disagreement {
                    kind: kind.name().into(),
                    message,
                    action: kind.action().into(),
                    path: ino.and_then(|ino| paths.get(&ino).cloned()),
                }
            }));
        }
        self.report
    }
}
