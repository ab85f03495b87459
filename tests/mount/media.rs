//! Disks that fill up, turn read-only or hang.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::fs::OFlags;

use crate::machine::{MIB, Machine};
use crate::rig::*;
use crate::site::*;

const TMPFS: &str = "mount -t tmpfs -o size=8M tmpfs d0";
const EXT4: &str = "mkfs.ext4 -q image 64M; mount -o loop image d0";

/// A pool of seven disks on 4+2, of which some are mounts.
struct Rig(Site);

impl Rig {
    fn new(mounts: &str, settings: &str) -> Rig {
        let rig = Rig(Site::new());
        rig.0.sh(&format!("mkdir {}; {mounts}", disk_names(0..7)));
        rig.0.make_pool(7, "--ladder 4+2", settings);
        rig
    }

    /// Has every stripe use disk 0, by making the last disk look too risky.
    fn write_on_disk_0(&self) -> Known {
        self.0.ok("afr pool 90% --disk d6");
        let file = self.0.put(1, 17 * SHARD);
        assert!(self.0.shards_of(file)[0].iter().any(|shard| disk_of(shard) == 0));
        file
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.0.command("fsfreeze", "--unfreeze d0").output().ok();
        self.0.end();
        self.0.command("umount", &format!("--lazy {}", disk_names(0..7))).output().ok();
    }
}

