//! Turning file data into frames and back: compression first, then encryption.
//!
//! A frame never spans a multiple of `FRAME_BYTES` in the file that it was written to, so an aligned
//! read of a block needs one frame. A frame that is only encrypted can have a tag for each of its
//! *chunks*, so that such a read needs only one chunk.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use zstd::bulk::{Compressor, Decompressor};

use crate::crypto::{Key, Salt, TAG_BYTES};
use crate::disk::Buffer;
use crate::meta::schema::Frame;

/// The most file data in a frame. The simulator's files are small, and so are its frames.
pub const FRAME_BYTES: usize = if cfg!(test) { 16 << 10 } else { 128 << 10 };
const CHUNK_BYTES: usize = FRAME_BYTES / 16;
const ZSTD_LEVEL: i32 = 3;
/// Compression has to save this much, and a sixteenth, to pay for the records of its frame.
const LEAST_SAVING_BYTES: usize = 128;
const SAMPLES: usize = 32;
const SAMPLE_BYTES: usize = 64;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = const { RefCell::new(None) };
}

/// The offset at which the frame that holds a file's byte at `offset` has to end.
pub fn frame_end(offset: u64) -> u64 {
    (offset + 1).next_multiple_of(FRAME_BYTES as u64)
}

/// The most that encryption adds to `bytes` of file data that lie in so many frames.
pub fn most_tag_bytes(bytes: u64, frames: usize) -> u64 {
    (bytes / CHUNK_BYTES as u64 + frames as u64) * TAG_BYTES as u64
}

#[derive(Clone, Default)]
pub struct Codec {
    pub compresses: bool,
    pub key: Option<Arc<Key>>,
    /// New frames may have chunks, which only a reader of format 3 knows.
    pub makes_chunks: bool,
}

/// The least of a frame that can be decoded to get some of its bytes.
pub struct Excerpt {
    /// The frame's bytes that it gives.
    pub bytes: Range<u64>,
    /// Its two parts, as offsets into what is stored for the frame.
    pub text: Range<u64>,
    pub tags: Range<u64>,
}

impl Frame {
    fn has_chunks(&self) -> bool {
        let tag_bytes = self.len.div_ceil(CHUNK_BYTES as u64) * TAG_BYTES as u64;
        self.salt.is_some() && !self.is_compressed && self.stored_len == self.len + tag_bytes
    }

    pub fn excerpt(&self, wanted: Range<u64>) -> Excerpt {
        let [chunk_bytes, tag_bytes] = [CHUNK_BYTES, TAG_BYTES].map(|bytes| bytes as u64);
        if !self.has_chunks() {
            let end = self.stored_len.saturating_sub(self.salt.map_or(0, |_| tag_bytes));
            return Excerpt { bytes: 0..self.len, text: 0..end, tags: end..self.stored_len };
        }
        let (first, end) = (wanted.start / chunk_bytes, wanted.end.div_ceil(chunk_bytes));
        let bytes = first * chunk_bytes..self.len.min(end * chunk_bytes);
        let tags = self.len + first * tag_bytes..self.len + end * tag_bytes;
        Excerpt { text: bytes.clone(), bytes, tags }
    }
}

/// A frame that has no place yet.
pub struct Encoded {
    pub len: u64,
    pub is_compressed: bool,
    pub salt: Option<Salt>,
    buffer: Buffer,
    stored_len: usize,
}

impl Encoded {
    pub fn stored(&self) -> &[u8] {
        &self.buffer[..self.stored_len]
    }
}

/// A write, with its whole frames encoded before any lock is taken.
pub struct Payload<'a> {
    pub offset: u64,
    pub bytes: &'a [u8],
    /// One for each multiple of `FRAME_BYTES` in the file from which it has a frame's worth. `None`
    /// if that is stored as it is.
    frames: Vec<Option<Encoded>>,
    /// What encryption adds to it at most.
    tag_bytes: u64,
}

impl Payload<'_> {
    pub fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    /// The most room that its bytes from the file offset `start` on can take in the log.
    pub fn room_bytes(&self, start: u64) -> u64 {
        self.end() - start + self.tag_bytes
    }

    /// The bytes that it has for `range` of the file.
    pub(super) fn part(&self, range: &Range<u64>) -> &[u8] {
        &self.bytes[(range.start - self.offset) as usize..(range.end - self.offset) as usize]
    }

    /// The frame for the `FRAME_BYTES` from `start`, which is a multiple of that.
    pub(super) fn frame(&self, start: u64) -> Option<&Encoded> {
        self.frames[(start - self.offset) as usize / FRAME_BYTES].as_ref()
    }

    /// Whether it has whole frames, and all of them are best stored as they are.
    pub(super) fn is_incompressible(&self) -> bool {
        !self.frames.is_empty() && self.frames.iter().all(Option::is_none)
    }
}

