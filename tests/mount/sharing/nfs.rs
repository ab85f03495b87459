//! NFS-Ganesha, with the programs of libnfs as its clients.

use std::fs;
use std::io::Read;

use super::{Running, from_manual, on_a_server};
use crate::boot::System;
use crate::site::{eventually, random_bytes, text};

/// Much more than a pipe and one read of the client hold.
const FILE_BYTES: usize = 8 << 20;
const V3: &str = "nfs://127.0.0.1/mnt/tank";

/// Writes the manual's export, and starts rpcbind, which version 3 needs.
fn prepare(system: &System) -> Running<'_> {
    system.sh("cp /etc/netconfig /etc/services /etc/protocols root/etc");
    system.inside("mkdir -p /etc/ganesha /var/lib/nfs/ganesha");
    // Clients would wait out the 90 seconds in which others may reclaim their locks.
    let config = format!("NFSV4 {{ Graceless = true; }}\n{}", from_manual("EXPORT"));
    fs::write(system.path("root/etc/ganesha/ganesha.conf"), config).unwrap();
    Running::server(system, "rpcbind -f", 111)
}

fn ganesha(system: &System) -> Running<'_> {
    let server = Running::server(system, "ganesha.nfsd -F -L STDOUT -p /run/ganesha.pid", 2049);
    eventually(|| system.try_inside(&format!("nfs-ls {V3}")).status.success());
    server
}

#[test]
fn open_files_outlive_a_restart_of_the_pool_and_a_deleted_one_goes_stale() {
    on_a_server(|system| {
        system.inside("install -d -m 777 /mnt/tank/a");
        let contents = random_bytes(1, FILE_BYTES);
        fs::write(system.path("root/tmp/sample"), &contents).unwrap();
        let _portmapper = prepare(system);
        let server = ganesha(system);
        system
            .inside(&format!("nfs-cp /tmp/sample {V3}/a/kept; nfs-cp /tmp/sample {V3}/a/deleted"));

        // Each client holds its file's handle, and stops when its pipe is full.
        let mut readers = ["kept", "deleted"].map(|name| {
            let mut reader = Running::client(system, &format!("nfs-cat {V3}/a/{name}"));
            reader.child.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
            reader
        });
        drop(server);
        // Nothing looks into that directory before the clients do, so the kernel knows the file
        // only by its handle.
        system.inside("cd /mnt/tank; rm a/deleted; mkdir b; mv a/kept b/moved");
        let device = system.inside("stat -c %d /mnt/tank");
        eventually(|| system.try_inside("umount /mnt/tank").status.success());
        // Other mounts take the device number, as may happen at a boot.
        system.inside(&format!(
            "while mount /mnt/tank; [ $(stat -c %d /mnt/tank) = {} ]; do
                umount /mnt/tank; mount -t tmpfs tmpfs $(mktemp -d)
            done
            cp /tmp/sample /mnt/tank/a/deleted",
            device.trim()
        ));
        let _server = ganesha(system);

        let [kept, deleted] = readers.each_mut().map(|reader| {
            let mut rest = Vec::new();
            reader.child.0.stdout.as_mut().unwrap().read_to_end(&mut rest).unwrap();
            (reader.child.0.wait().unwrap().code(), rest)
        });
        assert!(kept.0 == Some(0) && kept.1 == contents[1..]);
        assert!(deleted.0 != Some(0) && deleted.1.len() < FILE_BYTES / 2);
        let listing = system.inside(from_manual("nfs-ls").lines().next().unwrap());
        assert!(listing.contains(" b\n"), "{listing}");
        system.inside("nfs-cat 'nfs://127.0.0.1/tank/b/moved?version=4' | cmp /tmp/sample");
    });
}

#[test]
fn the_mode_decides_who_may_read_a_file_and_its_snapshot() {
    on_a_server(|system| {
        system.inside(
            "cd /mnt/tank; echo first > cat; chown alice:bob cat; chmod 640 cat
            ebbfs snapshot create . old; echo second > cat",
        );
        let _portmapper = prepare(system);
        let _server = ganesha(system);
        let read = |path: &str, id: u32| {
            let url = format!("nfs://127.0.0.1/tank/{path}?version=4&uid={id}&gid={id}");
            text(&system.try_inside(&format!("nfs-cat '{url}'")).stdout)
        };
        for (path, contents) in [("cat", "second\n"), (".snapshots/old/cat", "first\n")] {
            assert_eq!([2001, 2002, 2003].map(|id| read(path, id)), [contents, contents, ""]);
        }
    });
}
