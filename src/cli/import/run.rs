//! Carries out an import: makes the folders, moves the files turn by turn, and tidies up.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::branches::Branches;
use super::drives::Drives;
use super::node::Node;
use super::progress::{Amount, Progress};
use super::scan::{Folder, Item, Reasons, Scan};
use super::target::{Mounted, STAGING, Target};
use super::turn::Mover;
use crate::control::client::{self, Daemon};
use crate::pool::paths::{shown, typed};
use crate::pool::{Context, Pool, Result};
use crate::problems::Silence;
use crate::report::{DiskStatus, Health, Status};

pub const NO_ROOM: &str = "the pool has no room for it";
/// How often the pool is asked whether it is still whole.
const HEALTH_INTERVAL: Duration = Duration::from_secs(5);

/// The status, unless the pool is in no state to be given anyone's only copy.
pub fn sound_status(pool: &Pool) -> Result<Status> {
    let status = loop {
        match client::overview(pool, 0) {
            // An import that takes days outlasts a slow moment.
            Err(failure) if failure.is::<Silence>() => thread::sleep(Duration::from_secs(1)),
            overview => break overview?.status,
        }
    };
    let cause = match &status.read_only {
        Some(reason) => format!("the pool takes no writes: {reason}"),
        None if status.health != Health::Healthy
            && status.disks.iter().any(DiskStatus::is_lost) =>
        {
            "the pool has lost a disk, so it would not protect the files fully".to_owned()
        }
        None => return Ok(status),
    };
    Err(format!("{cause}; see `ebbfs status {}`", typed(pool.dir())).into())
}

pub struct Run<'a> {
    pub pool: &'a Pool,
    pub mounted: &'a Mounted,
    pub branches: &'a Branches,
    pub scan: &'a Scan,
    /// The folder to fill, from the pool's root.
    pub to: &'a Path,
}

#[derive(Default)]
pub struct Outcome {
    pub moved: Amount,
    pub left: Reasons,
}

