//! Having one file share the bytes of another.

use std::ops::Range;

use super::editor::{BATCH_RECORDS, Editor, Progress};
use super::shared::Holder;
use super::spans::{LONGEST_BYTES, Span};
use super::{Resolver, Run};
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

impl Editor<'_> {
    /// Does one step's worth of a copy. The progress is the target's.
    pub fn copy(&mut self, copy: CopyRange) -> Result<Progress> {
        self.unstage(copy.source.live())?;
        self.unstage(copy.target)?;
        self.in_batches(copy.to..copy.to + copy.len, |editor, Range { start, end }| {
            let (from, len) = (copy.from + (start - copy.to), LONGEST_BYTES.min(end - start));
            editor.copy_batch(CopyRange { from, to: start, len, ..copy })
        })
    }

    fn copy_batch(&mut self, copy: CopyRange) -> Result<Progress> {
        let CopyRange { source, from, target, to, len } = copy;
        let mut range = from..from + len;
        let runs =
            Resolver::new(self.contents, self.files).runs(source, &mut range, BATCH_RECORDS)?;
        self.contents.limit_references(&runs, &mut range, BATCH_RECORDS)?;
        let removal = self.remove_batch(target, to..to + (range.end - from), !runs.is_empty())?;
        // The removal may have stopped early. If the source is a snapshot of the target, it has also
        // moved some of the source's bytes into a layer.
        let (mut left, mut added_bytes) = (from..from + (removal.progress.end - to), 0);
        while !left.is_empty() {
            let mut range = left.clone();
            for (at, run) in
                Resolver::new(self.contents, self.files).runs(source, &mut range, usize::MAX)?
            {
                let reference = match run {
                    Run::Shared(reference) => reference,
                    Run::Own(extent) => self.share(source.live(), at, extent)?,
                };
                self.contents.shared.move_reference(
                    &mut self.contents.extents,
                    self.log,
                    reference,
                    None,
                    Some(Holder::File),
                )?;
                self.refer(target, at - from + to, reference)?;
                added_bytes += run.len();
            }
            left.start = range.end;
        }
        Ok(Progress { added_bytes, ..removal.progress })
    }

    /// Moves the bytes that a file has in `extent` to the shared space, and returns its reference.
    fn share(&mut self, ino: Ino, offset: u64, extent: Extent) -> Result<Reference> {
        let mut range = offset..offset + extent.len;
        let found = self.contents.extents.find(ino, &mut range, usize::MAX)?;
        self.contents.extents.detach(ino, &range, &found);
        let reference =
            self.contents.shared.adopt(&mut self.contents.extents, extent, Holder::File)?;
        self.refer(ino, offset, reference).map(|()| reference)
    }
}
