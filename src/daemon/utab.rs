//! Makes umount(8) find the helper that waits for the daemon.
//!
//! Given an absolute path, umount takes the filesystem's type from `statfs`, which says only
//! "fuse", and so never looks for a helper of ebbfs. It does look if the mount has a line in
//! /run/mount/utab. That file's format is private to util-linux, so its own programs write the line.

use std::path::Path;
use std::process::{Command, Stdio};

use super::options::MountOptions;
use crate::pool::mounts::Mount;

const HELPER: &str = "/sbin/umount.ebbfs";

/// Returns a warning if it fails. Only root may write the file.
pub fn name_helper(mount: &Mount, options: &MountOptions) -> Option<String> {
    if !rustix::process::geteuid().is_root() || !Path::new(HELPER).exists() {
        return None;
    }
    // With --fake, both programs change that file and nothing else.
    let fake = |program| {
        let mut command = Command::new(program);
        command.args(["--fake", "--internal-only", "--no-canonicalize"]).stdin(Stdio::null());
        command
    };
    // An earlier mount that umount did not end has left its line.
    let _ = fake("umount").arg(&mount.point).output();
    // mount(8) adds no line beside this one, so it carries the option that systemd looks for there.
    let list = if options.is_networked() { "helper=ebbfs,_netdev" } else { "helper=ebbfs" };
    let mut add = fake("mount");
    add.args(["-t", "fuse.ebbfs", "-o", list]).args([&mount.pool_dir, &mount.point]);
    let cause = match add.output() {
        Ok(output) if output.status.success() => return None,
        Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
        Err(error) => error.to_string(),
    };
    Some(format!("`umount` may not wait for the daemon, since `mount --fake` failed: {cause}"))
}
