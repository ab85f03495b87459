//! `ebbfs snapshot`: taking, listing, comparing, restoring, mounting and deleting snapshots.

use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use clap::{Subcommand, ValueHint};

use super::output::{ask, format_time, note, write_json};
use super::shared_args::{FolderArg, PoolArg, below_root, examples};
use crate::control::client::unexpected_reply;
use crate::control::protocol::{Reply, Request};
use crate::fs::SNAPSHOTS_NAME;
use crate::pool::paths::{self, shown, typed};
use crate::pool::{Pool, Result, mounts};
use crate::report::{ChangeKind, PathChange};
use crate::units::{format_size, printable};

#[derive(Subcommand)]
pub enum Command {
    /// Keep the whole pool as it is now, to be read at MNT/.snapshots/NAME
    #[command(after_help = examples!(
        "ebbfs snapshot create /mnt/files before-upgrade",
        "cp -a /mnt/files/.snapshots/before-upgrade/etc /mnt/files/   # restore, taking no space"
    ))]
    Create {
        #[command(flatten)]
        pool: PoolArg,
        /// Its name [default: the time in UTC, such as 2027-01-31_18.00.00]
        name: Option<String>,
    },

    /// List the snapshots, with the room that deleting each would give back
    #[command(after_help = examples!("ebbfs snapshot list /mnt/files"))]
    List {
        #[command(flatten)]
        pool: PoolArg,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// Delete a snapshot; the room that only it held comes back in the background
    #[command(after_help = examples!("ebbfs snapshot delete /mnt/files before-upgrade"))]
    Delete {
        #[command(flatten)]
        pool: PoolArg,
        /// Its name
        name: String,
    },

    /// List what was added, removed, modified and renamed between two snapshots
    #[command(after_help = examples!(
        "ebbfs snapshot diff /mnt/files monday tuesday",
        "ebbfs snapshot diff /mnt/files monday --json   # from monday until now"
    ))]
    Diff {
        #[command(flatten)]
        pool: PoolArg,
        /// The snapshot to start from
        #[arg(value_name = "A")]
        old: String,
        /// The snapshot to compare it with [default: the live files]
        #[arg(value_name = "B")]
        new: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// Make the live files, or those at one path, as a snapshot has them
    ///
    /// No data is moved, later snapshots stay, and the state that is replaced becomes a snapshot.
    /// Folders that are excluded from snapshots stay as they are.
    #[command(after_help = examples!(
        "ebbfs snapshot rollback /mnt/files before-upgrade",
        "ebbfs snapshot rollback /mnt/files monday /photos/2026"
    ))]
    Rollback {
        #[command(flatten)]
        pool: PoolArg,
        /// The snapshot to go back to
        name: String,
        /// A file or a folder: a path through the mount, or one from the pool's root
        path: Option<PathBuf>,
        /// The name for the state that is replaced [default: before-rollback- and the time]
        #[arg(long, value_name = "NAME")]
        save_as: Option<String>,
    },

    /// Show a snapshot on a directory, with the inode numbers of the live files, until `umount DIR`
    ///
    /// Backup programs such as restic and borg then read only the files that have changed. The pool has
    /// to be mounted.
    #[command(after_help = examples!("ebbfs snapshot mount /mnt/files nightly /mnt/nightly"))]
    Mount {
        #[command(flatten)]
        pool: PoolArg,
        /// The snapshot's name
        name: String,
        /// A directory outside the pool
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },

    /// Have later snapshots show a folder empty, and keep none of its data
    #[command(after_help = examples!("ebbfs snapshot exclude /mnt/files/downloads"))]
    Exclude(FolderArg),

    /// Have later snapshots keep a folder again
    #[command(after_help = examples!("ebbfs snapshot include /mnt/files/downloads"))]
    Include(FolderArg),

    /// List the folders that snapshots leave out
    #[command(after_help = examples!("ebbfs snapshot excluded /mnt/files"))]
    Excluded {
        #[command(flatten)]
        pool: PoolArg,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<()> {
    match command {
        Command::Create { pool, name } => create(&pool.find()?, name, out),
        Command::List { pool, json } => list(&pool.find()?, json, out),
        Command::Delete { pool, name } => {
            let done = format!("Deleted the snapshot {}.", printable(name.as_bytes()));
            super::order(&pool.find()?, &Request::DeleteSnapshot { name }, &done, out)
        }
        Command::Diff { pool, old, new, json } => diff(&pool.find()?, old, new, json, out),
        Command::Rollback { pool, name, path, save_as } => {
            roll_back(&pool.find()?, name, path.as_deref(), save_as, out)
        }
        Command::Mount { pool, name, dir } => {
            let point = paths::resolve_local(&dir)?;
            paths::as_text(&point)?;
            let done = format!("Mounted the snapshot; `umount {}` ends that.", typed(&point));
            super::order(&pool.find()?, &Request::MountSnapshot { name, point }, &done, out)
        }
        Command::Exclude(folder) => set_excluded(&folder, true, out),
        Command::Include(folder) => set_excluded(&folder, false, out),
        Command::Excluded { pool, json } => {
            let Reply::Excluded(paths) = ask(&pool.find()?, &Request::ListExcluded)? else {
                return Err(unexpected_reply());
            };
            if json {
                return write_json(&paths, out);
            }
            Ok(paths.iter().try_for_each(|path| writeln!(out, "{}", printable(path.as_bytes())))?)
        }
    }
}

fn set_excluded(argument: &FolderArg, excluded: bool, out: &mut dyn Write) -> Result<()> {
    let ((pool, folder), path) = (argument.find()?, shown(&argument.path));
    let done = match excluded {
        true => format!("Later snapshots show {path} empty. Earlier ones stay as they are."),
        false => format!("Later snapshots keep {path}."),
    };
    super::order(&pool, &Request::SetExcluded { folder, excluded }, &done, out)
}

fn diff(
    pool: &Pool,
    old: String,
    new: Option<String>,
    json: bool,
    out: &mut dyn Write,
) -> Result<()> {
    if new.is_none() {
        flush_mount(pool);
    }
    let Reply::Differences(changes) = ask(pool, &Request::DiffSnapshots { old, new })? else {
        return Err(unexpected_reply());
    };
    let out = &mut std::io::BufWriter::new(out);
    if json {
        write_json(&changes, out)?;
        return Ok(out.flush()?);
    }
    let shown = |text: &String, bytes: &Option<Vec<u8>>| {
        printable(bytes.as_deref().unwrap_or(text.as_bytes()))
    };
    for PathChange { change, path, from, path_bytes, from_bytes } in &changes {
        let word = match change {
            ChangeKind::Added => "added",
            ChangeKind::Removed => "removed",
            ChangeKind::Modified => "modified",
            ChangeKind::Renamed => "renamed",
        };
        let from = from.as_ref().map_or(String::new(), |from| shown(from, from_bytes) + " -> ");
        writeln!(out, "{word:<9} {from}{}", shown(path, path_bytes))?;
    }
    Ok(out.flush()?)
}

fn roll_back(
    pool: &Pool,
    name: String,
    path: Option<&Path>,
    save_as: Option<String>,
    out: &mut dyn Write,
) -> Result<()> {
    let below = path.map(|path| {
        // A link at the end is itself rolled back.
        let folder = path.parent().map(|it| Path::new(".").join(it));
        let real = match folder.zip(path.file_name()) {
            Some((folder, name)) => paths::resolve(&folder).map(|folder| folder.join(name)),
            None => paths::resolve(path),
        };
        below_root(pool, path, real.as_deref().unwrap_or(path))
    });
    let what = below.as_ref().map_or("the pool".into(), |path| shown(&Path::new("/").join(path)));
    let done = format!("Rolled {what} back to {}.", printable(name.as_bytes()));
    let path = below.unwrap_or_default().into_os_string().into_vec();
    flush_mount(pool);
    let Reply::Added { name } = ask(pool, &Request::RollBack { name, path, save_as })? else {
        return Err(unexpected_reply());
    };
    Ok(writeln!(out, "{done} What it replaced is in the snapshot {}.", printable(name.as_bytes()))?)
}

/// Has the kernel hand over what programs have stored through mappings. Returns the mount point.
pub fn flush_mount(pool: &Pool) -> Option<PathBuf> {
    let point = mounts::of(pool.dir()).into_iter().find(|it| !it.is_stale())?.point;
    if let Err(error) = std::fs::File::open(&point).and_then(|root| Ok(rustix::fs::syncfs(root)?)) {
        note(&format!(
            "cannot flush the mount ({error}), so the snapshot may lack what programs have stored \
             through mappings without msync"
        ));
    }
    Some(point)
}

fn create(pool: &Pool, name: Option<String>, out: &mut dyn Write) -> Result<()> {
    let point = flush_mount(pool);
    let Reply::Snapshotted { path } = ask(pool, &Request::CreateSnapshot { name })? else {
        return Err(unexpected_reply());
    };
    explain_directory(&path);
    let place = shown(&point.as_deref().unwrap_or(Path::new("MNT")).join(path));
    Ok(writeln!(out, "Took a snapshot, to be read at {place}")?)
}

fn explain_directory(path: &str) {
    if let Some((directory, _)) = path.split_once('/').filter(|it| it.0 != SNAPSHOTS_NAME) {
        note(&format!(
            "the pool has its own {SNAPSHOTS_NAME}, so its snapshots are in {directory}"
        ));
    }
}

fn list(pool: &Pool, json: bool, out: &mut dyn Write) -> Result<()> {
    let Reply::Snapshots(snapshots) = ask(pool, &Request::ListSnapshots)? else {
        return Err(unexpected_reply());
    };
    if json {
        return write_json(&snapshots, out);
    }
    let Some(first) = snapshots.first() else {
        note("the pool has no snapshots");
        return Ok(());
    };
    explain_directory(&first.path);
    writeln!(out, "taken                 kind            frees  name")?;
    for snapshot in &snapshots {
        writeln!(
            out,
            "{}  {:<9}  {:>10}  {}",
            format_time(snapshot.time),
            if snapshot.automatic { "automatic" } else { "manual" },
            format_size(snapshot.reclaimable_bytes),
            printable(snapshot.name.as_bytes())
        )?;
    }
    Ok(())
}
