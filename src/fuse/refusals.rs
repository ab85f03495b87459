//! Makes the kernel forget the pages of a snapshot that were changed through a mapping.
//!
//! Forgetting waits for the write that is being refused, so another thread asks for it. It also
//! sends the file's other changed pages, each of which is refused too, so a file has only one thread.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

#[derive(Default)]
pub struct Refusals {
    /// The files that have a thread, and whether each has had a refusal since its thread last asked.
    pending: Arc<Mutex<HashMap<INodeNo, bool>>>,
}

impl Refusals {
    pub fn forget_pages(&self, notifier: &OnceLock<Notifier>, ino: INodeNo) {
        let (Some(notifier), pending) = (notifier.get().cloned(), self.pending.clone()) else {
            return;
        };
        if pending.lock().insert(ino, true).is_some() {
            return;
        }
        let forget = move || {
            let mut files = pending.lock();
            while files.insert(ino, false) == Some(true) {
                drop(files);
                notifier.inval_inode(ino, 0, 0).ok();
                files = pending.lock();
            }
            files.remove(&ino);
        };
        if std::thread::Builder::new().spawn(forget).is_err() {
            self.pending.lock().remove(&ino);
        }
    }
}
