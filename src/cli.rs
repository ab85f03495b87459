//! The commands, and what people see.
//!
//! Results go to standard output; progress, warnings and errors to standard error. The exit
//! status is 0 for success, 1 for failure and 2 for wrong usage. A closed pipe is not an error.

mod args;
mod buckets;
mod check;
mod codes;
mod demo;
mod domains;
mod holdings;
mod import;
mod inspect;
mod key;
mod ladder;
mod manual;
mod mount;
mod mount_helper;
mod output;
mod plan;
mod prometheus;
mod quota;
mod replicate;
mod serve;
mod setup;
mod shared_args;
mod snapshot;
mod status;
mod transfer;
mod upgrade;
mod watch;
mod wording;

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use crate::control::client;
use crate::control::protocol::{DiskName, Reply, Request};
use crate::daemon;
use crate::pool::paths::{self, shown};
use crate::pool::{Failure, Pool, Result};
use crate::units::{format_rate, printable};
use args::{Cli, Command, DiskCommand, Rate};
use output::{ask, note, warn};

/// Runs the `ebbfs` command with this process's arguments.
pub fn main() -> ExitCode {
    let arguments = match mount_helper::intercept(std::env::args_os().collect()) {
        Ok(ControlFlow::Continue(arguments)) => arguments,
        Ok(ControlFlow::Break(status)) => return status,
        Err(failure) => return fail(&failure),
    };
    let cli = Cli::parse_from(args::join_percent_signs(arguments));
    // The demo has a mount to clean up as it unwinds.
    if !matches!(cli.command, Command::Demo(_)) {
        exit_on_panic();
    }
    let out = &mut io::stdout();
    match run(cli.command, out).and_then(|()| Ok(out.flush()?)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) if output::is_closed_pipe(&failure) => ExitCode::SUCCESS,
        Err(failure) => fail(&failure),
    }
}

fn fail(failure: &Failure) -> ExitCode {
    note(&format!("error: {failure}"));
    ExitCode::FAILURE
}

/// The command would wait for ever on a thread that has died.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        signal_hook::low_level::exit(1);
    }));
}

fn run(command: Command, out: &mut dyn Write) -> Result<()> {
    match command {
        Command::Init(args) => setup::init(args, out),
        Command::Recover(args) => setup::recover(args, out),
        Command::Rejoin { pool } => setup::rejoin(&pool.find()?, out),
        Command::Mount(args) => mount::run(&args),
        Command::Unmount { pool } => {
            let remark = daemon::unmount::unmount(&pool.find()?)?;
            remark.iter().for_each(|remark| note(remark));
            Ok(())
        }
        Command::Status(args) => status::run(&args, out),
        Command::Watch { pool, options } => {
            let mut pool = pool.find()?;
            watch::run(&options, &mut || {
                let overview = client::overview(&pool, watch::EVENTS)?;
                pool.stop_asking();
                Ok((overview.status, overview.events))
            })
        }
        Command::Serve { pool, options } => serve::run(&pool.find()?, &options, out),
        Command::History { pool, limit, json } => inspect::history(&pool.find()?, limit, json, out),
        Command::Locate { pool, path, json } => inspect::locate(&pool.find()?, &path, json, out),
        Command::Scrub { pool } => inspect::scrub(&pool.find()?, out),
        Command::Check { pool, json } => check::run(&pool.find()?, json, out),
        Command::Afr { pool, rate, disk } => set_afr(&pool.find()?, rate, disk.as_deref(), out),
        Command::Pin { pool, rung } => {
            let rung = rung.0.map(|rung| rung.to_string());
            let done = match &rung {
                Some(rung) => format!("Pinned to {rung}."),
                None => "The tuner chooses the rung again.".to_owned(),
            };
            order(&pool.find()?, &Request::Pin { rung }, &done, out)
        }
        Command::Pause { pool } => {
            let done = "Paused, except for repairs. `ebbfs resume` lets the tuner go on.";
            order(&pool.find()?, &Request::SetPaused { paused: true }, done, out)
        }
        Command::Resume { pool } => {
            order(&pool.find()?, &Request::SetPaused { paused: false }, "Resumed.", out)
        }
        Command::Wait { pool } => ask(&pool.find()?, &Request::Wait).map(drop),
        Command::Ladder(args) => ladder::run(args, out),
        Command::Import(args) => import::run(&args, out),
        Command::Snapshot(command) => snapshot::run(command, out),
        Command::Send(args) => transfer::send(args),
        Command::Receive(args) => transfer::receive(&args, out),
        Command::Replicate(args) => replicate::run(&args, out),
        Command::Quota(command) => quota::run(command, out),
        Command::Key(command) => key::run(command, out),
        Command::Upgrade { pool, yes } => upgrade::run(&pool.find()?, yes, out),
        Command::Disk(command) => change_disks(command, out),
        Command::Demo(args) => demo::run(&args, out),
        Command::Plan(args) => plan::run(&args, out),
        Command::Codes(args) => codes::run(&args, out),
        Command::Completions { shell } => manual::completions(shell, out),
        Command::Man { dir } => manual::man(dir.as_deref(), out),
    }
}

