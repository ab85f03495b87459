//! One drive: its contents in memory, and a thread that sends each reply when it is due.
//!
//! No FUSE thread waits for a drive, so any number of requests can be in flight.

#![allow(clippy::disallowed_types, reason = "the ranked locks are private to the library")]

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Instant;

use fuser::{Errno, ReplyData, ReplyEmpty, ReplyWrite};
use parking_lot::{Mutex, RwLock};

use crate::timing::Timing;

enum Reply {
    Read(ReplyData, Range<usize>),
    Write(ReplyWrite, u32),
    Flush(ReplyEmpty),
}

impl Reply {
    fn send(self, contents: &RwLock<Vec<u8>>) {
        match self {
            Reply::Read(reply, range) => reply.data(&contents.read()[range]),
            Reply::Write(reply, bytes) => reply.written(bytes),
            Reply::Flush(reply) => reply.ok(),
        }
    }
}

pub struct Drive {
    pub timing: Mutex<Timing>,
    size_bytes: usize,
    /// Pages that were never written take no memory.
    contents: Arc<RwLock<Vec<u8>>>,
    waiting: mpsc::Sender<(Instant, Reply)>,
}

impl Drive {
    pub fn new(size_bytes: usize) -> Drive {
        let contents = Arc::new(RwLock::new(vec![0; size_bytes]));
        let (waiting, replies) = mpsc::channel::<(Instant, Reply)>();
        let shared = contents.clone();
        thread::spawn(move || {
            for (due, reply) in replies {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                reply.send(&shared);
            }
        });
        Drive { timing: Mutex::new(Timing::new()), size_bytes, contents, waiting }
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes as u64
    }

    pub fn read(&self, offset: u64, bytes: u32, reply: ReplyData) {
        let range = self.clip(offset, bytes as usize);
        self.answer(
            |timing| timing.read(offset, range.len() as u64),
            Reply::Read(reply, range.clone()),
        );
    }

    pub fn write(&self, offset: u64, data: &[u8], reply: ReplyWrite) {
        let range = self.clip(offset, data.len());
        if range.len() < data.len() {
            return reply.error(Errno::ENOSPC);
        }
        self.contents.write()[range].copy_from_slice(data);
        let reply = Reply::Write(reply, data.len() as u32);
        self.answer(|timing| timing.write(offset, data.len() as u64), reply);
    }

    pub fn flush(&self, reply: ReplyEmpty) {
        self.answer(Timing::flush, Reply::Flush(reply));
    }

    fn clip(&self, offset: u64, bytes: usize) -> Range<usize> {
        let start = offset.min(self.size_bytes()) as usize;
        start..(start + bytes).min(self.size_bytes)
    }

    /// A reply is queued under the lock, so that the queue is in the order of the due times.
    fn answer(&self, request: impl FnOnce(&mut Timing) -> Instant, reply: Reply) {
        let mut timing = self.timing.lock();
        let due = request(&mut timing);
        if due > Instant::now() {
            self.waiting.send((due, reply)).expect("the drive's thread outlives the drive");
        } else {
            drop(timing);
            reply.send(&self.contents);
        }
    }
}
