//! One disk that fills up, turns read-only or hangs.

use std::fs;

use crate::rig::*;
use crate::site::*;

/// A pool of seven disks on 4+2, whose disk 0 is a mount.
struct Rig(Site);

impl Rig {
    fn new(settings: &str, commands: &[&str]) -> Rig {
        let rig = Rig(Site::new());
        fs::create_dir(rig.0.path("d0")).unwrap();
        commands.iter().for_each(|line| rig.system(line));
        rig.0.make_pool(7, "--ladder 4+2", settings);
        rig
    }

    fn on_ext4(settings: &str) -> Rig {
        Rig::new(settings, &["mkfs.ext4 -q image 64M", "mount -o loop image d0"])
    }

    #[track_caller]
    fn system(&self, line: &str) {
        let (program, arguments) = line.split_once(' ').unwrap();
        let output = self.0.command(program, arguments).output().unwrap();
        assert!(output.status.success(), "{line}: {}", text(&output.stderr));
    }

    /// Has every stripe use disk 0, by making the last disk look too risky.
    fn write_on_disk_0(&self) -> Known {
        self.0.ok("afr pool 90% --disk d6");
        let file = self.0.put(1, 17 * SHARD);
        assert!(self.0.shards_of(file)[0].iter().any(|shard| disk_of(shard) == 0));
        file
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.0.command("fsfreeze", "--unfreeze d0").output().ok();
        self.0.run("unmount pool");
        self.0.command("umount", "--lazy d0").output().ok();
    }
}

#[test]
fn a_disk_that_others_fill_up_costs_no_write_and_no_tolerance() {
    let rig = Rig::new("", &["mount -t tmpfs -o size=8M tmpfs d0"]);
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    let error = fs::write(site.path("d0/other"), vec![0; 8 << 20]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    let files = [old, site.put(2, 20 * SHARD), site.put(3, 999)];
    site.assert_heals(2);
    site.kill();
    site.delete_disks([1, 2]);
    site.ok("mount pool mnt");
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_turns_read_only_is_emptied_onto_the_others() {
    let rig = Rig::on_ext4("");
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    // As ext4 does after an error: unlike `ro`, it works while files are open.
    rig.system("mount -o remount,abort d0");
    let files = [old, site.put(2, 20 * SHARD)];
    site.assert_heals(2);
    assert_ne!(site.disk_status(0)["state"], "online");
    site.remount();
    site.delete_disks([1, 2]);
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_is_read_only_at_mount_is_marked_failed_and_can_be_replaced() {
    let rig = Rig::new("", &["mount -t tmpfs -o size=8M tmpfs d0"]);
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    site.ok("unmount pool");
    rig.system("mount -o remount,ro d0");
    site.ok("mount pool mnt");
    let files = [old, site.put(2, 20 * SHARD)];
    site.assert_heals(2);
    assert_eq!(site.disk_status(0)["state"], "failed");
    site.ok("disk replace pool d0 d7");
    assert!(site.disk_status(0).is_null());
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_hangs_is_left_behind_after_the_timeout_and_taken_back_when_it_answers() {
    let rig = Rig::on_ext4("disk_timeout = '5s'");
    let (site, old) = (&rig.0, rig.write_on_disk_0());
    rig.system("fsfreeze --freeze d0");
    let files = [old, site.put(2, 20 * SHARD)];
    site.assert_holds(&files);
    eventually(|| site.is_healthy(2));
    assert_eq!(site.disk_status(0)["state"], "unresponsive");

    rig.system("fsfreeze --unfreeze d0");
    eventually(|| site.disk_status(0)["state"] == "online");
    site.assert_heals(2);
    site.assert_scrub_finds(0);
    site.assert_holds(&files);
}

#[test]
fn a_read_that_hangs_is_served_from_parity_after_the_timeout() {
    let site = Site::configured(7, "--ladder 4+2", "disk_timeout = '5s'");
    let file = site.put(1, 8 * SHARD);
    let shard = site.shards_of(file).remove(0).remove(0);
    site.ok("unmount pool");
    // Opening a pipe blocks until it has a writer.
    fs::remove_file(&shard).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &shard, rustix::fs::Mode::RUSR).unwrap();
    site.ok("mount pool mnt");
    site.assert_holds(&[file]);
    assert_eq!(site.disk_status(disk_of(&shard))["state"], "unresponsive");
    site.assert_heals(2);
}
