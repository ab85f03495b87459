//! How the work of finding repairs and room grows with the pool, on synthetic records.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::faults::store;
use super::rig::{Rig, place};
use crate::disk::DiskId;
use crate::disk::label::PoolId;
use crate::error::Error;
use crate::meta::schema::Traffic;
use crate::store::State;

const DISKS: usize = 60;

#[derive(Debug)]
struct Figures {
    /// Groups inspected, and the time taken, until the first repair is done and until all are.
    first: (u64, Duration),
    total: (u64, Duration),
    /// Groups judged by a search for room that follows an earlier one.
    judged_again: u64,
}

/// Three of 60 disks are deleted just after a crash. Every tenth group has lost all three and
/// cannot be repaired, and the others are spread at random over the rest and one of them.
fn rebuild(groups: u64) -> Figures {
    fastrand::seed(1);
    let rig = Rig::format(DISKS, 1 << 40, &"2+2".parse().unwrap()).unwrap();
    let pool = Some(PoolId(u128::from_str_radix(&rig.pool_id, 16).unwrap()));
    rig.disks.room().media.values_mut().for_each(|medium| medium.quirks.is_hollow_for = pool);
    let engine = rig.open().unwrap();
    let (ino, _) = store(&engine, "file", 0);
    let (mut rng, segment_bytes) =
        (Rng::with_seed(1), engine.store.peek(|state| state.catalog().new_segment_bytes()));
    for number in 0..groups {
        let disks = match number % 10 == 0 {
            true => vec![0, 1, 2, rng.u32(3..DISKS as u32)],
            false => rng.choose_multiple(2..DISKS as u32, 4),
        };
        let disks = Vec::from_iter(disks.into_iter().map(|id| Some(DiskId(id))));
        let add =
            |state: &mut State| state.add_synthetic_stripe(&disks, ino, number * segment_bytes);
        engine.store.update(add).unwrap();
    }
    engine.close().unwrap();
    drop(rig.open().unwrap());
    let journal = rig.open().unwrap().store.metadata_layout().holders(crate::meta::Role::Journal);
    assert!((0..3).any(|id| !journal.contains(&DiskId(id))));
    (0..3).for_each(|number| rig.disks.room().media.get_mut(&place(number)).unwrap().files.clear());

    let engine = rig.open().unwrap();
    let events = || engine.store.view(|state| state.notes().get::<Traffic>()).unwrap().events;
    let (began, events_before) = (Instant::now(), events());
    while events() == events_before {
        assert!(engine.upkeep.step().unwrap());
    }
    let first = (engine.upkeep.inspections(), began.elapsed());
    assert_eq!(engine.history(1).unwrap()[0].kind, "repair");
    while engine.upkeep.step().unwrap() {}
    let total = (engine.upkeep.inspections(), began.elapsed());
    let status = engine.status().unwrap();
    assert_eq!((status.degraded_stripes, status.damaged_stripes), (0, groups / 10));

    let search = |number: u64| {
        let dead = (groups - number) * segment_bytes..(groups - number + 1) * segment_bytes - 9000;
        engine.store.update(|state| state.edit_contents().punch(ino, dead)).unwrap();
        assert!(engine.with_room(|_| Err::<(), _>(Error::NoSpace)).is_err());
        engine.upkeep.victims_judged()
    };
    let judged = search(1);
    Figures { first, total, judged_again: search(2) - judged }
}

#[test]
fn the_first_repair_and_a_search_for_room_cost_the_same_in_a_larger_pool() {
    for groups in [2000, 8000] {
        let figures = rebuild(groups);
        assert!(figures.first.0 < 1900, "{figures:?}");
        assert!(figures.total.0 < 2 * groups && figures.judged_again < 20, "{figures:?}");
    }
}

#[test]
#[ignore = "a measurement that takes minutes; docs/performance.md has its figures"]
fn measure_a_rebuild_of_many_groups() {
    for groups in [100_000, 1_000_000] {
        println!("{groups} groups: {:?}", rebuild(groups));
    }
}
