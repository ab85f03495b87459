//! Reading file data: only the blocks asked for, or their columns if those blocks fail.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use super::execute::{Execution, Fetch, Goal, Miss};
use super::extents::clip;
use super::geometry::Span;
use super::{State, Store};
use crate::codes::Symbol;
use crate::disk::{Buffer, block};
use crate::error::{Error, Result};
use crate::meta::schema::{Extent, Ino, SegmentId, Stripe};

/// What a read still needs from the shards, after the state has given what it has.
#[derive(Default)]
pub(super) struct Errand {
    stripes: BTreeMap<SegmentId, Stripe>,
    /// Each with its place in the output.
    spans: Vec<(SegmentId, Span, usize)>,
}

impl State {
    /// Adds an extent whose bytes belong at `at` in `out`.
    pub(super) fn gather(
        &self,
        extent: Extent,
        out: &mut [u8],
        mut at: usize,
        errand: &mut Errand,
    ) -> Result<()> {
        let Extent { segment, offset, len } = extent;
        let sharded_end =
            self.read_unsharded(segment, offset..offset + len, &mut out[at..][..len as usize])?;
        if sharded_end > offset && !errand.stripes.contains_key(&segment) {
            errand.stripes.insert(segment, self.stripe_of(segment)?.1);
        }
        for span in self.geometry.spans(offset..sharded_end) {
            let place = at;
            at += span.len;
            errand.spans.push((segment, span, place));
        }
        Ok(())
    }

    fn gather_file(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<Errand> {
        let range = offset..offset + out.len() as u64;
        let (mut errand, mut hole_end) = (Errand::default(), out.len());
        for mapping in self.mappings(ino, range.clone()) {
            let (start, extent) = clip(mapping?, &range);
            let at = (start - offset) as usize;
            out[at + extent.len as usize..hole_end].fill(0);
            hole_end = at;
            if extent.len > 0 {
                self.gather(extent, out, at, &mut errand)?;
            }
            if at == 0 {
                break;
            }
        }
        out[..hole_end].fill(0);
        if let Some((start, bytes)) = self.staging.get(ino) {
            let (from, to) = (start.max(offset), range.end.min(start + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - start) as usize..(to - start) as usize];
                out[(from - offset) as usize..][..part.len()].copy_from_slice(part);
            }
        }
        Ok(errand)
    }
}

impl Store {
    /// Reads up to `len` bytes of a file, as they all were at one moment.
    pub fn read(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        size: impl Fn(&State) -> Result<u64>,
    ) -> Result<Buffer> {
        self.read_ahead(ino, offset, len as u64);
        self.read_gathered(|state| {
            let mut out =
                Buffer::dirty(size(state)?.saturating_sub(offset).min(len as u64) as usize);
            let errand = if out.is_empty() {
                Errand::default()
            } else {
                state.gather_file(ino, offset, &mut out)?
            };
            Ok((out, errand))
        })
    }

    /// Reads bytes of a segment, which maintenance must keep from going away.
    pub(super) fn read_extent(&self, extent: Extent) -> Result<Buffer> {
        self.read_gathered(|state| {
            let (mut out, mut errand) = (Buffer::dirty(extent.len as usize), Errand::default());
            state.gather(extent, &mut out, 0, &mut errand)?;
            Ok((out, errand))
        })
    }

    fn read_gathered(&self, gather: impl Fn(&State) -> Result<(Buffer, Errand)>) -> Result<Buffer> {
        loop {
            let deletions = self.deletions.load(SeqCst);
            let (mut out, errand) = self.view(&gather)?;
            match self.run_errand(&errand, &mut out) {
                // The shards may have been replaced after they were looked up.
                Err(Error::Unreadable) if self.deletions.load(SeqCst) != deletions => {}
                result => return result.map(|()| out),
            }
        }
    }

    fn run_errand(&self, errand: &Errand, out: &mut [u8]) -> Result<()> {
        let mut waiting = Vec::new();
        for (segment, span, at) in &errand.spans {
            let stripe = &errand.stripes[segment];
            let place =
                stripe.segments.iter().position(|id| id == segment).expect("its own stripe");
            let symbol =
                Symbol { stripe: 0, shard: place * self.geometry.k + span.shard, sub: span.sub };
            let fetch = match stripe.shards[symbol.shard].damaged {
                true => Fetch::Done(Err(Miss::Damaged)),
                false => self.fetch(stripe, symbol.shard, span.sub, span.columns.clone()),
            };
            match fetch {
                // Copied at once, while it is in the processor's cache.
                Fetch::Done(Ok(blocks)) => {
                    block::copy_out(&blocks, span.skip, &mut out[*at..][..span.len])
                }
                fetch => waiting.push((fetch, stripe, symbol, span, *at)),
            }
        }
        for (fetch, stripe, symbol, span, at) in waiting {
            let blocks = match self.finish(fetch) {
                Ok(blocks) => blocks,
                Err(_) => {
                    let goal = Goal::Recover(vec![symbol]);
                    let mut execution = Execution::new(self, std::slice::from_ref(stripe), goal);
                    execution.doubt((0, symbol.shard));
                    execution.run(span.columns.clone())?.remove(&symbol).expect("the plan's goal")
                }
            };
            block::copy_out(&blocks, span.skip, &mut out[at..][..span.len]);
        }
        Ok(())
    }
}
