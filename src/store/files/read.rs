//! Reading file data: only the blocks asked for, or their columns if those blocks fail.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::contents::{Backing, Codec, Excerpt, FRAME_BYTES};
use super::readahead::{self, Drives, Streams};
use crate::codes::Symbol;
use crate::disk::block::{self, BLOCK_BYTES};
use crate::disk::{Buffer, DiskId, Lane, ShardName};
use crate::error::{Error, Result};
use crate::lock::{RwLock, rank};
use crate::meta::schema::{Extent, Frame, Ino, Reference, SegmentId, Stripe};
use crate::store::state::State;
use crate::store::state_lock::LockedState;
use crate::store::stripes::{Execution, Fetch, Goal, Miss, Retired, ShardReader, Span};

/// The frames that one plan fetches take at most this much more room than its output. A read that
/// needs more, because little is left of each of its frames, is done in parts.
const EXTRA_FRAME_BYTES: usize = 8 * FRAME_BYTES;
/// A read of more extents than this is done in parts too, since each takes a block or two.
const EXTENTS_PER_PLAN: usize = 512;

/// The part of a frame that a read needs. Its stored bytes go into the buffer, after the output.
struct FrameRead {
    frame: Frame,
    excerpt: Excerpt,
    stored_at: usize,
    /// If all of it is wanted and it is not compressed, its place in the output. It is decrypted
    /// there, which saves a copy, and only its tags go after the output.
    in_place: Option<usize>,
    /// Each is a range of the excerpt's bytes, and its place in the output.
    parts: Vec<(Range<usize>, usize)>,
}

