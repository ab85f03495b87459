//! Buckets that fail, go dark or are emptied, and mounts that crash or are overtaken.

use std::fs::{self, File};
use std::io::Write;

use super::proxy::{Fault, PASSING};
use super::*;
use crate::rig::*;

fn write_and_sync(cloud: &Cloud, name: &str) -> std::io::Result<()> {
    let mut file = File::create(cloud.path(name))?;
    file.write_all(b"small").and_then(|()| file.sync_all())
}

/// Files that end in a whole shard, in a shard's pieces and in the journal.
fn put_files(cloud: &Cloud, first: u64) -> Vec<Known> {
    let lens = [3_000_000, 400_000, 70_000, 100];
    (first..).zip(lens).map(|(number, len)| cloud.put(number, len)).collect()
}

#[test]
fn three_buckets_emptied_and_the_daemon_killed_recover_on_another_path_has_every_fsynced_file() {
    let cloud = Cloud::mounted(12, 1, "--ladder 6+3 --shard-size 256K");
    let files = put_files(&cloud, 1);
    let emptied = cloud.journal_disks()[..3].to_vec();
    cloud.kill();
    cloud.sh("umount mnt; rm -r pool");
    emptied.iter().for_each(|number| gateway().empty(&cloud.buckets[*number]));

    cloud.ok(&format!("recover elsewhere {}", cloud.addresses()));
    // The site unmounts whatever `pool` leads to.
    cloud.sh("ln -s elsewhere pool");
    assert!(cloud.config().contains("\ndisk_timeout = \"90s\"\n"));
    cloud.ok("mount pool mnt");
    cloud.assert_holds(&files);
    for address in emptied.iter().map(|number| cloud.address(*number)) {
        cloud.ok(&format!("disk replace pool {address} {address}"));
    }
    cloud.assert_heals(3);
    cloud.assert_scrub_finds(0);
    cloud.assert_holds(&files);
}

#[test]
fn a_bucket_that_is_emptied_under_a_mount_can_take_its_own_place_at_once() {
    let cloud = Cloud::mounted(4, 1, "--ladder 2+2 --shard-size 64K");
    let file = cloud.put(1, 8 * SHARD);
    cloud.ok("wait pool");
    gateway().empty(&cloud.buckets[1]);
    cloud.ok(&format!("disk replace pool 1 {}", cloud.address(1)));
    cloud.remount();
    cloud.assert_heals(2);
    cloud.assert_scrub_finds(0);
    cloud.assert_holds(&[file]);
}

fn write_while_an_endpoint_goes_dark(darkness: Fault) {
    let cloud = Cloud::new(9, 3);
    let said = cloud.ok(&format!("init pool {} --ladder 2+2 --shard-size 256K", cloud.addresses()));
    assert!(said.contains("The pool survives the loss of any one"), "{said}");
    cloud.mount_with("disk_timeout = '20s'");
    let mut files = put_files(&cloud, 1);
    // It goes dark in the middle of the next file.
    let mut requests_left = 10_u32;
    cloud.proxy().set_mischief(move |_, _| {
        requests_left = requests_left.saturating_sub(1);
        (requests_left == 0).then_some(darkness)
    });
    files.extend(put_files(&cloud, 11));
    cloud.assert_holds(&files);
    let status = cloud.status();
    assert!(status["disks"].as_array().unwrap().iter().any(|it| it["state"] == "missing"));

    cloud.proxy().rules.lock().mischief = None;
    eventually(|| {
        cloud.ok("wait pool");
        cloud.is_healthy(2) && cloud.ok("status pool").contains("Disks    9 online\n")
    });
    cloud.remount();
    cloud.assert_holds(&files);
}

#[test]
fn one_of_three_endpoints_goes_dark_during_writes_and_no_program_sees_an_error() {
    // Both spend most of their time waiting.
    std::thread::scope(|scope| {
        for darkness in [Fault::Reset, Fault::Silence] {
            scope.spawn(move || write_while_an_endpoint_goes_dark(darkness));
        }
    });
}

