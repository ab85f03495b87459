//! How the work on a file grows with its extents and its snapshots, counted in records looked at.

use std::sync::Arc;

use super::audit;
use super::faults::{is_intact, store};
use super::rig::Rig;
use crate::engine::Engine;
use crate::fs::{FileOffset, Fs, ROOT, Seek};
use crate::meta::Tables;
use crate::meta::schema::{Frame, Ino};

fn large_pool(passphrase: Option<&str>) -> (Rig, Arc<Engine>) {
    fastrand::seed(1);
    let mut rig = Rig::format_with(4, 256 << 20, &"2+2".parse().unwrap(), passphrase).unwrap();
    rig.settings.compresses = true;
    let engine = rig.open().unwrap();
    (rig, engine)
}

fn lookups(work: impl FnOnce()) -> u64 {
    let before = Tables::lookups();
    work();
    Tables::lookups() - before
}

/// Makes a file of `count` extents of four bytes, which lie in the log in no order.
fn scatter(engine: &Engine, name: &str, count: usize) -> (Ino, Vec<u8>) {
    let (ino, mut bytes) = (store(engine, name, 0).0, vec![0; 4 * count]);
    let mut offsets = Vec::from_iter((0..bytes.len()).step_by(4));
    fastrand::fill(&mut bytes);
    fastrand::shuffle(&mut offsets);
    for at in offsets {
        engine.fs().data().write(ino, at as u64, &bytes[at..][..4], false).unwrap();
    }
    engine.wait().unwrap();
    (ino, bytes)
}

fn copy(fs: &Fs, source: Ino, target: Ino, len: usize) {
    let mut done = 0;
    while done < len as u64 {
        done += fs
            .data()
            .copy(FileOffset::new(source, done), FileOffset::new(target, done), len as u64 - done)
            .unwrap();
    }
}

fn in_snapshot(engine: &Engine, path: &str) -> Ino {
    engine.fs().paths().resolve(format!(".snapshots/{path}").as_ref()).unwrap()
}

#[test]
fn copying_overwriting_sweeping_and_deleting_take_work_in_proportion_to_the_extents() {
    let costs = |count: usize| {
        let (_rig, engine) = large_pool(None);
        let (fs, (ino, bytes)) = (engine.fs(), scatter(&engine, "file", count));
        let (target, _) = store(&engine, "copy", 0);
        let copying = lookups(|| copy(&fs, ino, target, bytes.len()));
        fs.snapshots().create(Some("s")).unwrap();
        let overwriting = lookups(|| _ = fs.data().write(ino, 0, &bytes, false).unwrap());
        fs.snapshots().delete("s").unwrap();
        let sweeping = lookups(|| fs.intents.finish().unwrap());
        assert!(is_intact(&engine, &(target, bytes)));
        let deleting = lookups(|| {
            fs.names().remove(ROOT, b"copy", false).and_then(|()| fs.forget(target, 1)).unwrap();
            fs.intents.finish().unwrap();
        });
        engine.wait().unwrap();
        audit::check(&engine).unwrap();
        [copying, overwriting, sweeping, deleting]
    };
    let (few, many) = (costs(500), costs(4000));
    assert!(few.iter().zip(many).all(|(few, many)| many < 10 * few), "{few:?} {many:?}");
}

#[test]
fn a_read_of_very_many_small_extents_looks_at_a_bounded_part_at_a_time() {
    let (_rig, engine) = large_pool(None);
    let (fs, (ino, bytes)) = (engine.fs(), scatter(&engine, "file", 8000));
    let (shared, _) = store(&engine, "copy", 0);
    for ino in [ino, shared] {
        let mut reading = None;
        let first_part = lookups(|| reading = fs.data().start_read(ino, 0, bytes.len()).ok());
        assert!(first_part < 4000, "{first_part}");
        assert!(*fs.data().finish_read(reading.unwrap()).unwrap() == bytes);
        // One reference of the copy stands for all of the extents.
        if ino != shared {
            copy(&fs, ino, shared, bytes.len());
        }
    }
}

#[test]
fn going_through_a_file_costs_about_as_much_in_its_oldest_snapshot_as_it_does_now() {
    const RUNS: u64 = 2000;
    let (_rig, engine) = large_pool(None);
    let (fs, (ino, _)) = (engine.fs(), store(&engine, "file", 0));
    (0..RUNS).for_each(|run| _ = fs.data().write(ino, 100 * run, b"old", false).unwrap());
    for number in 0..100 {
        fs.snapshots().create(Some(&number.to_string())).unwrap();
        (0..3).for_each(|_| {
            _ = fs.data().write(ino, 100 * fastrand::u64(..RUNS), b"new", false).unwrap()
        });
    }
    let seek = |ino: Ino| {
        (0..RUNS).fold(0, |at, run| {
            assert_eq!(fs.data().seek(ino, at, Seek::Data).unwrap(), 100 * run);
            assert_eq!(fs.data().seek(ino, 100 * run, Seek::Hole).unwrap(), 100 * run + 3);
            100 * run + 3
        });
    };
    let read = |ino: Ino| {
        let is_old = |run: &u64| *fs.data().read(ino, 100 * run, 3).unwrap() == *b"old";
        assert_eq!((0..RUNS).filter(is_old).count() == RUNS as usize, !ino.is_live());
    };
    for walk in [&seek as &dyn Fn(Ino), &read] {
        let [now, then] = [ino, in_snapshot(&engine, "0/file")].map(|ino| lookups(|| walk(ino)));
        assert!(then < 3 * now, "{then} against {now}");
    }
}