fn len_of(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

impl FrameRead {
    /// How many of its stored bytes go after the output.
    fn apart_bytes(&self) -> usize {
        len_of(&self.excerpt.tags) + self.in_place.map_or(len_of(&self.excerpt.text), |_| 0)
    }

    /// What has to be fetched, as offsets into what is stored for the frame, with places in the buffer.
    fn places(&self) -> [(Range<u64>, usize); 2] {
        let (text, tags, at) =
            (self.excerpt.text.clone(), self.excerpt.tags.clone(), self.stored_at);
        match self.in_place {
            Some(start) => [(text, start), (tags, at)],
            None if text.end == tags.start => [(text.start..tags.end, at), (0..0, at)],
            None => [(tags, at + len_of(&text)), (text, at)],
        }
    }

    fn decode(&self, codec: &Codec, buffer: &mut [u8]) -> Option<()> {
        let (out, rest) = buffer.split_at_mut(self.stored_at);
        let (apart, mut parts) = (&mut rest[..self.apart_bytes()], self.parts.iter().cloned());
        let Some(start) = self.in_place else {
            let copy = |plain: &[u8]| {
                parts
                    .by_ref()
                    .for_each(|(part, at)| out[at..][..part.len()].copy_from_slice(&plain[part]))
            };
            return codec.decode(&self.frame, &self.excerpt, apart, copy);
        };
        let text = &mut out[start..][..len_of(&self.excerpt.text)];
        codec.decrypt(&self.frame, &self.excerpt, text, apart)?;
        parts.for_each(|(part, at)| out.copy_within(start + part.start..start + part.end, at));
        Some(())
    }
}

/// A read's output, and what it still needs from the shards after the state has given what it has.
struct ReadPlan {
    out: Buffer,
    output: Output,
    stripes: BTreeMap<SegmentId, Stripe>,
    ranges: Vec<ShardRange>,
}

/// Bytes of one shard, and their place in the buffer.
struct ShardRange {
    segment: SegmentId,
    span: Span,
    at: usize,
}

impl ShardRange {
    /// The same for the ranges that lie in the same blocks.
    fn blocks(&self) -> impl Ord + use<> {
        let Span { shard, sub, ref columns, .. } = self.span;
        (self.segment, columns.start, columns.end, shard, sub)
    }

    /// The place of its shard in its stripe.
    fn shard_in(&self, stripe: &Stripe) -> usize {
        stripe.places_of(self.segment).start + self.span.shard
    }

    fn copy_out(&self, blocks: &[u8], buffer: &mut [u8]) {
        block::copy_out(blocks, self.span.skip, &mut buffer[self.at..][..self.span.len]);
    }
}

/// What turns the buffer into the output, once it has been filled.
#[derive(Default)]
struct Output {
    len: usize,
    /// By where their frames are stored, and by the start and the end of their excerpts.
    frames: BTreeMap<[u64; 3], FrameRead>,
    /// The read asks for more than this.
    is_partial: bool,
}

impl Output {
    /// Lays out `len` bytes, or fewer if their frames are too many. Each backing has its place in
    /// the output. Returns the length of the buffer too.
    fn lay_out(len: usize, backings: &[(usize, Backing)]) -> (Output, usize) {
        let (mut output, mut end) = (Output { len, ..Output::default() }, len);
        for &(at, backing) in backings {
            let Backing::Framed { frame, skip, len: part_len } = backing else { continue };
            if end > 2 * len + EXTRA_FRAME_BYTES {
                (output.len, output.is_partial) = (at, true);
                break;
            }
            let excerpt = frame.excerpt(skip..skip + part_len);
            let is_whole = excerpt.text == (skip..skip + part_len) && !frame.is_compressed;
            let (in_place, start) = (is_whole.then_some(at), (skip - excerpt.bytes.start) as usize);
            let key = [frame.stored_at, excerpt.bytes.start, excerpt.bytes.end];
            let framed = output.frames.entry(key).or_insert_with(|| {
                let framed =
                    FrameRead { frame, excerpt, stored_at: end, in_place, parts: Vec::new() };
                end += framed.apart_bytes();
                framed
            });
            if framed.in_place != Some(at) {
                framed.parts.push((start..start + part_len as usize, at));
            }
        }
        (output, end)
    }
}

impl ReadPlan {
    /// Plans for `range`, of which `backings` are all but the holes.
    fn new(state: &State, range: Range<u64>, backings: Vec<(u64, Backing)>) -> Result<Self> {
        let placed = backings.into_iter().map(|(at, it)| ((at - range.start) as usize, it));
        let backings = Vec::from_iter(placed);
        let (output, buffer_len) = Output::lay_out((range.end - range.start) as usize, &backings);
        let (out, len, mut filled) = (Buffer::dirty(buffer_len), output.len, 0);
        let mut plan = ReadPlan { out, output, stripes: BTreeMap::new(), ranges: Vec::new() };
        for (at, backing) in backings.into_iter().take_while(|(at, _)| *at < len) {
            plan.out[filled..at].fill(0);
            filled = at
                + match backing {
                    Backing::Plain(extent) => plan.add(state, extent, at).map(|()| extent.len)?,
                    Backing::Framed { len, .. } => len,
                } as usize;
        }
        plan.out[filled..len].fill(0);
        let frames = plan.output.frames.values().map(|it| (it.frame.stored(), it.places()));
        for (stored, places) in Vec::from_iter(frames) {
            let mut start = 0;
            for extent in state.resolver().frame_extents(stored)? {
                for (wanted, at) in &places {
                    let (from, to) = (wanted.start.max(start), wanted.end.min(start + extent.len));
                    if from < to {
                        let part = Extent {
                            offset: extent.offset + from - start,
                            len: to - from,
                            ..extent
                        };
                        plan.add(state, part, at + (from - wanted.start) as usize)?;
                    }
                }
                start += extent.len;
            }
        }
        Ok(plan)
    }

    /// Adds an extent whose bytes belong at `at` in the buffer.
    fn add(&mut self, state: &State, extent: Extent, mut at: usize) -> Result<()> {
        let (Extent { segment, offset, len }, catalog) = (extent, state.catalog());
        let stored_bytes = || catalog.sharded_bytes(segment);
        let out = &mut self.out[at..][..len as usize];
        let sharded_end = state.writer().read(segment, offset..offset + len, out, stored_bytes)?;
        if sharded_end == offset {
            return Ok(());
        }
        let width = match self.stripes.entry(segment) {
            Entry::Occupied(known) => known.get().segment_width(),
            Entry::Vacant(new) => new.insert(catalog.stripe_of(segment)?.1).segment_width(),
        };
        for span in catalog.geometry().spans(width, offset..sharded_end) {
            let len = span.len;
            self.ranges.push(ShardRange { segment, span, at });
            at += len;
        }
        Ok(())
    }

    fn of_file(state: &State, ino: Ino, offset: u64, len: usize) -> Result<ReadPlan> {
        let size = state.files().find_inode(ino)?.ok_or(Error::Posix(libc::ENOENT))?.size;
        let wanted = offset..offset + size.saturating_sub(offset).min(len as u64);
        let mut range = wanted.clone();
        let backings = state.resolver().backings(ino, &mut range, EXTENTS_PER_PLAN)?;
        let mut plan = ReadPlan::new(state, range.clone(), backings)?;
        plan.output.is_partial |= range != wanted;
        if let Some((start, bytes)) = state.resolver().staged(ino) {
            let end = offset + plan.output.len as u64;
            let (from, to) = (start.max(offset), end.min(start + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - start) as usize..(to - start) as usize];
                plan.out[(from - offset) as usize..][..part.len()].copy_from_slice(part);
            }
        }
        Ok(plan)
    }

    /// Takes what the page cache has, and has the drives start on the rest.
    fn start(self, io: &ShardReader, lane: Lane) -> PendingRead {
        let ReadPlan { mut out, output, stripes, mut ranges } = self;
        let (mut parts, mut end) = (Vec::new(), 0);
        ranges.sort_by_key(ShardRange::blocks);
        for together in ranges.chunk_by(|one, next| one.blocks() == next.blocks()) {
            let ShardRange { segment, span, .. } = &together[0];
            end += together.len();
            let stripe = &stripes[segment];
            let shard = together[0].shard_in(stripe);
            let fetch = if stripe.shards[shard].damaged {
                Fetch::Done(Err(Miss::Damaged))
            } else if io.is_worth_decoding(stripe, shard) {
                Fetch::Done(Err(Miss::Late))
            } else {
                io.fetch(stripe, (shard, span.sub), span.columns.clone(), lane)
            };
            match fetch {
                // Copied at once, while it is in the processor's cache.
                Fetch::Done(Ok(blocks)) => {
                    together.iter().for_each(|range| range.copy_out(&blocks, &mut out))
                }
                fetch => {
                    parts.push(PendingFetch { fetch, shard, ranges: end - together.len()..end })
                }
            }
        }
        PendingRead { out, output, stripes, ranges, parts, lane }
    }
}

