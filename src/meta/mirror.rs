//! One metadata file, with the same batches at the same offsets on several disks.

use std::io;
use std::sync::Arc;

use super::Changes;
use super::batch::{self, ALIGNMENT_BYTES, HEADER_BYTES, Header, Place, Seal};
use crate::crypto::Key;
use crate::disk::label::LogFile;
use crate::disk::{Array, Buffer, Completion, DiskId, Drive, FileName, FileWriter, Lane, Priority};

/// The least that a reader fetches at a time.
const WINDOW_BYTES: u64 = 1 << 20;

/// The disks that hold a pool's metadata files, and the key if those are encrypted.
#[derive(Clone)]
pub(super) struct MetadataFiles {
    pub array: Arc<Array>,
    pub key: Option<Arc<Key>>,
}

impl MetadataFiles {
    fn seal(&self, first_commit: u64) -> Option<Seal> {
        self.key.clone().map(|key| Seal { key, first_commit })
    }
}

pub(super) struct MirrorWriter {
    pub file: LogFile,
    seal: Option<Seal>,
    outputs: Vec<FileWriter>,
    next_number: u64,
    end: u64,
    /// Zeros are written this far past the batches. A sync that changes no file size and
    /// allocates nothing is several times faster.
    lead_bytes: u64,
    pub len: u64,
}

impl MirrorWriter {
    pub fn journal(
        files: &MetadataFiles,
        drives: Vec<Arc<Drive>>,
        first_commit: u64,
        lead_bytes: u64,
    ) -> Self {
        // Zeros ahead of the end are of use only where commits can overwrite them.
        let lead_bytes = if drives.iter().all(|drive| drive.can.appends) { lead_bytes } else { 0 };
        Self::new(files, drives, Lane::Urgent, first_commit, lead_bytes)
    }

    pub fn checkpoint(files: &MetadataFiles, drives: Vec<Arc<Drive>>, first_commit: u64) -> Self {
        MirrorWriter { next_number: 0, ..Self::new(files, drives, Lane::Write, first_commit, 0) }
    }

    fn new(
        files: &MetadataFiles,
        drives: Vec<Arc<Drive>>,
        lane: Lane,
        first_commit: u64,
        lead_bytes: u64,
    ) -> Self {
        let disks = drives.iter().map(|drive| drive.id).collect();
        let file = LogFile { id: fastrand::u64(..), first_commit, disks };
        let name = FileName::Log(file.id);
        let output = |drive| FileWriter::new(drive, lane, name, 0..0, Priority::Metadata);
        let outputs = drives.into_iter().map(output).collect();
        let seal = files.seal(first_commit);
        MirrorWriter { file, seal, outputs, next_number: first_commit, end: 0, lead_bytes, len: 0 }
    }

    pub fn is_writable(&self) -> bool {
        self.outputs.iter().all(|output| output.drive().is_writable())
    }

    /// Queues a batch. `sync` tells whether it was written.
    pub fn append(&mut self, changes: &Changes, is_last: bool) {
        let place = Place { file: self.file.id, number: self.next_number };
        let mut bytes = batch::encode(place, is_last, changes, self.seal.as_ref());
        let offset = self.end;
        self.next_number += 1;
        self.end += bytes.len() as u64;
        if self.end >= self.len {
            // The lead grows with the file, so a journal that is hardly used stays small.
            self.len = self.end + self.lead_bytes.min(self.end * 4);
            bytes.resize((self.len - offset) as usize, 0);
        }
        let bytes = Arc::new(Buffer::from(bytes));
        for output in &self.outputs {
            output.write(offset, &bytes, 0..bytes.len());
        }
    }

    /// Notes after the last batch that every copy has it. Should that batch rot, the receipt keeps
    /// it from passing for one that a crash tore. Nothing waits for the receipt or relies on it.
    pub fn leave_receipt(&self) {
        let place = Place { file: self.file.id, number: self.next_number - 1 };
        let bytes = Arc::new(Buffer::from(batch::receipt(place)));
        for output in self.outputs.iter().filter(|_| self.end < self.len) {
            output.write(self.end, &bytes, 0..bytes.len());
        }
    }

    /// Fails with the drives whose copy is not whole and durable.
    pub fn sync(&self) -> Result<(), Vec<Arc<Drive>>> {
        let syncs: Vec<_> = self.outputs.iter().map(FileWriter::sync).collect();
        let mut failed = Vec::new();
        for (sync, output) in syncs.into_iter().zip(&self.outputs) {
            if let Err(error) = sync.wait() {
                log::warn!("cannot write metadata to {:?}: {error}", output.drive().path);
                failed.push(output.drive().clone());
            }
        }
        if failed.is_empty() { Ok(()) } else { Err(failed) }
    }

    pub fn discard(self) {
        let deletions: Vec<_> = self.outputs.into_iter().map(FileWriter::discard).collect();
        Completion::wait_for_all(deletions);
    }
}

/// One copy of the file, and the part of it that was fetched last.
struct Replica {
    drive: Arc<Drive>,
    name: FileName,
    len: u64,
    window_start: u64,
    window: Vec<u8>,
    /// The last read failed, so this copy may hold more than it showed.
    is_silent: bool,
}

