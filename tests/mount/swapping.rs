//! Swapping a drive costs one rebuild, also when every bay is in use.

use crate::machine::Machine;
use crate::rig::*;
use crate::site::*;

/// A merged pool that needs every one of its drives.
fn full_bays(disks: usize, options: &str, settings: &str) -> (Machine, Known) {
    let site = Machine::with_tmpfs(disks, "size=16M");
    site.make_pool(disks, options, settings);
    site.ok("afr pool 1%");
    let file = site.put(1, 48 * SHARD);
    site.ok("wait pool");
    assert!(!site.events("merge").is_empty());
    (site, file)
}

/// It fails if anything is open on the drive.
fn swap_drive(site: &Machine, number: usize) {
    site.sh(&format!("umount {}", disk(number)));
    site.tmpfs(&disk(number), "size=32M");
}

/// Does all the work that is due and keeps the data safe, and ends no wait.
fn run_repairs(site: &Site) {
    site.ok("scrub pool");
}

fn splits(site: &Site) -> u64 {
    number(&site.status()["conversions"]["splits"])
}

fn disk_history(site: &Site) -> Vec<String> {
    site.events("disk").iter().map(|event| event["reason"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_drive_that_is_swapped_while_the_pool_is_stopped_costs_one_rebuild() {
    let (site, file) = full_bays(8, "--ladder 3+2,6+2", "");
    let held_bytes = number(&site.disk_status(3)["used_bytes"]);
    site.ok("unmount pool");
    swap_drive(&site, 3);
    site.ok("mount pool mnt");
    run_repairs(&site);
    assert!(site.disk_status(3)["awaited_until"].is_u64());
    site.assert_prints("status pool", &["awaited until 2"]);
    assert!(site.status()["wider_ladder"].is_null());

    site.settle("disk replace pool d3 d3");
    assert!(site.is_healthy(2) && splits(&site) == 0);
    let written = site.events("repair").into_iter().map(|event| number(&event["written_bytes"]));
    assert!((1..=held_bytes).contains(&written.sum()));
    assert_eq!(disk_history(&site).last().unwrap(), "it was replaced");
    site.assert_holds(&[file]);
}

#[test]
fn the_wait_for_a_new_disk_ends_with_the_margin_the_durability_the_setting_or_a_command() {
    for (settings, end) in [
        ("", "umount -l d4"),
        ("", "afr pool 12%"),
        ("", "wait pool"),
        ("", "disk remove pool d3"),
        ("swap_delay = '1s'", "status pool"),
    ] {
        let (site, file) = full_bays(8, "--ladder 3+2,6+2", settings);
        site.sh("umount -l d3");
        site.tmpfs("d3", "size=16M");
        run_repairs(&site);
        assert!(!settings.is_empty() || splits(&site) == 0);
        if end.starts_with("umount") {
            site.sh(end)
        } else {
            site.ok(end)
        };
        eventually(|| site.is_healthy(2));
        assert!(splits(&site) > 0 && site.disk_status(3)["awaited_until"].is_null(), "{end}");
        site.assert_holds(&[file]);
    }
}

#[test]
fn an_offline_drive_is_unmounted_and_swapped_under_a_live_mount() {
    // With one parity, the disk is waited for although no other may fail.
    for (disks, ladder, parities) in [(8, "3+2,6+2", 2), (7, "3+1,6+1", 1)] {
        let (site, file) = full_bays(disks, &format!("--ladder {ladder}"), "");
        let old = site.journal_disks()[0];
        let warnings = text(&site.run(&format!("disk offline pool {}", disk(old))).stderr);
        assert_eq!(warnings.contains("if another disk fails"), parities == 1, "{warnings}");
        swap_drive(&site, old);
        let later = site.put(2, 6 * SHARD);
        site.ok("wait pool");
        let status = site.disk_status(old);
        assert!(status["state"] == "offline" && status["awaited_until"].is_u64(), "{status}");
        site.assert_holds(&[file, later]);

        site.settle(&format!("disk replace pool {0} {0}", disk(old)));
        assert!(site.is_healthy(parities) && splits(&site) == 0);
        assert_eq!(site.disk_status(old)["state"], "online");
        site.assert_holds(&[file, later]);
        site.ok("check pool");
    }
}

#[test]
fn a_disk_stays_offline_across_a_kill_until_it_is_brought_online_with_its_shards() {
    let (site, file) = full_bays(9, "--ladder 3+2,6+2", "");
    let shards = site.shards_of(file);
    let away = disk_of(&shards[0][0]);
    site.ok(&format!("disk offline pool {}", disk(away)));
    site.kill();
    site.ok("mount pool mnt");
    site.ok("wait pool");
    assert_eq!(site.disk_status(away)["state"], "offline");
    let open = site.sh(&format!("ls -l /proc/{}/fd || true", site.daemon().as_raw_nonzero()));
    assert!(open.contains("ebbfs.label") && !open.contains(&format!("/{}/", disk(away))), "{open}");

    site.ok(&format!("disk online pool {}", disk(away)));
    site.assert_heals(2);
    assert_eq!(site.shards_of(file), shards);
    assert_eq!(disk_history(&site), ["it was taken offline", "it was brought online"]);
    site.assert_scrub_finds(0);
}

#[test]
fn an_awaited_disk_holds_up_neither_the_replacement_nor_the_removal_of_another() {
    let (site, file) = full_bays(9, "--ladder 3+3,6+3", "");
    site.ok("disk offline pool d0");
    site.tmpfs("d9", "size=16M");
    site.ok("disk replace pool d1 d9");
    assert_eq!(splits(&site), 0);
    site.ok("disk remove pool d2");
    site.ok("disk online pool d0");
    site.assert_heals(3);
    site.assert_holds(&[file]);
}

#[test]
fn a_replacement_that_could_not_finish_goes_on_when_its_command_is_repeated() {
    let (site, file) = full_bays(8, "--ladder 3+2,6+2", "");
    site.ok("unmount pool");
    swap_drive(&site, 3);
    site.sh("umount d4; mount -t tmpfs -o size=16M tmpfs d4; mv d5/ebbfs.label d5/away");
    site.refused("disk replace pool d3 d3", 1, "not finished");
    assert_eq!(site.status()["disks"][3]["replaced_by"], 8);

    site.sh("mv d5/away d5/ebbfs.label");
    site.ok("disk replace pool d3 d3");
    assert_eq!(site.status()["disks"].as_array().unwrap().len(), 8);
    site.ok("mount pool mnt");
    site.assert_heals(2);
    site.assert_holds(&[file]);
}

#[test]
fn no_disk_is_let_go_of_if_data_would_be_unreadable() {
    let (site, file) = full_bays(8, "--ladder 3+2,6+2", "");
    site.ok("disk offline pool d0");
    site.ok("disk offline pool d1");
    site.refused("disk offline pool d2", 1, "data would be unreadable");
    site.refused("disk offline pool d9", 1, "not a disk of this pool");
    assert_eq!(site.disk_status(2)["state"], "online");
    site.assert_holds(&[file]);

    site.ok("unmount pool");
    site.sh("umount d2");
    site.ok("mount pool mnt");
    assert!(disk_history(&site).contains(&"it was needed again".to_owned()));
    site.assert_holds(&[file]);
}

#[test]
fn a_larger_drive_replaces_a_full_one_and_takes_its_shards_first() {
    let site = Machine::new();
    (0..9).for_each(|at| site.tmpfs(&disk(at), if at < 2 { "size=2M" } else { "size=5M" }));
    site.make_pool(9, "--ladder 3+2,6+3", "");
    let files = site.fill(1, 8 * SHARD);
    site.ok("wait pool");
    let earlier_moves = site.events("move").len();
    site.tmpfs("d9", "size=32M");
    site.ok("disk replace pool d0 d9");
    assert!(site.disk_status(0).is_null());
    assert_eq!(site.events("move")[earlier_moves]["reason"], "its disk is being replaced");
    assert!(disk_history(&site).last().unwrap().starts_with("it was replaced by /"));
    site.assert_holds(&files);
}

#[test]
fn the_mount_point_of_a_drive_that_is_not_mounted_is_refused_unless_forced() {
    let site = Machine::with_tmpfs(5, "size=16M");
    site.sh("mkdir bare");
    site.sh(&format!(
        "{} init other {} bare --dry-run 2>&1 | grep 'mount its drive and make the pool again'",
        env!("CARGO_BIN_EXE_ebbfs"),
        disk_names(0..5)
    ));
    site.make_pool(5, "--ladder 2+2", "");
    for command in ["add pool bare", "add pool bare/ebbfs", "replace pool d0 bare"] {
        site.refused(
            &format!("disk {command}"),
            1,
            "the other disks have filesystems of their own",
        );
    }
    site.ok("disk offline pool d0");
    site.sh("umount d0");
    site.refused("disk replace pool d0 d0", 1, "where a drive of the pool was");
    assert_eq!(site.sh("find bare d0 -mindepth 1"), "");

    site.ok("disk add pool bare --force");
    // That filesystem is now one that the user has chosen.
    site.ok("disk add pool beside");
}
