//! Having one file share the bytes of another.

use std::ops::Range;

use super::extents::Segments;
use super::shared::Holder;
use super::spans::{LONGEST_BYTES, Span};
use super::{BATCH_RECORDS, Contents, Context, Progress, Resolver, Run};
use crate::error::Result;
use crate::meta::schema::{Extent, Ino, Reference};

/// The `len` bytes of `source` at `from` are to be those of `target` at `to`. The source may be in
/// a snapshot. If it is the target itself, the two ranges do not overlap.
#[derive(Clone, Copy)]
pub struct CopyRange {
    pub source: Ino,
    pub from: u64,
    pub target: Ino,
    pub to: u64,
    pub len: u64,
}

impl Contents {
    /// Does one step's worth of a copy. The progress is the target's.
    pub(in crate::store) fn copy(
        &mut self,
        cx: &mut Context<impl Segments>,
        copy: CopyRange,
    ) -> Result<Progress> {
        self.unstage(cx.log, copy.source.live())?;
        self.unstage(cx.log, copy.target)?;
        self.in_batches(cx, copy.to..copy.to + copy.len, |contents, cx, Range { start, end }| {
            let (from, len) = (copy.from + (start - copy.to), LONGEST_BYTES.min(end - start));
            contents.copy_batch(cx, CopyRange { from, to: start, len, ..copy })
        })
    }

    fn copy_batch(&mut self, cx: &mut Context<impl Segments>, copy: CopyRange) -> Result<Progress> {
        let CopyRange { source, from, target, to, len } = copy;
        let mut range = from..from + len;
        let runs = Resolver::new(self, cx.files).runs(source, &mut range, BATCH_RECORDS)?;
        self.limit_references(&runs, &mut range, BATCH_RECORDS)?;
        let cut = self.cut(cx, target, to..to + (range.end - from), !runs.is_empty())?;
        // The cut may have stopped early. If the source is a snapshot of the target, it has also
        // moved some of the source's bytes into a layer.
        let (mut left, mut added_bytes) = (from..from + (cut.progress.end - to), 0);
        while !left.is_empty() {
            let mut range = left.clone();
            for (at, run) in Resolver::new(self, cx.files).runs(source, &mut range, usize::MAX)? {
                let reference = match run {
                    Run::Shared(reference) => reference,
                    Run::Own(extent) => self.share(source.live(), at, extent)?,
                };
                let holders = (None, Some(Holder::File));
                self.shared.pass((&mut self.extents, cx.log), reference, holders)?;
                self.refer(target, (at - from + to, reference))?;
                added_bytes += run.len();
            }
            left.start = range.end;
        }
        Ok(Progress { added_bytes, ..cut.progress })
    }

    /// Moves the bytes that a file has in `extent` to the shared space, and returns its reference.
    fn share(&mut self, ino: Ino, offset: u64, extent: Extent) -> Result<Reference> {
        let mut range = offset..offset + extent.len;
        let found = self.extents.find(ino, &mut range, usize::MAX)?;
        self.extents.detach(ino, &range, &found);
        let reference = self.shared.adopt(&mut self.extents, extent, Holder::File)?;
        self.refer(ino, (offset, reference)).map(|()| reference)
    }
}
