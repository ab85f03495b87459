//! Threads that wait for drives, so that the few threads which take the kernel's requests do not.

use std::sync::Arc;

use fuser::ReplyData;

use super::convert::{Answer, errno};
use crate::fs::{FileOffset, Fs};
use crate::lock::Mutex;
use crate::workers::Workers;

/// With this many threads, or reads of this much, the caller waits itself. That holds back further
/// requests, and so bounds the memory.
const MOST_THREADS: usize = 256;
const MOST_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Load {
    /// Never more than the threads, so no job waits for another.
    jobs: usize,
    bytes: usize,
}

pub struct Waiters {
    load: Arc<Mutex<Load>>,
    workers: Workers,
}

impl Default for Waiters {
    fn default() -> Self {
        Waiters { load: Arc::default(), workers: Workers::new("read", MOST_THREADS) }
    }
}

impl Waiters {
    /// Answers a read at once if no drive has to be waited for.
    pub fn read(&self, fs: &Arc<Fs>, from: FileOffset, len: u32, reply: ReplyData) {
        match fs.data().start_read(from.ino, from.offset, len as usize) {
            Ok(reading) if reading.is_done() => reply.answer(fs.data().finish_read(reading)),
            Ok(reading) => {
                let fs = fs.clone();
                self.run(reading.buffer_bytes(), move || {
                    reply.answer(fs.data().finish_read(reading))
                });
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Runs `work`, which holds `bytes` of memory, on another thread if the bounds allow.
    pub fn run(&self, bytes: usize, work: impl FnOnce() + Send + 'static) {
        let mut load = self.load.lock();
        if load.jobs == MOST_THREADS || load.bytes + bytes > MOST_BYTES {
            drop(load);
            return work();
        }
        (load.jobs, load.bytes) = (load.jobs + 1, load.bytes + bytes);
        drop(load);
        let load = self.load.clone();
        self.workers.run(move || {
            work();
            let mut load = load.lock();
            (load.jobs, load.bytes) = (load.jobs - 1, load.bytes - bytes);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn many_reads_wait_at_once_and_one_past_the_bound_waits_in_its_caller() {
        let (waiters, barrier) = (Waiters::default(), Arc::new(Barrier::new(65)));
        for _ in 0..64 {
            let barrier = barrier.clone();
            waiters.run(MOST_BYTES / 64, move || _ = barrier.wait());
        }
        let (sender, ran_on) = crossbeam_channel::bounded(1);
        waiters.run(1, move || sender.send(std::thread::current().id()).unwrap());
        assert_eq!(ran_on.try_recv(), Ok(std::thread::current().id()));
        barrier.wait();
    }
}
