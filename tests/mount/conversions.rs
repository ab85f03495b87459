//! Merges and splits on a mount: what they cost, and what survives them.

use std::fs;

use crate::rig::*;
use crate::site::*;

const LADDER: &str = "6+3,12+3,24+3";

#[test]
fn a_merge_reads_half_the_data_writes_an_eighth_and_changes_no_data_shard() {
    let site = Site::with_disks(27, "--shard-size 256K");
    let file = site.put(1, 8 * 24 * 4 * SHARD);
    let size = file.len as f64;
    site.ok("wait pool");
    assert_eq!(site.rungs(), "32 x 6+3");
    let data_shards = site.stored(".", "data");

    for is_cold in [true, false] {
        site.settle("afr pool 10%");
        for path in site.stored(".", "parity").keys() {
            if is_cold { uncache(path).unwrap() } else { drop(fs::read(path).unwrap()) }
        }
        let before = site.status()["conversions"].clone();
        let [read, written] = site.kernel_io(|| site.settle("afr pool 0.5%"));
        let after = site.status()["conversions"].clone();
        let ours = |field: &str| number(&after[field]) - number(&before[field]);
        assert_eq!(site.rungs(), "8 x 24+3");
        assert_near(read, 0.5 * size, 0.1);
        assert_near(written, 0.125 * size, 0.1);
        assert_near(ours("read_bytes"), 0.5 * size, 0.01);
        assert_near(ours("written_bytes"), 0.125 * size, 0.01);
        assert_near(ours("reencode_read_bytes"), size, 0.01);
    }

    assert_eq!(site.stored(".", "data"), data_shards);
    let stored = ["data", "parity", "log"].into_iter().flat_map(|kind| site.stored(".", kind));
    let stored_bytes: u64 = stored.map(|(_, (_, len, ..))| len).sum();
    assert!(stored_bytes as f64 <= 1.18 * size, "{stored_bytes}");
    site.assert_holds(&[file]);
}

#[test]
fn fsynced_files_outlive_three_disks_a_kill_and_the_pool_directory_at_any_point_of_a_merge() {
    for moment in ["before", "during", "after"] {
        // The cap holds the merge open for seconds. Repairs are not subject to it.
        let cap = if moment == "during" { "1MiB" } else { "none" };
        let site = Site::configured(27, "", &format!("min_age = '0s'\nrate_cap = '{cap}'"));
        let files = [site.put(1, 72 * SHARD), site.put(2, 100_001), site.put(3, 7)];
        match moment {
            "before" => {}
            "during" => {
                site.ok("afr pool 0.5%");
                eventually(|| site.status()["conversions"]["merges"] != 0);
            }
            _ => site.settle("afr pool 0.5%"),
        }
        let shards = site.shards_of(files[0]).pop().unwrap();
        let mut lost = vec![disk_of(&shards[0]), disk_of(&shards[shards.len() - 1])];
        lost.extend(site.journal_disks().into_iter().find(|disk| !lost.contains(disk)));
        site.delete_disks(lost.clone());
        site.ok("afr pool 0.5%");
        site.assert_holds(&files);

        site.kill();
        fs::remove_dir_all(site.path("pool")).unwrap();
        let left = (0..27).rev().filter(|disk| !lost.contains(disk));
        site.ok(&format!("recover pool {}", disk_names(left)));
        site.ok("mount pool mnt");
        site.assert_holds(&files);
        site.assert_heals(3);
        site.assert_scrub_finds(0);
    }
}

#[test]
fn writes_and_reads_go_on_without_an_error_while_disks_are_deleted() {
    let site = Site::configured(27, "", "min_age = '0s'");
    site.ok("afr pool 0.5%");
    let mut files = vec![site.put(0, 30 * SHARD)];
    std::thread::scope(|scope| {
        let deleter = scope.spawn(|| {
            for disk in site.journal_disks().into_iter().take(3) {
                let count = site.status()["files"].clone();
                eventually(|| site.status()["files"] != count);
                site.delete_disks([disk]);
            }
        });
        while !deleter.is_finished() || files.len() < 12 {
            files.push(site.put(files.len() as u64, 250_000));
            site.assert_holds(&[files[0], files[files.len() - 1]]);
        }
    });
    site.crash_and_mount();
    site.assert_holds(&files);
    site.assert_heals(3);
}

fn parse_rung(rung: &str) -> (usize, usize) {
    let (k, r) = rung.split_once('+').unwrap();
    (k.parse().unwrap(), r.parse().unwrap())
}

