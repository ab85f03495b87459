//! Reading every record while flushes go on.

use std::ops::Bound::{Excluded, Unbounded};

use super::{Index, POSITION_KEY, hash};
use crate::error::{Error, Result};
use crate::meta::pages::Pages;
use crate::meta::schema::Family;
use crate::meta::{Bytes, Changes, Tables};

/// A consistent scan keeps flushes waiting while it visits this much. Tests have small pools.
const STEP_BYTES: usize = if cfg!(test) { 512 } else { 64 << 10 };

/// Is given a record's key and value, with 1 to count it or -1 to take it back.
pub type Counter = Box<dyn FnMut(&[u8], &[u8], i64) + Send>;

/// How far a scan has come.
pub(super) struct Cursor {
    last: Bytes,
    /// Of all the records up to `last`, as they are now.
    digest: u64,
    counter: Option<Counter>,
}

impl Cursor {
    pub fn new(counter: Option<Counter>) -> Self {
        Cursor { last: POSITION_KEY.into(), digest: 0, counter }
    }

    /// Follows a change, if it is to a record that the scan has passed.
    pub fn note_change(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        if *key <= *self.last {
            self.digest = self.digest.wrapping_add(hash(key, new)).wrapping_sub(hash(key, old));
            old.inspect(|old| self.count(key, old, -1));
            new.inspect(|new| self.count(key, new, 1));
        }
    }

    fn count(&mut self, key: &[u8], value: &[u8], sign: i64) {
        self.counter.iter_mut().for_each(|counter| counter(key, value, sign));
    }

    /// The next records, of about `most_bytes`. After the last, all must add up to `digest`.
    pub fn read(
        &mut self,
        pages: &Pages,
        most_bytes: usize,
        digest: u64,
    ) -> Result<Option<Changes>> {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        for entry in pages.scan((Excluded(self.last.clone()), Unbounded), false) {
            let (key, value) = entry?;
            self.digest = self.digest.wrapping_add(hash(&key, Some(&value)));
            bytes += key.len() + value.len();
            self.last = key.clone();
            chunk.push((key, Some(value)));
            if bytes >= most_bytes {
                break;
            }
        }
        match chunk.is_empty() {
            false => Ok(Some(chunk.into_iter().collect())),
            true if self.digest == digest => Ok(None),
            true => Err(Error::Index("its records do not add up to their digest".into())),
        }
    }
}

/// A scan whose counter ends with exactly the records of one commit.
pub struct ConsistentScan<'a> {
    index: &'a Index,
    read_bytes: u64,
}

impl Index {
    /// The counter is given each record that the scan reads, and each later change to one. Only
    /// one such scan may run at a time.
    pub fn consistent_scan(&self, counter: Counter) -> Result<ConsistentScan<'_>> {
        self.flush()?;
        let earlier = self.applied.lock().consistent_scan.replace(Cursor::new(Some(counter)));
        assert!(earlier.is_none(), "one consistent scan runs at a time");
        Ok(ConsistentScan { index: self, read_bytes: 0 })
    }

    /// The records of one family as a consistent scan sees them, for its visitor to look up.
    pub fn scanned_tables(&self, family: Family) -> Tables {
        self.tables(family, &self.unapplied)
    }
}

impl ConsistentScan<'_> {
    /// Shows `visit` a few more records, and returns false after the last. Meanwhile the index
    /// holds one whole commit, and does not change.
    pub fn advance(&mut self, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<bool> {
        let Index { pages, unapplied, applied, .. } = self.index;
        let applied = &mut *applied.lock();
        self.index.check_trust()?;
        // A flush that ran out of room has left part of a commit.
        self.index.check_room()?;
        let cursor = applied.consistent_scan.as_mut().expect("the scan has not ended");
        let chunk =
            cursor.read(pages, STEP_BYTES, applied.position.digest).inspect_err(|error| {
                if let Error::Index(_) = error {
                    self.index.distrust();
                }
            })?;
        let is_last = chunk.is_none();
        for (key, value) in chunk.as_ref().unwrap_or(unapplied) {
            if let Some(value) = value.as_ref().filter(|_| is_last || !unapplied.contains_key(key))
            {
                self.read_bytes += super::checkpoint_bytes(key, Some(value));
                cursor.count(key, value, 1);
                visit(key, value)?;
            }
        }
        if is_last {
            // A record that is added later would not be counted, so no change may be.
            cursor.counter = None;
        }
        Ok(!is_last)
    }

    /// Ends at about [`Index::bytes`].
    pub fn read_bytes(&self) -> u64 {
        self.read_bytes
    }
}

impl Drop for ConsistentScan<'_> {
    fn drop(&mut self) {
        self.index.applied.lock().consistent_scan = None;
    }
}
