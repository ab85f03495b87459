//! A drive that limps is read around, kept clear of new data, reported, and taken back. The drive is
//! a bindfs whose process is stopped for most of the time.

use std::fs;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::machine::{Machine, RECORD_ALERTS};
use crate::rig::*;
use crate::site::*;

const DISK_COUNT: usize = 8;

/// The process behind each disk. The pool is unmounted before they end.
struct Drives {
    site: Machine,
    processes: Vec<Child>,
}

/// Sets a flag when it is dropped, so that a test which fails still ends its helper thread.
struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl Drives {
    fn new() -> Drives {
        let mut drives = Drives { site: Machine::new(), processes: Vec::new() };
        let site = &drives.site;
        for name in (0..DISK_COUNT).map(disk) {
            let real = site.plain_path(&name);
            fs::create_dir(&real).unwrap();
            site.mount(&name, "true");
            let mut bindfs = Command::new("bindfs");
            bindfs.args(["-f", "-o", "direct_io", &real]).arg(site.path(&name));
            drives.processes.push(bindfs.spawn().unwrap());
            eventually(|| site.sh(&format!("mountpoint {name} || true")).contains("is a mount"));
        }
        site.make_pool(DISK_COUNT, "--ladder 3+2", RECORD_ALERTS);
        drives
    }

    fn pid(&self, number: usize) -> Pid {
        Pid::from_child(&self.processes[number])
    }
}

fn stall(pid: Pid, time: Duration) {
    kill_process(pid, Signal::STOP).unwrap();
    sleep(time);
    kill_process(pid, Signal::CONT).unwrap();
}

impl Drop for Drives {
    fn drop(&mut self) {
        for number in 0..self.processes.len() {
            kill_process(self.pid(number), Signal::CONT).ok();
        }
        self.site.end();
        for process in &mut self.processes {
            process.kill().ok();
            process.wait().ok();
        }
    }
}

#[test]
fn a_limping_drive_is_reported_and_avoided_and_taken_back_when_it_recovers() {
    let drives = Drives::new();
    let (site, has_recovered) = (&drives.site, AtomicBool::new(false));
    let mut files = vec![site.put(1, 60 * SHARD)];
    let limper = site.journal_disks()[0];
    let (pid, is_slow) = (drives.pid(limper), || site.disk_status(limper)["slow"] == true);
    scope(|threads| {
        let _recovery = Raise(&has_recovered);
        threads.spawn(|| {
            while !has_recovered.load(SeqCst) {
                stall(pid, Duration::from_millis(700));
                sleep(Duration::from_millis(10));
            }
        });
        eventually(|| {
            site.assert_holds(&files);
            is_slow()
        });
        eventually(|| site.has_alerted("slow", "slow"));
        eventually(|| !site.journal_disks().contains(&limper));
        files.push(site.put(2, 60 * SHARD));
        let shards = site.shards_of(files[1]).concat();
        assert!(shards.len() > 90 && shards.iter().all(|shard| disk_of(shard) != limper));
        assert!(site.is_healthy(2));
    });
    eventually(|| {
        site.assert_holds(&files);
        !is_slow()
    });
    let later = site.shards_of(site.put(3, 60 * SHARD)).concat();
    assert!(later.iter().any(|shard| disk_of(shard) == limper));
}

#[test]
fn a_read_goes_around_a_drive_that_stalls_once_and_the_drive_is_not_blamed() {
    let drives = Drives::new();
    let (site, file) = (&drives.site, drives.site.put(1, 60 * SHARD));
    site.ok("wait pool");
    let sleeper = disk_of(&site.shards_of(file)[0][0]);
    kill_process(drives.pid(sleeper), Signal::STOP).unwrap();
    site.assert_holds(&[file]);
    sleep(Duration::from_secs(3));
    kill_process(drives.pid(sleeper), Signal::CONT).unwrap();

    site.assert_heals(2);
    site.assert_holds(&[file]);
    let log = fs::read_to_string(site.path("pool/ebbfs.log")).unwrap();
    assert!(!log.contains("WARN") && site.disk_status(sleeper)["slow"] == false, "{log}");
}
