//! The tuner on a mount: what it decides, when it works, and what it tells.

use std::fs;
use std::time::{Duration, Instant};

use crate::rig::*;
use crate::site::*;

const LADDER: &str = "6+3,12+3,24+3";
const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn a_wavering_rate_moves_the_stripes_with_hysteresis_and_history_tells_why() {
    let site = Site::small(27, LADDER);
    let file = site.put(1, 24 * SHARD);
    let (narrow, middle, wide) = ("4 x 6+3", "2 x 12+3", "1 x 24+3");
    let steps =
        [(3.0, middle), (1.4, middle), (0.5, wide), (1.4, wide), (1.6, middle), (10.0, narrow)];
    for (rate, rungs) in steps {
        site.settle(&format!("afr pool {rate}%"));
        assert_eq!(site.rungs(), rungs, "at {rate}%");
    }
    site.assert_holds(&[file]);

    site.remount();
    let (merges, splits) = (site.events("merge"), site.events("split"));
    assert_eq!((merges.len(), splits.len()), (3, 3));
    assert_eq!(merges[2]["what"], "2 x 12+3 -> 24+3");
    assert!(merges[2]["reason"].as_str().unwrap().contains("0.5%"));
    let shards = |field: &str| number(&merges[2][field]) >> 16;
    assert_eq!(["read_bytes", "written_bytes", "reencode_read_bytes"].map(shards), [6, 3, 24]);
    assert_eq!(number(&splits[0]["read_bytes"]) >> 16, 15);
}

#[test]
fn the_smallest_step_over_a_threshold_is_followed_with_no_command() {
    let site = Site::configured(15, "", "min_age = '0s'");
    site.put(1, 12 * SHARD);
    site.settle("afr pool 3.95%");
    assert_eq!(site.rungs(), "2 x 6+3");
    // Lets the background see this rate first.
    std::thread::sleep(Duration::from_millis(1200));
    site.ok("afr pool 3.92%");
    eventually(|| site.rungs() == "1 x 12+3");
}

#[test]
fn one_disk_at_80_percent_narrows_only_the_stripes_on_it_and_gets_no_new_data() {
    let site = Site::small(30, LADDER);
    let old = site.put(1, 6 * 24 * SHARD);
    site.settle("afr pool 0.5%");
    let stripes = site.shards_of(old);
    let on = |stripes: &[Vec<std::path::PathBuf>], disk| {
        let holds = |stripe: &&Vec<std::path::PathBuf>| stripe.iter().any(|s| disk_of(s) == disk);
        Vec::from_iter(stripes.iter().filter(holds).map(Vec::len))
    };
    let risky = (0..30).min_by_key(|disk| on(&stripes, *disk).len()).unwrap();
    let affected = on(&stripes, risky).len();
    assert!((1..6).contains(&affected));

    site.settle(&format!("afr pool 80% --disk {}", disk(risky)));
    assert!(!on(&site.shards_of(old), risky).contains(&27));
    assert!(number(&site.status()["stripes"]["24+3"]) >= 6 - affected as u64);
    assert_eq!(site.status()["stripes_below_target"], 0);

    let new = site.put(2, 48 * SHARD);
    let count = |file| on(&site.shards_of(file), risky).len();
    let before = count(old);
    site.delete_disks([(risky + 1) % 30]);
    site.assert_heals(3);
    assert!(count(new) == 0 && count(old) <= before);
    site.assert_holds(&[old, new]);
}

#[test]
fn a_live_pool_follows_the_bathtub_by_itself_and_moves_the_bytes_that_plan_predicts() {
    let site = Site::small(27, LADDER);
    let file = site.put(1, 8 * 24 * SHARD);
    fs::copy(format!("{SOURCE}/config/bathtub.csv"), site.path("pool/bathtub.csv")).unwrap();
    let rates = "[rates]\nsource = 'trace'\ntrace = 'bathtub.csv'\nspeed = '80d/s'\n";
    site.set_config(&(site.config().replace("min_age = '1h'", "min_age = '0s'") + rates));
    site.remount();
    let [read, written] = site.kernel_io(|| {
        eventually(|| site.rungs() == "16 x 12+3");
        eventually(|| site.rungs() == "32 x 6+3");
    });

    let plan = site.json("plan --disks 27 --trace pool/bathtub.csv");
    let predicted =
        |field: &str| plan["io_per_data_byte"][field].as_f64().unwrap() * file.len as f64;
    let ours = site.status()["conversions"].clone();
    assert_near(number(&ours["read_bytes"]), predicted("read"), 0.01);
    assert_near(number(&ours["written_bytes"]), predicted("written"), 0.01);
    assert_near(read, predicted("read"), 0.1);
    assert_near(written, predicted("written"), 0.1);
    site.assert_holds(&[file]);
}

