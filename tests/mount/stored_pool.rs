//! A pool of each format version, with a checkpoint, stripes on every rung and a journal that was
//! never replayed. Every later release must open them whole.

use serde_json::json;

use crate::shell::succeed;
use crate::site::{EBBFS, Site, disk};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1");
const FOLDER_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-2");
const FOLDER_3: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-3");

fn mount_without(folder: &str, lost: [usize; 2]) -> Site {
    let site = Site::new();
    succeed(site.command("tar", "-xzf").arg(format!("{folder}/pool.tar.gz")));
    let (gone, kept): (Vec<_>, Vec<_>) = (0..10).partition(|number| lost.contains(number));
    gone.into_iter().for_each(|number| std::fs::remove_dir_all(site.path(&disk(number))).unwrap());
    site.ok(&format!("recover pool {}", Vec::from_iter(kept.into_iter().map(disk)).join(" ")));
    site.ok("mount pool mnt");
    site
}

#[track_caller]
fn assert_whole(site: &Site) {
    let found = site.command(format!("{FOLDER}/describe"), "mnt").output().unwrap().stdout;
    let expected = std::fs::read(format!("{FOLDER}/files.txt")).unwrap();
    assert_eq!(found.escape_ascii().to_string(), expected.escape_ascii().to_string());
}

#[test]
fn a_version_1_pool_opens_whole_and_still_converts() {
    let site = mount_without(FOLDER, [usize::MAX; 2]);
    let status = site.status();
    assert_eq!((&status["health"], &status["tolerance"]), (&json!("healthy"), &json!(2)));
    assert!(
        ["2+2", "4+2", "8+2"].iter().all(|rung| status["stripes"][rung].as_u64() > Some(0)),
        "{status}"
    );
    assert_eq!(
        (&status["tuner"]["paused"], &status["disks"][0]["afr"]),
        (&json!(true), &json!(0.001))
    );
    assert_whole(&site);

    for command in
        ["scrub pool", "resume pool", "pin pool 2+2", "wait pool", "pin pool 8+2", "wait pool"]
    {
        site.ok(command);
    }
    site.remount();
    assert_whole(&site);
}

#[test]
fn a_version_1_pool_opens_whole_without_two_of_its_disks() {
    for first in (0..10).step_by(2) {
        assert_whole(&mount_without(FOLDER, [first, first + 1]));
    }
}

#[test]
fn an_upgrade_needs_consent_and_authenticates_an_encrypted_pool_whether_it_is_mounted_or_not() {
    for is_mounted in [true, false] {
        let site = mount_without(FOLDER_2, [usize::MAX; 2]);
        let files = || site.sh("find mnt mnt/.snapshots/first -type f | sort | xargs sha256sum");
        let before = files();
        if !is_mounted {
            site.ok("unmount pool");
        }
        site.refused("upgrade pool", 1, "can no longer open it");
        assert_eq!(versions(&site).0, 2);
        assert_eq!(site.ok("upgrade pool --yes"), "The pool is upgraded.\n");
        assert_eq!(versions(&site).0, 3);
        assert!(site.ok("upgrade pool").contains("needs no upgrade"));
        site.ok("unmount pool");
        site.sh("rm -r pool/index");
        site.ok("mount pool mnt");
        assert_eq!(files(), before);
    }
}

/// The inode numbers of files in snapshots are not stored, and differ between releases. This counts
/// them in the order that they appear, so that hard links still show.
fn renumbered(listing: &[u8]) -> String {
    let (text, mut seen) = (listing.escape_ascii().to_string(), Vec::new());
    let words = text.split(' ').map(|word| match word.parse::<u64>() {
        Ok(number) if number >= 1 << 63 => {
            seen.extend((!seen.contains(&number)).then_some(number));
            format!("#{}", seen.iter().position(|it| *it == number).unwrap())
        }
        _ => word.to_owned(),
    });
    Vec::from_iter(words).join(" ")
}

#[test]
fn a_version_2_pool_with_every_feature_opens_whole_without_two_disks_and_still_converts() {
    let assert_whole = |site: &Site| {
        let script = "for root in mnt mnt/.snapshots/first mnt/.snapshots/second; do
            \"$0\" $root; getfacl --numeric $root/tree; done";
        let found =
            site.command("sh", "-ec").arg(script).arg(format!("{FOLDER}/describe")).output();
        let expected = std::fs::read(format!("{FOLDER_2}/files.txt")).unwrap();
        assert_eq!(renumbered(&found.unwrap().stdout), renumbered(&expected));
    };
    assert_whole(&mount_without(FOLDER_2, [2, 7]));
    let site = mount_without(FOLDER_2, [usize::MAX; 2]);
    for command in ["scrub pool", "resume pool", "pin pool 2+2", "wait pool"] {
        site.ok(command);
    }
    site.remount();
    assert_whole(&site);
}

