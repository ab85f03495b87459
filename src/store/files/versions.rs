//! The old values of the records of inodes, names and attributes, for the snapshots that see them.
//!
//! A record's first change after a snapshot keeps its value under that snapshot's id. A snapshot
//! reads the first value that is kept under its own id or a later one, and otherwise the record as
//! it is now. So taking a snapshot copies nothing, and a read costs the same however many there are.

use std::ops::{Range, RangeInclusive};

use super::snapshots::Snapshots;
use crate::error::Result;
use crate::meta::schema::{Ino, Kept, Key, Record, SnapshotId};
use crate::meta::{Bytes, Tables};

pub struct Versions {
    pub(super) tables: Tables,
}

/// No name holds a zero byte, so the versions of one record are neighbours, in the records' order.
fn kept_key(key: &[u8], id: SnapshotId) -> Vec<u8> {
    [key, &[0], &id.0.to_be_bytes()].concat()
}

fn split(kept_key: &[u8]) -> (&[u8], SnapshotId) {
    let (key, id) = kept_key.split_at(kept_key.len().saturating_sub(9));
    (key, id.get(1..).and_then(|mut id| SnapshotId::read(&mut id)).unwrap_or_default())
}

/// Every key that has versions starts with a tag and an inode.
fn ino_of(key: &[u8]) -> Ino {
    key.get(1..).and_then(|mut rest| Ino::read(&mut rest)).unwrap_or_default()
}

impl Versions {
    fn of(
        &self,
        key: &[u8],
        ids: Range<SnapshotId>,
        backwards: bool,
    ) -> impl Iterator<Item = Result<(SnapshotId, Kept)>> {
        let keys = kept_key(key, ids.start)..=kept_key(key, SnapshotId(ids.end.0 - 1));
        self.tables
            .scan::<Kept>(keys, backwards)
            .map(|found| found.map(|(key, kept)| (split(&key).1, kept)))
    }

    /// The value that snapshot `id` sees, unless that is the present one.
    pub fn get<R: Record>(&self, id: SnapshotId, key: &R::Key) -> Result<Option<Option<R>>> {
        let key = Tables::key::<R>(key);
        let first = self.of(&key, id..SnapshotId::LIVE, false).next().transpose()?;
        first.map(|(_, kept)| kept.decode()).transpose()
    }

    /// The values that are kept under ids before `id`, latest first.
    pub fn before<R: Record>(
        &self,
        id: SnapshotId,
        key: &R::Key,
    ) -> Result<Vec<(SnapshotId, Option<R>)>> {
        let key = Tables::key::<R>(key);
        let decode = |found: Result<(_, Kept)>| found.and_then(|(id, it)| Ok((id, it.decode()?)));
        self.of(&key, SnapshotId(0)..id, true).map(decode).collect()
    }

    /// The first of the records in `keys` that have a value kept under one of `ids`. Only these can
    /// differ between the snapshots at the two ends of `ids`. Unless it has looked at all of `keys`,
    /// it also returns the first key that it has not.
    #[expect(clippy::type_complexity, reason = "a list and a cursor")]
    pub fn changed<R: Record>(
        &self,
        keys: RangeInclusive<R::Key>,
        ids: Range<SnapshotId>,
    ) -> Result<(Vec<R::Key>, Option<R::Key>)> {
        const VERSIONS_READ: usize = 1024;
        let [first, last] = [keys.start(), keys.end()].map(Tables::key::<R>);
        let kept_keys = kept_key(&first, SnapshotId(0))..=kept_key(&last, SnapshotId::LIVE);
        let (mut changed, mut previous, mut is_listed) = (Vec::new(), Vec::new(), false);
        for (count, found) in self.tables.scan::<Kept>(kept_keys, false).enumerate() {
            let (own_key, _) = found?;
            let (key, id) = split(&own_key);
            if key != previous {
                if count >= VERSIONS_READ {
                    return Ok((changed, R::Key::read(&mut &key[1..])));
                }
                (is_listed, previous) = (false, key.to_vec());
            }
            if ids.contains(&id) && !std::mem::replace(&mut is_listed, true) {
                changed.extend(R::Key::read(&mut &key[1..]));
            }
        }
        Ok((changed, None))
    }

