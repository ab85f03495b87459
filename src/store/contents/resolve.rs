//! Finding the bytes of a file, as it is now or as a snapshot has it, and finding the files that
//! some stored bytes belong to.

use std::ops::Range;

use super::shared::Backing;
use super::spans::{self, Span, clip, gaps};
use super::{Contents, Run};
use crate::error::Result;
use crate::meta::schema::{
    Extent, Frame, Ino, Key, Owner, Past, Reference, SegmentId, Share, SnapshotId,
};
use crate::store::Files;

/// The records that one step of a search through all references reads.
const RECORDS_PER_STEP: usize = 1024;

/// Where a search through the references of files, or of snapshots, goes on.
pub type FileCursor = (Ino, u64);
pub type LayerCursor = ((Ino, SnapshotId), u64);

/// A reference, and the bytes of the file that it stands for.
pub struct Holding {
    pub ino: Ino,
    pub offset: u64,
    pub reference: Reference,
}

#[derive(Clone, Copy)]
pub struct Resolver<'a> {
    contents: &'a Contents,
    files: &'a Files,
}

/// Takes `limit` spans, and moves the end of `range` to the end of the last if there were as many.
fn take_some<S: Span>(
    spans: impl Iterator<Item = Result<(u64, S)>>,
    range: &mut Range<u64>,
    limit: usize,
) -> Result<Vec<(u64, S)>> {
    let taken: Vec<_> = spans.take(limit).collect::<Result<_>>()?;
    if let Some((start, last)) = taken.last().filter(|_| taken.len() == limit) {
        range.end = range.end.min(start + last.len());
    }
    Ok(taken)
}

impl<'a> Resolver<'a> {
    pub(in crate::store) fn new(contents: &'a Contents, files: &'a Files) -> Self {
        Resolver { contents, files }
    }

    /// The runs of a file that lie within `range`, in order, without its staged bytes. It looks at
    /// about `limit` records of each kind, and moves the end of `range` to where it had to stop.
    pub(super) fn runs(
        &self,
        node: Ino,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Run)>> {
        let (Contents { extents, references, has_references, layers, .. }, ino) =
            (self.contents, node.live());
        let own = take_some(extents.within(ino, range.clone()), range, limit)?;
        let mut runs = Vec::from_iter(own.into_iter().map(|(at, it)| (at, Run::Own(it))));
        if *has_references {
            let found =
                take_some(spans::overlapping(references, ino, range.clone()), range, limit)?;
            runs.extend(found.into_iter().map(|(at, it)| (at, Run::Shared(it))));
        }
        if let Some(id) = node.snapshot() {
            let kept = layers.read(ino, id..SnapshotId::LIVE, range, limit)?;
            let (unchanged, now) = (gaps(range.clone(), &kept), std::mem::take(&mut runs));
            for run @ (at, _) in now {
                let touched = unchanged[unchanged.partition_point(|gap| gap.end <= at)..].iter();
                runs.extend(touched.map(|gap| clip(run, gap)).take_while(|(_, it)| it.len() > 0));
            }
            for (at, Past { address, len }) in kept {
                runs.extend(address.map(|address| (at, Run::Shared(Reference { address, len }))));
            }
        }
        runs.iter_mut().for_each(|run| *run = clip(*run, range));
        runs.retain(|(_, run)| run.len() > 0);
        runs.sort_by_key(|(at, _)| *at);
        Ok(runs)
    }

    /// Like `runs`, and says where each is stored.
    pub(in crate::store) fn backings(
        &self,
        node: Ino,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Backing)>> {
        let mut backings = Vec::new();
        for (at, run) in self.runs(node, range, limit)? {
            if backings.len() >= limit {
                range.end = at;
                break;
            }
            match run {
                Run::Own(extent) => backings.push((at, Backing::Plain(extent))),
                Run::Shared(reference) => {
                    let parts = self.shared_backings(reference)?.into_iter();
                    backings
                        .extend(parts.map(|(address, it)| (address - reference.address + at, it)));
                }
            }
        }
        Ok(backings)
    }

    pub(in crate::store) fn shared_backings(
        &self,
        reference: Reference,
    ) -> Result<Vec<(u64, Backing)>> {
        self.contents.shared.backings(&self.contents.extents, reference)
    }

    /// The extents that hold some stored bytes of frames, in order.
    pub(in crate::store) fn frame_extents(&self, stored: Range<u64>) -> Result<Vec<Extent>> {
        let mappings = self.contents.extents.within(Ino::FRAMES, stored);
        mappings.map(|mapping| Ok(mapping?.1)).collect()
    }

