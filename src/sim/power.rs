//! Crashes at any step of I/O: what was synced survives, calls are whole, and nothing leaks.
//!
//! A history runs on undisturbed while copies are taken of its disks. Each copy then loses its
//! power or only its process, and perhaps some disks. It is recovered, and crashes once more at a
//! random step of that recovery or of the repairs that follow.

use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;

use super::disks::{Ailment, Disks, Media};
use super::faults::{pool, set, store};
use super::history::{ALTERNATIVE_SEEDS, BUCKET_SEEDS, FOLDER_SEEDS, Features, History, Promise};
use super::model::{Call, read_tree};
use super::rig::{FolderCopy, Outcome, Rig, place, require};
use super::{audit, seeds, streams};
use crate::disk::{FileName, ShardName};
use crate::fs::ROOT;
use crate::lock::Mutex;
use crate::store::Claim;

struct Crash {
    step: usize,
    media: Media,
    promise: Promise,
    /// The index, if only the process ends.
    index: Option<FolderCopy>,
}

/// Copies the disks at `count` of the steps from now on, chosen evenly.
fn watch(
    rig: &Rig,
    promise: Arc<Mutex<Promise>>,
    count: usize,
    mut rng: Rng,
) -> Arc<Mutex<Vec<Crash>>> {
    let crashes = Arc::new(<Mutex<_>>::new(Vec::new()));
    let (kept, index_dir, mut step): (_, PathBuf, _) =
        (crashes.clone(), rig.index.path().into(), 0);
    rig.disks.room().witness = Some(Box::new(move |media| {
        let slot = if step < count { step } else { rng.usize(..=step) };
        if slot < count {
            let index = (rng.u8(..4) == 0).then(|| FolderCopy::of(&index_dir));
            let promise = promise.lock().clone();
            let mut kept = kept.lock();
            kept.push(Crash { step, media: media.clone(), promise, index });
            if kept.len() > count {
                kept.swap_remove(slot);
            }
        }
        step += 1;
    }));
    crashes
}

/// Returns how many crashes were recovered from.
fn recover(mut crash: Crash, original: &Rig, crashes_again: bool, rng: &mut Rng) -> Outcome<u64> {
    let index = crash.index.take().unwrap_or_else(|| {
        crash.media.values_mut().for_each(|medium| medium.cut_power(rng));
        // sled syncs nothing, so its files are as the last clean stop left them, or worse.
        let mut index = FolderCopy::clone(&crash.promise.sealed_index);
        match rng.u8(..3) {
            0 => index.0.clear(),
            1 => {
                index.0.iter_mut().for_each(|(_, bytes)| bytes.truncate(rng.usize(..=bytes.len())))
            }
            _ => {}
        }
        index
    });
    let losses =
        [0, crash.promise.spare_disks, rng.usize(..=crash.promise.spare_disks)][rng.usize(..3)];
    for medium in rng.choose_multiple(crash.media.values_mut(), losses) {
        medium.ailment = Ailment::Absent;
    }
    crash.promise.spare_disks -= losses;
    let rig = original.moved_to(Disks::new(crash.media));
    index.restore(rig.index.path());
    let promise = Arc::new(<Mutex<_>>::new(crash.promise));
    let again = watch(&rig, promise.clone(), usize::from(crashes_again), rng.fork());

    let engine = rig.open()?;
    // A mount after a clean stop looks only at the files of disks whose labels missed that stop. Only
    // a scrub finds the damage on the others.
    let disks = engine.store.array.writable_drives();
    let is_audited =
        |disk| engine.store.peek(|state| state.catalog().unaudited().contains_key(disk));
    let was_clean = !disks.iter().map(|drive| &drive.id).all(is_audited);
    let needs_scrub = was_clean && promise.lock().has_hurt_disk;
    let tree = read_tree(&engine.fs())?.ok_or("link counts are wrong")?;
    require(promise.lock().allows(&tree), || "a state that never was".into())?;
    if engine.store.peek(|state| state.is_running()) {
        // What a mount has shown, it keeps.
        promise.lock().settle_on(tree.clone());
        // With fewer than two disks that work, nothing can be committed.
        let waited = engine.wait();
        if waited.is_ok() {
            let is_refusing = |medium: &super::disks::Medium| {
                medium.ailment != Ailment::None && medium.ailment != Ailment::Absent
            };
            let can_delete = !rig.disks.room().media.values().any(is_refusing);
            if can_delete {
                if needs_scrub {
                    engine.scrub()?;
                }
                audit::check(&engine)?;
                audit::check_pieces(&engine, &rig.disks)?;
            }
        } else {
            // The lost disks took their ballast with them, and the others may be at a hidden quota.
            let working = engine.store.array.writable_drives().len();
            let room = rig.disks.room();
            let has_no_room = matches!(waited, Err(crate::error::Error::NoSpace))
                && working < room.media.len()
                && room.media.values().all(|medium| medium.quirks.phantom_bytes > 0);
            require(working < 3 || has_no_room, || format!("the repairs failed: {waited:?}"))?;
        }
        require(read_tree(&engine.fs())? == Some(tree), || "the repairs changed a file".into())?;
    }
    drop(engine);
    let Some(crash) = again.lock().pop() else { return Ok(1) };
    let step = crash.step;
    let later = recover(crash, original, false, rng);
    Ok(1 + later.map_err(|violation| format!("and at step {step} of the recovery: {violation}"))?)
}

