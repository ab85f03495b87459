//! `ebbfs unmount`: whatever state the daemon is in, success means that it is gone.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};

use super::{UNMOUNT_PATIENCE, kernel};
use crate::control::client::Daemon;
use crate::control::protocol::Request;
use crate::pool::paths::shown;
use crate::pool::{Pool, RETRY_INTERVAL, Result, SOCKET_FILE, mounts};

/// How long a daemon that cannot be asked may take to close.
const EXIT_PATIENCE: Duration = Duration::from_secs(120);

/// Returns a note if there was anything unusual.
pub fn unmount(pool: &Pool) -> Result<Option<String>> {
    let daemons = daemons_of(pool.dir());
    let answered = match Daemon::connect(pool) {
        Some(daemon) => daemon.ask(&Request::Unmount)?.is_some(),
        None => false,
    };
    let mut note = None;
    if !answered {
        // The daemon is closing or dead, or its socket was deleted with the pool directory.
        let mounts = mounts::of(pool.dir());
        for mount in mounts.iter().rev() {
            if mount.is_stale() {
                kernel::detach(mount)?;
                note = Some(format!(
                    "the daemon of {} had died; the next mount recovers all that was synced",
                    shown(&mount.point)
                ));
            } else {
                kernel::unmount(mount)?;
            }
        }
        if mounts.is_empty() && daemons.is_empty() {
            pool.check_usable()?;
            note = Some(format!("{} was not mounted", shown(pool.dir())));
        }
    }
    await_exit(pool, &daemons)?;
    if let Some(_lock) = (!answered).then(|| pool.try_lock().ok().flatten()).flatten() {
        // The status would go on taking a dead daemon's socket for a problem.
        let _ = std::fs::remove_file(pool.dir().join(SOCKET_FILE));
    }
    Ok(note)
}

/// Ends the pool's daemon even if the mount is busy.
pub fn terminate(pool: &Pool) -> Result<()> {
    let daemons = daemons_of(pool.dir());
    for pid in daemons.iter().filter_map(|&pid| Pid::from_raw(pid)) {
        let _ = rustix::process::kill_process(pid, Signal::TERM);
    }
    await_exit(pool, &daemons)?;
    mounts::of(pool.dir()).iter().try_for_each(kernel::detach)
}

/// The end of a daemon whose mount another program takes away.
pub struct DaemonExit {
    pool: Pool,
    daemons: Vec<i32>,
}

impl DaemonExit {
    /// Call it before the unmount. A daemon that is exiting may drop the lock, by which it is
    /// found, before it has closed the disks.
    pub fn expect(pool: Pool) -> DaemonExit {
        DaemonExit { daemons: daemons_of(pool.dir()), pool }
    }

    /// Returns once the daemon is gone, unless the pool is still mounted somewhere. There is a
    /// warning if that mount cannot be seen from here.
    pub fn wait(self) -> Result<Option<String>> {
        if !mounts::of(self.pool.dir()).is_empty() {
            return Ok(None);
        }
        // A daemon removes its socket as soon as the kernel has ended the session.
        let socket = self.pool.dir().join(SOCKET_FILE);
        let deadline = Instant::now() + UNMOUNT_PATIENCE;
        while socket.exists() && self.daemons.iter().any(|&pid| is_running(pid)) {
            if Instant::now() > deadline {
                return Ok(Some(format!(
                    "the daemon of {} still holds its disks; a container or another mount \
                     namespace may be using the pool",
                    shown(self.pool.dir())
                )));
            }
            thread::sleep(RETRY_INTERVAL);
        }
        await_exit(&self.pool, &self.daemons).map(|()| None)
    }
}

fn await_exit(pool: &Pool, daemons: &[i32]) -> Result<()> {
    let deadline = Instant::now() + EXIT_PATIENCE;
    while let Some(pid) = daemons.iter().find(|&&pid| is_running(pid)) {
        if Instant::now() > deadline {
            let log = shown(&pool.log_path());
            return Err(format!("the daemon, process {pid}, is still running; see {log}").into());
        }
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// The processes that run `ebbfs mount` and hold the lock on `pool_dir`, even a deleted one.
fn daemons_of(pool_dir: &Path) -> Vec<i32> {
    let mut deleted = pool_dir.as_os_str().to_owned();
    deleted.push(" (deleted)");
    let has_word = |pid: &i32, within: usize, is_it: &dyn Fn(&[u8]) -> bool| {
        let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        line.split(|&byte| byte == 0).take(within).any(is_it)
    };
    let mounts =
        |pid: &i32| has_word(pid, 2, &|word| word == b"mount" || word.ends_with(b"mount.ebbfs"));
    let holds_lock = |pid: &i32| {
        let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten();
        files.flatten().any(|file| {
            let info = Path::new(&format!("/proc/{pid}/fdinfo")).join(file.file_name());
            fs::read_link(file.path()).is_ok_and(|path| path == pool_dir || path == deleted)
                && fs::read_to_string(info).is_ok_and(|info| info.contains("FLOCK"))
        })
    };
    // The daemon of an encrypted pool shows its descriptors to root alone.
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    let inode = fs::metadata(pool_dir).map(|dir| format!(":{} ", dir.ino()));
    // Another filesystem may have the same inode number, so the process must also be this user's.
    let user = format!("\nUid:\t{}\t", rustix::process::getuid().as_raw());
    let is_users = |pid: &i32| {
        fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|status| status.contains(&user))
    };
    let is_listed = |pid: &i32| {
        let is_its = |line: &str| {
            line.contains(&format!(" WRITE {pid} "))
                && match &inode {
                    Ok(inode) => line.contains(inode),
                    Err(_) => has_word(pid, 3, &|word| word == pool_dir.as_os_str().as_bytes()),
                }
        };
        fs::read_dir(format!("/proc/{pid}/fd")).is_err() && locks.lines().any(is_its)
    };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(mounts)
        .filter(|pid| holds_lock(pid) || is_listed(pid) && is_users(pid))
        .collect()
}

/// A zombie with no other thread has closed all its files, and only waits for its parent.
fn is_running(pid: i32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status"))
        .is_ok_and(|status| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n")))
}