/// Makes a request that has no result, and confirms it with `done`.
fn order(pool: &Pool, request: &Request, done: &str, out: &mut dyn Write) -> Result<()> {
    let Reply::Done { warnings } = ask(pool, request)? else {
        return Err(client::unexpected_reply());
    };
    warn(&warnings);
    Ok(writeln!(out, "{done}")?)
}

fn set_afr(pool: &Pool, rate: Rate, disk: Option<&Path>, out: &mut dyn Write) -> Result<()> {
    let (request, done) = match (rate, disk) {
        (Rate::Auto, Some(_)) => {
            return Err(
                "`auto` holds for the whole pool; leave out --disk, and then set the rate \
                        of each disk that is to keep one"
                    .into(),
            );
        }
        (Rate::Auto, None) => {
            (Request::EstimateRates, "The failure rates are estimated from now on.".to_owned())
        }
        (Rate::Set(afr), _) => {
            let whose =
                disk.map_or("every disk".to_owned(), |disk| format!("disk {}", shown(disk)));
            let done =
                format!("The annual failure rate of {whose} is set to {}.", format_rate(afr));
            (Request::SetAfr { afr, disk: disk.map(disk_name).transpose()? }, done)
        }
    };
    order(pool, &request, &done, out)?;
    let tuner = client::overview(pool, 0)?.status.tuner;
    let reason = printable(tuner.reason.as_bytes());
    Ok(writeln!(out, "The tuner aims for {}: {reason}.", tuner.target_rung)?)
}

fn change_disks(command: DiskCommand, out: &mut dyn Write) -> Result<()> {
    let new_path = |disk: &Path| -> Result<_> {
        let path = paths::resolve(disk)?;
        paths::as_text(&path)?;
        Ok(path)
    };
    let (pool, done, request) = match command {
        DiskCommand::Add { pool, disk, domain, force } => {
            let path = new_path(&disk)?;
            let done = format!("Added disk {}.", shown(&path));
            let pool = pool.find()?;
            let before = pool.config().ok().map(|config| config.ladder);
            order(&pool, &Request::AddDisk { path, domain, force }, &done, out)?;
            return ladder::write_growth(&pool, before, out);
        }
        DiskCommand::Replace { pool, old, new, domain, force } => {
            let path = new_path(&new)?;
            let done = format!("Replaced disk {} with {}.", shown(&old), shown(&path));
            let old = disk_name(&old)?;
            (pool, done, Request::ReplaceDisk { old, path, domain, force })
        }
        DiskCommand::Offline { pool, disk } => {
            let done = format!(
                "Disk {} is offline, and its drive can be unmounted. `ebbfs disk replace` puts a new \
                 one in its place, and `ebbfs disk online` takes it back.",
                shown(&disk)
            );
            (pool, done, Request::OfflineDisk { disk: disk_name(&disk)? })
        }
        DiskCommand::Online { pool, disk } => {
            let done = format!("Disk {} is no longer offline.", shown(&disk));
            (pool, done, Request::OnlineDisk { disk: disk_name(&disk)? })
        }
        DiskCommand::Clear { pool, disk } => {
            let done = format!("Cleared the errors of disk {}.", shown(&disk));
            (pool, done, Request::ClearDisk { disk: disk_name(&disk)? })
        }
        DiskCommand::Remove { pool, disk } => {
            let done = format!("Removed disk {}; its drive can be taken out.", shown(&disk));
            let disk = disk_name(&disk)?;
            (pool, done, Request::RemoveDisk { disk })
        }
    };
    order(&pool.find()?, &request, &done, out)
}

fn disk_name(typed: &Path) -> Result<DiskName> {
    let path = paths::absolute(typed)?;
    paths::as_text(&path)?;
    let id = typed.to_str().and_then(|text| text.parse().ok());
    Ok(DiskName { path, id })
}
