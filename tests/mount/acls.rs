//! POSIX access control lists, compared with those of ext4.

use fastrand::Rng;

use crate::machine::Machine;
use crate::site::{EBBFS, Site, eventually};

const USERS: [&str; 4] = [
    "--reuid=0 --regid=0 --clear-groups",
    "--reuid=1001 --regid=2001 --clear-groups",
    "--reuid=1002 --regid=2002 --groups=2001",
    "--reuid=1003 --regid=2003 --groups=2002",
];

fn random_step(rng: &mut Rng) -> String {
    let path = rng.choice([".", "a", "b", "a/a", "a/b", "b/a", "a/a/a"]).unwrap();
    let entry = |rng: &mut Rng| {
        rng.choice(["u:1001", "u:1002", "u:1003", "g:2001", "g:2002", "u:", "g:", "o:", "m:"])
            .unwrap()
    };
    let (first, second, rights) =
        (entry(rng), entry(rng), rng.choice([0, 2, 4, 5, 6, 7, 7, 7]).unwrap());
    let command = match rng.u8(..16) {
        0..3 => format!(
            "setfacl {} -m {first}:{rights},{second}:7 {path}",
            rng.choice(["", "-n", "-d"]).unwrap()
        ),
        3 => format!("setfacl -d -m {first}:{rights} {path}"),
        4 => format!("setfacl {} {path}", rng.choice(["-b", "-k", "-x u:1001"]).unwrap()),
        5 | 6 => format!("chmod {:o} {path}", rng.u32(..0o4000) | 0o711),
        7 => format!("chown {}:{} {path}", rng.u32(1001..1004), rng.u32(2001..2004)),
        8 | 9 => format!("mkdir {path}"),
        10 | 11 => format!("echo more >> {path}"),
        12 => format!("rm -d {path}"),
        13 => format!("ls {path} && cat {path}"),
        _ => format!("for right in r w x; do /usr/bin/test -$right {path} && echo $right; done"),
    };
    let (user, umask) =
        (USERS[rng.usize(..7).saturating_sub(3)], rng.choice([0, 0o22, 0o27, 0o77]).unwrap());
    format!(
        "echo 'as {user}: {command}'; setpriv {user} sh -c 'umask {umask:o}; {command}' 2>&1; getfacl -n {path} 2>&1\n"
    )
}

#[test]
fn a_random_sequence_of_changes_and_accesses_goes_as_it_does_on_ext4() {
    let site = Machine::new();
    site.make_pool(6, "", "");
    site.ok("unmount pool");
    site.ok("mount pool mnt -o allow_other");
    site.drive("ext4", "16M", "mkfs.ext4 -q");
    let mut rng = Rng::with_seed(1);
    let steps = String::from_iter((0..400).map(|_| random_step(&mut rng)));
    std::fs::write(site.path("steps"), steps).unwrap();
    let run = |root| {
        site.sh(&format!("mkdir -m 777 {root}/t; cd {root}/t; LC_ALL=C sh ../../steps || true"))
    };
    let (expected, found) = (run("ext4"), run("mnt"));
    assert!(["Permission denied", "#effective", "default:"].iter().all(|it| expected.contains(it)));
    for (expected, found) in expected.split("as --").zip(found.split("as --")) {
        assert_eq!(found, expected);
    }
    site.ok("unmount pool");
    site.ok("mount pool mnt");
    let list = |root| site.sh(&format!("cd {root}; find t | sort | xargs getfacl -n"));
    assert_eq!(list("mnt"), list("ext4"));
}

#[test]
fn rsync_and_tar_keep_the_lists_and_noxattr_is_refused_while_there_are_any() {
    let site = Site::mounted();
    site.sh("mkdir -p tree/d; echo a > tree/d/f; setfacl -m u:1001:rw,m::r tree/d/f; setfacl -d -m g:2001:rx tree/d
             rsync -aAX tree/ mnt/rsync; mkdir mnt/tar; tar --acls -C mnt/rsync -c . | tar --acls -C mnt/tar -x");
    site.remount();
    let list = |root| site.sh(&format!("cd {root}; getfacl -n d d/f"));
    assert!(list("tree").contains("user:1001:rw-"));
    assert_eq!([list("mnt/rsync"), list("mnt/tar")], [list("tree"), list("tree")]);
    site.ok("unmount pool");
    site.refused("mount pool mnt -o noxattr", 1, "access control lists");
}

#[test]
fn a_daemon_that_cannot_see_its_callers_keeps_the_set_group_id_bit_of_directories_alone() {
    let site = Site::with_pool();
    let mut command = site.command("unshare", "--pid --fork --kill-child");
    command.arg(EBBFS).args("mount --foreground pool mnt -o allow_other".split(' '));
    let mut daemon = command.stderr(std::process::Stdio::null()).spawn().unwrap();
    eventually(|| site.is_mounted());
    let modes = site.sh(&format!(
        "chmod 755 . ..; cd mnt; mkdir folder; touch file; chown 1002:2001 *; chmod 2775 *
         setpriv {} setfacl -m u:1:rwx *; stat -c '%n %a' *",
        USERS[2]
    ));
    site.sh("umount -i mnt");
    assert!(daemon.wait().unwrap().success());
    assert_eq!(modes, "file 775\nfolder 2775\n");
}
