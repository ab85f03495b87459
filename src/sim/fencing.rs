//! Two mounts on the same disks, which no lock keeps apart.

use super::audit;
use super::disks::Ailment;
use super::faults::{is_intact, pool, set, store};
use super::history::History;
use super::journal::afresh;
use super::model::read_tree;
use super::rig::{ROOMY_BYTES, Rig, place};
use super::seeds;
use crate::disk::{DiskId, FileName, Overrides};
use crate::meta::Role;
use crate::report::Health;

/// Every file that a mount relies on, with the bytes of the labels.
fn inventory(rig: &Rig) -> Vec<(FileName, Option<Vec<u8>>)> {
    let room = rig.disks.room();
    let files = room.media.values().flat_map(|medium| &medium.files);
    let relied_on = files.filter(|(name, _)| !matches!(name, FileName::Ballast(_)));
    relied_on
        .map(|(name, file)| (*name, (*name == FileName::Label).then(|| file.bytes.to_vec())))
        .collect()
}

#[test]
fn an_overtaken_mount_acknowledges_nothing_and_deletes_nothing_of_the_new_one() {
    for seed in seeds(0..40).filter(|seed| seed % 5 != 4) {
        let mut history = History::new(seed);
        (0..40).for_each(|_| history.step().unwrap());
        history.heal().unwrap();
        (0..20).for_each(|_| history.work_a_little().and_then(|()| history.call()).unwrap());
        let (old, rig) = (history.engine.clone(), afresh(&history.rig));
        let new = rig.open().unwrap();
        let tree = read_tree(&new.fs()).unwrap().unwrap();
        assert!(history.promise.lock().trees.iter().any(|it| **it == tree), "seed {seed}");
        let file = store(&new, "of the new mount", 90_000);
        new.wait().unwrap();
        let (tree, before) = (read_tree(&new.fs()).unwrap(), inventory(&rig));

        // It may not have noticed yet, and then accepts a change that it can never make durable.
        assert!(old.set_paused(seed % 2 == 0).is_err(), "seed {seed}");
        let status = old.status().unwrap();
        assert!(
            status.health != Health::Healthy && status.read_only.unwrap().contains("taken it over")
        );
        assert!(old.wait().is_err() && old.scrub().is_err());
        old.close().ok();
        let after = inventory(&rig);
        assert!(before.iter().all(|file| after.contains(file)), "seed {seed}");

        audit::check(&new).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
        let again = afresh(&rig).open().unwrap();
        assert!(is_intact(&again, &file) && read_tree(&again.fs()).unwrap() == tree, "seed {seed}");
    }
}

#[test]
fn a_mount_that_was_cut_off_does_not_take_back_disks_that_another_has_claimed() {
    let rig = pool();
    let old = rig.open().unwrap();
    let first = store(&old, "first", 50_000);
    set(&rig, 0..6, Ailment::Absent);
    // Each failed commit raises the epoch that it would write next.
    (0..5).for_each(|round| assert!(old.set_paused(round % 2 == 0).is_err()));
    set(&rig, 0..6, Ailment::None);
    let other = afresh(&rig);
    let second = store(&other.open().unwrap(), "second", 50_000);

    old.store.members().probe().unwrap();
    assert!(old.sync().is_err());
    let again = afresh(&rig).open().unwrap();
    assert!(is_intact(&again, &first) && is_intact(&again, &second));
}

#[test]
fn an_earlier_claim_that_comes_back_costs_its_disk_and_not_the_mount() {
    let rig = pool();
    rig.open().unwrap().close().unwrap();
    let earlier = rig.disks.room().media[&place(2)].files[&FileName::Owner].clone();
    let engine = rig.open().unwrap();
    rig.disks.room().media.get_mut(&place(2)).unwrap().files.insert(FileName::Owner, earlier);
    let file = store(&engine, "file", 200_000);
    engine.wait().unwrap();
    assert_eq!(engine.store.array.writable_drives().len(), 5);
    assert!(is_intact(&afresh(&rig).open().unwrap(), &file));
}

