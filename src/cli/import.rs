//! `ebbfs import`: moves directories into a mounted pool, whose disks may share their drives.
//!
//! It is an ordinary program on the mount, and keeps no records: its state is the two trees, so a
//! second run resumes the first. A source is removed only while the pool holds a durable file of
//! its name that has been read back and found equal. No name in the pool is ever replaced.

mod branches;
mod contents;
mod drives;
mod node;
mod plan;
mod progress;
mod run;
mod scan;
mod schedule;
mod target;
mod turn;

use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};

use clap::{Args, ValueHint};
use serde_json::{Value, json};

use super::output::{count, note, write_json};
use super::shared_args::{PoolArg, examples};
use crate::pool::paths::{self, shown, typed};
use crate::pool::{Pool, Result, mounts};
use crate::units::format_size;
use branches::Branches;
use drives::Drives;
use plan::Plan;
use progress::{Amount, Progress};
use run::{NO_ROOM, Outcome, Run};
use scan::{NAME_IS_TAKEN, Reasons, Scan};
use target::Mounted;

/// Of the files that found no room, this many are named.
const LISTED_FILES: usize = 10;

/// Move directories into a mounted pool, such as the branches of a mergerfs pool
///
/// The contents of each DIR go into one tree, with their owners, times, hard links, holes,
/// attributes and ACLs. A DIR may share its filesystem with a disk of the pool. A file is removed
/// only once its copy is durable and has been read back. Nothing is overwritten: of two different
/// files with one name, that of the earlier DIR moves and the other stays. After any interruption,
/// run the same command again. The exit status is 1 if a file stays, or the files would not fit.
#[derive(Args)]
#[command(after_help = examples!(
    "ebbfs import /mnt/files /mnt/disk{1..5} --move --dry-run",
    "ebbfs import /mnt/files /mnt/disk{1..5} --move --exclude snapraid.content",
    "ebbfs import pool /mnt/usb/photos --move --to archive/photos"
))]
pub struct ImportArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// The directories to empty
    #[arg(required = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    dirs: Vec<PathBuf>,
    /// Remove each file once it is safe in the pool. To copy, use rsync
    #[arg(long = "move", required_unless_present = "dry_run")]
    moves: bool,
    /// The folder to fill: a path from the pool's root, or one through the mount [default: the root]
    #[arg(long, value_name = "PATH")]
    to: Option<PathBuf>,
    /// Leave this path, given from the top of each DIR, where it is
    #[arg(long, value_name = "PATH", value_parser = parse_inner_path)]
    exclude: Vec<PathBuf>,
    /// Say whether the files will fit, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Move what fits, even if not everything is expected to
    #[arg(long)]
    partial: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// `path` without a leading slash, unless it has `..` in it.
fn inner_path(path: &Path) -> std::result::Result<PathBuf, String> {
    match path.components().any(|it| it == Component::ParentDir) {
        true => Err(format!("{} has `..` in it; spell the path without", shown(path))),
        false => Ok(path.components().filter(|it| matches!(it, Component::Normal(_))).collect()),
    }
}

fn parse_inner_path(text: &str) -> std::result::Result<PathBuf, String> {
    inner_path(Path::new(text))
}

impl ImportArgs {
    /// The folder to fill, from the pool's root.
    fn folder(&self, mounted: Option<&Mounted>) -> Result<PathBuf> {
        let Some(to) = &self.to else { return Ok(PathBuf::new()) };
        let (resolved, point) = (paths::resolve_local(to)?, mounted.map(|it| &it.point));
        let through_mount = point.and_then(|point| resolved.strip_prefix(point).ok());
        Ok(inner_path(through_mount.unwrap_or(to))?)
    }

    /// A path that is excluded may also be given in full.
    fn excluded(&self) -> Result<Vec<PathBuf>> {
        let mut excluded = self.exclude.clone();
        for dir in &self.dirs {
            for dir in [inner_path(&paths::resolve_local(dir)?), inner_path(dir)].iter().flatten() {
                let below = self.exclude.iter().filter_map(|path| path.strip_prefix(dir).ok());
                excluded.extend(below.map(Path::to_owned));
            }
        }
        Ok(excluded)
    }
}

fn find_mount(pool: &Pool) -> Result<Option<Mounted>> {
    pool.check_usable()?;
    mounts::of(pool.dir()).iter().find(|mount| !mount.is_stale()).map(Mounted::open).transpose()
}

