//! How much a pool holds on disks of mixed sizes, and how it spends its room once it is full.

use std::time::Duration;

use super::{add_file, fill, name};
use crate::disk::DiskId;
use crate::engine::Engine;
use crate::fs::ROOT;
use crate::meta::schema::{Group, Ino};
use crate::sim::audit;
use crate::sim::faults::is_intact;
use crate::sim::rig::{Rig, place};

const FILE_BYTES: usize = 200_000;
const THREE_SIZES: &[u64] = &[2, 2, 2, 2, 4, 4, 4, 4, 6, 6, 6, 6];
const TWO_SIZES: &[u64] = &[2, 2, 2, 2, 2, 2, 2, 2, 4, 4, 4, 4, 4, 4, 4, 4];
const LOW_AFR: f64 = 0.001;

type File = (Ino, Vec<u8>);

/// A pool on disks of so many MiB.
fn pool(mebibytes: &[u64], ladder: &str) -> Rig {
    fastrand::seed(1);
    let mut rig = Rig::format(mebibytes.len(), 2 << 20, &ladder.parse().unwrap()).unwrap();
    for (number, size) in mebibytes.iter().enumerate() {
        rig.disks.room().media.get_mut(&place(number)).unwrap().total_bytes = size << 20;
    }
    rig.settings.min_age = Duration::ZERO;
    rig
}

fn bytes(files: &[File]) -> f64 {
    files.iter().map(|(_, bytes)| bytes.len() as f64).sum()
}

/// Deletes files from all over the pool until `wanted_bytes` are gone, and returns the others.
fn delete_scattered(engine: &Engine, files: Vec<File>, wanted_bytes: u64) -> Vec<File> {
    let mut numbered = Vec::from_iter(files.into_iter().enumerate());
    fastrand::shuffle(&mut numbered);
    for (number, _) in numbered.drain(..wanted_bytes.div_ceil(FILE_BYTES as u64) as usize) {
        engine.fs().names().remove(ROOT, &name(number), false).unwrap();
    }
    numbered.into_iter().map(|(_, file)| file).collect()
}

#[test]
fn a_pool_that_is_filled_at_once_holds_what_df_promised_and_more_than_without_merges() {
    for (sizes, ladder) in [
        (THREE_SIZES, "4+3,8+3"),
        (TWO_SIZES, "6+3,12+3"),
        (&[3; 10], "2+2,4+2,8+2"),
        (&[2, 3, 3, 4, 4, 6, 6], "2+2,4+2"),
        (&[4, 4, 4, 8, 8, 8, 8], "2+2,4+2"),
    ] {
        let [unmerged, merged] = [0.5, LOW_AFR].map(|afr| {
            let rig = pool(sizes, ladder);
            let engine = rig.open().unwrap();
            engine.set_afr(afr, None).unwrap();
            let promised = engine.status().unwrap().available_bytes as f64;
            let files = fill(&engine, 0, FILE_BYTES);
            let (held, status) = (bytes(&files), engine.status().unwrap());
            // On disks this small, one file and the reserve are each a percent of the pool.
            assert!((held / promised - 1.0).abs() < 0.05, "{ladder}: {held} of {promised}");
            assert!(status.available_bytes < 2 * FILE_BYTES as u64, "{ladder}");
            assert!(files.iter().all(|file| is_intact(&engine, file)));
            engine.wait().unwrap();
            audit::check(&engine).unwrap();
            held
        });
        assert!(merged > unmerged, "{ladder}: {merged} against {unmerged}");
    }
}

#[test]
fn room_that_no_stripe_can_use_does_not_count_towards_the_growth_of_the_metadata() {
    let [equal, uneven] = [4, 4000].map(|others| {
        // With five disks, each holds a copy of the checkpoint or of the journal.
        let rig = pool(&[4, others, others, others, others], "2+3");
        rig.open().unwrap().status().unwrap().available_bytes
    });
    assert!(equal > 4 << 20 && uneven >= equal * 9 / 10, "{uneven} against {equal}");
}

#[test]
fn a_pool_whose_wide_stripes_strand_room_wins_it_back() {
    let rig = pool(THREE_SIZES, "4+3,8+3");
    let engine = rig.open().unwrap();
    engine.set_afr(LOW_AFR, None).unwrap();
    let promised = engine.status().unwrap().available_bytes as f64;
    // A pin merges everything, whatever that strands.
    engine.pin(Some("8+3".parse().unwrap())).unwrap();
    let mut files = Vec::new();
    while let Some(file) = add_file(&engine, files.len(), FILE_BYTES) {
        files.push(file);
        engine.wait().unwrap();
    }
    assert!(bytes(&files) < 0.94 * promised, "nothing is stranded: {}", bytes(&files) / promised);
    engine.pin(None).unwrap();
    files.extend(fill(&engine, files.len() + 1, FILE_BYTES));
    assert!(bytes(&files) > 0.97 * promised, "{}", bytes(&files) / promised);
    assert!(files.iter().all(|file| is_intact(&engine, file)));
}