#[test]
fn a_pool_of_directories_mounts_and_takes_writes_with_half_of_them_gone() {
    let rig = Rig::format(4, ROOMY_BYTES, &"1+2".parse().unwrap()).unwrap();
    let before = store(&rig.open().unwrap(), "before", 50_000);
    set(&rig, [0, 3], Ailment::Absent);
    let engine = rig.open().unwrap();
    let after = store(&engine, "after", 50_000);
    assert!(is_intact(&engine, &before) && is_intact(&engine, &after));
}

fn with_overrides(rig: &Rig, overrides: Overrides) -> Rig {
    let mut rig = afresh(rig);
    rig.settings.overrides = overrides;
    rig
}

#[test]
fn a_mount_that_went_on_alone_for_one_commit_is_never_taken_for_a_stale_one() {
    let rig = Rig::format(4, ROOMY_BYTES, &"1+2".parse().unwrap()).unwrap();
    let first = rig.open().unwrap();
    set(&rig, 2..4, Ailment::Absent);
    store(&first, "ours", 100);
    set(&rig, 0..4, Ailment::None);
    set(&rig, 0..2, Ailment::Absent);
    store(&afresh(&rig).open().unwrap(), "theirs", 100);
    set(&rig, 0..4, Ailment::None);
    assert!(afresh(&rig).open().err().unwrap().to_string().contains("mounted apart"));
}

#[test]
fn each_side_is_read_from_all_the_disks_and_either_can_take_them_over() {
    for kept in 0..2 {
        fastrand::seed(kept as u64);
        let rig = Rig::format(8, ROOMY_BYTES, &"2+1".parse().unwrap()).unwrap();
        let engine = rig.open().unwrap();
        let old = store(&engine, "old", 600_000);
        engine.close().unwrap();
        // Each side has a copy of the metadata, and lacks whole stripes of the old file.
        let holders = engine.store.metadata_layout().holders(Role::Checkpoint);
        let mut numbers = Vec::from_iter(holders.iter().map(|disk| disk.0 as usize));
        numbers.extend((0..8).filter(|number| !holders.contains(&DiskId(*number as u32))));
        let half = |side: usize| numbers.iter().copied().skip(side).step_by(2);
        let files = [0, 1].map(|side| {
            set(&rig, half(1 - side), Ailment::Absent);
            let rig = afresh(&rig);
            // The sides draw the same ids, and the second reaches the higher epoch.
            (0..3 * side).for_each(|_| rig.open().unwrap().close().unwrap());
            let engine = rig.open().unwrap();
            assert!(engine.fs().data().read(old.0, 0, old.1.len()).is_err());
            let file = store(&engine, "new", 200_000);
            set(&rig, 0..8, Ailment::None);
            file
        });
        let chosen = |side: usize| Some(DiskId(numbers[side] as u32));
        for (side, file) in files.iter().enumerate() {
            let rig =
                with_overrides(&rig, Overrides { side: chosen(side), ..Overrides::default() });
            let (before, engine) = (inventory(&rig), rig.open().unwrap());
            assert!(is_intact(&engine, &old) && is_intact(&engine, file));
            assert!(engine.set_paused(true).is_err() && inventory(&rig) == before);
        }
        let rejoining = Overrides { side: chosen(kept), rejoins: true, ..Overrides::default() };
        with_overrides(&rig, rejoining).open().unwrap().close().unwrap();

        let rig = afresh(&rig);
        let engine = rig.open().unwrap();
        let later = store(&engine, "later", 200_000);
        engine.wait().unwrap();
        assert_eq!(engine.store.array.writable_drives().len(), 8);
        assert!([&old, &files[kept], &later].iter().all(|file| is_intact(&engine, file)));
        audit::check(&engine).unwrap();
    }
}
