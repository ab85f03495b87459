//! What files held before they were changed, for the snapshots that still see it.
//!
//! Each file has a layer for each snapshot. When a byte changes, its old value goes into the layer
//! of the latest snapshot that sees it. A snapshot reads a byte from the first layer, from its own
//! on, that has one, and otherwise from the file as it is now.

use std::ops::Range;

use super::spans::{self, clip, gaps};
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Ino, Key, Past, SnapshotId};
use crate::store::Files;

pub type Layer = (Ino, SnapshotId);

pub struct Layers {
    pub(in crate::store) tables: Tables,
}

impl Layers {
    /// The first record from this key on, of any layer.
    pub fn next(&self, first: (Layer, u64)) -> Result<Option<((Layer, u64), Past)>> {
        Ok(self.tables.range(first..=Key::limits().1, 1)?.pop())
    }

    /// The layers in `ids` that a file may have, oldest first.
    fn of(&self, ino: Ino, mut ids: Range<SnapshotId>) -> impl Iterator<Item = Result<Layer>> {
        let is_one = ids.start.0 + 1 == ids.end.0;
        std::iter::from_fn(move || {
            let found = match ids.is_empty() {
                true => return None,
                // Looking into one layer costs no more than asking whether the file has it.
                false if is_one => Ok((ino, ids.start)),
                false => {
                    let keys = ((ino, ids.start), 0)..=((ino, SnapshotId(ids.end.0 - 1)), u64::MAX);
                    self.tables.scan::<Past>(keys, false).next()?.map(|((layer, _), _)| layer)
                }
            };
            Some(found.inspect(|(_, id)| ids.start.0 = id.0 + 1))
        })
    }

    /// What the layers in `ids` have of `range`, in order. It looks at about `limit` records of
    /// each layer, and moves the end of `range` to where it had to stop.
    pub fn read(
        &self,
        ino: Ino,
        ids: Range<SnapshotId>,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Past)>> {
        let mut found = Vec::<(u64, Past)>::new();
        for layer in self.of(ino, ids) {
            let records: Vec<(u64, Past)> = match limit {
                usize::MAX => spans::all_overlapping(&self.tables, layer?, range.clone())?,
                _ => spans::overlapping(&self.tables, layer?, range.clone())
                    .take(limit)
                    .collect::<Result<_>>()?,
            };
            if let Some((start, last)) = records.last().filter(|_| records.len() == limit) {
                range.end = range.end.min(start + last.len);
            }
            let open = gaps(range.clone(), &found);
            for record @ (start, past) in records {
                let touched = open[open.partition_point(|gap| gap.end <= start)..].iter();
                let touched = touched.take_while(|gap| gap.start < start + past.len);
                found.extend(touched.map(|gap| clip(record, gap)));
            }
            found.sort_by_key(|(start, _)| *start);
            if gaps(range.clone(), &found).is_empty() {
                break;
            }
        }
        Ok(found.into_iter().map(|it| clip(it, range)).filter(|(_, past)| past.len > 0).collect())
    }

    /// The parts of `range` that some snapshot before `id` reads from the layer `id`, in order. Each
    /// comes with the latest such snapshot. `SnapshotId::LIVE` asks about the file as it is now.
    pub fn needed(
        &self,
        files: &Files,
        (ino, id): Layer,
        mut range: Range<u64>,
    ) -> Result<Vec<(SnapshotId, Range<u64>)>> {
        let (mut needed, end) =
            (Vec::new(), id.min(SnapshotId(files.snapshots().totals().last_id + 1)));
        files.visit_sizes((ino, id), range.start, |viewer, size| {
            let mut seen = range.start..range.end.min(size);
            if !seen.is_empty() {
                range.start = seen.end;
                let kept = self.read(ino, viewer..end, &mut seen, usize::MAX)?;
                needed.extend(gaps(seen, &kept).into_iter().map(|gap| (viewer, gap)));
            }
            Ok(!range.is_empty())
        })?;
        Ok(needed)
    }

    pub fn insert(&mut self, layer: Layer, record: (u64, Past)) -> Result<()> {
        spans::insert(&mut self.tables, layer, record)
    }

    pub fn delete(&mut self, key: &(Layer, u64)) {
        self.tables.delete::<Past>(key);
    }
}
