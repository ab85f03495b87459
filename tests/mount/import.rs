//! `ebbfs import --move`.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::boot::System;
use crate::machine::{MIB, Machine};
use crate::site::*;
use crate::tree::{ODD_FILES, Tree, on_drives};

/// Chooses the signal that announces the end of a lease. SIGIO would end the tests.
const F_SETSIG: i32 = 10;

/// Drives of these sizes and with so much data, in MiB, and a mounted pool with a disk on each.
fn nas(drives: &[(usize, usize)], options: &str) -> Machine {
    let machine = Machine::new();
    drives.iter().enumerate().for_each(|(at, (size, full))| machine.branch(at, *size, *full));
    let disks = on_drives(0..drives.len(), "ebbfs");
    machine.ok(&format!("init pool {disks} --shard-size 64K {options}"));
    machine.ok("mount pool mnt");
    machine
}

fn command(drives: usize) -> String {
    format!("import pool {} --move", on_drives(0..drives, "data"))
}

fn start(site: &Site, line: &str) -> Child {
    let mut command = Command::new(EBBFS);
    command.args(line.split(' ')).current_dir(&site.root).env_remove("EBBFS_KEY_FILE");
    command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
}

/// The paths that an import which must fail leaves, from the site's folder, with the reasons.
#[track_caller]
fn left_by(site: &Site, line: &str) -> Vec<String> {
    let output = site.run(&format!("{line} --json"));
    assert_eq!(output.status.code(), Some(1), "{}", text(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let describe = |left: &Value| {
        let path = left["path"].as_str().unwrap().rsplit("xxx/").next().unwrap();
        format!("{path}: {}", left["reason"].as_str().unwrap())
    };
    report["left"].as_array().unwrap().iter().map(describe).collect()
}

#[track_caller]
fn assert_all_moved(machine: &Machine, drives: usize, tree: &Tree) {
    assert_eq!(Vec::from_iter(machine.branches(drives).0.keys()), Vec::<&std::path::Path>::new());
    machine.remount();
    tree.assert_is_at(&machine.path("mnt"));
}

#[test]
fn every_kind_of_file_and_attribute_arrives_and_inherits_nothing() {
    let site = Site::mounted();
    site.sh(&format!("mkdir a b; cd a; {ODD_FILES}"));
    site.sh("mkdir -p b/odd/shared; echo b > b/odd/shared/b; ln a/odd/link1 b/link4");
    site.sh("mkdir mnt/in; setfacl -m d:u:7:rwx mnt/in; chgrp 9 mnt/in; chmod g+s mnt/in");
    let tree = Tree::of(&[site.path("a"), site.path("b")]);
    site.sh("touch -a -d @1000000000 a/odd/plain a/odd/empty");

    site.assert_prints("import mnt a b --move --dry-run", &["It fits", "in 16 files"]);
    assert_eq!(site.sh("ls -A mnt/in; ls -A b"), "link4\nodd\n");
    site.assert_prints("import mnt a b --move --to mnt/in/here", &["Moved", "in 16 files"]);
    site.remount();
    assert_eq!(site.sh("cd mnt/in/here/odd; stat -c %X plain empty"), "1000000000\n".repeat(2));
    tree.assert_is_at(&site.path("mnt/in/here"));
    assert_eq!(site.sh("find a b"), "a\nb\n");
}

#[test]
fn five_nearly_full_drives_of_mixed_sizes_are_freed_in_turns() {
    // Every stripe needs every drive, so emptying any one first would stall.
    let machine = nas(&[(12, 9), (12, 9), (16, 13), (16, 4), (24, 0)], "--ladder 4+1");
    let tree = machine.branches(5);
    machine.assert_prints(&format!("{} --dry-run", command(5)), &["in turns", "It fits"]);
    let output = machine.run(&command(5));
    let errors = text(&output.stderr);
    assert!(output.status.success() && errors.contains("\nmoved "), "{errors}");
    assert_all_moved(&machine, 5, &tree);
}

#[test]
fn too_much_data_is_refused_or_fills_the_pool_and_the_rest_follows_a_new_disk() {
    let machine = nas(&[(12, 9), (12, 9), (12, 9)], "--ladder 2+1");
    let tree = machine.branches(3);
    machine.refused(&format!("{} --dry-run", command(3)), 1, "the pool would lack about");
    machine.refused(&command(3), 1, "Nothing was moved");
    assert!(machine.branches(3) == tree && machine.sh("ls -A mnt").is_empty());

    machine.refused(&format!("{} --partial", command(3)), 1, "the pool is full");
    assert!(machine.status()["logical_bytes"].as_u64().unwrap() > 8 * MIB as u64);
    machine.branch(3, 24, 0);
    machine.settle("disk add pool drive3/ebbfs");
    machine.branch(4, 24, 0);
    machine.settle("disk add pool drive4/ebbfs");
    machine.ok(&command(3));
    assert_all_moved(&machine, 3, &tree);
}

#[test]
fn it_resumes_after_either_process_is_killed() {
    let machine = nas(&[(24, 14), (24, 14), (24, 4), (24, 0)], "--ladder 3+1");
    machine.sh(&format!("cd drive2/data; {ODD_FILES}"));
    machine
        .sh("cd drive0/data; mkdir links; for n in $(seq 300); do ln films/0/0-0 links/$n; done");
    let tree = machine.branches(4);
    let used_bytes = || {
        let stats = rustix::fs::statvfs(machine.path("mnt")).unwrap();
        (stats.f_blocks - stats.f_bfree) * stats.f_frsize
    };
    for round in 1..=6 {
        let mut import = start(&machine, &command(4));
        eventually(|| {
            used_bytes() > round * 4 * MIB as u64 || import.try_wait().unwrap().is_some()
        });
        if round % 2 == 0 {
            machine.kill();
            import.wait().unwrap();
            machine.ok("mount pool mnt");
        } else {
            import.kill().unwrap();
            import.wait().unwrap();
        }
    }
    machine.ok(&command(4));
    assert_all_moved(&machine, 4, &tree);
}

#[test]
fn hard_links_are_joined_again_from_any_state_that_a_crash_leaves() {
    let site = Site::mounted();
    site.sh(
        "mkdir a; cd a; for n in x y z; do echo $n > ${n}1; ln ${n}1 ${n}2; ln ${n}1 ${n}3; done",
    );
    let tree = Tree::of(&[site.path("a")]);
    // One name was given, all were, and one was removed as well.
    site.sh(
        "cp -a a/x2 a/y? a/z? mnt; rm a/z1; mkdir mnt/.ebbfs-import; mkfifo mnt/.ebbfs-import/0",
    );
    site.ok("import pool a --move");
    tree.assert_is_at(&site.path("mnt"));

    site.sh("echo out > outside; ln outside a/inside");
    let output = site.run("import pool a --move");
    assert!(output.status.success() && text(&output.stderr).contains("hard links outside"));
    assert_eq!(site.sh("cat outside mnt/inside; ls a"), "out\nout\n");
}

#[test]
fn a_name_that_is_taken_is_never_overwritten_and_only_true_duplicates_are_dropped() {
    let site = Site::mounted();
    site.sh("mkdir a b elsewhere a/folder b/file b/link
        echo one | tee a/same a/bytes a/owner a/size a/file a/old b/file/x b/link/x b/folder
        cp -a a/same a/owner b; chown 5 b/owner; echo longer > b/size
        echo two > b/bytes; touch -r a/bytes b/bytes
        echo two > mnt/old; touch -r a/old mnt/old; ln -s ../elsewhere mnt/link");
    let taken = ["a/old", "b/bytes", "b/file", "b/folder", "b/link", "b/owner", "b/size"];
    for _ in 0..2 {
        let expected = taken.map(|path| format!("{path}: a different file has its name"));
        assert_eq!(left_by(&site, "import pool a b --move"), expected);
        assert_eq!(site.sh("cd mnt; cat same bytes owner size file"), "one\n".repeat(5));
        assert_eq!(site.sh("cat mnt/old b/bytes a/old b/file/x"), "two\ntwo\none\none\n");
        assert_eq!(site.sh("ls elsewhere; ls a; ls b | wc -l"), "old\n6\n");
    }
    site.ok("import pool b --move --to second");
    assert_eq!(site.sh("cat mnt/second/size"), "longer\n");
}

#[test]
fn a_file_that_is_being_written_or_changes_meanwhile_stays() {
    let machine = Machine::new();
    machine.make_pool(4, "--ladder 3+1", "");
    machine.tmpfs("a", "size=1m");
    machine.sh("echo idle > a/idle; mkdir a/logs; echo fixed > a/fixed; chattr +i a/fixed");
    let mut writer = File::create(machine.path("a/logs/open")).unwrap();
    let left = left_by(&machine, "import pool a --move");
    assert!(left[0].starts_with("a/fixed: it was copied, but cannot be removed"), "{left:?}");
    assert_eq!(left[1..], ["a/logs/open: a program has it open for writing"]);
    assert_eq!(machine.sh("ls mnt/logs; cat mnt/idle; chattr -i a/fixed"), "idle\n");
    writer.write_all(b"late\n").unwrap();
    drop(writer);

    // A lease on the last file of the turn holds the import once it has copied the others.
    machine.sh("echo one > a/changing; echo last > a/zz");
    let last = File::open(machine.path("a/zz")).unwrap();
    // SAFETY: these commands take an integer, and the descriptor is open.
    let fcntl = |command, value: i32| unsafe { libc::fcntl(last.as_raw_fd(), command, value) };
    assert_eq!([fcntl(F_SETSIG, libc::SIGURG), fcntl(libc::F_SETLEASE, libc::F_WRLCK)], [0, 0]);
    let import = start(&machine, "import pool a --move");
    eventually(|| fcntl(libc::F_GETLEASE, 0) != libc::F_WRLCK);
    machine.sh("cp -a a/changing old; echo two > a/changing; touch -r old a/changing; : > a/new");
    machine.refused("import pool a --move", 1, "another import");
    fcntl(libc::F_SETLEASE, libc::F_UNLCK);
    let errors = text(&import.wait_with_output().unwrap().stderr);
    assert!(errors.contains("a/changing: it changed during the move"), "{errors}");
    assert!(errors.contains("a/new: it appeared"), "{errors}");
    assert_eq!(machine.sh("ls mnt"), "fixed\nidle\nlogs\nzz\n");

    machine.ok("import pool a --move");
    assert_eq!(machine.sh("ls a; cat mnt/logs/open mnt/changing"), "late\ntwo\n");
}

#[test]
fn the_pools_own_places_and_other_filesystems_stay_where_they_are() {
    let machine = Machine::new();
    machine.sh("echo secret > key; mkdir -p files bound; echo x > files/x; echo y > content");
    machine.make_pool(3, "--ladder 2+1 --encrypt", "");
    machine.tmpfs("files/usb", "size=1m");
    machine.mount("files/bind", "mount --bind bound files/bind");
    machine.sh("echo z > files/usb/z; echo b > bound/b");
    machine.ok("import pool . --move --exclude content --exclude ./bound");
    assert_eq!(machine.sh("cd mnt; find . -mindepth 1"), "./files\n./files/x\n");
    assert_eq!(machine.sh("cat files/usb/z bound/b content key"), "z\nb\ny\nsecret\n");
    machine.remount();
    machine.assert_heals(1);
}

#[test]
fn directories_and_pools_that_are_unfit_are_refused() {
    let machine = Machine::new();
    machine.make_pool(4, "--ladder 2+1", "");
    machine.sh("mkdir -p a/inner mnt/own; echo x > a/x; echo y > mnt/y; ln -s ../a mnt/out");
    machine.tmpfs("fixed", "size=1m,ro");
    machine.ok("snapshot create pool old");
    let (union, view) = (machine.plain_path("union"), machine.plain_path("view"));
    machine.mount(&view, &format!("mount --bind mnt {view}"));
    machine.mount(&union, &format!("mergerfs {view} {union}"));
    for (arguments, cause) in [
        ("absent", "No such file"),
        ("a/x", "Not a directory"),
        ("a a/inner", "one holds the other"),
        ("mnt/own", "in the pool already"),
        (&view, "in the pool already"),
        (&union, "name its branches"),
        ("d0", "is a disk of a pool"),
        ("pool/index", "is a pool directory"),
        ("fixed", "read-only"),
        ("a --to x/../../y", "has `..` in it"),
        ("a --to y", "Not a directory"),
        ("a --to out", "Not a directory"),
        ("a --to .snapshots/old/new", "Read-only"),
    ] {
        machine.refused(&format!("import pool {arguments} --move"), 1, cause);
    }
    machine.refused("import pool a", 2, "--move");

    // A filesystem of an unknown type that shows the pool's own files.
    machine.sh("mkdir mnt/work; echo z > mnt/own/z");
    let layers = format!("lowerdir=a/inner,upperdir={view}/own,workdir={view}/work");
    machine.mount("alias", &format!("mount -t overlay -o {layers} overlay alias"));
    machine.refused("import pool alias --move --to own", 1, "shows the pool's own files");
    machine.sh(&format!("umount alias {union} {view}"));
    assert_eq!(machine.sh("ls -A mnt/own; cat mnt/y"), "z\ny\n");

    machine.ok("unmount pool");
    machine.refused("import pool a --move", 1, "not mounted");
    machine.ok("import pool a --dry-run");
    machine.ok("mount pool mnt -o noxattr");
    machine.refused("import pool a --move", 1, "noxattr");
    assert_eq!(machine.sh("cat a/x"), "x\n");
}

#[test]
fn it_removes_nothing_while_the_pool_lacks_a_disk() {
    let site = Site::small(4, "2+2");
    site.put(1, MIB);
    site.sh("mkdir a; echo x > a/x; mv d3 away");
    eventually(|| site.status()["health"] == "degraded");
    site.refused("import pool a --move", 1, "has lost a disk");
    assert_eq!(site.sh("ls a mnt"), "a:\nx\n\nmnt:\nfile1\n");
}

#[test]
fn a_file_is_not_taken_for_the_copy_that_a_snapshot_has() {
    let site = Site::mounted();
    site.sh("echo x > mnt/x");
    site.ok("snapshot create pool old");
    site.sh("mkdir a; cp -a mnt/.snapshots a");
    let left = left_by(&site, "import pool a --move");
    assert_eq!(left, ["a/.snapshots: the pool's snapshots have its name"]);
    assert_eq!(site.sh("cat a/.snapshots/old/x"), "x\n");
}

#[test]
fn another_user_moves_their_own_files_and_leaves_those_of_others() {
    let output = System::new().try_inside(
        "mkdir -p /srv/own; chown nobody /srv/own; chmod 666 /dev/fuse; cd /srv/own
        mkdir -m 777 drive; echo root > drive/theirs
        setpriv --reuid=nobody --regid=nogroup --clear-groups sh -ec '
            mkdir mnt drive/folder; echo mine > drive/folder/mine; chmod 400 drive/folder/mine
            ebbfs init pool d0 d1 d2 >&2; ebbfs mount pool mnt
            ebbfs import pool drive --move >&2 || ls drive mnt
            cat mnt/folder/mine; ebbfs unmount pool'",
    );
    let errors = text(&output.stderr);
    assert_eq!(text(&output.stdout), "drive:\ntheirs\n\nmnt:\nfolder\nmine\n", "{errors}");
    assert!(errors.contains("drive/theirs: cannot keep its owner"), "{errors}");
}
