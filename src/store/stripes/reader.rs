//! Reading shards. Every block is checked, and a shard that fails is noted as a suspect until
//! someone looks into it. All that needs more than one shard goes through an [`Execution`].

mod execute;
mod suspects;

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

pub use execute::{Execution, Goal, Symbols, apply};

use crate::disk::block::{BLOCK_BYTES, Identity};
use crate::disk::{
    Array, Buffer, Completion, DiskId, Drive, FileName, Lane, READING_FLOOR, Shards,
    has_time_to_stand_in,
};
use crate::meta::schema::Stripe;
use crate::store::Geometry;
use suspects::Suspects;

/// What one step of background work reads, unless a single column is more.
const STEP_BYTES: usize = 2 << 20;
/// Background work keeps at least this much of each shard on its way into the page cache.
const PREFETCH_BYTES: usize = 8 << 20;

pub struct ShardReader {
    array: Arc<Array>,
    geometry: Geometry,
    plans: execute::Plans,
    pub suspects: Arc<Suspects>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Miss {
    /// The disk or the file is not there.
    Absent,
    /// Some of these blocks are bad. Others may be good.
    Damaged,
    /// The drive lags, and others can stand in for it.
    Late,
}

/// A read of part of one shard that has been started.
pub enum Fetch {
    Done(Result<Buffer, Miss>),
    Queued(Completion<Buffer>),
}

/// A walk through the columns of some shards, in steps, with hints that run ahead of it.
pub struct ColumnCursor {
    next: usize,
    end: usize,
    step: usize,
    hinted_to: usize,
    hint_step: usize,
}

impl ColumnCursor {
    /// Each column takes `symbols` blocks.
    pub fn new(geometry: &Geometry, columns: usize, symbols: usize) -> Self {
        let step = (STEP_BYTES / (symbols.max(1) * BLOCK_BYTES)).max(1);
        let hint_step = (PREFETCH_BYTES / (geometry.alpha * BLOCK_BYTES)).max(step);
        ColumnCursor { next: 0, end: columns, step, hinted_to: 0, hint_step }
    }

    /// Tells `hint` the columns that the disks should start on, if there are any more.
    pub fn look_ahead(&mut self, mut hint: impl FnMut(Range<usize>)) {
        while self.hinted_to < self.end.min(self.next + self.hint_step) {
            let end = self.end.min(self.hinted_to + self.hint_step);
            hint(std::mem::replace(&mut self.hinted_to, end)..end);
        }
    }

    /// The next columns to read. It first looks ahead.
    pub fn next(&mut self, hint: impl FnMut(Range<usize>)) -> Option<Range<usize>> {
        self.look_ahead(hint);
        let end = self.end.min(self.next + self.step);
        Some(std::mem::replace(&mut self.next, end)..end).filter(|columns| !columns.is_empty())
    }
}

impl ShardReader {
    pub fn new(array: Arc<Array>, geometry: Geometry) -> Self {
        ShardReader { array, geometry, plans: Default::default(), suspects: Arc::default() }
    }

    /// The drive that a shard can be read from.
    pub fn drive(&self, stripe: &Stripe, shard: usize) -> Option<Arc<Drive>> {
        self.array.readable(stripe.shards[shard].disk?)
    }

    /// Whether a shard is sound and on a drive that answers in good time.
    pub fn is_prompt(&self, stripe: &Stripe, shard: usize) -> bool {
        !stripe.shards[shard].damaged
            && self.drive(stripe, shard).is_some_and(|drive| drive.latency.is_prompt())
    }

    /// Whether a shard's drive lags, and decoding around it would wake no other.
    pub fn is_worth_avoiding(&self, stripe: &Stripe, shard: usize) -> bool {
        self.has_stand_ins(stripe, shard, |_, _| true)
    }

    /// Like `is_worth_avoiding`, for one read that would be decoded now. The others need time for it.
    pub fn is_worth_decoding(&self, stripe: &Stripe, shard: usize) -> bool {
        self.has_stand_ins(stripe, shard, has_time_to_stand_in)
    }

    fn has_stand_ins(
        &self,
        stripe: &Stripe,
        shard: usize,
        suits: impl Fn(&Drive, &Drive) -> bool,
    ) -> bool {
        let Some(lagging) = self.drive(stripe, shard).filter(|it| !it.latency.is_prompt()) else {
            return false;
        };
        let stands_in = |other: &usize| {
            let is_fit = |drive: Arc<Drive>| drive.latency.is_awake() && suits(&drive, &lagging);
            self.is_prompt(stripe, *other) && self.drive(stripe, *other).is_some_and(is_fit)
        };
        (0..stripe.shards.len()).filter(stands_in).count() >= stripe.data_shards()
    }

