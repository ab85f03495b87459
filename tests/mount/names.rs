//! What docs/semantics.md promises about names, attributes and privacy.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{
    AtFlags, CWD, Dir, Mode, OFlags, RenameFlags, XattrFlags, getxattr, linkat, listxattr,
    removexattr, renameat_with, setxattr,
};
use rustix::io::Errno;

use crate::shell::STRANGER;
use crate::site::{EBBFS, Site, eventually, random_bytes, sample, text};

fn inodes_in_use(site: &Site) -> u64 {
    let stats = rustix::fs::statvfs(site.path("mnt")).unwrap();
    stats.f_files - stats.f_ffree
}

#[test]
fn links_special_files_and_inode_numbers_outlast_the_pool_directory() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir -p a/b; echo data > a/file; ln a/file hard; ln -s a/file soft
             mkfifo fifo; mknod char c 1 3; mknod block b 259 70000; chown -h 70000:80000 soft
             chmod 3751 a; touch gone");
    let gone = site.sh("stat -c %i mnt/gone; rm mnt/gone");
    let describe = "find mnt | sort | xargs stat -c '%N %i %f %h %u %g %t %T %s %x %y %z'";
    let before = site.sh(describe);
    assert!(before.contains(" 103 11170 ") && before.contains(" 70000 80000 "), "{before}");
    site.ok("unmount pool");
    fs::remove_dir_all(site.path("pool")).unwrap();
    site.ok(&format!("recover pool {}", crate::site::DISKS));
    site.ok("mount pool mnt");
    assert_eq!(site.sh(describe), before);
    assert_eq!(site.sh("cd mnt; echo more >> soft; rm a/file; cat hard"), "data\nmore\n");
    assert_ne!(site.sh("touch mnt/new; stat -c %i mnt/new"), gone);
}

#[test]
fn names_are_any_255_bytes_and_link_targets_any_4095() {
    let site = Site::mounted();
    let path = |name: &[u8]| site.path("mnt").join(OsStr::from_bytes(name));
    let names =
        BTreeSet::from([b"\xff\xfe\n\x01".to_vec(), vec![0xff; 255], "É".into(), "é".into()]);
    let target = OsStr::from_bytes(&[0xfe; 4095]);
    names.iter().for_each(|name| symlink(target, path(name)).unwrap());
    let too_long = File::create(path(&[b'a'; 256])).unwrap_err();
    assert_eq!(too_long.raw_os_error(), Some(libc::ENAMETOOLONG));
    site.remount();
    let listed = fs::read_dir(site.path("mnt")).unwrap();
    let listed = listed.map(|entry| entry.unwrap().file_name().as_bytes().to_vec());
    assert_eq!(BTreeSet::from_iter(listed), names);
    assert!(names.iter().all(|name| fs::read_link(path(name)).unwrap() == target));
}

#[test]
fn times_keep_their_nanoseconds_before_1970_and_after_2038_and_reading_changes_none() {
    let site = Site::mounted();
    let spans = [Duration::new(0, 1), Duration::new(1, 0), Duration::new(1 << 33, 123_456_789)];
    for (number, span) in spans.into_iter().enumerate() {
        let mut file = site.open(&number.to_string(), OFlags::empty());
        file.write_all(b"x").unwrap();
        let times =
            FileTimes::new().set_accessed(UNIX_EPOCH - span).set_modified(UNIX_EPOCH + span);
        file.set_times(times).unwrap();
    }
    for _ in 0..2 {
        for (number, span) in spans.into_iter().enumerate() {
            assert_eq!(site.contents(&number.to_string()), b"x");
            let found = fs::metadata(site.path(&format!("mnt/{number}"))).unwrap();
            assert_eq!(found.accessed().unwrap(), UNIX_EPOCH - span);
            assert_eq!(found.modified().unwrap(), UNIX_EPOCH + span);
        }
        site.remount();
    }
}

#[test]
fn a_birth_time_is_that_of_the_creation_and_outlasts_changes_a_snapshot_and_a_remount() {
    let site = Site::mounted();
    let made = File::create(site.path("mnt/file")).unwrap().metadata().unwrap().modified().unwrap();
    site.sh("echo more >> mnt/file; touch -d 2001-01-01 mnt/file; mv mnt/file mnt/moved");
    site.ok("snapshot create pool s");
    site.remount();
    for name in ["mnt/moved", "mnt/.snapshots/s/moved"] {
        assert_eq!(site.path(name).metadata().unwrap().created().unwrap(), made);
    }
}

