//! A pool made with `--tolerance` holds nearly as much as any code could, and says what is possible.

use crate::machine::{MIB, Machine};
use crate::site::*;

/// Disks of so many MiB, and their names.
fn machine(mebibytes: &[usize]) -> (Machine, String) {
    let site = Machine::new();
    let disks = Vec::from_iter((0..mebibytes.len()).map(disk));
    disks.iter().zip(mebibytes).for_each(|(disk, size)| site.tmpfs(disk, &format!("size={size}M")));
    (site, disks.join(" "))
}

#[test]
fn a_tolerance_pool_on_mixed_disks_holds_what_df_says_when_it_is_filled_at_once() {
    let (site, disks) = machine(&[16, 16, 16, 32, 32, 32, 32]);
    site.ok(&format!("init pool {disks} --tolerance 2 --shard-size 64K"));
    site.ok("mount pool mnt");
    let status = site.status();
    assert!(status["disks"][0]["afr"] == 0.025 && status["reference_rung"] == "6+2", "{status}");
    site.assert_prints("status pool", &["depends on the failure rates staying low"]);
    let files = site.fill(0, MIB);
    let promised = status["available_bytes"].as_f64().unwrap() / MIB as f64;
    let (held, limit) = (files.len() as f64, 112.0);
    assert!(held > 0.88 * limit && (held / promised - 1.0).abs() < 0.03, "{held} of {promised}");
    assert_eq!(site.status()["stripes_below_target"], 0);
    site.ok("unmount pool");
    site.sh("rm -r pool");
    site.ok(&format!("recover pool {disks}"));
    site.ok("mount pool mnt");
    site.assert_holds(&files);
    assert_eq!(site.status()["disks"][0]["afr"], 0.025);
}

#[test]
fn status_names_the_gain_of_estimated_rates_and_a_set_rate_takes_over_again() {
    let site = Site::with_disks(6, "");
    assert!(site.ok("status pool").contains("auto` estimates it instead, which would gain"));
    assert!(site.ok("afr pool auto").contains("The tuner aims for 4+2"));
    assert_eq!(site.status()["estimate_gain_bytes"], 0);
    assert!(site.ok("afr pool 12%").contains("The tuner aims for 2+2"));
    assert!(site.status()["estimate_gain_bytes"].as_u64().unwrap() > 0);
    site.refused("afr pool auto --disk d0", 1, "leave out --disk");
}

#[test]
fn a_dry_run_compares_with_fixed_raid_and_writes_nothing() {
    let (site, disks) = machine(&[24, 24, 24, 24, 48, 48, 48, 48, 72, 72, 72, 72]);
    let before = site.listing();
    let parts = ["ladder 4+3,8+3", "on 4+3", "329 MiB", "360 MiB", "RAID with 3", "216 MiB"];
    site.assert_prints(&format!("init pool {disks} --dry-run"), &parts);
    let many = Vec::from_iter((0..27).map(|number| format!("d0/{number}"))).join(" ");
    let parts = ["durability target allows nothing wider than 15+3", "94% of the limit"];
    site.assert_prints(&format!("init pool {many} --tolerance 3 --dry-run"), &parts);
    site.refused(&format!("init pool {disks} --shard-size 16M"), 1, "could take no data");
    site.refused(&format!("init pool {disks} --tolerance 12"), 1, "lower --tolerance");
    site.refused(&format!("init pool {disks} --tolerance 0"), 2, "--tolerance");
    site.refused(&format!("init pool {disks} --tolerance 2 --ladder 4+2"), 2, "--ladder");
    assert_eq!(site.listing(), before);
}

#[test]
fn status_names_a_disk_that_stops_the_writes() {
    let (site, disks) = machine(&[32, 8, 32, 32, 32]);
    site.ok(&format!("init pool {disks}"));
    site.ok("mount pool mnt");
    site.fill(0, MIB);
    site.assert_prints("status pool", &["there is no room on disk 1 (", "/d1), while the other"]);
}
