//! umount(8) runs `/sbin/umount.ebbfs` or `/sbin/umount.fuse.ebbfs`, both links to this program,
//! as `umount.ebbfs MNT [-flnrv] [-N NAMESPACE] [-t TYPE]`.
//!
//! The kernel does not wait for a FUSE daemon when it unmounts. The helper does, so that the drives
//! can be unmounted next. The unmount itself is left to `umount -i`, which knows every flag, what
//! other users may do, and the messages and exit statuses that scripts expect.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use clap::Parser;

use super::enter_namespace;
use crate::cli::output::warn;
use crate::daemon::unmount::DaemonExit;
use crate::pool::{Context, Pool, Result};

/// Unmounts an ebbfs pool for umount(8), and waits until its daemon has ended
#[derive(Parser)]
#[command(name = "umount.ebbfs", version, args_override_self = true)]
pub struct UmountHelper {
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,
    /// Cut the connection to a daemon that does not answer
    #[arg(short)]
    force: bool,
    /// Detach the mount even if it is busy, and do not wait
    #[arg(short)]
    lazy: bool,
    /// Unmount in this mount namespace: a process id, or a file such as /proc/PID/ns/mnt
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[arg(short = 'n', hide = true)]
    no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    verbose: bool,
    /// A pool cannot be remounted read-only, so a busy one is an error with this flag too.
    #[arg(short = 'r', hide = true)]
    _read_only: bool,
    #[arg(short = 't', hide = true)]
    _type: Option<OsString>,
}

impl UmountHelper {
    pub fn run(self) -> Result<ExitCode> {
        self.namespace.as_deref().map(enter_namespace).transpose()?;
        let daemon_exit = DaemonExit::expect(Pool::find(&self.mount_point)?);
        let flags = [
            (self.force, "-f"),
            (self.lazy, "-l"),
            (self.no_mtab, "-n"),
            (self.verbose, "-v"),
            // This keeps umount from asking a daemon that hangs about the path. Only root may.
            (self.mount_point.is_absolute() && rustix::process::geteuid().is_root(), "-c"),
        ];
        let mut umount = Command::new("umount");
        umount.arg("-i").args(flags.iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag));
        let exit = umount.arg("--").arg(&self.mount_point).status();
        let exit = exit.cannot("run", Path::new("umount"))?;
        if exit.success() && !self.lazy {
            warn(daemon_exit.wait()?.as_slice());
        }
        Ok(exit.code().map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)))
    }
}
