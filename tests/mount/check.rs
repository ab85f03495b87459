//! `ebbfs check`, on pools that are mounted, busy, unmounted and crashed.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::Value;

use crate::rig::*;
use crate::site::*;

#[test]
fn a_check_names_missing_and_stray_shards_and_changes_no_file() {
    let site = Site::small(6, "2+2");
    let file = site.put(1, 6 * SHARD);
    assert!(site.ok("check pool").contains("they agree"));
    let shard = &site.shards_of(file)[0][0];
    let stray = shard.with_file_name("0000000000000001-0000000000000002.data");
    let stray = stray.parent().unwrap().with_file_name("00").join(stray.file_name().unwrap());
    fs::create_dir_all(stray.parent().unwrap()).unwrap();
    site.ok("wait pool");
    fs::rename(shard, &stray).unwrap();

    let assert_finds_both = || {
        let output = site.run("check pool --json");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let found = report["disagreements"].as_array().unwrap();
        let kinds = Vec::from_iter(found.iter().map(|it| it["kind"].as_str().unwrap()));
        assert_eq!((output.status.code(), kinds), (Some(1), vec!["missing_file", "stray_file"]));
        let name = shard.file_name().unwrap().to_str().unwrap();
        assert!(text(&site.run("check pool").stdout).contains(name));
        site.refused("check pool", 1, "run `ebbfs scrub ");
    };
    assert_finds_both();
    site.ok("unmount pool");
    let files = || ["data", "parity", "log", "label", "owner"].map(|kind| site.stored(".", kind));
    let before = files();
    assert_finds_both();
    assert!(files() == before);

    fs::remove_file(stray).unwrap();
    site.ok("scrub pool");
    site.ok("check pool");
    site.delete_disks([5]);
    let unchecked = &site.json("check pool")["unchecked_disks"];
    assert_eq!(*unchecked, serde_json::json!([site.path("d5")]));
}

#[test]
fn a_pool_that_is_busy_or_has_crashed_raises_no_alarm() {
    let site = Site::configured(6, "--ladder 2+2,4+2", "min_age = '0s'");
    let is_done = AtomicBool::new(false);
    site.ok("afr pool 0.1%");
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for number in (0..).take_while(|_| !is_done.load(SeqCst)) {
                site.put(number % 8, (1 + number as usize % 5) * SHARD + 7);
                if number % 4 == 0 {
                    site.ok("snapshot create pool s");
                    site.put(0, 99);
                    site.ok("snapshot delete pool s");
                }
            }
        });
        let outputs = Vec::from_iter((0..60).map(|_| site.run("check pool")));
        is_done.store(true, SeqCst);
        outputs.iter().for_each(|it| assert!(it.status.success(), "{}", text(&it.stdout)));
    });
    site.put(9, 3 * SHARD);
    site.kill();
    site.ok("check pool");
    fs::remove_dir_all(site.path("pool/index")).unwrap();
    assert!(number(&site.json("check pool")["shards"]) >= 4);
}
