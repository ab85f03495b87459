//! Taking bytes out of a file or out of a deleted snapshot's layer. What an earlier snapshot needs
//! of them goes into its layer, and the rest is freed.
//!
//! A range can hold any number of runs, a reference can stand for any number of counts, frames and
//! extents, and snapshots can need any number of its parts. So a batch first shortens its range
//! until it has few of each, and only then changes a record.

use std::ops::Range;

use super::editor::{BATCH_RECORDS, BATCHES_PER_STEP, Editor, Progress};
use super::extents::Mapping;
use super::layers::Layer;
use super::shared::Holder;
use super::spans::{self, Span, clip_all, gaps};
use super::{Contents, Run};
use crate::error::Result;
use crate::meta::schema::{Ino, Past, Reference, SnapshotId};
use crate::store::files::records::Files;

/// The records that a file has in some range, whole and in order.
pub(super) struct Found {
    extents: Vec<Mapping>,
    references: Vec<(u64, Reference)>,
}

impl Found {
    /// Their parts within `range`, in order.
    pub fn runs(&self, range: &Range<u64>) -> Vec<(u64, Run)> {
        let own = self.extents.iter().map(|(at, it)| (*at, Run::Own(*it)));
        let shared = self.references.iter().map(|(at, it)| (*at, Run::Shared(*it)));
        let mut runs = clip_all(own.chain(shared), range);
        runs.sort_by_key(|(at, _)| *at);
        runs
    }
}

/// A range that is being taken out of a layer, or out of a file as the layer `SnapshotId::LIVE`.
pub(super) struct Batch {
    pub layer: Layer,
    pub range: Range<u64>,
    /// All that the layer has there, in order.
    pub runs: Vec<(u64, Run)>,
    /// The parts that earlier snapshots need, in order, each with the latest of them.
    pub needed: Vec<(SnapshotId, Range<u64>)>,
}

/// What one batch took from a file.
pub(super) struct Removal {
    pub progress: Progress,
    /// The extent that now ends where the hole begins.
    pub before: Option<Mapping>,
}

impl Contents {
    /// Looks at about `limit` records of each kind, and moves the end of `range` to where it stopped.
    pub(super) fn find(&self, ino: Ino, range: &mut Range<u64>, limit: usize) -> Result<Found> {
        let extents = self.extents.find(ino, range, limit)?;
        let references = match self.has_references {
            true => spans::first(&self.references, ino, range, limit)?,
            false => Vec::new(),
        };
        Ok(Found { extents, references })
    }

    /// Moves the end of `range` so that the references among its `runs` stand for about `limit`
    /// records of the shared space.
    pub(super) fn limit_references(
        &self,
        runs: &[(u64, Run)],
        range: &mut Range<u64>,
        mut limit: usize,
    ) -> Result<()> {
        for &(at, run) in runs {
            let Run::Shared(reference) = run else { continue };
            if limit == 0 {
                range.end = at;
                break;
            }
            let mut addresses = reference.range();
            let shares = self.shared.shares(&mut addresses, limit)?.len();
            let backings = self.shared.backings(&self.extents, &mut addresses, limit)?.len();
            if addresses != reference.range() {
                range.end = at + (addresses.end - addresses.start);
                break;
            }
            limit = limit.saturating_sub(shares.max(backings));
        }
        Ok(())
    }

    /// The first batch of `range`, in which `layer` has `runs`.
    fn plan(
        &self,
        files: &Files,
        layer: Layer,
        mut range: Range<u64>,
        runs: Vec<(u64, Run)>,
    ) -> Result<Batch> {
        self.limit_references(&runs, &mut range, BATCH_RECORDS)?;
        let needed = self.layers.needed(files, layer, &mut range, BATCH_RECORDS)?;
        Ok(Batch { layer, runs: clip_all(runs, &range), range, needed })
    }
}

