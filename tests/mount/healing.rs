//! Disks, shards and metadata that fail, and the pool that mends itself.

use std::fs;
use std::path::PathBuf;

use crate::rig::*;
use crate::site::*;

/// Nine disks, with full stripes, one that is filling, and bytes that only the journal has.
fn filled() -> (Site, [Known; 2]) {
    let site = Site::small(9, "4+2");
    let files = [site.put(1, 24 * SHARD), site.put(2, 100_001)];
    site.ok("wait pool");
    (site, files)
}

#[test]
fn a_deleted_and_an_emptied_disk_are_rebuilt_with_no_command_and_never_written_again() {
    let (site, files) = filled();
    let holders = site.journal_disks();
    site.delete_disks(holders[..2].to_vec());
    fs::create_dir(site.path(&disk(holders[1]))).unwrap();
    // Unlike `status`, the log does not make the daemon look at its disks.
    eventually(|| fs::read_to_string(site.path("pool/ebbfs.log")).unwrap().contains("repair"));
    eventually(|| site.is_healthy(2));
    assert_eq!(site.status()["journal_copies"], 3);
    assert_eq!(site.disk_status(holders[1])["state"], "missing");

    let later = site.put(3, 9 * SHARD);
    site.kill();
    site.delete_disks([holders[2]]);
    fs::remove_dir_all(site.path("pool/index")).unwrap();
    site.ok("mount pool mnt");
    site.assert_holds(&[files[0], files[1], later]);
    assert!(!site.path(&disk(holders[0])).exists());
    assert_eq!(site.path(&disk(holders[1])).read_dir().unwrap().count(), 0);
}

#[test]
fn the_weakest_stripes_are_repaired_first() {
    let site = Site::small(12, "2+3");
    let file = site.put(1, 40 * SHARD);
    let last = site.shards_of(file).pop().unwrap();
    site.ok("unmount pool");
    site.delete_disks(last[..3].iter().map(|shard| disk_of(shard)));
    site.ok("mount pool mnt");
    site.assert_heals(3);
    let lost = |event: &serde_json::Value| event["what"].as_str().unwrap().as_bytes()[0] - b'0';
    let order: Vec<u8> = site.events("repair").iter().map(lost).collect();
    assert!(order[0] == 3 && order.is_sorted_by(|a, b| a >= b) && order.contains(&1), "{order:?}");
}

#[test]
fn a_wide_pool_outlives_three_lost_three_corrupt_and_three_more_lost_disks() {
    let site = Site::small(27, "6+3,12+3,24+3");
    let files = [site.put(1, 72 * SHARD), site.put(2, 200_000)];
    site.settle("afr pool 0.5%");
    assert_eq!(site.rungs(), "3 x 24+3, 1 x 6+3");
    site.delete_disks([0, 1, 2]);
    site.assert_heals(3);
    assert_eq!(site.status()["stripes"]["12+3"], 6);

    let shards_on = |number| ["data", "parity"].map(|kind| site.stored(&disk(number), kind));
    let corrupt: Vec<_> = (3..6).flat_map(shards_on).flatten().collect();
    corrupt.iter().for_each(|(path, _)| flip(path, 99));
    site.assert_scrub_finds(corrupt.len());
    site.delete_disks([6, 7, 8]);
    site.assert_holds(&files);
    site.assert_heals(3);
}

#[test]
fn too_few_disks_mean_less_tolerance_and_then_a_read_only_pool() {
    let site = Site::small(6, "4+2");
    let old = site.put(1, 9 * SHARD);
    site.delete_disks([0]);
    let new = site.put(2, 9 * SHARD);
    site.ok("wait pool");
    let status = site.status();
    assert_eq!((&status["health"], number(&status["tolerance"])), (&"degraded".into(), 1));

    site.delete_disks([1]);
    eventually(|| site.status()["read_only"].is_string());
    let error = fs::write(site.path("mnt/more"), "x").unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ReadOnlyFilesystem);
    site.assert_holds(&[old, new]);

    site.ok("disk replace pool d0 d0");
    site.ok("disk replace pool d1 d6");
    site.assert_heals(2);
    site.assert_holds(&[old, new, site.put(3, SHARD)]);
}

#[test]
fn a_truncated_flipped_swapped_or_deleted_shard_is_read_around_and_rewritten() {
    let (site, files) = filled();
    let stripes = site.shards_of(files[0]);
    tamper(&stripes[0][0], |bytes| bytes.truncate(10_000));
    tamper(&stripes[0][3], Vec::clear);
    flip(&stripes[1][1], 40_000);
    let [a, b] = [0, 1].map(|place| fs::read(&stripes[2][place]).unwrap());
    tamper(&stripes[2][0], |bytes| *bytes = b);
    tamper(&stripes[2][1], |bytes| *bytes = a);
    fs::remove_file(&stripes[3][2]).unwrap();
    // Blocks that change places within their shard.
    tamper(&stripes[4][0], |bytes| bytes.rotate_left(4096));

    site.assert_holds(&files);
    eventually(|| site.events("repair").len() >= 5 && site.is_healthy(2));
    site.assert_scrub_finds(0);
    let errors: u64 = (0..9).map(|disk| number(&site.disk_status(disk)["errors"])).sum();
    assert_eq!(errors, 7);
}