#[test]
fn a_version_3_pool_with_every_feature_opens_whole_without_two_disks_and_finishes_its_receive() {
    for lost in [[2, 7], [usize::MAX; 2]] {
        let site = mount_without(FOLDER_3, lost);
        let found = site.command(format!("{FOLDER_3}/describe"), EBBFS).output().unwrap().stdout;
        assert_eq!(
            renumbered(&found),
            renumbered(&std::fs::read(format!("{FOLDER_3}/files.txt")).unwrap())
        );
        assert_eq!(site.status()["receive"]["bytes"], 300_000);
        site.sh("ebbfs receive pool < third.stream; test $(wc -c < mnt/unfinished) = 300000");
        site.sh_fails("head -c 1M /dev/zero > mnt/tree/large", "quota");
        site.sh("ebbfs scrub pool; ebbfs resume pool; ebbfs pin pool 2+2; ebbfs wait pool");
    }
}

#[test]
fn the_streams_of_version_1_are_received_whole() {
    let site = mount_without(FOLDER_3, [usize::MAX; 2]);
    let pair = crate::backups::Pair::with(site, "e0 e1 e2 --shard-size 64K");
    pair.sh("for name in first second; do ebbfs receive backup < $name.stream; done");
    pair.assert_has("second");
}

#[test]
fn a_diff_works_on_the_snapshots_of_version_2_and_a_rollback_needs_the_upgrade() {
    let site = mount_without(FOLDER_2, [usize::MAX; 2]);
    let expected = "modified  /copy\nremoved   /noise\nmodified  /numbers\nmodified  /sparse\n\
                    modified  /tree/deep/link\nremoved   /tree/symlink\n";
    assert_eq!(site.ok("snapshot diff pool first second"), expected);
    for command in ["snapshot rollback pool first", "quota set mnt 1G", "snapshot exclude mnt/tree"]
    {
        site.refused(command, 1, "needs `ebbfs upgrade`");
    }
    assert_eq!(versions(&site).0, 2);
    site.sh("ebbfs upgrade pool --yes; ebbfs snapshot rollback pool first");
    crate::tree::Tree::of(&[site.path("mnt/.snapshots/first")]).assert_is_at(&site.path("mnt"));
}

/// The least versions to read a pool and to write it. The second is a label's last field, and only
/// the absent key follows it in version 2.
fn versions(site: &Site) -> (u8, u8) {
    let label = std::fs::read(site.path("d0/ebbfs.label")).unwrap();
    let versions = |slot: &[u8]| {
        let end = 16 + usize::from(u16::from_le_bytes([slot[12], slot[13]]));
        (slot[8], slot[end - usize::from(slot[8])])
    };
    label.chunks(8192).map(versions).max().unwrap()
}

#[test]
fn a_pool_needs_version_2_only_once_it_has_used_a_feature_of_it() {
    for feature in ["cp mnt/numbers mnt/copy", "setfacl -m u:1:r mnt/numbers"] {
        let site = mount_without(FOLDER, [usize::MAX; 2]);
        site.sh("echo more >> mnt/recent; sync mnt");
        assert!(site.ok("upgrade pool --yes").contains("needs no upgrade"));
        assert_eq!(versions(&site), (1, 1));
        site.ok("snapshot create pool s");
        site.sh("rm mnt/recent; sync mnt");
        assert_eq!(versions(&site), (1, 2));
        site.sh(&format!("{feature}; sync mnt"));
        assert_eq!(versions(&site), (2, 2));
    }
}

#[test]
fn a_new_first_rung_needs_version_3_which_an_encrypted_pool_gets_only_by_an_upgrade() {
    for folder in [FOLDER, FOLDER_2] {
        let site = mount_without(folder, [usize::MAX; 2]);
        let files = || site.sh("find mnt -type f -size -9M | sort | xargs -d '\\n' sha256sum");
        let before = files();
        if folder == FOLDER_2 {
            site.refused("ladder pool 3+2", 1, "needs `ebbfs upgrade`");
            site.ok("upgrade pool --yes");
        }
        for command in ["ladder pool 3+2", "resume pool", "wait pool"] {
            site.ok(command);
        }
        site.remount();
        assert_eq!(versions(&site).0, 3);
        assert!(site.rungs().ends_with(" x 3+2") && !site.rungs().contains(','));
        assert_eq!(files(), before);
    }
}
