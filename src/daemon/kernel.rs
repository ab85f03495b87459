//! Attaching a filesystem to the kernel and taking it off again, as root or through fusermount3.
//! Nothing here unmounts a path unless the expected mount is the one on top.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use fuser::{Filesystem, Session};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::options::MountOptions;
use crate::fuse::KernelCache;
use crate::pool::mounts::{self, Mount};
use crate::pool::paths::{self, shown};
use crate::pool::{Context, Failure, RETRY_INTERVAL, Result};

/// Enough to keep several disks busy for one reader.
const READ_AHEAD_KIB: &str = "4096";
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(60);
/// A process that is starting or ending may hold a file for a moment after its user closed it.
const BUSY_PATIENCE: Duration = Duration::from_secs(1);

/// Mounts and serves `filesystem`. The channel disconnects when the session has ended. From here
/// on, a panic in any thread ends the process.
pub fn mount(
    filesystem: impl Filesystem,
    cache: &KernelCache,
    pool_dir: &Path,
    point: &Path,
    options: &MountOptions,
) -> Result<(Mount, Receiver<()>)> {
    let (session, mount) =
        attach(filesystem, &options.fuser_config(paths::as_text(pool_dir)?), point)?;
    cache.connect(session.as_fd().try_clone_to_owned()?);
    exit_on_panic(mount.clone());
    Ok((mount, serve(session)?))
}

pub fn attach<F: Filesystem>(
    filesystem: F,
    config: &fuser::Config,
    point: &Path,
) -> Result<(Session<F>, Mount)> {
    let session = Session::new(filesystem, point, config).map_err(|e| explain(&e, point))?;
    let mount = mounts::on_top(point).ok_or("the new mount is not in /proc/self/mountinfo")?.mount;
    // Only root may, and reads work without it.
    let read_ahead = format!("/sys/class/bdi/{}/read_ahead_kb", mount.device);
    let _ = std::fs::write(read_ahead, READ_AHEAD_KIB);
    Ok((session, mount))
}

/// The channel disconnects when the session has ended.
pub fn serve(session: Session<impl Filesystem>) -> Result<Receiver<()>> {
    let (running, ended) = crossbeam_channel::bounded(0);
    thread::Builder::new().name("session".into()).spawn(move || {
        if let Err(error) = session.run() {
            log::error!("the connection to the kernel failed: {error}");
        }
        drop(running);
    })?;
    Ok(ended)
}

fn explain(error: &io::Error, point: &Path) -> Failure {
    let cause = error.to_string();
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
    let advice = match device.map_err(|error| error.kind()) {
        Err(ErrorKind::NotFound) => {
            "/dev/fuse is absent: run `modprobe fuse` as root, or start the container with \
             `--device /dev/fuse --cap-add SYS_ADMIN`"
        }
        Err(_) => {
            "this user may not open /dev/fuse: mount as root, or have root run `chmod 666 \
             /dev/fuse`, which is its usual mode"
        }
        Ok(_) if cause.contains("user_allow_other") => {
            "mount without allow_other and allow_root, or have root add that line to \
             /etc/fuse.conf"
        }
        Ok(_) if error.kind() == ErrorKind::NotFound => {
            "install fusermount3, which is in the package fuse3"
        }
        Ok(_) => "mount as root, or on a directory that you own",
    };
    format!("cannot mount on {}: {}; {advice}", shown(point), cause.trim()).into()
}

/// A thread that died would leave its callers waiting in the kernel for ever.
fn exit_on_panic(mount: Mount) {
    std::panic::set_hook(Box::new(move |panic| {
        let thread = thread::current();
        log::error!(
            "a bug ended the daemon; everything that was synced is safe, so mount the pool \
             again. Thread {} {panic}",
            thread.name().unwrap_or("without a name")
        );
        if is_on_top(&mount) {
            // Neither way waits for this process to answer: FORCE cuts the connection first.
            let flags = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
            if rustix::mount::unmount(&mount.point, flags).is_err() {
                let _ = spawn_fusermount("-uz", &mount.point, Stdio::null);
            }
        }
        signal_hook::low_level::exit(1);
    }));
}

fn is_on_top(mount: &Mount) -> bool {
    mounts::on_top(&mount.point).is_some_and(|it| it.mount == *mount)
}

/// Unmounts, unless the mount stays in use.
pub fn unmount(mount: &Mount) -> Result<()> {
    remove(mount, UnmountFlags::empty(), "-u")
}

/// Takes the mount out of the tree, whether it is in use or not.
pub fn detach(mount: &Mount) -> Result<()> {
    remove(mount, UnmountFlags::DETACH, "-uz")
}

