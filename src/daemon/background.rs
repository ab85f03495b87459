//! Starting the daemon apart from its caller. It reports how start-up went in one line on its
//! standard output, and then lets go of that too, so the caller's pipes are never held open.

use std::fs::File;
use std::io::{BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use super::options::MountOptions;
use crate::control::protocol::{self, MAX_REPLY_BYTES, Reply};
use crate::pool::paths::{self, shown};
use crate::pool::{Context, Pool, Result};

/// Starts a daemon, and returns its warnings once the mount answers.
pub fn spawn(pool: &Pool, mount_point: &Path, options: &MountOptions) -> Result<Vec<String>> {
    let mount_point = paths::resolve(mount_point)?;
    let program = std::env::current_exe()?;
    let mut command = Command::new(&program);
    command.arg0("ebbfs").arg("mount");
    command.args([pool.dir(), &mount_point]).arg("--detached");
    if !options.text.is_empty() {
        command.arg(format!("--options={}", options.text));
    }
    pool.check_usable()?;
    let passphrase = pool.passphrase(&pool.config()?)?;
    // The daemon has no terminal, and the key file may be a pipe that has now been read.
    command.args(passphrase.map(|_| "--key-file=/proc/self/fd/0"));
    command.stdin(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.stdout(Stdio::piped()).spawn().cannot("run", &program)?;
    if let Some((mut input, passphrase)) = child.stdin.take().zip(passphrase) {
        // A daemon that has ended without reading it says why below.
        input.write_all(passphrase).ok();
    }
    let report = child.stdout.take().ok_or("the daemon has no output")?;
    let reply = protocol::receive(BufReader::new(report), MAX_REPLY_BYTES);
    if let Ok(Reply::Done { warnings }) = reply {
        rustix::fs::statfs(&mount_point).cannot("reach the new mount on", &mount_point)?;
        return Ok(warnings);
    }
    let exit = child.wait()?;
    Err(match reply {
        Ok(Reply::Failed(message)) => message,
        _ => format!(
            "the daemon ended while starting ({exit}); see {}, or mount with --foreground",
            shown(&pool.log_path())
        ),
    }
    .into())
}

/// The life of the process that `spawn` starts.
pub fn run(pool: &Pool, mount_point: &Path, options: &MountOptions) -> Result<()> {
    // SAFETY: this process has opened nothing yet, so nothing in it owns these descriptors. They
    // are the caller's locks and pipes, which must not live as long as the mount.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    let report = |reply: &Reply| {
        let _ = protocol::send(std::io::stdout(), reply);
        if let Ok(null) = File::options().write(true).open("/dev/null") {
            let _ = rustix::stdio::dup2_stdout(null);
        }
    };
    let on_ready = |warnings: &[String]| {
        // Its own session keeps the terminal's signals away. That has to wait until now: on an
        // automount point, autofs puts every process outside the automounter's group to sleep
        // until the mount is there.
        let _ = rustix::process::setsid();
        let warnings = warnings.to_vec();
        report(&Reply::Done { warnings });
    };
    super::run(pool, mount_point, options, false, on_ready)
        .inspect_err(|failure| report(&Reply::Failed(failure.to_string())))
}
