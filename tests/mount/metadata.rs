//! The journal and the checkpoint, when the disks that hold them are late, rotten or lost.

use std::fs;
use std::path::Path;

use crate::machine::Machine;
use crate::rig::*;
use crate::site::*;

fn with_files(disks: usize, ladder: &str, files: u64) -> (Machine, Vec<Known>) {
    let site = Machine::new();
    site.make_pool(disks, &format!("--ladder {ladder}"), "min_age = '1h'");
    let files = (0..files).map(|number| site.put(number, 100_000)).collect();
    (site, files)
}

/// Where the frames of a journal begin.
fn frames(path: &Path) -> Vec<usize> {
    let bytes = fs::read(path).unwrap();
    (0..bytes.len()).step_by(4096).filter(|at| bytes[*at..].starts_with(b"ebbF")).collect()
}

fn lose_with_the_index(site: &Site, disks: Vec<usize>) {
    assert!(disks.len() >= 3, "{disks:?}");
    site.delete_disks(disks);
    fs::remove_dir_all(site.path("pool/index")).unwrap();
}

#[track_caller]
fn assert_named(site: &Site, files: &[Known]) {
    for file in files {
        assert_eq!(site.path(&file.name()).metadata().unwrap().len(), file.len as u64);
    }
}

#[test]
fn a_gap_in_the_only_present_journal_loses_nothing_once_the_other_copies_return() {
    let (site, files) = with_files(12, "6+3", 40);
    let holders = site.journal_disks();
    site.kill();
    fs::remove_dir_all(site.path("pool/index")).unwrap();
    let late = disk_names(holders[1..].to_vec());
    site.sh(&format!("for disk in {late}; do mv $disk/ebbfs.label $disk/away; done"));
    let logs = site.stored(&disk(holders[0]), "log").into_keys();
    let journal = logs.max_by_key(|path| frames(path).len()).unwrap();
    flip(&journal, frames(&journal)[5] + 40);
    site.refused("mount pool mnt", 1, "has a gap");

    site.sh(&format!("for disk in {late}; do mv $disk/away $disk/ebbfs.label; done"));
    site.ok("mount pool mnt");
    site.assert_holds(&files);
    site.assert_heals(3);
}

#[test]
fn the_metadata_leaves_disks_that_are_failing_and_outlives_them() {
    let (site, _) = with_files(27, "6+3,12+3,24+3", 0);
    site.ok("afr pool 1%");
    let failing = site.journal_disks()[..4].to_vec();
    for number in &failing {
        site.ok(&format!("afr pool 90% --disk {}", disk(*number)));
    }
    let file = site.put(1, 72 * SHARD);
    site.ok("wait pool");
    for found in failing.iter().map(|number| site.disk_status(*number)) {
        assert!(found["journal"] == false && found["checkpoint"] == false, "{found}");
    }
    assert_eq!(site.status()["metadata_below_target"], false);
    site.kill();
    lose_with_the_index(&site, failing);
    site.ok("mount pool mnt");
    site.assert_holds(&[file]);
}

#[test]
fn metadata_with_only_failing_disks_to_go_to_is_reported_below_target() {
    let (site, _) = with_files(6, "4+2", 1);
    site.settle("afr pool 90%");
    assert_eq!(site.metric("metadata_below_target"), Some(1.0));
    site.assert_prints("status pool", &["below target for the metadata"]);
}

#[test]
fn losing_every_journal_disk_after_a_clean_unmount_leaves_the_names() {
    let (site, files) = with_files(12, "4+2", 10);
    site.ok("unmount pool");
    lose_with_the_index(&site, site.journal_disks());
    site.ok("mount pool mnt");
    assert_named(&site, &files);
}

#[test]
fn losing_every_journal_disk_in_a_crash_leaves_the_older_names_to_a_read_only_mount() {
    let (site, files) = with_files(12, "4+2", 10);
    site.ok("wait pool");
    let holders = site.journal_disks();
    site.kill();
    lose_with_the_index(&site, holders);
    site.refused("mount pool mnt", 1, "-o ro");
    site.ok("mount pool mnt -o ro");
    assert_named(&site, &files);
}
