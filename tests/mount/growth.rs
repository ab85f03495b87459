//! Ladders that are picked for a tolerance, and pools that gain disks.

use crate::rig::*;
use crate::site::*;

fn ladder(site: &Site) -> String {
    let status = site.status();
    let rungs = status["ladder"].as_array().unwrap().iter().map(|rung| rung.as_str().unwrap());
    Vec::from_iter(rungs).join(",")
}

/// Returns what the last command printed.
fn add_disks(site: &Site, numbers: std::ops::Range<usize>) -> String {
    numbers.fold(String::new(), |_, number| site.ok(&format!("disk add pool {}", disk(number))))
}

#[test]
fn a_tolerance_gets_its_ladder_after_a_dry_run_that_foretells_the_io() {
    let site = Site::small(12, "2+2,4+2");
    let file = site.put(1, 72 * SHARD);
    site.settle("afr pool 0.5%");
    site.refused("ladder pool", 2, "<LADDER>");
    site.refused("ladder pool 3+3 --tolerance 3", 2, "--tolerance");
    site.refused("ladder pool --tolerance 12", 1, "which is 12");
    site.refused("ladder pool 12+3 --dry-run", 1, "needs 15 disks");

    site.ok("unmount pool");
    let text = site.ok("ladder pool --tolerance 3 --dry-run");
    assert!(text.contains("would be 3+3,9+3") && text.contains("3 disks once"), "{text}");
    site.ok("mount pool mnt -o ro");
    let forecast = site.json("ladder pool --tolerance 3 --dry-run");
    site.refused("ladder pool --tolerance 3", 1, "read-only");
    assert_eq!(ladder(&site), "2+2,4+2");

    site.ok("unmount pool");
    site.ok("pause pool");
    assert!(site.ok("ladder pool --tolerance 3").contains("is now 3+3,9+3"));
    site.ok("mount pool mnt");
    let text = site.ok("status pool");
    assert!(text.contains("changing to 3+3,9+3: 0% done"), "{text}");
    assert_eq!(site.status()["ladder_change"]["tolerance"], 3);
    let earlier = site.json("history pool --limit 1000").as_array().unwrap().len();
    site.settle("resume pool");
    let events = site.json("history pool --limit 1000");
    for field in ["read_bytes", "written_bytes"] {
        let spent = events.as_array().unwrap()[earlier..].iter().map(|it| number(&it[field]));
        assert_near(spent.sum(), number(&forecast[field]) as f64, 0.15);
    }
    assert!(site.status()["ladder_change"].is_null() && site.is_healthy(3));
    assert!(site.rungs().contains("9+3"), "{}", site.rungs());
    site.delete_disks([0, 5, 11]);
    site.assert_holds(&[file]);
}

#[test]
fn old_stripes_go_straight_to_the_rung_that_the_tuner_wants() {
    for (old, pin, new, after, read, written) in [
        ("4+2,16+2", "4+2", "4+3,8+3", "2 x 8+3", 16, 6),
        ("2+2,8+2", "8+2", "2+3,4+3", "4 x 4+3", 16, 12),
    ] {
        let site = Site::small(20, old);
        site.ok(&format!("pin pool {pin}"));
        let file = site.put(1, 16 * SHARD);
        site.settle("afr pool 0.1%");
        let before = site.status()["conversions"].clone();
        site.settle(&format!("ladder pool {new}"));
        let spent = |field| number(&site.status()["conversions"][field]) - number(&before[field]);
        assert_eq!(site.rungs(), after, "{}", site.ok("history pool"));
        assert_near(spent("read_bytes"), (read * SHARD) as f64, 0.02);
        assert_near(spent("written_bytes"), (written * SHARD) as f64, 0.02);
        site.delete_disks([0, 1, 2]);
        site.assert_holds(&[file]);
    }
}

#[test]
fn a_pool_with_a_tolerance_widens_its_ladder_until_one_is_spelled_out() {
    let site = Site::configured(5, "--tolerance 2", "");
    let file = site.put(1, 36 * SHARD);
    assert!(add_disks(&site, 5..7).contains("--tolerance 2 --dry-run"));
    assert!(add_disks(&site, 7..8).contains("widened from 3+2 to 3+2,6+2"));
    site.ok("wait pool");
    assert!(site.rungs().contains("6 x 6+2"), "{}", site.rungs());

    site.ok("unmount pool");
    add_disks(&site, 8..11);
    site.settle("mount pool mnt");
    assert_eq!(ladder(&site), "3+2,9+2");
    assert!(site.rungs().contains("4 x 9+2") && site.is_healthy(2), "{}", site.rungs());

    site.settle("disk remove pool d10");
    assert_eq!(ladder(&site), "3+2,6+2");
    assert!(site.rungs().contains("6 x 6+2"), "{}", site.rungs());

    site.ok("ladder pool 3+2,6+2");
    assert!(add_disks(&site, 11..12).contains("3+2,9+2 would gain"));
    assert_eq!(ladder(&site), "3+2,6+2");
    site.assert_holds(&[file]);
}

#[test]
fn any_other_pool_names_a_wider_ladder_and_counts_the_moves_for_its_merges() {
    let site = Site::small(5, "3+2");
    let file = site.put(1, 96 * SHARD);
    site.settle("afr pool 1.5%");
    assert!(site.status()["wider_ladder"].is_null());
    assert!(add_disks(&site, 5..8).contains("3+2,6+2 would gain"));
    assert!(site.ok("status pool").contains("3+2,6+2 --dry-run"));
    site.ok("wait pool");

    let [read, _] = site.kernel_io(|| site.settle("ladder pool 3+2,6+2"));
    let status = site.status();
    assert!(!site.events("move").is_empty() && status["wider_ladder"].is_null());
    assert_near(read, number(&status["conversions"]["read_bytes"]) as f64, 0.1);
    site.assert_holds(&[file]);
}

#[test]
fn a_ladder_is_not_narrowed_for_disks_that_are_only_away() {
    let site = Site::configured(11, "--tolerance 2", "");
    let before = ladder(&site);
    site.ok("disk offline pool d0");
    site.ok("disk offline pool d1");
    assert!(!add_disks(&site, 11..12).contains("ladder"));
    assert_eq!(ladder(&site), before);
    site.ok("disk online pool d0");
    site.ok("disk online pool d1");
}
