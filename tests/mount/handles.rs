//! What NFS servers and overlayfs ask of a filesystem: file handles, and whiteouts.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStringExt;

use crate::machine::Machine;
use crate::site::*;

/// A `file_handle`: its length, its type and its bytes.
#[derive(Clone, Copy)]
struct Handle([u32; 34]);

impl Handle {
    fn of(site: &Site, name: &str) -> Handle {
        let path = CString::new(site.path(name).into_os_string().into_vec()).unwrap();
        let (mut words, mut mount_id) = ([128; 34], 0);
        // SAFETY: the path ends in a zero, and the handle has the room that its first word says.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                words.as_mut_ptr(),
                &raw mut mount_id,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        Handle(words)
    }

    fn open(&self, site: &Site) -> Result<File, i32> {
        let mount = File::open(site.path("mnt")).unwrap();
        // SAFETY: the kernel filled the handle, and a descriptor that it returns is ours alone.
        unsafe {
            match libc::syscall(
                libc::SYS_open_by_handle_at,
                mount.as_raw_fd(),
                self.0.as_ptr(),
                libc::O_CLOEXEC,
            ) {
                -1 => Err(io::Error::last_os_error().raw_os_error().unwrap()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }

    fn read(&self, site: &Site) -> Result<String, i32> {
        let mut text = String::new();
        self.open(site)?.read_to_string(&mut text).unwrap();
        Ok(text)
    }
}

#[test]
fn handles_outlive_a_remount_and_recover_and_those_of_deleted_files_are_stale() {
    let site = Site::mounted();
    site.sh("mkdir -p mnt/a/b; echo old > mnt/a/b/f; echo gone > mnt/g");
    site.ok("snapshot create pool s");
    let [folder, file, kept, deleted] = ["mnt/a/b", "mnt/a/b/f", "mnt/.snapshots/s/a/b/f", "mnt/g"]
        .map(|name| Handle::of(&site, name));
    site.sh("echo new > mnt/a/b/f; rm mnt/g; mv mnt/a mnt/moved");
    site.ok("unmount pool");
    site.sh("rm -r pool");
    site.ok(&format!("recover pool {DISKS}"));
    site.ok("mount pool mnt");
    assert_eq!(
        [file, kept, deleted].map(|it| it.read(&site)),
        [Ok("new\n".into()), Ok("old\n".into()), Err(libc::ESTALE)]
    );
    let folder = folder.open(&site).unwrap();
    let path = std::fs::read_link(format!("/proc/self/fd/{}", folder.as_raw_fd())).unwrap();
    assert_eq!(path, site.path("mnt/moved/b"));
    drop(folder);
    site.ok("snapshot delete pool s");
    site.remount();
    assert_eq!(kept.read(&site), Err(libc::ESTALE));
}

#[test]
fn handles_of_directories_in_a_snapshot_outlive_a_remount_and_the_root_still_hides_them() {
    let site = Site::mounted();
    site.sh("mkdir -p mnt/a/b");
    site.ok("snapshot create pool s");
    for name in ["mnt/.snapshots/s/a/b", "mnt/.snapshots/s", "mnt/.snapshots"] {
        let handle = Handle::of(&site, name);
        site.remount();
        let folder = handle.open(&site).unwrap();
        let path = std::fs::read_link(format!("/proc/self/fd/{}", folder.as_raw_fd())).unwrap();
        assert_eq!(path, site.path(name));
        assert_eq!(site.sh("ls -a mnt"), ".\n..\na\n");
    }
}

#[test]
fn the_handle_of_a_file_that_a_crash_forgot_does_not_lead_to_the_next_with_its_number() {
    let site = Site::mounted();
    site.ok("unmount pool");
    site.sh(&format!("mkdir earlier; cp -a pool {DISKS} earlier"));
    site.ok("mount pool mnt");
    let number = site.sh("echo first > mnt/f; stat -c %i mnt/f");
    let handle = Handle::of(&site, "mnt/f");
    site.ok("unmount pool");
    site.sh(&format!("rm -r pool {DISKS}; mv earlier/* ."));
    site.ok("mount pool mnt");
    assert_eq!(site.sh("echo second > mnt/f; stat -c %i mnt/f"), number);
    assert_eq!(handle.read(&site), Err(libc::ESTALE));
}

#[test]
fn a_pool_is_the_upper_layer_of_an_overlay() {
    let site = Machine::new();
    site.make_pool(6, "", "");
    site.sh("mkdir -p lower/d mnt/upper mnt/work; echo a > lower/a; echo b > lower/d/b");
    let mount =
        "mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work overlay merged";
    site.mount("merged", mount);
    site.sh("mv merged/a merged/c; rm -r merged/d; mkdir merged/d; umount merged");
    site.remount();
    assert_eq!(site.sh("stat -c '%F %t:%T' mnt/upper/a"), "character special file 0:0\n");
    let found = site.sh(&format!("{mount}; find merged | sort; cat merged/c; umount merged"));
    assert_eq!(found, "merged\nmerged/c\nmerged/d\na\n");
}
