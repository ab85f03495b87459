//! Each kind of trouble reaches the list of problems and the alerts, and can be ended.

use std::fs;
use std::process::Command;

use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};

use crate::machine::{Machine, RECORD_ALERTS};
use crate::rig::*;
use crate::site::*;

const SMART: &str = "[rates]\nsmart_dir = '../smart'\nsmart_interval = '1s'";

/// The problem of this kind, or null.
fn problem(site: &Site, kind: &str) -> Value {
    let problems = site.status()["problems"].take();
    problems.as_array().unwrap().iter().find(|it| it["kind"] == kind).cloned().unwrap_or_default()
}

#[track_caller]
fn assert_check_says(site: &Site, words: &str) {
    let check = site.run("status pool --check");
    assert_eq!(check.status.code(), Some(1));
    assert!(text(&check.stdout).contains(words), "{check:?}");
}

fn give_reading(site: &Site, reading: Value) {
    fs::create_dir_all(site.path("smart")).unwrap();
    fs::write(site.path("reading"), reading.to_string()).unwrap();
    fs::rename(site.path("reading"), site.path("smart/d3.json")).unwrap();
}

fn reading(passed: bool, pending_sectors: u64) -> Value {
    json!({
        "model_name": "ST8000VN004", "serial_number": "ZA1B2C", "device": { "name": "/dev/sdq" },
        "smart_status": { "passed": passed },
        "ata_smart_attributes": { "table": [{ "id": 197, "raw": { "value": pending_sectors } }] },
    })
}

#[test]
fn a_failing_drive_is_named_while_it_sleeps_and_when_it_has_died() {
    let site = Site::configured(7, "--ladder 4+2", &format!("{RECORD_ALERTS}\n{SMART}"));
    give_reading(&site, reading(false, 0));
    let name = "(ST8000VN004, serial number ZA1B2C, /dev/sdq)";
    eventually(|| site.has_alerted("disk_failing", name));
    site.ok("disk clear pool d3");
    assert_check_says(&site, "ebbfs disk replace");

    let standby = json!({ "string": "Device is in STANDBY mode, exit(2)" });
    give_reading(&site, json!({ "smartctl": { "messages": [standby] } }));
    site.remount();
    assert_check_says(&site, "health check failed (ST8000VN004, serial number ZA1B2C");
    site.ok("unmount pool");
    site.delete_disks([3]);
    assert_check_says(&site, "it is missing (ST8000VN004, serial number ZA1B2C");
}

#[test]
fn a_count_of_bad_sectors_that_was_cleared_is_reported_again_when_it_grows() {
    let site = Site::configured(7, "--ladder 4+2", SMART);
    give_reading(&site, reading(true, 2));
    eventually(|| problem(&site, "disk_failing")["disk_id"] == 3);
    site.ok("disk clear pool 3");
    site.remount();
    site.ok("status pool --check");
    give_reading(&site, reading(true, 3));
    eventually(|| !problem(&site, "disk_failing").is_null());
}

#[test]
fn a_disk_that_keeps_damaging_shards_is_reported_until_it_is_cleared() {
    let site = Site::configured(6, "--ladder 4+2", RECORD_ALERTS);
    let file = site.put(1, 16 * SHARD);
    site.ok("wait pool");
    for round in 0..3 {
        assert!(problem(&site, "disk_errors").is_null());
        let stripe = site.shards_of(file).remove(round);
        flip(stripe.iter().find(|shard| disk_of(shard) == 2).unwrap(), 5000);
        site.assert_scrub_finds(1);
    }
    eventually(|| site.has_alerted("disk_errors", "d2 has had 3 damaged shards"));
    site.ok("disk clear pool d2");
    eventually(|| site.has_alerted("resolved", "d2 has had 3 damaged shards"));
    site.kill();
    site.ok("mount pool mnt");
    assert_eq!(site.disk_status(2)["errors"], 0);
    site.ok("status pool --check");
    site.refused("disk clear pool d9", 1, "not a disk of this pool");
}

#[test]
fn clearing_a_failed_disk_takes_it_back_into_service() {
    let site = Machine::with_tmpfs(6, "size=32M");
    site.make_pool(6, "--ladder 4+2", "");
    let old = site.put(1, 20 * SHARD);
    site.ok("unmount pool");
    site.sh("mount -o remount,ro d0");
    site.ok("mount pool mnt");
    let files = [old, site.put(2, 20 * SHARD)];
    assert_check_says(&site, "it has failed");
    site.sh("mount -o remount,rw d0");
    site.ok("disk clear pool d0");
    assert_eq!(site.disk_status(0)["state"], "online");
    site.assert_heals(2);
    site.ok("unmount pool");
    site.sh("rm -r d1/* d2/*");
    site.ok("mount pool mnt");
    site.assert_holds(&files);
    site.refused("disk clear pool d1", 1, "is absent");
}

