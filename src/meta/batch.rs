//! Batches: the checksummed unit of journals and checkpoints. A journal batch is one commit.
//!
//! ```text
//! 0    "ebbF"
//! 4    u32  1 on the last batch of a checkpoint, else 0
//! 8    u64  the file's id
//! 16   u64  the batch's number
//! 24   u32  n
//! 28   u32  CRC32C of the payload
//! 32   u32  CRC32C of the 32 bytes before
//! 36   n    changes: u32 key length, u32 value length (all ones deletes), key, value
//! ```
//!
//! In an encrypted pool the payload is those changes, sealed together with the batch's place.
//! Zeros pad it to a multiple of 4 KiB, so that a torn write cannot reach an earlier batch.
//!
//! A *receipt* is a header that starts with "ebbA" and has no payload. It says that the commit with
//! its number was acknowledged, and lies where the next batch will overwrite it.

use std::cmp::Ordering;
use std::sync::Arc;

use super::{Bytes, Changes};
use crate::crypto::{Key, Purpose};
use crate::encoding::{Fields, crc32c};

pub const HEADER_BYTES: usize = 36;
pub const ALIGNMENT_BYTES: usize = 4096;
const MAGIC: &[u8; 4] = b"ebbF";
const RECEIPT_MAGIC: &[u8; 4] = b"ebbA";
const DELETED: u32 = u32::MAX;
/// Far above what backpressure lets a commit grow to.
const PAYLOAD_LIMIT_BYTES: usize = 1 << 30;

/// Which batch of which file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub file: u64,
    pub number: u64,
}

/// What seals the batches of one file of an encrypted pool.
#[derive(Clone)]
pub struct Seal {
    pub key: Arc<Key>,
    /// The label says which commits follow a checkpoint, and nothing vouches for a label.
    pub first_commit: u64,
}

impl Seal {
    fn context(&self, place: Place, is_last: bool) -> Vec<u8> {
        [place.file, self.first_commit, place.number, is_last.into()].map(u64::to_le_bytes).concat()
    }
}

pub fn encode(place: Place, is_last: bool, changes: &Changes, seal: Option<&Seal>) -> Vec<u8> {
    let mut batch = vec![0; HEADER_BYTES];
    for (key, value) in changes {
        batch.extend((key.len() as u32).to_le_bytes());
        batch.extend(value.as_ref().map_or(DELETED, |value| value.len() as u32).to_le_bytes());
        batch.extend_from_slice(key);
        batch.extend_from_slice(value.as_deref().unwrap_or_default());
    }
    if let Some(seal) = seal {
        let sealed =
            seal.key.seal(Purpose::Log, &seal.context(place, is_last), &batch[HEADER_BYTES..]);
        batch.splice(HEADER_BYTES.., sealed);
    }
    let payload = &batch[HEADER_BYTES..];
    assert!(payload.len() <= PAYLOAD_LIMIT_BYTES, "a commit outgrew its batch");
    let header = header(MAGIC, place, is_last, payload);
    batch[..HEADER_BYTES].copy_from_slice(&header);
    batch.resize(batch.len().next_multiple_of(ALIGNMENT_BYTES), 0);
    batch
}

pub fn receipt(place: Place) -> Vec<u8> {
    header(RECEIPT_MAGIC, place, false, &[])
}

fn header(magic: &[u8; 4], place: Place, is_last: bool, payload: &[u8]) -> Vec<u8> {
    let mut header = magic.to_vec();
    header.extend(u32::from(is_last).to_le_bytes());
    header.extend(place.file.to_le_bytes());
    header.extend(place.number.to_le_bytes());
    header.extend((payload.len() as u32).to_le_bytes());
    header.extend(crc32c(payload).to_le_bytes());
    header.extend(crc32c(&header).to_le_bytes());
    header
}

/// Whether `bytes` prove that the commit at `place` was acknowledged. A receipt for it does, and
/// so does the header of any later batch, since a commit begins only when the last has succeeded.
pub fn proves_acknowledged(bytes: &[u8], place: Place) -> bool {
    let Some(number) = bytes.get(16..).and_then(|rest| Fields(rest).u64()) else { return false };
    let found = Place { number, ..place };
    match number.cmp(&place.number) {
        Ordering::Less => false,
        _ if bytes.starts_with(RECEIPT_MAGIC) => bytes.starts_with(&receipt(found)),
        Ordering::Equal => false,
        Ordering::Greater => Header::decode(bytes, found).is_some(),
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    place: Place,
    pub is_last: bool,
    pub payload_bytes: usize,
    checksum: u32,
}

impl Header {
    /// `None` unless these are the whole header of the batch at `place`.
    pub fn decode(bytes: &[u8], place: Place) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (magic, flags) = (fields.bytes(4)?, fields.u32()?);
        let found = Place { file: fields.u64()?, number: fields.u64()? };
        let (payload_bytes, checksum) = (fields.u32()? as usize, fields.u32()?);
        let intact = fields.u32()? == crc32c(&bytes[..HEADER_BYTES - 4]);
        (intact && magic == MAGIC && found == place && payload_bytes <= PAYLOAD_LIMIT_BYTES)
            .then_some(Header { place, is_last: flags == 1, payload_bytes, checksum })
    }

    pub fn batch_bytes(&self) -> u64 {
        (HEADER_BYTES + self.payload_bytes).next_multiple_of(ALIGNMENT_BYTES) as u64
    }

    pub fn decode_payload(&self, payload: &[u8], seal: Option<&Seal>) -> Option<Changes> {
        if crc32c(payload) != self.checksum {
            return None;
        }
        let opened = match seal {
            Some(seal) => Some(seal.key.open(
                Purpose::Log,
                &seal.context(self.place, self.is_last),
                payload,
            )?),
            None => None,
        };
        let (mut fields, mut changes) = (Fields(opened.as_deref().unwrap_or(payload)), Vec::new());
        while !fields.0.is_empty() {
            let (key_len, value_len) = (fields.u32()?, fields.u32()?);
            let key = Bytes::from(fields.bytes(key_len as usize)?);
            let value = match value_len {
                DELETED => None,
                len => Some(Bytes::from(fields.bytes(len as usize)?)),
            };
            changes.push((key, value));
        }
        Some(changes.into_iter().collect())
    }
}
