//! Streams that outrun their drives, and so fill several segments at once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::disks::{Ailment, Medium};
use super::faults::{is_intact, set, store};
use super::journal::afresh;
use super::rig::{ROOMY_BYTES, Rig};
use super::{audit, room};
use crate::engine::Engine;
use crate::meta::schema::{Ino, Stripe};
use crate::report::Health;
use crate::store::StreamLimits;

/// An inode and its bytes.
type File = (Ino, Vec<u8>);

/// A run is one row. Syncs finish between two writes, so every write of several rows outruns the
/// segments that it has been in.
pub const SPREADING: StreamLimits = StreamLimits {
    least_stream_bytes: 1,
    ahead_bytes: 96 << 10,
    run_bytes: 1,
    outrun_bytes: 1,
    batch_bytes_per_disk: 2 << 10,
    calm_time: Duration::from_secs(60),
    open_segments: Some(3),
};

pub fn open_stripes(engine: &Engine) -> Vec<Stripe> {
    engine.store.peek(|state| {
        let stripe = |(id, _)| state.catalog().stripe_of(id).unwrap().1;
        state.open_segments().into_iter().map(stripe).collect()
    })
}

fn pool(disk_bytes: u64, limits: StreamLimits) -> Rig {
    fastrand::seed(1);
    let mut rig = Rig::format(12, disk_bytes, &"2+2,4+2".parse().unwrap()).unwrap();
    (rig.settings.stream_limits, rig.settings.min_age) = (limits, Duration::ZERO);
    rig
}

/// Small files that start a stream, and then one of four rows.
fn stream(engine: &Engine) -> Vec<File> {
    let lens = [12_000, 100, 100, 32_000].into_iter().enumerate();
    lens.map(|(number, len)| store(engine, &number.to_string(), len)).collect()
}

fn three_open() -> (Rig, Arc<Engine>, Vec<File>) {
    let rig = pool(ROOMY_BYTES, SPREADING);
    let engine = rig.open().unwrap();
    let files = stream(&engine);
    assert_eq!(open_stripes(&engine).len(), 3);
    (rig, engine, files)
}

/// Checks that the files take no more segments than they would have filled one after another.
fn assert_compact(engine: &Engine, files: &[File]) {
    engine.store.admission().drop_empty_segments(true).unwrap();
    let bytes: usize = files.iter().map(|(_, bytes)| bytes.len()).sum();
    let (segments, segment_bytes) = engine
        .store
        .peek(|state| (state.catalog().totals().segments, state.catalog().new_segment_bytes()));
    assert_eq!(segments, (bytes as u64).div_ceil(segment_bytes));
    assert_eq!(open_stripes(engine).len(), 1);
    assert!(files.iter().all(|file| is_intact(engine, file)));
    assert_eq!(engine.status().unwrap().health, Health::Healthy);
    audit::check(engine).unwrap();
}

#[test]
fn a_stream_that_outruns_its_drives_fills_three_segments_on_different_drives() {
    let (_rig, engine, files) = three_open();
    let disks = BTreeSet::from_iter(open_stripes(&engine).iter().flat_map(Stripe::disks));
    assert_eq!(disks.len(), 12);
    assert!(files.iter().all(|file| is_intact(&engine, file)));

    let before = engine.fs().usage(crate::fs::ROOT).unwrap();
    store(&engine, "more", 20_000);
    let after = engine.fs().usage(crate::fs::ROOT).unwrap();
    assert_eq!(after.total_bytes, before.total_bytes);
    assert_eq!(after.available_bytes, before.available_bytes - 20_000);
}

#[test]
fn a_stream_whose_drives_keep_up_fills_one_segment() {
    let rig = pool(ROOMY_BYTES, StreamLimits { outrun_bytes: 1 << 20, ..SPREADING });
    let engine = rig.open().unwrap();
    assert_compact(&engine, &stream(&engine));
}

#[test]
fn a_pool_that_has_calmed_down_goes_back_to_one_open_segment() {
    let (_rig, engine, files) = three_open();
    for _ in 0..2 {
        engine.store.timer.sleep(SPREADING.calm_time);
        engine.tidy().unwrap();
        while engine.upkeep.step().unwrap() {}
    }
    assert_compact(&engine, &files);
}

#[test]
fn a_wait_leaves_one_open_segment() {
    let (_rig, engine, files) = three_open();
    engine.wait().unwrap();
    assert_compact(&engine, &files);
}

#[test]
fn three_open_segments_outlive_a_stop_or_a_crash_and_the_loss_of_two_disks() {
    for is_clean in [true, false] {
        let (rig, engine, files) = three_open();
        if is_clean {
            engine.close().unwrap();
        }
        let rig = afresh(&rig);
        set(&rig, [0, 1], Ailment::Absent);
        let engine = rig.open().unwrap();
        assert!(files.iter().all(|file| is_intact(&engine, file)));
        set(&rig, [0, 1], Ailment::None);
        engine.store.members().probe().unwrap();
        engine.wait().unwrap();
        assert_compact(&engine, &files);
    }
}

