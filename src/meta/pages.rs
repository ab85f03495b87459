//! An ordered map of records, packed into pages that are sled's values.
//!
//! sled spends more on a key than a record is worth, in memory, on disk and in time. A page holds
//! neighbouring records under the key of its last, and is never empty. Each record in it is three
//! lengths (the start of the key that it shares with the record before, the rest of the key, the
//! value) and then those bytes. In an encrypted pool each page is sealed together with its key.

mod fingers;
mod tree;

use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::{Range, RangeBounds};
use std::sync::Arc;

use super::{Bytes, Changes};
use crate::crypto::{Key, Purpose};
use crate::error::{Error, Result};
use crate::lock::{RwLock, rank};
use fingers::{Fingers, Side};
pub(super) use tree::Tree;

/// A page is cut in two at twice this. Larger pages make scattered changes dearer.
const PAGE_BYTES: usize = 512;
/// Readers wait for at most this many changes.
const CHANGES_PER_STEP: usize = 512;

type Records = Vec<(Bytes, Bytes)>;

pub(super) struct Pages {
    /// Written while records move between pages. `None` once closed.
    db: RwLock<Option<Tree>, rank::Pages>,
    key: Option<Arc<Key>>,
    fingers: Fingers,
}

struct Cursor<'a> {
    page: &'a Bytes,
    key: Vec<u8>,
    value: Range<usize>,
}

impl<'a> Cursor<'a> {
    fn new(page: &'a Bytes) -> Self {
        Cursor { page, key: Vec::with_capacity(64), value: 0..0 }
    }

    /// Moves to the next record. False at the end.
    fn advance(&mut self) -> Result<bool> {
        let mut rest = &self.page[self.value.end..];
        if rest.is_empty() {
            return Ok(false);
        }
        let mut read = || {
            let [shared, key_len, value_len] = [(); 3].map(|()| read_length(&mut rest));
            self.key.truncate(shared?);
            self.key.extend_from_slice(rest.split_off(..key_len?)?);
            let start = self.page.len() - rest.len();
            Some(start..start + rest.get(..value_len?)?.len())
        };
        self.value = read().ok_or_else(|| Error::Index("a page is malformed".into()))?;
        Ok(true)
    }

    fn value(&self) -> Bytes {
        self.page.subslice(self.value.start, self.value.len())
    }
}

/// Seven bits to a byte, lowest first.
fn write_length(out: &mut Vec<u8>, mut length: usize) {
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
}

fn read_length(bytes: &mut &[u8]) -> Option<usize> {
    let mut length = 0;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(length);
        }
    }
    None
}

/// Packs records, given in order, into pages.
#[derive(Default)]
struct Packer {
    pages: Records,
    page: Vec<u8>,
    last_key: Vec<u8>,
}

impl Packer {
    /// `remaining_bytes` estimates what is still to come, so that no page is cut off nearly empty.
    fn push(&mut self, key: &[u8], value: &[u8], remaining_bytes: usize) {
        if self.page.len() >= PAGE_BYTES && remaining_bytes >= PAGE_BYTES {
            self.end_page();
        }
        let shared = key.iter().zip(&self.last_key).take_while(|(a, b)| a == b).count();
        for length in [shared, key.len() - shared, value.len()] {
            write_length(&mut self.page, length);
        }
        self.page.extend_from_slice(&key[shared..]);
        self.page.extend_from_slice(value);
        key.clone_into(&mut self.last_key);
    }

    fn end_page(&mut self) {
        if !self.page.is_empty() {
            self.pages.push((self.last_key[..].into(), self.page[..].into()));
            self.page.clear();
            self.last_key.clear();
        }
    }
}

/// `page` with `changes` made, as pages. `observe` is told each key with its old and new value.
fn repack(
    page: &Bytes,
    changes: &[(Bytes, Option<Bytes>)],
    observe: &mut impl FnMut(&[u8], Option<&[u8]>, Option<&[u8]>),
) -> Result<Records> {
    let added = |value: &Option<Bytes>| value.as_ref().map_or(0, |value| 4 + value.len());
    let mut added_bytes: usize = changes.iter().map(|(_, value)| added(value)).sum();
    let (mut packer, mut old) = (Packer::default(), Cursor::new(page));
    let (mut has_old, mut changes) = (old.advance()?, changes.iter().peekable());
    while has_old || changes.peek().is_some() {
        let order = match changes.peek() {
            Some((key, _)) if has_old => old.key[..].cmp(key),
            Some(_) => Ordering::Greater,
            None => Ordering::Less,
        };
        let remaining_bytes = added_bytes + page.len() - old.value.start;
        let old_value = &page[old.value.clone()];
        match changes.next_if(|_| order.is_ge()) {
            None => packer.push(&old.key, old_value, remaining_bytes),
            Some((key, new)) => {
                observe(key, order.is_eq().then_some(old_value), new.as_deref());
                new.iter().for_each(|value| packer.push(key, value, remaining_bytes));
                added_bytes -= added(new);
            }
        }
        if order.is_le() {
            has_old = old.advance()?;
        }
    }
    packer.end_page();
    Ok(packer.pages)
}

