//! Ladders with alternatives: the tuner's choice among them, and the way from one to another.

use super::disks::Ailment;
use super::faults::{is_intact, set, store};
use super::rig::{ROOMY_BYTES, Rig};
use crate::engine::Engine;

fn rungs_in_use(engine: &Engine) -> Vec<String> {
    let stripes = engine.status().unwrap().stripes;
    stripes.into_iter().filter(|(_, count)| *count > 0).map(|(rung, _)| rung).collect()
}

#[test]
fn the_tuner_goes_straight_from_one_alternative_to_the_cheapest_that_meets_the_target() {
    for ladder in ["4+2,12+2,12+3,12+4", "4+2,12+4,12+2,12+3"] {
        let rig = Rig::format(16, ROOMY_BYTES, &ladder.parse().unwrap()).unwrap();
        let engine = rig.open().unwrap();
        assert_eq!(engine.store.metadata_layout().versions().reader, 3);
        let segment_bytes = engine.store.peek(|state| state.catalog().new_segment_bytes());
        let file = store(&engine, "file", 6 * segment_bytes as usize);
        for (afr, rung) in
            [(0.01, "12+2"), (0.05, "12+3"), (0.2, "12+4"), (0.01, "12+2"), (0.2, "12+4")]
        {
            engine.set_afr(afr, None).and_then(|_| engine.wait()).unwrap();
            assert_eq!(rungs_in_use(&engine), [rung], "{ladder} at {afr}");
            assert_eq!(engine.status().unwrap().tuner.target_rung, rung);
        }

        // A pool that has too few disks for the pinned rung keeps as many parities as fit.
        engine.pin(Some("12+4".parse().unwrap())).unwrap();
        set(&rig, [3], Ailment::Absent);
        engine.scrub().and_then(|_| engine.wait()).unwrap();
        assert_eq!(rungs_in_use(&engine), ["12+3"]);
        assert_eq!(engine.status().unwrap().tolerance, 3);
        let history = engine.history(1000).unwrap();
        assert!(history.iter().all(|event| !event.what.ends_with("x 4+2")), "{history:?}");
        assert!(is_intact(&engine, &file));
    }
}

#[test]
fn a_pool_that_is_given_alternatives_needs_version_3() {
    let rig = Rig::format(7, ROOMY_BYTES, &"2+2,4+2".parse().unwrap()).unwrap();
    let engine = rig.open().unwrap();
    for (ladder, reader) in [("2+2,4+3", 1), ("2+2,4+2,4+3", 3)] {
        engine.set_ladder(&ladder.parse().unwrap()).unwrap();
        assert_eq!(engine.store.metadata_layout().versions().reader, reader);
    }
}
