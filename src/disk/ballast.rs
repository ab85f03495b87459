//! Room that a drive holds as real files, so that it is there whatever its filesystem says.
//!
//! The ballast is in pieces, and each also holds an inode. A write that finds the disk full deletes
//! one piece at a time, if its priority allows that. A new shard gets room only once the pieces that
//! it may not take are whole again.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::gauge::Gauge;
use super::{Disk, FileName, is_full};
use crate::lock::{Mutex, rank};

/// A journal, the next one, a checkpoint and their folder each need an inode.
const METADATA_PIECES: usize = 4;
const SHARD_PIECES: usize = 2;
/// The last piece is for rows of file data, which go into the journal if their disks fail.
const ROW_PIECE: usize = METADATA_PIECES + SHARD_PIECES;
pub(super) const PIECES: usize = ROW_PIECE + 1;
const PIECE_ALIGNMENT_BYTES: u64 = 4096;
/// A piece grows by this much at a time, which a drive can write well within its time limit.
const GROWTH_STEP_BYTES: u64 = 256 << 20;

/// What a drive is to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holding {
    pub metadata_bytes: u64,
    /// At most two.
    pub shards: u64,
    pub shard_bytes: u64,
    /// For rows in flight. No shard is refused for lack of this.
    pub row_bytes: u64,
}

/// Which of the ballast a file may take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    /// None of it: the file holds new data, or makes the pool larger.
    Growth,
    /// The shards: the file is part of work that gives back more room than it takes.
    Recovery,
    /// All of it.
    Metadata,
}

impl Priority {
    /// The pieces that it may take.
    fn pieces(self) -> Range<usize> {
        match self {
            Priority::Growth => ROW_PIECE..ROW_PIECE,
            Priority::Recovery => METADATA_PIECES..ROW_PIECE,
            Priority::Metadata => 0..PIECES,
        }
    }
}

impl Holding {
    fn piece_bytes(&self, piece: usize) -> u64 {
        match piece.checked_sub(METADATA_PIECES) {
            None => (self.metadata_bytes.div_ceil(METADATA_PIECES as u64))
                .next_multiple_of(PIECE_ALIGNMENT_BYTES),
            Some(SHARD_PIECES) => self.row_bytes,
            Some(shard) if (shard as u64) < self.shards => self.shard_bytes,
            Some(_) => 0,
        }
    }
}

#[derive(Default)]
pub struct Ballast {
    wanted: Mutex<Holding>,
    /// Held while pieces change.
    changing: Mutex<(), rank::Ballast>,
    piece_bytes: [AtomicU64; PIECES],
    draws: AtomicU64,
}

impl Ballast {
    fn sum(&self, pieces: Range<usize>) -> u64 {
        self.piece_bytes[pieces].iter().map(|bytes| bytes.load(SeqCst)).sum()
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.sum(0..METADATA_PIECES)
    }

    pub fn shard_bytes(&self) -> u64 {
        self.sum(METADATA_PIECES..ROW_PIECE)
    }

    pub fn row_bytes(&self) -> u64 {
        self.sum(ROW_PIECE..PIECES)
    }

    /// The pieces for shards and for rows. They make way as the disk fills, so plans count them as free.
    pub fn lent_bytes(&self) -> u64 {
        self.sum(METADATA_PIECES..PIECES)
    }

    /// How many pieces the metadata has had to take.
    pub fn draws(&self) -> u64 {
        self.draws.load(SeqCst)
    }

    pub fn wanted(&self) -> Holding {
        *self.wanted.lock()
    }

    /// Takes effect at the next `restore`.
    pub fn want(&self, holding: Holding) {
        *self.wanted.lock() = holding;
    }

    pub fn is_whole(&self) -> bool {
        let wanted = self.wanted();
        (0..PIECES).all(|piece| self.piece_bytes[piece].load(SeqCst) == wanted.piece_bytes(piece))
    }

    pub fn has_excess(&self) -> bool {
        let wanted = self.wanted();
        (0..PIECES).any(|piece| self.piece_bytes[piece].load(SeqCst) > wanted.piece_bytes(piece))
    }

    pub(super) fn weigh(&self, disk: &dyn Disk) {
        let _changing = self.changing.lock();
        for (piece, bytes) in (0..).zip(&self.piece_bytes) {
            bytes.store(disk.len(FileName::Ballast(piece)).unwrap_or(0), SeqCst);
        }
    }

    fn resize(&self, disk: &dyn Disk, piece: usize, bytes: u64) -> io::Result<()> {
        let name = FileName::Ballast(piece as u8);
        match if bytes == 0 { disk.delete(name) } else { disk.hold(name, bytes) } {
            Err(error) if bytes > 0 || error.kind() != ErrorKind::NotFound => return Err(error),
            _ => self.piece_bytes[piece].store(bytes, SeqCst),
        }
        Ok(())
    }

    /// Cuts every piece down to its wanted size, and grows those that `priority` may not take.
    pub(super) fn restore(
        &self,
        disk: &dyn Disk,
        gauge: &Gauge,
        priority: Priority,
    ) -> io::Result<()> {
        let (_changing, wanted) = (self.changing.lock(), self.wanted());
        let sizes =
            |piece: usize| (self.piece_bytes[piece].load(SeqCst), wanted.piece_bytes(piece));
        for piece in 0..PIECES {
            let (held_bytes, wanted_bytes) = sizes(piece);
            if held_bytes > wanted_bytes {
                self.resize(disk, piece, wanted_bytes)?;
            }
        }
        for piece in 0..priority.pieces().start {
            let (held_bytes, wanted_bytes) = sizes(piece);
            if held_bytes < wanted_bytes {
                let growth_bytes = match piece < METADATA_PIECES {
                    true => GROWTH_STEP_BYTES.min(wanted_bytes - held_bytes),
                    false => wanted_bytes - held_bytes,
                };
                while let Err(error) = self.resize(disk, piece, held_bytes + growth_bytes) {
                    // The metadata's pieces come first, and may take the room of the shards' pieces.
                    let may_take = is_full(&error) && piece < METADATA_PIECES;
                    if !may_take || !self.drop_one(disk, Priority::Recovery) {
                        return Err(error);
                    }
                }
                gauge.redeem(0, growth_bytes);
            }
        }
        let (held_bytes, wanted_bytes) = sizes(ROW_PIECE);
        if held_bytes < wanted_bytes && self.resize(disk, ROW_PIECE, wanted_bytes).is_ok() {
            gauge.redeem(0, wanted_bytes - held_bytes);
        }
        Ok(())
    }

    /// Deletes one piece that `priority` may take. False if none is left.
    pub(super) fn draw(&self, disk: &dyn Disk, priority: Priority) -> bool {
        let _changing = self.changing.lock();
        self.drop_one(disk, priority)
    }

    fn drop_one(&self, disk: &dyn Disk, priority: Priority) -> bool {
        let is_held = |piece: &usize| self.piece_bytes[*piece].load(SeqCst) > 0;
        let piece = priority.pieces().find(is_held);
        let is_drawn = piece.is_some_and(|piece| self.resize(disk, piece, 0).is_ok());
        if is_drawn {
            // Some filesystems free a file's room only once its deletion is durable.
            disk.sync_deletions().ok();
            self.draws.fetch_add(u64::from(priority == Priority::Metadata), SeqCst);
        }
        is_drawn
    }
}