#[test]
fn segments_that_a_crash_interrupts_hold_only_the_room_of_their_rows() {
    let (rig, engine, files) = three_open();
    let free_bytes = || rig.disks.room().media.values().map(Medium::free_bytes).sum::<u64>();
    let before_bytes = free_bytes();
    let unused_bytes: u64 =
        engine.store.peek(|state| state.open_segments().iter().map(|(_, room)| room).sum());
    let rig = afresh(&rig);
    let engine = rig.open().unwrap();
    assert!(free_bytes() >= before_bytes + unused_bytes, "{unused_bytes} bytes were unused");
    assert_eq!(engine.store.peek(|state| state.garbage_bytes()), 0, "`df` counts the room twice");
    assert!(files.iter().all(|file| is_intact(&engine, file)));
}

#[test]
fn a_pool_fills_to_the_same_level_with_three_open_segments_as_with_one() {
    let [one, three] = [1, 3].map(|segments| {
        let rig = pool(1 << 20, StreamLimits { open_segments: Some(segments), ..SPREADING });
        let engine = rig.open().unwrap();
        stream(&engine);
        assert_eq!(open_stripes(&engine).len(), segments);
        room::fill(&engine, 0, 100_000).len()
    });
    // Runs as short as these add an extent for each row, whose records take room too.
    assert!(one > 40 && three + 1 >= one, "{three} files fit, against {one}");
}

fn reclaims(engine: &Engine) -> usize {
    let history = engine.history(usize::MAX).unwrap();
    history.iter().filter(|event| event.kind == "reclaim").count()
}

#[test]
fn a_crash_between_writes_costs_no_copying() {
    let rig = pool(ROOMY_BYTES, StreamLimits::default());
    let mut files = Vec::new();
    // The segment has no row on its shards at the first crash, and some at the others.
    for (number, len) in [100, 12_000, 100, 100].into_iter().enumerate() {
        let engine = rig.open().unwrap();
        files.push(store(&engine, &number.to_string(), len));
        assert_compact(&engine, &files);
        engine.wait().unwrap();
        assert_eq!(reclaims(&engine), 0);
        drop(engine);
    }
    set(&rig, [0, 1], Ailment::Absent);
    let engine = rig.open().unwrap();
    assert!(files.iter().all(|file| is_intact(&engine, file)));
}

#[test]
fn three_open_segments_are_all_resumed_after_a_stop_or_a_crash() {
    for is_clean in [true, false] {
        let (rig, engine, mut files) = three_open();
        if is_clean {
            engine.close().unwrap();
        }
        drop(engine);
        let engine = rig.open().unwrap();
        assert_eq!(open_stripes(&engine).len(), 3);
        files.push(store(&engine, "more", 300_000));
        assert_eq!(reclaims(&engine), 0);
        engine.close().unwrap();
        set(&rig, [0, 1], Ailment::Absent);
        let rig = afresh(&rig);
        let engine = rig.open().unwrap();
        assert!(files.iter().all(|file| is_intact(&engine, file)));
    }
}

#[test]
fn a_segment_is_not_resumed_if_rows_may_have_been_or_may_yet_be_added_to_it() {
    for is_elsewhere in [false, true] {
        let rig = pool(ROOMY_BYTES, StreamLimits::default());
        let engine = rig.open().unwrap();
        let file = store(&engine, "synced", 12_000);
        if !is_elsewhere {
            engine.fs().data().write(file.0, 12_000, &[7; 12_000], false).unwrap();
        }
        drop(engine);
        let rig = if is_elsewhere { afresh(&rig) } else { rig };
        let engine = rig.open().unwrap();
        assert!(open_stripes(&engine).is_empty());
        assert!(is_intact(&engine, &file));
    }
}

#[test]
fn a_stream_in_batches_syncs_only_whole_batches_and_spreads_each_over_three_segments() {
    let limits = StreamLimits { run_bytes: 1 << 20, outrun_bytes: 1 << 20, ..SPREADING };
    let rig = pool(ROOMY_BYTES, limits);
    let engine = rig.open().unwrap();
    let mut files = vec![store(&engine, "first", 12_000)];
    assert_eq!(open_stripes(&engine).len(), 1);
    engine.store.begin_batches();
    let mut file = store(&engine, "stream", 0);
    let mut most_bytes = 0;
    for _ in 0..8 {
        engine.fs().data().write(file.0, file.1.len() as u64, &[7; 4000], false).unwrap();
        file.1.extend([7; 4000]);
        most_bytes = most_bytes.max(engine.store.unsynced_bytes());
    }
    let batch_bytes = 12 * limits.batch_bytes_per_disk;
    assert!((batch_bytes / 2..batch_bytes).contains(&most_bytes), "{most_bytes}");
    assert_eq!(open_stripes(&engine).len(), 3);
    engine.fs().sync().unwrap();
    files.push(file);
    let rig = afresh(&rig);
    let engine = rig.open().unwrap();
    assert!(files.iter().all(|file| is_intact(&engine, file)));
}