fn log_lines(len: usize) -> Vec<String> {
    let line = |_| {
        let (host, item) = (fastrand::u8(..20), fastrand::u16(..500));
        format!(
            "10.0.0.{host} \"GET /shop/items/{item} HTTP/1.1\" 200 \"Mozilla/5.0 (X11; Linux)\"\n"
        )
    };
    let mut bytes = 0;
    let has_room = |line: &String| {
        bytes += line.len();
        bytes < len + line.len()
    };
    Vec::from_iter((0..).map(line).take_while(has_room))
}

#[test]
fn logs_that_are_synced_by_the_line_end_up_as_small_as_if_they_were_written_whole() {
    for passphrase in [None, Some("key")] {
        let (_rig, engine) = large_pool(passphrase);
        let (fs, lines) = (engine.fs(), log_lines(64 << 10));
        let text = lines.concat().into_bytes();
        let live_bytes = || engine.store.peek(|state| state.live_bytes());
        fs.data().write(store(&engine, "whole", 0).0, 0, &text, false).unwrap();
        engine.wait().unwrap();
        let (whole_bytes, mut size) = (live_bytes(), 0);

        let logs = ["one", "other"].map(|name| store(&engine, name, 0).0);
        for (number, line) in lines.iter().enumerate() {
            logs.iter()
                .for_each(|log| _ = fs.data().write(*log, size, line.as_bytes(), false).unwrap());
            size += line.len() as u64;
            fs.sync().unwrap();
            if number == 300 {
                fs.snapshots().create(Some("s")).unwrap();
            }
        }
        engine.wait().unwrap();
        assert!(live_bytes() < 4 * whole_bytes && 5 * whole_bytes < size, "{}", live_bytes());
        assert!(engine.store.view(|state| state.all::<Frame>()).unwrap().len() < 20);
        assert!(logs.iter().all(|log| is_intact(&engine, &(*log, text.clone()))));
        let kept = (in_snapshot(&engine, "s/one"), lines[..=300].concat().into_bytes());
        assert!(is_intact(&engine, &kept));
        audit::check(&engine).unwrap();
    }
}

#[test]
fn the_pieces_of_a_log_that_a_copy_shares_are_left_as_they_are() {
    let (_rig, engine) = large_pool(None);
    let (fs, (log, _), mut size) = (engine.fs(), store(&engine, "log", 0), 0);
    for line in log_lines(32 << 10) {
        size += fs.data().write(log, size as u64, line.as_bytes(), false).unwrap();
        fs.sync().unwrap();
    }
    copy(&fs, log, store(&engine, "copy", 0).0, size);
    engine.wait().unwrap();
    assert_eq!(engine.store.peek(|state| state.live_bytes()), size as u64);
}

#[test]
fn the_list_of_snapshots_counts_shared_bytes_in_passes_and_only_after_a_change() {
    let (_rig, engine) = large_pool(None);
    let (fs, (ino, bytes)) = (engine.fs(), scatter(&engine, "file", 100));
    let (target, _) = store(&engine, "copy", 0);
    // These are 50 ranges with two references each, which is more than one pass keeps in memory.
    (0..50).for_each(|run| {
        _ = fs
            .data()
            .copy(FileOffset::new(ino, 8 * run), FileOffset::new(target, 8 * run), 4)
            .unwrap()
    });
    (0..50).for_each(|run| {
        _ = fs
            .data()
            .copy(FileOffset::new(ino, 8 * run), FileOffset::new(target, 1000 + 8 * run), 2)
            .unwrap()
    });
    fs.snapshots().create(Some("s")).unwrap();
    let freed_bytes = || fs.snapshots().list().unwrap()[0].reclaimable_bytes as usize;
    fs.data().punch_hole(ino, 0..2000).unwrap();
    assert_eq!(freed_bytes(), bytes.len() / 2);
    fs.data().punch_hole(target, 0..2000).unwrap();
    let [first, again] = [(); 2].map(|()| lookups(|| assert_eq!(freed_bytes(), bytes.len())));
    assert!(first > 500 && again < 10, "{first} and {again}");
}