    /// The extents that have to be read for `range` of a file, each with the file offset that it
    /// serves. Neighbours are joined. It stops early as `runs` does.
    pub fn stored(
        &self,
        node: Ino,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Extent)>> {
        let (mut stored, mut last_frame) = (Vec::<(u64, Extent)>::new(), None);
        for (at, backing) in self.backings(node, range, limit)? {
            let extents = match backing {
                Backing::Plain(extent) => vec![extent],
                Backing::Framed { frame, .. } if last_frame.replace(frame) == Some(frame) => {
                    continue;
                }
                Backing::Framed { frame, .. } => self.frame_extents(frame.stored())?,
            };
            for extent in extents {
                match stored
                    .last_mut()
                    .filter(|(_, last)| last.part(last.len, extent.len) == extent)
                {
                    Some((_, last)) => last.len += extent.len,
                    None => stored.push((at, extent)),
                }
            }
        }
        Ok(stored)
    }

    /// The file offset and the bytes that a file has waiting. A snapshot never sees any.
    pub(in crate::store) fn staged(&self, ino: Ino) -> Option<(u64, &'a [u8])> {
        self.contents.staging.get(ino).map(|staged| (staged.offset, staged.bytes()))
    }

    /// The first run of data from `offset` on, if it starts before the returned offset. Runs may
    /// adjoin.
    pub fn next_data(&self, node: Ino, offset: u64) -> Result<(Option<Range<u64>>, u64)> {
        let mut range = offset..u64::MAX;
        let runs = self.runs(node, &mut range, 1)?;
        let first = runs.first().map(|(at, run)| *at..at + run.len());
        let staged = self.staged(node).map(|(at, bytes)| at.max(offset)..at + bytes.len() as u64);
        let staged = staged.filter(|run| !run.is_empty() && run.start < range.end);
        Ok((first.into_iter().chain(staged).min_by_key(|run| run.start), range.end))
    }

    /// The first live bytes of `segment` from `offset` on, and the inode that has them, which may
    /// be a hidden one. Their extent is known not to start before `floor`.
    pub fn next_live(
        &self,
        segment: SegmentId,
        floor: u64,
        offset: u64,
    ) -> Result<Option<(Owner, Extent)>> {
        self.contents.extents.next_live(segment, floor, offset)
    }

    pub(in crate::store) fn next_sparse(&self) -> Result<Option<(u64, Frame, Vec<Reference>)>> {
        self.contents.shared.next_sparse()
    }

    pub(in crate::store) fn find_frames(
        &self,
        first: u64,
        is_wanted: impl Fn(Range<u64>) -> bool,
    ) -> Result<(Vec<Range<u64>>, Option<u64>)> {
        self.contents.shared.find_frames(first, is_wanted)
    }

    /// Some of the references that files hold, and where to go on.
    pub(in crate::store) fn file_holdings(
        &self,
        first: FileCursor,
    ) -> Result<(Vec<Holding>, Option<FileCursor>)> {
        let found = self.contents.references.range(first..=Key::limits().1, RECORDS_PER_STEP)?;
        let next = found.last().map(|((ino, offset), _)| (*ino, offset + 1));
        let holding = |((ino, offset), reference)| Holding { ino, offset, reference };
        Ok((found.into_iter().map(holding).collect(), next))
    }

    /// Some of the references that snapshots hold, each with its layer's id, and where to go on.
    #[expect(clippy::type_complexity, reason = "a list and a cursor, like the function above")]
    pub(in crate::store) fn snapshot_holdings(
        &self,
        first: LayerCursor,
    ) -> Result<(Vec<(SnapshotId, Holding)>, Option<LayerCursor>)> {
        let found = self.contents.layers.tables.range(first..=Key::limits().1, RECORDS_PER_STEP)?;
        let next = found.last().map(|((layer, offset), _)| (*layer, offset + 1));
        let holding = |(((ino, id), offset), Past { address, len })| {
            Some((id, Holding { ino, offset, reference: Reference { address: address?, len } }))
        };
        Ok((found.into_iter().filter_map(holding).collect(), next))
    }

    /// The parts of a holding of snapshot `id` that no other snapshot reads through it and that no
    /// file refers to, each with its count of references.
    pub(in crate::store) fn private_parts(
        &self,
        id: SnapshotId,
        holding: &Holding,
    ) -> Result<Vec<(u64, Share)>> {
        let Holding { ino, offset, reference } = *holding;
        let range = offset..offset + reference.len;
        let needed = self.contents.layers.needed(self.files, (ino, id), range.clone())?;
        let needed = needed.iter().map(|(_, part)| clip((offset, reference), part));
        let mut parts = Vec::new();
        for gap in gaps(range, &Vec::from_iter(needed)) {
            parts.extend(self.contents.shared.shares(clip((offset, reference), &gap).1.range())?);
        }
        parts.retain(|(_, share)| share.files == 0);
        Ok(parts)
    }

    /// The room that some shared bytes take. Part of a frame takes its share of the frame's.
    pub(in crate::store) fn room_bytes(&self, reference: Reference) -> Result<u64> {
        let room = |(_, backing)| match backing {
            Backing::Plain(extent) => extent.len,
            Backing::Framed { frame, len, .. } => len * frame.stored_len / frame.live_bytes,
        };
        Ok(self.shared_backings(reference)?.into_iter().map(room).sum())
    }
}