#[test]
fn a_drive_that_limps_only_on_writes_is_named() {
    let site = Machine::with_tmpfs(5, "size=24M");
    site.make_pool(5, "--ladder 3+2", RECORD_ALERTS);
    site.ok("wait pool");
    site.ok("unmount pool");
    site.mount("d4", "true");
    let mut bindfs = Command::new("bindfs");
    bindfs
        .args(["-f", "--multithreaded", "--write-rate=200k"])
        .args([site.path("d4"), site.path("d4")]);
    let mut bindfs = bindfs.spawn().unwrap();
    eventually(|| site.sh("stat -f -c %T d4").contains("fuse"));
    site.ok("mount pool mnt");
    let is_named = (1..100).any(|number| {
        site.put(number, 6 * SHARD);
        site.has_alerted("slow", "d4 is slow to write")
    });
    let slow = Vec::from_iter((0..5).filter(|it| site.disk_status(*it)["slow_writes"] == true));
    site.end();
    bindfs.kill().unwrap();
    bindfs.wait().unwrap();
    assert!(is_named && slow == [4], "{slow:?}");
}

#[test]
fn a_pool_that_fills_up_alerts_while_there_is_still_room() {
    let site = Machine::with_tmpfs(6, "size=12M");
    site.make_pool(6, "--ladder 4+2", RECORD_ALERTS);
    let is_told = |number: &u64| {
        site.put(*number, 8 * SHARD);
        !problem(&site, "nearly_full").is_null()
    };
    let last = (1..).find(is_told).unwrap();
    eventually(|| site.has_alerted("room", "nearly full"));
    let more = site.fill(1000, 8 * SHARD);
    site.ok("disk clear pool d0");
    site.assert_holds(&more);
    (1..=last)
        .for_each(|number| fs::remove_file(site.path(&Known { number, len: 0 }.name())).unwrap());
    site.ok("wait pool");
    site.ok("status pool --check");
}

#[test]
fn a_scrub_that_a_pause_holds_up_becomes_overdue() {
    let site =
        Site::configured(6, "--ladder 4+2", &format!("{RECORD_ALERTS}\nscrub_interval = '1s'"));
    site.ok("pause pool");
    eventually(|| site.has_alerted("scrub_overdue", "ebbfs resume"));
    site.ok("resume pool");
    eventually(|| problem(&site, "scrub_overdue").is_null());
}

#[test]
fn a_daemon_that_hangs_is_reported_by_the_metrics_and_the_check() {
    let site = Site::mounted();
    let daemon = site.daemon();
    kill_process(daemon, Signal::STOP).unwrap();
    let site = &site;
    let [metrics, check] = std::thread::scope(|threads| {
        let lines = ["status pool --prometheus", "status mnt --check"];
        lines.map(|line| threads.spawn(move || site.run(line))).map(|it| it.join().unwrap())
    });
    kill_process(daemon, Signal::CONT).unwrap();
    assert!(metrics.status.success() && text(&metrics.stdout).ends_with("} 0\n"), "{metrics:?}");
    assert!(check.status.code() == Some(1) && text(&check.stdout).contains("has not answered"));
}

#[test]
fn a_dead_daemon_is_reported_without_the_key_even_when_its_mount_is_gone() {
    let site = Site::new();
    fs::write(site.path("key"), "secret").unwrap();
    site.ok("init pool d0 d1 d2 --encrypt --key-file key");
    site.ok("mount pool mnt --key-file key");
    site.kill();
    let without_key =
        |line| site.command(EBBFS, line).env_remove("EBBFS_KEY_FILE").output().unwrap();
    assert!(text(&without_key("status pool").stderr).contains("the daemon has died"));
    rustix::mount::unmount(site.path("mnt"), rustix::mount::UnmountFlags::DETACH).unwrap();
    assert!(text(&without_key("status pool --check").stdout).contains("the daemon has died"));
    site.ok("unmount pool");
    site.ok("status pool --check --key-file key");
}

#[test]
fn recover_restores_the_settings_and_only_prints_the_commands() {
    let settings = "alert_command = ['touch', 'paged']\nrepair_delay = '3m'\n[snapshots]\ndaily = 7\n\
                    [rates]\nsource = 'estimate'\nsmartctl = ['false', '--mine']";
    let site = Site::configured(6, "--compression zstd", settings);
    let file = site.put(1, SHARD);
    site.kill();
    site.ok("unmount pool");
    fs::remove_dir_all(site.path("pool")).unwrap();
    let said = text(&site.run(&format!("recover pool {}", disk_names(0..6))).stderr);
    for line in [r#"alert_command = ["touch", "paged"]"#, r#"smartctl = ["false", "--mine"]"#] {
        assert!(said.contains(line), "{said}");
    }
    let config = site.config();
    for line in ["repair_delay = \"3m\"", "[snapshots]\ndaily = 7", "source = \"estimate\""] {
        assert!(config.contains(&format!("\n{line}\n")), "{config}");
    }
    assert!(!config.contains("paged") && !config.contains("--mine"), "{config}");
    site.ok("mount pool mnt");
    assert_eq!(site.status()["compression"], "zstd");
    site.assert_holds(&[file]);
}
