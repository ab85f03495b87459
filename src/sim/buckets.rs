//! Pools with buckets.

use super::disks::{Ailment, whole_file};
use super::faults::{is_intact, store};
use super::history::{BUCKET_SEEDS, Features, History, places};
use super::journal::afresh;
use super::model::read_tree;
use super::rig::{ROOMY_BYTES, Rig};
use super::{power, seeds};
use crate::report::DiskCondition;

fn features(seed: u64) -> Features {
    Features::ALL[(seed / 3 % 4) as usize]
}

/// Each of `usual` on buckets alone, and on both kinds of disk.
fn bucket_seeds(usual: std::ops::Range<u64>) -> impl Iterator<Item = u64> {
    seeds(usual).flat_map(|seed| [1, 2].map(|kinds| kinds * BUCKET_SEEDS + seed))
}

#[test]
fn a_pool_with_buckets_matches_its_model_through_remounts_conversions_and_faults() {
    for seed in bucket_seeds(0..5) {
        let mut history = History::with(seed, features(seed));
        let ran = (0..400).try_for_each(|_| history.step()).and_then(|()| history.finish());
        ran.unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
}

#[test]
fn a_crash_between_any_two_requests_loses_nothing_that_was_synced() {
    for seed in bucket_seeds(0..12) {
        let recovered = power::run(seed, features(seed), 80, 4, None);
        assert!(recovered.unwrap_or_else(|violation| panic!("seed {seed}: {violation}")) > 0);
    }
}

#[test]
fn a_mount_on_buckets_that_has_been_overtaken_acknowledges_nothing() {
    for seed in bucket_seeds(0..10).filter(|seed| seed % 5 != 4) {
        let mut history = History::new(seed);
        (0..40).for_each(|_| history.step().unwrap());
        history.heal().unwrap();
        (0..20).for_each(|_| history.work_a_little().and_then(|()| history.call()).unwrap());
        let (old, rig) = (history.engine.clone(), afresh(&history.rig));
        let new = rig.open().unwrap();
        let tree = read_tree(&new.fs()).unwrap().unwrap();
        assert!(history.promise.lock().allows(&tree), "seed {seed}");
        // This deletes the journal that the old mount goes on writing.
        let file = store(&new, "of the new mount", 90_000);
        new.wait().unwrap();

        assert!(old.set_paused(seed % 2 == 0).is_err(), "seed {seed}");
        assert!(old.status().unwrap().read_only.unwrap().contains("taken it over"));
        old.close().ok();
        assert!(is_intact(&afresh(&rig).open().unwrap(), &file), "seed {seed}");
    }
}

fn six_buckets() -> Rig {
    let ladder = "2+2,4+2".parse().unwrap();
    Rig::format_at(places(BUCKET_SEEDS, 6), ROOMY_BYTES, &ladder, None).unwrap()
}

fn afflict(rig: &Rig, count: usize, ailment: Ailment) {
    rig.disks.room().media.values_mut().take(count).for_each(|medium| medium.ailment = ailment);
}

#[test]
fn no_shard_is_uploaded_under_a_name_that_a_late_deletion_could_hit() {
    let rig = six_buckets();
    let engine = rig.open().unwrap();
    store(&engine, "less than a row", 100);
    engine.close().unwrap();
    let engine = rig.open().unwrap();
    store(&engine, "the rest of its segment", 200_000);
    engine.close().unwrap();
    for medium in rig.disks.room().media.values() {
        let mut deleted = medium.deleted_keys.iter().filter_map(|key| whole_file(key));
        assert_eq!(deleted.find(|name| medium.files.contains_key(name)), None);
    }
}

#[test]
fn a_mount_that_was_cut_off_from_its_buckets_learns_who_took_them_over() {
    let rig = six_buckets();
    let old = rig.open().unwrap();
    afflict(&rig, 6, Ailment::Absent);
    old.wait().ok();
    assert!(old.store.array.writable_drives().is_empty());
    afflict(&rig, 6, Ailment::None);
    let new = afresh(&rig).open().unwrap();
    let file = store(&new, "of the new mount", 90_000);

    old.wait().ok();
    assert!(old.status().unwrap().read_only.unwrap().contains("taken it over"));
    assert!(is_intact(&new, &file));
}

#[test]
fn a_bucket_that_had_no_room_for_its_label_returns_when_it_has() {
    let rig = six_buckets();
    afflict(&rig, 1, Ailment::Refusing(libc::ENOSPC));
    let engine = rig.open().unwrap();
    let file = store(&engine, "file", 90_000);
    afflict(&rig, 1, Ailment::None);
    engine.wait().unwrap();
    let drives = engine.store.array.drives();
    assert!(drives.iter().all(|drive| drive.condition() == DiskCondition::Online));
    assert!(drives.len() == 6 && is_intact(&engine, &file));
}
