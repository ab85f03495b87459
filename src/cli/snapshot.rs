//! `ebbfs snapshot`: taking, listing and deleting snapshots.

use std::io::Write;
use std::path::Path;

use clap::Subcommand;

use super::output::{ask, format_time, note, write_json};
use super::shared_args::{PoolArg, examples};
use crate::control::client::unexpected_reply;
use crate::control::protocol::{Reply, Request};
use crate::fs::SNAPSHOTS_NAME;
use crate::pool::paths::shown;
use crate::pool::{Pool, Result, mounts};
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
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<()> {
    match command {
        Command::Create { pool, name } => create(&pool.find()?, name, out),
        Command::List { pool, json } => list(&pool.find()?, json, out),
        Command::Delete { pool, name } => {
            let done = format!("Deleted the snapshot {}.", printable(name.as_bytes()));
            super::order(&pool.find()?, &Request::DeleteSnapshot { name }, &done, out)
        }
    }
}

fn create(pool: &Pool, name: Option<String>, out: &mut dyn Write) -> Result<()> {
    let point = mounts::of(pool.dir()).into_iter().find(|it| !it.is_stale()).map(|it| it.point);
    // What programs have stored through mappings is still in the kernel.
    let flush = |point| std::fs::File::open(point).and_then(|root| Ok(rustix::fs::syncfs(root)?));
    if let Some(Err(error)) = point.as_ref().map(flush) {
        note(&format!(
            "cannot flush the mount ({error}), so the snapshot may lack what programs have stored \
             through mappings without msync"
        ));
    }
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
