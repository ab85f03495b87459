//! What snapshots have lately read through many layers of a file. To find any byte takes a search in
//! each layer, so a reader that goes through the file has them searched once for a long stretch.

use std::ops::Range;
use std::sync::Arc;

use crate::lock::Mutex;
use crate::meta::schema::{Ino, Past, SnapshotId};

const RANGES_KEPT: usize = 32;

/// All that a snapshot reads from a file's layers within `range`, in order.
pub struct CachedRange {
    pub viewer: (Ino, SnapshotId),
    pub range: Range<u64>,
    pub records: Vec<(u64, Past)>,
}

/// The most recently used comes last.
#[derive(Default)]
pub struct LayerCache(Mutex<Vec<Arc<CachedRange>>>);

impl LayerCache {
    pub fn find(&self, viewer: (Ino, SnapshotId), offset: u64) -> Option<Arc<CachedRange>> {
        let mut ranges = self.0.lock();
        let at = ranges.iter().rposition(|it| it.viewer == viewer && it.range.contains(&offset))?;
        ranges[at..].rotate_left(1);
        ranges.last().cloned()
    }

    pub fn add(&self, cached: CachedRange) -> Arc<CachedRange> {
        let (cached, mut ranges) = (Arc::new(cached), self.0.lock());
        if ranges.len() == RANGES_KEPT {
            ranges.remove(0);
        }
        ranges.push(cached.clone());
        cached
    }

    /// Some layer of a file is changing within `range`.
    pub fn forget(&mut self, ino: Ino, range: &Range<u64>) {
        let is_apart = |it: &Range<u64>| it.end <= range.start || range.end <= it.start;
        self.0.get_mut().retain(|cached| cached.viewer.0 != ino || is_apart(&cached.range));
    }
}