impl Pages {
    pub fn new(db: Tree, key: Option<Arc<Key>>) -> Self {
        Pages { db: RwLock::new(Some(db)), key, fingers: Fingers::default() }
    }

    /// Lets go of sled. Every later call fails.
    pub fn close(&self) {
        *self.db.write() = None;
    }

    fn with_db<T>(&self, work: impl FnOnce(&Tree) -> Result<T>) -> Result<T> {
        work(self.db.read().as_ref().ok_or(Error::Stopping)?)
    }

    /// The first page that reaches `from`, with its key.
    fn page_at(&self, db: &Tree, from: Bound<&Bytes>) -> Result<Option<(Bytes, Bytes)>> {
        let search = || self.open(db.first_from(from)?);
        match from {
            Included(key) => self.fingers.find((Side::AtOrAfter, key), search),
            _ => search(),
        }
    }

    fn open(&self, stored: Option<(Bytes, Bytes)>) -> Result<Option<(Bytes, Bytes)>> {
        let (Some(key), Some((last, sealed))) = (&self.key, &stored) else { return Ok(stored) };
        let page = key.open(Purpose::Index, last, sealed);
        let page = page.ok_or_else(|| Error::Index("a page is not authentic".into()))?;
        Ok(Some((last.clone(), page.into())))
    }

    fn seal(&self, (last, page): (Bytes, Bytes)) -> (Bytes, Bytes) {
        let sealed = self.key.as_ref().map(|key| key.seal(Purpose::Index, &last, &page).into());
        (last, sealed.unwrap_or(page))
    }

