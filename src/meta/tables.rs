//! The current records of one family: recent changes in memory, laid over the index.
//!
//! Changes are grouped into generations, one for each commit. A change stays here until the index
//! has its generation, so a reader never sees the index change under a key.

mod gaps;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included};
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::pages::Pages;
use super::schema::{Family, Key, Record};
use super::{Bytes, Changes};
use crate::encoding::{decode, encode};
use crate::error::{Error, Result};
use gaps::Gaps;

/// What an entry costs in memory beyond its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 128;
/// A scan steps over this many deletions in a row before it looks for a way around the rest.
const DELETIONS_STEPPED_OVER: usize = 8;

#[cfg(test)]
thread_local! {
    static LOOKUPS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

fn count_lookup() {
    #[cfg(test)]
    LOOKUPS.set(LOOKUPS.get() + 1);
}

struct Recent {
    value: Option<Bytes>,
    generation: u64,
}

pub struct Tables {
    pages: Arc<Pages>,
    family: Family,
    recent: BTreeMap<Bytes, Recent>,
    gaps: Gaps,
    /// The keys changed in the open generation.
    dirty: Vec<Bytes>,
    generation: u64,
    edits: u64,
    edited_bytes: u64,
    dirty_bytes: usize,
    recent_bytes: usize,
}

fn malformed<R: Record>() -> Error {
    Error::Index(format!("a record with tag {:#04x} is malformed", R::TAG))
}

fn weight(key: &Bytes, value: &Option<Bytes>) -> usize {
    ENTRY_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, |value| value.len())
}

fn journal_bytes(key: &Bytes, value: &Option<Bytes>) -> usize {
    8 + key.len() + value.as_ref().map_or(0, |value| value.len())
}

impl Tables {
    pub(super) fn new(pages: Arc<Pages>, family: Family) -> Self {
        Tables {
            pages,
            family,
            recent: BTreeMap::new(),
            gaps: Gaps::default(),
            dirty: Vec::new(),
            generation: 1,
            edits: 0,
            edited_bytes: 0,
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
        count_lookup();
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
        let mut entries =
            Some(self.entries((Included(from.clone()), Included(to.clone())), backwards));
        let present = std::iter::from_fn(move || {
            let (mut crossed, mut deletions) = (None::<Range<Bytes>>, 0);
            let found = loop {
                let key = match entries.as_mut().and_then(Iterator::next) {
                    Some(Ok((key, None))) => key,
                    Some(Ok((key, Some(value)))) => break Some(Ok((key, value))),
                    Some(Err(error)) => break Some(Err(error)),
                    None => break None,
                };
                deletions += 1;
                if deletions <= DELETIONS_STEPPED_OVER {
                    continue;
                }
                let known = self.gaps.around(&key);
                if let Some(Range { start, end }) = known.clone() {
                    let rest = match backwards {
                        true => (from < start).then(|| (Included(from.clone()), Excluded(start))),
                        false => (end <= to).then(|| (Included(end), Included(to.clone()))),
                    };
                    entries = rest.map(|keys| self.entries(keys, backwards));
                }
                let gap = known.unwrap_or_else(|| gaps::only(&key));
                crossed = Some(crossed.into_iter().fold(gap, gaps::union));
            };
            crossed.into_iter().for_each(|gap| self.gaps.add(gap));
            found
        });
        present.map(|entry| {
            let (key, value) = entry?;
            R::Key::read(&mut &key[1..]).zip(decode(&value)).ok_or_else(malformed::<R>)
        })
    }

    /// The encoded records in `keys`, with the deletions that the index lacks.
    fn entries(
        &self,
        keys: (Bound<Bytes>, Bound<Bytes>),
        backwards: bool,
    ) -> impl Iterator<Item = Result<(Bytes, Option<Bytes>)>> + use<'_> {
        let mut recent = self.recent.range::<Bytes, _>((keys.0.as_ref(), keys.1.as_ref()));
        let mut recent =
            std::iter::from_fn(move || if backwards { recent.next_back() } else { recent.next() })
                .peekable();
        let mut indexed = self.pages.scan(keys, backwards).peekable();
        std::iter::from_fn(move || {
            count_lookup();
            let index_first = match (indexed.peek(), recent.peek()) {
                (Some(Ok((old, _))), Some((new, _))) if old == *new => {
                    indexed.next();
                    false
                }
                (Some(Ok((old, _))), Some((new, _))) => (old < *new) != backwards,
                (old, _) => old.is_some(),
            };
            if index_first {
                Some(indexed.next()?.map(|(key, value)| (key, Some(value))))
            } else {
                let (key, recent) = recent.next()?;
                Some(Ok((key.clone(), recent.value.clone())))
            }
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
            let bytes = journal_bytes(&key, &value);
            self.edits += 1;
            self.edited_bytes += bytes as u64;
            match self.set(&key, value, self.generation) {
                Some(old) if old.generation == self.generation => {
                    self.dirty_bytes += bytes.saturating_sub(journal_bytes(&key, &old.value));
                }
                _ => {
                    self.dirty_bytes += bytes;
                    self.dirty.push(key);
                }
            }
        }
    }

    /// Returns the change that this one replaces.
    fn set(&mut self, key: &Bytes, value: Option<Bytes>, generation: u64) -> Option<Recent> {
        if value.is_some() {
            self.gaps.fill(key);
        }
        self.recent_bytes += weight(key, &value);
        let old = self.recent.insert(key.clone(), Recent { value, generation })?;
        self.recent_bytes -= weight(key, &old.value);
        Some(old)
    }

    /// Ends the open generation, and returns it with its changes.
    pub fn end_generation(&mut self) -> (u64, Changes) {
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
            let replaced = self.set(key, value.clone(), generation).map(|old| old.generation);
            assert!(replaced <= Some(generation), "an amendment overtook a newer change");
        }
    }

    /// Forgets the changes that the index has, which is all up to `generation`.
    pub fn evict(&mut self, generation: u64) {
        self.gaps.clear();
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

    /// Rises with every change, by what that change alone would take in the journal.
    pub fn edited_bytes(&self) -> u64 {
        self.edited_bytes
    }

    /// How many records, deletions and ends of ranges this thread has looked at, in any tables.
    #[cfg(test)]
    pub fn lookups() -> u64 {
        LOOKUPS.get()
    }

    /// The most that the open generation takes in the journal. Only a cut lowers it.
    pub fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    /// The memory that the changes take.
    pub fn recent_bytes(&self) -> usize {
        self.recent_bytes
    }
}
