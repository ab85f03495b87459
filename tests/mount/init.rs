//! `init` on drives that are shared or that fail it.

use crate::site::*;

/// A site whose mounts and loop device go when it drops.
struct Bench {
    site: Site,
    mount_points: &'static str,
}

impl Bench {
    fn new(mount_points: &'static str) -> Bench {
        let site = Site::new();
        site.sh(&format!("mkdir {mount_points}"));
        Bench { site, mount_points }
    }

    /// Mounts three partitions of one drive on `a`, `b` and `c`.
    fn partitioned(mkfs: &str) -> Bench {
        let bench = Bench::new("a b c");
        // A detached loop device lasts until its last mount ends.
        bench.site.sh(&format!(
            "truncate -s 400M image; drive=$(losetup --find --show --partscan image)
             trap 'losetup --detach $drive' EXIT; n=0
             for point in a b c; do
                 addpart $drive $((n + 1)) $((2048 + n * 262144)) 262144; n=$((n + 1))
                 {mkfs} -q ${{drive}}p$n; mount ${{drive}}p$n $point
             done"
        ));
        bench
    }

    /// Every path with its mode. The size of a directory does not shrink again.
    fn names(&self) -> String {
        self.site.sh("find . -printf '%p %m\\n' | sort")
    }

    /// Returns standard error.
    fn warnings(&self, line: &str) -> String {
        let output = self.site.run(line);
        assert!(output.status.success(), "{line}: {}", text(&output.stderr));
        text(&output.stderr)
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.site.end();
        self.site.command("umount", &format!("--lazy {}", self.mount_points)).output().ok();
    }
}

#[test]
fn init_warns_of_partitions_of_one_drive() {
    // btrfs reports a device number of its own, which is not that of its partition.
    for mkfs in ["mkfs.ext4", "mkfs.btrfs"] {
        let warnings = Bench::partitioned(mkfs).warnings("init pool a/disk b/disk other");
        assert!(warnings.contains("2 disks share a device (loop"), "{mkfs}: {warnings}");
        assert_eq!(warnings.matches("share a device").count(), 1, "{mkfs}: {warnings}");
    }
}

#[test]
fn disk_add_and_replace_warn_of_a_partition_of_a_drive_that_stays_in_the_pool() {
    let bench = Bench::partitioned("mkfs.ext4");
    bench.site.ok("init pool a d1 d2 --shard-size 64K");
    assert!(!bench.warnings("disk replace pool a b").contains("share a device"));
    assert!(bench.warnings("disk add pool c").contains("2 disks share a device (loop"));
    assert!(bench.warnings("disk replace pool d1 a/new").contains("3 disks share a device (loop"));
}

#[test]
fn init_that_runs_out_of_room_at_any_step_leaves_nothing_behind() {
    let bench = Bench::new("small");
    let site = &bench.site;
    site.sh("mount -t tmpfs -o mode=755 tmpfs small; mkdir -m 751 old old/lost+found home");
    let before = bench.names();
    for line in [
        "init small old new/a new/b --shard-size 64K",
        "init small/pool old new/a new/b --shard-size 64K",
        "init home old new/a small --shard-size 64K",
        "init new/pool small/disk old new/a --shard-size 64K",
    ] {
        // Each round leaves one more inode or page, so that `init` gets one step further.
        for (limit, unit) in [("size=64M,nr_inodes", 1), ("nr_inodes=99,size", 4096)] {
            let mut failures = 0;
            for room in 1..8 {
                let filled = format!("{limit}={}", (room + 1) * unit);
                site.sh(&format!(
                    "mount -o remount,{filled} small; head -c 8K /dev/zero > small/fill"
                ));
                let status = site.run(line).status;
                site.sh("rm small/fill");
                if status.success() {
                    site.sh("rm -rf new small/* home/* old/ebbfs* old/log old/shards
                             chmod 755 small; chmod 751 old home");
                    break;
                }
                failures += 1;
                assert_eq!(status.code(), Some(1), "{line} with {filled}");
                assert_eq!(bench.names(), before, "{line} with {filled}");
            }
            assert!(failures > 0, "{line} with {limit}");
        }
    }
}

#[test]
fn init_on_a_read_only_disk_or_pool_directory_leaves_nothing_behind() {
    let bench = Bench::new("fixed");
    bench.site.sh("mount -t tmpfs -o ro,mode=755 tmpfs fixed; mkdir -m 751 old home");
    let before = bench.names();
    for line in ["init fixed old new/a new/b", "init home old new/a fixed"] {
        bench.site.refused(line, 1, "Read-only file system");
        assert_eq!(bench.names(), before, "{line}");
    }
}