    /// Starts reading `columns` of one sub-symbol of a shard.
    pub fn fetch(
        &self,
        stripe: &Stripe,
        (shard, sub): (usize, usize),
        columns: Range<usize>,
        lane: Lane,
    ) -> Fetch {
        let Some(drive) = self.drive(stripe, shard) else { return Fetch::Done(Err(Miss::Absent)) };
        let shard_name = stripe.shard_name(shard);
        let (name, identity) =
            (FileName::Shard(shard_name), Identity::new(self.array.pool, shard_name.id));
        let mut buffer = Buffer::dirty(columns.len() * BLOCK_BYTES);
        let runs = self.geometry.runs(sub, columns);
        // Only a single run is tried from the cache, so that nothing is read twice.
        let cached_bytes = match &runs[..] {
            [run] => drive.read_cached(name, (run.start * BLOCK_BYTES) as u64, &mut buffer),
            _ => 0,
        };
        if cached_bytes == buffer.len() && identity.verify(runs[0].start, &buffer) {
            return Fetch::Done(Ok(buffer));
        }
        let read = move |disk: &dyn Shards| {
            let mut rest = &mut buffer[..];
            for run in runs {
                let (blocks, later) = rest.split_at_mut(run.len() * BLOCK_BYTES);
                let offset = (run.start * BLOCK_BYTES + cached_bytes) as u64;
                disk.read(name, offset, &mut blocks[cached_bytes..])?;
                if !identity.verify(run.start, blocks) {
                    return Err(ErrorKind::InvalidData.into());
                }
                rest = later;
            }
            Ok(buffer)
        };
        Fetch::Queued(drive.with_shard_blaming(
            lane,
            read,
            self.suspects.blame(drive.id, shard_name),
        ))
    }

    /// Like `finish`, unless the shard becomes worth decoding meanwhile.
    pub fn finish_unless_late(
        &self,
        fetch: Fetch,
        stripe: &Stripe,
        shard: usize,
    ) -> Result<Buffer, Miss> {
        while let Fetch::Queued(completion) = &fetch
            && completion.drive().is_readable()
            && !completion.is_done_within(READING_FLOOR / 4)
        {
            if self.array.is_lagging(completion.drive()) && self.is_worth_decoding(stripe, shard) {
                return Err(Miss::Late);
            }
        }
        self.finish(fetch)
    }

    pub fn finish(&self, fetch: Fetch) -> Result<Buffer, Miss> {
        match fetch {
            Fetch::Done(result) => result,
            Fetch::Queued(completion) => completion.wait().map_err(|error| match error.kind() {
                ErrorKind::NotConnected | ErrorKind::NotFound => Miss::Absent,
                _ => Miss::Damaged,
            }),
        }
    }

    /// Has a shard's drive start on the rows that hold `columns`.
    pub fn prefetch(&self, stripe: &Stripe, shard: usize, columns: Range<usize>) {
        let Geometry { sub_blocks, .. } = self.geometry;
        let [start, end] = [columns.start / sub_blocks, columns.end.div_ceil(sub_blocks)]
            .map(|row| (row * self.geometry.cell_bytes()) as u64);
        if let Some(drive) = self.drive(stripe, shard) {
            drive.prefetch(FileName::Shard(stripe.shard_name(shard)), start..end);
        }
    }

    /// Has a shard's drive start on `columns` of one sub-symbol alone.
    pub fn prefetch_symbol(
        &self,
        stripe: &Stripe,
        (shard, sub): (usize, usize),
        columns: Range<usize>,
    ) {
        let Some(drive) = self.drive(stripe, shard) else { return };
        let name = FileName::Shard(stripe.shard_name(shard));
        for run in self.geometry.runs(sub, columns) {
            drive.prefetch(name, (run.start * BLOCK_BYTES) as u64..(run.end * BLOCK_BYTES) as u64);
        }
    }

    /// Counts the shards on `disks` that are in service and hold `rows` rows. The others become
    /// suspects.
    pub fn count_present(
        &self,
        stripe: &Stripe,
        rows: u64,
        disks: impl Fn(DiskId) -> bool,
    ) -> usize {
        let wanted_bytes = rows * self.geometry.cell_bytes() as u64;
        let ask = |place: usize| {
            let drive =
                self.array.writable(stripe.shards[place].disk.filter(|disk| disks(*disk))?)?;
            let name = stripe.shard_name(place);
            let check = move |disk: &dyn Shards| match disk.len(FileName::Shard(name))? {
                len if len < wanted_bytes => Err(ErrorKind::UnexpectedEof.into()),
                _ => Ok(()),
            };
            Some(drive.with_shard_blaming(Lane::Scan, check, self.suspects.blame(drive.id, name)))
        };
        let checks = Vec::from_iter((0..stripe.shards.len()).filter_map(ask));
        checks.into_iter().flat_map(Completion::wait).count()
    }
}
