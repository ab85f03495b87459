//! The whole engine on simulated disks, driven by a seed and compared with a plain model.
//!
//! `EBBFS_SEEDS=100..200` runs the seeded tests on other seeds than their few usual ones.

mod alternatives;
mod audit;
mod buckets;
mod costs;
mod decoders;
mod disagreements;
mod disks;
mod faults;
mod fencing;
mod fragments;
mod hangs;
mod history;
mod joining;
mod journal;
mod listing;
mod model;
mod network;
mod power;
mod replication;
mod rig;
mod rivals;
mod room;
mod runner;
mod scale;
mod secrecy;
mod snapshots;
mod streams;

use std::ops::Range;

pub use decoders::mutate;

pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("EBBFS_SEEDS") else { return usual };
    let (first, end) = text.split_once("..").expect("EBBFS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_filesystem_matches_its_model_through_remounts_conversions_and_faults() {
    let (mut most_jobs, mut most_tasks) = (0, 0);
    let (seeds, mut spread_histories) = (seeds(0..48), 0);
    for seed in seeds.clone() {
        let mut history =
            history::History::with(seed, history::Features::ALL[(seed / 6 % 4) as usize]);
        let step = |_| {
            let (jobs, tasks) = history.engine.upkeep.most_at_once();
            (most_jobs, most_tasks) = (most_jobs.max(jobs), most_tasks.max(tasks));
            history.step()
        };
        let ran = (0..400).try_for_each(step).and_then(|()| history.finish());
        ran.unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
        spread_histories += usize::from(history.most_open_segments == 3);
    }
    assert!(
        2 * spread_histories >= seeds.count(),
        "only {spread_histories} had three open segments"
    );
    assert!(most_jobs > 2, "no history interleaved its jobs");
    assert!(most_tasks > 1, "no job worked on two stripes of its group at once");
}
