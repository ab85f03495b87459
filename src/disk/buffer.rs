//! Byte buffers that are reused, because fresh pages cost more than encoding them does.

use std::ops::{Deref, DerefMut};

use crate::lock::Mutex;

const SMALLEST_POOLED_BYTES: usize = 32 << 10;
const POOL_LIMIT_BYTES: usize = 96 << 20;

struct Pool {
    spare: Vec<Vec<u8>>,
    bytes: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool { spare: Vec::new(), bytes: 0 });

pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
    /// Only the sizes that `dirty` makes are ever asked for again.
    is_pooled: bool,
}

impl Buffer {
    /// The contents are left over from an earlier use: write every byte before reading it.
    pub fn dirty(len: usize) -> Self {
        if len < SMALLEST_POOLED_BYTES {
            return vec![0; len].into();
        }
        let size = len.next_multiple_of(len.next_power_of_two() / 8);
        let mut pool = POOL.lock();
        let bytes = match pool.spare.iter().rposition(|spare| spare.len() == size) {
            Some(at) => {
                pool.bytes -= size;
                pool.spare.remove(at)
            }
            None => vec![0; size],
        };
        Buffer { bytes, len, is_pooled: true }
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Buffer { len: bytes.len(), bytes, is_pooled: false }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if !self.is_pooled {
            return;
        }
        let mut pool = POOL.lock();
        pool.bytes += self.bytes.len();
        pool.spare.push(std::mem::take(&mut self.bytes));
        while pool.bytes > POOL_LIMIT_BYTES {
            pool.bytes -= pool.spare.remove(0).len();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}
