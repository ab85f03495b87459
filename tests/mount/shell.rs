//! Running other programs beside a pool, as root or as another user.

use std::process::{Command, Output};

use crate::site::{Site, text};

/// Has no privileges, and needs no account.
pub const STRANGER: u32 = 65534;

impl Site {
    /// A pool that other users may enter.
    pub fn open_to_all() -> Site {
        let site = Site::with_pool();
        site.ok("mount pool mnt -o allow_other");
        site.sh("chmod 755 . ..");
        site
    }

    /// Runs a shell script in the site's folder, and returns its standard output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        succeed(self.command("sh", "-ec").arg(script))
    }

    pub fn sh_as_stranger(&self, script: &str) -> Output {
        let line = format!("--reuid={STRANGER} --regid={STRANGER} --clear-groups sh -ec");
        self.command("setpriv", &line).arg(script).env("LC_ALL", "C").output().unwrap()
    }
}

/// Returns standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {status}\n{}\n{}", text(&stdout), text(&stderr));
    text(&stdout)
}