/// Blocks of one shard that a read still lacks.
struct PendingFetch {
    fetch: Fetch,
    shard: usize,
    /// The numbers of the ranges that lie in them.
    ranges: Range<usize>,
}

struct PendingRead {
    out: Buffer,
    output: Output,
    stripes: BTreeMap<SegmentId, Stripe>,
    ranges: Vec<ShardRange>,
    parts: Vec<PendingFetch>,
    lane: Lane,
}

impl PendingRead {
    fn finish(self, reader: &FileReader) -> Result<Bytes> {
        let (PendingRead { mut out, output, stripes, ranges, parts, lane }, io) =
            (self, reader.drives.shards);
        for PendingFetch { fetch, shard, ranges: numbers } in parts {
            let ShardRange { segment, span, .. } = &ranges[numbers.start];
            let stripe = &stripes[segment];
            let blocks = match io.finish_unless_late(fetch, stripe, shard) {
                Ok(blocks) => blocks,
                Err(_) => {
                    let symbol = Symbol { stripe: 0, shard, sub: span.sub };
                    let rungs = reader.state.peek(|state| state.catalog().rungs().clone());
                    let goal = Goal::Recover(vec![symbol]);
                    let mut execution = Execution::new(io, rungs, vec![stripe.clone()], goal, lane);
                    execution.doubt((0, shard));
                    execution
                        .run(io, span.columns.clone())?
                        .remove(&symbol)
                        .expect("the plan's goal")
                }
            };
            ranges[numbers].iter().for_each(|range| range.copy_out(&blocks, &mut out));
        }
        output
            .frames
            .values()
            .try_for_each(|it| it.decode(reader.codec, &mut out))
            .ok_or(Error::Corrupt)?;
        Ok(Bytes { buffer: out, len: output.len })
    }
}