/// Whether samples show every byte value about equally often, as they do in data that is already
/// compressed or encrypted. Trying zstd on such data would halve the rate of writing.
fn looks_random(bytes: &[u8]) -> bool {
    const SAMPLED: usize = SAMPLES * SAMPLE_BYTES;
    if bytes.len() < SAMPLED {
        return false;
    }
    let mut counts = [0_usize; 256];
    for part in bytes.chunks_exact(bytes.len() / SAMPLES).take(SAMPLES) {
        part[..SAMPLE_BYTES].iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    }
    // For random bytes this sum is 9/8 of what even counts give, and seldom 1.2 times that.
    let even = SAMPLED * SAMPLED / 256;
    counts.iter().map(|count| count * count).sum::<usize>() < even + even / 4
}

/// Returns the compressed length, if that is short enough to be worth it.
fn compress(plain: &[u8], out: &mut [u8]) -> Option<usize> {
    let most_bytes = plain.len().checked_sub(LEAST_SAVING_BYTES.max(plain.len() / 16))?;
    COMPRESSOR.with_borrow_mut(|compressor| {
        if compressor.is_none() {
            let with_checksum =
                |mut new: Compressor<'static>| new.include_checksum(true).map(|()| new);
            *compressor = Compressor::new(ZSTD_LEVEL).and_then(with_checksum).ok();
        }
        compressor.as_mut()?.compress_to_buffer(plain, &mut out[..most_bytes]).ok()
    })
}

impl Codec {
    pub fn is_active(&self) -> bool {
        self.compresses || self.key.is_some()
    }

