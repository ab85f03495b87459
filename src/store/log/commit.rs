//! Making changes durable. A commit ends a generation of records, waits for the rows that those
//! refer to, and appends the records to the journal, with the data that no shard has taken.
//!
//! No drive is waited for while the source of the changes is locked.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::backlog::Backlog;
use super::writer::{CommitPoint, Writer};
use crate::clock::Timer;
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};
use crate::meta::{Changes, Index, Journal};

/// How long a commit that no program waits for gives a stream to complete shards that are uploaded.
const LINGER: Duration = Duration::from_secs(1);
/// An fsync that is done sooner has nothing to gain from batches.
const QUICK_SYNC: Duration = Duration::from_millis(20);
/// How often a caller that waits for one thing looks whether another has made way for it.
const POLL: Duration = Duration::from_millis(2);

/// A generation that has ended, and is on its way to the journal.
pub struct Commit {
    pub generation: u64,
    pub changes: Changes,
    /// What `Backlog::dirty_bytes` counted for it.
    pub dirty_bytes: u64,
    /// The file data that its records refer to.
    pub point: CommitPoint,
    /// The pool takes no more changes.
    pub is_last: bool,
}

/// Where commits get their changes. Each method takes the store's lock, and releases it again.
pub(in crate::store) trait CommitSource {
    fn backlog(&self) -> Backlog;
    fn writer<T>(&self, look: impl FnOnce(&Writer) -> T) -> T;
    fn writer_mut<T>(&self, change: impl FnOnce(&mut Writer) -> T) -> T;
    /// The generation that a commit must reach to cover all that has been done.
    fn pending_generation(&self) -> u64;
    /// Ends the open generation.
    fn begin_commit(&self) -> Result<Commit>;
    /// Adds to `commit` the records that say where its file data is.
    fn record_data(&self, commit: &mut Commit) -> Result<()>;
}

pub(in crate::store) struct Committer {
    journal: Arc<Journal>,
    index: Arc<Index>,
    timer: Arc<Timer>,
    committing: Mutex<(), rank::Commit>,
    /// The calls to `fsync` that are under way.
    fsyncs: AtomicU64,
    /// When one last began while no other was under way, and when one last ended.
    fsync_times: Mutex<Range<Duration>, rank::Timer>,
    durable_generation: AtomicU64,
    /// Why the last commit failed, until one succeeds.
    failure: Mutex<Option<String>>,
    is_failing: AtomicBool,
    /// The records of the commits that have failed since then, which go out with the next.
    unsent_bytes: AtomicU64,
}

impl Committer {
    pub fn new(journal: Arc<Journal>, index: Arc<Index>, timer: Arc<Timer>) -> Self {
        Committer {
            journal,
            index,
            timer,
            committing: Mutex::new(()),
            fsyncs: AtomicU64::new(0),
            fsync_times: Mutex::default(),
            durable_generation: AtomicU64::new(0),
            failure: Mutex::new(None),
            is_failing: AtomicBool::new(false),
            unsent_bytes: AtomicU64::new(0),
        }
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(SeqCst)
    }

    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Whether commits fail, and the changes that wait for one fill the room that is held for it.
    pub fn is_backed_up(&self, source: &impl CommitSource) -> bool {
        self.is_failing() && {
            let Backlog { dirty_bytes, limits, .. } = source.backlog();
            self.unsent_bytes.load(SeqCst) + dirty_bytes >= limits.dirty_bytes
        }
    }

    /// Makes every change so far durable. Callers that arrive together share one commit, and only
    /// the one that wrote it gets `true`.
    pub fn commit(&self, source: &impl CommitSource) -> Result<bool> {
        let wanted = source.pending_generation();
        let _alone = self.committing.lock();
        if self.durable_generation.load(SeqCst) >= wanted {
            return Ok(false);
        }
        let result = self.write(source);
        self.note_result(&result);
        result.map(|()| true)
    }

    /// Runs `commit` for a program that waits for it.
    pub fn fsync(&self, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.fsyncs.load(SeqCst) == 0 {
            self.fsync_times.lock().start = self.timer.now();
        }
        self.fsyncs.fetch_add(1, SeqCst);
        let committed = commit();
        self.fsync_times.lock().end = self.timer.now();
        self.fsyncs.fetch_sub(1, SeqCst);
        committed
    }