#[test]
fn extended_attributes_are_kept_within_their_limits_and_other_system_ones_are_refused() {
    let site = Site::mounted();
    site.write_sample();
    let (path, large) = (site.path("mnt/sample"), random_bytes(2, 64 << 10));
    let set = |name: &str, value: &[u8], flags| setxattr(&path, name, value, flags);
    assert_eq!(set("user.a", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    set("user.a", b"", XattrFlags::CREATE).unwrap();
    assert_eq!(set("user.a", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    set("user.a", &large, XattrFlags::REPLACE).unwrap();
    let name = |number: usize| format!("trusted.{number:0247}");
    (1..256).for_each(|number| set(&name(number), b"v", XattrFlags::empty()).unwrap());
    assert_eq!(set("user.b", b"", XattrFlags::empty()), Err(Errno::NOSPC));
    removexattr(&path, name(1)).unwrap();
    assert_eq!(removexattr(&path, name(1)), Err(Errno::NODATA));
    assert_eq!(set("system.nfs4_acl", b"list", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    site.remount();
    let mut bytes = vec![0; large.len()];
    assert_eq!(getxattr(&path, "user.a", &mut bytes[..9]), Err(Errno::RANGE));
    assert_eq!(getxattr(&path, "user.a", &mut bytes[..]), Ok(large.len()));
    assert!(bytes == large);
    assert_eq!(listxattr(&path, &mut bytes[..]), Ok(254 * 256 + "user.a\0".len()));
}

#[test]
fn changing_a_file_takes_away_its_set_id_bits_and_capabilities() {
    let site = Site::open_to_all();
    let capability = "security.capability -v 0x0100000200200000000000000000000000000000";
    for change in ["echo >> file", ": > file", "truncate -s 1 file", "fallocate -l 9 file"] {
        site.sh(&format!(
            "cd mnt; echo data > file; chmod 6777 file; setfattr -n {capability} file"
        ));
        assert!(site.sh_as_stranger(&format!("cd mnt; {change}")).status.success(), "{change}");
        assert_eq!(site.sh("stat -c %a mnt/file; getfattr -m - mnt/file"), "777\n", "{change}");
    }
    assert_eq!(site.sh("cd mnt; chmod 6777 file; echo >> file; stat -c %a file"), "6777\n");
    assert_eq!(site.sh("cd mnt; chown 5 file; stat -c %a file"), "777\n");
}

#[test]
fn a_sticky_directory_guards_its_files_and_a_set_gid_one_hands_down_its_group() {
    let site = Site::open_to_all();
    site.sh("cd mnt; mkdir shared; chgrp 77 shared; chmod 3777 shared; touch shared/roots");
    assert!(!site.sh_as_stranger("rm -f mnt/shared/roots").status.success());
    let made =
        site.sh_as_stranger("cd mnt/shared; umask 27; mkdir d; : > f; stat -c '%a %u %g' d f");
    assert_eq!(text(&made.stdout), format!("2750 {STRANGER} 77\n640 {STRANGER} 77\n"));
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange_a_file_with_a_directory() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir -p a/x/inner b; echo file > b/y");
    let rename = |to, flags| renameat_with(CWD, site.path("mnt/a/x"), CWD, site.path(to), flags);
    assert_eq!(rename("mnt/b/y", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("mnt/b/z", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    rename("mnt/b/y", RenameFlags::EXCHANGE).unwrap();
    rename("mnt/b/z", RenameFlags::NOREPLACE).unwrap();
    site.remount();
    assert_eq!(
        site.sh("cd mnt; ls a b/y; cat b/z; stat -c %h a b"),
        "a:\n\nb/y:\ninner\nfile\n2\n3\n"
    );
    let mut moved =
        Dir::new(File::open(site.path("mnt/b/y")).unwrap()).unwrap().map(Result::unwrap);
    let parent = moved.find(|entry| entry.file_name() == c"..").unwrap();
    assert_eq!(parent.ino(), fs::metadata(site.path("mnt/b")).unwrap().ino());
}

#[test]
fn an_unlinked_file_lives_until_it_is_closed_or_the_daemon_dies() {
    let site = Site::mounted();
    for crashes in [false, true] {
        site.write_sample();
        let file = site.open("sample", OFlags::DIRECT);
        fs::remove_file(site.path("mnt/sample")).unwrap();
        file.write_all_at(b"more", sample().len() as u64).unwrap();
        site.ok("wait pool");
        let mut bytes = vec![0; sample().len() + 4];
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert!(bytes == [sample(), b"more".into()].concat());
        assert_eq!((file.metadata().unwrap().nlink(), site.sh("ls -A mnt")), (0, String::new()));
        if crashes {
            site.crash_and_mount();
        }
        drop(file);
        eventually(|| inodes_in_use(&site) == 1 && site.status()["logical_bytes"] == 0);
    }
}

#[test]
fn a_file_made_with_o_tmpfile_vanishes_unless_it_is_linked() {
    let site = Site::mounted();
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let files = [(); 2].map(|()| {
        let mut file = File::from(rustix::fs::open(site.path("mnt"), flags, Mode::RUSR).unwrap());
        file.write_all(&sample()).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file
    });
    let unnamed = format!("/proc/self/fd/{}", files[0].as_raw_fd());
    linkat(CWD, unnamed, CWD, site.path("mnt/sample"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(files);
    eventually(|| inodes_in_use(&site) == 2);
    site.remount();
    site.assert_sample_intact();
    assert_eq!(site.sh("cd mnt; stat -c '%n %h %a' *"), "sample 1 400\n");
}

#[test]
fn a_listing_shows_each_name_once_and_ends_while_the_directory_changes() {
    let site = Site::mounted();
    site.sh("cd mnt; seq 3000 | xargs touch");
    let mut listing = Dir::new(File::open(site.path("mnt")).unwrap()).unwrap();
    let names = |listing: &mut Dir, visit: &dyn Fn(&str)| {
        let names = listing.take(9000).map(|entry| text(entry.unwrap().file_name().to_bytes()));
        Vec::from_iter(names.filter(|name| !name.starts_with('.')).inspect(|name| visit(name)))
    };
    let path = |name: &str| site.path("mnt").join(name);
    let seen =
        names(&mut listing, &|name| fs::rename(path(name), path(&format!("{name}+"))).unwrap());
    assert!(seen == Vec::from_iter((1..=3000).map(|number| number.to_string())));
    listing.rewind();
    assert_eq!(names(&mut listing, &|name| fs::remove_file(path(name)).unwrap()).len(), 3000);
    assert_eq!(site.sh("ls -A mnt"), "");
}

#[test]
fn a_listing_that_began_before_a_name_was_added_does_not_hide_it_from_later_ones() {
    let site = Site::mounted();
    site.sh("cd mnt; seq 3000 | xargs touch");
    let open = || Dir::new(File::open(site.path("mnt")).unwrap()).unwrap();
    let mut old = open();
    old.next().unwrap().unwrap();
    assert_eq!(open().count(), 3002);
    fs::write(site.path("mnt/new"), "").unwrap();
    let mut new = open();
    assert_eq!(new.by_ref().take(1500).count(), 1500);
    assert_eq!(old.count(), 3001);
    assert_eq!([new.count() + 1500, open().count(), open().count()], [3003; 3]);
}

#[test]
fn noxattr_hides_extended_attributes_and_keeps_them() {
    let site = Site::mounted();
    site.sh("touch mnt/file; setfattr -n user.a -v b mnt/file");
    let get = || getxattr(site.path("mnt/file"), "user.a", &mut [0; 8]);
    site.ok("unmount pool");
    site.ok("mount pool mnt -o noxattr");
    assert_eq!(get(), Err(Errno::OPNOTSUPP));
    let set = setxattr(site.path("mnt/file"), "user.a", b"new", XattrFlags::empty());
    assert_eq!(set, Err(Errno::OPNOTSUPP));
    site.remount();
    assert_eq!(get(), Ok(1));
}

#[test]
fn listing_and_stat_need_none_of_the_disks() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir a; seq 100000 > a/file; ln -s a soft; setfattr -n user.a -v b a/file");
    let describe = "ls -lRi --full-time mnt; getfattr -d mnt/a/file";
    let before = site.sh(describe);
    site.remount();
    site.sh("rm -r d?");
    assert_eq!(site.sh(describe), before);
    assert!(fs::read(site.path("mnt/a/file")).is_err());
}

#[test]
fn another_user_reaches_a_private_file_by_no_way() {
    let site = Site::open_to_all();
    fs::copy(EBBFS, site.path("ebbfs")).unwrap();
    site.sh("cd mnt; echo open > public; umask 77; yes secret | head -c 500000 > private
             setfattr -n user.note -v secret private; setfattr -n trusted.note -v secret public");
    site.remount();
    let refused = |script: &str| {
        let output = site.sh_as_stranger(script);
        assert!(!output.status.success() && output.stdout.is_empty(), "{script}");
        assert!(text(&output.stderr).contains("Permission denied"), "{script}: {output:?}");
    };
    refused("cat mnt/public");
    site.ok("unmount pool");
    site.ok("mount pool mnt -o allow_other");
    assert_eq!(
        text(&site.sh_as_stranger("cat mnt/public; getfattr -m - mnt/public").stdout),
        "open\n"
    );
    refused("cat mnt/private");
    refused("getfattr -n user.note mnt/private");
    let holders = site.sh("grep -rl secret d? pool");
    assert!(["/shards/", "/log/", "pool/"].iter().all(|part| holders.contains(part)), "{holders}");
    holders.lines().for_each(|path| refused(&format!("cat {path}")));
    // An owner may open up the folders, and what is in them stays private.
    site.sh("chmod 755 d? pool");
    holders.lines().for_each(|path| refused(&format!("cat {path}")));
    for command in ["status pool", "locate pool mnt/private", "unmount pool"] {
        let output = site.sh_as_stranger(&format!("./ebbfs {command}"));
        assert_eq!((output.status.code(), text(&output.stdout)), (Some(1), String::new()));
    }
    assert_eq!(site.sh("find pool -type s -user root ! -perm /77 | wc -l").trim(), "1");
    assert!(site.is_mounted());
}
