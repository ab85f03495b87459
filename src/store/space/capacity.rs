//! What `df` and `status` say of the room, and how much to delete when there is too little.

use super::mix::Capacities;
use super::room::{LEAST_GAIN, Reserve};
use crate::codes::Rung;
use crate::disk::DiskId;
use crate::store::State;

/// Advice to delete data asks for this part of the pool more than would just fit. The dead bytes
/// are then enough for reclaim to find stripes that are worth copying, wherever they lie.
const ADVICE_MARGIN_PART: u64 = 20;
/// Work is begun with a smaller margin, so that it is not refused after the advice has been followed.
const WORK_MARGIN_PART: u64 = 32;
/// Placement falls short of the best mix by about this part.
const MIX_MARGIN_PART: u64 = 128;

/// The pool's room in bytes of file data, as people see it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capacity {
    /// What the segments hold or have yet to take, deleted data included.
    pub total_bytes: u64,
    pub live_bytes: u64,
    /// What would be accepted, with the room that reclaim and merges would make for it.
    pub available_bytes: u64,
    /// What would fit besides if the disks were filled evenly.
    pub stranded_bytes: u64,
    /// How much less the pool would hold with every stripe on the first rung.
    pub rate_dependent_bytes: u64,
    /// The most file data with which every stripe could still return to the first rung.
    pub narrowable_bytes: u64,
    /// What to delete before all the rest would fit on the first rung.
    pub free_to_narrow_bytes: u64,
    /// How many more shards the stripes would have on the first rung.
    pub saved_shards: i64,
}

impl Capacity {
    pub fn of(state: &State) -> Capacity {
        let (catalog, summary) = (state.catalog(), state.summary());
        let (totals, shape, first) = (catalog.totals(), &summary.shape, summary.shape.first);
        let (rungs, segment_bytes) = (catalog.rungs(), catalog.new_segment_bytes());
        // The least that reclaim can win is what writing all the data again would leave over.
        let held = totals.shards.iter().filter(|(disk, _)| catalog.takes_shards(**disk));
        let stripes = held.map(|(_, shards)| shards).sum::<u64>() / shape.first.n() as u64;
        let unfilled = state.writer().room_bytes().div_ceil(segment_bytes).max(1);
        let bytes = (stripes.saturating_sub(unfilled) * segment_bytes)
            .saturating_sub(state.writer().trimmed_bytes());
        let reclaimable_bytes = (bytes - bytes / LEAST_GAIN).saturating_sub(totals.live_bytes);
        let fitting_bytes = state.fitting_bytes(Reserve::Keep).unwrap_or(0);
        let merged_bytes =
            mix_room_bytes(state).saturating_sub(state.accounts().unreachable_bytes());
        let (fitting_bytes, available_bytes) = match summary.takes_names() {
            true if summary.disks() > first.k => {
                let fitting_bytes = fitting_bytes.saturating_sub(metadata_growth_bytes(state));
                (fitting_bytes, fitting_bytes.saturating_add(reclaimable_bytes).max(merged_bytes))
            }
            _ => (0, 0),
        };
        let parities =
            totals.stripes.iter().map(|(code, count)| count * rungs.rung(*code).r as u64);
        let narrow_parities = catalog.data_shards() * first.r as u64 / first.k as u64;
        let saved_shards = narrow_parities as i64 - parities.sum::<u64>() as i64;
        let narrow_bytes = Capacity::up_to_level(state, 0);
        let total_bytes = (state.live_bytes() + state.garbage_bytes())
            .saturating_add(fitting_bytes)
            .max(state.live_bytes().saturating_add(available_bytes));
        Capacity {
            total_bytes,
            live_bytes: state.live_bytes(),
            available_bytes,
            stranded_bytes: summary.room.stranded_segments * segment_bytes,
            rate_dependent_bytes: match summary.expects_merges || saved_shards > 0 {
                true => total_bytes.saturating_sub(narrow_bytes),
                false => 0,
            },
            narrowable_bytes: usable_bytes(state, narrow_bytes, ADVICE_MARGIN_PART),
            free_to_narrow_bytes: match summary.room.fits_splits(shape, saved_shards) {
                true => 0,
                false => excess_bytes(state, narrow_bytes, ADVICE_MARGIN_PART),
            },
            saved_shards,
        }
    }

