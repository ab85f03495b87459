//! Failure domains, and the `domain_tolerance` setting that keeps merges from giving them up.

use std::fs;

use serde_json::json;

use crate::machine::Machine;
use crate::rig::*;
use crate::site::*;

/// The options of `init` that put 27 disks into domains of `size`, in order.
fn shelves(size: usize) -> String {
    Vec::from_iter((0..27).map(|n| format!("--domain shelf{}={}", n / size, disk(n)))).join(" ")
}

/// A pool on three shelves of nine disks, whose failure rate would allow 24+3.
fn on_three_shelves(settings: &str) -> (Machine, Known) {
    let site = Machine::new();
    site.make_pool(27, &shelves(9), &format!("min_age = '1h'\n{settings}"));
    let file = site.put(1, 72 * SHARD);
    site.settle("afr pool 0.5%");
    (site, file)
}

#[track_caller]
fn assert_outlives_a_shelf(site: &Site, file: Known) {
    assert_eq!(site.rungs(), "12 x 6+3");
    assert_eq!(site.status()["domain_tolerance"], 1, "{}", site.ok("status pool --disks"));
    site.ok("unmount pool");
    site.delete_disks(0..9);
    fs::remove_dir_all(site.path("pool/index")).unwrap();
    site.ok("mount pool mnt");
    site.assert_holds(&[file]);
}

#[test]
fn a_low_failure_rate_does_not_merge_away_the_tolerance_of_a_domain() {
    let (site, file) = on_three_shelves("");
    site.assert_prints("status pool", &["held on 6+3", "domain_tolerance", "To do    nothing"]);
    assert_eq!(site.metric("tuner_held_by_domains"), Some(1.0));
    assert_outlives_a_shelf(&site, file);
}

#[test]
fn a_pool_that_a_pin_merged_too_far_says_so_and_narrows_again_without_it() {
    let (site, file) = on_three_shelves("");
    site.settle("pin pool 24+3");
    assert_eq!(site.rungs(), "3 x 24+3");
    site.assert_prints("status pool", &["asks for 1", "the pin to 24+3 overrides it"]);
    site.settle("pin pool auto");
    assert_outlives_a_shelf(&site, file);
}

#[test]
fn a_pool_that_merged_with_no_domain_tolerance_narrows_again_once_it_is_set() {
    let (site, file) = on_three_shelves("domain_tolerance = 0");
    assert_eq!(site.rungs(), "3 x 24+3");
    site.set_config(&site.config().replace("\ndomain_tolerance = 0", ""));
    site.remount();
    site.ok("wait pool");
    assert_outlives_a_shelf(&site, file);
}

#[test]
fn init_says_when_domains_hold_the_pool_and_when_no_rung_survives_one() {
    for (size, holds, is_hopeless) in [(9, true, false), (3, false, false), (14, false, true)] {
        let text = Site::new().ok(&format!("init pool {} {}", disk_names(0..27), shelves(size)));
        assert_eq!(text.contains("domain_tolerance holds the pool on 6+3"), holds, "{text}");
        assert_eq!(text.contains("never, since"), holds, "{text}");
        assert_eq!(text.contains("Even the first rung"), is_hopeless, "{text}");
    }
}

#[test]
fn the_forecast_of_plan_obeys_domain_tolerance() {
    let site = Site::new();
    fs::write(site.path("rates.csv"), "0,10%\n100,0.5%\n400,0.5%").unwrap();
    let plan = "plan --trace rates.csv --disks 27 --data-per-disk 0";
    for (flags, rung, ruled_out, held_days) in [
        ("--domains 3", "6+3", json!(["12+3", "24+3"]), 300.0),
        ("--domains 5", "12+3", json!(["24+3"]), 300.0),
        ("--domains 9", "24+3", json!([]), 0.0),
        ("--domains 9 --domain-tolerance 2", "6+3", json!(["12+3", "24+3"]), 300.0),
        ("--domains 3 --domain-tolerance 0", "24+3", json!([]), 0.0),
        ("--domains 2", "24+3", json!([]), 0.0),
    ] {
        let report = site.json(&format!("{plan} {flags}"));
        assert!(report["days_on_rung"][rung].as_f64().unwrap() >= 300.0, "{flags}: {report}");
        assert_eq!(report["rungs_ruled_out_by_domains"], ruled_out, "{flags}");
        assert_eq!(report["days_held_by_domains"], held_days, "{flags}");
    }
    site.assert_prints(&format!("{plan} --domains 5"), &["holds the pool on 12+3", "300 by"]);
    site.assert_prints(&format!("{plan} --domains 2"), &["Even the first rung"]);
    site.refused(&format!("{plan} --domains 28"), 1, "lower --domains");
    site.refused(&format!("{plan} --domain-tolerance 2"), 2, "--domains");
}