    pub fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        let found = self.with_db(|db| self.page_at(db, Included(key)))?;
        let (_, page) = found.unwrap_or_default();
        let mut cursor = Cursor::new(&page);
        while cursor.advance()? {
            if cursor.key[..] >= key[..] {
                return Ok((cursor.key[..] == key[..]).then(|| cursor.value()));
            }
        }
        Ok(None)
    }

    /// The records between two bounds, read as they are asked for. A record that no change touches
    /// meanwhile comes exactly once.
    pub fn scan(
        &self,
        mut keys: (Bound<Bytes>, Bound<Bytes>),
        backwards: bool,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes)>> {
        let (mut ready, mut has_more) = (Records::new().into_iter(), true);
        std::iter::from_fn(move || {
            if ready.len() == 0 && std::mem::take(&mut has_more) {
                let records;
                (records, has_more) = match self.with_db(|db| self.edge(db, &keys, backwards)) {
                    Ok(edge) => edge,
                    Err(error) => return Some(Err(error)),
                };
                match backwards {
                    true => keys.1 = Excluded(records.first()?.0.clone()),
                    false => keys.0 = Excluded(records.last()?.0.clone()),
                }
                ready = records.into_iter();
            }
            if backwards { ready.next_back() } else { ready.next() }.map(Ok)
        })
    }

    /// The first or the last page's worth of the records in `keys`, and whether there may be more.
    fn edge(
        &self,
        db: &Tree,
        keys: &(Bound<Bytes>, Bound<Bytes>),
        backwards: bool,
    ) -> Result<(Records, bool)> {
        let [start, end] = [&keys.0, &keys.1].map(|bound| bound.as_ref().map(|key| &key[..]));
        // The records of a page within `keys`, and whether it has some before and after them.
        let within = |found: Option<(Bytes, Bytes)>| -> Result<(Records, bool, bool)> {
            let (_, page) = found.unwrap_or_default();
            let (mut cursor, mut records, mut has_earlier) =
                (Cursor::new(&page), Records::new(), false);
            while cursor.advance()? {
                if !RangeBounds::<[u8]>::contains(&(Unbounded, end), &cursor.key[..]) {
                    return Ok((records, has_earlier, true));
                } else if RangeBounds::<[u8]>::contains(&(start, Unbounded), &cursor.key[..]) {
                    records.push((cursor.key[..].into(), cursor.value()));
                } else {
                    has_earlier = true;
                }
            }
            Ok((records, has_earlier, false))
        };
        if !backwards {
            let (records, _, has_later) = within(self.page_at(db, keys.0.as_ref())?)?;
            return Ok((records, !has_later));
        }
        let (Included(last) | Excluded(last)) = &keys.1 else {
            unreachable!("a backward scan has an end");
        };
        let (mut records, mut has_earlier, _) = within(self.page_at(db, Included(last))?)?;
        if records.is_empty() && !has_earlier {
            (records, has_earlier, _) = within(
                self.fingers.find((Side::Before, last), || self.open(db.last_before(last)?))?,
            )?;
        }
        Ok((records, !has_earlier))
    }

    /// Makes `changes`, telling `observe` each key with its old and new value. It stops when
    /// `has_room` denies it the bytes of the next pages, and returns the changes that are left. Only
    /// one call may run at a time.
    pub fn apply(
        &self,
        changes: Changes,
        mut observe: impl FnMut(&[u8], Option<&[u8]>, Option<&[u8]>),
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<Changes> {
        let mut changes = changes.into_iter().peekable();
        while let Some((first, _)) = changes.peek() {
            let old = self.with_db(|db| self.page_at(db, Included(first)))?;
            let belongs = |(key, _): &(Bytes, _)| old.as_ref().is_none_or(|(last, _)| key <= last);
            let step = std::iter::from_fn(|| changes.next_if(belongs)).take(CHANGES_PER_STEP);
            let (step, (old_key, page)) = (Vec::from_iter(step), old.unzip());
            let page = page.unwrap_or_default();
            let size = |(key, value): &(Bytes, Option<Bytes>)| {
                key.len() + value.as_ref().map_or(0, |value| value.len())
            };
            if !has_room(page.len() + step.iter().map(size).sum::<usize>()) {
                return Ok(step.into_iter().chain(changes).collect());
            }
            let new = repack(&page, &step, &mut observe)?;
            if matches!(&new[..], [(_, same)] if *same == page) {
                continue;
            }
            let new = Vec::from_iter(new.into_iter().map(|page| self.seal(page)));
            // The old page goes first. A crash between the steps then loses records, which the
            // index's digest shows, and never leaves a second copy, which it would not.
            let db = self.db.write();
            let db = db.as_ref().ok_or(Error::Stopping)?;
            self.fingers.clear();
            if let Some(key) = old_key.filter(|key| new.last().is_none_or(|(last, _)| last != key))
            {
                db.remove(&key)?;
            }
            for (key, page) in new.into_iter().rev() {
                db.insert(&key, page)?;
            }
        }
        Ok(Changes::new())
    }

    /// Hands what sled has buffered to the kernel.
    pub fn flush(&self) -> Result<()> {
        self.with_db(Tree::flush)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use fastrand::Rng;

    use super::*;

    fn empty() -> Pages {
        Pages::new(Tree::temporary(), None)
    }

    fn random_key(rng: &mut Rng) -> Bytes {
        let parts: [&[u8]; 6] = [&[0], &[1], &[2], &[0xfe], &[0xff], &[0xff; 7]];
        (0..rng.usize(1..6)).flat_map(|_| parts[rng.usize(..6)]).copied().collect()
    }

    fn random_changes(rng: &mut Rng, is_allowed: impl Fn(&Bytes) -> bool) -> Changes {
        let (count, deletions) = (rng.choice([1, 10, 2000]).unwrap(), rng.f32());
        let change = |_| {
            let value = vec![rng.u8(..); rng.choice([0, 3, 20, 20, 20, 200, 5000]).unwrap()];
            (random_key(rng), (rng.f32() > deletions).then(|| value.into()))
        };
        (0..count).map(change).filter(|(key, _)| is_allowed(key)).collect()
    }

    #[test]
    fn pages_behave_as_an_ordered_map() {
        let (pages, mut model, mut rng) = (empty(), BTreeMap::new(), Rng::with_seed(1));
        for _ in 0..100 {
            let (changes, mut observed) = (random_changes(&mut rng, |_| true), 0);
            let observe = |key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>| {
                let expected = match new {
                    Some(value) => model.insert(Bytes::from(key), Bytes::from(value)),
                    None => model.remove(key),
                };
                assert_eq!(old, expected.as_deref());
                observed += 1;
            };
            pages.apply(changes.clone(), observe, |_| true).unwrap();
            assert_eq!(observed, changes.len());
            for _ in 0..20 {
                let mut ends = [random_key(&mut rng), random_key(&mut rng)];
                ends.sort();
                assert_eq!(pages.get(&ends[0]).unwrap().as_ref(), model.get(&ends[0]));
                let (keys, backwards) = (ends.map(Included).into(), rng.bool());
                let mut expected = Vec::from_iter(model.range::<Bytes, _>(Clone::clone(&keys)));
                if backwards {
                    expected.reverse();
                }
                let found: Records = pages.scan(keys, backwards).map(Result::unwrap).collect();
                assert!(found.iter().map(|(key, value)| (key, value)).eq(expected));
            }
        }
    }

    #[test]
    fn readers_see_untouched_records_once_while_pages_change() {
        let (pages, mut rng, done) = (empty(), Rng::with_seed(2), AtomicBool::new(false));
        let stays = |key: &Bytes| key.ends_with(&[0]);
        let keys = (0..3000).map(|_| random_key(&mut rng)).filter(stays);
        let kept: Changes = keys.map(|key| (key.clone(), Some(key))).collect();
        pages.apply(kept.clone(), |_, _, _| {}, |_| true).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..60 {
                    pages
                        .apply(random_changes(&mut rng, |key| !stays(key)), |_, _, _| {}, |_| true)
                        .unwrap();
                }
                done.store(true, SeqCst);
            });
            while !done.load(SeqCst) {
                for backwards in [false, true] {
                    let all =
                        pages.scan((Unbounded, Included([0xff; 40].as_slice().into())), backwards);
                    let mut found = Vec::from_iter(all.map(|found| found.unwrap().0).filter(stays));
                    if backwards {
                        found.reverse();
                    }
                    assert!(found.iter().eq(kept.keys()));
                }
            }
        });
    }
}
