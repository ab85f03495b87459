//! `mount -t ebbfs` and /etc/fstab. mount(8) runs `/sbin/mount.ebbfs`, a link to this program,
//! as `mount.ebbfs POOL MNT [-sfnv] [-N NAMESPACE] [-o OPTIONS] [-t TYPE]`. The kernel lists the
//! mount as `fuse.ebbfs`, and for that type the link is `mount.fuse.ebbfs`.

mod umount;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use super::output::warn;
use crate::daemon::options::MountOptions;
use crate::fuse::{NOTIFIER_NAME, run_notifier};
use crate::pool::{Context, Result};
use crate::units::quoted;
use umount::UmountHelper;

/// Mounts an ebbfs pool for mount(8)
#[derive(Parser)]
#[command(name = "mount.ebbfs", version, args_override_self = true)]
struct MountHelper {
    pool: OsString,
    #[arg(value_name = "MNT")]
    mount_point: OsString,
    /// Leave out unknown options, and do not fail
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Mount in this mount namespace: a process id, or a file such as /proc/PID/ns/mnt
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    /// The options of `ebbfs mount`
    #[arg(short, long)]
    options: Vec<String>,
    /// Stay in the foreground
    #[arg(long)]
    foreground: bool,
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    _verbose: bool,
    #[arg(short = 't', hide = true)]
    _type: Option<OsString>,
}

/// Acts as a helper if the program was run under a helper's name. It continues with the arguments
/// of the `ebbfs` command that is still to run, or breaks with the exit status.
pub fn intercept(arguments: Vec<OsString>) -> Result<ControlFlow<ExitCode, Vec<OsString>>> {
    let program = arguments.first().and_then(|path| Path::new(path).file_name());
    match program.and_then(OsStr::to_str) {
        Some("mount.ebbfs" | "mount.fuse.ebbfs") => mount(MountHelper::parse_from(arguments)),
        Some("umount.ebbfs" | "umount.fuse.ebbfs") => {
            UmountHelper::parse_from(arguments).run().map(ControlFlow::Break)
        }
        Some(NOTIFIER_NAME) => Ok(run_notifier().map(|()| ControlFlow::Break(ExitCode::SUCCESS))?),
        _ => Ok(ControlFlow::Continue(arguments)),
    }
}

fn mount(helper: MountHelper) -> Result<ControlFlow<ExitCode, Vec<OsString>>> {
    let mut options = helper.options.join(",");
    if helper.sloppy {
        options = known_options(&options);
    }
    if helper.fake {
        options.parse::<MountOptions>()?;
        return Ok(ControlFlow::Break(ExitCode::SUCCESS));
    }
    helper.namespace.as_deref().map(enter_namespace).transpose()?;
    let mut arguments = vec!["ebbfs".into(), "mount".into(), format!("--options={options}").into()];
    arguments.extend(helper.foreground.then(|| "--foreground".into()));
    arguments.extend(["--".into(), helper.pool, helper.mount_point]);
    Ok(ControlFlow::Continue(arguments))
}

/// `remount` is kept to be refused, since without it the command would mean something else.
fn known_options(list: &str) -> String {
    let (known, unknown): (Vec<&str>, Vec<&str>) = list
        .split(',')
        .partition(|name| *name == "remount" || name.parse::<MountOptions>().is_ok());
    for name in unknown {
        warn(&[format!("the mount option {} is left out, as -s allows", quoted(name))]);
    }
    known.join(",")
}

/// From here on, every path is that namespace's. The process must still have a single thread.
fn enter_namespace(named: &Path) -> Result<()> {
    let pid = named.to_str().and_then(|text| text.parse::<u32>().ok());
    let path = pid.map_or(named.to_owned(), |pid| format!("/proc/{pid}/ns/mnt").into());
    let namespace = File::open(&path).cannot("open the mount namespace", &path)?;
    // SAFETY: the call takes an open descriptor and a flag, and touches no memory.
    match unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNS) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()).cannot("enter the mount namespace", &path),
    }
}
