//! Reading file data: only the blocks asked for, or their columns if those blocks fail.

use std::collections::BTreeMap;

use super::extents::clip;
use super::geometry::Span;
use super::stripes::{Execution, Fetch, Goal, Miss};
use super::{State, Store};
use crate::codes::Symbol;
use crate::disk::{Buffer, Lane, block};
use crate::error::{Error, Result};
use crate::meta::schema::{Extent, Ino, SegmentId, Stripe};

/// A read's output, and what it still needs from the shards after the state has given what it has.
struct ReadPlan {
    out: Buffer,
    stripes: BTreeMap<SegmentId, Stripe>,
    /// Each with its place in the output.
    spans: Vec<(SegmentId, Span, usize)>,
}

impl ReadPlan {
    fn new(len: usize) -> Self {
        ReadPlan { out: Buffer::dirty(len), stripes: BTreeMap::new(), spans: Vec::new() }
    }

    /// Adds an extent whose bytes belong at `at` in the output.
    fn add(&mut self, state: &State, extent: Extent, mut at: usize) -> Result<()> {
        let (Extent { segment, offset, len }, catalog) = (extent, state.catalog());
        let geometry = catalog.geometry();
        let stored_rows =
            || Ok(catalog.segment_fill(segment)?.map_or(geometry.rows as u64, |fill| fill.rows));
        let out = &mut self.out[at..][..len as usize];
        let sharded_end = state.writer().read(segment, offset..offset + len, out, stored_rows)?;
        if sharded_end > offset && !self.stripes.contains_key(&segment) {
            self.stripes.insert(segment, catalog.stripe_of(segment)?.1);
        }
        for span in geometry.spans(offset..sharded_end) {
            let place = at;
            at += span.len;
            self.spans.push((segment, span, place));
        }
        Ok(())
    }

    fn of_file(state: &State, ino: Ino, offset: u64, len: usize) -> Result<ReadPlan> {
        let size = state.files().find_inode(ino)?.ok_or(Error::Posix(libc::ENOENT))?.size;
        let mut plan = ReadPlan::new(size.saturating_sub(offset).min(len as u64) as usize);
        let (range, mut hole_end) = (offset..offset + plan.out.len() as u64, plan.out.len());
        let mut mappings = state.extents().mappings(ino, range.clone());
        while hole_end > 0
            && let Some(mapping) = mappings.next()
        {
            let (start, extent) = clip(mapping?, &range);
            let at = (start - offset) as usize;
            plan.out[at + extent.len as usize..hole_end].fill(0);
            hole_end = at;
            if extent.len > 0 {
                plan.add(state, extent, at)?;
            }
        }
        plan.out[..hole_end].fill(0);
        if let Some((start, bytes)) = state.extents().staged(ino) {
            let (from, to) = (start.max(offset), range.end.min(start + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - start) as usize..(to - start) as usize];
                plan.out[(from - offset) as usize..][..part.len()].copy_from_slice(part);
            }
        }
        Ok(plan)
    }

    fn run(self, store: &Store, lane: Lane) -> Result<Buffer> {
        let (ReadPlan { mut out, stripes, spans }, io) = (self, &store.stripes);
        let mut waiting = Vec::new();
        for (segment, span, at) in &spans {
            let stripe = &stripes[segment];
            let place =
                stripe.segments.iter().position(|id| id == segment).expect("its own stripe");
            let shard = place * store.geometry.k + span.shard;
            let fetch = match stripe.shards[shard].damaged {
                true => Fetch::Done(Err(Miss::Damaged)),
                false => io.fetch(stripe, (shard, span.sub), span.columns.clone(), lane),
            };
            match fetch {
                // Copied at once, while it is in the processor's cache.
                Fetch::Done(Ok(blocks)) => {
                    block::copy_out(&blocks, span.skip, &mut out[*at..][..span.len])
                }
                fetch => waiting.push((fetch, stripe, shard, span, *at)),
            }
        }
        for (fetch, stripe, shard, span, at) in waiting {
            let blocks = match io.finish(fetch) {
                Ok(blocks) => blocks,
                Err(_) => {
                    let symbol = Symbol { stripe: 0, shard, sub: span.sub };
                    let rungs = store.peek(|state| state.catalog().rungs().clone());
                    let goal = Goal::Recover(vec![symbol]);
                    let mut execution = Execution::new(io, rungs, vec![stripe.clone()], goal, lane);
                    execution.doubt((0, shard));
                    execution
                        .run(io, span.columns.clone())?
                        .remove(&symbol)
                        .expect("the plan's goal")
                }
            };
            block::copy_out(&blocks, span.skip, &mut out[at..][..span.len]);
        }
        Ok(out)
    }
}

pub(super) fn file(store: &Store, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
    store.streams.note_read(store, ino, offset..offset + len as u64);
    run(store, Lane::Read, |state| ReadPlan::of_file(state, ino, offset, len))
}

/// Reads bytes of a segment, which a lease must keep from going away.
pub(super) fn extent(store: &Store, extent: Extent) -> Result<Buffer> {
    run(store, Lane::Scan, |state| {
        let mut plan = ReadPlan::new(extent.len as usize);
        plan.add(state, extent, 0).map(|()| plan)
    })
}

/// Has the drives start on a segment that is about to be copied out, if enough of it is live that
/// reading it whole costs less than seeking.
pub(super) fn prefetch_segment(store: &Store, id: SegmentId) -> Result<()> {
    store.view(|state| {
        let segment_bytes = store.geometry.segment_bytes();
        if state.catalog().segment(id)?.live_bytes >= segment_bytes / 8 {
            super::readahead::hint(store, state, id, 0..segment_bytes)?;
        }
        Ok(())
    })
}

fn run(store: &Store, lane: Lane, plan: impl Fn(&State) -> Result<ReadPlan>) -> Result<Buffer> {
    loop {
        let deletions = store.retired.rounds();
        match store.view(&plan)?.run(store, lane) {
            // The shards may have been replaced after they were looked up.
            Err(Error::Unreadable) if store.retired.rounds() != deletions => {}
            result => return result,
        }
    }
}
