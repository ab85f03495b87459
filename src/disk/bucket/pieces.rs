//! Files that are made durable before they are complete. An object cannot grow, so each sync adds a
//! *piece*: an object whose name ends in the offset of its bytes.
//!
//! ```text
//! log/ID.log.OFFSET                 a commit, or a run of a checkpoint's frames
//! pieces/SEGMENT-ID.KIND.OFFSET     rows of a shard, until the whole shard replaces them
//! ```
//!
//! An empty piece of a log is a *seal*. It takes the name that the log's writer would use next, so
//! that writer can add nothing. A seal outlives its log, since the writer may wake at any time.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::connection::Connection;
use crate::disk::{FileName, Folder};
use crate::lock::{Mutex, rank};

const SHARD_FOLDER: &str = "pieces/";
const LOG_FOLDER: &str = "log/";
/// A journal has a piece for each commit, so one read may need hundreds.
const READS_AT_ONCE: usize = 16;

/// The length of each piece of a file, by its offset.
type Spans = BTreeMap<u64, u64>;

pub struct PiecewiseFiles {
    connection: Arc<Connection>,
    /// What has been listed or written.
    known: Mutex<BTreeMap<FileName, Spans>>,
    /// Whether the pieces that earlier mounts left of shards are among the known ones.
    has_listed_shards: Mutex<bool, rank::PartListing>,
}

/// What the keys of a file's pieces start with.
fn stem(name: FileName) -> String {
    let path = name.path();
    let file = path.rsplit('/').next().unwrap_or_default();
    format!("{}{file}.", if matches!(name, FileName::Log(_)) { LOG_FOLDER } else { SHARD_FOLDER })
}

fn key(name: FileName, offset: u64) -> String {
    format!("{}{offset:016x}", stem(name))
}

/// The inverse of `key`. `None` for an object that ebbfs did not name.
pub fn parse(text: &str) -> Option<(FileName, u64)> {
    let (file, offset) = text.split_once('/')?.1.rsplit_once('.')?;
    let (name, offset) = (FileName::from_file(file)?, u64::from_str_radix(offset, 16).ok()?);
    (key(name, offset) == text).then_some((name, offset))
}

fn end(spans: &Spans) -> u64 {
    spans.iter().rfind(|(_, len)| **len > 0).map_or(0, |(offset, len)| offset + len)
}

impl PiecewiseFiles {
    pub fn new(connection: Arc<Connection>) -> Self {
        PiecewiseFiles { connection, known: Mutex::default(), has_listed_shards: Mutex::default() }
    }

    /// The pieces whose keys begin with `start`, seals included.
    fn list(&self, start: &str) -> io::Result<BTreeMap<FileName, Spans>> {
        let mut files = BTreeMap::<FileName, Spans>::new();
        for (key, len) in self.connection.ask(|objects| objects.list(start, false, usize::MAX))? {
            if let Some((name, offset)) = parse(&key) {
                files.entry(name).or_default().insert(offset, len);
            }
        }
        Ok(files)
    }

    /// Lists a file's pieces anew, and returns where they end.
    pub fn len(&self, name: FileName) -> io::Result<u64> {
        let mut spans = self.list(&stem(name))?.remove(&name).unwrap_or_default();
        spans.retain(|_, len| *len > 0);
        let len = end(&spans);
        if len == 0 {
            return Err(ErrorKind::NotFound.into());
        }
        self.known.lock().entry(name).or_default().extend(spans);
        Ok(len)
    }

    /// Where the pieces of a file end that are known without asking.
    pub fn known_len(&self, name: FileName) -> u64 {
        self.known.lock().get(&name).map_or(0, end)
    }

    pub fn logs(&self) -> io::Result<Vec<FileName>> {
        let files = self.list(LOG_FOLDER)?.into_iter();
        Ok(files.filter(|(_, spans)| end(spans) > 0).map(|(name, _)| name).collect())
    }

    /// The shards that have pieces.
    pub fn shards(&self) -> io::Result<BTreeSet<FileName>> {
        let mut has_listed = self.has_listed_shards.lock();
        if !*has_listed {
            for (name, spans) in self.list(SHARD_FOLDER)? {
                self.known.lock().entry(name).or_default().extend(spans);
            }
            *has_listed = true;
        }
        Ok(self.known.lock().keys().copied().filter(|it| it.folder() != Folder::Log).collect())
    }

    /// Fails with `AlreadyExists` if a log has been sealed.
    pub fn add(&self, name: FileName, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.connection.put_once(&key(name, offset), bytes)?;
        self.known.lock().entry(name).or_default().insert(offset, bytes.len() as u64);
        Ok(())
    }

    /// Reads from the known pieces. In a log, one that is lost before the last reads as zeros, like
    /// a hole in a file, so the checksums fail there and the frames that follow are still found.
    pub fn read(&self, name: FileName, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (wanted_end, known) = (offset + buffer.len() as u64, self.known.lock());
        let spans = known.get(&name).filter(|spans| end(spans) >= wanted_end);
        let spans = spans.ok_or(ErrorKind::UnexpectedEof)?;
        buffer.fill(0);
        let (mut reads, mut rest, mut at) = (Vec::new(), buffer, offset);
        for (&start, &len) in spans.range(..wanted_end) {
            let (from, to) = (start.max(at), wanted_end.min(start + len));
            if from < to {
                let (part, later) = rest[(from - at) as usize..].split_at_mut((to - from) as usize);
                reads.push((key(name, start), from - start, part));
                (rest, at) = (later, to);
            }
        }
        drop(known);
        let found_bytes: usize = reads.iter().map(|(_, _, part)| part.len()).sum();
        if name.folder() != Folder::Log && (found_bytes as u64) < wanted_end - offset {
            return Err(io::Error::new(ErrorKind::InvalidData, "a piece of a shard is missing"));
        }
        let (helpers, reads) = (reads.len().min(READS_AT_ONCE), <Mutex<_>>::new(reads));
        let next = || reads.lock().pop();
        let work = || {
            std::iter::from_fn(next)
                .try_for_each(|(key, at, part)| self.connection.read(&key, at, part))
        };
        std::thread::scope(|scope| {
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
            let threads = Vec::from_iter((1..helpers).filter_map(spawn));
            let own = work();
            threads
                .into_iter()
                .map(|it| it.join().expect("a panic ends the process"))
                .fold(own, Result::and)
        })
    }

    /// Deletes the known pieces of a file.
    pub fn delete(&self, name: FileName) -> io::Result<()> {
        let spans = self.known.lock().remove(&name).unwrap_or_default();
        let keys = Vec::from_iter(spans.keys().map(|offset| key(name, *offset)));
        self.connection.ask(|objects| objects.delete(&keys))
    }

    /// Ends a log after its last piece, however fast its writer adds more.
    pub fn seal(&self, name: FileName) -> io::Result<()> {
        loop {
            match self.connection.put_once(&key(name, self.len(name)?), &[]) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                sealed => return sealed,
            }
        }
    }

    /// Deletes all that is left of logs, which is their seals.
    pub fn delete_seals(&self) -> io::Result<()> {
        let files = self.list(LOG_FOLDER)?;
        let keys = files.iter().flat_map(|(name, spans)| spans.keys().map(|at| key(*name, *at)));
        self.connection.ask(|objects| objects.delete(&Vec::from_iter(keys)))
    }
}
