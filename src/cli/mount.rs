//! `ebbfs mount`: starts the daemon, in the background or in this process.

use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::output::warn;
use super::shared_args::PoolArg;
use crate::daemon::options::MountOptions;
use crate::daemon::{self, background};

#[derive(Args)]
pub struct MountArgs {
    #[command(flatten)]
    pub pool: PoolArg,
    /// An existing directory to mount on
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mount_point: PathBuf,
    /// Stay in the foreground, and log to standard error too
    #[arg(short, long)]
    pub foreground: bool,
    /// Comma-separated: allow_other, allow_root, ro, noatime, nosuid, nodev, noexec, sync,
    /// noxattr, noquorum, keyfile=FILE
    #[arg(short, long)]
    options: Vec<MountOptions>,
    /// This process is the daemon that a background mount started.
    #[arg(long, hide = true)]
    pub detached: bool,
}

impl MountArgs {
    /// Every `-o`, as one list.
    pub fn options(&self) -> Result<MountOptions, String> {
        let lists: Vec<&str> = self.options.iter().map(|list| list.text.as_str()).collect();
        lists.join(",").parse()
    }
}

pub fn run(args: &MountArgs) -> crate::pool::Result<()> {
    let options = args.options()?;
    let pool = args.pool.find_with(options.key_file.clone())?;
    if args.detached {
        background::run(&pool, &args.mount_point, &options)
    } else if args.foreground {
        daemon::run(&pool, &args.mount_point, &options, true, warn)
    } else {
        warn(&background::spawn(&pool, &args.mount_point, &options)?);
        Ok(())
    }
}
