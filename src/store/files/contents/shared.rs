//! The shared space: bytes that files and snapshots refer to by address.
//!
//! An address is used once. Its byte lies either in an extent of the hidden inode `SHARED`, at the
//! same offset, or in a frame, whose stored bytes are extents of the hidden inode `FRAMES`. `Share`
//! records count the references to each byte, and a byte that has none is freed. So moving or
//! encoding a byte anew changes nothing for those who refer to it.

use std::ops::Range;

use super::codec::Encoded;
use super::extents::{Extents, Segments};
use super::spans::{self, Span, clip_all, gaps};
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Frame, Ino, Reference, Share, SharedTotals, Sparse};

/// Who holds a reference.
#[derive(Clone, Copy, PartialEq)]
pub enum Holder {
    File,
    Snapshot,
}

/// Where some bytes of the shared space are.
#[derive(Clone, Copy, PartialEq)]
pub enum Backing {
    Plain(Extent),
    /// `len` of the frame's bytes, from `skip` on.
    Framed {
        frame: Frame,
        skip: u64,
        len: u64,
    },
}

impl Span for Backing {
    fn len(&self) -> u64 {
        match self {
            Backing::Plain(extent) => extent.len,
            Backing::Framed { len, .. } => *len,
        }
    }
    fn part(&self, more: u64, len: u64) -> Self {
        match *self {
            Backing::Plain(extent) => Backing::Plain(extent.part(more, len)),
            Backing::Framed { frame, skip, .. } => {
                Backing::Framed { frame, skip: skip + more, len }
            }
        }
    }
}

impl Backing {
    /// The room that it takes. Part of a frame takes its share of the frame's.
    pub fn room_bytes(&self) -> u64 {
        match self {
            Backing::Plain(extent) => extent.len,
            Backing::Framed { frame, len, .. } => len * frame.stored_len / frame.live_bytes,
        }
    }
}

/// Bytes of a sparse frame that are still referred to.
pub struct LiveRun<'a> {
    pub address: u64,
    pub bytes: &'a [u8],
    /// `None` if they are stored as they are.
    pub frame: Option<Encoded>,
}

pub struct SharedSpace {
    pub(in crate::store) tables: Tables,
    totals: SharedTotals,
}

impl Share {
    fn count(&mut self, holder: Holder) -> &mut u64 {
        match holder {
            Holder::File => &mut self.files,
            Holder::Snapshot => &mut self.snapshots,
        }
    }

    fn snapshot_only_bytes(&self) -> u64 {
        if self.files == 0 && self.snapshots > 0 { self.len } else { 0 }
    }
}

impl Frame {
    pub fn stored(&self) -> Range<u64> {
        self.stored_at..self.stored_at + self.stored_len
    }
}

impl Reference {
    pub fn range(&self) -> Range<u64> {
        self.address..self.address + self.len
    }
}

impl SharedSpace {
    pub fn new(tables: Tables) -> Result<Self> {
        Ok(SharedSpace { totals: tables.get(&())?.unwrap_or_default(), tables })
    }

    pub fn totals(&self) -> &SharedTotals {
        &self.totals
    }

    fn allocate(&mut self, len: u64, holder: Holder) -> Result<Reference> {
        let (address, mut share) =
            (self.totals.next_address, Share { len, files: 0, snapshots: 0 });
        *share.count(holder) = 1;
        self.totals.next_address += len;
        self.totals.snapshot_only_bytes += share.snapshot_only_bytes();
        self.tables.put(&(), &self.totals);
        spans::insert(&mut self.tables, (), (address, share))?;
        Ok(Reference { address, len })
    }

    /// Takes in an extent that has been detached from its file, and gives `holder` its reference.
    pub fn adopt(
        &mut self,
        extents: &mut Extents,
        extent: Extent,
        holder: Holder,
    ) -> Result<Reference> {
        let reference = self.allocate(extent.len, holder)?;
        extents.attach(Ino::SHARED, (reference.address, extent)).map(|()| reference)
    }

