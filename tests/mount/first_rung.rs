//! Changing the first rung of a mounted pool.

use std::fs;

use crate::rig::*;
use crate::site::*;

#[test]
fn a_pool_gains_a_parity_for_every_byte_and_for_its_journal() {
    let site = Site::small(6, "2+2,4+2");
    let mut files = vec![site.put(1, 34 * SHARD), site.put(2, 70_000)];
    site.settle("afr pool 0.5%");
    assert!(site.rungs().contains("8 x 4+2"), "{}", site.rungs());
    (6..12).for_each(|number| drop(site.ok(&format!("disk add pool {}", disk(number)))));

    site.ok("pause pool");
    site.ok("ladder pool 3+3,9+3");
    assert_eq!(site.journal_disks().len(), 4);
    files.push(site.put(3, 10 * SHARD));
    site.remount();
    assert!(site.is_healthy(2) && site.rungs().contains("3+3") && site.rungs().contains("4+2"));
    site.delete_disks([0]);
    site.assert_holds(&files);
    site.settle("disk replace pool d0 d12");
    site.assert_scrub_finds(0);

    site.settle("resume pool");
    assert!(!site.rungs().contains("+2") && site.rungs().contains("9+3"), "{}", site.rungs());
    assert!(site.is_healthy(3));
    site.kill();
    site.delete_disks([1, 2, 3]);
    site.ok("mount pool mnt");
    site.assert_holds(&files);
}

#[test]
fn no_data_shard_moves_if_only_the_parities_change() {
    let site = Site::small(7, "2+2,4+2");
    let file = site.put(1, 34 * SHARD);
    site.settle("afr pool 0.5%");
    let before = site.stored(".", "data");
    site.settle("ladder pool 2+3,4+3");
    assert_eq!(site.rungs(), "1 x 2+3, 8 x 4+3");
    assert_eq!(site.stored(".", "data"), before);
    assert!(site.is_healthy(3));
    site.delete_disks([0, 3, 6]);
    site.assert_holds(&[file]);
}

#[test]
fn narrow_stripes_merge_into_a_wider_first_rung_and_are_reclaimed_as_a_whole() {
    let site = Site::small(10, "2+2,4+2,8+2");
    let files = [site.put(1, 2 * SHARD), site.put(2, 2 * SHARD), site.put(3, 14 * SHARD)];
    site.settle("pin pool 2+2");
    site.settle("ladder pool 4+3");
    assert_eq!(site.rungs(), "5 x 4+3");
    assert_eq!((site.events("merge").len(), site.events("reclaim").len()), (4, 1));
    fs::remove_file(site.path(&files[0].name())).unwrap();
    site.ok("wait pool");
    assert_eq!(site.events("reclaim").len(), 2);
    site.delete_disks([0, 3, 6]);
    site.assert_holds(&files[1..]);
}
