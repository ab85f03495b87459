//! What files held before they were changed, for the snapshots that still see it.
//!
//! Each file has a layer for each snapshot. When a byte changes, its old value goes into the layer
//! of the latest snapshot that sees it. A snapshot reads a byte from the first layer, from its own
//! on, that has one, and otherwise from the file as it is now.

use std::ops::Range;

use super::layer_cache::{CachedRange, LayerCache};
use super::spans::{self, clip, clip_all, gaps};
use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Ino, Key, Past, SnapshotId};
use crate::store::files::records::Files;

/// A snapshot that reads through this many layers of a file reads ahead in them, by so many records.
const MANY_LAYERS: usize = 4;
const CACHED_RECORDS: usize = 256;

pub type Layer = (Ino, SnapshotId);

pub struct Layers {
    pub(in crate::store) tables: Tables,
    cache: LayerCache,
}

/// The first `limit` of `records` within `range`, whose end moves to where the next one starts.
fn take_some(records: &[(u64, Past)], range: &mut Range<u64>, limit: usize) -> Vec<(u64, Past)> {
    let records = &records[records.partition_point(|(at, past)| at + past.len <= range.start)..];
    range.end = records.get(limit).map_or(range.end, |(at, _)| range.end.min(*at));
    clip_all(records.iter().copied().take_while(|(at, _)| *at < range.end), range)
}

impl Layers {
    pub fn new(tables: Tables) -> Self {
        Layers { tables, cache: LayerCache::default() }
    }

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

    /// What `layers` have of `range`, in order, where an earlier layer hides a later one. It moves
    /// the end of `range` so that these are at most `limit` records, or to any place from
    /// `wanted_end` on if that spares it some layers.
    fn overlay(
        &self,
        layers: impl Iterator<Item = Result<Layer>>,
        range: &mut Range<u64>,
        wanted_end: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Past)>> {
        let mut found = Vec::<(u64, Past)>::new();
        for layer in layers {
            let records = spans::first::<_, Past>(&self.tables, layer?, range, limit)?;
            if records.is_empty() {
                continue;
            }
            let open = gaps(range.clone(), &found);
            for record @ (start, past) in records {
                let touched = open[open.partition_point(|gap| gap.end <= start)..].iter();
                let touched = touched.take_while(|gap| gap.start < start + past.len);
                found.extend(touched.map(|gap| clip(record, gap)));
            }
            found.sort_by_key(|(start, _)| *start);
            found = take_some(&found, range, limit);
            let covered_end = gaps(range.clone(), &found).first().map_or(range.end, |it| it.start);
            if covered_end >= wanted_end.min(range.end) {
                range.end = covered_end;
                break;
            }
        }
        Ok(clip_all(found, range))
    }

    /// What a snapshot reads of `range` from the file's layers, in order. It returns at most `limit`
    /// records, and moves the end of `range` to where it had to stop.
    pub fn read(
        &self,
        viewer @ (ino, id): Layer,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(u64, Past)>> {
        let cached = match self.cache.find(viewer, range.start) {
            Some(cached) => cached,
            None => {
                let mut later = self.of(ino, id..SnapshotId::LIVE);
                let first = Vec::from_iter(later.by_ref().take(MANY_LAYERS));
                if first.len() < MANY_LAYERS {
                    return self.overlay(first.into_iter(), range, range.end, limit);
                }
                let (layers, mut ahead) = (first.into_iter().chain(later), range.start..u64::MAX);
                let records = self.overlay(layers, &mut ahead, range.end, CACHED_RECORDS)?;
                self.cache.add(CachedRange { viewer, range: ahead, records })
            }
        };
        range.end = range.end.min(cached.range.end);
        Ok(take_some(&cached.records, range, limit))
    }

    /// The parts of `range` that a file has in its layers `ids`, in order. The snapshots at the two
    /// ends of `ids` read the same bytes everywhere else. It stops early as `read` does.
    pub fn changed(
        &self,
        ino: Ino,
        ids: Range<SnapshotId>,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let records = self.overlay(self.of(ino, ids), range, range.end, limit)?;
        Ok(records.into_iter().map(|(at, past)| at..at + past.len).collect())
    }

    /// The parts of `range` that some snapshot before `id` reads from the layer `id`, in order. Each
    /// comes with the latest such snapshot. `SnapshotId::LIVE` asks about the file as it is now. It
    /// moves the end of `range` so that there are about `limit` at most.
    pub fn needed(
        &self,
        files: &Files,
        (ino, id): Layer,
        range: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(SnapshotId, Range<u64>)>> {
        let end = id.min(SnapshotId(files.snapshots().totals().last_id + 1));
        let (mut needed, mut start) = (Vec::new(), range.start);
        files.visit_sizes(ino, id, start, |viewer, size| {
            let seen_end = range.end.min(size);
            if start < seen_end {
                let mut seen = start..seen_end;
                let kept = self.overlay(self.of(ino, viewer..end), &mut seen, seen_end, limit)?;
                start = seen.end;
                needed.extend(gaps(seen, &kept).into_iter().map(|gap| (viewer, gap)));
                if start < seen_end || needed.len() >= limit {
                    range.end = start;
                }
            }
            Ok(start < range.end)
        })?;
        Ok(needed)
    }

    pub fn insert(&mut self, layer: Layer, record @ (at, past): (u64, Past)) -> Result<()> {
        self.cache.forget(layer.0, &(at..at + past.len));
        spans::insert(&mut self.tables, layer, record)
    }

    /// Takes `range` out of one record.
    pub fn remove(&mut self, layer: Layer, range: &Range<u64>, record: (u64, Past)) {
        self.cache.forget(layer.0, range);
        spans::remove(&mut self.tables, layer, range, &[record]);
    }
}
