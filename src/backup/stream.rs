//! The bytes of a stream, which docs/format.md spells out. A released stream never changes.
//!
//! ```text
//! stream = "ebbfs\0st", version: u32, frame...
//! frame  = message length: u32, data length: u32, message, data, check: u32
//! ```
//!
//! Each check covers the one before it, so a frame that is lost, repeated or moved is noticed. The
//! reader allocates no more than the largest frame, whatever the stream claims.

use std::io::{ErrorKind, Read};

use serde::{Deserialize, Serialize};

use crate::encoding::{crc32c, decode, encode};
use crate::error::{Error, Result};
use crate::fs::Change;
use crate::meta::schema::{Origin, Position, Time};

const MAGIC: &[u8; 8] = b"ebbfs\0st";
const VERSION: u32 = 1;
/// Enough for an extended attribute.
const MESSAGE_BYTES: usize = 128 << 10;
/// The most file data in a frame, before compression and after it.
pub const DATA_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Begin(Header),
    /// A file that is the source of a copy is in the base if its number has the top bit set.
    Change(Change),
    /// The data of this change is one zstd frame.
    Compressed(Change),
    End,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub name: String,
    pub taken_at: Time,
    pub origin: Origin,
    /// The identity and the name of the snapshot that the changes start from.
    pub base: Option<(u128, String)>,
    /// The changes up to here are left out, because the receiver has them.
    pub start: Position,
}

fn check(previous: u32, lengths: &[u8; 8], message: &[u8], data: &[u8]) -> u32 {
    let parts = [previous, crc32c(lengths), crc32c(message), crc32c(data)];
    crc32c(parts.map(u32::to_le_bytes).as_flattened())
}

/// Appends frames to a buffer.
pub struct Writer {
    pub buffer: Vec<u8>,
    check: u32,
}

impl Writer {
    pub fn new() -> Writer {
        Writer { buffer: [&MAGIC[..], &VERSION.to_le_bytes()].concat(), check: 0 }
    }

    pub fn write(&mut self, message: &Message, data: &[u8]) {
        let message = encode(message);
        let lengths = ((data.len() as u64) << 32 | message.len() as u64).to_le_bytes();
        self.check = check(self.check, &lengths, &message, data);
        for part in [&lengths[..], &message, data, &self.check.to_le_bytes()] {
            self.buffer.extend_from_slice(part);
        }
    }
}

pub struct Reader<R> {
    input: R,
    offset: u64,
    check: u32,
    frame: Vec<u8>,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self> {
        let (mut reader, mut start) =
            (Reader { input, offset: 0, check: 0, frame: Vec::new() }, [0; 12]);
        let read = fill(&mut reader.input, &mut reader.offset, &mut start);
        if reader.offset == 0 {
            return Err(Error::Refused("the stream is empty; see why `ebbfs send` failed".into()));
        }
        if !MAGIC.starts_with(&start[..MAGIC.len().min(reader.offset as usize)]) {
            return Err(Error::Refused("the input is not a stream that `ebbfs send` wrote".into()));
        }
        read?;
        match u32::from_le_bytes(start[8..].try_into().expect("it has four bytes")) {
            VERSION => Ok(reader),
            other => Err(Error::Refused(format!(
                "the stream has the version {other}, and this ebbfs reads version {VERSION}; upgrade it"
            ))),
        }
    }

    /// The next message, with its data.
    pub fn read(&mut self) -> Result<(Message, &[u8])> {
        let (start, mut lengths) = (self.offset, [0; 8]);
        let damaged = || Error::Refused(format!("the stream is damaged after byte {start}"));
        fill(&mut self.input, &mut self.offset, &mut lengths)?;
        let both = u64::from_le_bytes(lengths);
        let (message_len, data_len) = (both as u32 as usize, (both >> 32) as usize);
        if message_len > MESSAGE_BYTES || data_len > DATA_BYTES {
            return Err(damaged());
        }
        let len = message_len + data_len + 4;
        self.frame.resize(self.frame.len().max(len), 0);
        fill(&mut self.input, &mut self.offset, &mut self.frame[..len])?;
        let (message, rest) = self.frame[..len].split_at(message_len);
        let (data, stated) = rest.split_at(data_len);
        self.check = check(self.check, &lengths, message, data);
        if stated != self.check.to_le_bytes() {
            return Err(damaged());
        }
        Ok((
            decode(message)
                .ok_or(Error::Impossible("the stream has a message that cannot be decoded"))?,
            data,
        ))
    }

    /// Fails unless the input ends here.
    pub fn finish(mut self) -> Result<()> {
        let end = self.offset;
        match fill(&mut self.input, &mut self.offset, &mut [0]) {
            Ok(()) => Err(Error::Refused(format!(
                "the stream goes on after its end, at byte {end}; receive one stream at a time"
            ))),
            Err(_) => Ok(()),
        }
    }
}

fn fill(input: &mut impl Read, offset: &mut u64, mut buffer: &mut [u8]) -> Result<()> {
    while !buffer.is_empty() {
        let cause = match input.read(buffer) {
            Ok(len @ 1..) => {
                (*offset, buffer) = (*offset + len as u64, &mut buffer[len..]);
                continue;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => format!(" ({error})"),
            Ok(0) => String::new(),
        };
        return Err(Error::Refused(format!("the stream is cut short after {offset} bytes{cause}")));
    }
    Ok(())
}
