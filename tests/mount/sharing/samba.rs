//! Samba, with `smbclient` and `smbcacls` as its clients.

use super::{Running, from_manual, on_a_server};
use crate::boot::System;
use crate::site::text;

pub const PASSWORD: &str = "made-up";

/// Leaves Samba as its package would, with no share and no user.
pub fn install(system: &System) {
    system.inside(
        "mkdir -p /etc/samba /run/samba /var/lib/samba/private /var/cache/samba /var/log/samba
        printf '%s\\n' '[global]' 'interfaces = 127.0.0.1' 'bind interfaces only = yes' \\
            'load printers = no' > /etc/samba/smb.conf
        echo first > /tmp/first; echo second > /tmp/second",
    );
}

pub fn start(system: &System) -> Running<'_> {
    Running::server(system, "smbd --foreground --no-process-group --debug-stdout", 445)
}

/// Also makes the manual's folder, which alice owns and bob may read.
fn samba(system: &System) -> Running<'_> {
    install(system);
    system.inside(&format!("cat >> /etc/samba/smb.conf <<'END'\n{}END", from_manual("[tank]")));
    for user in ["alice", "bob", "carol"] {
        system.inside(&format!("printf '%s\\n' {PASSWORD} {PASSWORD} | smbpasswd -s -a {user}"));
    }
    for line in from_manual("smbpasswd").lines().filter(|line| !line.starts_with("smb")) {
        system.inside(line);
    }
    start(system)
}

/// All that the client prints.
fn client(system: &System, user: &str, commands: &str) -> String {
    let line = format!("smbclient //127.0.0.1/tank -U {user}%{PASSWORD} -c '{commands}' 2>&1");
    text(&system.try_inside(&line).stdout)
}

#[track_caller]
pub fn assert_says(system: &System, user: &str, commands: &str, part: &str) {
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
fn a_share_has_the_size_of_its_quota_and_refuses_more() {
    on_a_server(|system| {
        let _server = samba(system);
        system.inside("ebbfs quota set /mnt/tank 2M; head -c 3M /dev/urandom > /tmp/large");
        assert_says(system, "alice", "ls photos", "2048 blocks of size 1024");
        assert_says(system, "alice", "put /tmp/large photos/large", "NT_STATUS_DISK_FULL");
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

#[test]
fn alternate_streams_follow_their_file_and_are_in_its_previous_versions() {
    on_a_server(|system| {
        let _server = samba(system);
        system.inside("head -c 60K /dev/urandom > /tmp/tags; head -c 1M /dev/urandom > /tmp/fork");
        let put = "put /tmp/first photos/cat; put /tmp/first photos/cat:Zone.Identifier; \
            put /tmp/tags photos/cat:tags; put /tmp/fork photos/cat:AFP_Resource";
        let said = client(system, "alice", put);
        assert!(!said.contains("NT_STATUS"), "{said}");
        assert_says(system, "alice", "put /tmp/fork photos/cat:too-large", "NT_STATUS");

        let name = system.inside("ebbfs snapshot create /mnt/tank >&2; ls /mnt/tank/.snapshots");
        let version = format!("@GMT-{}", name.trim().replace('-', ".").replace('_', "-"));
        let change = "put /tmp/second photos/cat:Zone.Identifier; rename photos/cat photos/dog";
        assert_says(system, "alice", change, "putting");

        assert_says(system, "bob", "allinfo photos/dog", "stream: [:Zone.Identifier:$DATA], 7");
        assert_says(system, "bob", "get photos/dog:Zone.Identifier -", "second\n");
        assert_says(system, "bob", "get photos/dog -", "first\n");
        let old = format!("get {version}/photos/cat:Zone.Identifier -");
        assert_says(system, "bob", &old, "first\n");
        for (stream, file) in [("tags", "/tmp/tags"), ("AFP_Resource", "/tmp/fork")] {
            assert_says(system, "alice", &format!("get photos/dog:{stream} /tmp/got"), "getting");
            system.inside(&format!("cmp {file} /tmp/got"));
        }
    });
}