    /// The file data that the pool would hold if it could use the rungs up to `level`.
    pub fn up_to_level(state: &State, level: usize) -> u64 {
        mix_bytes(state, &state.summary().capacities, level)
    }

    /// The file data that the pool would hold in the best mix of `rungs`.
    pub fn on_rungs(state: &State, rungs: &[Rung]) -> u64 {
        data_bytes(state, state.summary().capacities.best_mix(rungs).data_shards())
    }

    /// What to delete before the rest could be recoded into room for `holds_bytes`, beside further
    /// copies of the metadata.
    pub fn to_free_to_recode(state: &State, holds_bytes: u64, metadata_copies: u64) -> u64 {
        let metadata_bytes = metadata_copies * state.summary().metadata_copy_bytes;
        let holds_bytes = holds_bytes.saturating_sub(metadata_bytes);
        let fits = excess_bytes(state, holds_bytes, WORK_MARGIN_PART) == 0;
        if fits { 0 } else { excess_bytes(state, holds_bytes, ADVICE_MARGIN_PART) }
    }

    /// What to delete before the other disks could hold the rest without `disk`.
    pub fn to_free_without(state: &State, disk: DiskId) -> u64 {
        let summary = state.summary();
        let level = summary.mix.wide.level;
        let holds_bytes = mix_bytes(state, &summary.capacities_without(disk), level);
        let fits = state.live_bytes() + state.garbage_bytes() <= holds_bytes
            || excess_bytes(state, holds_bytes, WORK_MARGIN_PART) == 0;
        if fits { 0 } else { excess_bytes(state, holds_bytes, ADVICE_MARGIN_PART) }
    }

    pub fn is_disk_full(state: &State, disk: DiskId) -> bool {
        state.summary().is_full(disk)
    }

    /// Is told that no more room can be made. What the mix still promises is then out of reach, and
    /// is not counted until the disks or the rates change.
    pub fn note_exhausted(state: &State) {
        if state.summary().room.segments.kept == 0 {
            state.accounts().note_unreachable(mix_room_bytes(state));
        }
    }
}

fn data_bytes(state: &State, data_shards: u64) -> u64 {
    data_shards.saturating_mul(state.catalog().geometry().data_bytes(1))
}

fn mix_bytes(state: &State, capacities: &Capacities, level: usize) -> u64 {
    let ladder = state.catalog().rungs().to_ladder();
    let rungs = Vec::from_iter(ladder.rungs().iter().copied().take(level + 1));
    data_bytes(state, capacities.best_mix(&rungs).data_shards())
}

/// The file data that the growth of the metadata is expected to displace on the first rung.
fn metadata_growth_bytes(state: &State) -> u64 {
    let summary = state.summary();
    let stripes = summary.room.segments.kept.saturating_sub(summary.foreseen_segments());
    stripes.saturating_mul(state.catalog().new_segment_bytes())
}

/// The file data that would still fit if the stripes were brought to the best mix.
fn mix_room_bytes(state: &State) -> u64 {
    let summary = state.summary();
    if !summary.expects_merges {
        return 0;
    }
    let bytes = data_bytes(state, summary.mix.data_shards());
    // The last segments are too few to merge, and reclaim leaves a little of the dead data.
    let unmerged_bytes = data_bytes(state, summary.shape.first.k as u64);
    let dead_bytes = state.garbage_bytes().min(state.live_bytes() / LEAST_GAIN);
    bytes.saturating_sub(bytes / MIX_MARGIN_PART + unmerged_bytes + dead_bytes + state.live_bytes())
}

/// The file data that can be moved into room for `holds_bytes`. The last conversion writes before it
/// frees, so it needs the room of the widest stripe besides.
fn usable_bytes(state: &State, holds_bytes: u64, margin_part: u64) -> u64 {
    let shape = state.summary().shape;
    let working_bytes = data_bytes(state, shape.top_width * shape.first.k as u64);
    (holds_bytes - holds_bytes / margin_part).saturating_sub(working_bytes)
}

/// What to delete before the rest can be moved into room for `holds_bytes`.
fn excess_bytes(state: &State, holds_bytes: u64, margin_part: u64) -> u64 {
    state.live_bytes().saturating_sub(usable_bytes(state, holds_bytes, margin_part))
}