    /// Stores a new frame, and gives a file its reference.
    pub fn add_frame(
        &mut self,
        extents: &mut Extents,
        log: &mut dyn Segments,
        encoded: &Encoded,
    ) -> Result<Reference> {
        let reference = self.allocate(encoded.len, Holder::File)?;
        self.put_frame(extents, log, reference.address, encoded).map(|()| reference)
    }

    fn put_frame(
        &mut self,
        extents: &mut Extents,
        log: &mut dyn Segments,
        address: u64,
        encoded: &Encoded,
    ) -> Result<()> {
        let Encoded { len, is_compressed, salt, .. } = *encoded;
        let (stored_at, stored_len) = (self.totals.next_stored_at, encoded.stored().len() as u64);
        let frame = Frame { len, live_bytes: len, stored_at, stored_len, is_compressed, salt };
        self.tables.put(&address, &frame);
        self.totals.next_stored_at += stored_len;
        self.totals.framed_bytes += len;
        self.totals.frame_bytes += stored_len;
        self.tables.put(&(), &self.totals);
        extents.rewrite(log, Ino::FRAMES, stored_at, encoded.stored())
    }

    fn drop_frame(
        &mut self,
        extents: &mut Extents,
        log: &mut dyn Segments,
        address: u64,
        frame: Frame,
    ) -> Result<()> {
        self.tables.delete::<Frame>(&address);
        if frame.is_sparse() {
            self.tables.delete::<Sparse>(&address);
        }
        self.totals.framed_bytes -= frame.live_bytes;
        self.totals.frame_bytes -= frame.stored_len;
        self.tables.put(&(), &self.totals);
        extents.free(log, Ino::FRAMES, frame.stored()).map(drop)
    }

    /// Moves a reference from one holder to another. Without `from` it is a further reference, and
    /// without `to` it ends. The caller has made sure that it stands for few records.
    pub fn move_reference(
        &mut self,
        extents: &mut Extents,
        log: &mut dyn Segments,
        reference: Reference,
        from: Option<Holder>,
        to: Option<Holder>,
    ) -> Result<()> {
        if from == to {
            return Ok(());
        }
        let mut range = reference.range();
        let found = spans::first::<_, Share>(&self.tables, (), &mut range, usize::MAX)?;
        spans::remove(&mut self.tables, (), &range, &found);
        for (address, mut share) in clip_all(found, &range) {
            self.totals.snapshot_only_bytes -= share.snapshot_only_bytes();
            from.into_iter().for_each(|holder| *share.count(holder) -= 1);
            to.into_iter().for_each(|holder| *share.count(holder) += 1);
            self.totals.snapshot_only_bytes += share.snapshot_only_bytes();
            match share.files + share.snapshots {
                0 => self.free(extents, log, address..address + share.len)?,
                _ => spans::insert(&mut self.tables, (), (address, share))?,
            }
        }
        self.tables.put(&(), &self.totals);
        Ok(())
    }

    fn free(
        &mut self,
        extents: &mut Extents,
        log: &mut dyn Segments,
        range: Range<u64>,
    ) -> Result<()> {
        for (address, old) in self.frames(&mut range.clone(), usize::MAX)? {
            let dead_bytes = range.end.min(address + old.len) - range.start.max(address);
            let frame = Frame { live_bytes: old.live_bytes - dead_bytes, ..old };
            if frame.live_bytes == 0 {
                self.drop_frame(extents, log, address, old)?;
                continue;
            }
            self.totals.framed_bytes -= dead_bytes;
            self.tables.put(&address, &frame);
            if frame.is_sparse() {
                self.tables.put(&address, &Sparse);
            }
        }
        extents.free(log, Ino::SHARED, range).map(drop)
    }

    // These three look at about `limit` records, and move the end of `range` to where they stopped.

