//! Compares the files on the disks with the records: none may be missing or short, and none stray.
//!
//! Shards come and go meanwhile. So a file that seems wrong is only a suspect, until the records
//! and the disk have both been asked again.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use super::{Findings, Kind, Observer, progress};
use crate::disk::{Completion, DiskId, Drive, FileName, Folder, Lane};
use crate::error::Result;
use crate::meta::schema::{GroupId, SegmentId, Startup, Stripe};
use crate::store::{State, Store};

/// A shard that has just left the records is deleted a moment later. It is looked for again after
/// each of these pauses.
const DELETION_PAUSES: [Duration; 3] =
    [Duration::ZERO, Duration::from_millis(50), Duration::from_millis(500)];
const MOST_STRAYS: usize = 10_000;

/// A file that the records name.
#[derive(PartialEq)]
struct Expected {
    disk: DiskId,
    name: FileName,
    least_bytes: u64,
}

struct Comparison<'a> {
    store: &'a Store,
    startup: &'a Startup,
    drives: Vec<Arc<Drive>>,
    findings: &'a mut Findings,
}

pub fn check(
    store: &Store,
    startup: &Startup,
    findings: &mut Findings,
    observer: Observer,
) -> Result<()> {
    // Once another mount has taken the disks over, their files follow its records.
    let is_ours = |_: &Arc<Drive>| store.array.overtaken().is_none();
    let drives = store.array.writable_drives().into_iter().filter(is_ours).collect();
    let mut comparison = Comparison { store, startup, drives, findings };
    comparison.check_logs();
    comparison.find_missing_shards(observer)?;
    comparison.find_strays(observer)?;
    store.view(|state| {
        for (id, member) in state.catalog().members() {
            if comparison.drive(*id).is_none() {
                let path = member.path().to_string_lossy().into();
                comparison.findings.report.unchecked_disks.push(path);
            }
        }
        Ok(())
    })
}

fn length(drive: &Arc<Drive>, name: FileName) -> Completion<u64> {
    match name {
        FileName::Log(_) => drive.with_logs(Lane::Scan, move |logs| logs.len(name)),
        _ => drive.with_shards(Lane::Scan, move |shards| shards.len(name)),
    }
}

/// The shards of a stripe that should hold something, leaving out those known to be damaged.
fn expected_shards(state: &State, stripe: &Stripe) -> Result<Vec<Expected>> {
    let (catalog, geometry) = (state.catalog(), state.catalog().geometry());
    let least_bytes = catalog.rows(stripe)? * geometry.cell_bytes() as u64;
    let unsound = catalog.losses(stripe)?.unsound;
    let expected = |place: usize| {
        let name = FileName::Shard(stripe.shard_name(place));
        Some(Expected { disk: stripe.shards[place].disk?, name, least_bytes })
    };
    let places = (0..stripe.shards.len()).filter(|it| least_bytes > 0 && !unsound.contains(it));
    Ok(places.filter_map(expected).collect())
}

