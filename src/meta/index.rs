//! The sled index: every durable record, and the journal position that it reflects.
//!
//! sled is not trusted to keep what it is given. The index carries a digest, a sum over all its
//! records, and every full scan must arrive at that sum before anything is built on it.

mod scan;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde::{Deserialize, Serialize};

use super::index_dir::{IndexDir, OwnSegments};
use super::pages::{Pages, Tree};
use super::schema::{Family, Link, Record, Tail};
use super::{Changes, Tables};
use crate::crypto::Key;
use crate::encoding::{crc32c, decode, encode, mix};
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};
use scan::Cursor;

/// Sorts before every record.
const POSITION_KEY: &[u8] = &[0];
const SCAN_CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Position {
    pub session: u64,
    pub next_commit: u64,
    digest: u64,
    /// The size of a checkpoint, not counting file data.
    bytes: u64,
}

/// Durable changes that sled has yet to be told.
#[derive(Default)]
struct Backlog {
    changes: Changes,
    bytes: u64,
    /// Session and next commit.
    reaches: Option<(u64, u64)>,
    generation: u64,
}

struct Applied {
    position: Position,
    scan: Option<Cursor>,
    consistent_scan: Option<Cursor>,
}

pub struct Index {
    dir: IndexDir,
    pages: Arc<Pages>,
    backlog: Mutex<Backlog>,
    /// In a pool that is only read, the last commit before a crash. sled is never given it.
    pub(super) unapplied: Changes,
    applied: Mutex<Applied, rank::Index>,
    generation: AtomicU64,
    applied_bytes: AtomicU64,
    suspect: AtomicBool,
    /// The last flush stopped short for lack of room in the pool directory.
    is_full: AtomicBool,
}

fn hash(key: &[u8], value: Option<&[u8]>) -> u64 {
    value.map_or(0, |value| mix(u64::from(crc32c(key)) << 32 | u64::from(crc32c(value))))
}

fn checkpoint_bytes(key: &[u8], value: Option<&[u8]>) -> u64 {
    let counted = value.filter(|_| key.first() != Some(&Tail::TAG));
    counted.map_or(0, |value| (8 + key.len() + value.len()) as u64)
}

impl Index {
    pub(super) fn new(dir: IndexDir, db: sled::Db, key: Option<Arc<Key>>) -> Result<Self> {
        let pages = Arc::new(Pages::new(Tree::open(&db, &dir)?, key));
        let position: Position =
            pages.get(&POSITION_KEY.into())?.and_then(|bytes| decode(&bytes)).unwrap_or_default();
        Ok(Index {
            dir,
            pages,
            backlog: Mutex::default(),
            unapplied: Changes::new(),
            applied: Mutex::new(Applied { position, scan: None, consistent_scan: None }),
            generation: AtomicU64::new(0),
            applied_bytes: AtomicU64::new(position.bytes),
            suspect: AtomicBool::new(false),
            is_full: AtomicBool::new(false),
        })
    }

    /// The segments of the mount with this session, if it is known to have ended.
    pub fn own_segments(&self, session: u64) -> Option<OwnSegments> {
        self.dir.own_segments(session)
    }

    pub fn set_own_segments(&self, session: u64, segments: &OwnSegments) {
        self.dir.set_own_segments(session, segments);
    }

    pub(super) fn dir(&self) -> &IndexDir {
        &self.dir
    }

    /// The records of one family, with its share of the `carried` changes not yet committed.
    pub fn tables(&self, family: Family, carried: &Changes) -> Tables {
        let mut tables = Tables::new(self.pages.clone(), family);
        let own = carried.iter().filter(|(key, _)| Family::of(key) == family);
        tables.extend(own.map(|(key, value)| (key.clone(), value.clone())));
        tables
    }

    /// Fails while the pool directory is known to have no room for the index to grow.
    pub fn check_room(&self) -> Result<()> {
        if self.is_full.load(SeqCst) { Err(self.dir.full()) } else { Ok(()) }
    }

    pub(super) fn position(&self) -> Position {
        self.applied.lock().position
    }

    /// The link of the latest commit that sled has been given.
    pub(super) fn link(&self) -> Result<Option<Link>> {
        self.pages.get(&Tables::key::<Link>(&()))?.map(|it| Tables::decode(&it)).transpose()
    }

    /// The latest generation of the tables that sled has in full.
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// About what a checkpoint would take, file data aside.
    pub fn bytes(&self) -> u64 {
        self.applied_bytes.load(SeqCst) + self.backlog.lock().bytes
    }