fn remove(mount: &Mount, flags: UnmountFlags, fusermount_flags: &str) -> Result<()> {
    let deadline = Instant::now() + BUSY_PATIENCE;
    while !try_remove(mount, flags, fusermount_flags)? {
        if Instant::now() > deadline {
            return Err(format!(
                "{0} is busy, so it stays mounted; close its files and leave its directories \
                 (`fuser -vm {0}` lists who uses them), then try again",
                shown(&mount.point)
            )
            .into());
        }
        thread::sleep(RETRY_INTERVAL);
    }
    Ok(())
}

/// False if the mount is busy.
fn try_remove(mount: &Mount, flags: UnmountFlags, fusermount_flags: &str) -> Result<bool> {
    let point = &mount.point;
    if mounts::table().iter().all(|it| it.mount != *mount) {
        return Ok(true);
    }
    if !is_on_top(mount) {
        return Err("another filesystem is mounted over it; unmount that first")
            .cannot("unmount", point);
    }
    let cause = match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Ok(()) => return Ok(true),
        Err(Errno::PERM) => {
            let output = spawn_fusermount(fusermount_flags, point, Stdio::piped)
                .and_then(|child| child.wait_with_output())
                .cannot("run fusermount3 to unmount", point)?;
            if output.status.success() {
                return Ok(true);
            }
            String::from_utf8_lossy(&output.stderr).trim().to_owned()
        }
        Err(errno) => errno.to_string(),
    };
    if cause.contains("resource busy") { Ok(false) } else { Err(cause).cannot("unmount", point) }
}

fn spawn_fusermount(
    flags: &str,
    point: &Path,
    stderr: fn() -> Stdio,
) -> io::Result<std::process::Child> {
    let spawn = |program: &str| {
        let mut command = Command::new(program);
        command.args([flags, "--"]).arg(point).env("LC_ALL", "C");
        command.stderr(stderr()).spawn()
    };
    spawn("fusermount3").or_else(|_| spawn("fusermount"))
}

/// Has the kernel hand over the dirty pages of files that are still open. Another process asks:
/// a daemon killed while it waited on its own mount could never exit.
pub fn write_back(mount: &Mount) {
    if !is_on_top(mount) {
        return;
    }
    let Ok(mut child) = Command::new("sync").arg("-f").arg(&mount.point).spawn() else {
        return log::warn!("cannot run `sync`; unsynced writes to open files may be lost");
    };
    let deadline = Instant::now() + WRITE_BACK_PATIENCE;
    while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
        thread::sleep(RETRY_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    const MOUNT_POINT_VARIABLE: &str = "EBBFS_TEST_PANIC_MOUNT";

    struct PanicsOnStatfs;

    impl Filesystem for PanicsOnStatfs {
        fn statfs(&self, _: &fuser::Request, _: fuser::INodeNo, reply: fuser::ReplyStatfs) {
            // Dropping the reply would answer the caller.
            std::mem::forget(reply);
            panic!("provoked by the test");
        }
    }

    fn wait_until(mut condition: impl FnMut() -> bool) -> bool {
        (0..1500).any(|_| {
            thread::sleep(RETRY_INTERVAL);
            condition()
        })
    }

    /// The hook ends the process, so the test runs a copy of itself as the daemon.
    #[test]
    fn a_panic_ends_the_daemon_frees_its_caller_and_leaves_no_mount() {
        if let Some(point) = std::env::var_os(MOUNT_POINT_VARIABLE) {
            let point = Path::new(&point);
            let (_, ended) =
                mount(PanicsOnStatfs, &KernelCache::default(), point, point, &Default::default())
                    .unwrap();
            let _ = ended.recv_timeout(Duration::from_secs(60));
            return;
        }
        let temp = tempfile::tempdir().unwrap();
        let point = temp.path().canonicalize().unwrap();
        let mut daemon = Command::new(std::env::current_exe().unwrap())
            .arg(OsStr::new("a_panic_ends_the_daemon"))
            .env(MOUNT_POINT_VARIABLE, &point)
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let mounted = wait_until(|| mounts::at(&point).is_some());
        let answer = rustix::fs::statfs(&point).map(drop);
        let exit = daemon.wait().unwrap();
        let cleared = wait_until(|| mounts::at(&point).is_none());
        if let Some(left) = mounts::at(&point) {
            detach(&left).unwrap();
        }
        assert!(mounted && cleared);
        assert!(matches!(answer, Err(Errno::CONNABORTED | Errno::NOTCONN)));
        assert_eq!(exit.code(), Some(1));
    }
}
