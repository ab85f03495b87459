//! Keeps many drives busy for one reader, by hinting at what it will read next.
//!
//! The kernel's own readahead spans a cell or a few, which is one seek's worth of one drive. Two
//! patterns are followed here. A reader that goes through a file in order is led by that file's
//! extents, wherever they are. A reader that goes through files in the order in which they were
//! written is led through the log. A single small read sets off nothing, so it wakes no other drive.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::LazyLock;

use crate::disk::Array;
use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::meta::schema::{Extent, Ino, SegmentId};
use crate::store::state::State;
use crate::store::state_lock::LockedState;
use crate::store::stripes::{Geometry, ShardReader};

const STREAMS: usize = 16;
/// Smaller reads in the middle of a file are not the kernel's readahead, so they start no stream.
const LEAST_READ_BYTES: u64 = 64 << 10;
/// Requests are served in parallel, and arrive out of order by up to about this much.
const JITTER_BYTES: u64 = 8 << 20;
const LEAST_RUN_BYTES: u64 = 1 << 20;
/// The hints run this many times as far ahead as the reader has come, up to the window.
const RAMP: u64 = 32;
const REMOTE_RAMP: u64 = 8;
const WINDOW_BYTES: u64 = 192 << 20;
/// Large shards widen the window to this many segments, so that it spans every drive even where a
/// stream has filled three at once. It takes at most an eighth of the machine's memory.
const WINDOW_SEGMENTS: u64 = 6;
static WIDEST_WINDOW_BYTES: LazyLock<u64> = LazyLock::new(|| {
    let machine = rustix::system::sysinfo();
    (machine.totalram as u64 * u64::from(machine.mem_unit) / 8).clamp(WINDOW_BYTES, 2304 << 20)
});
/// A hint covers this much of each shard of a segment, which makes its seek worth while.
const CHUNK_SHARD_BYTES: u64 = 4 << 20;
const EXTENTS_PER_STEP: usize = 512;
/// A file of up to this size is expected to stay in the page cache while it is read.
const CACHEABLE_BYTES: u64 = 1 << 30;
/// Seeking to this many extents of one segment takes longer than reading it.
const SCATTERED_EXTENTS: usize = 16;
/// Files that a reader has to take in the order of the log before it is led through the log.
const FILES_IN_ORDER: u32 = 3;

/// Where hints go.
#[derive(Clone, Copy)]
pub struct Drives<'a> {
    pub array: &'a Array,
    pub geometry: Geometry,
    pub shards: &'a ShardReader,
}

/// A place in the log.
type Position = (SegmentId, u64);

/// The chunks that a stream has hinted at lately, as a segment and a chunk's number in it.
#[derive(Default)]
struct Hinted {
    chunks: VecDeque<(SegmentId, u64)>,
    detours: u64,
}

impl Hinted {
    /// Forgets the hints if other drives are to be read now, and returns whether it did.
    fn forget_if_stale(&mut self, drives: Drives) -> bool {
        let detours = drives.array.detours();
        let is_stale = std::mem::replace(&mut self.detours, detours) != detours;
        self.chunks.retain(|_| !is_stale);
        is_stale
    }

    /// Hints at the chunks that hold `bytes` of a segment, unless it has done so already.
    fn cover(
        &mut self,
        drives: Drives,
        state: &State,
        id: SegmentId,
        bytes: Range<u64>,
    ) -> Result<()> {
        let geometry = drives.geometry;
        let chunk_bytes = (CHUNK_SHARD_BYTES / geometry.cell_bytes() as u64).max(1)
            * geometry.row_bytes(state.catalog().segment_width(id)?);
        for chunk in bytes.start / chunk_bytes..bytes.end.div_ceil(chunk_bytes) {
            if !self.chunks.iter().rev().any(|hinted| *hinted == (id, chunk)) {
                self.chunks.push_back((id, chunk));
                self.chunks.drain(..self.chunks.len().saturating_sub(256));
                hint(drives, state, id, chunk * chunk_bytes..(chunk + 1) * chunk_bytes)?;
            }
        }
        Ok(())
    }
}

/// A reader going through one file.
struct FileStream {
    ino: Ino,
    position: u64,
    run_bytes: u64,
    hinted_to: u64,
    hinted: Hinted,
}

/// A reader going from file to file.
struct LogStream {
    /// Where the first extent of the last file began and ended.
    start: Position,
    end: Position,
    files: u32,
    run_bytes: u64,
    hinted: Hinted,
}

/// The most recently used come last.
#[derive(Default)]
pub struct Streams {
    files: Mutex<Vec<FileStream>, rank::FileStreams>,
    logs: Mutex<Vec<LogStream>, rank::LogStreams>,
}

fn window_bytes(drives: Drives, state: &State, run_bytes: u64) -> u64 {
    if let Some(cache_bytes) = drives.array.can().prefetch_bytes {
        // What is hinted at waits in the process's own memory, and is paid for if it is never read.
        return run_bytes.saturating_mul(REMOTE_RAMP).min(cache_bytes * 5 / 8);
    }
    let widest = WINDOW_SEGMENTS * state.catalog().new_segment_bytes();
    run_bytes.saturating_mul(RAMP).min(widest.clamp(WINDOW_BYTES, *WIDEST_WINDOW_BYTES))
}