/// What a read gives.
pub struct Bytes {
    buffer: Buffer,
    len: usize,
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

#[derive(Clone, Copy)]
enum Source {
    File {
        ino: Ino,
        offset: u64,
        len: usize,
    },
    Segment(Extent),
    /// What is stored for a frame. It is empty if the frame has been replaced.
    Stored(Frame),
    /// Bytes of one frame. The shard with the id `excluded` is decoded from the others.
    Frame {
        reference: Reference,
        excluded: Option<u64>,
    },
}

/// A read that the drives have been given.
pub struct Reading {
    source: Source,
    /// The count of rounds of deletions before its shards were looked up.
    deletions: u64,
    started: PendingRead,
}

impl Reading {
    /// The data shards that hold its bytes.
    pub(in crate::store) fn shards(&self) -> BTreeSet<(DiskId, ShardName)> {
        let shard_of = |range: &ShardRange| {
            let stripe = &self.started.stripes[&range.segment];
            let shard = range.shard_in(stripe);
            Some((stripe.shards[shard].disk?, stripe.shard_name(shard)))
        };
        self.started.ranges.iter().filter_map(shard_of).collect()
    }

    /// Whether `finish` has nothing to wait for.
    pub fn is_done(&self) -> bool {
        self.started.parts.is_empty() && !self.started.output.is_partial
    }

    /// About the memory that it takes. That is more than was asked for if it has to fetch whole
    /// frames, or whole blocks for small ranges.
    pub fn buffer_bytes(&self) -> usize {
        let PendingRead { out, output, ranges, parts, .. } = &self.started;
        let blocks = parts.iter().map(|part| ranges[part.ranges.start].span.columns.len());
        match self.source {
            Source::File { len, .. } if output.is_partial => {
                out.len().max(2 * EXTENTS_PER_PLAN * BLOCK_BYTES) + len
            }
            _ => out.len().max(blocks.sum::<usize>() * BLOCK_BYTES),
        }
    }
}

/// Reads file data.
pub struct FileReader<'a> {
    pub(in crate::store) state: &'a RwLock<State, rank::State>,
    pub(in crate::store) drives: Drives<'a>,
    pub(in crate::store) retired: &'a Retired,
    pub(in crate::store) codec: &'a Codec,
    pub(in crate::store) streams: &'a Streams,
}