pub fn run(
    seed: u64,
    features: Features,
    calls: usize,
    crashes: usize,
    skips_sync: Option<fn(FileName) -> bool>,
) -> Outcome<u64> {
    let history = History::with(seed, features);
    history.rig.disks.room().skips_sync = skips_sync;
    crash_during(history, crashes, |history| (0..calls).try_for_each(|_| history.step()))
}

/// Returns how many crashes were recovered from.
pub fn crash_during(
    mut history: History,
    crashes: usize,
    live: impl FnOnce(&mut History) -> Outcome,
) -> Outcome<u64> {
    let copies = watch(&history.rig, history.promise.clone(), crashes, history.rng.fork());
    live(&mut history)?;
    history.finish()?;
    let mut recovered = 0;
    let copies = std::mem::take(&mut *copies.lock());
    for crash in copies {
        let step = crash.step;
        let outcome = recover(crash, &history.rig, true, &mut history.rng);
        recovered += outcome.map_err(|violation| format!("crash at step {step}: {violation}"))?;
    }
    Ok(recovered)
}

fn run_seeds(features: Features, usual: std::ops::Range<u64>, calls: usize, crashes: usize) {
    let run = |seed| {
        run(seed, features, calls, crashes, None)
            .unwrap_or_else(|violation| panic!("seed {seed}: {violation}"))
    };
    let seeds = seeds(usual);
    println!("seeds {seeds:?}: recovered from {} crashes", seeds.clone().map(run).sum::<u64>());
}

#[test]
fn a_crash_at_every_step_of_a_history_loses_nothing_that_was_synced() {
    run_seeds(Features::None, 1..2, 60, usize::MAX);
}

#[test]
fn a_crash_during_a_stream_into_three_segments_loses_nothing_that_was_synced() {
    let stream = |history: &mut History| {
        history.perform(&Call::Create((ROOT, b"stream"), libc::S_IFREG | 0o600))?;
        let ino = history.engine.fs().names().lookup(ROOT, b"stream")?.0;
        history.engine.fs().forget(ino, 1)?;
        let (mut offset, mut most_open) = (0, 0);
        for len in [12_000, 100, 100, 32_000, 20_000] {
            history.perform(&Call::Write { ino, offset, len, seed: offset as u64 })?;
            history.sync()?;
            most_open = most_open.max(streams::open_stripes(&history.engine).len());
            offset += len;
        }
        require(most_open == 3, || format!("{most_open} segments were open"))
    };
    crash_during(History::new(2), 40, stream).unwrap();
}

#[test]
fn a_crash_in_each_of_many_histories_loses_nothing_that_was_synced() {
    run_seeds(Features::None, 0..200, 60, 1);
}

#[test]
fn a_crash_in_each_of_many_histories_loses_nothing_on_ladders_with_alternatives() {
    run_seeds(Features::Sharing, ALTERNATIVE_SEEDS..ALTERNATIVE_SEEDS + 90, 60, 1);
}

#[test]
fn a_crash_in_each_of_many_histories_changes_no_snapshot_and_leaks_no_shared_byte() {
    run_seeds(Features::Sharing, 0..200, 60, 1);
}

#[test]
fn a_crash_in_each_of_many_histories_loses_nothing_that_is_compressed_and_encrypted() {
    run_seeds(Features::Encryption, 0..200, 60, 1);
}

