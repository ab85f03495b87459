//! `send`, `receive` and `snapshot mount`, between two mounted pools.

mod replicate;

use std::fs;
use std::io::Write;
use std::ops::Deref;
use std::process::Stdio;

use serde_json::Value;

use crate::rig::{flip, number};
use crate::site::*;
use crate::tree::{ODD_FILES, Tree};

/// A site with a second pool, `backup`, which is mounted on `copy`.
pub struct Pair(Site);

impl Deref for Pair {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.0
    }
}

impl Pair {
    /// `disks` are the rest of the second pool's `init`.
    pub fn with(source: Site, disks: &str) -> Pair {
        source.ok(&format!("init backup {disks}"));
        source.sh("mkdir copy; ebbfs mount backup copy");
        Pair(source)
    }

    fn new() -> Pair {
        Pair::with(Site::mounted(), "e0 e1 e2 e3 --ladder 3+1 --shard-size 128K")
    }

    fn target_status(&self) -> Value {
        self.json("status backup")
    }

    /// The target's snapshot and its files are all as the source's snapshot.
    #[track_caller]
    pub fn assert_has(&self, name: &str) {
        let tree = Tree::of(&[self.path("mnt/.snapshots").join(name)]);
        tree.assert_is_at(&self.path("copy/.snapshots").join(name));
        tree.assert_is_at(&self.path("copy"));
    }

    fn stream_bytes(&self, arguments: &str) -> u64 {
        self.sh(&format!("ebbfs send pool {arguments} > stream"));
        fs::metadata(self.path("stream")).unwrap().len()
    }

    fn kill_target(&self) {
        let pid = self.target_status()["pid"].to_string();
        self.sh(&format!(
            "kill -9 {pid}; while stat -f copy; do sleep 0.05; done; ebbfs mount backup copy"
        ));
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        let (check, _) = (self.run("check backup"), self.run("unmount backup"));
        assert!(std::thread::panicking() || check.status.success(), "{}", text(&check.stdout));
    }
}

