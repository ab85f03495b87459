//! The grammar of `ebbfs disk`.

use std::path::PathBuf;

use clap::{Subcommand, ValueHint};

use super::parse_domain_name;
use crate::cli::shared_args::{PoolArg, examples};

#[derive(Subcommand)]
pub enum DiskCommand {
    /// Add an empty directory, or an unused prefix of a bucket, as a disk
    #[command(after_help = examples!("ebbfs disk add pool /srv/d27 --domain shelf2"))]
    Add {
        #[command(flatten)]
        pool: PoolArg,
        /// The new disk: a directory, created if absent, or s3://BUCKET/PREFIX?endpoint=URL
        #[arg(value_hint = ValueHint::DirPath)]
        disk: PathBuf,
        /// Its failure domain
        #[arg(long, value_name = "NAME", value_parser = parse_domain_name)]
        domain: Option<String>,
        /// Use the directory although its drive seems not to be mounted
        #[arg(long)]
        force: bool,
    },

    /// Move or rebuild a disk's contents onto a new one
    ///
    /// If it cannot finish, it names the files that cannot be rebuilt and exits with status 1.
    #[command(after_help = examples!(
        "ebbfs disk replace pool /srv/d07 /srv/d27",
        "ebbfs disk replace pool /srv/d07 /srv/d07   # after swapping a dead drive"
    ))]
    Replace {
        #[command(flatten)]
        pool: PoolArg,
        /// The disk that goes: its path or number
        #[arg(value_hint = ValueHint::DirPath)]
        old: PathBuf,
        /// An empty directory, which may have OLD's path if OLD is missing or offline
        #[arg(value_hint = ValueHint::DirPath)]
        new: PathBuf,
        /// The new disk's failure domain [default: OLD's, or a bucket's own endpoint]
        #[arg(long, value_name = "NAME", value_parser = parse_domain_name)]
        domain: Option<String>,
        /// Use the directory although its drive seems not to be mounted
        #[arg(long)]
        force: bool,
    },

    /// Let go of a disk, so that its drive can be unmounted and swapped
    ///
    /// Nothing is rebuilt or split for it while it is awaited, and `status` says until when. It is
    /// refused if data would be unreadable without the disk.
    #[command(after_help = examples!("ebbfs disk offline pool /srv/d07"))]
    Offline {
        #[command(flatten)]
        pool: PoolArg,
        /// The disk: its path or number
        #[arg(value_hint = ValueHint::DirPath)]
        disk: PathBuf,
    },

    /// Take back a disk that is offline
    #[command(after_help = examples!("ebbfs disk online pool /srv/d07"))]
    Online {
        #[command(flatten)]
        pool: PoolArg,
        /// The disk: its path or number
        #[arg(value_hint = ValueHint::DirPath)]
        disk: PathBuf,
    },

    /// Reset a disk's error counts, and take it back into service if it had failed
    ///
    /// Use it once the cause is mended, such as a cable. It also accepts the drive's present count of
    /// bad sectors, which is reported again if it changes.
    #[command(after_help = examples!("ebbfs disk clear pool /srv/d07"))]
    Clear {
        #[command(flatten)]
        pool: PoolArg,
        /// The disk: its path or number
        #[arg(value_hint = ValueHint::DirPath)]
        disk: PathBuf,
    },

    /// Drain a disk and take it out of the pool, if the others can hold its data
    #[command(after_help = examples!("ebbfs disk remove pool /srv/d07"))]
    Remove {
        #[command(flatten)]
        pool: PoolArg,
        /// The disk: its path or number
        #[arg(value_hint = ValueHint::DirPath)]
        disk: PathBuf,
    },
}
