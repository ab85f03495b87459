//! A mount with `allow_root`, which must keep other users out whatever the kernel has cached.

use crate::site::*;

/// Everything in the pool is open to all by its mode, and is in the kernel's caches.
fn cached_pool() -> Site {
    let site = Site::with_pool();
    site.ok("mount pool mnt -o allow_root");
    site.sh("chmod 755 . ..; cd mnt; umask 0; chmod 777 .; mkdir dir; cd dir
             echo secret > file; ln -s file link; cp /bin/true program; mkfifo pipe
             setfattr -n user.note -v secret file; chmod 777 . file program");
    site
}

const FILL_CACHES: &str = "ls -lR mnt; cat mnt/dir/link; mnt/dir/program; test ! -e mnt/dir/absent
                           stat mnt mnt/dir mnt/dir/*";

#[test]
fn allow_root_refuses_another_user_everything_that_the_kernel_has_cached() {
    let site = cached_pool();
    let mut admitted = Vec::new();
    for script in [
        "cat mnt/dir/file",
        "exec 3<>mnt/dir/file; echo x >&3",
        "stat mnt",
        "stat -f mnt",
        "stat mnt/dir/file",
        "stat --cached=always mnt/dir/file",
        "stat mnt/dir/absent",
        "readlink -v mnt/dir/link",
        "ls mnt/dir",
        "env -C mnt/dir true",
        "mnt/dir/program",
        "exec 3<>mnt/dir/pipe",
        "getfattr -n user.note mnt/dir/file",
        "mkdir mnt/dir/new",
        "rm mnt/dir/file",
    ] {
        site.sh(FILL_CACHES);
        let output = site.sh_as_stranger(script);
        if output.status.success() || !text(&output.stderr).contains("Permission denied") {
            admitted.push(script);
        }
    }
    assert_eq!(admitted, [""; 0]);
    // Root is admitted whatever its group is.
    assert_eq!(site.sh("setpriv --regid=7 --clear-groups cat mnt/dir/file"), "secret\n");
}

#[test]
fn allow_root_refuses_another_user_who_starts_below_the_mount_point() {
    let site = cached_pool();
    let stranger = "LC_ALL=C setpriv --reuid=65534 --regid=65534 --clear-groups";
    for script in [
        format!("cd mnt/dir; {stranger} cat file"),
        format!("cd mnt/dir; {stranger} readlink -v link"),
        format!("exec 3<mnt/dir/file; {stranger} sh -c 'echo x >> /proc/self/fd/3'"),
        format!("touch bound; mount --bind mnt/dir/file bound; {stranger} cat bound"),
    ] {
        site.sh(FILL_CACHES);
        let mut command = site.command("unshare", "--mount sh -ec");
        let output = command.arg(&script).output().unwrap();
        assert!(text(&output.stderr).contains("Permission denied"), "{script}: {output:?}");
    }
}
