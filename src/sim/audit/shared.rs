//! Checks that every byte of the shared space is counted rightly, stored once, and needed.

use std::collections::BTreeMap;
use std::ops::Range;

use super::all;
use crate::meta::schema::*;
use crate::sim::rig::{Outcome, require};
use crate::store::State;

/// A count for each address, as the changes from one address to the next.
#[derive(Debug, Default, PartialEq)]
struct Counts(BTreeMap<u64, i64>);

impl Counts {
    fn add(&mut self, range: Range<u64>, count: u64) {
        for (edge, step) in [(range.start, count as i64), (range.end, -(count as i64))] {
            *self.0.entry(edge).or_default() += step;
            if self.0[&edge] == 0 {
                self.0.remove(&edge);
            }
        }
    }
}

pub fn check(state: &State) -> Outcome {
    check_counts(state)?;
    check_storage(state)?;
    check_snapshots(state)
}

fn check_counts(state: &State) -> Outcome {
    let (mut found, mut counted): ([Counts; 2], [Counts; 2]) = Default::default();
    all::<Reference>(state).into_iter().for_each(|(_, it)| found[0].add(it.range(), 1));
    for (_, Past { address, len }) in all::<Past>(state) {
        address.into_iter().for_each(|address| found[1].add(address..address + len, 1));
    }
    for ((_, address), Share { len, files, snapshots }) in all::<Share>(state) {
        require(files + snapshots > 0, || format!("nothing refers to {address}"))?;
        counted[0].add(address..address + len, files);
        counted[1].add(address..address + len, snapshots);
    }
    require(found == counted, || format!("references are {found:?}, and counted as {counted:?}"))
}

fn check_storage(state: &State) -> Outcome {
    let (mut wanted, mut held): ([Counts; 2], [Counts; 2]) = Default::default();
    let (shares, totals) = (all::<Share>(state), *state.contents().totals());
    let mut sums =
        SharedTotals { framed_bytes: 0, frame_bytes: 0, snapshot_only_bytes: 0, ..totals };
    for ((_, address), share) in &shares {
        wanted[0].add(*address..address + share.len, 1);
        sums.snapshot_only_bytes += if share.files == 0 { share.len } else { 0 };
    }
    for (address, frame) in all::<Frame>(state) {
        let mut live_bytes = 0;
        for ((_, at), share) in &shares {
            let part = address.max(*at)..(address + frame.len).min(at + share.len);
            if !part.is_empty() {
                live_bytes += part.end - part.start;
                held[0].add(part, 1);
            }
        }
        require(live_bytes > 0 && live_bytes == frame.live_bytes, || {
            format!("{frame:?} miscounts")
        })?;
        wanted[1].add(frame.stored(), 1);
        (sums.framed_bytes, sums.frame_bytes) =
            (sums.framed_bytes + live_bytes, sums.frame_bytes + frame.stored_len);
    }
    for ((ino, at), extent) in all::<Extent>(state).into_iter().filter(|it| !it.0.0.is_live()) {
        held[usize::from(ino == Ino::FRAMES)].add(at..at + extent.len, 1);
    }
    require(wanted == held, || format!("the shared space needs {wanted:?}, and has {held:?}"))?;
    require(sums == totals, || format!("{totals:?} should be {sums:?}"))
}

/// All that is kept is kept for a snapshot that sees it.
fn check_snapshots(state: &State) -> Outcome {
    for (((ino, id), offset), past) in all::<Past>(state) {
        let size = state.files().find_inode(ino.at(Some(id)))?.map_or(0, |inode| inode.size);
        require(offset + past.len <= size, || {
            format!("{id:?} keeps {past:?} of {ino:?} for nothing")
        })?;
    }
    for (key, _) in all::<Kept>(state) {
        let id = SnapshotId::read(&mut &key[key.len() - 8..]).unwrap();
        require(state.files().snapshots().get(id).is_some(), || format!("{key:?} leaked"))?;
    }
    Ok(())
}