/// Takes a pool up its ladder and down again. The first merge should read `bound` shards.
fn climb(construction: &str, ladder: &str, bound: f64) {
    let rungs: Vec<&str> = ladder.split(',').collect();
    let (top_k, top_r) = parse_rung(rungs[rungs.len() - 1]);
    let options = format!("--ladder {ladder} --construction {construction}");
    let site = Site::configured(top_k + top_r, &options, "");
    site.ok(&format!("pin pool {}", rungs[0]));
    let shard_bytes = number(&site.status()["shard_size_bytes"]) as usize;
    let file = site.put(1, 2 * top_k * shard_bytes / 4096 * 4092);
    site.ok("wait pool");
    let data_shards = site.stored(".", "data");

    for (step, rung) in rungs.iter().chain(rungs.iter().rev().skip(1)).enumerate() {
        let (k, r) = parse_rung(rung);
        let stripes = 2 * top_k / k;
        let [read, _] = site.kernel_io(|| site.settle(&format!("pin pool {rung}")));
        assert_eq!(site.rungs(), format!("{stripes} x {rung}"));
        if step == 1 {
            assert_near(read, bound * (stripes * shard_bytes) as f64, 0.08);
        }
        assert_survives_losing(&site, file, r);
    }
    assert_eq!(site.stored(".", "data"), data_shards);
    site.assert_scrub_finds(0);
}

/// A read-only mount repairs nothing, so the data is decoded by the rung's own code.
fn assert_survives_losing(site: &Site, file: Known, count: usize) {
    let shards = &site.shards_of(file)[0];
    let names = Vec::from_iter(shards[..count].iter().map(|shard| disk(disk_of(shard))));
    let rename = |from: &str, to: &str| {
        let path = |name, ending| site.path(&format!("{name}{ending}"));
        names.iter().for_each(|name| fs::rename(path(name, from), path(name, to)).unwrap());
    };
    site.ok("unmount pool");
    rename("", ".away");
    site.ok("mount pool mnt -o ro");
    assert_eq!(site.status()["tolerance"], 0);
    site.assert_holds(&[file]);
    site.ok("unmount pool");
    rename(".away", "");
    site.ok("mount pool mnt");
}

macro_rules! climbs {
    ($($name:ident: $construction:literal, $ladder:literal, $bound:literal;)+) => {
        mod merges_at_the_bound_survives_r_losses_and_splits_back {
            $(#[test]
            fn $name() {
                super::climb($construction, $ladder, $bound);
            })+
        }
    };
}

climbs! {
    multiplicative: "multiplicative", "6+3,12+3", 6.0;
    multiplicative_a: "multiplicative-a", "6+4,12+4", 8.0;
    multiplicative_b: "multiplicative-b", "7+5,14+5", 10.0;
    additive: "additive", "4+2,8+2", 4.0;
    additive_a: "additive-a", "6+3,12+3", 6.0;
    grs: "grs", "6+4,12+3", 6.0;
    grs_doubly: "grs-doubly", "4+2,8+2", 4.0;
    grs_triply: "grs-triply", "6+3,12+3", 6.0;
    piggybacks_for_six_parities: "auto", "8+2,16+6", 14.667;
    piggybacks_for_three_parities: "auto", "6+2,12+3", 8.0;
    piggybacks_for_two_rungs: "auto", "5+2,10+3,20+4", 7.333;
}

#[test]
fn a_merge_that_meets_a_missing_or_corrupt_parity_spreads_no_damage() {
    for (disks, ladder) in [(27, LADDER), (15, "6+2,12+3")] {
        let site = Site::small(disks, ladder);
        let top = ladder.rsplit(',').next().unwrap();
        site.ok(&format!("pin pool {}", &ladder[..3]));
        let shard_bytes = number(&site.status()["shard_size_bytes"]) as usize;
        let file = site.put(1, (disks - 3) * shard_bytes / 4096 * 4092);
        site.ok("wait pool");
        let stripes = site.shards_of(file);
        fs::remove_file(&stripes[0][6]).unwrap();
        flip(&stripes[0][7], 30_000);
        tamper(&stripes[1][6], |bytes| *bytes = fs::read(&stripes[1][7]).unwrap());

        site.settle(&format!("pin pool {top}"));
        assert_eq!(site.rungs(), format!("1 x {top}"));
        site.assert_scrub_finds(0);
        assert_survives_losing(&site, file, 3);
    }
}

#[test]
fn each_alternative_is_reached_at_its_bound_and_from_the_other_in_one_conversion() {
    let site = Site::configured(22, "--ladder 8+2,16+4,16+6", "");
    site.ok("pin pool 8+2");
    let shard_bytes = number(&site.status()["shard_size_bytes"]) as usize;
    let file = site.put(1, 32 * shard_bytes / 4096 * 4092);
    site.ok("wait pool");
    let data_shards = site.stored(".", "data");

    for (rung, shards) in
        [("16+4", 12.0), ("16+6", 12.667), ("8+2", 13.333), ("16+6", 14.667), ("16+4", 5.333)]
    {
        let [read, _] = site.kernel_io(|| site.settle(&format!("pin pool {rung}")));
        let (k, r) = parse_rung(rung);
        assert_eq!(site.rungs(), format!("{} x {rung}", 32 / k));
        assert_near(read, shards * (2 * shard_bytes) as f64, 0.08);
        assert_survives_losing(&site, file, r);
    }
    assert_eq!((site.events("merge").len(), site.events("split").len()), (4, 6));
    assert_eq!(site.stored(".", "data"), data_shards);
    site.assert_scrub_finds(0);
}