    /// The frames that overlap `range`, each with its address.
    fn frames(&self, range: &mut Range<u64>, limit: usize) -> Result<Vec<(u64, Frame)>> {
        if self.totals.frame_bytes == 0 {
            return Ok(Vec::new());
        }
        let scan = |addresses, backwards| self.tables.scan::<Frame>(addresses, backwards);
        spans::first_of(scan, |frame| frame.len, range, limit)
    }

    /// Where the bytes in `range` are, in order, each part with its address.
    pub fn backings(
        &self,
        extents: &Extents,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Backing)>> {
        let whole =
            |(at, frame): (_, Frame)| (at, Backing::Framed { frame, skip: 0, len: frame.len });
        let mut backings = Vec::from_iter(self.frames(range, limit)?.into_iter().map(whole));
        if !gaps(range.clone(), &backings).is_empty() {
            let plain = extents.within(Ino::SHARED, range, limit)?;
            backings.extend(plain.into_iter().map(|(at, extent)| (at, Backing::Plain(extent))));
            backings.sort_by_key(|(at, _)| *at);
        }
        Ok(clip_all(backings, range))
    }

    /// The counts of the references to the bytes in `range` that have any.
    pub fn shares(&self, range: &mut Range<u64>, limit: usize) -> Result<Vec<(u64, Share)>> {
        Ok(clip_all(spans::first(&self.tables, (), range, limit)?, range))
    }

    /// The first frame that is worth encoding anew, with its address and the runs of it that live.
    /// A frame whose bytes have too many counts to look at comes with no runs.
    pub fn next_sparse(&self) -> Result<Option<(u64, Frame, Vec<Reference>)>> {
        const MOST_SHARES: usize = 1024;
        let Some((address, _)) = self.tables.first::<Sparse>(1)?.pop() else { return Ok(None) };
        let (frame, mut runs) = (self.tables.require::<Frame>(&address)?, Vec::<Reference>::new());
        let mut range = address..address + frame.len;
        let shares = self.shares(&mut range, MOST_SHARES)?;
        for (start, share) in shares.into_iter().filter(|_| range.end == address + frame.len) {
            match runs.last_mut().filter(|run| run.range().end == start) {
                Some(run) => run.len += share.len(),
                None => runs.push(Reference { address: start, len: share.len() }),
            }
        }
        Ok(Some((address, frame, runs)))
    }

    /// Leaves a sparse frame as it is, until more of it dies.
    pub fn skip_compaction(&mut self, address: u64) {
        self.tables.delete::<Sparse>(&address);
    }

    /// Replaces the frame at `address` with its live runs.
    pub fn replace_frame(
        &mut self,
        extents: &mut Extents,
        log: &mut dyn Segments,
        address: u64,
        old: Frame,
        runs: &[LiveRun],
    ) -> Result<()> {
        self.drop_frame(extents, log, address, old)?;
        runs.iter().try_for_each(|LiveRun { address, bytes, frame }| match frame {
            Some(frame) => self.put_frame(extents, log, *address, frame),
            None => extents.rewrite(log, Ino::SHARED, *address, bytes),
        })
    }

    /// The addresses of the frames whose stored bytes `is_wanted` picks, among some from `first` on.
    /// With them comes the address to go on from.
    pub fn find_frames(
        &self,
        first: u64,
        is_wanted: impl Fn(Range<u64>) -> bool,
    ) -> Result<(Vec<Range<u64>>, Option<u64>)> {
        let frames = self.tables.range::<Frame>(first..=u64::MAX, 1024)?;
        let wanted = frames.iter().filter(|(_, frame)| is_wanted(frame.stored()));
        let ranges = wanted.map(|(address, frame)| *address..address + frame.len).collect();
        Ok((ranges, frames.last().map(|(address, _)| address + 1)))
    }
}

impl Frame {
    /// Whether a quarter of it is dead.
    fn is_sparse(&self) -> bool {
        4 * self.live_bytes <= 3 * self.len
    }
}