#[test]
fn a_disk_that_others_fill_up_costs_no_write_and_no_tolerance() {
    let rig = Rig::new(TMPFS, "");
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    let error = fs::write(site.path("d0/other"), vec![0; 8 << 20]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    let files = [old, site.put(2, 20 * SHARD), site.put(3, 999)];
    site.assert_heals(2);
    site.kill();
    site.delete_disks([1, 2]);
    site.ok("mount pool mnt");
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_turns_read_only_is_emptied_onto_the_others() {
    let rig = Rig::new(EXT4, "");
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    // As ext4 does after an error: unlike `ro`, it works while files are open.
    site.sh("mount -o remount,abort d0");
    let files = [old, site.put(2, 20 * SHARD)];
    site.assert_heals(2);
    assert_ne!(site.disk_status(0)["state"], "online");
    site.remount();
    site.delete_disks([1, 2]);
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_is_read_only_at_mount_is_marked_failed_and_can_be_replaced() {
    let rig = Rig::new(TMPFS, "");
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    site.ok("unmount pool");
    site.sh("mount -o remount,ro d0");
    site.ok("mount pool mnt");
    let files = [old, site.put(2, 20 * SHARD)];
    site.assert_heals(2);
    assert_eq!(site.disk_status(0)["state"], "failed");
    site.ok("disk replace pool d0 d7");
    assert!(site.disk_status(0).is_null());
    site.assert_holds(&files);
}

#[test]
fn clearing_a_disk_that_hung_too_often_takes_it_back_without_a_new_mount() {
    let rig = Rig::new(EXT4, "disk_timeout = '3s'");
    let (site, mut files) = (&rig.0, vec![rig.write_on_disk_0()]);
    for number in 2..5 {
        eventually(|| site.disk_status(0)["state"] == "online");
        site.ok("wait pool");
        site.sh("fsfreeze --freeze d0");
        files.push(site.put(number, 20 * SHARD));
        eventually(|| site.disk_status(0)["state"] == "unresponsive");
        site.sh("fsfreeze --unfreeze d0");
    }
    site.ok("disk clear pool d0");
    site.assert_heals(2);
    let cleared = site.disk_status(0);
    assert!(cleared["state"] == "online" && cleared["errors"] == 0, "{cleared}");
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_hangs_is_left_behind_after_the_timeout_and_taken_back_when_it_answers() {
    let rig = Rig::new(EXT4, "disk_timeout = '5s'\nrepair_delay = '1s'");
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    site.sh("fsfreeze --freeze d0");
    let files = [old, site.put(2, 20 * SHARD)];
    site.assert_holds(&files);
    eventually(|| site.is_healthy(2));
    assert_eq!(site.disk_status(0)["state"], "unresponsive");

    site.sh("fsfreeze --unfreeze d0");
    eventually(|| site.disk_status(0)["state"] == "online");
    site.assert_heals(2);
    site.assert_scrub_finds(0);
    site.assert_holds(&files);
}

#[test]
fn a_read_that_hangs_is_served_from_parity_and_its_disk_is_given_up() {
    let site = Site::configured(7, "--ladder 4+2", "disk_timeout = '5s'");
    let file = site.put(1, 8 * SHARD);
    let shard = site.shards_of(file).remove(0).remove(0);
    site.ok("unmount pool");
    // Opening a pipe blocks until it has a writer.
    fs::remove_file(&shard).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &shard, rustix::fs::Mode::RUSR).unwrap();
    site.ok("mount pool mnt");
    site.assert_holds(&[file]);
    eventually(|| site.disk_status(disk_of(&shard))["state"] == "unresponsive");
    site.assert_heals(2);
}

/// The bytes that the daemon's threads have had drives read: the drives' own threads, and the others.
fn bytes_read_by_threads(site: &Site) -> [u64; 2] {
    let mut sums = [0; 2];
    for thread in fs::read_dir(format!("/proc/{}/task", site.daemon().as_raw_nonzero())).unwrap() {
        let thread = thread.unwrap().path();
        let [name, io] =
            ["comm", "io"].map(|file| fs::read_to_string(thread.join(file)).unwrap_or_default());
        let bytes = io.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse().ok());
        sums[usize::from(!name.starts_with("disk-"))] += bytes.unwrap_or(0);
    }
    sums
}

#[test]
fn only_a_drives_own_threads_start_reads_on_btrfs_where_that_waits_for_checksums() {
    let site = Machine::new();
    site.drive("btrfs", "1G", "mkfs.btrfs -q -K");
    site.sh("for disk in d0 d1 d2; do mkdir btrfs/$disk; done");
    site.ok("init pool btrfs/d0 btrfs/d1 btrfs/d2 --ladder 2+1 --shard-size 8M");
    site.ok("mount pool mnt");
    let bytes = site.put(1, 15 * MIB).bytes();
    site.remount();
    let file = site.open("file1", OFlags::DIRECT);
    let read_scattered = |first: usize| {
        for offset in (0..40).map(|step| (first + step * 37 % 40 * 96) * 4096) {
            let mut block = [0; 4096];
            file.read_exact_at(&mut block, offset as u64).unwrap();
            assert!(block == bytes[offset..][..4096]);
        }
    };
    // The first round opens the shards, and loads the code that reads.
    read_scattered(0);
    site.stored("btrfs", "data").keys().for_each(|shard| uncache(shard).unwrap());
    let before = bytes_read_by_threads(&site);
    read_scattered(48);
    let after = bytes_read_by_threads(&site);
    let [by_drives, by_others] = [0, 1].map(|kind| after[kind].saturating_sub(before[kind]));
    assert!(by_drives > 4 * by_others, "{by_drives} and {by_others}");
}

#[test]
fn a_removal_is_refused_and_a_repair_waits_while_the_other_disks_have_no_room() {
    let rig = Rig::new("for disk in d?; do mount -t tmpfs -o size=8M tmpfs $disk; done", "");
    let (site, file) = (&rig.0, rig.0.put(1, 80 * SHARD));
    site.ok("wait pool");
    site.sh("for disk in d?; do cp /dev/zero $disk/other || truncate -s -256K $disk/other; done");
    site.refused("disk remove pool d6", 1, "cannot hold");
    assert_eq!(site.disk_status(6)["state"], "online");

    site.sh("rm d6/ebbfs.label");
    site.ok("wait pool");
    assert_eq!(site.status()["health"], "degraded");
    site.assert_holds(&[file]);
    site.sh("rm d?/other");
    eventually(|| site.is_healthy(2));
    site.ok("disk remove pool d6");
    site.assert_holds(&[file]);
}
