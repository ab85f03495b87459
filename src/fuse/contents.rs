//! The requests on a file's contents that take more than one call on the filesystem.
//!
//! The kernel's pages can be ahead of the file. It copies a write into them before it asks, and
//! stores through a mapping reach it only at writeback. One rule covers whatever is refused: those
//! pages are dropped, and until they are gone, none of them may be written back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, ReplyEmpty, ReplyLseek, ReplyWrite};

use super::caller::Caller;
use super::changes::Changes;
use super::convert::{Answer, errno};
use super::invalidation::{Invalidation, KernelCache};
use super::numbers::node_of;
use super::privileges;
use crate::error::{Error, Result};
use crate::fs::{FileOffset, Fs, Outdated, Seek};
use crate::lock::Mutex;
use crate::meta::schema::{Ino, Marks};
use crate::workers::Workers;

/// The reply to a copy counts its bytes in 32 bits.
const MOST_COPIED_BYTES: u64 = 1 << 31;
/// How long a refusal waits for the one page that the refused write may itself have locked.
const LAST_PAGE_TIMEOUT: Duration = Duration::from_millis(2);
/// How long it waits for any other page, in case a later kernel locks more than one.
const PAGE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Contents {
    fs: Arc<Fs>,
    changes: Arc<Changes>,
    kernel: Arc<KernelCache>,
    /// The refused writes whose bytes may still be in the kernel's pages.
    refused: Mutex<Vec<Refusal>>,
    /// Threads that wait for the kernel. One may wait for another's reply, so none is queued. The
    /// kernel sends one such request at a time for each file.
    waiting: Workers,
}

#[derive(Clone, PartialEq)]
struct Refusal {
    ino: Ino,
    bytes: Range<u64>,
    errno: i32,
}

#[derive(Clone, Copy)]
pub struct Write {
    pub caller: Caller,
    pub ino: Ino,
    pub offset: u64,
    /// The kernel is writing back pages that were changed through a mapping.
    pub is_writeback: bool,
    /// The file is open with `O_APPEND`.
    pub appends: bool,
    pub is_synchronous: bool,
    pub drops_privileges: bool,
}

#[derive(Clone, Copy)]
pub struct CopyRequest {
    pub from: FileOffset,
    pub to: FileOffset,
    pub len: u64,
}

#[derive(Clone, Copy)]
pub struct Allocation {
    pub start: FileOffset,
    pub len: u64,
    /// As `fallocate` takes it.
    pub mode: i32,
}

impl Contents {
    pub fn new(fs: Arc<Fs>, changes: Arc<Changes>, kernel: Arc<KernelCache>) -> Contents {
        let waiting = Workers::new("invalidate", usize::MAX);
        Contents { fs, changes, kernel, refused: Mutex::default(), waiting }
    }

    pub fn write(self: &Arc<Self>, write: Write, bytes: &[u8], reply: ReplyWrite) {
        let mut written = 0;
        match self.store(write, bytes, &mut written) {
            Err(error) if error.is_worth_waiting_out() => {
                let (contents, bytes) = (self.clone(), bytes.to_vec());
                self.changes.park(bytes.len(), move |engine| {
                    let result = engine.with_room(|_| contents.store(write, &bytes, &mut written));
                    contents.answer_write(write, written..bytes.len(), result, reply);
                });
            }
            result => self.answer_write(write, written..bytes.len(), result, reply),
        }
    }

    /// `rest` is the part of the request's bytes that was not written.
    fn answer_write(
        self: &Arc<Self>,
        write: Write,
        rest: Range<usize>,
        result: Result<()>,
        reply: ReplyWrite,
    ) {
        let Err(error) = result else {
            if write.appends && self.kernel.may_have_old_size(write.ino) {
                // The kernel has put the bytes into its pages at the wrong offset.
                reply.written(rest.start as u32);
                return drop(self.kernel.invalidate(&Outdated::whole(write.ino)));
            }
            return reply.written(rest.start as u32);
        };
        let bytes = write.offset + rest.start as u64..write.offset + rest.end as u64;
        if write.is_writeback {
            // The kernel would take a short count for success, and keeps the pages until the reply.
            reply.error(errno(error));
            self.drop_pages(write.ino, bytes);
        } else {
            let refusal = Refusal { ino: write.ino, bytes, errno: errno(error).code() };
            self.refuse(refusal, rest.start as u32, reply);
        }
    }

