//! Finding the bytes of a file, as it is now or as a snapshot has it, and finding the files that
//! some stored bytes belong to.

use std::ops::Range;

use super::shared::Backing;
use super::spans::{Span, clip, clip_all, gaps};
use super::{Contents, Run};
use crate::error::Result;
use crate::meta::schema::{
    Extent, Frame, Ino, Key, Owner, Past, Reference, SegmentId, Share, SnapshotId,
};
use crate::store::files::records::Files;

/// The records that one step of a search through all references reads.
const RECORDS_PER_STEP: usize = 1024;

/// Where a search through the references of files, or of snapshots, goes on.
pub type FileCursor = (Ino, u64);
pub type LayerCursor = ((Ino, SnapshotId), u64);

/// A reference, and the bytes of the file that it stands for.
#[derive(Clone, Copy)]
pub struct Holding {
    pub ino: Ino,
    pub offset: u64,
    pub reference: Reference,
}

#[derive(Clone, Copy)]
pub struct Resolver<'a> {
    pub(super) contents: &'a Contents,
    pub(super) files: &'a Files,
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
        let ino = node.live();
        let mut runs = self.contents.find(ino, range, limit)?.runs(range);
        if let Some(id) = self.files.viewer(node) {
            let kept = self.contents.layers.read((ino, id), range, limit)?;
            let (unchanged, now) = (gaps(range.clone(), &kept), std::mem::take(&mut runs));
            for run @ (at, _) in now {
                let touched = unchanged[unchanged.partition_point(|gap| gap.end <= at)..].iter();
                runs.extend(touched.map(|gap| clip(run, gap)).take_while(|(_, it)| it.len() > 0));
            }
            for (at, Past { address, len }) in kept {
                runs.extend(address.map(|address| (at, Run::Shared(Reference { address, len }))));
            }
        }
        runs.sort_by_key(|(at, _)| *at);
        Ok(clip_all(runs, range))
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
                    let mut addresses = reference.range();
                    let parts = self.shared_backings(&mut addresses, limit - backings.len())?;
                    let in_file = |address| address - reference.address + at;
                    backings.extend(parts.into_iter().map(|(address, it)| (in_file(address), it)));
                    if addresses != reference.range() {
                        range.end = in_file(addresses.end);
                        break;
                    }
                }
            }
        }
        Ok(backings)
    }

    /// Where the bytes at some addresses of the shared space are. It stops early as `runs` does.
    pub(in crate::store) fn shared_backings(
        &self,
        addresses: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Backing)>> {
        self.contents.shared.backings(&self.contents.extents, addresses, limit)
    }

    /// The extents that hold some stored bytes of one frame, in order.
    pub(in crate::store) fn frame_extents(&self, mut stored: Range<u64>) -> Result<Vec<Extent>> {
        let mappings = self.contents.extents.within(Ino::FRAMES, &mut stored, usize::MAX)?;
        Ok(mappings.into_iter().map(|(_, extent)| extent).collect())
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
        let staged = self.contents.staging.get(ino).filter(|_| self.files.viewer(ino).is_none());
        staged.map(|staged| (staged.offset, staged.bytes()))
    }

    /// The ranges of a file's data within `range`, in order. They may adjoin. It stops early as
    /// `runs` does.
    pub fn data(&self, node: Ino, range: &mut Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        let runs = self.runs(node, range, limit)?;
        let mut data = Vec::from_iter(runs.iter().map(|(at, run)| *at..at + run.len()));
        let staged = self.staged(node).map(|(at, bytes)| at..at + bytes.len() as u64);
        let staged = staged.map(|it| it.start.max(range.start)..it.end.min(range.end));
        data.extend(staged.filter(|it| !it.is_empty()));
        data.sort_by_key(|it| it.start);
        Ok(data)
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
    pub fn file_holdings(&self, first: FileCursor) -> Result<(Vec<Holding>, Option<FileCursor>)> {
        let found = self.contents.references.range(first..=Key::limits().1, RECORDS_PER_STEP)?;
        let next = found.last().map(|((ino, offset), _)| (*ino, offset + 1));
        let holding = |((ino, offset), reference)| Holding { ino, offset, reference };
        Ok((found.into_iter().map(holding).collect(), next))
    }

    /// Some of the references that snapshots hold, each with its layer's id, and where to go on.
    #[expect(clippy::type_complexity, reason = "a list and a cursor, like the function above")]
    pub fn snapshot_holdings(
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

    /// The first parts of a holding of snapshot `id` that no other snapshot reads through it and
    /// that no file refers to, each with its count of references. It takes off `holding` what it
    /// has looked at.
    pub(in crate::store) fn private_parts(
        &self,
        id: SnapshotId,
        holding: &mut Holding,
    ) -> Result<Vec<(u64, Share)>> {
        let (Contents { shared, layers, .. }, Holding { ino, offset, reference }) =
            (self.contents, *holding);
        let mut addresses = reference.range();
        let mut shares = shared.shares(&mut addresses, RECORDS_PER_STEP)?;
        shares.retain(|(_, share)| share.files == 0);
        let (mut range, mut parts) =
            (offset..offset + (addresses.end - addresses.start), Vec::new());
        if !shares.is_empty() {
            let needed = layers.needed(self.files, (ino, id), &mut range, RECORDS_PER_STEP)?;
            let needed = needed.iter().map(|(_, part)| clip((offset, reference), part));
            for gap in gaps(range.clone(), &Vec::from_iter(needed)) {
                let addresses = clip((offset, reference), &gap).1.range();
                parts.extend(clip_all(shares.iter().copied(), &addresses));
            }
        }
        (holding.offset, holding.reference) = clip((offset, reference), &(range.end..u64::MAX));
        Ok(parts)
    }

    /// Rises whenever the room that some snapshot alone holds may have changed.
    pub(in crate::store) fn holding_edits(&self) -> u64 {
        let (Contents { shared, layers, .. }, snapshots) = (self.contents, self.files.snapshots());
        let deletions = snapshots.totals().last_id - snapshots.list().len() as u64;
        shared.tables.edits() + layers.tables.edits() + deletions
    }
}