#[test]
fn a_paused_pool_refuses_what_only_merges_would_make_room_for() {
    let rig = pool(&[2; 6], "2+2,4+2");
    let engine = rig.open().unwrap();
    engine.set_afr(LOW_AFR, None).and_then(|_| engine.set_paused(true)).unwrap();
    let promised = engine.status().unwrap().available_bytes as f64;
    let files = fill(&engine, 0, FILE_BYTES);
    assert!(bytes(&files) > 0.9 * promised && engine.status().unwrap().conversions.merges == 0);
    engine.set_paused(false).unwrap();
    assert!(bytes(&fill(&engine, files.len() + 1, FILE_BYTES)) > 0.25 * bytes(&files));
}

#[test]
fn a_little_that_is_deleted_all_over_a_full_merged_pool_can_be_written_again() {
    let rig = pool(&[4; 8], "2+2,6+2");
    let engine = rig.open().unwrap();
    engine.set_afr(LOW_AFR, None).unwrap();
    let files = fill(&engine, 0, 40_000);
    for number in (0..files.len()).step_by(6) {
        engine.fs().names().remove(ROOT, &name(number), false).unwrap();
    }
    let again = bytes(&fill(&engine, files.len() + 1, 40_000)) / bytes(&files);
    assert!(again > 0.1, "{again}");
}

#[test]
fn a_full_pool_narrows_the_stripes_on_its_worst_disks_first() {
    let rig = pool(&[2; 12], "2+2,4+2");
    let engine = rig.open().unwrap();
    engine.set_afr(LOW_AFR, None).unwrap();
    let files = fill(&engine, 0, FILE_BYTES);
    for number in 0..files.len() / 16 {
        engine.fs().names().remove(ROOT, &name(number), false).unwrap();
    }
    engine.wait().and_then(|()| engine.set_paused(true)).unwrap();
    engine.set_afr(0.12, None).and_then(|_| engine.set_afr(0.45, Some(&place(7)))).unwrap();
    let wide_stripes = |is_on_worst: bool| {
        let groups = engine.store.view(|state| state.all::<Group>()).unwrap();
        let stripes = groups.iter().flat_map(|(_, group)| &group.stripes);
        let wide = stripes.filter(|stripe| stripe.segments.len() > 1);
        wide.filter(|stripe| stripe.disks().any(|disk| disk == DiskId(7)) == is_on_worst).count()
    };
    let before = [true, false].map(wide_stripes);
    engine.set_paused(false).and_then(|()| engine.wait()).unwrap();
    let after = [true, false].map(wide_stripes);
    let split = [before[0] - after[0], before[1] - after[1]];
    assert!(after[0] > 0 && split[0] > 10 && split[1] <= 2, "{before:?} became {after:?}");
}

#[test]
fn the_amounts_that_status_and_disk_remove_ask_for_are_enough() {
    for removes_disk in [false, true] {
        let rig = pool(&[2; 10], "2+2,4+2,8+2");
        let engine = rig.open().unwrap();
        engine.set_afr(LOW_AFR, None).unwrap();
        let files = fill(&engine, 0, FILE_BYTES);
        let wanted_bytes = if removes_disk {
            let refusal = engine.remove_disk(&place(3)).unwrap_err().to_string();
            let size = refusal.split("free ").nth(1).unwrap().split(" in the").next().unwrap();
            crate::units::parse_size(size).unwrap()
        } else {
            engine.set_afr(0.15, None).and_then(|_| engine.wait()).unwrap();
            assert!(engine.status().unwrap().stripes_below_target > 0);
            engine.status().unwrap().free_to_narrow_bytes
        };
        assert!((wanted_bytes as f64) < 0.45 * bytes(&files));
        let files = delete_scattered(&engine, files, wanted_bytes);
        if removes_disk {
            engine.remove_disk(&place(3)).unwrap();
        }
        engine.wait().unwrap();
        let status = engine.status().unwrap();
        assert_eq!((status.stripes_below_target, status.degraded_stripes), (0, 0));
        assert!(files.iter().all(|file| is_intact(&engine, file)));
    }
}
