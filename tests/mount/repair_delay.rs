//! A drive that may come back is waited for, and one that will not is rebuilt at once.

use crate::machine::{Machine, RECORD_ALERTS};
use crate::rig::*;
use crate::site::*;

/// Eight disks on 4+2. Each is a second mount of a tmpfs, so it keeps its files while unmounted.
struct Drives {
    site: Machine,
    file: Known,
    /// The disks of the file's first stripe.
    used: Vec<usize>,
}

impl Drives {
    fn new(delay: &str) -> Drives {
        let site = Machine::new();
        for number in 0..8 {
            site.tmpfs(&format!("drive{number}"), "size=32M");
            plug(&site, number);
        }
        site.make_pool(8, "--ladder 4+2", &format!("repair_delay = '{delay}'\n{RECORD_ALERTS}"));
        let file = site.put(1, 24 * SHARD);
        site.ok("wait pool");
        let used = site.shards_of(file)[0].iter().map(|shard| disk_of(shard)).collect();
        Drives { site, file, used }
    }
}

fn plug(site: &Machine, number: usize) {
    site.mount(&disk(number), &format!("mount --bind drive{number} {}", disk(number)));
}

fn unplug(site: &Site, number: usize) {
    site.sh(&format!("umount --lazy {}", disk(number)));
}

#[track_caller]
fn assert_awaited(site: &Site, number: usize) {
    eventually(|| site.disk_status(number)["state"] == "missing");
    let found = site.disk_status(number);
    assert!(found["repair_delay_seconds"].is_u64(), "{found}");
}

/// No command starts the repair.
#[track_caller]
fn assert_rebuilt(site: &Site, number: usize, file: Known) {
    eventually(|| site.disk_status(number)["state"] == "missing" && site.is_healthy(2));
    assert!(site.disk_status(number)["repair_delay_seconds"].is_null());
    assert!(site.shards_of(file).concat().iter().all(|shard| disk_of(shard) != number));
    site.assert_holds(&[file]);
}

#[test]
fn a_drive_that_drops_out_or_is_late_at_mount_is_waited_for_and_keeps_its_shards() {
    for is_late in [false, true] {
        let Drives { site, file, used } = Drives::new("1h");
        let shards = || (site.shards_of(file), site.stored(&disk(used[0]), "data"));
        let before = shards();
        if is_late {
            site.ok("unmount pool");
        }
        unplug(&site, used[0]);
        if is_late {
            site.ok("mount pool mnt");
        }
        assert_awaited(&site, used[0]);
        site.assert_prints("status pool", &["for 1 disk to come back", "starts the repair now"]);
        eventually(|| site.has_alerted("disk", "unless it comes back"));
        site.assert_holds(&[file]);

        plug(&site, used[0]);
        eventually(|| site.is_healthy(2));
        assert_eq!(shards(), before);
        assert_eq!(site.events("repair"), [] as [serde_json::Value; 0]);
        site.assert_scrub_finds(0);
    }
}

#[test]
fn an_emptied_disk_is_not_waited_for() {
    let Drives { site, file, used } = Drives::new("1h");
    let empty = format!("{} -mindepth 1 -delete", disk(used[0]));
    eventually(|| site.command("find", &empty).status().unwrap().success());
    assert_rebuilt(&site, used[0], file);
}

#[test]
fn a_deleted_disk_is_not_waited_for() {
    let site = Machine::new();
    site.make_pool(8, "--ladder 4+2", "repair_delay = '1h'");
    let file = site.put(1, 24 * SHARD);
    let lost = disk_of(&site.shards_of(file)[0][0]);
    site.delete_disks([lost]);
    assert_rebuilt(&site, lost, file);
}

#[test]
fn the_wait_command_ends_the_delay() {
    let Drives { site, file, used } = Drives::new("1h");
    unplug(&site, used[0]);
    assert_awaited(&site, used[0]);
    site.assert_heals(2);
    assert_rebuilt(&site, used[0], file);
}

#[test]
fn the_delay_ends_when_a_stripe_has_no_margin_left() {
    let Drives { site, file, used } = Drives::new("1h");
    unplug(&site, used[0]);
    assert_awaited(&site, used[0]);
    unplug(&site, used[1]);
    assert_rebuilt(&site, used[1], file);
    assert_rebuilt(&site, used[0], file);
}

#[test]
fn the_delay_runs_out() {
    let Drives { site, file, used } = Drives::new("1s");
    unplug(&site, used[0]);
    assert_rebuilt(&site, used[0], file);
}

#[test]
fn a_drive_that_drops_off_its_bus_can_be_unmounted_and_is_taken_back() {
    let site = Machine::new();
    site.drive("d0", "320M", "mkfs.xfs -q");
    site.make_pool(9, "--ladder 6+3", "");
    let file = site.put(1, 24 * SHARD);
    site.assert_holds(&[file]);
    // XFS does this to itself when its device goes away.
    site.sh("xfs_io -x -c shutdown d0");
    // It stays busy for as long as the daemon has a descriptor on it.
    eventually(|| site.command("umount", "d0").output().unwrap().status.success());
    assert_ne!(site.disk_status(0)["state"], "online");
    site.assert_holds(&[file]);

    site.sh("mount -o loop d0.img d0");
    eventually(|| site.disk_status(0)["state"] == "online");
    site.assert_heals(3);
    site.assert_scrub_finds(0);
    site.assert_holds(&[file]);
}
