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

    /// Takes what the page cache has, and has the drives start on the rest.
    fn start(self, store: &Store, lane: Lane) -> Started {
        let (ReadPlan { mut out, stripes, spans }, io) = (self, &store.stripes);
        let mut parts = Vec::new();
        for (segment, span, at) in spans {
            let stripe = &stripes[&segment];
            let place =
                stripe.segments.iter().position(|id| *id == segment).expect("its own stripe");
            let shard = place * store.geometry.k + span.shard;
            let fetch = if stripe.shards[shard].damaged {
                Fetch::Done(Err(Miss::Damaged))
            } else if io.is_worth_avoiding(stripe, shard) {
                Fetch::Done(Err(Miss::Late))
            } else {
                io.fetch(stripe, (shard, span.sub), span.columns.clone(), lane)
            };
            match fetch {
                // Copied at once, while it is in the processor's cache.
                Fetch::Done(Ok(blocks)) => {
                    block::copy_out(&blocks, span.skip, &mut out[at..][..span.len])
                }
                fetch => parts.push(Part { fetch, segment, shard, span, at }),
            }
        }
        Started { out, stripes, parts, lane }
    }
}

/// Bytes of one shard that a read still lacks, and their place in its output.
struct Part {
    fetch: Fetch,
    segment: SegmentId,
    shard: usize,
    span: Span,
    at: usize,
}

struct Started {
    out: Buffer,
    stripes: BTreeMap<SegmentId, Stripe>,
    parts: Vec<Part>,
    lane: Lane,
}

impl Started {
    fn finish(self, store: &Store) -> Result<Buffer> {
        let (Started { mut out, stripes, parts, lane }, io) = (self, &store.stripes);
        for Part { fetch, segment, shard, span, at } in parts {
            let stripe = &stripes[&segment];
            let blocks = match io.finish_unless_late(fetch, stripe, shard) {
                Ok(blocks) => blocks,
                Err(_) => {
                    let symbol = Symbol { stripe: 0, shard, sub: span.sub };
                    let rungs = store.peek(|state| state.catalog().rungs().clone());
                    let goal = Goal::Recover(vec![symbol]);
                    let mut execution = Execution::new(io, rungs, vec![stripe.clone()], goal, lane);
                    execution.doubt((0, shard));
                    execution.run(io, span.columns)?.remove(&symbol).expect("the plan's goal")
                }
            };
            block::copy_out(&blocks, span.skip, &mut out[at..][..span.len]);
        }
        Ok(out)
    }
}

#[derive(Clone, Copy)]
enum Source {
    File { ino: Ino, offset: u64, len: usize },
    Segment(Extent),
}

/// A read that the drives have been given.
pub struct Reading {
    source: Source,
    /// The count of rounds of deletions before its shards were looked up.
    deletions: u64,
    started: Started,
}

impl Reading {
    pub(super) fn of_file(store: &Store, ino: Ino, offset: u64, len: usize) -> Result<Self> {
        store.streams.note_read(store, ino, offset..offset + len as u64);
        Self::start(store, Source::File { ino, offset, len })
    }

    fn start(store: &Store, source: Source) -> Result<Self> {
        let deletions = store.retired.rounds();
        let (plan, lane) = store.view(|state| match source {
            Source::File { ino, offset, len } => {
                Ok((ReadPlan::of_file(state, ino, offset, len)?, Lane::Read))
            }
            Source::Segment(extent) => {
                let mut plan = ReadPlan::new(extent.len as usize);
                plan.add(state, extent, 0).map(|()| (plan, Lane::Scan))
            }
        })?;
        Ok(Reading { source, deletions, started: plan.start(store, lane) })
    }

    /// Whether `finish` has nothing to wait for.
    pub fn is_done(&self) -> bool {
        self.started.parts.is_empty()
    }

    pub fn finish(mut self, store: &Store) -> Result<Buffer> {
        loop {
            match self.started.finish(store) {
                // The shards may have been replaced after they were looked up.
                Err(Error::Unreadable) if store.retired.rounds() != self.deletions => {}
                result => return result,
            }
            self = Self::start(store, self.source)?;
        }
    }
}

/// Reads bytes of a segment, which a lease must keep from going away.
pub(super) fn extent(store: &Store, extent: Extent) -> Result<Buffer> {
    Reading::start(store, Source::Segment(extent))?.finish(store)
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