impl Run<'_> {
    /// `outcome` says how far it came, also if it fails.
    pub fn carry_out(&self, total: Amount, outcome: &mut Outcome) -> Result<()> {
        let top = self.mounted.point.join(self.to);
        let sources = self.sources(&self.scan.folders[0]).cannot("import into", &top)?;
        let target = Target::create(&self.mounted.root, self.to, &sources);
        let target = target.cannot("import into", &top)?;
        let moved = self.check_apart().and_then(|()| {
            let is_made = self.make_folders(&target, outcome)?;
            self.move_files(&target, &is_made, &Progress::new(total), outcome)?;
            Ok(is_made)
        });
        let finished = self.finish_folders(&target);
        let is_made = moved?;
        finished?;
        self.remove_folders(&is_made, outcome);
        Ok(())
    }

    fn sources(&self, folder: &Folder) -> io::Result<Vec<Node>> {
        folder.branches.iter().map(|at| self.branches.list[*at].root.below(&folder.path)).collect()
    }

    /// A branch that shows the staging folder is the pool under another name, as through a network
    /// mount. Each of its files would pass for its own copy.
    fn check_apart(&self) -> Result<()> {
        match self.branches.list.iter().find(|branch| branch.root.child(STAGING).is_ok()) {
            None => Ok(()),
            Some(branch) => Err(format!(
                "cannot import {}: it has {STAGING}, so it shows the pool's own files or an \
                 unfinished import; name another directory, or finish that import",
                shown(&branch.path)
            )
            .into()),
        }
    }

    /// Returns for each folder whether the pool has it now.
    fn make_folders(&self, target: &Target, outcome: &mut Outcome) -> Result<Vec<bool>> {
        let mut is_made = Vec::new();
        let mut failed: Option<&Path> = None;
        for folder in &self.scan.folders {
            if failed.is_some_and(|failed| folder.path.starts_with(failed)) {
                is_made.push(false);
                continue;
            }
            let made = self.sources(folder).and_then(|sources| match sources.is_empty() {
                true => Ok(false),
                false => target.make_folder(&folder.path, &sources).map(|()| true),
            });
            if let Err(error) = &made {
                self.mounted.sync()?;
                failed = Some(&folder.path);
                let paths = folder.branches.iter().map(|at| &self.branches.list[*at].path);
                outcome.left.extend(paths.map(|root| (root.join(&folder.path), reason(error))));
            }
            is_made.push(made.unwrap_or(false));
        }
        Ok(is_made)
    }

    /// Duplicates wait until the files that they duplicate have moved. Files that found no room are
    /// tried again for as long as others make some.
    fn move_files(
        &self,
        target: &Target,
        is_made: &[bool],
        progress: &Progress,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let Run { branches, scan, mounted, .. } = *self;
        let mover = Mover { branches, scan, pool: mounted, target, progress };
        let has_folders = |at: &usize| scan.items[*at].names.iter().all(|it| is_made[it.folder]);
        let (mut duplicates, mut waiting): (Vec<_>, Vec<_>) =
            (0..scan.items.len()).filter(has_folders).partition(|at| scan.items[*at].is_shadowed());
        loop {
            let files_before = outcome.moved.files;
            waiting = self.round(&mover, &waiting, outcome)?.no_room;
            let round = self.round(&mover, &duplicates, outcome)?;
            duplicates = [round.no_room, round.refused].concat();
            if waiting.is_empty() || outcome.moved.files == files_before {
                return Ok(());
            }
            // Some filesystems free the blocks of a deleted file only when they next commit.
            for branch in &branches.list {
                _ = fs::File::open(branch.root.path()).map(rustix::fs::syncfs);
            }
        }
    }

    fn live_status(&self) -> Result<Status> {
        Daemon::connect(self.pool).ok_or("the pool is no longer mounted")?;
        sound_status(self.pool)
    }

    /// Tries each of the items of these numbers once.
    fn round(&self, mover: &Mover, numbers: &[usize], outcome: &mut Outcome) -> Result<Round> {
        let mut round = Round::default();
        if numbers.is_empty() {
            return Ok(round);
        }
        let drives = Drives::new(self.branches, self.live_status()?);
        let mut schedule = drives.schedule(&self.scan.items, numbers)?;
        let (mut refused_bytes, mut checked) = (u64::MAX, Instant::now());
        let mut check_pool = || {
            if checked.elapsed() > HEALTH_INTERVAL {
                checked = self.live_status().map(|_| Instant::now())?;
            }
            Ok(())
        };
        while let Some(jobs) = schedule.next_turn(drives.starved(|it| schedule.has_files_on(it))) {
            // A copy that is cut short costs its time, and leaves dead data to reclaim.
            let (jobs, hopeless): (Vec<_>, Vec<_>) =
                jobs.into_iter().partition(|job| job.new_bytes < refused_bytes);
            let items = Vec::from_iter(jobs.iter().map(|job| &self.scan.items[job.item]));
            let results =
                if items.is_empty() { Vec::new() } else { mover.run(&items, &mut check_pool)? };
            let full = std::iter::repeat_with(|| Err(ErrorKind::StorageFull.into()));
            for (job, result) in jobs.iter().chain(&hopeless).zip(results.into_iter().chain(full)) {
                self.record(&self.scan.items[job.item], &result, outcome);
                match result {
                    Ok(()) => schedule.note_moved(job),
                    Err(error) if error.kind() == ErrorKind::StorageFull => {
                        if job.new_bytes >= drives.shard_bytes() {
                            refused_bytes = refused_bytes.min(job.new_bytes);
                        }
                        round.no_room.push(job.item);
                    }
                    Err(_) => round.refused.push(job.item),
                }
            }
            mover.progress.end_turn(outcome.moved);
        }
        round.no_room.sort_unstable();
        Ok(round)
    }

    fn record(&self, item: &Item, result: &io::Result<()>, outcome: &mut Outcome) {
        for path in self.scan.source_paths(self.branches, item) {
            match result {
                Ok(()) => outcome.left.remove(&path),
                Err(error) => outcome.left.insert(path, reason(error)),
            };
        }
        if result.is_ok() {
            outcome.moved.add(item.names.len(), item.data_bytes);
        }
    }

    fn finish_folders(&self, target: &Target) -> Result<()> {
        let top = self.mounted.point.join(self.to);
        target.remove_staging().cannot("remove", &top.join(STAGING))?;
        for folder in &self.scan.folders {
            match target.finish_folder(&folder.path) {
                Err(error) if error.kind() == ErrorKind::StorageFull => {
                    return Err(error).cannot("set the times of", &top.join(&folder.path));
                }
                // Any other folder that fails was never made, or has been moved since.
                _ => {}
            }
        }
        self.mounted.sync()
    }

    /// Removes the folders that are empty now, and then accounts for all that is still there.
    fn remove_folders(&self, is_made: &[bool], outcome: &mut Outcome) {
        let folders = self.scan.folders.iter().zip(is_made).rev();
        for (Folder { path, branches }, _) in folders.filter(|(_, is_made)| **is_made) {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { continue };
            for branch in branches.iter().map(|at| &self.branches.list[*at]) {
                let parent = branch.root.below(parent);
                match parent.and_then(|parent| fs::remove_dir(parent.path().join(name))) {
                    Err(error) if error.kind() != ErrorKind::DirectoryNotEmpty => {
                        let reason = format!("it cannot be removed: {error}");
                        outcome.left.insert(branch.path.join(path), reason);
                    }
                    _ => {}
                }
            }
        }
        outcome.left.retain(|path, _| {
            !path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
        });
        let rest = Scan::of(self.branches, None, &Progress::new(Amount::default()));
        let items = rest.items.iter().flat_map(|item| rest.source_paths(self.branches, item));
        for path in items.chain(rest.left.keys().cloned()) {
            if !path.ancestors().any(|it| outcome.left.contains_key(it)) {
                outcome.left.insert(path, "it appeared, or was renamed, during the move".into());
            }
        }
    }
}

/// The items that one pass did not move.
#[derive(Default)]
struct Round {
    no_room: Vec<usize>,
    refused: Vec<usize>,
}

fn reason(error: &io::Error) -> String {
    if error.kind() == ErrorKind::StorageFull { NO_ROOM.to_owned() } else { error.to_string() }
}
