//! Mounting at boot and unmounting at shutdown, through the real mount(8) and umount(8).

mod package;
mod system;
mod trigger;

use std::fs;
use std::process::Command;

use rustix::process::getsid;

use crate::shell::succeed;
use crate::site::*;
pub use system::System;

/// Leaves the daemon something to make durable.
const WRITE: &str = "head -c 8M /dev/urandom > /tmp/sample; cp /tmp/sample /mnt/tank";

#[test]
fn the_drives_can_be_unmounted_as_soon_as_umount_returns() {
    let system = System::new();
    let by_command = "ebbfs mount /var/lib/ebbfs/tank /mnt/tank";
    for (mount, umount) in [
        ("mount /mnt/tank", "umount /mnt/tank"),
        // This is how systemd does it.
        ("mount /mnt/tank", "umount /mnt/tank -c"),
        ("mount -a", "umount -a -t fuse.ebbfs"),
        (by_command, "umount /mnt/tank"),
        (by_command, "umount mnt/tank/"),
    ] {
        // Each drive is bound elsewhere meanwhile, which keeps what is on it.
        system.inside(&format!(
            "for d in /srv/d*; do mkdir -p /kept$d; mount --bind $d /kept$d; done
            {mount}; {WRITE}; {umount}; umount /srv/d*
            for d in /srv/d*; do mount --bind /kept$d $d; umount /kept$d; done
            tail -n 1 /var/lib/ebbfs/tank/ebbfs.log | grep 'everything is durable'"
        ));
    }
    system.inside("mount /mnt/tank; cmp /tmp/sample /mnt/tank/sample");
}

#[test]
fn umount_still_refuses_a_busy_mount_and_handles_lazy_bound_and_dead_ones() {
    let system = System::new();
    system.inside(&format!("mount /mnt/tank; {WRITE}"));
    let busy = system.try_inside("cd /mnt/tank; umount /mnt/tank");
    assert_eq!(busy.status.code(), Some(32));
    assert!(text(&busy.stderr).contains("target is busy"), "{}", text(&busy.stderr));

    let spared = system.try_inside(
        "mkdir /bound; mount --bind /mnt/tank /bound; umount /mnt/tank
        cmp /tmp/sample /bound/sample; cd /bound; umount -l /bound; cmp /tmp/sample sample",
    );
    let said = text(&spared.stderr);
    assert!(spared.status.success() && !said.contains("warning"), "{said}");

    let status = system.inside("mount /mnt/tank; ebbfs status /mnt/tank --json");
    let pid = &serde_json::from_str::<serde_json::Value>(&status).unwrap()["pid"];
    system.inside(&format!("kill -9 {pid}; umount /mnt/tank"));
    assert!(!system.inside("cat /proc/mounts").contains("ebbfs"));
}

#[test]
fn another_user_waits_for_their_own_daemon_and_no_other() {
    // The two pool directories are on different filesystems, and have the same inode number.
    let [system, other] = [System::new(), System::new()];
    other.inside("mount /mnt/tank");
    system.inside(
        "mount /mnt/tank; chown nobody /mnt/tank; umount /mnt/tank
        chown -R nobody /var/lib/ebbfs/tank /srv/d* /mnt/tank; chmod 666 /dev/fuse
        setpriv --reuid=nobody --regid=nogroup --clear-groups sh -ec '
            ebbfs mount /var/lib/ebbfs/tank /mnt/tank
            head -c 8M /dev/urandom > /mnt/tank/sample
            umount /mnt/tank'
        umount /srv/d*",
    );
    // The pool has lost its disks on purpose.
    system.run_final_check(|| system.try_inside("! ebbfs check /var/lib/ebbfs/tank"));
}

#[test]
fn another_user_waits_for_the_daemon_of_an_encrypted_pool_whose_directory_is_gone() {
    System::new().inside(
        "mkdir /srv/own; chown nobody /srv/own; chmod 666 /dev/fuse; cd /srv/own
        setpriv --reuid=nobody --regid=nogroup --clear-groups sh -ec '
            mkdir mnt; echo horse > key; export EBBFS_KEY_FILE=key
            ebbfs init pool d0 d1 d2 d3 --encrypt; ebbfs mount pool mnt
            pid=$(ebbfs status pool --json | grep -w pid | tr -dc 0-9)
            head -c 8M /dev/urandom > mnt/sample; rm -r pool
            ebbfs unmount pool
            test $(ls /proc/$pid/task | wc -l) -le 1'",
    );
}

#[test]
fn mount_takes_its_usual_options_and_leaves_one_line_in_utab() {
    let system = System::new();
    let refused = system.try_inside("mount /mnt/tank -o colour=blue");
    assert!(text(&refused.stderr).contains("unknown mount option \"colour=blue\""));
    assert!(!system.try_inside("mount -f /mnt/tank -o colour=blue").status.success());
    assert!(!system.inside("mount -f /mnt/tank; cat /proc/mounts").contains("ebbfs"));
    for (arguments, warning) in [
        ("-s -o colour=blue,noexec", "\"colour=blue\" is left out"),
        ("-o strictatime,noexec", "reading never changes atime"),
        ("-vn -o nostrictatime,diratime,silent,iversion,nomand,_netdev,noexec", ""),
    ] {
        let output = system.try_inside(&format!(
            "mount /mnt/tank {arguments}; grep 'ebbfs .*noexec' /proc/mounts
            ebbfs unmount /mnt/tank"
        ));
        let said = text(&output.stderr);
        assert!(output.status.success() && said.contains(warning), "{said}");
    }
    let utab = fs::read_to_string(system.path("root/run/mount/utab")).unwrap();
    assert!(utab.lines().count() == 1 && utab.contains("_netdev"), "{utab}");
}

/// Entering a mount namespace leaves the chroot, and only then do the site's paths exist.
#[test]
fn the_helpers_enter_the_namespace_that_is_named() {
    let system = System::new();
    system.ok(&format!("init pool {DISKS}"));
    let (root, pid) = (system.root.display(), std::process::id());
    system.inside(&format!("mount.ebbfs '{root}/pool' '{root}/mnt' -N /proc/{pid}/ns/mnt"));
    assert!(system.is_mounted());
    let daemon = system.daemon();
    system.inside(&format!("umount.ebbfs '{root}/mnt' -N {pid}"));
    assert!(has_ended(daemon) && !system.is_mounted());
    let refused = system.try_inside("mount.ebbfs /var/lib/ebbfs/tank /mnt/tank -N /etc/fstab");
    assert!(text(&refused.stderr).contains("cannot enter the mount namespace /etc/fstab"));
}

#[test]
fn the_daemon_stays_in_the_automounters_process_group_until_it_has_mounted() {
    let site = Site::with_pool();
    let _trigger = trigger::mount(&site.path("mnt"));
    // `timeout` starts a process group of its own unless it is told not to.
    site.refused("mount pool mnt", 1, "deadlock");
    let mut mount = Command::new("timeout");
    mount.args(["--foreground", "100", EBBFS, "mount", "pool", "mnt"]).current_dir(&site.root);
    succeed(&mut mount);
    let daemon = site.daemon();
    let session = getsid(Some(daemon));
    site.ok("unmount pool");
    assert_eq!(session, Ok(daemon));
}
