//! Keeps many disks busy for one sequential reader, by hinting at the segments ahead of it.
//!
//! The kernel's own readahead spans a cell or a few, which is one seek's worth of one drive.

use parking_lot::Mutex;

use super::Store;
use super::extents::clip;
use crate::meta::schema::{Ino, SegmentId};

const STREAMS: usize = 16;
/// Smaller reads are not the kernel's readahead, so they are not part of a stream.
const LEAST_READ_BYTES: u64 = 64 << 10;
/// Requests are served in parallel, and arrive out of order by up to about this much.
const JITTER_BYTES: u64 = 8 << 20;
const LEAST_RUN_BYTES: u64 = 2 << 20;
const WINDOW_BYTES: u64 = 128 << 20;
const STEP_BYTES: u64 = 8 << 20;
/// A file in finer pieces than this is not worth fetching whole shards for.
const EXTENTS_PER_STEP: usize = 64;

struct Stream {
    ino: Ino,
    position: u64,
    run_bytes: u64,
    hinted_to: u64,
    last_segment: Option<SegmentId>,
}

/// The most recently used comes last.
#[derive(Default)]
pub(super) struct Streams(Mutex<Vec<Stream>>);

impl Store {
    pub(super) fn read_ahead(&self, ino: Ino, offset: u64, len: u64) {
        if len < LEAST_READ_BYTES {
            return;
        }
        let mut streams = self.streams.0.lock();
        let follows =
            |stream: &Stream| stream.ino == ino && stream.position.abs_diff(offset) <= JITTER_BYTES;
        let mut stream = match streams.iter().position(follows) {
            Some(at) => streams.remove(at),
            None => Stream {
                ino,
                position: offset,
                run_bytes: 0,
                hinted_to: offset,
                last_segment: None,
            },
        };
        stream.position = stream.position.max(offset + len);
        stream.run_bytes += len;
        stream.hinted_to = stream.hinted_to.max(offset);
        let window = stream.run_bytes.saturating_mul(16).min(WINDOW_BYTES);
        while stream.run_bytes >= LEAST_RUN_BYTES && stream.hinted_to < stream.position + window {
            self.hint_step(&mut stream);
        }
        if streams.len() == STREAMS {
            streams.remove(0);
        }
        streams.push(stream);
    }

    fn hint_step(&self, stream: &mut Stream) {
        let range = stream.hinted_to..stream.hinted_to + STEP_BYTES;
        stream.hinted_to = range.end;
        let state = self.state.read();
        let mappings = state.mappings(stream.ino, range.clone()).take(EXTENTS_PER_STEP);
        let mappings: Vec<_> = mappings.map_while(Result::ok).collect();
        for mapping @ (_, extent) in mappings.into_iter().rev() {
            let is_large = extent.len >= self.geometry.segment_bytes().min(STEP_BYTES) / 4;
            if !is_large
                || clip(mapping, &range).1.len == 0
                || stream.last_segment == Some(extent.segment)
            {
                continue;
            }
            stream.last_segment = Some(extent.segment);
            let Ok((_, stripe)) = state.stripe_of(extent.segment) else { return };
            let place = stripe.segments.iter().position(|id| *id == extent.segment).unwrap_or(0);
            let own = place * self.geometry.k..(place + 1) * self.geometry.k;
            let is_whole = own.clone().all(|shard| state.is_sound(&stripe.shards[shard]));
            for shard in if is_whole { own } else { 0..stripe.shards.len() } {
                self.prefetch(&stripe, shard);
            }
        }
    }
}
