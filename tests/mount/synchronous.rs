//! Calls other than writes that must be durable when they return.

use rustix::fs::{FallocateFlags, OFlags, copy_file_range, fallocate};

use crate::site::{Site, sample};

/// Each call leaves something for its check to find, and builds on those before it.
const NAME_CALLS: [(&str, &str); 7] = [
    (": > file", "test -f file"),
    ("mkdir folder", "test -d folder"),
    ("ln file hard", "test -f hard"),
    ("ln -s file soft", "test -L soft"),
    ("mv hard moved", "test -f moved"),
    ("rm moved", "test ! -e moved"),
    ("rmdir folder", "test ! -e folder"),
];
const OTHER_CALLS: [(&str, &str); 6] = [
    ("chmod 700 file", "test -x file"),
    ("setfattr -n user.a file", "getfattr -n user.a file"),
    ("setfattr -x user.a file", "test -z \"$(getfattr file)\""),
    ("truncate -s 5 file", "test -s file"),
    ("fallocate -l 9 file", "test $(stat -c %s file) = 9"),
    ("cp sample file", "cmp sample file"),
];

#[test]
fn sync_makes_every_change_survive_a_crash_and_dirsync_those_of_names() {
    for (option, calls) in
        [("sync", [&NAME_CALLS[..], &OTHER_CALLS].concat()), ("dirsync", NAME_CALLS.into())]
    {
        let site = Site::with_pool();
        let mount = format!("mount pool mnt -o {option}");
        site.ok(&mount);
        site.write_sample();
        for (call, check) in calls {
            site.sh(&format!("cd mnt; {call}"));
            site.kill();
            site.ok(&mount);
            site.sh(&format!("cd mnt; {check}"));
        }
    }
}

#[test]
fn a_copy_or_a_hole_in_a_file_that_is_open_with_o_sync_survives_a_crash() {
    let (site, mut expected) = (Site::mounted(), sample());
    site.write_sample();
    let (source, target) = (site.open("sample", OFlags::empty()), site.open("copy", OFlags::SYNC));
    assert_eq!(copy_file_range(source, None, target, None, expected.len()), Ok(expected.len()));
    site.crash_and_mount();
    assert!(site.contents("copy") == expected);
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(site.open("copy", OFlags::DSYNC), flags, 0, 9999).unwrap();
    site.crash_and_mount();
    expected[..9999].fill(0);
    assert!(site.contents("copy") == expected);
}