/// Whether the extents follow one another in their segment, and hold at least `least_bytes`.
fn is_run(extents: &[Extent], least_bytes: u64) -> bool {
    extents.windows(2).all(|pair| pair[0].offset + pair[0].len == pair[1].offset)
        && extents.iter().map(|extent| extent.len).sum::<u64>() >= least_bytes
}

fn push_latest<T>(streams: &mut Vec<T>, stream: T) {
    streams.drain(..(streams.len() + 1).saturating_sub(STREAMS));
    streams.push(stream);
}

impl Streams {
    /// Hints are only hints, so their errors are left for the read itself to meet.
    pub fn note_read(&self, drives: Drives, state: &impl LockedState, ino: Ino, bytes: Range<u64>) {
        if bytes.start == 0 {
            state.view(|state| self.follow_log(drives, state, ino)).ok();
        }
        if bytes.end - bytes.start >= LEAST_READ_BYTES {
            self.follow_file(drives, state, ino, bytes).ok();
        }
    }

    fn follow_file(
        &self,
        drives: Drives,
        state: &impl LockedState,
        ino: Ino,
        bytes: Range<u64>,
    ) -> Result<()> {
        let mut streams = self.files.lock();
        let follows =
            |it: &FileStream| it.ino == ino && it.position.abs_diff(bytes.start) <= JITTER_BYTES;
        let mut stream = match streams.iter().position(follows) {
            Some(at) => streams.remove(at),
            None => FileStream {
                ino,
                position: 0,
                run_bytes: 0,
                hinted_to: 0,
                hinted: Hinted::default(),
            },
        };
        // Reads at random within a small file are close together too, but do not move on.
        let advance_bytes = bytes.end.saturating_sub(stream.position).min(bytes.end - bytes.start);
        stream.run_bytes += advance_bytes;
        stream.position = stream.position.max(bytes.end);
        stream.hinted_to = match stream.hinted.forget_if_stale(drives) {
            true => bytes.start,
            false => stream.hinted_to.max(bytes.start),
        };
        let window_bytes = state.peek(|state| window_bytes(drives, state, stream.run_bytes));
        let end = stream.position.saturating_add(window_bytes);
        let is_due = stream.hinted_to.saturating_add(window_bytes / 32) < end;
        if stream.run_bytes >= LEAST_RUN_BYTES && is_due {
            state.view(|state| stream.hint_to(drives, state, end))?;
        }
        push_latest(&mut streams, stream);
        Ok(())
    }

    /// A reader has started on the file `ino`.
    fn follow_log(&self, drives: Drives, state: &State, ino: Ino) -> Result<()> {
        let size = state.files().find_inode(ino)?.map_or(0, |inode| inode.size);
        let Some(&(_, first)) = state.resolver().stored(ino, &mut (0..size), 1)?.first() else {
            return Ok(());
        };
        let Extent { segment, offset, .. } = first;
        let (start, mut streams) = ((segment, offset), self.logs.lock());
        let mut found = None;
        for (at, stream) in streams.iter().enumerate().rev() {
            if stream.start == start {
                return Ok(());
            }
            if found.is_none() && stream.is_followed_by(state, start)? {
                found = Some(at);
            }
        }
        let mut stream = found.map_or_else(
            || LogStream { start, end: start, files: 0, run_bytes: 0, hinted: Hinted::default() },
            |at| streams.remove(at),
        );
        let last = match first.len < size {
            true => state.resolver().stored(ino, &mut (size - 1..size), 1)?.pop(),
            false => None,
        };
        let last = last.map_or(first, |(_, extent)| extent);
        (stream.start, stream.end) = (start, (last.segment, last.offset + last.len));
        (stream.files, stream.run_bytes) = (stream.files + 1, stream.run_bytes + size);
        if stream.files >= FILES_IN_ORDER {
            stream.hint(drives, state)?;
        }
        push_latest(&mut streams, stream);
        Ok(())
    }
}

impl FileStream {
    /// Hints at the file's next extents, towards file offset `end`.
    fn hint_to(&mut self, drives: Drives, state: &State, end: u64) -> Result<()> {
        let size = state.files().find_inode(self.ino)?.map_or(0, |inode| inode.size);
        let (mut parts, mut order) = (BTreeMap::<SegmentId, Vec<Extent>>::new(), Vec::new());
        let mut range = self.hinted_to..end;
        for (_, extent) in state.resolver().stored(self.ino, &mut range, EXTENTS_PER_STEP)? {
            order.extend((!parts.contains_key(&extent.segment)).then_some(extent.segment));
            parts.entry(extent.segment).or_default().push(extent);
        }
        self.hinted_to = range.end;
        let row_bytes = state.catalog().new_row_bytes();
        let can = drives.array.can();
        let cacheable_bytes = can.prefetch_bytes.map_or(CACHEABLE_BYTES, |bytes| bytes / 2);
        for segment in order {
            // A hint at a remote disk is a request, so a stream's frames must not get one each.
            let is_whole_worth_it = can.is_remote() && is_run(&parts[&segment], row_bytes / 2)
                || size <= cacheable_bytes
                    && (parts[&segment].len() >= SCATTERED_EXTENTS
                        || self.owns_most(state, segment)?);
            for Extent { offset, len, .. } in &parts[&segment] {
                match is_whole_worth_it || *len >= row_bytes && size > 4 * row_bytes {
                    true => self.hinted.cover(drives, state, segment, *offset..offset + len)?,
                    false => hint_exactly(drives, state, segment, *offset..offset + len)?,
                }
            }
        }
        Ok(())
    }