impl Replica {
    fn bytes(&mut self, offset: u64, len: usize) -> Option<&[u8]> {
        let end = offset.checked_add(len as u64).filter(|end| *end <= self.len)?;
        if offset < self.window_start || end > self.window_start + self.window.len() as u64 {
            let wide = WINDOW_BYTES.min(self.len - offset).max(len as u64) as usize;
            // A bad sector further on must not take this batch with it.
            let window = self.fetch(offset, wide).or_else(|_| self.fetch(offset, len));
            self.is_silent = window.is_err();
            self.window = window.ok()?;
            self.window_start = offset;
        }
        Some(&self.window[(offset - self.window_start) as usize..][..len])
    }

    fn fetch(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let name = self.name;
        let read = self.drive.with_logs(Lane::Scan, move |disk| {
            let mut bytes = vec![0; len];
            disk.read(name, offset, &mut bytes).map(|()| bytes)
        });
        read.wait()
    }

    /// Whether anything from `offset` on proves that the commit at `place` was acknowledged.
    fn proves_acknowledged(&mut self, offset: u64, place: Place) -> bool {
        let was_silent = self.is_silent;
        let is_proved = (offset..self.len).step_by(ALIGNMENT_BYTES).any(|at| {
            self.bytes(at, HEADER_BYTES).is_some_and(|it| batch::proves_acknowledged(it, place))
        });
        self.is_silent = was_silent;
        is_proved
    }

    fn batch(
        &mut self,
        offset: u64,
        place: Place,
        seal: Option<&Seal>,
    ) -> Option<(Header, Changes)> {
        self.is_silent = false;
        let header = Header::decode(self.bytes(offset, HEADER_BYTES)?, place)?;
        let payload = self.bytes(offset + HEADER_BYTES as u64, header.payload_bytes)?;
        Some((header, header.decode_payload(payload, seal)?))
    }
}

/// Reads each batch from whichever copy has it whole.
pub(super) struct MirrorReader {
    replicas: Vec<Replica>,
    seal: Option<Seal>,
    pub place: Place,
    offset: u64,
    /// Where the last batch that was read begins.
    last_offset: u64,
    /// The last batch read ended a checkpoint.
    pub finished: bool,
}

impl MirrorReader {
    pub fn new(files: &MetadataFiles, file: &LogFile, disks: &[DiskId], first_number: u64) -> Self {
        let name = FileName::Log(file.id);
        let measure = |drive: Arc<Drive>| -> (Completion<u64>, _) {
            let len = drive.with_logs(Lane::Scan, move |disk| disk.len(name));
            (len, drive)
        };
        let lens: Vec<_> =
            disks.iter().filter_map(|&id| files.array.readable(id)).map(measure).collect();
        let replicas = lens.into_iter().filter_map(|(len, drive)| {
            Some(Replica {
                drive,
                name,
                len: len.wait().ok()?,
                window_start: 0,
                window: Vec::new(),
                is_silent: false,
            })
        });
        let place = Place { file: file.id, number: first_number };
        let seal = files.seal(file.first_commit);
        MirrorReader {
            replicas: replicas.collect(),
            seal,
            place,
            offset: 0,
            last_offset: 0,
            finished: false,
        }
    }

    /// Once there is no next batch: whether a copy showed that, rather than all failing to answer.
    pub fn has_seen_end(&self) -> bool {
        self.replicas.iter().any(|replica| !replica.is_silent)
    }

    /// Once there is no next batch: whether there was one, which every copy has since lost.
    pub fn was_acknowledged(&mut self) -> bool {
        self.replicas.iter_mut().any(|copy| copy.proves_acknowledged(self.offset, self.place))
    }

    /// Once there is no next batch: syncs the last one and returns true, if it may have been
    /// acknowledged. Truncates away all that cannot have been, which frees its room.
    pub fn keep_or_truncate_last(&mut self) -> bool {
        let (offset, end) = (self.last_offset, self.offset);
        let place = Place { number: self.place.number - 1, ..self.place };
        let seal = self.seal.as_ref();
        let may_have_it =
            |copy: &mut Replica| copy.batch(offset, place, seal).is_some() || copy.is_silent;
        // A journal has its first batch on every disk before a label names it.
        let is_kept = offset == 0
            || self.replicas.iter_mut().all(may_have_it)
            || self.replicas.iter_mut().any(|copy| copy.proves_acknowledged(end, place));
        let kept_bytes = if is_kept { end + ALIGNMENT_BYTES as u64 } else { offset };
        let truncate = |copy: &Replica| {
            let (name, len) = (copy.name, kept_bytes.min(copy.len));
            copy.drive.with_logs(Lane::Urgent, move |logs| logs.truncate(name, len))
        };
        // A copy that fails is no worse than it was.
        Completion::wait_for_all(self.replicas.iter().map(truncate).collect());
        is_kept
    }

    /// The size of each copy that exists.
    pub fn lens(&self) -> impl Iterator<Item = u64> {
        self.replicas.iter().map(|replica| replica.len)
    }
}

impl Iterator for MirrorReader {
    type Item = Changes;

    fn next(&mut self) -> Option<Changes> {
        let (header, changes) = self
            .replicas
            .iter_mut()
            .find_map(|replica| replica.batch(self.offset, self.place, self.seal.as_ref()))?;
        self.last_offset = self.offset;
        self.offset += header.batch_bytes();
        self.place.number += 1;
        self.finished = header.is_last;
        Some(changes)
    }
}