#[test]
fn one_request_in_twenty_fails_and_nothing_is_lost() {
    let (cloud, mut rng) = (Cloud::new(7, 1), fastrand::Rng::with_seed(1));
    cloud.proxy().set_mischief(move |_, _| rng.choice(PASSING).filter(|_| rng.u8(..20) == 0));
    cloud.ok(&format!("init pool {} --ladder 2+2,4+2 --shard-size 256K", cloud.addresses()));
    cloud.mount_with("disk_timeout = '90s'");
    let mut files = put_files(&cloud, 1);
    cloud.settle("pin pool 4+2");
    files.extend(put_files(&cloud, 11));
    let disks = cloud.status()["disks"].as_array().unwrap().clone();
    assert!(disks.iter().all(|disk| disk["state"] == "online" && disk["errors"] == 0), "{disks:?}");
    assert!(disks.iter().any(|disk| disk["bucket"]["retries"] != 0));
    cloud.kill();
    cloud.sh("umount mnt; rm -r pool/index");
    cloud.ok("mount pool mnt");
    cloud.assert_holds(&files);
    cloud.assert_heals(2);
    cloud.assert_scrub_finds(0);
}

#[test]
fn a_journal_of_more_than_a_thousand_objects_is_replayed_whole_and_then_deleted() {
    let cloud = Cloud::mounted(3, 1, "--ladder 2+1");
    let mut file = File::create(cloud.path("mnt/log")).unwrap();
    let bytes = random_bytes(1, 1100);
    bytes.iter().for_each(|byte| file.write_all(&[*byte]).and_then(|()| file.sync_all()).unwrap());
    drop(file);
    assert!(cloud.objects("/log/").len() > 2 * 1000);
    cloud.kill();
    cloud.sh("umount mnt; rm -r pool/index");
    cloud.ok("mount pool mnt");
    assert!(fs::read(cloud.path("mnt/log")).unwrap() == bytes);
    cloud.ok("unmount pool");
    assert!(cloud.objects("/log/").len() < 30);
}

#[test]
fn a_second_mount_fences_the_first_even_after_it_has_deleted_the_old_journal() {
    let (first, second) = (Cloud::mounted(4, 1, "--ladder 2+2 --shard-size 256K"), Site::new());
    let mut files = put_files(&first, 1);
    second.ok(&format!("recover pool {}", first.addresses()));
    second.ok("mount pool mnt");
    second.assert_holds(&files);
    files.push(second.put(11, 100_000));
    second.ok("wait pool");
    second.remount();

    write_and_sync(&first, "mnt/late").unwrap_err();
    assert!(first.status()["read_only"].as_str().unwrap().contains("taken it over"));
    first.run("unmount pool");
    second.remount();
    assert!(!second.path("mnt/late").exists());
    second.assert_holds(&files);
    second.assert_scrub_finds(0);
}

#[test]
fn an_outage_is_never_taken_for_an_empty_disk() {
    let cloud = Cloud::new(4, 1);
    cloud.ok(&format!("init pool {} --ladder 2+2 --shard-size 64K", cloud.addresses()));
    cloud.mount_with("");
    let file = cloud.put(1, 8 * SHARD);
    cloud.ok("unmount pool");
    let (objects, dark) = (gateway().objects(&cloud.buckets[0]), format!("/{}/", cloud.buckets[0]));
    // A web server in front of a store that is down may well answer like this.
    cloud
        .proxy()
        .set_mischief(move |_, path| path.starts_with(&dark).then_some(Fault::Error(404, "")));
    cloud.ok("mount pool mnt");
    assert!(cloud.status()["disks"][0]["repair_delay_seconds"].is_u64());
    cloud.refused(&format!("disk replace pool 0 {}", cloud.address(0)), 1, "HTTP 404");
    cloud.refused(&format!("init other {} a b", cloud.address(0)), 1, "HTTP 404");
    cloud.assert_holds(&[file]);
    assert_eq!(gateway().objects(&cloud.buckets[0]), objects);
}
