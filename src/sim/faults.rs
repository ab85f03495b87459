//! What can befall one disk, and the faults that need a test of their own.

use std::time::Duration;

use fastrand::Rng;

use super::disks::{Ailment, Medium};
use super::rig::{ROOMY_BYTES, Rig, place};
use crate::disk::FileName;
use crate::engine::Engine;
use crate::fs::{NewInode, ROOT};
use crate::meta::Role;
use crate::meta::schema::Ino;
use crate::report::{DiskCondition, Health};

pub fn inflict(medium: &mut Medium, rng: &mut Rng) {
    let is_victim =
        |name: &FileName| *name != FileName::Label && medium.files[name].durable.is_some();
    let mut names = Vec::from_iter(medium.files.keys().copied().filter(is_victim));
    rng.shuffle(&mut names);
    names.truncate(rng.usize(1..8));
    match rng.u8(..10) {
        0 | 1 => medium.ailment = Ailment::Absent,
        2 => medium.files.clear(),
        3 => medium.ailment = Ailment::Broken,
        4 => {
            medium.ailment =
                Ailment::Refusing([libc::EIO, libc::ENOSPC, libc::EROFS][rng.usize(..3)])
        }
        5 => medium.ailment = Ailment::FailingSync(rng.u32(..4)),
        6 => names.iter().for_each(|name| drop(medium.files.remove(name))),
        kind => {
            let mut other =
                names.last().map(|name| medium.files[name].bytes.to_vec()).unwrap_or_default();
            for name in names {
                medium.files.get_mut(&name).unwrap().tamper(|bytes| {
                    match (kind, rng.usize(..=bytes.len())) {
                        (7, at) => bytes.truncate(at),
                        (8, at) => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1),
                        _ => std::mem::swap(bytes, &mut other),
                    }
                });
            }
        }
    }
}

/// Does to a bucket's pieces what `inflict` does to whole files.
pub fn damage_pieces(medium: &mut Medium, rng: &mut Rng) {
    if medium.files.is_empty() {
        medium.pieces.clear();
    }
    medium.pieces.retain(|_, piece| match rng.u8(..12) {
        _ if piece.bytes.is_empty() => true,
        0 => false,
        1 => {
            piece.tamper(|bytes| *rng.choice(bytes.iter_mut()).unwrap() ^= 1);
            true
        }
        _ => true,
    });
}

pub fn pool() -> Rig {
    Rig::format(6, ROOMY_BYTES, &"2+2,4+2".parse().unwrap()).unwrap()
}

pub fn store(engine: &Engine, name: &str, len: usize) -> (Ino, Vec<u8>) {
    let (fs, mut bytes) = (engine.fs(), vec![0; len]);
    fastrand::fill(&mut bytes);
    let new = NewInode { mode: libc::S_IFREG, ..NewInode::default() };
    let (ino, _) = fs.names().create(ROOT, Some(name.as_bytes()), new).unwrap();
    fs.data().write(ino, 0, &bytes, false).unwrap();
    fs.sync().unwrap();
    (ino, bytes)
}

pub fn is_intact(engine: &Engine, (ino, bytes): &(Ino, Vec<u8>)) -> bool {
    *engine.fs().data().read(*ino, 0, bytes.len()).unwrap() == **bytes
}

pub fn set(rig: &Rig, numbers: impl IntoIterator<Item = usize>, ailment: Ailment) {
    for number in numbers {
        rig.disks.room().media.get_mut(&place(number)).unwrap().ailment = ailment;
    }
}

#[test]
fn a_disk_that_hangs_is_read_around_and_taken_back_when_it_answers() {
    let mut rig = pool();
    (rig.disks.threaded, rig.settings.disk_timeout) = (true, Duration::from_secs(2));
    let engine = rig.open().unwrap();
    let before = store(&engine, "before", 500_000);
    set(&rig, [1], Ailment::Hanging);
    assert!(is_intact(&engine, &before));
    let during = store(&engine, "during", 300_000);
    engine.wait().unwrap();
    let status = engine.status().unwrap();
    assert_eq!(
        (status.disks[1].state, status.health),
        (DiskCondition::Unresponsive, Health::Healthy)
    );

    set(&rig, [1], Ailment::None);
    let is_back = |_| {
        std::thread::sleep(Duration::from_millis(20));
        engine.wait().unwrap();
        engine.status().unwrap().disks[1].state == DiskCondition::Online
    };
    assert!((0..500).any(is_back));
    assert!(is_intact(&engine, &before) && is_intact(&engine, &during));
    engine.close().unwrap();
}

#[test]
fn a_disk_whose_fsync_failed_is_not_written_again_though_the_next_would_succeed() {
    let rig = pool();
    let engine = rig.open().unwrap();
    set(&rig, [2], Ailment::FailingSync(0));
    let file = store(&engine, "file", 400_000);
    engine.wait().unwrap();
    let status = engine.status().unwrap();
    assert_eq!((status.disks[2].state, status.disks[2].used_bytes), (DiskCondition::Failed, 0));

    rig.disks.room().media.values_mut().for_each(|medium| medium.cut_power(&mut Rng::with_seed(1)));
    set(&rig, [0, 1], Ailment::Absent);
    assert!(is_intact(&Rig::new(rig.disks.clone(), rig.pool_id.clone()).open().unwrap(), &file));
}

