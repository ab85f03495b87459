//! What commands and metrics say when a pool cannot be read, cannot be mended, or has been.

use std::fs;

use crate::machine::{Machine, RECORD_ALERTS};
use crate::rig::*;
use crate::site::*;

#[test]
fn the_metrics_of_a_pool_that_cannot_be_read_are_up_0_and_still_get_published() {
    let site = Site::with_pool();
    assert_eq!(site.metric("up"), Some(1.0));
    site.delete_disks(0..6);
    for pool in ["pool", "absent"] {
        let output = site.run(&format!("status {pool} --prometheus"));
        let metrics = text(&output.stdout);
        let samples = Vec::from_iter(metrics.lines().filter(|line| !line.starts_with('#')));
        assert!(output.status.success() && text(&output.stderr).starts_with("error: "));
        assert!(samples.len() == 1 && samples[0].starts_with("ebbfs_up{pool="), "{metrics}");
        assert!(samples[0].ends_with(&format!("/{pool}\"}} 0")), "{metrics}");
        site.refused(&format!("status {pool} --json"), 1, "error: ");
    }
    site.ends_broken("none of the pool's disks");
}

#[test]
fn a_fresh_pool_has_no_problems() {
    for disks in [3, 6, 15] {
        let site = Machine::new();
        site.make_pool(disks, "", "");
        site.put(1, 20 * SHARD);
        site.ok("wait pool");
        assert_eq!(site.ok("status pool --check"), "");
        site.ok("unmount pool");
        assert_eq!(site.ok("status pool --check"), "");
    }
}

#[test]
fn every_reader_tells_of_a_lost_disk_and_a_failed_alert_is_sent_again() {
    let site = Machine::new();
    let fail_once = "'cd \"$EBBFS_POOL\"; mkdir tried && exit 1; printf";
    site.make_pool(7, "--ladder 4+2", &RECORD_ALERTS.replace("'printf", fail_once));
    fs::rename(site.path("d4"), site.path("away")).unwrap();
    eventually(|| site.has_alerted("disk", "d4 is out of service"));
    let problem = site.status()["problems"][0].clone();
    assert_eq!(problem["kind"], "disk_lost");
    assert_eq!(problem["disk"].as_str(), site.path("d4").to_str());
    let check = site.run("status pool --check");
    assert_eq!(check.status.code(), Some(1));
    assert!(text(&check.stdout).contains(problem["action"].as_str().unwrap()));
    site.assert_prints("status pool", &[problem["message"].as_str().unwrap()]);
    site.assert_prints("status pool --prometheus", &["kind=\"disk_lost\""]);

    fs::rename(site.path("away"), site.path("d4")).unwrap();
    eventually(|| site.has_alerted("resolved", "d4 is out of service"));
    eventually(|| site.run("status pool --check").status.success());
}

#[test]
fn the_rebuild_time_appears_after_a_repair_and_is_kept() {
    let site = Machine::new();
    site.make_pool(7, "--ladder 4+2", "");
    let file = site.put(1, 120 * SHARD);
    assert!(site.status()["rebuild_seconds"].is_null());
    site.assert_prints("status pool", &["not measured yet; the model assumes 1d"]);
    site.delete_disks([disk_of(&site.shards_of(file)[0][0])]);
    site.assert_heals(2);
    assert!(site.status()["rebuild_seconds"].as_u64() > Some(0), "{}", site.status());
    site.assert_prints("status pool", &["for the fullest disk"]);
    site.remount();
    assert!(site.metric("rebuild_seconds") > Some(0.0));
}

#[test]
fn a_replacement_that_cannot_finish_exits_with_1_and_names_the_files() {
    let site = Machine::new();
    site.make_pool(9, "--ladder 4+2", "");
    let file = site.put(1, 4 * SHARD);
    site.ok("wait pool");
    let (holder, stripe) = (site.journal_disks()[0], site.shards_of(file).remove(0));
    let lost = stripe.iter().map(|shard| disk_of(shard)).filter(|disk| *disk != holder);
    let lost = Vec::from_iter(lost.take(3));
    site.ok("unmount pool");
    site.delete_disks(lost.clone());
    site.ok("mount pool mnt");

    let output = site.run(&format!("disk replace pool {} d9", disk(lost[0])));
    let error = text(&output.stderr);
    assert_eq!((output.status.code(), text(&output.stdout).as_str()), (Some(1), ""), "{error}");
    assert!(error.contains("not finished") && error.contains("file1"), "{error}");
    // The error advises this.
    fs::remove_file(site.path(&file.name())).unwrap();
    site.assert_heals(2);
    assert!(site.disk_status(lost[0]).is_null());
}