pub fn run(args: &ImportArgs, out: &mut dyn Write) -> Result<()> {
    let pool = args.pool.find()?;
    let mounted = find_mount(&pool)?;
    let (to, key_file) = (args.folder(mounted.as_ref())?, args.pool.key_file());
    let branches = Branches::open(&args.dirs, pool.dir(), args.excluded()?, key_file.as_deref())?;
    let claimed = match &mounted {
        _ if args.dry_run => None,
        Some(mounted) => mounted.claim(&to).map(|()| Some(mounted))?,
        None => {
            let dir = typed(pool.dir());
            return Err(
                format!("the pool is not mounted; run `ebbfs mount {dir} MNT` first").into()
            );
        }
    };
    contents::ignore_lease_signals();
    let top = mounted.as_ref().and_then(|it| it.root.below(&to).ok());
    let scan = Scan::of(&branches, top.as_ref(), &Progress::new(Amount::default()));
    let status = run::sound_status(&pool)?;
    remark_on(&scan, status.encrypted && key_file.is_none());
    let plan = Plan::new(&branches, &scan, &Drives::new(&branches, status))?;
    if !args.json {
        // A closed pipe must neither stop the move nor hide a failure.
        _ = if args.dry_run { plan.write(out) } else { plan.write(&mut io::stderr()) };
    }

    let mut outcome = Outcome { moved: Amount::default(), left: scan.left.clone() };
    let result = match (&plan.obstacle, claimed) {
        (Some(obstacle), _) if !args.partial => {
            let obstacle = obstacle.replace("afr POOL", &format!("afr {}", typed(pool.dir())));
            Err(format!("{obstacle}\nNothing was moved. --partial moves as much as fits.").into())
        }
        (_, None) => Ok(()),
        (_, Some(mounted)) => {
            let run = Run { pool: &pool, mounted, branches: &branches, scan: &scan, to: &to };
            let result = run.carry_out(plan.total(), &mut outcome);
            let (files, bytes) = (count(outcome.moved.files, "file"), outcome.moved.bytes);
            if !args.json {
                let top = mounted.point.join(&to).components().collect::<PathBuf>();
                _ = writeln!(out, "Moved {} in {files} to {}.", format_size(bytes), shown(&top));
            }
            result.map_err(|cause| {
                format!("{cause}\nNo file is lost. The same command moves the rest.").into()
            })
        }
    };
    if args.json {
        _ = write_json(&report(&plan, &scan, &outcome), out);
    }
    list_left(&outcome.left, if args.dry_run { "would leave" } else { "left" });
    result.and_then(|()| if args.dry_run { Ok(()) } else { check_none_left(&outcome.left) })
}

fn remark_on(scan: &Scan, has_unknown_key: bool) {
    for (path, reason) in &scan.skipped {
        note(&format!("skipping {}: {reason}", shown(path)));
    }
    let linked = scan.items.iter().filter(|item| item.has_links_outside()).count();
    if linked > 0 {
        note(&format!(
            "warning: {} with hard links outside these directories will free no room, and will no \
             longer be linked to those names",
            count(linked as u64, "file")
        ));
    }
    if has_unknown_key {
        note("warning: a key file that moves into the pool cannot open it; --key-file skips it");
    }
}

fn report(plan: &Plan, scan: &Scan, outcome: &Outcome) -> Value {
    let list = |reasons: &Reasons| {
        Vec::from_iter(
            reasons.iter().map(|(path, why)| json!({"path": shown(path), "reason": why})),
        )
    };
    json!({
        "plan": plan,
        "moved_files": outcome.moved.files,
        "moved_bytes": outcome.moved.bytes,
        "skipped": list(&scan.skipped),
        "left": list(&outcome.left),
    })
}

fn list_left(left: &Reasons, verb: &str) {
    let (no_room, others): (Vec<_>, Vec<_>) = left.iter().partition(|(_, why)| *why == NO_ROOM);
    for (path, reason) in others.iter().chain(no_room.iter().take(LISTED_FILES)) {
        note(&format!("{verb} {}: {reason}", shown(path)));
    }
    if no_room.len() > LISTED_FILES {
        note(&format!("{verb} {} more for lack of room", no_room.len() - LISTED_FILES));
    }
}

fn check_none_left(left: &Reasons) -> Result<()> {
    let has = |reason: &str| left.values().any(|it| it == reason);
    let advice = match () {
        _ if left.is_empty() => return Ok(()),
        _ if has(NO_ROOM) => "the pool is full, so add a disk or delete files, and",
        _ if has(NAME_IS_TAKEN) => "rename or delete those whose names are taken, and",
        _ => "when the causes are gone,",
    };
    let files = count(left.len() as u64, "file");
    Err(format!("{files} did not move; {advice} run the same command again").into())
}
