//! The one way to make the kernel forget what it has cached.
//!
//! The kernel first writes back the pages that were changed through a mapping, and waits for those
//! that are in use. Both take requests, so a thread that serves requests must not wait for a file's
//! pages to go. The [notifier](super::notifier) is started when it is first needed.

use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::notifier::{self, Order, Progress, Socket};
use super::numbers::node_of;
use crate::fs::{Cache, Outdated};
use crate::lock::Mutex;
use crate::meta::schema::Ino;

const INVALIDATE_INODE: i32 = 2;
const INVALIDATE_NAME: i32 = 3;
/// The name is looked up again when it is next used, and what is mounted on it stays.
const EXPIRE_ONLY: u32 = 1;

#[derive(Default)]
pub struct KernelCache {
    device: OnceLock<OwnedFd>,
    link: Arc<Mutex<Option<Link>>>,
    /// The inodes that were replaced while the kernel had them.
    replaced: Mutex<HashSet<Ino>>,
}

/// A notifier that is running.
struct Link {
    socket: Arc<Socket>,
    last_id: u64,
    /// Dropping a sender ends the wait for that order.
    under_way: HashMap<u64, Sender<PathBuf>>,
}

/// An invalidation that is under way. It goes on if this is dropped.
pub struct Invalidation {
    /// Yields the notifier's thread in /proc, and disconnects at the end.
    progress: Receiver<PathBuf>,
}

impl KernelCache {
    /// `device` is the open /dev/fuse of the mount.
    pub fn connect(&self, device: OwnedFd) {
        self.device.get_or_init(|| device);
    }

    pub fn invalidate(&self, outdated: &Outdated) -> Invalidation {
        if let Outdated::Replaced(ino) = outdated {
            self.replaced.lock().insert(*ino);
        }
        let (sender, progress) = crossbeam_channel::bounded(1);
        if let Err(error) = self.order(notification(outdated), sender) {
            log::warn!("the kernel may serve outdated files until the next mount: {error}");
        }
        Invalidation { progress }
    }

    pub fn may_have_old_size(&self, ino: Ino) -> bool {
        self.replaced.lock().contains(&ino)
    }

    /// The kernel has shown that it knows the inode's size, or has let go of the inode.
    pub fn note_size_known(&self, ino: Ino) {
        self.replaced.lock().remove(&ino);
    }

    fn order(&self, notification: Vec<u8>, sender: Sender<PathBuf>) -> io::Result<()> {
        let mut link = self.link.lock();
        let link = match &mut *link {
            Some(link) => link,
            none => none.insert(self.start_notifier()?),
        };
        link.last_id += 1;
        link.socket.send(&Order { id: link.last_id, notification })?;
        link.under_way.insert(link.last_id, sender);
        Ok(())
    }

    fn start_notifier(&self) -> io::Result<Link> {
        let device = self.device.get().ok_or(io::ErrorKind::NotConnected)?;
        let (mut child, socket) = notifier::spawn(device.as_fd())?;
        let socket = Arc::new(socket);
        let (link, reports) = (self.link.clone(), socket.clone());
        std::thread::Builder::new().name("notifier".into()).spawn(move || {
            while let Some(progress) = reports.receive() {
                link.lock().as_mut().expect("only this thread ends the link").note(progress);
            }
            *link.lock() = None;
            child.wait().ok();
        })?;
        Ok(Link { socket, last_id: 0, under_way: HashMap::new() })
    }
}

impl Cache for KernelCache {
    fn forget(&self, outdated: &Outdated) {
        self.invalidate(outdated).wait();
    }
}

impl Link {
    fn note(&mut self, progress: Progress) {
        match progress {
            Progress::Started { id, thread } => _ = self.under_way[&id].send(thread),
            Progress::Done { id } => _ = self.under_way.remove(&id),
        }
    }
}

impl Invalidation {
    pub fn wait(self) {
        while self.progress.recv().is_ok() {}
    }

    /// Waits for the end, but only for `patience` if the kernel is itself waiting for a page. A
    /// thread that merely lacks a processor is waited for, so load does not change the outcome.
    /// Returns whether it has ended.
    pub fn wait_unless_blocked(&self, patience: Duration) -> bool {
        let Ok(thread) = self.progress.recv() else { return true };
        while self.progress.recv_timeout(patience).is_err_and(|error| error.is_timeout()) {
            let status = std::fs::read_to_string(thread.join("status"));
            if status.map_or(true, |status| status.contains("\nState:\tD")) {
                return false;
            }
        }
        true
    }
}

fn notification(outdated: &Outdated) -> Vec<u8> {
    match outdated {
        Outdated::Replaced(ino) => notification(&Outdated::whole(*ino)),
        Outdated::Name { directory, name } | Outdated::Removed { directory, name } => {
            let flags = if matches!(outdated, Outdated::Name { .. }) { EXPIRE_ONLY } else { 0 };
            let sizes = [name.len() as u32, flags].map(u32::to_ne_bytes).concat();
            let body = [&node_of(*directory).0.to_ne_bytes()[..], &sizes, name, &[0]].concat();
            notifier::message(INVALIDATE_NAME, 0, &body)
        }
        Outdated::Inode { ino, bytes } => {
            let [start, end] = [bytes.start, bytes.end].map(|at| at.min(i64::MAX as u64));
            // A negative offset leaves the pages alone.
            let [offset, len] = if start < end { [start, end - start] } else { [u64::MAX, 0] };
            let body = [node_of(*ino).0, offset, len].map(u64::to_ne_bytes).concat();
            notifier::message(INVALIDATE_INODE, 0, &body)
        }
    }
}
