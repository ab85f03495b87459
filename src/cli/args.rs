//! The command line's grammar. `--help`, the completions and the man pages all come from here.

mod disk;

use std::ffi::OsString;
use std::path::PathBuf;
use std::str::FromStr;

use clap::{Args, Parser, Subcommand, ValueHint};

pub use disk::DiskCommand;

use super::import::ImportArgs;
use super::mount::MountArgs;
use super::shared_args::{KeyArg, PoolArg, examples};
use super::{codes, demo, key, plan, quota, replicate, serve, snapshot, transfer, watch};
use crate::codes::{Construction, Ladder, Rung};
use crate::pool;
use crate::pool::config::values::compression;
use crate::units::{parse_decimal, parse_rate, parse_size};

/// An erasure-coded filesystem whose redundancy ebbs and flows with the risk
///
/// ebbfs stores files as erasure-coded stripes over a set of directories, one on each drive. When
/// the drives are failing rarely it merges narrow stripes into wide ones to save space, and when
/// the risk rises it splits them again.
///
/// A pool's settings are in POOL/ebbfs.toml, and its log is POOL/ebbfs.log. The exit status is 0
/// for success, 1 for failure and 2 for wrong usage.
#[derive(Parser)]
#[command(name = "ebbfs", version, max_term_width = 100, after_help = examples!(
    "ebbfs demo                       # see it work, in a temporary folder",
    "ebbfs init pool /srv/d{00..11}   # make a pool of 12 disks",
    "ebbfs mount pool /mnt/files      # use it",
    "ebbfs status /mnt/files          # is the data safe?"
))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a pool from empty directories, one on each drive
    #[command(after_help = examples!(
        "ebbfs init /var/lib/ebbfs/tank /srv/d{00..26}",
        "ebbfs init pool /srv/d{00..11} --ladder 4+2,8+2 --shard-size 16MiB",
        "ebbfs init pool /srv/d{00..11} --compression zstd --encrypt --key-file /etc/pool.key",
        "ebbfs init pool /net/{a,b,c}/d{0..2} --domain a=/net/a --domain b=/net/b --domain c=/net/c"
    ))]
    Init(InitArgs),

    /// Mount a pool, and return once the mount answers
    ///
    /// The daemon logs to POOL/ebbfs.log. A stale mount left by a crash is cleared first.
    #[command(after_help = examples!(
        "ebbfs mount pool /mnt/files",
        "ebbfs mount pool /mnt/files -o allow_other,noatime"
    ))]
    Mount(MountArgs),

    /// Unmount a pool, and return once everything is durable and the daemon is gone
    #[command(alias = "umount", after_help = examples!("ebbfs unmount /mnt/files"))]
    Unmount {
        #[command(flatten)]
        pool: PoolArg,
    },

    /// Say whether the data is safe, what the tuner is doing, and what to do
    #[command(after_help = examples!(
        "ebbfs status /mnt/files",
        "ebbfs status pool --json | jq .tolerance",
        "ebbfs status pool --prometheus > ebbfs.tmp && mv ebbfs.tmp ebbfs.prom"
    ))]
    Status(StatusArgs),

    /// Show disks, stripes and conversions on a live screen
    #[command(after_help = examples!("ebbfs watch /mnt/files", "ebbfs watch pool -n 10s > watch.log"))]
    Watch {
        #[command(flatten)]
        pool: PoolArg,
        #[command(flatten)]
        options: watch::Options,
    },

    /// Serve a live page, /metrics and /status.json over HTTP
    ///
    /// The server only reads, and shows no file's name. It keeps running while the pool is not
    /// mounted, and says so.
    #[command(after_help = examples!(
        "ebbfs serve /mnt/files                   # then open http://127.0.0.1:9633/",
        "ebbfs serve pool --listen 0.0.0.0:9633   # for the whole network, with no password"
    ))]
    Serve {
        #[command(flatten)]
        pool: PoolArg,
        #[command(flatten)]
        options: serve::Options,
    },

    /// List recent merges, splits and repairs, with their reasons and costs
    #[command(after_help = examples!("ebbfs history pool -n 100"))]
    History {
        #[command(flatten)]
        pool: PoolArg,
        /// How many events to list
        #[arg(short = 'n', long, value_name = "N", default_value_t = 20)]
        limit: usize,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// Show the stripes, rungs and disks that hold a file
    #[command(after_help = examples!(
        "ebbfs locate pool /mnt/files/video.mkv",
        "ebbfs locate pool photos/cat.jpg --json"
    ))]
    Locate {
        #[command(flatten)]
        pool: PoolArg,
        /// The file: a path through the mount, or one from the pool's root
        path: PathBuf,
        /// Print JSON, which also names each shard's file
        #[arg(long)]
        json: bool,
    },

    /// Set the annual failure rate that the tuner assumes
    ///
    /// The rate is kept across mounts. Until a source says otherwise it is 10%, or an estimate in a
    /// pool that was made with --tolerance.
    #[command(after_help = examples!("ebbfs afr pool auto", "ebbfs afr pool 0.5%", "ebbfs afr pool 80% --disk /srv/d07"))]
    Afr {
        #[command(flatten)]
        pool: PoolArg,
        /// A percentage, with its % sign, or `auto` to estimate the rates from now on
        #[arg(value_parser = parse_rate_or_auto, allow_hyphen_values = true)]
        rate: Rate,
        /// Set it for this disk alone: its path or number
        #[arg(long, value_hint = ValueHint::DirPath)]
        disk: Option<PathBuf>,
    },

    /// Hold the pool on one rung, or hand it back to the tuner
    #[command(after_help = examples!("ebbfs pin pool 12+3", "ebbfs pin pool auto"))]
    Pin {
        #[command(flatten)]
        pool: PoolArg,
        /// A rung of the ladder, or "auto"
        rung: RungOrAuto,
    },

    /// Stop the tuner's background work, except repairs, until `resume`
    #[command(after_help = examples!("ebbfs pause pool"))]
    Pause {
        #[command(flatten)]
        pool: PoolArg,
    },

    /// Let a paused tuner go on
    #[command(after_help = examples!("ebbfs resume pool"))]
    Resume {
        #[command(flatten)]
        pool: PoolArg,
    },

    /// Commit pending writes, and finish every repair, merge, split, reclaim and rebalance that can
    /// be done
    ///
    /// This also ends the wait for any lost disk that is not offline, so its rebuild and any splits
    /// start at once.
    #[command(after_help = examples!("ebbfs afr pool 0.5% && ebbfs wait pool"))]
    Wait {
        #[command(flatten)]
        pool: PoolArg,
    },

    /// Check every block and parity, and repair what can be repaired
    ///
    /// Prints the path of each file that cannot be repaired, and then exits with status 1.
    #[command(after_help = examples!("ebbfs scrub pool > lost-files.txt"))]
    Scrub {
        #[command(flatten)]
        pool: PoolArg,
    },

    /// Compare the pool's records with each other and with the files on its disks
    ///
    /// It changes nothing and reads no file data, and the pool may be in use. If anything
    /// disagrees, it says what to do and exits with status 1.
    #[command(after_help = examples!("ebbfs check pool", "ebbfs check pool --json"))]
    Check {
        #[command(flatten)]
        pool: PoolArg,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    Import(ImportArgs),

    /// Take, compare, restore or delete snapshots
    #[command(subcommand, after_help = examples!("ebbfs snapshot create /mnt/files"))]
    Snapshot(snapshot::Command),

    Send(transfer::SendArgs),
    Receive(transfer::ReceiveArgs),
    Replicate(replicate::Args),

    /// Limit what a folder, a user or a group may store
    #[command(subcommand, after_help = examples!("ebbfs quota set /mnt/files/downloads 500G"))]
    Quota(quota::Command),

    /// Change the passphrase of an encrypted pool
    #[command(subcommand, after_help = examples!("ebbfs key change pool"))]
    Key(key::Command),

    /// Give a pool what needs a newer format
    ///
    /// An encrypted pool that ebbfs 0.1.0 made gets authenticated labels. The command first says
    /// which versions can then no longer open the pool. The pool may be mounted.
    #[command(after_help = examples!("ebbfs upgrade pool", "ebbfs upgrade pool --yes"))]
    Upgrade {
        #[command(flatten)]
        pool: PoolArg,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },

    /// Add, replace or remove a disk
    #[command(subcommand, after_help = examples!("ebbfs disk replace pool /srv/d07 /srv/d27"))]
    Disk(DiskCommand),

    /// Change the ladder of codes
    #[command(after_help = examples!(
        "ebbfs ladder pool --tolerance 3 --dry-run",
        "ebbfs ladder pool 6+3,12+3,24+3"
    ))]
    Ladder(super::ladder::Args),

    /// Rebuild a lost or damaged pool directory from the disks
    ///
    /// The disks are only read. Settings in an existing ebbfs.toml are kept if it can be read.
    #[command(after_help = examples!("ebbfs recover /var/lib/ebbfs/tank /srv/d*"))]
    Recover(RecoverArgs),

    /// Give disks that were mounted apart one history again
    ///
    /// The pool goes on from the side that `ebbfs recover --side` chose for POOL. Whatever only
    /// another side holds is lost, so copy that out first.
    #[command(after_help = examples!("ebbfs rejoin pool"))]
    Rejoin {
        #[command(flatten)]
        pool: PoolArg,
    },

    /// Copy real files into a temporary pool, merge them, delete disks and read everything back
    #[command(after_help = examples!("ebbfs demo", "ebbfs demo ~/Pictures", "ebbfs demo --serve"))]
    Demo(demo::Args),

    /// Forecast what the tuner would do over a trace of failure rates; needs no pool
    #[command(after_help = examples!(
        "ebbfs plan --disks 27 --trace bathtub.csv --svg chart.svg",
        "ebbfs plan --disks 27 --domains 3 --trace bathtub.csv",
        "ebbfs plan --disks 10000 --trace fleet.csv --ladder 10+4,20+4,40+4 --json"
    ))]
    Plan(plan::Args),

    /// List the constructions that fit a ladder, and what their merges cost; needs no pool
    Codes(codes::Args),

    /// Print a shell's completion script
    #[command(after_help = examples!(
        "ebbfs completions bash > ~/.local/share/bash-completion/completions/ebbfs"
    ))]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },

    /// Print the man page
    #[command(after_help = examples!("ebbfs man | man -l -", "ebbfs man --dir /usr/local/share/man/man1"))]
    Man {
        /// Write it, and a page for each command, into this directory
        #[arg(long, value_hint = ValueHint::DirPath)]
        dir: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct RecoverArgs {
    /// The pool directory to make or mend
    #[arg(value_hint = ValueHint::DirPath)]
    pub pool: PathBuf,
    /// The surviving disks, in any order
    #[arg(required = true, value_name = "DISK", value_hint = ValueHint::DirPath)]
    pub disks: Vec<PathBuf>,
    /// If the disks were mounted apart, follow the side with the disk of this number. The pool is
    /// then read-only until `ebbfs rejoin`
    #[arg(long, value_name = "N")]
    pub side: Option<u32>,
    #[command(flatten)]
    pub key: KeyArg,
}

#[derive(Args)]
pub struct InitArgs {
    /// The directory for the pool's settings, index and log
    #[arg(value_hint = ValueHint::DirPath)]
    pub pool: PathBuf,
    /// At least three empty directories, created if absent, or buckets
    ///
    /// A bucket is s3://BUCKET/PREFIX?endpoint=URL, and may go on with &region=R, &profile=P,
    /// &credentials=FILE, &size=SIZE and &ca=FILE. Its keys come from the AWS_* variables, or from
    /// the profile.
    #[arg(required = true, value_name = "DISK", value_hint = ValueHint::DirPath)]
    pub disks: Vec<PathBuf>,
    /// The codes as data+parity shards, narrowest first [default: one that fits the disks]
    #[arg(long)]
    pub ladder: Option<Ladder>,
    /// How many disks may fail; picks the ladder that holds most on these disks, and estimates
    /// their failure rates
    #[arg(long, value_name = "R", conflicts_with = "ladder", value_parser = clap::value_parser!(u8).range(1..=32))]
    pub tolerance: Option<u8>,
    /// Print the ladder and what the pool would hold, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// The family of codes; `ebbfs codes` lists those that fit a ladder
    #[arg(long, value_name = "NAME", default_value = "auto")]
    pub construction: Construction,
    /// The size of one shard file [default: 4MiB; less on tiny disks, and up to 64MiB on drives
    /// of terabytes]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub shard_size: Option<u64>,
    /// Put the disks at or below PATH in the failure domain NAME; may be repeated
    #[arg(long = "domain", value_name = "NAME=PATH", value_parser = parse_domain)]
    pub domains: Vec<(String, PathBuf)>,
    /// Compress new data with "zstd", or "none"; ebbfs.toml can change it later
    #[arg(long, value_name = "NAME", default_value = "none", value_parser = compression, action = clap::ArgAction::Set)]
    pub compression: bool,
    /// Encrypt contents, names and attributes; this cannot be changed later
    #[arg(long)]
    pub encrypt: bool,
    /// The file that holds the passphrase [default: $EBBFS_KEY_FILE, or ask on the terminal]
    #[arg(long, value_name = "FILE", requires = "encrypt", value_hint = ValueHint::FilePath)]
    pub key_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct StatusArgs {
    #[command(flatten)]
    pub pool: PoolArg,
    /// List every disk, and not only those in trouble
    #[arg(long)]
    pub disks: bool,
    /// Print JSON
    #[arg(long, conflicts_with = "prometheus")]
    pub json: bool,
    /// Print metrics for node_exporter's textfile collector
    ///
    /// If the pool cannot be read, this prints "ebbfs_up 0" and gives the cause on standard error.
    /// The exit status is still 0, so that the figure gets published.
    #[arg(long)]
    pub prometheus: bool,
    /// Print only the problems, and exit with 1 if there are any
    #[arg(long, conflicts_with = "prometheus")]
    pub check: bool,
}

#[derive(Clone)]
pub struct RungOrAuto(pub Option<Rung>);

impl FromStr for RungOrAuto {
    type Err = crate::codes::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_auto = text.trim().eq_ignore_ascii_case("auto");
        (!is_auto).then(|| text.parse()).transpose().map(RungOrAuto)
    }
}

/// The shell makes two words of an unquoted `1.5 %`.
pub fn join_percent_signs(arguments: Vec<OsString>) -> Vec<OsString> {
    let mut joined: Vec<OsString> = Vec::new();
    for argument in arguments {
        match joined.last_mut() {
            Some(last) if argument == "%" && last.to_str().and_then(parse_decimal).is_some() => {
                last.push("%");
            }
            _ => joined.push(argument),
        }
    }
    joined
}

#[derive(Clone, Copy)]
pub enum Rate {
    Auto,
    Set(f64),
}

fn parse_rate_or_auto(text: &str) -> Result<Rate, String> {
    if text == "auto" { Ok(Rate::Auto) } else { parse_rate(text).map(Rate::Set) }
}

fn parse_domain(text: &str) -> Result<(String, PathBuf), String> {
    match text.split_once('=') {
        Some((name, path)) if !path.is_empty() => Ok((parse_domain_name(name)?, path.into())),
        _ => Err("write a name and a path, such as shelf1=/srv/shelf1".to_owned()),
    }
}

fn parse_domain_name(text: &str) -> Result<String, String> {
    pool::create::check_domain(text.trim()).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_says_what_it_does_and_gives_an_example() {
        Cli::command().debug_assert();
        let mut commands = vec![Cli::command()];
        while let Some(mut command) = commands.pop() {
            commands.extend(command.get_subcommands().cloned());
            let name = command.get_name().to_owned();
            assert!(command.get_about().is_some(), "{name}");
            let help = command.render_long_help().to_string();
            assert!(help.contains("Example"), "{name}");
        }
    }
}
