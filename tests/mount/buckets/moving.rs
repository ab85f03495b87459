//! Pools of directories and buckets together.

use super::*;
use crate::rig::*;

fn label_version(site: &Site, number: usize) -> u8 {
    let label = std::fs::read(site.path(&disk(number)).join("ebbfs.label")).unwrap();
    label[8].max(label[8192 + 8])
}

#[test]
fn a_live_pool_moves_into_buckets_and_back_and_touches_nothing_outside_its_prefixes() {
    let cloud = Cloud::new(4, 1);
    let strangers = ["other", "pool", "pool2/ebbfs.label"];
    for bucket in &cloud.buckets {
        strangers.iter().for_each(|key| gateway().put(bucket, key, b"not ours"));
    }
    let before = cloud.objects("");
    cloud.make_pool(4, "--ladder 2+2", "min_age = '1h'\ndisk_timeout = '90s'");
    let mut files = vec![cloud.put(1, 9 * SHARD)];
    assert_eq!(label_version(&cloud, 3), 1);
    for number in 0..4 {
        cloud.ok(&format!("disk replace pool {} {}", disk(number), cloud.address(number)));
        files.push(cloud.put(10 + number as u64, 3 * SHARD));
        // Version 1 cannot see buckets, and refuses these labels.
        assert!(number == 3 || label_version(&cloud, 3) == 2);
    }
    assert!(cloud.stored(".", "data").is_empty());
    cloud.remount();
    cloud.assert_heals(2);
    cloud.assert_holds(&files);
    assert_eq!(cloud.status()["disks"][0]["domain"], format!("127.0.0.1:{}", cloud.proxy().port));

    // A bucket is also known by its name and its prefix alone.
    for (number, bucket) in cloud.buckets.iter().enumerate() {
        cloud.ok(&format!("disk replace pool s3://{bucket}/pool {}", disk(number)));
    }
    cloud.remount();
    cloud.assert_heals(2);
    cloud.assert_holds(&files);
    assert!(cloud.status()["disks"][0]["domain"].is_null() && !cloud.config().contains("s3://"));
    assert_eq!(cloud.objects(""), before);
    assert_eq!(gateway().get(&cloud.buckets[0], "pool"), b"not ours");
}

#[test]
fn a_mixed_pool_commits_without_its_buckets_and_can_add_and_remove_one() {
    let cloud = Cloud::new(3, 3);
    let buckets = format!("{} {}", cloud.address(0), cloud.address(1));
    let said = cloud.ok(&format!("init pool d0 d1 d2 {buckets} --ladder 3+2 --shard-size 256K"));
    assert!(said.contains("--encrypt"), "{said}");
    assert_eq!(label_version(&cloud, 0), 2);
    cloud.mount_with("disk_timeout = '90s'");
    let files = [cloud.put(1, 2_000_000), cloud.put(2, 100)];
    assert_eq!(cloud.journal_disks(), [0, 1, 2]);

    // A clean stop leaves the segment open, and the next mount completes its shards.
    cloud.remount();
    let last = cloud.put(3, 3 * 12 * SHARD - 2_000_100);
    assert_eq!((cloud.objects("/pieces/"), cloud.rungs()), (Vec::new(), "3 x 3+2".into()));

    cloud.ok(&format!("disk add pool {} --domain far", cloud.address(2)));
    assert_eq!(cloud.status()["disks"][5]["domain"], "far");
    cloud.refused(&format!("disk add pool {}&size=1G", cloud.address(2)), 1, "already a disk");
    cloud.ok(&format!("disk remove pool {}", cloud.address(0)));
    assert!(gateway().objects(&cloud.buckets[0]).is_empty());
    cloud.remount();
    cloud.assert_heals(2);
    cloud.assert_scrub_finds(0);
    cloud.assert_holds(&[files[0], files[1], last]);
}

#[test]
fn an_encrypted_pool_shows_its_buckets_nothing_and_recovers_with_its_new_passphrase() {
    let cloud = Cloud::new(3, 1);
    cloud.sh("echo first >old; echo second >new");
    let said = cloud.ok(&format!("init pool {} --encrypt --key-file old", cloud.addresses()));
    assert!(!said.contains("can read"), "{said}");
    cloud.ok("mount pool mnt --key-file old");
    cloud.sh("yes plaintext | head -c 1000000 >mnt/plaintext");
    cloud.ok("key change pool --key-file old --new-key-file new");
    cloud.ok("unmount pool");
    for bucket in &cloud.buckets {
        let mut keys = gateway().objects(bucket).into_keys();
        assert!(keys.all(|key| !text(&gateway().get(bucket, &key)).contains("plaintext")));
    }
    cloud.sh("rm -r pool");
    cloud.refused(&format!("recover pool {} --key-file old", cloud.addresses()), 1, "passphrase");
    cloud.ok(&format!("recover pool {} --key-file new", cloud.addresses()));
    cloud.ok("mount pool mnt --key-file new");
    cloud.sh("yes plaintext | head -c 1000000 | cmp - mnt/plaintext");
}
