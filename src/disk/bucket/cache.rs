//! What the page cache does for directories: it holds the ranges of shards that hints have named.
//!
//! A range is entered when it is hinted at, and is downloaded once, by the hint or by the first read
//! that needs it. A range that has not been read yet keeps its place, and further hints are dropped
//! instead, so that no byte is paid for twice.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::disk::{Buffer, FileName};
use crate::lock::{Mutex, rank};

/// For all the buckets of a pool.
pub const CACHE_BYTES: u64 = 128 << 20;
const MOST_RANGES: usize = 2048;
/// A range that nobody has used for this long is no longer expected to be read.
const ABANDONED: Duration = Duration::from_secs(10);

/// A file of one opened bucket.
pub type Source = (u64, FileName);

pub struct Hinted {
    pub span: Range<u64>,
    /// `None` inside if the download failed.
    pub bytes: OnceLock<Option<Buffer>>,
}

struct Entry {
    hinted: Arc<Hinted>,
    used_at: Instant,
    /// A read has reached its end. Its start may have been read before it was hinted at.
    is_read: bool,
}

impl Entry {
    fn len(&self) -> u64 {
        self.hinted.span.end - self.hinted.span.start
    }
}

#[derive(Default)]
pub struct Cache {
    /// By their source and their first byte.
    entries: Mutex<BTreeMap<(Source, u64), Entry>, rank::BucketCache>,
    buckets: AtomicU64,
}

impl Cache {
    /// A number for a bucket that has been opened.
    pub(super) fn enrol(&self) -> u64 {
        self.buckets.fetch_add(1, SeqCst)
    }

    /// Enters a range, if it is new and there is room for it.
    pub(super) fn expect(&self, source: Source, span: Range<u64>) {
        let (mut entries, len) = (self.entries.lock(), span.end - span.start);
        let mut before = entries.range((source, 0)..=(source, span.start));
        if before.next_back().is_some_and(|(_, entry)| entry.hinted.span.end >= span.end) {
            return;
        }
        // No range lies within another, so the last that starts before a byte reaches furthest.
        let within = (source, span.start)..(source, span.end);
        entries.extract_if(within, |_, entry| entry.hinted.span.end <= span.end).for_each(drop);
        let mut held_bytes: u64 = entries.values().map(Entry::len).sum();
        while held_bytes + len > CACHE_BYTES || entries.len() >= MOST_RANGES {
            let is_spent = |it: &Entry| it.is_read || it.used_at.elapsed() > ABANDONED;
            let spent = entries.iter().filter(|(_, entry)| is_spent(entry));
            let Some((&oldest, _)) = spent.min_by_key(|(_, entry)| entry.used_at) else { return };
            held_bytes -= entries.remove(&oldest).map_or(0, |entry| entry.len());
        }
        let (key, hinted) =
            ((source, span.start), Arc::new(Hinted { span, bytes: OnceLock::new() }));
        entries.insert(key, Entry { hinted, used_at: Instant::now(), is_read: false });
    }

    /// The range that holds the byte at `offset`. Up to `read_bytes` from there count as read, if
    /// they have arrived or `is_awaited`.
    pub(super) fn find(
        &self,
        source: Source,
        offset: u64,
        read_bytes: u64,
        is_awaited: bool,
    ) -> Option<Arc<Hinted>> {
        let mut entries = self.entries.lock();
        let (_, entry) = entries.range_mut((source, 0)..=(source, offset)).next_back()?;
        let left_bytes = entry.hinted.span.end.checked_sub(offset).filter(|left| *left > 0)?;
        entry.used_at = Instant::now();
        (is_awaited || entry.hinted.bytes.get().is_some()).then(|| {
            entry.is_read |= read_bytes >= left_bytes;
            entry.hinted.clone()
        })
    }

    pub(super) fn forget(&self, source: Source) {
        self.entries
            .lock()
            .extract_if((source, 0)..=(source, u64::MAX), |_, _| true)
            .for_each(drop);
    }

    /// Gives back the memory of the ranges that nobody uses.
    pub(super) fn expire(&self) {
        self.entries.lock().retain(|_, entry| entry.used_at.elapsed() < 3 * ABANDONED);
    }
}

#[test]
fn a_range_gives_way_to_a_new_hint_only_once_it_has_been_read() {
    let (cache, half) = (Cache::default(), CACHE_BYTES / 2);
    let [a, b, c] = [0, 1, 2].map(|bucket| (bucket, FileName::Label));
    let are_held = || [a, b, c].map(|source| cache.find(source, 0, 0, true).is_some());
    [a, b, c].into_iter().for_each(|source| cache.expect(source, 0..half));
    assert_eq!(are_held(), [true, true, false]);
    cache.find(a, 0, half - 1, true).unwrap();
    cache.find(b, 4096, half - 4096, true).unwrap();
    cache.expect(c, 0..half);
    assert_eq!(are_held(), [true, false, true]);
}