    /// Counts in `written` the bytes that the caller may rely on.
    fn store(&self, write: Write, bytes: &[u8], written: &mut usize) -> Result<()> {
        let Write { caller, ino, offset, drops_privileges, .. } = write;
        if write.is_writeback {
            let end = offset + bytes.len() as u64;
            let overlaps =
                |it: &&Refusal| it.ino == ino && it.bytes.start < end && offset < it.bytes.end;
            if let Some(refusal) = self.refused.lock().iter().find(overlaps) {
                return Err(Error::Posix(refusal.errno));
            }
        }
        if drops_privileges {
            privileges::drop_before_write(&self.fs, caller, ino)?;
        }
        while *written < bytes.len() {
            let (offset, rest) = (offset + *written as u64, &bytes[*written..]);
            let offset = if write.appends && !write.is_writeback {
                self.end_of(ino, offset)?
            } else {
                offset
            };
            let more = self.fs.data().write(ino, offset, rest, drops_privileges)?;
            // The kernel follows other synchronous writes with an fsync, but not asynchronous I/O.
            if write.is_synchronous {
                self.fs.sync()?;
            }
            *written += more;
        }
        Ok(())
    }

    /// Where an append goes that the kernel has placed at `offset`. It goes by the size that it last
    /// saw, even if it has been told to forget that.
    fn end_of(&self, ino: Ino, offset: u64) -> Result<u64> {
        if !self.kernel.may_have_old_size(ino) {
            return Ok(offset);
        }
        let size = self.fs.attributes(ino)?.size;
        if size == offset {
            self.kernel.note_size_known(ino);
        }
        Ok(size)
    }

    /// Replies once no read can find the refused bytes.
    ///
    /// If the write ends in a page that it does not fill and that was not cached, the kernel keeps
    /// that page locked until the reply, and nothing in the request says so. Such a page is read
    /// anew in any case, so the reply need not wait for it.
    fn refuse(self: &Arc<Self>, refusal: Refusal, written: u32, reply: ReplyWrite) {
        let (Range { start, end }, page_bytes) =
            (refusal.bytes.clone(), rustix::param::page_size() as u64);
        let last_page = (end - 1) / page_bytes * page_bytes;
        let is_filled = start <= last_page && end - last_page == page_bytes;
        let unlocked_end = if is_filled { end } else { start.max(last_page) };
        self.refused.lock().push(refusal.clone());
        let guard = RefusalGuard { contents: self.clone(), refusal };
        self.on_waiting_thread(move |contents| {
            let Refusal { ino, errno, .. } = guard.refusal;
            let unlocked = contents.drop_pages(ino, start..unlocked_end);
            let mut are_gone = unlocked.wait_unless_blocked(PAGE_TIMEOUT);
            let last = contents.drop_pages(ino, unlocked_end..end);
            are_gone &= last.wait_unless_blocked(LAST_PAGE_TIMEOUT);
            // What the program stores after the reply should not be refused for this write's sake.
            let guard = (!are_gone).then_some(guard);
            match written {
                0 => reply.error(Errno::from_i32(errno)),
                _ => reply.written(written),
            }
            unlocked.wait();
            last.wait();
            drop(guard);
        });
    }

    pub fn copy(self: &Arc<Self>, caller: Caller, request: CopyRequest, reply: ReplyWrite) {
        let (contents, ino) = (self.clone(), request.to.ino);
        let answer = move |copied| match copied {
            // `cp` ends each file with a call that copies nothing.
            Ok(0) => reply.written(0),
            _ => reply.answer(contents.sync_if_asked(caller, ino, copied)),
        };
        self.changes.run(vec![Outdated::whole(ino)], move |fs| share(fs, caller, request), answer);
    }

    pub fn allocate(self: &Arc<Self>, caller: Caller, allocation: Allocation, reply: ReplyEmpty) {
        let Allocation { start: FileOffset { ino, offset }, len, mode } = allocation;
        let range = move || offset..offset.saturating_add(len);
        let extends = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        let (allocates, punches) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (true, false),
            libc::FALLOC_FL_PUNCH_HOLE => (false, true),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let change = move |fs: &Fs| {
            if punches && fs.attributes(ino)?.marks.has(Marks::CHATTR) {
                return Err(Error::Posix(libc::EPERM));
            }
            prepare_change(fs, caller, ino)?;
            if allocates {
                fs.data().allocate(ino, range(), extends)?;
            }
            if punches { fs.data().punch_hole(ino, range()) } else { Ok(()) }
        };
        let contents = self.clone();
        self.changes.run(vec![Outdated::whole(ino)], change, move |result| match result {
            // A hole is punched in steps, and the kernel drops its pages only if all succeed.
            Err(error) if punches => contents.on_waiting_thread(move |contents| {
                contents.drop_pages(ino, range()).wait();
                reply.error(errno(error));
            }),
            result => reply.answer(contents.sync_if_asked(caller, ino, result)),
        });
    }

