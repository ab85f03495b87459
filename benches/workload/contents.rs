//! The bytes that the jobs write, which a reader can check at any offset.

use std::io;

use fastrand::Rng;

use crate::MIB;

pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(1).fill(&mut bytes);
    bytes
}

/// An endless stream. Its nth MiB starts n bytes into one random buffer, so that a misplaced
/// block shows and making the bytes costs nothing.
pub struct Contents(Vec<u8>);

impl Contents {
    pub fn new() -> Contents {
        Contents(random_bytes(2 * MIB))
    }

    /// The range must lie within one MiB of the stream.
    pub fn at(&self, offset: usize, len: usize) -> &[u8] {
        assert!(offset % MIB + len <= MIB);
        &self.0[offset / MIB % MIB + offset % MIB..][..len]
    }

    pub fn check(&self, offset: usize, bytes: &[u8]) -> io::Result<()> {
        if bytes == self.at(offset, bytes.len()) {
            Ok(())
        } else {
            Err(io::Error::other(format!("the bytes at {offset} came back wrong")))
        }
    }
}