#[test]
fn young_data_is_left_alone_until_it_has_aged_or_someone_waits() {
    let site = Site::configured(6, "", "min_age = '4s'");
    site.ok("afr pool 0.1%");
    let started = Instant::now();
    site.put(1, 4 * SHARD);
    eventually(|| site.rungs() == "1 x 4+2");
    // Ages are kept in whole seconds.
    assert!(started.elapsed() >= Duration::from_secs(3));

    site.set_config(&site.config().replace("'4s'", "'1h'"));
    site.remount();
    site.put(2, 4 * SHARD);
    site.ok("wait pool");
    assert_eq!(site.rungs(), "2 x 4+2");
}

#[test]
fn the_rate_cap_slows_merges_and_lets_repairs_pass() {
    let site = Site::configured(7, "--ladder 2+2,4+2", "rate_cap = '512KiB'\nmin_age = '1h'");
    let file = site.put(1, 16 * SHARD);
    let started = Instant::now();
    site.settle("pin pool 4+2");
    // Four merges each read four shards and write two.
    assert!(started.elapsed() >= Duration::from_millis(2900));

    site.set_config(&site.config().replace("'512KiB'", "'1KiB'"));
    site.remount();
    let lost = disk_of(&site.shards_of(file)[0][0]);
    site.ok("pin pool 2+2");
    eventually(|| site.status()["tuner"]["work"]["activity"] == "narrowing");
    site.delete_disks([lost]);
    eventually(|| site.is_healthy(2) && site.disk_status(lost)["state"] == "missing");
    site.assert_holds(&[file]);
}

#[test]
fn a_paused_tuner_repairs_but_does_not_merge_until_it_is_resumed() {
    let site = Site::configured(7, "--ladder 2+2,4+2", "min_age = '0s'");
    site.ok("pause pool");
    site.ok("afr pool 0.1%");
    let file = site.put(1, 8 * SHARD);
    site.remount();
    site.delete_disks([disk_of(&site.shards_of(file)[0][0])]);
    site.assert_heals(2);
    assert_eq!(site.rungs(), "4 x 2+2");
    site.ok("resume pool");
    eventually(|| site.rungs() == "2 x 4+2");
}

#[test]
fn locate_names_the_shard_files_that_hold_a_file() {
    let site = Site::small(6, "4+2");
    let file = site.put(1, 5 * SHARD);
    let stripes = site.json("locate pool file1");
    assert_eq!([0, 1].map(|at| number(&stripes[at]["bytes"]) as usize), [4 * SHARD, SHARD]);
    assert_eq!([0, 1].map(|at| stripes[at]["filling"] == true), [false, true]);
    let first = fs::read(&site.shards_of(file)[0][0]).unwrap();
    assert!(first[..4092] == file.bytes()[..4092]);
    site.refused("locate pool absent", 1, "absent");
}

#[test]
fn rates_and_pins_outlive_a_kill_and_the_pool_directory() {
    let site = Site::small(6, "2+2,4+2");
    for line in ["afr pool 0.5%", "afr pool 7% --disk d2", "pin pool 2+2"] {
        site.ok(line);
    }
    site.kill();
    fs::remove_dir_all(site.path("pool")).unwrap();
    site.ok(&format!("recover pool {DISKS}"));
    site.ok("mount pool mnt");
    assert_eq!([1, 2].map(|disk| site.disk_status(disk)["afr"].as_f64().unwrap()), [0.005, 0.07]);
    assert_eq!(site.status()["tuner"]["pinned"], "2+2");
}

#[test]
fn a_bad_smart_reading_narrows_the_pool_and_losing_it_lowers_no_rate() {
    let site = Site::new();
    let reading = |number| site.path(&format!("smart/{}.json", disk(number)));
    let save = |name: &str, number| {
        let bytes = fs::read(format!("{SOURCE}/tests/fixtures/smart/{name}.json")).unwrap();
        fs::write(reading(number), bytes).unwrap();
    };
    fs::create_dir(site.path("smart")).unwrap();
    (0..15).for_each(|number| save("ata-healthy", number));
    let rates = "[rates]\nsource = 'estimate'\nsmart_dir = '../smart'\nsmart_interval = '1s'\nsmart_max_age = '100y'";
    site.make_pool(15, "", rates);
    site.put(1, 12 * SHARD);
    site.ok("wait pool");
    assert_eq!(site.rungs(), "1 x 12+3");

    save("ata-failing", 4);
    eventually(|| site.rungs() == "2 x 6+3");
    let raised = site.disk_status(4);
    assert!(raised["afr_source"].as_str().unwrap().starts_with("SMART"), "{raised}");
    fs::remove_file(reading(4)).unwrap();
    site.remount();
    assert_eq!(site.disk_status(4)["afr"], raised["afr"]);
}

#[test]
fn failures_still_count_after_their_disks_are_replaced() {
    let site = Site::configured(6, "", "[rates]\nsource = 'estimate'");
    let afr = || site.disk_status(5)["afr"].as_f64().unwrap();
    let at_first = afr();
    site.delete_disks([0, 1]);
    site.ok("wait pool");
    site.ok("disk replace pool d0 d0");
    site.ok("disk replace pool d1 d1");
    site.remount();
    assert!(afr() > 4.0 * at_first, "{at_first} became {}", afr());
}
