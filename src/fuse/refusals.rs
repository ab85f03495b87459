//! Makes the kernel forget cached pages that differ from the file because a change was refused.
//!
//! The kernel copies a write into its cache before it asks. Linux 6.18 drops those bytes if the
//! write is refused, but Linux 7.3 goes on serving them. Both keep what was stored through a mapping.
//!
//! Forgetting a page waits for the requests that use it, so other threads ask for it. That wait
//! outlasts even `kill -9`, and the request is then never answered, so it has to be rare.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

pub const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// A reply waits at most this long for pages to be forgotten, in case they wait for the reply.
const PATIENCE: Duration = Duration::from_secs(2);
/// Pages that a write may have locked are forgotten once a file has had no refusal for this long.
const LULL: Duration = Duration::from_millis(10);

pub struct Refusals {
    notifier: Arc<OnceLock<Notifier>>,
    /// Each of these files has one thread.
    pending: Arc<Mutex<HashMap<INodeNo, Pending>>>,
}

#[derive(Default)]
struct Pending {
    /// Covers what has been refused since the thread last asked.
    range: Option<Range<u64>>,
    has_new_refusal: bool,
    is_being_written: bool,
}

impl Refusals {
    pub fn new(notifier: Arc<OnceLock<Notifier>>) -> Self {
        Refusals { notifier, pending: Arc::default() }
    }

    /// Runs `write`, during which the kernel may keep a page of the file locked.
    pub fn during_write<T>(&self, ino: INodeNo, write: impl FnOnce() -> T) -> T {
        let note = |is_being_written| {
            if let Some(file) = self.pending.lock().get_mut(&ino) {
                file.is_being_written = is_being_written;
            }
        };
        note(true);
        let result = write();
        note(false);
        result
    }

    /// Calls `reply` to refuse a `write` of `range`. The kernel may keep a last page that the write
    /// does not fill locked until the reply, so that page is forgotten afterwards.
    pub fn refuse_write(&self, ino: INodeNo, range: Range<u64>, reply: impl FnOnce()) {
        let page_bytes = rustix::param::page_size() as u64;
        let last_page = range.end.saturating_sub(1) / page_bytes * page_bytes;
        let fills_last_page = range.start <= last_page && range.end == last_page + page_bytes;
        let unlocked_end = if fills_last_page { range.end } else { range.start.max(last_page) };
        self.forget_now(ino, range.start..unlocked_end);
        self.forget_soon(ino, unlocked_end..range.end);
        reply();
    }

    pub fn forget_now(&self, ino: INodeNo, range: Range<u64>) {
        let Some(notifier) = self.notifier.get().filter(|_| !range.is_empty()).cloned() else {
            return;
        };
        let (done, ended) = mpsc::channel();
        let forget = move || {
            invalidate(&notifier, ino, range);
            done.send(()).ok();
        };
        if std::thread::Builder::new().spawn(forget).is_ok() {
            ended.recv_timeout(PATIENCE).ok();
        }
    }

    /// Forgetting also sends the pages that were changed through a mapping, and each of those may
    /// be refused too, so the refusals of one file share a thread.
    pub fn forget_soon(&self, ino: INodeNo, range: Range<u64>) {
        let Some(notifier) = self.notifier.get().filter(|_| !range.is_empty()).cloned() else {
            return;
        };
        let (pending, mut files) = (self.pending.clone(), self.pending.lock());
        let forget = move || forget_in_lulls(&notifier, ino, &pending);
        if files.contains_key(&ino) || std::thread::Builder::new().spawn(forget).is_ok() {
            let file = files.entry(ino).or_default();
            let earlier = file.range.take().unwrap_or(range.clone());
            file.range = Some(earlier.start.min(range.start)..earlier.end.max(range.end));
            file.has_new_refusal = true;
        }
    }
}

fn forget_in_lulls(notifier: &Notifier, ino: INodeNo, pending: &Mutex<HashMap<INodeNo, Pending>>) {
    loop {
        let mut files = pending.lock();
        let file = files.entry(ino).or_default();
        if std::mem::take(&mut file.has_new_refusal) || file.is_being_written {
            drop(files);
            std::thread::sleep(LULL);
        } else if let Some(range) = file.range.take() {
            drop(files);
            invalidate(notifier, ino, range);
        } else {
            files.remove(&ino);
            return;
        }
    }
}

fn invalidate(notifier: &Notifier, ino: INodeNo, range: Range<u64>) {
    let [start, end] = [range.start, range.end].map(|at| i64::try_from(at).unwrap_or(i64::MAX));
    if let Err(error) = notifier.inval_inode(ino, start, end - start) {
        log::debug!("the kernel keeps its pages of inode {}: {error}", ino.0);
    }
}
