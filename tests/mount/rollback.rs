//! `snapshot diff`, `snapshot rollback` and `snapshot exclude` on a live mount.

use std::fs::{self, File};
use std::io::{Read, Write};

use serde_json::json;

use crate::machine::{MIB, Machine};
use crate::rig::number;
use crate::site::*;
use crate::tree::{ODD_FILES, Tree};

#[test]
fn a_diff_lists_each_kind_of_change_once() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir -p d/e gone; for name in a b c d/e/f gone/g same edited; do echo 1 > $name; done; ln c c2");
    site.ok("snapshot create pool old");
    site.sh("cd mnt; echo 2 >> a; mv b d/b2; chmod 600 c; mv d/e e; rm -r gone; mkdir new; : > \"$(printf 'new/\\377')\"
        echo 2 > draft; mv draft edited; cat same; mv same x; mv x same");
    let expected = "modified  /a\nmodified  /c\nmodified  /c2\nrenamed   /b -> /d/b2\nrenamed   /d/e -> /e\n\
        modified  /edited\nremoved   /gone\nremoved   /gone/g\nadded     /new\nadded     /new/\\xff\n";
    assert_eq!(site.ok("snapshot diff pool old"), expected);
    site.sh("ebbfs snapshot create pool new; ebbfs unmount pool");
    assert_eq!(site.ok("snapshot diff pool old new"), expected);
    assert_eq!(
        site.json("snapshot diff pool old new")[3],
        json!({"change": "renamed", "path": "/d/b2", "from": "/b"})
    );
    assert_eq!(
        site.json("snapshot diff pool new old")[1],
        json!({"change": "renamed", "path": "/b", "from": "/d/b2"})
    );
    assert_eq!(site.json("snapshot diff pool new"), json!([]));
    site.refused("snapshot diff pool absent", 1, "there is no snapshot");
}

#[test]
fn a_rollback_moves_no_data_keeps_what_it_replaces_and_is_followed_by_caches_and_open_files() {
    let site = Site::mounted();
    site.sh(&format!("cd mnt; echo one > log; head -c 8M /dev/urandom > large; {ODD_FILES}"));
    site.ok("snapshot create pool old");
    let old = Tree::of(&[site.path("mnt")]);
    let mut log = File::options().append(true).open(site.path("mnt/log")).unwrap();
    log.write_all(b"two, which is rolled back\n").unwrap();
    site.sh("cd mnt; rm large odd/link1 odd/sparse; mv odd/shared shared; chmod 600 odd/plain; echo new > new
        setfacl -b odd/plain; ln -sfn other odd/dangling; ! test -e large");
    site.sh("ebbfs snapshot create pool later; ebbfs wait pool");
    let (replaced, mut new) =
        (Tree::of(&[site.path("mnt")]), File::open(site.path("mnt/new")).unwrap());
    let mut reader = File::open(site.path("mnt/log")).unwrap();
    fs::read(site.path("mnt/log")).unwrap();

    let before = number(&site.status()["logical_bytes"]);
    assert!(site.ok("snapshot rollback pool old --save-as replaced").contains("snapshot replaced"));
    assert_eq!(number(&site.status()["logical_bytes"]), before);
    let mut texts = String::new();
    new.read_to_string(&mut texts).unwrap();
    log.write_all(b"three\n").unwrap();
    eventually(|| fs::read(site.path("mnt/log")).unwrap() == b"one\nthree\n");
    reader.read_to_string(&mut texts).unwrap();
    assert_eq!(texts, "new\none\nthree\n");

    site.ok("snapshot rollback pool old log");
    old.assert_is_at(&site.path("mnt"));
    replaced.assert_is_at(&site.path("mnt/.snapshots/replaced"));
    replaced.assert_is_at(&site.path("mnt/.snapshots/later"));
}

#[test]
fn a_rollback_of_a_path_leaves_alone_all_that_is_outside_it() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir -p a/b/c other; echo 1 | tee a/b/moved a/b/linked a/b/c/f other/f; ln a/b/linked other");
    site.ok("snapshot create pool old");
    site.sh("cd mnt; mv a/b/moved a/b/c other; echo 2 | tee other/moved other/linked other/c/f other/f; rm -r a");
    site.ok("snapshot rollback pool old mnt/a/b");
    assert_eq!(
        site.sh(
            "cd mnt; cat a/b/moved a/b/linked a/b/c/f other/moved other/linked other/c/f other/f"
        ),
        "1\n1\n1\n2\n2\n2\n2\n"
    );
    site.refused("snapshot rollback pool old /absent", 1, "the snapshot has nothing at");
    site.refused("snapshot rollback pool old --save-as old", 1, "is taken");
}

