//! The task pages, run as they stand. The only drives in the system's /dev are the test's own loop
//! devices.

use std::fs;

use serde_json::Value;

use super::Reader;
use crate::boot::System;
use crate::sharing::{on_a_server, samba};
use crate::site::eventually;

const REMOUNT: &str = "umount /mnt/tank; mount /mnt/tank";
const COMPARE: &str = "cmp /tmp/cat.jpg /mnt/tank/photos/cat.jpg";

/// A blank loop device, as /dev/disk/by-id/ata-NAME.
struct Drive<'a> {
    system: &'a System,
    name: String,
    device: String,
}

impl<'a> Drive<'a> {
    fn plug_in(system: &'a System, name: &str, mib: usize) -> Self {
        let device = system.sh(&format!("truncate -s {mib}M {name}; losetup --find --show {name}"));
        let drive = Drive { system, name: name.into(), device: device.trim().into() };
        system.sh(&format!("cp -a {} root/dev/disk/by-id/ata-{name}", drive.device));
        drive
    }

    /// Every read and write fails from now on.
    fn die(&self) {
        self.system.sh(&format!("truncate -s 0 {}; losetup -c {}", self.name, self.device));
    }
}

impl Drop for Drive<'_> {
    fn drop(&mut self) {
        // Another test may get the device next. One that is in use is detached when it is unmounted.
        fs::remove_file(self.system.path(&format!("root/dev/disk/by-id/ata-{}", self.name))).ok();
        self.system.command("losetup", &format!("-d {}", self.device)).output().ok();
    }
}

fn status(system: &System) -> Value {
    serde_json::from_str(&system.inside("ebbfs status /mnt/tank --json")).unwrap()
}

/// Takes away the pool that a system comes with.
fn remove_pool(system: &System) {
    system.inside(
        "ebbfs unmount /var/lib/ebbfs/tank || true; umount /srv/d*
        rm -r /var/lib/ebbfs /srv/d* /mnt/tank; : > /etc/fstab",
    );
}

#[test]
fn a_pool_lives_from_blank_drives_through_every_task() {
    on_a_server(|system| {
        remove_pool(system);
        let reader = Reader::new(system);
        let mut drives = Vec::from_iter(
            (0..6).map(|number| Drive::plug_in(system, &format!("DRIVE{number}"), 64 + 8 * number)),
        );
        make_and_share(system, &reader);
        use_and_maintain(system, &reader);

        let dead = drives.remove(3);
        dead.die();
        eventually(|| {
            system.inside("head -c 2M /dev/urandom > /mnt/tank/busy; sync /mnt/tank");
            fs::read_to_string(system.path("root/tmp/mail")).is_ok_and(|mail| mail.contains("d03"))
        });
        let mut dead = Some(dead);
        reader.follow("dead-drive.md", |step| {
            if step.starts_with("4.") {
                dead.take();
                drives.push(Drive::plug_in(system, "NEW", 128));
            }
            system.inside(COMPARE);
            true
        });
        assert!(dead.is_none());
        recover(system, &reader);
    });
}

fn make_and_share(system: &System, reader: &Reader) {
    samba::install(system);
    reader.follow("first-pool.md", |_| true);
    assert_eq!(system.inside("grep -c ' /srv/d0. ext4 ' /proc/mounts"), "6\n");
    let server = samba::start(system);
    system.inside("head -c 5M /dev/urandom > /tmp/cat.jpg");
    let put = "mkdir photos; put /tmp/cat.jpg photos/cat.jpg; put /tmp/first photos/cat.jpg:tag";
    samba::assert_says(system, "alice", put, "putting");
    samba::assert_says(system, "alice", "get photos/cat.jpg:tag -", "first\n");
    drop(server);

    // The next boot has only /etc/fstab to go by.
    eventually(|| system.try_inside("umount /mnt/tank").status.success());
    system.inside(&format!("umount /srv/d*; mount -a; {COMPARE}"));
}

fn use_and_maintain(system: &System, reader: &Reader) {
    reader.follow("snapshots.md", |_| true);
    system.inside(&format!("{REMOUNT}; {COMPARE}; cmp /tmp/cat.jpg /mnt/tank/photos-edited/*"));
    eventually(|| !system.inside("ls /mnt/tank/.snapshots").is_empty());

    system.inside("mkdir /srv/d06; mount -t tmpfs -o size=64M tmpfs /srv/d06");
    // A loop device has no SMART.
    reader.follow("operations.md", |step| step != "Limit a drive's retries");
    system.inside(&format!("umount /srv/d06; rmdir /srv/d06; {COMPARE}"));
    reader.follow("versions.md", |_| true);
}