    /// Whether samples show that the segment holds little but this file, whose other pieces the
    /// reader will come to.
    fn owns_most(&self, state: &State, segment: SegmentId) -> Result<bool> {
        const SAMPLES: u64 = 4;
        let mut owned = 0;
        for sample in 0..SAMPLES {
            let offset = sample * state.catalog().segment_bytes(segment)? / SAMPLES;
            let found = state.resolver().next_live(segment, 0, offset)?;
            // A hidden inode does not tell whose its bytes are.
            owned += u64::from(
                found.is_none_or(|(it, _)| it.ino == self.ino.live() || !it.ino.is_live()),
            );
        }
        Ok(owned >= SAMPLES - 1)
    }
}

impl LogStream {
    /// Whether `start` lies just after the last file. A few files may have been skipped or deleted.
    fn is_followed_by(&self, state: &State, start: Position) -> Result<bool> {
        let (segment, end) = self.end;
        let slack_bytes = (4 * self.run_bytes / u64::from(self.files)).min(JITTER_BYTES);
        if start.0 == segment {
            return Ok((end..=end + slack_bytes).contains(&start.1));
        }
        let gap_bytes = state.catalog().segment_bytes(segment)?.saturating_sub(end) + start.1;
        Ok(gap_bytes <= slack_bytes && state.catalog().segment_after(segment)? == Some(start.0))
    }

    fn hint(&mut self, drives: Drives, state: &State) -> Result<()> {
        // Small files come slowly, so the hints start a few segments ahead whatever the run.
        let least_bytes = (2 * state.catalog().new_segment_bytes()).min(WINDOW_BYTES / 4);
        let mut left_bytes = window_bytes(drives, state, self.run_bytes).max(least_bytes);
        let mut next = Some(self.start);
        self.hinted.forget_if_stale(drives);
        while let Some((segment, offset)) = next.filter(|_| left_bytes > 0) {
            let end = state.catalog().segment_bytes(segment)?.max(offset).min(offset + left_bytes);
            self.hinted.cover(drives, state, segment, offset..end)?;
            left_bytes -= end - offset;
            next = state.catalog().segment_after(segment)?.map(|segment| (segment, 0));
        }
        Ok(())
    }
}

/// Has the drives start on the whole rows that hold `bytes` of a segment. If one of its own shards
/// is not to be read, they start on what decoding needs instead.
pub fn hint(drives: Drives, state: &State, id: SegmentId, bytes: Range<u64>) -> Result<()> {
    let (geometry, catalog) = (drives.geometry, state.catalog());
    let Some((_, stripe)) = catalog.find_stripe(id)? else { return Ok(()) };
    let row_bytes = geometry.row_bytes(stripe.segment_width());
    let end_row = bytes.end.div_ceil(row_bytes).min(catalog.rows(&stripe)?);
    let [start, end] =
        [bytes.start / row_bytes, end_row].map(|row| row as usize * geometry.sub_blocks);
    let own = stripe.places_of(id);
    let is_usable = |shard: &usize| drives.shards.is_prompt(&stripe, *shard);
    let is_read_itself = |shard: usize| {
        let is_there =
            !stripe.shards[shard].damaged && drives.shards.drive(&stripe, shard).is_some();
        is_there && !drives.shards.is_worth_avoiding(&stripe, shard)
    };
    let shards = match own.clone().all(is_read_itself) {
        true => Vec::from_iter(own),
        false => (0..stripe.shards.len()).filter(is_usable).take(stripe.data_shards()).collect(),
    };
    for shard in shards.into_iter().filter(|_| start < end) {
        drives.shards.prefetch(&stripe, shard, start..end);
    }
    Ok(())
}

/// Has the drives start on just the blocks that hold `bytes` of a segment.
fn hint_exactly(drives: Drives, state: &State, id: SegmentId, bytes: Range<u64>) -> Result<()> {
    let Some((_, stripe)) = state.catalog().find_stripe(id)? else { return Ok(()) };
    for span in drives.geometry.spans(stripe.segment_width(), bytes) {
        let shard = stripe.places_of(id).start + span.shard;
        if drives.shards.is_prompt(&stripe, shard) {
            drives.shards.prefetch_symbol(&stripe, (shard, span.sub), span.columns);
        }
    }
    Ok(())
}
