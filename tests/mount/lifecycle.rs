//! Disks that are added, replaced, removed and moved, and ladders that change, under a mount.

use std::fs;

use crate::rig::*;
use crate::site::*;

#[test]
fn an_added_disk_takes_new_data() {
    let site = Site::small(6, "4+2");
    let old = site.put(1, 16 * SHARD);
    site.ok("disk add pool d6");
    let new = site.put(2, 16 * SHARD);
    assert!(site.shards_of(new).concat().iter().any(|shard| disk_of(shard) == 6));
    site.remount();
    site.delete_disks([0, 1]);
    site.assert_holds(&[old, new]);
}

#[test]
fn replacing_a_working_disk_copies_its_shards_and_touches_no_others() {
    let site = Site::small(6, "2+2,4+2");
    let file = site.put(1, 24 * SHARD);
    site.settle("pin pool 4+2");
    let old = site.journal_disks()[0];
    let shards = |dir: &str| [site.stored(dir, "data"), site.stored(dir, "parity")];
    let others = || Vec::from_iter((0..6).filter(|n| *n != old).map(|n| shards(&disk(n))));
    let before = others();

    site.ok(&format!("disk replace pool {} d6", disk(old)));
    assert!(site.is_healthy(2) && site.disk_status(old).is_null());
    assert_eq!(others(), before);
    assert_eq!(site.path(&disk(old)).read_dir().unwrap().count(), 0);
    let read_bytes: u64 =
        site.events("move").iter().map(|move_| number(&move_["read_bytes"])).sum();
    assert_eq!(read_bytes, 6 << 16);
    site.delete_disks((0..6).filter(|n| *n != old).take(2));
    site.assert_holds(&[file]);
}

#[test]
fn a_dead_disk_is_replaced_at_its_own_path_and_the_wide_rung_returns() {
    let site = Site::small(10, "4+2,8+2");
    let files = [site.put(1, 32 * SHARD), site.put(2, 5000)];
    site.settle("afr pool 0.5%");
    site.refused("disk replace pool d3 d3", 1, "d3");
    site.delete_disks([3]);
    site.assert_heals(2);
    assert_eq!(site.status()["stripes"]["8+2"], 0);

    site.settle("disk replace pool d3 d3");
    assert_eq!(site.status()["stripes"]["8+2"], 4);
    assert_eq!(site.status()["disks"].as_array().unwrap().len(), 10);
    site.remount();
    site.delete_disks([0, 1]);
    site.assert_holds(&files);
}

#[test]
fn removing_disks_drains_and_narrows_until_too_few_would_remain() {
    let site = Site::small(7, "2+2,4+2");
    let files = [site.put(1, 24 * SHARD), site.put(2, 70_000)];
    site.settle("pin pool 4+2");
    site.ok("pause pool");
    for number in 0..3 {
        site.ok(&format!("disk remove pool {}", disk(number)));
        assert!(site.is_healthy(2) && site.disk_status(number).is_null());
        assert_eq!(site.path(&disk(number)).read_dir().unwrap().count(), 0);
    }
    site.refused("disk remove pool d3", 1, "the pool needs 4");
    assert_eq!(site.disk_status(3)["state"], "online");
    site.remount();
    site.delete_disks([3, 4]);
    site.assert_holds(&files);
}

#[test]
fn after_growth_old_data_reaches_the_new_rung_and_only_colliding_shards_move() {
    let site = Site::small(6, "4+2");
    let file = site.put(1, 32 * SHARD);
    site.refused("ladder pool 4+2,8+2", 1, "needs 10 disks");
    let before = site.stored(".", "data");
    (6..10).for_each(|number| drop(site.ok(&format!("disk add pool {}", disk(number)))));
    site.ok("ladder pool 4+2,8+2");
    site.settle("afr pool 0.5%");
    assert_eq!(site.rungs(), "4 x 8+2");

    // A shard's name starts with its segment, which a move keeps.
    let segment =
        |path: &std::path::Path| path.file_name().unwrap().to_str().unwrap()[..16].to_owned();
    for stripe in site.shards_of(file) {
        let segments: Vec<String> = stripe[..8].iter().map(|shard| segment(shard)).collect();
        let old = before.keys().filter(|shard| segments.contains(&segment(shard)));
        let old_disks = std::collections::BTreeSet::from_iter(old.map(|shard| disk_of(shard)));
        let unmoved = stripe[..8].iter().filter(|shard| before.contains_key(*shard));
        assert_eq!(unmoved.count(), old_disks.len());
    }

    site.settle("ladder pool 4+2");
    assert_eq!(site.rungs(), "8 x 4+2");
    site.delete_disks([0, 9]);
    site.assert_holds(&[file]);
}

#[test]
fn stripes_and_the_journal_spread_over_domains_so_that_a_whole_one_may_fail() {
    let domains = (0..12).map(|number| format!("--domain shelf{}={}", number / 3, disk(number)));
    let options = format!("--ladder 3+3,6+3 {}", Vec::from_iter(domains).join(" "));
    let site = Site::configured(12, &options, "");
    let files = [site.put(1, 36 * SHARD), site.put(2, 70_000)];
    for rung in ["3+3", "6+3"] {
        site.settle(&format!("pin pool {rung}"));
        assert_eq!(site.status()["domain_tolerance"], 1, "{rung}");
    }
    site.ok("disk replace pool d0 d12");
    assert_eq!(site.disk_status(12)["domain"], "shelf0");
    site.delete_disks([3, 4, 5]);
    site.assert_holds(&files);
}

#[test]
fn a_domain_of_more_than_r_disks_may_fail_when_stripes_are_spread() {
    let domains = (0..12).map(|number| format!("--domain host{}={}", number / 4, disk(number)));
    let options = format!("--ladder 4+2 {}", Vec::from_iter(domains).join(" "));
    let site = Site::configured(12, &options, "");
    let files = [site.put(1, 48 * SHARD), site.put(2, 70_000)];
    assert_eq!(site.status()["domain_tolerance"], 1);
    site.kill();
    site.delete_disks(0..4);
    site.ok("mount pool mnt");
    site.assert_holds(&files);
    site.assert_heals(2);
    assert_eq!(site.status()["domain_tolerance"], 0);
}

#[test]
fn disks_that_swap_places_or_move_are_known_by_their_labels() {
    let site = Site::small(6, "4+2");
    let file = site.put(1, 17 * SHARD);
    site.ok("afr pool 7% --disk d0");
    site.ok("unmount pool");
    let moves = [("d0", "spare"), ("d1", "d0"), ("d2", "d1"), ("spare", "d2"), ("d5", "d9")];
    for (from, to) in moves {
        fs::rename(site.path(from), site.path(to)).unwrap();
    }
    site.set_config(&site.config().replace("/d5", "/d9"));
    site.ok("mount pool mnt");
    site.assert_heals(2);
    assert!(site.events("repair").is_empty());
    assert_eq!((number(&site.disk_status(2)["id"]), number(&site.disk_status(9)["id"])), (0, 5));
    assert_eq!(site.disk_status(2)["afr"], 0.07);
    site.assert_holds(&[file]);
}
