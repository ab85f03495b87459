//! What a pool asks of its buckets, as the proxy counts it.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use super::proxy::{Exchange, traffic};
use super::*;
use crate::rig::*;

/// The file data in a segment of six shards of 256 KiB.
const SEGMENT: usize = 6 * 4 * SHARD;

/// Repeats `work` until it makes exactly `commits` requests of the journal's copies, and no others.
/// The probe that is due once a minute, or the last of a mount's housekeeping, may spoil a round.
fn assert_only_commits(cloud: &Cloud, commits: usize, mut work: impl FnMut()) {
    let mut log = Vec::new();
    for _ in 0..5 {
        cloud.proxy().take_log();
        work();
        log = cloud.proxy().take_log();
        if log.len() == commits
            && log.iter().all(|it| it.method == "PUT" && it.path.contains("/log/"))
        {
            return;
        }
    }
    panic!("{log:?}");
}

#[test]
fn a_copy_and_its_merge_on_27_buckets_move_what_the_codes_promise_and_no_data_object_changes() {
    let cloud = Cloud::mounted(27, 1, "--ladder 6+3,24+3 --shard-size 256K");
    cloud.proxy().take_log();
    let file = cloud.put(1, 32 * SEGMENT);
    cloud.ok("wait pool");
    let [uploaded, _] = traffic(&cloud.proxy().take_log());
    assert!((1.5..=1.7).contains(&(uploaded as f64 / file.len as f64)), "{uploaded}");
    assert_eq!(cloud.rungs(), "32 x 6+3");
    let data = cloud.objects(".data");

    cloud.settle("pin pool 24+3");
    let log = cloud.proxy().take_log();
    assert_eq!(cloud.rungs(), "8 x 24+3");
    let [uploaded, downloaded] = traffic(&log);
    assert_near(downloaded, 0.5 * file.len as f64, 0.1);
    assert_near(uploaded, 0.125 * file.len as f64, 0.1);
    assert!(log.iter().all(|it| !it.path.ends_with(".data") || it.method == "HEAD"));
    assert!(data.len() == 32 * 6 && cloud.objects(".data") == data);
    assert_eq!(cloud.objects(".parity").len(), 8 * 3);

    cloud.remount();
    cloud.assert_holds(&[file]);
}

#[test]
fn a_small_fsync_is_one_request_to_each_copy_of_the_journal_and_an_idle_pool_is_quiet() {
    let cloud = Cloud::mounted(9, 1, "--ladder 6+3");
    // The second mount finds a checkpoint, and so has no housekeeping to do.
    cloud.remount();
    let mut file = File::create(cloud.path("mnt/log")).unwrap();
    let mut append = || file.write_all(&[7; 100]).and_then(|()| file.sync_all()).unwrap();
    append();
    assert_only_commits(&cloud, 10 * 4, || (0..10).for_each(|_| append()));
    assert_only_commits(&cloud, 0, || {
        for _ in 0..5 {
            std::thread::sleep(Duration::from_secs(1));
            cloud.status();
        }
    });
}

#[test]
fn the_status_and_the_metrics_count_what_the_proxy_saw_of_each_bucket() {
    let cloud = Cloud::new(3, 1);
    cloud.ok(&format!("init pool {} --shard-size 64K", cloud.addresses()));
    cloud.proxy().take_log();
    cloud.mount_with("disk_timeout = '90s'");
    cloud.assert_holds(&[cloud.put(1, 9 * SHARD)]);
    eventually(|| {
        let (status, log) = (cloud.status(), cloud.proxy().rules.lock().log.clone());
        cloud.buckets.iter().zip(status["disks"].as_array().unwrap()).all(|(bucket, disk)| {
            let is_own = |it: &&Exchange| it.path.starts_with(&format!("/{bucket}/"));
            let own = Vec::from_iter(log.iter().filter(is_own).cloned());
            let [uploaded, downloaded] = traffic(&own);
            let counted = ["requests", "uploaded_bytes", "downloaded_bytes"];
            counted.map(|field| number(&disk["bucket"][field]))
                == [own.len() as u64, uploaded, downloaded]
        })
    });
    assert!(cloud.ok("status pool").contains("\nBuckets  "));
    let metrics = cloud.ok("status pool --prometheus");
    for name in ["requests", "retries", "uploaded_bytes", "downloaded_bytes"] {
        assert_eq!(metrics.matches(&format!("\nebbfs_bucket_{name}_total{{")).count(), 3);
    }
}

#[test]
fn a_bucket_holds_no_more_than_its_size() {
    let cloud = Cloud::new(3, 1);
    let addresses = Vec::from_iter((0..3).map(|number| cloud.address(number) + "&size=16M"));
    cloud.ok(&format!("init pool {} --ladder 2+1", addresses.join(" ")));
    cloud.mount_with("disk_timeout = '90s'");
    let error = std::fs::write(cloud.path("mnt/large"), vec![1; 33 << 20]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    cloud.ok("wait pool");
    let shards = cloud.objects("/shards/").len() as u64;
    let stored_bytes = shards * number(&cloud.status()["shard_size_bytes"]);
    assert!((24 << 20..=48 << 20).contains(&stored_bytes), "{stored_bytes}");
    std::fs::remove_file(cloud.path("mnt/large")).unwrap();
    cloud.assert_holds(&[cloud.put(1, 4 << 20)]);
}