#[test]
fn fsync_fails_while_every_disk_does_and_saves_the_data_once_they_are_back() {
    let rig = pool();
    let engine = rig.open().unwrap();
    let (ino, mut bytes) = store(&engine, "file", 100_000);
    bytes.reverse();
    engine.fs().data().write(ino, 0, &bytes, false).unwrap();
    set(&rig, 0..6, Ailment::Absent);
    assert!(engine.fs().sync().is_err() && engine.fs().sync().is_err());

    set(&rig, 0..6, Ailment::None);
    engine.store.members().probe().unwrap();
    engine.fs().sync().unwrap();
    assert!(is_intact(
        &Rig::new(rig.disks.clone(), rig.pool_id.clone()).open().unwrap(),
        &(ino, bytes)
    ));
}

#[test]
fn a_doubt_that_arises_during_a_checkpoint_is_no_failure_but_a_disk_that_refuses_one_is() {
    let rig = pool();
    let engine = rig.open().unwrap();
    store(&engine, "file", 100_000);
    engine.wait().unwrap();
    let (doubter, layout) = (engine.store.clone(), engine.store.metadata_layout());
    layout.doubt();
    // The witness holds the simulated disks' lock, so the doubt comes from another thread.
    rig.disks.room().witness = Some(Box::new(move |_| {
        std::thread::scope(|scope| drop(scope.spawn(|| doubter.metadata_layout().doubt())));
    }));
    engine.tidy().unwrap();
    assert!(layout.needs_mending());

    set(&rig, 0..6, Ailment::LogsEndAt(0));
    assert!(engine.tidy().is_err());
    rig.disks.room().witness = None;
}

#[test]
fn stripes_that_are_repaired_together_keep_their_group_able_to_merge() {
    for seed in 0..24 {
        fastrand::seed(seed);
        let rig = Rig::format(12, ROOMY_BYTES, &"2+2,8+2".parse().unwrap()).unwrap();
        let engine = rig.open().unwrap();
        engine.set_paused(true).unwrap();
        store(&engine, "file", 4 << 20);
        for number in [0, 1] {
            rig.disks.room().media.get_mut(&place(number)).unwrap().files.clear();
        }
        engine.wait().unwrap();
        assert_eq!(engine.status().unwrap().degraded_stripes, 0);
        let are_apart = |_: &_, _, group: &crate::meta::schema::Group| {
            let disks = group.data_disks(0..usize::MAX);
            assert_eq!(std::collections::BTreeSet::from_iter(&disks).len(), disks.len());
            Ok(())
        };
        engine.store.each_group(are_apart).unwrap();
    }
}

#[test]
fn stripes_keep_their_parities_on_the_way_to_a_new_rung_that_has_as_many() {
    let rig = Rig::format(12, ROOMY_BYTES, &"3+2,6+3".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    let segment_bytes = engine.store.peek(|state| state.catalog().new_segment_bytes());
    let file = store(&engine, "file", 14 * segment_bytes as usize);
    engine.pin(Some("6+3".parse().unwrap())).and_then(|()| engine.wait()).unwrap();
    engine.set_ladder(&"3+2,9+3".parse().unwrap()).unwrap();
    engine.pin(Some("9+3".parse().unwrap())).and_then(|()| engine.wait()).unwrap();
    let stripes = |rung: &str| engine.status().unwrap().stripes.get(rung).copied().unwrap_or(0);
    assert_eq!(["3+2", "3+3", "6+3", "9+3"].map(stripes), [0, 2, 0, 4]);
    assert!(engine.history(100).unwrap().iter().all(|event| !event.what.ends_with("3+2")));

    engine.set_ladder(&"3+2".parse().unwrap()).and_then(|()| engine.wait()).unwrap();
    assert_eq!(["3+2", "3+3", "9+3"].map(stripes), [14, 0, 0]);
    assert!(is_intact(&engine, &file));
}

#[test]
fn a_disk_with_a_surplus_copy_of_the_checkpoint_can_be_removed() {
    let rig = Rig::format(9, ROOMY_BYTES, &"2+3".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    store(&engine, "file", 0);
    engine.wait().and_then(|()| engine.set_ladder(&"2+2".parse().unwrap())).unwrap();
    let layout = engine.store.metadata_layout();
    let (wanted, holders) =
        (layout.placement().checkpoint.wanted, layout.holders(Role::Checkpoint));
    let surplus = holders.into_iter().find(|disk| !wanted.contains(disk)).unwrap();
    engine.remove_disk(&place(surplus.0 as usize)).unwrap();
    assert_eq!(layout.files_on(surplus), 0);
}
