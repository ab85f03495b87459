//! A pool that format version 1 wrote, with a checkpoint, stripes on every rung and a journal that
//! was never replayed. Every later release must open it whole.

use serde_json::json;

use crate::shell::succeed;
use crate::site::{Site, disk};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1");

fn mount_without(lost: [usize; 2]) -> Site {
    let site = Site::new();
    succeed(site.command("tar", "-xzf").arg(format!("{FOLDER}/pool.tar.gz")));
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
    let site = mount_without([usize::MAX; 2]);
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
        assert_whole(&mount_without([first, first + 1]));
    }
}