#[test]
fn a_crash_in_histories_with_quotas_excluded_folders_and_rollbacks_leaves_each_call_whole() {
    let mut seen = [0; 3];
    for seed in seeds(0..60) {
        let on_buckets = if seed % 12 == 11 { BUCKET_SEEDS } else { 0 };
        let history = History::with(
            FOLDER_SEEDS + on_buckets + seed,
            Features::ALL[1 + (seed / 6 % 3) as usize],
        );
        let live = |history: &mut History| {
            (0..300).try_for_each(|_| history.step())?;
            let it = history.folders.as_ref().expect("the seed has folders");
            let counts = [it.rollbacks, it.refusals_by_quota, it.refusals_by_flag];
            seen = [0, 1, 2].map(|at| seen[at] + counts[at]);
            Ok(())
        };
        crash_during(history, 4, live)
            .unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
    println!("rollbacks, refusals by quotas and refusals by flags: {seen:?}");
    assert!(seen.iter().all(|count| *count > 0), "{seen:?}");
}

#[test]
fn a_crash_while_a_mount_updates_a_stale_label_leaks_no_shard() {
    let (rig, mut rng) = (pool(), Rng::with_seed(1));
    let engine = rig.open().unwrap();
    let (ino, _) = store(&engine, "file", 200_000);
    engine.fs().forget(ino, 1).and_then(|()| engine.wait()).unwrap();
    set(&rig, [0], Ailment::Absent);
    engine.fs().names().remove(ROOT, b"file", false).and_then(|()| engine.wait()).unwrap();
    let mut promise = Promise::default();
    promise.settle_on(read_tree(&engine.fs()).unwrap().unwrap());
    engine.close().unwrap();
    set(&rig, [0], Ailment::None);
    assert!(shards_on(&rig, 0) > 0, "the disk has missed deletions");

    let crashes = watch(&rig, Arc::new(promise.into()), usize::MAX, rng.fork());
    drop(rig.open().unwrap());
    let crashes = std::mem::take(&mut *crashes.lock());
    assert!(crashes.len() > 12, "each label is written");
    crashes.into_iter().for_each(|crash| _ = recover(crash, &rig, false, &mut rng).unwrap());
}

fn shards_on(rig: &Rig, number: usize) -> usize {
    let room = rig.disks.room();
    let names = room.media[&place(number)].files.keys();
    names.filter(|name| matches!(name, FileName::Shard(_))).count()
}

#[test]
fn an_empty_segment_that_is_dropped_after_its_disk_has_come_back_leaks_no_shard() {
    let rig = pool();
    let engine = rig.open().unwrap();
    engine.store.admit(Claim::Data(1), 0, |_| Ok(())).unwrap();
    let number = (0..6).find(|number| shards_on(&rig, *number) > 0).unwrap();
    for ailment in [Ailment::Absent, Ailment::None] {
        set(&rig, [number], ailment);
        engine.store.members().probe().unwrap();
    }
    while engine.upkeep.step().unwrap() {}
    assert!(engine.store.peek(|state| state.catalog().unaudited().is_empty()));
    assert_eq!(shards_on(&rig, number), 1, "the audit has passed the shard while it was wanted");
    engine.wait().unwrap();
    assert_eq!(shards_on(&rig, number), 0);
}

#[test]
fn crashes_in_long_histories_lose_nothing_that_was_synced() {
    run_seeds(Features::None, 0..12, 300, 30);
    run_seeds(Features::Sharing, 6..12, 300, 10);
    run_seeds(Features::Compression, 12..18, 300, 10);
}

#[test]
fn leaving_out_any_kind_of_sync_is_caught() {
    let kinds: [fn(FileName) -> bool; 4] = [
        |name| name == FileName::Label,
        |name| matches!(name, FileName::Log(_)),
        |name| matches!(name, FileName::Shard(ShardName { parity: false, .. })),
        |name| matches!(name, FileName::Shard(ShardName { parity: true, .. })),
    ];
    for (kind, skips_sync) in kinds.into_iter().enumerate() {
        let is_caught = |seed| {
            run(seed, Features::None, 100, 20, Some(skips_sync))
                .is_err_and(|violation| violation.to_string().starts_with("crash"))
        };
        assert!((0..10).any(is_caught), "kind {kind} went unnoticed");
    }
}