    pub fn prepare<'a>(&self, offset: u64, bytes: &'a [u8]) -> Payload<'a> {
        let head = (offset.next_multiple_of(FRAME_BYTES as u64) - offset) as usize;
        let head = head.min(bytes.len());
        let count = if self.is_active() { (bytes.len() - head) / FRAME_BYTES } else { 0 };
        let frames = bytes[head..].chunks(FRAME_BYTES).take(count).map(|plain| self.encode(plain));
        let tag_bytes =
            if self.key.is_some() { most_tag_bytes(bytes.len() as u64, count + 2) } else { 0 };
        Payload { offset, bytes, frames: frames.collect(), tag_bytes }
    }

    /// `None` if the bytes are best stored as they are.
    pub fn encode(&self, plain: &[u8]) -> Option<Encoded> {
        let may_shrink = self.compresses && !looks_random(plain);
        if !may_shrink && self.key.is_none() {
            return None;
        }
        let mut buffer =
            Buffer::dirty(plain.len() + most_tag_bytes(plain.len() as u64, 1) as usize);
        let compressed_len = may_shrink.then(|| compress(plain, &mut buffer)).flatten();
        let (len, is_compressed) = (plain.len() as u64, compressed_len.is_some());
        let Some(key) = &self.key else {
            return Some(Encoded {
                len,
                is_compressed,
                salt: None,
                buffer,
                stored_len: compressed_len?,
            });
        };
        let text_len = compressed_len.unwrap_or_else(|| {
            buffer[..plain.len()].copy_from_slice(plain);
            plain.len()
        });
        let chunk_bytes =
            if self.makes_chunks && !is_compressed { CHUNK_BYTES } else { FRAME_BYTES };
        let stored_len = text_len + text_len.div_ceil(chunk_bytes) * TAG_BYTES;
        let (text, tags) = buffer[..stored_len].split_at_mut(text_len);
        let salt = Some(key.encrypt_chunks(chunk_bytes, text, tags));
        Some(Encoded { len, is_compressed, salt, buffer, stored_len })
    }

    /// The first step of `decode`, and the only one for a frame that is not compressed.
    pub fn decrypt(
        &self,
        frame: &Frame,
        excerpt: &Excerpt,
        text: &mut [u8],
        tags: &[u8],
    ) -> Option<()> {
        let chunk_bytes = if frame.has_chunks() { CHUNK_BYTES } else { FRAME_BYTES };
        let first = excerpt.bytes.start as usize / chunk_bytes;
        match (&self.key, &frame.salt) {
            (Some(key), Some(salt)) => key.decrypt_chunks(salt, chunk_bytes, first, text, tags),
            (None, None) => Some(()),
            _ => None,
        }
    }

    /// Hands `take` the file data of an excerpt, given its text and then its tags. `None` if they
    /// are not what was written: the salt is in the record alone, so no other frame passes for this one.
    pub fn decode(
        &self,
        frame: &Frame,
        excerpt: &Excerpt,
        stored: &mut [u8],
        take: impl FnOnce(&[u8]),
    ) -> Option<()> {
        let (text, tags) =
            stored.split_at_mut_checked((excerpt.text.end - excerpt.text.start) as usize)?;
        self.decrypt(frame, excerpt, text, tags)?;
        if !frame.is_compressed {
            return (excerpt.text == excerpt.bytes).then(|| take(text));
        }
        // zstd writes into this buffer and allocates no other, whatever its input claims.
        let mut plain = Buffer::dirty(frame.len.min(FRAME_BYTES as u64) as usize);
        let len = Decompressor::new().ok()?.decompress_to_buffer(text, &mut plain[..]).ok()?;
        (len as u64 == frame.len).then(|| take(&plain))
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn record(encoded: &Encoded) -> Frame {
        let Encoded { len, is_compressed, salt, .. } = *encoded;
        let stored_len = encoded.stored().len() as u64;
        Frame { len, live_bytes: len, stored_at: 0, stored_len, is_compressed, salt }
    }

    fn encrypting(makes_chunks: bool) -> Codec {
        Codec { compresses: false, key: Some(Arc::new(Key::generate())), makes_chunks }
    }

    fn decode(
        codec: &Codec,
        frame: &Frame,
        stored: &mut [u8],
        take: impl FnOnce(&[u8]),
    ) -> Option<()> {
        codec.decode(frame, &frame.excerpt(0..frame.len), stored, take)
    }

    fn text(rng: &mut Rng) -> Vec<u8> {
        (0..rng.usize(2000..=FRAME_BYTES)).map(|_| rng.u8(b'a'..b'e')).collect()
    }

    #[test]
    fn a_few_bytes_need_only_their_chunk_and_no_chunk_passes_for_another() {
        let plain = Vec::from_iter((0..FRAME_BYTES - 7).map(|at| (at % 251) as u8));
        for (makes_chunks, fetched_bytes) in [(true, CHUNK_BYTES), (false, plain.len())] {
            let codec = encrypting(makes_chunks);
            let encoded = codec.encode(&plain).unwrap();
            let frame = record(&encoded);
            let fetch = |Excerpt { text, tags, .. }: &Excerpt| {
                [text, tags]
                    .map(|it| &encoded.stored()[it.start as usize..it.end as usize])
                    .concat()
            };
            let [second, third, last] = [CHUNK_BYTES, 2 * CHUNK_BYTES, plain.len() - 2]
                .map(|at| frame.excerpt(at as u64..at as u64 + 2));
            assert_eq!(fetch(&second).len(), fetched_bytes + TAG_BYTES);
            for excerpt in [&second, &last] {
                let wanted = &plain[excerpt.bytes.start as usize..excerpt.bytes.end as usize];
                codec
                    .decode(&frame, excerpt, &mut fetch(excerpt), |found| assert!(found == wanted))
                    .unwrap();
            }
            let swapped = codec.decode(&frame, &second, &mut fetch(&third), |_| {});
            assert_eq!(swapped.is_none(), makes_chunks);
        }
    }

    #[test]
    fn random_bytes_are_left_alone_and_text_is_compressed() {
        let (codec, mut rng) = (Codec { compresses: true, ..Codec::default() }, Rng::with_seed(1));
        let mut noise = vec![0; FRAME_BYTES];
        for _ in 0..100 {
            rng.fill(&mut noise);
            assert!(looks_random(&noise));
        }
        assert!(codec.encode(&noise[..1000]).is_none() && codec.encode(b"aaaaaaaa").is_none());
        let text = text(&mut rng);
        assert!(codec.encode(&text).unwrap().stored().len() < text.len() / 2);
    }

    #[test]
    fn a_mutated_frame_gives_the_right_bytes_or_nothing_and_nothing_if_it_is_encrypted() {
        let mut rng = Rng::with_seed(2);
        for key in [None, Some(Arc::new(Key::generate()))] {
            let (codec, mut refused) = (Codec { compresses: true, key, makes_chunks: true }, 0);
            for _ in crate::sim::seeds(0..100) {
                let plain = text(&mut rng);
                let encoded = codec.encode(&plain).unwrap();
                let (frame, good) = (record(&encoded), encoded.stored());
                decode(&codec, &frame, &mut good.to_vec(), |found| assert!(found == plain))
                    .unwrap();
                for _ in 0..50 {
                    // Most of what a decoder has to distrust is near the start.
                    let (mut bytes, end) = (good.to_vec(), [24, good.len()][rng.usize(..2)]);
                    let rest = bytes.split_off(end);
                    crate::sim::mutate(&mut bytes, &mut rng);
                    bytes.extend(rest);
                    let may_pass = codec.key.is_none() || bytes == good;
                    let check = |found: &[u8]| assert!(may_pass && found == plain);
                    refused += usize::from(decode(&codec, &frame, &mut bytes, check).is_none());
                }
            }
            assert!(refused > 0);
        }
    }

    #[test]
    fn a_frame_that_expands_past_its_record_or_belongs_to_another_record_is_refused() {
        let plain = Codec { compresses: true, ..Codec::default() };
        let frame = record(&plain.encode(&[0; 4096]).unwrap());
        let mut bomb = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
        assert!(decode(&plain, &frame, &mut bomb, |_| {}).is_none());
        assert!(decode(&plain, &Frame { len: 64 << 20, ..frame }, &mut bomb, |_| {}).is_none());

        let sealed = encrypting(true);
        let [old, new] = [(); 2].map(|()| sealed.encode(b"the same bytes").unwrap());
        assert!(decode(&sealed, &record(&new), &mut old.stored().to_vec(), |_| {}).is_none());
    }
}
