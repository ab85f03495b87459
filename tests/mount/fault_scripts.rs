//! scripts/inject-fault and scripts/chaos.

use std::fs;
use std::process::Output;

use crate::rig::*;
use crate::site::*;

fn script(site: &Site, name: &str, line: &str) -> Output {
    let path = format!("{}/scripts/{name}", env!("CARGO_MANIFEST_DIR"));
    site.command(path, line).env("EBBFS", EBBFS).env("TMPDIR", site.path("tmp")).output().unwrap()
}

#[test]
fn inject_fault_deletes_empties_and_corrupts_the_disks_it_is_asked_to() {
    let site = Site::small(9, "3+3");
    let file = site.put(1, 18 * SHARD);
    let inject = |line: &str| {
        let output = script(&site, "inject-fault", line);
        assert!(output.status.success(), "{line}: {}", text(&output.stderr));
        text(&output.stdout)
    };
    let shards = site.stored("d2", "data").len() + site.stored("d2", "parity").len();
    inject("pool corrupt d2 ./d2/");
    site.assert_scrub_finds(shards);
    inject("mnt delete d0");
    inject("pool empty d1");
    assert!(!site.path("d0").exists());
    assert_eq!(site.path("d1").read_dir().unwrap().count(), 0);
    let chosen = inject("pool delete --random 1 --seed 5");
    let gone: Vec<_> = (2..9).map(|n| site.path(&disk(n))).filter(|path| !path.exists()).collect();
    assert_eq!(gone, [std::path::Path::new(chosen.trim_end())]);
    site.assert_holds(&[file]);
}

#[test]
fn inject_fault_refuses_any_directory_that_is_not_a_disk_of_the_pool() {
    let site = Site::with_pool();
    site.ok("init other a b c");
    // Another pool's disk, at a path that this pool still lists.
    site.delete_disks([5]);
    fs::rename(site.path("c"), site.path("d5")).unwrap();
    let disks = || (site.stored(".", "label"), site.stored(".", "log"));
    let before = disks();
    for (line, code) in [
        ("pool delete d0 a", 1),
        ("pool empty d5", 1),
        ("pool delete d0/..", 1),
        ("pool corrupt d0/log", 1),
        ("pool delete pool", 1),
        ("pool delete absent", 1),
        ("pool delete --random 6", 1),
        ("mnt delete d0", 1),
        ("pool burn d0", 2),
        ("pool delete --random some", 2),
    ] {
        assert_eq!(script(&site, "inject-fault", line).status.code(), Some(code), "{line}");
        assert_eq!(disks(), before, "{line}");
    }
}

#[test]
fn rounds_of_chaos_pass_and_leave_nothing_behind() {
    let site = Site::new();
    fs::create_dir(site.path("tmp")).unwrap();
    for options in ["--rounds 4 --seed 2", "--rounds 4 --seed 2 --full"] {
        let output = script(&site, "chaos", options);
        let story = text(&output.stdout);
        assert!(output.status.success(), "{story}{}", text(&output.stderr));
        assert!(story.ends_with("4 rounds passed with seed 2\n"));
        assert_eq!(site.path("tmp").read_dir().unwrap().count(), 0);
    }
    assert_eq!(script(&site, "chaos", "--rounds many").status.code(), Some(2));
}
