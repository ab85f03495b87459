//! A root directory in which ebbfs is installed as its manual says, with an /etc/fstab of its own.
//! It is a chroot, since a new mount namespace would hold on to the mounts of other tests.

use std::fs;
use std::ops::Deref;
use std::process::{Command, Output};

use crate::machine::Machine;
use crate::shell::succeed;
use crate::site::EBBFS;

const MANUAL: &str = include_str!("../../../docs/install.md");

pub struct System(Machine);

impl Deref for System {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.0
    }
}

impl System {
    /// Its pool is the manual's, on drives that are each a tmpfs.
    pub fn new() -> System {
        let system = System(Machine::new());
        system.tmpfs("root", "mode=755");
        system.sh("cd root
            mkdir -p usr upper work proc dev etc tmp run/mount mnt/tank
            for dir in bin sbin lib lib64; do ln -s usr/$dir $dir; done
            mount -t overlay -o lowerdir=/usr,upperdir=upper,workdir=work overlay usr
            mount -t proc proc proc
            cp -a /dev/fuse /dev/null /dev/urandom dev
            cp /etc/passwd /etc/group etc
            ln -s /proc/self/mounts etc/mtab
            rm -f usr/bin/ebbfs usr/sbin/*mount*.ebbfs");
        // A copy made by this process could still be open in another test's child, and not run.
        succeed(system.command("cp", "-t root/usr/bin").arg(EBBFS));
        let fstab = MANUAL.lines().find(|line| line.contains("  ebbfs  ")).unwrap();
        fs::write(system.path("root/etc/fstab"), format!("{fstab}\n")).unwrap();
        for link in MANUAL.lines().filter(|line| line.starts_with("ln -s ")) {
            system.inside(link);
        }
        system.inside(
            "for d in 00 01 02; do mkdir -p /srv/d$d; mount -t tmpfs tmpfs /srv/d$d; done
            ebbfs init /var/lib/ebbfs/tank /srv/d* --shard-size 1M",
        );
        system
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("chroot", "root /bin/sh -exc");
        command.arg(script).env("LC_ALL", "C").env("PATH", "/usr/bin:/usr/sbin");
        command.env_remove("TMPDIR");
        command
    }

    /// Returns standard output.
    #[track_caller]
    pub fn inside(&self, script: &str) -> String {
        succeed(&mut self.shell(script))
    }

    pub fn try_inside(&self, script: &str) -> Output {
        self.shell(script).output().unwrap()
    }
}

impl Drop for System {
    fn drop(&mut self) {
        self.run_final_check(|| self.try_inside("ebbfs check /var/lib/ebbfs/tank"));
        self.try_inside("ebbfs unmount /var/lib/ebbfs/tank");
    }
}