#[test]
fn damage_in_different_places_of_more_than_r_shards_is_repaired() {
    let (site, files) = filled();
    for (place, shard) in site.shards_of(files[0])[0].iter().enumerate() {
        flip(shard, place * 8192);
    }
    site.assert_scrub_finds(6);
    site.assert_heals(2);
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_comes_back_with_old_contents_rolls_nothing_back() {
    for is_mounted in [true, false] {
        let (site, [kept, _]) = filled();
        let stale = site.journal_disks()[0];
        site.ok("unmount pool");
        site.sh(&format!("cp -a {} old", disk(stale)));
        site.ok("mount pool mnt");
        let files = [kept, site.put(2, 20 * SHARD), site.put(3, 5000)];
        site.ok("wait pool");
        if !is_mounted {
            site.kill();
        }
        site.delete_disks([stale]);
        fs::rename(site.path("old"), site.path(&disk(stale))).unwrap();
        if !is_mounted {
            fs::remove_dir_all(site.path("pool/index")).unwrap();
            site.ok("mount pool mnt");
        }
        site.assert_holds(&files);
        eventually(|| site.disk_status(stale)["state"] == "online");
        site.assert_heals(2);
        site.assert_scrub_finds(0);
        site.delete_disks((0..9).filter(|disk| *disk != stale).take(2));
        site.assert_holds(&files);
    }
}

#[test]
fn a_disk_that_returns_after_its_repair_is_swept_and_used_again() {
    let (site, files) = filled();
    let away = disk_of(&site.shards_of(files[0])[0][0]);
    fs::rename(site.path(&disk(away)), site.path("away")).unwrap();
    site.assert_heals(2);
    fs::rename(site.path("away"), site.path(&disk(away))).unwrap();
    eventually(|| site.disk_status(away)["state"] == "online");
    site.assert_heals(2);
    assert!(site.stored(&disk(away), "data").is_empty());
    let new = site.put(3, 12 * SHARD);
    assert!(site.shards_of(new).concat().iter().any(|shard| disk_of(shard) == away));
}

#[test]
fn a_damaged_stale_or_missing_index_is_rebuilt_after_a_clean_stop_or_a_kill() {
    let (site, files) = filled();
    let mut files = files.to_vec();
    let (index, db) = (site.path("pool/index"), site.path("pool/index/sled/db"));
    let faults: [&dyn Fn(); 4] = [
        &|| tamper(&db, |bytes| bytes.iter_mut().step_by(97).for_each(|byte| *byte ^= 0x55)),
        &|| tamper(&db, |bytes| bytes.truncate(bytes.len() / 2)),
        &|| fs::remove_dir_all(&index).unwrap(),
        &|| {
            fs::remove_dir_all(&index).unwrap();
            site.sh("cp -a old pool/index");
        },
    ];
    site.ok("unmount pool");
    site.sh("cp -a pool/index old");
    site.ok("mount pool mnt");
    for (fault, is_killed) in faults.iter().flat_map(|fault| [(fault, false), (fault, true)]) {
        files.push(site.put(files.len() as u64 + 1, 70_000));
        if is_killed {
            site.kill()
        } else {
            drop(site.ok("unmount pool"))
        }
        fault();
        site.ok("mount pool mnt");
        site.assert_holds(&files);
    }
    site.assert_heals(2);
}

/// The copies of the journal that holds `text`, and where in them it is.
fn find_in_journal(site: &Site, text: &[u8]) -> Vec<(PathBuf, usize)> {
    let find = |path: PathBuf| {
        let offset =
            fs::read(&path).unwrap().windows(text.len()).position(|bytes| bytes == text)?;
        Some((path, offset))
    };
    site.stored(".", "log").into_keys().filter_map(find).collect()
}

#[test]
fn a_torn_journal_tail_loses_at_most_the_commit_that_was_being_written() {
    for torn_copies in [2, 3] {
        let (site, files) = filled();
        let name = site.path("mnt/the last name");
        fs::create_dir(&name).unwrap();
        fs::File::open(&name).unwrap().sync_all().unwrap();
        site.kill();
        let copies = find_in_journal(&site, b"the last name");
        assert_eq!(copies.len(), 3);
        for (copy, (path, offset)) in copies.iter().take(torn_copies).enumerate() {
            tamper(path, |bytes| match copy {
                0 => bytes.truncate(*offset),
                _ => bytes[*offset..].fill(0),
            });
        }
        site.ok("mount pool mnt");
        assert_eq!(name.exists(), torn_copies < 3);
        site.assert_holds(&files);
        site.assert_heals(2);
        site.assert_scrub_finds(0);
    }
}

#[test]
fn scrub_replaces_damaged_copies_of_the_journal() {
    let (site, files) = filled();
    let holders = site.journal_disks();
    for path in site.stored(&disk(holders[0]), "log").keys() {
        flip(path, 40);
    }
    site.assert_scrub_finds(0);
    site.kill();
    site.delete_disks(holders[1..].to_vec());
    fs::remove_dir_all(site.path("pool/index")).unwrap();
    site.ok("mount pool mnt");
    site.assert_holds(&files);
}

#[test]
fn beyond_r_reads_are_right_or_fail_scrub_names_the_files_and_deleting_them_heals() {
    let site = Site::small(12, "4+2");
    // Each file lies in one block, so some in a damaged stripe are on disks that still work.
    let files: Vec<Known> = (0..640).map(|number| Known { number, len: 4092 }).collect();
    files.iter().for_each(|file| fs::write(site.path(&file.name()), file.bytes()).unwrap());
    site.ok("wait pool");
    let (holder, stripe) = (site.journal_disks()[0], site.shards_of(files[0]).remove(0));
    let lost = stripe.iter().map(|shard| disk_of(shard)).filter(|disk| *disk != holder);
    site.ok("unmount pool");
    site.delete_disks(lost.take(3));
    site.ok("mount pool mnt");
    site.ok("wait pool");
    let status = site.status();
    assert_eq!((&status["health"], number(&status["tolerance"])), (&"damaged".into(), 0));
    assert_eq!(status["degraded_stripes"], 0);

    let (unreadable, readable): (Vec<Known>, Vec<Known>) = files.iter().partition(|file| {
        let error = site.read_uncached(&file.name()).err();
        error.inspect(|error| assert_eq!(error.raw_os_error(), Some(libc::EIO))).is_some()
    });
    site.assert_holds(&readable);
    assert!(!unreadable.is_empty());
    // What was still readable has been copied to whole stripes.
    for file in readable.iter().step_by(8) {
        assert!(!site.ok(&format!("locate pool {}", file.name())).contains("(lost)"));
    }
    assert!(unreadable.len() as u64 <= 48 * number(&status["damaged_stripes"]));

    let output = site.run("scrub pool");
    assert_eq!(output.status.code(), Some(1));
    let listed = text(&output.stdout);
    assert_eq!(listed.lines().count(), unreadable.len());
    for file in &unreadable {
        assert!(listed.contains(&format!("{}\n", file.name())), "{listed}");
        fs::remove_file(site.path(&file.name())).unwrap();
    }
    site.assert_heals(2);
    site.assert_scrub_finds(0);
    site.assert_holds(&readable);
}

#[test]
fn disks_that_return_after_too_many_were_away_bring_everything_back() {
    let site = Site::small(8, "2+2,4+2");
    let files = [site.put(1, 24 * SHARD), site.put(2, 100_001)];
    site.settle("pin pool 4+2");
    let (holder, stripe) = (site.journal_disks()[0], site.shards_of(files[0]).remove(0));
    let away = stripe.iter().map(|shard| disk_of(shard)).filter(|disk| *disk != holder);
    let away: Vec<String> = away.take(3).map(disk).collect();
    let places = |name: &String| [site.path(name), site.path(&format!("{name}.away"))];
    site.ok("unmount pool");
    away.iter().map(places).for_each(|[here, there]| fs::rename(here, there).unwrap());
    site.ok("mount pool mnt");
    site.ok("wait pool");
    assert_eq!(site.status()["health"], "damaged");
    away.iter().map(places).for_each(|[here, there]| fs::rename(there, here).unwrap());
    eventually(|| site.is_healthy(2));
    site.assert_holds(&files);
    site.assert_scrub_finds(0);
}

#[test]
fn a_scheduled_scrub_shows_progress_resumes_after_a_restart_and_repairs() {
    let site = Site::small(6, "4+2");
    let file = site.put(1, 40 * SHARD);
    let stripes = site.shards_of(file);
    flip(&stripes[9][5], 5);
    let config = site.config();
    site.set_config(&format!("scrub_interval = '1s'\nrate_cap = '256KiB'\n{config}"));
    site.remount();
    let done = || site.status()["scrub"]["running"]["done"].as_u64();
    eventually(|| done() >= Some(2));
    site.ok("unmount pool");
    assert!(done() >= Some(2) && site.status()["scrub"]["last_finished"].is_null());

    // A scrub that began again would find this too.
    flip(&stripes[0][5], 5);
    site.set_config(&config);
    site.ok("mount pool mnt");
    eventually(|| site.status()["scrub"]["last_finished"].is_u64());
    eventually(|| site.events("repair").len() == 1);
    site.assert_scrub_finds(1);
}

#[test]
fn a_pool_without_any_copy_of_its_metadata_refuses_to_mount_until_one_is_back() {
    let (site, files) = filled();
    let holders = site.journal_disks();
    site.kill();
    site.sh(&format!("mkdir away; mv {} away", disk_names(holders.clone())));
    site.refused("mount pool mnt", 1, "no copy");
    site.sh(&format!("mv away/{} .", disk(holders[0])));
    site.ok("mount pool mnt");
    site.assert_holds(&files);
    site.assert_heals(2);
}
