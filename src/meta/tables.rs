//! The current records of one family: recent changes in memory, laid over the index.
//!
//! Changes are grouped into generations, one for each commit. A change stays here until the index
//! has its generation, so a reader never sees the index change under a key.

use std::collections::BTreeMap;
use std::ops::Bound::Included;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::pages::Pages;
use super::schema::{Family, Key, Record};
use super::{Bytes, Changes};
use crate::encoding::{decode, encode};
use crate::error::{Error, Result};

/// What an entry costs in memory beyond its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 128;

struct Recent {
    value: Option<Bytes>,
    generation: u64,
}

pub struct Tables {
    pages: Arc<Pages>,
    family: Family,
    recent: BTreeMap<Bytes, Recent>,
    /// The keys changed in the open generation.
    dirty: Vec<Bytes>,
    generation: u64,
    edits: u64,
    dirty_bytes: usize,
    recent_bytes: usize,
}

fn malformed<R: Record>() -> Error {
    Error::Index(format!("a record with tag {:#04x} is malformed", R::TAG))
}

fn weight(key: &Bytes, value: &Option<Bytes>) -> usize {
    ENTRY_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, |value| value.len())
}

impl Tables {
    pub(super) fn new(pages: Arc<Pages>, family: Family) -> Self {
        Tables {
            pages,
            family,
            recent: BTreeMap::new(),
            dirty: Vec::new(),
            generation: 1,
            edits: 0,
            dirty_bytes: 0,
            recent_bytes: 0,
        }
    }

    /// A record's key as it is stored.
    pub fn key<R: Record>(key: &R::Key) -> Bytes {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(R::TAG);
        key.write(&mut bytes);
        Bytes::from(bytes.as_slice())
    }

    pub fn decode<R: Record>(value: &[u8]) -> Result<R> {
        decode(value).ok_or_else(malformed::<R>)
    }

    /// One entry of a set of changes.
    pub fn change<R: Record>(key: &R::Key, value: Option<&R>) -> (Bytes, Option<Bytes>) {
        (Self::key::<R>(key), value.map(|value| Bytes::from(encode(value).as_slice())))
    }

    pub fn get<R: Record>(&self, key: &R::Key) -> Result<Option<R>> {
        self.get_encoded(&Self::key::<R>(key))?.map(|value| Self::decode(&value)).transpose()
    }

    pub fn get_encoded(&self, key: &Bytes) -> Result<Option<Bytes>> {
        debug_assert!(Family::of(key) == self.family, "another part owns this record");
        match self.recent.get(key) {
            Some(recent) => Ok(recent.value.clone()),
            None => self.pages.get(key),
        }
    }

    /// A record that another one refers to.
    pub fn require<R: Record>(&self, key: &R::Key) -> Result<R> {
        self.get(key)?
            .ok_or_else(|| Error::Index(format!("a record with tag {:#04x} is missing", R::TAG)))
    }

    /// The first `limit` records in `keys`.
    pub fn range<R: Record>(
        &self,
        keys: RangeInclusive<R::Key>,
        limit: usize,
    ) -> Result<Vec<(R::Key, R)>> {
        self.scan(keys, false).take(limit).collect()
    }

    /// The first `limit` records of a kind.
    pub fn first<R: Record>(&self, limit: usize) -> Result<Vec<(R::Key, R)>> {
        let (least, greatest) = R::Key::limits();
        self.range(least..=greatest, limit)
    }

    /// The records in `keys`, read as they are asked for.
    pub fn scan<R: Record>(
        &self,
        keys: RangeInclusive<R::Key>,
        backwards: bool,
    ) -> impl Iterator<Item = Result<(R::Key, R)>> + use<'_, R> {
        let (from, to) = (Self::key::<R>(keys.start()), Self::key::<R>(keys.end()));
        let mut recent = self.recent.range::<Bytes, _>((Included(&from), Included(&to)));
        let mut recent =
            std::iter::from_fn(move || if backwards { recent.next_back() } else { recent.next() })
                .peekable();
        let mut indexed = self.pages.scan((Included(from), Included(to)), backwards).peekable();
        let merged = std::iter::from_fn(move || {
            let index_first = match (indexed.peek(), recent.peek()) {
                (Some(Ok((old, _))), Some((new, _))) if old == *new => {
                    indexed.next();
                    false
                }
                (Some(Ok((old, _))), Some((new, _))) => (old < *new) != backwards,
                (old, _) => old.is_some(),
            };
            if index_first {
                Some(indexed.next()?.map(Some))
            } else {
                let (key, recent) = recent.next()?;
                Some(Ok(recent.value.clone().map(|value| (key.clone(), value))))
            }
        });
        merged.filter_map(|entry| entry.transpose()).map(|entry| {
            let (key, value) = entry?;
            R::Key::read(&mut &key[1..]).zip(decode(&value)).ok_or_else(malformed::<R>)
        })
    }

    pub fn put<R: Record>(&mut self, key: &R::Key, value: &R) {
        self.extend([Self::change(key, Some(value))]);
    }

    pub fn delete<R: Record>(&mut self, key: &R::Key) {
        self.extend([Self::change::<R>(key, None)]);
    }

    pub(super) fn extend(&mut self, changes: impl IntoIterator<Item = (Bytes, Option<Bytes>)>) {
        for (key, value) in changes {
            debug_assert!(Family::of(&key) == self.family, "another part owns this record");
            self.edits += 1;
            let bytes = 8 + key.len() + value.as_ref().map_or(0, |value| value.len());
            if self.set(&key, value, self.generation) != Some(self.generation) {
                self.dirty_bytes += bytes;
                self.dirty.push(key);
            }
        }
    }

    /// Returns the generation of the change that this one replaces.
    fn set(&mut self, key: &Bytes, value: Option<Bytes>, generation: u64) -> Option<u64> {
        self.recent_bytes += weight(key, &value);
        let old = self.recent.insert(key.clone(), Recent { value, generation })?;
        self.recent_bytes -= weight(key, &old.value);
        Some(old.generation)
    }

    /// Ends the open generation, and returns it with its changes.
    pub fn cut(&mut self) -> (u64, Changes) {
        let dirty = std::mem::take(&mut self.dirty);
        let with_value = |key: Bytes| (key.clone(), self.recent[&key].value.clone());
        let changes = dirty.into_iter().map(with_value).collect();
        self.dirty_bytes = 0;
        self.generation += 1;
        (self.generation - 1, changes)
    }

    /// Adds to a generation that was cut and is not yet committed. Nothing may have changed these
    /// keys since the cut.
    pub fn amend(&mut self, generation: u64, changes: &Changes) {
        for (key, value) in changes {
            debug_assert!(Family::of(key) == self.family, "another part owns this record");
            let replaced = self.set(key, value.clone(), generation);
            assert!(replaced <= Some(generation), "an amendment overtook a newer change");
        }
    }

    /// Forgets the changes that the index has, which is all up to `generation`.
    pub fn evict(&mut self, generation: u64) {
        self.recent.retain(|_, recent| recent.generation > generation);
        self.recent_bytes =
            self.recent.iter().map(|(key, recent)| weight(key, &recent.value)).sum();
    }

    #[cfg(test)]
    pub fn family(&self) -> Family {
        self.family
    }

    /// The generation that the next change will be in.
    pub fn open_generation(&self) -> u64 {
        self.generation
    }

    /// Rises with every change.
    pub fn edits(&self) -> u64 {
        self.edits
    }

    /// About what the open generation would take in the journal.
    pub fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    /// The memory that the changes take.
    pub fn recent_bytes(&self) -> usize {
        self.recent_bytes
    }
}