    /// Whether a program is waiting for an fsync, or has just had one and may ask for the next.
    fn is_fsync_near(&self) -> bool {
        let is_recent = || self.timer.now() < self.fsync_times.lock().end + QUICK_SYNC;
        self.fsyncs.load(SeqCst) > 0 || is_recent()
    }

    fn has_slow_fsync(&self) -> bool {
        self.fsyncs.load(SeqCst) > 0
            && self.timer.now() > self.fsync_times.lock().start + QUICK_SYNC
    }

    fn write(&self, source: &impl CommitSource) -> Result<()> {
        let mut commit = source.begin_commit()?;
        self.unsent_bytes.fetch_add(commit.dirty_bytes, SeqCst);
        while await_syncs(source, commit.point.syncs) {}
        if commit.point.has_rows_to_upload {
            self.await_uploads(source, &commit);
        }
        source.record_data(&mut commit)?;
        self.journal.commit(&self.index, commit.changes, commit.generation)?;
        self.durable_generation.store(commit.generation, SeqCst);
        Ok(())
    }

    fn note_result(&self, result: &Result<()>) {
        let cause = result.as_ref().err().map(Error::to_string);
        match (std::mem::replace(&mut *self.failure.lock(), cause.clone()), cause) {
            (None, Some(cause)) => log::error!("commits are failing: {cause}"),
            (Some(_), None) => log::info!("commits work again"),
            _ => {}
        }
        self.is_failing.store(result.is_err(), SeqCst);
        if result.is_ok() {
            self.unsent_bytes.store(0, SeqCst);
        }
    }

    /// Makes the uploaded rows durable that a commit needs, and should not put in the journal.
    fn await_uploads(&self, source: &impl CommitSource, commit: &Commit) {
        let end = self.timer.now() + LINGER;
        while self.fsyncs.load(SeqCst) == 0
            && self.timer.now() < end
            && source.writer(|writer| writer.is_completing(&commit.point))
        {
            self.timer.sleep(LINGER / 200);
        }
        // The next mount goes on filling a segment only if its shards hold every full row.
        let syncs = source.writer_mut(|it| it.sync_uploads(&commit.point, commit.is_last));
        while await_syncs(source, syncs) {}
    }

    /// Holds a stream back while its batch is full, and begins batches if an fsync is slow. Beside
    /// an fsync, the stream fills the next batch while the last is being synced. Between fsyncs it
    /// syncs each batch itself before it goes on, so that the next fsync finds only one.
    pub fn await_batch(&self, source: &impl CommitSource, backlog: &Backlog) {
        if self.has_slow_fsync() {
            source.writer_mut(Writer::begin_batches);
        } else if backlog.batch_bytes.is_none() {
            return;
        }
        loop {
            let Backlog { batch_bytes, row_bytes, unsynced_bytes, .. } = source.backlog();
            let is_beside_fsync = self.is_fsync_near() && !self.is_failing();
            let waiting_bytes = if is_beside_fsync { unsynced_bytes } else { row_bytes };
            if batch_bytes.is_none_or(|bytes| waiting_bytes < bytes) {
                return;
            } else if is_beside_fsync {
                self.timer.sleep(POLL);
            } else if !await_syncs(source, u64::MAX) {
                if unsynced_bytes == 0 {
                    // Too few shards have taken the rows, and they are left for the journal.
                    return;
                }
                source.writer_mut(Writer::sync_all);
            }
        }
    }

    /// Waits for rows to become durable until the backlog fits in the window. False if it still
    /// does not, because too few shards have taken them.
    pub fn await_rows(&self, source: &impl CommitSource, window_bytes: u64) -> bool {
        let is_full = || source.backlog().fills(window_bytes);
        while is_full() && await_syncs(source, u64::MAX) {}
        if is_full() {
            source.writer_mut(Writer::sync_all);
            while is_full() && await_syncs(source, u64::MAX) {}
        }
        !is_full()
    }
}

/// Waits a moment for the oldest sync of rows, and takes in those that have finished. False if none
/// was left of the first `count` that were started.
fn await_syncs(source: &impl CommitSource, count: u64) -> bool {
    let awaited = source.writer(|it| it.syncs.has_pending(count).then(|| it.syncs.awaited()));
    let Some(awaited) = awaited else { return false };
    if let Some(sync) = awaited {
        sync.is_done_within(POLL);
    }
    if source.writer(|it| it.syncs.has_finished()) {
        source.writer_mut(Writer::collect_finished_syncs);
    }
    true
}