#[test]
fn a_rollback_is_whole_or_not_at_all_beside_a_writer_and_after_a_kill() {
    let site = Site::mounted();
    let fill = |text: &str| {
        (0..3000).for_each(|it| fs::write(site.path(&format!("mnt/d/{it}")), text).unwrap())
    };
    site.sh("mkdir mnt/d");
    for name in ["a", "b"] {
        fill(&format!("{name}\n"));
        site.ok(&format!("snapshot create pool {name}"));
    }
    let contents = || site.sh("cat mnt/d/* | uniq -c | tr -d ' '");
    site.sh("(for n in $(seq 300); do echo $n >> mnt/log; done) & ebbfs snapshot rollback pool a /d; wait $!");
    assert_eq!((contents(), site.sh("wc -l < mnt/log")), ("3000a\n".into(), "300\n".into()));
    for (round, name) in ["b", "a", "b", "a"].into_iter().enumerate() {
        let (pid, before) = (site.daemon().as_raw_nonzero(), contents());
        site.sh(&format!(
            "ebbfs snapshot rollback pool {name} --save-as saved{round} & sleep 0.{round}5; sync mnt; kill -9 {pid}; wait
            while stat -f mnt; do sleep 0.05; done; ebbfs mount pool mnt"
        ));
        let is_done = site.path(&format!("mnt/.snapshots/saved{round}")).exists();
        assert_eq!(contents(), if is_done { format!("3000{name}\n") } else { before });
        site.sh("echo works > mnt/log");
    }
}

#[test]
fn a_full_and_merged_pool_that_lacks_a_disk_is_rolled_back() {
    let machine = Machine::with_tmpfs(6, "size=8m");
    machine.make_pool(6, "", "");
    machine.ok("afr pool 0.1%");
    let kept = [machine.put(1000, 2 * MIB), machine.put(1001, 2 * MIB)];
    machine.sh("ebbfs snapshot create pool old; rm mnt/file1000; truncate -s 1 mnt/file1001");
    assert!(machine.fill(0, MIB).len() > 10 && machine.rungs().contains("4+2"));
    machine.sh("rm -r d5/*");
    machine.ok("snapshot rollback pool old");
    machine.assert_holds(&kept);
    assert_eq!(machine.sh("ls mnt"), "file1000\nfile1001\n");
}

#[test]
fn an_excluded_folder_is_kept_by_no_later_snapshot_and_left_alone_by_a_rollback() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir -p downloads/old films; echo 1 | tee downloads/old/early films/in films/both");
    site.sh("ebbfs snapshot create pool before; ebbfs snapshot exclude mnt/downloads");
    site.sh("cd mnt; head -c 4M /dev/urandom > downloads/large; ln films/both downloads; echo 1 > downloads/out");
    site.ok("snapshot create pool after");
    assert_eq!(site.sh("ls -A mnt/.snapshots/after/downloads"), "");
    assert!(site.run("send pool after").stdout.len() < 2000);
    site.sh("cd mnt; rm -r downloads/large downloads/old; mv films/in downloads; mv downloads/out films
        echo 2 | tee downloads/in downloads/both; ebbfs snapshot create . last; echo 2 > films/out; ebbfs wait .");
    assert!(number(&site.status()["logical_bytes"]) < 100);
    let kept = "cd mnt/.snapshots; cat before/downloads/old/early after/films/in after/films/both last/films/out";
    assert_eq!(site.sh(kept), "1\n1\n1\n1\n");

    site.ok("snapshot rollback pool before");
    assert_eq!(
        site.sh("cd mnt; grep -r . films downloads | sort"),
        "downloads/both:2\ndownloads/in:2\nfilms/both:1\nfilms/in:1\n"
    );
    site.refused("snapshot rollback pool before /downloads/old", 1, "excluded");
    site.refused("snapshot exclude mnt", 1, "below the root");
    site.refused("snapshot exclude mnt/films/in", 1, "not a folder");
    assert_eq!(site.ok("snapshot excluded pool"), "/downloads\n");
    site.sh("ebbfs snapshot include mnt/downloads; ebbfs snapshot create pool included; rm mnt/downloads/*");
    assert_eq!(site.sh("cat mnt/.snapshots/included/downloads/*"), "2\n2\n");
}