    /// Takes the changes of a commit that is durable.
    pub(super) fn accept(&self, changes: Changes, session: u64, next_commit: u64, generation: u64) {
        let mut backlog = self.backlog.lock();
        for (key, value) in changes {
            backlog.bytes += checkpoint_bytes(&key, value.as_deref());
            if let Some(old) = backlog.changes.insert(key.clone(), value) {
                backlog.bytes -= checkpoint_bytes(&key, old.as_deref());
            }
        }
        backlog.reaches = Some((session, next_commit));
        backlog.generation = backlog.generation.max(generation);
    }

    /// Gives sled the backlog. This is the one function that applies a change, live or in replay.
    ///
    /// sled does not survive a full disk, so it is given only what there is room for. The rest stays
    /// in the backlog, and the tables go on answering for all of it.
    pub fn flush(&self) -> Result<()> {
        let mut applied = self.applied.lock();
        self.check_trust()?;
        let backlog = std::mem::take(&mut *self.backlog.lock());
        let Some((session, next_commit)) = backlog.reaches else { return Ok(()) };
        self.applied_bytes.fetch_add(backlog.bytes, SeqCst);
        let Applied { position, scan, consistent_scan } = &mut *applied;
        let apply = || -> Result<Option<Changes>> {
            let observe = |key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>| {
                let delta = hash(key, new).wrapping_sub(hash(key, old));
                position.digest = position.digest.wrapping_add(delta);
                position.bytes += checkpoint_bytes(key, new);
                position.bytes = position.bytes.saturating_sub(checkpoint_bytes(key, old));
                scan.iter_mut()
                    .chain(&mut *consistent_scan)
                    .for_each(|it| it.note_change(key, old, new));
            };
            let left = self.pages.apply(backlog.changes, observe, self.dir.room_check())?;
            if left.is_empty() {
                (position.session, position.next_commit) = (session, next_commit);
                let record = (POSITION_KEY.into(), Some(encode(position).into()));
                self.pages.apply([record].into(), |_, _, _| {}, |_| true)?;
            }
            self.pages.flush()?;
            Ok(Some(left).filter(|left| !left.is_empty()))
        };
        let left = apply().inspect_err(|_| self.distrust())?;
        self.applied_bytes.store(applied.position.bytes, SeqCst);
        self.is_full.store(left.is_some(), SeqCst);
        let Some(left) = left else {
            self.generation.fetch_max(backlog.generation, SeqCst);
            return Ok(());
        };
        let mut newer = self.backlog.lock();
        newer.reaches = newer.reaches.or(backlog.reaches);
        newer.generation = newer.generation.max(backlog.generation);
        for (key, value) in left {
            if !newer.changes.contains_key(&key) {
                newer.bytes += checkpoint_bytes(&key, value.as_deref());
                newer.changes.insert(key, value);
            }
        }
        Err(self.dir.full())
    }

    /// Every record, a chunk at a time, while flushes go on. Each record is as of some commit since
    /// the scan began. It ends with an error if sled lost or changed any.
    pub(super) fn scan(&self) -> impl Iterator<Item = Result<Changes>> {
        self.applied.lock().scan = Some(Cursor::new(None));
        std::iter::from_fn(|| self.next_chunk().inspect_err(|_| self.distrust()).transpose())
    }

    fn next_chunk(&self) -> Result<Option<Changes>> {
        let Applied { position, scan, .. } = &mut *self.applied.lock();
        self.check_trust()?;
        let cursor = scan.as_mut().expect("one scan runs at a time");
        let chunk = cursor.read(&self.pages, SCAN_CHUNK_BYTES, position.digest)?;
        scan.take_if(|_| chunk.is_none());
        Ok(chunk)
    }

    /// Changes records as a faulty commit would.
    #[cfg(test)]
    pub fn forge(&self, changes: Changes) {
        self.flush().unwrap();
        let Position { session, next_commit, .. } = self.position();
        self.accept(changes, session, next_commit, 0);
        self.flush().unwrap();
    }

    /// Drops a record as a faulty sled would.
    #[cfg(test)]
    pub fn lose(&self, key: super::Bytes) {
        self.pages.apply([(key, None)].into(), |_, _, _| {}, |_| true).unwrap();
    }

    /// Makes the next mount rebuild the index.
    pub fn distrust(&self) {
        self.suspect.store(true, SeqCst);
        self.dir.distrust();
    }

    fn check_trust(&self) -> Result<()> {
        match self.suspect.load(SeqCst) {
            true => Err(Error::Index("it failed earlier".into())),
            false => Ok(()),
        }
    }

    /// Closes sled and vouches for its files. Every later lookup fails.
    pub fn seal(&self) -> Result<()> {
        let flushed = self.flush();
        self.pages.close();
        flushed.and_then(|()| self.dir.seal())
    }
}
