//! Samba, with `smbclient` and `smbcacls` as its clients.

use std::fs;

use super::{Running, from_manual, on_a_server};
use crate::boot::System;
use crate::site::text;

const PASSWORD: &str = "made-up";

/// Also makes the manual's folder, which alice owns and bob may read.
fn samba(system: &System) -> Running<'_> {
    system.inside(
        "mkdir -p /etc/samba /run/samba /var/lib/samba/private /var/cache/samba /var/log/samba",
    );
    let global = "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nload printers = no";
    let config = format!("{global}\n{}", from_manual("[tank]"));
    fs::write(system.path("root/etc/samba/smb.conf"), config).unwrap();
    for user in ["alice", "bob", "carol"] {
        system.inside(&format!("printf '%s\\n' {PASSWORD} {PASSWORD} | smbpasswd -s -a {user}"));
    }
    for line in from_manual("smbpasswd").lines().filter(|line| !line.starts_with("smb")) {
        system.inside(line);
    }
    system.inside("echo first > /tmp/first; echo second > /tmp/second");
    Running::server(system, "smbd --foreground --no-process-group --debug-stdout", 445)
}

/// All that the client prints.
fn client(system: &System, user: &str, commands: &str) -> String {
    let line = format!("smbclient //127.0.0.1/tank -U {user}%{PASSWORD} -c '{commands}' 2>&1");
    text(&system.try_inside(&line).stdout)
}

#[track_caller]
fn assert_says(system: &System, user: &str, commands: &str, part: &str) {
    let said = client(system, user, commands);
    assert!(said.contains(part), "{user}: {commands}: {said}");
}

#[test]
fn acls_pass_to_new_files_and_decide_who_may_read_and_write() {
    on_a_server(|system| {
        let _server = samba(system);
        assert_says(system, "alice", "mkdir photos/new; put /tmp/first photos/new/cat", "putting");
        assert_says(system, "bob", "get photos/new/cat -", "first\n");
        assert_says(system, "bob", "put /tmp/second photos/new/cat", "ACCESS_DENIED");
        assert_says(system, "carol", "get photos/new/cat -", "ACCESS_DENIED");

        system.inside(&format!(
            "smbcacls //127.0.0.1/tank photos/new/cat -U alice%{PASSWORD} -M ACL:bob:ALLOWED/0/FULL"
        ));
        let acl = system.inside("getfacl /mnt/tank/photos/new/cat");
        assert!(acl.contains("user:bob:rwx\n"), "{acl}");
        assert_says(system, "bob", "put /tmp/second photos/new/cat", "putting");
        assert_eq!(system.inside("cat /mnt/tank/photos/new/cat"), "second\n");
    });
}

#[test]
fn snapshots_are_previous_versions_that_keep_their_acls() {
    on_a_server(|system| {
        let _server = samba(system);
        assert_says(
            system,
            "alice",
            "put /tmp/first photos/cat; put /tmp/first photos/dog",
            "putting",
        );
        let name = system.inside("ebbfs snapshot create /mnt/tank >&2; ls /mnt/tank/.snapshots");
        let version = format!("@GMT-{}", name.trim().replace('-', ".").replace('_', "-"));
        system.inside("ebbfs snapshot create /mnt/tank not-a-time");
        assert_says(system, "alice", "put /tmp/second photos/cat; rm photos/dog", "putting");

        assert_says(system, "alice", "allinfo photos/cat", &version);
        assert_says(system, "bob", "get photos/cat -", "second\n");
        assert_says(system, "bob", &format!("get {version}/photos/cat -"), "first\n");
        assert_says(system, "bob", &format!("ls {version}/photos/*"), "dog");
        assert_says(system, "bob", &format!("get {version}/photos/dog -"), "first\n");
        assert_says(system, "carol", &format!("get {version}/photos/cat -"), "ACCESS_DENIED");
        assert_says(system, "alice", &format!("put /tmp/second {version}/photos/cat"), "NT_STATUS");
        assert_says(system, "alice", &format!("get {version}/photos/cat -"), "first\n");
    });
}
