//! Files of a bucket that are open for writing. Their bytes wait in memory until a sync.

use std::io::{self, IoSlice};
use std::sync::Arc;

use super::connection::Connection;
use super::pieces::PiecewiseFiles;
use crate::disk::{Buffer, DiskFile, FileName};
use crate::lock::{Mutex, rank};

fn misuse(what: &str) -> io::Error {
    io::Error::other(format!("a file in a bucket {what}"))
}

/// The label or the owner, which a sync replaces as a whole.
pub struct Replacement {
    pub connection: Arc<Connection>,
    pub name: FileName,
    /// The tag that the owner object had when it was opened, if it was there.
    pub replaced: Option<String>,
    pub bytes: Mutex<Vec<u8>, rank::Upload>,
}

impl DiskFile for Replacement {
    fn reserve(&self, _: u64) -> io::Result<bool> {
        Ok(true)
    }

    fn write(&self, offset: u64, parts: &[IoSlice]) -> io::Result<()> {
        let (mut bytes, mut at) = (self.bytes.lock(), offset as usize);
        for part in parts {
            let len = bytes.len().max(at + part.len());
            bytes.resize(len, 0);
            bytes[at..][..part.len()].copy_from_slice(part);
            at += part.len();
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        match self.name {
            FileName::Label => self.connection.replace_label(&self.bytes.lock()),
            _ => self.connection.replace_owner(&self.bytes.lock(), self.replaced.as_deref()),
        }
    }
}

/// A journal or a checkpoint. Each sync is one request, which fails if the log has been sealed.
pub struct LogUpload {
    pieces: Arc<PiecewiseFiles>,
    name: FileName,
    /// How much the pieces hold, and the bytes that follow.
    unsent: Mutex<(u64, Vec<u8>), rank::Upload>,
}

impl LogUpload {
    pub fn new(pieces: Arc<PiecewiseFiles>, name: FileName) -> Self {
        LogUpload { pieces, name, unsent: Mutex::default() }
    }
}

impl DiskFile for LogUpload {
    fn reserve(&self, _: u64) -> io::Result<bool> {
        Ok(true)
    }

    fn write(&self, offset: u64, parts: &[IoSlice]) -> io::Result<()> {
        let (sent_bytes, bytes) = &mut *self.unsent.lock();
        if offset != *sent_bytes + bytes.len() as u64 {
            return Err(misuse("that is a log is only appended to"));
        }
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (sent_bytes, bytes) = &mut *self.unsent.lock();
        if !bytes.is_empty() {
            self.pieces.add(self.name, *sent_bytes, bytes)?;
            *sent_bytes += std::mem::take(bytes).len() as u64;
        }
        Ok(())
    }
}

/// A shard, whose size `reserve` gives and whose bytes are each written once. It becomes one object
/// at the sync that finds it complete. An earlier sync adds a piece.
pub struct ShardUpload {
    connection: Arc<Connection>,
    pieces: Arc<PiecewiseFiles>,
    name: FileName,
    /// What the pieces held when it was opened, which is not in memory.
    inherited_bytes: usize,
    draft: Mutex<Draft, rank::Draft>,
    /// How much is durable, or `None` once the shard has been deleted. Held through each sync, so
    /// that writes need not wait for one.
    sent_bytes: Mutex<Option<usize>, rank::Upload>,
}

struct Draft {
    size_bytes: usize,
    /// `None` before the first write, and after the last sync.
    buffer: Option<Buffer>,
    written_bytes: usize,
    end: usize,
}

impl ShardUpload {
    pub fn new(
        connection: Arc<Connection>,
        pieces: Arc<PiecewiseFiles>,
        name: FileName,
        inherited_bytes: u64,
    ) -> Self {
        let len = inherited_bytes as usize;
        let draft = Draft { size_bytes: 0, buffer: None, written_bytes: len, end: len }.into();
        ShardUpload {
            connection,
            pieces,
            name,
            inherited_bytes: len,
            draft,
            sent_bytes: Some(len).into(),
        }
    }

    /// Waits for a sync that is under way, and fails all later ones.
    pub fn cancel(&self) {
        *self.sent_bytes.lock() = None;
    }

    fn send_whole(&self, mut shard: Buffer) -> io::Result<()> {
        if self.inherited_bytes > 0 {
            self.pieces.read(self.name, 0, &mut shard[..self.inherited_bytes])?;
        }
        self.connection.ask(|objects| objects.put(&self.name.path(), &shard))?;
        drop(shard);
        self.pieces.delete(self.name)
    }
}

impl DiskFile for ShardUpload {
    fn reserve(&self, bytes: u64) -> io::Result<bool> {
        self.connection.quota.admit_shard(bytes as usize)?;
        self.draft.lock().size_bytes = bytes as usize;
        Ok(true)
    }

    fn write(&self, offset: u64, parts: &[IoSlice]) -> io::Result<()> {
        let (draft, mut at) = (&mut *self.draft.lock(), offset as usize);
        let len: usize = parts.iter().map(|part| part.len()).sum();
        if at.max(draft.written_bytes) + len > draft.size_bytes {
            return Err(misuse("cannot outgrow the size that was reserved"));
        }
        let buffer = draft.buffer.get_or_insert_with(|| Buffer::dirty(draft.size_bytes));
        for part in parts {
            buffer[at..][..part.len()].copy_from_slice(part);
            at += part.len();
        }
        (draft.written_bytes, draft.end) = (draft.written_bytes + len, draft.end.max(at));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (mut sent_bytes, mut draft) = (self.sent_bytes.lock(), self.draft.lock());
        // A sync that fails leaves it at `None`, so no later one succeeds.
        let sent = sent_bytes.take().ok_or_else(|| misuse("was lost before its sync"))?;
        let Draft { size_bytes, written_bytes, end, .. } = *draft;
        if written_bytes != end {
            return Err(misuse("cannot be synced while it has a gap"));
        }
        if let Some(shard) = draft.buffer.take_if(|_| end == size_bytes) {
            drop(draft);
            self.send_whole(shard)?;
        } else if let Some(rows) = draft.buffer.as_ref().filter(|_| sent < end) {
            let rows = rows[sent..end].to_vec();
            drop(draft);
            self.pieces.add(self.name, sent as u64, &rows)?;
        }
        *sent_bytes = Some(end);
        Ok(())
    }
}