impl FileReader<'_> {
    /// Has the drives start on up to `len` bytes of a file that a program reads.
    pub fn start_file(&self, ino: Ino, offset: u64, len: usize) -> Result<Reading> {
        self.streams.note_read(self.drives, self.state, ino, offset..offset + len as u64);
        self.start(Source::File { ino, offset, len })
    }

    /// Has the drives start on one frame. The shard with the id `excluded` is decoded from the others.
    pub fn start_frame(&self, reference: Reference, excluded: Option<u64>) -> Result<Reading> {
        self.start(Source::Frame { reference, excluded })
    }

    fn start(&self, source: Source) -> Result<Reading> {
        let deletions = self.retired.rounds();
        let (plan, lane) = self.state.view(|state| match source {
            Source::File { ino, offset, len } => {
                Ok((ReadPlan::of_file(state, ino, offset, len)?, Lane::Read))
            }
            Source::Segment(extent) => Ok((
                ReadPlan::new(state, 0..extent.len, vec![(0, Backing::Plain(extent))])?,
                Lane::Scan,
            )),
            Source::Stored(frame) => {
                let (mut backings, mut end) = (Vec::new(), 0);
                for extent in state.resolver().frame_extents(frame.stored())? {
                    backings.push((end, Backing::Plain(extent)));
                    end += extent.len;
                }
                Ok((ReadPlan::new(state, 0..end, backings)?, Lane::Read))
            }
            Source::Frame { reference, excluded } => {
                let backings =
                    state.resolver().shared_backings(&mut reference.range(), usize::MAX)?;
                let mut plan = ReadPlan::new(state, reference.range(), backings)?;
                let shards = plan.stripes.values_mut().flat_map(|stripe| &mut stripe.shards);
                shards.for_each(|shard| shard.damaged |= Some(shard.id) == excluded);
                Ok((plan, Lane::Scan))
            }
        })?;
        Ok(Reading { source, deletions, started: plan.start(self.drives.shards, lane) })
    }

    pub fn finish(&self, reading: Reading) -> Result<Bytes> {
        let source = reading.source;
        let (first, mut is_partial) = self.finish_part(reading)?;
        let (Source::File { ino, offset, len }, true) = (source, is_partial) else {
            return Ok(first);
        };
        let mut bytes = first.to_vec();
        while is_partial {
            let rest =
                Source::File { ino, offset: offset + bytes.len() as u64, len: len - bytes.len() };
            let part;
            (part, is_partial) = self.finish_part(self.start(rest)?)?;
            bytes.extend_from_slice(&part);
        }
        Ok(Bytes { len: bytes.len(), buffer: bytes.into() })
    }

    /// Returns whether more is to come, too.
    fn finish_part(&self, mut reading: Reading) -> Result<(Bytes, bool)> {
        loop {
            let is_partial = reading.started.output.is_partial;
            match reading.started.finish(self) {
                // An unmount has let go of the disks.
                Err(Error::Unreadable) if self.state.peek(State::is_closed) => {
                    return Err(Error::Stopping);
                }
                // The shards may have been replaced after they were looked up.
                Err(Error::Unreadable) if self.retired.rounds() != reading.deletions => {}
                result => return Ok((result?, is_partial)),
            }
            reading = self.start(reading.source)?;
        }
    }

    /// Reads bytes of a segment, which a lease must keep from going away.
    pub fn read_extent(&self, extent: Extent) -> Result<Bytes> {
        self.finish(self.start(Source::Segment(extent))?)
    }

    /// Reads the bytes of one frame. Those that have been freed meanwhile may read as zeros.
    pub fn read_frame(&self, reference: Reference, excluded: Option<u64>) -> Result<Bytes> {
        self.finish(self.start_frame(reference, excluded)?)
    }

    /// Reads the compressed frame that a file has at `offset`, and leaves it compressed. `None` if the
    /// frame has been replaced since it was looked up.
    pub fn read_compressed(&self, ino: Ino, offset: u64, frame: Frame) -> Result<Option<Bytes>> {
        self.streams.note_read(self.drives, self.state, ino, offset..offset + frame.len);
        let Bytes { mut buffer, len } = self.finish(self.start(Source::Stored(frame))?)?;
        if len as u64 != frame.stored_len {
            return Ok(None);
        }
        let excerpt = frame.excerpt(0..frame.len);
        let (text, tags) = buffer[..len].split_at_mut(len_of(&excerpt.text));
        self.codec.decrypt(&frame, &excerpt, text, tags).ok_or(Error::Corrupt)?;
        Ok(Some(Bytes { buffer, len: len_of(&excerpt.text) }))
    }

    /// Reads bytes of a file without reading ahead.
    pub fn read_file(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.finish(self.start(Source::File { ino, offset, len })?)
    }

    /// Has the drives start on a segment that is about to be copied out, if enough of it is live that
    /// reading it whole costs less than seeking.
    pub fn prefetch_segment(&self, id: SegmentId) -> Result<()> {
        self.state.view(|state| {
            let segment_bytes = state.catalog().segment_bytes(id)?;
            if state.catalog().segment(id)?.live_bytes >= segment_bytes / 8 {
                readahead::hint(self.drives, state, id, 0..segment_bytes)?;
            }
            Ok(())
        })
    }
}
