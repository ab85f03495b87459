//! Running other programs beside a pool, as root or as another user.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Output};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::site::{EBBFS, Site, text};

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

    /// Runs a shell script in the site's folder, and returns its standard output. `ebbfs` in it is
    /// the program under test.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        succeed(&mut self.script(script))
    }

    /// The script has to fail, and to give `cause`.
    #[track_caller]
    pub fn sh_fails(&self, script: &str, cause: &str) {
        let output = self.script(script).env("LC_ALL", "C").output().unwrap();
        let error = text(&output.stderr);
        assert!(!output.status.success() && error.contains(cause), "{script}: {error}");
    }

    pub fn script(&self, script: &str) -> Command {
        let programs = Path::new(EBBFS).parent().unwrap().display();
        let mut command = self.command("sh", "-ec");
        command.arg(script).env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
        command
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

/// A program that runs beside the test. It and its children end when this is dropped.
pub struct Background(pub Child);

impl Background {
    pub fn start(mut command: Command) -> Background {
        Background(command.process_group(0).spawn().unwrap())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        kill_process_group(Pid::from_child(&self.0), Signal::KILL).ok();
        self.0.wait().ok();
    }
}
