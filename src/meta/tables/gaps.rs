//! Ranges of keys that are known to hold no record.
//!
//! A deletion stays in memory until the index has it, and a scan has to step over it. Work that
//! deletes a run of records and looks next to it after each would take quadratic time. So a scan
//! notes the long runs of deletions that it has crossed, and later scans jump over them.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::lock::Mutex;
use crate::meta::Bytes;

/// Each range's start with its end. No two overlap.
#[derive(Default)]
pub struct Gaps(Mutex<BTreeMap<Bytes, Bytes>>);

/// The range that holds `key` and nothing else.
pub fn only(key: &Bytes) -> Range<Bytes> {
    key.clone()..[&key[..], &[0]].concat().into()
}

pub fn union(one: Range<Bytes>, other: Range<Bytes>) -> Range<Bytes> {
    one.start.min(other.start)..one.end.max(other.end)
}

impl Gaps {
    pub fn around(&self, key: &Bytes) -> Option<Range<Bytes>> {
        let gaps = self.0.lock();
        let (start, end) = gaps.range::<Bytes, _>(..=key).next_back()?;
        (key < end).then(|| start.clone()..end.clone())
    }

    pub fn add(&self, mut new: Range<Bytes>) {
        let mut gaps = self.0.lock();
        while let Some((start, end)) = gaps.range::<Bytes, _>(..=&new.end).next_back()
            && *end >= new.start
        {
            let old = start.clone()..end.clone();
            gaps.remove(&old.start);
            new = union(new, old);
        }
        gaps.insert(new.start, new.end);
    }

    /// A record now has this key.
    pub fn fill(&mut self, key: &Bytes) {
        if self.0.get_mut().is_empty() {
            return;
        }
        let Some(old) = self.around(key) else { return };
        let (gaps, filled) = (self.0.get_mut(), only(key));
        gaps.remove(&old.start);
        let rest = [(old.start, filled.start), (filled.end, old.end)];
        gaps.extend(rest.into_iter().filter(|(start, end)| start < end));
    }

    pub fn clear(&mut self) {
        self.0.get_mut().clear();
    }
}
