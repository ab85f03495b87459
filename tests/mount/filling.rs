//! Whatever the filesystems beneath it say or refuse, a pool ends in ENOSPC, keeps what it
//! accepted, and works again once there is room.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use rustix::fs::OFlags;

use crate::machine::{MIB, Machine, RECORD_ALERTS};
use crate::rig::*;
use crate::site::*;

/// Fills a pool, mounts it again, deletes, writes again and adds a disk. `make_drive` mounts a
/// filesystem on the directory that it is given.
fn fill_and_recover(disks: usize, options: &str, make_drive: impl Fn(&Machine, &str)) {
    let site = Machine::new();
    (0..=disks).for_each(|number| make_drive(&site, &disk(number)));
    let paths = Vec::from_iter((0..disks).map(|number| format!("{}/disk", disk(number))));
    site.ok(format!("init pool {} {options}", paths.join(" ")).trim_end());
    site.ok("mount pool mnt");
    let mut files = site.fill(0, MIB);
    assert!(files.len() >= 8, "only {} MiB fitted", files.len());
    site.remount();
    site.assert_holds(&files);

    let deleted = files.split_off(files.len() / 2);
    deleted.iter().for_each(|file| fs::remove_file(site.path(&file.name())).unwrap());
    File::open(site.path("mnt")).unwrap().sync_all().unwrap();
    let again = site.fill(1000, MIB);
    assert!(again.len() >= deleted.len() / 2, "{} MiB of {}", again.len(), deleted.len());
    files.extend(again);

    site.settle(&format!("disk add pool {}/disk", disk(disks)));
    let status = site.status();
    assert!(
        status["disks"][disks]["state"] == "online" && status["health"] == "healthy",
        "{status}"
    );
    files.extend(site.fill(2000, MIB));
    site.remount();
    site.assert_holds(&files);
}

/// Gives all but `free_mib` of a filesystem to another file.
fn crowd(site: &Site, name: &str, free_mib: u64) {
    site.sh(&format!(
        "fallocate -l 1M {name}/first
         fallocate -l $(($(df -m --output=avail {name} | tail -n 1) - {free_mib}))M {name}/other
         sync -f {name}"
    ));
}

#[test]
fn a_pool_on_btrfs_whose_free_space_lags_fills_up_and_recovers() {
    fill_and_recover(3, "", |site, name| {
        site.drive(name, "8G", "mkfs.btrfs -q -K");
        crowd(site, name, 45);
    });
}

#[test]
fn a_pool_on_ext4_fills_up_and_recovers() {
    fill_and_recover(3, "", |site, name| site.drive(name, "24M", "mkfs.ext4 -q"));
}

#[test]
fn a_pool_on_xfs_fills_up_and_recovers() {
    fill_and_recover(3, "--shard-size 256K", |site, name| {
        site.drive(name, "320M", "mkfs.xfs -q");
        crowd(site, name, 16);
    });
}

#[test]
fn a_pool_on_a_fuse_filesystem_fills_up_and_recovers() {
    fill_and_recover(3, "", |site, name| {
        let real = site.plain_path(name);
        site.tmpfs(&real, "size=16M");
        site.mount(name, &format!("bindfs {real} {name}"));
    });
}

#[test]
fn a_pool_whose_disks_run_out_of_inodes_fills_up_and_recovers() {
    let options = "--ladder 6+3 --shard-size 128K";
    fill_and_recover(9, options, |site, name| site.tmpfs(name, "size=32M,nr_inodes=60"));
}

#[test]
fn a_full_pool_directory_gives_enospc_and_advice_and_work_resumes_without_a_remount() {
    let site = Machine::new();
    site.tmpfs("pool", "size=16M");
    site.make_pool(6, "--ladder 4+2", RECORD_ALERTS);
    let old = site.put(1, 9 * SHARD);
    let error = fs::write(site.path("pool/other"), vec![0; 16 * MIB]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);

    let mut accepted = Vec::new();
    eventually(|| {
        let file = Known { number: 10 + accepted.len() as u64, len: 1000 };
        let written = fs::write(site.path(&file.name()), file.bytes());
        accepted.extend(written.is_ok().then_some(file));
        // This hands the new records to the index, which then finds that it has no room.
        site.run("wait pool");
        written.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::StorageFull)).is_err()
    });
    site.assert_prints("status pool", &["degraded", "pool directory is full", "free some space"]);
    assert_eq!(site.metric("cannot_commit"), Some(1.0));
    eventually(|| site.has_alerted("writes", "pool directory is full"));

    fs::remove_file(site.path("pool/other")).unwrap();
    eventually(|| fs::write(site.path("mnt/probe"), "x").is_ok());
    accepted.extend([old, site.put(2, 9 * SHARD)]);
    site.assert_heals(2);
    eventually(|| site.has_alerted("writes", "takes writes again"));
    site.crash_and_mount();
    site.assert_holds(&accepted);
}

#[test]
fn a_file_of_80_percent_of_the_free_room_takes_random_overwrites_of_twice_its_size() {
    const BLOCK: usize = 4096;
    let site = Machine::with_tmpfs(15, "size=12M");
    site.ok(&format!("init pool {}", disk_names(0..15)));
    site.ok("mount pool mnt");
    let blocks = number(&site.status()["available_bytes"]) as usize * 8 / 10 / BLOCK;
    assert!(blocks * BLOCK > 80 * MIB);
    let mut expected = random_bytes(1, blocks * BLOCK);
    let (file, mut random) = (site.open("image", OFlags::empty()), fastrand::Rng::with_seed(1));
    file.write_all_at(&expected, 0).unwrap();
    for done in 0..2 * blocks {
        let at = random.usize(..blocks) * BLOCK;
        random.fill(&mut expected[at..][..BLOCK]);
        let written = file.write_all_at(&expected[at..][..BLOCK], at as u64);
        written.unwrap_or_else(|error| panic!("{error} after {done} of {}", 2 * blocks));
        if done % 256 == 0 {
            file.sync_all().unwrap();
        }
    }
    drop(file);
    site.remount();
    assert!(site.contents("image") == expected);
}

#[test]
fn files_of_20_kb_fill_27_tiny_disks_to_three_quarters_of_their_nominal_room() {
    let site = Machine::with_tmpfs(27, "size=16M");
    site.ok(&format!("init pool {}", disk_names(0..27)));
    site.ok("mount pool mnt");
    let files = site.fill(0, 20_000);
    let share = (files.len() * 20_000) as f64 / (27 * 16 * MIB * 6 / 9) as f64;
    assert!(share >= 0.75, "{share}");
    site.remount();
    site.assert_holds(&Vec::from_iter(files.into_iter().rev().step_by(50)));
}
