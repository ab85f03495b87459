//! Snapshots in the cases that random histories seldom reach, and automatic ones.

use super::audit;
use super::faults::{is_intact, pool, store};
use super::rig::Rig;
use crate::engine::Engine;
use crate::fs::{AttributeChange, Fs, ROOT, Retention};
use crate::meta::schema::{Ino, Kept, Time};

fn names(engine: &Engine) -> Vec<String> {
    engine.fs().snapshots().list().unwrap().into_iter().map(|it| it.name).collect()
}

fn in_snapshot(engine: &Engine, path: &str) -> Ino {
    engine.fs().paths().resolve(format!(".snapshots/{path}").as_ref()).unwrap()
}

#[test]
fn a_snapshot_amid_a_truncation_in_steps_keeps_none_of_what_lies_past_the_end() {
    let rig = pool();
    let engine = rig.open().unwrap();
    let (fs, (ino, mut bytes)) = (engine.fs(), store(&engine, "file", 100_000));
    for at in (0..bytes.len()).step_by(2000) {
        fs.data().write(ino, at as u64, &[0; 9], false).unwrap();
        bytes[at..][..9].fill(0);
    }
    let resize = |size| {
        fs.change_attributes(ino, AttributeChange { size: Some(size), ..Default::default() })
    };
    fs.snapshots().create(Some("before")).unwrap();
    resize(10).unwrap();
    fs.snapshots().create(Some("amid")).unwrap();
    assert!(fs.attributes(ino).unwrap().data_bytes > 10, "the truncation is not done yet");
    fs.data().write(ino, 50_000, b"later", false).unwrap();
    assert!(is_intact(&engine, &(in_snapshot(&engine, "before/file"), bytes.clone())));

    fs.snapshots().delete("before").unwrap();
    engine.wait().unwrap();
    assert_eq!(
        *fs.data().read(in_snapshot(&engine, "amid/file"), 0, 100_000).unwrap(),
        bytes[..10]
    );
    assert_eq!(engine.status().unwrap().logical_bytes, 15);
    audit::check(&engine).unwrap();
}

#[test]
fn names_that_come_and_go_between_snapshots_leave_no_record() {
    let rig = pool();
    let engine = rig.open().unwrap();
    engine.fs().snapshots().create(None).unwrap();
    for number in 0..20 {
        let (ino, _) = store(&engine, &format!("temporary{number}"), 10);
        engine.fs().names().remove(ROOT, format!("temporary{number}").as_bytes(), false).unwrap();
        engine.fs().forget(ino, 1).unwrap();
    }
    // The root's times have changed.
    assert_eq!(engine.store.view(|state| state.all::<Kept>()).unwrap().len(), 1);
}

#[test]
fn automatic_snapshots_follow_changes_and_are_thinned_while_manual_ones_stay() {
    let (rig, retention) = (pool(), Retention { hourly: 2, ..Retention::default() });
    let at = |engine: &Engine, hour: i64| {
        let now = Time { seconds: 1_798_761_600 + hour * 3600, nanos: 0 };
        engine.fs().snapshots().follow(&retention, now).unwrap();
    };
    let engine = rig.open().unwrap();
    engine.fs().snapshots().create(Some("mine")).unwrap();
    at(&engine, 0);
    engine.close().unwrap();

    let engine = rig.open().unwrap();
    let edits = engine.store.peek(|state| state.edits());
    (1..5).for_each(|hour| at(&engine, hour));
    assert_eq!(engine.store.peek(|state| state.edits()), edits, "an unchanged pool stays idle");
    for (number, hour) in [5, 5, 6].into_iter().enumerate() {
        store(&engine, &number.to_string(), 10);
        at(&engine, hour);
    }
    assert_eq!(names(&engine), ["mine", "2027-01-01_05.00.00", "2027-01-01_06.00.00"]);

    // Whoever deletes them to make room does not get another until the next period.
    names(&engine)[1..].iter().for_each(|name| engine.fs().snapshots().delete(name).unwrap());
    store(&engine, "later", 10);
    at(&engine, 6);
    assert_eq!(names(&engine), ["mine"]);
    at(&engine, 7);
    assert_eq!(names(&engine), ["mine", "2027-01-01_07.00.00"]);
}

#[test]
fn a_full_pool_gets_back_the_halves_of_frames_that_only_a_snapshot_had() {
    let rig = Rig::format_with(6, 1 << 20, &"2+2,4+2".parse().unwrap(), Some("key")).unwrap();
    let engine = rig.open().unwrap();
    engine.set_paused(true).unwrap();
    let (fs, (ino, mut bytes)) = (engine.fs(), store(&engine, "file", 32 << 14));
    fs.snapshots().create(Some("s")).unwrap();
    for at in (0..bytes.len()).step_by(1 << 14) {
        fs.data().punch_hole(ino, at as u64..at as u64 + 8192).unwrap();
        bytes[at..][..8192].fill(0);
    }
    let (filler, _) = store(&engine, "filler", 0);
    let fill = || {
        let append =
            |fs: &Fs| fs.data().write(filler, fs.attributes(filler)?.size, &[1; 1 << 14], false);
        let write = |_: &u64| engine.with_room(append);
        (0..).take_while(|it| write(it).is_ok()).count()
    };
    fill();
    fs.snapshots().delete("s").unwrap();
    assert!(fill() >= 10, "most of the room of 16 frames comes back");
    assert!(is_intact(&engine, &(ino, bytes)));
}

#[test]
fn the_dispatcher_frees_deleted_files_and_snapshots_on_a_pool_that_is_paused_and_capped() {
    let mut rig = pool();
    rig.settings.rate_cap_bytes_per_s = Some(1);
    let engine = rig.open().unwrap();
    engine.set_paused(true).unwrap();
    let fs = engine.fs();
    let live_bytes = || engine.store.peek(|state| state.live_bytes());
    for has_snapshot in [false, true] {
        let (ino, _) = store(&engine, "file", 100_000);
        for at in (0..100_000).step_by(200) {
            fs.data().write(ino, at, &[0; 9], false).unwrap();
        }
        if has_snapshot {
            fs.snapshots().create(Some("s")).unwrap();
        }
        fs.names().remove(ROOT, b"file", false).and_then(|()| fs.forget(ino, 1)).unwrap();
        if has_snapshot {
            fs.snapshots().delete("s").unwrap();
        }
        assert!(live_bytes() > 0, "the calls left no work");
        while engine.upkeep.step().unwrap() {}
        assert_eq!(live_bytes(), 0);
    }
}