    /// The records in `keys` as snapshot `id` sees them, in order.
    pub fn scan<'a, R: Record<Key: Ord + 'a> + 'a>(
        &'a self,
        present: &'a Tables,
        id: SnapshotId,
        keys: RangeInclusive<R::Key>,
    ) -> impl Iterator<Item = Result<(R::Key, R)>> {
        let [first, last] = [keys.start(), keys.end()].map(Tables::key::<R>);
        let kept_keys = kept_key(&first, id)..=kept_key(&last, SnapshotId::LIVE);
        let mut last_taken = Vec::new();
        let take = move |found: Result<(Vec<u8>, Kept)>| {
            let (key, kept) = found?;
            let (key, version) = split(&key);
            if version < id || key == last_taken {
                return Ok(None);
            }
            last_taken = key.to_vec();
            Ok(R::Key::read(&mut &key[1..]).zip(Some(kept.decode::<R>()?)))
        };
        let mut kept =
            self.tables.scan(kept_keys, false).map(take).filter_map(Result::transpose).peekable();
        let mut present = present.scan::<R>(keys, false).peekable();
        let merged = std::iter::from_fn(move || {
            let is_kept_next = match (kept.peek(), present.peek()) {
                (Some(Ok((old, _))), Some(Ok((new, _)))) if old == new => present.next().is_some(),
                (Some(Ok((old, _))), Some(Ok((new, _)))) => old < new,
                (old, new) => old.is_some() && !matches!(new, Some(Err(_))),
            };
            match is_kept_next {
                true => Some(kept.next()?.map(|(key, value)| value.map(|value| (key, value)))),
                false => Some(present.next()?.map(Some)),
            }
        });
        merged.filter_map(Result::transpose)
    }

    /// Keeps `value` for the latest snapshot before `id`, unless that has a value already.
    /// `SnapshotId::LIVE` stands for the present record, which is about to change.
    pub fn keep(
        &mut self,
        snapshots: &Snapshots,
        key: &Bytes,
        id: SnapshotId,
        value: impl FnOnce() -> Result<Kept>,
    ) -> Result<()> {
        let Some(viewer) = snapshots.viewers(ino_of(key), id).next() else { return Ok(()) };
        let own_key = kept_key(key, viewer);
        if self.tables.get::<Kept>(&own_key)?.is_none()
            && (snapshots.is_swept()
                || self.of(key, viewer..id, false).next().transpose()?.is_none())
        {
            self.tables.put(&own_key, &value()?);
        }
        Ok(())
    }

    /// A record is absent now, so its last version need not say that it was. Names that come and go
    /// between two snapshots then leave nothing behind.
    pub fn note_absent(&mut self, key: &[u8]) -> Result<()> {
        let last = self.of(key, SnapshotId(0)..SnapshotId::LIVE, true).next().transpose()?;
        if let Some((id, Kept(None))) = last {
            self.tables.delete::<Kept>(&kept_key(key, id));
        }
        Ok(())
    }

    /// Goes through a few versions from `first` on, up to the first that is a deleted snapshot's, and
    /// hands that one down or drops it. Returns the key to go on from.
    pub fn sweep(
        &mut self,
        present: &Tables,
        snapshots: &Snapshots,
        first: Vec<u8>,
    ) -> Result<Option<Vec<u8>>> {
        const VERSIONS_SKIPPED: usize = 16;
        let mut last = None;
        for found in self.tables.scan::<Kept>(first..=Vec::limits().1, false).take(VERSIONS_SKIPPED)
        {
            let (own_key, _) = last.insert(found?);
            if snapshots.get(split(own_key).1).is_none() {
                break;
            }
        }
        let Some((own_key, kept)) = last else { return Ok(None) };
        let (key, id) = split(&own_key);
        if snapshots.get(id).is_none() {
            let key = Bytes::from(key);
            self.tables.delete::<Kept>(&own_key);
            self.keep(snapshots, &key, id, || Ok(kept))?;
            if present.get_encoded(&key)?.is_none() {
                self.note_absent(&key)?;
            }
        }
        Ok(Some([&own_key, &[0][..]].concat()))
    }
}

impl Kept {
    fn decode<R: Record>(&self) -> Result<Option<R>> {
        self.0.as_deref().map(|bytes| Tables::decode(bytes)).transpose()
    }
}