impl Editor<'_> {
    /// Makes a hole of one step's worth of `range`.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<Progress> {
        self.unstage(ino)?;
        self.in_batches(range, |editor, rest| Ok(editor.remove_batch(ino, rest, false)?.progress))
    }

    /// Takes the first batch of `range` from a file. `is_refilled` says that other data is about to
    /// take its place. If not, and the file has any data there, the batch takes some.
    pub(super) fn remove_batch(
        &mut self,
        ino: Ino,
        mut range: Range<u64>,
        is_refilled: bool,
    ) -> Result<Removal> {
        let found = self.contents.find(ino, &mut range, BATCH_RECORDS)?;
        let runs = found.runs(&range);
        if !is_refilled {
            // A hole stays a hole, however many records the layers have for it.
            range.start = runs.first().map_or(range.end, |(at, _)| *at);
        }
        let batch = self.contents.plan(self.files, (ino, SnapshotId::LIVE), range, runs)?;
        let before = self.detach(ino, &batch.range, &found);
        self.dispose(&batch, is_refilled)?;
        let removed_bytes = batch.runs.iter().map(|(_, run)| run.len()).sum();
        Ok(Removal {
            progress: Progress { end: batch.range.end, added_bytes: 0, removed_bytes },
            before,
        })
    }

    /// Takes `range` out of a file's records. Returns the extent that now ends where it begins.
    pub(super) fn detach(
        &mut self,
        ino: Ino,
        range: &Range<u64>,
        found: &Found,
    ) -> Option<Mapping> {
        spans::remove(&mut self.contents.references, ino, range, &found.references);
        self.contents.extents.detach(ino, range, &found.extents)
    }

    /// Keeps or frees the runs of a batch, which its layer no longer has. A hole needs keeping only
    /// if something else will show through it, which `keeps_holes` says.
    pub(super) fn dispose(&mut self, batch: &Batch, keeps_holes: bool) -> Result<()> {
        let (Contents { shared, extents, layers, .. }, log) = (&mut *self.contents, &mut *self.log);
        let (ino, id) = batch.layer;
        let holder = Some(if id == SnapshotId::LIVE { Holder::File } else { Holder::Snapshot });
        let within = |part: &Range<u64>| clip_all(batch.runs.iter().copied(), part);
        let (mut unneeded, mut start) = (Vec::new(), batch.range.start);
        for (viewer, part) in &batch.needed {
            let kept = within(part);
            for &(at, run) in &kept {
                let Reference { address, len } = match run {
                    Run::Own(extent) => shared.adopt(extents, extent, Holder::Snapshot)?,
                    Run::Shared(it) => {
                        shared.move_reference(extents, log, it, holder, Some(Holder::Snapshot))?;
                        it
                    }
                };
                layers.insert((ino, *viewer), (at, Past { address: Some(address), len }))?;
            }
            for hole in gaps(part.clone(), &kept).into_iter().filter(|_| keeps_holes) {
                let past = Past { address: None, len: hole.end - hole.start };
                layers.insert((ino, *viewer), (hole.start, past))?;
            }
            unneeded.push(std::mem::replace(&mut start, part.end)..part.start);
        }
        unneeded.push(start..batch.range.end);
        unneeded.iter().flat_map(within).try_for_each(|(_, run)| match run {
            Run::Own(extent) => log.add_live(extent.segment, -(extent.len as i64)),
            Run::Shared(it) => shared.move_reference(extents, log, it, holder, None),
        })
    }

    /// Empties one step's worth of the layers of deleted snapshots, from the layer `first` on.
    /// Returns the layer to go on from.
    pub fn sweep_layers(&mut self, mut first: Layer) -> Result<Option<Layer>> {
        for _ in 0..BATCHES_PER_STEP {
            let Some(((layer, at), past)) = self.contents.layers.next((first, 0))? else {
                return Ok(None);
            };
            if self.files.snapshots().get(layer.1).is_some() {
                first = (layer.0, SnapshotId(layer.1.0 + 1));
                continue;
            }
            first = layer;
            let run = |address| (at, Run::Shared(Reference { address, len: past.len }));
            let runs = Vec::from_iter(past.address.map(run));
            let batch = self.contents.plan(self.files, layer, at..at + past.len, runs)?;
            self.contents.layers.remove(layer, &batch.range, (at, past));
            self.dispose(&batch, true)?;
            if self.is_step_full() {
                break;
            }
        }
        Ok(Some(first))
    }
}