    /// The kernel asks without writing back what was stored through a mapping, and does not say
    /// whether a file is mapped. So the pages of a hole are dropped, which writes them back, before
    /// the hole is reported or skipped.
    pub fn seek(self: &Arc<Self>, from: FileOffset, goal: Seek, reply: ReplyLseek) {
        match self.seek_stored(from, goal) {
            (found, None) => reply.answer(found),
            (_, Some(mut hole)) => self.on_waiting_thread(move |contents| {
                loop {
                    contents.drop_pages(from.ino, hole.clone()).wait();
                    match contents.seek_stored(from, goal) {
                        (_, Some(next)) if next.start >= hole.end => hole = next,
                        (found, _) => return reply.answer(found),
                    }
                }
            }),
        }
    }

    /// Seeks in what the pool has. It also returns the hole within a live file that this reports or
    /// skips.
    fn seek_stored(&self, from: FileOffset, goal: Seek) -> (Result<u64>, Option<Range<u64>>) {
        let FileOffset { ino, offset } = from;
        let found = self.fs.data().seek(ino, offset, goal);
        let size = || self.fs.attributes(ino).map_or(u64::MAX, |file| file.size);
        let hole = match (goal, &found) {
            _ if !ino.is_live() => 0..0,
            (Seek::Data, Ok(data)) => offset..*data,
            (Seek::Data, Err(Error::Posix(libc::ENXIO))) => offset..size(),
            (Seek::Hole, Ok(hole)) => {
                *hole..self.fs.data().seek(ino, *hole, Seek::Data).unwrap_or_else(|_| size())
            }
            (_, Err(_)) => 0..0,
        };
        (found, Some(hole).filter(|hole| !hole.is_empty()))
    }

    /// Runs `work` once the kernel has written back what was stored through mappings of a file.
    pub fn after_writeback(self: &Arc<Self>, ino: Ino, work: impl FnOnce() + Send + 'static) {
        self.on_waiting_thread(move |contents| {
            contents.drop_pages(ino, 0..u64::MAX).wait();
            work();
        });
    }

    /// Makes a change durable if the caller may have opened the file with `O_SYNC`.
    fn sync_if_asked<T>(&self, caller: Caller, ino: Ino, result: Result<T>) -> Result<T> {
        if result.is_ok() && caller.has_synchronous_descriptor(node_of(ino)) != Some(false) {
            self.changes.sync(&[Outdated::whole(ino)])?;
        }
        result
    }

    fn drop_pages(&self, ino: Ino, bytes: Range<u64>) -> Invalidation {
        self.kernel.invalidate(&Outdated::Inode { ino, bytes })
    }

    /// Runs work that waits for the kernel, which a thread that serves requests must not do.
    fn on_waiting_thread(self: &Arc<Self>, work: impl FnOnce(&Contents) + Send + 'static) {
        let contents = self.clone();
        if self.waiting.offer(move || work(&contents)).is_err() {
            // The reply that was dropped with the work has given EIO.
            log::warn!("a request failed, because no thread could be started");
        }
    }
}

/// Returns a short count if it fails after the first part.
fn share(fs: &Fs, caller: Caller, CopyRequest { from, to, len }: CopyRequest) -> Result<u32> {
    prepare_change(fs, caller, to.ino)?;
    let (len, mut done) = (len.min(MOST_COPIED_BYTES), 0);
    while done < len {
        match fs.data().copy(
            FileOffset::new(from.ino, from.offset + done),
            FileOffset::new(to.ino, to.offset + done),
            len - done,
        ) {
            Ok(more @ 1..) => done += more,
            Err(error) if done == 0 => return Err(error),
            _ => break,
        }
    }
    Ok(done as u32)
}

/// The kernel says when a write has to clear the set-id bits, but not when another call does.
fn prepare_change(fs: &Fs, caller: Caller, ino: Ino) -> Result<()> {
    if caller.is_root() { Ok(()) } else { privileges::drop_before_change(fs, caller, ino) }
}

/// Takes a refusal off the list when it is dropped.
struct RefusalGuard {
    contents: Arc<Contents>,
    refusal: Refusal,
}

impl Drop for RefusalGuard {
    fn drop(&mut self) {
        let mut list = self.contents.refused.lock();
        let position = list.iter().position(|it| *it == self.refusal);
        list.swap_remove(position.expect("each refusal is listed once"));
    }
}