impl Comparison<'_> {
    /// `None` if the disk was not in service at the start, or has left it since.
    fn drive(&self, disk: DiskId) -> Option<Arc<Drive>> {
        self.drives.iter().find(|drive| drive.id == disk && drive.is_writable()).cloned()
    }

    fn report(&mut self, kind: Kind, disk: DiskId, name: FileName, fault: &str) {
        if let Some(drive) = self.drive(disk) {
            self.findings.add(kind, None, format!("{} on {:?} {fault}", name.path(), drive.path));
        }
    }

    /// The files that are not as expected, each with what is wrong.
    fn faults(&self, files: Vec<Expected>) -> Vec<(Expected, String)> {
        let ask = |file: Expected| Some((length(&self.drive(file.disk)?, file.name), file));
        let judge = |(answer, file): (Completion<u64>, Expected)| {
            let fault = match answer.wait() {
                Ok(bytes) if bytes >= file.least_bytes => return None,
                Ok(bytes) => format!("has {bytes} bytes, and should have {}", file.least_bytes),
                Err(error) if error.kind() == ErrorKind::NotFound => "is missing".into(),
                Err(error) => format!("cannot be examined: {error}"),
            };
            Some((file, fault))
        };
        Vec::from_iter(files.into_iter().filter_map(ask)).into_iter().filter_map(judge).collect()
    }

    fn check_logs(&mut self) {
        let layout = self.store.metadata_layout();
        let named = || {
            let expected = |(disk, id)| Expected { disk, name: FileName::Log(id), least_bytes: 0 };
            Vec::from_iter(layout.named_files().into_iter().map(expected))
        };
        for (file, fault) in self.faults(named()) {
            match named().contains(&file) {
                true if layout.needs_mending() => self.findings.add_pending("logs to write again"),
                true => self.report(Kind::MissingFile, file.disk, file.name, &fault),
                false => {}
            }
        }
        // A log that no label names is being written or deleted, or else the next mount deletes it.
        let list = |drive: &Arc<Drive>| drive.with_logs(Lane::Scan, |logs| logs.list(Folder::Log));
        for listing in Vec::from_iter(self.drives.iter().map(list)) {
            let (disk, names) = (listing.drive().id, listing.wait().unwrap_or_default());
            let named = named();
            for name in names {
                if !named.iter().any(|file| (file.disk, file.name) == (disk, name)) {
                    self.findings.add_pending("logs that no label names");
                }
            }
        }
    }

    fn find_missing_shards(&mut self, observer: Observer) -> Result<()> {
        let (store, mut done, mut next) = (self.store, 0, Some(GroupId(0)));
        let groups = store.peek(|state| state.catalog().totals().groups);
        while let Some(first) = next {
            let mut expected = Vec::new();
            next = store.visit_groups(first, |state, _, group| {
                done += 1;
                let stripes = group.stripes.iter().filter(|stripe| !stripe.segments.is_empty());
                for stripe in stripes {
                    expected.extend(expected_shards(state, stripe)?);
                }
                Ok(())
            })?;
            self.findings.report.shards += expected.len() as u64;
            for (file, fault) in self.faults(expected) {
                // Ids are never reused, so a shard that is still named was named all along.
                if store.view(|state| is_still_expected(state, &file))? {
                    self.report(Kind::MissingFile, file.disk, file.name, &fault);
                }
            }
            observer(progress("shards", done, groups));
        }
        Ok(())
    }

    fn find_strays(&mut self, observer: Observer) -> Result<()> {
        let ask = |drive: &Arc<Drive>| drive.with_shards(Lane::Scan, |disk| disk.shard_folders());
        let answers = Vec::from_iter(self.drives.iter().map(ask));
        let folders = BTreeSet::from_iter(answers.into_iter().flat_map(Completion::wait).flatten());
        let mut strays = Vec::new();
        for (done, folder) in (1..).zip(&folders) {
            let found = self.store.inspection().find_strays(&self.drives, *folder)?;
            strays.extend(self.without_expected_leftovers(found));
            self.findings.report.more_disagreements |= strays.len() > MOST_STRAYS;
            strays.truncate(MOST_STRAYS);
            observer(progress("folders", done, folders.len() as u64));
        }
        for pause in DELETION_PAUSES {
            if strays.is_empty() {
                break;
            }
            std::thread::sleep(pause);
            self.store.array.await_queued();
            let ask = |(disk, name)| Some((length(&self.drive(disk)?, name), name));
            let answers = Vec::from_iter(strays.into_iter().filter_map(ask));
            let there = |(answer, name): (Completion<u64>, _)| {
                Some((answer.drive().id, name)).filter(|_| answer.wait().is_ok())
            };
            strays = self.without_expected_leftovers(answers.into_iter().filter_map(there));
        }
        for (disk, name) in strays {
            self.report(Kind::StrayFile, disk, name, "is in no stripe");
        }
        Ok(())
    }

    /// Counts as pending the strays that the pool will delete by itself, and returns the others.
    fn without_expected_leftovers(
        &mut self,
        strays: impl IntoIterator<Item = (DiskId, FileName)>,
    ) -> Vec<(DiskId, FileName)> {
        let Comparison { store, startup, .. } = *self;
        let awaits_commit = store.retired_shards() > 0 || store.commit_trouble().is_some();
        let awaits_audit = |disk: &DiskId| match store.array.generation() {
            // The pool is open for reading, so this is about the next mount.
            0 => !store.array.was_closed_cleanly(*disk) || startup.unaudited.contains(disk),
            _ => store.peek(|state| state.catalog().unaudited().contains_key(disk)),
        };
        let (pending, strays): (Vec<_>, _) =
            strays.into_iter().partition(|(disk, _)| awaits_commit || awaits_audit(disk));
        pending.iter().for_each(|_| self.findings.add_pending("shards that are yet to be deleted"));
        strays
    }
}

fn is_still_expected(state: &State, file: &Expected) -> Result<bool> {
    let FileName::Shard(name) = file.name else { return Ok(false) };
    let found = state.catalog().find_stripe(SegmentId(name.segment))?;
    let Some((_, stripe)) = found else { return Ok(false) };
    let shards = expected_shards(state, &stripe)?;
    Ok(shards.iter().any(|shard| (shard.disk, shard.name) == (file.disk, file.name)))
}