#[test]
fn everything_arrives_from_an_encrypted_and_compressed_pool_and_a_small_change_sends_little() {
    let site = Site::new();
    fs::write(site.path("key"), "a made-up passphrase").unwrap();
    site.make_pool(6, "--compression zstd --encrypt", "");
    let pair = Pair::with(site, "e0 e1 e2 --shard-size 256K");
    pair.sh(&format!("cd mnt; {ODD_FILES}"));
    pair.sh("cd mnt; seq 3000000 > text; head -c 8M /dev/urandom > large; cp large copied; chattr +a text");
    pair.ok("snapshot create pool first");
    assert!(text(&pair.run("send pool first").stderr).contains("plain text"));
    // 23 MB of text and two copies of 8 MiB.
    assert!(pair.stream_bytes("first") < 11 << 20);
    pair.sh("ebbfs receive backup < stream; lsattr copy/text | grep -q '^-----a'");
    pair.assert_has("first");
    assert!(number(&pair.target_status()["logical_bytes"]) < 32 << 20, "the copy takes no room");

    pair.sh("cd mnt; head -c 4096 /dev/urandom | dd of=large bs=4096 seek=300 conv=notrunc; cp copied third
        mv odd moved; rm moved/link1; ln moved/plain hard; setfacl -b moved/plain; truncate -s 9000 moved/sparse
        rmdir moved/empty; echo now a file > moved/empty");
    pair.ok("snapshot create pool second");
    assert!(pair.stream_bytes("second --since first") < 8 << 10);
    pair.sh("ebbfs receive backup < stream");
    pair.assert_has("second");
    Tree::of(&[pair.path("mnt/.snapshots/first")])
        .assert_is_at(&pair.path("copy/.snapshots/first"));
}

#[test]
fn a_bad_stream_gets_a_clear_error_and_changes_nothing() {
    let pair = Pair::new();
    pair.write_sample();
    pair.sh("ebbfs snapshot create pool a; echo more >> mnt/sample; ebbfs snapshot create pool b");
    pair.sh_fails("ebbfs send pool b --since a | ebbfs receive backup", "which this pool lacks");
    pair.sh_fails("ebbfs send pool a --since b", "older");
    pair.sh_fails("ebbfs send pool none | ebbfs receive backup", "the stream is empty");
    pair.sh_fails("seq 100 | ebbfs receive backup", "not a stream");
    pair.sh_fails("ebbfs send pool a --resume 12", "not a token");
    pair.stream_bytes("a");
    pair.sh_fails("cat stream stream | ebbfs receive backup", "goes on after its end");
    pair.ok("receive backup --abort");
    pair.sh_fails("head -c 1500000 stream | ebbfs receive backup", "cut short");
    flip(&pair.path("stream"), 2_000_000);
    pair.sh_fails("ebbfs receive backup < stream", "damaged");
    assert_eq!(pair.sh("ls -A copy"), "");
    assert_eq!(pair.json("snapshot list backup"), serde_json::json!([]));

    assert_eq!(pair.target_status()["receive"]["bytes"], 1 << 20);
    pair.assert_prints("status backup", &["an interrupted receive holds 1", "--abort"]);
    pair.sh("ebbfs receive backup --abort; ebbfs wait backup");
    let status = pair.target_status();
    assert!(status["receive"].is_null() && status["logical_bytes"] == 0, "{status}");
}

#[test]
fn a_receive_resumes_after_a_kill_and_programs_see_the_old_files_until_it_ends() {
    let pair = Pair::new();
    pair.sh("echo old > mnt/file; ebbfs snapshot create pool a; ebbfs send pool a | ebbfs receive backup");
    pair.sh(
        "echo new > mnt/file; head -c 12M /dev/urandom > mnt/large; ebbfs snapshot create pool b",
    );
    pair.stream_bytes("b --since a");
    let mut receive = pair
        .command(EBBFS, "receive backup")
        .stdin(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let stream = fs::read(pair.path("stream")).unwrap();
    receive.stdin.as_ref().unwrap().write_all(&stream[..9 << 20]).unwrap();
    eventually(|| pair.target_status()["receive"]["bytes"].as_u64() >= Some(8 << 20));
    assert_eq!(pair.sh("ls copy; cat copy/file; sync copy"), "file\nold\n");
    pair.sh_fails("echo mine > copy/file", "Read-only");
    pair.sh_fails("ebbfs receive backup < stream", "is receiving");
    pair.kill_target();
    assert!(!receive.wait().unwrap().success());

    assert_eq!(pair.sh("ls copy; cat copy/file"), "file\nold\n");
    let token = pair.target_status()["receive"]["token"].as_str().unwrap().to_owned();
    assert!(pair.stream_bytes(&format!("b --since a --resume {token}")) < 5 << 20);
    pair.sh("ebbfs receive backup < stream");
    pair.assert_has("b");
}

#[test]
fn changes_on_the_target_are_never_overwritten_and_an_unmounted_pool_receives_too() {
    let pair = Pair::new();
    pair.sh("echo 1 > mnt/file; ebbfs snapshot create pool a; echo 2 > mnt/next; ebbfs snapshot create pool b");
    pair.sh("echo mine > copy/mine");
    pair.sh_fails("ebbfs send pool a | ebbfs receive backup", "the pool has files");
    pair.sh("rm copy/mine; ebbfs send pool a | ebbfs receive backup; echo mine > copy/mine");
    pair.sh_fails("ebbfs send pool a | ebbfs receive backup", "has this snapshot already");
    pair.sh_fails("ebbfs send pool b --since a | ebbfs receive backup", "have changed since");
    pair.sh(
        "ebbfs snapshot rollback backup a --save-as b; ebbfs unmount backup; ebbfs unmount pool",
    );
    pair.sh_fails("ebbfs send pool b --since a | ebbfs receive backup", "another snapshot named");
    pair.sh("ebbfs send pool b --since a | ebbfs receive backup --rename; ebbfs mount backup copy");
    assert_eq!(
        pair.sh("ls copy; cat copy/.snapshots/b/mine copy/.snapshots/b-2/next"),
        "file\nnext\nmine\n2\n"
    );
}

#[test]
fn a_folder_that_is_included_again_lists_its_files_on_the_target_at_once() {
    let pair = Pair::new();
    pair.sh("mkdir mnt/folder; echo text > mnt/folder/file; ebbfs snapshot exclude mnt/folder");
    let listing = || pair.sh("ebbfs replicate pool backup >&2; ls copy/folder");
    assert_eq!(listing(), "");
    pair.ok("snapshot include mnt/folder");
    assert_eq!(listing(), "file\n");
}

#[test]
fn a_rollback_on_the_target_gives_no_open_file_the_contents_of_another() {
    let pair = Pair::new();
    pair.sh("ebbfs snapshot create pool a; ebbfs send pool a | ebbfs receive backup
        echo notes > copy/notes; ebbfs snapshot rollback backup a --save-as mine
        echo log > mnt/log; ebbfs snapshot create pool b");
    pair.sh("ebbfs send pool b --since a | ebbfs receive backup");
    let script = "exec 7< copy/log 8>> copy/log; ebbfs snapshot rollback backup mine >&2
        echo more >&8; cat - copy/notes <&7";
    assert_eq!(pair.sh(script), "log\nmore\nnotes\n");
}

#[test]
fn restic_reads_only_the_changed_file_of_a_mounted_snapshot() {
    let machine = crate::machine::Machine::new();
    machine.make_pool(6, "", "");
    machine.sh(&format!("cd mnt; {ODD_FILES} for n in $(seq 20); do echo $n > ../$n; done"));
    let restic = "export RESTIC_PASSWORD=made-up RESTIC_REPOSITORY=repository; restic --no-cache";
    machine.sh(&format!("{restic} init"));
    let back_up = |name: &str| -> Value {
        machine.ok(&format!("snapshot create pool {name}"));
        machine.mount("nightly", &format!("ebbfs snapshot mount pool {name} nightly"));
        Tree::of(&[machine.path("mnt")]).assert_is_at(&machine.path("nightly"));
        assert_eq!(
            machine.sh("cd mnt; find . -printf '%i %p\n' | sort"),
            machine.sh("cd nightly; find . -printf '%i %p\n' | sort")
        );
        machine.sh_fails("touch nightly/1", "Read-only");
        machine.refused(&format!("snapshot delete pool {name}"), 1, "is mounted");
        let output = machine.sh(&format!("{restic} backup --json --quiet nightly; umount nightly"));
        eventually(|| machine.run(&format!("snapshot delete pool {name}")).status.success());
        serde_json::from_str(output.lines().last().unwrap()).unwrap()
    };
    let files = number(&back_up("monday")["files_new"]);
    machine.sh("echo more >> mnt/7");
    let summary = back_up("tuesday");
    assert_eq!(
        ["files_new", "files_changed", "files_unmodified"].map(|it| number(&summary[it])),
        [0, 1, files - 1]
    );

    machine.sh("ebbfs snapshot create pool last; ebbfs snapshot mount pool last nightly");
    machine.refused("snapshot mount pool last mnt/odd", 1, "outside it");
    machine.sh("ebbfs unmount pool; test -z \"$(ls nightly)\"");
    machine.refused("snapshot mount pool last nightly", 1, "mount the pool first");
}
