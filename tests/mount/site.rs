//! A pool in a temporary folder. Every command has a time limit. When a test ends, its pool must
//! pass `ebbfs check`, and is unmounted however the test went.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::OnceLock;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const EBBFS: &str = env!("CARGO_BIN_EXE_ebbfs");
pub const DISKS: &str = "d0 d1 d2 d3 d4 d5";

/// A temporary folder in which commands run. Its name is as awkward as people make them, and
/// too long for a socket's address.
pub struct Site {
    pub root: PathBuf,
    /// Set once the final check has been run or waived, with its output if it failed.
    final_check: OnceLock<Option<String>>,
    _temp: tempfile::TempDir,
}

impl Site {
    pub fn new() -> Site {
        let temp = tempfile::tempdir().unwrap();
        let name = format!("café, \"a\" $(b) \\{}", "x".repeat(110));
        let root = temp.path().canonicalize().unwrap().join(name);
        fs::create_dir_all(root.join("mnt")).unwrap();
        Site { root, final_check: OnceLock::new(), _temp: temp }
    }

    pub fn with_pool() -> Site {
        let site = Site::new();
        site.ok(&format!("init pool/ {DISKS} --shard-size 64K"));
        site
    }

    pub fn mounted() -> Site {
        let site = Site::with_pool();
        site.ok("mount pool mnt");
        site
    }

    /// A mounted pool of the disks `disk(0)`, `disk(1)` and so on. `options` go to `init`.
    pub fn with_disks(count: usize, options: &str) -> Site {
        let site = Site::new();
        let disks: Vec<String> = (0..count).map(disk).collect();
        site.ok(format!("init pool {} {options}", disks.join(" ")).trim_end());
        site.ok("mount pool mnt");
        site
    }

    /// Ends the daemon as a crash would.
    pub fn kill(&self) {
        let pid = self.daemon();
        kill_process(pid, Signal::KILL).unwrap();
        eventually(|| has_ended(pid));
    }

    /// Empties the kernel's cache of the mount.
    pub fn remount(&self) {
        self.ok("unmount pool");
        self.ok("mount pool mnt");
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub fn command(&self, program: impl AsRef<Path>, line: &str) -> Command {
        let mut command = Command::new("timeout");
        command.args(["-k", "5", "100"]).arg(program.as_ref());
        command.args(line.split(' ')).current_dir(&self.root);
        match self.path("key").exists() {
            true => command.env("EBBFS_KEY_FILE", self.path("key")),
            false => command.env_remove("EBBFS_KEY_FILE"),
        };
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(EBBFS, line).output().unwrap()
    }

    /// Returns standard output.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    #[track_caller]
    pub fn refused(&self, line: &str, code: i32, cause: &str) {
        let output = self.run(line);
        let error = text(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{line}: {error}");
        assert!(error.contains(cause), "{line}: {error}");
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.ok("status pool --json")).unwrap()
    }

    pub fn daemon(&self) -> Pid {
        Pid::from_raw(self.status()["pid"].as_i64().unwrap() as i32).unwrap()
    }

    pub fn is_mounted(&self) -> bool {
        let device = |name| fs::metadata(self.path(name)).map(|found| found.dev()).ok();
        device("mnt") != device(".")
    }

    pub fn config(&self) -> String {
        fs::read_to_string(self.path("pool/ebbfs.toml")).unwrap()
    }

    pub fn set_config(&self, text: &str) {
        fs::write(self.path("pool/ebbfs.toml"), text).unwrap();
    }

    pub fn write_sample(&self) {
        fs::write(self.path("mnt/sample"), sample()).unwrap();
    }

    #[track_caller]
    pub fn assert_sample_intact(&self) {
        assert!(fs::read(self.path("mnt/sample")).unwrap() == sample());
    }

    /// Every path below the folder, with its size and mode.
    pub fn listing(&self) -> String {
        text(&self.command("find", ". -printf %p:%s:%m\\n").output().unwrap().stdout)
    }

    /// For a test that leaves its pool unopenable on purpose. The check must fail with `cause`.
    #[track_caller]
    pub fn ends_broken(&self, cause: &str) {
        self.refused("check pool", 1, cause);
        self.final_check.set(None).unwrap();
    }

    /// Checks the pool and unmounts it. Whoever takes the disks away first calls this before. A
    /// failure is held back until the site is dropped, so that they can clean up.
    pub fn end(&self) {
        if self.path("pool/ebbfs.toml").exists() {
            self.run_final_check(|| self.run("check pool"));
        }
        self.run("unmount pool");
    }

    pub fn run_final_check(&self, check: impl FnOnce() -> Output) {
        self.final_check.get_or_init(|| {
            let failed = (!std::thread::panicking()).then(check).filter(|it| !it.status.success());
            failed.map(|output| text(&output.stdout) + &text(&output.stderr))
        });
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.end();
        if let Some(output) = self.final_check.take().flatten() {
            assert!(std::thread::panicking(), "the final check failed:\n{output}");
        }
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn disk(number: usize) -> String {
    format!("d{number}")
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn sample() -> Vec<u8> {
    random_bytes(8, (2 << 20) + 123)
}

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let mut tries = 0..1500;
    while !condition() {
        assert!(tries.next().is_some(), "it never happened");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn has_ended(pid: Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/status", pid.as_raw_nonzero()));
    status.map_or(true, |status| status.contains("State:\tZ"))
}
