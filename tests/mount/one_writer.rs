//! Only one program writes a pool's disks, whether or not locks reach between the two that try.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};

use crate::machine::{Machine, RECORD_ALERTS};
use crate::rig::*;
use crate::site::*;

/// Unmounts the pool directory `other` when its test ends.
struct OtherHost<'a>(&'a Site);

impl Drop for OtherHost<'_> {
    fn drop(&mut self) {
        self.0.run("unmount other");
    }
}

fn write_and_sync(site: &Site, name: &str, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(site.path(name))?;
    file.write_all(bytes)?;
    file.sync_all()
}

#[test]
fn a_mount_that_another_host_overtakes_refuses_writes_says_why_and_loses_no_fsync() {
    let site = Machine::new();
    let real = site.plain_path("real");
    fs::create_dir(&real).unwrap();
    // Two views of one directory share no locks, like two hosts.
    for view in ["a", "b"] {
        let options = "minfreespace=1M,cache.files=off,cache.attr=0,cache.entry=0";
        site.mount(view, &format!("mergerfs -o {options} {real} {view}"));
    }
    site.ok("init pool a/d0 a/d1 a/d2 a/d3 --shard-size 64K");
    site.set_config(&format!("{RECORD_ALERTS}\n{}", site.config()));
    site.ok("mount pool mnt");
    let files = [site.put(1, 9 * SHARD), Known { number: 2, len: 9 * SHARD }];

    let _other = OtherHost(&site);
    fs::create_dir(site.path("mnt2")).unwrap();
    site.ok("recover other b/d0 b/d1 b/d2 b/d3");
    site.ok("mount other mnt2");
    write_and_sync(&site, "mnt/late", &sample()).unwrap_err();
    let refusal = fs::write(site.path("mnt/later"), "x").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
    let status = site.status();
    assert!(status["cannot_commit"] == true && status["health"] == "degraded", "{status}");
    site.assert_prints("status pool", &["cannot be made durable (another mount", "unmount this"]);
    eventually(|| site.has_alerted("writes", "has taken it over"));

    write_and_sync(&site, "mnt2/file2", &files[1].bytes()).unwrap();
    site.run("unmount pool");
    site.ok("unmount other");
    site.ok("mount other mnt");
    site.assert_holds(&files);
    site.ok("scrub other");
}

#[test]
fn an_exclusive_lock_on_a_label_as_release_1_takes_it_and_a_mount_lock_each_other_out() {
    let site = Site::with_pool();
    let labels = (0..6).map(|number| File::open(site.path(&disk(number)).join("ebbfs.label")));
    let labels: Vec<File> = labels.map(Result::unwrap).collect();
    labels[3].try_lock().unwrap();
    site.refused("mount pool mnt", 1, "is in use");
    labels[3].unlock().unwrap();

    site.ok("mount pool mnt");
    for label in &labels {
        assert!(matches!(label.try_lock(), Err(TryLockError::WouldBlock)));
    }
    site.ok("unmount pool");
    labels.iter().for_each(|label| label.try_lock().unwrap());
}
