//! What a pool asks of its buckets, as the proxy counts it.

use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use super::proxy::{Exchange, traffic};
use super::*;
use crate::rig::*;

/// The file data in a segment of six shards of 256 KiB.
const SEGMENT: usize = 6 * 4 * SHARD;

/// Leaves out the look that each bucket gets once a minute, and checks that there were no more.
fn without_probes(mut log: Vec<Exchange>, since: Instant) -> Vec<Exchange> {
    let is_probe = |it: &mut Exchange| it.method == "GET" && it.path.ends_with("/ebbfs.owner");
    let probes = Vec::from_iter(log.extract_if(.., is_probe));
    for probe in &probes {
        let count = probes.iter().filter(|it| it.path == probe.path).count() as u64;
        assert!(count <= 1 + since.elapsed().as_secs() / 60, "{probes:?}");
    }
    log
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
fn a_small_fsync_is_one_request_to_each_copy_of_the_journal_and_an_idle_pool_only_probes() {
    let cloud = Cloud::mounted(9, 1, "--ladder 6+3");
    // The second mount finds a checkpoint, and so has no housekeeping to do.
    cloud.remount();
    let mut file = File::create(cloud.path("mnt/log")).unwrap();
    let mut append = || file.write_all(&[7; 100]).and_then(|()| file.sync_all()).unwrap();
    append();
    let (_, began) = (cloud.proxy().take_log(), Instant::now());
    (0..20).for_each(|_| append());
    let log = without_probes(cloud.proxy().take_log(), began);
    assert!(log.iter().all(|it| it.method == "PUT" && it.path.contains("/log/")), "{log:?}");
    assert_eq!(log.len(), 20 * 4);

    let began = Instant::now();
    for _ in 0..6 {
        std::thread::sleep(Duration::from_secs(1));
        cloud.status();
    }
    let log = without_probes(cloud.proxy().take_log(), began);
    assert!(log.is_empty(), "{log:?}");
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
