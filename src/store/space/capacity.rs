//! What `df` and `status` say of the room.

use super::room::{self, LEAST_GAIN, Reserve};
use crate::store::State;

/// The pool's room in bytes of file data, as people see it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capacity {
    /// What the segments hold or have yet to take, deleted data included.
    pub total_bytes: u64,
    pub live_bytes: u64,
    /// What would be accepted now, on the first rung.
    pub available_bytes: u64,
    /// What would fit besides if the disks were filled evenly.
    pub stranded_bytes: u64,
    /// What to delete before all the rest would fit on the first rung.
    pub free_to_narrow_bytes: u64,
    /// How many more shards the stripes would have on the first rung.
    pub saved_shards: i64,
}

impl Capacity {
    pub(in crate::store) fn of(state: &State) -> Capacity {
        let (catalog, summary) = (state.catalog(), state.summary());
        let (totals, rungs, first) = (catalog.totals(), catalog.rungs(), summary.shape.first);
        let segment_bytes = catalog.new_segment_bytes();
        // The least that reclaim can win is what writing all the data again would leave over.
        let held = totals.shards.iter().filter(|(disk, _)| catalog.takes_shards(**disk));
        let stripes = held.map(|(_, shards)| shards).sum::<u64>() / summary.shape.first.n() as u64;
        let unfilled = state.writer().room_bytes().div_ceil(segment_bytes).max(1);
        let bytes = stripes.saturating_sub(unfilled) * segment_bytes;
        let reclaimable_bytes = (bytes - bytes / LEAST_GAIN).saturating_sub(totals.live_bytes);
        let (fitting_bytes, reclaimable_bytes) = match state.fitting_bytes(Reserve::Keep) {
            _ if summary.disks() <= first.k || !summary.takes_names() => (0, 0),
            fitting_bytes => (fitting_bytes.unwrap_or(0), reclaimable_bytes),
        };
        let parities =
            totals.stripes.iter().map(|(code, count)| count * rungs.rung(*code).r as u64);
        let narrow_parities = catalog.data_shards() * first.r as u64 / first.k as u64;
        let saved_shards = narrow_parities as i64 - parities.sum::<u64>() as i64;
        let to_free = room::segments_to_free(&summary.room, &summary.shape, saved_shards);
        Capacity {
            total_bytes: (state.live_bytes() + state.garbage_bytes()).saturating_add(fitting_bytes),
            live_bytes: state.live_bytes(),
            available_bytes: fitting_bytes.saturating_add(reclaimable_bytes),
            stranded_bytes: summary.room.stranded_segments * segment_bytes,
            free_to_narrow_bytes: to_free * segment_bytes,
            saved_shards,
        }
    }
}