fn recover(system: &System, reader: &Reader) {
    reader.follow("recovery.md", |step| {
        system.inside(COMPARE);
        match step {
            "After a crash or a power cut" => {
                system.inside(&format!("kill -9 {}", status(system)["pid"]));
                eventually(|| !system.try_inside("stat -f /mnt/tank").status.success());
            }
            "The pool directory is lost" => {
                system.inside("umount /mnt/tank; rm -r /var/lib/ebbfs");
            }
            "Too many disks are lost" => {
                system.inside("find /srv/d0[0-4]/shards -type f -delete");
            }
            _ => panic!("nothing prepares {step:?}"),
        }
        true
    });
    assert!(system.inside("cat /tmp/lost.txt").contains("photos/cat.jpg"));
    system.inside(
        "cd /mnt/tank; rm -r busy photos photos-edited
        for name in $(ls .snapshots); do ebbfs snapshot delete . $name; done; ebbfs wait .",
    );
    assert_eq!(status(system)["health"], "healthy");
}

/// A system with six empty disks and no pool.
fn with_empty_disks() -> System {
    let system = System::new();
    remove_pool(&system);
    system.inside(
        "mkdir /mnt/tank
        for n in 0 1 2 3 4 5; do mkdir /srv/d0$n; mount -t tmpfs -o size=64M tmpfs /srv/d0$n; done",
    );
    system
}

#[test]
fn a_pool_is_encrypted_and_compressed_and_its_passphrase_is_changed() {
    let system = with_empty_disks();
    let reader = Reader::new(&system);
    let compress = "Compress new data";
    reader.follow("encryption.md", |step| step != compress);
    reader.follow("encryption.md", |step| step == compress);
    system.inside(
        "umount /mnt/tank; test ! -e /etc/ebbfs/new.key
        mount -t ebbfs -o keyfile=/etc/ebbfs/tank.key /var/lib/ebbfs/tank /mnt/tank
        seq 100000 > /mnt/tank/numbers; ebbfs wait /mnt/tank",
    );
    assert!(system.inside("ebbfs status /mnt/tank").contains("compression"));
    assert!(!system.try_inside("grep -r numbers /srv").status.success());
}

#[test]
fn a_pool_that_was_mounted_apart_is_joined_with_the_files_of_both_sides() {
    let system = with_empty_disks();
    let reader = Reader::new(&system);
    reader.run(
        "ebbfs init first /srv/d* --ladder 2+3
        write() { ebbfs mount $1 /mnt/tank; echo $1 > /mnt/tank/$1; ebbfs unmount $1; }
        write first
        without() {
            for disk in $2; do mount -t tmpfs tmpfs $disk; done
            ebbfs recover $1 $(dirname /srv/d*/ebbfs.label); write $1; umount $2
        }
        without ours '/srv/d0[3-5]'; without theirs '/srv/d0[0-2]'",
    );
    // The first step needs a pool on buckets.
    reader.follow("fencing.md", |step| !step.contains("buckets"));
    let files = system.inside("cd /mnt/tank; cat first ours from-other-side/theirs");
    assert_eq!(files, "first\nours\ntheirs\n");
}

/// Makes a pool named `name` on new disks, and mounts it on /mnt/NAME.
fn add_pool(system: &System, name: &str) {
    system.inside(&format!(
        "disks=$(mktemp -d); ebbfs init /var/lib/ebbfs/{name} $disks/0 $disks/1 $disks/2 --shard-size 1M
        mkdir -p /mnt/{name}; ebbfs mount /var/lib/ebbfs/{name} /mnt/{name}"
    ));
}

#[test]
fn a_box_gets_quotas_is_backed_up_and_is_restored_after_it_was_lost() {
    on_a_server(|system| {
        let reader = Reader::new(system);
        add_pool(system, "backup");
        reader.follow("quotas.md", |_| true);
        system.inside(
            "head -c 2M /dev/urandom > /tmp/cat.jpg; cp /tmp/cat.jpg /mnt/tank/photos
            cp /tmp/cat.jpg /mnt/tank/downloads",
        );
        reader.follow("backups.md", |step| {
            if step.starts_with("Restore") {
                system.inside(&format!(
                    "{REMOUNT}; umount /mnt/tank; rm -r /var/lib/ebbfs/tank /srv/d*/*"
                ));
                add_pool(system, "tank");
            }
            true
        });
        system.inside(&format!(
            "{COMPARE}; test -z \"$(ls /mnt/tank/downloads)\"; ebbfs replicate /mnt/tank backup-box:/mnt/backup
            ebbfs check /mnt/backup; ebbfs unmount /mnt/backup"
        ));
    });
}
